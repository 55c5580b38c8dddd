"""The default engine on tables too large for brute force."""

import numpy as np
import pytest
from by_the_paper import solve_by_the_paper
from oracle import validate
from problems import problem_of

import ldiv_polars
from ldiv_polars.demo import patients
from ldiv_polars.engine.certificate.certify import Certifier
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import distances_to, pairwise
from ldiv_polars.engine.problem import Clustering
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search import packing
from ldiv_polars.engine.search.ties import repetition, runs_of
from ldiv_polars.engine.search.wide import candidates_near
from ldiv_polars.engine.solve import search, solve
from ldiv_polars.errors import AuditError
from ldiv_polars.rules.quota import quota
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER


def run(problem, by_paper=False, effort="fast", threads=2):
    with Runner(threads, progress=False) as runner:
        return solve_by_the_paper(problem, runner) if by_paper else solve(problem, effort, runner)


def check(problem, found):
    """Validity, the fewest outliers and the factor, without a matrix. Gives the mean width."""
    kept = found.labels >= 0
    labels, values = found.labels[kept].astype(np.int64), problem.colours()[kept]
    assert np.bincount(labels).min() >= problem.l
    assert len(np.unique(labels * (values.max() + 1) + values)) == len(labels)
    assert (~kept).sum() == quota(np.bincount(problem.colours()), problem.l).outliers
    assert found.lower_bound <= found.radius <= (2 if kept.all() else 20) * found.lower_bound
    points = problem.space.points[kept][np.argsort(labels)]
    sizes = np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    widths = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
    return float(widths.mean(axis=1) @ sizes) / len(labels)


def planted(random, clusters, l, kinds, outliers):
    """Clusters of radius at most 0.02 about their first rows. Value 0 is in each, and may have strays."""
    centres = np.repeat(random.random((clusters, 3)), l, axis=0)
    points = centres + random.uniform(-0.02, 0.02, centres.shape) * (np.arange(len(centres)) % l > 0)[:, None]
    values = 1 + random.random((clusters, kinds)).argsort(axis=1)[:, :l]
    values[:, 0] = 0
    strays = random.random((outliers, 3))
    return np.vstack([points, strays]), np.concatenate([values.ravel(), np.zeros(outliers, int)])


@pytest.mark.parametrize("by_paper", [False, True], ids=["default", "paper-alone"])
@pytest.mark.parametrize(
    ("l", "kinds", "outliers"), [(2, 3, 0), (3, 3, 0), (5, 200, 0), (4, 6, 900), (2, 2, 900)]
)
def test_the_bound_never_exceeds_a_planted_radius(l, kinds, outliers, by_paper):
    problem = problem_of(*planted(np.random.default_rng(l), 2_000, l, kinds, outliers), l)
    found = run(problem, by_paper)
    check(problem, found)
    assert 0 < found.lower_bound <= 0.02


@pytest.mark.parametrize("by_paper", [False, True], ids=["default", "paper-alone"])
@pytest.mark.parametrize("seed", range(24))
def test_skewed_and_tied_tables_keep_their_certificate(seed, by_paper):
    random = np.random.default_rng(seed)
    rows, l = int(random.integers(100, 700)), int(random.integers(2, 7))
    points = random.random((rows, int(random.integers(1, 5)))) ** random.choice([1, 4])
    points = np.round(points * 5) / 5 if seed % 2 else points
    kinds = l + int(random.choice([0, 1, 3, 100]))
    follows = random.random(rows) < random.choice([0, 0.5, 0.9])
    values = np.where(follows, points[:, 0] * (kinds - 0.01), random.integers(kinds, size=rows)).astype(int)
    problem = problem_of(
        points, None if seed % 6 == 5 else values, l, [GOWER, EUCLIDEAN, CHEBYSHEV][seed % 3]
    )
    validate(pairwise(problem.space), problem.values, l, run(problem, by_paper))


def test_two_values_reach_the_bottleneck_of_a_line():
    random = np.random.default_rng(0)
    left, right = np.sort(random.random(1_500) ** 2), np.sort(random.random(1_500))
    found = run(problem_of(np.concatenate([left, right])[:, None], np.repeat([0, 1], 1_500), 2))
    # On a line, pairing the two values in sorted order is optimal.
    assert found.radius == found.lower_bound == np.abs(left - right).max()


@pytest.mark.parametrize(
    "shares", [[0.2] * 5, [0.6, 0.1, 0.1, 0.1, 0.1], None], ids=["even", "outliers", "plain"]
)
def test_a_table_of_few_distinct_rows_is_solved_as_a_repeated_pattern(shares):
    random = np.random.default_rng(1)
    rows = np.column_stack([random.integers(4, size=(200_000, 2)) / 3, random.choice(5, 200_000, p=shares)])
    rows = rows[np.lexsort(rows.T)]
    problem = problem_of(rows[:, :2], None if shares is None else rows[:, 2], 3)
    assert repetition(problem, runs_of(problem)) is not None
    assert check(problem, run(problem)) < 0.002


def test_threads_do_not_change_the_result_and_effort_lowers_the_loss():
    random = np.random.default_rng(2)
    problem = problem_of(random.random((4_000, 3)), random.integers(9, size=4_000), 5)
    found = [run(problem, effort=effort) for effort in ("fast", "balanced", "best")]
    fast, balanced, best = (check(problem, clustering) for clustering in found)
    assert fast > 1.02 * balanced > 1.03 * best
    for threads in (1, 5):
        assert np.array_equal(run(problem, effort="balanced", threads=threads).labels, found[1].labels)


def test_a_few_wide_clusters_are_narrowed_among_their_neighbours():
    points, values = planted(np.random.default_rng(3), 6_000, 3, 5, 0)
    problem = problem_of(points, values, 3)
    planted_labels = np.repeat(np.arange(6_000, dtype=np.int32), 3)
    # Two clusters some way apart swap their rows of value 0.
    other = 3 * np.argsort(np.abs(points[::3] - points[0]).sum(axis=1))[150]
    labels = planted_labels.copy()
    labels[[0, other]] = labels[[other, 0]]
    with Runner(1, progress=False) as runner:
        certifier = Certifier(problem, 0, labels, 0.01, runner)
        assert certifier.radius > 0.04
        certifier._narrow_nearby(labels, 0.03)
    check(problem, Clustering(np.unique(certifier.labels, return_inverse=True)[1], certifier.radius, 0.015))
    assert certifier.radius <= 0.03
    moved = certifier.labels[::3] != certifier.labels[1::3]
    assert moved.sum() <= 800


@pytest.mark.parametrize(
    "labels", [[0, 0, 0, 1], [0, 1, 0, 1], [0, 0, -1, -1]], ids=["too small", "equal values", "suppressed"]
)
def test_an_invalid_clustering_is_never_returned(labels):
    problem = problem_of(np.zeros((4, 1)), np.array([0, 1, 0, 1] if labels[2] else [0, 1, 2, 1]), 2)

    def spoil(problem, popular, _, refiner):
        refiner.polish = lambda *_: None
        return np.array(labels, np.int32), 0.0, np.inf

    with Runner(1, progress=False) as runner, pytest.raises(AuditError):
        search(problem, "fast", runner, spoil)


def test_the_radius_is_tightened_past_the_certificate_at_almost_no_loss(monkeypatch):
    random = np.random.default_rng(4)
    problem = problem_of(random.random((4_000, 4)), random.integers(20, size=4_000), 5)
    tight = run(problem, effort="balanced")
    monkeypatch.setattr("ldiv_polars.engine.solve.tighten", lambda *_: (2 * tight.lower_bound, 0))
    loose = run(problem, effort="balanced")
    assert tight.radius < 0.9 * loose.radius
    assert check(problem, tight) < 1.01 * check(problem, loose)


def test_large_clusters_are_certified_by_a_corner_without_the_papers_test(monkeypatch):
    monkeypatch.setattr(Certifier, "_search", None)
    random = np.random.default_rng(5)
    problem = problem_of(random.random((6_000, 3)), random.permutation(6_000) % 120, 80)
    check(problem, run(problem))


def test_categories_that_the_cap_keeps_apart_are_not_mixed_to_begin_with(monkeypatch):
    monkeypatch.setattr(Certifier, "_search", None)
    table, qi = patients(12_000), ["age", "sex", "postcode"]
    found = ldiv_polars.solve(table, qi, "diagnosis", 5, effort="fast")
    assert found.max_radius <= 2 * found.lower_bound < 1 / len(qi)


def test_a_sample_finds_most_of_the_nearest_among_many_clusters():
    problem = problem_of(np.random.default_rng(6).random((40_000, 3)), None, 2)
    with Runner(1, progress=False) as runner:
        space = build_tree(problem, runner)[0].space
    shares = []
    for point in space.points[::2_000, None]:
        found, _ = candidates_near(space, point)
        assert len(set(found)) == len(found) < 6_000
        shares.append(np.isin(np.argsort(distances_to(space, point))[:40], found).mean())
    assert np.mean(shares) > 0.9


def test_packed_columns_are_clustered_as_well_as_plain_ones(monkeypatch):
    random = np.random.default_rng(7)
    answers = np.column_stack([random.random((3_000, 18)) < 0.3, random.random(3_000)])
    problem = problem_of(answers, random.integers(8, size=3_000), 4)
    assert packing.pack(problem.features).columns.tolist() == [9, 9]
    packed = check(problem, run(problem, effort="balanced"))
    monkeypatch.setattr(packing, "FEWEST_COLUMNS", 100)
    assert packed == pytest.approx(check(problem, run(problem, effort="balanced")), rel=0.02)
