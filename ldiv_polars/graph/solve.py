"""The entry point: choose the paper's algorithm for the table, search, and certify the result."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ldiv_polars.engine.geometry.metric import pairwise
from ldiv_polars.engine.problem import Clustering, Problem
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.graph import ROW_LIMIT
from ldiv_polars.graph.algorithm1 import algorithm1
from ldiv_polars.graph.certificate import certify, neighbour_bound
from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.outliers import (
    diversity_outliers,
    fortunate_case,
    fortunate_class,
    place_centres,
    tighten,
)
from ldiv_polars.graph.r_gathering import r_gathering
from ldiv_polars.graph.sites import site_groups, sites_outliers
from ldiv_polars.graph.threshold import search_thresholds, threshold_graph
from ldiv_polars.graph.two_colours import two_colours


def solve(problem: Problem) -> Clustering:
    """Valid clusters of all but the fewest rows. The same rows in the same order give the same result.

    Guarantee, in a metric space: lower_bound <= r*, and radius <= 2 * lower_bound, or 20 * lower_bound
    if rows are suppressed. With two values and none harmless, radius == lower_bound.
    """
    if problem.rows > ROW_LIMIT:
        raise InputError(
            f'engine="networkx" takes at most {ROW_LIMIT:,} rows, and was given {problem.rows:,}. '
            'Use the default engine, engine="numba", which gives the same certificate.'
        )
    kinds, colours = np.unique(problem.colours(), return_inverse=True)
    if len(kinds) < problem.l:
        what = "rows" if problem.values is None else "different sensitive values"
        raise InfeasibleError(f"A cluster needs {problem.l} {what}, and there are {len(kinds)}. Lower l.")

    instance = Instance(pairwise(problem.space), colours.tolist(), problem.l)
    factor = 20 if instance.quota().outliers else 2
    for forest, lower_bound in _solutions(instance):
        clustering = certify(instance, forest, lower_bound, factor)
        if clustering is not None:
            return clustering
    raise InputError(
        "The distances break the triangle inequality, so the radius cannot be certified. "
        "Replace each distance by the length of the shortest path between its two rows."
    )


def _solutions(instance: Instance) -> Iterator[tuple[Forest, float]]:
    """Forests, each with a lower bound on r*. Each search ends at a threshold of at most d* <= 2 r*."""
    floor = neighbour_bound(instance)
    colours = len(instance.colour_classes())
    if colours == instance.l == 2:
        yield search_thresholds(instance, partial(two_colours, instance), floor)
        return
    if not instance.quota().outliers:
        attempt = partial(r_gathering if colours == instance.rows else algorithm1, instance)
    elif (centres := fortunate_class(instance)) is not None:
        attempt = partial(fortunate_case, instance, centres)
    else:
        yield from _outlier_solutions(instance, floor)
        return
    forest, threshold = search_thresholds(instance, attempt, floor)
    yield forest, max(floor, threshold / 2)


def _outlier_solutions(instance: Instance, floor: float) -> Iterator[tuple[Forest, float]]:
    """Section 4.1, tightened; then, for when that cannot be certified, the sites that always can.

    The bound comes from the sites alone, so it does not rest on the paper's Lemma 7.
    """
    by_sites, least = search_thresholds(instance, partial(sites_outliers, instance), floor)
    lower_bound = max(floor, least / 2)

    forest, threshold = search_thresholds(instance, partial(diversity_outliers, instance), floor)
    centres = place_centres(instance, threshold_graph(instance, threshold))
    assert centres is not None
    forests = [tighten(instance, centres), forest]
    yield min(forests, key=instance.radius), lower_bound

    groups = site_groups(instance, least)
    assert groups is not None
    forests += [tighten(instance, [site for site, _ in groups]), by_sites]
    yield min(forests, key=instance.radius), lower_bound
