"""Whether a table can be clustered at all, from the counts of its sensitive values."""

from dataclasses import dataclass

import numpy as np

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.rules.coded import CodedRule, holders
from ldiv_polars.rules.quota import Quota, quota
from ldiv_polars.rules.rule import Rule


class TooFewRowsError(InputError, InfeasibleError):
    """Fewer rows than one cluster needs: bad input to some callers, an infeasible table to others."""


@dataclass(frozen=True)
class Feasibility:
    """What the counts of a table's sensitive values allow. `feasibility` returns it.

    Attributes:
        feasible: Whether every row can be placed in a valid cluster.
        max_l: The largest l that needs no suppression, given the harmless values, bands and classes. Below 2,
            there is none. With several columns it is the least of theirs.
        clusters: The most clusters possible (the paper's p). Beyond the paper's problem it is an upper bound.
        outliers: The rows that `outliers="suppress"` would drop. In the paper's problem that is the fewest
            possible (its q).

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


def too_few_rows(rows: int, rule: Rule) -> TooFewRowsError:
    if not rows:
        return TooFewRowsError(
            "The table is empty: it has no rows to cluster. Check the source and its filters."
        )
    return TooFewRowsError(
        f"The table has too few rows: {rows:,}, while one cluster needs {rule.size}. "
        + rule.advice("add rows")
    )


def in_the_papers_problem(counts: Longs, free: int, l: int) -> Feasibility:
    """From the counts of the protected values, and the number of rows that hold none."""
    rows, top = int(counts.sum()) + free, int(counts.max(initial=1))
    found = Quota(rows // l, 0) if top * l <= rows else quota(counts, l, free)
    return Feasibility(found.clusters > 0 and not found.outliers, rows // top, *found)


def under_a_wider_rule(rule: CodedRule, weights: Longs, kept: Longs) -> Feasibility:
    """For one stratum, from the rows of each entry of the rule and how many of them stay."""
    rows, outliers = int(kept.sum()), int((weights - kept).sum())
    bounds = [people_in(rule, kept) // rule.size, *(rows // max(each.distinct, 1) for each in rule.columns)]
    return Feasibility(not outliers, _largest_l(rule, weights), min(bounds), outliers)


def _largest_l(rule: CodedRule, weights: Longs) -> int:
    """The largest l that these rows meet as one cluster, counted by rows and by people."""
    rows, people = int(weights.sum()), people_in(rule, weights)
    found = people
    for column in [column for column in rule.columns if column.l] or rule.columns:
        counts = np.bincount(column.codes, weights, len(column.protected))[column.protected]
        found = min(found, rows // int(counts.max(initial=1)))
        if rule.persons is not None:
            found = min(found, people // int(holders(column, rule.persons)[column.protected].max(initial=1)))
    return found


def people_in(rule: CodedRule, weights: Longs) -> int:
    return int(weights.sum()) if rule.persons is None else len(np.unique(rule.persons[weights > 0]))
