"""What a release costs a reader who spreads each cluster evenly: weaker associations, and wrong counts."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Floats, Longs
from ldiv_polars.insight.bins import Counts, by_cluster, distinct_rows, most_bins, pooled, totals
from ldiv_polars.insight.model import pairs
from ldiv_polars.insight.people import People
from ldiv_polars.release.reading.outlines import Exact

_ASSOCIATIONS = {"qi": pl.String(), "column": pl.String(), "before": pl.Float64(), "after": pl.Float64()}
_QUERIES, _TRIES = 100, 400
_SMALLEST_ANSWER = 0.002
_CHOSEN = 0.2
_DEVIATIONS = 3
"""An association counts if its chi-square lies this many standard deviations above that of chance."""


@dataclass(frozen=True, eq=False)
class _Binned:
    """One column in coarse bins."""

    size: int
    ordered: bool
    truth: Longs
    """Each person's bin."""
    counts: Counts
    """The release, spread evenly."""
    own: Longs | None
    """Each published row's bin, where the release shows it."""


def utility(people: People) -> tuple[pl.DataFrame, float]:
    """Cramér's V of each quasi-identifier with each sensitive column, and the median error of queries."""
    qi = {name: _binned(people, name) for name in people.published.footer.qi}
    secrets = {each.name: _binned(people, each.name, each.bins, each.ordered) for each in people.secrets}
    found = [
        (name, column, *_association(qi[name], secret, people.published.sizes))
        for column, secret in secrets.items()
        for name in qi
    ]
    frame = pl.DataFrame(found, _ASSOCIATIONS, orient="row")
    return frame, _query_error(people, list(qi.values()), list(secrets.values()))


def _binned(people: People, name: str, classes: Longs | None = None, ordered: bool = False) -> _Binned:
    column, codes, clusters = people.published.column(name), people.codes(name), people.published.clusters
    if classes is None:
        classes, ordered = np.arange(len(column.domain)), column.domain.ordered
    bins = pooled(totals(classes[codes], size=int(classes.max()) + 1), ordered, most_bins(column))[classes]
    own = bins[column.codes] if isinstance(column, Exact) else None
    return _Binned(int(bins.max()) + 1, ordered, bins[codes], by_cluster(column, clusters, bins, True), own)


def _association(one: _Binned, two: _Binned, sizes: Longs) -> tuple[float, float]:
    left, right = pairs(one.counts.cluster, two.counts.cluster)
    members = one.counts.members[left] * two.counts.members[right] / sizes[one.counts.cluster[left]]
    before = totals(one.truth * two.size + two.truth, None, one.size * two.size)
    after = totals(one.counts.bin[left] * two.size + two.counts.bin[right], members, len(before))
    # Spreading smooths chance away too: what is left of it is the variation that lies between clusters.
    cluster, bins, members = one.counts
    overall = totals(bins, members)
    between = ((members**2 / sizes[cluster] / overall[bins]).sum() - 1) / max(
        np.count_nonzero(overall) - 1, 1
    )
    return cramers_v(before.reshape(-1, two.size)), cramers_v(after.reshape(-1, two.size), between)


def cramers_v(table: Floats, noise: float = 1.0) -> float:
    """With Bergsma's correction, which takes off what chance alone would give, times `noise`."""
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    total, (rows, columns) = table.sum(), table.shape
    if min(rows, columns) < 2 or total <= 1:
        return 0.0
    squared = (table**2 / np.outer(table.sum(axis=1), table.sum(axis=0))).sum() - 1
    degrees = (rows - 1) * (columns - 1)
    beyond_chance = squared - noise * degrees / (total - 1)
    if beyond_chance <= noise * _DEVIATIONS * np.sqrt(2 * degrees) / (total - 1):
        return 0.0
    freedom = min(size - (size - 1) ** 2 / (total - 1) for size in (rows, columns)) - 1
    return min(1.0, float(np.sqrt(max(beyond_chance, 0.0) / freedom))) if freedom > 1e-9 else 0.0


def _query_error(people: People, qi: list[_Binned], secrets: list[_Binned]) -> float:
    """Each query counts people by two quasi-identifiers and one sensitive column, or as many as there are."""
    random, published, columns = np.random.default_rng(0), people.published, [*qi, *secrets]
    truths, _, rows = distinct_rows([column.truth for column in columns])
    errors: dict[bool, list[float]] = {True: [], False: []}
    for anchor in random.choice(len(rows), _TRIES, p=rows / rows.sum()):
        places = random.choice(len(qi), min(2, len(qi)), replace=False).tolist()
        places += [len(qi) + random.integers(len(secrets))] if secrets else []
        asked = {place: _condition(columns[place], truths[place][anchor], random) for place in places}
        answer = rows[np.all([meets[truths[place]] for place, meets in asked.items()], axis=0)].sum()
        is_large = bool(answer >= _SMALLEST_ANSWER * rows.sum())
        if not is_large and errors[True]:
            continue
        fits, shares = np.ones(len(published.clusters), np.bool_), np.ones(len(published.sizes))
        for place, meets in asked.items():
            if (own := columns[place].own) is not None:
                fits &= meets[own]
            else:
                cluster, bins, members = columns[place].counts
                shares *= np.bincount(cluster, members * meets[bins]) / published.sizes
        errors[is_large].append(abs(shares[published.clusters[fits]].sum() / answer - 1))
        if len(errors[True]) == _QUERIES:
            break
    return float(np.median(errors[True] or errors[False]))


def _condition(column: _Binned, anchor: int, random: np.random.Generator) -> Flags:
    """A random run or set of bins. It holds one person's, so that no answer is 0."""
    bins = np.arange(column.size)
    if column.ordered:
        low, high = sorted([anchor, int(random.integers(column.size - 1 or 1))])
        return (bins >= low) & (bins <= high)
    return np.asarray((random.random(column.size) < _CHOSEN) | (bins == anchor))
