"""A comparison's tables, facts and figures."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from dmatorch.analysis import lorentzian_bound, noise_gain
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Results,
    add_legend,
    curve_style,
    new_figure,
    plot_sweep,
)
from dmatorch.system import as_sensing
from dmatorch.workflows._comparisons._lineups import Lineup

_ENOUGH_FRAMES = 1000
_PREDICTED = "predicted_nmse_db"


def tables(results: Results, others: tuple[str, ...], *, prior: bool) -> list[str]:
    """NMSE, its median where the mean may mislead, and the `others`."""
    shown = [results.table(methods=_estimators(results)), *map(results.table, others)]
    if prior or any(row["nmse_db_heavy_tailed"] for row in results.rows):
        shown.insert(1, results.table("nmse_db_median", methods=_estimators(results)))
    first = results.rows[0]
    if prior and first.get("distinct_channels", first["runs"]) < _ENOUGH_FRAMES:
        shown[0] += (
            f"\nRare frames carry much of a prior's mean. With under {_ENOUGH_FRAMES:,} channels, "
            "the means tend to be too low and their intervals too narrow."
        )
    return shown


def figures(results: Results, lineup: Lineup, metrics: dict[str, str]) -> dict[str, Figure]:
    """One for each of the `metrics`, and one of the predicted error if there is any."""
    drawn = {name: _curves(results, lineup, metric) for name, metric in metrics.items()}
    if any(_PREDICTED in row for row in results.rows):
        drawn["predicted"] = _predicted(results, lineup)
    return drawn


def prediction(results: Results, ours: str) -> list[str]:
    """How far our receiver's own idea of its error lies from the truth."""
    if not any(_PREDICTED in row for row in results.rows if row["method"] == ours):
        return []
    off = results.column(_PREDICTED, ours) - results.column("nmse_db", ours)
    return [f"Predicted minus measured NMSE of '{ours}': {off.min():+.1f} to {off.max():+.1f} dB"]


def _estimators(results: Results) -> list[str]:
    """Without a method that is told the channel, whose NMSE means nothing."""
    return [name for name in results.methods if "oracle" not in name]


def _curves(results: Results, lineup: Lineup, metric: str) -> Figure:
    # Without a prior the curves are parallel and close, so a second panel magnifies the gaps.
    bounded = lineup.bounded if metric == "nmse_db" else None
    magnify = bounded is not None and bool(lineup.styles)
    figure, axes = new_figure(1, 1 + magnify)
    figure.set_size_inches(10.4 if magnify else 7.6, 4.6 + 0.1 * len(lineup.methods))
    lines = {} if bounded is None else _limit_lines(results, bounded, magnify)
    for ax in axes:
        shown = results if ax is axes[0] else _above(results, str(bounded), list(lines))
        methods = _estimators(results) if metric == "nmse_db" else None
        plot_sweep(shown, metric, ax=ax, methods=methods, styles=lineup.styles, legend=False)
        for limit, style in lines.items():
            ax.plot(*(shown.column(name, str(bounded)) for name in ("snr_db", limit)), **style)
        if shown is not results:
            ax.set_ylabel("NMSE above the solid black line (dB)")
    if metric != "nmse_db":
        levels = [row["snr_db"] for row in results.rows]
        axes[0].set_xlim(min(levels) - 1, max(levels) + 1)
        axes[0].set_title("Points without an error are left out", fontsize=10)
    add_legend(figure, axes[0], loc="outside lower center", ncols=2 + magnify)
    return figure


def _limit_lines(results: Results, bounded: str, both: bool) -> dict[str, dict[str, Any]]:
    """The style of each bound that is drawn; the last is the solid line."""
    row = next(row for row in results.rows if row["method"] == bounded)
    F, P = bounded.split(", ")[1], row["states_sent"]
    lines = (
        {"cramer_rao_db": {"label": f"Cramér-Rao bound, {F}", "linestyle": "--"}} if both else {}
    )
    if "lorentzian_bound_db" in row:
        lines["lorentzian_bound_db"] = {"label": f"all pilots, best Lorentzian F, no prior, P={P}"}
    else:
        lines["all_pilots_db"] = {"label": f"all pilots, {F}, no prior, P={P}"}
    return {name: style | LIMIT_STYLE for name, style in lines.items()}


def _above(results: Results, bounded: str, limits: list[str]) -> Results:
    """The same means, less the last of the `limits` at each SNR."""
    levels = results.column("snr_db", bounded)
    bound = dict(zip(levels, results.column(limits[-1], bounded), strict=True))
    shifted = ("nmse_db", "nmse_db_low", "nmse_db_high", *limits)
    rows = [
        row | {name: row[name] - bound[row["snr_db"]] for name in shifted if name in row}
        for row in results.rows
    ]
    return Results(results.over, rows)


def _predicted(results: Results, lineup: Lineup) -> Figure:
    figure, (ax,) = new_figure()
    for index, method in enumerate(results.methods):
        if not np.isnan(predicted := results.column(_PREDICTED, method)).all():
            style = curve_style(index) | lineup.styles.get(method, {})
            ax.plot(results.column("nmse_db", method), predicted, label=method, **style)
    figure.set_size_inches(7.6, 5.2 + 0.1 * len(ax.lines))
    ends = ax.get_xlim()
    ax.plot(ends, ends, label="predicted = measured", **LIMIT_STYLE)  # type: ignore[arg-type]
    ax.set(xlabel="Measured NMSE of G (dB)", ylabel="Predicted NMSE of G (dB)")
    ax.set_title("A point for each nominal SNR; below the line is too optimistic", fontsize=10)
    add_legend(figure, ax, loc="outside lower center", ncols=2)
    return figure


@torch.no_grad()
def matrix_facts(lineup: Lineup) -> list[str]:
    """The power of each fixed F, and how near it comes to the best one."""
    facts: dict[str, str] = {}
    for method in lineup.methods:
        F: Any = method.training_matrix
        name = method.name.split(", ")[1] if lineup.styles else method.name
        if isinstance(F, str) or name in facts or method.sent_through is not None:
            continue
        if F is None:
            F = method.receiver.training_matrix  # type: ignore[attr-defined]
        elif method.dma is not None:
            F = method.dma(F)
        facts[name] = f"{name}: mean |f|² = {as_sensing(F).weights.abs().square().mean():.3f}"
        if math.isfinite(gain := float(noise_gain(F.to("cpu").to(torch.complex128)))):
            facts[name] += f", tr((FᴴF)⁻¹) = {gain:.4f}"
            if isinstance(F, torch.Tensor):
                gap = 10 * math.log10(gain / lorentzian_bound(*F.shape))
                facts[name] += f", {gap:+.3f} dB from the Lorentzian bound"
    return list(facts.values())


def losses(results: Results, ours: str) -> list[str]:
    """Every method that beats ours somewhere, and where."""
    levels, own = results.column("snr_db", ours), results.column("nmse_db", ours)
    lines = []
    for method in _estimators(results):
        lead = own - results.column("nmse_db", method)
        wins = lead > 0.01
        if not wins.any():
            continue
        where = "at " + ", ".join(f"{level:g}" for level in levels[wins]) + " dB"
        first = int(np.argmax(wins))
        if wins.all():
            where = "at every SNR"
        elif wins[first:].all():
            pair = slice(first - 1, first + 1)
            where = f"from about {np.interp(0, lead[pair], levels[pair]):.0f} dB up"
        clear = results.column("nmse_db_high", method) < results.column("nmse_db_low", ours)
        doubt = "" if clear.any() else " (the intervals overlap)"
        lines.append(f"  {method}: {where}, by up to {lead.max():.2f} dB{doubt}")
    if not lines:
        return [f"No other method has a lower NMSE than '{ours}' at these SNRs."]
    return [f"Lower NMSE than '{ours}':", *lines]
