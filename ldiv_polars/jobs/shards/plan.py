"""Which rows go to which shard, from the counts of the cells alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.engine.shards.cells import spreads
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.balance import Balancer
from ldiv_polars.jobs.shards.cells import Cells, Grid
from ldiv_polars.jobs.shards.cuts import CutLimits, ValueClasses, Wish, rounded

SLACK = 1.25
"""How far a shard may exceed shard_rows, so that a cut can fall between two categories."""

AXES_TRIED = 6
COST_OF_MOVING = 200
"""A cut that sends 0.5% of the rows to the far side, to keep both sides feasible, is worth half as much."""


@dataclass(frozen=True, eq=False)
class Shard:
    number: int
    region: int
    rows: int
    clusters: int
    """The most that it can hold. In the paper's problem that is its quota."""
    popular: Longs
    """The sensitive values of which its region has more rows than clusters. Empty if the region is whole."""


class _Portion(NamedTuple):
    groups: Longs
    counts: Longs
    clusters: int


_Halves: TypeAlias = list[tuple[_Portion, int]]
"""Each with the number of shards that it is to become."""


@dataclass(frozen=True, eq=False)
class _Cutter:
    centres: Floats
    weights: Floats
    spans: int
    class_count: int
    shard_rows: int

    def shards(self, everything: _Portion, limits: CutLimits | Balancer) -> Iterator[_Portion]:
        waiting = [(everything, 1)]
        while waiting:
            portion, parts = waiting.pop()
            rows = int(portion.counts.sum())
            needed = -(-rows // self.shard_rows)
            parts = (
                min(parts, needed)
                if rows <= SLACK * parts * self.shard_rows and portion is not everything
                else needed
            )
            halves = self._halves(portion, parts, limits) if parts > 1 else []
            if halves and all(len(half.groups) for half, _ in halves):
                waiting += reversed(halves)
            else:
                yield portion

    def _halves(self, portion: _Portion, parts: int, limits: CutLimits | Balancer) -> _Halves:
        cells, cell_of = np.unique(portion.groups // self.class_count, return_inverse=True)
        centres, sizes = self.centres[cells], np.bincount(cell_of, portion.counts).astype(np.float64)
        losses = spreads(centres, np.arange(len(cells)), sizes, self.weights, self.spans)
        axes = np.argsort(-losses, kind="stable")
        best: tuple[float, _Halves] = (-1.0, [])
        for axis in axes[:AXES_TRIED]:
            if losses[axis] > best[0]:
                ordered = centres[:, [axis, *axes[axes != axis]]]
                halves, moved = self._cut_along(portion, ordered, cell_of, parts, limits)
                if halves and (worth := losses[axis] / (1 + COST_OF_MOVING * moved)) > best[0]:
                    best = worth, halves
        return best[1]

    def _cut_along(
        self, portion: _Portion, centres: Floats, cell_of: Longs, parts: int, limits: CutLimits | Balancer
    ) -> tuple[_Halves, float]:
        """The halves along the first axis, with ties broken by the next; and the share of rows moved."""
        _, point_of = np.unique(centres, axis=0, return_inverse=True)
        along = np.empty(int(point_of.max()) + 1)
        along[point_of] = centres[:, 0]
        points = point_of[cell_of]
        running = np.cumsum(np.bincount(points, portion.counts), dtype=np.float64)
        wished, left_parts = self._position_of_cut(along, running, parts)

        # The point that the cut falls on gives each half the same share of each value.
        point = int(np.searchsorted(running, wished))
        below = running[point - 1] if point else 0.0
        share = np.where(points == point, (wished - below) / (running[point] - below), points < point)
        order = np.argsort(points, kind="stable")
        groups, counts = portion.groups[order], portion.counts[order]
        sides = along[min(point + int(wished == running[point]), len(along) - 1)], along[point]
        gaps = np.where(points <= point, sides[0] - along[points], along[points] - sides[1])
        gaps += np.abs(running[points] - wished) / running[-1] / 64
        wish = Wish(groups % self.class_count, counts, share[order], gaps[order], portion.clusters)
        if (found := limits.cut(wish)) is None:
            return [], 1.0
        (left, *quotas), first = found, rounded(counts, wish.shares)
        right = counts - left
        return [
            (_Portion(groups[left > 0], left[left > 0], quotas[0]), left_parts),
            (_Portion(groups[right > 0], right[right > 0], quotas[1]), parts - left_parts),
        ], float(np.abs(left - first).sum() / running[-1])

    def _position_of_cut(self, along: Floats, running: Floats, parts: int) -> tuple[float, int]:
        """The rows and the shards to the left. The cut falls between two keys, if the sizes allow."""
        rows = running[-1]
        below = running[:-1][np.diff(along) > 0]
        left = np.clip(np.rint(parts * below / rows), 1, parts - 1)
        fullest = np.maximum(below / left, (rows - below) / (parts - left)) / self.shard_rows
        fits = np.flatnonzero(fullest <= SLACK)
        if not len(fits):
            return rows * (parts // 2) / parts, parts // 2
        best = fits[np.argmin(np.abs(below[fits] / rows - parts // 2 / parts) + fullest[fits])]
        return float(below[best]), int(left[best])


def make_plan(grid: Grid, cells: Cells, shard_rows: int) -> list[Shard]:
    """The shards. The file `plan` says, by group, how many rows each takes and from which rank on."""
    regions, counted = grid.regions, grid.pieces.spill.read_arrays("counts")
    used = cells.rows > 0
    centres = np.zeros((len(used), counted["low"].shape[1] - 1))
    centres[used] = (counted["low"][used, :-1] + counted["high"][used, :-1]) / 2
    cutter = _Cutter(centres, *grid.weights(), grid.classes.count, shard_rows)
    region_of = cells.regions[counted["groups"] // grid.classes.count]
    by_region = np.split(np.argsort(region_of, kind="stable"), np.cumsum(np.bincount(region_of))[:-1])
    shards: list[Shard] = []
    portions: list[_Portion] = []
    for region, entries in enumerate(by_region):
        everything = _Portion(
            counted["groups"][entries], counted["counts"][entries], int(regions.clusters[region])
        )
        found, popular = [everything], np.empty(0, np.int64)
        if not regions.uncut[region]:
            limits: CutLimits | Balancer
            if isinstance(classes := grid.classes, ValueClasses):
                held = everything.groups % classes.count, everything.counts
                limits = classes.limits(*held, everything.clusters, grid.layout.rule.size)
                popular = np.flatnonzero(limits.popular[classes.of_value])
            else:
                limits = Balancer(classes)
            found = list(cutter.shards(everything, limits))
        for portion in found:
            shards.append(Shard(len(shards), region, int(portion.counts.sum()), portion.clusters, popular))
        portions += found
    _write(grid, cells, portions, shard_rows)
    return shards


def _write(grid: Grid, cells: Cells, portions: list[_Portion], shard_rows: int) -> None:
    groups = np.concatenate([portion.groups for portion in portions])
    order = np.argsort(groups, kind="stable")
    shards = np.repeat(np.arange(len(portions)), [len(portion.groups) for portion in portions])[order]
    groups, counts = groups[order], np.concatenate([portion.counts for portion in portions])[order]
    before = np.cumsum(counts) - counts
    firsts, ends = np.searchsorted(groups, groups), np.searchsorted(groups, groups, side="right")
    shared, cell = ends - firsts > 1, groups // grid.classes.count
    dealt = shared & cells.uniform[cell] & (cells.rows[cell] > shard_rows // 16)
    plan = {"groups": groups, "shards": shards, "ranks": before - before[firsts], "counts": counts}
    crowded = np.unique(groups[dealt])
    grid.pieces.spill.write_arrays(
        "plan",
        plan
        | {"dealt": dealt, "sorted": shared & ~dealt, "crowded": crowded, "earlier": _earlier(grid, crowded)},
    )


def _earlier(grid: Grid, crowded: Longs) -> Longs:
    """For each piece, the rows of each of these groups that the pieces before it hold."""
    held = np.zeros((grid.pieces.count, len(crowded)), np.int64)
    for number, name in enumerate(numbered("count", grid.pieces.count) if len(crowded) else ()):
        counted = grid.pieces.spill.read_arrays(name)
        _, here, there = np.intersect1d(crowded, counted["groups"], assume_unique=True, return_indices=True)
        held[number, here] = counted["counts"][there]
    return np.cumsum(held, axis=0) - held
