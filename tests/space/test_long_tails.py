"""Scales and clips for numbers with a long tail, and the order of bands that are written as text."""

from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from tables import FORMS, MEASURED, drawn, ignore_advice

import ldiv_polars
from ldiv_polars import InputError, LdivWarning, Numeric, Ordinal
from ldiv_polars.cli import main
from ldiv_polars.space.bands import band_order

BILLION = 987_654_321
QUICK = {"effort": "fast", "threads": 1}


def earners(rows=1000, richest=BILLION):
    random = np.random.default_rng(0)
    income = np.append(random.integers(10_000, 90_000, rows - 1), richest)
    return pl.DataFrame({"age": random.integers(18, 80, rows), "income": income, "ill": np.arange(rows) % 8})


def median_width(table, kind):
    release = table.ldiv.anonymize({"age": None, "income": kind}, "ill", 4, **QUICK)
    return (release["income_max"] - release["income_min"]).median()


@ignore_advice
def test_one_extreme_widens_the_others_only_on_the_linear_scale():
    usual = median_width(earners(richest=90_000), Numeric())
    assert median_width(earners(), Numeric()) > 3 * usual
    assert median_width(earners(), Numeric(scale="rank")) < 1.2 * usual
    assert median_width(earners(), Numeric(clip=(None, 100_000))) < 1.2 * usual


@pytest.mark.parametrize(
    ("values", "kind", "radius"),
    [
        ([1, 10, 1000, 10_000], Numeric(scale="log"), 1 / 4),
        ([1, 10, 1000, 10_000], Numeric(scale="log", bounds=(1, 10**8)), 1 / 8),
        ([-99, -9, 9, 99], Numeric(scale="log"), 1 / 4),
        ([Decimal(text) for text in ("0.00", "9.00", "999.00", "9999.00")], Numeric(scale="log"), 1 / 4),
        ([1, 2, 50, 10**9], Numeric(scale="rank"), 1 / 3),
        ([1, 2, 50, 10**9], Numeric(scale="Rank"), 1 / 3),
        ([-np.inf, 2.0, 7.0, np.inf], Numeric(clip=(0, 10)), 3 / 10),
    ],
)
def test_a_gap_is_measured_on_its_scale(values, kind, radius):
    table = pl.DataFrame({"x": values, "ill": list("abab")})
    assert table.ldiv.solve({"x": kind}, "ill", 2).max_radius == pytest.approx(radius)


@ignore_advice
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_clipped_extreme_shows_in_no_form_and_the_audit_passes(tmp_path, form, suffix):
    qi, paths = {"age": None, "income": Numeric(clip=(20_000, 80_000))}, []
    for richest in (BILLION, 80_000):
        paths.append(tmp_path / f"{richest}.{suffix}")
        ldiv_polars.publish(earners(80, richest), paths[-1], qi, "ill", 4, form=form, **QUICK)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    flags = ["--qi", "age,income", "--sensitive", "ill", "-l", "4", "--form", form] * (suffix == "csv")
    assert main(["audit", str(paths[0]), *flags]) == 0


def test_a_range_that_reaches_a_clip_is_open_on_that_side():
    values = [1, 12, 14, 15, 18, 20, 70, 99, None, None]
    table, qi = pl.DataFrame({"x": values, "ill": list("ab") * 5}), {"x": Numeric(clip=(10, 20))}
    ranges = table.ldiv.anonymize(qi, "ill", 2).select("x_min", "x_max").rows()
    assert set(ranges) == {(None, 12), (14, 15), (18, None), (20, None), (None, None)}
    labels = table.ldiv.anonymize(qi, "ill", 2, form="labels")["x"]
    assert set(labels) == {"(-inf, 12]", "[14, 15]", "[18, inf)", "[20, inf)", None}


@ignore_advice
@pytest.mark.parametrize("name", MEASURED)
def test_every_dtype_takes_ranks_and_a_clip(name):
    values = MEASURED[name].filter(MEASURED[name].cast(pl.Float64, strict=False).is_not_nan()).unique().sort()
    table = pl.DataFrame({"x": drawn(values, 30, np.random.default_rng(0)), "ill": np.arange(30) % 3})
    qi = {"x": Numeric(scale="rank", clip=(None, values[-2]))}
    release = table.ldiv.anonymize(qi, "ill", 2, form="anatomy")
    assert release["x"].max() == values[-2]
    assert release.equals(table.reverse().ldiv.anonymize(qi, "ill", 2, form="anatomy"))


def test_extremes_are_warned_of_until_they_do_no_harm():
    def warned(kind):
        with pytest.warns(LdivWarning, match="'income'") as caught:
            earners(200).ldiv.anonymize({"income": kind}, "ill", 2, **QUICK)
        (message,) = (str(each.message) for each in caught)
        assert "987" not in message
        return "flatten" in message, "exact" in message

    assert warned(Numeric()) == (True, True)
    assert warned(Numeric(scale="rank")) == (False, True)
    assert warned(Numeric(clip=(None, 10**7))) == (True, False)
    earners(200).ldiv.anonymize({"income": Numeric(clip=(None, 10**5))}, "ill", 2, **QUICK)


def test_flags_and_a_policy_set_scale_and_clip(tmp_path):
    earners(80).write_csv(source := tmp_path / "in.csv")
    roles = ["--sensitive", "ill", "-l", "4"]
    kinds = ["--qi", "income", "--scale", "income=rank", "--clip", "income=,80000"]
    (tmp_path / "p.toml").write_text('[qi]\nincome = { scale = "rank", clip = [-inf, 80000] }')
    assert main(["publish", str(source), str(tmp_path / "a.parquet"), *roles, *kinds]) == 0
    assert (
        main(
            [
                "publish",
                str(source),
                str(tmp_path / "b.parquet"),
                *roles,
                "--policy",
                str(tmp_path / "p.toml"),
            ]
        )
        == 0
    )
    expected = earners(80).ldiv.anonymize({"income": Numeric(scale="rank", clip=(None, 80_000))}, "ill", 4)
    assert all(pl.read_parquet(tmp_path / f"{name}.parquet").equals(expected) for name in "ab")


@pytest.mark.parametrize(
    ("make", "values", "words"),
    [
        (lambda: Numeric(scale="logs"), [1, 2], "Did you mean 'log'"),
        (lambda: Numeric(scale="rank", bounds=(0, 1)), [1, 2], "no use for bounds"),
        (lambda: Numeric(clip=(2, 1)), [1, 2], "clip of a Numeric"),
        (lambda: Numeric(clip=(None, "many")), [1, 2], "does not suit column 'x'"),
        (lambda: Numeric(clip=(1000, None)), pl.Series([1, 2], dtype=pl.Int8), "cannot hold"),
        (lambda: Numeric(scale="log"), [date(2020, 1, 1)] * 2, "no zero"),
    ],
)
def test_a_scale_or_clip_that_does_not_suit_is_refused(make, values, words):
    with pytest.raises(InputError, match=words):
        pl.DataFrame({"x": values, "ill": ["a", "b"]}).ldiv.solve({"x": make()}, "ill", 2)


@pytest.mark.parametrize(
    "bands",
    [
        "[0-10);[10-20);[90-100);[100-110)",
        "<18;18-24;25 to 64;65 - 84;85+",
        "Under 5 years;5 years;6 to 9 years;10 years and over",
        "(-inf, -5];(-5, 0];(0, 100];(100,200];(200, inf)",
        "less than $5,000;$5,000-$9,999;10-20k;20k-1M;>1M",
        "<=50K;>50K",
    ],
)
def test_text_bands_are_ordered_by_their_numbers(bands):
    assert band_order(sorted(bands.split(";"))) == tuple(bands.split(";"))


@pytest.mark.parametrize("bands", ["6 months;1 year", "0-9;unknown", "1-2;1 to 2", "9-1;10-20"])
def test_text_without_one_clear_order_gets_none(bands):
    assert band_order(bands.split(";")) is None


def test_an_ordinal_of_text_bands_needs_no_order():
    table = pl.DataFrame({"age": ["[100-110)", "[0-10)", "[90-100)", "[10-20)"], "ill": list("aabb")})
    release = table.ldiv.anonymize({"age": Ordinal()}, "ill", 2)
    assert set(release.select("age_min", "age_max").rows()) == {
        ("[0-10)", "[10-20)"),
        ("[90-100)", "[100-110)"),
    }
