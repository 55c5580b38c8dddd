"""The privacy rule: what makes a cluster valid, and which factor is proven for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ldiv_polars.errors import InputError
from ldiv_polars.rules.sensitive import Sensitive, at_least_two
from ldiv_polars.wording import counted, warn


@dataclass(frozen=True)
class Rule:
    """A test on a cluster's counts of people and values. The union of two valid clusters is valid."""

    columns: Mapping[str, Sensitive] = field(hash=False)
    """What each sensitive column asks. Each sets at least one of l, distinct and t."""
    size: int
    """The least number of people in a cluster: k, or the largest l if that is more."""
    together: bool = False
    """Whether a person may have several rows, which then share a cluster."""

    @classmethod
    def of_paper(cls, sensitive: str | None, l: int) -> "Rule":
        """At least l rows, all with different values of the sensitive column, if there is one."""
        return cls({} if sensitive is None else {sensitive: Sensitive(l)}, l)

    @property
    def column(self) -> str | None:
        """The first sensitive column, which in the paper's problem is the only one."""
        return next(iter(self.columns), None)

    @property
    def l(self) -> int | None:
        """The least l of any column. For k-anonymity it is k, as if each row had a value of its own."""
        limits = (setting.l for setting in self.columns.values() if setting.l is not None)
        return min(limits, default=None) if self.columns else self.size

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's problem, where a cluster holds no protected value twice."""
        limits = [(setting.l, setting.distinct, setting.t) for setting in self.columns.values()]
        return not self.together and limits in ([], [(self.size, None, None)])

    @property
    def is_plain(self) -> bool:
        """Whether a column's name and l say all of it, as they do in version 1 of the stored formats."""
        return self.is_papers and self == Rule.of_paper(self.column, self.size)

    def factor(self, two_values: bool, suppressed: int) -> int | None:
        """The proven bound on max_radius / lower_bound. `two_values` says that both are protected, too."""
        if self.is_papers and self.columns:
            return 1 if two_values else 20 if suppressed else 2
        limits = [(setting.l, setting.t) for setting in self.columns.values()]
        # Under these, only whole strata are ever suppressed.
        return 2 if not self.together and limits in ([], [(None, None)]) else None

    def describe(self) -> str:
        """The rule in a few words, which name no value."""
        if self.is_plain:
            return f"l={self.size}"
        parts = [f"k={self.size}"] * (self.size > max((s.l or 1 for s in self.columns.values()), default=1))
        parts += [f"{name!r} with {_limits(setting)}" for name, setting in self.columns.items()]
        return "; ".join([*parts, *["each person's rows together"] * self.together])

    def relaxations(self) -> list[str]:
        """The ways to ask for less that would still protect something."""
        settings = self.columns.values()
        possible = {
            "lower l": any((setting.l or 0) > 2 for setting in settings),
            "lower k": self.size > max([2, *(setting.l or 0 for setting in settings)]),
            "lower distinct": any((setting.distinct or 0) > 2 for setting in settings),
            "raise t": any(setting.t is not None for setting in settings),
        }
        return [advice for advice, helps in possible.items() if helps]

    def advice(self, *others: str) -> str:
        """A sentence that offers the relaxations, and then these other ways out."""
        *first, last = [*self.relaxations(), *others]
        text = f"{', '.join(first)}, or {last}." if first else f"{last}."
        return text[0].upper() + text[1:]


def _limits(setting: Sensitive) -> str:
    parts = [f"{name}={value}" for name in ("l", "distinct", "t") if (value := getattr(setting, name))]
    parts += [counted(len(setting.harmless), "harmless value")] * bool(setting.harmless)
    parts += ["counted by band"] * bool(setting.bands) + ["counted by class"] * bool(setting.classes)
    return ", ".join(parts)


def make_rule(columns: Mapping[str, Sensitive], l: object, k: object, together: bool) -> Rule:
    """The rule that a call asks for. `l` goes to each column that sets no limit of its own."""
    diversity, least = at_least_two("l", l), at_least_two("k", k)
    if not columns:
        if diversity is None and least is None:
            raise InputError("With no sensitive column, give k=, the least number of people in a cluster.")
        return Rule({}, max(diversity or 0, least or 0), together)
    bare = [name for name, each in columns.items() if (each.l, each.distinct, each.t) == (None, None, None)]
    if bare and diversity is None:
        raise InputError(
            f"The sensitive column {bare[0]!r} has no rule, so nothing would protect it. Give l=, or a rule "
            "of its own such as Sensitive(t=0.2). For k-anonymity alone, give sensitive=None."
        )
    if diversity is not None and not bare and all(each.l != diversity for each in columns.values()):
        warn(f"l={diversity} has no effect, since every sensitive column has a rule of its own.")
    filled = {name: replace(each, l=diversity) if name in bare else each for name, each in columns.items()}
    return Rule(filled, max(least or 1, *(each.l or 1 for each in filled.values())), together)
