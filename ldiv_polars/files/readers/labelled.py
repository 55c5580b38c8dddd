"""SPSS, Stata and SAS files, with their value labels and their declared missing values."""

import io
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import polars as pl
import pyreadstat

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.layout import fold
from ldiv_polars.files.declared import as_text, without_codes
from ldiv_polars.files.listing import entry_at
from ldiv_polars.files.readers import format_of
from ldiv_polars.files.readers.parts import Part, join_whole
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.wording import counted, warn

_READERS: dict[str, Callable[..., Any]] = {
    "SPSS": pyreadstat.read_sav,
    "Stata": pyreadstat.read_dta,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError, OverflowError)
_XPORT_RECORD_BYTES = 80


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    return join_whole(files, partial(_part, request=request), request)


def _part(file: SourceFile, request: Request) -> Part:
    data, format = file.read(), format_of(file).name
    if format == "SAS transport":
        _check_transport(data, file.name)
    read = partial(_READERS[format], encoding=request.reading.encoding)
    if format == "SPSS" and not data.startswith(b"$FL"):
        read = partial(pyreadstat.read_por)
    try:
        stored = read(io.BytesIO(data), metadataonly=True, output_format="dict")[1].column_names
        names = _asked_names(stored, request.wanted, file.keys)
        frame, about = read(io.BytesIO(data), usecols=list(names), output_format="polars")
        labels = about.variable_value_labels or _catalog_labels(file, about.variable_to_label, request)
    except _ERRORS as error:
        if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error)):
            cause = "its text is not in the encoding that it states or implies. Name that with encoding="
        else:
            cause = "it is cut short or damaged, or holds a date beyond the year 9999. Export it again"
        raise InputError(f"Cannot read {file.name} in the {format} format: {cause}.") from None
    columns = {}
    for name, asked in names.items():
        cells = _narrowed(frame.get_column(name).alias(""), about.readstat_variable_types[name])
        columns[asked] = _labelled(cells, labels.get(name, {}), asked, request)
    schema = {name: cells.dtype for name, cells in columns.items()}
    return Part(file, schema, [frame.height], lambda _, name: columns[name].to_frame("cell"))


def _check_transport(data: bytes, name: str) -> None:
    """The library would take a second table's header for rows, and a cut file for a whole one."""
    if (tables := data.count(b"HEADER RECORD*******MEMB")) > 1:
        raise InputError(f"{name} holds {tables} tables. Export the one to publish on its own.")
    if len(data) % _XPORT_RECORD_BYTES:
        raise InputError(f"{name} is cut short. Export it again.")


def _asked_names(stored: list[str], wanted: Sequence[str] | None, keys: Mapping[str, str]) -> dict[str, str]:
    """Each column to read, with the name it was asked by. SAS and SPSS ignore the case of names."""
    folded = {fold(name): name for name in stored}
    names = {name if name in stored else folded.get(fold(name), name): name for name in wanted or ()}
    found = {name: asked for name, asked in names.items() if name in stored}
    if found and all(name in stored or name in keys for name in names):
        return {name: found[name] for name in stored if name in found}
    return {name: found.get(name, name) for name in stored}


def _catalog_labels(file: SourceFile, formats: Mapping[str, str], request: Request) -> dict[str, Any]:
    """SAS keeps value labels in a catalog beside the table."""
    stem, folder = file.location.rpartition(".")[0], file.location.rpartition("/")[0]
    beside = (f"{stem}.sas7bcat", f"{folder}/formats.sas7bcat") if file.suffix == ".sas7bdat" else ()
    catalog = next(filter(None, map(entry_at, beside)), None)
    if catalog is None:
        return {}
    data = io.BytesIO(SourceFile(catalog.location, 0, {}).read())
    known = pyreadstat.read_sas7bcat(data, encoding=request.reading.encoding, output_format="dict")[1]
    # A format is stored with its width, as in SEXF8., and listed without.
    return {
        name: known.value_labels.get(format.rstrip(".0123456789"), {}) for name, format in formats.items()
    }


def _narrowed(cells: pl.Series, stored_as: str) -> pl.Series:
    """These programs keep whole numbers as doubles, and the library widens Stata's floats to them too."""
    if cells.dtype != pl.Float64:
        return cells
    if ((cells == cells.round()) & (cells.abs() <= 2**53)).all():
        return cells.cast(pl.Int64)
    return cells.cast(pl.Float32) if stored_as == "float" else cells


def _labelled(cells: pl.Series, labels: Mapping[Any, str], name: str, request: Request) -> pl.Series:
    """Labels replace the codes if most values have one. An age with a label for 99 stays a number."""
    declared = request.type_of(name)
    if not labels or declared in ("number", "measure", "date", "key") or cells.dtype.is_temporal():
        return cells
    # A missing code may be given by its label.
    codes = request.missing_codes(name)
    codes += tuple(str(code) for code, label in labels.items() if label.strip() in codes)
    cells = pl.select(without_codes(pl.lit(cells), cells.dtype, codes)).to_series()
    values = cells.drop_nulls().unique()
    plain = pl.select(as_text(pl.lit(values), values.dtype)).to_series()
    texts = [labels.get(value, "").strip() or code for value, code in zip(values, plain, strict=True)]
    count = sum(text != code for text, code in zip(texts, plain, strict=True))
    if 2 * count <= len(values) and declared != "text" and cells.dtype != pl.String:
        if count:
            warn(
                f"Column {name!r} has labels for only {counted(count, 'value')}, and was read as numbers. If "
                f"those mean missing, name them with missing=; for the labels, pass "
                f"types={{{name!r}: 'text'}}."
            )
        return cells
    return cells.replace_strict(values, pl.Series(texts, dtype=pl.String), default=None)
