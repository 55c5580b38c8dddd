"""What a history promises under harmless values, bands, classes and k."""

import json
import operator
import shutil
from collections import Counter
from dataclasses import replace
from functools import reduce
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from history_site import QUIET, Series, people, with_value
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars import Sensitive, cli
from ldiv_polars.jobs.history import building, covers, separation
from ldiv_polars.jobs.history.series import audit_series

pytestmark = pytest.mark.filterwarnings(*QUIET, "ignore:Every value of column")

SAMPLE = Path(__file__).parents[2] / "samples" / "history_v2"
NEGATIVE = {"value": Sensitive(harmless=["n"])}
CLINIC = people("pnn" + "n" * 12, [0, 1, 2, *range(50, 53), *range(60, 63), *range(70, 73), *range(80, 83)])
EVERYONE, CLEARED = set(range(15)), set(range(3, 15))


@pytest.fixture
def series(tmp_path):
    made = Series(tmp_path, sensitive=NEGATIVE)
    assert made.publish(CLINIC).factor == 2
    assert {person for person, held in made.sets.items() if held == {"n"}} == CLEARED
    return made


def absent(series, table):
    return set(table["id"]) - set(series.sets)


def top_share(counts, class_of):
    classes = Counter(class_of(value) for value in counts.elements())
    return max((count for name, count in classes.items() if name is not None), default=0) / max(
        counts.total(), 1
    )


RULES = {
    "harmless": (Sensitive(harmless=[0]), [88, 12], lambda value: value or None),
    "several harmless": (
        Sensitive(harmless=[0, 1]),
        [55, 25, 10, 10],
        lambda value: value if value > 1 else None,
    ),
    "bands": (Sensitive(bands=2), [1] * 16, lambda value: value // 2),
    "classes": (
        Sensitive(harmless=["well"], classes={"well": [0, 1], "ill": [2, 3]}),
        [40, 30, 8, 8, 14],
        lambda value: {0: None, 1: None, 3: 2}.get(value, value),
    ),
    "values": (Sensitive(), [1] * 8, lambda value: value),
}


@pytest.mark.parametrize(("name", "seed"), [(list(RULES)[turn % 5], turn % 6) for turn in range(10)])
def test_no_intersection_gives_a_protected_class_more_than_its_share(tmp_path, name, seed):
    (setting, weights, class_of), random = RULES[name], np.random.default_rng(seed)
    l, k = 2 + seed % 2, [None, 5, 7][seed % 3] or (4 if name == "values" else None)
    options = {"changes": ["withhold", "separate"][seed // 3], "by": "ward" if seed in (1, 3) else None}
    options |= (
        {"gaps": "withhold", "form": "anatomy"} if seed == 2 else {"form": ["ranges", "centers"][seed % 2]}
    )
    options |= {"outliers": "suppress"} if seed in (1, 2, 3) else {}
    series = Series(tmp_path, sensitive={"value": setting}, l=l, k=k, effort="fast", **options)
    values = random.choice(len(weights), 130, p=np.array(weights) / sum(weights))
    everyone = people(values, random.integers(0, 60, 130)).with_columns(ward=pl.col("id") % 2)
    for number in range(4):
        table = everyone.head(100 + 10 * number).filter(random.random(100 + 10 * number) < 0.9)
        manifest, truth = series.publish(table), dict(table.select("id", "value").iter_rows())
        assert all(truth[person] in held for person, held in series.sets.items())
        assert len(series.sets) == table.height - manifest.suppressed == manifest.rows - manifest.counterfeits
        assert min(counts.total() for counts in series.counts.values()) >= (k or l)
        assert seed != 2 or min(map(len, series.clusters)) >= k
        if (
            manifest.lower_bound
            and not table.ldiv.feasibility({"value": setting}, l, k=k, by=options["by"]).outliers
        ):
            fresh = table.ldiv.solve("age", {"value": setting}, l, k=k, by=options["by"], effort="fast")
            assert manifest.lower_bound <= fresh.max_radius + 1e-12
        for person in random.integers(100, size=3):
            everyone = with_value(everyone, int(person), int(random.choice(values)))
    for seen in series.seen_counts.values():
        for chosen in (some for size in range(1, len(seen) + 1) for some in combinations(seen, size)):
            assert top_share(reduce(operator.and_, chosen), class_of) <= 1 / l
    assert 0 < audit_series(str(series.folder), series.history).worst_share <= 1 / l


def test_solving_all_releases_together_settles_nobodys_value(tmp_path):
    """People move about, so that free regrouping would soon leave one assignment of the values."""
    series, random = Series(tmp_path, sensitive=NEGATIVE, l=4), np.random.default_rng(0)
    possible = [set(positive) for positive in combinations(range(16), 4)]
    groupings = set()
    for _ in range(8):
        series.publish(people("pnnn" * 4, random.permutation(16)))
        possible = [each for each in possible if all(len(each & members) == 1 for members in series.clusters)]
        groupings.add(frozenset(map(frozenset, series.clusters)))
    assert len(groupings) == 8
    assert len(possible) == 4
    assert Counter(person for each in possible for person in each) == Counter(range(16))


def test_a_newcomer_takes_a_seat_only_with_its_exact_value(tmp_path):
    """Otherwise the values that stay would be those of the people who stay."""
    series = Series(tmp_path, sensitive={"value": Sensitive(bands=10)})
    series.publish(people([11, 22, 33]))
    manifest = series.publish(pl.concat([people([11]), people([22, 35], first=5)]), outliers="suppress")
    assert (manifest.newcomers, manifest.counterfeits, series.sets[0]) == (1, 1, {11, 22, 33})


def test_separate_withholds_a_change_within_a_band(tmp_path):
    series, table = (
        Series(tmp_path, sensitive={"value": Sensitive(bands=10)}, l=2),
        people([11, 22, 15, 35, 45, 55]),
    )
    series.publish(table)
    assert series.publish(with_value(table, 0, 15), changes="separate").withheld_for_change == 1
    assert series.publish(with_value(table, 0, 45), changes="separate").separated == 1
    assert series.sets[0] == {45, 55}


def test_nearly_unique_values_are_warned_of(tmp_path):
    with pytest.warns(ld.LdivWarning, match="Replace each value by its band"):
        Series(tmp_path, sensitive={"value": Sensitive(bands=10)}).publish(people(range(100)))


def test_a_cleared_person_who_changes_is_withheld_and_returns_with_the_same_others(series):
    changed = with_value(CLINIC, 7, "p")
    manifest = series.publish(changed)
    cover = absent(series, changed)
    assert (manifest.withheld, manifest.withheld_for_change, manifest.counterfeits) == (3, 1, 0)
    assert 7 in cover < CLEARED
    series.publish(changed.with_columns(pl.col("age") * 2), changes="separate")
    assert absent(series, changed) == cover
    assert series.publish(CLINIC).returned == 3
    assert set(series.sets) == EVERYONE


def test_a_cleared_person_who_returns_with_a_protected_value_is_covered_too(series):
    series.publish(CLINIC.filter(pl.col("id") != 7))
    assert series.publish(with_value(CLINIC, 7, "p")).withheld == 3
    assert 7 in absent(series, CLINIC) < CLEARED


@pytest.mark.parametrize("leaver", range(3))
def test_who_leaves_a_cover_makes_no_difference_to_the_others(series, leaver):
    changed = with_value(CLINIC, 7, "p")
    series.publish(changed)
    cover = absent(series, changed)
    gone = sorted(cover)[leaver]
    for table in (changed, CLINIC):
        table = table.filter(pl.col("id") != gone)
        series.publish(table)
        assert cover - {gone} <= absent(series, table)
        assert len(absent(series, table)) == 3 or (table["value"] == "p").sum() == 1


def test_a_second_change_inside_a_cover_brings_more_others(series):
    series.publish(with_value(CLINIC, 7, "p"))
    cover = absent(series, CLINIC)
    assert series.publish(with_value(CLINIC, [*sorted(cover)[:2], 7], "p")).withheld >= 6


def test_the_others_are_drawn_evenly(tmp_path):
    series, table = Series(tmp_path, sensitive=NEGATIVE, effort="fast"), people("n" * 600 + "p")
    series.publish(table)
    series.publish(with_value(table, list(range(60)), "p"))
    others = absent(series, table) - set(range(60))
    assert len(others) == 120
    assert 40 < sum(person > 330 for person in others) < 80


@pytest.mark.parametrize("changes", ["withhold", "separate"])
def test_too_many_changes_to_hide_are_refused(series, changes):
    with pytest.raises(ld.InfeasibleError, match=r"Of 12 rows.*5 now have a protected value.*Too few others"):
        series.publish(with_value(CLINIC, [3, 5, 7, 9, 11], "p"), changes=changes, outliers="suppress")


@pytest.mark.parametrize("changed", [[7], [6, 7]])
def test_separate_publishes_a_change_among_cleared_people_alone(series, changed):
    table = pl.concat([with_value(CLINIC, changed, "p"), people("nnn", [61] * 3, 20)])
    manifest = series.publish(table, changes="separate")
    suspects = {person for person, held in series.sets.items() if "p" in held} - {0, 1, 2}
    assert (manifest.withheld, manifest.counterfeits, manifest.separated) == (0, 0, len(suspects))
    assert set(changed) < suspects < CLEARED
    assert len(suspects) == 3 * len(changed)
    series.publish(CLINIC)  # The first table again: its clusters would now tell who is harmless.
    assert all("p" in series.sets[person] for person in suspects)


def test_changes_inside_a_signature_are_published(series):
    manifest = series.publish(with_value(with_value(CLINIC, 0, "n"), 1, "p"))
    assert (manifest.changed, manifest.withheld, manifest.counterfeits) == (2, 0, 0)
    manifest = series.publish(with_value(CLINIC, 0, "n"))
    assert manifest.withheld == 0
    assert all(series.counts[person] == Counter("pnn") for person in range(3))


def test_leaving_a_signature_for_the_only_other_value_is_covered(tmp_path):
    series, table = Series(tmp_path, sensitive=NEGATIVE), people("pnn" * 3 + "qnn")
    series.publish(table)
    assert series.publish(with_value(table, 1, "q"), changes="separate").withheld == 3
    assert 1 in absent(series, table) <= set(range(9))


def test_a_cleared_person_never_fills_a_gap(series):
    table = CLINIC.filter(pl.col("id") != 1).with_columns(age=pl.when(id=3).then(1).otherwise("age"))
    assert series.publish(table).counterfeits == 1
    assert (series.counts[0], series.sets[3]) == (Counter("pnn"), {"n"})


@pytest.mark.parametrize("values", ["n", "p", "pn"])
def test_fewer_than_l_newcomers_wait_whatever_they_hold(series, values):
    manifest = series.publish(pl.concat([CLINIC, people(values, first=20)]))
    assert (manifest.newcomers, manifest.withheld) == (0, len(values))


def test_newcomers_hide_one_another_before_they_fill_gaps(series):
    manifest = series.publish(pl.concat([CLINIC.filter(pl.col("id") != 1), people("qnn", [90, 1, 91], 20)]))
    assert (manifest.newcomers, manifest.counterfeits) == (3, 1)
    assert {20, 21, 22} in series.clusters


def test_newcomers_who_are_all_protected_wait(series):
    assert series.publish(pl.concat([CLINIC, people("qqq", first=40)])).withheld == 3


@pytest.mark.parametrize(("values", "waiting"), [("pnnp", 4), ("pnnpnpnn", 8), ("pnnpnn", 0)])
def test_a_protected_newcomer_does_not_wait_alone(tmp_path, values, waiting):
    series, table = Series(tmp_path, sensitive=NEGATIVE, gaps="withhold"), people("pnn" + "n" * 12)
    series.publish(table)
    assert series.publish(pl.concat([table, people(values, first=70)])).withheld == waiting


def test_newcomers_are_completed_with_harmless_counterfeits(tmp_path):
    series, table = Series(tmp_path, sensitive=NEGATIVE, k=5), people("pnnnn" + "n" * 10, np.arange(15) // 5)
    series.publish(table)
    manifest = series.publish(pl.concat([table, people("pnn", first=40)]))
    assert (manifest.withheld, manifest.counterfeits, series.counts[40]) == (0, 2, Counter("pnnnn"))


def test_k_counts_counterfeits_unless_gaps_are_withheld(tmp_path):
    series, table = Series(tmp_path, sensitive=NEGATIVE, k=5), people("pnnnn" + "n" * 10, np.arange(15) // 5)
    assert series.publish(table).factor is None
    assert series.publish(table[1:], gaps="withhold").withheld == 4
    assert audit_series(str(series.folder), series.history).fewest_people == 5
    assert series.publish(table[1:]).counterfeits == 1
    assert audit_series(str(series.folder), series.history).fewest_people == 4


@pytest.mark.parametrize("form", ["ranges", "labels", "anatomy"])
@pytest.mark.parametrize("values", [(None, "=1", "a,b"), (0.5, 10.25, 1e30)])
def test_a_text_release_is_checked_by_the_values_that_it_stands_for(tmp_path, form, values):
    setting = Sensitive(harmless=[values[0]], bands=10 if values[0] else None)
    series = Series(tmp_path, sensitive={"value": setting}, form=form, gaps="withhold")
    table = people([values[0]] * 13 + list(values[1:]))
    series.publish(table, "0.csv")
    assert series.publish(with_value(table, 0, values[1]), "1.tsv").withheld == 3
    assert audit_series(str(series.folder), series.history).worst_share == 1 / 3


def test_order_threads_and_reruns_do_not_change_a_skewed_series(tmp_path):
    one, other = (Series(tmp_path / name, sensitive=NEGATIVE, k=6, changes="separate") for name in "ab")
    for day in (0, 10, 20, 20):
        table = ld.demo.screenings(300, day=day).select(
            "age", id="patient_id", tag="patient_id", value=pl.col("result").str.head(1)
        )
        last = getattr(one, "release", None)
        one.publish(table, threads=1)
        other.publish(table.sample(fraction=1, shuffle=True, seed=day), threads=3)
        assert_frame_equal(one.release, other.release)
    assert_frame_equal(one.release, last)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 4}, "made with k=3"),
        ({"sensitive": "value"}, "another harmless="),
        ({"sensitive": {"value": Sensitive(harmless=["n"], classes=1)}}, "another classes="),
        ({"sensitive": {"value": Sensitive(t=0.2)}, "l": None}, "cannot keep t= on column 'value': "),
        ({"sensitive": {"value": Sensitive(l=3, distinct=2)}}, "cannot keep distinct= on column 'value': "),
        ({"sensitive": ["value", "tag"], "keep": []}, "cannot keep several sensitive columns: "),
        ({"repeats": "together"}, "cannot keep repeats='together': "),
    ],
)
def test_another_rule_is_refused_by_name(series, options, message):
    with pytest.raises(ld.InputError, match=message):
        series.publish(CLINIC, **options)


def test_a_release_of_several_columns_without_a_history_is_warned_of(tmp_path):
    series, table = Series(tmp_path), people("abcdef").with_columns(other=pl.col("id").cast(pl.String))
    series.publish(table, sensitive=["other", "value"], history=None)
    with pytest.warns(ld.LdivWarning, match="published without a history"):
        series.publish(table)
    with pytest.warns(ld.LdivWarning, match="under a history, and this release is not"):
        series.publish(table, sensitive=["other", "value"], history=None)


def alone(snapshot, state, lasting, free):
    return lasting


def all_ended(snapshot, state):
    return state.covers.with_columns(end=pl.lit(len(state.releases), pl.Int32))


def among_newcomers(snapshot, *_):
    return np.where(snapshot.outside | (snapshot.persons < 0), 0, -1).astype(np.int32)


def unseated(snapshot, signatures, state):
    return np.full(len(signatures), -1, np.int32)


@pytest.mark.parametrize(
    ("module", "name", "fault", "message"),
    [
        (covers, "with_new", alone, "withheld without enough others"),
        (separation, "regrouped", among_newcomers, "shares a protected value with others who were not"),
        (building, "seats_of", unseated, "no seat of their own"),
    ],
)
def test_a_faulty_release_is_not_published(series, monkeypatch, module, name, fault, message):
    monkeypatch.setattr(module, name, fault)
    table = pl.concat([with_value(CLINIC, 7, "p"), people("nn", first=20)])
    with pytest.raises(ld.AuditError, match=message):
        series.publish(table, changes="separate" if module is separation else "withhold")


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("remaining", all_ended, "without the others that they were withheld with"),
        ("stand_ins", lambda *_: [], "withheld among too few others"),
    ],
)
def test_a_cover_that_is_broken_up_is_not_published(series, monkeypatch, name, fault, message):
    table = with_value(CLINIC, 7, "p")
    series.publish(table)
    monkeypatch.setattr(covers, name, fault)
    with pytest.raises(ld.AuditError, match=message):
        series.publish(table.filter(pl.col("id") != min(absent(series, table) - {7})))


def test_clearing_someone_who_hid_a_value_is_not_published(series, monkeypatch):
    take_snapshot = building.take_snapshot

    def careless(*arguments):
        snapshot = take_snapshot(*arguments)
        return replace(snapshot, signatures=snapshot.signatures.list.head(0))

    monkeypatch.setattr(building, "take_snapshot", careless)
    with pytest.raises(ld.AuditError, match="who hid a protected value is shown among harmless ones"):
        series.publish(CLINIC[1:])


def test_the_frozen_history_of_version_2_still_binds(tmp_path, capsys):
    """It holds CLINIC, and then the same with a positive 7."""
    series, table = (
        Series(shutil.copytree(SAMPLE, tmp_path / "site"), sensitive=NEGATIVE),
        with_value(CLINIC, 7, "p"),
    )
    series.read(series.folder / "1.parquet")
    cover = absent(series, table)
    assert series.publish(table[1:], "2.parquet").counterfeits == 1
    assert absent(series, table[1:]) == cover > {7}
    assert series.counts[1] == Counter("pnn")
    assert cli.main(["audit", str(series.folder), "--history", str(series.history), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["releases"], found["worst_share"], found["fewest_people"]) == (3, 1 / 3, 2)
