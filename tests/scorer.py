"""The loss and the largest radius of a grouping, straight from their definitions, without the package."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np


class Score(NamedTuple):
    suppressed: int
    smallest_group: int
    all_distinct: bool
    ncp: float
    max_radius: float


def score(frame, qi, sensitive, labels):
    """`labels` has a group for each row of `frame`, or None where the row is suppressed."""
    groups = defaultdict(list)
    for row, label in enumerate(labels):
        groups[label].append(row)
    suppressed = len(groups.pop(None, []))
    columns = [(_numbers if frame[name].dtype.is_numeric() else _categories)(frame[name]) for name in qi]
    values = frame[sensitive].to_list()
    lost, max_radius = float(suppressed), 0.0
    for rows in groups.values():
        gaps, widths = zip(*(measure(rows) for measure in columns), strict=True)
        lost += len(rows) * np.mean(widths)
        max_radius = max(max_radius, np.mean(gaps, axis=0).max(axis=1).min())
    return Score(
        suppressed=suppressed,
        smallest_group=min(map(len, groups.values())),
        all_distinct=all(len({values[row] for row in rows}) == len(rows) for rows in groups.values()),
        ncp=lost / frame.height,
        max_radius=max_radius,
    )


def _numbers(column):
    """A function from a group's rows to their matrix of gaps and their width."""
    numbers = column.to_numpy().astype(float)
    extent = np.nanmax(numbers) - np.nanmin(numbers) or 1.0

    def measure(rows):
        held, missing = numbers[rows], np.isnan(numbers[rows])
        gaps = np.where(missing[:, None] != missing, 1.0, np.nan_to_num(abs(held[:, None] - held) / extent))
        return gaps, gaps.max()

    return measure


def _categories(column):
    values = np.array(column.to_list(), dtype=object)
    others = max(len(set(values)) - 1, 1)

    def measure(rows):
        held = values[rows]
        return (held[:, None] != held).astype(float), (len(set(held)) - 1) / others

    return measure
