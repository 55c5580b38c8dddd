"""Scales, categories and spellings, settled once for a table, and then applied to any of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.axis import Array, Axis, Encoded
from ldiv_polars.space.categories import CategoricalAxis, fit_ordinal
from ldiv_polars.space.dictionary import Dictionary, fit_dictionary
from ldiv_polars.space.geo import GeoAxis, fit_geo
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.hierarchy import fit_hierarchy
from ldiv_polars.space.kinds import Geo, Hierarchy, Numeric, Ordinal
from ldiv_polars.space.numbers import fit_numeric
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER, Features, Space
from ldiv_polars.space.roles import Attribute, Roles
from ldiv_polars.space.values import Table

_NORMS = {"gower": GOWER, "euclidean": EUCLIDEAN, "chebyshev": CHEBYSHEV}


@dataclass(frozen=True, eq=False)
class Layout:
    """Picklable. It holds distinct values and their counts, so it is as private as the table."""

    roles: Roles
    schema: dict[str, pl.DataType]
    rows: int
    axes: tuple[Axis, ...]
    sensitive: Dictionary | None
    strata: tuple[Dictionary, ...]
    norm: int
    rule: Rule

    def encode(self, rows: pl.DataFrame) -> Encoded:
        """The quasi-identifiers, the sensitive column and the strata of these rows, as numbers."""
        encoded = {name: array for axis in self.axes for name, array in axis.encode(rows).items()}
        for dictionary in (self.sensitive, *self.strata):
            if dictionary is not None:
                encoded[dictionary.name] = dictionary.codes(rows)
        return encoded

    def values(self, encoded: Encoded) -> Ints | None:
        return None if self.sensitive is None else encoded[self.sensitive.name]

    def factor(self, suppressed: int) -> int:
        """The factor that the rule proves for this table, where no stratum was cut."""
        return self.rule.factor(len(self.sensitive or ()), suppressed)

    def space(self, encoded: Encoded) -> Space:
        spheres = [axis for axis in self.axes if isinstance(axis, GeoAxis)]
        axes = [*spheres, *(axis for axis in self.axes if not isinstance(axis, GeoAxis))]
        weights = self._weights(largest_is_one=self.norm == CHEBYSHEV)
        parts = (
            (array, share * weights[axis])
            for axis in axes
            for array, share in axis.coordinates(encoded, self.norm)
        )
        points, shares = _stacked(parts, encoded, np.float64, np.float64)
        return Space(points, shares, len(spheres), self.norm, np.empty((0, 0)))

    def features(self, encoded: Encoded) -> Features:
        weights = self._weights(largest_is_one=False)
        spans = ((array, share * weights[axis]) for axis in self.axes for array, share in axis.spans(encoded))
        codes = ((array, share * weights[axis]) for axis in self.axes for array, share in axis.codes(encoded))
        return Features(
            *_stacked(spans, encoded, np.float32, np.float32), *_stacked(codes, encoded, np.int32, np.float32)
        )

    def loss(self, rows: pl.DataFrame | Encoded, labels: Ints | Longs) -> dict[str, float]:
        """For each column, the sum over these rows of their cluster's width. A label of -1 counts 1.

        Sums of separate shards add up. Over the table's rows, their mean is the NCP.
        """
        encoded = self._encoded(rows)
        suppressed = int((labels < 0).sum())
        if suppressed:
            kept = np.flatnonzero(labels >= 0)
            encoded, labels = taken(encoded, kept), labels[kept]
        groups = Groups(labels)
        sums = (axis.loss(encoded, groups) for axis in self.axes)
        return {name: total + suppressed for part in sums for name, total in part.items()}

    def _encoded(self, rows: pl.DataFrame | Encoded) -> Encoded:
        return self.encode(rows) if isinstance(rows, pl.DataFrame) else rows

    def _weights(self, largest_is_one: bool) -> dict[Axis, float]:
        largest = max(axis.weight for axis in self.axes)
        total = 1.0 if largest_is_one else sum(axis.weight / largest for axis in self.axes)
        return {axis: axis.weight / largest / total for axis in self.axes}


def fit_layout(
    frame: pl.DataFrame | pl.LazyFrame, roles: Roles, rule: Rule, metric: str = "gower", fold: bool = True
) -> Layout:
    """One streaming aggregation for each column."""
    table = Table(frame)
    return Layout(
        roles=roles,
        schema={name: table.schema[name] for name in roles.columns},
        rows=table.summary(rows=pl.len()).item(),
        axes=tuple(_fit_axis(table, attribute, fold) for attribute in roles.attributes),
        sensitive=None if roles.sensitive is None else fit_dictionary(table, roles.sensitive, fold),
        strata=tuple(fit_dictionary(table, name, fold) for name in roles.by),
        norm=_NORMS[metric],
        rule=rule,
    )


def taken(encoded: Encoded, rows: Ints | Longs) -> Encoded:
    return {name: array[rows] for name, array in encoded.items()}


def _fit_axis(table: Table, attribute: Attribute, fold: bool) -> Axis:
    name, kind = attribute.columns[0], attribute.kind
    if isinstance(kind, Numeric):
        return fit_numeric(table, name, kind)
    if isinstance(kind, Geo):
        return fit_geo(table, name, attribute.columns[1], kind.weight)
    dictionary = fit_dictionary(table, name, fold)
    if isinstance(kind, Ordinal):
        return fit_ordinal(dictionary, table.schema[name], kind)
    if isinstance(kind, Hierarchy):
        return fit_hierarchy(dictionary, kind)
    return CategoricalAxis(kind.weight, dictionary)


def _stacked(
    parts: Iterable[tuple[Array, float]], encoded: Encoded, dtype: type, weight_dtype: type
) -> tuple[Array, Array]:
    """Columns side by side, and their weights. Filled in blocks of rows that stay in the cache."""
    columns = list(parts)
    matrix: Array = np.empty((len(next(iter(encoded.values()))), len(columns)), dtype)
    for start in range(0, len(matrix), 8192):
        for position, (array, _) in enumerate(columns):
            matrix[start : start + 8192, position] = array[start : start + 8192]
    return matrix, np.array([weight for _, weight in columns], weight_dtype)
