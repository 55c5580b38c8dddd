"""A cluster's centre, from its members' quasi-identifiers alone: no sensitive value has a say."""

import numpy as np
import polars as pl

from ldiv_polars.engine.problem import Floats, Longs
from ldiv_polars.release.members import Members
from ldiv_polars.space.axis import Array, Axis
from ldiv_polars.space.categories import Coded, Ladder
from ldiv_polars.space.globe import Globe, on_sphere
from ldiv_polars.space.hierarchy import Tree
from ldiv_polars.space.layout import Layout, taken
from ldiv_polars.space.numbers import Scale

_CELL = pl.col("cell")


def mean_centers(layout: Layout, members: Members) -> tuple[list[pl.Series], Floats]:
    """Each column's centres, and each cluster's largest distance from its centre as published."""
    from ldiv_polars.engine.metric import distances_to

    columns = [cells for axis in layout.axes for cells in _center(axis, members)]
    table = pl.DataFrame(dict(zip(layout.roles.qi, columns, strict=True)))
    encoded = {name: array for axis in layout.axes for name, array in axis.encode(table).items()}
    points = layout.space(taken(encoded, members.groups.labels)).points
    return columns, members.groups.highest(distances_to(layout.space(members.encoded), points))


def medoids(matrix: Floats, rows: Longs, members: Members) -> tuple[Longs, Floats]:
    """Under a matrix there is no mean: the member nearest to all others stands in, and its radius."""
    ends = np.cumsum(members.groups.sizes)
    reaches = [matrix[np.ix_(cluster, cluster)].max(axis=1) for cluster in np.split(rows, ends[:-1])]
    chosen = ends - members.groups.sizes + [reach.argmin() for reach in reaches]
    return chosen, np.array([reach.min() for reach in reaches])


def _center(axis: Axis, members: Members) -> list[pl.Series]:
    if isinstance(axis, Scale):
        return [_mean(members, members.cells(axis.name))]
    if isinstance(axis, Globe):
        return _midpoint(axis, members)
    assert isinstance(axis, Coded)
    codes, labels, sizes = members.encoded[axis.name], members.groups.labels, members.groups.sizes
    if isinstance(axis, Ladder):
        present = np.bincount(labels, codes < axis.dictionary.values.count()).astype(np.int64)
        middle = np.where(2 * present >= sizes, (present - 1) // 2, sizes - 1)
        chosen = np.lexsort((axis.rungs[codes], labels))[np.cumsum(sizes) - sizes + middle]
    else:
        levels = [level[codes] for level in axis.nodes[:-1]] if isinstance(axis, Tree) else [codes]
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
        (whole,), (rest,) = (members.each(part, _CELL.sum()) for part in (ticks // each, ticks % each))
        mean = _from_ticks(whole + (rest + divisors // 2) // divisors, dtype)
    return mean.zip_with(pl.Series(2 * present >= groups.sizes), mean.clear(len(mean)))


def _from_ticks(ticks: pl.Series, dtype: pl.DataType) -> pl.Series:
    if isinstance(dtype, pl.Decimal):
        return (ticks.cast(pl.String) + f"e-{dtype.scale}").cast(dtype)
    return (ticks.cast(pl.Int64) if dtype.is_temporal() else ticks).cast(dtype)


def _midpoint(axis: Globe, members: Members) -> list[pl.Series]:
    """The mean direction, which is right across the date line and near the poles."""
    labels, names = members.groups.labels, (axis.latitude, axis.longitude)
    position = np.array(on_sphere(*(members.encoded[name] for name in names)))
    known = ~np.isnan(position[0])
    x, y, z = (np.bincount(labels, np.where(known, part, 0.0)) for part in position)
    east = np.degrees(np.arctan2(y, x))
    means = (np.degrees(np.arctan2(z, np.hypot(x, y))), east % 360 if axis.pivot else east)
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
