"""Closing the gap between a clustering's radius and a proven lower bound on r*.

The bound is raised first, since a higher bound leaves the clusters more room; then the widest clusters
are narrowed, by the cheapest means that works. The paper's algorithm is the last, and cannot fail.
"""

from contextlib import suppress

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.certificate.crowd import Crowd
from ldiv_polars.engine.certificate.flow_edges import UndecidedError, lengths
from ldiv_polars.engine.certificate.outliers import ROUNDING, Relaxations, ten_approximation
from ldiv_polars.engine.certificate.pairs import bottleneck
from ldiv_polars.engine.certificate.reassign import reassign, typical_rows
from ldiv_polars.engine.certificate.region_bound import region_bound
from ldiv_polars.engine.certificate.row_bound import extremes, row_bound
from ldiv_polars.engine.certificate.stars import Algorithm1, Stars, deal, with_centres
from ldiv_polars.engine.certificate.thresholds import Thresholds, bisect
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.geometry.radius import radii as cluster_radii
from ldiv_polars.engine.primitives import group, ranges, smallest
from ldiv_polars.engine.problem import SUPPRESSED, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.refine import Refiner
from ldiv_polars.engine.search.separate import separated
from ldiv_polars.engine.search.split import split_clusters
from ldiv_polars.engine.search.wide import candidates_near

PROBES = 6_000
"""The most rows tried for the bound, times l. A large table gets a fiftieth of its rows more."""

FLOW_WORK = 400_000
"""The most work in a flow that the certificate can do without, in phases times entries."""

NARROWING_WORK = 50_000
"""Local search on a wide cluster costs l². Past this much, and 5 for each row, only flows narrow."""

FEW_WIDE, MANY_WIDE = 0.002, 0.02
LARGE_L = 12
NARROWING_ROUNDS = 8
WINDOW = 400
COARSE = 0.03
OUTLIER_FACTOR = 20


class Certifier:
    """Holds a valid clustering with its radius, and a bound. The first `popular` values are popular.

    Without a refiner, only the paper's tests are used.
    """

    def __init__(
        self,
        problem: Problem,
        popular: int,
        labels: Ints,
        bound: float,
        runner: Runner,
        refiner: Refiner | None = None,
    ) -> None:
        self.problem, self.popular, self.runner, self.refiner = problem, popular, runner, refiner
        self.tree, self.entry_of = build_tree(problem, runner)
        self.thresholds = Thresholds(self.tree)
        self.max_phases = max(3, FLOW_WORK // len(self.tree.counts))
        self.exact = bool(self.tree.values.max() == 1 and self.tree.harmless < 0)
        """With two values, both protected, the optimum itself is found."""
        self.pairs = self.exact or (problem.l == 2 and popular == 1)
        """Every cluster is a pair, so r* = d*."""
        self.bound = bound
        self.labels, self.radii = labels, cluster_radii(problem.space, labels, runner)

    @property
    def radius(self) -> float:
        return float(self.radii.max())

    @property
    def cap(self) -> float:
        """The radius to aim for."""
        return self.bound if self.exact else 2 * self.bound

    def certify(self) -> None:
        """Bring the radius within its factor of the bound."""
        if self.refiner is not None:
            self.use_rows()
            if not self.exact and self._share_wide() <= FEW_WIDE and self._narrow():
                return
            self.use_regions()
            if not self.exact and self._share_wide() > MANY_WIDE:
                self._offer(
                    separated(self.problem, self.popular, self.labels, self.radii > self.cap, self.runner)
                )
        if self.exact:
            self._match()
        elif not self._narrow_about_crowd():
            self._search()

    def use_rows(self) -> None:
        """Raise the bound by the rows of the widest clusters."""
        if self.radius <= self.cap:
            return
        self.runner.report("Proving the certificate")
        members, starts = group(self.labels)
        most = max(1, (PROBES + self.problem.rows // 50) // self.problem.l)

        def kept_entries(clusters: Longs) -> Ints:
            entries = self.entry_of[
                members[ranges(starts[clusters], starts[clusters + 1] - starts[clusters])]
            ]
            return entries[self.tree.values[entries] >= self.popular]

        widest = smallest(-self.radii, 16 * most)
        probes = kept_entries(widest[self.radii[widest] > self.cap])[: 16 * most]
        probes = probes[np.sort(np.unique(probes, return_index=True)[1])][:most]
        # Large clusters are wide everywhere, so their radii do not show which rows are isolated.
        if self.problem.l >= LARGE_L and len(probes):
            candidates = kept_entries(np.flatnonzero(self.radii > self.cap))
            probes = np.concatenate([extremes(self.tree, candidates, self.problem.l, self.popular), probes])
        horizons = np.full(len(probes), np.inf)
        bound = row_bound(self.tree, probes, horizons, self.problem.l, self.popular, self.bound, self.radius)
        # The old bound may come from another stratum, and then this one's distances must not raise it.
        if bound > self.bound:
            self.bound = self.thresholds.at_least(bound)

    def use_regions(self) -> None:
        if self.radius > self.cap:
            known = self.bound if self.pairs else self.cap
            self._learn(region_bound(self.tree, self.problem.l, max(self.popular, int(self.pairs)), known))

    def _narrow_about_crowd(self) -> bool:
        """Narrow, and raise the bound by the most crowded region where that fails or is likely to."""
        hopeful = self.refiner is None or self._share_wide() <= MANY_WIDE
        if (hopeful and self._narrow()) or self.refiner is None:
            return self.radius <= self.cap
        crowd = Crowd(self.tree, self.problem.l, max(self.popular, int(self.pairs)), self.runner)
        tried = self.cap if hopeful else -1.0
        self._learn(crowd.diameter())
        if self.cap > tried and self._narrow():
            return True
        # This bound may be twice as high. It comes last, since it also lets the clusters be twice as wide.
        tried, found = self.cap, crowd.radius(self.bound, self.radius)
        if found > self.bound:
            self.bound = self.thresholds.at_least(found)
        return self.cap > tried and self._narrow()

    def _learn(self, diameter: float) -> None:
        """Record that d* is at least this."""
        diameter = self.thresholds.at_least(diameter)
        self.bound = max(self.bound, diameter if self.pairs else self.thresholds.at_least(diameter / 2))

    def _share_wide(self) -> float:
        return float(np.mean(self.radii > self.cap))

    def _needs_flows(self, cap: float) -> bool:
        """Whether the wide clusters are too many, or too large, for local search."""
        return bool(np.sum(self.radii > cap) * self.problem.l**2 > NARROWING_WORK + 5 * self.problem.rows)

    def _offer(self, labels: Ints | None) -> None:
        """Keep these labels if they are narrower."""
        if labels is None:
            return
        radii = cluster_radii(self.problem.space, labels, self.runner)
        if radii.max() < self.radius:
            self.labels, self.radii = labels, radii

    def _narrow(self, cap: float | None = None, tries: int = 2) -> bool:
        """Try local search, then a flow to the centres as they stand. Says whether the cap now holds."""
        cap, labels = self.cap if cap is None else cap, self.labels
        if self._needs_flows(cap):
            if self.problem.l >= LARGE_L:
                self._reassign(labels, cap, recentre=True)
            self._reassign(labels, cap)
            return self.radius <= cap
        before = np.inf
        for _ in range(tries):
            # Where a try has left as many clusters wide as it found, the cap is too low.
            wide = int(np.sum(self.radii > cap))
            if not wide or self.refiner is None or (wide >= before and wide > MANY_WIDE * len(self.radii)):
                break
            labels, before = labels.copy(), wide
            self.refiner.narrow(labels, NARROWING_ROUNDS, cap, self._most_windows())
            self._offer(labels)
            if self.radius > cap:
                self._narrow_nearby(labels, cap)
            self._reassign(labels, cap)
            if self.problem.l >= LARGE_L:
                self._reassign(labels, cap, recentre=True)
        return self.radius <= cap

    def _most_windows(self) -> int:
        return len(self.radii) // (4 * WINDOW)

    def _narrow_nearby(self, labels: Ints, cap: float) -> None:
        """A few wide clusters in a large table: narrow them among their neighbours, where work is cheap."""
        members, starts = group(labels)
        radii, centres = measure(self.problem.space, members, starts, self.runner)
        wide, locations = np.flatnonzero(radii > cap), self.problem.space.take(centres)
        if len(wide) > self._most_windows():
            return
        near = radii > cap
        for point in locations.points[wide]:
            candidates, gaps = candidates_near(locations, point[None])
            near[candidates[smallest(gaps, WINDOW)]] = True
        rows = members[np.repeat(near, np.diff(starts))]
        window = self.problem.take(rows)
        inside = np.repeat(np.arange(near.sum(), dtype=np.int32), np.diff(starts)[near])
        part = Certifier(window, 0, inside, self.bound, self.runner, Refiner(window, self.runner))
        part._narrow(cap, 3)
        merged = np.full_like(labels, SUPPRESSED)
        merged[members] = np.repeat(np.arange(len(radii), dtype=np.int32), np.diff(starts))
        merged[rows] = len(radii) + np.unique(part.labels, return_inverse=True)[1]
        self._offer(merged)

    def _reassign(self, labels: Ints, cap: float, recentre: bool = False) -> None:
        """Move rows between the centres as they stand, or with each wide cluster's in its middle."""
        if self.radius <= cap or self.refiner is None:
            return
        self.runner.report("Narrowing the widest clusters")
        members, starts = group(labels)
        # Ties go to the rarer value: a popular row is the one that can be replaced.
        members = members[np.lexsort((-self.tree.values[self.entry_of[members]], labels[members]))]
        radii, centres = measure(self.problem.space, members, starts, self.runner)
        if recentre:
            centres = np.where(radii > cap, typical_rows(self.problem.features, members, starts), centres)
        with suppress(UndecidedError):
            self._offer(
                reassign(self.tree, self.entry_of, labels, centres, self.problem.l, cap, 2 * self.max_phases)
            )

    def _match(self) -> None:
        pairs = self.entry_of[group(self.labels)[0]].reshape(-1, 2)
        self.bound, stars = bottleneck(
            self.tree, pairs, self.bound, max(self.radius, self.bound), self.runner
        )
        if self.radius > self.bound and stars is not None:
            self._offer(deal(self.tree, self.entry_of, with_centres(stars), stars.copies))

    def _search(self) -> None:
        """Bisect on the paper's test: roughly, in case narrowing then works; and else to the end."""
        l, popular = self.problem.l, self.popular
        test = Relaxations(self.tree, l, popular) if popular else Algorithm1(self.tree, self.tree.counts, l)
        conclusive = popular in (0, l - 1)
        best: Stars | None = None
        ceiling, tried = np.inf, self.cap

        def attempt(limit: float, max_phases: int | None) -> float | None:
            nonlocal best, ceiling, tried
            self.runner.report("Proving the certificate", min(1.0, self.cap / self.radius))
            stars = test(limit, max_phases)
            if stars is None:
                self._learn(self.thresholds.above(limit))
                if self._needs_flows(self.cap) and self.cap > tried * (1 + COARSE):
                    tried = self.cap
                    self._narrow()
            else:
                best = stars
                ceiling = float(lengths(self.tree, stars.sites, stars.flow).max()) if conclusive else limit
            # The cap may leap past a failure, and leave nothing to prove.
            return 0.0 if min(self.radius, ceiling) <= self.cap else None if stars is None else ceiling

        before = self.bound
        with suppress(UndecidedError):
            low = self.bound if self.pairs else self.cap
            bisect(lambda limit: attempt(limit, self.max_phases), low, self.radius, self.thresholds, COARSE)
        if self.bound > before and self._narrow():
            return
        if not conclusive:
            self._finish_outliers()
            return
        if ceiling > self.cap:
            bisect(lambda limit: attempt(limit, None), self.cap, min(self.radius, ceiling), self.thresholds)
            self._narrow()
        if self.radius > self.cap and best is not None:
            self._adopt(best)

    def _adopt(self, stars: Stars) -> None:
        """Take the stars as clusters, cut up as far as the cap allows."""
        uncut = deal(self.tree, self.entry_of, with_centres(stars), stars.copies)
        members, starts = group(uncut)
        _, centres = measure(self.problem.space, members, starts, self.runner)
        labels = split_clusters(self.problem.features, members, starts, self.problem.l)
        members, starts = group(labels)
        radii, _ = measure(self.problem.space, members, starts, self.runner)
        back = members[np.repeat(radii > self.cap, np.diff(starts))]
        labels[back] = labels[centres[uncut[back]]]
        self._offer(labels)

    def _finish_outliers(self) -> None:
        """Narrow as far as the centres allow, and fall back on the 10-approximation for the factor 20."""

        def approximate(limit: float) -> float | None:
            found = ten_approximation(self.tree, self.problem.l, self.popular, limit)
            if found is None:
                self._learn(self.thresholds.above(limit))
            else:
                self._offer(deal(self.tree, self.entry_of, *found))
            return 0.0 if self.radius <= OUTLIER_FACTOR * self.bound else None if found is None else limit

        def narrow(limit: float) -> float | None:
            return self.radius if self._narrow(limit, 1) else None

        def tighten() -> None:
            bisect(narrow, 1.1 * self.cap, self.radius, self.thresholds, 2 * COARSE)

        tighten()
        if self.radius > OUTLIER_FACTOR * self.bound:
            bisect(approximate, self.cap, self.radius, self.thresholds)
            tighten()
        # The 10-approximation allows for rounding. The bound takes that up, so that the factor is exact.
        if OUTLIER_FACTOR * self.bound < self.radius <= OUTLIER_FACTOR * self.bound * ROUNDING**2:
            self.bound = float(np.nextafter(self.radius / OUTLIER_FACTOR, np.inf))
