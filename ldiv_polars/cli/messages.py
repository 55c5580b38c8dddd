"""Messages in the words of the shell: a flag wherever the package names a Python keyword."""

import re

from ldiv_polars.jobs.policy import KEYS
from ldiv_polars.wording import reworded

_OF_SENSITIVE = {
    "l": "--diversity",
    "harmless": "--harmless",
    "distinct": "--distinct",
    "t": "--closeness",
    "bands": "--bands",
    "classes": "--classes",
}
_FLAGS = {key: "--" + key.replace("_", "-") for key in (*KEYS, "policy")} | _OF_SENSITIVE
_FLAGS |= {"l": "-l", "k": "-k", "types": "--type", "source": "SOURCE", "target": "TARGET"}
_PHRASES = {
    "sensitive=None": "--k-anonymity",
    "fold_spellings=False": "--no-fold-spellings",
    "Sensitive(harmless=[...])": "--harmless COLUMN=A,B",
    "Numeric(scale='rank')": "--scale COLUMN=rank",
    "Numeric(clip=(low, high))": "--clip COLUMN=LOW,HIGH",
    "Ordinal(['low', 'high'])": "--order COLUMN=low,high",
    "Sensitive(bands=...)": "--bands COLUMN=WIDTH",
    "Give each by itself, in a list.": "Repeat the flag for each.",
}
_KEYWORD = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    r"|Sensitive\((?P<setting>\w+)=(?P<limit>[\d.]+)\)"
    r"|types=\{(?P<column>.+?): '(?P<type>text|number|date)'\}"
    r"|(?<![\w/-])(?P<key>\w+)=(?:'(?P<choice>[a-z]+|[%\w/]*%\w|)'|(?=[\s.,:;]|$))"
    r"|(?<![\w/.-])(?P<bare>[a-z]+_[a-z]+)(?![\w/]|\.\w)(?P<equals>=(?=\d))?"
    r"""|(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
)


def in_flags(message: str) -> str:
    """Quoted names and the values of the table stay as they are. So does a message about a policy's keys."""
    if message.startswith("In the policy "):
        return message
    return reworded(message, lambda text: _KEYWORD.sub(_flag, text))


def _flag(found: re.Match[str]) -> str:
    if found["phrase"]:
        return _PHRASES[found["phrase"]]
    if found["setting"] in _OF_SENSITIVE:
        return f"{_OF_SENSITIVE[found['setting']]} COLUMN={found['limit']}"
    if found["column"]:
        return f"--type {found['column']}={found['type']}"
    if (flag := _FLAGS.get(found["key"] or found["bare"])) is None:
        return found[0]
    if found["choice"] is not None:
        return f"{flag} {found['choice'] or repr('')}"
    return f"{flag} " if found["equals"] else flag
