"""What reaches Dagster's log, and which failures it may retry."""

import logging

import dagster as dg
import polars as pl
import pytest

from ldiv_polars import InputError
from ldiv_polars.dagster.folders import private_folder
from ldiv_polars.dagster.redaction import redacted, wording
from ldiv_polars.files import atomic
from ldiv_polars.jobs.workers import start_workers


@pytest.mark.parametrize(
    "path",
    [
        "/data/diagnosis=gout/0.parquet",
        r"C:\data\diagnosis=gout\0.parquet",
        r"C:/data/diagnosis=gout\0.parquet",
        r"\\share\diagnosis=acute gout",
        "s3://data/year=2024/diagnosis=St. gout",
        "/data/main diagnosis=acute gout/0.parquet",
        "diagnosis=acute gout/0.parquet",
    ],
)
def test_a_folders_value_is_cut_from_any_kind_of_path(path):
    said = wording(InputError(f"The source {path} is empty."), [])
    assert "gout" not in said
    assert "diagnosis=..." in said


def test_advice_beside_a_path_stays():
    message = "The history /data/history was made with l=3. Give history= or /data/other."
    assert wording(InputError(message), []) == message


def fail(cause):
    try:
        raise InputError(f"Cannot read: {cause}") from cause
    except InputError as error:
        raise InputError(f"In a shard: {error}") from error


def test_an_error_of_a_dask_worker_is_judged_by_its_cause(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}
    with (
        distributed.Client(host="127.0.0.1", protocol="tcp", **settings) as client,
        start_workers(client, False) as workers,
    ):
        for cause, retried in [(pl.exceptions.ComputeError("gout"), False), (OSError("full"), True)]:
            with pytest.raises(dg.Failure) as raised:
                redacted(
                    lambda cause=cause: workers.map("Reading", fail, [cause]), logging.getLogger(), tmp_path
                )
            assert "gout" not in raised.value.description
            assert raised.value.allow_retries == retried


def test_a_disk_without_permissions_holds_no_private_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_OWNER_ONLY", 0o666)
    with pytest.raises(InputError, match="owner alone"):
        private_folder(tmp_path, "staged")
