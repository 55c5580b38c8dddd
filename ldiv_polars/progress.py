"""The progress bar of long work."""

import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS, TICK_SECONDS = 1.5, 0.5
_MEASURED, _UNMEASURED = "{desc} {percentage:3.0f}%|{bar}| {elapsed}", "{desc} {elapsed}"


class Progress:
    """A bar whose clock runs on between reports. `shown=None` shows it if standard error is a terminal."""

    def __init__(self, shown: bool | None) -> None:
        self._bar: tqdm[Any] | None = None
        self._closed, self._lock, self._busy = threading.Event(), threading.Lock(), False
        if shown or (shown is None and _on_terminal()):
            from tqdm import tqdm as make_bar

            self._bar = make_bar(total=1.0, delay=QUIET_SECONDS, leave=False, miniters=0, bar_format="")
            threading.Thread(target=self._tick, args=[self._bar], name="progress", daemon=True).start()

    def report(self, stage: str, done: float | None) -> None:
        """Say that `stage` is under way, and which share of it is done, if that is known."""
        if self._bar is not None:
            with self._lock:
                self._bar.bar_format, self._busy = _UNMEASURED if done is None else _MEASURED, done != 1
                self._bar.set_description_str(stage, refresh=False)
                self._bar.update((done or 0.0) - self._bar.n)

    def _tick(self, bar: "tqdm[Any]") -> None:
        while not self._closed.wait(TICK_SECONDS):
            with self._lock:
                if self._busy:
                    bar.update(0)

    def close(self) -> None:
        """Take the bar off the screen."""
        self._closed.set()
        if self._bar is not None:
            with self._lock:
                self._busy = False
                self._bar.close()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def print_notice(line: str) -> None:
    """Print a line on standard error. A terminal's line may hold a bar, so it is blanked first."""
    if _on_terminal():
        sys.stderr.write(f"\r{' ' * (shutil.get_terminal_size().columns - 1)}\r")
    print(line, file=sys.stderr)


@contextmanager
def working(stage: str, shown: bool | None = None) -> Iterator[None]:
    """Show the name and the clock of a stage that cannot say how far it is."""
    with closing(Progress(shown)) as progress:
        progress.report(stage, None)
        yield
