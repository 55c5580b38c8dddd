"""The private table. Put your own in its place."""

import dagster as dg
import polars as pl

from ldiv_polars import demo
from ldiv_polars.dagster import PrivateFrames

# A day's table is a snapshot from its start, so today has a partition too.
days = dg.DailyPartitionsDefinition(start_date="2020-01-01", end_offset=1)


@dg.asset(partitions_def=days, io_manager_key="private_frames", group_name="release", kinds={"polars"})
def patients(context: dg.AssetExecutionContext) -> pl.DataFrame:
    """Generated patients and their test results, a few percent of whom change from one day to the next."""
    return demo.screenings(rows=10_000, day=(context.partition_time_window.start - days.start).days)


defs = dg.Definitions(assets=[patients], resources={"private_frames": PrivateFrames()})
