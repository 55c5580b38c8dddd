"""Lower bounds on r*, and the check that a forest is within its factor of them."""

import math

import numpy as np

from ldiv_polars.engine.problem import SUPPRESSED, Clustering
from ldiv_polars.graph.instance import Forest, Instance

ROUNDING = 1e-12
"""How far, as a share, computed distances are allowed to miss the triangle inequality."""


def neighbour_bound(instance: Instance) -> float:
    """A lower bound on r* that needs no triangle inequality. Not in the paper. Cost: O(rows² log rows).

    A centre must reach l colours. A row that is kept is a centre, or is reached by a centre of another
    colour. And min(p, its size) rows of each colour class are kept.
    """
    matrix, classes = instance.matrix, instance.colour_classes()
    to_colour = np.stack([matrix[:, rows].min(axis=1) for rows in classes], axis=1)
    reach = np.sort(to_colour, axis=1)[:, instance.l - 1]
    may_centre = np.not_equal.outer(instance.colours, instance.colours) | np.eye(instance.rows, dtype=bool)
    needs = np.where(may_centre, np.maximum(matrix, reach), np.inf).min(axis=1)
    clusters = instance.quota().clusters
    return max(float(np.sort(needs[rows])[:clusters].max()) for rows in classes)


def certify(instance: Instance, forest: Forest, lower_bound: float, factor: int) -> Clustering | None:
    """The forest as a result with radius <= factor * lower_bound exactly, or None if it is too wide."""
    radius = instance.radius(forest)
    if radius > factor * math.nextafter(lower_bound, math.inf) * (1 + ROUNDING):
        return None
    lower_bound = min(max(lower_bound, radius / factor), radius)
    if radius > factor * lower_bound:
        lower_bound = math.nextafter(lower_bound, math.inf)
    labels = np.full(instance.rows, SUPPRESSED, np.int32)
    for label, star in enumerate(sorted(forest, key=min)):
        labels[star] = label
    return Clustering(labels, radius, lower_bound)
