"""Runs another tool on `adult`, in that tool's own environment.

python benchmarks/peer.py TOOL DATA_FOLDER RULE LABELS.npy SENSITIVE QI...

RULE is JSON, with `k` and one of `l` (no value above a 1/l share), `distinct` and `t`.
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


def anjana(frame: pd.DataFrame, qi: list[str], sensitive: str, rule: dict[str, Any], data: Path) -> Any:
    from anjana.anonymity import alpha_k_anonymity, l_diversity, t_closeness

    if "l" in rule:
        method, level = alpha_k_anonymity, 1 / rule["l"]
    else:
        method, level = (t_closeness, rule["t"]) if "t" in rule else (l_diversity, rule["distinct"])
    files = {name: data / "adult_hierarchies" / f"adult_hierarchy_{name}.csv" for name in qi}
    hierarchies = {name: dict(pd.read_csv(file, sep=";", header=None)) for name, file in files.items()}
    frame = frame.assign(row=np.arange(len(frame)))

    def run() -> list[Any]:
        release = method(frame, [], qi, sensitive, rule["k"], level, 5, hierarchies)
        return [rows.to_numpy() for _, rows in release.groupby(qi)["row"]] if len(release) else []

    return run


def mondrian(frame: pd.DataFrame, qi: list[str], sensitive: str, rule: dict[str, Any], _: Path) -> Any:
    from anonypyx import models
    from anonypyx.mondrian import Mondrian

    class Frequency:
        def is_enforcable(self, part: pd.DataFrame) -> bool:
            return part[sensitive].value_counts().max() * rule["l"] <= len(part)

    frame = frame.astype({name: "category" for name in frame if frame[name].dtype.kind not in "iuf"})
    if "l" in rule:
        model = Frequency()
    elif "t" in rule:
        model = models.tCloseness(rule["t"], frame, sensitive, models.earth_movers_distance_categorical)
    else:
        model = models.DistinctLDiversity(rule["distinct"], sensitive)
    return lambda: Mondrian(frame, qi).partition([models.kAnonymity(rule["k"]), model])


def main(tool: str, data: str, rule: str, target: str, sensitive: str, *qi: str) -> None:
    frame = pd.read_parquet(Path(data) / "adult.parquet", columns=[*qi, sensitive])
    run = {"anjana": anjana, "mondrian": mondrian}[tool](
        frame, list(qi), sensitive, json.loads(rule), Path(data)
    )
    start, cpu = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        groups = run()
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    labels = np.full(len(frame), -1, np.int32)
    for label, rows in enumerate(groups):
        labels[np.asarray(rows)] = label
    np.save(target, labels)
    print(json.dumps({"seconds": seconds, "cpu": cpu, "peak": peak()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
