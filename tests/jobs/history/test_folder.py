"""The history's folder: refusals, the staged steps, kills, two writers, and the audit of a series."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from itertools import count
from pathlib import Path

import polars as pl
import pytest
from history_site import QUIET, Series, commit_and_die, patients, people

import ldiv_polars as ld
from ldiv_polars import cli
from ldiv_polars.jobs import history
from ldiv_polars.jobs.history import building, folder
from ldiv_polars.jobs.history.clustering import Assignment
from ldiv_polars.jobs.history.series import audit_series

pytestmark = pytest.mark.filterwarnings(*QUIET)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and signals")

SAMPLE = Path(__file__).parents[2] / "samples" / "history_v1"
TABLE = people("abcdef", [20, 21, 22, 70, 71, 72])
MOVED = TABLE.with_columns(age=pl.Series([20, 70, 21, 71, 22, 72]))


@pytest.fixture
def series(tmp_path):
    made = Series(tmp_path / "site")
    made.publish(TABLE)
    return made


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


@posix
def test_the_history_is_for_its_owner_and_holds_no_id(tmp_path):
    series = Series(tmp_path)
    series.history.mkdir(mode=0o755)
    series.publish(patients(0))
    history.stage(series.job(patients(1), "1.parquet"), tmp_path / "staged")
    for path in (series.history, *series.history.iterdir(), tmp_path / "staged"):
        assert not path.stat().st_mode & 0o077
    with zipfile.ZipFile(series.history / "state.zip") as archive:
        keys = pl.read_parquet(archive.read("people.parquet"))["key"]
    assert len(keys) == 200
    assert not any(b"P000" in key for key in keys)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l": 2}, "made with l=3.*Keep l=3"),
        ({"sensitive": "tag", "keep": []}, "made with sensitive='value'"),
        ({"id": "tag", "keep": []}, "made with id='id'"),
        ({"fold_spellings": False}, "fold_spellings=True"),
        ({"id": None}, "Name its column: id="),
        ({"sensitive": None}, "k-anonymity"),
        ({"shard_rows": 100}, "shard_rows="),
        ({"engine": "networkx"}, "networkx"),
        ({"gaps": "withold"}, "Did you mean 'withhold'"),
        ({"changes": "separate", "history": None}, "Give history="),
    ],
)
def test_a_job_that_does_not_fit_is_refused(series, options, message):
    before = contents(series.history), contents(series.folder)
    with pytest.raises(ld.InputError, match=message):
        series.publish(TABLE, **options)
    assert (contents(series.history), contents(series.folder)) == before


def test_a_place_that_is_no_history_is_refused(series, tmp_path):
    for place, message in [(tmp_path, "inside the history"), (series.folder / "0.parquet", "is a file")]:
        with pytest.raises(ld.InputError, match=message):
            series.publish(TABLE, history=place)
    with pytest.raises(ld.InputError, match="holds other files"):
        ld.publish(TABLE, tmp_path / "x.parquet", **series.options | {"history": series.folder})


@pytest.mark.parametrize("name", ["0.parquet", "0.csv"])
def test_a_missing_history_beside_a_release_is_refused(tmp_path, name):
    series = Series(tmp_path)
    series.publish(TABLE, name)
    shutil.rmtree(series.history)
    for target in (name, "1.parquet"):
        with pytest.raises(ld.InputError, match=r"missing or empty.*backup"):
            series.publish(MOVED, target)


def test_an_outdated_backup_is_refused(series):
    backup = shutil.copytree(series.history, series.history.with_name("backup"))
    series.publish(TABLE[1:])
    with pytest.raises(ld.InputError, match="does not know it"):
        series.publish(MOVED, history=backup)


def test_an_outdated_state_is_refused_whatever_the_targets_folder(series):
    backup = (series.history / "state.zip").read_bytes()
    series.publish(TABLE[1:])
    (series.history / "state.zip").write_bytes(backup)
    with pytest.raises(ld.InputError, match=r"older than its last commit.*backup"):
        series.publish(MOVED, "elsewhere/2.parquet")


def test_a_release_made_without_a_history_is_warned_of(tmp_path):
    series = Series(tmp_path)
    series.publish(TABLE, history=None)
    with pytest.warns(ld.LdivWarning, match="published without a history"):
        series.publish(TABLE)


@pytest.mark.parametrize("name", ["state.zip", "seats-000000.zip"])
@pytest.mark.parametrize("damage", ["remove", "cut", "flip"])
def test_a_damaged_history_is_refused(series, name, damage):
    path = series.history / name
    data = bytearray(path.read_bytes())
    data[data.index(b"PAR1") + 20] ^= damage == "flip"
    path.write_bytes(data[: len(data) // 2] if damage == "cut" else data)
    if damage == "remove":
        path.unlink()
    with pytest.raises(ld.InputError, match=r"damaged.*backup"):
        series.publish(MOVED)
    assert list(contents(series.folder)) == ["0.parquet"]


def test_a_newer_history_is_refused(series):
    with zipfile.ZipFile(series.history / "state.zip", "w") as archive:
        archive.writestr("version", "3")
    with pytest.raises(ld.InputError, match=r"version 3.*Upgrade"):
        series.publish(TABLE)


def test_the_frozen_history_still_binds(tmp_path):
    series = Series(shutil.copytree(SAMPLE, tmp_path / "site"))
    assert history.published(series.job(TABLE, "1.parquet")).counterfeits == 1
    assert series.publish(MOVED, "2.parquet").returned == 1
    assert series.sets[0] == series.sets[1] == frozenset("abc")
    assert audit_series(str(series.folder), series.history).releases == 3
    with zipfile.ZipFile(series.history / "state.zip") as archive:
        assert archive.read("version") == b"2"
    assert history.published(series.job(TABLE, "1.parquet")).factor is None
    assert series.publish(TABLE[1:], "3.parquet").counterfeits == 1
    with pytest.raises(ld.InputError, match="made with k=3"):
        series.publish(TABLE, k=4)


def test_a_stage_changes_nothing_until_it_is_committed(series, tmp_path):
    job, staged = series.job(MOVED, "1.parquet", report=tmp_path / "report.html"), tmp_path / "staged"
    state = (series.history / "state.zip").read_bytes()
    manifest = history.stage(job, staged)
    history.check(job, staged)
    assert (series.history / "state.zip").read_bytes() == state
    assert history.published(job) is None
    assert not job.report.exists()
    assert history.commit(job, staged) == history.commit(job, staged) == history.published(job) == manifest
    assert Path(job.target).read_bytes() == staged.read_bytes()
    assert "bound by a history" in job.report.read_text()


def test_a_stage_that_the_history_has_moved_past_is_refused(series, tmp_path):
    job, staged = series.job(MOVED, "late.parquet"), tmp_path / "staged"
    history.stage(job, staged)
    series.publish(TABLE[1:])
    for step in (history.check, history.commit):
        with pytest.raises(history.StaleError, match="Stage the release again"):
            step(job, staged)
    assert not Path(job.target).exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (pl.col("value").replace({"a": "d", "d": "a"}), "breaks its history: in 6 cases"),
        (pl.col("value").replace({"a": "secret"}), "breaks its history: in 3 cases"),
        (pl.col("age_min") - 1, "changed since it was staged"),
    ],
)
def test_an_edited_stage_is_not_published(series, tmp_path, edit, message):
    job, staged = series.job(MOVED, "1.parquet"), tmp_path / "staged"
    history.stage(job, staged)
    footer = {key: text for key, text in pl.read_parquet_metadata(staged).items() if "ldiv" in key}
    pl.read_parquet(staged.read_bytes()).with_columns(edit).write_parquet(staged, metadata=footer)
    for step in (history.check, history.commit):
        with pytest.raises(ld.AuditError, match=message) as refusal:
            step(job, staged)
        assert "secret" not in str(refusal.value)
    assert not Path(job.target).exists()


@pytest.mark.parametrize("changes", ["withhold", "separate"])
def test_a_clustering_that_ignores_the_history_is_not_published(series, monkeypatch, changes):
    take_snapshot = building.take_snapshot

    def forgetful(*arguments):
        snapshot = take_snapshot(*arguments)
        return replace(snapshot, signatures=snapshot.signatures.clear(6))

    monkeypatch.setattr(building, "take_snapshot", forgetful)
    labels = MOVED.sort("age").ldiv.solve(["age"], "value", 3).labels.cast(pl.Int32).to_numpy()
    monkeypatch.setattr(
        building,
        "cluster_snapshot",
        lambda job, snapshot, state, store: Assignment(labels, snapshot.signatures, state.covers, 0.0),
    )
    with pytest.raises(ld.AuditError, match="differs from an earlier release's"):
        series.publish(MOVED, changes=changes)
    assert list(contents(series.folder)) == ["0.parquet"]


@posix
@pytest.mark.parametrize("first", [True, False])
def test_a_kill_at_any_step_leaves_the_old_pair_or_the_new(tmp_path, first):
    """A sync stands before and after each rename, so dying at each of them visits every state."""
    origin = Series(tmp_path / "origin")
    if not first:
        origin.publish(TABLE, "next.parquet")
    old = None if first else (origin.folder / "next.parquet").read_bytes()
    history.stage(origin.job(MOVED, "next.parquet"), tmp_path / "origin" / "staged")
    new, outcomes = (tmp_path / "origin" / "staged").read_bytes(), []
    processes = multiprocessing.get_context("forkserver")  # The imports are paid for once.
    processes.set_forkserver_preload(["pytest", "ldiv_polars.jobs.history"])
    for step in (5, 6) if first else count(1):
        site = shutil.copytree(tmp_path / "origin", tmp_path / str(step))
        victim = processes.Process(target=commit_and_die, args=(site, step), daemon=True)
        victim.start()
        victim.join(120)
        if victim.exitcode == 0:
            break
        assert victim.exitcode == -signal.SIGKILL
        series = Series(site)
        job, target = series.job(MOVED, "next.parquet"), site / "releases" / "next.parquet"
        visible = target.read_bytes() if target.exists() else None
        manifest = history.published(job)
        settled = target.read_bytes() if target.exists() else None
        assert (visible, settled) in [(old, old), (old, new), (new, new)]
        assert (manifest is None) == (settled is None)
        outcomes.append((visible == new, settled == new))
        history.commit(job, site / "staged")
        assert contents(series.folder) == {"next.parquet": new}
        assert not [name for name in contents(series.history) if name.startswith((".", "outbox", "stage-"))]
        assert audit_series(str(series.folder), series.history).recorded == 2 - first
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {(False, False), (False, True)} | (set() if first else {(True, True)})


@posix
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("moment", ["built", "outbox.zip", "state.zip"])
def test_a_job_that_lost_its_lock_commits_nothing_over_another(tmp_path, monkeypatch, first, moment):
    series = Series(tmp_path)
    if not first:
        series.publish(TABLE)
    build, commit = building.build, folder.atomic.commit

    def overtake():
        monkeypatch.undo()
        (series.history / "lock").unlink()
        series.publish(TABLE.with_columns(pl.col("age") + 1), "other.parquet")

    def build_and_wait(*arguments):
        built = build(*arguments)
        overtake()
        return built

    def wait_and_rename(staged, target, **options):
        if target.name == moment:
            overtake()
        commit(staged, target, **options)

    if moment == "built":
        monkeypatch.setattr(building, "build", build_and_wait)
    monkeypatch.setattr(folder.atomic, "commit", wait_and_rename)
    with pytest.raises(folder.StaleError, match="Run the job again"):
        series.publish(MOVED, "late.parquet")
    assert not (series.folder / "late.parquet").exists()
    series.publish(MOVED, "late.parquet")
    assert series.fewest_values() == 3
    assert audit_series(str(series.folder), series.history).recorded == 3 - first


@posix
def test_a_disk_without_permissions_holds_no_history_unless_it_is_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(folder.atomic, "_OWNER_ONLY", 0o644)
    series = Series(tmp_path)
    with pytest.raises(ld.InputError, match=r"history.*owner.*LDIV_TRUST_FOLDERS"):
        series.publish(TABLE)
    assert contents(series.history) == {}
    monkeypatch.setenv("LDIV_TRUST_FOLDERS", "1")
    assert series.publish(TABLE).rows == 6


def test_what_the_system_puts_into_a_folder_does_not_block_a_history(tmp_path):
    series = Series(tmp_path)
    for place in (series.history, series.folder):
        (place / "lost+found").mkdir(parents=True)
        for name in (".DS_Store", "Thumbs.db"):
            (place / name).touch()
    series.publish(TABLE)
    assert audit_series(str(series.folder), series.history).recorded == 1


def test_two_jobs_at_once_are_both_published_and_agree(tmp_path):
    series, jobs = Series(tmp_path, l=4), []
    series.publish(patients(0))
    for day in (10, 11):
        patients(day).write_parquet(tmp_path / f"{day}.parquet")
    for day in (10, 11):
        flags = "--qi age --sensitive value -l 4 --id id --keep tag --history history".split()  # noqa: SIM905
        command = [
            sys.executable,
            "-m",
            "ldiv_polars",
            "publish",
            f"{day}.parquet",
            f"releases/{day}.parquet",
        ]
        jobs.append(subprocess.Popen([*command, *flags], cwd=tmp_path))
    assert [job.wait(timeout=300) for job in jobs] == [0, 0]
    for day in (10, 11):
        series.read(series.folder / f"{day}.parquet")
    assert series.fewest_values() == 4
    assert audit_series(str(series.folder), series.history).recorded == 3


def test_the_command_line_publishes_and_audits_a_series(series, capsys, monkeypatch):
    monkeypatch.chdir(series.folder.parent)
    TABLE[1:].write_csv("table.csv")
    Path("policy.toml").write_text(
        'qi = ["age"]\nsensitive = "value"\nl = 3\nid = "id"\nhistory = "history"\ngaps = "withhold"\n'
    )
    publish = ["publish", "table.csv", "--policy", "policy.toml"]
    assert cli.main([*publish[:2], "releases/1.csv", *publish[2:]]) == 0
    assert "withheld 2" in capsys.readouterr().out
    assert (
        cli.main([*publish[:2], "releases/2.parquet", *publish[2:], "--gaps", "counterfeit", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["counterfeits"] == 1

    audit = ["audit", "releases", "--history", "history"]
    assert cli.main([*audit, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["passed"], found["releases"], found["people"], found["fewest_values"]) == (True, 3, 6, 3)
    with pytest.warns(ld.LdivWarning, match="under a history, and this release is not"):
        series.publish(MOVED, "3.parquet", history=None)
    assert cli.main(audit) == 1
    assert "does not know" in capsys.readouterr().err
    assert cli.main([*audit[:3], "absent"]) == 2
    assert not Path("absent").exists()
