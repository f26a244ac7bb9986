"""Plots for a paper: each curve has its own marker or dashes, so colour is never needed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, atomic_path
from dmatorch.evaluation._results import Results, axis_label, metric_label
from dmatorch.evaluation._statistics import RATES

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
DASHES = ("-", "--", "-.", ":")
LIMIT_STYLE: dict[str, Any] = {"color": "black", "marker": "", "linewidth": 0.9}


def curve_style(index: int) -> dict[str, Any]:
    """Line properties for the `index`-th curve of a plot."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[(index + index // len(MARKERS)) % len(DASHES)],
        "markerfacecolor": "none",
        "markersize": 5,
        "linewidth": 1.2,
    }


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its gridded axes in reading order."""
    figure = Figure(figsize=(5.2 * columns, 3.8 * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.3)
    return figure, axes


def plot_sweep(
    results: Results,
    metric: str = "nmse_db",
    *,
    ax: Axes | None = None,
    methods: Sequence[str] | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
    legend: bool = True,
) -> Axes:
    """Draw a metric against the swept quantity, with a band for each 95% interval.

    `styles` overrides line properties, `label` among them, by method. An error rate of 0
    has no place on its logarithmic axis and leaves a gap in the line.
    """
    ax = ax or new_figure()[1][0]
    logarithmic = metric in (*RATES, "seconds")
    for method in methods or results.methods:
        x, y = results.column(results.over, method), results.column(metric, method)
        if np.isnan(y).all():
            continue
        order, shown = np.argsort(x), np.isfinite(y) & ((y > 0) | (not logarithmic))
        x, y = x[order], np.where(shown, y, np.nan)[order]
        style = {**curve_style(results.methods.index(method)), "label": method}
        (line,) = ax.plot(x, y, **style | dict((styles or {}).get(method, {})))
        if any(f"{metric}_low" in row for row in results.rows):
            low, high = (results.column(f"{metric}_{end}", method) for end in ("low", "high"))
            _draw_intervals(ax, x, low[order], high[order], shown[order], line.get_color())
    if logarithmic and any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    if results.over.startswith("num_"):
        ax.set_xticks(sorted({row[results.over] for row in results.rows}))
    ax.set_xlabel(axis_label(results))
    ax.set_ylabel(metric_label(metric), parse_math=False)
    ax.grid(alpha=0.3)
    if legend:
        add_legend(ax, ax)
    return ax


def _draw_intervals(
    ax: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, shown: np.ndarray, colour: Any
) -> None:
    """A band between neighbouring points, and a bar at a point that has no neighbour."""
    ax.fill_between(x, low, high, where=shown.tolist(), color=colour, alpha=0.15, linewidth=0)
    padded = np.pad(shown, 1)
    if (alone := shown & ~padded[:-2] & ~padded[2:]).any():
        ax.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.3, linewidth=4)


def add_legend(owner: Axes | Figure, ax: Axes, **options: Any) -> None:
    """A legend of the lines of `ax`, whose labels stay text whatever they hold."""
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    legend = owner.legend(lines, ["label"] * len(lines), fontsize=8, handlelength=3.5, **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write `figure` atomically, in the format of the path's suffix."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)
