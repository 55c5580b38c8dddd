"""By how many rows a set of people, known by its counters, misses being valid as one cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats
from ldiv_polars.jobs.shards.profiles import PEOPLE, ROWS, Profiles
from ldiv_polars.rules.coded import SLACK, CodedColumn
from ldiv_polars.rules.quota import quota

SHRINKAGE = 0.1
"""With a margin, a half may have this share fewer rows than it is meant to."""

T_MARGINS, DISTINCT_MARGINS = 4, 5
"""These limits get so many times the margin: near them, a half allows only large clusters."""

_Excesses: TypeAlias = Iterator[tuple[float, Floats]]
"""For limits that are broken: the square of the excess, and half its slope by each code's count."""


@dataclass(frozen=True, eq=False)
class Excess:
    """The sum of the squares of all excesses, for one half of the people that `whole` counts.

    A half that is only just valid allows few clusters. So a `margin` tightens each limit by that share, or
    by half of the room that the whole has if that is less.
    """

    profiles: Profiles
    whole: Floats
    share: float
    """Of the whole's rows, how many the half is meant to have."""
    margin: float

    def __call__(self, half: Floats) -> tuple[float, Floats]:
        """The excess, which is 0 only for a valid half; and half its slope by each counter."""
        slopes = np.zeros(len(half))
        missing = max(self.profiles.least_people - half[PEOPLE], 0.0)
        total, slopes[PEOPLE] = missing**2, -missing
        if self.margin:  # An excess in rows would also fall if the half dwindled.
            short = max((1 - SHRINKAGE) * self.share * self.whole[ROWS] - half[ROWS], 0.0)
            total, slopes[ROWS] = total + short**2, -short
        for column, start in zip(self.profiles.rule.columns, self.profiles.starts, strict=False):
            size = len(column.protected)
            codes, holders = slice(start, start + size), slice(start + size, start + 2 * size)
            for counted, among in ((codes, ROWS), (holders, PEOPLE)) if column.l else ():
                shares = self.whole[counted] / self.whole[among]
                l = column.l / (1 - np.minimum(self.margin, (1 - shares * column.l) / 2))
                over = (half[counted] * l - half[among]).clip(0)
                total += (over * over).sum()
                slopes[counted] += over * l
                slopes[among] -= over.sum()
            for square, slope in (*self._few(column, codes, half), *self._far(column, codes, half)):
                total += square
                slopes[codes] += slope
        return float(total), slopes

    def _few(self, column: CodedColumn, codes: slice, half: Floats) -> _Excesses:
        """Too few different values: for one cluster, or with a margin for a share of the whole's clusters."""
        if not column.distinct:
            return
        clusters = 1
        if self.margin:
            most = quota(self.whole[codes].astype(np.int64), column.distinct).clusters
            most = min(most, int(self.whole[PEOPLE]) // self.profiles.rule.size)
            clusters = max(1, int(DISTINCT_MARGINS * self.margin * self.share * most))
        if (missing := clusters * column.distinct - np.minimum(half[codes], clusters).sum()) > 0:
            yield missing**2, -missing * (half[codes] < clusters)

    def _far(self, column: CodedColumn, codes: slice, half: Floats) -> _Excesses:
        """The rows times the distance beyond t, with a missing value at either end."""
        if column.t >= 1:
            return
        t = column.t + SLACK / 2
        t -= self.margin and min(T_MARGINS * self.margin * t, (t - column.distance(self.whole[codes])) / 2)
        ranked = np.flatnonzero(column.reference)
        for turn in range(2 if column.ordered and column.has_missing and column.reference[-1] else 1):
            order = np.roll(ranked, turn)
            counts, reference = half[codes][order], column.reference[order]
            gaps, slope = counts - counts.sum() * reference, np.zeros(len(column.reference))
            gaps, steps = (gaps.cumsum(), max(len(order) - 1, 1)) if column.ordered else (gaps, 2)
            if (over := np.abs(gaps).sum() / steps - t * counts.sum()) > 0:
                # A gap that the next step may turn round counts in part, or the steps would go to and fro.
                signs = (gaps / (over if column.ordered else 2 * over / len(order))).clip(-1, 1) / steps
                by_count = signs[::-1].cumsum()[::-1] if column.ordered else signs
                slope[order] = by_count - (by_count * reference).sum() - t
                yield over**2, over * slope
