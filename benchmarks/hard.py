"""Tables that are hard for the engine, each beside a plain table of the same size, in one run.

python benchmarks/hard.py [--rows ROWS ...] [--only TABLE ...]
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import polars as pl
from workloads import synthetic

import ldiv_polars

Table = tuple[pl.DataFrame, int]
"""The quasi-identifiers with the sensitive column `value`, and l."""


def plain(rows: int) -> Table:
    return synthetic(rows).frame, 5


def outcome(rows: int) -> Table:
    """Two equally common values, of which one grows likelier with age."""
    random = np.random.default_rng(1)
    age, weight = random.uniform(20, 80, rows), random.uniform(50, 110, rows)
    rank = np.argsort(np.argsort(age + random.normal(0, 18, rows)))
    return pl.DataFrame({"age": age, "weight": weight, "value": rank >= rows // 2}), 2


def diagonal(rows: int) -> Table:
    """Two equally common values, of which one grows likelier with the sum of four columns."""
    random = np.random.default_rng(5)
    points = random.random((rows, 4))
    rank = np.argsort(np.argsort(points.sum(axis=1) + random.normal(0, 0.5, rows)))
    return pl.DataFrame(points, schema=["a", "b", "c", "d"]).with_columns(value=rank >= rows // 2), 2


def crowded_corner(rows: int) -> Table:
    """One diagnosis is had by all the older men, and by nobody else."""
    random = np.random.default_rng(2)
    table = pl.DataFrame({"age": random.uniform(20, 90, rows), "income": random.random(rows)})
    table = table.with_columns(male=random.random(rows) < 0.5, value=random.integers(1, 14, rows))
    return table.with_columns(value=pl.when("male", pl.col("age") > 67).then(0).otherwise("value")), 5


def large_clusters(rows: int) -> Table:
    """An l in the hundreds, with few values to spare."""
    random = np.random.default_rng(3)
    table = pl.DataFrame(random.random((rows, 3)), schema=["x", "y", "z"])
    return table.with_columns(value=random.permutation(np.arange(rows) % 250)), 170


def survey(rows: int) -> Table:
    """Twenty-eight answers of yes or no."""
    random = np.random.default_rng(4)
    answers = {f"answer{number}": random.random(rows) < random.uniform(0.2, 0.5) for number in range(28)}
    return pl.DataFrame(answers).with_columns(value=random.integers(12, size=rows)), 5


def many_postcodes(rows: int) -> Table:
    """The demo's patients, whose postcodes are cheap to mix but make a cluster wide."""
    return ldiv_polars.demo.patients(rows).select("age", "sex", "postcode", value="diagnosis"), 5


MAKERS = {
    maker.__name__: maker
    for maker in (outcome, diagonal, crowded_corner, large_clusters, survey, many_postcodes)
}


def run(maker: Callable[[int], Table], rows: int) -> tuple[float, ldiv_polars.Solution]:
    """The CPU seconds of one thread, and the solution."""
    table, l = maker(rows)
    start = time.process_time()
    solution = ldiv_polars.solve(table, table.drop("value").columns, "value", l, threads=1)
    return time.process_time() - start, solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[40_000, 400_000])
    parser.add_argument("--only", choices=MAKERS, nargs="+", default=list(MAKERS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ldiv_polars.LdivWarning)
    makers = [plain, *(MAKERS[name] for name in arguments.only)]
    for maker in makers:
        run(maker, 5_000)  # Loads the kernels.
    print("| table | rows | NCP | ratio | CPU seconds | times plain | times the first size |")
    print("| --- " * 7 + "|")
    seconds = {}
    for rows in arguments.rows:
        for maker in makers:
            spent, found = run(maker, rows)
            seconds[maker, rows], ratio = spent, found.max_radius / found.lower_bound
            print(
                f"| {maker.__name__} | {rows:,} | {found.ncp:.4f} | {ratio:.2f} "
                f"| {spent:.1f} | {spent / seconds[plain, rows]:.1f} "
                f"| {spent / seconds[maker, arguments.rows[0]]:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
