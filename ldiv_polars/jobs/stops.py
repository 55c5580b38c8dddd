"""A job that was told to stop publishes nothing, even if Python dropped the exception that said so.

A signal's handler runs wherever the main thread happens to be. Inside a finaliser or a callback from C, what
it raises is only reported, and the program goes on.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def dropped_stops() -> Iterator[list[BaseException]]:
    """List each KeyboardInterrupt, SystemExit and the like that is dropped during the block."""
    stops: list[BaseException] = []
    if threading.current_thread() is not threading.main_thread():
        yield stops
        return
    report = sys.unraisablehook

    def note(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_value is None or isinstance(dropped.exc_value, Exception | GeneratorExit):
            report(dropped)
        else:
            stops.append(dropped.exc_value)

    sys.unraisablehook = note
    try:
        yield stops
    finally:
        sys.unraisablehook = report
