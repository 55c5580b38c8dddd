"""What stops a job: a signal that Python dropped, and an error on a worker."""

import os
import pickle
import signal
import sys

import polars as pl
import pytest

import ldiv_polars as ld
from ldiv_polars import cli
from ldiv_polars.errors import with_causes
from ldiv_polars.jobs import loading, workers


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("flags", [[], ["--id", "patient_id", "--history", "history"]])
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_job(tmp_path, monkeypatch, number, flags):
    class Signalled:
        def __del__(self):
            signal.getsignal(number)(number, None)

    load, hook = loading.load, sys.unraisablehook
    monkeypatch.setattr(loading, "load", lambda *arguments: bool(Signalled()) and load(*arguments))
    monkeypatch.chdir(tmp_path)
    ld.demo.patients(60).write_csv("in.csv")
    command = ["publish", "in.csv", "out.parquet", "--qi", "age", "--sensitive", "diagnosis", "-l", "3"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status = cli.main([*command, *flags])
    except SystemExit as stop:
        status = stop.code
    finally:
        signal.signal(signal.SIGINT, before)
    assert status == 128 + number
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == ["in.csv"]
    assert not (tmp_path / "history" / "state.zip").exists()
    assert sys.unraisablehook is hook


class UnpicklableError(pl.exceptions.ComputeError):
    def __init__(self, text, _):
        super().__init__(text)


def fail(kind):
    if kind == "disk":
        raise OSError(28, "No space left")
    if kind == "raw":
        raise pl.exceptions.ComputeError("secret")
    raise ld.InputError("Cannot read secret") from UnpicklableError("secret", None)


@pytest.mark.parametrize(
    ("kind", "chain"),
    [
        ("disk", [ld.InputError, OSError]),
        ("raw", [pl.exceptions.ComputeError]),
        ("wrapped", [ld.InputError, pl.exceptions.ComputeError]),
    ],
)
def test_a_workers_error_travels_as_a_result_with_its_causes(kind, chain):
    failure, _ = pickle.loads(pickle.dumps(workers._perform(workers._seal((fail, [])), workers._seal(kind))))
    assert "secret" not in repr(failure)
    assert [type(error) for error in with_causes(failure.rebuilt())] == chain
