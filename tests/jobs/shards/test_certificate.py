"""What raises the bound and lowers the radius after the shards are solved."""

import numpy as np
import polars as pl
import pytest
import scorer
from polars.testing import assert_frame_equal
from tables import shuffled

from ldiv_polars import Sensitive
from ldiv_polars.demo import patients
from ldiv_polars.jobs.shards import clustering, repair

pytestmark = pytest.mark.usefixtures("several_pieces")


def test_rows_that_a_cut_parts_from_their_like_are_brought_back(publish, monkeypatch):
    """Each of two shards gets half of a small island, and must join it to the mainland."""
    row, island = pl.int_range(1204), pl.int_range(1204) >= 1200
    x = pl.when(island).then((row - 1200) * 8 + 588).otherwise(row)
    frame = pl.select(x=x, y=island, value=row % 4, row=row)
    given = ["x", "y"], "value", 4
    monkeypatch.setattr(repair, "REPAIRED_SHARE", 4.0)
    manifest, release = publish(frame, *given, keep=["row"], shard_rows=602)
    assert_frame_equal(release, publish(shuffled(frame), *given, keep=["row"], shard_rows=602)[1])
    score = scorer.score(frame, *given[:2], release.sort("row")["cluster"])
    assert (manifest.ncp, manifest.max_radius) == pytest.approx((score.ncp, score.max_radius))
    assert manifest.ratio <= 3
    monkeypatch.setattr(clustering, "LOOSE", np.inf)
    assert publish(frame, *given, shard_rows=602)[0].ratio > 20


@pytest.mark.parametrize(
    ("rule", "k"), [(Sensitive(l=2), None), (Sensitive(l=2), 4), (Sensitive(t=0.2), None)]
)
def test_a_crowd_of_one_value_raises_the_bound(publish, monkeypatch, rule, k):
    """Every row has others close by, but too few for the whole crowd."""
    row = pl.int_range(1200)
    frame = pl.select(x=row, value=pl.when((row < 400) & (row % 8 > 0)).then(0).otherwise(1 + row % 7))
    manifest, _ = publish(frame, ["x"], {"value": rule}, k=k, shard_rows=400)
    assert 0.1 < manifest.lower_bound <= publish(frame, ["x"], {"value": rule}, k=k)[0].max_radius
    monkeypatch.setattr(clustering, "crowding_bound", lambda *given: given[-1])
    assert publish(frame, ["x"], {"value": rule}, k=k, shard_rows=400)[0].lower_bound < 0.01


def test_categories_that_need_not_mix_are_kept_apart(publish):
    frame = patients(2500).with_columns(postcode=pl.int_range(pl.len()) // 6 % 30)
    frame = frame.with_columns(pl.col("postcode").cast(pl.String))
    manifest, release = publish(frame, ["age", "postcode"], "diagnosis", 4, shard_rows=900)
    assert (release["postcode"].list.len() == 1).all()
    assert manifest.ratio <= 2 + 1e-9
    assert manifest.lower_bound <= publish(frame, ["age", "postcode"], "diagnosis", 4)[0].max_radius


def test_a_category_that_must_mix_gives_its_distance_as_the_bound(publish, monkeypatch):
    monkeypatch.setattr(clustering, "crowding_bound", lambda *given: given[-1])
    row = pl.int_range(900)
    frame = pl.select(x=row, side=row % 3 == 0, value=pl.when(row % 9 < 4).then(0).otherwise(row % 7 + 1))
    manifest, _ = publish(frame, ["x", "side"], "value", 2, shard_rows=300)
    assert (manifest.suppressed, manifest.lower_bound) == (0, 0.5)
