"""A column of the form "labels", parsed into the ranges or sets that it spells."""

import json
import re

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.release.reading.hierarchies import from_hierarchy
from ldiv_polars.release.reading.outlines import Context, Outline, from_lists, from_ranges
from ldiv_polars.release.text import from_text, guessed_dtype
from ldiv_polars.space.values import plain_dtype

_ITEM = r'"(?:[^"\\]|\\.)*"|[^,{}\[\]"]+'
_RANGE = rf"^(?:\(-inf|\[(?<low>{_ITEM})), (?:inf\)|(?<high>{_ITEM})\])$"
_SET = rf"^\{{(?:{_ITEM})(?:, (?:{_ITEM}))+\}}$"
_BARE = rf"^(?:{_ITEM})$"
_NEXT_ITEM = re.compile(rf"(?:^\{{|, )({_ITEM})")


def from_labels(labels: pl.Series, context: Context) -> Outline:
    """Without a legend, a column's kind is told by its syntax, and any syntax may be a hierarchy's too."""
    kind, shown = context.entry.kind or _guessed_kind(labels), context.entry.kind is not None
    if kind == "hierarchy":
        return from_hierarchy(labels, context)
    if kind == "categorical":
        distinct = labels.unique()
        items = pl.Series([_items(label) for label in distinct], dtype=pl.List(pl.String))
        cells = pl.DataFrame({"label": distinct, "cell": items}).explode("cell")
        sets = cells.with_columns(_values(cells["cell"], context)).group_by("label").agg("cell")
        found = labels.to_frame("label").join(sets, on="label", nulls_equal=True, maintain_order="left")
        return from_lists(found["cell"], context, shown)
    mixed = (labels == "*").fill_null(False)
    is_range = labels.str.contains(_RANGE).fill_null(False)
    bare = labels.zip_with(~mixed, labels.clear(len(labels)))
    ends = zip(
        labels.str.extract_groups(_RANGE).struct.unnest(), context.entry.clip or [None] * 2, strict=True
    )
    closed = (end if clip is None else end.fill_null(clip) for end, clip in ends)
    both = _values(pl.concat([end.zip_with(is_range, bare) for end in closed]), context)
    return from_ranges(both[: len(labels)], both[len(labels) :], context, mixed.to_numpy(), shown)


def _guessed_kind(labels: pl.Series) -> str:
    distinct = labels.drop_nulls().unique()
    rest = distinct.filter(~distinct.str.contains(_BARE))
    if len(rest) and rest.str.contains(_RANGE).all():
        return "numeric"
    return (
        "categorical" if len(rest) and rest.str.contains(_SET).all() and "*" not in distinct else "hierarchy"
    )


def _items(label: str | None) -> list[str | None]:
    if label is None or not label.startswith("{"):
        return [label]
    return [None if item == "null" else item for item in _NEXT_ITEM.findall(label)]


def _values(text: pl.Series, context: Context) -> pl.Series:
    quoted = text.filter(text.str.starts_with('"')).unique().to_list()
    text = text.replace(quoted, [json.loads(item) for item in quoted]) if quoted else text
    dtype = plain_dtype(context.entry.source_dtype or guessed_dtype(text))
    values = from_text(text, dtype).alias("cell")
    if values.null_count() > text.null_count():
        raise InputError(
            f"A label of the release is no {dtype.base_type()}, as its footer says. Was it edited?"
        )
    return values
