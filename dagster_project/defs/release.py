"""The staged release, its checks, the published release, and their job and schedule."""

import os
from datetime import time
from pathlib import Path

from dagster_project.defs import patients
from ldiv_polars.dagster import ReleaseResource, release_definitions

policy = Path(os.environ.get("LDIV_POLICY") or Path(__file__).parents[1] / "policy.toml").absolute()

defs = release_definitions(
    # Any day may be tried in any order, and one between two published days has few newcomers for its gaps.
    ReleaseResource(policy=str(policy), max_counterfeits=0.25),
    source=patients.patients,
    at=time.fromisoformat(os.environ.get("LDIV_RELEASE_TIME") or "00:00"),
    running=True,
)
