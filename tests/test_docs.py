"""Every Python block of the manual runs as written: each page from top to bottom, in an empty folder.

A block that needs a cluster or a cloud account opens with the comment `# Not run: <why>`, which readers
see too. It is compiled only, and listed as a skipped test.
"""

import os
import re
import runpy
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```(?:python3?|py)\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
NOT_RUN = re.compile(r"\s*# Not run: (.+)")
SERVICES = re.compile(r"^(?:from|import) .*\b(?:dagster|distributed)\b", re.MULTILINE)
"""These leave threads and global state behind, so a page that uses one gets a process of its own."""


def blocks(page):
    """The page's Python blocks, by the number of the line that opens each."""
    text = page.read_text(encoding="utf-8")
    return {text.count("\n", 0, found.start(1)): textwrap.dedent(found[1]) for found in BLOCK.finditer(text)}


def script(page):
    """The blocks that run, each on its own lines, so that a traceback points into the page."""
    text = ""
    for line, code in blocks(page).items():
        if not NOT_RUN.match(code):
            text += "\n" * (line - text.count("\n")) + code
    return text


def cases():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if script(page):
            yield pytest.param(page, id=page.name)
        for line, code in blocks(page).items():
            if mark := NOT_RUN.match(code):
                compile(code, page.name, "exec")
                yield pytest.param(page, id=f"{page.name}:{line}", marks=pytest.mark.skip(reason=mark[1]))


@pytest.mark.parametrize("page", list(cases()))
def test_the_page_runs(page, tmp_path, monkeypatch):
    program, folder = tmp_path / f"page_{page.stem}.py", tmp_path / "empty"
    program.write_text(script(page), encoding="utf-8")
    folder.mkdir()
    monkeypatch.chdir(folder)
    for key in [key for key in os.environ if key.startswith(("LDIV_", "DAGSTER_"))]:
        monkeypatch.delenv(key)
    if SERVICES.search(script(page)):
        run_in_a_process(program)
    else:
        with warnings.catch_warnings(action="ignore"):
            runpy.run_path(str(program), run_name="__main__")


def run_in_a_process(program):
    run = subprocess.run(
        [sys.executable, program],
        env=os.environ | {"PYTHONUTF8": "1", "DAGSTER_DISABLE_TELEMETRY": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
        check=False,
    )
    assert run.returncode == 0, run.stderr[-4000:]


def test_blocks_keep_their_lines_and_marked_ones_are_left_out(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\n# Not run: a cloud\nx\n```\n```sh\nls\n```\n  ```python\n  y = 1\n  ```\n")
    assert script(page) == "\n" * 8 + "y = 1\n"
