"""Object stores, by way of pyarrow's file systems."""

import os
from functools import lru_cache
from importlib.util import find_spec
from typing import Any
from urllib.parse import unquote, urlsplit

from ldiv_polars.errors import InputError


def locate(url: str) -> tuple[Any, str]:
    """The pyarrow file system of a URL, and the path in it."""
    parts = urlsplit(url)
    if parts.query or (parts.password and parts.scheme.startswith("s3")):
        raise InputError("A URL must hold no options or credentials. Set them in the environment.")
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    identity = os.environ.get("AWS_ACCESS_KEY_ID") or os.environ.get("AWS_PROFILE")
    from pyarrow import ArrowException

    if parts.scheme in ("s3", "s3a") and (endpoint or region):
        return _s3(endpoint, region, identity), (parts.netloc + unquote(parts.path)).rstrip("/")
    try:
        system, path = _from_uri(url, identity)
    except (ArrowException, ImportError, ValueError) as error:
        raise InputError(
            f"pyarrow cannot reach a {parts.scheme}:// URL. Use a path, or s3://, gs:// or abfs://."
        ) from error
    return system, path.rstrip("/")


def check_profile(url: str) -> None:
    """Before Polars reads a URL. Without boto3 it ignores the profile, and takes any other credentials."""
    by_profile = os.environ.get("AWS_PROFILE") and not os.environ.get("AWS_ACCESS_KEY_ID")
    if by_profile and url.startswith(("s3://", "s3a://")) and find_spec("boto3") is None:
        raise InputError(
            "Reading from S3 under AWS_PROFILE needs boto3: pip install 'ldiv-polars[s3]'. "
            "Or give the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )


@lru_cache(maxsize=4)
def _s3(endpoint: str | None, region: str | None, _identity: str | None) -> Any:
    """One client for each setting. Left to itself, pyarrow asks Amazon for the region at every call."""
    from pyarrow import fs

    return fs.S3FileSystem(endpoint_override=endpoint, region=region)


@lru_cache(maxsize=16)
def _from_uri(url: str, _identity: str | None) -> Any:
    """A source's files all ask for their bucket, and share one client."""
    from pyarrow import fs

    return fs.FileSystem.from_uri(url)
