"""Start Dagster on this machine, with a daily release of a generated patient table."""

import argparse
import os
import sys
from importlib.resources import files
from importlib.util import find_spec

from ldiv_polars.cli.flags import Flags
from ldiv_polars.errors import InputError

_PROJECT = "dagster_project"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=3000, metavar="N", help="on 127.0.0.1 (default: 3000)")


def run(flags: Flags) -> int:
    if not all(map(find_spec, ("dagster", "dagster_dg_cli", "dagster_webserver"))):
        raise InputError("This command needs Dagster: pip install 'ldiv-polars[dagster]'.")
    if not 0 < flags["port"] < 2**16:
        raise InputError(f"--port must be from 1 to 65535, not {flags['port']}.")
    from ldiv_polars.dagster.folders import RELEASES, VARIABLE, data_folder, private_folder

    folder = data_folder()
    home = private_folder(folder, "dagster")
    if not (settings := home / "dagster.yaml").exists():
        settings.write_bytes(files(_PROJECT).joinpath(settings.name).read_bytes())
    print(f"Releases go to {folder / RELEASES}. Stop with Ctrl-C.", flush=True)
    environment = {**os.environ, VARIABLE: str(folder), "DAGSTER_HOME": str(home)}
    target = ["-m", f"{_PROJECT}.definitions", "--host", "127.0.0.1", "--port", str(flags["port"])]
    os.execve(sys.executable, [sys.executable, "-m", "dagster_dg_cli.cli", "dev", *target], environment)
