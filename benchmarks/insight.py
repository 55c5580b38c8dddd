"""What `assess` finds and costs, and the error of a reader's two-way tables beside an even spread's.

python benchmarks/insight.py DATA_FOLDER [TABLE ...]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from workloads import Table, load

import ldiv_polars

LEVELS = {"adult": 5, "workers": 5, "diabetes": 5, "housing": 5, "military": 4}
BANDS = 10


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds of processor time that it took."""
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def spread_evenly(
    release: pl.DataFrame, name: str, sensitive: str, breaks: list[float] | None
) -> pl.DataFrame:
    """The `estimate` of someone who spreads each list and each range evenly."""
    if name in release.columns:
        listed = sensitive if release.schema[sensitive] == pl.List else name
        cells = release.select(name, sensitive, estimate=1 / pl.col(listed).list.len()).explode(listed)
        return cells if breaks is None else banded(cells, name, breaks)
    assert breaks is not None
    low, high = pl.col(f"{name}_min"), pl.col(f"{name}_max")
    high += 1 if release.schema[f"{name}_min"].is_integer() else 1e-9
    ends = [-np.inf, *breaks, np.inf]
    shares = [
        (high.clip(*ends[at : at + 2]) - low.clip(*ends[at : at + 2])) / (high - low)
        for at in range(len(ends) - 1)
    ]
    numbers = release.cast({f"{name}_min": pl.Float64, f"{name}_max": pl.Float64})
    return pl.concat(
        numbers.select(pl.lit(at, pl.UInt32).alias(name), sensitive, estimate=share)
        for at, share in enumerate(shares)
    )


def banded(rows: pl.DataFrame, name: str, breaks: list[float]) -> pl.DataFrame:
    return rows.with_columns(pl.Series(name, np.searchsorted(breaks, rows[name], "right"), pl.UInt32))


def errors(table: Table, release: ldiv_polars.Release) -> tuple[float, float]:
    """The mean total variation over the quasi-identifiers: of the even spread, and of `crosstab`."""
    found = []
    for name in table.qi:
        keys, truth, breaks = [name, table.sensitive], table.frame, None
        if truth.schema[name].is_numeric():
            breaks = np.unique(np.quantile(truth[name], np.arange(1, BANDS) / BANDS, method="lower")).tolist()
            truth = banded(truth, name, breaks)
        model = release.crosstab(keys, breaks and {name: breaks})
        model = model.with_columns(pl.col(name).to_physical().cast(pl.UInt32)) if breaks else model
        true = truth.select(*keys, estimate=-1.0)
        both = (spread_evenly(release.frame, name, table.sensitive, breaks), model)
        gaps = (
            pl.concat([true, each.select(true.columns)]).group_by(keys).sum()["estimate"] for each in both
        )
        found.append([gap.abs().sum() / 2 / truth.height for gap in gaps])
    even, model = np.mean(found, axis=0)
    return even, model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=list(LEVELS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", ldiv_polars.LdivWarning)
    ldiv_polars.demo.patients().ldiv.assess(["age", "sex"], "diagnosis", 5)
    print("| table | l | form | blind | control | learned | worst tenth | time | even | crosstab | ratio |")
    print("| --- " * 11 + "|")
    for name in given.tables:
        table, l = load(name, given.data), LEVELS[name]
        for form in ("anatomy", "ranges"):
            _, plain = timed(ldiv_polars.anonymize, *table, l, form=form)
            found, seconds = timed(ldiv_polars.assess, *table, l, form=form)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "release.parquet")
                ldiv_polars.publish(table.frame, path, table.qi, table.sensitive, l, form=form)
                even, model = errors(table, ldiv_polars.read_release(path))
            shares = found.guesses.select("blind", "control", "learned", "worst_tenth").row(0)
            print(
                f"| {name} | {l} | {form} | {' | '.join(f'{share:.3f}' for share in shares)} "
                f"| {seconds / plain:.2f} | {even:.4f} | {model:.4f} | {model / even:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
