"""`assess` and `sweep`: the risk and the cost of a release, against figures that are known."""

import json

import numpy as np
import polars as pl
import pytest
from generated import residents, workers
from scipy.stats.contingency import association, crosstab
from tables import FORMS, ignore_advice

from ldiv_polars import Geo, Hierarchy, InputError, LdivWarning, Numeric, Ordinal, Sensitive
from ldiv_polars.cli import main
from ldiv_polars.insight import bins, guesses, people, sweeps
from ldiv_polars.insight.assessment import summary

pytestmark = ignore_advice

QUICK = {"effort": "fast", "threads": 1}


def tied(rows=3000, strength=0.7):
    """Four jobs, of which `school` names the right one in most rows."""
    random = np.random.default_rng(0)
    job = np.arange(rows) % 4
    school = np.where(random.random(rows) < strength, job, random.integers(4, size=rows))
    columns = {"age": random.integers(20, 60, rows), "school": school.astype(str), "job": job.astype(str)}
    return pl.DataFrame(columns)


def guessed(assessment):
    return assessment.guesses.row(0, named=True)


@pytest.mark.parametrize("form", ["anatomy", "ranges", "labels"])
def test_the_model_learns_more_than_is_promised(form):
    found = tied().ldiv.assess(["age", "school"], "job", 2, form=form, **QUICK)
    shares = guessed(found)
    assert (shares["column"], shares["promised"], shares["blind"]) == ("job", 0.5, 0.25)
    assert shares["worst_tenth"] >= shares["learned"] > 0.7
    assert shares["control"] == pytest.approx(0.7 + 0.3 / 4, abs=0.05)
    before, after = found.associations.filter(qi="school").select("before", "after").row(0)
    assert before == pytest.approx(association(crosstab(tied()["school"], tied()["job"]).count), abs=0.005)
    assert 0.2 < after < before - 0.1


@pytest.mark.parametrize("form", FORMS)
def test_nothing_is_learned_of_a_shuffled_column(form):
    found = tied(strength=0).ldiv.assess(["age", "school"], "job", 2, form=form, **QUICK)
    shares = guessed(found)
    assert shares["control"] == pytest.approx(shares["blind"], abs=0.04)
    assert shares["learned"] == pytest.approx(0.5, abs=0.03)
    assert found.associations.select(pl.max_horizontal("before", "after").max()).item() < 0.05
    assert "association" not in repr(found)


def test_an_exact_release_costs_nothing():
    table = pl.DataFrame({"town": list("aabb") * 25, "ill": list("wxyz") * 25})
    found = table.ldiv.assess("town", "ill", 2)
    assert (found.ncp, found.query_error, found.singled_out) == (0, 0, 0)
    assert (found.prosecutor, found.marketer) == (1 / 50, 2 / 100)
    assert found.associations["before"].item() == pytest.approx(found.associations["after"].item())
    assert guessed(found)["learned"] == 0.5


def test_kept_columns_single_people_out():
    table = pl.DataFrame({"age": [1, 1, 1, 9, 9, 9], "pet": list("ccdeee"), "ill": list("xyzxyz")})
    found = table.ldiv.assess("age", "ill", 3, keep="pet")
    assert (found.singled_out, found.prosecutor, found.marketer) == (1 / 6, 1, 3 / 6)


@pytest.mark.parametrize("form", ["ranges", "anatomy"])
def test_a_person_with_several_rows_is_picked_by_any_of_them(form):
    table = pl.DataFrame({"person": [1, 1, 1, 2], "age": 5, "pet": list("cccd")})
    options = {"id": "person", "repeats": "together", "form": form}
    rule = {"ill": Sensitive(distinct=2)}
    table = table.with_columns(ill=pl.Series(list("wxyz")))
    assert table.ldiv.assess("age", rule, k=2, **options).prosecutor == 3 / 4
    assert table.ldiv.assess("age", rule, k=2, keep="pet", **options).singled_out == 1


def test_each_rule_is_measured_in_its_own_terms():
    table = tied(1200).with_columns(pay=pl.int_range(1200) % 3 * 1000 + pl.int_range(1200) // 3)
    table = table.with_columns(sick=(pl.col("school") == "0") & (pl.col("age") > 40))
    rule = {"sick": Sensitive(l=2, harmless=[False]), "pay": Sensitive(t=0.3, bands=1000)}
    found = table.ldiv.assess(["age", "school"], rule, k=4, form="anatomy", **QUICK)
    assert found.guesses.select("column", "promised").rows() == [("sick", 0.5), ("pay", None)]
    assert found.guesses["blind"].to_list() == pytest.approx([1 - table["sick"].mean(), 1 / 3])
    assert list(found.protected) == ["sick"]
    assert found.protected["sick"] > 0.6
    assert found.associations.height == 4


def test_k_anonymity_has_no_guesses():
    found = tied(300).ldiv.assess(["age", "school"], None, k=5, **QUICK)
    assert found.guesses.is_empty()
    assert found.associations.is_empty()
    assert found.prosecutor <= 1 / 5
    assert "prosecutor" in repr(found)


@pytest.mark.parametrize("form", FORMS)
def test_the_figures_depend_on_no_order_whatever_the_kinds(form):
    table, _, secret = residents(400)
    random = np.random.default_rng(0)
    table = table.with_columns(
        lat=random.uniform(0, 9, 400),
        lon=random.choice([179.0, -179.0, np.nan], 400),
        zip=random.integers(999, size=400),
    )
    qi = {
        "age": Numeric(scale="rank", clip=(20, 60)),
        "lat": Geo("lat", "lon"),
        "zip": Hierarchy.from_prefixes(),
        "race": Hierarchy({f"RACE {code}": f"group {code // 2}" for code in range(5)}),
        "education": Ordinal(),
    }
    options = {"form": form, "by": "sex", "keep": "workclass", "outliers": "suppress", **QUICK}
    one, two = (rows.ldiv.assess(qi, secret, 3, **options) for rows in (table, table.reverse().lazy()))
    assert one.suppressed > 0
    assert summary(one) == summary(two)
    assert one.associations.equals(two.associations)


def test_a_large_table_is_measured_on_a_sample_and_says_so(monkeypatch):
    whole = tied().ldiv.assess(["age", "school"], "job", 2, **QUICK)
    monkeypatch.setattr(people, "_MOST_ROWS", 1500)
    part = tied().ldiv.assess(["age", "school"], "job", 2, **QUICK)
    assert part.measured == pytest.approx(1500, rel=0.02)
    assert guessed(part)["learned"] == pytest.approx(guessed(whole)["learned"], abs=0.03)
    assert ("sample" in repr(part), "sample" in repr(whole)) == (True, False)


def test_wide_labels_and_a_cluster_of_many_values_stay_within_the_limit_of_pairs(monkeypatch):
    table = pl.DataFrame(
        {"zip": np.arange(1000, 1400) * 7, "pay": np.arange(400), "job": np.arange(400) // 100}
    )
    monkeypatch.setattr(bins, "_MOST_PAIRS", 20_000)
    monkeypatch.setattr(guesses, "_MOST_PAIRS", 10_000)
    assert table.ldiv.assess({"zip": Hierarchy.from_prefixes()}, "job", 4, **QUICK).ncp == 1
    assert guessed(table.ldiv.assess("job", "pay", 400, **QUICK))["learned"] < 0.05


def test_a_sweep_has_a_row_for_each_setting():
    table = tied(400)
    found = table.ldiv.sweep(["age", "school"], "job", l=[2, 5], k=[2, 6], **QUICK)
    assert found.select("l", "k", "feasible").rows() == [
        (2, 2, True),
        (2, 6, True),
        (5, 2, False),
        (5, 6, False),
    ]
    assert found["suppressed"].to_list() == [0, 0, 400, 400]
    assert found["ncp"].is_null().to_list() == [False, False, True, True]
    one = table.ldiv.assess(["age", "school"], "job", 2, k=6, **QUICK)
    assert found.row(1, named=True).items() >= {"ncp": one.ncp, **summary(one)}.items()
    with pytest.raises(InputError, match="empty"):
        table.ldiv.sweep("age", "job", l=[])


def test_a_sweep_measures_a_lossy_setting_only_where_rows_may_go():
    table, qi, secret = residents(300)
    raising, dropping = (
        table.ldiv.sweep(qi, secret, 3, outliers=way, **QUICK) for way in ("raise", "suppress")
    )
    assert raising.select("feasible", "suppressed").equals(dropping.select("feasible", "suppressed"))
    assert raising["ncp"].item() is None
    assert dropping["ncp"].item() > dropping["suppressed"].item() / 300 > 0


def test_a_sweep_of_a_large_table_keeps_the_shares_in_its_sample_and_says_so(monkeypatch):
    monkeypatch.setattr(sweeps, "MOST_ROWS", 200)
    with pytest.warns(LdivWarning, match="sample of 200"):
        one, two = (
            rows.ldiv.sweep("school", "job", 4, **QUICK) for rows in (tied(), tied().reverse().lazy())
        )
    assert one.select("feasible", "measured", "blind").row(0) == (True, 200, 0.25)
    assert one.equals(two)


def test_the_shell_shows_a_sweep_as_a_table_as_json_and_as_a_page(tmp_path, capsys):
    table, _, _ = workers(200)
    table.write_csv(source := tmp_path / "in.csv")
    command = ["sweep", str(source), "--qi", "age,sex", "--sensitive", "occupation", "-l", "2,3,40"]
    assert main([*command, "--report", str(tmp_path / "s.html")]) == 0
    heading, *rows = (line.split() for line in capsys.readouterr().out.splitlines()[:4])
    assert heading[:4] == ["l", "feasible", "suppressed", "ncp"]
    assert [row[:2] for row in rows] == [["2", "yes"], ["3", "yes"], ["40", "no"]]
    page = (tmp_path / "s.html").read_text("utf-8")
    assert page.count("data:image/svg") == 1
    assert f"<td>{rows[0][3]}</td>" in page
    assert main([*command, "--json"]) == 0
    expected = table.ldiv.sweep(["age", "sex"], "occupation", [2, 3, 40])
    assert json.loads(capsys.readouterr().out) == expected.to_dicts()
    assert main([*command, "--report", str(source)]) == 2
