"""Shards and the disk: targets, the spill, failures, and the memory guard."""

import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.cli import main
from ldiv_polars.demo import patients
from ldiv_polars.errors import LdivWarning
from ldiv_polars.files import memory, targets
from ldiv_polars.files.scratch import scratch
from ldiv_polars.jobs.shards import building, clustering, parts

QI = ["age", "sex", "postcode"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and signals")


@pytest.fixture(autouse=True)
def spill(tmp_path, monkeypatch):
    """The temporary folder. It must be empty again, and no working folder left, after every test."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not [*folder.iterdir(), *tmp_path.rglob(".ldiv*")]


@pytest.fixture
def source(tmp_path):
    patients(900).write_parquet(tmp_path / "patients.parquet")
    return tmp_path / "patients.parquet"


def publish(source, target, **options):
    return ld.publish(source, target, QI, "diagnosis", 3, **{"shard_rows": 300, "effort": "fast", **options})


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_file_a_folder_and_a_csv_hold_one_release(source, tmp_path):
    for target in ("one.parquet", "parts/", "one.csv"):
        manifest = publish(source, f"{tmp_path}/new/{target}", form="labels")
        assert (manifest.rows, manifest.shards) == (900, 3)
    release = pl.from_arrow(pq.read_table(tmp_path / "new/one.parquet"))
    assert sorted(contents(tmp_path / "new/parts")) == [
        f"part-0000{part}-of-00003.parquet" for part in range(3)
    ]
    assert_frame_equal(release, pl.from_arrow(pq.read_table(tmp_path / "new/parts")))
    assert_frame_equal(release, pl.read_csv(tmp_path / "new/one.csv", schema=release.schema))


def test_flags_a_policy_and_the_audit_of_a_folder(source, tmp_path, capsys):
    (tmp_path / "policy.toml").write_text('shard_rows = 300\nspill = "temporary"\ntarget = "parts/"\n')
    roles = ["--qi", ",".join(QI), "--sensitive", "diagnosis", "-l", "3"]
    assert main(["publish", str(source), "--policy", str(tmp_path / "policy.toml"), *roles]) == 0
    assert "shards       3" in capsys.readouterr().out
    assert main(["audit", str(tmp_path / "parts")]) == 0
    next((tmp_path / "parts").iterdir()).unlink()
    assert main(["audit", str(tmp_path / "parts")]) == 1
    assert "2 of 3 parts" in capsys.readouterr().err


def test_a_folder_without_shards_holds_the_usual_release(source, tmp_path):
    publish(source, tmp_path / "one.parquet", shard_rows=None)
    publish(source, f"{tmp_path}/parts/", shard_rows=None)
    assert_frame_equal(pl.read_parquet(tmp_path / "one.parquet"), pl.read_parquet(tmp_path / "parts"))


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_folder_is_replaced_whole(source, tmp_path, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(targets, "_exchange", lambda *_: False)
    publish(source, tmp_path / "out/parts")
    publish(source, tmp_path / "out/parts", shard_rows=450)
    assert sorted(path.name for path in (tmp_path / "out").rglob("*")) == [
        "part-00000-of-00002.parquet",
        "part-00001-of-00002.parquet",
        "parts",
    ]


def test_a_folder_with_other_files_is_left_alone(source, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("keep me")
    with pytest.raises(ld.InputError, match="not parts of a release"):
        publish(source, tmp_path / "mine")
    assert contents(tmp_path / "mine") == {"notes.txt": b"keep me"}


@pytest.mark.parametrize("target", ["parts/", "one.parquet", "one.csv"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (pl.col("diagnosis").first().over("cluster"), "repeated sensitive value"),
        (pl.col("cluster") - 1, "own cluster numbers"),
    ],
)
def test_a_bad_last_part_publishes_nothing(source, tmp_path, monkeypatch, target, damage, cause):
    publish(source, f"{tmp_path}/out/{target}", shard_rows=900)
    folder = tmp_path / "out" / ("parts" if target.endswith("/") else "")
    before, assemble = contents(folder), parts.assemble

    def damaged(*given):
        return assemble(*given).with_columns([damage] if given[-1].first > 1.5 * given[-1].clusters else [])

    monkeypatch.setattr(parts, "assemble", damaged)
    with pytest.raises(ld.AuditError, match=cause):
        publish(source, f"{tmp_path}/out/{target}")
    assert contents(folder) == before


@posix
def test_the_spill_is_owner_only_and_goes_after_a_failure(source, tmp_path, spill, monkeypatch):
    modes = {}

    def full_disk(*_):
        modes.update({path.name: stat.S_IMODE(path.stat().st_mode) for path in spill.rglob("*")})
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(clustering, "solve_shard", full_disk)
    with pytest.raises(ld.InputError, match=r"No space left.*spill="):
        publish(source, tmp_path / "new/out.parquet")
    assert "routed-0" in modes
    assert set(modes.values()) == {0o600, 0o700}
    assert not (tmp_path / "new").exists()


@posix
def test_the_next_run_sweeps_a_killed_runs_spill_and_not_a_live_ones(source, tmp_path, spill):
    script = (
        "import os, sys, ldiv_polars; from ldiv_polars.jobs.shards import clustering\n"
        "clustering.survey = lambda *_: os.kill(os.getpid(), 9)\n"
        "ldiv_polars.publish(*sys.argv[1:3], 'age', 'diagnosis', 3, shard_rows=300, spill=sys.argv[3])"
    )
    with scratch(None) as live:
        killed = subprocess.run([sys.executable, "-c", script, source, tmp_path / "out", spill], timeout=120)
        assert killed.returncode == -signal.SIGKILL
        assert len(list(spill.glob("*/piece-0"))) == 1
        assert not (tmp_path / "out").exists()
        publish(source, tmp_path / "out")
        assert list(spill.iterdir()) == [Path(live.root)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engine": "networkx"}, "engine='networkx' cannot work in shards"),
        ({"distances": np.zeros((900, 900))}, "distances= cannot work in shards"),
        ({"history": "history", "id": "patient_id"}, "history= does not work with shard_rows="),
        ({"scheduler": 8786}, "takes a Dask client"),
        ({"spill": "out/spill"}, "spill= lies inside the target"),
        ({"keep": "agee"}, "Did you mean 'age'"),
    ],
)
def test_refusals_by_name(source, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ld.InputError, match=cause):
        publish(source, "out/", **options)
    assert not (tmp_path / "out").exists()


def test_an_empty_table_and_a_damaged_one(source, tmp_path):
    with pytest.raises(ld.InputError, match="table is empty"):
        publish(patients(10).clear(), tmp_path / "out")
    data = bytearray(source.read_bytes())
    data[4 : len(data) // 2] = bytes(len(data) // 2 - 4)
    source.write_bytes(data)
    with pytest.raises(ld.InputError, match="Cannot read"):
        publish(source, tmp_path / "out")


def test_the_report_of_shards(source, tmp_path):
    pytest.importorskip("matplotlib")
    common = pl.when(pl.col("age") > 56).then(pl.lit("<common>")).otherwise("diagnosis")
    frame = pl.read_parquet(source).with_columns(diagnosis=common)
    manifest = publish(frame, tmp_path / "out", outliers="suppress", report=tmp_path / "report.html")
    assert manifest.suppressed > 0
    assert "&lt;common&gt;" in (tmp_path / "report.html").read_text()


@pytest.fixture
def little_memory(monkeypatch):
    """Room for about 600 rows."""
    monkeypatch.setattr(memory, "available", lambda: 1_700_000)
    monkeypatch.setattr(memory, "_SURE_CELLS", 0)
    monkeypatch.setattr(building, "LEAST_SHARD_ROWS", 10)


def test_a_table_beyond_memory_is_sharded(source, tmp_path, little_memory):
    with pytest.warns(LdivWarning, match="published in shards"):
        manifest = publish(source, tmp_path / "out.parquet", shard_rows=None)
    assert manifest.shards > 1
    assert pl.read_parquet(manifest.target).height == 900


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shard_rows": 900}, "Lower shard_rows"),
        ({"report": "report.html"}, "report= cannot work in shards"),
        ({"shard_rows": None, "history": "history", "id": "patient_id"}, "Publish it with shard_rows="),
    ],
)
def test_or_refused_with_advice(source, tmp_path, monkeypatch, little_memory, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ld.InputError, match=cause):
        publish(source, "out.parquet", **options)


def test_a_csv_file_beyond_memory_is_not_read(tmp_path, little_memory):
    patients(9000).write_csv(tmp_path / "in.csv")
    with pytest.raises(ld.InputError, match="Convert it to Parquet"):
        publish(tmp_path / "in.csv", tmp_path / "out.parquet")


@pytest.mark.parametrize(
    ("line", "mount", "files", "stats"),
    [
        ("0::/pod/job", "", ("memory.max", "memory.current"), "inactive_file 100"),
        (
            "4:memory:/pod/job",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            "total_inactive_file 100",
        ),
    ],
)
def test_the_limit_of_a_control_group_above_counts(tmp_path, line, mount, files, stats):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpu:/other\n{line}\n")
    for group, limit in (("pod", "1000"), ("pod/job", "max")):
        folder = tmp_path / "sys/fs/cgroup" / mount / group
        folder.mkdir(parents=True)
        for name, text in zip(
            (*files, "memory.stat"), (limit, "400", f"active_file 7\n{stats}"), strict=True
        ):
            (folder / name).write_text(f"{text}\n")
    assert list(memory._in_cgroups(tmp_path)) == [700]
