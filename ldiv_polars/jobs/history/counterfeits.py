"""The release of clusters that have gaps: each gap becomes a row that looks like the others."""

from dataclasses import replace

import numpy as np
import polars as pl

from ldiv_polars.engine.problem import Floats, Ints, Longs
from ldiv_polars.jobs.history.census import Census
from ldiv_polars.release.footer import Form
from ldiv_polars.release.forms import numbered_release
from ldiv_polars.space.dictionary import fit_dictionary
from ldiv_polars.space.values import Table


def filled_release(
    census: Census, labels: Ints, signatures: pl.Series, lots: Floats, form: Form
) -> tuple[pl.DataFrame, Longs]:
    """The release, and each cluster's number in it. `lots` holds two secret numbers for each row.

    A centre can show whose quasi-identifiers were counted twice, and equal `keep` cells can pair a
    counterfeit with its lender's row. The lenders are drawn apart, so that the two do not add up to a name.
    """
    layout, dictionary = census.layout, census.layout.sensitive
    assert dictionary is not None
    seats = pl.DataFrame({"label": np.arange(len(signatures), dtype=np.int32), "value": signatures})
    taken = pl.DataFrame({"label": labels, "value": census.codes})
    gaps = seats.explode("value").join(taken, on=["label", "value"], how="anti", maintain_order="left")
    wanting = gaps["label"].to_numpy()
    real = np.flatnonzero(labels >= 0)
    looks, keeps = (np.concatenate([real, _lenders(labels, wanting, lot)]) for lot in lots.T)
    values = census.values.gather(np.concatenate([census.codes[real], gaps["value"].to_numpy()]))
    rows = pl.DataFrame(
        {
            name: values
            if name == dictionary.name
            else cells.gather(keeps if name in layout.roles.keep else looks)
            for name, cells in census.rows.to_dict().items()
        }
    )
    layout = replace(
        layout,
        sensitive=fit_dictionary(Table(rows), dictionary.name, dictionary.fold),
        schema=layout.schema | {dictionary.name: values.dtype},
    )
    return numbered_release(rows, labels[looks], layout, form)


def _lenders(labels: Ints, wanting: Ints, lots: Floats) -> Longs:
    """A member for each gap, in the order of their lots. `wanting` holds the gaps' clusters, ascending."""
    rows = np.flatnonzero(np.isin(labels, wanting))
    rows = rows[np.lexsort((lots[rows], labels[rows]))]
    first, last = (np.searchsorted(labels[rows], wanting, side) for side in ("left", "right"))
    turn = np.arange(len(wanting)) - np.searchsorted(wanting, wanting)
    return np.asarray(rows[first + turn % (last - first)])
