"""What shards cost: in loss, in suppressed rows, in the ratio, in time and in memory.

python benchmarks/shards.py DATA_FOLDER [--rows 30000000] [--only loss|rules|growth|workers] [--work FOLDER]

Each run is a fresh process with compiled kernels in its cache, and goes from Parquet to one Parquet file.
"""

import argparse
import io
import os
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from process import apart, peak
from rules import CASES
from workloads import FILES, synthetic

import ldiv_polars
from ldiv_polars import cli
from ldiv_polars.demo import patients

CENSUS = FILES["census"][1:]
SYNTHETIC = (["a", "b", "c", "d"], "value")
SHARD_ROWS = 1_000_000


class Run(NamedTuple):
    manifest: ldiv_polars.Manifest
    seconds: float
    peaks: list[float]
    """In GB: the driver's, and then each worker's."""

    def __str__(self) -> str:
        found, peaks = self.manifest, ", ".join(f"{peak:.2f}" for peak in self.peaks)
        return (
            f"{found.shards:>3} shards  NCP {found.ncp:.5f}  suppressed {found.suppressed:>7,}  "
            f"ratio {found.ratio:.2f}  {self.seconds:6.1f} s  peak GB {peaks}"
        )


def write_synthetic(folder: Path, rows: int) -> Path:
    source, random = folder / f"synthetic-{rows}", np.random.default_rng(0)
    source.mkdir(exist_ok=True)
    for start in range(0, rows, SHARD_ROWS):
        synthetic(min(SHARD_ROWS, rows - start), random).frame.write_parquet(source / f"{start}.parquet")
    return source


def warm(folder: Path) -> None:
    table = patients(2000)
    ldiv_polars.publish(
        table, folder / f"warm-{os.getpid()}.pq", ["age", "sex"], "diagnosis", 5, shard_rows=1000
    )


def measure(
    source: Path, folder: Path, roles: tuple[list[str], str], workers: int = 0, **options: Any
) -> Run:
    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        client: Any = None
        if workers:
            import distributed

            os.environ["POLARS_MAX_THREADS"] = "1"
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
            client.run(warm, folder)
        else:
            warm(folder)
        start = time.perf_counter()
        manifest = ldiv_polars.publish(
            source,
            folder / "out.parquet",
            *roles,
            5,
            outliers="suppress",
            scheduler=client,
            spill=folder,
            **options,
        )
        seconds = time.perf_counter() - start
        return Run(manifest, seconds, [peak(), *(client.run(peak).values() if workers else ())])


def loss(data: Path, folder: Path, _: int) -> None:
    census = data / "census_kdd.parquet"
    pl.scan_parquet(census).filter(pl.col(CENSUS[1]) != "0").sink_parquet(folder / "workers.parquet")
    patients(20_000).write_parquet(folder / "patients.parquet")
    tables = {
        "patients": (folder / "patients.parquet", (["age", "sex", "postcode"], "diagnosis")),
        "workers": (folder / "workers.parquet", CENSUS),
        "census": (census, CENSUS),
        "synthetic": (apart(write_synthetic, folder, 1_000_000), SYNTHETIC),
    }
    for name, (source, roles) in tables.items():
        whole = apart(measure, source, folder, roles)
        rows = whole.manifest.rows + whole.manifest.suppressed
        cut = apart(measure, source, folder, roles, shard_rows=-(-rows // (4 if name == "patients" else 8)))
        print(f"{name:<10} {whole}\n{name:<10} {cut}")
        print(
            f"  NCP {cut.manifest.ncp / whole.manifest.ncp - 1:+.1%} in shards (goal: at most +15%), and "
            f"{cut.manifest.suppressed - whole.manifest.suppressed} more rows suppressed (goal: 0)"
        )


def rules(data: Path, folder: Path, _: int) -> None:
    warnings.simplefilter("ignore")
    for case in CASES:
        file, qi, _plain = FILES[case.table]
        source, options = data / f"{file}.parquet", dict[str, Any](k=case.k)
        if case.person:
            qi, options = qi[:3], options | {"id": case.person, "repeats": "together"}
        publish = partial(ldiv_polars.publish, source, folder / "out.parquet", qi, case.sensitive, **options)
        whole = publish()
        cut = publish(shard_rows=-(-whole.rows // 8))
        print(
            f"{case.rule:<50} NCP {whole.ncp:.4f} in one piece, {cut.ncp:.4f} in {cut.shards} shards "
            f"({cut.ncp / whole.ncp - 1:+.1%})  ratio {whole.ratio:.2f} and {cut.ratio:.2f}",
            flush=True,
        )


def audit(release: Path) -> str:
    start = time.perf_counter()
    with redirect_stdout(io.StringIO()):
        status = cli.main(["audit", str(release)])
    seconds = time.perf_counter() - start
    return f"  ldiv audit: status {status}, {seconds:.1f} s, peak GB {peak():.2f} (goal: under 1)"


def growth(_: Path, folder: Path, most: int) -> None:
    speeds = []
    for rows in sorted({min(3_000_000, most), most}):
        run = apart(measure, apart(write_synthetic, folder, rows), folder, SYNTHETIC, shard_rows=SHARD_ROWS)
        speeds.append(run.seconds / rows)
        print(f"{rows:>10,} {run} (goals: a ratio of at most 3, under 3 GB)")
        print(apart(audit, folder / "out.parquet"))
    print(f"  a row takes {speeds[-1] / speeds[0]:.2f} times as long in the larger table (goal: about 1)")


def workers(_: Path, folder: Path, rows: int) -> None:
    source = apart(write_synthetic, folder, rows)
    one, two = (apart(measure, source, folder, SYNTHETIC, count, shard_rows=SHARD_ROWS) for count in (1, 2))
    print(f"{'1 worker':<10} {one}\n{'2 workers':<10} {two}")
    print(f"  on {rows:,} rows, two are {one.seconds / two.seconds:.2f} times as fast (goal: at least 1.6)")


def main() -> None:
    steps = {"loss": loss, "rules": rules, "growth": growth, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of census_kdd.parquet")
    parser.add_argument("--rows", type=int, default=30_000_000, help="the rows of the largest table")
    parser.add_argument("--only", choices=steps, action="append")
    parser.add_argument("--work", help="a folder with room for 400 bytes a row (default: the temporary one)")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=flags.work) as folder:
        apart(warm, Path(folder))
        for name in flags.only or steps:
            steps[name](flags.data, Path(folder), flags.rows)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
