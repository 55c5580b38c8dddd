"""What a first run costs: `ldiv demo` with an empty kernel cache and with a full one, and `ldiv compile`.

python benchmarks/start_up.py [OTHER_CHECKOUT]

With another checkout of this project, its first demo is timed too, for a ratio from one run.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).parents[1]


def timed(label: str, checkout: Path, cache: str, command: str) -> float:
    before, start = os.times(), time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "ldiv_polars", command],
        cwd=checkout,
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        check=True,
    )
    wall, after = time.perf_counter() - start, os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    print(f"{label:<28}{wall:6.1f} s, {cpu:6.1f} s of CPU", flush=True)
    return wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=Path, nargs="?", help="another checkout of this project")
    checkout = parser.parse_args().other
    with TemporaryDirectory() as caches:
        first = timed("first demo", HERE, f"{caches}/demo", "demo")
        timed("second demo", HERE, f"{caches}/demo", "demo")
        if checkout is not None:
            other = timed("first demo, other checkout", checkout, f"{caches}/other", "demo")
            print(f"ratio {first / other:.2f}")
        timed("compile, from nothing", HERE, f"{caches}/all", "compile")


if __name__ == "__main__":
    main()
