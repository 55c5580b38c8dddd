import numpy as np
import pytest
from oracle import ROUNDING, small_cases
from rule_oracle import KINDS, is_valid, least_radius, random_rule

from ldiv_polars.engine.general.solve import solve
from ldiv_polars.engine.runner import Runner

MIXES = [("l", "harmless"), ("distinct", "distinct"), ("harmless", "rank", "distinct")]
RULES = [((kind,), False) for kind in KINDS] + [(mix, False) for mix in MIXES]
RULES += [((), True), (("l",), True), (("harmless", "equality"), True), (("distinct",), True)]


@pytest.mark.parametrize(("kinds", "together"), RULES)
def test_tiny_tables_against_brute_force(kinds, together):
    seed = RULES.index((kinds, together))
    random, close = np.random.default_rng(seed), []
    with Runner(1, progress=False) as runner:
        for problem, matrix in small_cases(seed, 100000, False, most_rows=8):
            rule = random_rule(random, len(matrix), kinds, together)
            feasible = is_valid(rule, np.arange(len(matrix)))
            assert feasible == (not rule.broken())
            if not feasible:
                continue
            labels, radius, bound = solve(problem.space, problem.features, rule, "balanced", runner)
            clusters = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
            assert sum(map(len, clusters)) == len(matrix)
            assert all(is_valid(rule, rows) for rows in clusters)
            assert radius == pytest.approx(max(matrix[np.ix_(c, c)].max(axis=1).min() for c in clusters))
            r_star = least_radius(matrix, rule)
            for first in [False, True] if "missing" in kinds else []:
                assert bound <= least_radius(matrix, rule, [first]) * (1 + ROUNDING)
            assert bound <= r_star * (1 + ROUNDING)
            if kinds in [("k",), ("distinct",)] and not together:
                assert radius <= 2 * bound
            close.append(radius <= 2 * r_star * (1 + ROUNDING))
            if len(close) == 20:
                break
    assert np.mean(close) >= 0.95
