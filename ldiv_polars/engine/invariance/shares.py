"""The rules that a history can keep, and what binds each row, as arrays."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs

HARMLESS = NO_SEAT = FREE = -1
CLEARED = -2


class Shares(NamedTuple):
    """A cluster has at least `size` rows, and no protected band or class in more than 1/l of them."""

    counted_as: Ints
    """By value: the first value of its band or class, or HARMLESS."""
    l: int
    size: int

    @property
    def repeats(self) -> bool:
        """Whether a cluster may hold a protected class twice. In the paper's problem it may not."""
        return self.size > self.l

    @property
    def has_harmless(self) -> bool:
        return bool((self.counted_as == HARMLESS).any())

    def protects(self, values: Ints | Longs) -> Flags:
        return np.asarray(self.counted_as[values] != HARMLESS)

    def most_protected(self, values: Ints | Longs) -> int:
        """The rows of the commonest protected class."""
        classes = self.counted_as[values]
        return int(np.unique(classes[classes != HARMLESS], return_counts=True)[1].max(initial=0))

    def least_rows(self, values: Ints | Longs) -> int:
        """No valid cluster with these values in it has fewer rows."""
        return max(self.size, self.l * self.most_protected(values))


class Bindings(NamedTuple):
    """What earlier releases ask of each row."""

    numbers: Ints
    """By row: its line of `signatures`; FREE for a newcomer; or CLEARED, to stay among harmless values."""
    signatures: Ints
    """Each line holds a signature's values, ascending and with their repeats, and is filled up with -1."""
    seats: Ints
    """By row: which of the signature's copies of its value it must hold, or NO_SEAT for any."""
    clusters: Ints
    """By row: its cluster in the last release, or -1. The search starts from these."""

    def take(self, rows: Ints | Longs) -> "Bindings":
        return Bindings(self.numbers[rows], self.signatures, self.seats[rows], self.clusters[rows])
