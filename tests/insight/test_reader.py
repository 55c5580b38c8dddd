"""What a reader gets from a published file: counts within true bounds, a plausible table and a codebook."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from generated import workers
from tables import CATEGORIES, FORMS, MEASURED, POOLS, drawn, ignore_advice

import ldiv_polars
from ldiv_polars import Categorical, Geo, Hierarchy, InputError, Numeric, Ordinal, Sensitive, read_release
from ldiv_polars.space.values import cleaned, plain_dtype

pytestmark = ignore_advice

SAMPLES = Path(__file__).parents[1] / "samples"
GRADES = ["low", "fair", "good", "best"]
TOWNS = {"Paris": "France", "Lyon": "France", "Rome": "Italy", "Bari": "Italy", "Oslo": "Oslo"}
KINDS = {
    "age": Numeric(),
    "pay": Numeric(scale="log", clip=(20, 300)),
    "grade": Ordinal(GRADES),
    "band": Ordinal(),
    "town": Hierarchy({leaf: [parent] for leaf, parent in TOWNS.items()}),
    "zip": Hierarchy.from_prefixes([2, 1]),
    "ward": Categorical(),
    "lat": Geo("lat", "lon"),
}
BANDS = {"age": [25, 40], "pay": [10, 50, 300, 700], "lon": [-175, 0, 175.5], "lat": 5}


def people(seed, rows=60):
    random = np.random.default_rng(seed)
    pools = {
        "age": range(18, 50),
        "pay": np.exp(random.uniform(1, 7, 40)).round(1),
        "grade": GRADES,
        "band": ["<10", "10-19", "20-99", "100+"],
        "town": list(TOWNS),
        "zip": ["110", "111", "120", "210", "211", "35"],
        "ward": [3, 7, 12],
        "lat": random.uniform(-10, 10, 9),
        "lon": [170.5, 176.0, 179.0, -179.0, -172.0],
        "shift": ["day", "night"],
    }
    columns = {name: drawn(pl.Series(pool), rows, random, seed % 2 * 0.1) for name, pool in pools.items()}
    return pl.DataFrame(columns).with_columns(
        site=pl.Series(random.integers(2, size=rows)), secret=pl.Series(random.permutation(rows) % 7)
    )


def published(folder, source, qi, form="ranges", sensitive="secret", l=3, **options):
    path = folder / "release.parquet"
    ldiv_polars.publish(source, path, qi, sensitive, l, form=form, effort="fast", threads=1, **options)
    return path


def without_legend(path):
    footer = {"ldiv": pl.read_parquet_metadata(path)["ldiv"]}
    pl.read_parquet(path).write_parquet(old := path.with_name("old.parquet"), metadata=footer)
    return old


def banded(cells, breaks, labels):
    """The label of each cell's band, found from the labels' own text."""
    ends = [(label, *map(float, label[1:-1].split(", "))) for label in labels.drop_nulls().unique()]
    found = (
        next((label for label, low, high in ends if cell is not None and low <= cell < high), None)
        for cell in cells
    )
    return pl.Series(cells.name, found, dtype=labels.dtype)


def compared(release, source, names, bands=None):
    """The crosstab beside the true counts, once its bounds are seen to hold them."""
    counts = release.crosstab(names, bands)
    keys = [
        banded(source[name], bands[name], counts[name])
        if name in (bands or {})
        else cleaned(source[name]).alias(name)
        for name in names
    ]
    truth = pl.DataFrame(keys).cast(dict(counts.select(names).schema)).group_by(names).len()
    both = counts.join(truth, on=names, how="left", nulls_equal=True).with_columns(pl.col("len").fill_null(0))
    assert both.filter(~pl.col("len").is_between("low", "high")).is_empty()
    assert both.filter(~pl.col("estimate").is_between("low", "high")).is_empty()
    assert counts["estimate"].sum() == pytest.approx(source.height)
    return both


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_hold_the_true_count(tmp_path, form, seed):
    source, random = people(seed), np.random.default_rng(seed)
    qi = {name: KINDS[name] for name in list(KINDS)[seed // 2 :: 2]}
    release = read_release(
        published(tmp_path, source, qi, form, keep="shift", by="site", outliers="suppress")
    )
    source = source.filter(
        source.ldiv.solve(qi, "secret", 3, by="site", outliers="suppress", effort="fast").labels.is_not_null()
    )
    shown = [*qi, *["lon"] * ("lat" in qi)]
    for name in shown:
        for others in ([], ["secret"], random.choice([*shown, "shift", "site", "secret"], 2).tolist()):
            names = list(dict.fromkeys([name, *others]))
            both = compared(release, source, names, {key: BANDS[key] for key in names if key in BANDS})
            if form == "anatomy" or (form != "centers" and not {"zip", "band", "town", "grade"} & set(names)):
                assert both["len"].sum() == source.height


@pytest.mark.parametrize("form", ["ranges", "labels"])
@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_hold_without_a_legend_and_narrow_with_the_kinds(tmp_path, form, seed):
    source = people(seed, 150)
    qi = {name: KINDS[name] for name in ("age", "grade", "town", "zip", "ward")}
    path = published(tmp_path, source, qi, form)
    old, told = read_release(without_legend(path)), read_release(without_legend(path), kinds=qi)
    for name in qi:
        wide, narrow = (compared(release, source, [name, "secret"]) for release in (old, told))
        if name in ("grade", "town"):
            assert narrow["len"].sum() == source.height
            assert (narrow["high"] - narrow["low"]).mean() < (wide["high"] - wide["low"]).mean()


@pytest.mark.parametrize("form", ["ranges", "labels", "anatomy"])
def test_every_dtype_comes_back_as_it_went_in(tmp_path, form):
    random = np.random.default_rng(0)
    source = pl.DataFrame({name: drawn(pool, 24, random) for name, pool in POOLS.items()})
    source = source.drop("null").with_columns(secret=pl.int_range(24) % 4)
    qi = source.columns[:-1]
    release = read_release(published(tmp_path, source, qi, form, l=2, fold_spellings=False))
    sample = release.sample()
    assert sample.drop("enum").schema == source.drop("enum").schema
    assert sample.schema["enum"] == pl.Enum
    for name in qi:
        both = compared(release, source, [name])
        assert both.schema[name] == plain_dtype(source.schema[name])
        if name in CATEGORIES or form == "anatomy":
            assert both["len"].sum() == source.height
        assert name not in MEASURED or sample[name].drop_nulls().min() >= source[name].min()


def test_a_legendless_label_gets_the_dtype_that_its_text_spells(tmp_path):
    random = np.random.default_rng(0)
    names = ["int8", "float64", "decimal", "date", "datetime", "duration", "time"]
    source = pl.DataFrame({name: drawn(MEASURED[name], 30, random, 0) for name in names})
    path = published(tmp_path, source.with_columns(secret=pl.int_range(30) % 5), names, "labels", l=5)
    sample = read_release(without_legend(path)).sample()
    expected = [pl.Int64, pl.Float64, pl.Float64, pl.Date, pl.Datetime, pl.Duration, pl.Time]
    assert sample.select(names).dtypes == expected


@pytest.mark.parametrize(("form", "most"), [("anatomy", 0.85), ("ranges", 0.9)])
def test_the_estimate_beats_an_even_spread(tmp_path, form, most):
    source, qi, secret = workers(4000)
    release = read_release(published(tmp_path, source, qi, form, secret, 4))
    names, listed = ["education", secret], secret if form == "anatomy" else "education"
    shares = release.frame.select(*names, even=1 / pl.col(listed).list.len()).explode(listed)
    both = compared(release, source, names).join(shares.group_by(names).sum(), on=names)
    model, even = ((both[name] - both["len"]).abs().sum() for name in ("estimate", "even"))
    assert model < most * even


@pytest.mark.parametrize("form", ["ranges", "anatomy"])
def test_several_sensitive_columns_are_counted_together(tmp_path, form):
    source = people(1, 120)
    rule = {"secret": Sensitive(l=2), "shift": Sensitive(t=0.3), "pay": Sensitive(distinct=2, bands=100)}
    release = read_release(published(tmp_path, source, ["age", "ward"], form, rule, None, k=4))
    both = compared(release, source, ["age", "secret", "shift", "pay"], {"age": [30], "pay": 400})
    assert both["len"].sum() == source.height
    assert release.sample().columns == ["age", "ward", "secret", "shift", "pay"]
    assert "Its bands are 100 wide" in " ".join(release.describe().split())


@pytest.mark.parametrize("rule", ["diagnosis", {"diagnosis": Sensitive(harmless=["eczema", "migraine"])}])
def test_counterfeits_are_allowed_for(tmp_path, rule):
    first = ldiv_polars.demo.patients(120)
    second = first.filter(pl.col("diagnosis") != "asthma")
    for source in (first, second):
        path = published(tmp_path, source, ["age"], "ranges", rule, id="patient_id", history=tmp_path / "h")
    release = read_release(path)
    assert release.counterfeits == release.frame.height - second.height > 0
    compared(release, second, ["diagnosis"])
    compared(release, second, ["age", "diagnosis"], {"age": [50]})
    assert release.sample().height == second.height
    assert f"{release.counterfeits} counterfeit row" in " ".join(release.describe().split())


def test_a_folder_of_parts_is_one_release_and_must_be_whole(tmp_path):
    source = people(0, 300)
    ldiv_polars.publish(source, f"{tmp_path}/r/", {"grade": KINDS["grade"]}, "secret", 2, shard_rows=100)
    assert compared(read_release(tmp_path / "r"), source, ["grade", "secret"])["len"].sum() == 300
    next((tmp_path / "r").glob("*.parquet")).unlink()
    with pytest.raises(ldiv_polars.AuditError, match="not one whole release"):
        read_release(tmp_path / "r")


@pytest.mark.parametrize("form", FORMS)
def test_the_samples_of_version_1_open(form):
    release = read_release(SAMPLES / f"release_v1_{form}.parquet")
    source = pl.read_csv(SAMPLES / "patients.csv", schema_overrides={"postcode": pl.String})
    for names in (["age", "diagnosis"], ["sex", "postcode"], ["insurance"]):
        compared(release, source, names, {"age": [40]} if "age" in names else None)
    assert release.sample().columns == ["age", "sex", "postcode", "insurance", "diagnosis"]
    assert release.sample().schema["age"] == pl.Int64
    assert f'in the form "{form}"' in release.describe()


def test_the_sample_with_a_legend_of_version_1_opens():
    release = read_release(SAMPLES / "release_legend_v1.parquet")
    assert release.crosstab("grade")["grade"].drop_nulls().to_list() == GRADES
    assert set(release.crosstab("town")["town"].drop_nulls()) == set(TOWNS)
    assert release.sample()["pay"].max() <= 300
    text = " ".join(release.describe().split())
    assert "'low', 'fair', 'good', 'best'" in text
    assert "below 20.0 or above 300.0" in text


def test_a_sample_lies_within_what_is_published_and_follows_its_seed(tmp_path):
    source = people(0, 200).cast({"grade": pl.Enum(GRADES)})
    qi = {"age": None, "ward": Categorical(), "grade": Ordinal()}
    release = read_release(published(tmp_path, source, qi, keep="shift"))
    sample, frame = release.sample(3), release.frame
    assert sample.schema == source.select(sample.columns).schema
    assert sample["age"].is_between(frame["age_min"], frame["age_max"]).all()
    assert (
        sample["grade"]
        .is_between(*(frame[f"grade_{end}"].cast(pl.Enum(GRADES)) for end in ("min", "max")))
        .all()
    )
    assert frame["ward"].list.contains(sample["ward"]).all()
    assert sample.select("secret", "shift").equals(frame.select("secret", "shift"))
    assert sample.equals(release.sample(3))
    assert not sample.equals(release.sample(4))


def test_a_sample_of_an_anatomy_deals_each_list_by_what_the_release_teaches(tmp_path):
    source, qi, secret = workers(3000)
    release = read_release(published(tmp_path, source, qi, "anatomy", secret, 3))
    sample, frame = release.sample(), release.frame
    dealt = sample.group_by(frame["cluster"], maintain_order=True).agg(pl.col(secret).sort())
    assert dealt[secret].equals(frame.unique("cluster", maintain_order=True)[secret])
    shuffled = sample.with_columns(pl.col(secret).shuffle(0).over(pl.lit(frame["cluster"])))
    truth = source.group_by("education", secret).len()

    def agreeing(table):
        both = table.group_by("education", secret).len().join(truth, on=["education", secret])
        return both.select(pl.min_horizontal("len", "len_right").sum()).item()

    assert agreeing(sample) > agreeing(shuffled)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("more", [{}, {"shard_rows": 4}])
def test_a_tree_or_an_order_made_from_the_table_is_cut_to_what_the_release_shows(tmp_path, form, more):
    streets = ["Elm"] * 3 + ["Oak"] * 3 + ["Farm"]
    homes = ["1 Elm", "2 Elm", "3 Elm", "9 Oak", "9 Oak", "9 Oak", "7 Farm"]
    ranks = ["aa", "bb", "cc", "dd", "dd", "dd", "zz"]
    source = pl.DataFrame({"home": homes, "street": streets, "site": streets, "secret": list("abcabca")})
    source = source.with_columns(
        town=pl.lit("Leeds"), rank=pl.Series(ranks, dtype=pl.Enum(sorted(set(ranks))))
    )
    legends = set()
    for rows in (source, source.reverse()):
        qi = {"home": Hierarchy.from_frame(rows.select("home", "street", "town")), "rank": Ordinal()}
        path = published(tmp_path, rows, qi, form, by="site", outliers="suppress", **more)
        legends.add(pl.read_parquet_metadata(path)["ldiv.legend"])
    (legend,) = legends
    release = read_release(path)
    cells = str(release.frame.to_dicts())
    assert not any(
        label in legend + release.describe()
        for label in [*homes, *ranks, "Leeds", "Farm"]
        if label not in cells
    )
    people, told = source.head(6), read_release(path, kinds=qi | {"rank": Ordinal(sorted(set(ranks)))})
    for name in qi:
        compared(release, people, [name, "secret"])
        assert form == "centers" or compared(told, people, [name])["len"].sum() == 6
    if form == "ranges":
        columns = json.loads(legend)["columns"]
        assert (columns["home"]["paths"], columns["home"]["branches"]) == ([["9 Oak"]], [["Elm"]])
        assert columns["rank"]["order"] == ["aa", "cc", "dd"]


def test_the_sample_with_a_cut_tree_opens():
    counts = read_release(SAMPLES / "release_legend_v1_branches.parquet").crosstab("town")
    assert counts.select("town", "low", "high").rows() == [("Paris", 2, 4), ("Italy", 0, 2)]


def test_the_legend_holds_no_value_that_was_not_declared(tmp_path):
    source = pl.DataFrame(
        {
            "site": [1, 1, 1, 2],
            "job": pl.Series(["cook", "cook", "cook", "queen"], dtype=pl.Enum(["cook", "queen"])),
            "zip": ["123", "145", "167", "999"],
            "pay": [1, 2, 777_777, 3],
            "secret": list("abcd"),
        }
    )
    qi = {"job": None, "zip": Hierarchy.from_prefixes([1]), "pay": Numeric(clip=(None, 50))}
    path = published(tmp_path, source, qi, by="site", outliers="suppress")
    stored = pl.read_parquet_metadata(path)["ldiv.legend"]
    assert json.loads(stored)["columns"] == {
        "site": {"dtype": ["Int64"]},
        "job": {"dtype": ["Enum"], "kind": "categorical"},
        "zip": {"dtype": ["String"], "kind": "hierarchy"},
        "pay": {"dtype": ["Int64"], "kind": "numeric", "clip": [None, "50"]},
        "secret": {"dtype": ["String"]},
    }


def test_the_codebook_says_when_a_cluster_may_hold_one_person(tmp_path):
    path = published(tmp_path, people(0), ["age"], sensitive={"secret": Sensitive(t=0.9)}, l=None)
    assert "may hold a single person" in " ".join(read_release(path).describe().split())


@pytest.mark.parametrize(
    ("legend", "words"),
    [
        ('{"version": 2}', "Upgrade"),
        ("[", "damaged"),
        (
            '{"version": 1, "fold_spellings": true, "columns": {"age": {"dtype": ["read_csv", "x"]}}}',
            "damaged",
        ),
    ],
)
def test_an_unusable_legend_is_refused(tmp_path, legend, words):
    path = SAMPLES / "release_v1_ranges.parquet"
    stored = {"ldiv": pl.read_parquet_metadata(path)["ldiv"], "ldiv.legend": legend}
    pl.read_parquet(path).write_parquet(tmp_path / "r.parquet", metadata=stored)
    with pytest.raises(InputError, match=words):
        read_release(tmp_path / "r.parquet")


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda release: release.crosstab(["age_min"]), "Did you mean 'age'"),
        (lambda release: release.crosstab([]), "at least one column"),
        (lambda release: release.crosstab("sex", {"age": [30]}), "not among the columns"),
        (lambda release: release.crosstab("sex", {"sex": ["M"]}), "no order"),
        (lambda release: release.crosstab("age", {"age": [50, 30]}), "ascend"),
        (lambda release: release.crosstab("age", {"age": [date(2020, 1, 1)]}), "does not suit column 'age'"),
        (lambda release: release.crosstab("age", {"age": 0}), "above 0"),
        (lambda release: release.sample(-1), "seed"),
        (lambda _: read_release(SAMPLES / "patients.csv"), "as Parquet"),
        (lambda _: read_release(SAMPLES / "absent.parquet"), "absent"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(ask, words):
    with pytest.raises(InputError, match=words):
        ask(read_release(SAMPLES / "release_v1_ranges.parquet"))
