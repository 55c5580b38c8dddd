"""Which column plays which role, settled from the schema alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.limits import MOST_QUASI_IDENTIFIERS
from ldiv_polars.space.kinds import ByDtype, Categorical, Geo, Kind, Numeric, Ordinal
from ldiv_polars.wording import unknown

Column: TypeAlias = str | pl.Expr
Entry: TypeAlias = tuple[Column, Kind | None]


@dataclass(frozen=True)
class Attribute:
    """A quasi-identifier: one column, or the latitude and longitude of a Geo."""

    columns: tuple[str, ...]
    kind: Kind


@dataclass(frozen=True)
class Roles:
    attributes: tuple[Attribute, ...]
    sensitive: tuple[str, ...]
    keep: tuple[str, ...]
    by: tuple[str, ...]
    id: str | None

    @property
    def qi(self) -> tuple[str, ...]:
        return tuple(name for attribute in self.attributes for name in attribute.columns)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column with a role."""
        return (*self.by, *self.qi, *self.sensitive, *(() if self.id is None else (self.id,)), *self.keep)


def resolve(
    schema: Mapping[str, pl.DataType],
    qi: Iterable[Entry],
    sensitive: Iterable[str],
    keep: Iterable[Column],
    by: Iterable[Column],
    id: str | None,
) -> Roles:
    """Columns given by name come first; a selector then takes only columns that have no role yet."""
    entries: dict[str, list[Entry]] = {
        "sensitive": [(name, None) for name in sensitive],
        "id": [] if id is None else [(id, None)],
        "by": [(column, None) for column in by],
        "qi": list(qi),
        "keep": [(column, None) for column in keep],
    }
    taken: dict[str, str] = {}
    for role, given in entries.items():
        for name in (name for entry in given for name in named_columns(entry)):
            if name in taken:
                where = f"twice in {role}" if taken[name] == role else f"as both {taken[name]} and {role}"
                raise InputError(f"Column {name!r} is given {where}. A column has one role: remove one.")
            taken[name] = role
    require_columns(schema, taken)
    found: dict[str, list[tuple[tuple[str, ...], Kind | None]]] = {role: [] for role in entries}
    for role, given in entries.items():
        for column, kind in given:
            if isinstance(column, str):
                found[role].append((named_columns((column, kind)), kind))
                continue
            free = [name for name in selected(schema, column) if name not in taken]
            taken.update(dict.fromkeys(free, role))
            found[role] += [((name,), kind) for name in free]
    if (count := sum(role == "qi" for role in taken.values())) > MOST_QUASI_IDENTIFIERS:
        raise InputError(
            f"qi has {count:,} columns, and the limit is {MOST_QUASI_IDENTIFIERS:,}. "
            "Name only those that an outsider may know."
        )
    for name, role in taken.items():
        check_dtype(name, schema[name], role, nested=role == "keep")
    attributes = tuple(_attribute(schema, names, kind) for names, kind in found["qi"])
    kept, strata = (tuple(names[0] for names, _ in found[role]) for role in ("keep", "by"))
    return Roles(attributes, tuple(sensitive), kept, strata, id)


def require_columns(schema: Mapping[str, pl.DataType], names: Iterable[str]) -> None:
    absent = [unknown("column", name, schema) for name in names if name not in schema]
    if absent:
        raise InputError(" ".join(absent[:10]))


def selected(schema: Mapping[str, pl.DataType], selector: pl.Expr) -> list[str]:
    try:
        return pl.LazyFrame(schema=dict(schema)).select(selector).collect_schema().names()
    except pl.exceptions.PolarsError as error:
        raise InputError(f"A selector does not fit the table: {str(error).splitlines()[0]}") from error


def check_dtype(name: str, dtype: pl.DataType, role: str, nested: bool) -> None:
    if isinstance(dtype, pl.Object | pl.BaseExtension | pl.Unknown):
        raise InputError(f"Column {name!r} ({role}) has the dtype {dtype}. Convert it to text or numbers.")
    if dtype.is_nested() and not nested:
        raise InputError(
            f"Column {name!r} ({role}) has the nested dtype {dtype.base_type()}, and needs one plain value "
            "a row. Unnest it, or reduce it to one value."
        )


def named_columns(entry: Entry) -> tuple[str, ...]:
    column, kind = entry
    if isinstance(kind, Geo):
        return (str(kind.latitude), str(kind.longitude))
    return (column,) if isinstance(column, str) else ()


def _attribute(schema: Mapping[str, pl.DataType], names: tuple[str, ...], kind: Kind | None) -> Attribute:
    for name in names:
        dtype = schema[name]
        measured = dtype.is_numeric() or dtype.is_temporal()
        if kind is None or isinstance(kind, ByDtype):
            kind = (Numeric if measured else Categorical)(1.0 if kind is None else kind.weight)
        if (isinstance(kind, Numeric) and not measured) or (isinstance(kind, Geo) and not dtype.is_numeric()):
            raise InputError(
                f"Column {name!r} is {dtype.base_type()}, but {type(kind).__name__} needs numbers. "
                "Cast the column, or choose another kind."
            )
        if isinstance(kind, Ordinal) and kind.order is None and dtype == pl.Binary:
            raise InputError(f"Column {name!r} has no order of its own. Give one: Ordinal(['low', 'high']).")
    assert kind is not None
    return Attribute(names, kind)
