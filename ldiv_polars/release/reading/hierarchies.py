"""The labels of a hierarchy as runs of its leaves."""

import numpy as np
import polars as pl

from ldiv_polars.release.reading.domain import listed_domain, plain
from ldiv_polars.release.reading.outlines import NOBODY, Context, Outline, Spans
from ldiv_polars.release.text import from_text, guessed_dtype
from ldiv_polars.space.trees import ROOT
from ldiv_polars.space.values import folded, is_text

_LABEL, _CODE = pl.col("label"), pl.col("code")


def from_hierarchy(labels: pl.Series, context: Context) -> Outline:
    """Where the tree is not known, each label stands for itself, as a guess that bounds nothing."""
    labels, entry = plain(labels), context.entry
    is_root = (labels == ROOT).fill_null(False).to_numpy()
    shown = labels.filter(~is_root).drop_nulls().unique().sort()
    is_masked = shown.str.ends_with(ROOT).any() and shown.str.len_chars().n_unique() == 1
    is_known = entry.kind == "hierarchy" or is_masked
    dtype = entry.source_dtype
    if entry.paths is not None:
        under = _listed(_with_stand_ins(entry.paths, entry.branches or []), shown, context.fold)
    elif is_known:
        under = _prefixes(shown, context)
    else:
        under, dtype = pl.DataFrame({"label": shown, "leaf": shown}), dtype or guessed_dtype(shown)
    leaves = _typed(under["leaf"], dtype)
    domain = listed_domain(leaves, False, context.fold)
    runs = (
        pl.DataFrame({"label": under["label"], "code": domain.codes(leaves)})
        .unique()
        .sort("label", "code")
        .group_by("label", run=_CODE - pl.int_range(pl.len()))
        .agg(first=_CODE.min(), last=_CODE.max())
    )
    every = np.arange(len(labels))
    found = (
        pl.DataFrame({"cluster": every, "label": labels})
        .join(runs, on="label", how="left")
        .with_columns(pl.col("first").fill_null(pl.when(_LABEL.is_null()).then(domain.missing).otherwise(0)))
        .with_columns(pl.col("last").fill_null(domain.missing))
        .sort("cluster", "first")
    )
    spans = Spans(*(found[name].to_numpy() for name in Spans._fields))
    branches = [path[0] for path in entry.branches or ()]
    is_wide = labels.str.ends_with(ROOT) if entry.paths is None else labels.is_in(branches)
    unbounded = is_root if is_known else labels.is_not_null().to_numpy()
    return Outline(
        domain, context.sizes, NOBODY, spans, every[unbounded], every[is_wide.fill_null(False).to_numpy()]
    )


def _with_stand_ins(paths: list[list[str]], branches: list[list[str]]) -> list[list[str]]:
    """A label with no listed leaf under it stands in for one."""
    covered = {label for path in paths for label in path} | {label for path in branches for label in path[1:]}
    return [*paths, *(path for path in branches if path[0] not in covered)]


def _listed(paths: list[list[str]], shown: pl.Series, fold: bool) -> pl.DataFrame:
    """Each leaf with each shown label above it, or with null. Leaves of one branch are neighbours."""
    ordered = sorted(paths, key=lambda path: path[::-1])
    rows = [(path[0], label) for path in ordered for label in path]
    pairs = pl.DataFrame(rows, {"leaf": pl.String, "key": pl.String}, orient="row")
    keys = pl.DataFrame({"label": shown, "key": folded(shown) if fold else shown})
    pairs = pairs.with_columns(key=folded(pairs["key"])) if fold else pairs
    return pairs.join(keys, on="key", how="left", maintain_order="left")


def _prefixes(shown: pl.Series, context: Context) -> pl.DataFrame:
    """Each shown code with itself and each shown prefix of it. A prefix of none stands in for one."""
    dtype = context.entry.source_dtype
    is_number = dtype is not None and dtype.is_integer()
    is_prefix, width = shown.str.ends_with(ROOT), max(shown.str.len_chars(), default=0)
    also = [plain(part).drop_nulls().cast(pl.String) for part in context.also]
    leaves = pl.concat([shown.filter(~is_prefix), *(part.str.zfill(width * is_number) for part in also)])
    pairs = [pl.DataFrame({"label": leaves, "leaf": leaves})]
    stems = pl.DataFrame({"label": shown, "stem": shown.str.strip_chars_end(ROOT)}).filter(is_prefix)
    by_length = stems.with_columns(stem=folded(stems["stem"]), length=pl.col("stem").str.len_chars())
    for part in by_length.sort("length", descending=True).partition_by("length"):
        heads = pl.DataFrame({"leaf": leaves, "stem": folded(folded(leaves).str.head(part["length"][0]))})
        stand_in = _LABEL.str.replace_all(ROOT, "0", literal=True) if is_number else _LABEL
        found = part.join(heads, on="stem", how="left").select(_LABEL, pl.col("leaf").fill_null(stand_in))
        pairs.append(found)
        leaves = pl.concat([leaves, found["leaf"]]).unique(maintain_order=True)
    under = pl.concat(pairs)
    return under.with_columns(key=folded(under["leaf"])).sort("key", maintain_order=True)


def _typed(leaves: pl.Series, dtype: pl.DataType | None) -> pl.Series:
    """The leaves in the source's dtype, if every one of them is such a value."""
    if dtype is None or is_text(dtype):
        return leaves
    typed = from_text(leaves, dtype)
    return leaves if typed.has_nulls() else typed
