"""Repeated releases that keep each person's set of sensitive values: m-invariance, with m = l."""

from ldiv_polars.jobs.history.protocol import StaleError, check, commit, published, run, stage
from ldiv_polars.jobs.history.store import holds_releases

__all__ = ["StaleError", "check", "commit", "holds_releases", "published", "run", "stage"]
