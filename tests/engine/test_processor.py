"""A clustering does not depend on the processor's vector unit."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import ldiv_polars
from ldiv_polars.engine.primitives import smallest

VARYING = {"argpartition", "partition", "dot", "matmul", "einsum", "linalg", "geomspace", "logspace"}
VARYING |= {"exp", "log", "log1p", "log2", "log10", "power", "sin", "cos", "tanh"}
"""NumPy functions whose ties, or whose last bit, depend on the vector unit."""

CROWDED_CORNER = """
import numpy as np
from problems import problem_of
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import solve
random = np.random.default_rng(0)
points = random.integers(12, size=(20_000, 3))
values = np.where(points.max(axis=1) < 6, 0, random.integers(1, 12, 20_000))
with Runner(1, progress=False) as runner:
    found = solve(problem_of(points / 11, values, 5), "fast", runner)
print(found.labels.tolist(), found.radius, found.lower_bound)
"""


def varies(node):
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "argsort":
        return not any(
            word.arg == "kind" and word.value.value in ("stable", "mergesort") for word in node.keywords
        )
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "np":
        return node.attr in VARYING
    return isinstance(node, ast.MatMult)


def test_the_engines_call_nothing_that_varies_with_the_vector_unit():
    root = Path(ldiv_polars.__file__).parent
    files = [file for folder in ("engine", "graph") for file in (root / folder).rglob("*.py")]
    assert len(files) > 40
    found = [file.name for file in files for node in ast.walk(ast.parse(file.read_text())) if varies(node)]
    assert found == []


def test_equal_keys_are_chosen_by_position():
    keys = np.random.default_rng(0).integers(5, size=3_000).astype(float)
    for count in (1, 700, 3_000, 4_000):
        assert smallest(keys, count).tolist() == np.argsort(keys, kind="stable")[:count].tolist()


def test_a_table_of_ties_is_clustered_alike_without_the_vector_unit(capsys):
    exec(CROWDED_CORNER, {})
    environment = {"NPY_DISABLE_CPU_FEATURES": "X86_V3", "PYTHONPATH": os.pathsep.join(sys.path)}
    plain = subprocess.run(
        [sys.executable, "-c", CROWDED_CORNER],
        env=os.environ | environment,
        capture_output=True,
        check=True,
        text=True,
    )
    same = plain.stdout == capsys.readouterr().out
    assert same
