"""A release does not depend on the processor's vector unit."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldiv_polars.space import elementary

RELEASES = """
import hashlib, warnings
import numpy as np, polars as pl, ldiv_polars as ld
warnings.simplefilter("ignore", ld.LdivWarning)
random = np.random.default_rng(0)
cells = random.integers(0, 12, (3, 20_000))
values = random.integers(1, 20, 20_000)
values[(cells < 5).all(axis=0)] = 0
grid = pl.DataFrame({"a": cells[0], "b": cells[1], "c": cells[2], "s": values})
places = grid[:1000].with_columns(north=random.random(1000) * 160 - 80, east=random.random(1000) * 360 - 180)
for release in (
    grid.ldiv.anonymize(["a", "b", "c"], "s", 8, effort="fast"),
    places.ldiv.anonymize({"place": ld.Geo("north", "east")}, "s", 4, effort="fast", form="centers"),
):
    print(hashlib.sha256(release.write_csv().encode()).hexdigest())
"""


def test_two_vector_units_give_one_release():
    units = np.show_config("dicts")["SIMD Extensions"].get("found")
    if not units:
        pytest.skip("NumPy has only its baseline code for this processor")
    plain = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(units),
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4",
    }
    first, second = (
        subprocess.run(
            [sys.executable, "-c", RELEASES],
            env=os.environ | settings,
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
            check=True,
        ).stdout.split()
        for settings in ({}, plain)
    )
    assert len(first) == 2
    assert first == second


BY_PROCESSOR = re.compile(
    r"(arg)?partition|argsort|a(rc)?(sin|cos|tan)2?|sin|cos|tan|hypot|exp|expm1|log(2|10|1p)?|dot|matmul|einsum|norm"
)
ALLOWED = {
    ("release/audit.py", "np.log(shares)"),  # A rounded figure about a finished release.
}


def test_no_release_rests_on_a_numpy_call_that_varies_with_the_processor():
    """Sort with kind="stable", and take sines and logarithms from space/elementary.py."""
    package, found = Path(elementary.__file__).parents[1], set()
    for file in set(package.rglob("*.py")) - set(package.glob("insight/**/*.py")):
        for call in ast.walk(ast.parse(file.read_text())):
            if isinstance(call, ast.Call) and BY_PROCESSOR.fullmatch(getattr(call.func, "attr", "")):
                text = ast.unparse(call)
                stable = text.endswith(("kind='stable')", "kind='mergesort')"))
                of_a_permutation = text.startswith("np.argsort(np.argsort(")
                if text.startswith("np.") and not stable and not of_a_permutation:
                    found.add((file.relative_to(package).as_posix(), text))
    assert found == ALLOWED


def test_the_portable_functions_agree_with_numpys():
    random = np.random.default_rng(0)
    angles = np.append(random.uniform(-360, 360, 2000), [-180, -90, 0, 90, 180, 360, np.nan])
    assert_allclose(elementary.sin_degrees(angles), np.sin(np.radians(angles)), rtol=0, atol=3e-15)
    assert_allclose(elementary.cos_degrees(angles), np.cos(np.radians(angles)), rtol=0, atol=3e-15)
    y, x = np.hstack([random.normal(size=(2, 2000)), [[0, 0, 0, 1, -1, 1], [0, 1, -1, 0, 0, 1]]])
    assert_allclose(elementary.angle_degrees(y, x), np.degrees(np.arctan2(y, x)), rtol=2e-15)
    numbers = np.append(10 ** random.uniform(-300, 300, 2000), [1, 2, 1 + 1e-9, 5e-324, np.nan])
    assert_allclose(elementary.log(numbers), np.log(numbers), rtol=1e-15)
    assert_allclose(elementary.log1p(numbers), np.log1p(numbers), rtol=1e-15)
