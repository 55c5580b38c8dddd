"""Sites, and who sits at them: the input and output of a flow."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.metric import distances_to

UNLIMITED = 1 << 40


class Sites(NamedTuple):
    """Places that take rows. A site stands for one or more clusters around the same item."""

    items: Ints
    slots: Longs  # how many rows of one value it takes
    barred: Ints  # a value that it takes none of, or -1


class Seats(NamedTuple):
    """A flow: amounts[e] rows of items[e] sit at sites[e]."""

    items: Ints
    sites: Ints
    amounts: Longs

    def take(self, edges: Flags | Longs) -> "Seats":
        return Seats(self.items[edges], self.sites[edges], self.amounts[edges])

    def merged(self, count: int) -> "Seats":
        """One edge for each pair of a site and one of `count` items, and none that is empty."""
        keys, inverse = np.unique(self.sites.astype(np.int64) * count + self.items, return_inverse=True)
        amounts = np.bincount(inverse, self.amounts, len(keys)).astype(np.int64)
        return Seats((keys % count).astype(np.int32), (keys // count).astype(np.int32), amounts).take(
            amounts != 0
        )

    def plus(self, other: "Seats") -> "Seats":
        items, sites = np.concatenate([self.items, other.items]), np.concatenate([self.sites, other.sites])
        return Seats(items, sites, np.concatenate([self.amounts, other.amounts]))

    def by_item(self, count: int) -> Longs:
        return np.bincount(self.items, self.amounts, count).astype(np.int64)

    def by_site(self, count: int) -> Longs:
        return np.bincount(self.sites, self.amounts, count).astype(np.int64)


NOBODY = Seats(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int64))


def lengths(items: Items, sites: Sites, seats: Seats) -> Floats:
    """How far each seat is from its site."""
    return distances_to(
        items.space.take(seats.items), items.space.points.take(sites.items[seats.sites], axis=0)
    )
