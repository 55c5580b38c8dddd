"""AWS_PROFILE, against the mock of S3 on loopback."""

import os
import re
import sys

import polars as pl
import pytest

import ldiv_polars as ld


@pytest.fixture
def profile(s3, tmp_path, monkeypatch):
    """A bucket with a table, and keys that only a profile holds. The mock is the only address."""
    s3.create_bucket(Bucket="clinic")
    ld.demo.patients(60).write_parquet(tmp_path / "in.parquet")
    s3.upload_file(str(tmp_path / "in.parquet"), "clinic", "in.parquet")
    sections = (
        f"[{name}]\naws_access_key_id={name}\naws_secret_access_key=x\n" for name in ("default", "analyst")
    )
    (tmp_path / "credentials").write_text("".join(sections))
    for name in ("AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT"):
        monkeypatch.setenv(name, os.environ["AWS_ENDPOINT_URL"])
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_PROFILE", "analyst")
    # Polars would go on with the keys that an earlier test of this process gave it.
    monkeypatch.setenv("POLARS_CREDENTIAL_PROVIDER_BUILDER_CACHE_SIZE", "0")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")


def publish(source, target, **options):
    return ld.publish(source, target, "age", "diagnosis", 3, effort="fast", **options)


def test_every_request_is_signed_by_the_profile(profile, monkeypatch):
    from moto.server import DomainDispatcherApplication

    signers, answer = set(), DomainDispatcherApplication.__call__

    def note(self, request, respond):
        signers.update(re.findall(r"Credential=(\w+)", request.get("HTTP_AUTHORIZATION", "")) or [None])
        return answer(self, request, respond)

    monkeypatch.setattr(DomainDispatcherApplication, "__call__", note)
    assert publish("s3://clinic/in.parquet", "s3://clinic/out.parquet").rows == 60
    assert signers == {"analyst"}


def test_without_boto3_polars_is_not_let_to_read_as_somebody_else(profile, tmp_path, monkeypatch):
    table = ld.demo.patients(60)
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert publish(table, "s3://clinic/written.parquet").rows == 60
    for name in ("scan_parquet", "scan_ipc"):
        monkeypatch.setattr(pl, name, lambda *_, **__: pytest.fail("Polars was asked to read"))
    with pytest.raises(ld.InputError, match=r"AWS_PROFILE.*ldiv-polars\[s3\]"):
        publish(table, tmp_path / "out", shard_rows=30, spill="s3://clinic/spill")
    with pytest.raises(ld.InputError, match=r"AWS_PROFILE.*ldiv-polars\[s3\]"):
        publish("s3://clinic/in.parquet", tmp_path / "out.parquet")
