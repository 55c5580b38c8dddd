"""What the other engines do for rows that no signature binds."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.general import solve as general
from ldiv_polars.engine.general.bound import lower_bound
from ldiv_polars.engine.invariance.search import compact
from ldiv_polars.engine.invariance.shares import HARMLESS, Shares
from ldiv_polars.engine.problem import SUPPRESSED, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.shards.solve import solve_unproven
from ldiv_polars.engine.solve import quick_bound, solve
from ldiv_polars.rules.coded import CodedColumn, CodedRule


def cluster_by_rule(problem: Problem, shares: Shares, runner: Runner) -> Ints:
    """Quick labels. They are valid if the rows allow that; if not, some are too small or SUPPRESSED."""
    papers = _papers(problem, shares)
    if shares.repeats and not (rule := _coded(papers, shares)).broken():
        return general.solve_unproven(problem.space, problem.features, rule, "fast", runner)[0]
    if not papers.quota().clusters:
        return np.full(problem.rows, SUPPRESSED, np.int32)
    return solve(papers, "fast", runner).labels


def cluster_by_size(problem: Problem, effort: Effort, runner: Runner) -> Ints:
    """Clusters of at least `problem.l` rows, made without a look at the values; or none, of too few rows."""
    if problem.rows < problem.l:
        return np.full(problem.rows, SUPPRESSED, np.int32)
    return solve_unproven(problem._replace(values=None), effort, runner).labels


def bound_of(problem: Problem, shares: Shares, labels: Ints, runner: Runner) -> float:
    """A lower bound on the r* of these rows without a history. `labels` only says where to look."""
    papers, shown = _papers(problem, shares), labels != SUPPRESSED
    if not papers.quota().clusters or not shown.any():
        return 0.0
    if not shares.repeats:
        return quick_bound(papers, labels, runner)
    if (rule := _coded(papers, shares)).broken():
        return 0.0
    return lower_bound(problem.space, rule, compact(np.where(shown, labels, -1 - np.cumsum(~shown))), runner)


def _papers(problem: Problem, shares: Shares) -> Problem:
    """The paper's problem at l, with a code for each class and none skipped."""
    assert problem.values is not None
    classes = shares.counted_as[problem.values]
    return problem._replace(values=compact(classes), l=shares.l, harmless=0 if HARMLESS in classes else -1)


def _coded(papers: Problem, shares: Shares) -> CodedRule:
    assert papers.values is not None
    reference = np.bincount(papers.values) / papers.rows
    protected = np.arange(len(reference)) != papers.harmless
    column = CodedColumn(papers.values, protected, shares.l, 0, np.inf, False, False, reference)
    return CodedRule(shares.size, (column,), None)
