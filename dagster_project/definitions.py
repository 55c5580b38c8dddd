"""Dagster's entry point."""

import dagster as dg

from dagster_project.defs import patients, release

defs = dg.Definitions.merge(patients.defs, release.defs)
