"""One batch job, settled once from arguments and a policy."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import is_url, same_file
from ldiv_polars.files.overlap import refuse_overlap, refuse_url_overlap
from ldiv_polars.files.reading import Reading, make_reading
from ldiv_polars.files.sources import Source
from ldiv_polars.jobs.policy import FRAME_KEYS, HISTORY_CHOICES, KEYS, READING_KEYS, Policy, read_policy
from ldiv_polars.options import Options, make_options
from ldiv_polars.wording import unknown

Location: TypeAlias = str | os.PathLike[str]

NO_SENSITIVE = (
    "Name the column to protect with sensitive=. For k-anonymity alone, which protects no column, say so "
    "with sensitive=None, or in a policy with sensitive = false."
)
NO_SOURCE = "Name the table to read: source= is missing."
_REQUIRED = {
    "source": NO_SOURCE,
    "target": "Name the file to write: target= is missing.",
}


@dataclass(frozen=True, eq=False)
class Job:
    """Made by `make_job`. `target` is text, so that a URL or a closing slash survives."""

    source: Source
    target: str
    options: Options
    reading: Reading
    report: Path | None = None
    history: Path | None = None
    gaps: str = "counterfeit"
    changes: str = "withhold"
    shard_rows: int | None = None
    scheduler: Any = None
    spill: str | None = None
    assess: bool = False
    """Whether to measure risk and cost even without a report."""

    @property
    def sharded(self) -> bool:
        """Whether the job is done in shards."""
        return self.shard_rows is not None or self.scheduler is not None


def settle(policy: Location | Policy | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The policy's settings, overridden by those given."""
    for key in given:
        if key not in KEYS:
            raise InputError(unknown("option", key, (*KEYS, "policy")))
    if policy is None:
        return dict(given)
    if not isinstance(policy, Policy):
        policy = read_policy(_location("policy", policy))
    return {**policy.settings, **given}


def make_job(policy: Location | Policy | None = None, **given: Any) -> Job:
    """Settle a job for `stage`, `check` and `commit`, and check all that can be checked without its source.

    Args:
        policy: A policy file, or the result of `read_policy`.
        **given: The arguments of `publish`, by keyword. They override the policy.

    Returns:
        The job. Only its `target` is meant to be read.

    Raises:
        InputError: An option is missing or unusable.

    Examples:
        >>> from ldiv_polars.jobs.job import make_job
        >>> make_job(source="in.csv", target="out.parquet", qi=["age"], sensitive="diagnosis", l=3).target
        'out.parquet'
    """
    settings = settle(policy, given)
    for key, advice in _REQUIRED.items():
        if settings.get(key) is None:
            raise InputError(advice)
    if "sensitive" not in settings:
        raise InputError(NO_SENSITIVE)
    settings.setdefault("qi", None)
    options = make_options(**{key: settings[key] for key in FRAME_KEYS if key in settings})
    return Job(
        source=make_source(settings["source"]),
        target=_location("target", settings["target"]),
        options=options,
        reading=reading_of(settings),
        report=_local("report", settings.get("report")),
        history=_local("history", settings.get("history")),
        gaps=_history_choice("gaps", settings),
        changes=_history_choice("changes", settings),
        shard_rows=_shard_rows(settings.get("shard_rows"), options.rule.size),
        scheduler=settings.get("scheduler"),
        spill=None if settings.get("spill") is None else _location("spill", settings["spill"]),
    )


def reading_of(settings: Mapping[str, Any]) -> Reading:
    return make_reading(**{key: settings[key] for key in READING_KEYS if key in settings})


def make_source(given: object) -> Source:
    if isinstance(given, pl.DataFrame | pl.LazyFrame):
        return given.lazy()
    several = (
        isinstance(given, Iterable) and not isinstance(given, str | bytes) and not hasattr(given, "columns")
    )
    locations = list(given) if several and isinstance(given, Iterable) else [given]
    if not locations:
        raise InputError("source is an empty list. Name at least one file.")
    return tuple(_location("source", location) for location in locations)


def check_locations(job: Job) -> None:
    """Refuse outputs that would replace the source, be read with it, or replace each other."""
    target = None if is_url(job.target) else Path(job.target)
    if target is None and isinstance(job.source, tuple):
        refuse_url_overlap(job.target, job.source)
    if job.spill is not None and _lies_in(job.spill, job.target):
        raise InputError("spill= lies inside the target, and would show private rows there. Part the two.")
    named = {"target": target, "report": job.report, "history": job.history}
    outputs = [(role, path) for role, path in named.items() if path is not None]
    for index, (role, path) in enumerate(outputs):
        if isinstance(job.source, tuple):
            refuse_overlap(role, path, job.source)
        for other_role, other in outputs[:index]:
            if same_file(path, other):
                raise InputError(f"The {role} and the {other_role} are both {path}. Name two places.")


def _lies_in(location: str, folder: str) -> bool:
    if is_url(location) or is_url(folder):
        return (location.rstrip("/") + "/").startswith(folder.rstrip("/") + "/")
    return Path(location).resolve().is_relative_to(Path(folder).resolve())


def _location(option: str, given: object) -> str:
    location = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not isinstance(location, str):
        raise InputError(f"{option} must be a path, not this {type(given).__name__}.")
    if not location.strip() or "\0" in location:
        raise InputError(f"{option} must be a path, not {location!r}.")
    if location.lower().startswith("file:///"):
        from urllib.request import url2pathname

        return url2pathname(location[len("file://") :])
    return os.path.expanduser(location)  # noqa: PTH111 - Path would fold a URL's slashes


def _local(option: str, given: object) -> Path | None:
    if given is None:
        return None
    location = _location(option, given)
    if is_url(location):
        raise InputError(f"{option} must be a path on this machine, not a URL.")
    return Path(location)


def _history_choice(option: str, settings: Mapping[str, Any]) -> str:
    choices, given = HISTORY_CHOICES[option], settings.get(option)
    if given is None:
        return choices[0]
    if (choice := str(given).strip().lower()) not in choices:
        raise InputError(unknown(f"value of {option}=", given, choices))
    if settings.get("history") is None:
        raise InputError(f"{option}= says what a history does, and this job has none. Give history= too.")
    return choice


def _shard_rows(given: object, l: int) -> int | None:
    if given is None:
        return None
    if not isinstance(given, Integral) or int(given) < l:
        raise InputError(
            f"shard_rows must be a whole number of rows, at least the {l} of one cluster; not {given!r}."
        )
    return int(given)
