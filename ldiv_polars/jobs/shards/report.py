"""The report of a release in shards. It compares all rows with each other, so one process must hold them."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np

from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.shards.output import Output, scan_release
from ldiv_polars.jobs.shards.parts import Part
from ldiv_polars.jobs.shards.store import numbered


def page_of(
    pieces: Pieces,
    output: Output,
    parts: list[Part],
    solved: list[int],
    manifest: Manifest,
    loss: Mapping[str, float],
    notices: Sequence[str],
) -> str:
    from ldiv_polars.release.report import render
    from ldiv_polars.release.report_findings import findings_of

    store = pieces.store
    findings = findings_of(
        pieces.scan(),
        scan_release(output, store, parts),
        output.footer,
        name=PurePath(manifest.target).name,
        max_radius=manifest.max_radius,
        lower_bound=manifest.lower_bound,
        loss=loss,
        radii=np.concatenate([store.read_arrays(f"radii-{shard}")["radii"] for shard in solved]),
        suppressed=store.scan(numbered("suppressed", manifest.shards)),
        notices=notices,
        fold=output.fold,
    )
    return render(findings)
