"""The wider rules worked out again, in exact fractions, with brute force and random cases."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
from oracle import _subsets

from ldiv_polars.rules.coded import CodedColumn, CodedRule

KINDS = ("k", "l", "harmless", "distinct", "equality", "rank", "missing")


def column(codes, l=0, harmless=(), distinct=0, t=np.inf, ordered=False, has_missing=False):
    counts = np.bincount(codes)
    protected = ~np.isin(np.arange(len(counts)), harmless)
    codes = np.asarray(codes, np.int32)
    return CodedColumn(codes, protected, l, distinct, t, ordered, has_missing, counts / len(codes))


def _distance(held, everyone, ordered, missing_first):
    values = sorted(set(everyone))
    if missing_first:
        values.insert(0, values.pop())
    gaps = [Fraction(held.count(v), len(held)) - Fraction(everyone.count(v), len(everyone)) for v in values]
    return sum(map(abs, accumulate(gaps))) / max(len(values) - 1, 1) if ordered else sum(map(abs, gaps)) / 2


def is_valid(rule, rows, missing_first=(False, True)):
    """Whether these rows are a valid cluster, with missing values ranked in each of these ways."""
    persons = np.asarray(rows) if rule.persons is None else rule.persons[rows]
    if rule.persons is not None and np.isin(rule.persons, persons).sum() > len(rows):
        return False
    people = len(set(persons.tolist()))
    for each in rule.columns:
        held = each.codes[rows].tolist()
        for value in set(held) if each.l else ():
            holders = len(set(persons[each.codes[rows] == value].tolist()))
            if each.protected[value] and (
                held.count(value) * each.l > len(held) or holders * each.l > people
            ):
                return False
        if len(set(held)) < each.distinct:
            return False
        has_missing = each.has_missing and each.codes.max() == len(each.protected) - 1
        for first in missing_first if each.t < np.inf else ():
            if _distance(held, each.codes.tolist(), each.ordered, first and has_missing) > each.t + 1e-9:
                return False
    return people >= rule.size


def least_radius(matrix, rule, missing_first=(False, True)):
    """r*, over all valid clusterings of all rows."""
    members, part, rest = _subsets(len(matrix))
    radii = np.full(len(members), np.inf)
    for subset in np.flatnonzero(members.sum(axis=1) >= rule.size):
        rows = np.flatnonzero(members[subset])
        if is_valid(rule, rows, missing_first):
            radii[subset] = matrix[np.ix_(rows, rows)].max(axis=1).min()
    best = np.full(len(members), np.inf)
    best[0] = 0.0
    for _ in matrix:
        np.minimum.at(best, part | rest, np.maximum(radii[part], best[rest]))
    return best[-1]


def random_column(random, rows, kind):
    codes = np.unique(random.integers(0, random.integers(2, 7), rows), return_inverse=True)[1]
    level = int(random.integers(2, 4))
    if kind in ("l", "harmless"):
        return column(codes, level, [np.bincount(codes).argmax()] if kind == "harmless" else ())
    if kind in ("k", "distinct"):
        return column(codes, distinct=level * (kind == "distinct"))
    t = float(random.choice([0.1, 0.2, 0.25, 0.4]))
    return column(codes, t=t, ordered=kind != "equality", has_missing=kind == "missing")


def random_rule(random, rows, kinds, together=False):
    """A rule with a column of each kind. The rows need not be able to meet it."""
    columns = tuple(random_column(random, rows, kind) for kind in kinds)
    persons = np.unique(random.integers(0, rows, rows), return_inverse=True)[1].astype(np.int32)
    size = max([int(random.integers(1, 5)), *(each.l for each in columns)])
    return CodedRule(size, columns, persons if together else None)
