"""Small jobs that between them call every kernel, with the types that real jobs call it with.

`python -m ldiv_polars.jobs.warm_up JOB...` runs some of them.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from ldiv_polars import api
from ldiv_polars.arrays import Ints
from ldiv_polars.demo import patients
from ldiv_polars.engine.certificate.certify import Certifier
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import Sites
from ldiv_polars.engine.certificate.graph_flow import graph_flow
from ldiv_polars.engine.certificate.listed_flow import FEWEST_ENTRIES
from ldiv_polars.engine.certificate.outliers import ten_approximation
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.neighbourhoods import arrange, positions
from ldiv_polars.engine.search.validity import all_valid
from ldiv_polars.errors import LdivWarning
from ldiv_polars.jobs.publish import publish
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.points import GOWER, Features, Space

_PLACE, _PATIENT = ["x", "y"], ["age", "sex"]


def _banded(rows: int, values: int) -> pl.DataFrame:
    """Points whose value follows from where they lie, so that clusters must reach far."""
    x, y = np.random.default_rng(0).random((2, rows))
    return pl.DataFrame({"x": x, "y": y, "value": np.arange(rows) * values // rows}).with_columns(
        pl.col("x").sort()
    )


def _wide_clusters(count: int = 60) -> tuple[Problem, Ints]:
    """A problem and needlessly wide clusters for it, made without the search's kernels."""
    rows = np.arange(count, dtype=np.int32)
    points = np.stack([rows / count, rows % 2], axis=1)
    space = Space(points, np.full(2, 0.5), 0, GOWER, np.zeros((0, 0)))
    features = Features(
        points.astype(np.float32),
        np.ones(2, np.float32),
        np.zeros((count, 0), np.int32),
        np.zeros(0, np.float32),
    )
    return Problem(space, features, rows % 7, 3), rows % 20


def _certifier(runner: Runner, count: int = 60) -> Certifier:
    problem, labels = _wide_clusters(count)
    return Certifier(problem, 0, labels, 0.0, runner)


def _neighbourhoods() -> None:
    """The search's small kernels. The slowest to compile comes first, to be ready when a command needs it."""
    (problem, labels), rng = _wide_clusters(), np.ones(1, np.uint64)
    arrange(problem.features, np.arange(problem.rows, dtype=np.int32), 4, 1, rng)
    members, starts = group(labels)
    positions(problem.features, members, starts, True, rng)
    all_valid(members, starts, labels, problem.l, len(starts))


def _bounds() -> None:
    with Runner(1, progress=False) as runner:
        _certifier(runner).use_rows()


def _flows() -> None:
    with Runner(1, progress=False) as runner:
        certifier = _certifier(runner)
        ten_approximation(certifier.tree, 3, 1, 1.0)
        certifier.certify()
        # With this many rows for a site, the edges are listed.
        tree, one = _certifier(runner, 2 * FEWEST_ENTRIES).tree, np.ones(1, np.int64)
        sites = Sites(np.zeros(1, np.int32), one, np.full(1, -1, np.int32))
        max_flow(tree, tree.counts, sites, 3 * one, 0.01)
        tails, heads, capacity, flow = np.array([[0], [1], [1], [0]], np.int32)
        graph_flow(tails, heads, capacity, flow, np.array([1, -1]))


def _hard_tables() -> None:
    for rows, values, l in ((300, 4, 4), (300, 2, 2)):
        api.anonymize(_banded(rows, values), _PLACE, "value", l, form="centers", effort="fast")


def _other_rules() -> None:
    table = _banded(240, 4).with_columns(other=(pl.col("y").rank() - 1) // 80)
    for rule in (
        {"value": Sensitive(distinct=2)},
        {"value": Sensitive(t=0.2)},
        {"value": Sensitive(l=4), "other": Sensitive(l=3)},
    ):
        api.solve(table, _PLACE, rule, k=5, effort="fast")


def _shards() -> None:
    with _folder() as folder:
        publish(_banded(600, 8), folder / "parts", _PLACE, "value", 3, shard_rows=200, effort="fast")


def _history() -> None:
    with _folder() as folder:
        for day in (0, 30):
            table, target = patients(200, day=day), folder / f"{day}.parquet"
            publish(table, target, _PATIENT, "diagnosis", 3, id="patient_id", history=folder / "history")


@contextmanager
def _folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="ldiv-compile-") as name:
        yield Path(name)


JOBS: dict[str, Callable[[], None]] = {
    "neighbourhoods": _neighbourhoods,
    "histories": _history,
    "bounds": _bounds,
    "shards": _shards,
    "flows": _flows,
    "hard tables": _hard_tables,
    "other rules": _other_rules,
}


def warm_up(name: str) -> None:
    """Compile the kernels of one of `JOBS`, or find them in the cache."""
    with warnings.catch_warnings(action="ignore", category=LdivWarning):
        JOBS[name]()


if __name__ == "__main__":
    for job in sys.argv[1:]:
        warm_up(job)
