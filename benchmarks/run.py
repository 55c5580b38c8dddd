"""Loss, query error, radius, certified ratio, time and memory, beside other tools and a yardstick.

python benchmarks/run.py DATA_FOLDER [--only PART] [--peers PYTHON] [--plot FILE.png]

Each row comes from a fresh process whose kernels are compiled. The other tools pin old libraries, so
they run in an environment of their own, which is made on first use.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from process import apart, peak
from utility import utility
from workloads import ADULT, load

import ldiv_polars
from ldiv_polars import Geo, Hierarchy

PEERS = ["anjana==1.2.3", "anonypyx==0.2.11", "pyarrow"]
LEVELS = (2, 3, 5, 7)
MILLION = "synthetic-1000000"
TABLES = [("housing", 5), ("workers", 5), ("diabetes", 5), ("diabetes", 10), ("military", 4)]
SKEWED = [("adult", 10), ("salary", 2), ("census", 2), ("census", 5)]
REPEAT_UNDER_SECONDS = 4


class Row(NamedTuple):
    labels: Any
    seconds: float
    peak: float
    lower_bound: float = np.nan
    cpu: float = np.nan


def ours(data: Path, name: str, l: int, plain: bool = False, kinds: bool = False, **options: Any) -> Row:
    """Times `solve` on a frame in memory: the median of three runs where a run is short."""
    warnings.simplefilter("ignore")
    frame, qi, sensitive = load(name, data)
    roles: Any = qi
    if kinds and name == "adult":
        roles = {
            column: Hierarchy.from_arx(data / "adult_hierarchies" / f"adult_hierarchy_{column}.csv")
            for column in qi
        }
    elif kinds:
        roles = {"place": Geo("latitude", "longitude"), "housing_median_age": ldiv_polars.Numeric()}
    ldiv_polars.solve(ldiv_polars.demo.patients(), ["age", "sex"], "diagnosis", 5)
    times: list[float] = []
    while not times or (len(times) < 3 and times[0] < REPEAT_UNDER_SECONDS):
        start = time.perf_counter()
        found = ldiv_polars.solve(
            frame, roles, None if plain else sensitive, l, outliers="suppress", **options
        )
        times.append(time.perf_counter() - start)
    labels = found.labels.cast(int).fill_null(-1).to_numpy()
    return Row(labels, float(np.median(times)), peak(), found.lower_bound)


def yardstick(data: Path) -> float:
    from scipy.spatial import cKDTree

    table = load(MILLION, data)
    points = table.frame.select(table.qi).to_numpy(order="c")
    start = time.perf_counter()
    cKDTree(points).query(points, k=5, p=1, workers=2)
    return time.perf_counter() - start


def peers_python() -> Path:
    home = Path(__file__).parents[1] / ".venv-peers"
    subprocess.run([sys.executable, "-m", "venv", home], check=True)
    subprocess.run([home / "bin" / "python", "-m", "pip", "install", "-q", *PEERS], check=True)
    return home / "bin" / "python"


def run_peer(
    python: Path, tool: str, data: Path, rule: dict[str, Any], sensitive: str, timeout: float | None = None
) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        labels, script = Path(folder) / "labels.npy", Path(__file__).with_name("peer.py")
        command = [python, script, tool, data, json.dumps(rule), labels, sensitive, *ADULT]
        figures = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=timeout).stdout
        return Row(np.load(labels), **json.loads(figures))


class Bench:
    def __init__(self, data: Path, peers: Path | None, plot: Path | None) -> None:
        self.data, self.peers, self.plot = data, peers, plot

    def head(self, title: str) -> None:
        names = [
            "table",
            "l",
            "run",
            "NCP",
            "query error",
            "suppressed",
            "radius",
            "ratio",
            "seconds",
            "peak GB",
        ]
        print(f"\n{title}\n\n| {' | '.join(names)} |\n{'| --- ' * len(names)}|")

    def show(self, name: str, l: int, run: str, row: Row, diverse: bool = True) -> float:
        table = load(name, self.data)
        found = utility(table, row.labels, queries=table.frame.height < 2_000_000)
        if diverse and found.worst_share * l > 1 + 1e-9:
            run += f" (worst share {found.worst_share:.2f})"
        cells = [name, l, run, f"{found.ncp:.4f}", f"{found.query_error:.1%}", f"{(row.labels < 0).sum():,}"]
        cells += [
            f"{found.radius:.3f}",
            f"{found.radius / row.lower_bound:.2f}",
            f"{row.seconds:.2f}",
            f"{row.peak:.2f}",
        ]
        print(
            "| " + " | ".join("" if str(cell).startswith("nan") else str(cell) for cell in cells) + " |",
            flush=True,
        )
        return found.ncp

    def own(self, name: str, l: int, run: str = "balanced", **options: Any) -> tuple[float, float]:
        row = apart(ours, self.data, name, l, **options)
        return self.show(name, l, run, row, diverse=not options.get("plain")), row.seconds

    def peer(self, tool: str, l: int) -> tuple[float, float]:
        self.peers = self.peers or peers_python()
        row = run_peer(self.peers, tool, self.data, {"k": l, "l": l}, "occupation")
        return self.show("adult", l, tool, row), row.seconds

    def field(self) -> None:
        self.head("Beside other tools")
        losses: dict[str, list[float]] = {}
        for l in LEVELS:
            runs = {
                effort: self.own("adult", l, effort, effort=effort) for effort in ("fast", "balanced", "best")
            }
            runs |= {tool: self.peer(tool, l) for tool in ("mondrian", "anjana")}
            for run, (ncp, _) in runs.items():
                losses.setdefault(run, []).append(ncp)
            if l == 5:
                faster = {run: runs["anjana"][1] / runs[run][1] for run in ("balanced", "fast")}
        print("\nAt l = 5: {balanced:.1f} times as fast as anjana, and {fast:.1f} at fast.".format(**faster))
        if self.plot is not None:
            draw(losses, self.plot)

    def tables(self) -> None:
        self.head("Other tables")
        for name, l in TABLES + SKEWED:
            self.own(name, l)
        self.own("census", 10, "k-anonymity", plain=True)
        for name, kind in (("adult", "hierarchies"), ("housing", "Geo")):
            plain, typed = (apart(ours, self.data, name, 5, kinds=kinds).seconds for kinds in (False, True))
            print(f"{name} with {kind}: {typed / plain:.2f} times the time.")

    def scale(self) -> None:
        self.head("Scale")
        tenth = self.own("synthetic-100000", 5)[1]
        million, single = (
            self.own(MILLION, 5, run, threads=threads)[1]
            for run, threads in (("balanced", 2), ("one thread", 1))
        )
        tenfold = self.own("synthetic-10000000", 5)[1]
        stick = apart(yardstick, self.data)
        print(f"\nThe yardstick takes {stick:.2f} s; a million rows take {million / stick:.2f} times that.")
        print(f"Two threads are {single / million:.2f} times as fast as one.")
        print(f"Ten times the rows take {million / tenth:.1f} and {tenfold / million:.1f} times the time.")


def draw(losses: dict[str, list[float]], target: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    names = {
        "anjana": "anjana",
        "mondrian": "anonypyx Mondrian",
        "fast": "ldiv-polars, fast",
        "balanced": "ldiv-polars",
    }
    for run, name in names.items():
        axes.plot(LEVELS, losses[run], marker="o", label=name, linestyle=":" if run == "fast" else "-")
    axes.set(
        yscale="log", xticks=LEVELS, xlabel="l", ylabel="information loss (NCP)", title="adult, 30,162 rows"
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(target, dpi=110)


def main() -> None:
    parts = ("field", "tables", "scale")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the public tables")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--peers", type=Path, help=f"a Python that has {', '.join(PEERS)}")
    parser.add_argument("--plot", type=Path, help="where to save the plot of loss against l")
    flags = parser.parse_args()
    bench = Bench(flags.data, flags.peers, flags.plot)
    apart(ours, flags.data, "salary", 2, effort="fast")  # Compiles the flows too.
    for part in flags.only or parts:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
