"""Closing the gap between a clustering's radius and a proven lower bound on r*.

The bound is raised first, since a higher bound leaves the clusters more room; then the widest clusters
are narrowed, by the gentlest means that works. The paper's algorithm is the last, and cannot fail.
"""

import numpy as np

from ldiv_polars.engine.bounds import row_bound
from ldiv_polars.engine.items import index
from ldiv_polars.engine.metric import distances_to
from ldiv_polars.engine.outliers import Relaxations, ten_approximation
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Floats, Ints, Problem
from ldiv_polars.engine.radius import measure
from ldiv_polars.engine.refine import Refiner
from ldiv_polars.engine.reseat import reseat
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.split import split_clusters
from ldiv_polars.engine.stars import Algorithm1, Stars, deal, with_centres
from ldiv_polars.engine.thresholds import Thresholds, bisect

SUSPECTS = 40_000
"""The most work spent on single rows, in rows times l."""

FEW_WIDE = 0.002
NARROWING_ROUNDS = 8
COARSE = 0.03
OUTLIER_FACTOR = 20


class Certifier:
    """Holds a valid clustering with its radius, and a bound. The first `popular` values are popular."""

    def __init__(self, problem: Problem, popular: int, labels: Ints, bound: float, runner: Runner) -> None:
        self.problem, self.popular, self.runner, self.bound = problem, popular, runner, bound
        self.labels, self.radius = labels, np.inf
        self.items, self.item_of = index(problem, runner)
        self.thresholds = Thresholds(self.items)
        self.diameter = 0.0
        """A proven lower bound on d*."""
        self.stars: Stars | None = None
        """The narrowest stars found that seat every row that must be kept."""
        self.star_radius = np.inf
        two_values = not self.items.plain and self.items.values.max() == 1
        self.exact = bool(two_values)
        """With two values the clusters are pairs, and the optimum itself is found."""
        self.pairs = two_values or (problem.l == 2 and popular == 1)
        self.test = (
            Relaxations(self.items, problem.l, max(popular, 1))
            if popular or two_values
            else Algorithm1(self.items, self.items.counts, problem.l)
        )
        self.constructive = not popular or problem.l - popular == 1
        self._offer(labels)

    @property
    def cap(self) -> float:
        """The radius to aim for."""
        return self.bound if self.exact else 2 * self.bound

    def certify(self, refiner: Refiner | None) -> None:
        """Bring the radius within its factor of the bound. Without a refiner, only the paper's tests are used."""
        if refiner is not None:
            if self.use_rows() <= FEW_WIDE and self._narrow(refiner):
                return
            self._search(0.0 if self.exact else COARSE)
            if self._narrow(refiner):
                return
        if self.constructive:
            self._search(0.0)
            if self.radius > self.cap and self.stars is not None:
                self._adopt_stars(self.stars)
        else:
            self._finish_outliers(refiner)

    def _offer(self, labels: Ints | None) -> float | None:
        """Keep these labels if they are narrower, and give their radius."""
        if labels is None:
            return None
        radius = float(self._radii(labels).max())
        if radius < self.radius:
            self.labels, self.radius = labels, radius
        return radius

    def _radii(self, labels: Ints) -> Floats:
        return measure(self.problem.space, *group(labels), self.runner)[0]

    def use_rows(self) -> float:
        """Raise the bound by the rows of the widest clusters. Gives the share of clusters still over the cap."""
        self.runner.report("Proving the certificate", 0.0)
        members, starts = group(self.labels)
        radii, _ = measure(self.problem.space, members, starts, self.runner)
        by_row = np.repeat(radii, np.diff(starts))
        suspects = self.item_of[members]
        wide = np.flatnonzero((by_row > self.cap) & (self.items.values[suspects] >= self.popular))
        most = max(1, SUSPECTS // self.problem.l)
        if len(wide) > 16 * most:
            wide = wide[np.argpartition(-by_row[wide], 16 * most)[: 16 * most]]
        suspects = suspects[wide[np.argsort(-by_row[wide], kind="stable")]]
        suspects = suspects[np.sort(np.unique(suspects, return_index=True)[1])][:most]
        bound = row_bound(self.items, suspects, self.problem.l, self.popular, self.bound, self.radius)
        self.bound = max(self.bound, self.thresholds.at_least(bound))
        return float(np.mean(radii > self.cap))

    def _fail(self, limit: float) -> None:
        """Record that d* > limit."""
        self.diameter = max(self.diameter, self.thresholds.above(limit))
        self.bound = max(
            self.bound, self.diameter if self.pairs else self.thresholds.at_least(self.diameter / 2)
        )

    def _attempt(self, limit: float) -> float | None:
        self.runner.report("Proving the certificate", min(1.0, self.cap / self.radius))
        stars = self.test(limit)
        if stars is None:
            self._fail(limit)
            return None
        if self.constructive:
            centres = self.items.space.points.take(stars.sites.items[stars.seats.sites], axis=0)
            limit = float(distances_to(self.items.space.take(stars.seats.items), centres).max())
            self.stars = stars
        self.star_radius = limit
        return limit

    def _search(self, slack: float) -> None:
        """Bisect until a test passes within the cap, or nearly so."""

        def attempt(limit: float) -> float | None:
            reached = self._attempt(limit)
            # The cap may leap past a failure; then there is nothing left to prove.
            return (
                0.0
                if self.cap >= (self.radius if self.pairs else min(self.radius, self.star_radius))
                else reached
            )

        if self.radius > self.cap:
            low = self.bound if self.pairs else self.cap
            bisect(attempt, low, min(self.radius, self.star_radius), self.thresholds, slack)

    def _narrow(self, refiner: Refiner) -> bool:
        """Try local search, then a flow to the centres as they stand. Says whether the cap now holds."""
        labels = self.labels.copy()
        for _ in range(2):
            if self.radius <= self.cap:
                break
            refiner.narrow(labels, NARROWING_ROUNDS, self.cap)
            self._offer(labels.copy())
            if self.radius > self.cap:
                self._offer(reseat(self.items, self.item_of, labels, self.problem.l, self.cap, self.runner))
        return self.radius <= self.cap

    def _adopt_stars(self, stars: Stars) -> None:
        """Take the stars as clusters, cut up as far as the cap allows."""
        whole = deal(self.items, self.item_of, with_centres(stars), stars.copies)
        members, starts = group(whole)
        _, centres = measure(self.problem.space, members, starts, self.runner)
        labels = split_clusters(self.problem.features, members, starts, self.problem.l)
        members, starts = group(labels)
        radii, _ = measure(self.problem.space, members, starts, self.runner)
        back = members[np.repeat(radii > self.cap, np.diff(starts))]
        labels[back] = labels[centres[whole[back]]]
        self._offer(labels)

    def _finish_outliers(self, refiner: Refiner | None) -> None:
        """Narrow as far as the centres allow, and fall back on the 10-approximation for the factor 20."""

        def approximate(limit: float) -> float | None:
            found = ten_approximation(self.items, self.problem.l, self.popular, limit)
            if found is None:
                self._fail(limit)
            else:
                self._offer(deal(self.items, self.item_of, *found))
            return 0.0 if self.radius <= OUTLIER_FACTOR * self.bound else None if found is None else limit

        def tighten(limit: float) -> float | None:
            labels = self.labels.copy()
            if refiner is not None and refiner.narrow(labels, NARROWING_ROUNDS // 2, limit) <= limit:
                return self._offer(labels)
            return self._offer(reseat(self.items, self.item_of, labels, self.problem.l, limit, self.runner))

        if self.radius > OUTLIER_FACTOR * self.bound:
            bisect(approximate, self.cap, self.radius, self.thresholds)
        bisect(tighten, self.cap, self.radius, self.thresholds, COARSE)
