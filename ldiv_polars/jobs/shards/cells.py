"""The table as small cells in quasi-identifier space, with the exact count of each value in each.

The sample is chosen by a hash of the rows' content, and all else is a count or an extreme. So the cells
are a function of the set of rows.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars.arrays import Bits, Flags, Floats, Longs
from ldiv_polars.engine.shards import cells as shard_cells
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.cuts import ValueClasses
from ldiv_polars.jobs.shards.intake import Pieces, person_keys
from ldiv_polars.jobs.shards.profiles import Profiles
from ldiv_polars.jobs.shards.regions import Regions
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.axis import Array
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.values import column, plain_dtype

CELLS_IN_SHARD = 256
MOST_CELLS, MOST_GROUPS = 16_384, 5_000_000
SAMPLE_IN_CELL = 8
_HASHES = 2.0**53


@dataclass(frozen=True, eq=False)
class Grid:
    """Sorts rows into groups. A group is the rows of one class in one cell. It holds whole people."""

    pieces: Pieces
    layout: Layout
    regions: Regions
    classes: ValueClasses | Profiles
    tree: shard_cells.CellTree
    """Its first nodes are the regions."""

    def classify(self, rows: pl.DataFrame) -> tuple[Floats, Longs, Longs]:
        """The keys, the cell and the group of each row. A person's rows all take the keys of one."""
        encoded = self.layout.encode(rows)
        features, hashes = self.layout.features(encoded), row_hashes(self.layout, rows)
        keys = np.column_stack([features.spans, features.codes, (hashes >> np.uint64(11)).astype(np.float64)])
        if (persons := self.layout.persons(encoded)) is not None:
            order = np.lexsort((hashes, persons))
            keys = keys[order[np.searchsorted(persons[order], persons)]]
            keys[:, -1] = person_keys(self.layout, rows).hash(1).to_numpy() >> np.uint64(11)
        cells = self.regions.regions_of(self.layout, encoded, rows.height)
        shard_cells.descend(self.tree, keys, cells)
        return keys, cells, cells * self.classes.count + self.classes.of(self.layout, encoded, rows.height)

    def weights(self) -> tuple[Floats, int]:
        """The weight of each key but the hash, and how many of them are spans."""
        nothing = pl.DataFrame(schema=self.layout.schema)
        features = self.layout.features(self.layout.encode(nothing))
        weights = np.concatenate([features.span_weights, features.code_weights], dtype=np.float64)
        return weights, len(features.span_weights)


@dataclass(frozen=True, eq=False)
class Cells:
    """By node of the tree."""

    rows: Longs
    uniform: Flags
    """Whether all rows of the cell are equal, so that it does not matter which of them go where."""
    regions: Longs


def content_hashes(rows: pl.DataFrame, names: list[str]) -> Array:
    """A hash of each row's cells. A Categorical counts by its text: its codes differ between processes."""
    plain = (column(name).cast(plain_dtype(rows.schema[name])) for name in names)
    return (
        rows.select(cells.alias(str(position)) for position, cells in enumerate(plain)).hash_rows().to_numpy()
    )


def row_hashes(layout: Layout, rows: pl.DataFrame) -> Bits:
    return content_hashes(rows, [name for name in layout.roles.columns if name != layout.roles.id])


def survey(
    workers: Workers,
    pieces: Pieces,
    layout: Layout,
    regions: Regions,
    classes: ValueClasses | Profiles,
    shard_rows: int,
) -> tuple[Grid, Cells]:
    """Cut cells until each is small or uniform. A crowded point that the sample missed costs a round."""
    count = len(regions.rows)
    grid = Grid(pieces, layout, regions, classes, shard_cells.leaves(count))
    cells = Cells(regions.rows, np.zeros(count, np.bool_), np.arange(count))
    most = MOST_CELLS if pieces.rows <= MOST_GROUPS else min(MOST_CELLS, MOST_GROUPS / classes.count)
    size = max(min(max(shard_rows / CELLS_IN_SHARD, pieces.rows / most), shard_rows / 16), 1.0)
    numbers, large = range(pieces.count), ~regions.uncut
    while True:
        if large.any():
            wanted = np.where(large, SAMPLE_IN_CELL * cells.rows / size, 0).astype(np.int64)
            workers.map("Sampling", partial(_sample, grid, wanted), numbers)
            grid = replace(grid, tree=workers.run("Making cells", partial(_grow, grid, cells, wanted, size)))
        workers.map("Counting", partial(_count, grid), numbers)
        cells = workers.run("Adding up", partial(_add_up, grid))
        large = (cells.rows > max(4 * size, shard_rows / 16)) & ~cells.uniform & ~regions.uncut[cells.regions]
        if not large.any():
            pieces.spill.remove(numbered("sample", pieces.count))
            return grid, cells


def _least_hashes(sample: dict[str, Array], wanted: Longs) -> dict[str, Array]:
    """The distinct rows of each cell that have the least hashes, with their counts; sorted by cell."""
    table = pl.DataFrame({"cell": sample["cells"], "hash": sample["keys"][:, -1], "count": sample["counts"]})
    distinct = (
        table.with_row_index().group_by("cell", "hash").agg(pl.col("index").first(), pl.col("count").sum())
    )
    cells, _, rows, counts = (part.to_numpy() for part in distinct.sort("cell", "hash"))
    chosen = np.arange(len(cells)) - np.searchsorted(cells, cells) < wanted[cells]
    return {"cells": cells[chosen], "keys": sample["keys"][rows[chosen]], "counts": counts[chosen]}


def _sample(grid: Grid, wanted: Longs, number: int) -> None:
    keys, cells, _ = grid.classify(grid.pieces.read(number))
    rows = np.flatnonzero(wanted[cells])
    # Most rows need no sorting: those above a hash below which their cell has enough distinct ones.
    hashes, sizes = keys[rows, -1], np.bincount(cells, minlength=len(wanted))
    low = hashes < (1.5 * _HASHES * wanted / np.maximum(sizes, 1))[cells[rows]]
    _, firsts = np.unique(hashes[low], return_index=True)
    enough = np.bincount(cells[rows[low][firsts]], minlength=len(wanted)) >= wanted
    rows = rows[low | ~enough[cells[rows]]]
    sample = {"cells": cells[rows], "keys": keys[rows], "counts": np.ones(len(rows), np.int64)}
    grid.pieces.spill.write_arrays(f"sample-{number}", _least_hashes(sample, wanted))


def _grow(grid: Grid, cells: Cells, wanted: Longs, size: float) -> shard_cells.CellTree:
    samples = map(grid.pieces.spill.read_arrays, numbered("sample", grid.pieces.count))
    sample = next(samples)
    for more in samples:
        sample = _least_hashes({name: np.concatenate([sample[name], more[name]]) for name in sample}, wanted)
    nodes, counts = sample["cells"], sample["counts"]
    sizes = counts * (cells.rows[nodes] / np.bincount(nodes, counts)[nodes])
    return shard_cells.grown(grid.tree, nodes, sample["keys"], sizes, *grid.weights(), size)


def _count(grid: Grid, number: int) -> None:
    keys, cells, groups = grid.classify(grid.pieces.read(number))
    low, high = shard_cells.boxes(keys, cells, len(grid.tree.axes))
    groups, counts = np.unique(groups, return_counts=True)
    found = {"groups": groups, "counts": counts, "low": low, "high": high}
    grid.pieces.spill.write_arrays(f"count-{number}", found)


def _add_up(grid: Grid) -> Cells:
    """Leaves the sums in the file `counts`."""
    spill, tree = grid.pieces.spill, grid.tree
    counted = map(spill.read_arrays, numbered("count", grid.pieces.count))
    total = next(counted)
    for more in counted:
        groups, counts = (np.concatenate([total[name], more[name]]) for name in ("groups", "counts"))
        total["groups"], total["counts"] = _summed(groups, counts)
        total["low"], total["high"] = (
            np.minimum(total["low"], more["low"]),
            np.maximum(total["high"], more["high"]),
        )
    spill.write_arrays("counts", total)
    regions = np.arange(len(tree.axes))
    for node in np.flatnonzero(tree.axes != shard_cells.LEAF):
        regions[tree.left[node] : tree.left[node] + 2] = regions[node]
    rows = np.bincount(total["groups"] // grid.classes.count, total["counts"], len(regions))
    return Cells(rows.astype(np.int64), total["low"][:, -1] == total["high"][:, -1], regions)


def _summed(keys: Longs, counts: Longs) -> tuple[Longs, Longs]:
    """The distinct keys, ascending, and the sum of the counts of each."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[firsts], np.add.reduceat(counts[order], firsts)
