"""Fixtures for all tests."""

import os

import pytest


@pytest.fixture(scope="module")
def s3():
    """A mock of S3 on loopback. Every client is pinned to it and looks nowhere else."""
    moto, boto3 = pytest.importorskip("moto.server"), pytest.importorskip("boto3")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        settings = {
            "ENDPOINT_URL": endpoint,
            "ALLOW_HTTP": "true",
            "REGION": "us-east-1",
            "DEFAULT_REGION": "us-east-1",
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": "dummy",
            "EC2_METADATA_DISABLED": "true",
            "CONFIG_FILE": os.devnull,
            "SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        client = boto3.client("s3", endpoint_url=endpoint)
        yield client
        client.close()
        server.stop()
