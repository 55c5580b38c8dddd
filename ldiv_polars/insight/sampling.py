"""A plausible table drawn from a release: each cluster's values, dealt to its rows by the model."""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.insight.bins import coarse_bins, local_weights, spread
from ldiv_polars.insight.model import Feature, feature_of, fit
from ldiv_polars.release.reading.outlines import Outline
from ldiv_polars.release.reading.table import Published
from ldiv_polars.space.values import cells_of, is_text

_SWEEPS = 16


def sample(published: Published, seed: int, counterfeits: int) -> pl.DataFrame:
    """The rows stay in the release's order. As many as are counterfeit are dropped, by lot."""
    random = np.random.default_rng(seed)
    features = [feature_of(column) for column in published.exact.values()]
    columns = {}
    for name in published.names:
        if name in published.outlined and isinstance(outline := published.column(name), Outline):
            cells = outline.domain.values.gather(_dealt(outline, published.clusters, features, random))
        else:
            cells = cells_of(published.frame, name)
        columns[name] = _as_in_source(cells, published.legend.entry(name).source_dtype)
    return pl.DataFrame(columns).filter(random.permutation(published.frame.height) >= counterfeits)


def _dealt(outline: Outline, clusters: Longs, features: list[Feature], random: np.random.Generator) -> Longs:
    """A code for each row. Members swap codes by Barker's rule, so each cluster keeps its own."""
    classes, rows = coarse_bins(outline), np.argsort(clusters, kind="stable")
    lifts = fit(clusters, features, spread(outline, classes), np.arange(classes.max() + 1)).lifts
    codes, place = _drawn(outline, random), np.arange(len(rows))
    start, size = (
        np.repeat(part, outline.sizes) for part in (np.cumsum(outline.sizes) - outline.sizes, outline.sizes)
    )
    for _ in range(_SWEEPS):
        partner = start + (np.repeat(random.integers(outline.sizes), outline.sizes) - place) % size
        one = np.flatnonzero((place < partner) & (classes[codes] != classes[codes[partner]]))
        two = partner[one]
        gain, own, other = np.zeros(len(one)), classes[codes[one]], classes[codes[two]]
        for lift, feature in zip(lifts, features, strict=True):
            first, second = feature.codes[rows[one]], feature.codes[rows[two]]
            gain += lift[first, other] + lift[second, own] - lift[first, own] - lift[second, other]
        swapped = gain > random.logistic(size=len(one))
        one, two = one[swapped], two[swapped]
        codes[one], codes[two] = codes[two], codes[one]
    return codes[np.argsort(rows)]


def _drawn(outline: Outline, random: np.random.Generator) -> Longs:
    """The known members' codes and a draw from the spans for each other member, shuffled in each cluster."""
    order = np.argsort(outline.spans.cluster, kind="stable")
    owner, first, last = (part[order] for part in outline.spans)
    cluster = np.repeat(np.arange(len(outline.sizes)), outline.free())
    below = np.append(0.0, np.cumsum(local_weights(outline)))
    ends = (np.searchsorted(owner, cluster, "left"), np.searchsorted(owner, cluster, "right") - 1)
    span = _between(np.append(0.0, np.cumsum(below[last + 1] - below[first])), *ends, random)
    codes = np.append(_between(below, first[span], last[span], random), outline.held.code)
    return codes[np.lexsort((random.random(len(codes)), np.append(cluster, outline.held.cluster)))]


def _between(below: Floats, first: Longs, last: Longs, random: np.random.Generator) -> Longs:
    """An item from each `first` to its `last`, by weight. `below` holds the total weight before each item."""
    drawn = np.searchsorted(below, random.uniform(below[first], below[last + 1]), "right") - 1
    return np.asarray(np.clip(drawn, first, last))


def _as_in_source(cells: pl.Series, dtype: pl.DataType | None) -> pl.Series:
    """An Enum's categories are published only as an ordinal's order. Otherwise it gets the drawn ones."""
    if dtype is None or not is_text(dtype) or cells.dtype != pl.String:
        return cells
    if isinstance(dtype, pl.Enum) and not cells.drop_nulls().is_in(dtype.categories.implode()).all():
        dtype = pl.Enum(cells.drop_nulls().unique().sort())
    return cells.clear(len(cells)).cast(dtype) if dtype == pl.Null else cells.cast(dtype)
