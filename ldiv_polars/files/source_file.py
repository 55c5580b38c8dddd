"""The bytes of one file of a source, on a disk or in a store, and unpacked where they are packed."""

import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.listing import Listed, file_system, is_data, is_url
from ldiv_polars.limits import MOST_UNPACKED_BYTES
from ldiv_polars.wording import counted

if TYPE_CHECKING:
    import zipfile

HEAD_BYTES = 4096
_BLOCK_BYTES = 1 << 24
_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOTES = re.compile(r"(.*/)?(readme|licen[cs]e)[^/]*|.*\.(pdf|md|html?|docx?)", re.IGNORECASE)


@dataclass(frozen=True)
class SourceFile:
    """Made by `inspect`. `head` is the start of the unpacked bytes; `size` counts the stored ones."""

    location: str
    size: int
    keys: Mapping[str, str]
    head: bytes = b""
    packing: str | None = None
    member: str | None = None
    content: bytes | None = field(default=None, repr=False)
    """Set by `with_content`, in place of what is stored."""

    @property
    def name(self) -> str:
        """For messages: with the folders that tell the parts of a partitioned table apart."""
        return "/".join(self.location.split("/")[-1 - len(self.keys) :])

    @property
    def suffix(self) -> str:
        """In lower case, and without that of the packing."""
        suffixes = Path((self.member or self.name).lower()).suffixes
        inner = suffixes[:-1] if self.packing is not None and self.member is None else suffixes
        return inner[-1] if inner else ""

    def with_content(self, content: bytes) -> "SourceFile":
        return replace(self, packing=None, member=None, content=content)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes, as a stream that can be read once."""
        with ExitStack() as stack:
            stream = stack.enter_context(self.open_stored())
            if self.packing is not None:
                with _unpacking(self.name):
                    unpacked = stack.enter_context(_unpacked(stream, self.packing, self.member))
                stream = io.BufferedReader(_Limited(unpacked, self.name))
            yield stream

    def open_stored(self) -> IO[bytes]:
        """The bytes as they are stored, as a file that can seek."""
        if self.content is not None:
            return io.BytesIO(self.content)
        if not is_url(self.location):
            return Path(self.location).open("rb")
        system, path = file_system(self.location)
        return cast(IO[bytes], system.open_input_file(path))

    def open_for_arrow(self) -> Any:
        """The unpacked bytes, as a file of pyarrow's own that can seek.

        pyarrow's threads may outlive a call, and abort the process at its exit if they hold a Python object.
        """
        import pyarrow as pa

        if self.packing is not None or self.content is not None:
            return pa.BufferReader(self._arrow_buffer)
        return self.open_stored() if is_url(self.location) else pa.OSFile(os.fsencode(self.location))

    def stream_for_arrow(self) -> Any:
        """The same as a stream, which need not fit in memory. Only `open` keeps the limit on unpacking."""
        import pyarrow as pa

        if self.packing in (None, "xz", "zip"):
            # A copy, so that the unpacked bytes end with the stream.
            return replace(self).open_for_arrow()
        return pa.CompressedInputStream(replace(self, packing=None).open_for_arrow(), self.packing)

    @cached_property
    def _arrow_buffer(self) -> Any:
        import pyarrow as pa

        copy = pa.BufferOutputStream()
        copy.write(self.read())
        return copy.getvalue()

    def read(self) -> bytes:
        """All the unpacked bytes, if they fit in memory."""
        whole = io.BytesIO()
        with self.open() as stream:
            while block := stream.read(_BLOCK_BYTES):
                whole.write(block)
                if len(block) == _BLOCK_BYTES:
                    memory.check_whole_files(whole.tell())
        return whole.getvalue()


def inspect(listed: Listed) -> SourceFile:
    """Look at a file's first bytes. Its packing is known by them, whatever its name."""
    file = _with_head(SourceFile(*listed))
    packing = next((name for name, magic in _PACKINGS.items() if re.match(magic, file.head)), None)
    if packing is None:
        return file
    if packing != "zip":
        return _with_head(replace(file, packing=packing))
    with file.open_stored() as stream:
        members = archive_members(stream, file.name)
    if _WORKBOOK_MEMBERS & set(members):
        return file
    return _with_head(replace(file, packing=packing, member=_only_table(members, file.name)))


def archive_members(stream: IO[bytes], name: str) -> "dict[str, zipfile.ZipInfo]":
    """The files in a zip archive or a workbook, which must keep the limit on unpacking."""
    import zipfile

    with _unpacking(name), zipfile.ZipFile(stream) as archive:
        members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
    _check_size(sum(member.file_size for member in members.values()), name)
    return members


def _with_head(file: SourceFile) -> SourceFile:
    with file.open() as stream:
        return replace(file, head=stream.read(HEAD_BYTES))


def _only_table(members: "Mapping[str, zipfile.ZipInfo]", name: str) -> str:
    if "[Content_Types].xml" in members:
        raise InputError(f"{name} is a document, not a workbook. Save the table as CSV or Parquet.")
    tables = [path for path in members if all(is_data(part) for part in path.split("/") if part != ".")]
    tables = [path for path in tables if not _NOTES.fullmatch(path)]
    if len(tables) != 1:
        raise InputError(
            f"The zip archive {name} holds {counted(len(tables), 'data file')}, and must hold one table. "
            "Unpack it, and name the file or folder to read."
        )
    if members[tables[0]].flag_bits & 1:
        raise InputError(f"The zip archive {name} has a password. Unpack it first.")
    return tables[0]


def _unpacked(stream: IO[bytes], packing: str, member: str | None) -> Any:
    if member is not None:
        import zipfile

        return zipfile.ZipFile(stream).open(member)
    if packing == "xz":
        import lzma

        return lzma.open(stream)
    import pyarrow as pa

    return pa.CompressedInputStream(stream, packing)


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    import lzma
    import zipfile
    import zlib

    try:
        yield
    except (OSError, EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"Cannot unpack {name}: {str(error).rstrip('.')}. Check that the archive or workbook is whole, "
            "or unpack it with another program."
        ) from error


def _check_size(size: int, name: str) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than {MOST_UNPACKED_BYTES / 1e9:g} GB, which is the limit. "
            "Unpack it first, or convert it to Parquet."
        )


class _Limited(io.RawIOBase):
    """An unpacking stream that stops at the limit, whatever size the file claims to have."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream, self._name, self._count = stream, name, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _unpacking(self._name):
            block = self._stream.read(len(buffer))
        self._count += len(block)
        _check_size(self._count, self._name)
        buffer[: len(block)] = block
        return len(block)
