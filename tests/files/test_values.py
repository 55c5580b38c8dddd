"""Missing codes, declared types and odd values, from each format and door to the release."""

from datetime import date, datetime
from decimal import Decimal

import polars as pl
import polars.selectors as cs
import pytest

import ldiv_polars as ld
from ldiv_polars.cli import main
from ldiv_polars.errors import InputError, LdivWarning

WRITERS = ["write_parquet", "write_ipc", "write_ipc_stream", "write_csv"]
PEOPLE = pl.DataFrame({"id": [96, 97, 98, 99], "age": [-99.0, -98.0, 97.0, 97.0], "score": [97, 1, 2, 3]})


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (pl.Series([97.0, 97.5]), 97),
        (pl.Series([97, 9], dtype=pl.UInt8), ["97.0", "9.5", -99, 1000, "refused"]),
        (pl.Series([-99.9, 1.5], dtype=pl.Float32), "-99.90"),
        (pl.Series([Decimal("97.000"), Decimal("1.010")]), [97, 1.0101]),
        (pl.Series(["97.0", "097"]), 97),
        (pl.Series([" refused", "flu"], dtype=pl.Categorical), "refused"),
        (pl.Series([date(9999, 12, 31), date(2024, 1, 31)]), date(9999, 12, 31)),
    ],
)
def test_a_missing_code_matches_by_value_in_every_format(tmp_path, scan, writer, cells, code):
    getattr(pl.DataFrame({"a": cells, "b": cells}), writer)(path := tmp_path / "table")
    assert scan(path, missing=code).select(pl.all().is_null()).rows() == [(True, True), (False, False)]
    assert scan(path, missing={"b": code}).null_count().row(0) == (0, 1)


def test_a_column_adds_its_codes_to_the_general_ones_or_has_none(tmp_path, scan):
    (path := tmp_path / "table.csv").write_text("age,land\n97,NA\nNA,DE\n-1,-1\n")
    assert scan(path, missing={"age": [97], "land": []}).rows() == [(None, "NA"), (None, "DE"), (-1, "-1")]
    assert scan(path, missing=["NA", -1, {"age": 97}]).null_count().row(0) == (3, 2)


@pytest.mark.parametrize("writer", WRITERS)
def test_types_apply_to_every_format(tmp_path, scan, writer):
    table = {"ward": [7, 12], "pay": ["1,234.5", "NA"], "born": ["25.03.1990", None], "seen": [20240131] * 2}
    getattr(pl.DataFrame(table), writer)(path := tmp_path / "table")
    types = {"ward": "text", "pay": "number", "born": "date", "seen": "date"}
    assert scan(path, types=types, date_format="%Y%m%d").rows() == [
        ("7", 1234.5, date(1990, 3, 25), date(2024, 1, 31)),
        ("12", None, None, date(2024, 1, 31)),
    ]


def test_a_word_in_a_typed_column_of_numbers_is_refused_without_quoting_it(tmp_path, scan):
    pl.DataFrame({"age": ["3", "Smith"]}).write_parquet(path := tmp_path / "table")
    with pytest.raises(InputError, match=r"'age' holds numbers.*missing=") as refusal:
        scan(path, types={"age": "number"})
    assert "Smith" not in str(refusal.value)


@pytest.mark.parametrize("door", ["flags", "policy", "frame"])
def test_missing_codes_reach_the_release(tmp_path, door):
    PEOPLE.write_parquet(source := tmp_path / "in.parquet")
    target, policy = tmp_path / "out.parquet", tmp_path / "policy.toml"
    policy.write_text("missing = [-99, -98, 99, { score = [97] }]")
    flags = [
        "publish",
        str(source),
        str(target),
        "--qi",
        "age",
        "--sensitive",
        "score",
        "-l",
        "2",
        "--id",
        "id",
    ]
    if door == "frame":
        ld.publish(PEOPLE, target, ["age"], "score", 2, id="id", missing=[-99, -98, 99, {"score": 97}])
    else:
        given = (
            ["--missing", "-99,-98,99", "--missing", "score=97"]
            if door == "flags"
            else ["--policy", str(policy)]
        )
        assert main([*flags, *given]) == 0
    release = pl.read_parquet(target)
    assert set(release.select("age_max", "score").rows()) == {(None, None), (None, 1), (97, 2), (97, 3)}


def test_codes_for_a_column_without_a_role_are_pointed_out(tmp_path):
    with pytest.warns(LdivWarning, match="missing names the column 'agee'"):
        ld.publish(PEOPLE, tmp_path / "out.parquet", ["age"], "score", 2, missing={"agee": 97})


@pytest.mark.parametrize("keep", [["ward"], cs.by_name("ward")], ids=["name", "selector"])
def test_sensitive_and_kept_codes_are_published_as_they_were_written(tmp_path, keep):
    (tmp_path / "in.csv").write_text("height,code,ward\n1.5,250.10,1.10\n1.50,401.9,1.2\n")
    ld.publish(tmp_path / "in.csv", tmp_path / "out.parquet", ["height"], "code", 2, keep=keep)
    release = pl.read_parquet(tmp_path / "out.parquet").select("height_max", "code", "ward")
    assert set(release.rows()) == {(1.5, "250.10", "1.10"), (1.5, "401.9", "1.2")}


@pytest.mark.parametrize(
    ("dtype", "ticks"),
    [
        (pl.Date, 2**31 - 1),
        (pl.Date, 1 - 2**31),
        (pl.Datetime("us", "UTC"), 2**63 - 1),
        (pl.Datetime("ns"), 1 - 2**63),
    ],
)
def test_an_infinite_date_is_refused_until_it_is_named_as_missing(tmp_path, dtype, ticks):
    table = PEOPLE.with_columns(until=pl.Series([ticks, 0, 0, 0]).cast(dtype))
    table.write_parquet(source := tmp_path / "in.parquet")
    target = tmp_path / "out.csv"
    for qi, sensitive, keep in (("until", "score", []), ("age", "until", []), ("age", "score", ["until"])):
        with pytest.raises(InputError, match="'until' holds an infinite date"):
            ld.publish(source, target, [qi], sensitive, 2, keep=keep, form="labels")
    ld.publish(source, target, ["age"], "score", 2, keep=["until"], missing="infinity")
    assert pl.read_csv(target)["until"].null_count() == 1


def test_a_day_that_means_missing_covers_its_times(tmp_path, scan):
    times = [datetime.max, datetime(1900, 1, 1, 12), datetime(1900, 1, 1)]
    pl.DataFrame({"at": times}).write_parquet(path := tmp_path / "table")
    assert scan(path, missing=["9999-12-31", "1900-01-01 12:00"])["at"].to_list() == [None, None, times[2]]


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float16])
def test_a_narrow_float_is_labelled_with_its_own_digits(tmp_path, dtype):
    table = pl.DataFrame({"height": pl.Series([1.51, 1.51, 1.7, 1.82], dtype=dtype), "s": list("abab")})
    assert set(table.ldiv.anonymize(["height"], "s", 2, form="labels")["height"]) == {"1.51", "[1.7, 1.82]"}
    table = table.with_columns(height=pl.Series([1.51, 1.51, 1.7, 1.82], dtype=pl.Float32))
    ld.publish(table, tmp_path / "out.csv", {"height": ld.Categorical()}, "s", 2)
    assert set(pl.read_csv(tmp_path / "out.csv")["height"]) == {"[1.51]", "[1.7,1.82]"}


@pytest.mark.parametrize(
    "values",
    [
        ("HIV", "HIV."),
        ("HIV", "H.I.V."),
        ("non-smoker", "non smoker"),
        ("Crohn's", "Crohn\u2019s"),
        ("Sjögren", "Sjogren"),
    ],
)
def test_values_that_differ_by_a_slip_are_pointed_out_without_quoting_them(values):
    with pytest.warns(LdivWarning, match="'s': 1 value differing .* punctuation") as caught:
        pl.DataFrame({"age": [1, 1], "s": values}).ldiv.anonymize(["age"], "s", 2)
    assert values[0] not in str(caught[0].message)


def test_signs_and_marks_among_digits_carry_meaning():
    values = ["A+", "A-", "A", "<=50K", ">50K", "E1.10", "E11.0", "1-2", "12", ".5", "5", "?", "."]
    release = pl.DataFrame({"age": 1, "s": values}).ldiv.anonymize(["age"], "s", len(values))
    assert sorted(release["s"]) == sorted(values)
