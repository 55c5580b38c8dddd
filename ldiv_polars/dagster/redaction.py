"""What may go into Dagster's logs, which more people read than may read the table."""

import re
import secrets
import traceback
import warnings
from collections.abc import Callable, Collection
from logging import Logger
from pathlib import Path
from typing import TypeVar

import dagster as dg
import polars as pl

from ldiv_polars.dagster.folders import private_folder
from ldiv_polars.errors import LdivError, LdivWarning, with_causes
from ldiv_polars.files.atomic import create_private
from ldiv_polars.files.reading import QUOTES, SERIAL, TYPES
from ldiv_polars.jobs.policy import HISTORY_CHOICES
from ldiv_polars.options import CHOICES
from ldiv_polars.wording import without_values

Result = TypeVar("Result")

_QUOTED = re.compile(r"""(?<!\w)(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)")""")
# A folder's value ends at the path's next separator. Without one, nothing tells where it ends.
_HIVE_VALUES = (
    re.compile(r"(?<=/)([^/=\s]+=)[^/]*"),
    re.compile(r"(?<=\\)([^\\=\s]+=)[^\\]*"),
    re.compile(r"(\w=)[^\s/\\'\"]+(?: [\w-]+)*(?=[/\\])"),
)
_OUR_WORDS = {
    "",
    "ldiv",
    "infinity",
    "point",
    "comma",
    "%d/%m/%y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    SERIAL,
    *TYPES,
    *QUOTES,
}
_OUR_WORDS |= {word for words in (CHOICES | HISTORY_CHOICES).values() for word in words}
_IN_A_POLICY = {
    r"Sensitive\((\w+)=([^()]*)\)": r"\1 = \2 under [sensitive.COLUMN]",
    r"sensitive=None": "sensitive = false",
    r"fold_spellings=False": "fold_spellings = false",
    r"types=\{(.+?): ('\w+')\}": r"\1 = \2 under [types]",
}
_OUR_ERRORS = (LdivError, LdivWarning)
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def wording(problem: BaseException, names: Collection[str]) -> str:
    """An error or warning in a policy's words, without any value of the table. Only `names` may be quoted.

    Only our own messages are known well enough to be shown, and not those that pass on one of Polars.
    Even a header or a folder can hold a value: in a CSV file that has no header, and in `diagnosis=flu/`.
    """
    if not isinstance(problem, _OUR_ERRORS):
        return f"{type(problem).__name__}, whose message may quote the table."
    for cause in with_causes(problem):
        if isinstance(cause, _POLARS_ERRORS):
            return f"A file could not be read or checked ({type(cause).__name__})."

    def shown(quoted: re.Match[str]) -> str:
        return quoted[0] if quoted[0][1:-1] in {*names, *_OUR_WORDS} else "'...'"

    text = _QUOTED.sub(shown, without_values(problem))
    for folder in _HIVE_VALUES:
        text = folder.sub(r"\1...", text)
    for keyword, key in _IN_A_POLICY.items():
        text = re.sub(keyword, key, text)
    return text


def redacted(work: Callable[[], Result], log: Logger, root: Path, names: Collection[str] = ()) -> Result:
    """Do work on private rows. Its warnings and errors reach the log without values, chains or causes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LdivWarning)
        try:
            return work()
        except (Exception, pl.exceptions.PanicException) as error:
            description = f"{wording(error, names)} {_kept(error, root)}"
            # The same input would be refused again, so a retry policy has nothing to gain.
            lasting = isinstance(error, LdivError) and not any(
                isinstance(cause, OSError) for cause in with_causes(error)
            )
        finally:
            notices = (wording(each.message, names) for each in caught if isinstance(each.message, Warning))
            for notice in dict.fromkeys(notices):
                log.warning(notice)
    # Raised outside the handler, so that it has no __context__.
    raise dg.Failure(description, allow_retries=not lasting)


def _kept(error: BaseException, root: Path) -> str:
    try:
        path = private_folder(root, "errors") / f"{secrets.token_hex(8)}.txt"
        with create_private(path) as stream:
            stream.write("".join(traceback.format_exception(error)).encode(errors="backslashreplace"))
    except (OSError, LdivError):
        return f"The full error could not be saved under {root}."
    return f"The full error is in {path}."
