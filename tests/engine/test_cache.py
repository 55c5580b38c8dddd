"""A kernel is compiled again when any source that it depends on has changed."""

import pytest

from ldiv_polars.engine.cache import fingerprint

IMPORTS = [
    "from ldiv_polars.engine.geometry.metric import distance",
    "from ldiv_polars.engine.geometry.metric import (\n    gap,\n    distance,\n)",
    "from ldiv_polars.engine.geometry import other, metric",
    "from ldiv_polars.engine.geometry import (\n    other,\n    metric as m,\n)",
    "import ldiv_polars.engine.geometry.metric as metric",
    "from ldiv_polars.engine.between import distance",
]


def fingerprint_of(root, statement, metric="ONE = 1", unused="TWO = 2"):
    sources = {
        "search/split.py": statement,
        "between.py": f"{IMPORTS[0]}\nfrom ldiv_polars.engine.search import split",
        "geometry/metric.py": metric,
        "geometry/unused.py": unused,
    }
    for name, text in sources.items():
        path = root / "ldiv_polars" / "engine" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return fingerprint("ldiv_polars.engine.search.split", root)


@pytest.mark.parametrize("statement", IMPORTS)
def test_the_fingerprint_follows_imports_into_subpackages(tmp_path, statement):
    first = fingerprint_of(tmp_path / "first", statement)
    assert fingerprint_of(tmp_path / "changed", statement, metric="ONE = 2") != first
    assert fingerprint_of(tmp_path / "moved", statement, unused="TWO = 3") == first
