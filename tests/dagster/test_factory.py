"""The factory on a user's assets and files, and the project that ships with the package."""

import os
import subprocess
import sys
from datetime import UTC, datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg
import polars as pl
import pytest
from dagster_site import DAYS, POLICY, Site, failure, figures, table_of

from ldiv_polars import InputError, cli, publish, read_policy
from ldiv_polars.dagster import PrivateFrames, release_definitions
from ldiv_polars.files import memory
from ldiv_polars.jobs import loading
from ldiv_polars.jobs.audit_file import audit_file

FIRST, SECOND, _ = DAYS
PARTITIONS = dg.DailyPartitionsDefinition("2025-01-01")


@pytest.fixture
def site(tmp_path):
    with dg.DagsterInstance.ephemeral() as instance:
        yield Site(tmp_path, instance)


def on_asset(site, asset, io_manager, **settings):
    own = dg.Definitions(assets=[asset], resources={"frames": io_manager})
    return dg.Definitions.merge(own, site.definitions(asset, **settings))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("in_memory", [False, True])
def test_an_upstream_frame(site, lazy, in_memory):
    @dg.asset(partitions_def=PARTITIONS, io_manager_key="frames", key_prefix="clinic")
    def people():
        return table_of(FIRST).lazy() if lazy else table_of(FIRST)

    manager = dg.InMemoryIOManager() if in_memory else PrivateFrames(folder=str(site.data))
    assert figures(site.run(FIRST, definitions=on_asset(site, people, manager)))["rows"] == 200
    copies = list(site.data.glob("private/**/*.parquet"))
    stored = site.data / "private" / "sources" / "clinic" / "people" / f"{FIRST}.parquet"
    assert [path for path in copies if "history" not in path.parts] == ([] if in_memory else [stored])
    assert not any(path.stat().st_mode & 0o077 for path in copies)
    assert not list(Path(site.instance.storage_directory()).glob("**/" + FIRST))


def test_other_assets_get_the_frame_that_they_ask_for(site):
    @dg.asset(io_manager_key="frames")
    def people():
        return table_of(FIRST)

    @dg.asset
    def eager(people: pl.DataFrame) -> None:
        assert people.equals(table_of(FIRST))

    @dg.asset
    def lazy(people: pl.LazyFrame) -> None:
        assert people.collect().equals(table_of(FIRST))

    resources = {"frames": PrivateFrames(folder=str(site.data))}
    assert dg.materialize([people, eager, lazy], resources=resources).success


def test_an_upstream_path_without_partitions(site):
    @dg.asset
    def export() -> Path:
        return site.source(FIRST)

    assert figures(site.run(SECOND, definitions=on_asset(site, export, None)))["rows"] == 200


def test_a_frame_that_would_be_pickled_is_refused(site):
    @dg.asset
    def people() -> pl.DataFrame:
        return table_of(FIRST)

    with pytest.raises(InputError, match="pickles"):
        site.definitions(people)


def test_the_policy_names_dated_files_and_a_history(site):
    site.policy.write_text(POLICY + 'source = "in/{partition:%Y/%m/%d}/*.csv"\nhistory = "elsewhere"')
    (folder := site.folder / "in" / "2025" / "03" / "01").mkdir(parents=True)
    table_of(FIRST).write_csv(folder / "export.csv")
    definitions = release_definitions(site.resource())
    assert site.run(FIRST, definitions=definitions).success
    assert (site.folder / "elsewhere").exists()
    assert not (site.data / "private" / "history").exists()
    assert "matches no file" in failure(site.run(SECOND, definitions=definitions))


def test_two_series_keep_apart_in_the_default_folder(site, monkeypatch):
    monkeypatch.delenv("LDIV_DATA_DIR", raising=False)
    monkeypatch.chdir(site.folder)
    both = dg.Definitions.merge(
        release_definitions(read_policy(site.policy), "in/{partition}.parquet"),
        release_definitions("policy.toml", site.source(SECOND), name="claims", at=time(6, 30)),
    )
    dg.Definitions.validate_loadable(both)
    assert both.resolve_schedule_def("claims_schedule").cron_schedule == "30 6 * * *"
    assert site.run(FIRST, definitions=both).success
    first, second = (Path("ldiv_data", name, "releases", f"{FIRST}.parquet") for name in ("", "claims"))
    assert first.read_bytes() != second.read_bytes()


@pytest.mark.parametrize(
    ("policy", "settings", "cause"),
    [
        (POLICY.replace('id = "patient_id"', ""), {}, "history=False"),
        (POLICY + "shard_rows = 100", {}, "shards cannot keep a history"),
        (POLICY + 'history = "kept"', {"history": False}, "Remove one"),
        (POLICY.replace("l = 4", ""), {}, "Give l"),
    ],
)
def test_a_policy_that_no_run_could_use_is_refused_at_once(site, policy, settings, cause):
    site.policy.write_text(policy)
    with pytest.raises(InputError, match=cause):
        site.definitions(**settings)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "Name the table"),
        ({"source": table_of(FIRST)}, "not this DataFrame"),
        ({"source": "a", "name": "releases"}, "name must be"),
        ({"source": "a", "partitions_def": dg.StaticPartitionsDefinition(["a"])}, "in time"),
    ],
)
def test_bad_arguments(site, arguments, cause):
    with pytest.raises(InputError, match=cause):
        release_definitions(site.policy, **arguments)


def test_a_release_in_shards_never_loads_its_source(site, monkeypatch):
    site.policy.write_text(POLICY + "shard_rows = 60")
    monkeypatch.setattr(loading, "load", None)
    found = figures(site.run(FIRST, history=False, report=True))
    assert (found["rows"], Path(found["report"]).is_file()) == (200, True)
    assert found["shards"] > 1
    assert audit_file(str(site.release(FIRST)), {"l": 4}).passed
    assert figures(site.run(FIRST, history=False))["reused"]


def test_a_table_too_large_for_a_report_is_published_without(site, monkeypatch):
    monkeypatch.setattr(memory, "_SURE_CELLS", 0)
    monkeypatch.setattr(memory, "most_rows", lambda table: 150)
    site.policy.write_text(POLICY + "shard_rows = 60")
    found = figures(site.run(FIRST, history=False, report=True))
    assert (found["rows"], "report" in found) == (200, False)
    assert "has no report" in site.event_log()


@pytest.mark.filterwarnings("ignore:Function `JobDefinition.run_request_for_partition`")  # Dagster calls it.
def test_the_project_schedules_today():
    from dagster_project.definitions import defs

    schedule = defs.resolve_schedule_def("release_schedule")
    midnight = datetime(2026, 2, 3, tzinfo=UTC)
    with dg.build_schedule_context(
        scheduled_execution_time=midnight, repository_def=defs.get_repository_def()
    ) as context:
        (request,) = schedule.evaluate_tick(context).run_requests
    assert request.partition_key == "2026-02-03"
    assert schedule.default_status == dg.DefaultScheduleStatus.RUNNING
    assert {defs.resolve_assets_def(name).op.pool for name in ("staged_release", "release")} == {"release"}


def test_the_projects_table_needs_few_counterfeits(tmp_path):
    from dagster_project.defs.patients import days, patients

    policy = Path(__file__).parents[2] / "dagster_project" / "policy.toml"
    for day in days.get_partition_keys()[:15:2]:
        table = patients(dg.build_asset_context(partition_key=day))
        target = tmp_path / f"{day}.parquet"
        manifest = publish(table, target, policy=policy, history=tmp_path / "history", effort="fast")
    assert 0 < manifest.counterfeits < 0.02 * manifest.rows


def test_the_project_runs_from_dagsters_command_line(tmp_path):
    (tmp_path / "dagster.yaml").write_text("telemetry: {enabled: false}")
    environment = {"LDIV_DATA_DIR": str(tmp_path / "data"), "DAGSTER_HOME": str(tmp_path)}
    command = f"asset materialize -m dagster_project.definitions --select * --partition {FIRST}".split()
    in_process = '{"execution": {"config": {"in_process": {}}}}'
    done = subprocess.run(
        [sys.executable, "-m", "dagster", *command, "--config-json", in_process],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert audit_file(str(tmp_path / "data" / "releases" / f"{FIRST}.parquet"), {"l": 3}).passed
    assert not list(tmp_path.glob(f"storage/**/{FIRST}"))


def test_the_command_starts_dagster_on_loopback_without_telemetry(tmp_path, monkeypatch):
    started = []
    monkeypatch.setenv("LDIV_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(os, "execve", lambda *call: started.append(call))
    cli.main(["dagster", "--port", "3111"])
    ((_, command, environment),) = started
    assert command[-4:] == ["--host", "127.0.0.1", "--port", "3111"]
    with dg.DagsterInstance.from_config(environment["DAGSTER_HOME"]) as instance:
        assert not instance.telemetry_enabled
        assert instance.get_concurrency_config().pool_config.default_pool_limit == 1


HOURS = dg.HourlyPartitionsDefinition("2025-01-01-00:00")
OSLO = dg.DailyPartitionsDefinition("2025-01-01", timezone="Europe/Oslo")
SHIFTS = dg.TimeWindowPartitionsDefinition(
    start="2025-01-01 00", fmt="%Y-%m-%d %H", cron_schedule="0 */8 * * *"
)


@pytest.mark.parametrize(
    ("partitions", "at", "cron"),
    [
        (HOURS, time(minute=15), "15 * * * *"),
        (OSLO, time(6, 30, tzinfo=ZoneInfo("Europe/Oslo")), "30 6 * * *"),
        (PARTITIONS, time(6, tzinfo=UTC), "0 6 * * *"),
    ],
)
def test_the_schedule_fires_at_the_time_given(site, partitions, at, cron):
    definitions = release_definitions(site.policy, "in.parquet", partitions_def=partitions, at=at)
    schedule = definitions.resolve_schedule_def("release_schedule")
    assert (schedule.cron_schedule, schedule.execution_timezone) == (cron, partitions.timezone)


@pytest.mark.parametrize(
    ("partitions", "at", "cause"),
    [
        (HOURS, time(6, 15), "only set the minute"),
        (SHIFTS, time(6), "Leave at= out"),
        (OSLO, time(6, tzinfo=UTC), "time zone UTC.*Europe/Oslo"),
        (PARTITIONS, time(6, tzinfo=ZoneInfo("Europe/London")), "time zone Europe/London"),
        (PARTITIONS, "06:30", "an hour and a minute"),
    ],
)
def test_a_time_that_the_partitions_cannot_keep_is_refused_at_once(site, partitions, at, cause):
    with pytest.raises(InputError, match=cause):
        release_definitions(site.policy, "in.parquet", partitions_def=partitions, at=at)
