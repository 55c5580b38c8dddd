"""The report for the data's owner: one self-contained web page. It needs the extra `report`."""

from importlib.resources import files

import jinja2
import numpy as np

from ldiv_polars.insight.findings import Findings
from ldiv_polars.insight.plots import MOST_BARS, plots
from ldiv_polars.wording import counted


def render(findings: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "count": "{:,}".format,
        "share": _share,
        "figure": "{:.3g}".format,
        "counted": counted,
    }
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    return template.render(
        **vars(findings),
        plots=plots(findings),
        most_bars=MOST_BARS,
        ncp=sum(findings.loss.values()) / len(findings.loss),
        median_radius=None if findings.radii is None else float(np.median(findings.radii)),
    )


def _share(share: float) -> str:
    """A percentage that is never rounded to none or to all."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")
