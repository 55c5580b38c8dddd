"""The kinds of quasi-identifier. A kind says how far apart two values of a column are."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.space import trees
from ldiv_polars.wording import listed


@dataclass(frozen=True, init=False)
class _Weighted:
    weight: float

    def _settle(self, weight: object, **fields: object) -> None:
        if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
            pair = isinstance(self, Numeric) and isinstance(weight, tuple | list)
            hint = " Bounds go by keyword: Numeric(bounds=(low, high))." if pair else ""
            raise InputError(f"A weight must be a finite number above 0, not {weight!r}.{hint}")
        for name, value in {"weight": float(weight), **fields}.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, init=False)
class Numeric(_Weighted):
    """A number or a time. The gap is |a - b| over the column's range, or over `bounds=(low, high)`.

    Either bound may be None, which leaves it to the data. A value outside the bounds is refused.
    """

    bounds: tuple[Any, Any] | None

    def __init__(self, weight: float = 1.0, *, bounds: Iterable[Any] | None = None) -> None:
        pair = None if bounds is None else _pair(bounds)
        self._settle(weight, bounds=pair)


@dataclass(frozen=True, init=False)
class ByDtype(_Weighted):
    """A weight alone, from a policy or a flag: Numeric or Categorical, once the column's dtype is known."""

    def __init__(self, weight: float = 1.0) -> None:
        self._settle(weight)


@dataclass(frozen=True, init=False)
class Categorical(_Weighted):
    """Values without an order. The gap is 0 if they are equal, and 1 if not."""

    def __init__(self, weight: float = 1.0) -> None:
        self._settle(weight)


@dataclass(frozen=True, init=False)
class Ordinal(_Weighted):
    """Values in a given order, evenly spaced. Without `order`, an Enum's or the numbers' own is used."""

    order: tuple[Any, ...] | None

    def __init__(self, order: Iterable[Any] | None = None, weight: float = 1.0) -> None:
        if order is None:
            self._settle(weight, order=None)
            return
        if isinstance(order, str | bytes | set | frozenset) or not isinstance(order, Iterable):
            raise InputError("Ordinal needs its values as a list, lowest first: Ordinal(['low', 'high']).")
        values = tuple(order)
        if not values or any(value is None for value in values):
            raise InputError("The order of an Ordinal must hold at least one value, and no None.")
        self._settle(weight, order=values)


@dataclass(frozen=True, init=False)
class Geo(_Weighted):
    """A place on the globe, from two columns of degrees: `{"home": Geo("lat", "lon")}`.

    The gap is the straight line between two places, over the extent of the data. A column that is left
    out is the mapping's key, so `{"lat": Geo(longitude="lon")}` and `{("lat", "lon"): Geo()}` work too.
    """

    latitude: str | None
    longitude: str | None

    def __init__(
        self, latitude: str | None = None, longitude: str | None = None, weight: float = 1.0
    ) -> None:
        if not all(name is None or isinstance(name, str) for name in (latitude, longitude)):
            raise InputError("Geo takes the names of two columns: Geo('latitude', 'longitude', weight=1).")
        self._settle(weight, latitude=latitude, longitude=longitude)


@dataclass(frozen=True, init=False, repr=False)
class Hierarchy(_Weighted):
    """Values as the leaves of a tree. The gap is the height of their lowest common ancestor over the tree's.

    `tree` is a mapping, a frame, rows of labels or the path of an ARX file: see the `from_` methods.
    """

    paths: trees.Paths | None
    """For each leaf, its labels up to the root. None where the tree is made of the codes' prefixes."""

    prefixes: tuple[int, ...] | None
    """The prefix lengths, longest first. Empty for every length."""

    def __init__(
        self,
        tree: Mapping[Any, Any]
        | pl.DataFrame
        | Iterable[Iterable[Any]]
        | str
        | os.PathLike[str]
        | None = None,
        weight: float = 1.0,
        *,
        prefixes: Iterable[int] | int | None = None,
    ) -> None:
        if (tree is None) == (prefixes is None):
            raise InputError(
                "A Hierarchy needs one source: a mapping, a frame, the path of an ARX file, or prefixes=."
            )
        if prefixes is None:
            self._settle(weight, paths=trees.paths_of(tree), prefixes=None)
        else:
            self._settle(weight, paths=None, prefixes=_lengths(prefixes))

    @classmethod
    def from_mapping(cls, mapping: Mapping[Any, Any], weight: float = 1.0) -> Self:
        """From child to parent, from leaf to its list of ancestors, or from parent to children, nested."""
        return cls(mapping, weight)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, weight: float = 1.0) -> Self:
        """One row for each leaf: the leaf in the first column, then ever wider labels."""
        return cls(frame, weight)

    @classmethod
    def from_prefixes(cls, lengths: Iterable[int] | int = (), *more: int, weight: float = 1.0) -> Self:
        """For codes such as postcodes: `[3, 1]` gives 02139, 021**, 0****, *. The default is every length."""
        return cls(weight=weight, prefixes=(*_lengths(lengths), *more))

    @classmethod
    def from_arx(
        cls, path: str | os.PathLike[str], weight: float = 1.0, *, encoding: str | None = None
    ) -> Self:
        """From a file without a header, parted by `;` or `,`, with one leaf a line and the leaf first."""
        return cls(trees.read_arx(path, encoding), weight)

    def __repr__(self) -> str:
        source = f"prefixes={self.prefixes}" if self.paths is None else f"<{len(self.paths):,} leaves>"
        return f"Hierarchy({source}, weight={self.weight})"


Kind: TypeAlias = Numeric | Categorical | Ordinal | Geo | Hierarchy | ByDtype

KINDS: dict[str, type[Kind]] = {
    kind.__name__.lower(): kind for kind in (Numeric, Categorical, Ordinal, Geo, Hierarchy)
}


def _pair(bounds: Iterable[Any]) -> tuple[Any, Any]:
    try:
        low, high = bounds
        if low is None or high is None or low < high:
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(f"The bounds of a Numeric must be (low, high) with low below high, not {bounds!r}.")


def _lengths(lengths: Iterable[int] | int) -> tuple[int, ...]:
    given = list(lengths) if isinstance(lengths, Iterable) else [lengths]
    if not all(isinstance(size, Integral) and not isinstance(size, bool) and size >= 0 for size in given):
        raise InputError(f"Prefix lengths must be whole numbers such as [3, 1], not {listed(given, 5)}.")
    return tuple(sorted({int(size) for size in given}, reverse=True))
