"""The columns of a release, known from the source's schema alone."""

from collections.abc import Iterator, Mapping

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.release.footer import Form
from ldiv_polars.space.kinds import Categorical, Hierarchy, Kind
from ldiv_polars.space.roles import Roles
from ldiv_polars.space.values import plain_dtype


def release_schema(schema: Mapping[str, pl.DataType], roles: Roles, form: Form) -> dict[str, pl.DataType]:
    """Raises where two columns of the release would share a name."""
    if not roles.qi:
        raise InputError("A release needs at least one quasi-identifier to publish. Name one in qi.")
    found: dict[str, pl.DataType] = {}
    sources: dict[str, str | None] = {}
    for name, dtype, source in _columns(schema, roles, form):
        if name in found:
            owner = name if name in (source, sources[name]) else source
            raise InputError(
                f"Column {owner!r} clashes with the output column {name!r} of the form {form!r}. Rename it."
            )
        found[name], sources[name] = dtype, source
    return found


def _columns(
    schema: Mapping[str, pl.DataType], roles: Roles, form: Form
) -> Iterator[tuple[str, pl.DataType, str | None]]:
    yield "cluster", pl.UInt32(), None
    yield from ((name, plain_dtype(schema[name]), name) for name in roles.by)
    for attribute in roles.attributes:
        for name in attribute.columns:
            for suffix, dtype in _generalised(schema[name], attribute.kind, form):
                yield name + suffix, dtype, name
    if form == "centers":
        yield from (("radius", pl.Float64(), None), ("size", pl.UInt32(), None))
    for name in roles.sensitive:
        dtype = plain_dtype(schema[name])
        yield name, pl.List(dtype) if form == "anatomy" else dtype, name
    yield from ((name, plain_dtype(schema[name]), name) for name in roles.keep)


def _generalised(dtype: pl.DataType, kind: Kind, form: Form) -> list[tuple[str, pl.DataType]]:
    plain = plain_dtype(dtype)
    if form in ("centers", "anatomy"):
        return [("", dtype if form == "centers" else plain)]
    if form == "labels" or isinstance(kind, Hierarchy):
        return [("", pl.String())]
    if isinstance(kind, Categorical):
        return [("", pl.List(plain))]
    return [("_min", plain), ("_max", plain)]
