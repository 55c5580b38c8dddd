import numpy as np
import pytest
from rule_oracle import KINDS, column, is_valid, random_rule

from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.rules.suppression import kept_counts


def kept_rows(rule, strata):
    return np.flatnonzero(kept_counts(rule, strata, np.ones(len(strata), np.int64)))


@pytest.mark.parametrize("together", [False, True])
def test_each_stratum_ends_valid_or_gone_and_a_feasible_table_stays_whole(together):
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        rows = int(random.integers(4, 60))
        rule = random_rule(random, rows, random.choice(KINDS, random.integers(1, 3)), together)
        people = rule.persons if together else np.arange(rows)
        strata = people * int(random.integers(1, 4)) // (people.max() + 1)
        kept = kept_rows(rule, strata)
        assert np.isin(people, people[kept]).sum() == len(kept)
        assert all(is_valid(rule.take(kept), np.flatnonzero(strata[kept] == s)) for s in set(strata[kept]))
        feasible = all(is_valid(rule, np.flatnonzero(strata == s)) for s in set(strata))
        assert feasible == (len(kept) == rows)
        outcomes.add((feasible, len(kept) > 0))
    assert len(outcomes) == 3


def test_one_share_drops_the_fewest():
    rule = CodedRule(5, (column([0, 1, 2, 3], l=3, harmless=[3]),), None)
    kept = kept_counts(rule, np.zeros(4, np.int32), np.array([1_000_000, 900, 40, 60]))
    assert kept.tolist() == [100, 100, 40, 60]


def test_a_row_that_is_over_in_two_columns_goes_first():
    columns = column([0, 0, 1, 1], l=2, harmless=[1]), column([1, 0, 0, 1], l=2, harmless=[1])
    kept = kept_counts(CodedRule(2, columns, None), np.zeros(4, np.int32), np.array([100, 300, 100, 200]))
    assert kept.tolist() == [100, 200, 100, 200]


@pytest.mark.parametrize("ordered", [False, True])
def test_t_drops_few_from_a_small_skewed_stratum(ordered):
    # The reference stays near a half, so the second stratum may keep 1.5 rows of one value for each other.
    rule = CodedRule(2, (column([0, 1, 0, 1], t=0.1, ordered=ordered),), None)
    kept = kept_counts(rule, np.array([0, 0, 1, 1]), np.array([500_000, 500_000, 1_000, 200]))
    assert kept.tolist() == [500_000, 500_000, 300, 200]


def test_people_with_one_value_are_kept_where_mixed_ones_can_never_be():
    # Five people hold only the rare value, 20 hold both, and 55 hold only the common one.
    persons = np.concatenate([np.arange(5), np.repeat(np.arange(5, 75), 2)]).astype(np.int32)
    codes = [1] * 5 + [0, 1] * 20 + [0, 0] * 45 + [0] * 10
    persons[-10:] = np.arange(70, 80)
    kept = kept_rows(CodedRule(2, (column(codes, l=2),), persons), np.zeros(len(codes), np.int32))
    assert np.bincount(np.array(codes)[kept]).tolist() == [5, 5]
