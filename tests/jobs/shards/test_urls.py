"""Sources, targets and the spill in an object store: a mock of S3 on loopback."""

import secrets

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.cli import main
from ldiv_polars.demo import patients
from ldiv_polars.files import uploads
from ldiv_polars.jobs import staging


@pytest.fixture
def bucket(s3, tmp_path):
    """The URL of a new bucket, with the table in `in/`."""
    name = f"bucket-{secrets.token_hex(4)}"
    s3.create_bucket(Bucket=name)
    for number, rows in enumerate(patients(900).iter_slices(500)):
        rows.write_parquet(tmp_path / "upload")
        s3.put_object(Bucket=name, Key=f"in/{number}.parquet", Body=(tmp_path / "upload").read_bytes())
    return f"s3://{name}"


def written(s3, bucket):
    keys = (found["Key"] for found in s3.list_objects_v2(Bucket=bucket.removeprefix("s3://"))["Contents"])
    return sorted(key for key in keys if not key.startswith("in/") and not key.endswith("/"))


def publish(source, target, shard_rows=450, **options):
    return ld.publish(source, target, ["age", "sex"], "diagnosis", 3, shard_rows=shard_rows, **options)


@pytest.mark.parametrize("shard_rows", [None, 450])
def test_from_a_bucket_to_a_file_in_it(s3, bucket, tmp_path, shard_rows):
    publish(patients(900), tmp_path / "local.parquet", shard_rows)
    publish(f"{bucket}/in/*.parquet", f"{bucket}/out.parquet", shard_rows)
    assert written(s3, bucket) == ["out.parquet"]
    assert_frame_equal(pl.read_parquet(f"{bucket}/out.parquet"), pl.read_parquet(tmp_path / "local.parquet"))
    assert main(["audit", f"{bucket}/out.parquet"]) == 0


def test_a_folder_with_the_spill_in_the_store(s3, bucket):
    publish(f"{bucket}/in/", f"{bucket}/out/", spill=f"{bucket}/private")
    assert written(s3, bucket) == [
        "out/_SUCCESS",
        *(f"out/part-0000{part}-of-00002.parquet" for part in range(2)),
    ]
    assert main(["audit", f"{bucket}/out/"]) == 0
    with pytest.raises(ld.InputError, match="not empty"):
        publish(f"{bucket}/in/", f"{bucket}/out/")


def test_a_failed_audit_leaves_nothing(s3, bucket, monkeypatch):
    monkeypatch.setattr(staging, "verify", lambda *_, **__: 0)
    with pytest.raises(ld.AuditError):
        publish(patients(900), f"{bucket}/out/", spill=f"{bucket}/private")
    assert written(s3, bucket) == []


def test_a_failed_upload_leaves_nothing(s3, bucket, monkeypatch):
    send = uploads._send

    def only_the_first(stage, folder, names):
        if names[0].startswith("part-00000"):
            send(stage, folder, names)

    monkeypatch.setattr(uploads, "_send", only_the_first)
    with pytest.raises(ld.InputError, match="Cannot write"):
        publish(patients(900), f"{bucket}/out/")
    assert written(s3, bucket) == []


@pytest.mark.parametrize(
    ("target", "cause"),
    [("/in/0.parquet", "the source"), ("/in/out/", "the source"), ("-absent/out.parquet", "no bucket")],
)
def test_bad_targets(bucket, target, cause):
    with pytest.raises(ld.InputError, match=cause):
        publish(f"{bucket}/in/", bucket + target)
