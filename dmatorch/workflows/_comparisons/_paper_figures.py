"""`dmatorch paper`: run the study, and write its three figures with their numbers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, check_folder, staged
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Results,
    Setting,
    add_legend,
    new_figure,
    plot_sweep,
    save_figure,
    sweep,
)
from dmatorch.workflows._comparisons._paper import (
    DATA_AIDED,
    DATA_ORACLE,
    PILOT_AIDED,
    PILOT_ORACLE,
    PROPOSED,
    claims,
    paper_methods,
)

_RECEIVERS = (PROPOSED, DATA_AIDED, PILOT_AIDED)
_IDENTITY = ("method", "snr_db", "snr_convention", "states_sent", "runs", "invalid")
_COLUMNS = {
    "nmse": ("nmse", "cramer_rao", "all_pilots", "lorentzian"),
    "ser": ("ser",),
    "effort": ("iterations", "seconds"),
}
_FILES = [f"{name}.{suffix}" for name in _COLUMNS for suffix in ("png", "pdf", "csv")]


def reproduce_paper(
    folder: StrPath,
    *,
    snr_db: Sequence[float],
    num_runs: int,
    tolerance: float,
    seed: int,
    device: str,
    progress: bool,
) -> str:
    """Write the figures and tables to `folder`, and return a summary to print."""
    check_folder(folder, _FILES)
    results = sweep(
        partial(paper_methods, tolerance=tolerance),
        values=snr_db,
        setting=Setting(snr_convention="received"),
        num_runs=num_runs,
        seed=seed,
        device=device,
        progress=progress,
    )
    figures = {"nmse": _nmse(results), "ser": _ser(results), "effort": _effort(results)}
    with staged(folder, _FILES) as paths:
        for name, figure in figures.items():
            save_figure(figure, paths[f"{name}.png"])
            save_figure(figure, paths[f"{name}.pdf"])
            kept = (*_IDENTITY, *_COLUMNS[name])
            rows = [{k: v for k, v in row.items() if k.startswith(kept)} for row in results.rows]
            Results(results.over, rows).to_csv(paths[f"{name}.csv"])
    tables = [results.table(methods=_RECEIVERS), results.table("ser"), claims(results)]
    return "\n\n".join(tables)


def _nmse(results: Results) -> Figure:
    figure, (means, medians, oracle, joint) = new_figure(2, 2)
    _factors(results, means, "first_row_db", _RECEIVERS)
    _factors(results, medians, "first_row_db_median", _RECEIVERS)
    _factors(results, oracle, "oracle_scaling_db", _RECEIVERS)
    _factors(results, oracle, "true_factor_db", (DATA_ORACLE, PILOT_ORACLE))
    plot_sweep(results, ax=joint, methods=_RECEIVERS, styles=_solid(), legend=False)
    for metric, method, label, dashes in (
        ("cramer_rao_db", PROPOSED, "Cramér-Rao bound, random F", "--"),
        ("lorentzian_bound_db", PROPOSED, "all pilots, best Lorentzian F, same noise", "-."),
        ("all_pilots_db", DATA_AIDED, "all pilots, DFT", ":"),
    ):
        style = {**LIMIT_STYLE, "label": label, "linestyle": dashes}
        plot_sweep(
            results, metric, ax=joint, methods=[method], styles={method: style}, legend=False
        )
    for ax, title, label in (
        (means, "First row of H known (heavy tails: unstable means)", "Mean NMSE (dB)"),
        (medians, "First row of H known", "Median NMSE (dB)"),
        (oracle, "Oracle column scaling", "Mean NMSE (dB)"),
        (joint, "G = H diag(m), with no side information", "Mean NMSE (dB)"),
    ):
        ax.set_title(title, fontsize=10)
        ax.set_ylabel(label)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.03 * len(ax.lines) * (high - low))  # Room for the legend.
        add_legend(ax, ax, loc="upper right")
    return figure


def _factors(results: Results, ax: Axes, suffix: str, methods: Sequence[str]) -> None:
    for factor, dashes in (("H", "-"), ("m", "--")):
        styles = {name: {"label": f"{factor}: {name}", "linestyle": dashes} for name in methods}
        metric = f"nmse_{factor.lower()}_{suffix}"
        plot_sweep(results, metric, ax=ax, methods=methods, styles=styles, legend=False)


def _ser(results: Results) -> Figure:
    figure, (ax,) = new_figure()
    plot_sweep(results, "ser", ax=ax)
    ax.set_title("64-QAM; points without an error are left out", fontsize=10)
    return figure


def _effort(results: Results) -> Figure:
    figure, axes = new_figure(1, 2)
    for ax, metric in zip(axes, ("iterations", "seconds"), strict=True):
        plot_sweep(results, metric, ax=ax, methods=_RECEIVERS)
    axes[0].set_ylim(bottom=0)
    return figure


def _solid() -> dict[str, dict[str, Any]]:
    return {name: {"linestyle": "-"} for name in _RECEIVERS}
