"""A description of a release for its reader. It is made from the published file, so it is safe to pass on."""

import textwrap

import polars as pl

from ldiv_polars.insight.promises import promises
from ldiv_polars.release.legend import Entry
from ldiv_polars.release.reading.table import Published
from ldiv_polars.space.values import plain_dtype
from ldiv_polars.wording import counted, listed

_WIDTH = 100
_CELLS = {
    "ranges": [
        "A pair of columns that end in _min and _max is a range, with both ends included. Both are null if a "
        "member's value is missing.",
        "A list holds the values of the cluster's members, each once. It does not say how many hold each.",
    ],
    "labels": [
        "[20, 29] is a range, with both ends included. {a, b} is the set of the members' values, where null "
        "is a missing one. A bare value is the cluster's only one.",
        "* means anything, a missing value included. An empty cell is missing for the whole cluster. Text in "
        "double quotes is a JSON string.",
    ],
    "centers": [
        "A quasi-identifier shows the cluster's centre, which may or may not be a member's own value. Each "
        "column's centre is found on its own, so together they can be a combination that nobody has.",
        "size is the cluster's number of rows, and radius is the distance from its centre to its furthest "
        "member. A centre bounds no single column, so a crosstab's bounds are wide.",
    ],
    "anatomy": [
        "Quasi-identifiers are exact. A sensitive column lists the values of all the cluster's members, "
        "sorted, and repeats that list on each of its rows. The order says nothing of who holds which."
    ],
}
_OPEN_ENDS = {
    "ranges": "a range that reaches an end is null on that side",
    "labels": "a range that reaches an end shows -inf or inf on that side",
}
_CAUTIONS = [
    "Do not group or filter by a range or a list, which miscounts. Use "
    "ldiv_polars.read_release(path).crosstab(...) for counts with bounds, and .sample() for a plain table.",
    "Do not take the release for the whole source. Rows may have been left out, and if so not at random. "
    "Ask the publisher.",
]
_WEAKER = (
    "Do not read a weak association as none. The rule mixes sensitive values within each cluster, so their "
    "ties to the quasi-identifiers are weaker here than in the source."
)


def codebook(published: Published, counterfeits: int) -> str:
    footer, rows = published.footer, counted(published.frame.height, "row")
    cautions = [*_CAUTIONS, *[_WEAKER] * bool(footer.rule.columns)]
    if counterfeits:
        cautions.append(
            f"Do not take each row for a person. The release has {counted(counterfeits, 'counterfeit row')}, "
            "and does not say which. crosstab and sample allow for that."
        )
    if footer.rule.together:
        cautions.append("Do not take a count of rows for one of people. A person can have several rows.")
    if footer.form == "anatomy" and len(footer.rule.columns) > 1:
        cautions.append("Do not pair the items of two lists. Each list is sorted on its own.")
    columns = [f"{name!r}: {_column(published, name)}" for name in published.names]
    sections = {
        "Columns": ["'cluster': the number of the row's cluster, a group of similar people.", *columns],
        "Rules": promises(footer.rule, counterfeits),
        "How to read a cell": _CELLS[footer.form],
        "What not to conclude": cautions,
    }
    lines = [
        f'This release has {rows} in {counted(len(published.sizes), "cluster")}, in the form "{footer.form}".'
    ]
    for title, items in sections.items():
        lines += ["", title]
        lines += [textwrap.fill(item, _WIDTH, initial_indent="- ", subsequent_indent="  ") for item in items]
    return "\n".join(lines)


def _column(published: Published, name: str) -> str:
    footer, entry, parts = published.footer, published.legend.entry(name), published.parts[name]
    dtype = plain_dtype(published.frame.schema[parts[0]])  # An Enum would list its categories.
    if name in footer.by:
        return f"a stratum, which no cluster crosses. {dtype}, unchanged."
    if name in footer.keep:
        return f"passed through. {dtype}, unchanged."
    if name not in footer.qi:
        return f"sensitive. {dtype}, with its values unchanged."
    shown = f", as {parts[0]!r} and {parts[1]!r}" if len(parts) > 1 else ""
    is_label = footer.form == "ranges" and len(parts) == 1 and dtype == pl.String
    if footer.form == "labels" and entry.dtype is not None and entry.dtype != ["String"]:
        shown = f", which spells {entry.dtype[0]}"
    notes = _notes(name, entry, footer.form, is_label)
    return " ".join([f"a quasi-identifier. {dtype}{shown}.", *notes])


def _notes(name: str, entry: Entry, form: str, is_label: bool) -> list[str]:
    notes = []
    if entry.order:
        order = listed(entry.order, len(entry.order))
        notes.append(f"The values that it shows are, lowest first, {order}. Others may lie between them.")
    elif entry.kind == "ordinal" and entry.order is None:
        notes.append("Its values are ordered by their numbers.")
    if form in _OPEN_ENDS and (is_label or entry.kind == "hierarchy"):
        tree = "a hierarchy" if entry.paths is not None or entry.kind is None else "a hierarchy of prefixes"
        notes.append(f"A cell is the narrowest label of {tree} that covers the cluster; * covers everything.")
    if entry.place is not None:
        is_longitude = form in _OPEN_ENDS and name == entry.place[1]
        notes.append(f"{entry.place[0]!r} and {entry.place[1]!r} are the latitude and longitude of a place.")
        notes += ["A range of longitudes runs east, and may cross the date line."] * is_longitude
    if entry.clip is not None and any(entry.clip):
        ends = " or ".join(
            f"{side} {end}" for side, end in zip(("below", "above"), entry.clip, strict=True) if end
        )
        notes.append(
            f"A value {ends} counts as that end{f', and {_OPEN_ENDS[form]}' if form in _OPEN_ENDS else ''}."
        )
    return notes
