"""Twelve releases of a changing `adult` under a history, each beside a fresh clustering of the same table.

python benchmarks/history.py DATA_FOLDER
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import ldiv_polars

QI = ["age", "sex", "race", "marital-status", "education", "native-country", "workclass"]
SENSITIVE = "occupation"
ROWS, RELEASES = 20_000, 12
TURNOVER, RETURNS, CHANGES = 1_000, 100, 40
"""For each release: the people who leave and arrive, the arrivals who were there before, and new values."""


def series(adult: pl.DataFrame, seed: int = 0) -> Iterator[pl.DataFrame]:
    """The table at each release, with the key `person`."""
    random = np.random.default_rng(seed)
    people = adult.select(*QI, SENSITIVE)[random.permutation(adult.height)].with_row_index("person")
    values = np.arange(people.height)
    present, away, unseen = np.arange(ROWS), np.arange(0), ROWS
    for _ in range(RELEASES):
        yield people.with_columns(people[SENSITIVE].gather(values))[present]
        present, away = random.permutation(present), random.permutation(away)
        back = away[:RETURNS]
        new = np.arange(unseen, min(unseen + TURNOVER - len(back), people.height))
        away, unseen = np.concatenate([away[RETURNS:], present[:TURNOVER]]), unseen + len(new)
        present = np.concatenate([present[TURNOVER:], back, new])
        values[present[:CHANGES]] = random.integers(people.height, size=CHANGES)


def timed(table: pl.DataFrame, target: Path, **options: Any) -> tuple[ldiv_polars.Manifest, float]:
    start = time.perf_counter()
    manifest = ldiv_polars.publish(table, target, QI, SENSITIVE, 5, id="person", **options)
    return manifest, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds adult.parquet")
    parser.add_argument("--gaps", default="counterfeit")
    parser.add_argument("--changes", default="withhold")
    flags = parser.parse_args()
    tables = list(series(pl.read_parquet(flags.data / "adult.parquet")))
    rules = {"gaps": flags.gaps, "changes": flags.changes}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for table in tables[:2]:
            timed(table, folder / "warm" / "up.parquet", history=folder / "warm-history", **rules)
        print("| release | NCP | fresh | times | seconds | fresh | times | counterfeits | withheld | ratio |")
        print("| --- " * 10 + "|")
        for number, table in enumerate(tables, 1):
            fresh, fresh_time = timed(table, folder / "fresh.parquet")
            target = folder / "series" / f"{number}.parquet"
            bound, seconds = timed(table, target, history=folder / "history", **rules)
            print(
                f"| {number} | {bound.ncp:.4f} | {fresh.ncp:.4f} | {bound.ncp / fresh.ncp:.2f} "
                f"| {seconds:.2f} | {fresh_time:.2f} | {seconds / fresh_time:.2f} "
                f"| {bound.counterfeits} ({bound.counterfeits / bound.rows:.2%}) | {bound.withheld} "
                f"| {bound.ratio:.2f} |"
            )


if __name__ == "__main__":
    main()
