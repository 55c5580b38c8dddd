"""The source, read once into pieces in the spill; and its layout, fitted on them."""

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import Source, reading_errors
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.options import Options
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.layout import Layout, fit_layout
from ldiv_polars.space.roles import Roles
from ldiv_polars.space.values import column, comparable, plain_dtype

LEAST_PIECE_ROWS = 50_000


@dataclass(frozen=True)
class Pieces:
    """The table in its own order. Nothing that is published may depend on where it was cut."""

    spill: WorkFolder
    count: int
    rows: int
    people: int = 0
    """Counted only once each person's rows are in one piece."""
    name: str = "piece"

    def read(self, number: int) -> pl.DataFrame:
        return self.spill.read_frame(f"{self.name}-{number}")

    def scan(self) -> pl.LazyFrame:
        return self.spill.scan(numbered(self.name, self.count))

    def remove(self) -> None:
        self.spill.remove(numbered(self.name, self.count))


def count_rows(source: tuple[str, ...], table: pl.LazyFrame) -> int:
    with reading_errors(source):
        return int(table.select(pl.len()).collect().item())


def room_for(source: tuple[str, ...], table: pl.LazyFrame) -> int:
    """How many rows the process that runs this can cluster at once."""
    with reading_errors(source):
        return memory.most_rows(table)


def spill_files(
    workers: Workers,
    spill: WorkFolder,
    source: tuple[str, ...],
    table: pl.LazyFrame,
    rows: int,
    shard_rows: int,
) -> Pieces:
    """Each task copies one range of rows, and reads only the row groups that hold it."""
    count = -(-rows // max(shard_rows, LEAST_PIECE_ROWS))
    copied = workers.map("Reading", partial(_copy, spill, source, table, -(-rows // count)), range(count))
    if sum(copied) != rows:
        raise InputError("The source changed while it was being read. Run again on a fixed copy.")
    return Pieces(spill, count, rows)


def _copy(spill: WorkFolder, source: tuple[str, ...], table: pl.LazyFrame, size: int, number: int) -> int:
    with reading_errors(source):
        rows = table.slice(number * size, size).collect(engine="streaming")
    spill.write_frame(f"piece-{number}", rows)
    return rows.height


def spill_frame(spill: WorkFolder, source: Source, table: pl.LazyFrame, shard_rows: int) -> Pieces:
    """A query need not give its rows twice in one order, so it is run once, here."""
    count = rows = 0
    with reading_errors(source):
        for batch in table.collect_batches(chunk_size=max(shard_rows, LEAST_PIECE_ROWS), engine="streaming"):
            if batch.height:
                spill.write_frame(f"piece-{count}", batch)
                count, rows = count + 1, rows + batch.height
    return Pieces(spill, count, rows)


def person_keys(layout: Layout, rows: pl.DataFrame) -> pl.Series:
    """The ids, equal where they name one person."""
    assert layout.roles.id is not None
    dtype = rows.schema[layout.roles.id]
    keys = comparable(column(layout.roles.id), dtype, layout.fold).cast(plain_dtype(dtype))
    return rows.select(person=keys).to_series()


def count_people(layout: Layout, rows: pl.DataFrame) -> int:
    """0 unless a person may have several rows."""
    return person_keys(layout, rows).n_unique() if layout.rule.together else 0


def by_person(workers: Workers, pieces: Pieces, layout: Layout) -> Pieces:
    """As many pieces again, with all rows of a person in one of them."""
    workers.map("Sorting people", partial(_scatter, pieces, layout), range(pieces.count))
    people = workers.map("Gathering people", partial(_gather, pieces, layout), range(pieces.count))
    pieces.spill.remove(numbered("visits", pieces.count))
    return replace(pieces, people=sum(people), name="people")


def _scatter(pieces: Pieces, layout: Layout, number: int) -> None:
    rows = pieces.read(number)
    pieces.spill.scatter_by_hash(f"visits-{number}", rows, person_keys(layout, rows).hash(), pieces.count)


def _gather(pieces: Pieces, layout: Layout, number: int) -> int:
    rows = pl.concat(
        pieces.spill.gather(numbered("visits", pieces.count), number) or [pieces.read(0).clear()]
    )
    pieces.spill.write_frame(f"people-{number}", rows)
    return count_people(layout, rows)


def settle_layout(workers: Workers, pieces: Pieces, roles: Roles, options: Options) -> Layout:
    """Scales, categories and spellings of the whole table, with one task for each attribute."""
    nothing = Roles((), (), (), (), None)
    shares = [replace(nothing, attributes=(attribute,)) for attribute in roles.attributes]
    fit = partial(_fit, pieces, options.rule, options.metric, options.fold_spellings)
    rest, *fitted = workers.map("Measuring", fit, [replace(roles, attributes=()), *shares])
    schema = {name: dtype for layout in (rest, *fitted) for name, dtype in layout.schema.items()}
    return replace(rest, roles=roles, schema=schema, axes=tuple(layout.axes[0] for layout in fitted))


def _fit(pieces: Pieces, rule: Rule, metric: str, fold: bool, roles: Roles) -> Layout:
    return fit_layout(pieces.scan(), roles, rule, metric, fold)
