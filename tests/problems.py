"""The Problem of an array of points, for the tests of the engine."""

import numpy as np

from ldiv_polars.engine.problem import Problem
from ldiv_polars.space.points import GOWER, Features, Space


def problem_of(points, values, l, norm=GOWER):
    weights = np.full(points.shape[1], 1 / points.shape[1])
    space = Space(np.ascontiguousarray(points), weights, 0, norm, np.empty((0, 0)))
    no_codes = np.empty((len(points), 0), np.int32), np.empty(0, np.float32)
    features = Features(points.astype(np.float32), weights.astype(np.float32), *no_codes)
    values = None if values is None else np.unique(values, return_inverse=True)[1].astype(np.int32)
    return Problem(space, features, values, l)
