"""A Dagster deployment in a test's folder."""

from datetime import date

import dagster as dg

from ldiv_polars import demo
from ldiv_polars.dagster import ReleaseResource, release_definitions

DAYS = ("2025-03-01", "2025-03-02", "2025-03-03")
POLICY = 'id = "patient_id"\nsensitive = "diagnosis"\nl = 4\nqi = ["age", "sex", "postcode"]\n'
REPLACE = {"ops": {"staged_release": {"config": {"replace": True}}}}


def table_of(day):
    return demo.patients(200, day=5 * date.fromisoformat(day).day)


class Site:
    def __init__(self, folder, instance):
        self.folder, self.data, self.instance = folder, folder / "data", instance
        self.policy = folder / "policy.toml"
        self.policy.write_text(POLICY)
        (folder / "in").mkdir()
        for day in DAYS:
            table_of(day).write_parquet(self.source(day))

    def source(self, day):
        return self.folder / "in" / f"{day}.parquet"

    def staged(self, day):
        return self.data / "private" / "staged" / day / f"{day}.parquet"

    def release(self, day):
        return self.data / "releases" / f"{day}.parquet"

    def published(self):
        return sorted(path.name for path in self.data.glob("releases/*"))

    def resource(self, **settings):
        """A table this small needs many counterfeits."""
        settings = {"report": False, "max_counterfeits": 0.5} | settings
        return ReleaseResource(policy=str(self.policy), folder=str(self.data), **settings)

    def definitions(self, source=None, **settings):
        return release_definitions(self.resource(**settings), source or self.source("{partition}"))

    def run(self, day, only=None, config=None, definitions=None, **settings):
        """`only` is an asset to materialize alone, without checks, or a selection."""
        definitions = definitions or self.definitions(**settings)
        if isinstance(only, str):
            only = dg.AssetSelection.assets(only).without_checks()
        return dg.materialize(
            [*definitions.assets, *definitions.asset_checks],
            resources=definitions.resources,
            selection=only,
            tags={"dagster/partition": day},
            run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}, **(config or {})},
            instance=self.instance,
            raise_on_error=False,
        )

    def event_log(self):
        """Every event of every run, as Dagster stores it."""
        runs = self.instance.get_run_ids()
        return "\n".join(dg.serialize_value(event) for run in runs for event in self.instance.all_logs(run))


def failed_checks(result):
    return {check.check_name for check in result.get_asset_check_evaluations() if not check.passed}


def failure(result):
    assert not result.success
    return " ".join(event.event_specific_data.error.to_string() for event in result.get_step_failure_events())


def figures(result, asset="release"):
    (made,) = result.asset_materializations_for_node(asset)
    return {key: entry.value for key, entry in made.metadata.items()}
