"""Guards against false privacy."""

import numpy as np
import polars as pl
import pytest
from tables import cycling, ignore_advice

import ldiv_polars as ldiv

PATIENTS = ldiv.demo.patients(300)


@pytest.mark.parametrize(
    "spellings",
    [("HIV", "hiv "), ("caf\u00e9", "cafe\u0301"), ("STRASSE", "straße"), ("a b", "\ufeffa\u00a0 b\u200b")],
)
def test_spellings_count_as_one_value(spellings):
    frame = pl.DataFrame({"age": [1, 2], "s": spellings})
    with pytest.warns(ldiv.LdivWarning, match="'s': 1 spelling.*fold_spellings=False") as notices:
        assert not frame.ldiv.feasibility("s", 2).feasible
    assert notices[0].filename == __file__
    assert frame.ldiv.solve("age", "s", 2, fold_spellings=False).suppressed == 0
    assert frame.with_columns(age=0).ldiv.audit("age", "s").l == 1
    assert frame.with_columns(age=0).ldiv.audit("age", "s", fold_spellings=False).l == 2


@ignore_advice
def test_one_spelling_is_published():
    """A rare spelling would single out its row."""
    frame = pl.DataFrame(
        {
            "sex": ["f", "f", "f", "F", "f", "f"],
            "site": ["North", "North", "north ", "North", "North", "North"],
            "s": ["hiv", "HIV ", "hiv", "flu", "flu", "Flu"],
        }
    )
    release = frame.ldiv.anonymize("sex", "s", 2, by="site").drop("cluster")
    assert release.rows() == [("North", ["f"], "flu"), ("North", ["f"], "hiv")] * 3


@pytest.mark.parametrize("cells", [[None, "", " ", "x"], [None, float("nan"), None, 1.0]])
@ignore_advice
def test_missing_sensitive_values_are_one_value_and_published_as_null(cells):
    frame = pl.DataFrame({"age": range(4), "s": cells})
    with pytest.raises(ldiv.InfeasibleError, match="missing"):
        frame.ldiv.anonymize("age", "s", 2)
    assert frame.ldiv.anonymize("age", "s", 2, outliers="suppress")["s"].to_list() == [cells[3], None]


def test_one_person_under_two_spellings():
    frame = pl.DataFrame({"age": [1, 2], "s": ["a", "b"], "person": ["P7", "p7 "]})
    with pytest.raises(ldiv.InputError, match="1 key with several rows") as caught:
        frame.ldiv.cluster("age", "s", 2, id="person")
    assert "7" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"sensitive": "income"}, "'income' is numeric and nearly unique.*by band"),
        ({"keep": "patient_id"}, "'patient_id' looks like a key"),
        ({"keep": "code"}, "'code' determines the sensitive column"),
    ],
)
def test_warnings(options, warning):
    frame = PATIENTS.with_columns(income=pl.int_range(300) * 1.5, code=pl.col("diagnosis").str.reverse())
    with pytest.warns(ldiv.LdivWarning, match=warning):
        frame.ldiv.anonymize(**{"qi": "age", "sensitive": "diagnosis", "l": 2} | options)


def test_high_loss_is_warned_of():
    with pytest.warns(ldiv.LdivWarning, match="NCP is 1.00"):
        pl.DataFrame({"age": range(4), "s": cycling(4)}).ldiv.anonymize("age", "s", 4)


def test_a_sound_release_is_silent_and_has_no_id():
    release = PATIENTS.ldiv.anonymize("age", "diagnosis", 5, keep=["insurance"], id="patient_id")
    assert release.columns == ["cluster", "age_min", "age_max", "diagnosis", "insurance"]


def test_kept_columns_that_together_single_people_out():
    table = ldiv.demo.patients(200).with_columns(a=pl.int_range(200) % 5, b=pl.int_range(200) // 5 % 3)
    table.ldiv.anonymize("age", "diagnosis", 5, keep="sex")
    table.ldiv.anonymize("age", "diagnosis", 5, keep=["a", "b"], form="anatomy")
    with pytest.warns(ldiv.LdivWarning, match="single people out") as caught:
        release = table.ldiv.anonymize("age", "diagnosis", 5, keep=["a", "b"])
    assert f"{release.select('cluster', 'a', 'b').is_unique().mean():.0%} of the rows" in str(
        caught[0].message
    )


@pytest.mark.parametrize(("name", "rows_each"), [("household", 3), ("patient_no", 12)])
def test_a_kept_key_that_repeats(name, rows_each):
    table = ldiv.demo.patients(300).with_columns((pl.int_range(300) // rows_each).alias(name))
    with pytest.warns(ldiv.LdivWarning, match=f"'{name}' looks like a key that repeats"):
        table.ldiv.anonymize("age", "diagnosis", 3, keep=name)


@pytest.mark.filterwarnings("ignore:The release has lost most")
def test_a_centre_that_no_member_matches():
    codes = np.random.default_rng(0).integers(3, size=(200, 4)).astype(str)
    table = pl.DataFrame(codes, list("abcd")).with_columns(
        site=pl.int_range(200) // 5, ill=pl.int_range(200) % 5
    )
    with pytest.warns(ldiv.LdivWarning, match="combination of 'a', 'b', 'c', 'd' that no member"):
        release = table.ldiv.anonymize(list("abcd"), "ill", 5, by="site", form="centers")
    assert not release.join(table, on=["site", *"abcd"], how="anti").is_empty()
    table.with_columns(b=pl.lit("p")).ldiv.anonymize(list("ab"), "ill", 5, by="site", form="centers")
