"""The wider rules on Dagster: with a history where it takes them, and without one where it does not."""

from functools import reduce
from operator import and_
from pathlib import Path

import dagster as dg
import polars as pl
import pytest
from dagster_site import DAYS, Site, failed_checks, failure, figures, table_of
from history_site import Series

import ldiv_polars
from ldiv_polars.dagster.receipt import read_receipt
from ldiv_polars.jobs.history.series import audit_series

FIRST, SECOND, _ = DAYS
ROOT = Path(__file__).parents[2]
ROLES = 'id = "patient_id"\nqi = ["age", "sex"]\n'
REFUSED = {
    "k-anonymity": "sensitive = false\nk = 5",
    "several sensitive columns": "[sensitive.diagnosis]\nl = 3\n[sensitive.insurance]\ndistinct = 2",
    "t=": "k = 4\n[sensitive.insurance]\nt = 0.3",
    "repeats='together'": 'sensitive = "diagnosis"\nl = 3\nrepeats = "together"',
}


@pytest.fixture
def site(tmp_path):
    with dg.DagsterInstance.ephemeral() as instance:
        yield Site(tmp_path, instance)


def test_a_skewed_table_runs_for_a_week_and_its_series_audits(site):
    """The project's own policy, with a column by which the test finds each person's cluster."""
    site.policy.write_text('keep = ["tag"]\n' + (ROOT / "dagster_project" / "screenings.toml").read_text())
    definitions, outsider = site.definitions(), Series(site.folder, sensitive="result")
    for number in range(7):
        day, table = f"2025-04-0{number + 1}", ldiv_polars.demo.screenings(400, day=2 * number)
        table.with_columns(tag="patient_id").write_parquet(site.source(day))
        result = site.run(day, definitions=definitions)
        assert (result.success, failed_checks(result), figures(result)["k"]) == (True, set(), 11)
        outsider.read(site.release(day))
    left = [reduce(and_, seen) for seen in outsider.seen_counts.values()]
    assert 0 < max(counts["positive"] / counts.total() for counts in left) <= 1 / 5
    found = audit_series(str(site.data / "releases"), site.data / "private" / "history")
    assert (found.releases, found.rule) == (7, "k=11; 'result' with l=5, 1 harmless value")
    assert not any(value in site.event_log() for value in ("negative", "positive"))


@pytest.mark.parametrize("rule", REFUSED)
def test_a_rule_that_a_history_refuses_is_published_without_one(site, rule):
    site.policy.write_text(ROLES + REFUSED[rule])
    with pytest.raises(ldiv_polars.InputError, match=f"history.*{rule}.*history=False"):
        site.definitions()
    if "together" in rule:
        pl.concat([table_of(FIRST), table_of(FIRST).head(20)]).write_parquet(site.source(FIRST))
    result = site.run(FIRST, history=False)
    assert (result.success, failed_checks(result), site.published()) == (True, set(), [f"{FIRST}.parquet"])


def test_a_file_staged_under_other_harmless_values_is_not_published(site):
    policy = ROLES + "l = 3\n[sensitive.insurance]\nharmless = [{}]"
    site.policy.write_text(policy.format('"employer", "public"'))
    site.run(FIRST, "staged_release", history=False)
    site.policy.write_text(policy.format('"employer"'))
    assert "does not have the rule" in failure(site.run(FIRST, "release", history=False))


def test_the_event_log_holds_no_value_that_a_policy_names(site):
    """Numbers stand in no quotes, so they could not be told from counts."""

    def run(day, setting, rule="l = 3"):
        site.policy.write_text(f"{ROLES}{rule}\n[sensitive.code]\n{setting}")
        return site.run(day, definitions=definitions)

    definitions = site.definitions()
    for day in (FIRST, SECOND):
        code = 0.7171717171 + (pl.col("diagnosis") == pl.col("diagnosis").min())
        table_of(day).with_columns(code=code).write_parquet(site.source(day))
    assert "too common" in failure(run(FIRST, "harmless = [2.7171717171]"))
    assert "matches" in site.event_log()
    assert run(FIRST, "harmless = [0.7171717171]").success
    assert "another harmless=" in failure(run(SECOND, "harmless = [0.7171717171, 1.7171717171]"))
    assert "Unknown" in failure(run(SECOND, '"0.7171717171" = true'))
    assert "7171717" not in site.event_log()


def test_a_stored_receipt_of_version_2_opens():
    receipt = read_receipt(ROOT / "tests" / "samples" / "receipt_v2.json")
    manifest = receipt.manifest
    assert (manifest.l, manifest.k, manifest.factor, receipt.under_history) == (5, 11, None, True)
    assert manifest.rule == "k=11; 'result' with l=5, 1 harmless value"
    assert 0 < receipt.assessed["learned"] < 1
