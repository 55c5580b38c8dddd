"""The options of a run, checked once into one object that travels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import polars as pl
from numpy.typing import ArrayLike

from ldiv_polars.arrays import Floats
from ldiv_polars.engine.problem import Effort
from ldiv_polars.errors import InputError
from ldiv_polars.release.footer import Form
from ldiv_polars.rules.rule import Rule, make_rule
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.classes import check_setting
from ldiv_polars.space.kinds import KINDS, Geo, Kind
from ldiv_polars.space.matrix import checked_matrix
from ldiv_polars.space.roles import Column, Entry, Roles, resolve
from ldiv_polars.wording import listed, nearest, unknown

Outliers: TypeAlias = Literal["raise", "suppress"]
Repeats: TypeAlias = Literal["refuse", "together"]
Engine: TypeAlias = Literal["numba", "networkx"]
Metric: TypeAlias = Literal["gower", "euclidean", "chebyshev"]
Columns: TypeAlias = Column | Iterable[Column]
QuasiIdentifiers: TypeAlias = Columns | Mapping[Any, Kind | type[Kind] | str | None] | None
SensitiveColumns: TypeAlias = str | Iterable[str] | Mapping[str, Sensitive | None] | None
Amendments: TypeAlias = Mapping[str, Mapping[str, Any]]
"""Keywords of `Sensitive` by column, as flags give them."""

CHOICES: dict[str, tuple[str, ...]] = {
    "form": get_args(Form),
    "outliers": get_args(Outliers),
    "repeats": get_args(Repeats),
    "engine": get_args(Engine),
    "metric": get_args(Metric),
    "effort": get_args(Effort),
}


class ClusterOptions(TypedDict, total=False):
    """The keywords of `cluster` and `solve`."""

    k: int | None
    by: Columns | None
    id: str | None
    repeats: Repeats
    outliers: Outliers
    engine: Engine
    metric: Metric
    distances: ArrayLike | None
    effort: Effort
    threads: int | None
    progress: bool | None
    fold_spellings: bool


class ReleaseOptions(ClusterOptions, total=False):
    """The keywords of `anonymize`."""

    form: Form
    keep: Columns | None


@dataclass(frozen=True, eq=False)
class Options:
    """Made by `make_options`. `qi`, `keep` and `by` may hold selectors, which `roles` turns into names."""

    qi: tuple[Entry, ...]
    rule: Rule
    form: Form = "ranges"
    keep: tuple[Column, ...] = ()
    by: tuple[Column, ...] = ()
    id: str | None = None
    outliers: Outliers = "raise"
    engine: Engine = "numba"
    metric: Metric = "gower"
    distances: Floats | None = None
    effort: Effort = "balanced"
    threads: int | None = None
    progress: bool | None = None
    fold_spellings: bool = True

    def roles(self, schema: Mapping[str, pl.DataType]) -> Roles:
        """The role of each column in a table of this schema. Raises where the two do not fit."""
        roles = resolve(schema, self.qi, self.rule.columns, self.keep, self.by, self.id)
        if self.qi and not roles.qi and self.distances is None:
            raise InputError("qi matches no column that is free of another role. Name the columns.")
        for name, setting in self.rule.columns.items():
            check_setting(name, schema[name], setting)
        return roles

    def pinned(self, roles: Roles) -> "Options":
        """These options with names for selectors, so that they mean the same on a narrower table."""
        qi = tuple((attribute.columns[0], attribute.kind) for attribute in roles.attributes)
        return replace(self, qi=qi, keep=roles.keep, by=roles.by)


def make_options(
    qi: QuasiIdentifiers, sensitive: SensitiveColumns, l: int | None = None, **options: Any
) -> Options:
    """Check everything that can be checked without the table."""
    known = [*ReleaseOptions.__annotations__]
    for name in options:
        if name in ("history", "shard_rows", "scheduler"):
            raise InputError(f"{name}= works on files only. Use ldiv_polars.publish.")
        if name not in known:
            raise InputError(unknown("option", name, known))
    rule = rule_of(sensitive, l, options.pop("k", None), options.pop("repeats", "refuse"))
    checked = {name: _checked(name, value) for name, value in options.items()}
    made = Options(entries_of(qi), rule, **checked)
    if rule.together and made.id is None:
        raise InputError("repeats='together' keeps each person's rows in one cluster. Name their key: id=.")
    if made.engine == "networkx" and not rule.is_papers:
        raise InputError(
            "engine='networkx' solves only the paper's problem: one column with l alone, no k above that l, "
            f"and one row for each person. This rule is {rule.describe()}. Use the default engine."
        )
    if made.distances is not None and made.metric != "gower":
        raise InputError("metric= and distances= both say how far apart rows are. Give only one.")
    if not made.qi and made.distances is None:
        raise InputError("qi is empty. Name at least one quasi-identifier, or give distances=.")
    if made.form == "anatomy" and not made.rule.columns:
        raise InputError(
            "form='anatomy' publishes exact quasi-identifiers, so without a sensitive column it protects "
            "nothing. Name one, or choose another form."
        )
    return made


def rule_of(sensitive: object, l: object = None, k: object = None, repeats: object = "refuse") -> Rule:
    return make_rule(settings_by_column(sensitive), l, k, _checked("repeats", repeats) == "together")


def settings_by_column(sensitive: object) -> dict[str, Sensitive]:
    """What each sensitive column sets for itself, from a name, several names, a mapping or None."""
    if sensitive is None:
        return {}
    given = sensitive.items() if isinstance(sensitive, Mapping) else [(sensitive, None)]
    found: dict[str, Sensitive] = {}
    for names, setting in given:
        if not isinstance(setting, Sensitive | None) or isinstance(names, Sensitive):
            raise InputError(
                "sensitive takes a mapping from each column's name to its rule, as in "
                "{'wage': Sensitive(t=0.2)}."
            )
        for name in columns_of("sensitive", names):
            if not isinstance(name, str):
                raise InputError("sensitive takes the names of columns, and no selector.")
            if name in found:
                raise InputError(f"Column {name!r} is given twice in sensitive. Remove one.")
            found[name] = setting or Sensitive()
    if not found:
        raise InputError("sensitive is empty. Name a column; or for k-anonymity alone, give sensitive=None.")
    return found


def amended(settings: Mapping[str, Any], amendments: Amendments) -> dict[str, Any]:
    """The settings, with further keywords for sensitive columns. A limit makes its column sensitive."""
    if not amendments:
        return dict(settings)
    columns = settings_by_column(settings.get("sensitive"))
    for name, keywords in amendments.items():
        named = settings.get("sensitive", False)
        if name not in columns and (named is None or (named and not {"l", "distinct", "t"} & set(keywords))):
            raise InputError(
                f"Column {name!r} has a rule's setting, but is not sensitive. Name it in sensitive=."
            )
        columns[name] = replace(columns.get(name, Sensitive()), **keywords)
    return {**settings, "sensitive": columns}


def columns_of(option: str, given: object) -> tuple[Column, ...]:
    """Names and selectors, from one or from several."""
    if given is None:
        return ()
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | pl.Expr | pl.DataFrame)
    columns = tuple(given) if several and isinstance(given, Iterable) else (given,)
    return tuple(_column(option, column) for column in columns)


def _column(option: str, column: object) -> Column:
    if isinstance(column, str):
        return column
    if isinstance(column, pl.Expr) and column.meta.is_column():
        return column.meta.output_name()
    if isinstance(column, pl.Expr) and column.meta.is_column_selection():
        return column
    raise InputError(
        f"{option} takes column names or a Polars selector, not this {type(column).__name__}. "
        "Compute a new column with with_columns first."
    )


def _one_column(option: str, given: object) -> str | None:
    if given is None:
        return None
    columns = columns_of(option, given)
    if len(columns) != 1 or not isinstance(columns[0], str):
        raise InputError(f"{option} must be the name of one column, or None.")
    return columns[0]


def entries_of(qi: object) -> tuple[Entry, ...]:
    """Each name or selector of `qi` with its kind. A Geo stands under its latitude."""
    if isinstance(qi, Mapping):
        return tuple(entry for key, kind in qi.items() for entry in _kinded(key, _kind(key, kind)))
    if isinstance(qi, Geo):
        return tuple(_kinded((), qi))
    if isinstance(qi, list | tuple):
        return tuple(entry for part in qi if part is not None for entry in entries_of(part))
    return tuple((column, None) for column in columns_of("qi", qi))


def _kind(key: object, kind: object) -> Kind | None:
    if isinstance(kind, str):
        if kind.strip().lower() not in KINDS:
            raise InputError(unknown("kind", kind, KINDS))
        kind = KINDS[kind.strip().lower()]
    if isinstance(kind, type) and kind in KINDS.values():
        kind = kind()
    if kind is None or isinstance(kind, Kind):
        return kind
    raise InputError(
        f"qi maps {key!r} to {kind!r}, which is no kind. Use Numeric, Categorical, Ordinal, Hierarchy or Geo "
        "from ldiv_polars, as in Numeric(weight=2), or None to go by the dtype."
    )


def _kinded(key: object, kind: Kind | None) -> list[Entry]:
    columns = columns_of("qi", key)
    if not isinstance(kind, Geo):
        return [(column, kind) for column in columns]
    named = (kind.latitude, kind.longitude)
    spare = iter(column for column in columns if isinstance(column, str) and column not in named)
    latitude, longitude = (next(spare, None) if name is None else name for name in named)
    if latitude is None or longitude is None:
        raise InputError(
            f"The Geo of {key!r} needs two columns. Write {{'place': Geo('latitude', 'longitude')}}."
        )
    return [(latitude, Geo(latitude, longitude, kind.weight))]


def _checked(name: str, value: Any) -> Any:
    if name in CHOICES:
        choice = value.strip().lower().replace("centres", "centers") if isinstance(value, str) else None
        if choice not in CHOICES[name]:
            hint = f" The choices are {listed(CHOICES[name])}." if nearest(value, CHOICES[name]) else ""
            raise InputError(unknown(f"value of {name}=", value, CHOICES[name]) + hint)
        return choice
    if name in ("keep", "by"):
        return columns_of(name, value)
    if name == "id":
        return _one_column(name, value)
    if value is None and name != "fold_spellings":
        return None
    if name == "distances":
        return checked_matrix(value)
    if name == "threads":
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise InputError(
                f"threads must be a whole number, at least 1, or None for all cores; not {value!r}."
            )
        return int(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value
