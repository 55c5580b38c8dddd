"""The sort behind the canonical order takes short cuts, which must agree with a plain stable sort."""

import numpy as np
import polars as pl
import pytest

from ldiv_polars.space.order import sorted_rows

POOLS = {
    "ordinary": [0.5, 1.25, -3.0, 7.0],
    "too close to tell apart when rounded": [0.0, 1.0, 1 + 2**-52, 1 + 2**-51, 1e9],
    "both zeros": [-0.0, 0.0, 1.0],
    "a width that overflows": [-1e308, 0.0, 1e308],
    "the smallest width": [0.0, 5e-324],
    "constant": [2.0],
    "infinite": [-np.inf, 0.0, np.inf],
    "not a number": [np.nan, 1.0, 2.0],
    "missing": [None, 1.0, 2.0],
}


@pytest.mark.parametrize("rows", [0, 1, 2, 256, 1000])
@pytest.mark.parametrize("pool", POOLS)
def test_rows_are_sorted_by_their_keys_then_by_position(pool, rows):
    random = np.random.default_rng(rows)
    first = pl.Series(POOLS[pool], dtype=pl.Float64).gather(random.integers(len(POOLS[pool]), size=rows))
    second = random.integers(3, size=rows)
    table = pl.DataFrame({"first": first, "second": second}).with_row_index()
    for keys, names in (([first, (second, 3)], ["first", "second"]), ([(second, 3)], ["second"])):
        expected = table.sort(*names, "index", nulls_last=True)["index"]
        assert sorted_rows(keys, rows).tolist() == expected.to_list()
