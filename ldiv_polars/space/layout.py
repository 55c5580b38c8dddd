"""Scales, categories and spellings, settled once for a table, and then applied to any of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.rules.coded import CodedColumn, CodedRule
from ldiv_polars.rules.rule import Rule
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.axis import Array, Axis, Encoded
from ldiv_polars.space.categories import CategoricalAxis, fit_ordinal
from ldiv_polars.space.classes import Classes, classify
from ldiv_polars.space.dictionary import Dictionary, fit_dictionary
from ldiv_polars.space.geo import GeoAxis, fit_geo
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.hierarchy import fit_hierarchy
from ldiv_polars.space.kinds import Geo, Hierarchy, Numeric, Ordinal
from ldiv_polars.space.numbers import fit_numeric
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER, Features, Space
from ldiv_polars.space.roles import Attribute, Roles
from ldiv_polars.space.values import Table, column, comparable
from ldiv_polars.wording import counted, listed, warn, with_values

_NORMS = {"gower": GOWER, "euclidean": EUCLIDEAN, "chebyshev": CHEBYSHEV}


@dataclass(frozen=True, eq=False)
class Layout:
    """Picklable. It holds distinct values and their counts, so it is as private as the table."""

    roles: Roles
    schema: dict[str, pl.DataType]
    rows: int
    axes: tuple[Axis, ...]
    sensitive: tuple[Dictionary, ...]
    classes: tuple[Classes, ...]
    """For each of `sensitive`."""
    strata: tuple[Dictionary, ...]
    norm: int
    rule: Rule
    fold: bool
    published: tuple[Longs, ...] = ()
    """For each of `sensitive`: the rows of each value that the release keeps, if it does not keep all."""

    def encode(self, rows: pl.DataFrame) -> Encoded:
        """The quasi-identifiers, the sensitive columns and the strata of these rows, as numbers.

        Where a person's rows stay together, `id` holds the rank of each row's key among these rows.
        """
        encoded = {name: array for axis in self.axes for name, array in axis.encode(rows).items()}
        encoded |= {dictionary.name: dictionary.codes(rows) for dictionary in (*self.sensitive, *self.strata)}
        if self.rule.together and (id := self.roles.id) is not None and id in rows.schema:
            ranks = comparable(column(id), rows.schema[id], self.fold).rank("dense").cast(pl.Int32) - 1
            encoded[id] = rows.select(ranks).to_series().to_numpy()
        return encoded

    def persons(self, encoded: Encoded) -> Ints | None:
        return None if self.roles.id is None else encoded.get(self.roles.id)

    def values(self, encoded: Encoded) -> Ints | None:
        """In the paper's problem: each row's colour, with one code for all harmless values."""
        return self.classes[0].under_l[encoded[self.sensitive[0].name]] if self.sensitive else None

    @property
    def value_counts(self) -> Longs:
        """In the paper's problem: the table's rows for each code of `values`."""
        return np.bincount(self.classes[0].under_l, self.sensitive[0].counts).astype(np.int64)

    @property
    def harmless(self) -> int:
        """In the paper's problem: the code of `values` that a cluster may repeat, or -1."""
        return self.classes[0].harmless_code if self.classes else -1

    def factor(self, suppressed: int) -> int | None:
        """The factor that the rule proves for this table, where no stratum was cut."""
        two_values = bool(self.sensitive) and self.harmless < 0 and len(self.value_counts) == 2
        return self.rule.factor(two_values, suppressed)

    def coded_rule(self, encoded: Encoded) -> CodedRule:
        """The rule for these rows, as arrays. A column with l and a further limit appears twice."""
        columns, counts = [], self.published or [dictionary.counts for dictionary in self.sensitive]
        for dictionary, classes, kept in zip(self.sensitive, self.classes, counts, strict=True):
            setting, codes = self.rule.columns[dictionary.name], encoded[dictionary.name]
            if setting.l is not None:
                shares = np.bincount(classes.under_l, kept) / max(kept.sum(), 1)
                protected = np.arange(len(shares)) != classes.harmless_code
                columns.append(
                    CodedColumn(classes.under_l[codes], protected, setting.l, 0, np.inf, False, False, shares)
                )
            if (setting.distinct, setting.t) != (None, None):
                shares = np.bincount(classes.of_value, kept) / max(kept.sum(), 1)
                limits = 0, setting.distinct or 0, setting.t or np.inf, classes.ordered, classes.has_missing
                columns.append(
                    CodedColumn(classes.of_value[codes], np.ones(len(shares), np.bool_), *limits, shares)
                )
        if (persons := self.persons(encoded)) is not None:  # From 0, in the order of their first rows.
            _, firsts, ranks = np.unique(persons, return_index=True, return_inverse=True)
            persons = np.argsort(np.argsort(firsts, kind="stable"), kind="stable").astype(np.int32)[ranks]
        return CodedRule(self.rule.size, tuple(columns), persons)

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
    table.refuse_infinite_times(name for name in roles.columns if name not in roles.keep)
    sensitive = tuple(fit_dictionary(table, name, fold) for name in roles.sensitive)
    return Layout(
        roles=roles,
        schema={name: table.schema[name] for name in roles.columns},
        rows=table.summary(rows=pl.len()).item(),
        axes=tuple(_fit_axis(table, attribute, fold) for attribute in roles.attributes),
        sensitive=sensitive,
        classes=tuple(_fit_classes(each, rule.columns[each.name]) for each in sensitive),
        strata=tuple(fit_dictionary(table, name, fold) for name in roles.by),
        norm=_NORMS[metric],
        rule=rule,
        fold=fold,
    )


def taken(encoded: Encoded, rows: Ints | Longs) -> Encoded:
    return {name: array[rows] for name, array in encoded.items()}


def _fit_classes(dictionary: Dictionary, setting: Sensitive) -> Classes:
    name, classes = dictionary.name, classify(dictionary.values, setting, dictionary.fold)
    if classes.unmatched and len(dictionary):
        absent = counted(len(classes.unmatched), "harmless value")
        message = (
            f"Column {name!r} holds no value that matches {absent}. "
            "Check the spelling: every value that is not listed is protected."
        )
        common = dictionary.values.gather(np.argsort(-dictionary.counts, kind="stable")[:1])
        values = f"nothing matches {listed(classes.unmatched)}, and its commonest value is {listed(common)}"
        warn(with_values(message, values))
    if len(dictionary) and classes.harmless.all():
        warn(f"Every value of column {name!r} is listed as harmless, so l protects nothing in this table.")
    elif setting.t is not None and len(dictionary) > 1 and not classes.of_value.any():
        warn(f"All values of column {name!r} fall in one band or class, so t protects nothing in this table.")
    return classes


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
