"""A rule in plain sentences, for the report and the codebook. They say only what the footer says."""

from collections.abc import Mapping, Sequence

from ldiv_polars.rules.rule import Rule
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.wording import listed


def promises(rule: Rule, counterfeits: int) -> list[str]:
    members = "rows, counterfeits included" if counterfeits else "people"
    least = f"Each cluster holds at least {rule.size:,} {members}."
    found = [least if rule.size > 1 else "Clusters have no least size, so one may hold a single person."]
    if rule.together:
        found.append("All rows of a person are in one cluster. Each share holds by rows and by people.")
    found += [_promise(name, setting) for name, setting in rule.columns.items()]
    if not rule.columns:
        found.append(
            "No column is protected: where a cluster's rows agree on something, the release tells it."
        )
    return found


def _promise(name: str, setting: Sensitive) -> str:
    unit = "band" if setting.bands else "class" if setting.classes else "value"
    parts = []
    if setting.l is not None:
        which = f"protected {unit}" if setting.harmless else unit
        parts.append(f"No {which} of {name!r} has more than a 1 in {setting.l} share of a cluster.")
    if setting.harmless:
        parts.append(f"Its harmless values, which can be learned outright, are {_named(setting.harmless)}.")
    if setting.distinct is not None:
        plural = "classes" if unit == "class" else f"{unit}s"
        parts.append(f"Each cluster has at least {setting.distinct} different {plural} of {name!r}.")
    if setting.t is not None:
        parts.append(
            f"Each cluster's mix of {name!r} is within an earth mover's distance of {setting.t} from that of "
            "the whole release."
        )
    if isinstance(setting.bands, tuple):
        parts.append(f"Its bands start at {_named(setting.bands)}.")
    elif setting.bands is not None:
        parts.append(f"Its bands are {setting.bands:,} wide.")
    if isinstance(setting.classes, Mapping):
        parts.append(f"Its classes are {listed(setting.classes)}, and each other value on its own.")
    elif setting.classes is not None:
        parts.append(f"Values that share their first {setting.classes} characters are one class.")
    return " ".join(parts)


def _named(values: Sequence[object]) -> str:
    return listed(values, len(values))
