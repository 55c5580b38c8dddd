"""Sites, and the rows that are assigned to them: the input and output of a flow."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distances_to

UNLIMITED = 1 << 40


class UndecidedError(Exception):
    """A flow was given up, which proves nothing."""


class Sites(NamedTuple):
    """Locations that take rows. A site stands for one or more clusters around the same entry."""

    entries: Ints
    capacity: Longs  # how many rows of one protected value it takes
    barred: Ints  # a value that it takes none of, or -1


class Flow(NamedTuple):
    """A flow: amounts[e] rows of entries[e] go to sites[e]."""

    entries: Ints
    sites: Ints
    amounts: Longs

    def take(self, edges: Flags | Longs) -> "Flow":
        return Flow(self.entries[edges], self.sites[edges], self.amounts[edges])

    def merged(self, count: int) -> "Flow":
        """One edge for each pair of a site and one of `count` entries, and none that is empty."""
        keys, inverse = np.unique(self.sites.astype(np.int64) * count + self.entries, return_inverse=True)
        amounts = np.bincount(inverse, self.amounts, len(keys)).astype(np.int64)
        merged = Flow((keys % count).astype(np.int32), (keys // count).astype(np.int32), amounts)
        return merged.take(amounts != 0)

    def plus(self, other: "Flow") -> "Flow":
        return Flow(*(np.concatenate(columns) for columns in zip(self, other, strict=True)))  # type: ignore[arg-type]

    def padded(self, edges: int) -> "Flow":
        """With so many empty edges after its own."""
        return Flow(*(np.pad(column, (0, edges)) for column in self))  # type: ignore[arg-type]

    def by_entry(self, count: int) -> Longs:
        return np.bincount(self.entries, self.amounts, count).astype(np.int64)

    def by_site(self, count: int) -> Longs:
        return np.bincount(self.sites, self.amounts, count).astype(np.int64)


EMPTY_FLOW = Flow(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int64))


def lengths(tree: KdTree, sites: Sites, flow: Flow) -> Floats:
    """The length of each edge of the flow."""
    return distances_to(
        tree.space.take(flow.entries), tree.space.points.take(sites.entries[flow.sites], axis=0)
    )
