"""The report's plots, each an SVG picture in a data URL. A picture runs no script, whatever its labels."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.insight.assessment import Weakened, notable
from ldiv_polars.insight.findings import Comparison, Findings
from ldiv_polars.wording import percent

MOST_BARS, MOST_TIES = 20, 10

_INK, _RULE, _BLUE, _ORANGE = "#3d4754", "#c9d0d8", "#2f6f9f", "#b4490f"
_BAND_COLOURS = (_BLUE, "#f0c775", "#e08a3c", "#9c2f1c")
_GREY = "#9aa5b1"
_LONGEST_LABEL = 36
_GUESSES = {
    "blind": "Always the commonest value",
    "control": "Model, on people not in the release",
    "learned": "Model, on people in the release",
    "worst_tenth": "Model, on its surest tenth",
    "protected": "The same, naming a protected value",
}
_SWEPT_GUESSES = {"learned": _GUESSES["learned"], "control": _GUESSES["control"], "promised": "Promised"}
_SWEPT_ROWS = {"prosecutor": "At a person's row, at worst", "marketer": "At a person's row, on average"}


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


def report_plots(findings: Findings) -> dict[str, str | list[str]]:
    ties = notable(findings.assessment)[:MOST_TIES]
    guesses, protected = findings.assessment.guesses.to_dicts(), findings.assessment.protected
    with _style():
        return {
            "guesses": [_data_url(_guesses(row, protected.get(row["column"]))) for row in guesses],
            "associations": _data_url(_associations(ties)) if ties else "",
            "risks": [_data_url(_risk(comparison)) for comparison in findings.comparisons],
            "loss": _data_url(_loss(findings.loss)),
            "sizes": _data_url(_sizes(findings.sizes)),
            "radii": _data_url(_radii(findings.radii, findings.lower_bound)),
        }


def sweep_plot(found: pl.DataFrame) -> str:
    """Right guesses against loss; or, without a sensitive column, the chance of picking a person's row."""
    lines = _SWEPT_GUESSES if found["learned"].count() else _SWEPT_ROWS
    found = found.sort("ncp", maintain_order=True)
    with _style():
        figure, axes = _canvas(8.4, 3.8)
        for (name, label), colour in zip(lines.items(), (_ORANGE, _BLUE, _GREY), strict=False):
            if found[name].count():
                axes.plot(found["ncp"], found[name], "o-", color=colour, label=label, linewidth=1)
        for row in found.iter_rows(named=True):
            setting = ", ".join(f"{name}={row[name]}" for name in "lk" if found[name].n_unique() > 1)
            point = (row["ncp"], row[next(iter(lines))])
            axes.annotate(setting, point, (5, 5), textcoords="offset points")
        axes.margins(0.1)
        axes.set(xlabel="Detail lost (NCP)", ylabel="Right guesses", xlim=(0, None), ylim=(0, None))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        figure.legend(loc="outside upper center", ncols=3)
        return _data_url(figure)


def _canvas(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.add_subplot()


def _data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", transparent=True, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _guesses(row: Mapping[str, Any], protected: float | None) -> Figure:
    figures = {**row, "protected": protected}
    names = [name for name in _GUESSES if figures[name] is not None]
    colours = [_GREY if name in ("blind", "control") else _ORANGE for name in names]
    figure, axes = _bars({_GUESSES[name]: figures[name] for name in names}, colours, "Share of right guesses")
    if (promised := row["promised"]) is not None:
        # With harmless values, the promise bears on the last bar alone.
        first, last = 0 if protected is None else len(names) - 1, len(names) - 1
        axes.vlines(promised, first - 0.5, last + 0.5, _BLUE, "--", label=f"promised: {percent(promised)}")
        figure.legend(loc="outside upper right", borderpad=0)
    return figure


def _associations(ties: Sequence[Weakened]) -> Figure:
    figure, axes = _canvas(8.4, 0.8 + 0.42 * len(ties))
    places, several = np.arange(len(ties)), len({tie.column for tie in ties}) > 1
    for name, label, shift, colour in (("before", "Source", -0.2, _GREY), ("after", "Release", 0.2, _BLUE)):
        bars = axes.barh(
            places + shift, [getattr(tie, name) for tie in ties], 0.38, color=colour, label=label
        )
        axes.bar_label(bars, fmt="%.2f", padding=4, size=8.5)
    axes.set_yticks(places, [_label(tie.qi) + f"\nwith {_label(tie.column)}" * several for tie in ties])
    axes.set(xlim=(0, 1.08), xlabel="Cramér's V: 0 is no tie, and 1 is a perfect one", yinverted=True)
    axes.tick_params(axis="y", length=0)
    axes.legend(loc="lower right")
    return figure


def _risk(comparison: Comparison) -> Figure:
    figure, axes = _canvas(8.4, 1.65)
    shares = np.array([np.array(risk.bands) / risk.rows for risk in (comparison.after, comparison.before)])
    labels = (f"1 in {comparison.l} or less", "up to 1 in 2", "more than 1 in 2", "certain")
    for band, (label, colour) in enumerate(zip(labels, _BAND_COLOURS, strict=True)):
        if band == 1 and comparison.l == 2:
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
    worst = dict(sorted(loss.items(), key=lambda item: -item[1])[:MOST_BARS])
    return _bars(worst, [_BLUE], "0% is the exact value, 100% says nothing")[0]


def _bars(shares: Mapping[str, float], colours: Sequence[str], label: str) -> tuple[Figure, Axes]:
    figure, axes = _canvas(8.4, 0.7 + 0.3 * len(shares))
    bars = axes.barh(range(len(shares)), list(shares.values()), 0.66, color=colours)
    axes.bar_label(bars, [percent(share) for share in shares.values()], padding=4)
    axes.set_yticks(range(len(shares)), [_label(name) for name in shares])
    axes.set(xlim=(0, 1.08), xlabel=label, yinverted=True)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(axis="y", length=0)
    return figure, axes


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
