"""The typed functions behind `df.ldiv` that help an owner to choose columns and a rule."""

from collections.abc import Iterable
from itertools import product
from typing import Any, TypeAlias, Unpack

import polars as pl

from ldiv_polars.api import feasibility, schema_of
from ldiv_polars.errors import InputError
from ldiv_polars.insight.assessment import Assessment, assess_frame
from ldiv_polars.insight.suggestions import as_frame, suggestions
from ldiv_polars.insight.sweeps import Setting, sweep_frame
from ldiv_polars.options import Options, QuasiIdentifiers, ReleaseOptions, SensitiveColumns, make_options
from ldiv_polars.release.schema import release_schema
from ldiv_polars.space.values import column

Levels: TypeAlias = int | Iterable[int | None] | None


def scan(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """Suggest a role for each column, from its name and its values, and show which rules it could meet.

    These are suggestions only. The result holds no cell of the table.

    Args:
        frame: The table. A lazy frame is streamed, so it need not fit in memory.

    Returns:
        A row for each `column`. Its `role` is "id" for a key, a name or a way to reach a person, "qi" for
        what an outsider may know, and otherwise "other". `reason` says why, and which rules the column could
        meet if it were sensitive. `distinct` counts its values, and `missing` its rows without one.
        `top_share` is the share of its commonest value, and `max_l` the largest l that keeps every row;
        in these two, missing is a value too. A nested column has no figures.

    Raises:
        InputError: The table is empty.

    Examples:
        >>> import ldiv_polars
        >>> ldiv_polars.demo.patients(300).ldiv.scan()["role"].to_list()
        ['id', 'qi', 'qi', 'qi', 'other', 'qi', 'other']
    """
    schema_of(frame)
    return as_frame(suggestions(frame))


def assess(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    l: int | None = None,
    **options: Unpack[ReleaseOptions],
) -> Assessment:
    """Make the release that `anonymize` would make, and measure what it risks and what it costs.

    Args:
        frame: The table, eager or lazy.
        qi: The quasi-identifiers, as for `anonymize`.
        sensitive: What to protect, as for `anonymize`.
        l: The diversity, as for `anonymize`.
        **options: The options of `anonymize`.

    Returns:
        How often a model guesses a secret, who is singled out, and how far a reader's results are off.

    Raises:
        InputError: A column or an option is unusable.
        InfeasibleError: No valid clustering exists.

    Examples:
        >>> import ldiv_polars
        >>> found = ldiv_polars.demo.patients(300).ldiv.assess(["age", "sex"], "diagnosis", l=4)
        >>> found.guesses.columns
        ['column', 'promised', 'blind', 'learned', 'control', 'worst_tenth']
    """
    rows, checked = _narrowed(frame, make_options(qi, sensitive, l, **options))
    return assess_frame(rows.collect(), checked)


def sweep(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    l: Levels = None,
    k: Levels = None,
    **options: Any,
) -> pl.DataFrame:
    """Assess each combination of several values of l and k, to show the trade between risk and loss.

    A table of over 200,000 rows is measured on a sample, with a warning that says so.

    Args:
        frame: The table, eager or lazy.
        qi: The quasi-identifiers, as for `anonymize`.
        sensitive: What to protect, as for `anonymize`.
        l: The values of l to try.
        k: The values of k to try.
        **options: The other options of `anonymize`.

    Returns:
        A row for each `l` and `k`. `feasible` says whether every row can be kept, and `suppressed` how many
        would have to go. `ncp`, `measured` and the figures of risk and error are those of an `Assessment`,
        and are null where the setting gives no release. Of several sensitive columns, the guesses are at the
        one where `learned` is furthest above `blind`. `associations_kept` is the share that is left of the
        source's associations of 0.05 or more.

    Raises:
        InputError: A column or an option is unusable.

    Examples:
        >>> import ldiv_polars
        >>> found = ldiv_polars.demo.patients(300).ldiv.sweep(["age", "sex"], "diagnosis", l=[2, 4, 20])
        >>> found.select("l", "feasible", "promised").rows()
        [(2, True, 0.5), (4, True, 0.25), (20, False, None)]
    """
    settings, counting = [], ("id", "repeats", "fold_spellings")
    for each_l, each_k in product(_levels("l", l), _levels("k", k)):
        rows, checked = _narrowed(frame, make_options(qi, sensitive, each_l, k=each_k, **options))
        shared = {name: options[name] for name in counting if name in options}
        whole = feasibility(frame, sensitive, each_l, k=each_k, by=checked.by, **shared)
        settings.append(Setting(each_l, each_k, checked, whole))
    return sweep_frame(rows, settings)


def _levels(name: str, given: Levels) -> list[int | None]:
    levels = list(given) if isinstance(given, Iterable) else [given]
    if not levels:
        raise InputError(f"The list of values for {name}= is empty. Give at least one, or leave it out.")
    return levels


def _narrowed(frame: pl.DataFrame | pl.LazyFrame, options: Options) -> tuple[pl.LazyFrame, Options]:
    """The columns that have a role, and options that mean the same on them."""
    roles = options.roles(schema := schema_of(frame))
    release_schema(schema, roles, options.form)
    return frame.lazy().select(map(column, roles.columns)), options.pinned(roles)
