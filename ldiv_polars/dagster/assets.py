"""The staged asset, its blocking checks and the published asset."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dagster as dg
from pydantic import Field

from ldiv_polars.dagster.checks import BUDGETS, Check
from ldiv_polars.dagster.partition import Outcome, Partition
from ldiv_polars.dagster.redaction import Result, redacted, wording
from ldiv_polars.dagster.resource import PartitionPaths, ReleaseResource
from ldiv_polars.jobs.history import StaleError

Context = dg.AssetExecutionContext | dg.AssetCheckExecutionContext

_STALE = (
    "The history has moved on since staging. Publishing builds the release again and repeats every check."
)


class StageConfig(dg.Config):
    replace: bool = Field(default=False, description="Replace the partition's release, if it has one.")


@dataclass(frozen=True)
class Series:
    """The names under which one series of releases stands in Dagster."""

    name: str
    partitions: dg.TimeWindowPartitionsDefinition

    @property
    def staged(self) -> str:
        return f"staged_{self.name}"

    @property
    def resource(self) -> str:
        return f"{self.name}_settings"

    def asset(
        self,
        body: Callable[..., object],
        name: str,
        description: str,
        deps: Sequence[Any],
        ins: dict[str, dg.AssetIn] | None = None,
    ) -> dg.AssetsDefinition:
        return dg.asset(
            name=name,
            description=description,
            deps=deps,
            ins=ins,
            partitions_def=self.partitions,
            required_resource_keys={self.resource},
            group_name=self.name,
            pool=self.name,
            kinds={"polars", "parquet"},
        )(body)

    def do(self, context: Context, work: Callable[[Partition], Result]) -> Result:
        resource: ReleaseResource = getattr(context.resources, self.resource)
        paths = PartitionPaths(resource.folder, self.name, context.partition_key)
        # A policy can name values of the table, so its errors are redacted too.
        partition = redacted(lambda: Partition(resource, paths, context.log), context.log, paths.root)
        return redacted(lambda: work(partition), context.log, paths.root, partition.columns)


def staged_asset(
    series: Series, source: dg.AssetKey | Callable[[dg.AssetExecutionContext], object], deps: Sequence[Any]
) -> dg.AssetsDefinition:
    """`source` is an asset to load, or says which files to read."""
    description = "The release before its checks. Only its owner can read it."

    def from_asset(
        context: dg.AssetExecutionContext, config: StageConfig, table: Any
    ) -> dg.MaterializeResult[None]:
        return _materialized(series.do(context, lambda partition: partition.stage(table, config.replace)))

    if isinstance(source, dg.AssetKey):
        return series.asset(from_asset, series.staged, description, deps, {"table": dg.AssetIn(source)})

    def from_files(context: dg.AssetExecutionContext, config: StageConfig) -> dg.MaterializeResult[None]:
        return from_asset(context, config, source(context))

    return series.asset(from_files, series.staged, description, deps)


def blocking_checks(series: Series, checks: Sequence[Check]) -> dg.AssetChecksDefinition:
    # Without partitions, Dagster would show one day's result for all days.
    with warnings.catch_warnings(action="ignore", category=dg.PreviewWarning):
        specs = [
            dg.AssetCheckSpec(
                check.__name__,
                asset=series.staged,
                description=check.__doc__,
                blocking=True,
                partitions_def=series.partitions,
            )
            for check in checks
        ]

    @dg.multi_asset_check(
        name=f"{series.name}_checks",
        specs=specs,
        can_subset=True,
        required_resource_keys={series.resource},
        pool=series.name,
    )
    def examined(context: dg.AssetCheckExecutionContext) -> Iterator[dg.AssetCheckResult]:
        names = {key.name for key in context.selected_asset_check_keys}
        selected = [check for check in checks if check.__name__ in names]
        yield from series.do(context, lambda partition: _results(partition, selected))

    return examined


def published_asset(series: Series) -> dg.AssetsDefinition:
    def published(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
        return _materialized(series.do(context, Partition.publish))

    description = "The published Parquet file. It passed every check again before it got its name."
    return series.asset(published, series.name, description, [series.staged])


def _results(partition: Partition, checks: list[Check]) -> list[dg.AssetCheckResult]:
    published, findings = partition.examine(checks)
    results = []
    for check, finding in zip(checks, findings, strict=True):
        failure = finding.failure
        description = None if failure is None else wording(failure, partition.columns)
        if isinstance(failure, StaleError):
            description = _STALE
        # A budget that was tightened later cannot take a release back, and must not stop a backfill.
        harmless = isinstance(failure, StaleError) or (published and check in BUDGETS)
        results.append(
            dg.AssetCheckResult(
                check_name=check.__name__,
                passed=failure is None,
                severity=dg.AssetCheckSeverity.WARN if harmless else dg.AssetCheckSeverity.ERROR,
                description=description,
                metadata=finding.figures,
            )
        )
    return results


def _materialized(outcome: Outcome) -> dg.MaterializeResult[None]:
    """Dagster plots each number over the partitions."""
    figures = {**outcome.manifest.to_dict(), **outcome.assessed}
    metadata: dict[str, Any] = {
        key: value for key, value in figures.items() if isinstance(value, int | float)
    }
    metadata |= {"path": dg.MetadataValue.path(outcome.file), "reused": outcome.reused}
    # Under a history, the report is written with the commit.
    if (report := outcome.manifest.report) is not None and Path(report).exists():
        metadata["report"] = dg.MetadataValue.path(report)
    return dg.MaterializeResult(metadata=metadata)
