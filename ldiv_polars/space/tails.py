"""Whether a few extreme values of a column stand far from all the others."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.space.values import Table, column

_STEPS = 1_000
_LEAST_ROWS = 50
_FEW_ROWS = 5
_TAIL = 0.01
_FLAT = 0.1


class Tail(NamedTuple):
    flattens: bool = False
    """Without the outer hundredth on each side, the rows cover under a tenth of the range."""
    exposed: bool = False
    """A handful of rows lie half the range away from all others, at an end that is not clipped."""


def tail_of(table: Table, name: str, least: float, most: float, clip: pl.Series) -> Tail:
    """`least` and `most` are the physical extremes, after the clip."""
    low, span = float(least) / 2, float(most) / 2 - float(least) / 2
    if not span:
        return Tail()
    step = ((column(name).to_physical().cast(pl.Float64) / 2 - low) / span).clip(0, 1) * _STEPS
    found = table.run(table.frame.group_by(step=step.cast(pl.Int64, strict=False)).len().drop_nulls())
    counts = np.bincount(found["step"].to_numpy(), found["len"].to_numpy(), _STEPS + 1)
    if (rows := counts.sum()) < _LEAST_ROWS:
        return Tail()
    inner, exposed = _STEPS, False
    for inward, is_shown in zip((counts, counts[::-1]), clip.is_null(), strict=True):
        inner -= int(np.searchsorted(np.cumsum(inward), _TAIL * rows, "right"))
        outermost = np.flatnonzero(inward)[
            : int(np.searchsorted(np.cumsum(inward[inward > 0]), _FEW_ROWS)) + 1
        ]
        exposed |= is_shown and bool((np.diff(outermost) >= _STEPS / 2).any())
    return Tail(inner < _FLAT * _STEPS, exposed)
