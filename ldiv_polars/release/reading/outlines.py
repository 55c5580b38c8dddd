"""What a release says of one column: each row's value, or for each cluster the values that it may hold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Floats, Longs
from ldiv_polars.release.legend import Entry
from ldiv_polars.release.reading.domain import Domain, listed_domain, plain, sorted_domain, steps_between
from ldiv_polars.release.text import from_text
from ldiv_polars.space.bands import band_order
from ldiv_polars.space.dictionary import fit_dictionary
from ldiv_polars.space.values import Table


class Spans(NamedTuple):
    """Runs of codes, each from `first` to `last` inclusive. The runs of one cluster do not overlap."""

    cluster: Longs
    first: Longs
    last: Longs


class Held(NamedTuple):
    """An item for each member whose code is known, though not which member it is."""

    cluster: Longs
    code: Longs


NONE = np.zeros(0, np.int64)
NOBODY = Held(NONE, NONE)


@dataclass(frozen=True, eq=False)
class Exact:
    """A column that shows each row's own value."""

    domain: Domain
    codes: Longs


@dataclass(frozen=True, eq=False)
class Outline:
    """A column that the rows of a cluster share. Members who are not in `held` lie in its `spans`."""

    domain: Domain
    sizes: Longs
    held: Held
    spans: Spans
    unbounded: Longs = field(default_factory=NONE.copy)
    """Clusters whose spans are only a best guess, so that their other members may hold any value."""
    unlisted: Longs = field(default_factory=NONE.copy)
    """Clusters that may also hold values which the domain lacks."""

    @cached_property
    def prior(self) -> Floats:
        """How common each code is, by the members who are known to hold it. None is quite ruled out."""
        alone = self.spans.first == self.spans.last
        points = np.bincount(self.spans.cluster, minlength=len(self.sizes))[self.spans.cluster]
        shares = (self.free()[self.spans.cluster] / points)[alone]
        counts = np.bincount(self.spans.first[alone], shares, len(self.domain))
        return np.asarray(counts + np.bincount(self.held.code, minlength=len(self.domain)) + 0.1)

    def free(self) -> Longs:
        """For each cluster, its members who are not in `held`."""
        return self.sizes - np.bincount(self.held.cluster, minlength=len(self.sizes))


@dataclass(frozen=True, eq=False)
class Context:
    """What it takes to outline one column, beside its cells."""

    sizes: Longs
    entry: Entry
    fold: bool
    also: list[pl.Series]
    """Values that the domain must have, though the release may not show them."""

    def domain(self, shown: pl.Series, steps: bool = False) -> Domain:
        """The shown values and the declared ones, in the declared order if there is one."""
        entry, parts = self.entry, [shown, *self.also]
        clip = (
            None if entry.clip is None else from_text(pl.Series("cell", entry.clip, pl.String), shown.dtype)
        )
        domain = sorted_domain(parts, self.fold, clip)
        if steps and entry.order is None:
            domain = sorted_domain([domain.values, steps_between(domain.values)], self.fold, clip)
        values = domain.values.drop_nulls()
        if entry.order is not None:
            return listed_domain(_in_order(values, entry.order, self.fold), True, self.fold)
        if entry.kind == "ordinal" and values.dtype == pl.String and (order := band_order(values.to_list())):
            return listed_domain(pl.Series(order), True, self.fold)
        return Domain(domain.values, domain.ordered and entry.kind != "categorical", self.fold, clip)


def exact(cells: pl.Series, context: Context) -> Exact:
    domain = context.domain(plain(cells))
    return Exact(domain, domain.codes(cells))


def from_lists(lists: pl.Series, context: Context, attained: bool = True) -> Outline:
    """A set of categories, or an anatomy's list with an item for each member."""
    cluster = np.repeat(np.arange(len(lists)), lists.list.len().to_numpy())
    cells = exact(lists.explode(), context)
    held = Held(cluster, cells.codes) if attained else NOBODY
    has_room = (lists.list.len().to_numpy() < context.sizes)[cluster] | (not attained)
    spans = Spans(cluster[has_room], cells.codes[has_room], cells.codes[has_room])
    return Outline(cells.domain, context.sizes, held, spans)


def from_centers(centers: pl.Series, context: Context) -> Outline:
    """A centre is a guess at its members' values, and promises nothing of them."""
    cells, every = exact(centers, context), np.arange(len(centers))
    return Outline(cells.domain, context.sizes, NOBODY, Spans(every, *[cells.codes] * 2), every)


def from_ranges(
    low: pl.Series, high: pl.Series, context: Context, mixed: Flags | None = None, attained: bool = True
) -> Outline:
    """`mixed` marks clusters with missing and present values, where the form tells them from others."""
    domain = context.domain(pl.concat([plain(low), plain(high)]), steps=context.entry.kind != "ordinal")
    first, last, missing = domain.codes(low), domain.codes(high), domain.missing
    blank = (first == missing) & (last == missing)
    first = np.where(blank | (first < missing), first, 0)
    last = np.where(blank | (last < missing), last, missing - 1)
    every, backward = np.arange(len(first)), first > last
    # Two open ends look like a missing value in the form "ranges".
    two_open = mixed is None and domain.clip is not None and not domain.clip.has_nulls()
    sure = np.full(len(first), attained) & ~(blank & two_open)
    both = sure & (first != last)
    held = Held(np.append(every[sure], every[both]), np.append(first[sure], last[both]))
    is_ordered = domain.ordered or domain.values.dtype == pl.Boolean
    # A longitude may run across the date line. Anything else that runs backward has an unknown order.
    if backward.any() and context.entry.kind is None and not domain.values.dtype.is_float():
        is_ordered = False
    loose = (first != last) & (backward | (not is_ordered))
    anything = (blank & two_open) if mixed is None else mixed
    spans = Spans(
        np.append(every, every[loose]),
        np.append(np.where(anything, 0, first), last[loose]),
        np.append(np.where(loose, first, last), last[loose]),
    )
    unbounded = every[loose | (blank if mixed is None else mixed)]
    return Outline(domain, context.sizes, held, spans, unbounded)


def _in_order(values: pl.Series, order: list[str], fold: bool) -> pl.Series:
    """The declared order in the dtype of these values, and in their spelling where they are in it."""
    declared = from_text(pl.Series("cell", order, pl.String), values.dtype)
    dictionary = fit_dictionary(Table(values.to_frame()), values.name, fold)
    places = np.arange(len(order))
    places[dictionary.positions(order, "order")] = len(order) + np.arange(len(dictionary.present))
    return pl.concat([declared, dictionary.present]).gather(places)
