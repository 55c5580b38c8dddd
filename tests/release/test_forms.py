"""Every form is truthful and diverse, in every dtype, and shows nothing else."""

import io
import json
import re
from datetime import datetime, time

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal
from tables import FORMS, MEASURED, POOLS, cycling, drawn, ignore_advice, shuffled

import ldiv_polars as ldiv
from ldiv_polars.options import make_options
from ldiv_polars.pipeline import solve_frame
from ldiv_polars.release.forms import generalise

pytestmark = ignore_advice

ITEM = re.compile(r'"(?:[^"\\]|\\.)*"|[^,]+')


def exact(cells):
    """Python values that lose nothing, with None for every kind of missing."""
    ticks = cells.dtype.base_type() if isinstance(cells.dtype, pl.List) else None
    if ticks is not None:
        return [exact(part) for part in cells]
    values = (cells.to_physical() if cells.dtype.is_temporal() else cells).to_list()
    return [None if value != value or value == "" else value for value in values]


def parsed(text, dtype):
    if text is None or text == "null":
        return None
    if text.startswith('"'):
        return json.loads(text)
    if isinstance(dtype, pl.Duration):
        sign, *parts = re.fullmatch(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?", text).groups()
        seconds = sum(float(part or 0) * unit for part, unit in zip(parts, (86400, 3600, 60, 1), strict=True))
        return round(seconds * 1e6) * (-1 if sign else 1)
    if isinstance(dtype, pl.Datetime):
        zone = "UTC" if dtype.time_zone else None
        return pl.Series([text]).str.to_datetime(time_unit=dtype.time_unit, time_zone=zone).to_physical()[0]
    if dtype in (pl.Date, pl.Time):
        value = time.fromisoformat(text) if dtype == pl.Time else datetime.fromisoformat(text).date()
        return exact(pl.Series([value]))[0]
    if dtype == pl.Binary:
        return bytes.fromhex(text[2:])
    if dtype == pl.Boolean:
        return text == "true"
    if dtype.is_float():
        return pl.Series([float(text)]).cast(dtype).item()
    return dtype.to_python()(text)


def items(label, dtype):
    several = label is not None and label[0] in "[{"
    texts = [item.strip() for item in ITEM.findall(label[1:-1].replace(', "', ',"'))] if several else [label]
    return [parsed(text, dtype) for text in texts]


def check_truthful(form, name, dtype, members, published):
    true, measured = exact(members[name]), name in MEASURED
    present = [value for value in true if value is not None]
    if form == "anatomy":
        assert exact(published[name]) == true
    elif form == "centers":
        assert published[name].dtype == dtype
        centre = exact(published[name])[0]
        assert min(present) <= centre <= max(present) if measured and centre is not None else centre in true
    elif form == "ranges" and measured:
        ends = [exact(published[f"{name}_{end}"])[0] for end in ("min", "max")]
        assert ends == ([None, None] if None in true else [min(true), max(true)])
        assert published[f"{name}_min"].dtype == dtype
    elif form == "ranges":
        assert exact(published[name])[0] == sorted(set(present)) + [None] * (None in true)
    elif not measured:
        assert set(items(published[name][0], dtype)) == set(true)
    elif None in true:
        assert published[name][0] == ("*" if present else None)
    else:
        assert items(published[name][0], dtype) == sorted({min(true), max(true)})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_truthful_and_diverse_in_every_dtype(form, seed):
    rng, rows, l = np.random.default_rng(seed), 30, 2 + seed
    columns = {name: drawn(pool, rows, rng, missing=0.1 * seed) for name, pool in POOLS.items()}
    columns |= {"s": drawn(pl.Series(list("abcdef")), rows, rng), "row": range(rows)}
    frame = pl.DataFrame(columns)
    options = {"form": form, "keep": "row", "outliers": "suppress"}
    release = frame.ldiv.anonymize(list(POOLS), "s", l, **options)
    assert release.height == rows - frame.ldiv.feasibility("s", l).outliers
    for published in release.partition_by("cluster"):
        members = frame[published["row"]]
        assert members["s"].n_unique() == members.height >= l
        values = members["s"].sort(nulls_last=True).to_list()
        assert published["s"].to_list() == ([values] * len(values) if form == "anatomy" else values)
        for name, pool in POOLS.items():
            check_truthful(form, name, pool.dtype, members, published)
    again = shuffled(frame).lazy().ldiv.anonymize(list(POOLS), "s", l, **options).collect()
    assert_frame_equal(again, release, check_exact=True)


@pytest.mark.parametrize("name", [name for name in POOLS if name != "null"])
def test_every_dtype_serves_as_sensitive_stratum_category_and_keep(name):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({role: drawn(POOLS[name], 40, rng) for role in ("s", "by", "q", "kept")})
    for form in ("ranges", "anatomy"):
        options = {"form": form, "by": "by", "keep": "kept", "outliers": "suppress"}
        release = frame.ldiv.anonymize({"q": ldiv.Categorical()}, "s", 2, **options)
        assert release.height == 40 - frame.ldiv.feasibility("s", 2, by="by").outliers
        assert release.ldiv.audit("cluster", "s").l >= 2
        again = shuffled(frame).ldiv.anonymize({"q": ldiv.Categorical()}, "s", 2, **options)
        assert repr(again.rows()) == repr(release.rows())


def test_a_small_table_in_each_form():
    frame = pl.DataFrame(
        {"age": [29, 20], "sex": ["Male", "Female"], "s": ["flu", "gout"], "name": ["x", "y"]}
    )
    rows = {form: frame.ldiv.anonymize(["age", "sex"], "s", 2, form=form.upper()).rows() for form in FORMS}
    assert rows["ranges"] == [(0, 20, 29, ["Female", "Male"], value) for value in ("flu", "gout")]
    assert rows["labels"] == [(0, "[20, 29]", "{Female, Male}", value) for value in ("flu", "gout")]
    assert rows["centers"] == [
        (0, 25, "Female", pytest.approx((4 / 9 + 1) / 2), 2, v) for v in ("flu", "gout")
    ]
    assert rows["anatomy"] == [(0, 20, "Female", ["flu", "gout"]), (0, 29, "Male", ["flu", "gout"])]


@pytest.mark.parametrize("form", FORMS)
def test_swapping_values_within_clusters_leaves_no_trace(form):
    """Order, cluster numbers and centres are the same whichever member holds which value."""
    frame = ldiv.demo.patients(300).with_columns(weight=np.random.default_rng(0).random(300))
    result = solve_frame(frame, make_options(["age", "sex", "weight"], "diagnosis", 4))
    swapped = frame.with_columns(pl.col("diagnosis").shuffle(1).over(result.series()))
    assert not swapped.equals(frame)
    renumbered = np.random.default_rng(1).permutation(result.clusters * 2)[result.labels]
    release = generalise(frame, result.labels, result.layout, form)
    assert_frame_equal(generalise(swapped, renumbered, result.layout, form), release, check_exact=True)


@pytest.mark.parametrize("metric", ["gower", "euclidean", "chebyshev"])
def test_the_radius_is_about_the_published_centre(metric):
    frame = ldiv.demo.patients(100).with_columns(true_age="age", true_sex="sex")
    options = {"form": "centers", "metric": metric, "keep": ["true_age", "true_sex"]}
    release = frame.ldiv.anonymize(["age", "sex"], "diagnosis", 3, **options)
    age = (pl.col("age") - pl.col("true_age")).abs() / (frame["age"].max() - frame["age"].min())
    sex = (pl.col("sex") != pl.col("true_sex")).cast(pl.Float64)
    distance = {
        "gower": (age + sex) / 2,
        "euclidean": ((age**2 + sex) / 2).sqrt(),
        "chebyshev": pl.max_horizontal(age, sex),
    }[metric]
    expected = release.select(distance.max().over("cluster")).to_series()
    assert release["radius"].to_list() == pytest.approx(expected.to_list())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum])
def test_no_file_format_carries_a_suppressed_value(form, dtype):
    secret = "a value that only the suppressed row holds"
    texts = ["a published value, and a long one"] * 6 + [secret]
    cells = pl.Series(texts, dtype=pl.Enum(sorted(set(texts))) if dtype == pl.Enum else dtype)
    frame = pl.DataFrame({"q": texts if form == "centers" and dtype == pl.Enum else cells, "by": cells})
    frame = frame.with_columns(
        s=pl.Series([*cycling(6, 3), secret]), kept=cells, nested=pl.concat_list(cells)
    )
    release = frame.ldiv.anonymize(
        "q", "s", 3, form=form, by="by", keep=["kept", "nested"], outliers="suppress"
    )
    parquet, arrow = io.BytesIO(), io.BytesIO()
    release.write_parquet(parquet, compression="uncompressed")
    release.write_ipc(arrow, compression="uncompressed")
    for stored in (parquet.getvalue(), arrow.getvalue(), release.serialize()):
        assert texts[0].encode() in stored
        assert secret.encode() not in stored
    assert pq.read_table(parquet).num_rows == 6


def test_an_enum_that_stays_in_the_centres_is_pointed_out():
    frame = pl.DataFrame({"q": pl.Series(["a", "a"], dtype=pl.Enum(["a", "b"])), "s": [1, 2]})
    with pytest.warns(ldiv.LdivWarning, match="'q' keeps its Enum"):
        frame.ldiv.anonymize("q", "s", 2, form="centers")


def test_k_anonymity_has_no_sensitive_column():
    release = ldiv.demo.patients(100).ldiv.anonymize(["age", "sex"], None, 7, keep="diagnosis")
    assert release.columns == ["cluster", "age_min", "age_max", "sex", "diagnosis"]
    assert release.ldiv.audit(["age", "sex"], None).k >= 7


@pytest.mark.parametrize("rates", [[1 / 8] * 8, [0.24] + [0.02] * 38])
def test_the_member_nearest_the_centre_holds_each_value_at_its_base_rate(rates):
    rng, rows = np.random.default_rng(0), 10_000
    x, y = rng.random((2, rows))
    frame = pl.DataFrame(
        {"x": x, "y": y, "s": rng.choice(len(rates), rows, p=rates), "true_x": x, "true_y": y}
    )
    release = frame.ldiv.anonymize(
        ["x", "y"], "s", 4, form="centers", keep=["true_x", "true_y"], effort="fast"
    )
    gap = (pl.col("x") - pl.col("true_x")).abs() + (pl.col("y") - pl.col("true_y")).abs()
    nearest = release.group_by("cluster").agg(pl.col("s").get(gap.arg_min()))["s"]
    assert np.bincount(nearest) / len(nearest) == pytest.approx(rates, abs=0.03)
