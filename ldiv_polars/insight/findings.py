"""The figures of a report. They are counts and shares: none is a person's row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.insight.assessment import Assessment
from ldiv_polars.insight.bins import Counts, by_cluster, distinct_rows, summed
from ldiv_polars.insight.model import pairs
from ldiv_polars.insight.people import People, Secret
from ldiv_polars.release.exposure import look
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.verify import published_qi


@dataclass(frozen=True)
class Risk:
    """What someone learns who knows a person's quasi-identifiers, and that the person is in the table."""

    rows: int
    smallest_group: int
    unique: int
    """Rows that look like no other."""
    bands: tuple[int, ...]
    """Rows by the chance of the best guess: at most 1/l, at most a half, below certainty, and certain."""
    worst_chance: float
    mean_chance: float


@dataclass(frozen=True)
class Comparison:
    """The guess is at a protected value of `column`; or, without one, at which row is the person's."""

    column: str | None
    l: int
    before: Risk
    after: Risk
    suppressed_values: Sequence[tuple[str | None, int, int]] = ()
    """Each value that lost rows, with how many it lost and how many it had; the most first."""


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    footer: Footer
    assessment: Assessment
    comparisons: Sequence[Comparison]
    max_radius: float
    lower_bound: float
    loss: Mapping[str, float]
    counterfeits: int
    sizes: Longs
    radii: Floats
    notices: Sequence[str]


def comparisons(people: People) -> list[Comparison]:
    """The source beside the release, for each sensitive column."""
    published, footer = people.published, people.published.footer
    source = _groups(people.rows, [*footer.by, *footer.qi])
    release = _groups(published.frame, [*footer.by, *published_qi(published.frame.columns, footer)])
    if not people.secrets:
        size = footer.rule.size
        before, after = (_risk(groups, np.ones(groups.max() + 1), size) for groups in (source, release))
        return [Comparison(None, size, before, after)]
    found = []
    for secret in people.secrets:
        l = footer.rule.columns[secret.name].l or 2
        counts = by_cluster(published.column(secret.name), published.clusters, secret.bins)
        # An anatomy's row holds each listed value with an equal share, and so in effect does any other.
        (group, cluster), _, rows = distinct_rows([release, published.clusters])
        one, item = pairs(cluster, counts.cluster)
        shown = summed(
            group[one], counts.bin[item], (rows / published.sizes[cluster])[one] * counts.members[item]
        )
        true = summed(source, secret.truth, np.ones(len(source)))
        before, after = _risk(source, _tops(true, secret), l), _risk(release, _tops(shown, secret), l)
        found.append(Comparison(secret.name, l, before, after, _lost_values(people, secret.name)))
    return found


def _groups(rows: pl.DataFrame, names: list[str]) -> Longs:
    return rows.select(look(names).rank("dense")).to_series().to_numpy().astype(np.int64) - 1


def _tops(counts: Counts, secret: Secret) -> Floats:
    """For each group, the rows of its commonest protected value."""
    starts = np.flatnonzero(np.diff(counts.cluster, prepend=-1))
    return np.maximum.reduceat(counts.members * ~secret.harmless[counts.bin], starts)


def _risk(groups: Longs, tops: Floats, l: int) -> Risk:
    rows = np.bincount(groups)
    chances = (tops / rows).round(12)
    band = (chances > round(1 / l, 12)).astype(np.int64) + (chances > 0.5) + (chances >= 1)
    bands = tuple(int(count) for count in np.bincount(band, rows, 4))
    mean = round(float(tops.sum()) / len(groups), 12)
    return Risk(len(groups), int(rows.min()), int((rows == 1).sum()), bands, float(chances.max()), mean)


def _lost_values(people: People, name: str) -> list[tuple[str | None, int, int]]:
    codes, values = people.codes(name), people.published.column(name).domain.values
    had, lost = np.bincount(codes), np.bincount(codes[people.clusters < 0])
    order = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)]
    labels = (None if value is None else str(value) for value in values.gather(order))
    return list(zip(labels, lost[order].tolist(), had[order].tolist(), strict=True))
