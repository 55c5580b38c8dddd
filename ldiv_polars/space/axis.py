"""What every fitted quasi-identifier can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import polars as pl
from numpy.typing import NDArray

from ldiv_polars.space.groups import Groups

Array: TypeAlias = NDArray[Any]

Encoded: TypeAlias = dict[str, Array]
"""Some rows as numbers: one array for each column, under the column's name."""

Weighted: TypeAlias = Iterator[tuple[Array, float]]
"""Columns for the engine, each with its share of the attribute's weight."""

SortKey: TypeAlias = tuple[Array, int] | pl.Series
"""Whole numbers from 0 with a bound above them, or else the exact values."""


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    weight: float

    @abstractmethod
    def encode(self, rows: pl.DataFrame) -> Encoded: ...

    @abstractmethod
    def sort_keys(self, rows: pl.DataFrame, encoded: Encoded) -> list[SortKey]:
        """Keys that are equal only where the published values would be."""

    @abstractmethod
    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        """The attribute's axes of `Space.points`."""

    @abstractmethod
    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        """For each column, the sum over rows of their cluster's width."""

    def spans(self, encoded: Encoded) -> Weighted:
        """The attribute's columns of `Features.spans`."""
        yield from ()

    def codes(self, encoded: Encoded) -> Weighted:
        """The attribute's columns of `Features.codes`."""
        yield from ()
