"""Scheduled releases on Dagster: source, staged release, blocking checks, published release."""

from importlib.util import find_spec as _find_spec

if _find_spec("dagster") is None:
    raise ModuleNotFoundError(
        "ldiv_polars.dagster needs Dagster: pip install 'ldiv-polars[dagster]'.", name="dagster"
    )

from ldiv_polars.dagster.factory import release_definitions
from ldiv_polars.dagster.frames import PrivateFrames
from ldiv_polars.dagster.resource import ReleaseResource

__all__ = ["PrivateFrames", "ReleaseResource", "release_definitions"]
