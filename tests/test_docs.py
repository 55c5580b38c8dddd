"""Every Python block of the manual runs as written: each page from top to bottom, in an empty folder.

A block that needs a cluster or a cloud account opens with the comment `# Not run: <why>`, which readers
see too. It is compiled only, and listed as a skipped test.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```(?:python3?|py)\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
NOT_RUN = re.compile(r"\s*# Not run: (.+)")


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
def test_the_page_runs(page, tmp_path):
    # A process of its own, since examples change warning filters and start servers.
    program, folder = tmp_path / f"page_{page.stem}.py", tmp_path / "empty"
    program.write_text(script(page), encoding="utf-8")
    folder.mkdir()
    settings = {key: value for key, value in os.environ.items() if not key.startswith(("LDIV_", "DAGSTER_"))}
    run = subprocess.run(
        [sys.executable, program],
        cwd=folder,
        env=settings | {"PYTHONUTF8": "1", "DAGSTER_DISABLE_TELEMETRY": "1"},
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
