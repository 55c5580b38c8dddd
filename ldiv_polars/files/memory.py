"""How much memory is free, and how much a table needs: known before the table is loaded."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.limits import MOST_ROWS

FIXED_BYTES = 300 << 20
"""Numba, the compiled engine and Polars' buffers."""

ROW_BYTES, CELL_BYTES, TEXT_COPIES = 280, 64, 4
CSV_COPIES = 6
_SURE_CELLS = 500_000
_SAMPLE_ROWS = 10_000
_CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


class TooLargeError(InputError):
    """The table cannot be clustered in one piece."""


def available() -> int:
    """The bytes that this process can still take."""
    import psutil

    return min((psutil.virtual_memory().available, *_in_cgroups(Path("/")), *_in_process()))


def _in_cgroups(root: Path) -> Iterator[int]:
    """The room in this process's control group and in each above it. Idle file cache counts as free.

    psutil reports the whole machine, even inside a container.
    """
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            limit, usage, cache = _CGROUP_FILES[bool(controllers)]
            path = Path(group.lstrip("/"))
            for folder in (root / "sys/fs/cgroup" / controllers / above for above in (path, *path.parents)):
                with suppress(OSError, ValueError):
                    room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    figures = dict(each.split() for each in (folder / "memory.stat").read_text().splitlines())
                    yield max(0, room + int(figures.get(cache, 0)))


def _in_process() -> Iterator[int]:
    if sys.platform == "linux":
        import psutil

        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(0, limit - taken)


def row_bytes(table: pl.LazyFrame) -> int:
    """What one row costs on its way to a release, judged by the table's first rows."""
    sample = table.head(_SAMPLE_ROWS).collect(engine="streaming")
    long = sum(cells.estimated_size() for cells in sample if not cells.dtype.is_numeric())
    return ROW_BYTES + CELL_BYTES * sample.width + int(TEXT_COPIES * long / max(sample.height, 1))


def most_rows(table: pl.LazyFrame) -> int:
    """How many rows of this table can be clustered at once."""
    free = available()
    return min(MOST_ROWS, max(free - FIXED_BYTES, free // 4) // row_bytes(table))


def check_table(table: pl.LazyFrame) -> None:
    rows = table.select(pl.len()).collect(engine="streaming").item()
    if rows * len(table.collect_schema()) > _SURE_CELLS and rows > (most := most_rows(table)):
        raise TooLargeError(
            f"The table has {rows:,} rows, and the free memory holds about {most:,} of them at once. "
            "Publish it with shard_rows= and without history=, or on a larger machine."
        )


def check_whole_files(size: int) -> None:
    """Some formats are read whole, before any shard can be cut."""
    if CSV_COPIES * size > (free := available()):
        raise InputError(
            f"The source is {size / 1e9:.2f} GB in a format that is read whole, and only "
            f"{free / 1e9:.2f} GB of memory is free. Convert it to Parquet, for instance with "
            "pl.scan_csv(...).sink_parquet(...), and publish that with shard_rows=."
        )
