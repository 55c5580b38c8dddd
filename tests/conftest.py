"""Fixtures for all tests."""

import importlib.util
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data in ../shared is not on this machine")
    return SHARED


@pytest.fixture(scope="session")
def scorer(shared):
    """The independent scorer, with `load`, `synthetic` and `score`."""
    spec = importlib.util.spec_from_file_location("score", shared / "score.py")
    module = sys.modules["score"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
