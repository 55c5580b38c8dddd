"""The kinds of quasi-identifier. A kind says how far apart two values of a column are."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self, TypeAlias, cast, get_args

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.space import trees
from ldiv_polars.wording import listed, unknown

Scale: TypeAlias = Literal["linear", "log", "rank"]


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
    """A quasi-identifier that is a number, a date, a time or a duration.

    The gap between two values is their difference, divided by the column's range. Columns of these dtypes
    are `Numeric` unless you say otherwise.

    Args:
        weight: How much the column counts in the distance, above 0. A heavier column is kept narrower.
        bounds: `(low, high)`, the range to divide by in place of the column's own. Either end may be None,
            which leaves it to the data. A table with a value outside the bounds is refused.
        scale: How gaps are measured. `"linear"` takes differences. `"log"` takes ratios, so that 10 is as far
            from 100 as 100 is from 1,000; where the column reaches 0, it takes `log(1 + |x|)` with the sign
            of x. `"rank"` takes the share of the rows that lie between two values, so that no extreme can
            flatten the rest. The loss is measured on the same scale.
        clip: `(low, high)`, of which either may be None. A value beyond an end counts as that end, and a
            range that reaches an end is published as open on that side, so the true extreme never shows.

    Raises:
        InputError: The weight is not a finite number above 0, `low` is not below `high`, the scale is
            unknown, or `bounds` is given with the scale `"rank"`.

    Examples:
        >>> from ldiv_polars import Numeric, demo
        >>> qi = {"age": Numeric(weight=2, bounds=(0, 120)), "sex": None}
        >>> demo.patients(60).ldiv.anonymize(qi, "diagnosis", l=3).columns
        ['cluster', 'age_min', 'age_max', 'sex', 'diagnosis']
        >>> import polars as pl
        >>> table = pl.DataFrame({"pay": [20, 25, 90, 10**9], "diagnosis": ["flu", "gout"] * 2})
        >>> qi = {"pay": Numeric(scale="rank", clip=(None, 100))}
        >>> sorted(set(table.ldiv.anonymize(qi, "diagnosis", l=2, form="labels")["pay"]))
        ['[20, 25]', '[90, inf)']
    """

    bounds: tuple[Any, Any] | None
    scale: Scale
    clip: tuple[Any, Any] | None

    def __init__(
        self,
        weight: float = 1.0,
        *,
        bounds: Iterable[Any] | None = None,
        scale: Scale = "linear",
        clip: Iterable[Any] | None = None,
    ) -> None:
        scale = cast(Scale, scale.lower()) if isinstance(scale, str) else scale
        if scale not in get_args(Scale):
            raise InputError(unknown("scale", scale, get_args(Scale)))
        if scale == "rank" and bounds is not None:
            raise InputError("The scale 'rank' has no use for bounds. Leave them out, or give a clip.")
        self._settle(weight, bounds=_pair("bounds", bounds), scale=scale, clip=_pair("clip", clip))


@dataclass(frozen=True, init=False)
class ByDtype(_Weighted):
    """A weight alone, from a policy or a flag: Numeric or Categorical, once the column's dtype is known."""

    def __init__(self, weight: float = 1.0) -> None:
        self._settle(weight)


@dataclass(frozen=True, init=False)
class Categorical(_Weighted):
    """A quasi-identifier whose values have no order.

    The gap between two values is 0 if they are equal, and 1 if not. Every column that is not a number or a
    time is `Categorical` unless you say otherwise. Use it also for numbers that are only codes.

    Args:
        weight: How much the column counts in the distance, above 0. A heavier column is kept narrower.

    Raises:
        InputError: The weight is not a finite number above 0.

    Examples:
        >>> import polars as pl
        >>> from ldiv_polars import Categorical
        >>> table = pl.DataFrame({"ward": [7, 7, 12, 12], "diagnosis": ["flu", "gout"] * 2})
        >>> table.ldiv.anonymize({"ward": Categorical()}, "diagnosis", l=2)["ward"].to_list()
        [[7], [7], [12], [12]]
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._settle(weight)


@dataclass(frozen=True, init=False)
class Ordinal(_Weighted):
    """A quasi-identifier whose values stand in an order, evenly spaced.

    The gap between two values is the number of steps between them, divided by the number of steps in the
    whole order.

    Args:
        order: Every value, lowest first. A table with any other value is refused. The default is the order
            of an Enum's categories, or that of the column's numbers. Text bands such as `[70-80)`, `<20`
            and `90+` are ordered by the numbers in them. A Parquet release orders the values it shows.
        weight: How much the column counts in the distance, above 0. A heavier column is kept narrower.

    Raises:
        InputError: The order is not a sequence, is empty or holds None, or the weight is not above 0.

    Examples:
        >>> import polars as pl
        >>> from ldiv_polars import Ordinal
        >>> table = pl.DataFrame({"grade": ["D", "A", "C", "B"], "diagnosis": ["flu"] * 2 + ["gout"] * 2})
        >>> qi = {"grade": Ordinal(["D", "C", "B", "A"])}
        >>> sorted(set(table.ldiv.anonymize(qi, "diagnosis", l=2, form="labels")["grade"]))
        ['[B, A]', '[D, C]']
    """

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
    """A quasi-identifier that is a place on the globe, given by two columns of degrees.

    The gap between two places is the straight line between them, divided by the extent of the data. The two
    columns count as one in the distance, and a place that lacks either is missing.

    A column that is left out here is taken from the key in `qi`. So `{"home": Geo("lat", "lon")}`,
    `{"lat": Geo(longitude="lon")}` and `{("lat", "lon"): Geo()}` all mean the same.

    Args:
        latitude: The name of the column of latitudes.
        longitude: The name of the column of longitudes, which lie in [-180, 180] or in [0, 360].
        weight: How much the place counts in the distance, above 0.

    Raises:
        InputError: A column's name is not text, or the weight is not a finite number above 0.

    Examples:
        >>> import polars as pl
        >>> from ldiv_polars import Geo
        >>> farms = pl.DataFrame(
        ...     {"lat": [48.8, 48.9, 41.8, 41.9], "lon": [2.3, 2.4, 12.4, 12.5], "crop": ["oat", "rye"] * 2}
        ... )
        >>> farms.ldiv.anonymize({"place": Geo("lat", "lon")}, "crop", l=2).row(0)
        (0, 41.8, 41.9, 12.4, 12.5, 'oat')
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
    """A quasi-identifier whose values are the leaves of a tree, such as towns under their countries.

    The gap between two values is the height of their lowest common ancestor, divided by the height of the
    tree. A cluster is published as the label of that ancestor.

    Labels match values by their text, so `"39"` matches 39, and a table with a value that is not in the
    tree is refused. The root `*` is added where the top labels differ, and a short branch is lengthened by
    repeating its leaf.

    Args:
        tree: A mapping as for `from_mapping`, a frame as for `from_frame`, the same rows as lists, or the
            path of a file as for `from_arx`.
        weight: How much the column counts in the distance, above 0. A heavier column is kept narrower.
        prefixes: In place of `tree`, the lengths of prefixes as for `from_prefixes`.

    Raises:
        InputError: Not exactly one of `tree` and `prefixes` is given, a node has two parents, the tree has
            too many levels, or the weight is not a finite number above 0.

    Examples:
        >>> import polars as pl
        >>> from ldiv_polars import Hierarchy
        >>> towns = Hierarchy({"Paris": "France", "Lyon": "France", "Rome": "Italy"})
        >>> table = pl.DataFrame({"town": ["Paris", "Lyon", "Rome", "Rome"], "crop": ["oat", "rye"] * 2})
        >>> table.ldiv.anonymize({"town": towns}, "crop", l=2)["town"].to_list()
        ['France', 'France', 'Rome', 'Rome']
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
        """Make a hierarchy from a mapping.

        Args:
            mapping: From each child to its parent; or from each leaf to the list of its ancestors; or from
                each parent to its children, nested or flat. In a flat mapping to lists, the lists are read
                as ancestors if one holds `*` or two end alike, and as children otherwise.
            weight: How much the column counts in the distance, above 0.

        Returns:
            The hierarchy.

        Raises:
            InputError: The mapping is not a tree, for example because a node has two parents.

        Examples:
            >>> from ldiv_polars import Hierarchy
            >>> up = Hierarchy.from_mapping({"Paris": "France", "Lyon": "France", "Rome": "Italy"})
            >>> up == Hierarchy.from_mapping({"*": {"France": ["Paris", "Lyon"], "Italy": ["Rome"]}})
            True
        """
        return cls(mapping, weight)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, weight: float = 1.0) -> Self:
        """Make a hierarchy from a frame with one row for each leaf.

        Args:
            frame: The leaves in the first column, and ever wider labels in the columns after it.
            weight: How much the column counts in the distance, above 0.

        Returns:
            The hierarchy.

        Raises:
            InputError: The rows are not a tree, for example because a node has two parents.

        Examples:
            >>> import polars as pl
            >>> from ldiv_polars import Hierarchy
            >>> frame = pl.DataFrame({"town": ["Paris", "Rome"], "country": ["France", "Italy"]})
            >>> Hierarchy.from_frame(frame).paths
            (('Paris', 'France', '*'), ('Rome', 'Italy', '*'))
        """
        return cls(frame, weight)

    @classmethod
    def from_prefixes(cls, lengths: Iterable[int] | int = (), *more: int, weight: float = 1.0) -> Self:
        """Make a hierarchy for codes such as postcodes, in which a shorter prefix is a wider group.

        A column of whole numbers is first padded with zeros to the length of its longest number.

        Args:
            lengths: The lengths of the prefixes. `[3, 1]` puts `02139` under `021**`, then `0****`, then
                `*`. The default is every length.
            *more: Further lengths, so that `from_prefixes(3, 1)` works too.
            weight: How much the column counts in the distance, above 0.

        Returns:
            The hierarchy.

        Raises:
            InputError: A length is not a whole number of 0 or more.

        Examples:
            >>> import polars as pl
            >>> from ldiv_polars import Hierarchy
            >>> table = pl.DataFrame(
            ...     {"code": ["02138", "02139", "10115", "10117"], "crop": ["oat", "rye"] * 2}
            ... )
            >>> qi = {"code": Hierarchy.from_prefixes([3, 1])}
            >>> table.ldiv.anonymize(qi, "crop", l=2)["code"].to_list()
            ['021**', '021**', '101**', '101**']
        """
        return cls(weight=weight, prefixes=(*_lengths(lengths), *more))

    @classmethod
    def from_arx(
        cls, path: str | os.PathLike[str], weight: float = 1.0, *, encoding: str | None = None
    ) -> Self:
        r"""Read a hierarchy from a file in the format of the ARX anonymization tool.

        Args:
            path: A text file without a header. Each line holds one leaf and then its ancestors, separated
                by `;` or `,`. A label may repeat from one level to the next.
            weight: How much the column counts in the distance, above 0.
            encoding: The file's code page, such as `"cp1252"`. Unicode is recognised without it.

        Returns:
            The hierarchy.

        Raises:
            InputError: The file cannot be read, or its lines are not a tree.

        Examples:
            >>> from pathlib import Path
            >>> from ldiv_polars import Hierarchy
            >>> _ = Path("towns.csv").write_text("Paris;France;*\nLyon;France;*\nRome;Italy;*\n")
            >>> Hierarchy.from_arx("towns.csv")
            Hierarchy(<3 leaves>, weight=1.0)
        """
        return cls(trees.read_arx(path, encoding), weight)

    def __repr__(self) -> str:
        source = f"prefixes={self.prefixes}" if self.paths is None else f"<{len(self.paths):,} leaves>"
        return f"Hierarchy({source}, weight={self.weight})"


Kind: TypeAlias = Numeric | Categorical | Ordinal | Geo | Hierarchy | ByDtype

KINDS: dict[str, type[Kind]] = {
    kind.__name__.lower(): kind for kind in (Numeric, Categorical, Ordinal, Geo, Hierarchy)
}


def _pair(option: str, ends: Iterable[Any] | None) -> tuple[Any, Any] | None:
    if ends is None:
        return None
    try:
        low, high = ends
        if low is None or high is None or low < high:
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(f"The {option} of a Numeric must be (low, high) with low below high, not {ends!r}.")


def _lengths(lengths: Iterable[int] | int) -> tuple[int, ...]:
    given = list(lengths) if isinstance(lengths, Iterable) else [lengths]
    if not all(isinstance(size, Integral) and not isinstance(size, bool) and size >= 0 for size in given):
        raise InputError(f"Prefix lengths must be whole numbers such as [3, 1], not {listed(given, 5)}.")
    return tuple(sorted({int(size) for size in given}, reverse=True))
