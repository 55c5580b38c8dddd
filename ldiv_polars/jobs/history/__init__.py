"""Repeated releases that keep each person's set of sensitive values: m-invariance, with m = l."""

from ldiv_polars.jobs.history.folder import holds_releases
from ldiv_polars.jobs.history.publication import StaleError, check, commit, published, run, stage

__all__ = ["StaleError", "check", "commit", "holds_releases", "published", "run", "stage"]
