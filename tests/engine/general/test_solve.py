import numpy as np
import pytest
from oracle import ROUNDING, small_cases
from problems import problem_of
from rule_oracle import KINDS, column, least_radius, random_rule

from ldiv_polars.engine.general import rounds
from ldiv_polars.engine.general import solve as general
from ldiv_polars.engine.general.bound import Table, region_bound
from ldiv_polars.engine.general.distinct import certify
from ldiv_polars.engine.general.rounds import Search
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search import ties
from ldiv_polars.errors import AuditError, InfeasibleError
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.points import MATRIX


def solved(points, rule, threads=1):
    """The clustering and its clusters' sizes, once they are seen to be valid."""
    problem = problem_of(points, None, rule.size)
    with Runner(threads, progress=False) as runner:
        found = general.solve(problem.space, problem.features, rule, "fast", runner)
    for label in range(found.labels.max() + 1):
        assert rule.take(found.labels == label).broken() == []
    if rule.persons is not None:
        assert len(set(zip(rule.persons, found.labels, strict=True))) == rule.persons.max() + 1
    assert 0 < found.lower_bound <= found.radius
    return found, np.bincount(found.labels)


def points_and_ranks(rows, seed=0):
    """Points in a square, and ranks that follow the first axis."""
    random = np.random.default_rng(seed)
    points = random.random((rows, 2))
    return points, (points[:, 0] + random.normal(0, 0.2, rows)).argsort().argsort()


def test_the_share_rule_does_not_inherit_the_papers_bound():
    found, _ = solved(
        np.array([[0.0], [0.5], [1.0], [1.0]]), CodedRule(2, (column([0, 0, 1, 1], l=2),), None)
    )
    assert found.lower_bound == found.radius == 0.5


def test_the_threads_do_not_change_the_result():
    points, ranks = points_and_ranks(9000)
    rule = CodedRule(5, (column(ranks // 900, t=0.2, ordered=True),), None)
    one, many = (solved(points, rule, threads)[0] for threads in (1, 3))
    assert (one.labels == many.labels).all()
    assert one[1:] == many[1:]


@pytest.mark.parametrize(
    ("size", "columns"),
    [
        (4, lambda ranks: [column(ranks // 1500, l=2)]),
        (11, lambda ranks: [column(ranks // 1000, l=3)]),
        (3, lambda ranks: [column(ranks // 1000, l=3), column(ranks % 2, l=2)]),
    ],
)
def test_a_table_with_no_row_to_spare_still_has_small_clusters(size, columns):
    points, ranks = points_and_ranks(3000)
    assert solved(points, CodedRule(size, tuple(columns(ranks)), None))[1].max() <= 100


def test_thousands_of_values_by_rank():
    points, ranks = points_and_ranks(3000)
    rule = CodedRule(2, (column(ranks, t=0.15, ordered=True, has_missing=True),), None)
    assert np.median(solved(points, rule)[1]) <= 8


def test_people_with_a_hundred_rows():
    points, ranks = points_and_ranks(2000)
    persons = np.maximum(np.arange(2000) // 100, np.arange(2000) - 990).astype(np.int32)
    assert np.median(solved(points, CodedRule(5, (column(ranks // 200, l=3),), persons))[1]) <= 12


@pytest.mark.parametrize("size", [5, 200])
def test_distinct_keeps_the_factor_where_values_lie_apart(size):
    points, _ = points_and_ranks(3000)
    found, _ = solved(points, CodedRule(size, (column((points[:, 0] * 6).astype(int), distinct=3),), None))
    assert found.radius <= 2 * found.lower_bound


def test_a_repeated_table_is_solved_once(monkeypatch):
    monkeypatch.setattr(ties, "PATTERN_ROWS", 100)
    cells = np.repeat(np.arange(12), 100 + 10 * np.arange(12))
    calls, cut_up = [], general.cut_up
    monkeypatch.setattr(general, "cut_up", lambda *given: calls.append(len(given[2])) or cut_up(*given))
    solved(cells[:, None] / 11, CodedRule(5, (column(cells % 4, l=3),), None))
    assert sum(calls) < len(cells) / 3


def test_a_region_that_lacks_a_value_raises_the_bound():
    # Every row has both values near it, but the left half has too few of the second.
    places = np.linspace(0, 1, 2000)
    values = np.where(places < 0.5, np.arange(2000) % 20 == 0, np.arange(2000) % 20 > 0)
    found, _ = solved(places[:, None], CodedRule(4, (column(values.astype(int), l=2),), None))
    assert found.lower_bound > 0.2


def test_the_bound_from_regions_against_brute_force():
    random, positive = np.random.default_rng(0), 0
    for problem, matrix in small_cases(0, 60, False, most_rows=7):
        rule = random_rule(random, len(matrix), random.choice(KINDS, 1), random.random() < 0.3)
        if problem.space.norm != MATRIX and not rule.broken():
            table = Table(problem.space, rule, np.ones(len(matrix), np.int64), len(matrix))
            bound = region_bound(table, 0.0, matrix.max())
            assert bound <= least_radius(matrix, rule) * (1 + ROUNDING)
            positive += bound > 0
    assert positive >= 10


def test_the_flows_alone_reach_the_factor_for_distinct(monkeypatch):
    monkeypatch.setattr(rounds, "NARROWING_ROUNDS", 0)
    random, narrowed = np.random.default_rng(1), 0
    with Runner(1, progress=False) as runner:
        for problem, matrix in small_cases(1, 150, False, most_rows=8):
            rule = random_rule(random, len(matrix), ["distinct"])
            if rule.broken():
                continue
            search, rows, _ = general._annealed(problem.space, problem.features, rule, "fast", runner)
            search.labels[:] = 0
            bound = certify(search, rule.columns[0].codes[rows], rule.columns[0].distinct, 0.0)
            assert all(not rule.take(rows[search.labels == label]).broken() for label in search.labels)
            assert search.measure()[0].max() <= 2 * bound <= 2 * least_radius(matrix, rule) * (1 + ROUNDING)
            narrowed += len(set(search.labels)) > 1
    assert narrowed >= 10


def test_merging_alone_mends_a_table(monkeypatch):
    monkeypatch.setattr(Search, "_round", lambda *given, **named: (0.0, 0.0))
    monkeypatch.setattr(general, "cut_up", lambda *given: np.arange(len(given[2]), dtype=np.int32))
    points, ranks = points_and_ranks(200)
    assert len(solved(points, CodedRule(3, (column(ranks // 50, l=3),), None))[1]) > 1


def test_an_invalid_result_is_not_returned(monkeypatch):
    monkeypatch.setattr(
        Search, "polish", lambda self, *given: setattr(self, "labels", np.arange(8, dtype=np.int32))
    )
    with pytest.raises(AuditError, match="invalid"):
        solved(points_and_ranks(8)[0], CodedRule(2, (column(np.arange(8) % 2, l=2),), None))


def test_rows_that_are_invalid_as_one_cluster_are_refused():
    with pytest.raises(InfeasibleError):
        solved(points_and_ranks(4)[0], CodedRule(2, (column([0, 0, 0, 1], l=2),), None))
