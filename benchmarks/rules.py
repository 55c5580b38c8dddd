"""Loss and time under the wider rules, beside the paper's rule and beside other tools.

python benchmarks/rules.py DATA_FOLDER [--only PART] [--peers PYTHON] [--timeout SECONDS]

Times are CPU seconds on one thread, the least of two runs where a run is short. The other tools have
hierarchies or rules for `adult` only, and none knows harmless values or people with several rows.
"""

import argparse
import subprocess
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from run import PEERS, peers_python, run_peer
from utility import utility
from workloads import FILES, load, synthetic

import ldiv_polars
from ldiv_polars import Sensitive

REPEAT_UNDER_SECONDS = 8


class Case(NamedTuple):
    table: str
    rule: str
    sensitive: dict[str, Sensitive]
    k: int | None = None
    person: str | None = None
    for_peers: dict[str, float] | None = None


def high_pay(l: int) -> dict[str, Sensitive]:
    return {"salary-class": Sensitive(l=l, harmless=["<=50K"])}


def on_adult(table: str, k: int, **rule: Any) -> Case:
    """A case that the other tools can be given too."""
    name, words = FILES[table][2], ", ".join(f"{key}={value}" for key, value in rule.items())
    return Case(table, f"{name} {words}", {name: Sensitive(**rule)}, k, for_peers={"k": k, **rule})


HOSPITAL = {
    "diag_1": Sensitive(l=3),
    "readmitted": Sensitive(l=2, harmless=["NO"]),
    "insulin": Sensitive(l=2, harmless=["No"]),
}
CASES = [
    Case("salary", "high pay l=2, low pay harmless", high_pay(2)),
    Case("salary", "high pay l=3, low pay harmless", high_pay(3)),
    Case(
        "census",
        "occupation l=5, having none is harmless",
        {"detailed_occupation": Sensitive(l=5, harmless=["0"])},
    ),
    on_adult("adult", 11, l=3),
    on_adult("adult", 5, distinct=3),
    on_adult("adult", 5, t=0.2),
    on_adult("salary", 5, t=0.15),
    Case("housing", "value t=0.15, in bands", {"median_house_value": Sensitive(t=0.15, bands=10_000)}, 5),
    Case("adult", "occupation l=3 and high pay l=2", {"occupation": Sensitive(l=3), **high_pay(2)}, 6),
    Case("diabetes", "diagnosis l=3, readmission l=2 and insulin l=2", HOSPITAL, 11),
    Case(
        "diabetes", "diagnosis l=3, visits together, 3 columns", {"diag_1": Sensitive(l=3)}, 5, "patient_nbr"
    ),
]
SCALING = {
    "l=3, k=11": (Sensitive(l=3), 11),
    "distinct=4, k=6": (Sensitive(distinct=4), 6),
    "t=0.3, k=5": (Sensitive(t=0.3), 5),
}


def timed(*arguments: Any, **options: Any) -> tuple[ldiv_polars.Solution, float]:
    times: list[float] = []
    while not times or (len(times) < 2 and times[0] < REPEAT_UNDER_SECONDS):
        start = time.process_time()
        found = ldiv_polars.solve(*arguments, threads=1, **options)
        times.append(time.process_time() - start)
    return found, min(times)


def show(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*names: str) -> None:
    print()
    show(*names)
    show(*["---"] * len(names))


def own(data: Path) -> None:
    """The last column is the time over that of l=5 on the same table, or of k=5 where that is infeasible."""
    head("table", "rule", "k", "NCP", "suppressed", "radius", "ratio", "CPU seconds", "times l=5")
    for case in CASES:
        file, qi, plain = FILES[case.table]
        frame, options = pl.read_parquet(data / f"{file}.parquet"), {"k": case.k}
        if case.person:
            qi, options = qi[:3], options | {"id": case.person, "repeats": "together"}
        feasible = frame[plain].value_counts()["count"].max() * 5 <= frame.height
        # The first calls are on a sample, so that compiling is not timed.
        for rows in (frame.sample(3000, seed=0), frame):
            _, usual = timed(rows, qi, plain if feasible else None, 5)
            found, seconds = timed(rows, qi, case.sensitive, **options)
        figures = f"{found.ncp:.4f}", found.labels.null_count(), f"{found.max_radius:.3f}"
        ratio = f"{found.max_radius / found.lower_bound:.2f}"
        show(file, case.rule, case.k or "", *figures, ratio, f"{seconds:.1f}", f"{seconds / usual:.1f}")


def others(data: Path, python: Path, timeout: float) -> None:
    head("rule", "k", "tool", "NCP", "suppressed", "radius", "CPU seconds")
    for case in (case for case in CASES if case.for_peers):
        table = load(case.table, data)
        for tool in ("mondrian", "anjana"):
            try:
                row = run_peer(python, tool, data, case.for_peers, table.sensitive, timeout)
            except subprocess.TimeoutExpired:
                show(case.rule, case.k, tool, "", "", "", f"over {timeout:.0f}")
                continue
            found, suppressed = utility(table, row.labels, queries=False), f"{(row.labels < 0).sum():,}"
            show(
                case.rule,
                case.k,
                tool,
                f"{found.ncp:.4f}",
                suppressed,
                f"{found.radius:.3f}",
                f"{row.cpu:.1f}",
            )


def scale() -> None:
    head("rule", "CPU seconds, 100,000 rows", "1,000,000 rows", "times")
    for words, (rule, k) in SCALING.items():
        tables = (synthetic(rows) for rows in (3_000, 100_000, 1_000_000))
        _, small, large = (timed(frame, qi, {name: rule}, k=k)[1] for frame, qi, name in tables)
        show(words, f"{small:.1f}", f"{large:.1f}", f"{large / small:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the public tables")
    parser.add_argument("--only", choices=("own", "others", "scale"), action="append")
    parser.add_argument("--peers", type=Path, help=f"a Python that has {', '.join(PEERS)}")
    parser.add_argument("--timeout", type=float, default=600, help="seconds for each run of another tool")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", ldiv_polars.LdivWarning)
    parts = {
        "own": lambda: own(flags.data),
        "others": lambda: others(flags.data, flags.peers or peers_python(), flags.timeout),
        "scale": scale,
    }
    for part in flags.only or parts:
        parts[part]()


if __name__ == "__main__":
    main()
