"""The table of formats. Each has a module here, whose `scan(files, request)` gives a LazyFrame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile


@dataclass(frozen=True)
class Format:
    """`magic` matches a file's first bytes. A file with one of the `suffixes` must be in this format."""

    name: str
    module: str
    magic: bytes
    suffixes: tuple[str, ...] = ()
    extra: str | None = None
    on_demand: bool = False
    """Whether any range of rows can be read from the files later, by any process."""
    typed: bool = True
    """Whether the file states the types of its columns."""

    def scan(self, files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
        try:
            reader = import_module(f"{__name__}.{self.module}")
        except ModuleNotFoundError as error:
            if self.extra is None:
                raise
            raise InputError(
                f"{files[0].name} is in the {self.name} format, which needs an extra: "
                f"pip install 'ldiv-polars[{self.extra}]'."
            ) from error
        table: pl.LazyFrame = reader.scan(files, request)
        return table


TEXT = Format("text or of no known format", "text", b"", typed=False)
DELTA = Format("Delta", "delta", b"", extra="delta")
PARQUET = Format("Parquet", "parquet", rb"PAR1(?![,;\t|\w])", (".parquet", ".pq"), on_demand=True)
_SAS_MAGIC = rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"
_OLD_STATA_MAGIC = rb"[\x68-\x73][\x01\x02]\x01"
FORMATS = (
    PARQUET,
    Format("Arrow", "arrow", rb"ARROW1\0", (".arrow", ".ipc", ".feather"), on_demand=True),
    Format("Arrow stream", "arrow_stream", rb"\xff\xff\xff\xff"),
    Format("ORC", "orc", rb"ORC(?=[\s\S]*[\0-\x08])", (".orc",)),
    Format("Excel", "workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", (".xlsx", ".xlsb"), "formats", typed=False),
    Format("SPSS", "labelled", rb"\$FL[23]|[\s\S]{40}ASCII SPSS PORT FILE", (".sav", ".zsav"), "formats"),
    Format("Stata", "labelled", rb"<stata_dta>|" + _OLD_STATA_MAGIC, (".dta",), "formats"),
    Format("SAS", "labelled", _SAS_MAGIC, (".sas7bdat",), "formats"),
    Format("SAS transport", "labelled", rb"HEADER RECORD\*{7}LIB", (".xpt",), "formats"),
)
_NOT_READ = {
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb"[\s\S]{8}DUCK[\0-\xff]\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a file of R": rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]",
    "a CPORT file of SAS": rb"\*\*COMPRESSED\*\*",
    "an encrypted Parquet file": rb"PARE[^ -~]",
    "a Feather file of version 1": rb"FEA1\0",
    "a tar archive": rb"[\s\S]{257}ustar[\0 ]",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "an archive inside an archive": rb"\x1f\x8b|\xfd7zXZ\0",
}


def format_of(file: SourceFile) -> Format:
    """By the file's first bytes, whatever its name. What has no mark of its own is taken for text."""
    for format in FORMATS:
        if re.match(format.magic, file.head):
            return format
    other = next((what for what, magic in _NOT_READ.items() if re.match(magic, file.head)), None)
    named = next((format.name for format in FORMATS if file.suffix in format.suffixes), None)
    if named is not None and other is None:
        cause = f"is not in the {named} format" if file.head else "is empty"
        raise InputError(f"{file.name} {cause}. Export it again; if it is CSV text, end its name with .csv.")
    if other is not None:
        raise not_a_table(file, other)
    return TEXT


def not_a_table(file: SourceFile, what: str) -> InputError:
    return InputError(
        f"{file.name} is {what}, which is not a format that ldiv-polars reads. "
        "Export the table as Parquet or CSV."
    )
