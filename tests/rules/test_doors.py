"""The wider rules through every door, checked by plain counting that shares nothing with the product."""

import json
from collections import Counter
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars import Sensitive, pipeline
from ldiv_polars.cli import main
from ldiv_polars.engine.problem import Clustering
from ldiv_polars.files.release_file import read_footer
from ldiv_polars.wording import without_values

pytestmark = pytest.mark.filterwarnings("ignore:The release has lost most")

QI = ["age", "sex"]
FORMS = ["ranges", "labels", "centers", "anatomy"]


def clinic(rows=240, seed=0):
    random = np.random.default_rng(seed)
    age = random.integers(18, 90, rows)
    return pl.DataFrame(
        {
            "patient": random.integers(0, rows // 2, rows),
            "age": age,
            "sex": random.choice(["F", "M"], rows),
            "result": random.choice(["negative", "=positive", None], rows, p=[0.85, 0.1, 0.05]).tolist(),
            "code": [f"{'ABCDEFGH'[code % 8]}{code}" for code in random.integers(0, 40, rows)],
            "wage": age * 500 + random.integers(0, 30_000, rows),
        }
    )


TABLE = clinic()
HARMLESS = {"result": Sensitive(harmless=["negative"])}
RULES = {
    "harmless": {"sensitive": HARMLESS, "l": 5},
    "k": {"sensitive": "code", "l": 3, "k": 7},
    "k alone": {"sensitive": None, "k": 7},
    "distinct": {"sensitive": {"code": Sensitive(distinct=3, classes=1)}, "k": 5},
    "t": {"sensitive": {"result": Sensitive(t=0.15)}, "k": 4},
    "t by rank": {"sensitive": {"wage": Sensitive(t=0.15, bands=10_000)}},
    "breaks": {"sensitive": {"wage": Sensitive(bands=[30_000, 40_000, 50_000])}, "l": 3},
    "two": {"sensitive": HARMLESS | {"code": Sensitive(l=3, distinct=4)}, "l": 2, "k": 6},
    "together": {"sensitive": "code", "l": 3, "k": 4, "id": "patient", "repeats": "together"},
}


def counted_as(values, setting):
    if isinstance(setting.bands, tuple):
        return [sum(value >= start for start in setting.bands) for value in values]
    if setting.bands:
        return [value // setting.bands for value in values]
    return [value[: setting.classes] for value in values] if setting.classes else list(values)


def distance(some, every, ordered):
    here, there = Counter(some), Counter(every)
    gaps = [here[key] / len(some) - there[key] / len(every) for key in (sorted(there) if ordered else there)]
    return np.abs(np.cumsum(gaps)).sum() / (len(gaps) - 1) if ordered else np.abs(gaps).sum() / 2


def assert_valid(clustered, sensitive, l=None, k=1, id=None, **_):
    columns = {sensitive: Sensitive()} if isinstance(sensitive, str) else sensitive or {}
    clustered = clustered.with_row_index("row").drop_nulls("cluster")
    if id is not None:
        assert clustered.group_by(id).agg(pl.col("cluster").n_unique())["cluster"].max() == 1
    for cluster in clustered.partition_by("cluster"):
        people = cluster[id or "row"].to_list()
        assert len(set(people)) >= k
        for name, setting in columns.items():
            values = counted_as(cluster[name], setting)
            if share := setting.l or (l if not (setting.t or setting.distinct) else None):
                assert len(set(people)) >= share
                for value in set(values) - set(setting.harmless):
                    assert values.count(value) * share <= len(values)
                    holders = {person for person, held in zip(people, values, strict=True) if held == value}
                    assert len(holders) * share <= len(set(people))
            assert len(set(values)) >= (setting.distinct or 1)
            every = counted_as(clustered[name], setting)
            assert not setting.t or distance(values, every, bool(setting.bands)) <= setting.t + 1e-9


@pytest.mark.parametrize("name", RULES)
def test_each_rule_holds_and_does_not_depend_on_the_order_or_the_door(name):
    rule = RULES[name]
    clustered = TABLE.ldiv.cluster(QI, **rule)
    assert clustered["cluster"].null_count() == 0
    assert clustered["cluster"].n_unique() > 5
    assert_valid(clustered, **rule)
    assert TABLE.ldiv.feasibility(**rule).feasible
    release = TABLE.ldiv.anonymize(QI, **rule)
    shuffled = TABLE.sample(fraction=1, shuffle=True, seed=1)
    assert_frame_equal(shuffled.lazy().ldiv.anonymize(QI, **rule, threads=1).collect(), release)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("harmless", 2), ("k alone", 2), ("distinct", 2), ("breaks", 2), ("t", None), ("two", None)],
)
def test_the_stated_factor_holds(name, factor):
    solution = TABLE.ldiv.solve(QI, **RULES[name])
    assert solution.factor == factor
    assert (
        solution.lower_bound <= solution.max_radius <= (factor or np.inf) * max(solution.lower_bound, 1e-12)
    )


def test_two_values_have_the_factor_1_unless_one_is_harmless():
    table = pl.DataFrame({"age": range(8), "ill": [True, False] * 4})
    assert table.ldiv.solve("age", "ill", 2).factor == 1
    assert table.ldiv.solve("age", {"ill": Sensitive(harmless=[False])}, 2).factor == 2


@pytest.mark.parametrize("engine", ["numba", "networkx"])
def test_harmless_values_are_the_papers_problem_on_both_engines(engine):
    solution = TABLE.head(40).ldiv.solve(QI, HARMLESS, 4, engine=engine)
    assert_valid(TABLE.head(40).with_columns(solution.labels), HARMLESS, 4)
    assert solution.max_radius <= 2 * solution.lower_bound


def test_the_expression_takes_a_sensitive_in_place_of_l():
    labels = pl.col("result").ldiv.cluster(QI, Sensitive(l=3, harmless=["negative"]), k=6)
    assert TABLE.select(labels).to_series().equals(TABLE.ldiv.solve(QI, HARMLESS, 3, k=6).labels)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["harmless", "t by rank", "two", "together"])
def test_a_file_in_every_form_is_the_frames_release_and_audits(tmp_path, name, form):
    target = tmp_path / "release.parquet"
    manifest = ld.publish(TABLE, target, QI, **RULES[name], form=form)
    assert_frame_equal(pl.read_parquet(target), TABLE.ldiv.anonymize(QI, **RULES[name], form=form))
    assert json.loads(pl.read_parquet_metadata(target)["ldiv"])["version"] == 2
    assert main(["audit", str(target)]) == 0
    assert (
        ld.publish(TABLE, tmp_path / "release.csv", QI, **RULES[name], form=form).rows == manifest.rows == 240
    )


@pytest.mark.parametrize("rule", [{"sensitive": {"code": Sensitive(l=3)}, "k": 2}, RULES["k alone"]])
def test_the_footer_keeps_version_1_wherever_that_states_the_rule(tmp_path, rule):
    ld.publish(TABLE, tmp_path / "release.parquet", QI, **rule)
    assert json.loads(pl.read_parquet_metadata(tmp_path / "release.parquet")["ldiv"])["version"] == 1


def test_the_stored_sample_of_version_2_opens():
    sample = Path(__file__).parents[1] / "samples" / "release_v2.parquet"
    rule = read_footer(sample).rule
    assert (rule.size, rule.together) == (4, True)
    assert rule.columns == {
        "result": Sensitive(l=2, harmless=["negative", None]),
        "code": Sensitive(distinct=2, classes={"early": ["A0", "B1"]}),
        "wage": Sensitive(t=0.3, bands=[30_000, 50_000]),
    }
    assert main(["audit", str(sample)]) == 0


def in_first_cluster(name, value):
    return pl.when(pl.col("cluster") == 0).then(pl.lit(value)).otherwise(name).alias(name)


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("harmless", in_first_cluster("result", "=positive"), "repeated sensitive value"),
        ("harmless", in_first_cluster("result", None), "repeated sensitive value"),
        ("k", pl.col("cluster") * 2 + pl.int_range(pl.len()) % 2, "fewer than 7 rows"),
        ("k", in_first_cluster("code", "A0"), "above a 1/3 share"),
        ("distinct", ("A" + pl.col("code")).alias("code"), "fewer than 3 different values"),
        ("t", in_first_cluster("result", "=positive"), "further than t=0.15"),
        ("t by rank", in_first_cluster("wage", 10_001), "further than t=0.15"),
        ("breaks", (pl.col("wage") % 1000).alias("wage"), "repeated sensitive value"),
        ("two", in_first_cluster("result", "=positive"), "'result' above a 1/2 share"),
        ("together", in_first_cluster("code", "A0"), "above a 1/3 share"),
    ],
)
def test_a_spoiled_release_fails_its_audit(tmp_path, capsys, name, spoil, cause):
    target = tmp_path / "release.parquet"
    ld.publish(TABLE, target, QI, **RULES[name])
    footer = {"ldiv": pl.read_parquet_metadata(target)["ldiv"]}
    pl.read_parquet(target.read_bytes()).with_columns(spoil).write_parquet(target, metadata=footer)
    assert main(["audit", str(target)]) == 1
    assert cause in capsys.readouterr().err


def test_a_text_file_is_checked_against_bands_before_it_gets_its_name(tmp_path, monkeypatch):
    write = pl.DataFrame.write_csv

    def sorted_wages(frame, *arguments, **options):
        return write(frame.with_columns(pl.col("^wage$").sort()), *arguments, **options)

    monkeypatch.setattr(pl.DataFrame, "write_csv", sorted_wages)
    with pytest.raises(ld.AuditError, match="repeated sensitive value"):
        ld.publish(TABLE, tmp_path / "release.csv", QI, **RULES["breaks"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("people", "labels", "cause"),
    [
        ([0, 0, 1, 2, 3, 4], [0, 1, 0, 1, 0, 1], "only some of a person's rows"),
        ([0, 0, 1, 2, 3, 4], [0, 0, 1, 1, 1, 1], "fewer than 2 people"),
        ([0, 0, 1, 2, 3, 4], [0, 0, 0, 0, 1, 1], "in over 1/2 of its people"),
    ],
)
def test_people_are_counted_before_the_ids_are_dropped(monkeypatch, people, labels, cause):
    table = pl.DataFrame({"id": people, "age": range(6), "ill": list("abacde")})
    found = Clustering(np.array(labels, np.int32), 1.0, 0.0)
    monkeypatch.setattr(pipeline, "cluster_rows", lambda *_: found)
    with pytest.raises(ld.AuditError, match=cause):
        table.ldiv.anonymize("age", "ill", 2, id="id", repeats="together")


@pytest.mark.parametrize("name", ["harmless", "k", "t", "two"])
def test_strata_each_meet_the_rule_and_t_is_measured_against_the_whole(name):
    clustered = TABLE.ldiv.cluster("age", **RULES[name], by="sex")
    assert clustered.group_by("cluster").agg(pl.col("sex").n_unique())["sex"].max() == 1
    assert_valid(clustered, **RULES[name])


@pytest.mark.parametrize(
    "rule",
    [
        {"sensitive": "result", "l": 2, "k": 5},
        {"sensitive": dict.fromkeys(["result", "code"], Sensitive()), "l": 2},
        {"sensitive": "third", "l": 2, "id": "patient", "repeats": "together"},
        {"sensitive": {"wage": Sensitive(t=0.1, bands=10_000)}, "by": "old"},
    ],
)
def test_suppression_meets_the_rule_agrees_with_feasibility_and_warns(rule):
    table = TABLE.with_columns(old=pl.col("age") > 50, third=pl.col("patient") % 3 == 0)
    with pytest.raises(ld.InfeasibleError, match="outliers='suppress'"):
        table.ldiv.solve("age", **rule)
    with pytest.warns(ld.LdivWarning, match="not proven to be the fewest.*shifts most goes from"):
        clustered = table.ldiv.cluster("age", **rule, outliers="suppress")
    assert 0 < clustered["cluster"].null_count() == table.ldiv.feasibility(**rule).outliers < 240
    assert_valid(clustered, **rule)


def test_the_warning_says_how_the_shares_shift_and_names_values_last(tmp_path):
    table = pl.DataFrame({"age": range(50), "result": ["negative"] * 47 + ["positive"] * 3})
    for shard_rows in (None, 20):
        with pytest.warns(ld.LdivWarning) as caught:
            ld.publish(
                table, tmp_path / "r.parquet", "age", "result", 2, outliers="suppress", shard_rows=shard_rows
            )
        (message,) = (str(each.message) for each in caught if "Suppressing" in str(each.message))
        assert "44 rows (88.0%)" in message
        assert "'positive' goes from 6.0% to 50.0%" in message
        assert "tive" not in without_values(message)


def test_an_infeasible_table_is_offered_harmless_values_and_t_before_suppression():
    with pytest.raises(ld.InfeasibleError, match=r"harmless=.*Sensitive\(t=.*outliers='suppress'") as caught:
        TABLE.ldiv.anonymize(QI, "result", 2)
    assert "lower l" not in str(caught.value).lower()
    with pytest.raises(ld.InfeasibleError) as caught:
        TABLE.head(1).ldiv.anonymize(QI, "result", 2)
    assert "lower l" not in str(caught.value).lower()


@pytest.mark.parametrize(
    ("values", "setting", "largest"),
    [
        ([None, None, "a", "b"], Sensitive(harmless=["a"]), 2),
        ([None, None, "a", "b"], Sensitive(harmless=[None]), 4),
        (["No", "no ", "a", "b"], Sensitive(harmless="NO"), 4),
        ([0.0, 0.0, 1.0, 2.0], Sensitive(harmless=["0"]), 4),
        ([date(2024, 1, 1)] * 3 + [date(2024, 1, 2)], Sensitive(harmless=[date(2024, 1, 1)]), 4),
        ([0, 0, 0, 0, 5, 7], Sensitive(harmless=[0], bands=10), 3),
        ([-1, 0, 9, 10], Sensitive(bands=10), 2),
        ([9, 10, 19, 20], Sensitive(bands=[10, 20]), 2),
        ([5500.0, 5501.0, 1.0, 11000.0], Sensitive(bands=5500), 2),
        (pl.Series([0.3, 0.35, 0.29, 0.4], dtype=pl.Float32), Sensitive(bands=0.1), 2),
        (pl.Series([0.7, 0.75, 0.69, 0.9], dtype=pl.Float32), Sensitive(bands=[0.7, 0.8]), 2),
        ([-0.3, -0.25, -0.31, None], Sensitive(bands=0.1), 2),
        (["N", "N18", "N19", "K21"], Sensitive(classes=1, harmless=["N"]), 2),
        (["a", "b", "c", "d"], Sensitive(classes={"c": ["a", "b"], "x": ["c"]}, harmless=["c"]), 2),
        (["E10", "e11", "J45", "K21"], Sensitive(classes=1), 2),
        ([2501, 2502, 4011, 4281], Sensitive(classes=3), 2),
        (["a", "b", "c", "d"], Sensitive(classes={"x": ["a", "b"]}), 2),
        (["a", "b", "c", "d"], Sensitive(classes={"x": ["a", "b"]}, harmless=["x"]), 4),
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'value'. 1 spelling")
def test_how_values_are_counted(values, setting, largest):
    table = pl.DataFrame({"age": 1, "value": values})
    assert table.ldiv.feasibility({"value": setting}, 2).max_l == largest
    assert table.ldiv.audit("age", {"value": setting}).l == largest


def test_an_audit_of_several_columns_gives_the_worst_and_each():
    table = pl.DataFrame({"age": [1, 1, 2, 2], "a": list("xyxy"), "b": [1, 1, 2, 3]})
    found = table.ldiv.audit("age", ["a", "b"])
    assert (found.l, found.columns["a"].l, found.columns["a"].t, found.t) == (1, 2, 0, 0.375)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Sensitive(t=1), "protects nothing"),
        (lambda: Sensitive(distinct=1), "protects nothing"),
        (lambda: Sensitive(bands=10, classes=1), "only one of them"),
        (lambda: Sensitive(bands=[3, 2]), "ascending"),
        (lambda: Sensitive(t=0.2, harmless=["a"]), "exempts values from l"),
        (lambda: TABLE.ldiv.solve(QI, "code", k=5), "'code' has no rule"),
        (lambda: TABLE.ldiv.solve(QI, None), "give k="),
        (lambda: TABLE.ldiv.solve(QI, [], 2), "sensitive is empty"),
        (lambda: TABLE.ldiv.solve(QI, {"code": 3}), "to its rule"),
        (lambda: TABLE.ldiv.solve(QI, {"code": Sensitive(bands=5)}, 2), "needs numbers"),
        (lambda: TABLE.ldiv.solve(QI, {"code": Sensitive(classes={1: ["A0"], 2: ["a0"]})}, 2), "two classes"),
        (lambda: TABLE.ldiv.solve(QI, "code", 2, repeats="together"), "Name their key"),
        (lambda: TABLE.ldiv.solve(QI, "code", 2, id="patient"), "repeats='together' keeps"),
        (lambda: TABLE.ldiv.solve("age", **RULES["together"], by="sex"), "whose rows differ in 'sex'"),
        (lambda: TABLE.ldiv.solve(QI, **RULES["k"], engine="networkx"), "only the paper's problem.*k=7"),
        (lambda: TABLE.ldiv.solve(QI, {"sex": Sensitive(l=2)}), "both sensitive and qi"),
    ],
)
def test_a_rule_that_cannot_be_meant_is_refused(call, cause):
    with pytest.raises(ld.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("sensitive", "cause"),
    [
        ({"result": Sensitive(harmless=["negativ"])}, "matches 1 harmless value.*nothing matches 'negativ'"),
        ({"sex": Sensitive(harmless=["F", "M"])}, "protects nothing"),
        ({"code": Sensitive(t=0.2)}, "l=2 has no effect"),
    ],
)
def test_a_rule_that_misses_its_table_is_warned_of(sensitive, cause):
    with pytest.warns(ld.LdivWarning, match=cause):
        TABLE.ldiv.feasibility(sensitive, 2)


@pytest.mark.parametrize(
    "rule",
    [
        RULES["t by rank"],
        {"sensitive": {"code": Sensitive(distinct=2)}, "id": "patient", "repeats": "together"},
    ],
)
def test_a_rule_that_lets_one_person_be_a_cluster_is_warned_of(rule):
    with pytest.warns(ld.LdivWarning, match="may be one person.*Give k="):
        TABLE.ldiv.anonymize(QI, **rule)


POLICY = """
qi = ["age", "sex"]
k = 6
l = 2
[sensitive.result]
harmless = ["negative"]
[sensitive.code]
l = 3
"""
FLAGS = "--sensitive result --sensitive code -l 2 -k 6 --harmless result=negative --diversity code=3"


@pytest.mark.parametrize("flags", [f"--qi age,sex {FLAGS}", "--policy policy.toml"])
def test_flags_and_a_policy_give_the_same_release(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("in.csv")
    Path("policy.toml").write_text(POLICY)
    flags = [*flags.split(), "--distinct", "code=4"]
    assert main(["check", "in.csv", *flags]) == main(["publish", "in.csv", "out.parquet", *flags]) == 0
    assert "audited at k=6; 'result' with l=2, 1 harmless value; 'code' with l=3" in capsys.readouterr().out
    assert_frame_equal(pl.read_parquet("out.parquet"), TABLE.ldiv.anonymize(QI, **RULES["two"]))
    assert main(["publish", "in.csv", "out.tsv", *flags]) == main(["audit", "out.tsv", *flags]) == 0
    for more in (["-k", "60"], ["--distinct", "code=30"], ["--closeness", "result=0.01"], ["-l", "9"]):
        assert main(["audit", "out.parquet", *more]) == 1


def test_check_judges_a_rule_without_l_and_refuses_an_absent_qi(tmp_path, capsys):
    TABLE.write_parquet(source := str(tmp_path / "in.parquet"))
    assert main(["check", source, "--closeness", "wage=0.2", "--bands", "wage=10000", "-k", "5"]) == 0
    assert main(["check", source, "--distinct", "result=4"]) == 2
    assert main(["check", source, "--sensitive", "code", "--qi", "agee"]) == 2
    assert "Did you mean 'age'" in capsys.readouterr().err
