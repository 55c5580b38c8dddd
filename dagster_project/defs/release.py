"""The staged release, its checks, the published release, and their job and schedule."""

import os
from datetime import time
from pathlib import Path

from dagster_project.defs import patients
from ldiv_polars.dagster import release_definitions

defs = release_definitions(
    Path(__file__).parents[1] / "policy.toml",
    source=patients.patients,
    at=time.fromisoformat(os.environ.get("LDIV_RELEASE_TIME") or "00:00"),
    running=True,
)
