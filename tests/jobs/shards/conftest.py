import warnings

import polars as pl
import pytest

import ldiv_polars as ld
from ldiv_polars.errors import LdivWarning
from ldiv_polars.jobs.shards import clustering, intake


@pytest.fixture
def several_pieces(monkeypatch):
    monkeypatch.setattr(intake, "LEAST_PIECE_ROWS", 700)


@pytest.fixture
def publish(tmp_path):
    """Publishes a frame, and gives the manifest and the release."""

    def publish(frame, qi, sensitive, l=None, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(lost most|looks like a key)", LdivWarning)
            options = {"outliers": "suppress", "effort": "fast", **options}
            manifest = ld.publish(frame, tmp_path / "out.parquet", qi, sensitive, l, **options)
        return manifest, pl.read_parquet(manifest.target)

    return publish


@pytest.fixture
def sizes(monkeypatch):
    """The rows of each shard that is solved."""
    found, solve = [], clustering.solve_shard
    monkeypatch.setattr(
        clustering, "solve_shard", lambda *given: found.append(given[-1].rows) or solve(*given)
    )
    return found
