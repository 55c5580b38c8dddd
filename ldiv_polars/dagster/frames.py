"""Private tables between assets. Dagster's default IO manager would pickle them for anyone to read."""

from pathlib import Path

import dagster as dg
import polars as pl

from ldiv_polars.dagster.folders import data_folder, file_name, private_folder
from ldiv_polars.dagster.redaction import redacted
from ldiv_polars.errors import InputError
from ldiv_polars.files import atomic


class PrivateFrames(dg.ConfigurableIOManager):
    """An IO manager that stores each Polars frame as a Parquet file that only its owner can read.

    Use it for the asset that gives the private table. The files lie under `private/sources/` in the data
    folder. A downstream asset gets a DataFrame or a LazyFrame if its input is annotated as one, and
    otherwise the file's path.

    Attributes:
        folder: The data folder. The default is `$LDIV_DATA_DIR`, or else `ldiv_data` in the working folder.

    Raises:
        InputError: An asset returns something other than a Polars frame.

    Examples:
        >>> import dagster as dg
        >>> from ldiv_polars import demo
        >>> from ldiv_polars.dagster import PrivateFrames
        >>> @dg.asset(io_manager_key="private_frames")
        ... def patients():
        ...     return demo.patients()
        >>> defs = dg.Definitions(assets=[patients], resources={"private_frames": PrivateFrames()})
        >>> dg.Definitions.validate_loadable(defs)
    """

    folder: str | None = None

    def handle_output(self, context: dg.OutputContext, obj: object) -> None:
        if not isinstance(obj, pl.DataFrame | pl.LazyFrame):
            raise InputError(f"PrivateFrames stores Polars frames, not this {type(obj).__name__}.")
        path = self._path(context)
        redacted(lambda: write_private(obj.lazy(), path), context.log, data_folder(self.folder))
        rows = pl.scan_parquet(path, glob=False, hive_partitioning=False).select(pl.len()).collect().item()
        context.add_output_metadata({"path": dg.MetadataValue.path(path), "rows": rows})

    def load_input(self, context: dg.InputContext) -> pl.DataFrame | pl.LazyFrame | Path:
        path, wanted = self._path(context), context.dagster_type.typing_type
        if wanted not in (pl.DataFrame, pl.LazyFrame):
            return path
        table = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        return table if wanted is pl.LazyFrame else table.collect()

    def _path(self, context: dg.InputContext | dg.OutputContext) -> Path:
        folder = private_folder(data_folder(self.folder), "sources", *map(file_name, context.asset_key.path))
        name = file_name(context.asset_partition_key) if context.has_asset_partitions else "table"
        return folder / f"{name}.parquet"


def write_private(table: pl.LazyFrame, path: Path) -> None:
    """Stream a table into an owner-only file, whole or not at all. The folder must be private too."""
    with atomic.replace_private(path) as stream:
        table.sink_parquet(stream)
