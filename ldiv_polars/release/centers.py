"""A cluster's centre, from its members' quasi-identifiers alone: no sensitive value has a say."""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.release.members import Members
from ldiv_polars.space.axis import Array, Axis, Encoded
from ldiv_polars.space.categories import CodedAxis, OrdinalAxis
from ldiv_polars.space.elementary import angle_degrees
from ldiv_polars.space.ends import from_ticks
from ldiv_polars.space.geo import GeoAxis, on_sphere
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.hierarchy import HierarchyAxis
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.matrix import mixed
from ldiv_polars.space.numbers import NumericAxis

_CELL = pl.col("cell")
_STEPS = 4


def blind_centers(layout: Layout, members: Members) -> tuple[list[pl.Series], Floats]:
    """Each column's centres, and each cluster's largest distance from its centre as published.

    A value near its 1/l limit must be fetched from afar, so it is seldom held by the member nearest the
    mean. The mean is therefore moved towards a drawn member, in steps, until that member is the nearest.
    """
    from ldiv_polars.engine.geometry.metric import distances_to

    groups, space = members.groups, layout.space(members.encoded)
    drawn = _drawn(layout, members)
    rivals = distances_to(space, space.points[drawn[groups.labels]]) > 0
    means = _centers(layout, members)
    targets = {str(position): cells.gather(drawn) for position, cells in enumerate(members.exact(layout))}
    both = pl.concat([means, pl.DataFrame(targets)])
    tried, pending = [means], np.arange(len(drawn))
    chosen, points = pending.copy(), layout.space(_encoded(layout, means)).points
    for step in range(1, _STEPS + 2):
        distances = distances_to(space, points[groups.labels])
        nearest_rival = groups.lowest(np.where(rivals, distances, np.inf))
        pending = pending[(distances[drawn] * (1 + 1e-6) >= nearest_rival)[pending]]
        if not len(pending) or step > _STEPS:
            break
        blend = pending[:, None] + len(drawn) * (np.arange(_STEPS) < step)
        chosen[pending] = sum(map(len, tried)) + np.arange(len(pending))
        tried.append(_centers(layout, _in_steps(layout, both.select(pl.all().gather(blend.ravel())))))
        points[pending] = layout.space(_encoded(layout, tried[-1])).points
    return [cells.gather(chosen) for cells in pl.concat(tried)], groups.highest(distances)


def member_centers(
    layout: Layout, members: Members, matrix: Floats, rows: Longs
) -> tuple[list[pl.Series], Floats]:
    """Under a matrix there is no point between rows, so the drawn member itself is the centre."""
    drawn = _drawn(layout, members)
    groups, columns = members.groups, members.exact(layout)
    clusters = np.split(rows, np.cumsum(groups.sizes)[:-1])
    reaches = np.concatenate([matrix[np.ix_(cluster, cluster)].max(axis=1) for cluster in clusters])
    # Members that look the same are in no fixed order, so the best placed of them gives the radius.
    alike = np.all(
        [cells.eq_missing(cells.gather(drawn[groups.labels])).to_numpy() for cells in columns], axis=0
    )
    return [cells.gather(drawn) for cells in columns], groups.lowest(np.where(alike, reaches, np.inf))


def _drawn(layout: Layout, members: Members) -> Longs:
    """One member of each cluster, as if by lot: a digest of the cluster's quasi-identifiers decides."""
    sizes = members.groups.sizes
    digests = np.ones(len(members.groups.labels), np.uint64)
    for name in layout.roles.qi:
        numbers = np.nan_to_num(members.encoded[name].astype(np.float64), nan=-1.0)
        digests = mixed(digests + numbers.view(np.uint64))
    starts = np.cumsum(sizes) - sizes
    draws = mixed(np.add.reduceat(digests, starts)) >> np.uint64(32)
    return np.asarray(starts + draws.astype(np.int64) % sizes)


def _centers(layout: Layout, members: Members) -> pl.DataFrame:
    """Columns are named by their place among the quasi-identifiers."""
    columns = (cells for axis in layout.axes for cells in _center(axis, members))
    return pl.DataFrame({str(position): cells for position, cells in enumerate(columns)})


def _encoded(layout: Layout, table: pl.DataFrame) -> Encoded:
    named = pl.DataFrame(dict(zip(layout.roles.qi, table, strict=True)))
    return {name: array for axis in layout.axes for name, array in axis.encode(named).items()}


def _in_steps(layout: Layout, table: pl.DataFrame) -> Members:
    """Each run of _STEPS rows as a cluster."""
    columns = dict(zip(layout.roles.qi, table, strict=True))
    return Members(columns, _encoded(layout, table), Groups(np.arange(table.height) // _STEPS))


def _center(axis: Axis, members: Members) -> list[pl.Series]:
    if isinstance(axis, NumericAxis):
        return [_mean(members, members.cells(axis.name))]
    if isinstance(axis, GeoAxis):
        return _midpoint(axis, members)
    assert isinstance(axis, CodedAxis)
    codes, labels, sizes = members.encoded[axis.name], members.groups.labels, members.groups.sizes
    if isinstance(axis, OrdinalAxis):
        present = np.bincount(labels, codes < axis.dictionary.values.count()).astype(np.int64)
        middle = np.where(2 * present >= sizes, (present - 1) // 2, sizes - 1)
        chosen = np.lexsort((axis.ranks[codes], labels))[np.cumsum(sizes) - sizes + middle]
    else:
        levels = [level[codes] for level in axis.nodes[:-1]] if isinstance(axis, HierarchyAxis) else [codes]
        company = np.sum([_company(labels, level) for level in levels], axis=0)
        chosen = np.lexsort((codes, -company, labels))[np.cumsum(sizes) - sizes]
    return [axis.dictionary.values.gather(codes[chosen])]


def _company(labels: Array, codes: Array) -> Array:
    """For each row, how many members of its cluster share its code."""
    _, pair, counts = np.unique(
        labels * (int(codes.max()) + 1) + codes, return_inverse=True, return_counts=True
    )
    return counts[pair]


def _mean(members: Members, cells: pl.Series) -> pl.Series:
    """The mean in the cells' own dtype, or null where most members are missing. Nothing overflows."""
    groups, dtype = members.groups, cells.dtype
    present = np.bincount(groups.labels, cells.is_not_null().to_numpy()).astype(np.int64)
    counts = np.maximum(present, 1)
    if dtype.is_float():
        shares = cells.cast(pl.Float64).fill_null(0.0).to_numpy() / counts[groups.labels]
        low, high = (end.to_numpy() for end in members.each(cells.cast(pl.Float64), _CELL.min(), _CELL.max()))
        mean = pl.Series(np.clip(np.bincount(groups.labels, shares), low, high)).cast(dtype)
    else:
        wide = pl.UInt128 if dtype == pl.UInt128 else pl.Int128
        ticks, divisors = cells.to_physical().cast(wide), pl.Series(counts).cast(wide)
        each = divisors.gather(groups.labels)
        (quotient,), (rest,) = (members.each(part, _CELL.sum()) for part in (ticks // each, ticks % each))
        mean = from_ticks(quotient + (rest + divisors // 2) // divisors, dtype)
    return mean.zip_with(pl.Series(2 * present >= groups.sizes), mean.clear(len(mean)))


def _midpoint(axis: GeoAxis, members: Members) -> list[pl.Series]:
    """The mean direction, which is right across the date line and near the poles."""
    labels, names = members.groups.labels, (axis.latitude, axis.longitude)
    position = np.array(on_sphere(*(members.encoded[name] for name in names)))
    known = ~np.isnan(position[0])
    x, y, z = (np.bincount(labels, np.where(known, part, 0.0)).astype(float) for part in position)
    east = angle_degrees(y, x)
    means = (angle_degrees(z, np.sqrt(x * x + y * y)), east % 360 if axis.pivot else east)
    placed = pl.Series(2 * np.bincount(labels, known) >= members.groups.sizes)
    found = []
    for name, degrees in zip(names, means, strict=True):
        cells = members.cells(name)
        low, high = members.each(cells, _CELL.min(), _CELL.max())
        mean = pl.Series(np.rint(degrees) if cells.dtype.is_integer() else degrees).cast(
            cells.dtype, strict=False
        )
        mean = low.zip_with((low == high).fill_null(True) | mean.is_null(), mean)
        found.append(mean.zip_with(placed, mean.clear(len(mean))))
    return found
