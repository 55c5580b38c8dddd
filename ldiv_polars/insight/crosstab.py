"""Counts of people by some columns of a release: an estimate, between bounds that always hold."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.insight.banding import Binning, binning
from ldiv_polars.insight.bins import distinct_rows, pooled, runs, spread, totals, weights_of
from ldiv_polars.insight.model import feature_of, fit, pairs
from ldiv_polars.release.reading.outlines import Exact, Outline
from ldiv_polars.release.reading.table import Published
from ldiv_polars.wording import listed

_FIGURES = ("low", "estimate", "high")
_MOST_CELLS = 10_000_000


def crosstab(
    published: Published, names: Sequence[str], bands: Mapping[str, Any], counterfeits: int
) -> pl.DataFrame:
    """A row for each combination that someone may hold, in the order of the columns' values."""
    if not names or len(set(names)) < len(names) or set(names) & set(_FIGURES):
        raise InputError(
            f"A crosstab needs at least one column, each named once, and none named {listed(_FIGURES)}."
        )
    if stray := [name for name in bands if name not in names]:
        raise InputError(f"bands names {listed(stray)}, which is not among the columns of the crosstab.")
    columns = [published.column(name) for name in names]
    binnings = [binning(name, published.column(name).domain, bands.get(name)) for name in names]
    shape = [len(bins.labels) for bins in binnings]
    if (cells := math.prod(shape)) > _MOST_CELLS:
        raise InputError(f"The crosstab would have {cells:,} cells. Give bands, or ask for fewer columns.")
    # A cell's number is its place in the whole table, so each column adds its bin times its stride.
    asked = list(
        zip(columns, binnings, (math.prod(shape[at + 1 :]) for at in range(len(shape))), strict=True)
    )
    low, high = _bounds(published, asked, cells)
    people = published.frame.height - counterfeits
    low, high = np.maximum(low - counterfeits, 0), np.minimum(high, people)
    estimate = _within(_estimate(published, asked, cells), low, high, people)
    found = np.flatnonzero(high)
    places = zip(names, binnings, np.unravel_index(found, shape), strict=True)
    keys = {name: bins.labels.gather(place) for name, bins, place in places}
    figures = (low[found].astype(np.int64), estimate[found], high[found].astype(np.int64))
    return pl.DataFrame(keys | dict(zip(_FIGURES, figures, strict=True)))


_Asked = list[tuple[Exact | Outline, Binning, int]]


def _estimate(published: Published, asked: _Asked, cells: int) -> Floats:
    """Given what its row shows, a member's outlined columns are taken to be independent of each other."""
    features = [feature_of(column) for column in published.exact.values()] if len(asked) > 1 else []
    shown = [stride * bins.of[column.codes] for column, bins, stride in asked if isinstance(column, Exact)]
    own = sum(shown, np.zeros_like(published.clusters))
    (_, cell, *_), place, share = distinct_rows([published.clusters, own, *(each.codes for each in features)])
    row = np.unique(place, return_index=True)[1]
    for column, bins, stride in asked:
        if isinstance(column, Exact):
            continue
        counts = spread(column, bins.of)
        classes = pooled(totals(bins.of, weights_of(column), len(bins.labels)), column.domain.ordered)
        model = fit(published.clusters, features, counts, classes)
        item, pair = pairs(model.member_of[row], model.member)
        row, share = row[item], share[item] * model.chance[pair]
        cell = cell[item] + stride * counts.bin[model.count[pair]]
    return totals(cell, share, cells)


def _bounds(published: Published, asked: _Asked, cells: int) -> tuple[Floats, Floats]:
    """Fréchet's bounds in each cluster, added up."""
    row = np.arange(published.frame.height)
    cell, is_sure = np.zeros(len(row), np.int64), np.ones(len(row), np.bool_)
    for column, bins, stride in asked:
        if isinstance(column, Exact):
            first, last = bins.first[column.codes[row]], bins.last[column.codes[row]]
            item, found = runs(first, last - first + 1)
            row, cell, is_sure = row[item], cell[item] + stride * found, (is_sure & (first == last))[item]
    (cluster, cell), place, high = distinct_rows([published.clusters[row], cell])
    low = totals(place, is_sure.astype(np.float64))
    for column, bins, stride in asked:
        if isinstance(column, Outline):
            owner, found, least, most = _limits(column, bins)
            item, pair = pairs(cluster, owner)
            cluster, cell = cluster[item], cell[item] + stride * found[pair]
            low = np.maximum(low[item] + least[pair] - column.sizes[cluster], 0)
            high = np.minimum(high[item], most[pair])
    return totals(cell, low, cells), totals(cell, high, cells)


def _limits(outline: Outline, bins: Binning) -> tuple[Longs, Longs, Floats, Floats]:
    """For each cluster and each bin that it may reach, the fewest and the most of its members there."""
    spans, held, unbounded = outline.spans, outline.held, outline.unbounded
    first = np.append(bins.first[spans.first], np.zeros_like(unbounded))
    last = np.append(bins.last[spans.last], np.full_like(unbounded, len(bins.labels) - 1))
    span, reached = runs(first, last - first + 1)
    is_placed = bins.first[held.code] == bins.last[held.code]
    owners = np.concatenate([spans.cluster, unbounded])[span]
    (cluster, found), place, _ = distinct_rows(
        [np.append(owners, held.cluster), np.append(reached, bins.of[held.code])]
    )
    known = np.bincount(place[len(span) :], is_placed, len(cluster))
    free = (outline.sizes - np.bincount(cluster, known))[cluster]
    has_one_bin = np.bincount(cluster) == 1
    has_one_bin[np.append(unbounded, outline.unlisted)] = False
    return cluster, found, known + free * has_one_bin[cluster], known + free


def _within(estimate: Floats, low: Floats, high: Floats, total: int) -> Floats:
    """The estimate within its bounds, and with the right total: what is over or short is shared out."""
    estimate = np.clip(estimate * (total / estimate.sum()), low, high)
    short = total - estimate.sum()
    room = np.minimum(high - estimate, estimate) if short > 0 else estimate - low
    return np.asarray(np.clip(estimate + short * room / (room.sum() or 1.0), low, high))
