"""Clustering within signatures (m-invariance)."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.engine.counts import quota
from ldiv_polars.engine.problem import SUPPRESSED, Effort, Ints, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import solve


class Rules(NamedTuple):
    counterfeits: bool
    suppress: bool


def _dense(problem: Problem) -> Problem:
    assert problem.values is not None
    return problem._replace(values=np.unique(problem.values, return_inverse=True)[1].astype(np.int32))


def bound_of(problem: Problem, runner: Runner) -> float:
    assert problem.values is not None
    if not quota(np.bincount(problem.values), problem.l).clusters:
        return 0.0
    return solve(_dense(problem), "fast", runner).lower_bound


def solve_invariant(
    problem: Problem, classes: Ints, table: Ints, before: Ints, rules: Rules, effort: Effort, runner: Runner
) -> Ints:
    assert problem.values is not None
    keys = np.stack([classes, problem.values], axis=1)
    pair = np.unique(keys, axis=0, return_inverse=True)[1]
    order = np.lexsort((before, pair))
    turn = np.empty(problem.rows, np.int64)
    turn[order] = np.arange(problem.rows) - np.searchsorted(pair[order], pair[order])
    labels = np.unique(classes.astype(np.int64) * problem.rows + turn, return_inverse=True)[1]
    if not rules.counterfeits:
        need = np.append((table >= 0).sum(axis=1), problem.l)[classes]
        labels[np.bincount(labels)[labels] < need] = SUPPRESSED
    kept = labels >= 0
    labels[kept] = np.unique(labels[kept], return_inverse=True)[1]
    return labels.astype(np.int32)
