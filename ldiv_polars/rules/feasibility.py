"""Whether a table can be clustered at all, from the counts of its sensitive values."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.wording import counted, with_values


class TooFewRowsError(InputError, InfeasibleError):
    """Fewer rows than one cluster needs: bad input to some callers, an infeasible table to others."""


@dataclass(frozen=True)
class Feasibility:
    """What the counts of a table's sensitive values allow. `feasibility` returns it.

    Attributes:
        feasible: Whether every row can be placed in a valid cluster.
        max_l: The largest l that needs no suppression. Below 2, there is none.
        clusters: The most clusters possible (the paper's p).
        outliers: The fewest rows that must be suppressed (the paper's q).

    Examples:
        >>> import ldiv_polars
        >>> found = ldiv_polars.demo.patients().ldiv.feasibility("diagnosis", l=5)
        >>> found.feasible, found.clusters, found.outliers
        (True, 200, 0)
    """

    feasible: bool
    max_l: int
    clusters: int
    outliers: int


def together(parts: list[Feasibility]) -> Feasibility:
    """The feasibility of a table, from those of its strata."""
    return Feasibility(
        feasible=bool(parts) and all(part.feasible for part in parts),
        max_l=min((part.max_l for part in parts), default=0),
        clusters=sum(part.clusters for part in parts),
        outliers=sum(part.outliers for part in parts),
    )


def too_few_rows(rows: int, l: int) -> TooFewRowsError:
    if not rows:
        return TooFewRowsError(
            "The table is empty: it has no rows to cluster. Check the source and its filters."
        )
    return TooFewRowsError(
        f"The table has too few rows: {rows:,}, while one cluster needs l={l}. Lower l, or add rows."
    )


def infeasible(
    overall: Feasibility, l: int, values: pl.Series | None, counts: Longs, stratum: str | None
) -> InfeasibleError:
    """Why there is no clustering. `counts` are those of `values`, in the table or the described stratum."""
    rows = int(np.sum(counts))
    where = "the table" if stratum is None else "a stratum of by="
    details = [] if stratum is None else [f"the stratum is {stratum}"]
    if values is None or rows < l:
        cause = f"{where} has only {counted(rows, 'row')}"
    else:
        top, distinct = int(np.max(counts)), int(np.count_nonzero(counts))
        cause = (
            f"one value of column {values.name!r} is too common in {where}, with {top:,} of {rows:,} rows "
            f"({top / rows:.1%}), above the limit of 1/{l}"
        )
        if distinct < l:
            cause += (
                f", and there {'is' if distinct == 1 else 'are'} only {counted(distinct, 'distinct value')}"
            )
        value = values[int(np.argmax(counts))]
        details.append(f"the commonest value is {'missing (null)' if value is None else repr(value)}")
    largest = (
        f"The largest l that works is {overall.max_l}." if overall.max_l > 1 else "No l works on all rows."
    )
    if overall.clusters:
        remedy = (
            f"At l={l}, {counted(overall.outliers, 'row')} would have to go: outliers='suppress' drops them."
        )
    else:
        remedy = f"At l={l} all {overall.outliers:,} rows would have to go: "
        remedy += "lower l, or add rows with other values."
    message = f"No valid clustering exists at l={l}: {cause}. {largest} {remedy}"
    return InfeasibleError(with_values(message, "; ".join(details)) if details else message)
