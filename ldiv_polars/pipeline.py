"""From a frame to its clusters and its release. Every door and job comes through here."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from ldiv_polars import guards
from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.problem import SUPPRESSED, Clustering, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.graph import ROW_LIMIT
from ldiv_polars.limits import MOST_ROWS
from ldiv_polars.options import Options
from ldiv_polars.progress import working
from ldiv_polars.release.exposure import singled_out
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.forms import cluster_column, numbered_release
from ldiv_polars.release.verify import verify, verify_people
from ldiv_polars.rules.feasibility import too_few_rows
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout, fit_layout, taken
from ldiv_polars.space.matrix import landmark_features, matrix_space, members_of
from ldiv_polars.space.order import canonical_order
from ldiv_polars.space.roles import Roles
from ldiv_polars.strata import joined_labels, strata_of

_ROUNDING = 1 + 1e-9
"""Radius and bound are sums in different orders, so a tight certificate can miss by rounding alone."""


@dataclass(frozen=True, eq=False)
class Result:
    """A clustering of some rows. It is as private as they are."""

    labels: Ints = field(repr=False)
    """For each row, in the input's order: its cluster from 0, or SUPPRESSED."""
    max_radius: float
    lower_bound: float
    layout: Layout = field(repr=False)
    options: Options = field(repr=False)
    order: Longs = field(repr=False)
    """The rows in canonical order."""
    encoded: Encoded = field(repr=False)
    """The rows as numbers, in canonical order, so that sums over them do not depend on the input's."""
    factor: int | None = None
    """The proven bound on max_radius / lower_bound."""

    @property
    def clusters(self) -> int:
        return int(self.labels.max(initial=SUPPRESSED)) + 1

    @property
    def suppressed(self) -> int:
        return int((self.labels == SUPPRESSED).sum())

    @property
    def lost(self) -> list[Longs]:
        """For each sensitive column: the suppressed rows of each value."""
        left_out = self.labels[self.order] == SUPPRESSED
        return [
            np.bincount(self.encoded[each.name][left_out], minlength=len(each))
            for each in self.layout.sensitive
        ]

    @cached_property
    def loss(self) -> dict[str, float]:
        """The NCP of each quasi-identifier."""
        sums = self.layout.loss(self.encoded, self.labels[self.order])
        return {name: total / len(self.labels) for name, total in sums.items()}

    @property
    def ncp(self) -> float:
        """Without quasi-identifiers, a cluster's width is its diameter over the largest distance."""
        matrix = self.options.distances
        if self.layout.axes or matrix is None:
            return sum(self.loss.values()) / len(self.loss)
        widths = sum(len(rows) * matrix[np.ix_(rows, rows)].max() for rows in members_of(self.labels))
        return float(widths / (matrix.max() or 1.0) + self.suppressed) / len(self.labels)

    def series(self) -> pl.Series:
        return cluster_column(self.labels)

    def singled_out(self, frame: pl.DataFrame) -> int:
        """The rows whose `keep` cells set their sensitive values apart in their cluster."""
        roles = self.layout.roles
        keep = () if self.options.form == "anatomy" else roles.keep
        return singled_out(
            frame.with_columns(self.series()), keep, roles.id if self.layout.rule.together else None
        )

    def release(self, frame: pl.DataFrame) -> tuple[pl.DataFrame, Longs]:
        """The release of the clustered rows, not verified yet; and its number for each label."""
        if (id := self.layout.roles.id) is not None and self.layout.rule.together:
            verify_people(frame, self.series(), self.layout.rule, id, self.layout.fold)
        return numbered_release(frame, self.labels, self.layout, self.options.form, self.options.distances)

    @cached_property
    def radii(self) -> Floats:
        """The radius of each cluster."""
        from ldiv_polars.engine.geometry.radius import radii

        matrix = self.options.distances
        space = self.layout.space(self.encoded) if matrix is None else matrix_space(matrix, self.order)
        with Runner(self.options.threads, progress=False) as runner:
            return radii(space, self.labels[self.order], runner)


def check_engine(rows: int, options: Options) -> None:
    """The limit is on the whole table, whatever its strata."""
    if options.engine == "networkx" and rows > ROW_LIMIT:
        raise InputError(
            f"The table has {rows:,} rows, and engine='networkx' takes at most {ROW_LIMIT:,}. "
            "Use the default engine, 'numba', which gives the same certificate."
        )


def prepare(frame: pl.DataFrame, options: Options) -> Layout:
    """Check a table against the options, and fit its layout."""
    roles, rows = options.roles(frame.schema), frame.height
    check_engine(rows, options)
    if rows < options.rule.size:
        raise too_few_rows(rows, options.rule)
    if options.distances is not None and len(options.distances) != rows:
        raise InputError(
            f"distances= has the shape {options.distances.shape}, but the table has {rows:,} rows. "
            "It needs one row and one column for each, in the table's order."
        )
    guards.check_people(guards.counter_of(frame), frame.schema, options)
    return fit_layout(frame, roles, options.rule, options.metric, options.fold_spellings)


def solve_frame(
    frame: pl.DataFrame, options: Options, layout: Layout | None = None, prove: bool = True
) -> Result:
    """Cluster a table; or, given the layout of a larger one, some of its rows.

    Without `prove`, the result has no certificate: that of a piece of a stratum would say nothing.
    """
    if frame.height > MOST_ROWS:
        raise InputError(
            f"The table has {frame.height:,} rows, and the limit in one piece is {MOST_ROWS:,}. "
            "Use publish with shard_rows=."
        )
    with working("Encoding the table", options.progress):
        layout = prepare(frame, options) if layout is None else layout
        encoded = layout.encode(frame)
        order = canonical_order(layout, frame, encoded, options.distances)
        encoded = taken(encoded, order)
    strata = strata_of(layout, encoded, frame.height)
    strata.require_feasible(options.outliers == "suppress")
    layout, kept = strata.kept_layout(), strata.kept_rows(encoded)
    # Other choices of the rows to drop might give a smaller radius, and would give t another reference.
    fixed_reference = kept.all() or all(setting.t is None for setting in options.rule.columns.values())
    pieces, radius, bound = [], 0.0, 0.0
    with Runner(options.threads, options.progress) as runner:
        for stratum in (stratum for stratum in strata.slices if kept[stratum].any()):
            complete = bool(kept[stratum].all())
            chosen = stratum if complete else stratum.start + np.flatnonzero(kept[stratum])
            part = {name: array[chosen] for name, array in encoded.items()}
            found = cluster_rows(layout, part, order[chosen], options, runner, bound if prove else None)
            pieces.append((order[chosen], found.labels))
            radius = max(radius, float(found.radius))
            bound = max(bound, float(found.lower_bound)) if complete and fixed_reference else bound
    result = Result(joined_labels(frame.height, pieces), radius, bound, layout, options, order, encoded)
    return _certified(result) if prove else result


def solve_table(frame: pl.DataFrame, options: Options) -> Result:
    """Cluster a whole table for a caller who runs no job, and say what suppression did to it."""
    result = solve_frame(frame, options)
    guards.warn_of_suppression(result.layout, result.suppressed, result.lost)
    return result


def cluster_rows(
    layout: Layout, encoded: Encoded, rows: Longs, options: Options, runner: Runner, known_bound: float | None
) -> Clustering:
    """Cluster rows of one stratum, with the engine that the rule calls for. `rows` index `distances`."""
    if options.distances is None:
        space, features = layout.space(encoded), layout.features(encoded)
    else:  # The matrix is put in canonical order too, so that no engine can see the input's.
        matrix, positions = options.distances[np.ix_(rows, rows)], np.arange(len(rows))
        space, features = matrix_space(matrix, positions), landmark_features(matrix, positions)
    if layout.rule.is_papers:
        problem = Problem(space, features, layout.values(encoded), layout.rule.size, layout.harmless)
        return solve_problem(problem, options, runner, known_bound)
    from ldiv_polars.engine.general.solve import solve, solve_unproven

    rule = layout.coded_rule(encoded)
    if known_bound is not None:
        return solve(space, features, rule, options.effort, runner, known_bound)
    labels, radii = solve_unproven(space, features, rule, options.effort, runner)
    return Clustering(labels, float(radii.max()), 0.0)


def solve_problem(
    problem: Problem, options: Options, runner: Runner, known_bound: float | None
) -> Clustering:
    """Solve the paper's problem. `known_bound` comes from other strata, and is None if no proof is wanted."""
    if problem.values is not None:
        problem = _renumbered(problem, problem.values)
    if options.engine == "networkx":
        from ldiv_polars.graph.solve import solve as solve_on_graph

        return solve_on_graph(problem)
    if known_bound is None:
        from ldiv_polars.engine.shards.solve import solve_unproven

        return solve_unproven(problem, options.effort, runner)
    from ldiv_polars.engine.solve import solve

    return solve(problem, options.effort, runner, known_bound)


def _renumbered(problem: Problem, values: Ints) -> Problem:
    """The problem with no code skipped."""
    # Counting by code would cost more than sorting in a small stratum among many values.
    if values.max(initial=0) > 16 * len(values):
        dense = np.unique(values, return_inverse=True)[1].astype(np.int32)
    else:
        dense = np.cumsum(np.bincount(values) > 0, dtype=np.int32)[values] - 1
    return problem._replace(values=dense, harmless=int(dense[values == problem.harmless].max(initial=-1)))


def footer_of(roles: Roles, options: Options) -> Footer:
    return Footer(options.rule, options.form, roles.qi, roles.keep, roles.by)


def release_frame(frame: pl.DataFrame, options: Options) -> tuple[pl.DataFrame, Longs, Result]:
    """The verified release of a table, its number for each label and its clustering. No file is written."""
    result = solve_table(frame, options)
    with working("Making the release", options.progress):
        release, numbers = result.release(frame)
        verify(release, footer_of(result.layout.roles, options), fold=options.fold_spellings)
    kept = guards.count_kept(guards.counter_of(frame), result.layout.roles)
    guards.review(result.layout, kept, result.ncp, result.singled_out(frame) / release.height)
    return release, numbers, result


def problem_of(layout: Layout, rows: pl.DataFrame | Encoded) -> Problem:
    """These rows, in their order, for an engine. Sensitive codes are those of the whole table."""
    encoded = layout.encode(rows) if isinstance(rows, pl.DataFrame) else rows
    return Problem(
        layout.space(encoded),
        layout.features(encoded),
        layout.values(encoded),
        layout.rule.size,
        layout.harmless,
    )


def _certified(result: Result) -> Result:
    """The result, with a bound that gives the promised factor exactly in floating point."""
    factor = result.layout.factor(result.suppressed)
    result = replace(result, factor=factor)
    if factor is None or result.max_radius <= factor * result.lower_bound:
        return result
    if result.max_radius <= factor * result.lower_bound * _ROUNDING:
        bound = result.max_radius / factor
        while factor * bound < result.max_radius:
            bound = math.nextafter(bound, math.inf)
        return replace(result, lower_bound=bound)
    failure = f"the radius {result.max_radius:.6g} is over {factor} times the bound {result.lower_bound:.6g}"
    if result.options.distances is not None:
        raise InputError(
            f"distances= breaks the triangle inequality, so there is no certificate: {failure}. "
            "Replace each entry with the length of the shortest path between its two rows."
        )
    raise AuditError(
        f"The certificate does not hold: {failure}. This is a fault in ldiv-polars; please report it."
    )
