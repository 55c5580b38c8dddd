"""The report of a release in shards. It compares all rows with each other, so one process must hold them."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np

from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.shards.parts import Part
from ldiv_polars.jobs.staging import Output, scan_release


def page_of(
    pieces: Pieces,
    output: Output,
    parts: list[Part],
    solved: list[int],
    manifest: Manifest,
    loss: Mapping[str, float],
    notices: Sequence[str],
) -> str:
    from ldiv_polars.insight.findings import findings_of
    from ldiv_polars.insight.report import render

    spill = pieces.spill
    findings = findings_of(
        pieces.scan(),
        scan_release(output, spill, parts),
        output.footer,
        name=PurePath(manifest.target).name,
        max_radius=manifest.max_radius,
        lower_bound=manifest.lower_bound,
        loss=loss,
        radii=np.concatenate([spill.read_arrays(f"radii-{shard}")["radii"] for shard in solved]),
        suppressed=spill.scan(numbered("suppressed", manifest.shards)),
        notices=notices,
        fold=output.fold,
    )
    return render(findings)
