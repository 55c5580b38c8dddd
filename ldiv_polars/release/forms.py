"""Rows and their labels to a release, in an order that follows from the published content alone."""

import io

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.release import ranges
from ldiv_polars.release.centers import blind_centers, member_centers
from ldiv_polars.release.footer import Form
from ldiv_polars.release.members import Members
from ldiv_polars.release.schema import release_schema
from ldiv_polars.space.axis import SortKey
from ldiv_polars.space.categories import CodedAxis
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.layout import Layout, taken
from ldiv_polars.space.numbers import NumericAxis
from ldiv_polars.space.order import sorted_rows
from ldiv_polars.space.values import cells_of, plain_dtype, unsigned_zero
from ldiv_polars.wording import listed, warn


def generalise(
    rows: pl.DataFrame, labels: Ints | Longs, layout: Layout, form: Form, matrix: Floats | None = None
) -> pl.DataFrame:
    """The release of any rows of the layout's table, in any order. A label of -1 leaves its row out.

    Clusters are numbered anew from 0. `matrix` holds the distances between `rows`, where there is one.
    """
    return numbered_release(rows, labels, layout, form, matrix)[0]


def numbered_release(
    rows: pl.DataFrame, labels: Ints | Longs, layout: Layout, form: Form, matrix: Floats | None = None
) -> tuple[pl.DataFrame, Longs]:
    """The release, and the number that it gives to each label in use, by ascending label."""
    schema = release_schema(layout.schema, layout.roles, form)
    if not (labels >= 0).any():
        return pl.DataFrame(schema=schema), np.zeros(0, np.int64)
    members, positions = _members(rows, labels, layout, blind_order=form == "centers")
    firsts = np.cumsum(members.groups.sizes) - members.groups.sizes
    shared = [members.spelled(stratum).gather(firsts) for stratum in layout.strata]
    sensitive = [members.spelled(dictionary) for dictionary in layout.sensitive]
    kept = [_kept(members.columns[name]) for name in layout.roles.keep]
    if form == "anatomy":
        exact = members.exact(layout)
        lists = [members.each(cells, pl.col("cell").sort(nulls_last=True))[0] for cells in sensitive]
        release, clusters = _arranged(members, [*shared, *lists], [*exact, *kept], [*exact, *kept])
        start, end = 1 + len(shared), 1 + len(shared) + len(lists)
        release[start : end + len(exact)] = [*release[end : end + len(exact)], *release[start:end]]
    else:
        if form == "centers":
            shared += _centers(layout, members, matrix, positions)
        else:
            publish = ranges.ranges if form == "ranges" else ranges.labels
            shared += [cells for axis in layout.axes for cells in publish(axis, members)]
        keys: list[SortKey] = [(members.encoded[values.name], len(values)) for values in layout.sensitive]
        release, clusters = _arranged(members, shared, [*sensitive, *kept], [*keys, *kept])
    columns = zip(schema.items(), release, strict=True)
    numbers = np.empty(len(clusters), np.int64)
    numbers[clusters] = np.arange(len(clusters))
    return pl.DataFrame({name: _typed(name, cells, dtype) for (name, dtype), cells in columns}), numbers


def cluster_column(labels: Ints | Longs, numbers: Longs | None = None) -> pl.Series:
    """Each row's label, or its number from `numbered_release`, with null for a suppressed row."""
    numbered = labels if numbers is None else np.where(labels < 0, labels, numbers[labels])
    return pl.Series("cluster", numbered).cast(pl.UInt32, strict=False)


def _members(
    rows: pl.DataFrame, labels: Ints | Longs, layout: Layout, blind_order: bool
) -> tuple[Members, Longs]:
    encoded = layout.encode(rows)
    keys: list[SortKey] = [(labels + 1, int(labels.max()) + 2)]
    if blind_order:  # Sums of floats and ties between members follow this order.
        keys += [key for axis in layout.axes for key in axis.sort_keys(rows, encoded)]
    positions = sorted_rows(keys, rows.height)[int((labels < 0).sum()) :]
    numbers = np.cumsum(np.diff(labels[positions], prepend=-1) > 0) - 1
    coded = {axis.name for axis in layout.axes if isinstance(axis, CodedAxis)}
    uncoded = [name for name in (*layout.roles.qi, *layout.roles.keep) if name not in coded]
    cells = {name: cells_of(rows, name) for name in uncoded}
    cells |= {axis.name: axis.cells(rows) for axis in layout.axes if isinstance(axis, NumericAxis)}
    cells = {name: column.gather(positions) for name, column in cells.items()}
    return Members(cells, taken(encoded, positions), Groups(numbers)), positions


def _kept(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():
        return pl.select(unsigned_zero(pl.lit(cells), cells.dtype)).to_series()
    return cells.cast(plain_dtype(cells.dtype))


def _centers(layout: Layout, members: Members, matrix: Floats | None, positions: Longs) -> list[pl.Series]:
    if matrix is None:
        columns, radii = blind_centers(layout, members)
        _warn_of_invented(layout, members, columns)
    else:
        columns, radii = member_centers(layout, members, matrix, positions)
    return [*columns, pl.Series(radii), pl.Series(members.groups.sizes)]


def _warn_of_invented(layout: Layout, members: Members, centers: list[pl.Series]) -> None:
    """Anyone expects a mean to be nobody's value, but categories look like a real person's."""
    named, labels = pl.DataFrame(dict(zip(layout.roles.qi, centers, strict=True))), members.groups.labels
    coded = [axis for axis in layout.axes if isinstance(axis, CodedAxis)]
    same = [axis.dictionary.codes(named)[labels] == members.encoded[axis.name] for axis in coded]
    if len(coded) > 1 and not np.bincount(labels, np.all(same, axis=0)).all():
        warn(
            f"Some centres show a combination of {listed(axis.name for axis in coded)} that no member of "
            "their cluster has, since each column's centre is found on its own. Tell the readers, or use the "
            "form 'ranges', which invents nothing."
        )


def _arranged(
    members: Members, shared: list[pl.Series], own: list[pl.Series], keys: list[SortKey] | list[pl.Series]
) -> tuple[list[pl.Series], Longs]:
    """The cluster numbers, the shared columns and each row's own; and the labels in their new order.

    Rows are ordered within their cluster by `keys`, which stand for `own`; and clusters by all they show.
    """
    labels, sizes = members.groups.labels, members.groups.sizes
    within = sorted_rows([(labels, len(sizes)), *keys], len(labels))
    cells = (pl.Series(key[0]) if isinstance(key, tuple) else key for key in keys)
    contents = [members.each(column.gather(within), pl.col("cell"))[0] for column in cells]
    clusters = sorted_rows([*shared, *contents, (sizes, len(labels) + 1)], len(sizes))
    numbers = np.repeat(np.arange(len(sizes)), sizes[clusters])
    shifts = (np.cumsum(sizes) - sizes)[clusters] - (np.cumsum(sizes[clusters]) - sizes[clusters])
    rows = within[np.arange(len(labels)) + shifts[numbers]]
    return [
        pl.Series(numbers),
        *(_rewritten(part.gather(clusters)).gather(numbers) for part in shared),
        *(_rewritten(part.gather(rows)) for part in own),
    ], clusters


def _rewritten(cells: pl.Series) -> pl.Series:
    """Text in buffers of its own. Gathered text still points into the source's, which hold the suppressed
    rows and the input's order, and which Arrow files and pickles carry along.
    """
    if not (cells.dtype.is_nested() or cells.dtype in (pl.String, pl.Binary)):
        return cells
    stream = io.BytesIO()
    pl.DataFrame({"cell": cells}).write_ipc_stream(stream, compat_level=pl.CompatLevel.oldest())
    return pl.read_ipc_stream(stream.getvalue()).to_series()


def _typed(name: str, cells: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Null:
        return pl.Series(dtype=pl.Null).clear(len(cells))
    if isinstance(dtype, pl.Enum) and cells.drop_nulls().n_unique() < len(dtype.categories):
        warn(
            f"Column {name!r} keeps its Enum dtype in the form 'centers', which lists categories that "
            "no centre holds. If that list is private, cast the column to String first."
        )
    return cells.cast(dtype)
