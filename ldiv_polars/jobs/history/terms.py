"""The options that a history cannot outlive, and the rules that it cannot keep at all."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints
from ldiv_polars.errors import InputError
from ldiv_polars.options import Options
from ldiv_polars.release.footer import parse_rule, stored_rule
from ldiv_polars.rules.rule import Rule
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.classes import classify
from ldiv_polars.wording import with_values

_NAMING_VALUES = ("harmless", "bands", "classes")


@dataclass(frozen=True, eq=False)
class Terms:
    """The rule has one column, which has an l."""

    rule: Rule
    id: str
    fold_spellings: bool

    @property
    def sensitive(self) -> str:
        return next(iter(self.rule.columns))

    @property
    def setting(self) -> Sensitive:
        return self.rule.columns[self.sensitive]

    @property
    def l(self) -> int:
        assert self.setting.l is not None
        return self.setting.l

    def settings(self) -> dict[str, object]:
        """By keyword, in a shape that is equal however the values were ordered or typed."""
        classes: object = self.setting.classes
        if isinstance(classes, Mapping):
            classes = {name: _texts(members) for name, members in classes.items()}
        return {
            "l": self.l,
            "k": self.rule.size,
            "sensitive": self.sensitive,
            "id": self.id,
            "fold_spellings": self.fold_spellings,
            "harmless": _texts(self.setting.harmless),
            "bands": self.setting.bands,
            "classes": classes,
        }

    def counted_as(self, values: pl.Series) -> Ints:
        """For distinct values in any order: the first one of the same band or class, or -1 if harmless."""
        order = values.arg_sort(nulls_last=True)
        classes, ranks = classify(values.gather(order), self.setting, self.fold_spellings), order.arg_sort()
        _, firsts, alike = np.unique(classes.under_l[ranks], return_index=True, return_inverse=True)
        return np.where(classes.harmless[ranks], -1, firsts[alike]).astype(np.int32)

    def stored(self) -> dict[str, Any]:
        return {"rule": stored_rule(self.rule), "id": self.id, "fold_spellings": self.fold_spellings}


def parse_terms(stored: Mapping[str, Any]) -> Terms:
    """The reverse of `Terms.stored`. Version 1 states the rule as l and a name."""
    rule = parse_rule(stored["rule"]) if "rule" in stored else Rule.of_paper(stored["sensitive"], stored["l"])
    return Terms(rule, stored["id"], stored["fold_spellings"])


def terms_of(options: Options) -> Terms:
    if options.id is None:
        raise InputError("A history follows people by their key. Name its column: id=.")
    if (reason := refusal_of(options.rule)) is not None:
        raise InputError(f"{reason} Or leave history out, if no person is in two releases.")
    return Terms(options.rule, options.id, options.fold_spellings)


def refusal_of(rule: Rule) -> str | None:
    """Why a history cannot keep a rule, and what to ask for instead; or None if it can."""
    if rule.column is None:
        return (
            "A history keeps each person's set of sensitive values, so it cannot serve k-anonymity. "
            "Name a sensitive column."
        )
    if len(rule.columns) > 1:
        return (
            "A history cannot keep several sensitive columns: a row that stays while others change would "
            "give away its combination of values. Join them into one column."
        )
    if rule.together:
        return (
            "A history cannot keep repeats='together': a person's rows come and go between releases, and "
            "each one that does shows its value. Publish one row for each person."
        )
    if rule.columns[rule.column].t is not None:
        return (
            f"A history cannot keep t= on column {rule.column!r}: a cluster's values must stay the same, "
            "while the table's, which t is measured against, move. Use l= with harmless values instead."
        )
    if rule.columns[rule.column].distinct is not None:
        return (
            f"A history cannot keep distinct= on column {rule.column!r}: it limits the share of each value, "
            "and does not count different ones. Use l= instead, which without harmless values gives at "
            "least l of them."
        )
    return None


def check_terms(asked: Terms, kept: Terms, history: Path) -> None:
    given = asked.settings()
    for name, value in kept.settings().items():
        if given[name] == value:
            continue
        way_out = (
            "A new history and a new folder of releases may use another, but then the two series can be "
            "intersected."
        )
        if name in _NAMING_VALUES:
            message = f"The history {history} was made with another {name}=. Keep that setting. {way_out}"
            raise InputError(with_values(message, f"it was {getattr(kept.setting, name) or 'not given'}"))
        renamed = " If the column was only renamed, rename it back." * isinstance(value, str)
        raise InputError(
            f"The history {history} was made with {name}={value!r}, and this job has {name}={given[name]!r}. "
            f"Keep {name}={value!r}.{renamed} {way_out}"
        )


def _texts(labels: Any) -> set[str | None]:
    return {None if label is None else str(label) for label in labels}
