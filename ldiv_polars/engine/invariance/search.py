"""One search under signatures: its clusters, its prices, and the sweeps that it is made of."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.invariance.candidates import Candidates, list_candidates
from ldiv_polars.engine.invariance.clusters import fill_members, new_state
from ldiv_polars.engine.invariance.moves import Tries, create, dissolve, swap_rows
from ldiv_polars.engine.invariance.prices import price_all
from ldiv_polars.engine.invariance.shares import FREE, Bindings, Shares
from ldiv_polars.engine.primitives import stream
from ldiv_polars.engine.problem import Problem

TARGETS = 128
NEIGHBOURS = 32
"""How many clusters a row of a dissolving cluster looks at, and how many rows a new cluster does."""

SEED_SHARE = 0.01
SLICE = 20_000


def _slices(items: Ints | Longs) -> list[Ints]:
    """Work for several calls of a kernel, so that Ctrl-C is felt between them."""
    return np.array_split(items.astype(np.int32, copy=False), 1 + len(items) // SLICE)


def compact(labels: Ints | Longs) -> Ints:
    """The same groups, numbered from 0 with none skipped."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


class Search:
    """`gaps`, `harmless_gaps` and `numbers` are by cluster, as of the last call of `price`."""

    def __init__(
        self,
        problem: Problem,
        shares: Shares,
        bindings: Bindings,
        labels: Ints,
        orderings: list[Ints],
        spares: bool = False,
    ) -> None:
        self.state, self.space = new_state(problem, shares, bindings, compact(labels), spares), problem.space
        self.values = int(max(self.state.values.max(), bindings.signatures.max(initial=0))) + 1
        self._figures = np.empty((3, len(self.state.sizes)), np.int32)
        self.gaps, self.harmless_gaps, self.numbers = self._figures
        self.orderings, self.turn = orderings, 0
        self.random, self.rng = np.random.default_rng(0), stream(0)
        self.noise = self.random.exponential(size=4096)
        fill_members(self.state)
        self.price(0.0)
        self.mean_loss = float(self.state.costs.sum()) / problem.rows

    @property
    def ordering(self) -> Ints:
        return self.orderings[self.turn % len(self.orderings)]

    def price(
        self, gap: float | Floats, drop_bound: float = 0.0, drop_free: float = 0.0, rarity_price: float = 0.0
    ) -> None:
        """`gap` may hold two prices, of which the second is for the seat of a harmless value."""
        self.state.prices[:2], self.state.prices[2:] = gap, (drop_bound, drop_free)
        price_all(self.state, self._figures[:2], self.numbers, float(rarity_price))

    def candidates(self) -> Candidates:
        """The candidates along the next ordering."""
        self.turn += 1
        return list_candidates(self.state, self.ordering, self.values)

    def swap_rows(
        self, candidates: Candidates, rows: Ints, tries: Tries, temperature: float = 0.0, cap: float = np.inf
    ) -> None:
        """`temperature` is in units of what a row lost when the search began."""
        slack = self.noise * temperature * self.mean_loss
        for part in _slices(rows):
            swap_rows(self.state, candidates, part, tries, slack, self.rng, self.space, float(cap))

    def dissolve(self, candidates: Candidates, clusters: Ints | Longs, limit: float = 0.0) -> Floats:
        """Dissolve the clusters for which that costs less than `limit`. Gives what each would cost."""
        return np.concatenate(
            [dissolve(self.state, candidates, part, TARGETS, float(limit)) for part in _slices(clusters)]
        )

    def create(self) -> None:
        """Try new clusters about some rows of the costliest ones."""
        state, ordering = self.state, self.ordering
        costs = state.costs / np.maximum(state.sizes, 1)
        priority = costs[state.labels[ordering]] * self.random.random(len(ordering))
        seeds = np.argsort(-priority, kind="stable")[: 8 + int(SEED_SHARE * len(ordering))]
        for part in _slices(seeds):
            create(state, ordering, part, NEIGHBOURS)

    def shrink(self, most_gaps: float) -> None:
        """Dissolve clusters, where possible, until newcomers can fill all gaps but `most_gaps`.

        A cluster helps by each of its values that has more vacancies than rows; the cheapest help goes first.
        """
        state = self.state
        self.price(0.0)
        bound = np.flatnonzero(self.numbers != FREE)
        required = state.signatures[self.numbers[bound]]
        # The last entry takes the -1 that fills up a signature, and never has a surplus.
        surplus = np.bincount(required[required >= 0], minlength=self.values + 1)
        surplus -= np.bincount(state.values, minlength=self.values + 1)
        incomplete = bound[self.gaps[bound] > 0]
        for wanted in sorted(
            {max(1, state.lengths[FREE] * fifths // 5) for fifths in range(6)}, reverse=True
        ):
            if surplus.clip(0).sum() <= most_gaps:
                return
            candidates = self.candidates()
            helpful = (surplus[state.signatures[self.numbers[incomplete]]] > 0).sum(axis=1) >= wanted
            tried = incomplete[helpful & (state.sizes[incomplete] > 0)]
            costs = self.dissolve(candidates, tried, -np.inf)
            for cluster in tried[np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]]:
                values = state.signatures[self.numbers[cluster]]
                if (surplus[values] > 0).sum() >= wanted and surplus.clip(0).sum() > most_gaps:
                    self.dissolve(candidates, np.array([cluster]), np.inf)
                    np.subtract.at(surplus, values, int(state.sizes[cluster] == 0))
