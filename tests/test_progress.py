"""The progress bar: when it shows, and which stages it names."""

import io
import sys
import threading

import pytest

import ldiv_polars
from ldiv_polars import cli
from ldiv_polars.engine.runner import Runner
from ldiv_polars.progress import working


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False), (io.StringIO, True, True)],
)
def test_progress_shows_on_a_terminal_or_on_request(monkeypatch, stream, progress, shown):
    monkeypatch.setattr("ldiv_polars.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    with Runner(1, progress) as running:
        running.report("Working", 0.5)
    assert bool(sys.stderr.getvalue()) == shown


def test_the_clock_of_a_bar_runs_while_nothing_is_reported(monkeypatch):
    drawn = threading.Semaphore(0)

    class Watched(Terminal):
        def write(self, text):
            if text.startswith("\rWaiting 00:") and threading.current_thread() is not threading.main_thread():
                drawn.release()
            return super().write(text)

    monkeypatch.setattr("ldiv_polars.progress.QUIET_SECONDS", 0.01)
    monkeypatch.setattr("ldiv_polars.progress.TICK_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Watched())
    with working("Waiting"):
        assert drawn.acquire(timeout=60)
        assert drawn.acquire(timeout=60)
    assert "%" not in sys.stderr.getvalue()


def test_a_job_names_its_stages_from_the_table_to_the_audit(monkeypatch, tmp_path):
    monkeypatch.setattr("ldiv_polars.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, _: bar.refresh())
    table = ldiv_polars.demo.patients(300).with_row_index("key")
    series = {"id": "key", "history": tmp_path / "history"}
    for name, rows, options, own in [
        ("alone", table, {}, []),
        ("series", table[:280], series, ["Checking the signatures"]),
        ("series", table[20:], series, ["Comparing with the history", "Checking the signatures"]),
    ]:
        monkeypatch.setattr(sys, "stderr", Terminal())
        (tmp_path / name).mkdir(exist_ok=True)
        ldiv_polars.publish(rows, tmp_path / name / "out.parquet", ["age", "sex"], "diagnosis", 3, **options)
        for stage in ["Encoding the table", "Making the release", "Writing", "Auditing", *own]:
            assert f"\r{stage} " in sys.stderr.getvalue()


@pytest.mark.parametrize(("stream", "before"), [(Terminal, " \r"), (io.StringIO, "")])
def test_a_warning_starts_on_a_blank_line(monkeypatch, tmp_path, stream, before):
    source, target = tmp_path / "in.parquet", tmp_path / "out.parquet"
    ldiv_polars.demo.patients(300).with_row_index("key").write_parquet(source)
    monkeypatch.setattr(sys, "stderr", stream())
    flags = ["--qi", "age", "--sensitive", "diagnosis", "-l", "3", "--keep", "key", "--no-progress"]
    assert cli.main(["publish", str(source), str(target), *flags]) == 0
    start, found, _ = sys.stderr.getvalue().partition("ldiv: warning: ")
    assert found
    assert start[-2:] == before
