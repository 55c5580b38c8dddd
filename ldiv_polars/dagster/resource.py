"""What a deployment configures: the policy, the folder and the budgets."""

from pathlib import Path

import dagster as dg
import polars as pl
from pydantic import Field

from ldiv_polars.dagster.folders import RELEASES, data_folder, file_name, private_folder
from ldiv_polars.errors import InputError
from ldiv_polars.jobs.history.terms import refusal_of
from ldiv_polars.jobs.job import Job, make_job
from ldiv_polars.jobs.policy import read_policy

DEFAULT_NAME = "release"


class ReleaseResource(dg.ConfigurableResource["ReleaseResource"]):
    """The policy, the folder and the budgets of one series of releases. Give it to `release_definitions`.

    Attributes:
        policy: The path of the policy file.
        folder: The data folder. The default is `$LDIV_DATA_DIR`, or else `./ldiv_data`.
        history: Whether each person's set of values is kept the same in every release.
        report: Whether each release gets an HTML report.
        max_suppressed: The largest share of the source's rows that may be left out.
        max_counterfeits: The largest share of a release's rows that may be counterfeit.
        max_ncp: The largest information loss.
        max_ratio: The largest `max_radius / lower_bound`, or None for the proven factor alone.

    Examples:
        >>> from ldiv_polars.dagster import ReleaseResource
        >>> ReleaseResource(policy="policy.toml", max_ncp=0.1).max_suppressed
        0.05
    """

    policy: str = Field(description="The path of the policy file.")
    folder: str | None = Field(
        default=None, description="The data folder. Default: $LDIV_DATA_DIR, or ./ldiv_data."
    )
    history: bool = Field(
        default=True, description="Keep each person's set of values the same in every release."
    )
    report: bool = Field(default=True, description="Write the HTML report of each release.")
    max_suppressed: float = Field(default=0.05, ge=0, le=1, description="The largest share of rows left out.")
    max_counterfeits: float = Field(
        default=0.05, ge=0, le=1, description="The largest share of a release's rows that are counterfeit."
    )
    max_ncp: float = Field(default=0.5, ge=0, le=1, description="The largest information loss.")
    max_ratio: float | None = Field(default=None, ge=1, description="The largest max_radius / lower_bound.")


def job_of(resource: ReleaseResource, target: Path, history: Path) -> Job:
    """The policy's job, still without a source and a report. A history is never dropped in silence."""
    policy = read_policy(resource.policy)
    settings = policy.settings
    risk = "Without a history, two releases of the same people can disclose their values."
    alone = f"If no person recurs, give ReleaseResource(history=False). {risk}"
    if not resource.history:
        if "history" in settings:
            raise InputError("The policy names a history, and the resource has history=False. Remove one.")
    elif "shard_rows" in settings or "scheduler" in settings:
        raise InputError(
            "A release in shards cannot keep a history. Remove shard_rows and scheduler from the policy, "
            f"or give ReleaseResource(history=False). {risk}"
        )
    elif "id" not in settings:
        raise InputError(f"The history needs the person's key: id in the policy. {alone}")
    kept = settings.get("history", history) if resource.history else None
    job = make_job(policy, source=pl.LazyFrame(), target=target, report=None, history=kept)
    if resource.history and (reason := refusal_of(job.options.rule)) is not None:
        raise InputError(f"{reason} {alone}")
    return job


class PartitionPaths:
    """Where the files of one partition lie. A series with a name of its own has a folder of its own."""

    def __init__(self, folder: str | None, series: str, key: str) -> None:
        self.root = data_folder(folder) / ("" if series == DEFAULT_NAME else series)
        self.name = file_name(key)
        self.private = private_folder(self.root)
        self.target = self.root / RELEASES / f"{self.name}.parquet"
        self.history = self.private / "history"
        self.lock = self.private / "lock"
        self.stage = self.private / "staged" / self.name
        self.staged = self.stage / f"{self.name}.parquet"
        self.records = self.private / "records" / self.name

    def make(self, folder: Path) -> None:
        private_folder(self.root, *folder.relative_to(self.private).parts)
