"""The canonical order of rows, which makes a result a function of the set of rows."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.space.axis import Array, Encoded, SortKey
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.matrix import break_ties
from ldiv_polars.space.values import cells_of, plain_dtype


def canonical_order(
    layout: Layout, rows: pl.DataFrame, encoded: Encoded | None = None, matrix: Floats | None = None
) -> Longs:
    """Row numbers by stratum, quasi-identifiers, sensitive values, person, `keep`, and then position.

    `keep` only orders rows that the engine cannot tell apart, so it does not change the clustering.
    """
    encoded = layout.encode(rows) if encoded is None else encoded
    keys: list[SortKey] = [(encoded[stratum.name], len(stratum)) for stratum in layout.strata]
    keys += [key for axis in layout.axes for key in axis.sort_keys(rows, encoded)]
    for dictionary, classes in zip(layout.sensitive, layout.classes, strict=True):
        # Values that l counts as one stand together.
        ranks = np.argsort(np.argsort(classes.under_l, kind="stable"), kind="stable").astype(np.int32)
        keys.append((ranks[encoded[dictionary.name]], len(dictionary)))
    if (persons := layout.persons(encoded)) is not None:
        keys.append((persons, int(persons.max(initial=0)) + 1))
    keys = _packed(keys)
    kept = [cells_of(rows, name).cast(plain_dtype(layout.schema[name])) for name in layout.roles.keep]
    order = sorted_rows([*keys, *kept], rows.height)
    if matrix is None:
        return order
    changes = np.zeros(len(order), np.bool_)
    for cells in (_series(key).gather(order) for key in keys):
        changes[1:] |= cells[1:].ne_missing(cells[:-1]).to_numpy()
    return break_ties(matrix, order, np.cumsum(changes))


def sorted_rows(keys: Sequence[SortKey], rows: int) -> Longs:
    """Row numbers by these keys, missing last, and then by position."""
    keys = _packed([*keys, (np.arange(rows), max(rows, 1))])
    if len(keys) == 1 and isinstance(keys[0], tuple):
        return np.asarray(np.sort(keys[0][0]) % max(rows, 1))
    table = pl.DataFrame({str(position): _series(key) for position, key in enumerate(keys)})
    first = table.to_series()
    if not first.dtype.is_float() or first.has_nulls() or not rows:
        return _sorted(table)
    numbers = first.to_numpy().astype(np.float64, copy=False)
    least = float(numbers.min())
    if not 0 < (width := float(numbers.max()) - least) < np.inf:
        return _sorted(table)
    # Measurements seldom tie, even when rounded to share a word with the row's number. So the keys in full
    # are consulted only for the rows that do.
    shift = rows.bit_length()
    words = np.sort(
        ((numbers - least) / width * 2.0 ** (62 - shift)).astype(np.int64) << shift | np.arange(rows)
    )
    order, ties = words & ((1 << shift) - 1), np.zeros(rows + 1, np.bool_)
    ties[1:-1] = np.diff(words >> shift) == 0
    tied = np.flatnonzero(ties[1:] | ties[:-1])
    order[tied] = order[tied][_sorted(table.select(pl.all().gather(order[tied])))]
    return order


def _sorted(table: pl.DataFrame) -> Longs:
    # Asking for nulls last takes a slower path, even where there are none.
    nulls = any(cells.has_nulls() or cells.dtype.is_nested() for cells in table)
    return (
        table.select(pl.arg_sort_by(table.columns, nulls_last=nulls)).to_series().to_numpy().astype(np.int64)
    )


def _series(key: SortKey) -> pl.Series:
    return pl.Series(key[0]) if isinstance(key, tuple) else key


def _packed(keys: Iterable[SortKey]) -> list[SortKey]:
    """Neighbouring whole-number keys as digits of one number: one key sorts far faster than several."""
    packed: list[SortKey] = []
    for key in keys:
        last = packed[-1] if packed else None
        if isinstance(key, tuple) and isinstance(last, tuple) and last[1] * key[1] < 2**63:
            digits: Array = np.multiply(last[0], key[1], dtype=np.int64)
            digits += key[0]
            packed[-1] = (digits, last[1] * key[1])
        else:
            packed.append(key)
    return packed
