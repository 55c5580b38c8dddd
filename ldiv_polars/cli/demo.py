"""Publish a generated patient table, and show rows before and after, and the certificate."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from ldiv_polars.cli.flags import Flags
from ldiv_polars.cli.publish import summary
from ldiv_polars.demo import patients
from ldiv_polars.errors import InputError
from ldiv_polars.jobs.publish import publish

_FILES = ("patients.csv", "policy.toml", "release.parquet")
_POLICY = """\
version = 1
source = "patients.csv"
target = "release.parquet"
id = "patient_id"
sensitive = "diagnosis"
l = {l}
form = "labels"

[qi]
age = "numeric"
sex = "categorical"
postcode = {{ kind = "hierarchy", prefixes = [4, 3] }}
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", metavar="FOLDER", help="keep the table, policy and release here")
    parser.add_argument("--rows", type=int, default=1000, metavar="N", help="patients (default: 1000)")
    parser.add_argument("-l", "--l", type=int, default=5, metavar="L", help="default: 5")
    parser.add_argument("--report", metavar="FILE.html", help="also write the report")


def run(flags: Flags) -> int:
    table, l = patients(flags["rows"]), flags["l"]
    with ExitStack() as cleanup:
        folder = Path(flags.get("folder") or cleanup.enter_context(TemporaryDirectory(prefix="ldiv-demo-")))
        source, policy, target = (folder / name for name in _FILES)
        for path in (source, policy, target):
            if path.exists():
                raise InputError(f"{path} exists already, and the demo replaces nothing. Name a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        table.write_csv(source)
        policy.write_text(_POLICY.format(l=l), encoding="utf-8")
        print(f"Before: {table.height:,} generated patients. Age, sex and postcode single most of them out.")
        print(_shown(table.head(5)), flush=True)
        manifest = publish(policy=policy, report=flags.get("report"))
        release = pl.read_parquet(target, glob=False)
    print(f"\nAfter: each patient hides among at least {l} who look alike, all with different diagnoses.")
    print(_shown(release.filter(pl.col("cluster").is_in([0, manifest.clusters // 2]))))
    print("\n" + summary(replace(manifest, target=str(target) if "folder" in flags else target.name)))
    if "folder" not in flags:
        print("\nThe files were temporary. To keep them, and a policy to start from: ldiv demo FOLDER")
    print("\nNext, see what a table of your own allows: ldiv scan TABLE --write-policy policy.toml")
    return 0


def _shown(rows: pl.DataFrame) -> str:
    with pl.Config(
        tbl_formatting="ASCII_BORDERS_ONLY_CONDENSED",
        tbl_hide_dataframe_shape=True,
        tbl_hide_column_data_types=True,
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=120,
    ):
        return str(rows)
