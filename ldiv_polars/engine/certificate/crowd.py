"""Bounds from the one region that is most crowded, fitted more closely than `region_bound.py` fits a box.

Let the region's rows lie in k or more clusters. Besides the bound on d*, there are two on r* itself:

- A protected row has a row of another value within r*: its centre, or any member if it is the centre. So the
  k rows of one value have k such partners within r* of the region.
- The centres lie within r* of the region, and the clusters' rows within r* of the centres. Where a category
  leaves no row half way, this is up to twice what half of d* gives.
"""

from itertools import product

import numpy as np

from ldiv_polars.arrays import Flags, Floats
from ldiv_polars.engine.certificate.region_bound import (
    MOST_AXES,
    box_gaps,
    clusters_of,
    crowded_boxes,
    filled_at,
    held_in,
    must_part,
    reach,
)
from ldiv_polars.engine.geometry.kd_tree import KdTree, tree_order
from ldiv_polars.engine.runner import Runner

MOST_MOVES = 150
"""Moves of a face that are tried for one box."""

FIRST_STEP, LAST_STEP = 1 / 4, 1 / 64
"""How far a face moves, as a share of the rows."""

COVER, TASK_ROWS = 64, 1 << 15
BISECTIONS = 4


def _fitted(sample: KdTree, box: Floats, l: int, popular: int) -> tuple[float, Floats]:
    """The box, as its two corners, after moving one face at a time while that adds to its reach."""
    space, columns = sample.space, np.sort(sample.space.points, axis=0).T
    axes = np.argsort(-space.weights, kind="stable")[:MOST_AXES]

    def reach_of(box: Floats, known: float) -> float:
        return reach(sample, box_gaps(space, box[:1], box[1:], 0), l, popular, known)

    best, step, moves = reach_of(box, 0.0), FIRST_STEP, 0
    while step >= LAST_STEP and moves < MOST_MOVES:
        before = best
        for axis, face, upward in product(axes, (0, 1), (False, True)):
            column, moved, jump = columns[axis], box.copy(), int(step * len(sample.values))
            if upward:
                rank = min(int(column.searchsorted(box[face, axis], "right")) + jump, len(column) - 1)
            else:
                rank = max(int(column.searchsorted(box[face, axis])) - jump - 1, 0)
            moved[face, axis] = column[rank]
            if moved[face, axis] != box[face, axis] and moved[0, axis] <= moved[1, axis]:
                moves += 1
                if (found := reach_of(moved, best)) > best:
                    best, box = found, moved
        step /= 1 if best > before else 2
    return best, box


class Crowd:
    """The rows that crowd one region, and each entry's gap to them. The popular values come first."""

    def __init__(self, tree: KdTree, l: int, popular: int, runner: Runner) -> None:
        self.tree, self.l, self.popular, self.runner = tree, l, popular, runner
        runner.report("Proving the certificate")
        sample, low, high = crowded_boxes(tree, l, popular)
        boxes = [_fitted(sample, np.stack(box), l, popular) for box in zip(low, high, strict=True)]
        self.gaps: Floats | None = None
        if boxes:
            box = max(boxes, key=lambda each: each[0])[1]
            gaps = box_gaps(tree.space, box[:1], box[1:], 0)
            held = held_in(tree, gaps, popular)
            parted = must_part(tree, held, popular)
            of_one_value = parted.max() == clusters_of(tree, held, l, popular)
            crowding = tree.values == parted.argmax() if of_one_value else tree.values >= popular
            self.gaps = self._gaps_to(crowding & (gaps == 0)) if (crowding & (gaps == 0)).any() else gaps

    def _gaps_to(self, chosen: Flags) -> Floats:
        """For each entry, at most its distance to the nearest chosen one: that to a few boxes about them."""
        space = self.tree.space
        points = space.points[tree_order(space, np.flatnonzero(chosen).astype(np.int32), self.runner)]
        starts = np.unique(np.arange(COVER) * len(points) // COVER)
        low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)

        def work(first: int) -> Floats:
            part = space._replace(points=space.points[first : first + TASK_ROWS])
            return np.min([box_gaps(part, low, high, box) for box in range(len(low))], axis=0)  # type: ignore[no-any-return]

        return np.concatenate(self.runner.map(work, range(0, len(space.points), TASK_ROWS)))

    def diameter(self) -> float:
        """A distance that d* is at least."""
        return 0.0 if self.gaps is None else reach(self.tree, self.gaps, self.l, self.popular)

    def radius(self, bound: float, reached: float) -> float:
        """A bound on r* that is at least this one. Work stops at half of a radius that was reached."""
        tree, gaps = self.tree, self.gaps
        if gaps is None:
            return bound
        held = held_in(tree, gaps, self.popular)
        clusters, parted = (
            clusters_of(tree, held, self.l, self.popular),
            int(must_part(tree, held, self.popular).max()),
        )
        bound = max(bound, filled_at(tree, gaps, parted, 2, 0))
        high = min(reached, self.diameter())
        for _ in range(BISECTIONS):
            if 2 * bound >= reached or bound >= high:
                break
            # If r* is below this limit, then every centre is among the entries that are nearer.
            limit = (bound + high) / 2
            found = filled_at(tree, self._gaps_to(gaps < limit), clusters, self.l, self.popular)
            bound, high = max(bound, min(found, limit)), high if found >= limit else limit
        return bound
