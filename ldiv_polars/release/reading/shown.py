"""A legend cut down to the labels that its release shows.

An owner may build a tree or an order from the private table. Whole, it would then list the values of
generalised and suppressed rows, and do so in the table's own order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Entry, Legend
from ldiv_polars.release.reading.outlines import Exact
from ldiv_polars.release.reading.table import Published
from ldiv_polars.space.dictionary import fit_dictionary
from ldiv_polars.space.trees import ROOT
from ldiv_polars.space.values import Table, cells_of, folded


def shown_labels(part: pl.DataFrame, footer: Footer, legend: Legend) -> dict[str, set[str]]:
    """For each column with an order or a tree, its labels that stand in this part of a release."""
    published, found = Published(part, footer, legend), {}
    for name, entry in legend.columns.items():
        if entry.order is not None:
            found[name] = _of_order(published, name, entry.order)
        elif entry.paths is not None and footer.form in ("ranges", "labels"):
            found[name] = set(cells_of(part, name).drop_nulls().unique()) - {ROOT}
    return found


def cut_to_shown(legend: Legend, parts: Sequence[Mapping[str, set[str]]]) -> Legend:
    """`parts` holds the `shown_labels` of every part."""
    columns = {}
    for name, entry in legend.columns.items():
        shown = {label for part in parts for label in part.get(name, ())}
        if entry.order is not None:
            entry = replace(entry, order=[label for label in entry.order if label in shown])
        elif entry.paths is not None:
            entry = _cut_tree(entry, sorted(shown), legend.fold_spellings)
        columns[name] = entry
    return replace(legend, columns=columns)


def _of_order(published: Published, name: str, order: list[str]) -> set[str]:
    column = published.column(name)
    if isinstance(column, Exact):
        codes = column.codes
    else:  # Both ends of a range are held, and a centre is a span of one.
        codes = column.spans.first if published.footer.form == "centers" else column.held.code
    values = column.domain.values.gather(codes).unique()
    dictionary = fit_dictionary(Table(values.to_frame()), values.name, column.domain.fold)
    return {order[place] for place in dictionary.positions(order, "order")}


def _cut_tree(entry: Entry, shown: list[str], fold: bool) -> Entry:
    """Each shown label with the shown labels above it, sorted."""

    def keys(labels: list[str]) -> list[str]:
        return folded(pl.Series(labels, dtype=pl.String)).to_list() if fold else labels

    every = sorted({label for path in entry.paths or () for label in path})
    key_of, spelled = dict(zip(every, keys(every), strict=True)), dict(zip(keys(shown), shown, strict=True))
    leaves: dict[str, set[str]] = {}
    branches: dict[str, set[str]] = {}
    for path in entry.paths or ():
        chain = [spelled.get(key) for key in dict.fromkeys(key_of[label] for label in path)]
        for level, label in enumerate(chain):
            if label is not None:
                above = (each for each in chain[level + 1 :] if each is not None)
                (branches if level else leaves).setdefault(label, set()).update(above)

    def chains(nodes: dict[str, set[str]]) -> list[list[str]]:
        # A label with more labels above it is narrower, and so comes first.
        return sorted(
            [label, *sorted(above, key=lambda each: (-len(branches[each]), each))]
            for label, above in nodes.items()
        )

    return replace(entry, paths=chains(leaves), branches=chains(branches))
