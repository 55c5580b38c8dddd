"""Beyond the paper's problem: one cut of a set of counted people, such that each half is valid as a cluster.

People cross the cut until no limit is broken: first those who mend the most for their distance from it.
If that fails, it starts again nearer to halves that hold the same share of every class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.engine.primitives import ranges
from ldiv_polars.jobs.shards.cuts import Halves, Wish, rounded
from ldiv_polars.jobs.shards.excess import Excess
from ldiv_polars.jobs.shards.profiles import ROWS, Contributions, Profiles

MARGIN, LEAST_HELP = 0.1, 0.4
MIXES = (0.0, 0.25, 1.0)
STEPS, SINGLE_STEPS, TRIED = 60, 60, 8

_Measure: TypeAlias = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True, eq=False)
class Balancer:
    profiles: Profiles

    @cached_property
    def contributions(self) -> Contributions:
        return self.profiles.contributions()

    def cut(self, wish: Wish) -> Halves | None:
        """None if no valid halves were found."""
        every = self.contributions
        rows = every.amounts[every.counters == ROWS][wish.classes]
        people = wish.counts // rows
        first = rounded(people, wish.shares)
        # People of one class, side and rough distance from the cut are treated alike.
        fraction, exponent = np.frexp(wish.gaps.clip(2.0**-15, 1))
        levels = 4 * (exponent + 14) + (8 * fraction).astype(np.int64) - 4
        keys, kind_of = np.unique((wish.classes * 64 + levels) * 2 + (wish.shares < 0.5), return_inverse=True)
        sizes, start = (np.bincount(kind_of, each).astype(np.int64) for each in (people, first))
        gaps = np.ldexp(keys // 2 % 4 + 4.0, keys // 8 % 16)
        kinds = _Kinds(self.profiles, every, keys // 128, sizes, np.where(keys % 2, gaps, -gaps))
        if (left := kinds.balanced(start)) is None:
            return None
        order = np.argsort(kind_of, kind="stable")
        kind, counts, taken = kind_of[order], people[order], first.copy()
        through = np.cumsum(counts) - (np.cumsum(sizes) - sizes)[kind]
        dealt = through * left[kind] // sizes[kind] - (through - counts) * left[kind] // sizes[kind]
        taken[order] = np.where((left == start)[kind], first[order], dealt)
        most = (int(half.sum()) // self.profiles.rule.size for half in (taken, people - taken))
        return Halves(taken * rows, *most)


class _Kinds:
    """People who are treated alike, by ascending class. Their `places` are negative left of the cut."""

    def __init__(
        self, profiles: Profiles, every: Contributions, classes: Longs, sizes: Longs, places: Floats
    ) -> None:
        self.profiles, self.sizes, self.places = profiles, sizes, places
        present, self.classes = np.unique(classes, return_inverse=True)
        starts, ends = (np.searchsorted(every.classes, present, side) for side in ("left", "right"))
        entries, self.ends = ranges(starts, ends - starts), np.cumsum(np.append(0, ends - starts))
        self.owners = np.repeat(np.arange(len(present)), ends - starts)
        self.counters, self.amounts = every.counters[entries], every.amounts[entries]
        self.rows = self.amounts[self.counters == ROWS][self.classes]
        self.whole = self.counted(sizes)

    def counted(self, people: Longs) -> Floats:
        amounts = np.bincount(self.classes, people)[self.owners] * self.amounts
        return np.asarray(np.bincount(self.counters, amounts, self.profiles.starts[-1]), np.float64)

    def balanced(self, start: Longs) -> Longs | None:
        """How many people of each kind go left."""
        share = self.counted(start)[ROWS] / self.whole[ROWS]
        strict, exact = (self._measure(share, margin) for margin in (MARGIN, 0.0))
        for mix in MIXES:
            left = rounded(self.sizes, (1 - mix) * start / self.sizes + mix * share)
            left = self._one_by_one(exact, self._in_bulk(exact, self._in_bulk(strict, left)))
            if not exact(self.counted(left))[0]:
                return left
        return None

    def _measure(self, share: float, margin: float) -> _Measure:
        """The excess of both halves, and half its slope by the left one's counters."""
        of_left, of_right = (Excess(self.profiles, self.whole, part, margin) for part in (share, 1 - share))

        def measure(left: Floats) -> tuple[float, Floats]:
            (one, rising), (other, falling) = of_left(left), of_right(self.whole - left)
            return one + other, rising - falling

        return measure

    def _slopes(self, by_counter: Floats) -> Floats:
        return np.asarray(np.bincount(self.owners, by_counter[self.counters] * self.amounts)[self.classes])

    def _costs(self, ways: Longs) -> Floats:
        """What it costs a person of each kind to go left (1) or right (-1). Going back is nearly free."""
        return np.asarray(np.maximum(ways * self.places, 1 / np.abs(self.places)) * self.rows)

    def _in_bulk(self, measure: _Measure, left: Longs) -> Longs:
        """Move as many people as would end the excess if it were linear; or fewer, until it falls."""
        excess, by_counter = measure(self.counted(left))
        for _ in range(STEPS):
            slopes = self._slopes(by_counter)
            ways: Longs = np.where(slopes < 0, 1, -1)
            free = np.where(slopes < 0, self.sizes - left, left)
            # Many people who each help a little would mostly upset the other limits.
            help_by_row = np.abs(slopes) * (free > 0) / self.rows
            useful = np.flatnonzero(help_by_row > LEAST_HELP * help_by_row.max())
            _, price = np.unique(self._costs(ways)[useful] / np.abs(slopes[useful]), return_inverse=True)
            gains = np.bincount(price, np.abs(slopes[useful]) * free[useful])
            wanted = min(excess, gains.sum())
            moves: Longs = np.zeros_like(left)
            while True:
                shares = ((wanted - (gains.cumsum() - gains)) / gains).clip(0, 1)
                moves[useful] = rounded(free[useful], shares[price])
                if not moves.any():
                    return left
                if (found := measure(self.counted(left + ways * moves)))[0] < excess:
                    break
                wanted /= 2
            left, (excess, by_counter) = left + ways * moves, found
        return left

    def _one_by_one(self, measure: _Measure, left: Longs) -> Longs:
        """Where limits leave no room, whole people must add up exactly. Take the best step to a new state."""
        left, counters, random = left.copy(), self.counted(left), np.random.default_rng(0)
        excess, by_counter = measure(counters)
        seen = {counters.tobytes()}
        for _ in range(SINGLE_STEPS if excess else 0):
            steps = []
            for way, free in ((1, self.sizes - left), (-1, left)):
                for kind in self._candidates(way, free, self._slopes(by_counter), random):
                    after, own = counters.copy(), slice(*self.ends[self.classes[kind] :][:2])
                    after[self.counters[own]] += way * self.amounts[own]
                    if after.tobytes() not in seen:
                        steps.append((*measure(after), after, kind, way))
            if not steps:
                break
            excess, by_counter, counters, kind, way = min(steps, key=lambda step: step[0])
            left[kind] += way
            seen.add(counters.tobytes())
            if not excess:
                break
        return left

    def _candidates(self, way: int, free: Longs, slopes: Floats, random: np.random.Generator) -> Longs:
        """The nearest kind of some classes: half of them those that promise most, and half at random."""
        kinds = np.flatnonzero(free)
        kinds = kinds[np.argsort(way * self.places[kinds], kind="stable")]
        kinds = kinds[np.sort(np.unique(self.classes[kinds], return_index=True)[1])]
        kinds = kinds[np.argsort(way * slopes[kinds], kind="stable")]
        return np.append(kinds[: TRIED // 2], random.permutation(kinds[TRIED // 2 :])[:TRIED])
