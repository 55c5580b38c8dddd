"""Compile every kernel into the cache, for a container image or a fresh worker."""

import argparse
from contextlib import AbstractContextManager, nullcontext

from ldiv_polars.cli.flags import Flags
from ldiv_polars.errors import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(flags: Flags) -> int:
    from ldiv_polars.engine.cache import cache_home
    from ldiv_polars.jobs.second_compiler import second_compiler
    from ldiv_polars.jobs.warm_up import JOBS, warm_up

    if (home := cache_home()) is None:
        raise InputError("No folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one.")
    with second_compiler("bounds", "flows", "other rules"):
        for number, name in enumerate(JOBS, 1):
            print(f"{number}/{len(JOBS)} Kernels for {name}", flush=True)
            warm_up(name)
    print(f"The kernels are in {home}.")
    return 0


def on_two_cores(flags: Flags) -> AbstractContextManager[None]:
    """For a command that clusters: while it compiles the search, a second core compiles the rest."""
    if flags.get("threads") == 1:
        return nullcontext()
    from ldiv_polars.jobs.second_compiler import second_compiler

    return second_compiler("neighbourhoods", "bounds")
