"""How a rule counts a sensitive column's values: by band or class, and with the harmless ones apart."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Ints
from ldiv_polars.errors import InputError
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.axis import Array
from ldiv_polars.space.dictionary import label_keys, value_keys
from ldiv_polars.space.values import folded

_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Classes:
    """The arrays are by distinct value. Without bands or classes, each value is a class of its own."""

    of_value: Ints
    """The value's class, from 0, ascending by rank. Missing is the last."""
    harmless: Flags
    ordered: bool
    """Whether classes have ranks, as numbers, times and bands do."""
    has_missing: bool
    unmatched: tuple[object, ...]
    """The harmless values of the setting that name none of these values."""
    under_l: Ints
    """The code that l counts the value under: its class, or one last code for all harmless values."""

    @cached_property
    def representative(self) -> Ints:
        """The first value that every limit counts as the same."""
        _, firsts, alike = np.unique(
            2 * self.of_value + self.harmless, return_index=True, return_inverse=True
        )
        return firsts.astype(np.int32)[alike]

    @property
    def harmless_code(self) -> int:
        """The harmless values' code in `under_l`, or -1 if there are none."""
        return int(self.under_l.max()) if self.harmless.any() else -1


def check_setting(name: str, dtype: pl.DataType, setting: Sensitive) -> None:
    if setting.bands is not None and not dtype.is_numeric():
        raise InputError(
            f"Column {name!r} is {dtype.base_type()}, and bands= needs numbers. Cast the column, or group "
            "its values with classes=."
        )


def classify(values: pl.Series, setting: Sensitive, fold: bool) -> Classes:
    """The classes of a column's distinct values, which ascend with missing last."""
    values = values.alias("value")
    named = setting.harmless or isinstance(setting.classes, Mapping)
    keys = value_keys(values, fold) if named else []
    names = _class_names(values, keys, setting, fold)
    of_value = np.arange(len(values), dtype=np.int32)
    if names is not None:
        ranks = names.rank("dense").cast(pl.Int32)
        of_value = ranks.fill_null(ranks.drop_nulls().n_unique() + 1).to_numpy() - np.int32(1)
    harmless, unmatched = np.zeros(len(values), np.bool_), []
    by_key = np.fromiter(keys, object, len(keys))
    for label, key in zip(setting.harmless, _keys(setting.harmless, values, fold), strict=True):
        matches = np.asarray(by_key == key, np.bool_)
        if names is not None and isinstance(setting.classes, Mapping) and label is not None:
            in_class = (names == _spelled(str(label), fold)).fill_null(False).to_numpy()
            # A label that is also a value of another class means only that value.
            matches = matches if (matches & ~in_class).any() else in_class
        harmless |= matches
        unmatched += [label] * (not matches.any())
    under_l = np.unique(np.where(harmless, len(values), of_value), return_inverse=True)[1].astype(np.int32)
    ordered = setting.classes is None and (values.dtype.is_numeric() or values.dtype.is_temporal())
    has_missing = (values if names is None else names).has_nulls()
    return Classes(of_value, harmless, ordered, has_missing, tuple(unmatched), under_l)


def _class_names(values: pl.Series, keys: list[Hashable], setting: Sensitive, fold: bool) -> pl.Series | None:
    """For each value, something that is equal within a class and ascends with a band. Missing is null."""
    bands, classes = setting.bands, setting.classes
    if isinstance(bands, int) and values.dtype.is_integer():
        return values.cast(pl.Int128) // bands
    if bands is not None:
        return pl.Series(_bands(values, bands)).set(values.is_null(), None)
    if classes is None:
        return None
    texts = values.bin.encode("hex") if values.dtype == pl.Binary else _text(values)
    texts = folded(texts) if fold else texts
    if isinstance(classes, int):
        return texts.str.head(classes)
    class_of: dict[Hashable, str] = {}
    for name, members in classes.items():
        spelled = _spelled(name, fold)
        for key in _keys(list(members), values, fold):
            if (other := class_of.setdefault(key, spelled)) != spelled:
                raise InputError(
                    f"classes= puts one value in two classes, {other!r} and {spelled!r}. Choose one."
                )
    return pl.Series(
        [class_of.get(key, text) for key, text in zip(keys, texts, strict=True)], dtype=pl.String
    )


def _bands(values: pl.Series, bands: float | Sequence[float]) -> Array:
    """Numbers count as they are written, so that 0.3 starts a band of width 0.1 in any dtype."""
    numbers = values.cast(pl.String).cast(pl.Float64).to_numpy()
    if isinstance(bands, Sequence):
        return np.searchsorted(bands, numbers, side="right")
    # Polars' own // multiplies by the reciprocal, which puts 5500.0 // 5500 in band 0.
    return np.asarray(np.floor(numbers / bands * (1 + np.sign(numbers) * _ROUNDING)))


def _keys(labels: Sequence[object], values: pl.Series, fold: bool) -> list[Hashable]:
    keys = label_keys(labels, values.dtype, fold)
    return [None if label is None else key for label, key in zip(labels, keys, strict=True)]


def _text(values: pl.Series) -> pl.Series:
    return values.dt.to_string("iso") if values.dtype.is_temporal() else values.cast(pl.String)


def _spelled(name: str, fold: bool) -> str:
    return str(folded(pl.Series([name])).item()) if fold else name
