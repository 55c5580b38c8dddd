import csv
import errno
import json
import os
import signal
import stat
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import polars.selectors as cs
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.files import atomic, memory
from ldiv_polars.files.csv import writing as csv_target
from ldiv_polars.jobs import reporting

QI = ["age", "sex"]
FORMS = ["ranges", "labels", "centers", "anatomy"]
TABLE = ld.demo.patients(120)

pytestmark = pytest.mark.filterwarnings("ignore:The release has lost most")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and signals")


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    TABLE.write_parquet(tmp_path / "in" / "patients.parquet")
    return tmp_path / "in" / "patients.parquet"


@pytest.fixture
def target(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "release.parquet").write_bytes(b"the old release")
    return tmp_path / "out" / "release.parquet"


def assert_untouched(target):
    assert target.read_bytes() == b"the old release"
    assert list(target.parent.iterdir()) == [target]


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("form", FORMS)
def test_the_file_is_the_frame_release(source, target, form):
    manifest = ld.publish(source, target, QI, "diagnosis", 4, form=form, keep="insurance")
    expected = ld.anonymize(TABLE, QI, "diagnosis", 4, form=form, keep="insurance")
    assert_frame_equal(pl.from_arrow(pq.read_table(target)), expected)
    solution = ld.solve(TABLE, QI, "diagnosis", 4)
    assert (manifest.rows, manifest.suppressed, manifest.clusters) == (120, 0, expected["cluster"].n_unique())
    assert (manifest.max_radius, manifest.lower_bound) == (solution.max_radius, solution.lower_bound)
    assert manifest.ncp == solution.ncp
    assert list(target.parent.iterdir()) == [target]


def test_the_footer_holds_the_roles_and_nothing_of_the_source(tmp_path, target):
    TABLE.write_parquet(tmp_path / "source.parquet", metadata={"note": "SECRET"})
    ld.publish(tmp_path / "source.parquet", target, QI, "diagnosis", 4, id="patient_id")
    stored = pq.read_metadata(target).metadata
    assert set(stored) == {b"ldiv", b"ARROW:schema"}
    assert json.loads(stored[b"ldiv"]) == {
        "version": 1, "l": 4, "form": "ranges", "qi": QI, "sensitive": "diagnosis", "keep": [], "by": [],
    }  # fmt: skip
    assert not any(word in target.read_bytes() for word in (b"SECRET", b"patient_id", b"source.parquet"))


def test_every_kind_of_source_gives_the_same_bytes(tmp_path, source):
    shuffled = TABLE.sample(fraction=1, shuffle=True, seed=1)
    shuffled.write_csv(tmp_path / "a.csv", separator=";")
    shuffled.write_ipc(tmp_path / "a.arrow")
    shuffled.write_parquet(tmp_path / "hive", partition_by="postcode")
    releases = set()
    for given in (
        source,
        tmp_path / "a.csv",
        tmp_path / "a.arrow",
        tmp_path / "hive",
        shuffled,
        shuffled.lazy(),
    ):
        ld.publish(given, tmp_path / "r.parquet", ["age", "postcode", "admitted"], "diagnosis", 3)
        releases.add((tmp_path / "r.parquet").read_bytes())
    assert len(releases) == 1


def test_selectors_see_the_whole_source(tmp_path, target):
    TABLE.write_csv(tmp_path / "a.csv")
    ld.publish(tmp_path / "a.csv", target, cs.by_index(1, 2), "diagnosis", 3, form="labels")
    assert pl.read_parquet(target).columns == ["cluster", "age", "sex", "diagnosis"]


def test_a_key_cannot_be_kept_under_another_spelling(tmp_path, target):
    TABLE.write_csv(tmp_path / "a.csv")
    with pytest.raises(ld.InputError, match="are one column"):
        ld.publish(tmp_path / "a.csv", target, QI, "diagnosis", 3, id="patient_id", keep="PATIENT_ID")


def test_a_kind_says_how_csv_cells_are_read(tmp_path, target):
    (tmp_path / "a.csv").write_text("code,hour,none,ward,ill\n1.10,07,-,3.0,a\n1.1,09,-,4.0,b\n")
    qi = {"code": "categorical", "hour": "numeric", "none": "numeric", "ward": "categorical"}
    with pytest.warns(ld.LdivWarning, match="'cod', which has no role"):
        ld.publish(tmp_path / "a.csv", target, qi, "ill", 2, types={"cod": "text"})
    assert pl.read_parquet(target).row(0) == (0, ["1.1", "1.10"], 7, 9, None, None, [3, 4], "a")


def test_rows_counts_the_release(target):
    table = pl.DataFrame({"age": [1, 1, 2, 2, 2], "ill": list("ababa")})
    with pytest.raises(ld.InfeasibleError):
        ld.publish(table, target, "age", "ill", 2)
    assert_untouched(target)
    manifest = ld.publish(table, target, "age", "ill", 2, outliers="suppress")
    assert (manifest.rows, manifest.suppressed, pl.read_parquet(target).height) == (4, 1, 4)


def test_k_anonymity_must_be_asked_for(source, target):
    with pytest.raises(ld.InputError, match="sensitive=None"):
        ld.publish(source, target, QI, l=3)
    ld.publish(source, target, QI, None, 3, form="labels")
    assert pl.read_parquet(target).group_by(QI).len()["len"].min() >= 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": "release.xlsx"}, "no known format"),
        ({"target": ""}, "must be a path"),
        ({"source": 3}, "must be a path"),
        ({"source": []}, "empty list"),
        ({"l": None}, "Give l"),
        ({"shard_rows": 0}, "shard_rows must be"),
        ({"seperator": ";"}, "Did you mean 'separator'"),
        ({"report": "report.parquet"}, r"\.html"),
        ({"qi": ["agee"]}, "Did you mean 'age'"),
    ],
)
def test_bad_arguments(source, target, arguments, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.publish(
            **{"source": source, "target": target, "qi": QI, "sensitive": "diagnosis", "l": 3, **arguments}
        )
    assert_untouched(target)


def test_a_source_with_damaged_pages(source, target):
    data = bytearray(source.read_bytes())
    data[4:1500] = bytes(1496)
    source.write_bytes(data)
    with pytest.raises(ld.InputError, match="Cannot read"):
        ld.publish(source, target, QI, "diagnosis", 3)


@posix
def test_an_output_that_is_or_joins_the_source_is_refused(tmp_path, source):
    (tmp_path / "soft.parquet").symlink_to(source)
    (tmp_path / "soft.html").symlink_to(source)
    (tmp_path / "hard.parquet").hardlink_to(source)
    (tmp_path / "door").symlink_to(source.parent)
    before, elsewhere = source.read_bytes(), tmp_path / "fine.parquet"
    for given, outputs, cause in [
        (source, {"target": source}, "is the source"),
        (source, {"target": source.parent / ".." / "in" / source.name}, "is the source"),
        (source, {"target": tmp_path / "soft.parquet"}, "is the source"),
        (source, {"target": tmp_path / "hard.parquet"}, "is the source"),
        (tmp_path / "soft.parquet", {"target": source}, "is the source"),
        (source, {"target": elsewhere, "report": tmp_path / "soft.html"}, "is the source"),
        (source.parent, {"target": source.parent / "new" / "r.parquet"}, "inside the source"),
        (source.parent, {"target": tmp_path / "door" / "r.parquet"}, "inside the source"),
        (source.parent, {"target": elsewhere, "report": source.parent / "r.html"}, "inside the source"),
        (source.parent / "*.parquet", {"target": source.parent / "r.parquet"}, "inside the source"),
        (
            source.parent / "**" / "*.parquet",
            {"target": source.parent / "a/b/r.parquet"},
            "inside the source",
        ),
        (source, {"target": elsewhere, "report": elsewhere}, "Name two places"),
    ]:
        with pytest.raises(ld.InputError, match=cause):
            ld.publish(given, qi=QI, sensitive="diagnosis", l=3, **outputs)
    assert source.read_bytes() == before
    assert list(source.parent.iterdir()) == [source]
    assert ld.publish(source.parent / "*.parquet", source.parent / "r.csv", QI, "diagnosis", 3).rows == 120


@posix
def test_permissions_and_links(tmp_path, source, target):
    target.chmod(0o640)
    (tmp_path / "latest.parquet").symlink_to(target)
    ld.publish(source, tmp_path / "latest.parquet", QI, "diagnosis", 3)
    assert (tmp_path / "latest.parquet").is_symlink()
    assert (pl.read_parquet(target).height, mode(target)) == (120, 0o640)
    ld.publish(source, tmp_path / "new" / "r.parquet", QI, "diagnosis", 3)
    assert mode(tmp_path / "new" / "r.parquet") == mode(source)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["write", "fsync", "replace"])
def test_an_error_while_writing_leaves_the_old_target(source, target, monkeypatch, step, failure):
    def fail(*arguments, **_):
        if step == "write":
            arguments[1].write(b"half a file")
        raise failure

    monkeypatch.setattr(*((pl.DataFrame, "write_parquet") if step == "write" else (os, step)), fail)
    with pytest.raises(ld.InputError if isinstance(failure, OSError) else KeyboardInterrupt):
        ld.publish(source, target, QI, "diagnosis", 3)
    assert_untouched(target)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda release: release.with_columns(diagnosis=pl.lit("flu")),
        lambda release: release.with_columns(age_min=pl.int_range(pl.len())),
        lambda release: release.with_columns(patient_id=TABLE["patient_id"]),
        lambda release: release.filter(pl.col("cluster") > 0),
    ],
)
@pytest.mark.parametrize(("writer", "suffix"), [("write_parquet", ".parquet"), ("write_csv", ".csv")])
def test_the_audit_reads_what_reached_the_disk(source, target, monkeypatch, spoil, writer, suffix):
    write = getattr(pl.DataFrame, writer)
    monkeypatch.setattr(pl.DataFrame, writer, lambda frame, *a, **k: write(spoil(frame), *a, **k))
    with pytest.raises(ld.AuditError):
        ld.publish(source, target.with_suffix(suffix), QI, "diagnosis", 3)
    assert_untouched(target)


KILLED = """
import os, signal, sys
from ldiv_polars.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.
os.{step} = lambda *_: os.kill(os.getpid(), {number})
sys.exit(main(sys.argv[1:]))
"""


def killed(source, target, step, number):
    flags = ["--qi", "age,sex", "--sensitive", "diagnosis", "-l", "3"]
    script = KILLED.format(step=step, number=int(number))
    command = [sys.executable, "-c", script, "publish", source, target, *flags]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@posix
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_kill_leaves_the_old_target_and_only_release_content(source, target, step):
    assert killed(source, target, step, signal.SIGKILL).returncode == -signal.SIGKILL
    assert target.read_bytes() == b"the old release"
    (left,) = set(target.parent.iterdir()) - {target}
    assert (left.name[0], mode(left)) == (".", 0o600)
    content = left.read_bytes()
    ld.publish(source, target, QI, "diagnosis", 3)
    assert content == target.read_bytes()
    assert list(target.parent.iterdir()) == [target]


@posix
def test_the_staged_file_of_a_running_job_is_left_alone(source, target):
    with atomic.staged_beside(target) as staged:
        staged.touch()
        ld.publish(source, target, QI, "diagnosis", 3)
        assert staged.exists()


def test_what_other_targets_left_is_removed_after_a_day(source, target):
    fresh, old = (atomic.staging_path(target.with_name("other.parquet")) for _ in range(2))
    foreign = target.with_name(".notes.staged")
    for file in (fresh, old, foreign):
        file.touch()
    for file in (old, foreign):
        os.utime(file, (0, 0))
    ld.publish(source, target, QI, "diagnosis", 3)
    assert set(target.parent.iterdir()) == {target, fresh, foreign}


def test_a_report_has_no_name_until_it_is_whole(tmp_path, monkeypatch):
    report, seen = tmp_path / "report.html", []
    report.write_text("about an older release")

    def full(_):
        seen.append(report.exists())
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ld.InputError, match=r"release is published.*No space"):
        reporting.write(report, "<html>")
    assert (seen, list(tmp_path.iterdir())) == ([False], [])


def test_the_graph_engine_refuses_a_large_file_before_loading_it(tmp_path, monkeypatch):
    ld.demo.patients(401).write_parquet(tmp_path / "in.parquet")
    monkeypatch.delattr(memory, "check_table")
    with pytest.raises(ld.InputError, match=r"401 rows.*at most 400"):
        ld.publish(tmp_path / "in.parquet", tmp_path / "out.csv", QI, "diagnosis", 2, engine="networkx")


@pytest.mark.parametrize("qi", [QI, cs.numeric()], ids=["names", "selector"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [("62,Male,gout\n35,Male,flu\n", "header row"), ('{"age":62,"sex":"Male","diagnosis":"gout"}\n', "JSON")],
)
def test_a_row_that_is_taken_for_the_header_is_not_quoted(tmp_path, qi, text, cause):
    (tmp_path / "in.txt").write_text(text)
    with pytest.raises(ld.InputError, match=cause) as caught:
        ld.publish(tmp_path / "in.txt", tmp_path / "out.csv", qi, "diagnosis", 2)
    assert not any(cell in str(caught.value) for cell in ("62", "Male", "gout"))


def test_a_weight_needs_no_kind(source, target, tmp_path):
    (tmp_path / "policy.toml").write_text("[qi]\nage = { weight = 9 }\nsex = { weight = 0.1 }")
    ld.publish(source, target, sensitive="diagnosis", l=3, policy=tmp_path / "policy.toml")
    qi = {"age": ld.Numeric(weight=9), "sex": ld.Categorical(weight=0.1)}
    assert_frame_equal(pl.read_parquet(target), TABLE.ldiv.anonymize(qi, "diagnosis", 3))


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_cleans_up(source, target, number):
    process = killed(source, target, "fsync", number)
    assert (process.returncode, "Traceback" in process.stderr) == (128 + number, False)
    assert_untouched(target)


@pytest.mark.parametrize("form", FORMS)
def test_no_csv_cell_runs_as_a_formula(tmp_path, form):
    risky = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "'=1+1", "-5"]
    table = pl.DataFrame({"=town": ["=A1"] * 6, "n": [-3] * 6, "@ill": risky, "note": ["\t=B2"] * 6})
    ld.publish(table, tmp_path / "r.csv", ["=town", "n"], "@ill", 6, form=form, keep="note")
    with (tmp_path / "r.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    cells = {cell for row in rows for pair in row.items() for cell in pair}
    assert {cell for cell in cells if cell.lstrip()[0] in "=+-@"} <= {"-3", "-5"}
    values = (
        json.loads(rows[0]["'@ill"])
        if form == "anatomy"
        else [row["'@ill"].removeprefix("'") for row in rows]
    )
    assert sorted(values) == sorted(risky)


def test_csv_lists_are_json(tmp_path):
    table = pl.DataFrame({"town": ['a, "b"', None], "code": [7, 8], "ill": ["x", "y"]})
    ld.publish(table, tmp_path / "r.tsv", {"town": None, "code": "categorical"}, "ill", 2)
    row = pl.read_csv(tmp_path / "r.tsv", separator="\t").row(0, named=True)
    assert (set(json.loads(row["town"])), json.loads(row["code"])) == ({'a, "b"', None}, [7, 8])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "values",
    [
        [True, None],
        [0.1, 0.1 + 1e-16],
        [2**63 - 1, 2**63 - 2],
        [Decimal("1.10"), Decimal("1.11")],
        [date(2024, 1, 1), date(2024, 1, 2)],
        [datetime(2024, 1, 1, microsecond=tick, tzinfo=UTC) for tick in (1, 2)],
        [time(1), time(1, 0, 0, 1)],
        [timedelta(1), timedelta(1, 0, 1)],
        [b"a", b"A"],
    ],
)
def test_every_dtype_reaches_a_csv_target(tmp_path, form, values):
    table = pl.DataFrame({"a": values, "^s$": values, "kept": [{"x": values}] * 2})
    ld.publish(table, tmp_path / "r.csv", "a", "^s$", 2, form=form, keep="kept")
    written = pl.read_csv(tmp_path / "r.csv", infer_schema=False).get_column("^s$")
    assert len(set(json.loads(written[0]) if form == "anatomy" else written)) == 2


def test_a_guarded_name_is_read_back():
    assert [csv_target.unguarded(name) for name in ("'=a", "''=a", "'a", "a")] == ["=a", "'=a", "'a", "a"]
