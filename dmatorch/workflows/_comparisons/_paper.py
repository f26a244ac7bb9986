"""`dmatorch paper`: the study of arXiv 2506.12639, its three figures, and its claims."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from dmatorch._core.linalg import power
from dmatorch._core.paths import StrPath
from dmatorch.analysis import Metric, Truth, identifiability_for_sizes, nmse
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Method,
    Results,
    Setting,
    add_legend,
    aligned,
    join_ranks,
    new_figure,
    plot_sweep,
    save_figure,
    sweep,
)
from dmatorch.receivers import (
    Estimate,
    SeparatedEstimate,
    als,
    semi_unitary_als,
    semi_unitary_oracle,
)
from dmatorch.system import designs
from dmatorch.workflows._comparisons._comparison import check_destination, curves, write_all
from dmatorch.workflows._comparisons._unrolling import BOUNDS

PROPOSED = "proposed, random Lorentzian F"
DATA_AIDED = "data-aided, DFT"
PILOT_AIDED = "pilot-aided, DFT"
DATA_ORACLE = "data-aided, DFT, oracle: true other factor"
PILOT_ORACLE = "pilot-aided, DFT, oracle: true other factor"
_RECEIVERS = (PROPOSED, DATA_AIDED, PILOT_AIDED)
_IDENTITY = ("method", "snr_db", "snr_convention", "states_sent", "runs", "invalid")
_COLUMNS = {
    "nmse": ("nmse", "cramer_rao", "all_pilots", "lorentzian"),
    "ser": ("ser",),
    "effort": ("iterations", "seconds"),
}


def reproduce_paper(
    folder: StrPath, *, tolerance: float, overwrite: bool, **options: Any
) -> str | None:
    """Write the figures and tables to `folder`, and return a summary; `options` go to `sweep`.

    Of a job's processes the first does so, and the others return None.
    """
    names = [f"{name}.{suffix}" for name in _COLUMNS for suffix in ("png", "pdf", "csv")]
    check_destination(folder, names, overwrite)
    setting = Setting(snr_convention="received")
    results = sweep(_methods(setting, tolerance), setting=setting, **options)
    if join_ranks()[0] > 0:
        return None
    effort, axes = new_figure(1, 2)
    plot_sweep(results, "iterations", ax=axes[0], methods=_RECEIVERS).set_ylim(bottom=0)
    plot_sweep(results, "seconds", ax=axes[1], methods=_RECEIVERS)
    figures, files = {"nmse": _nmse(results), "ser": curves(results, "ser"), "effort": effort}, {}
    for name, figure in figures.items():
        kept = (*_IDENTITY, *_COLUMNS[name])
        rows = [{k: v for k, v in row.items() if k.startswith(kept)} for row in results.rows]
        files[f"{name}.csv"] = Results(results.over, rows).to_csv
        files[f"{name}.png"] = files[f"{name}.pdf"] = partial(save_figure, figure)
    write_all(folder, files, overwrite)
    return "\n\n".join([results.table(methods=_RECEIVERS), results.table("ser"), _claims(results)])


def _methods(setting: Setting, tolerance: float) -> list[Method]:
    """The proposed receiver, the two benchmarks run as iterations, and their oracle forms."""

    def in_double(receiver: Callable[..., Estimate]) -> Callable[..., Estimate]:
        # In complex64 the stopping test costs more at high SNR, which would bend the run times.
        return lambda y, *known: receiver(y.to(torch.complex128), *known, tolerance=tolerance)

    T = setting.scenario.num_symbols
    dft = designs.truncated_dft(setting.num_states, setting.num_elements)
    ramp, benchmark = torch.exp(1j * torch.arange(T) / T), in_double(semi_unitary_als)
    split, given = _errors("first_row") | _errors("oracle_scaling"), _errors("true_factor")
    bounds = {name: BOUNDS[name] for name in ("cramer_rao_db", "all_pilots_db")}
    return [
        Method(PROPOSED, in_double(als), training_matrix="random", metrics=split | BOUNDS),
        Method(DATA_AIDED, benchmark, training_matrix=dft, metrics=split | bounds),
        Method(DATA_ORACLE, _oracle, training_matrix=dft, metrics=given, oracle=True),
        Method(PILOT_AIDED, benchmark, training_matrix=dft, pilots=ramp, metrics=split),
        Method(PILOT_ORACLE, _oracle, training_matrix=dft, pilots=ramp, metrics=given, oracle=True),
    ]


def _claims(results: Results) -> str:
    """Each claim of the paper with the measurement that bears on it, at each SNR."""
    ours, data, pilot = (partial(results.column, method=method) for method in _RECEIVERS)
    by_row, by_oracle = (
        ours(f"nmse_h_{scaling}") - ours(f"nmse_m_{scaling}")
        for scaling in ("first_row_db_median", "oracle_scaling_db")
    )
    lines = {
        "Received SNR (dB)": ours("snr_db"),
        "Gap to the DFT in G (dB)": ours("nmse_db") - data("nmse_db"),
        "H minus m, first row known, medians (dB)": by_row,
        "H minus m, oracle scaling (dB)": by_oracle,
        "Gain of all pilots in G (dB)": data("nmse_db") - pilot("nmse_db"),
        "Iterations, proposed": ours("iterations"),
        "Iterations, data-aided": data("iterations"),
        "Proposed above its Cramér-Rao bound (dB)": ours("nmse_db") - ours("cramer_rao_db"),
    }
    table = aligned([[name, *(f"{x:.1f}" for x in row)] for name, row in lines.items()])
    return "\n".join([*table, "", "Uniqueness", str(identifiability_for_sizes())])


def _oracle(y: torch.Tensor, F: torch.Tensor, pilots: torch.Tensor, *, truth: Truth) -> Estimate:
    H, m, s = truth.frames
    return semi_unitary_oracle(y, F, pilots, H, s.unsqueeze(-1) * m.unsqueeze(1))


def _errors(scaling: str) -> dict[str, Metric]:
    """The NMSE of H and of m, once they are separated in this way."""

    def error(factor: int, estimate: Estimate, truth: Truth) -> torch.Tensor:
        G, H = estimate.effective_channel, truth.frames.channel
        if isinstance(estimate, SeparatedEstimate):
            found = estimate.channel, estimate.waveguide
        elif scaling == "first_row":
            found = estimate.separate(reference_row=H[:, 0])
        else:  # The m that brings each column of G / m closest to the true one.
            found = estimate.separate(waveguide=power(G).sum(1) / (G.conj() * H).sum(1))
        return nmse(found[factor], truth.frames[factor], num_axes=found[factor].ndim - 1)

    return {f"nmse_h_{scaling}_db": partial(error, 0), f"nmse_m_{scaling}_db": partial(error, 1)}


def _nmse(results: Results) -> Figure:
    figure, (means, medians, oracle, joint) = new_figure(2, 2)
    draw = partial(plot_sweep, results, legend=False)
    for ax, suffix in (
        (means, "first_row_db"),
        (medians, "first_row_db_median"),
        (oracle, "oracle_scaling_db"),
        (oracle, "true_factor_db"),
    ):
        for factor, dashes in (("H", "-"), ("m", "--")):
            styles = {x: {"label": f"{factor}: {x}", "linestyle": dashes} for x in results.methods}
            draw(f"nmse_{factor.lower()}_{suffix}", ax=ax, styles=styles)
    draw(ax=joint, methods=_RECEIVERS)
    for metric, method, label, dashes in (
        ("cramer_rao_db", PROPOSED, "Cramér-Rao bound, random F", "--"),
        ("lorentzian_bound_db", PROPOSED, "all pilots, best Lorentzian F, same noise", "-."),
        ("all_pilots_db", DATA_AIDED, "all pilots, DFT", ":"),
    ):
        style = LIMIT_STYLE | {"label": label, "linestyle": dashes}
        draw(metric, ax=joint, methods=[method], styles={method: style})
    for ax, title in (
        (means, "First row of H known (heavy tails: unstable means)"),
        (medians, "First row of H known"),
        (oracle, "Oracle column scaling"),
        (joint, "G = H diag(m), with no side information"),
    ):
        ax.set(title=title, ylabel="Median NMSE (dB)" if ax is medians else "Mean NMSE (dB)")
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.03 * len(ax.lines) * (high - low))  # Room for the legend.
        add_legend(ax, ax, loc="upper right")
    return figure
