"""Brute force, the validator and the test cases that both engines share.

It takes only the containers from the product: distances, radii and counts are worked out again here.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ldiv_polars.engine.problem import SUPPRESSED, Problem
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER, MATRIX, MISSING, Features, Space

MOST_ROWS = 11
ROUNDING = 1e-12
"""Computed distances keep the triangle inequality only up to rounding. The factor gets no such slack."""


class Optimum(NamedTuple):
    r_star: float
    d_star: float
    suppressed: int


@cache
def _subsets(rows):
    """Each subset's members, and each way to split a subset into a part with its first row, and the rest."""
    members = (np.arange(1 << rows)[:, None] >> np.arange(rows)) & 1 == 1
    part = rest = np.zeros(1, np.int64)
    for row in range(rows):
        part = np.concatenate([part, part | 1 << row, part])
        rest = np.concatenate([rest, rest, rest | 1 << row])
    whole = part | rest
    first = whole & -whole & part != 0
    return members, part[first], rest[first]


def optimum(matrix, values, l):
    """The least radius and the least diameter among clusterings that suppress the fewest rows."""
    rows = len(matrix)
    assert rows <= MOST_ROWS
    members, part, rest = _subsets(rows)
    sizes = members.sum(axis=1)
    valid = sizes >= l
    if values is not None:
        for value in np.unique(values):
            valid &= members[:, np.asarray(values) == value].sum(axis=1) <= 1
    farthest = np.zeros((1, rows))
    for row in range(rows):
        farthest = np.concatenate([farthest, np.maximum(farthest, matrix[:, row])])
    radii = np.where(members, farthest, np.inf).min(axis=1)
    diameters = np.where(members, farthest, 0.0).max(axis=1)

    part, rest = part[valid[part]], rest[valid[part]]
    found = []
    for cost in (radii, diameters):
        best = np.full(1 << rows, np.inf)
        best[0] = 0.0
        for _ in range(rows // l):
            np.minimum.at(best, part | rest, np.maximum(cost[part], best[rest]))
        kept = int(sizes[np.isfinite(best)].max())
        found.append(float(best[sizes == kept].min()))
    return Optimum(found[0], found[1], rows - kept)


def _fewest_suppressed(values, l):
    """For tables past brute force: k clusters take at most k rows of a value, and need k * l in all."""
    if values is None:
        return 0
    counts = np.bincount(values)
    kept = [int(np.minimum(counts, clusters).sum()) for clusters in range(len(values) // l + 1)]
    return len(values) - max(rows for clusters, rows in enumerate(kept) if rows >= clusters * l)


def validate(matrix, values, l, clustering):
    """Assert all that the interface promises. Up to MOST_ROWS rows, compare with and return the Optimum."""
    labels, radius, lower_bound = clustering
    assert labels.dtype == np.int32
    assert labels.shape == (len(matrix),)
    used = np.unique(labels[labels != SUPPRESSED])
    assert used.tolist() == list(range(len(used))), "labels are not dense"
    true_radius = 0.0
    for label in used:
        members = np.flatnonzero(labels == label)
        assert len(members) >= l, "a cluster is too small"
        if values is not None:
            assert len(np.unique(np.asarray(values)[members])) == len(members), "a value repeats"
        true_radius = max(true_radius, matrix[np.ix_(members, members)].max(axis=1).min())
    assert abs(radius - true_radius) <= ROUNDING * true_radius, f"radius {radius} is really {true_radius}"

    best = optimum(matrix, values, l) if len(matrix) <= MOST_ROWS else None
    suppressed = int((labels == SUPPRESSED).sum())
    fewest = _fewest_suppressed(values, l) if best is None else best.suppressed
    assert suppressed == fewest, f"{suppressed} rows suppressed, not the fewest, {fewest}"
    factor = 20 if suppressed else 2
    assert radius <= factor * lower_bound, f"radius {radius} is above {factor} * {lower_bound}"
    r_star = true_radius if best is None else best.r_star
    assert lower_bound <= r_star * (1 + ROUNDING), f"lower bound {lower_bound} is above {r_star}"
    if values is not None and len(np.unique(values)) == 2:
        assert radius <= r_star * (1 + ROUNDING), f"two values, but radius {radius} is above r* {r_star}"
    return best


def shortest_paths(lengths):
    """The metric completion of a graph, given with infinity for an absent edge."""
    matrix = np.minimum(lengths, lengths.T)
    np.fill_diagonal(matrix, 0.0)
    for via in range(len(matrix)):
        matrix = np.minimum(matrix, matrix[:, [via]] + matrix[[via], :])
    return np.where(np.isfinite(matrix), matrix, matrix[np.isfinite(matrix)].max() + 1)


def _features(spans, codes):
    share = 1 / max(spans.shape[1] + codes.shape[1], 1)
    return Features(
        np.ascontiguousarray(spans, np.float32),
        np.full(spans.shape[1], share, np.float32),
        np.ascontiguousarray(codes, np.int32),
        (share / np.maximum(codes.max(axis=0), 1)).astype(np.float32),
    )


def matrix_problem(matrix, values, l):
    """The Problem of a matrix of distances. It has no columns to measure loss on."""
    rows = len(matrix)
    space = Space(np.arange(float(rows)).reshape(rows, 1), np.ones(1), 0, MATRIX, np.array(matrix, float))
    values = None if values is None else np.array(values, np.int32)
    return Problem(space, _features(np.empty((rows, 0)), np.empty((rows, 0))), values, l)


def _random_graph(random, rows):
    lengths = random.integers(1, random.choice([2, 4, 50]), (rows, rows)).astype(float)
    return shortest_paths(np.where(random.random((rows, rows)) < random.uniform(0.1, 0.4), lengths, np.inf))


def _random_table(random, rows, values, l):
    spheres = int(random.random() < 0.1)
    categories = int(random.integers(3)) if random.random() < 0.5 else 0
    numbers = int(random.integers(0 if categories else 1, 4))
    spans = random.random((rows, 3 * spheres + numbers)) ** random.choice([1, 1, 4])
    if random.random() < 0.4:
        steps = random.choice([1, 3, 4, 10])
        spans = np.round(spans * steps) / steps
    if random.random() < 0.25:
        spans[:, 3 * spheres :][random.random((rows, numbers)) < 0.2] = MISSING
    codes = random.integers(0, random.integers(2, 5), (rows, categories))
    if random.random() < 0.25:
        copied = random.integers(0, random.integers(1, rows + 1), rows)
        spans, codes = spans[copied], codes[copied]
    for column in codes.T:
        column[:] = np.unique(column, return_inverse=True)[1]

    points = np.ascontiguousarray(np.hstack([spans, codes]), float)
    weights = random.uniform(0.2, 1, points.shape[1]) if random.random() < 0.3 else np.ones(points.shape[1])
    weights[1 : 3 * spheres] = 0
    weights /= weights.sum()
    gaps = np.abs(points[:, None] - points[None])
    if spheres:
        gaps[..., 0] = np.sqrt((gaps[..., :3] ** 2).sum(axis=2))
    gaps = np.minimum(gaps, 1)
    norm = int(random.choice([GOWER, GOWER, EUCLIDEAN, CHEBYSHEV]))
    matrix = {
        GOWER: (weights * gaps).sum(axis=2),
        EUCLIDEAN: np.sqrt((weights * gaps * gaps).sum(axis=2)),
        CHEBYSHEV: (weights * gaps).max(axis=2),
    }[norm]
    space = Space(points, weights, spheres, norm, np.empty((0, 0)))
    return Problem(space, _features(spans, codes), values, l), matrix


def _random_values(random, rows, l, outliers):
    """Dense codes for which some cluster exists, and rows must go exactly if `outliers`."""
    while True:
        kinds = min(rows, l + int(random.choice([0, 0, 1, 1, 2, 4])))
        if outliers or random.random() < 0.6:
            values = random.choice(kinds, rows, p=random.dirichlet(np.full(kinds, 2.0)))
        else:
            values = random.permutation(np.arange(rows) % kinds)
        values = np.unique(values, return_inverse=True)[1].astype(np.int32)
        if values.max() + 1 >= l and (np.bincount(values).max() > rows // l) == outliers:
            return values


def small_cases(seed, count, outliers, *, most_rows=MOST_ROWS):
    """Yield `count` pairs (problem, matrix). With `outliers` each must suppress a row; without, none must.

    They hold ties, duplicates, skew, missing numbers, categories, positions, weights, each norm, graph
    metrics, two values and, without outliers, r-gathering.
    """
    random = np.random.default_rng(seed)
    for _ in range(count):
        l = int(random.choice([2, 2, 2, 3, 3, 3, 4, 5]))
        rows = int(random.integers(l + outliers, most_rows + 1, 2).max())
        gathering = not outliers and random.random() < 0.15
        values = None if gathering else _random_values(random, rows, l, outliers)
        if random.random() < 0.25:
            matrix = _random_graph(random, rows)
            yield matrix_problem(matrix, values, l), matrix
        else:
            yield _random_table(random, rows, values, l)


def harmless_cases(seed, count, outliers):
    """As `small_cases`, with one value harmless. Also yields the paper's colours: one for each such row."""
    random = np.random.default_rng(seed)
    while count:
        l = int(random.choice([2, 2, 3, 3, 4, 5]))
        rows = int(random.integers(l, MOST_ROWS + 1, 2).max())
        kinds = int(random.integers(2, 5))
        drawn = random.choice(kinds, rows, p=random.dirichlet(np.full(kinds, 1.5)))
        values = np.unique(drawn, return_inverse=True)[1].astype(np.int32)
        harmless = int(random.integers(values.max() + 1))
        colours = np.where(values == harmless, kinds + np.arange(rows), values)
        if len(set(colours)) < l or (_fewest_suppressed(colours, l) > 0) != outliers:
            continue
        if random.random() < 0.25:
            matrix = _random_graph(random, rows)
            problem = matrix_problem(matrix, values, l)
        else:
            problem, matrix = _random_table(random, rows, values, l)
        count -= 1
        yield problem._replace(harmless=harmless), matrix, colours


def hard_case(seed, paths, extra_edges):
    """Section 3's family as (problem, matrix): l = 3, three colours, 3 * paths rows, and r* = 1.

    The metric is that of a properly coloured graph with a planted P3-partition and up to `extra_edges` more.
    """
    random = np.random.default_rng(seed)
    rows = 3 * paths
    planted = random.permutation(rows).reshape(paths, 3)
    values = np.empty(rows, np.int32)
    values[planted] = random.permuted(np.tile(np.arange(3), (paths, 1)), axis=1)
    lengths = np.full((rows, rows), np.inf)
    lengths[planted[:, 0], planted[:, 1]] = lengths[planted[:, 1], planted[:, 2]] = 1
    allowed = np.argwhere(np.triu(values[:, None] != values) & np.isinf(np.minimum(lengths, lengths.T)))
    extra = random.permutation(allowed)[:extra_edges]
    lengths[extra[:, 0], extra[:, 1]] = 1
    matrix = shortest_paths(lengths)
    return matrix_problem(matrix, values, 3), matrix
