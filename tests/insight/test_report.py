import base64
import os
import re
import stat
from xml.etree import ElementTree

import polars as pl
import pytest

import ldiv_polars as ld
from ldiv_polars.insight.findings import Risk, findings_of
from ldiv_polars.jobs import reporting
from ldiv_polars.release.footer import Footer
from ldiv_polars.rules.rule import Rule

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
    found = findings_of(
        source,
        release,
        Footer(Rule("ill", 2), "labels", ("age",)),
        name="r",
        max_radius=1,
        lower_bound=1,
        loss={},
        radii=None,
        suppressed=source.head(1),
    )
    assert found.before == Risk(5, 1, unique=1, bands=(2, 0, 0, 3), worst_chance=1, mean_chance=0.8)
    assert found.after == Risk(4, 2, unique=0, bands=(4, 0, 0, 0), worst_chance=0.5, mean_chance=0.5)
    assert (found.sizes.tolist(), found.suppressed, found.suppressed_values) == ([2, 2], 1, [("a", 1, 3)])


def test_the_page_stands_alone_and_holds_no_row(page, tmp_path):
    table = ld.demo.patients(200)
    html = page(table, ["age", "postcode"], "diagnosis", 5, id="patient_id")
    assert "passed its audit at l = 5" in html
    assert len(pictures(html)) == html.count("src=") == 4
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
