"""Every public name is in the Python reference, with its parameters, its result and an example."""

import dataclasses
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import griffe
import polars as pl
import pytest

import ldiv_polars
import ldiv_polars.dagster

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
LISTED = {
    name: pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", PAGE.read_text("utf-8"), re.M)
}


def public_members(kind):
    """Without those that only fill in a base class's interface, which the base documents."""
    inherited = {name for base in kind.__bases__ for name in dir(base)}
    return {name: getattr(kind, name) for name in vars(kind) if name[0] != "_" and name not in inherited}


def callables():
    """The functions and classes of the reference, and those classes' own methods."""
    for name, thing in LISTED.items():
        if inspect.isclass(thing):
            methods = {key: found for key, found in public_members(thing).items() if inspect.isroutine(found)}
            yield from (pytest.param(method, id=f"{name}.{key}") for key, method in methods.items())
        if callable(thing):
            yield pytest.param(thing, id=name)


def sections(thing):
    parsed = griffe.Docstring(inspect.cleandoc(thing.__doc__ or "")).parse("google", warnings=False)
    return {section.kind.value: section.value for section in parsed}


def described(thing):
    found = sections(thing)
    entries = [
        entry for kind in ("parameters", "other parameters", "attributes") for entry in found.get(kind, [])
    ]
    return {entry.name.lstrip("*") for entry in entries if entry.description}


def parameters(thing):
    if inspect.isclass(thing):
        if hasattr(thing, "model_fields"):
            return set(thing.model_fields)
        if "__init__" not in vars(thing) and not dataclasses.is_dataclass(thing):
            return set()
    return {name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"}


def options(thing):
    """The keywords behind `**options: Unpack[...]`."""
    hints = inspect.get_annotations(thing).values()
    unpacked = [typing.get_args(hint)[0] for hint in hints if typing.get_origin(hint) is typing.Unpack]
    return {key for keywords in unpacked for key in keywords.__annotations__}


@pytest.mark.parametrize("package", [ldiv_polars, ldiv_polars.dagster, ldiv_polars.demo])
def test_every_exported_name_is_in_the_reference(package):
    names = [name for name in package.__all__ if not inspect.ismodule(getattr(package, name))]
    assert {f"{package.__name__}.{name}" for name in names} <= set(LISTED)


@pytest.mark.parametrize("thing", list(callables()))
def test_the_docstring_is_complete(thing):
    found = sections(thing)
    assert "text" in found
    assert "examples" in found
    assert ">>>" in thing.__doc__
    assert parameters(thing) - described(thing) == set()
    assert options(thing) - described(thing) - described(ldiv_polars.anonymize) == set()
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert "returns" in found


def test_every_method_of_a_frame_has_the_docstring_of_its_function():
    for name, method in public_members(type(pl.DataFrame().ldiv)).items():
        assert f"ldiv_polars.{name}" in LISTED
        assert described(method) == described(LISTED[f"ldiv_polars.{name}"]) - {"frame"}
