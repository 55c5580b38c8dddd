"""Twelve releases of a changing table under a history, each beside a fresh clustering of the same table.

python benchmarks/history.py DATA_FOLDER [--case CASE]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import ldiv_polars
from ldiv_polars import Sensitive

QI = ["age", "sex", "race", "marital-status", "education", "native-country", "workclass"]
ROWS, RELEASES = 20_000, 12
TURNOVER, RETURNS, CHANGES = 1_000, 100, 40
"""For each release: the people who leave and arrive, the arrivals who were there before, and new values."""


class Case(NamedTuple):
    """`protected` is the rare value of a skewed column, whose counterfeits are counted apart."""

    column: str
    rule: dict[str, Any]
    protected: str | None = None


def _skewed(column: str, harmless: str, protected: str, **limits: int) -> Case:
    return Case(column, {"sensitive": {column: Sensitive(harmless=[harmless])}, **limits}, protected)


CASES = {
    "occupation": Case("occupation", {"sensitive": "occupation", "l": 5}),
    "occupation-k11": Case("occupation", {"sensitive": "occupation", "l": 3, "k": 11}),
    "salary": _skewed("salary-class", "<=50K", ">50K", l=3),
    "salary-k11": _skewed("salary-class", "<=50K", ">50K", l=3, k=11),
    "screenings": _skewed("result", "negative", "positive", l=5),
    "screenings-k11": _skewed("result", "negative", "positive", l=5, k=11),
}


def series(adult: pl.DataFrame, column: str = "occupation", seed: int = 0) -> Iterator[pl.DataFrame]:
    """The table at each release, with the key `person`."""
    random = np.random.default_rng(seed)
    people = adult.select(*QI, column)[random.permutation(adult.height)].with_row_index("person")
    values = np.arange(people.height)
    present, away, unseen = np.arange(ROWS), np.arange(0), ROWS
    for _ in range(RELEASES):
        yield people.with_columns(people[column].gather(values))[present]
        present, away = random.permutation(present), random.permutation(away)
        back = away[:RETURNS]
        new = np.arange(unseen, min(unseen + TURNOVER - len(back), people.height))
        away, unseen = np.concatenate([away[RETURNS:], present[:TURNOVER]]), unseen + len(new)
        present = np.concatenate([present[TURNOVER:], back, new])
        values[present[:CHANGES]] = random.integers(people.height, size=CHANGES)


def timed(table: pl.DataFrame, target: Path, **options: Any) -> tuple[ldiv_polars.Manifest, float]:
    start = time.perf_counter()
    manifest = ldiv_polars.publish(table, target, **options)
    return manifest, time.perf_counter() - start


def tables_of(case: Case, data: Path) -> tuple[list[pl.DataFrame], dict[str, Any]]:
    """The tables, and their roles. The generated ones lie five days apart."""
    if case.column == "result":
        tables = [ldiv_polars.demo.screenings(ROWS, day=5 * number) for number in range(RELEASES)]
        return tables, {"qi": ["age", "sex", "postcode", "insurance", "admitted"], "id": "patient_id"}
    return list(series(pl.read_parquet(data / "adult.parquet"), case.column)), {"qi": QI, "id": "person"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds adult.parquet")
    parser.add_argument("--case", choices=CASES, default="occupation")
    parser.add_argument("--gaps", default="counterfeit")
    parser.add_argument("--changes", default="withhold")
    flags = parser.parse_args()
    case = CASES[flags.case]
    tables, roles = tables_of(case, flags.data)
    alone = roles | case.rule
    bound = alone | {"gaps": flags.gaps, "changes": flags.changes}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for table in tables[:2]:
            timed(table, folder / "warm" / "up.parquet", history=folder / "warm-history", **bound)
        names = ["release", "NCP", "fresh", "times", "seconds", "fresh", "times", "counterfeits", "withheld"]
        names += ["ratio", *["protected rows, off by"] * (case.protected is not None)]
        print(f"| {' | '.join(names)} |\n{'| --- ' * len(names)}|")
        for number, table in enumerate(tables, 1):
            fresh, fresh_time = timed(table, folder / "fresh.parquet", **alone)
            target = folder / "series" / f"{number}.parquet"
            made, seconds = timed(table, target, history=folder / "history", **bound)
            line = (
                f"| {number} | {made.ncp:.4f} | {fresh.ncp:.4f} | {made.ncp / fresh.ncp:.2f} "
                f"| {seconds:.2f} | {fresh_time:.2f} | {seconds / fresh_time:.2f} "
                f"| {made.counterfeits} ({made.counterfeits / made.rows:.2%}) | {made.withheld} "
                f"| {made.ratio:.2f} |"
            )
            if case.protected is not None:
                both = (each[case.column] == case.protected for each in (pl.read_parquet(target), table))
                shown, true = (int(rows.sum()) for rows in both)
                line += f" {shown / true - 1:+.1%} |"
            print(line)


if __name__ == "__main__":
    main()
