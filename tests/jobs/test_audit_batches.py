"""An audit in batches gives the verdict and the figures of an audit in one piece."""

from dataclasses import asdict

import polars as pl
import pytest
from tables import shuffled

import ldiv_polars as ld
from ldiv_polars import Sensitive
from ldiv_polars.demo import patients
from ldiv_polars.files.release_file import read_metadata
from ldiv_polars.jobs import audit_batches
from ldiv_polars.jobs.audit_file import audit_file

RULES = {
    "ranges": ("diagnosis", {"l": 3}),
    "labels": ({"diagnosis": Sensitive(distinct=3), "pay": Sensitive(t=0.2, bands=100)}, {"k": 5}),
    "anatomy": ({"insurance": Sensitive(l=2, harmless=["employer", "public"]), "pay": Sensitive(t=0.3)}, {}),
    "centers": (None, {"k": 4}),
}


@pytest.fixture(scope="module", params=RULES)
def release(request, tmp_path_factory):
    """Its rows and its metadata. Many of its clusters look alike."""
    frame = patients(400).with_columns(pl.col("age") // 20, pay=pl.col("admitted").dt.ordinal_day() * 1.5)
    (sensitive, options), path = RULES[request.param], tmp_path_factory.mktemp("audit") / "release.parquet"
    ld.publish(frame, path, ["age", "sex"], sensitive, form=request.param, effort="fast", **options)
    return pl.read_parquet(path), {"ldiv": read_metadata(path)["ldiv"]}


def figures(audit):
    found = {} if audit is None else asdict(audit)
    columns = found.pop("columns", {})
    return found | {(name, key): each[key] for name, each in columns.items() for key in found}


@pytest.fixture
def verdict(tmp_path, monkeypatch):
    """Audits rows as three parts, in one piece and in batches, and sees that these agree."""

    def verdict(rows, metadata, **settings):
        for number, part in enumerate(rows.iter_slices(-(-rows.height // 3))):
            name = f"part-{number:05}-of-00003.parquet"
            part.write_parquet(tmp_path / name, metadata=metadata, row_group_size=37)
        whole = audit_file(str(tmp_path), settings)
        with monkeypatch.context() as patch:
            patch.setattr(audit_batches, "BATCH_BYTES", 80_000)
            assert len(audit_batches._ends(rows.lazy())) > 4
            batched = audit_file(str(tmp_path), settings)
        assert batched.failure == whole.failure
        assert figures(batched.audit) == pytest.approx(figures(whole.audit), abs=1e-9)
        return batched

    return verdict


def test_a_valid_release_passes_in_any_order(release, verdict):
    rows, metadata = release
    assert verdict(rows, metadata).passed
    assert verdict(shuffled(rows), metadata).audit.rows == 400


def test_a_number_that_comes_again_in_another_part_fails(release, verdict):
    """Each of the two clusters is valid by itself."""
    rows, metadata = release
    again = rows.with_columns(pl.col("cluster").replace(rows["cluster"].max(), 0))
    assert "1 cluster with rows that can be told apart" in verdict(again, metadata).failure


def test_lone_rows_fail_wherever_a_batch_ends(release, verdict):
    rows, metadata = release
    lone = rows.with_columns(cluster=pl.int_range(pl.len(), dtype=pl.UInt32))
    assert "400 clusters with fewer than" in verdict(lone, metadata).failure
    unnumbered = rows.with_columns(pl.col("cluster").replace(0, None))
    assert "no number" in verdict(unnumbered, metadata).failure


def test_t_is_measured_against_the_whole_release(tmp_path_factory, verdict):
    """Every batch but one holds a single value, and is close to itself."""
    row, path = pl.int_range(600), tmp_path_factory.mktemp("audit") / "release.parquet"
    ld.publish(pl.select(x=row, pay=row % 2), path, ["x"], {"pay": Sensitive(t=0.2)}, effort="fast")
    rows = pl.read_parquet(path).with_columns(pay=row // 300)
    assert "further than t=0.2" in verdict(rows, {"ldiv": read_metadata(path)["ldiv"]}).failure


def test_any_table_is_measured_alike(verdict):
    signed = (pl.col("age") // 9 - 5) * (pl.int_range(500) % 2 - 0.5)  # It holds both 0.0 and -0.0.
    rows = patients(500).select(pl.col("sex").cast(pl.Categorical), "diagnosis", age=signed)
    found = verdict(rows, None, qi=["sex", "age"], sensitive="diagnosis", l=9)
    assert (found.passed, found.audit.groups) == (False, rows.select("sex", "age").n_unique())
