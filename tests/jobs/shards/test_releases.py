"""Releases in shards: what they hold, and what they prove."""

from collections import Counter

import generated
import numpy as np
import polars as pl
import pytest
import scorer
from oracle import optimum
from polars.testing import assert_frame_equal
from tables import shuffled

import ldiv_polars as ld
from ldiv_polars.demo import patients
from ldiv_polars.errors import LdivWarning
from ldiv_polars.jobs.shards import cuts
from ldiv_polars.jobs.shards.cuts import CutLimits, cut
from ldiv_polars.rules.quota import quota

QI = ["age", "sex", "postcode", "admitted"]

pytestmark = pytest.mark.usefixtures("several_pieces")


def labels_of(release, rows):
    """Each source row's cluster, from the kept column `row`."""
    assert release["row"].is_unique().all()
    return pl.DataFrame({"row": range(rows)}).join(release, on="row", how="left").sort("row")["cluster"]


def skewed(random, rows):
    """Values that follow the first column, on few points or many, in strata of very different sizes."""
    x, y = random.integers(random.choice([1, 3, 1000]), size=(2, rows))
    values = int(random.choice([4, 9, 60]))
    noise = (random.random(rows) ** random.choice([1, 2, 6]) * values).astype(int)
    value = np.where(random.random(rows) < random.choice([0, 0.8]), x * values // (x.max() + 1), noise)
    stratum = (random.random(rows) ** 12 * 9).astype(int)
    table = {"x": x, "y": y.astype(str), "value": value.astype(str), "stratum": stratum, "row": range(rows)}
    return pl.DataFrame(table)


def test_a_cut_divides_the_quota_exactly():
    random = np.random.default_rng(0)
    for _ in range(1500):
        l, entries = int(random.integers(2, 6)), int(random.integers(6, 30))
        classes = 1 + (random.random(entries) ** 2 * 9).astype(np.int64)
        counts = random.integers(1, random.choice([2, 6, 300]), entries)
        totals = np.bincount(classes, counts).astype(np.int64)
        whole = quota(totals, l)
        if whole.clusters:
            popular = totals > whole.clusters
            limits = CutLimits(popular, l - int(popular.sum()), 1)
            left, *quotas = cut(classes, counts, int(random.integers(entries)), whole.clusters, limits)
            assert ((left >= 0) & (left <= counts)).all()
            halves = [quota(np.bincount(classes, half).astype(np.int64), l) for half in (left, counts - left)]
            assert [half.clusters for half in halves] == quotas
            assert sum(half.outliers for half in halves) == whole.outliers


@pytest.mark.parametrize("seed", range(8))
def test_shards_suppress_the_fewest_rows_and_tell_the_truth(publish, seed):
    random = np.random.default_rng(seed)
    frame, l = skewed(random, 900), int(random.integers(2, 5))
    sensitive, by = None if seed % 4 == 3 else "value", ["stratum"] * (seed % 2)
    options = {"by": by, "keep": ["row"], "metric": ["gower", "euclidean", "chebyshev"][seed % 3]}
    whole, _ = publish(frame, ["x", "y"], sensitive, l, **options)
    manifest, release = publish(frame, ["x", "y"], sensitive, l, shard_rows=200, **options)
    assert manifest.shards > 2
    assert (manifest.rows, manifest.suppressed) == (whole.rows, whole.suppressed)
    assert manifest.lower_bound <= min(whole.max_radius, manifest.max_radius)
    both = release.join(frame, on="row", suffix="_true")
    assert both.height == release["row"].n_unique() == manifest.rows
    assert (
        both.select(pl.col("x").is_between("x_min", "x_max") & pl.col("y_true").is_in("y")).to_series().all()
    )
    assert all((both[name] == both[f"{name}_true"]).all() for name in (*by, sensitive) if name)
    assert release["cluster"].unique(maintain_order=True).to_list() == list(range(manifest.clusters))
    assert ld.audit(release, [*by, "x_min", "x_max", "y"], sensitive).l >= l


def test_the_bound_holds_against_brute_force_where_a_shards_own_would_not(publish):
    random, worse, shares = np.random.default_rng(1), 0, []
    while len(shares) < 20:
        points, l = random.integers(random.choice([4, 100]), size=(11, 2)), int(random.integers(2, 4))
        values = (random.random(11) ** random.choice([1, 2]) * 5).astype(np.int32)
        plain = len(shares) % 5 == 0
        if len(set(values)) < l:
            continue
        unit = points / np.ptp(points, axis=0)
        best = optimum(np.abs(unit[:, None] - unit).mean(axis=2), None if plain else values, l).r_star
        frame = pl.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})
        manifest, _ = publish(frame, ["x", "y"], None if plain else "value", l, shard_rows=4)
        assert manifest.lower_bound <= best + 1e-12 <= manifest.max_radius + 2e-12
        worse += manifest.max_radius > best + 1e-9
        shares.append(manifest.lower_bound / best if best else 1.0)
    assert worse > 3
    assert np.mean(shares) > 0.7


def test_the_manifest_agrees_with_the_scorer(publish):
    frame, qi, sensitive = generated.uniform(8000)
    whole, _ = publish(frame, qi, sensitive, 5)
    numbered = frame.with_columns(row=pl.int_range(pl.len()))
    manifest, release = publish(numbered, qi, sensitive, 5, keep="row", shard_rows=1000)
    score = scorer.score(frame, qi, sensitive, labels_of(release, frame.height))
    assert (score.all_distinct, score.smallest_group, manifest.shards) == (True, 5, 8)
    assert (manifest.ncp, manifest.max_radius) == pytest.approx((score.ncp, score.max_radius))
    assert manifest.ncp <= 1.15 * whole.ncp
    assert 0.8 * whole.lower_bound <= manifest.lower_bound <= whole.max_radius


@pytest.mark.parametrize("form", ["ranges", "labels", "centers", "anatomy"])
def test_the_release_is_a_function_of_the_set_of_rows(publish, tmp_path, form):
    frame = patients(1500).with_columns(pl.col("sex").cast(pl.Categorical), tags=pl.concat_list("insurance"))
    qi = {"age": None, "sex": None, "postcode": ld.Hierarchy.from_prefixes()}
    options = {"form": form, "keep": ["tags"], "id": "patient_id", "shard_rows": 400}
    first, release = publish(frame, qi, "diagnosis", 4, threads=1, **options)
    (tmp_path / "in").mkdir()
    for number, rows in enumerate(shuffled(frame).iter_slices(650)):
        rows.write_parquet(tmp_path / "in" / f"{number}.parquet", row_group_size=111)
    second, again = publish(tmp_path / "in", qi, "diagnosis", 4, threads=2, **options)
    assert first == second
    assert_frame_equal(release, again)
    assert release.schema == frame.ldiv.anonymize(qi, "diagnosis", 4, form=form, keep=["tags"]).schema


@pytest.mark.parametrize("keep", [[], ["row"]])
def test_one_point_may_hold_more_rows_than_a_shard(publish, sizes, keep):
    row = pl.int_range(3000)
    frame = pl.select(x=pl.when(row < 2400).then(7).otherwise(row), value=(row % 4).cast(pl.String), row=row)
    manifest, release = publish(frame, ["x"], "value", 3, keep=keep, shard_rows=500)
    assert max(sizes) <= 625
    assert Counter(release["value"]) == Counter(frame["value"])
    assert (release["x_min"] == release["x_max"]).sum() >= 2390
    assert manifest.suppressed == 0
    assert_frame_equal(release, publish(shuffled(frame), ["x"], "value", 3, keep=keep, shard_rows=500)[1])


def test_no_row_strays_across_a_cut_between_feasible_categories(publish):
    row = pl.int_range(1000)
    frame = pl.select(x=row % 7, side=row < 502, value=row % 11)
    _, release = publish(frame, ["x", "side"], "value", 5, shard_rows=500)
    assert (release["side"].list.len() == 1).all()


def test_a_value_of_nearly_all_rows_does_not_swell_a_shard(publish, sizes):
    row = pl.int_range(3000)
    frame = pl.select(x=row, value=pl.when(row < 9).then(row).otherwise(-1))
    manifest, _ = publish(frame, ["x"], "value", 4, shard_rows=500)
    assert max(sizes) <= 625
    assert (manifest.rows, manifest.clusters) == (12, 3)


@pytest.mark.parametrize("common", [0.2, 0.9])
def test_rare_values_share_a_class(publish, monkeypatch, common):
    monkeypatch.setattr(cuts, "WATCHED_VALUES", 1)
    random = np.random.default_rng(2)
    x = random.random(4000)
    frame = pl.DataFrame({"x": x, "value": np.where(x < common, -1, x.argsort().argsort() // 3).astype(str)})
    manifest, _ = publish(frame, ["x"], "value", 4, shard_rows=800)
    assert manifest.suppressed == frame.ldiv.feasibility("value", 4).outliers


def test_numbers_and_parts_follow_from_what_is_published(tmp_path):
    """Far-apart families force one clustering, so other cuts must not show in the release."""
    row = pl.int_range(1200)
    frame = pl.select(x=row // 3 % 20, y=row // 60, value=row % 3)
    releases = []
    for rows in (300, 310, 600):
        ld.publish(frame, tmp_path / str(rows), ["x", "y"], "value", 3, shard_rows=rows)
        releases.append([pl.read_parquet(part) for part in sorted((tmp_path / str(rows)).iterdir())])
    assert [len(parts) for parts in releases] == [4, 4, 2]
    assert_frame_equal(pl.concat(releases[0]), pl.concat(releases[2]))
    for part, same in zip(releases[0], releases[1], strict=True):
        assert_frame_equal(part, same)
        assert min(part["x_min"].n_unique(), part["y_min"].n_unique()) > 15


def test_scales_and_spellings_are_the_whole_tables(publish):
    frame = patients(2000).with_columns(
        pl.when(pl.col("age") > 80).then(pl.col("diagnosis").str.to_uppercase()).otherwise("diagnosis"),
        latitude=pl.col("age") - 40.5,
        longitude=(pl.col("admitted").dt.ordinal_day() / 10 + 340) % 360 - 180,
    )
    qi = {"place": ld.Geo("latitude", "longitude"), "sex": ld.Ordinal(["Male", "Female"])}
    with pytest.warns(LdivWarning, match="spelling") as caught:
        _, release = publish(frame, qi, "diagnosis", 3, shard_rows=500)
    assert len(caught) == 1
    assert set(release["diagnosis"]) == set(patients(2000)["diagnosis"])


def test_the_guards_see_across_pieces(tmp_path):
    frame, target = patients(2000), tmp_path / "out.parquet"
    twice = pl.concat([frame, frame.head(2).with_columns(pl.col("patient_id").str.to_lowercase())])
    with pytest.raises(ld.InputError, match="2 keys with several rows"):
        ld.publish(twice, target, QI, "diagnosis", 3, id="patient_id", shard_rows=500)
    coded = frame.with_columns(code=pl.col("diagnosis").str.to_lowercase())
    with pytest.warns(LdivWarning) as caught:
        ld.publish(
            coded, target, QI, "diagnosis", 3, keep=["patient_id", "code", "insurance"], shard_rows=1000
        )
    key, telling = (str(warning.message) for warning in caught)
    assert "'patient_id' looks like a key" in key
    assert "'code' determines" in telling


@pytest.mark.parametrize("by", [[], ["sex", "insurance"]])
def test_an_infeasible_table_is_refused_in_the_same_words(tmp_path, by):
    messages = []
    for shard_rows in (None, 300):
        with pytest.raises(ld.InfeasibleError) as error:
            ld.publish(
                patients(1500), tmp_path / "o.pq", "age", "diagnosis", 11, by=by, shard_rows=shard_rows
            )
        messages.append(str(error.value))
    assert messages[0] == messages[1]
