"""The pages for the data's owner, each one self-contained file. They need the extra `report`."""

from collections.abc import Sequence

import jinja2
import numpy as np
import polars as pl

from ldiv_polars.insight import plots, sweeps
from ldiv_polars.insight.assessment import notable, summary
from ldiv_polars.insight.findings import Findings
from ldiv_polars.insight.promises import promises
from ldiv_polars.wording import counted, percent


def render(findings: Findings) -> str:
    return _page(
        "report",
        title=f"Privacy report: {findings.name}",
        **vars(findings),
        promises=promises(findings.footer.rule, findings.counterfeits),
        summary=summary(findings.assessment),
        weakened=notable(findings.assessment),
        plots=plots.report_plots(findings),
        most_bars=plots.MOST_BARS,
        most_ties=plots.MOST_TIES,
        median_radius=float(np.median(findings.radii)),
    )


def render_sweep(found: pl.DataFrame, notices: Sequence[str]) -> str:
    return _page(
        "sweep",
        title="Choosing a setting",
        plot=plots.sweep_plot(found.drop_nulls("ncp")) if found["ncp"].count() else None,
        table=sweeps.as_cells(found),
        meanings=sweeps.MEANINGS,
        notices=notices,
    )


def _page(template: str, /, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ldiv_polars", "insight"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "share": percent, "figure": "{:.3g}".format}
    environment.filters["counted"] = counted
    return environment.get_template(f"{template}.html.jinja").render(values)
