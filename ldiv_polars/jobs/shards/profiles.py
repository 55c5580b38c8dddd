"""Beyond the paper's problem: people in classes, by what each adds to the counts that the rule limits.

A person is one row, unless repeats="together". Values too rare to matter to l in a shard are not counted.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.arrays import Bits, Flags, Longs
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.matrix import mixed

WATCHED_VALUES = 8
ROWS, PEOPLE = 0, 1
"""The first two counters. Each column then has one for the rows of each code, and one for their holders."""


class Contributions(NamedTuple):
    """A person of class `classes[i]` adds `amounts[i]` to the counter `counters[i]`. Classes ascend."""

    classes: Longs
    counters: Longs
    amounts: Longs


@dataclass(frozen=True, eq=False)
class Profiles:
    """The classes are listed in the file `profiles`, by ascending hash."""

    spill: WorkFolder
    rule: CodedRule
    """Of no rows."""
    watched: tuple[Flags, ...]
    """For each column, by code."""
    least_people: int
    """At least k. Among so many people, no value that is not watched can have more than its share."""
    count: int = 0

    @property
    def starts(self) -> Longs:
        """The first counter of each column, and the number of counters."""
        return np.cumsum([PEOPLE + 1, *(2 * len(watched) for watched in self.watched)])

    def of(self, layout: Layout, encoded: Encoded, rows: int) -> Longs:
        """Each row's class, which is its person's."""
        persons, hashes, _ = self.people(layout, encoded, rows)
        return np.searchsorted(self.spill.read_arrays("profiles")["hashes"], hashes)[persons]

    def people(self, layout: Layout, encoded: Encoded, rows: int) -> tuple[Longs, Bits, list[Longs]]:
        """Each row's person; each person's hash; and for each column, each row's counter or -1."""
        rule = layout.coded_rule(encoded)
        counters = [np.full(rows, ROWS)]
        for column, watched, start in zip(rule.columns, self.watched, self.starts, strict=False):
            counters.append(np.where(watched[column.codes], start + column.codes, -1))
        hashes = np.sum([mixed(mixed(each.astype(np.uint64) + np.uint64(2))) for each in counters], axis=0)
        if rule.persons is None:
            return np.arange(rows), hashes, counters
        sums = np.zeros(rule.persons.max(initial=-1) + 1, np.uint64)
        np.add.at(sums, rule.persons, hashes)
        return rule.persons.astype(np.int64), sums, counters

    def contributions(self) -> Contributions:
        listed = self.spill.read_arrays("profiles")
        classes, counters, amounts = (listed[name] for name in Contributions._fields)
        parts: list[tuple[Longs | int, ...]] = [
            (classes, counters, amounts),
            (np.arange(self.count), PEOPLE, 1),
        ]
        for column, start in zip(self.rule.columns, self.starts, strict=False):
            held = (counters >= start) & (counters < start + len(column.protected))
            if column.l and self.rule.persons is not None:
                parts.append((classes[held], counters[held] + len(column.protected), 1))
        stacked = np.concatenate([np.broadcast_arrays(*part) for part in parts], axis=1)
        return Contributions(*stacked[:, np.argsort(stacked[0], kind="stable")])


def find_profiles(workers: Workers, pieces: Pieces, layout: Layout, shard_rows: int) -> Profiles:
    people = pieces.people or pieces.rows
    rule = layout.coded_rule(replace(layout, axes=()).encode(pl.DataFrame(schema=layout.schema)))
    watched, least = [], rule.size
    for column in rule.columns:
        counts = np.rint(column.reference * pieces.rows).astype(np.int64) * column.protected
        wanted = counts * column.l > min(shard_rows / pieces.rows, 1) * people / 4 if column.l else counts > 0
        wanted[np.argsort(-counts, kind="stable")[:WATCHED_VALUES]] = True
        watched.append(wanted & column.protected)
        least = max(least, column.l * int(counts[~wanted].max(initial=0)))
    profiles = Profiles(pieces.spill, rule, tuple(watched), least)
    workers.map("Listing values", partial(_list, pieces, layout, profiles), range(pieces.count))
    count = workers.run("Adding up", partial(_merge, pieces))
    pieces.spill.remove(numbered("profiles", pieces.count))
    return replace(profiles, count=count)


def _list(pieces: Pieces, layout: Layout, profiles: Profiles, number: int) -> None:
    rows = pieces.read(number)
    persons, hashes, counters = profiles.people(layout, replace(layout, axes=()).encode(rows), rows.height)
    first = pl.Series(hashes).is_first_distinct().to_numpy()[persons]
    found = pl.concat(
        pl.DataFrame({"hash": hashes[persons[first]], "counter": each[first]}) for each in counters
    )
    amounts = found.filter(pl.col("counter") >= 0).group_by("hash", "counter").len("amount")
    pieces.spill.write_frame(f"profiles-{number}", amounts)


def _merge(pieces: Pieces) -> int:
    found = pieces.spill.scan(numbered("profiles", pieces.count)).unique().collect(engine="streaming")
    found = found.sort("hash", "counter")
    hashes, classes = np.unique(found["hash"].to_numpy(), return_inverse=True)
    counters, amounts = (found[name].cast(pl.Int64).to_numpy() for name in ("counter", "amount"))
    pieces.spill.write_arrays(
        "profiles", {"hashes": hashes} | Contributions(classes, counters, amounts)._asdict()
    )
    return len(hashes)
