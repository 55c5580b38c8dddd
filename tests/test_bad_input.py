"""Odd tables work, and bad ones get an error that names the cause."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from tables import FORMS, cycling, ignore_advice

import ldiv_polars as ldiv
from ldiv_polars import pipeline
from ldiv_polars.engine.problem import Clustering
from ldiv_polars.wording import without_values

TABLE = pl.DataFrame({"age": range(12), "sex": ["f", "m", "m"] * 4, "illness": cycling(12)})
GOOD = {"qi": ["age", "sex"], "sensitive": "illness", "l": 2}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"qi": ["Agee"]}, "Unknown column 'Agee'. Did you mean 'age'"),
        ({}, {"keep": "zzz"}, "Unknown column 'zzz'. Choose from 'age'"),
        ({}, {"qi": ["age", "illness"]}, "'illness' is given as both sensitive and qi"),
        ({}, {"qi": ["age", "age"]}, "'age' is given twice"),
        ({}, {"keep": "sex"}, "both qi and keep"),
        ({}, {"qi": []}, "qi is empty"),
        ({}, {"qi": cs.temporal()}, "matches no column"),
        ({}, {"qi": cs.by_name("nope")}, "selector does not fit"),
        ({}, {"qi": pl.col("age") + 1}, "names or a Polars selector"),
        ({}, {"qi": {"age": 2}}, "no kind"),
        ({}, {"qi": {"age": "numerc"}}, "Did you mean 'numeric'"),
        ({}, {"qi": {"sex": ldiv.Numeric()}}, "'sex' is String, but Numeric needs numbers"),
        ({}, {"sensitive": ["illness", "illness"]}, "twice in sensitive"),
        ({}, {"sensitive": None, "form": "anatomy"}, "protects nothing"),
        ({}, {"l": 1}, "at least 2"),
        ({}, {"l": 2.5}, "whole number"),
        ({}, {"l": 13}, "too few rows: 12"),
        ({}, {"efort": "fast"}, "Did you mean 'effort'"),
        ({}, {"form": "range"}, "Did you mean 'ranges'"),
        ({}, {"outliers": True}, "'raise', 'suppress'"),
        ({}, {"threads": 0}, "at least 1"),
        ({}, {"history": "h"}, "publish"),
        ({"age_min": 1}, {"keep": "age_min"}, "'age_min' clashes"),
        ({"cluster": 1}, {"by": "cluster"}, "'cluster' clashes"),
        ({"size": 1}, {"qi": "size", "form": "centers"}, "'size' clashes"),
        ({"age": float("-inf")}, {}, "'age' holds an infinite value"),
        ({"age": [1, 2]}, {}, r"'age' \(qi\) has the nested dtype List"),
        ({"illness": pl.struct("age")}, {}, "nested dtype Struct"),
        ({"person": pl.col("age") // 2}, {"id": "person"}, "6 keys with several rows.*repeats='together'"),
        ({"person": pl.when(pl.col("age") > 1).then("age")}, {"id": "person"}, "missing in 2 rows"),
    ],
)
def test_refused_with_the_cause(columns, options, message, lazy):
    frame = TABLE.with_columns(**columns)
    with pytest.raises(ldiv.InputError, match=message):
        (frame.lazy() if lazy else frame).ldiv.anonymize(**GOOD | options).lazy().collect()


def test_other_doors_refuse_too():
    with pytest.raises(ldiv.InputError, match="'cluster' clashes"):
        TABLE.with_columns(cluster=0).ldiv.cluster(**GOOD)
    with pytest.raises(ldiv.InputError, match="Did you mean 'age'"):
        TABLE.select(pl.col("illness").ldiv.cluster("aeg", 2).over("sex"))
    with pytest.raises(ldiv.InputError, match="only one sensitive column"):
        pl.col("illness", "sex").ldiv.cluster("age", 2)
    with pytest.raises(ldiv.InfeasibleError, match="largest l that works is 4"):
        TABLE.select(pl.col("illness").ldiv.cluster("age", 5))
    with pytest.raises(ldiv.InputError, match="Polars DataFrame or LazyFrame"):
        ldiv.solve("table.parquet", **GOOD)
    with pytest.raises(ldiv.InputError, match="Use anonymize"):
        TABLE.ldiv.cluster(**GOOD, keep="sex")


def test_an_empty_table():
    for call in (ldiv.cluster, ldiv.anonymize, ldiv.solve):
        with pytest.raises(ldiv.InputError, match="empty"):
            call(TABLE.clear(), **GOOD)
    with pytest.raises(ldiv.InputError, match="empty"):
        TABLE.clear().ldiv.audit("age", "illness")


def test_limits(monkeypatch):
    wide = pl.DataFrame(np.zeros((2, 2002)))
    with pytest.raises(ldiv.InputError, match="2,001 columns, and the limit is 2,000"):
        wide.ldiv.solve(cs.all(), "column_0", 2)
    with pytest.raises(ldiv.InputError, match="the limit is 20,000"):
        TABLE.ldiv.solve(**GOOD, distances=np.broadcast_to(0.0, (20_001, 20_001)))
    monkeypatch.setattr(pipeline, "MOST_ROWS", 11)
    with pytest.raises(ldiv.InputError, match="shard_rows"):
        TABLE.ldiv.solve(**GOOD)


@ignore_advice
def test_one_row_too_many():
    frame = pl.DataFrame({"age": range(7), "illness": ["flu"] * 4 + list("abc")})
    with pytest.raises(ldiv.InfeasibleError, match=r"4 of 7 rows.*1 row would have to go.*'flu'") as caught:
        frame.ldiv.anonymize("age", "illness", 2)
    assert "flu" not in without_values(caught.value)
    assert "outliers='suppress'" in without_values(caught.value)
    assert frame.ldiv.anonymize("age", "illness", 2, outliers="suppress").height == 6
    with pytest.raises(ldiv.InfeasibleError, match=r"only 4 distinct values.*all 7 rows"):
        frame.ldiv.anonymize("age", "illness", 5, outliers="suppress")


def test_a_false_certificate_is_not_returned(monkeypatch):
    found = Clustering(np.arange(12, dtype=np.int32) // 2, radius=0.5, lower_bound=0.2)
    monkeypatch.setattr(pipeline, "solve_problem", lambda *_: found)
    with pytest.raises(ldiv.AuditError, match="certificate does not hold"):
        TABLE.ldiv.solve(**GOOD)


@pytest.mark.parametrize("radius", [0.1 + 0.2, 1 / 3, 0.9, 0.107])
@pytest.mark.parametrize(("factor", "suppressed"), [(2, 0), (20, 2)])
def test_a_certificate_that_misses_by_rounding_is_made_exact(monkeypatch, radius, factor, suppressed):
    labels = np.arange(12, dtype=np.int32) // 2 - suppressed // 2
    found = Clustering(labels, radius, radius / factor * (1 - 1e-15))
    monkeypatch.setattr(pipeline, "solve_problem", lambda *_: found)
    solution = TABLE.ldiv.solve(**GOOD)
    assert solution.max_radius == radius <= factor * solution.lower_bound
    assert solution.lower_bound == pytest.approx(found.lower_bound, rel=1e-14)


def test_the_graph_engine_counts_all_strata_before_any_work(monkeypatch):
    monkeypatch.delattr(pipeline, "fit_layout")
    with pytest.raises(ldiv.InputError, match=r"401 rows.*at most 400.*numba"):
        ldiv.demo.patients(401).ldiv.solve("age", "diagnosis", 2, by="sex", engine="networkx")


def test_several_names_in_one_text_get_the_reason():
    with pytest.raises(ldiv.InputError, match="names several columns"):
        ldiv.demo.patients(20).ldiv.solve("age", "diagnosis,insurance", 2)


def test_small_strata_among_many_values_lose_the_fewest_rows():
    rows = pl.int_range(600)
    frame = pl.select(
        age=rows % 7, ward=rows // 5, code=pl.when(rows % 5 < 4).then(rows // 5).otherwise(rows + 600)
    )
    solution = frame.ldiv.solve("age", "code", 2, by="ward", outliers="suppress")
    assert solution.suppressed == frame.ldiv.feasibility("code", 2, by="ward").outliers == 360


def test_an_invalid_clustering_is_not_released(monkeypatch):
    found = Clustering(np.zeros(12, np.int32), radius=1.0, lower_bound=1.0)
    monkeypatch.setattr(pipeline, "solve_problem", lambda *_: found)
    with pytest.raises(ldiv.AuditError, match="repeated sensitive value"):
        TABLE.ldiv.anonymize(**GOOD)


ODD = {
    "one column": {"a": range(10)},
    "constant": {"a": [3] * 10, "b": ["x"] * 10},
    "all null": {"a": pl.Series([None] * 10, dtype=pl.Float64), "b": [None] * 10, "c": [float("nan")] * 10},
    "twenty columns": {f"c{n}": np.random.default_rng(n).random(10) for n in range(20)},
    "200 columns": {
        f"c{n}": np.random.default_rng(n).integers(3, size=10).astype(str if n % 2 else int)
        for n in range(200)
    },
    "patterns": {name: range(10) for name in ("a b", "a,b", "^a.*$", "*", "", "0", "cell", "value", "len")},
    "patterns as text": {name: list("xy") * 5 for name in ("^a.*$", "*", "ab", "count", "key0", "rows")},
}


@ignore_advice
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", ODD.values(), ids=ODD)
def test_odd_tables(columns, form):
    frame = pl.DataFrame({**columns, "^.*$": cycling(10, 5), "^k.*$": range(10)})
    release = frame.lazy().ldiv.anonymize(list(columns), "^.*$", 5, form=form, keep="^k.*$").collect()
    assert sorted(release.get_column("^k.*$")) == list(range(10))
    assert release.ldiv.audit(list(columns), "^.*$").l == 5


def test_pattern_names_in_an_expression():
    frame = pl.DataFrame({**ODD["patterns"], "s": cycling(10, 5)})
    labels = frame.select(pl.col("s").ldiv.cluster(list(ODD["patterns"]), 5)).to_series()
    assert labels.equals(frame.ldiv.cluster(list(ODD["patterns"]), "s", 5).get_column("cluster"))
