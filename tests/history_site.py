"""A series of releases in a folder, and what an outsider can work out from its files."""

import itertools
import os
import signal
from collections import Counter, defaultdict

import polars as pl

import ldiv_polars as ld
from ldiv_polars.jobs import history
from ldiv_polars.jobs.job import make_job

QUIET = [
    "ignore:The keep column 'tag' looks like a key",
    "ignore:The release has lost most",
]


def people(values, ages=None, first=0):
    """A small table. `tag` repeats the id, so that a test can find a person's cluster in a release."""
    ids = list(range(first, first + len(values)))
    ages = ids if ages is None else ages
    return pl.DataFrame({"id": ids, "age": ages, "value": list(values), "tag": ids})


def with_value(table, persons, value):
    chosen = pl.col("id").is_in([persons] if isinstance(persons, int) else persons)
    return table.with_columns(value=pl.when(chosen).then(pl.lit(value)).otherwise("value"))


def patients(day, rows=200):
    table = ld.demo.patients(rows, day=day).rename({"patient_id": "id", "diagnosis": "value"})
    return table.with_columns(tag="id")


def commit_and_die(site, last):
    """Commit the site's staged file, and kill this process at the sync with that number."""
    syncs, sync = itertools.count(1), os.fsync
    os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL) if next(syncs) == last else sync(file)
    history.commit(Series(site).job("unread.parquet", "next.parquet"), site / "staged")


class Series:
    def __init__(self, folder, **options):
        self.folder, self.history, self.count = folder / "releases", folder / "history", 0
        self.options = {"qi": ["age"], "sensitive": "value", "l": 3, "id": "id", "keep": ["tag"], **options}
        self.options["history"] = self.history
        self.seen, self.seen_counts = defaultdict(list), defaultdict(list)

    def job(self, table, name, **options):
        return make_job(source=table, target=self.folder / name, **self.options | options)

    def publish(self, table, name=None, **options):
        """The manifest. `release` is then the file's content; `sets` and `counts` are by person."""
        target = self.folder / (name or f"{self.count}.parquet")
        manifest = ld.publish(table, target, **self.options | options)
        self.count += 1
        if target.suffix == ".parquet":
            self.read(target)
        return manifest

    def read(self, target):
        self.release, name = pl.read_parquet(target), self.options["sensitive"]
        name = name if isinstance(name, str) else next(iter(name))
        values = pl.col(name).first() if self.release.schema[name] == pl.List else pl.col(name)
        clusters = self.release.group_by("cluster").agg("tag", values)
        self.sets = {tag: frozenset(held) for _, tags, held in clusters.iter_rows() for tag in tags}
        self.counts = {tag: Counter(held) for _, tags, held in clusters.iter_rows() for tag in tags}
        self.clusters = [set(tags) for tags in clusters["tag"].to_list()]
        for tag, held in self.sets.items():
            self.seen[tag].append(held)
            self.seen_counts[tag].append(self.counts[tag])

    def fewest_values(self):
        """The fewest values left for a person, by intersecting all of their sets."""
        return min(len(frozenset.intersection(*sets)) for sets in self.seen.values())
