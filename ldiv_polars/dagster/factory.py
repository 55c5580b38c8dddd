"""From a policy to Dagster's definitions."""

import os
import re
from collections.abc import Callable, Sequence
from datetime import datetime, time
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg

from ldiv_polars.dagster.assets import Series, blocking_checks, published_asset, staged_asset
from ldiv_polars.dagster.checks import checks_for
from ldiv_polars.dagster.folders import PRIVATE, RELEASES
from ldiv_polars.dagster.resource import DEFAULT_NAME, ReleaseResource, job_of
from ldiv_polars.errors import InputError
from ldiv_polars.jobs.job import Location, make_source
from ldiv_polars.jobs.policy import Policy, read_policy

_FIRST_DAY = "2020-01-01"
_FIELD = re.compile(r"\{partition(?::([^{}]+))?\}")


def release_definitions(
    policy: Location | Policy | ReleaseResource,
    source: dg.AssetsDefinition | dg.AssetKey | Location | None = None,
    *,
    name: str = DEFAULT_NAME,
    partitions_def: dg.TimeWindowPartitionsDefinition | None = None,
    deps: Sequence[dg.AssetsDefinition | dg.AssetKey | str] = (),
    at: time | None = None,
    running: bool = False,
) -> dg.Definitions:
    r"""Define a series of releases: two assets, the checks between them, a job, a schedule and a resource.

    Args:
        policy: The path of a policy file, a `Policy`, or a `ReleaseResource`, which also sets the data
            folder and the budgets. The policy's `target` and `report` are not used.
        source: The private table. An asset that returns a Polars frame or a path runs in the same job. An
            `AssetKey` is loaded as it stands, by whichever IO manager it has. In the name of a file, folder
            or glob, `{partition}` and patterns such as `{partition:%Y/%m/%d}` are filled in. The default is
            the policy's `source`.
        name: Names the assets `staged_<name>` and `<name>`, the job `<name>_job`, the schedule
            `<name>_schedule`, the resource `<name>_settings` and the pool. With a name other than `release`,
            the series lies in the subfolder `<name>/` of the data folder.
        partitions_def: The time windows to publish. The default is those of the source asset, or else days.
        deps: The assets that write the source's files.
        at: The time of day at which the schedule fires, in the time zone of the partitions. With hourly
            partitions, `time(minute=15)` is a quarter past each hour. The default is each window's end.
        running: Whether the schedule starts switched on.

    Returns:
        Definitions to load as they are, or to merge with your own by `dg.Definitions.merge`.

    Raises:
        InputError: The policy is unusable or cannot keep a history, no source is named, the partitions are
            not time windows or do not fit `at`, or the source asset would be pickled by Dagster's default IO
            manager.

    Examples:
        >>> from pathlib import Path
        >>> from ldiv_polars.dagster import release_definitions
        >>> lines = ['id = "patient_id"', 'qi = ["age", "sex"]', 'sensitive = "diagnosis"', "l = 5"]
        >>> _ = Path("policy.toml").write_text("\n".join(lines))
        >>> defs = release_definitions("policy.toml", source="patients-{partition}.csv")
        >>> [job.name for job in defs.jobs]
        ['release_job']
    """
    if name.lower() in (PRIVATE, RELEASES) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"name must be a word such as 'claims', other than {PRIVATE!r} and {RELEASES!r}.")
    resource = _resource(policy)
    partitions = _partitions(partitions_def, source)
    series, (hour, minute) = Series(name, partitions), _hour_and_minute(at, partitions)
    files = dg.AssetSpec(f"{name}_source", group_name=name, description="The private table's files.")
    external = [] if deps or isinstance(source, dg.AssetsDefinition | dg.AssetKey) else [files]
    staged = staged_asset(series, _source(source, series, resource), [*deps, *external])
    published = published_asset(series)
    # An upstream asset that was handed over runs with the release; one that was only named is read as it is.
    upstream = [asset for asset in (source, *deps) if isinstance(asset, dg.AssetsDefinition)]
    job = dg.define_asset_job(f"{name}_job", selection=dg.AssetSelection.assets(*upstream, staged, published))
    schedule = dg.build_schedule_from_partitioned_job(
        job,
        name=f"{name}_schedule",
        hour_of_day=hour,
        minute_of_hour=minute,
        default_status=dg.DefaultScheduleStatus.RUNNING if running else dg.DefaultScheduleStatus.STOPPED,
    )
    return dg.Definitions(
        assets=[*external, staged, published],
        asset_checks=[blocking_checks(series, checks_for(resource.history))],
        jobs=[job],
        schedules=[schedule],
        resources={series.resource: resource},
    )


def _resource(policy: Location | Policy | ReleaseResource) -> ReleaseResource:
    """Refuse now what every run would refuse."""
    if not isinstance(policy, ReleaseResource):
        path = policy.path if isinstance(policy, Policy) else Path(policy).expanduser().absolute()
        policy = ReleaseResource(policy=str(path))
    if not isinstance(policy.policy, dg.EnvVar):
        job_of(policy, Path("release.parquet"), Path("history"))
    return policy


def _partitions(given: object, source: object) -> dg.TimeWindowPartitionsDefinition:
    if given is None and isinstance(source, dg.AssetsDefinition):
        given = source.partitions_def
    if given is None:
        return dg.DailyPartitionsDefinition(_FIRST_DAY)
    if not isinstance(given, dg.TimeWindowPartitionsDefinition):
        raise InputError(
            f"Releases follow one another in time, so they cannot have a {type(given).__name__}. "
            "Give partitions_def=dg.DailyPartitionsDefinition(...), or another time window."
        )
    return given


def _hour_and_minute(
    at: object, partitions: dg.TimeWindowPartitionsDefinition
) -> tuple[int | None, int | None]:
    """Dagster runs a schedule in the time zone of its partitions, and at their pace."""
    if at is None:
        return None, None
    if not isinstance(at, time) or at.second or at.microsecond:
        raise InputError(f"at= takes an hour and a minute, such as datetime.time(6, 30), not {at!r}.")
    zone, year = ZoneInfo(partitions.timezone), datetime.now().year
    days = (datetime(year, month, day, 12) for month in range(1, 13) for day in (1, 8, 15, 22, 28))
    if at.tzinfo is not None and any(at.tzinfo.utcoffset(day) != zone.utcoffset(day) for day in days):
        raise InputError(
            f"at= is in the time zone {at.tzinfo}, but a schedule runs in that of its partitions, {zone}. "
            "Give partitions_def= that timezone, or give at= without one."
        )
    if partitions.schedule_type is None:
        raise InputError(
            f"at= needs hourly, daily, weekly or monthly partitions, and these follow "
            f"{partitions.cron_schedule!r}. Leave at= out: the schedule then fires as each window ends."
        )
    if partitions.schedule_type.name != "HOURLY":
        return at.hour, at.minute
    if at.hour:
        raise InputError(
            "Hourly partitions are published every hour, so at= can only set the minute. "
            f"Give at=time(minute={at.minute}), or daily partitions."
        )
    return None, at.minute


def _source(
    source: object, series: Series, resource: ReleaseResource
) -> dg.AssetKey | Callable[[dg.AssetExecutionContext], object]:
    if isinstance(source, dg.AssetKey):
        return source
    if isinstance(source, dg.AssetsDefinition):
        return _key_of(source)
    if not isinstance(source, str | os.PathLike | None):
        raise InputError(f"source must be an asset, an AssetKey or a path, not this {type(source).__name__}.")
    if not isinstance(resource.policy, dg.EnvVar):
        _patterns(source, resource)
    return partial(_files, source, series)


def _key_of(asset: dg.AssetsDefinition) -> dg.AssetKey:
    if len(asset.keys) != 1:
        raise InputError("source defines several assets. Give the AssetKey of one, and the whole in deps.")
    if asset.is_executable and asset.get_io_manager_key_for_asset_key(asset.key) == "io_manager":
        output = asset.node_def.output_def_named(asset.get_output_name_for_asset_key(asset.key))
        if output.dagster_type.typing_type not in (str, Path):
            raise InputError(
                f"The asset {asset.key.to_user_string()} has the default IO manager, which pickles private "
                "rows for anyone to read. Give it the io_manager_key of a PrivateFrames resource; or return "
                "a path, annotated as -> Path; or, if your default is safe, give source=asset.key."
            )
    return asset.key


def _patterns(source: Location | None, resource: ReleaseResource) -> tuple[str, ...]:
    given = read_policy(resource.policy).settings.get("source") if source is None else source
    patterns = None if given is None else make_source(given)
    if not isinstance(patterns, tuple):
        raise InputError("Name the table to release: source= an asset or files, or source in the policy.")
    return patterns


def _files(source: Location | None, series: Series, context: dg.AssetExecutionContext) -> list[str]:
    def filled(field: re.Match[str]) -> str:
        return format(context.partition_time_window.start, field[1]) if field[1] else context.partition_key

    patterns = _patterns(source, getattr(context.resources, series.resource))
    return [_FIELD.sub(filled, pattern) for pattern in patterns]
