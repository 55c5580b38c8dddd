"""Print a codebook of a Parquet release, which is safe to pass on with it."""

import argparse

from ldiv_polars.cli.flags import Flags
from ldiv_polars.jobs.read_release import read_release


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a Parquet release, or its folder of parts")


def run(flags: Flags) -> int:
    print(read_release(flags["file"]).describe())
    return 0
