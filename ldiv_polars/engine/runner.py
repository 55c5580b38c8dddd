"""Threads and progress for one run. Kernels are serial and release the GIL; this spreads them."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Self, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")

QUIET_SECONDS = 1.5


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
        self._bar: tqdm[Any] | None = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm as make_bar

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = make_bar(total=1.0, delay=QUIET_SECONDS, leave=False, miniters=0, bar_format=layout)

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """The results of `work` on each task, in the tasks' order."""
        if self.threads == 1 or len(tasks) == 1:
            return [work(task) for task in tasks]
        return list(self._pool.map(work, tasks))

    def report(self, stage: str, done: float) -> None:
        """Say that `stage` is under way, and which share of it is done."""
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)
            self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._pool.shutdown(wait=kind is None, cancel_futures=True)
        if self._bar is not None:
            self._bar.close()
