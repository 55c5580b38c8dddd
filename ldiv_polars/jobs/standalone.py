"""Building a release that no history binds: in memory if the table fits, and otherwise in shards."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.memory import TooLargeError
from ldiv_polars.jobs import loading
from ldiv_polars.jobs.draft import Draft, draft_of
from ldiv_polars.jobs.protocol import Publication
from ldiv_polars.progress import working
from ldiv_polars.wording import warn


class Standalone(Publication):
    def build(self) -> Draft:
        if self.job.sharded:
            self._refuse_in_shards("Leave it out, or leave out shard_rows= and scheduler=.")
        self.job, table = loading.scan(self.job)
        if not is_url(self.job.target) and self.job.options.rule.columns:
            from ldiv_polars.jobs.history.series_tag import warn_of_a_forgotten_history

            for name in self.job.options.rule.columns:
                warn_of_a_forgotten_history(Path(self.job.target), name)
        if not self.job.sharded and (rows := self._loaded(table)) is not None:
            result = pipeline.solve_frame(rows, self.job.options)
            with working("Making the release", self.job.options.progress):
                return draft_of(rows, *result.release(rows), result)
        from ldiv_polars.jobs.shards.building import build_in_shards, fitting_shard_rows

        if not self.job.sharded:
            self.job = replace(self.job, shard_rows=fitting_shard_rows(self.job, table))
        self.workers.folders += dict.fromkeys([self.spill, self.stage_folder])
        return build_in_shards(self.job, table, self.workers, self.spill)

    def _loaded(self, table: pl.LazyFrame) -> pl.DataFrame | None:
        """The rows, or None if they must be sharded."""
        try:
            return loading.load(self.job, table)
        except TooLargeError:
            self._refuse_in_shards("Leave it out: the table does not fit in memory in one piece.")
        warn(
            "The table does not fit in the free memory, so it is published in shards, where the ratio of the "
            "certificate has no proven limit. Give shard_rows= to get the same release on every machine."
        )
        return None

    def _refuse_in_shards(self, advice: str) -> None:
        if self.job.options.distances is not None:
            raise InputError(
                f"distances= cannot work in shards: a matrix of all pairs does not divide. {advice}"
            )
        if self.job.options.engine == "networkx":
            raise InputError(
                f"engine='networkx' cannot work in shards: it is for a few hundred rows. {advice}"
            )
