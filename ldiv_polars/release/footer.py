"""What a release says about itself: its format, l, form and column roles; nothing of the private table."""

import json
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from ldiv_polars.errors import InputError
from ldiv_polars.rules.rule import Rule

Form: TypeAlias = Literal["ranges", "labels", "centers", "anatomy"]

KEY = "ldiv"
VERSION = 1


@dataclass(frozen=True)
class Footer:
    """`qi` holds the source's names: in the form "ranges", `age` is published as `age_min` and `age_max`."""

    rule: Rule
    form: Form
    qi: tuple[str, ...]
    keep: tuple[str, ...] = ()
    by: tuple[str, ...] = ()

    def metadata(self) -> dict[str, str]:
        """The key and value for a Parquet file's footer."""
        stored = {"l": self.rule.l, "form": self.form, "qi": self.qi, "sensitive": self.rule.sensitive}
        return {KEY: json.dumps({"version": VERSION, **stored, "keep": self.keep, "by": self.by})}


def parse_footer(text: str | bytes) -> Footer:
    """The footer stored under `KEY`."""
    damaged = InputError(f"The file's {KEY!r} footer is damaged. Publish the release again.")
    try:
        stored = json.loads(text)
        version = stored["version"]
        newer = version > VERSION
        if not newer:
            l, form, sensitive = stored["l"], stored["form"], stored["sensitive"]
            lists = [stored[role] for role in ("qi", "keep", "by")]
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error
    if newer:
        raise InputError(
            f"The release has format version {version}, but this one reads {VERSION}. Upgrade ldiv-polars."
        )
    named = all(isinstance(names, list) and all(isinstance(name, str) for name in names) for names in lists)
    sound = isinstance(l, int) and l >= 2 and form in get_args(Form) and isinstance(sensitive, str | None)
    if version != VERSION or not named or not sound:
        raise damaged
    qi, keep, by = map(tuple, lists)
    return Footer(Rule(sensitive, l), form, qi, keep, by)
