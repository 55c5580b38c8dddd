"""What one sensitive column asks of a cluster."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from ldiv_polars.errors import InputError

Label: TypeAlias = str | int | float | bool | None
"""A value as a setting names it. Other types are held as their text, so that a footer can state them."""


@dataclass(frozen=True, repr=False)
class Sensitive:
    """How to protect one sensitive column. Give it in a mapping from the column's name.

    A column that sets none of `l`, `distinct` and `t` takes the call's `l`. Where it sets several, all must
    hold. The column's values are published unchanged, whatever its bands or classes. A Parquet release states
    these settings in its footer.

    Args:
        l: No protected value has more than a 1/l share of a cluster, and a cluster has at least l people.
        harmless: Values on which `l` sets no limit, such as a negative test. A reader may learn them
            outright. Every other value is protected, and so is a missing one unless None is listed. The
            name of a class in a mapping of `classes` stands for all its values.
        distinct: A cluster has at least this many different values.
        t: The earth mover's distance from a cluster's values to those of all published rows is at most this,
            above 0 and below 1. It is measured by rank for numbers, times and bands, and by equality
            otherwise.
        bands: Count numbers by band. Give a width, so that a value's band is `value // width`; or ascending
            breaks, each of which starts a band.
        classes: Count values by class. Give a mapping from each class to its values, or the length of the
            prefix that a class shares. A value in no class is a class of its own.

    Raises:
        InputError: A setting is out of range, or contradicts another.

    Examples:
        >>> import ldiv_polars
        >>> from ldiv_polars import Sensitive
        >>> rule = {"insurance": Sensitive(harmless=["employer", "public"])}
        >>> ldiv_polars.demo.patients(200).ldiv.solve(["age", "sex"], rule, l=4).suppressed
        0
    """

    l: int | None = None
    harmless: Sequence[Any] = ()
    distinct: int | None = None
    t: float | None = None
    bands: float | Sequence[float] | None = None
    classes: int | Mapping[Any, Iterable[Any]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        checked = {
            "l": at_least_two("l", self.l),
            "harmless": _labels("harmless", () if self.harmless is None else self.harmless),
            "distinct": at_least_two("distinct", self.distinct),
            "t": _closeness(self.t),
            "bands": _bands(self.bands),
            "classes": _classes(self.classes),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.bands is not None and self.classes is not None:
            raise InputError("bands= and classes= both say which values count as one. Give only one of them.")
        if self.harmless and self.l is None and (self.distinct, self.t) != (None, None):
            raise InputError(
                "harmless= exempts values from l, and this column is held only to distinct= or t=. "
                "Give the column an l of its own, or leave harmless= out."
            )

    def __repr__(self) -> str:
        return f"Sensitive({', '.join(f'{name}={value!r}' for name, value in settings_of(self).items())})"


def settings_of(sensitive: Sensitive) -> dict[str, Any]:
    """The keywords that were given, in types that JSON holds."""
    given = ((each.name, getattr(sensitive, each.name)) for each in fields(sensitive))
    return {name: value for name, value in given if value not in (None, ())}


def at_least_two(name: str, number: object) -> int | None:
    if number is None:
        return None
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < 2:
        raise InputError(f"{name} must be a whole number, at least 2, not {number!r}: less protects nothing.")
    return int(number)


def _number(given: object) -> float:
    """NaN for what is no finite number."""
    if isinstance(given, bool | str | bytes) or not hasattr(given, "__float__"):
        return math.nan
    number = int(given) if isinstance(given, Integral) else float(given)
    return number if math.isfinite(number) else math.nan


def _closeness(t: object) -> float | None:
    if t is not None and not 0 < _number(t) < 1:
        raise InputError(
            f"t must be a number above 0 and below 1, not {t!r}. No distance exceeds 1, so that much "
            "protects nothing."
        )
    return None if t is None else _number(t)


def _bands(bands: object) -> float | tuple[float, ...] | None:
    if bands is None:
        return None
    if isinstance(bands, Iterable) and not isinstance(bands, str):
        breaks = tuple(map(_number, bands))
        if breaks and all(low < high for low, high in pairwise((-math.inf, *breaks))):
            return breaks
    elif _number(bands) > 0:
        return _number(bands)
    raise InputError("bands= must be a width above 0, such as 10000, or a list of ascending breaks.")


def _classes(classes: object) -> int | dict[str, tuple[Label, ...]] | None:
    if isinstance(classes, Mapping) and classes:
        return {str(name): _labels("classes", values) for name, values in classes.items()}
    if isinstance(classes, Integral) and not isinstance(classes, bool) and int(classes) > 0:
        return int(classes)
    if classes is None:
        return None
    raise InputError("classes= must be the length of a prefix, or a mapping from each class to its values.")


def _labels(setting: str, given: object) -> tuple[Label, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    values = list(given) if several and isinstance(given, Iterable) else [given]
    if isinstance(given, Mapping) or any(isinstance(value, list | tuple | dict | set) for value in values):
        raise InputError(f"{setting}= takes a plain list of the column's values.")
    return tuple(map(_label, sorted(values, key=str) if isinstance(given, set | frozenset) else values))


def _label(value: object) -> Label:
    if isinstance(value, np.floating):
        value = float(str(value))
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return None
    return value if isinstance(value, str | int | float) else str(value)
