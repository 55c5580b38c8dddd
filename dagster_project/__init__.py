"""A Dagster project that publishes a generated patient table every day."""
