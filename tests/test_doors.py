"""The eager, lazy and expression doors give one answer, whatever the order of the rows."""

import pickle
import subprocess
import sys

import generated
import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import scorer
from polars.testing import assert_frame_equal, assert_series_equal
from tables import FORMS, cycling, drawn, ignore_advice, shuffled

import ldiv_polars as ldiv
from ldiv_polars import pipeline
from ldiv_polars.options import make_options
from ldiv_polars.pipeline import problem_of
from ldiv_polars.space.layout import fit_layout
from ldiv_polars.space.order import canonical_order

pytestmark = ignore_advice

QI = ["age", "sex", "postcode"]
PATIENTS = ldiv.demo.patients(400)
AFTERWARDS = {
    "nothing": lambda frame: frame,
    "filter": lambda frame: frame.filter(pl.col("diagnosis") == "asthma"),
    "select": lambda frame: frame.select("cluster"),
    "head": lambda frame: frame.head(7),
    "count": lambda frame: frame.select(pl.len()),
}


@pytest.mark.parametrize("then", AFTERWARDS.values(), ids=AFTERWARDS)
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_eager_lazy_and_expression_agree(then, engine):
    eager = PATIENTS.ldiv.cluster(QI, "diagnosis", 4)
    assert_frame_equal(eager.drop("cluster"), PATIENTS)
    assert eager["cluster"].dtype == pl.UInt32
    lazy = PATIENTS.lazy().ldiv.cluster(qi=QI, sensitive="diagnosis", l=4)
    expression = PATIENTS.lazy().with_columns(pl.col("diagnosis").ldiv.cluster(QI, 4))
    for query in (lazy, expression):
        assert_frame_equal(then(query).collect(engine=engine), then(eager))
    release = PATIENTS.lazy().ldiv.anonymize(QI, "diagnosis", 4)
    assert_frame_equal(
        then(release).collect(engine=engine), then(PATIENTS.ldiv.anonymize(QI, "diagnosis", 4))
    )


def test_nothing_runs_before_collect(tmp_path):
    query = PATIENTS.lazy().ldiv.anonymize(QI, "diagnosis", 50)
    assert query.collect_schema().names() == ["cluster", "age_min", "age_max", "sex", "postcode", "diagnosis"]
    with pytest.raises(ldiv.InfeasibleError):
        query.collect()
    PATIENTS.lazy().ldiv.anonymize(QI, "diagnosis", 3).sink_parquet(tmp_path / "out.parquet")
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), PATIENTS.ldiv.anonymize(QI, "diagnosis", 3))


def test_over_clusters_each_group_alone():
    labels = pl.col("diagnosis").ldiv.cluster(["age", "postcode"], 3, outliers="suppress")
    frame = PATIENTS.with_columns(
        pl.when(pl.int_range(400) < 2).then(pl.lit("tiny")).otherwise("insurance").alias("group")
    )
    for (name,), group in frame.with_columns(labels.over("group")).group_by("group"):
        if name == "tiny":
            assert group["cluster"].null_count() == 2
        else:
            alone = group.ldiv.solve(["age", "postcode"], "diagnosis", 3, outliers="suppress")
            assert_series_equal(group["cluster"], alone.labels)


def test_the_expression_takes_selectors_kinds_strata_and_a_computed_value():
    kinds = {"age": ldiv.Numeric(3), "postcode": ldiv.Hierarchy.from_prefixes([3])}
    for qi in (cs.numeric() | cs.temporal(), kinds, pl.col("age", "postcode"), [pl.col("age"), "postcode"]):
        labels = pl.col("diagnosis").str.to_uppercase().ldiv.cluster(qi, 3, by="sex", id="patient_id")
        expected = PATIENTS.ldiv.solve(qi, "diagnosis", 3, by="sex").labels
        assert_series_equal(PATIENTS.select(labels).to_series(), expected)


@pytest.mark.parametrize("form", FORMS)
def test_a_release_is_a_function_of_the_set_of_rows(form):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {
            "number": pl.Series([0.0, -0.0, None, float("nan"), 1.0]).gather(rng.integers(5, size=200)),
            "word": rng.choice(["b", "a", "A ", ""], 200),
            "s": cycling(200, 5),
            "kept": rng.choice([0.0, -0.0, 2.0], 200),
        }
    )

    def release(rows, threads):
        own = pl.Categorical(pl.Categories.random())
        rows = rows.with_columns(pl.col("s").cast(own))
        return rows.ldiv.anonymize(["number", "word"], "s", 3, form=form, keep="kept", threads=threads)

    assert len({repr(release(shuffled(frame, seed), 1 + seed).rows()) for seed in range(3)}) == 1


def test_keep_does_not_change_the_clusters():
    plain = PATIENTS.ldiv.anonymize(["sex"], "diagnosis", 4)
    assert_frame_equal(PATIENTS.ldiv.anonymize(["sex"], "diagnosis", 4, keep="age").drop("age"), plain)


def test_no_cluster_crosses_a_stratum():
    frame = pl.concat([PATIENTS, PATIENTS.head(2).with_columns(sex=None)], how="vertical_relaxed")
    with pytest.raises(ldiv.InfeasibleError, match=r"stratum of by= has only 2 rows.*sex=None"):
        frame.ldiv.cluster("age", "diagnosis", 3, by="sex")
    result = frame.ldiv.cluster("age", "diagnosis", 3, by="sex", outliers="suppress")
    assert result["cluster"].is_null().to_list() == [False] * 400 + [True] * 2
    assert result.group_by("cluster").agg(pl.col("sex").n_unique())["sex"].max() == 1
    assert result["cluster"].drop_nulls().n_unique() == result["cluster"].max() + 1


def test_selectors_pass_over_columns_with_another_role():
    release = PATIENTS.ldiv.anonymize(cs.string(), "diagnosis", 2, id="patient_id", by="sex", keep=cs.all())
    assert release.columns == ["cluster", "sex", "postcode", "insurance", "diagnosis", "age", "admitted"]
    by_place = PATIENTS.ldiv.anonymize(cs.by_index(2), "diagnosis", 2)
    assert by_place.columns == ["cluster", "sex", "diagnosis"]


@pytest.mark.parametrize(("name", "l"), [("workers", 3), ("stays", 5), ("houses", 5), ("residents", 3)])
def test_radius_and_loss_are_the_scorers(name, l):
    frame, qi, sensitive = getattr(generated, name)(3000)
    solution = frame.ldiv.solve(qi, sensitive, l, outliers="suppress")
    score = scorer.score(frame, qi, sensitive, solution.labels)
    assert score.all_distinct
    assert score.smallest_group >= l
    assert solution.suppressed == score.suppressed == frame.ldiv.feasibility(sensitive, l).outliers
    assert solution.ncp == pytest.approx(score.ncp, rel=1e-9)
    assert solution.max_radius == pytest.approx(score.max_radius, rel=1e-9)


def test_a_layout_from_a_scan_serves_any_of_the_rows(tmp_path):
    PATIENTS.write_parquet(tmp_path / "in.parquet")
    qi = {"age": None, "sex": None, "postcode": ldiv.Hierarchy.from_prefixes()}
    options = pickle.loads(pickle.dumps(make_options(qi, "diagnosis", 3, keep=cs.temporal())))
    fitted = fit_layout(
        pl.scan_parquet(tmp_path / "in.parquet"), options.roles(PATIENTS.schema), options.rule
    )
    layout = pickle.loads(pickle.dumps(fitted))
    whole = pipeline.solve_frame(PATIENTS, options)
    halves = [np.flatnonzero(whole.labels % 2 == side) for side in (0, 1)]
    points = problem_of(whole.layout, PATIENTS).space.points
    assert np.array_equal(problem_of(layout, PATIENTS[halves[0]]).space.points, points[halves[0]])
    sums = [layout.loss(PATIENTS[rows], whole.labels[rows]) for rows in halves]
    assert {name: (sums[0][name] + sums[1][name]) / 400 for name in qi} == pytest.approx(whole.loss)


def test_feasibility():
    frame = pl.DataFrame({"s": list("aaaaabbc"), "by": [1, 1, 2, 2, 2, 1, 2, 1]})
    assert frame.ldiv.feasibility("s", 2) == ldiv.Feasibility(False, max_l=1, clusters=3, outliers=2)
    assert frame.lazy().ldiv.feasibility("s", 2, by="by") == ldiv.Feasibility(False, 1, 3, 2)
    assert frame.ldiv.feasibility("s", 4) == ldiv.Feasibility(False, 1, 0, 8)
    assert frame.ldiv.feasibility(None, 3) == ldiv.Feasibility(True, 8, 2, 0)
    assert frame.clear().ldiv.feasibility("s", 2) == ldiv.Feasibility(False, 0, 0, 0)


def test_a_solution_reads_well():
    solution = pl.DataFrame({"x": [0, 1, 9, 10], "s": list("abab")}).ldiv.solve("x", "s", 2)
    assert (
        repr(solution)
        == "Solution(rows=4, clusters=2, suppressed=0, max_radius=0.1, lower_bound=0.1, ncp=0.1)"
    )


def test_importing_is_light():
    code = "import sys, ldiv_polars; print({'numba', 'networkx', 'dagster', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_demo_changes_a_little_each_day():
    days = [ldiv.demo.patients(1000, seed=3, day=day) for day in range(6)]
    assert_frame_equal(days[2], ldiv.demo.patients(1000, 3, 2))
    assert all(day.ldiv.feasibility("diagnosis", 5).feasible for day in days)
    people = [set(day["patient_id"]) for day in days]
    assert {len(present) for present in people} == {1000}
    assert 10 < len(people[0] - people[1]) < 70
    assert (people[0] - people[2]) & people[4]
    both = days[0].join(days[5], on="patient_id")
    assert 0 < (both["diagnosis"] != both["diagnosis_right"]).sum() < 30
    assert (both["age"] == both["age_right"]).all()
    assert days[0]["postcode"].str.starts_with("0").all()


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_the_canonical_order_is_by_exact_values_then_position(missing):
    rng = np.random.default_rng(0)
    numbers = {name: drawn(pl.Series(rng.random(150)), 300, rng, missing) for name in "ab"}
    frame = pl.DataFrame(numbers).with_columns(
        pl.col("b").round(), n=rng.integers(-1, 1, 300), s=rng.integers(2, size=300)
    )
    layout = pipeline.prepare(frame, make_options(["a", "b", "n"], "s", 2))
    expected = frame.with_row_index().sort("a", "b", "n", "s", "index", nulls_last=True)["index"]
    assert canonical_order(layout, frame).tolist() == expected.to_list()
