"""How errors and warnings are worded."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ldiv_polars.errors import LdivWarning

_DATA_FOLLOWS = " From the data: "
_PACKAGE = str(Path(__file__).parent)
_COLLECTOR: ContextVar[tuple[list[str], bool] | None] = ContextVar("collector", default=None)


def nearest(name: object, known: Iterable[str], likeness: float = 0.5) -> str | None:
    """The known name most like `name`, letter case aside, or None if none is near."""
    folded = {candidate.strip().casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=likeness)
    return folded[matches[0]] if matches else None


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few items, quoted, and how many are left."""
    every = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(repr(item) for item in every[:most]) + rest


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    choices = list(known)
    parts = [part.strip() for part in str(name).split(",")]
    if what == "column" and len(parts) > 1 and set(parts) <= set(choices):
        return f"Unknown column {name!r}: that names several columns. Give each by itself, in a list."
    match = nearest(name, choices)
    if match is not None:
        return f"Unknown {what} {name!r}. Did you mean {match!r}?"
    return f"Unknown {what} {name!r}. Choose from {listed(choices) or 'nothing: there are none'}."


def unknown_in_doubtful_header(name: str, header: Iterable[str]) -> str:
    """Where no name matched, the header may be a person's row: only a slip of the keys is pointed out."""
    near = nearest(name, (cell for cell in header if not any(map(str.isdigit, cell))), likeness=0.75)
    return (
        f"Unknown column {name!r}. {f'Did you mean {near!r}? ' if near else ''}"
        "If the name is right, check that the file has a header row, or give separator= or skip_rows=."
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A percentage that is never rounded to none or to all."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")


def with_values(message: str, values: str) -> str:
    """A message that quotes values of the table. They stand last, where `without_values` cuts them."""
    return f"{message}{_DATA_FOLLOWS}{values}."


def without_values(error: BaseException | str) -> str:
    """An error's message without any value of the table, for a log that others read."""
    return str(error).partition(_DATA_FOLLOWS)[0]


def reworded(message: str, change: Callable[[str], str]) -> str:
    """A message with its own words changed, and any values of the table left as they are."""
    words, *rest = message.partition(_DATA_FOLLOWS)
    return change(words) + "".join(rest)


@contextmanager
def collected_warnings(issue: bool) -> Iterator[list[str]]:
    """List this thread's warnings, each once. They are held back unless `issue`, so that a task can hand
    them to its caller.
    """
    messages: list[str] = []
    token = _COLLECTOR.set((messages, issue))
    try:
        yield messages
    finally:
        _COLLECTOR.reset(token)


def warn(message: str) -> None:
    """Issue an LdivWarning at the first caller outside this package."""
    messages, issue = _COLLECTOR.get() or ([], True)
    if message in messages:
        return
    messages.append(message)
    if not issue:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LdivWarning, stacklevel=level)
