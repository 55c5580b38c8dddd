"""A flat folder of working files, on a disk or in an object store, that all workers can reach."""

import io
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from ldiv_polars.files.atomic import create_private
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.stores import locate
from ldiv_polars.space.axis import Array

CLAIM = "claim"
"""The file that a folder holds for as long as its run lasts."""


@dataclass(frozen=True)
class WorkFolder:
    """`root` is an absolute path or a URL. A file appears whole, so a task may be killed and repeated."""

    root: str

    def location(self, name: str) -> str:
        return f"{self.root}/{name}"

    @contextmanager
    def create(self, name: str, *, sync: bool = False) -> Iterator[BinaryIO]:
        """A new owner-only file. No folder is made, so a task that outlives its run leaves nothing."""
        if is_url(self.root):
            system, root = locate(self.root)
            with system.open_output_stream(f"{root}/{name}", compression=None) as stream:
                yield stream
            if name != CLAIM and not self.is_claimed():
                system.delete_dir(root)
            return
        partial = Path(self.location(f"{name}.{secrets.token_hex(4)}.partial"))
        try:
            with create_private(partial, sync=sync, make_folder=False) as stream:
                yield stream
            partial.replace(self.location(name))
        finally:
            partial.unlink(missing_ok=True)

    def open(self, name: str) -> BinaryIO:
        if not is_url(self.root):
            return Path(self.location(name)).open("rb")
        system, root = locate(self.root)
        stream: BinaryIO = system.open_input_file(f"{root}/{name}")
        return stream

    def is_claimed(self) -> bool:
        try:
            self.open(CLAIM).close()
        except (FileNotFoundError, PermissionError):
            return False
        return True

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                if is_url(self.root):
                    system, root = locate(self.root)
                    system.delete_file(f"{root}/{name}")
                else:
                    Path(self.location(name)).unlink()

    def write_frame(self, name: str, frame: pl.DataFrame) -> None:
        with self.create(name) as stream:
            frame.write_ipc(
                stream, compression="lz4", compat_level=pl.CompatLevel.oldest(), record_batch_size=1 << 16
            )

    def read_frame(self, name: str) -> pl.DataFrame:
        with self.open(name) as stream:
            return pl.read_ipc(stream.read())

    def scan(self, names: Sequence[str]) -> pl.LazyFrame:
        return pl.scan_ipc([self.location(name) for name in names], glob=False, hive_partitioning=False)

    def write_arrays(self, name: str, arrays: Mapping[str, Array]) -> None:
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, **arrays)
        with self.create(name) as stream:
            stream.write(packed.getbuffer())

    def read_arrays(self, name: str) -> dict[str, Array]:
        with self.open(name) as stream:
            return dict(np.load(io.BytesIO(stream.read()), allow_pickle=False))

    def write_blocks(self, name: str, frame: pl.DataFrame, ends: Array) -> None:
        """A frame, cut before each row of `ends` into blocks that can be read one by one."""
        blocks = []
        for start, end in zip([0, *ends[:-1]], ends, strict=True):
            block = io.BytesIO()
            if end > start:
                frame.slice(int(start), int(end - start)).write_ipc_stream(
                    block, compression="lz4", compat_level=pl.CompatLevel.oldest()
                )
            blocks.append(block.getvalue())
        offsets = np.cumsum([8 * (len(blocks) + 1), *map(len, blocks)], dtype="<i8")
        with self.create(name) as stream:
            for data in (offsets.tobytes(), *blocks):
                stream.write(data)

    def read_blocks(self, name: str, first: int, count: int = 1) -> list[pl.DataFrame]:
        """Those of these blocks that have rows."""
        with self.open(name) as stream:
            stream.seek(8 * first)
            offsets = np.frombuffer(stream.read(8 * (count + 1)), "<i8")
            stream.seek(int(offsets[0]))
            return [pl.read_ipc_stream(stream.read(int(size))) for size in np.diff(offsets) if size]

    def scatter(self, name: str, frame: pl.DataFrame, buckets: Array, count: int) -> None:
        """Write each row into the block of its bucket."""
        order = np.argsort(buckets.astype(np.min_scalar_type(count)), kind="stable")
        self.write_blocks(name, frame[order], np.cumsum(np.bincount(buckets, minlength=count)))

    def scatter_by_hash(self, name: str, frame: pl.DataFrame, hashes: pl.Series, count: int) -> None:
        """Write the rows so that those with the same hash share a bucket."""
        self.scatter(name, frame, (hashes % count).cast(pl.Int64).to_numpy(), count)

    def gather(self, names: Iterable[str], bucket: int) -> list[pl.DataFrame]:
        return [block for name in names for block in self.read_blocks(name, bucket)]


def numbered(kind: str, count: int) -> list[str]:
    return [f"{kind}-{number}" for number in range(count)]
