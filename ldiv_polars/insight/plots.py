"""The report's plots, each an SVG picture in a data URL. A picture runs no script, whatever its labels."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.insight.findings import Findings

MOST_BARS = 20

_INK, _RULE, _BLUE, _ORANGE = "#3d4754", "#c9d0d8", "#2f6f9f", "#b4490f"
_BAND_COLOURS = (_BLUE, "#f0c775", "#e08a3c", "#9c2f1c")
_LONGEST_LABEL = 28


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "svg.fonttype": "none",
                "svg.hashsalt": "ldiv",
                "text.parse_math": False,
                "text.color": _INK,
                "font.size": 9.5,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.edgecolor": _RULE,
                "axes.labelcolor": _INK,
                "xtick.color": _INK,
                "ytick.color": _INK,
                "legend.frameon": False,
            }
        )
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def plots(findings: Findings) -> dict[str, str]:
    with _style():
        drawn = {"risk": _risk(findings), "loss": _loss(findings.loss), "sizes": _sizes(findings.sizes)}
        if findings.radii is not None:
            drawn["radii"] = _radii(findings.radii, findings.lower_bound)
        return {name: _data_url(figure) for name, figure in drawn.items()}


def _canvas(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.add_subplot()


def _data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", transparent=True, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _risk(findings: Findings) -> Figure:
    figure, axes = _canvas(8.4, 1.65)
    shares = np.array([np.array(risk.bands) / risk.rows for risk in (findings.after, findings.before)])
    labels = (f"1 in {findings.footer.rule.size} or less", "up to 1 in 2", "more than 1 in 2", "certain")
    for band, (label, colour) in enumerate(zip(labels, _BAND_COLOURS, strict=True)):
        if band == 1 and findings.footer.rule.size == 2:
            continue
        left = shares[:, :band].sum(axis=1)
        bars = axes.barh(["Release", "Source"], shares[:, band], 0.72, left, color=colour, label=label)
        figures = [f"{share:.0%}" if share >= 0.05 else "" for share in shares[:, band]]
        axes.bar_label(bars, figures, label_type="center", color="white" if band in (0, 3) else "black")
    axes.set(xlim=(0, 1), xticks=[])
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.legend(
        loc="outside lower center", ncols=4, handlelength=1, title="Chance that the best guess is right"
    )
    return figure


def _loss(loss: Mapping[str, float]) -> Figure:
    worst = sorted(loss.items(), key=lambda item: -item[1])[:MOST_BARS][::-1]
    figure, axes = _canvas(8.4, 0.6 + 0.3 * len(worst))
    bars = axes.barh(range(len(worst)), [share for _, share in worst], 0.66, color=_BLUE)
    axes.bar_label(bars, [f"{share:.1%}" for _, share in worst], padding=4)
    axes.set_yticks(range(len(worst)), [_label(name) for name, _ in worst])
    axes.set(xlim=(0, 1.08), xlabel="0% is the exact value, 100% says nothing")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(axis="y", length=0)
    return figure


def _label(name: str) -> str:
    plain = "".join(letter if letter.isprintable() else " " for letter in name)
    return plain if len(plain) <= _LONGEST_LABEL else plain[: _LONGEST_LABEL - 1] + "…"


def _histogram(values: Longs | Floats, edges: Floats, label: str) -> tuple[Figure, Axes]:
    figure, axes = _canvas(4.1, 2.3)
    axes.bar(
        edges[:-1] + np.diff(edges) / 2, np.histogram(values, edges)[0], 0.86 * np.diff(edges), color=_BLUE
    )
    axes.set(xlabel=label, ylabel="Clusters", xlim=(edges[0], edges[-1]))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return figure, axes


def _sizes(sizes: Longs) -> Figure:
    low, high = int(sizes.min()), max(int(sizes.max()), int(sizes.min()) + 4)
    step = -(-(high - low + 1) // 30)
    figure, axes = _histogram(sizes, np.arange(low - 0.5, high + step, step), "Rows in the cluster")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return figure


def _radii(radii: Floats, lower_bound: float) -> Figure:
    edges = np.linspace(0, 1.05 * max(float(radii.max()), lower_bound) or 1.0, 25)
    figure, axes = _histogram(radii, edges, "Radius of the cluster")
    axes.axvline(
        lower_bound, color=_ORANGE, linestyle="--", linewidth=1.2, label="lower bound on the largest"
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    figure.legend(loc="outside upper right", borderpad=0)
    return figure
