"""What a release says about itself: its format, rule, form and column roles; nothing of the private table."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from ldiv_polars.errors import InputError
from ldiv_polars.rules.rule import Rule, make_rule
from ldiv_polars.rules.sensitive import Sensitive, at_least_two, settings_of

Form: TypeAlias = Literal["ranges", "labels", "centers", "anatomy"]

KEY = "ldiv"
VERSION = 2
"""Version 1 states the paper's rule as l and a name, and is still written wherever it can state the rule."""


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
        rule, roles = self.rule, {"keep": self.keep, "by": self.by}
        if rule.is_plain:
            stated = {
                "version": 1,
                "l": rule.size,
                "form": self.form,
                "qi": self.qi,
                "sensitive": rule.column,
            }
        else:
            stated = {"version": VERSION, **stored_rule(rule), "form": self.form, "qi": self.qi}
        return {KEY: json.dumps(stated | roles)}


def stored_rule(rule: Rule) -> dict[str, Any]:
    """A rule as JSON holds it."""
    columns = {name: settings_of(setting) for name, setting in rule.columns.items()}
    return {"k": rule.size, "repeats": "together" if rule.together else "refuse", "sensitive": columns}


def parse_rule(stored: Mapping[str, Any]) -> Rule:
    """The reverse of `stored_rule`. Damage raises a ValueError, KeyError, TypeError or AttributeError."""
    columns = {name: Sensitive(**settings) for name, settings in stored["sensitive"].items()}
    together = {"together": True, "refuse": False}[stored["repeats"]]
    rule = make_rule(columns, None, None if stored["k"] == 1 else stored["k"], together)
    if rule.size != stored["k"]:
        raise ValueError("k is below l")
    return rule


def parse_footer(text: str | bytes) -> Footer:
    """The footer stored under `KEY`."""
    try:
        stored = json.loads(text)
        if (version := stored["version"]) <= VERSION:
            return _footer(stored)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The file's {KEY!r} footer is damaged. Publish the release again.") from error
    raise InputError(
        f"The release has format version {version}, but this one reads up to {VERSION}. Upgrade ldiv-polars."
    )


def _footer(stored: Mapping[str, Any]) -> Footer:
    rule = Rule.of_paper(stored["sensitive"], stored["l"]) if stored["version"] == 1 else parse_rule(stored)
    lists = [stored["qi"], stored["keep"], stored["by"], list(rule.columns)]
    named = all(isinstance(names, list) and all(isinstance(name, str) for name in names) for names in lists)
    sized = stored["version"] == VERSION or (stored["version"] == 1 and at_least_two("l", rule.size))
    if not named or not sized or stored["form"] not in get_args(Form):
        raise ValueError("the footer has a wrong entry")
    return Footer(rule, stored["form"], *map(tuple, lists[:3]))
