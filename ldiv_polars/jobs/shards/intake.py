"""The source, read once into pieces in the spill; and its layout, fitted on them."""

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import Source, reading_errors
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.options import Options
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.layout import Layout, fit_layout
from ldiv_polars.space.roles import Roles

LEAST_PIECE_ROWS = 50_000


@dataclass(frozen=True)
class Pieces:
    """The table in its own order. Nothing that is published may depend on where it was cut."""

    spill: WorkFolder
    count: int
    rows: int

    def read(self, number: int) -> pl.DataFrame:
        return self.spill.read_frame(f"piece-{number}")

    def scan(self) -> pl.LazyFrame:
        return self.spill.scan(numbered("piece", self.count))


def count_rows(source: tuple[str, ...], table: pl.LazyFrame) -> int:
    with reading_errors(source):
        return int(table.select(pl.len()).collect().item())


def room_for(source: tuple[str, ...], table: pl.LazyFrame) -> int:
    """How many rows the process that runs this can cluster at once."""
    with reading_errors(source):
        return memory.most_rows(table)


def spill_files(
    workers: Workers,
    spill: WorkFolder,
    source: tuple[str, ...],
    table: pl.LazyFrame,
    rows: int,
    shard_rows: int,
) -> Pieces:
    """Each task copies one range of rows, and reads only the row groups that hold it."""
    count = -(-rows // max(shard_rows, LEAST_PIECE_ROWS))
    copied = workers.map("Reading", partial(_copy, spill, source, table, -(-rows // count)), range(count))
    if sum(copied) != rows:
        raise InputError("The source changed while it was being read. Run again on a fixed copy.")
    return Pieces(spill, count, rows)


def _copy(spill: WorkFolder, source: tuple[str, ...], table: pl.LazyFrame, size: int, number: int) -> int:
    with reading_errors(source):
        rows = table.slice(number * size, size).collect(engine="streaming")
    spill.write_frame(f"piece-{number}", rows)
    return rows.height


def spill_frame(spill: WorkFolder, source: Source, table: pl.LazyFrame, shard_rows: int) -> Pieces:
    """A query need not give its rows twice in one order, so it is run once, here."""
    count = rows = 0
    with reading_errors(source):
        for batch in table.collect_batches(chunk_size=max(shard_rows, LEAST_PIECE_ROWS), engine="streaming"):
            if batch.height:
                spill.write_frame(f"piece-{count}", batch)
                count, rows = count + 1, rows + batch.height
    return Pieces(spill, count, rows)


def settle_layout(workers: Workers, pieces: Pieces, roles: Roles, options: Options) -> Layout:
    """Scales, categories and spellings of the whole table, with one task for each attribute."""
    nothing = Roles((), (), (), (), None)
    shares = [replace(nothing, attributes=(attribute,)) for attribute in roles.attributes]
    fit = partial(_fit, pieces, options.rule, options.metric, options.fold_spellings)
    rest, *fitted = workers.map("Measuring", fit, [replace(roles, attributes=()), *shares])
    schema = {name: dtype for layout in (rest, *fitted) for name, dtype in layout.schema.items()}
    return replace(rest, roles=roles, schema=schema, axes=tuple(layout.axes[0] for layout in fitted))


def _fit(pieces: Pieces, rule: Rule, metric: str, fold: bool, roles: Roles) -> Layout:
    return fit_layout(pieces.scan(), roles, rule, metric, fold)
