"""The distinct values of a column, numbered in a way that depends on no row order."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.space.near_duplicates import warn_of_near_duplicates
from ldiv_polars.space.values import Table, cells_of, cleaned, folded
from ldiv_polars.wording import counted, listed, warn, with_values


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Code i is published as `values[i]` and held by `counts[i]` rows. Values ascend; missing is last."""

    name: str
    values: pl.Series
    counts: Longs
    fold: bool
    cells: pl.Series
    """Every spelling that occurs, ascending."""
    cell_codes: Ints
    """The code of each of `cells`, and then the code of null."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def present(self) -> pl.Series:
        return self.values.drop_nulls()

    def codes(self, rows: pl.DataFrame) -> Ints:
        cells = cells_of(rows, self.name)
        if self.cells.dtype == pl.String:
            cells = cells.cast(pl.String)
            positions = cells.cast(pl.Enum(self.cells), strict=False).to_physical().cast(pl.UInt32)
            known = positions.null_count() == cells.null_count()
            positions = positions.fill_null(len(self.cells))
        else:
            cells = cleaned(cells)
            ends = self.cells.clone().extend_constant(None, 1)
            positions = self.cells.search_sorted(cells)
            if cells.has_nulls():
                positions = positions.scatter(cells.is_null().arg_true(), len(self.cells))
            known = bool(ends.gather(positions).eq_missing(cells).all())
        if not known or (cells.has_nulls() and not self.values.has_nulls()):
            raise InputError(
                f"Column {self.name!r} changed while it was being read. Run again on a fixed copy."
            )
        return np.asarray(self.cell_codes[positions.to_numpy()])

    def keys(self, labels: Sequence[object]) -> list[Hashable]:
        return label_keys(labels, self.values.dtype, self.fold)

    def positions(self, labels: Sequence[object], where: str) -> Longs:
        """For each value that is not missing, the first of `labels` that names it."""
        present = self.present
        position_of = {key: position for position, key in reversed(list(enumerate(self.keys(labels))))}
        positions = np.array([position_of.get(key, -1) for key in value_keys(present, self.fold)], np.int64)
        if len(absent := np.flatnonzero(positions < 0)):
            values = _as_labels(present)
            message = (
                f"Column {self.name!r} holds {counted(len(absent), 'value')} missing from its {where}. "
                f"Extend the {where}, or correct the column."
            )
            raise InputError(with_values(message, listed([values[position] for position in absent], 10)))
        return positions


def label_keys(labels: Sequence[object], dtype: pl.DataType, fold: bool) -> list[Hashable]:
    """Labels, however they were typed, in a shape that is equal where they name one value of a column."""
    texts = [str(label) for label in labels]
    if dtype == pl.String:
        return list(folded(pl.Series(texts, dtype=pl.String)) if fold else texts)
    if dtype.is_numeric():
        return [_number(text) for text in texts]
    return [text.strip().lower().replace("t", " ") for text in texts]


def value_keys(values: pl.Series, fold: bool) -> list[Hashable]:
    """A column's own values in the same shape. A missing one, which comes last, is None."""
    return [*label_keys(_as_labels(values.drop_nulls()), values.dtype, fold), *[None] * values.null_count()]


def _as_labels(values: pl.Series) -> list[object]:
    return (values.cast(pl.String) if values.dtype.is_numeric() else values).to_list()


def fit_dictionary(table: Table, name: str, fold: bool) -> Dictionary:
    """Spellings of one value share a code, and are published as the commonest of them."""
    found = table.counts(name)
    textual = found["value"].dtype in (pl.String, pl.Categorical, pl.Enum)
    cells = found["value"].cast(pl.String) if textual else cleaned(found["value"])
    order = cells.arg_sort(nulls_last=True)
    cells, counts = cells.gather(order), found["count"].gather(order).to_numpy().astype(np.int64)
    spelled = cells.drop_nulls()
    representatives = _representatives(spelled, counts, fold) if textual else np.arange(len(spelled))
    chosen, codes = np.unique(np.append(representatives, len(spelled)), return_inverse=True)
    totals = np.zeros(len(chosen), np.int64)
    np.add.at(totals, codes[np.minimum(np.arange(len(cells)), len(spelled))], counts)
    values = spelled.gather(chosen[:-1]).extend_constant(None, int(totals[-1] > 0))
    if merged := int((representatives < len(spelled)).sum()) - (len(chosen) - 1):
        warn(
            f"Column {name!r}: {counted(merged, 'spelling')} differing from another only in case, padding or "
            "Unicode form counted as the same value, in its commonest spelling. "
            "To keep them apart, set fold_spellings=False."
        )
    if textual and fold:
        warn_of_near_duplicates(f"Column {name!r}", values.drop_nulls())
    return Dictionary(name, values, totals[: len(values)], fold, spelled, codes.astype(np.int32))


def _representatives(spelled: pl.Series, counts: Longs, fold: bool) -> Longs:
    """For each spelling, the place of the one that stands for it; past the end where it is empty."""
    keys = folded(spelled) if fold else spelled
    representatives = np.arange(len(spelled))
    if keys.n_unique() < len(keys):
        groups = keys.rank("dense").to_numpy()
        padded = (spelled != spelled.str.strip_chars()).to_numpy()
        best_first = np.lexsort((padded, -counts[: len(spelled)], groups))
        representatives = best_first[np.searchsorted(groups[best_first], groups)]
    return np.where((keys == "").to_numpy(), len(spelled), representatives)


def _number(text: str) -> Hashable:
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return text
    return number if number.is_finite() else text
