"""Repeated releases that keep each person's set of sensitive values: m-invariance, with m = l."""

from ldiv_polars.jobs.history.protocol import StaleError, check, commit, published, run, stage

__all__ = ["StaleError", "check", "commit", "published", "run", "stage"]
