"""Quasi-identifiers that are coded by a dictionary: plain categories, and categories in an order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.errors import InputError
from ldiv_polars.space.axis import Axis, Encoded, SortKey, Weighted
from ldiv_polars.space.bands import band_order
from ldiv_polars.space.dictionary import Dictionary
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.kinds import Ordinal
from ldiv_polars.space.numbers import span_loss
from ldiv_polars.space.points import MISSING


@dataclass(frozen=True, eq=False)
class CodedAxis(Axis):
    dictionary: Dictionary

    @property
    def name(self) -> str:
        return self.dictionary.name

    def encode(self, rows: pl.DataFrame) -> Encoded:
        return {self.name: self.dictionary.codes(rows)}

    def sort_keys(self, rows: pl.DataFrame, encoded: Encoded) -> list[SortKey]:
        return [(encoded[self.name], len(self.dictionary))]


@dataclass(frozen=True, eq=False)
class CategoricalAxis(CodedAxis):
    @property
    def _step(self) -> float:
        return 1 / max(1, len(self.dictionary) - 1)

    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        yield encoded[self.name], 1.0

    def codes(self, encoded: Encoded) -> Weighted:
        yield encoded[self.name], self._step

    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        labels, _ = groups.distinct(encoded[self.name], len(self.dictionary))
        return {self.name: int(groups.sizes[labels].sum() - len(groups.labels)) * self._step}


@dataclass(frozen=True, eq=False)
class OrdinalAxis(CodedAxis):
    ranks: Floats
    """Where each code stands in [0, 1]."""

    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        yield self.ranks[encoded[self.name]], 1.0

    def spans(self, encoded: Encoded) -> Weighted:
        yield self.ranks[encoded[self.name]], 1.0

    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        used = self.ranks[self.ranks != MISSING]
        reach = float(np.ptp(used)) if len(used) else 1.0
        return {self.name: span_loss(groups, groups.widths(self.ranks[encoded[self.name]]), reach)}


def fit_ordinal(dictionary: Dictionary, dtype: pl.DataType, kind: Ordinal) -> OrdinalAxis:
    order = kind.order
    if order is not None:
        seen: dict[object, int] = {}
        for position, key in enumerate(dictionary.keys(order)):
            if seen.setdefault(key, position) != position:
                raise InputError(f"The order of column {dictionary.name!r} lists {order[position]!r} twice.")
    elif isinstance(dtype, pl.Enum):
        order = tuple(dtype.categories)
    elif dictionary.values.dtype == pl.String:
        order = band_order(dictionary.present.to_list())
        if order is None:
            raise InputError(
                f"Column {dictionary.name!r} has no order of its own: its values are not all bands such as "
                "'[70-80)', '<20' or '90+'. Give the order, lowest first: Ordinal(['low', 'high'])."
            )
    positions = np.arange(len(dictionary.present)) if order is None else dictionary.positions(order, "order")
    steps = len(positions if order is None else order) - 1
    return OrdinalAxis(
        kind.weight, dictionary, np.append(positions / max(1, steps), MISSING)[: len(dictionary)]
    )
