"""Latitude and longitude as one position on the sphere."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.errors import InputError
from ldiv_polars.space.axis import Axis, Encoded, SortKey, Weighted
from ldiv_polars.space.elementary import cos_degrees, sin_degrees
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.numbers import extremes, span_loss
from ldiv_polars.space.points import MISSING
from ldiv_polars.space.values import Table, cells_of, cleaned, column


@dataclass(frozen=True, eq=False)
class GeoAxis(Axis):
    """Encoded as degrees, with NaN for missing. A place that lacks either column is a missing place."""

    latitude: str
    longitude: str
    corner: Floats
    extent: float
    """No two places are further apart: the diagonal of the box around them, or the sphere's diameter."""
    south: float
    height: float
    west: float
    """Where the longitudes start, going east from their largest gap."""
    width: float
    pivot: float
    """The meridian opposite the one where the column's numbers jump by 360."""

    def encode(self, rows: pl.DataFrame) -> Encoded:
        names = (self.latitude, self.longitude)
        return {name: cells_of(rows, name).cast(pl.Float64).to_numpy() + 0.0 for name in names}

    def sort_keys(self, rows: pl.DataFrame, encoded: Encoded) -> list[SortKey]:
        return [cleaned(cells_of(rows, name)) for name in (self.latitude, self.longitude)]

    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        position = on_sphere(encoded[self.latitude], encoded[self.longitude])
        missing = np.isnan(position[0])
        for axis, share in enumerate((1.0, 0.0, 0.0)):
            yield np.where(missing, MISSING, (position[axis] - self.corner[axis]) / self.extent), share

    def spans(self, encoded: Encoded) -> Weighted:
        northward = (encoded[self.latitude] - self.south) / (self.height or 1.0)
        eastward = (encoded[self.longitude] - self.west) % 360 / (self.width or 1.0)
        yield np.nan_to_num(northward, nan=MISSING), 1.0
        yield np.nan_to_num(eastward, nan=MISSING), 1.0

    def arcs(self, encoded: Encoded, groups: Groups) -> tuple[Floats, Floats]:
        """Each cluster's width in longitude, read plainly and read across the date line."""
        degrees = encoded[self.longitude]
        turned = np.where(degrees < self.pivot, degrees + 360, degrees)
        return groups.widths(np.nan_to_num(degrees, nan=1e4)), groups.widths(np.nan_to_num(turned, nan=1e4))

    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        heights = groups.widths(np.nan_to_num(encoded[self.latitude], nan=1e4))
        return {
            self.latitude: span_loss(groups, heights, self.height),
            self.longitude: span_loss(groups, np.minimum(*self.arcs(encoded, groups)), self.width),
        }


def on_sphere(latitude: Floats, longitude: Floats) -> tuple[Floats, Floats, Floats]:
    ring = cos_degrees(latitude)
    return ring * cos_degrees(longitude), ring * sin_degrees(longitude), sin_degrees(latitude)


def _sine(degrees: pl.Expr) -> pl.Expr:
    sines = degrees.map_batches(
        lambda cells: pl.Series(sin_degrees(cells.to_numpy())), pl.Float64, is_elementwise=True
    )
    return sines.fill_nan(None)


def fit_geo(table: Table, latitude: str, longitude: str, weight: float) -> GeoAxis:
    north, east = (column(name).cast(pl.Float64).fill_nan(None) for name in (latitude, longitude))
    for name in (latitude, longitude):
        extremes(table, name)
    ring = _sine(north + 90)
    bands = table.run(
        table.frame.select(
            north=north,
            east=east,
            x=ring * _sine(east + 90),
            y=ring * _sine(east),
            z=pl.when(east.is_not_null()).then(_sine(north)),
        )
        .group_by(band=pl.col("east").floor())
        .agg(pl.all().min().name.suffix("_low"), pl.all().max().name.suffix("_high"))
    ).sort("band")
    low, high = (
        {
            name: float(ends[f"{name}_{end}"].fill_null(0.0).item())
            for name in ("north", "east", "x", "y", "z")
        }
        for ends, end in ((bands.min(), "low"), (bands.max(), "high"))
    )
    if low["north"] < -90 or high["north"] > 90:
        raise InputError(
            f"Column {latitude!r} is the latitude of a Geo, but holds values beyond ±90 degrees. "
            "Check that latitude and longitude are not swapped, and are in degrees."
        )
    if low["east"] < -180 or high["east"] > (180 if low["east"] < 0 else 360):
        raise InputError(
            f"Column {longitude!r} is the longitude of a Geo, and must lie in [-180, 180] or in [0, 360]. "
            "Convert it to degrees in one of these ranges."
        )
    corner, far = (np.array([end[axis] for axis in "xyz"]) for end in (low, high))
    diagonal = float(np.sqrt(np.square(far - corner).sum()))
    west, width = _arc(*(bands[name].drop_nulls().to_numpy() for name in ("east_low", "east_high")))
    extent = min(diagonal, 2.0) if diagonal > 1e-12 else 1.0
    height, pivot = high["north"] - low["north"], 0.0 if low["east"] < 0 else 180.0
    return GeoAxis(weight, latitude, longitude, corner, extent, low["north"], height, west, width, pivot)


def _arc(starts: Floats, ends: Floats) -> tuple[float, float]:
    """The start and width of the shortest arc that covers these ascending bands of longitude."""
    if not len(starts):
        return 0.0, 0.0
    gaps = starts - np.append(ends[-1] - 360, ends[:-1])
    after = int(gaps.argmax())
    return float(starts[after]), float(ends[after - 1] - starts[after] + (360 if after else 0))
