"""Threads and progress for one run. Kernels are serial and release the GIL; this spreads them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from ldiv_polars.progress import Progress

Task = TypeVar("Task")
Result = TypeVar("Result")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Runner:
    """Runs short tasks on a thread pool, so that Ctrl-C is felt between them.

    `progress=None` shows a bar when standard error is a terminal and the work is long.
    """

    def __init__(self, threads: int | None = None, progress: bool | None = None) -> None:
        self.threads = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="ldiv")
        self._progress = Progress(progress)

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """The results of `work` on each task, in the tasks' order."""
        if self.threads == 1 or len(tasks) == 1:
            return [work(task) for task in tasks]
        return list(self._pool.map(work, tasks))

    def report(self, stage: str, done: float | None = None) -> None:
        """Say that `stage` is under way, and which share of it is done, if that is known."""
        self._progress.report(stage, done)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._pool.shutdown(wait=kind is None, cancel_futures=True)
        self._progress.close()
