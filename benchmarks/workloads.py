"""The tables that the benchmarks share. docs/benchmarks.md says where each is published."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

ADULT = ["age", "sex", "race", "marital-status", "education", "native-country", "workclass"]
CENSUS = ["age", "sex", "race", "marital_status", "education", "birth_country", "class_of_worker"]
DIABETES = [
    "age_lo",
    "gender",
    "race",
    "admission_type_id",
    "time_in_hospital",
    "payer_code",
    "medical_specialty",
]
FILES = {
    "adult": ("adult", ADULT, "occupation"),
    "salary": ("adult", ADULT, "salary-class"),
    "census": ("census_kdd", CENSUS, "detailed_occupation"),
    "workers": ("census_kdd", CENSUS, "detailed_occupation"),
    "diabetes": ("diabetes130", DIABETES, "diag_1"),
    "housing": ("california_housing", ["longitude", "latitude", "housing_median_age"], "value_band"),
    "military": ("military", ["grade", "branch", "gender", "race", "hisp"], "rank"),
}


class Table(NamedTuple):
    frame: pl.DataFrame
    qi: list[str]
    sensitive: str


def synthetic(rows: int, random: np.random.Generator | None = None) -> Table:
    """Points in the unit 4-cube with one of 20 values, which 30% of them take from their first axis."""
    random = random or np.random.default_rng(0)
    points = random.random((rows, 4))
    follows = random.random(rows) < 0.3
    values = np.where(follows, (20 * points[:, 0]).astype(int), random.integers(0, 20, rows))
    frame = pl.DataFrame(points, schema=list("abcd")).with_columns(value=pl.Series(values).cast(pl.String))
    return Table(frame, list("abcd"), "value")


def load(name: str, data: Path) -> Table:
    """A public table, or "synthetic-ROWS"."""
    if name.startswith("synthetic-"):
        return synthetic(int(name.removeprefix("synthetic-")))
    file, qi, sensitive = FILES[name]
    frame = pl.read_parquet(data / f"{file}.parquet", columns=[*qi, sensitive])
    return Table(frame.filter(pl.col(sensitive) != "0") if name == "workers" else frame, qi, sensitive)
