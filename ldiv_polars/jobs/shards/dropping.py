"""Beyond the paper's problem, the rows to suppress leave the table before it is cut.

The census says how many rows of each line go. They are those with the least hashes, which spreads them over
the table. The last of them is found in two passes: by the hashes' first bits, and then by all.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars.arrays import Bits, Longs
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.cells import row_hashes
from ldiv_polars.jobs.shards.census import lines_of
from ldiv_polars.jobs.shards.intake import Pieces, count_people
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.matrix import mixed


def drop_surplus(workers: Workers, pieces: Pieces, layout: Layout, for_report: bool) -> Pieces:
    """The pieces without the rows that the file `surplus` gives up."""
    numbers = range(pieces.count)
    for exact in (False, True):
        workers.map("Choosing rows to drop", partial(_count, pieces, layout, exact), numbers)
        workers.run("Adding up", partial(_choose, pieces, exact))
    sizes = workers.map("Dropping rows", partial(_drop, pieces, layout, for_report), numbers)
    pieces.spill.remove([*numbered("hashes-held", pieces.count), "surplus", "last-bins", "last-hashes"])
    rows, people = map(sum, zip(*sizes, strict=True))
    return replace(pieces, rows=rows, people=people, name="kept")


def _candidates(pieces: Pieces, layout: Layout, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of the lines that lose some: their `row`, `line`, `hash` and `bin`; and the line's `kept`."""
    keys, surplus = lines_of(layout, rows), pieces.spill.read_frame("surplus").with_row_index("line")
    # The cells are grown on the rows with the least plain hashes, so those must not be the ones that go.
    hashes: Bits = mixed(row_hashes(layout, rows))
    found = keys.with_columns(hash=hashes).with_row_index("row").join(surplus, on=keys.columns)
    bits: Longs = np.frexp(found["rows"].to_numpy())[1] // 2
    bins = found["hash"].to_numpy() >> np.uint64(1) >> (63 - bits).astype(np.uint64)
    return found.select("row", "line", "hash", "kept", bin=pl.Series(bins))


def _count(pieces: Pieces, layout: Layout, exact: bool, number: int) -> None:
    found = _candidates(pieces, layout, pieces.read(number)).filter(pl.col("kept") > 0)
    if exact:
        found = found.join(pieces.spill.read_frame("last-bins"), on=["line", "bin"], how="semi")
    counts = found.group_by("line", "hash" if exact else "bin").agg(held=pl.len().cast(pl.Int64))
    pieces.spill.write_frame(f"hashes-held-{number}", counts.with_columns(piece=number))


def _choose(pieces: Pieces, exact: bool) -> None:
    """For each line: where the rows to drop end, and how many must `go` from there."""
    spill, held = pieces.spill, pl.col("held")
    counts = spill.scan(numbered("hashes-held", pieces.count))
    if exact:  # Rows with one hash are equal, so it does not matter which piece gives them up.
        keys, wanted = ["line", "hash", "piece"], spill.read_frame("last-bins")
    else:
        keys, wanted = ["line", "bin"], spill.read_frame("surplus").with_row_index("line")
        wanted = wanted.with_columns(go=pl.col("rows") - pl.col("kept"))
    found = counts.group_by(keys).agg(held.sum()).collect(engine="streaming")
    found = found.join(wanted.select("line", "go"), on="line").sort(keys)
    found = found.with_columns(pl.col("go") - (held.cum_sum() - held).over("line"))
    last = found.filter(pl.col("go").is_between(1, held)).select(*keys, "go")
    spill.write_frame("last-hashes" if exact else "last-bins", last)


def _drop(pieces: Pieces, layout: Layout, for_report: bool, number: int) -> tuple[int, int]:
    rows, last = pieces.read(number), pieces.spill.read_frame("last-hashes").rename({"hash": "last"})
    found = _candidates(pieces, layout, rows).join(last, on="line", how="left")
    tied, piece = pl.col("hash") == pl.col("last"), pl.col("piece")
    first = (piece > number) | ((piece == number) & (tied.cum_sum().over("line") <= pl.col("go")))
    goes = np.zeros(rows.height, np.bool_)
    goes[found.filter((pl.col("kept") == 0) | (pl.col("hash") < pl.col("last")) | (tied & first))["row"]] = 1
    pieces.spill.write_frame(f"kept-{number}", kept := rows.filter(~goes))
    if for_report:
        pieces.spill.write_frame(f"dropped-{number}", rows.filter(goes))
    return kept.height, count_people(layout, kept)
