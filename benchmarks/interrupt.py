"""How soon Ctrl-C stops long work, and how long its progress bar stands still. It needs a POSIX terminal.

python benchmarks/interrupt.py [--rows ROWS] [--tries TRIES] [--only JOB ...]

Each job runs once to its end, and is then interrupted at even steps through that time.
"""

import argparse
import os
import pty
import select
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from hard import outcome
from workloads import synthetic

PLAIN = "publish plain.parquet {out}/release.parquet --qi a,b,c,d --sensitive value"
JOBS = {
    "memory": f"{PLAIN} -l 5",
    "shards": "publish plain.parquet {out}/parts --qi a,b,c,d --sensitive value -l 5 --shard-rows {third}",
    "closeness": f"{PLAIN} -k 5 --closeness value=0.3",
    "history": f"{PLAIN} -l 5 --id id --history {{out}}/history",
    "two-values": "publish two.parquet {out}/release.parquet --qi age,weight --sensitive value -l 2",
}


def run(job: str, folder: str, rows: int, interrupt_at: float | None = None) -> tuple[float, float]:
    """The seconds from the start, or from the interrupt, to the exit; and the longest without any output."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with TemporaryDirectory(dir=folder) as out:
        command = [sys.executable, "-m", "ldiv_polars", *JOBS[job].format(out=out, third=rows // 3).split()]
        process = subprocess.Popen(command, cwd=folder, stdout=theirs, stderr=theirs)
        start = heard = time.perf_counter()
        silence, waiting, output = 0.0, interrupt_at, b""
        while process.poll() is None:
            if select.select([ours], [], [], 0.01)[0]:
                output, heard = output + os.read(ours, 1 << 16), time.perf_counter()
            silence = max(silence, time.perf_counter() - heard)
            if waiting is not None and time.perf_counter() - start > waiting:
                process.send_signal(signal.SIGINT)
                start, waiting = time.perf_counter(), None
        seconds = time.perf_counter() - start
    os.close(ours)
    os.close(theirs)
    if process.returncode not in (0, 128 + signal.SIGINT):
        raise SystemExit(f"{output.decode()}\nThe job {job} ended with the status {process.returncode}.")
    return (0.0 if waiting else seconds), silence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--tries", type=int, default=5)
    parser.add_argument("--only", choices=JOBS, nargs="+", default=list(JOBS))
    flags = parser.parse_args()
    print("| job | seconds | longest silence | slowest stop |\n| --- | --- | --- | --- |")
    with TemporaryDirectory() as folder:
        synthetic(flags.rows).frame.with_row_index("id").write_parquet(Path(folder) / "plain.parquet")
        outcome(flags.rows // 4)[0].write_parquet(Path(folder) / "two.parquet")
        for job in flags.only:
            seconds, silence = run(job, folder, flags.rows)
            moments = np.linspace(0, seconds, flags.tries + 2)[1:-1]
            slowest = max(run(job, folder, flags.rows, moment)[0] for moment in moments)
            print(f"| {job} | {seconds:.0f} | {silence:.1f} | {slowest:.1f} |", flush=True)


if __name__ == "__main__":
    main()
