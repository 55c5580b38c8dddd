"""Runs another tool on `adult`, in that tool's own environment: no sensitive value above a 1/l share.

python benchmarks/peer.py TOOL DATA_FOLDER L LABELS.npy SENSITIVE QI...
"""

import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from process import peak


def anjana(frame: pd.DataFrame, qi: list[str], sensitive: str, l: int, data: Path) -> Any:
    from anjana.anonymity import alpha_k_anonymity

    files = {name: data / "adult_hierarchies" / f"adult_hierarchy_{name}.csv" for name in qi}
    hierarchies = {name: dict(pd.read_csv(file, sep=";", header=None)) for name, file in files.items()}
    frame = frame.assign(row=np.arange(len(frame)))

    def run() -> list[Any]:
        release = alpha_k_anonymity(frame, [], qi, sensitive, l, 1 / l, 5, hierarchies)
        return [rows.to_numpy() for _, rows in release.groupby(qi)["row"]] if len(release) else []

    return run


def mondrian(frame: pd.DataFrame, qi: list[str], sensitive: str, l: int, _: Path) -> Any:
    from anonypyx.mondrian import Mondrian

    class Frequency:
        def is_enforcable(self, part: pd.DataFrame) -> bool:
            return len(part) >= l and part[sensitive].value_counts().max() * l <= len(part)

    frame = frame.astype({name: "category" for name in frame if frame[name].dtype.kind not in "iuf"})
    return lambda: Mondrian(frame, qi).partition([Frequency()])


def main(tool: str, data: str, l: str, target: str, sensitive: str, *qi: str) -> None:
    frame = pd.read_parquet(Path(data) / "adult.parquet", columns=[*qi, sensitive])
    run = {"anjana": anjana, "mondrian": mondrian}[tool](frame, list(qi), sensitive, int(l), Path(data))
    start = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        groups = run()
    seconds = time.perf_counter() - start
    labels = np.full(len(frame), -1, np.int32)
    for label, rows in enumerate(groups):
        labels[np.asarray(rows)] = label
    np.save(target, labels)
    print(json.dumps({"seconds": seconds, "peak": peak()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
