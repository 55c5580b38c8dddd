import base64
import os
import re
import stat
from xml.etree import ElementTree

import polars as pl
import pytest

import ldiv_polars as ld
from ldiv_polars.insight.findings import Risk, comparisons
from ldiv_polars.insight.people import people_of
from ldiv_polars.jobs import reporting
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend
from ldiv_polars.rules.rule import Rule
from ldiv_polars.wording import percent

pytestmark = pytest.mark.filterwarnings("ignore:The release has lost most")


@pytest.fixture
def page(tmp_path):
    def make(table, *arguments, **options):
        ld.publish(table, tmp_path / "r.parquet", *arguments, report=tmp_path / "r.html", **options)
        return (tmp_path / "r.html").read_text("utf-8")

    return make


def pictures(html):
    return [base64.b64decode(data) for data in re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', html)]


def test_the_figures_of_a_small_table():
    source = pl.DataFrame({"age": [1, 1, 2, 2, 3], "ill": ["a", "A", "a", "b", "b"]})
    release = pl.DataFrame({"cluster": [0, 0, 1, 1], "age": ["2", "2", "*", "*"], "ill": list("abab")})
    source = source.with_columns(cluster=pl.Series([None, 1, 0, 0, 1]))
    footer = Footer(Rule.of_paper("ill", 2), "labels", ("age",))
    (found,) = comparisons(people_of(source, release, footer, Legend({})))
    assert found.before == Risk(5, 1, unique=1, bands=(2, 0, 0, 3), worst_chance=1, mean_chance=0.8)
    assert found.after == Risk(4, 2, unique=0, bands=(4, 0, 0, 0), worst_chance=0.5, mean_chance=0.5)
    assert found.suppressed_values == [("a", 1, 3)]


def test_the_page_stands_alone_and_holds_no_row(page, tmp_path):
    table = ld.demo.patients(200)
    html = page(table, ["age", "postcode"], "diagnosis", 5, id="patient_id")
    assert "passed its audit at l = 5" in html
    assert len(pictures(html)) == html.count("src=") == 5
    assert not re.search("<script|<link|href=|https?:", html)
    text = re.sub(r'src="[^"]+"', "", html) + b"".join(pictures(html)).decode()
    assert not any(cell in text for name in ("patient_id", "diagnosis") for cell in table[name])
    assert str(tmp_path) not in text
    assert os.name != "posix" or stat.S_IMODE((tmp_path / "r.html").stat().st_mode) == 0o600


def test_names_and_values_stay_text(page):
    name, value = '<b x="$\\a$">年齢\x01', "<script>alert(1)</script>"
    table = pl.DataFrame({name: range(12), "<i>": [value] * 8 + list("abcd")})
    html = page(table, [name], "<i>", 2, outliers="suppress")
    assert not re.search("<b |<script|<i>", html)
    assert "<th>&lt;script&gt;alert(1)&lt;/script&gt;</th><td>4</td><td>8</td>" in html
    labels = [text for picture in pictures(html) for text in ElementTree.fromstring(picture).itertext()]
    assert name.replace("\x01", " ") in labels


def test_a_rare_suppressed_value_is_not_named(page):
    table = pl.DataFrame({"ward": [1, 1, 2], "age": [1, 2, 3], "ill": ["flu", "cold", "kuru"]})
    html = page(table, "age", "ill", 2, by="ward", outliers="suppress")
    assert "other values</em></th><td>1</td>" in html
    assert "kuru" not in re.sub(r'src="[^"]+"', "", html)


def test_warnings_reach_both_the_page_and_the_caller(page):
    with pytest.warns(ld.LdivWarning, match="looks like a key"):
        html = page(ld.demo.patients(60), "age", "diagnosis", 2, keep="patient_id")
    assert "looks like a key" in html


def test_the_verdict_claims_no_more_than_the_release_gives(page):
    table = ld.demo.patients(60)
    assert "No column is protected" in page(table, "age", None, 3)
    html = page(table, "age", "diagnosis", 4, form="anatomy")
    assert "does show who is in the table" in html
    assert "at worst</th><td>100%</td><td>25%</td>" in html


def test_a_missing_extra_is_named_before_any_work(page, monkeypatch, tmp_path):
    monkeypatch.setattr(reporting, "find_spec", lambda name: None)
    with pytest.raises(ld.InputError, match=r"ldiv-polars\[report\]"):
        page(ld.demo.patients(60), "age", "diagnosis", 2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("more", [{}, {"shard_rows": 150}])
def test_the_page_leads_with_the_figures_of_the_release_that_was_written(page, tmp_path, more):
    table = ld.demo.patients(300).with_columns(rich=pl.int_range(300) % 10 == 0)
    with pytest.warns(ld.LdivWarning, match="single people out"):
        html = page(table, ["age", "sex"], "diagnosis", 2, keep=["insurance", "rich"], effort="fast", **more)
    release = pl.read_parquet(tmp_path / "r.parquet")
    alone = release.select("cluster", "insurance", "rich").is_unique().mean()
    assert f"<strong>{percent(alone)}</strong> of the rows are alone" in html
    assert "published unchanged" in html
    if not more:
        with pytest.warns(ld.LdivWarning):
            found = table.ldiv.assess(
                ["age", "sex"], "diagnosis", 2, keep=["insurance", "rich"], effort="fast"
            )
        assert f"value for <strong>{percent(found.guesses['learned'][0])}</strong>" in html
        assert f"for {percent(found.guesses['control'][0])} of a control group" in html


@pytest.mark.parametrize("form", ["ranges", "anatomy"])
def test_each_column_is_worded_and_measured_by_its_own_rule(page, form):
    table = pl.DataFrame({"age": range(40), "test": ["no", "no", "no", "yes"] * 10, "pay": range(0, 400, 10)})
    rule = {"test": ld.Sensitive(l=4, harmless=["no"]), "pay": ld.Sensitive(t=0.4, bands=100)}
    html = page(table, "age", rule, k=4, form=form)
    assert "No protected value of &#39;test&#39; has more than a 1 in 4 share" in html
    assert "distance of 0.4" in html
    assert html.count("<h2>What can be learned") == html.count("<h2>Risk before and after") == 2
    assert "can be read off</th><td>10 (25%)</td><td>0 (0%)</td>" in html
    assert ("One known secret" in html) == (form == "ranges")
