telemetry:
  enabled: false

nux:
  enabled: false

# One run of a series at a time, so that each release is built on the history that the last one left.
concurrency:
  pools:
    default_limit: 1
    granularity: run
