"""One search under signatures: its clusters, its prices, and the sweeps that it is made of."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.invariance.candidates import Venues, list_venues
from ldiv_polars.engine.invariance.clusters import FREE, appraise, arrive, new_hall
from ldiv_polars.engine.invariance.moves import Tries, dissolve, found, trade
from ldiv_polars.engine.primitives import stream
from ldiv_polars.engine.problem import Problem

HOSTS = 128
GUESTS = 32
"""How many clusters a row of a dissolving cluster looks at, and how many rows a new cluster does."""

SEED_SHARE = 0.01


def compact(labels: Ints | Longs) -> Ints:
    """The same groups, numbered from 0 with none skipped."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


class Search:
    """`gaps` and `classes` are by cluster, as of the last call of `price`."""

    def __init__(
        self, problem: Problem, classes: Ints, signatures: Ints, labels: Ints, walks: list[Ints]
    ) -> None:
        self.hall, self.space = new_hall(problem, classes, signatures, compact(labels)), problem.space
        self.values = int(max(self.hall.values.max(), signatures.max(initial=0))) + 1
        self.gaps, self.classes = np.empty((2, len(self.hall.sizes)), np.int32)
        self.walks, self.turn = walks, 0
        self.random, self.chance = np.random.default_rng(0), stream(0)
        self.noise = self.random.exponential(size=4096)
        arrive(self.hall)
        self.price(0.0)
        self.mean_loss = float(self.hall.costs.sum()) / problem.rows

    @property
    def walk(self) -> Ints:
        return self.walks[self.turn % len(self.walks)]

    def price(self, gap: float, drop_bound: float = 0.0, drop_free: float = 0.0, thrift: float = 0.0) -> None:
        self.hall.prices[:] = gap, drop_bound, drop_free
        appraise(self.hall, self.gaps, self.classes, float(thrift))

    def venues(self) -> Venues:
        """The venues along the next walk."""
        self.turn += 1
        return list_venues(self.hall, self.walk, self.values)

    def trade(self, venues: Venues, rows: Ints, tries: Tries, heat: float = 0.0, cap: float = np.inf) -> None:
        """`heat` is in units of what a row lost when the search began."""
        slack = self.noise * heat * self.mean_loss
        trade(self.hall, venues, rows, tries, slack, self.chance, self.space, float(cap))

    def dissolve(self, venues: Venues, clusters: Ints | Longs, limit: float = 0.0) -> Floats:
        """Dissolve the clusters for which that costs less than `limit`. Gives what each would cost."""
        return dissolve(self.hall, venues, clusters.astype(np.int32), HOSTS, float(limit))

    def found(self) -> None:
        """Try new clusters about some rows of the costliest ones."""
        hall, walk = self.hall, self.walk
        urge = (hall.costs / np.maximum(hall.sizes, 1))[hall.labels[walk]] * self.random.random(len(walk))
        seeds = np.argsort(-urge, kind="stable")[: 8 + int(SEED_SHARE * len(walk))]
        found(hall, walk, seeds.astype(np.int32), GUESTS)

    def shrink(self, most_gaps: float) -> None:
        """Dissolve clusters, where possible, until newcomers can fill all gaps but `most_gaps`.

        A cluster helps by each of its values that has more seats than rows; the cheapest help goes first.
        """
        hall = self.hall
        self.price(0.0)
        bound = np.flatnonzero(self.classes != FREE)
        seats = hall.signatures[self.classes[bound]]
        # The last place takes the -1 that fills up a signature, and never has a surplus.
        surplus = np.bincount(seats[seats >= 0], minlength=self.values + 1)
        surplus -= np.bincount(hall.values, minlength=self.values + 1)
        candidates = bound[self.gaps[bound] > 0]
        for wanted in sorted({max(1, hall.lengths[FREE] * fifths // 5) for fifths in range(6)}, reverse=True):
            if surplus.clip(0).sum() <= most_gaps:
                return
            venues = self.venues()
            helpful = (surplus[hall.signatures[self.classes[candidates]]] > 0).sum(axis=1) >= wanted
            tried = candidates[helpful & (hall.sizes[candidates] > 0)]
            costs = self.dissolve(venues, tried, -np.inf)
            for cluster in tried[np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]]:
                values = hall.signatures[self.classes[cluster]]
                if (surplus[values] > 0).sum() >= wanted and surplus.clip(0).sum() > most_gaps:
                    self.dissolve(venues, np.array([cluster]), np.inf)
                    surplus[values] -= hall.sizes[cluster] == 0
