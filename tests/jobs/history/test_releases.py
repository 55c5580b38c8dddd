"""What a history promises of the releases' content."""

import json
from datetime import date

import generated
import numpy as np
import oracle
import polars as pl
import pytest
from history_site import QUIET, Series, patients, people, with_value
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from benchmarks import history as benchmark
from ldiv_polars.engine.invariance.shares import Shares
from ldiv_polars.engine.invariance.solve import consolidate
from ldiv_polars.engine.runner import Runner
from ldiv_polars.options import make_options
from ldiv_polars.pipeline import prepare, problem_of

pytestmark = pytest.mark.filterwarnings(*QUIET)

TWO = people("abcdef", [20, 21, 22, 70, 71, 72])
ABC, DEF = frozenset("abc"), frozenset("def")


@pytest.fixture
def series(tmp_path):
    made = Series(tmp_path)
    made.publish(TWO)
    assert (made.sets[0], made.sets[3]) == (ABC, DEF)
    return made


def test_twelve_releases_leave_nobody_below_l(tmp_path):
    series = Series(tmp_path, qi=benchmark.QI, sensitive="occupation", l=5, id="person", effort="fast")
    manifests = []
    for table in benchmark.series(generated.workers(30_000)[0]):
        manifest = series.publish(table.with_columns(tag="person"))
        truth = dict(table.select("person", "occupation").iter_rows())
        assert all(truth[person] in held for person, held in series.sets.items())
        assert len(series.sets) == table.height - manifest.withheld_for_change
        assert series.release.height - len(series.sets) == manifest.counterfeits < 0.02 * table.height
        manifests.append(manifest)
    assert series.fewest_values() == 5
    assert min(manifests[-1].returned, manifests[-1].changed, manifests[-1].withheld) > 0
    assert manifests[0].ratio <= 2
    assert [manifest.factor for manifest in manifests] == [2, *[None] * 11]
    assert manifests[-1].ncp < 3 * table.ldiv.solve(benchmark.QI, "occupation", 5, effort="fast").ncp


@pytest.mark.parametrize("seed", range(12))
def test_any_series_keeps_every_signature_and_a_true_bound(tmp_path, seed):
    random = np.random.default_rng(seed)
    l, gaps = 2 + seed % 2, ["counterfeit", "counterfeit", "withhold"][seed % 3]
    changes = ["withhold", "separate"][seed // 6]
    series = Series(tmp_path, l=l, gaps=gaps, changes=changes, outliers="suppress")
    everyone = people(list("abcdefg") * 2, random.integers(0, 50, 14))
    for _ in range(5):
        table = everyone[np.sort(random.permutation(14)[:11])]
        try:
            manifest = series.publish(table)
        except ld.InfeasibleError:  # Every cluster may have a gap.
            assert gaps == "withhold"
            assert series.count
            continue
        truth = dict(table.select("id", "value").iter_rows())
        assert all(truth[person] in held for person, held in series.sets.items())
        assert len(series.sets) == table.height - manifest.suppressed == manifest.rows - manifest.counterfeits
        assert gaps == "counterfeit" or manifest.counterfeits == 0
        ages = table["age"].to_numpy()
        best = oracle.optimum(abs(ages[:, None] - ages) / np.ptp(ages), table["value"].to_numpy(), l)
        assert manifest.lower_bound <= best.r_star + 1e-12
        everyone = with_value(everyone, int(random.integers(14)), str(random.choice(list("abcdefg"))))
    for sets in map(set, series.seen.values()):
        assert min(map(len, sets)) >= l
        assert len(sets) == 1 or (
            changes == "separate" and len(frozenset.union(*sets)) == sum(map(len, sets))
        )


def test_near_newcomers_fill_gaps_before_counterfeits_do(tmp_path):
    series = Series(tmp_path)
    first = people("abcabc", [20, 21, 22, 70, 71, 72])
    series.publish(first)
    manifest = series.publish(pl.concat([first.filter(pl.col("value") != "a"), people("aa", [69, 23], 6)]))
    assert (manifest.counterfeits, manifest.newcomers, manifest.rows) == (0, 2, 6)
    assert series.release.select("age_min", "age_max").unique().sort("age_min").rows() == [(21, 23), (69, 72)]


def test_clusters_of_one_signature_merge_rather_than_take_counterfeits(tmp_path):
    series = Series(tmp_path)
    first = people("abcabc", [20, 21, 22, 24, 25, 26])
    series.publish(first)
    manifest = series.publish(first[[0, 4, 5]])
    assert (manifest.clusters, manifest.counterfeits) == (1, 0)


@pytest.mark.parametrize("form", ["ranges", "labels", "centers"])
def test_a_counterfeit_looks_like_its_cluster(tmp_path, form):
    series = Series(tmp_path, form=form)
    series.publish(TWO)
    before = series.release
    manifest = series.publish(TWO[1:])
    assert (manifest.counterfeits, manifest.rows, manifest.suppressed) == (1, 6, 0)
    assert series.release.schema == before.schema
    assert series.release["value"].sort().to_list() == list("abcdef")
    assert series.release.filter(value="a")["tag"].item() in (1, 2)
    assert series.release.drop("value", "tag").n_unique() == 2
    stored = pl.read_parquet_metadata(manifest.target)["ldiv.history"]
    assert json.loads(stored) == {"version": 1, "counterfeits": 1}


def test_the_lender_is_not_chosen_by_value_or_place(tmp_path):
    series = Series(tmp_path)
    table = people("abc" * 200, np.arange(600) // 3)
    series.publish(table)
    series.publish(table.filter(pl.col("value") != "a"))
    lenders = series.release.filter(value="a")["tag"] % 3
    assert len(lenders) == 200
    assert 0.35 < (lenders == 1).mean() < 0.65


def test_anatomy_refuses_counterfeits_and_can_withhold(tmp_path):
    series = Series(tmp_path, form="anatomy")
    with pytest.raises(ld.InputError, match=r"form='anatomy'.*gaps='withhold'"):
        series.publish(TWO)
    series.publish(TWO, gaps="withhold")
    manifest = series.publish(TWO[1:], gaps="withhold")
    assert (manifest.rows, manifest.withheld, manifest.suppressed, manifest.counterfeits) == (3, 2, 2, 0)
    assert series.publish(TWO, gaps="withhold").returned == 3
    assert series.fewest_values() == 3


def test_a_returner_keeps_the_signature_wherever_they_now_are(series):
    series.publish(TWO[3:])
    manifest = series.publish(pl.concat([people("a", [71]), TWO[3:]]))
    assert (manifest.returned, manifest.counterfeits, series.sets[0]) == (1, 2, ABC)


def test_a_change_within_the_signature_is_published(series):
    manifest = series.publish(with_value(TWO, 0, "b"))
    assert (manifest.changed, manifest.withheld, manifest.counterfeits) == (1, 0, 3)
    assert series.sets[0] == series.sets[1] == ABC


def test_a_change_out_of_the_signature_is_withheld_until_it_is_back(series):
    for value, changed in [("d", 1), ("d", 0), ("e", 1)]:
        manifest = series.publish(with_value(TWO, 0, value))
        assert (manifest.changed, manifest.withheld, manifest.withheld_for_change) == (changed, 1, 1)
        assert 0 not in series.sets
    assert (series.publish(TWO).returned, series.sets[0]) == (1, ABC)


def test_separate_gives_disjoint_signatures_while_values_last(series):
    assert series.publish(with_value(TWO, 0, "d"), changes="separate").separated == 1
    assert series.sets[0] == DEF
    assert series.publish(with_value(TWO, 0, "g"), changes="separate").withheld_for_change == 1
    assert series.publish(TWO, changes="separate").separated == 0
    assert series.seen[0] == [ABC, DEF, ABC]


def test_a_lone_newcomer_gets_a_signature_or_is_suppressed(series):
    table = pl.concat([TWO, people("a", [45], 6)])
    manifest = series.publish(table, outliers="suppress")
    assert (manifest.suppressed, manifest.withheld, manifest.newcomers) == (1, 0, 0)
    manifest = series.publish(table)
    assert (manifest.counterfeits, manifest.newcomers, len(series.sets[6])) == (2, 1, 3)


@pytest.mark.parametrize("value", ["g", "d"])
def test_a_value_that_nobody_else_shows_is_not_published_among_counterfeits(tmp_path, value):
    """Counterfeits copy their stratum's values, so the odd one out would be the newcomer's own."""
    series, table = Series(tmp_path, by="ward"), TWO.with_columns(ward=pl.col("id") // 3)
    series.publish(table)
    table = pl.concat([table, people(value, [45], 6).with_columns(ward=pl.lit(0, pl.Int64))])
    manifest = series.publish(table)
    assert (manifest.withheld, manifest.newcomers, manifest.counterfeits, manifest.clusters) == (1, 0, 0, 2)
    company = people("ab", [45, 46], 7).with_columns(ward=pl.lit(0, pl.Int64))
    assert series.publish(pl.concat([table, company])).newcomers == 3


def test_separate_withholds_a_value_that_nobody_else_shows(series):
    manifest = series.publish(with_value(TWO, 0, "g"), changes="separate")
    assert (manifest.separated, manifest.withheld_for_change) == (0, 1)


def test_a_skewed_table_is_not_padded_out(series):
    table = pl.concat([TWO, people("a" * 9, first=6)])
    with pytest.raises(ld.InfeasibleError, match="outliers='suppress'"):
        series.publish(table)
    assert series.publish(table, outliers="suppress").counterfeits == 0


def test_a_release_with_nobody_left_is_refused(series):
    with pytest.raises(ld.InfeasibleError, match=r"no cluster to publish.*allow gaps='counterfeit'"):
        series.publish(TWO[[0, 1, 3]], gaps="withhold")
    with pytest.raises(ld.InfeasibleError, match=r"coded as before and that the table is complete\.$"):
        series.publish(TWO.with_columns(value="x" + pl.col("value")))


def test_a_signature_above_l_is_kept_whole(tmp_path):
    series = Series(tmp_path)
    series.publish(people("abcd"))
    assert series.publish(people("abc")).counterfeits == 1
    assert series.sets[0] == frozenset("abcd")


def test_a_first_clustering_may_have_clusters_of_any_size():
    table = people("abcdefgh")
    problem = problem_of(prepare(table, make_options("age", "value", 2)), table)
    with Runner(1) as runner:
        labels = consolidate(
            problem, Shares(np.arange(8, dtype=np.int32), 2, 2), np.zeros(8, np.int32), 1.0, "fast", runner
        )
    assert labels.tolist() == [0] * 8


def test_a_signature_follows_a_person_into_another_stratum(tmp_path):
    series = Series(tmp_path, by="ward")
    series.publish(TWO.with_columns(ward=pl.col("id") // 3))
    series.publish(TWO.with_columns(ward=pl.Series([1, 0, 0, 1, 1, 1])))
    assert series.release.filter(tag=0)["ward"].to_list() == [1, 1, 1]
    assert series.fewest_values() == 3


@pytest.mark.parametrize(
    "retyped",
    [
        pl.col("value").str.to_uppercase() + " ",
        pl.col("value").cast(pl.Enum(list("fedcba"))),
        pl.col("id").cast(pl.Float64),
        pl.col("id").cast(pl.Decimal(6, 2)),
        pl.col("id").cast(pl.String).str.zfill(4),
    ],
)
def test_people_and_values_are_recognised_however_they_are_typed(series, retyped):
    manifest = series.publish(TWO[1:].with_columns(retyped))
    assert (manifest.newcomers, manifest.changed, manifest.counterfeits, series.sets[1]) == (0, 0, 1, ABC)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("form", ["ranges", "anatomy"])
@pytest.mark.parametrize(
    "values",
    [
        [None, "=1", "a,b", "'x", "null", '"'],
        [0.5, float("nan"), 1e300, -1.0, 2.0, 0.0],
        [date(2020, 1, day) for day in range(1, 7)],
    ],
)
def test_awkward_values_survive_a_history(tmp_path, values, form, suffix):
    series = Series(tmp_path, form=form, gaps="withhold" if form == "anatomy" else None)
    table = TWO.with_columns(value=pl.Series(values))
    series.publish(table, f"0.{suffix}")
    manifest = series.publish(table[1:], f"1.{suffix}")
    assert (manifest.changed, manifest.rows) == (0, 3 if form == "anatomy" else 6)


def test_a_sensitive_column_may_widen_but_not_be_recoded(tmp_path):
    series = Series(tmp_path)
    series.publish(TWO.with_columns(value=pl.col("id").cast(pl.Int8)))
    wider = pl.concat([TWO, people("xyz", first=1000)]).with_columns(value="id")
    assert series.publish(wider).changed == 0
    with pytest.raises(ld.InputError, match="was Int64 and is now String"):
        series.publish(TWO)


def test_numbers_that_become_text_in_another_spelling_are_refused(tmp_path):
    series, codes = Series(tmp_path), ["008.45", "250.10", "1.5", "2.5", "3.5", "4.5"]
    series.publish(people([float(code) for code in codes]))
    with pytest.raises(ld.InputError, match="was Float64 and is now String"):
        series.publish(people(codes))


def test_unrecognised_ids_are_noticed(series):
    with pytest.raises(ld.InputError, match="was Int64 but is now String"):
        series.publish(TWO.with_columns(id="P" + pl.col("id").cast(pl.String)))
    with pytest.raises(ld.InputError, match="was Int64 but is now Datetime"):  # Only the key 0 still matches.
        series.publish(TWO.with_columns(pl.col("id").cast(pl.Date).cast(pl.Datetime)))
    with pytest.raises(ld.InputError, match="007 and 7"):
        series.publish(TWO.with_columns(id=pl.Series(["0", "1", "01", "3", "4", "5"])))
    with pytest.warns(ld.LdivWarning, match="No key of column 'id'"):
        series.publish(TWO.with_columns(pl.col("id") + 100))


def test_order_threads_and_reruns_do_not_change_a_series(tmp_path):
    one, other = (Series(tmp_path / name, qi=["age", "sex"], l=4) for name in "ab")
    releases = []
    for day in range(3):
        one.publish(patients(day), threads=1)
        other.publish(patients(day).sample(fraction=1, shuffle=True, seed=day), threads=3)
        assert_frame_equal(one.release, other.release)
        releases.append(one.release)
    for day in (2, 0, 1):
        one.publish(patients(day), f"{day}.parquet")
        assert_frame_equal(one.release, releases[day])


def test_a_replaced_release_still_binds(series):
    moved = TWO.with_columns(age=pl.Series([20, 70, 21, 71, 22, 72]))
    series.publish(moved, "0.parquet")
    assert series.seen[0] == [ABC, ABC]
