import pytest

from ldiv_polars.files.reading import make_reading
from ldiv_polars.files.sources import scan_source


@pytest.fixture
def scan():
    """Reads paths or URLs as a job would: only the wanted columns, in their order."""

    def scan(*places, wanted=None, **reading):
        table = scan_source(tuple(map(str, places)), wanted, make_reading(**reading)).collect()
        return table if wanted is None else table[wanted]

    return scan
