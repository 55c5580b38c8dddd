"""Guards against a release that passes its audit and still protects nobody. All work on lazy frames."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InputError
from ldiv_polars.options import Options
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.dictionary import Dictionary
from ldiv_polars.space.hints import is_repeating_key
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.numbers import NumericAxis
from ldiv_polars.space.roles import Roles
from ldiv_polars.space.values import Table, column, comparable, plain_dtype
from ldiv_polars.wording import counted, listed, warn, with_values

_NEARLY_ALL = 0.9
_FEW_ROWS = 10
_FEW_VALUES = 20
_MANY_VALUES = 2_000
_HIGH_LOSS = 0.5
_MOST = 0.5
_SHIFTS_SHOWN = 3


class KeyCounts(NamedTuple):
    """How a column's values repeat. The counts of tables that share no key add up."""

    keys: int
    rows: int
    guessed: int
    """The rows that hold the commonest sensitive value of their key."""
    repeated: int
    """The keys with several rows."""
    missing: int
    """The rows without a key, which the other counts leave out."""


KeyCounter: TypeAlias = Callable[[str, str | None, bool], KeyCounts]
"""Counts a column of one table, against a sensitive column or none, with spellings folded or not."""

KeptCounts: TypeAlias = Mapping[tuple[str, str | None], KeyCounts]
"""The counts of each `keep` column against each sensitive one."""


def key_pairs(table: Table, name: str, sensitive: str | None, fold: bool) -> pl.LazyFrame:
    """The `rows` of each `key` and sensitive `value`."""
    key = comparable(column(name), table.schema[name], fold).cast(plain_dtype(table.schema[name]))
    pairs = table.frame.select(key=key, value=pl.lit(0) if sensitive is None else column(sensitive))
    return pairs.group_by("key", "value").agg(rows=pl.len().cast(pl.Int64))


def key_counts(pairs: pl.LazyFrame) -> pl.LazyFrame:
    """The fields of `KeyCounts`, from pairs that are all distinct."""
    rows, known = pl.col("rows"), pl.col("key").is_not_null()
    keys = pairs.group_by("key").agg(rows.sum(), top=rows.max())
    sums = [known, rows * known, pl.col("top") * known, known & (rows > 1), rows * ~known]
    return keys.select(**{name: cells.sum() for name, cells in zip(KeyCounts._fields, sums, strict=True)})


def counter_of(frame: pl.DataFrame | pl.LazyFrame) -> KeyCounter:
    table = Table(frame)
    return lambda *asked: KeyCounts(*table.run(key_counts(key_pairs(table, *asked))).row(0))


def check_people(count: KeyCounter, schema: pl.Schema, options: Options) -> None:
    """Refuse a table where one person could fill a cluster with their own rows."""
    id, fold = options.id, options.fold_spellings
    if id is None:
        return
    *_, repeated, unknown = count(id, None, fold)
    if unknown:
        raise InputError(
            f"Column {id!r} (id) is missing in {counted(unknown, 'row')}, so they may all be one person's. "
            "Fill in the key, or drop these rows."
        )
    if repeated and not options.rule.together:
        aside = " (letter case and padding aside)" if fold and schema[id] == pl.String else ""
        raise InputError(
            f"Column {id!r} (id) has {counted(repeated, 'key')} with several rows{aside}. One person's rows "
            "could fill a cluster, which would then hide nobody. repeats='together' keeps each person's rows "
            "in one cluster, and counts people. Dropping all but one row of each would bias the release."
        )


def count_kept(count: KeyCounter, roles: Roles) -> KeptCounts:
    pairs = product(roles.keep, roles.sensitive or [None])
    return {(name, sensitive): count(name, sensitive, False) for name, sensitive in pairs}


def review(layout: Layout, kept: KeptCounts, ncp: float, singled_out: float) -> None:
    """Give every warning that a release deserves. `kept` comes from `count_kept`."""
    for axis in layout.axes:
        if isinstance(axis, NumericAxis):
            _warn_of_extremes(axis)
    for dictionary in layout.sensitive:
        _warn_of_fine_values(dictionary, layout.rule.columns[dictionary.name])
    warned = [_warn_of_kept_column(*names, layout.schema[names[0]], counts) for names, counts in kept.items()]
    if singled_out > _MOST and layout.rows >= _FEW_ROWS and not any(warned):
        warn(
            f"The keep columns single people out: {singled_out:.0%} of the rows are alone in their "
            f"cluster with their {listed(layout.roles.keep)}. Whoever knows that of a person finds their "
            "row. Keep fewer columns, or make them quasi-identifiers."
        )
    rule = layout.rule
    if rule.size < 2 and (rule.together or not any(each.distinct for each in rule.columns.values())):
        warn(
            "The rule sets no least size, so a cluster may be one person, whose quasi-identifiers and "
            "sensitive values are then published exactly. Give k= as well."
        )
    if ncp > _HIGH_LOSS:
        warn(
            f"The release has lost most of its information: its NCP is {ncp:.3f}, above {_HIGH_LOSS}. "
            f"{layout.rule.advice('use fewer quasi-identifiers')}"
        )


def warn_of_suppression(layout: Layout, suppressed: int, lost: Sequence[Longs]) -> None:
    """Say how the shares of the values shift. `lost` holds the suppressed rows of each column's values."""
    if not suppressed:
        return
    shifts, details = [], []
    for dictionary, classes, rows in zip(layout.sensitive, layout.classes, lost, strict=True):
        had, left = (
            np.bincount(classes.representative, each)
            for each in (dictionary.counts, dictionary.counts - rows)
        )
        before, after = had / had.sum(), left / left.sum()
        moves = [
            (code, f"from {before[code]:.1%} to {after[code]:.1%}")
            for code in np.argsort(-np.abs(after - before), kind="stable")[:_SHIFTS_SHOWN]
        ]
        shifts.append(f" In column {dictionary.name!r}, the share that shifts most goes {moves[0][1]}.")
        # A band has no value to stand for it, and a rare value may be one person's.
        named = np.bincount(classes.representative) == 1
        details += [
            f"{dictionary.values[int(code)]!r} goes {move}"
            for code, move in moves
            if named[code] and had[code] >= layout.rule.size
        ]
    minimal = "" if layout.rule.is_papers else ", which is not proven to be the fewest,"
    message = (
        f"Suppressing {counted(suppressed, 'row')} ({suppressed / layout.rows:.1%}){minimal} biases the "
        f"counts in the release.{''.join(shifts)}"
    )
    warn(with_values(message, "; ".join(details)) if details else message)


def _warn_of_fine_values(sensitive: Dictionary, setting: Sensitive) -> None:
    measured = sensitive.values.dtype.is_numeric() or sensitive.values.dtype.is_temporal()
    if not measured or (setting.bands, setting.classes, setting.t) != (None, None, None):
        return
    present = int(sensitive.counts[: len(sensitive.present)].sum())
    if len(sensitive) > min(max(_FEW_VALUES, present / 2), _MANY_VALUES):
        warn(
            f"The sensitive column {sensitive.name!r} is numeric and nearly unique, with {len(sensitive):,} "
            "distinct values. A cluster's values can all differ and still be almost equal. "
            "Count it by band, with Sensitive(bands=...)."
        )


def _warn_of_extremes(axis: NumericAxis) -> None:
    flattens = axis.tail.flattens and axis.scale is None
    harms = ["flatten the gaps between all other values, whose ranges then grow wide"] * flattens
    harms += ["stand far from the rest, and show in the release as exact ends of ranges"] * axis.tail.exposed
    if harms:
        scale = "Measure it with Numeric(scale='rank'), or code" if flattens else "Code"
        warn(
            f"Column {axis.name!r} has a long tail: a few extreme values {'. They also '.join(harms)}. "
            f"{scale} its top or bottom with Numeric(clip=(low, high))."
        )


def _warn_of_kept_column(name: str, sensitive: str | None, dtype: pl.DataType, counts: KeyCounts) -> bool:
    """Whether the column is to blame on its own."""
    distinct, rows, guessed, *_ = counts
    if rows < _FEW_ROWS:
        return False
    if distinct >= _NEARLY_ALL * rows:
        warn(
            f"The keep column {name!r} looks like a key: nearly all of its values are unique. Whoever "
            "knows one finds that person's row. Leave it out of keep, or make it a quasi-identifier."
        )
    # One row of each group is guessed right by construction, so it is not counted.
    elif sensitive is not None and guessed - distinct >= _NEARLY_ALL * (rows - distinct) >= _FEW_ROWS / 2:
        warn(
            f"The keep column {name!r} determines the sensitive column {sensitive!r} in nearly every "
            "row, so it gives away what the clusters hide. Leave it out of keep."
        )
    elif is_repeating_key(name, dtype, distinct, rows):
        warn(
            f"The keep column {name!r} looks like a key that repeats, such as a patient's or a household's "
            f"number: it has {distinct:,} values in {rows:,} rows. It links those rows, and whoever knows "
            "one finds them. Leave it out of keep. If it is the person's key, give it as id= with "
            "repeats='together'."
        )
    else:
        return False
    return True
