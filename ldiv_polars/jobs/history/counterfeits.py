"""The release of clusters that have gaps: each gap becomes a row that looks like the others."""

from dataclasses import replace

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.release.footer import Form
from ldiv_polars.release.forms import numbered_release
from ldiv_polars.space.dictionary import fit_dictionary
from ldiv_polars.space.values import Table


def filled_release(
    snapshot: Snapshot, labels: Ints, gaps: pl.DataFrame, draws: Floats, form: Form
) -> tuple[pl.DataFrame, Longs]:
    """The release, and each cluster's number in it. `gaps` holds the `label` and `value` of each
    empty seat, by ascending label, and `draws` two secret numbers for each row.

    A centre can show whose quasi-identifiers were counted twice, and equal `keep` cells can pair a
    counterfeit with its lender's row. The lenders are drawn apart, so that the two do not add up to a name.
    """
    layout, dictionary = snapshot.layout, snapshot.layout.sensitive[0]
    wanting = gaps["label"].to_numpy()
    real = np.flatnonzero(labels >= 0)
    looks, keeps = (np.concatenate([real, _donors(labels, wanting, draw)]) for draw in draws.T)
    values = snapshot.values.gather(np.concatenate([snapshot.codes[real], gaps["value"].to_numpy()]))
    rows = pl.DataFrame(
        {
            name: values
            if name == dictionary.name
            else cells.gather(keeps if name in layout.roles.keep else looks)
            for name, cells in snapshot.rows.to_dict().items()
        }
    )
    layout = replace(
        layout,
        sensitive=(fit_dictionary(Table(rows), dictionary.name, dictionary.fold),),
        schema=layout.schema | {dictionary.name: values.dtype},
    )
    return numbered_release(rows, labels[looks], layout, form)


def _donors(labels: Ints, wanting: Ints, draws: Floats) -> Longs:
    """A member for each gap, in the order of their lots. `wanting` holds the gaps' clusters, ascending."""
    rows = np.flatnonzero(np.isin(labels, wanting))
    rows = rows[np.lexsort((draws[rows], labels[rows]))]
    first, last = (np.searchsorted(labels[rows], wanting, side) for side in ("left", "right"))
    turn = np.arange(len(wanting)) - np.searchsorted(wanting, wanting)
    return np.asarray(rows[first + turn % (last - first)])
