"""Shards under every rule."""

import warnings

import numpy as np
import polars as pl
import pytest
from oracle import optimum
from polars.testing import assert_frame_equal
from rule_oracle import column, is_valid, least_radius
from tables import shuffled

import ldiv_polars as ld
from ldiv_polars import Sensitive
from ldiv_polars.files import memory
from ldiv_polars.jobs.shards import intake, solving
from ldiv_polars.rules.coded import CodedRule

pytestmark = [
    pytest.mark.usefixtures("several_pieces"),
    pytest.mark.filterwarnings("ignore:.*(Suppressing|determines|no value that matches)"),
]

TOGETHER = {"id": "person", "repeats": "together"}
RULES = {
    "harmless": ({"a": Sensitive(l=4, harmless=[0])}, {}),
    "bands": ({"b": Sensitive(l=3, bands=4)}, {}),
    "k": ({"a": Sensitive(l=3)}, {"k": 7}),
    "distinct": ({"a": Sensitive(distinct=4)}, {"k": 5}),
    "t": ({"b": Sensitive(t=0.12)}, {"k": 4}),
    "several": ({"a": Sensitive(l=2), "b": Sensitive(l=3, t=0.2)}, {}),
    "together": ({"a": Sensitive(l=3)}, {"k": 4, **TOGETHER}),
}


def visits(random, rows, skew):
    """Values that follow the first column, in strata of very different sizes. A person's rows lie close."""
    person = np.sort(random.integers(rows * 2 // 3, size=rows))
    x, y = random.integers(random.choice([3, 1000]), size=(2, rows))[:, person]
    along = (x + random.random(rows)) / (x.max() + 1)
    a, b = (
        (np.where(random.random(rows) < 0.6, along, random.random(rows)) ** skew * values).astype(int)
        for values in (6, 20)
    )
    stratum = (random.random(rows) ** 12 * 6).astype(int)[person]
    table = {"x": x, "y": y, "a": a, "b": b, "stratum": stratum, "person": person.astype(str)}
    return pl.DataFrame(table).with_row_index("row")


def coded(frame, sensitive, k=1, id=None, **_):
    columns = []
    for name, each in sensitive.items():
        values, codes = np.unique(frame[name].to_numpy() // (each.bands or 1), return_inverse=True)
        harmless = np.flatnonzero(np.isin(values, each.harmless))
        columns.append(column(codes, each.l or 0, harmless, each.distinct or 0, each.t or np.inf, True))
    persons = None if id is None else np.unique(frame[id].to_numpy(), return_inverse=True)[1]
    return CodedRule(max(k, *(each.l for each in columns)), tuple(columns), persons)


def check_release(publish, sizes, frame, sensitive, options):
    manifest, release = publish(frame, ["x", "y"], sensitive, keep=["row"], shard_rows=200, **options)
    assert manifest.suppressed == frame.ldiv.feasibility(sensitive, **options).outliers
    assert release["row"].n_unique() == frame.height - manifest.suppressed
    assert max(sizes) <= 250
    kept = frame[release["row"]]
    rule = coded(kept, sensitive, **options)
    clusters = release.with_row_index().group_by("cluster").agg("index")["index"]
    assert all(is_valid(rule, rows.to_numpy()) for rows in clusters)
    if "id" in options:
        assert frame["person"].is_in(kept["person"].implode()).sum() == kept.height
    return manifest


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("skewed", [False, True])
def test_every_cluster_is_valid_and_no_more_rows_go_than_in_one_piece(publish, sizes, name, skewed):
    frame = visits(np.random.default_rng([list(RULES).index(name), skewed]), 700, 4 if skewed else 1)
    sensitive, options = RULES[name]
    manifest = check_release(publish, sizes, frame, sensitive, options | {"by": ["stratum"] * skewed})
    assert skewed or not manifest.suppressed
    assert manifest.factor is None


@pytest.mark.parametrize("name", ["several", "together"])
def test_the_release_is_a_function_of_the_set_of_rows(publish, monkeypatch, name):
    frame, (sensitive, options) = visits(np.random.default_rng(3), 900, 4), RULES[name]
    frame = frame.with_columns(pl.col("x", "y") % 3)
    first, release = publish(frame, ["x", "y"], sensitive, shard_rows=250, **options)
    monkeypatch.setattr(intake, "LEAST_PIECE_ROWS", 1)
    second, again = publish(shuffled(frame), ["x", "y"], sensitive, shard_rows=250, **options)
    assert first.suppressed > 0
    assert first == second
    assert_frame_equal(release, again)


def test_two_columns_that_leave_no_room_are_cut_exactly(publish, sizes):
    row, random = np.arange(1200), np.random.default_rng(4)
    noisy = (row + random.normal(0, 300, (2, 1200))).argsort().argsort()
    frame = pl.DataFrame({"x": row, "y": 0, "a": noisy[0] // 400, "b": noisy[1] // 600, "row": row})
    assert not check_release(publish, sizes, frame, {"a": Sensitive(l=3), "b": Sensitive(l=2)}, {}).suppressed


def test_halves_that_would_only_just_meet_t_are_avoided(publish):
    random, side = np.random.default_rng(9), np.arange(1200) % 2 == 0
    high = np.arange(1200) // 2 < np.where(side, 62, 238)
    frame = pl.DataFrame({"x": random.random(1200), "y": random.random(1200), "side": side, "high": high})
    given = frame, ["x", "y", "side"], {"high": Sensitive(t=0.15)}
    assert publish(*given, k=5, shard_rows=600)[0].ncp < 1.3 * publish(*given, k=5)[0].ncp


@pytest.mark.parametrize("name", RULES)
def test_the_bound_holds_against_brute_force(publish, name):
    random, (sensitive, options), shares = np.random.default_rng(5), RULES[name], []
    options = options | {"k": 4} if "k" in options else options
    while len(shares) < 2:
        frame = visits(random, 10, 1)
        rule, points = coded(frame, sensitive, **options), frame.select("x", "y").to_numpy()
        if not is_valid(rule, np.arange(10)) or not np.ptp(points, axis=0).all():
            continue
        unit = points / np.ptp(points, axis=0)
        matrix, codes = np.abs(unit[:, None] - unit).mean(axis=2), rule.columns[0].codes
        if name in ("harmless", "bands"):
            colours = np.where(rule.columns[0].protected[codes], codes, 10 + np.arange(10))
            best = optimum(matrix, colours.astype(np.int32), rule.size).r_star
        else:
            best = least_radius(matrix, rule)
        manifest, _ = publish(frame, ["x", "y"], sensitive, shard_rows=5, **options)
        assert manifest.lower_bound <= best + 1e-12 <= manifest.max_radius + 2e-12
        shares.append(manifest.lower_bound / best if best else 1.0)
    assert np.mean(shares) > 0.4


@pytest.mark.parametrize("name", ["k", "together"])
def test_refusals_and_warnings_are_those_of_one_piece(tmp_path, name):
    frame, (sensitive, options), said = visits(np.random.default_rng(6), 900, 4), RULES[name], []
    for shard_rows in (None, 300):
        given = options | {"shard_rows": shard_rows, "effort": "fast"}
        with pytest.raises(ld.InfeasibleError) as error:
            ld.publish(frame, tmp_path / "o.pq", ["x"], sensitive, **given)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ld.publish(frame, tmp_path / "o.pq", ["x"], sensitive, outliers="suppress", **given)
        said.append([str(error.value), *(str(w.message) for w in caught if "Suppr" in str(w.message))])
    assert said[0] == said[1]
    assert len(said[0]) == 2


def test_a_person_in_two_strata_is_refused(publish):
    frame = visits(np.random.default_rng(7), 900, 1).with_columns(stratum=pl.col("row") % 2)
    with pytest.raises(ld.InputError, match="whose rows differ in 'stratum'"):
        publish(frame, ["x"], None, 2, by="stratum", shard_rows=300, **TOGETHER)


def test_too_few_people_in_a_cluster_are_caught_before_the_ids_go(publish, monkeypatch):
    solve = solving.solve_frame

    def by_rows(rows, options, layout, prove):
        return solve(rows.with_columns(person=pl.int_range(pl.len())), options, layout, prove)

    monkeypatch.setattr(solving, "solve_frame", by_rows)
    with pytest.raises(ld.AuditError, match="fewer than 4 people"):
        publish(visits(np.random.default_rng(8), 600, 1), ["x"], None, 4, shard_rows=300, **TOGETHER)


def test_a_person_in_two_shards_is_caught(publish, monkeypatch):
    monkeypatch.setattr(intake, "count_people", lambda *_: 1)
    with pytest.raises(ld.AuditError, match="several shards"):
        publish(visits(np.random.default_rng(8), 600, 1), ["x"], None, 4, shard_rows=300, **TOGETHER)


def test_rows_that_can_only_be_one_cluster_must_fit_in_memory(publish, monkeypatch):
    row = pl.int_range(600)
    frame, rule = pl.select(x=row, a=row.clip(upper_bound=2)), {"a": Sensitive(distinct=3)}
    assert publish(frame, ["x"], rule, shard_rows=200)[0].clusters == 1
    monkeypatch.setattr(memory, "most_rows", lambda _: 300)
    with pytest.raises(ld.InputError, match="No way was found to cut 600 rows"):
        publish(frame, ["x"], rule, shard_rows=200)
