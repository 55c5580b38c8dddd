"""Releases on Dagster: what is published, what is not, and what the event log learns."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import dagster as dg
import polars as pl
import pytest
from dagster_site import DAYS, POLICY, REPLACE, Site, failed_checks, failure, figures, table_of

import ldiv_polars
from ldiv_polars.dagster.receipt import read_receipt, receipt_path, write_receipt
from ldiv_polars.jobs.audit_file import audit_file
from ldiv_polars.jobs.history.publication import UnderHistory
from ldiv_polars.jobs.history.series import audit_series
from ldiv_polars.wording import percent

FIRST, SECOND, THIRD = DAYS
PAST_THE_HISTORY = pytest.mark.filterwarnings("ignore:.*under a history, and this release is not")
CHECKS = dg.AssetSelection.all_asset_checks()
WITH_AND_WITHOUT = pytest.mark.parametrize("kept", [True, False], ids=["history", "no history"])


@pytest.fixture
def site(tmp_path):
    with dg.DagsterInstance.ephemeral() as instance:
        yield Site(tmp_path, instance)


def rewrite(path, change):
    metadata = {"ldiv": pl.read_parquet_metadata(path)["ldiv"]}
    change(pl.read_parquet(path.read_bytes())).write_parquet(path, metadata=metadata)


def assert_invariant(site, days):
    """Whoever is in all tables finds, in each release, a cluster that covers them with one same value set."""
    people = pl.concat(table_of(day) for day in days).filter(pl.len().over(pl.struct(pl.all())) == len(days))
    clusters = [
        pl.read_parquet(site.release(day))
        .group_by("cluster")
        .agg(pl.exclude("diagnosis").first(), "diagnosis")
        .to_dicts()
        for day in days
    ]

    def signatures(person, release):
        return {
            frozenset(cluster["diagnosis"])
            for cluster in release
            if cluster["age_min"] <= person["age"] <= cluster["age_max"]
            and all(person[name] in cluster[name] for name in ("sex", "postcode", "diagnosis"))
        }

    assert people.height > 100
    for person in people.unique().iter_rows(named=True):
        assert set.intersection(*(signatures(person, release) for release in clusters))


def test_days_are_published_checked_and_invariant(site):
    for day in DAYS:
        result = site.run(day)
        assert result.success
        checks = {check.check_name: check for check in result.get_asset_check_evaluations()}
        assert set(checks) == {
            "diversity",
            "certificate",
            "suppression",
            "loss",
            "counterfeits",
            "invariance",
        }
        assert all(check.passed and check.blocking and check.partition == day for check in checks.values())
        assert audit_file(str(site.release(day)), {"l": 4}).passed
        assert figures(result)["rows"] == pl.read_parquet(site.release(day)).height
    assert site.published() == [f"{day}.parquet" for day in DAYS]
    assert not list(site.data.glob("private/staged/*"))
    assert_invariant(site, DAYS)


@WITH_AND_WITHOUT
def test_metadata_has_the_figures_and_the_report_and_only_releases_are_public(site, kept):
    found = figures(site.run(FIRST, report=True, history=kept))
    assert 0 < found["ncp"] < 0.5
    assert 0 < found["lower_bound"] <= found["max_radius"]
    assert (found["suppressed"], found["path"]) == (0, str(site.release(FIRST)))
    assert f"{FIRST}.parquet" in Path(found["report"]).read_text(encoding="utf-8")
    assert f"value for <strong>{percent(found['learned'])}" in Path(found["report"]).read_text(
        encoding="utf-8"
    )
    unreported = figures(site.run(SECOND, "staged_release", history=kept), "staged_release")
    assert 0 < unreported["blind"] < unreported["promised"] < 1
    assert {"learned", "control", "singled_out", "prosecutor", "query_error"} <= set(unreported)
    private = site.data / "private"
    assert site.staged(SECOND).exists()
    assert [path for path in (private, *private.rglob("*")) if path.stat().st_mode & 0o077] == []
    assert site.release(FIRST).stat().st_mode == site.policy.stat().st_mode


@WITH_AND_WITHOUT
def test_a_retry_returns_the_release_and_a_replacement_is_explicit(site, kept):
    before, written = figures(site.run(FIRST, history=kept)), site.release(FIRST).read_bytes()
    site.source(FIRST).unlink()
    assert figures(site.run(FIRST, history=kept)) == before | {"reused": True}
    assert figures(site.run(FIRST, "release", history=kept))["reused"]
    assert site.release(FIRST).read_bytes() == written
    table_of(SECOND).write_parquet(site.source(FIRST))
    assert not figures(site.run(FIRST, config=REPLACE, history=kept))["reused"]
    assert site.release(FIRST).read_bytes() != written
    assert figures(site.run(FIRST, history=kept))["reused"]
    if kept:
        site.release(FIRST).rename(site.release(SECOND))
        site.release(FIRST).write_bytes(written)
        assert_invariant(site, [FIRST, SECOND])


def test_a_refused_replacement_leaves_the_release(site):
    site.run(FIRST)
    written = site.release(FIRST).read_bytes()
    table_of(SECOND).write_parquet(site.source(FIRST))
    assert failed_checks(site.run(FIRST, config=REPLACE, max_ncp=0.001)) == {"loss"}
    retry = site.run(FIRST, max_ncp=0.001)
    assert (retry.success, failed_checks(retry)) == (True, {"loss"})
    assert site.release(FIRST).read_bytes() == written


@WITH_AND_WITHOUT
@PAST_THE_HISTORY
def test_a_foreign_file_is_neither_returned_nor_replaced(site, kept):
    site.run(FIRST, history=kept)
    ldiv_polars.publish(table_of(SECOND), site.release(SECOND), policy=site.policy)
    written = site.release(SECOND).read_bytes()
    assert "is not a release that" in failure(site.run(SECOND, history=kept))
    assert site.release(SECOND).read_bytes() == written


@pytest.mark.parametrize(
    ("budget", "check"),
    [
        ({"max_ncp": 0.001}, "loss"),
        ({"max_suppressed": 0.01}, "suppression"),
        ({"max_ratio": 1}, "certificate"),
    ],
)
def test_a_failing_check_publishes_nothing_and_cannot_be_skipped(site, budget, check):
    site.policy.write_text(POLICY + 'outliers = "suppress"')
    skewed = pl.when(pl.int_range(pl.len()) < 55).then(pl.lit("gout")).otherwise("diagnosis")
    table_of(FIRST).with_columns(diagnosis=skewed).write_parquet(site.source(FIRST))
    result = site.run(FIRST, **budget)
    assert (result.success, failed_checks(result)) == (False, {check})
    assert "above" in failure(site.run(FIRST, "release", **budget))
    assert site.published() == []
    assert figures(site.run(FIRST, "release"))["suppressed"] == 7


DAMAGE = {
    "one value": lambda path: rewrite(path, lambda rows: rows.with_columns(diagnosis=pl.lit("gout"))),
    "a key": lambda path: rewrite(path, lambda rows: rows.with_row_index("patient_id")),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:200]),
    "the source": lambda path: table_of(FIRST).write_parquet(path),
    "a lower l": lambda path: ldiv_polars.publish(table_of(FIRST), path, ["age"], "diagnosis", 2),
}


@pytest.mark.parametrize("damage", DAMAGE)
@PAST_THE_HISTORY
def test_a_bad_staged_file_is_not_published(site, damage):
    site.run(FIRST, "staged_release")
    DAMAGE[damage](site.staged(FIRST))
    assert {"diversity", "certificate"} <= failed_checks(site.run(FIRST, CHECKS))
    assert not site.run(FIRST, "release").success
    assert site.published() == []


def test_a_diverse_file_that_is_not_the_staged_one_is_not_published(site):
    site.run(FIRST, "staged_release", history=False)
    ldiv_polars.publish(table_of(SECOND), site.staged(FIRST), policy=site.policy)
    assert "no certificate" in failure(site.run(FIRST, "release", history=False))
    assert site.published() == []


def test_a_file_that_breaks_the_history_is_not_published(site):
    site.run(FIRST)
    site.run(SECOND, "staged_release")
    records = site.data / "private" / "records" / SECOND
    receipt = read_receipt(receipt_path(records, site.staged(SECOND)))
    with pytest.warns(ldiv_polars.LdivWarning, match="this release is not"):
        ldiv_polars.publish(table_of(SECOND), site.staged(SECOND), policy=site.policy)
    write_receipt(receipt_path(records, site.staged(SECOND)), receipt)
    checked = site.run(SECOND, CHECKS)
    assert (checked.success, failed_checks(checked)) == (False, {"invariance"})
    assert not site.run(SECOND, "release").success
    assert site.published() == [f"{FIRST}.parquet"]


def test_a_radius_beyond_the_proven_factor_is_not_published(site):
    site.run(FIRST, "staged_release", history=False)
    path = receipt_path(site.data / "private" / "records" / FIRST, site.staged(FIRST))
    receipt = read_receipt(path)
    wide = replace(receipt.manifest, max_radius=2.1 * receipt.manifest.lower_bound)
    write_receipt(path, replace(receipt, manifest=wide))
    assert "2.1 times" in failure(site.run(FIRST, "release", history=False))


@WITH_AND_WITHOUT
def test_the_history_cannot_be_switched_between_staging_and_publishing(site, kept):
    site.run(FIRST, "staged_release", history=kept)
    assert "history" in failure(site.run(FIRST, "release", history=not kept))
    assert site.published() == []


def test_a_series_goes_on_neither_without_its_history_nor_with_too_many_counterfeits(site):
    site.run(FIRST)
    assert "Remove history=False" in failure(site.run(SECOND, history=False))
    table_of(FIRST).head(120).write_parquet(site.source(SECOND))
    result = site.run(SECOND, max_counterfeits=0.05)
    assert (result.success, failed_checks(result)) == (False, {"counterfeits"})
    assert "above max_counterfeits" in failure(site.run(SECOND, "release", max_counterfeits=0.05))
    assert site.published() == [f"{FIRST}.parquet"]
    site.policy.write_text(POLICY + 'gaps = "withhold"')
    site.run(SECOND, "staged_release")
    refusal = failure(site.run(SECOND, "release", max_counterfeits=0))
    assert "The history withholds" in refusal
    assert "lower l" not in refusal.lower()


def test_a_replacement_that_the_history_moved_past_is_built_again(site):
    site.run(FIRST)
    table_of(FIRST).head(-10).write_parquet(site.source(FIRST))
    site.run(FIRST, "staged_release", config=REPLACE)
    site.run(SECOND)
    found = figures(site.run(FIRST, "release"))
    assert found["rows"] - found["counterfeits"] + found["suppressed"] == 190


def test_publishing_needs_a_staged_file(site):
    assert "Nothing is staged" in failure(site.run(FIRST, "release"))


def test_a_stage_that_the_history_moved_past_is_built_again(site):
    for day in (FIRST, SECOND):
        site.run(day, "staged_release")
    site.run(FIRST, "release")
    result = site.run(SECOND, CHECKS | dg.AssetSelection.assets("release"))
    assert (result.success, failed_checks(result)) == (True, {"invariance"})
    assert_invariant(site, [FIRST, SECOND])


def test_a_rebuilt_stage_is_checked_again(site):
    fresh = max(figures(site.run(day, "staged_release"), "staged_release")["ncp"] for day in (FIRST, THIRD))
    assert site.run(FIRST, "release", max_ncp=fresh).success
    assert "above max_ncp" in failure(site.run(THIRD, "release", max_ncp=fresh))
    assert site.published() == [f"{FIRST}.parquet"]


def test_a_run_that_dies_after_its_commit_is_completed_by_a_retry(site, monkeypatch):
    commit = UnderHistory.commit
    with monkeypatch.context() as patch:
        patch.setattr(UnderHistory, "commit", lambda *arguments: commit(*arguments) / 0)
        assert not site.run(FIRST).success
    assert figures(site.run(FIRST, "release"))["reused"]


def test_the_event_log_holds_no_row_and_no_value(site, monkeypatch, capfd):
    def marked(day):
        columns = pl.col("patient_id", "sex", "postcode", "diagnosis")
        return table_of(day).with_columns(columns + "SECRET")

    def attempt(table, policy=POLICY):
        site.policy.write_text(policy)
        table.write_parquet(site.source(SECOND))
        return failure(site.run(SECOND))

    spelled = pl.when(pl.int_range(pl.len()) == 0).then(pl.col("diagnosis") + " ").otherwise("diagnosis")
    marked(FIRST).with_columns(diagnosis=spelled).write_parquet(site.source(FIRST))
    assert site.run(FIRST, report=True).success
    assert "spelling" in site.event_log()
    common = pl.when(pl.col("age") > 35).then(pl.lit("goutSECRET")).otherwise("diagnosis")
    skewed = marked(SECOND).with_columns(pl.col("patient_id") + "new", diagnosis=common)
    assert "'diagnosis'" in attempt(skewed)
    ordered = POLICY.replace('["age", "sex", "postcode"]', '{ sex = { order = ["a", "b"] } }')
    assert "missing from its" in attempt(marked(SECOND), ordered)
    assert "several rows" in attempt(pl.concat([marked(SECOND)] * 2))
    assert "Unknown column" in attempt(marked(SECOND).rename({"age": "ageSECRET"}))

    hive = site.source(THIRD).with_name("hive") / "diagnosis=goutSECRET"
    hive.mkdir(parents=True)
    (hive / "part.parquet").touch()
    assert "diagnosis=..." in failure(site.run(THIRD, definitions=site.definitions(hive.parent)))

    def careless(*_):

        warnings.simplefilter("always")
        warnings.warn("a warning about goutSECRET", stacklevel=1)
        try:
            marked(SECOND)["diagnosis"].cast(pl.Int8)
        except pl.exceptions.PolarsError as error:
            raise RuntimeError(str(marked(SECOND).row(0))) from error

    monkeypatch.setattr(UnderHistory, "stage", careless)
    assert "RuntimeError" in attempt(marked(SECOND))
    assert "secret" not in (site.event_log() + "".join(capfd.readouterr())).lower()
    assert sum("SECRET" in path.read_text() for path in site.data.glob("private/errors/*")) >= 4


def test_a_stored_receipt_opens_and_a_newer_one_is_refused(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "receipt_v1.json"
    receipt = read_receipt(sample)
    assert (receipt.manifest.rows, receipt.source, receipt.replace) == (
        200,
        ("in/2025-03-01.parquet",),
        False,
    )
    (tmp_path / "alone.json").write_text(
        json.dumps(json.loads(sample.read_text()) | {"under_history": False})
    )
    assert (receipt.manifest.factor, read_receipt(tmp_path / "alone.json").manifest.factor) == (None, 2)
    (tmp_path / "newer.json").write_text(json.dumps(json.loads(sample.read_text()) | {"version": 3}))
    with pytest.raises(ldiv_polars.InputError, match="Upgrade"):
        read_receipt(tmp_path / "newer.json")


def test_a_history_of_version_1_that_holds_csv_codes_as_numbers_goes_on(site):
    sample = Path(__file__).parents[1] / "samples" / "history_v1_csv" / "numbers"
    history = shutil.copytree(sample / "history", site.data / "private" / "history")
    releases = shutil.copytree(sample / "releases", site.data / "releases")
    site.policy.write_text('id = "id"\nsensitive = "code"\nl = 3\nqi = ["age", "postcode"]\n')
    shutil.copy(sample / "source.csv", site.folder / "in" / f"{FIRST}.csv")
    assert site.run(FIRST, source=site.folder / "in" / "{partition}.csv").success
    assert pl.read_parquet(site.release(FIRST))["code"].min() == 8.45
    audit = audit_series(str(releases), history)
    assert (audit.releases, audit.people, audit.fewest_values) == (2, 12, 3)
