"""`dmatorch paper`: the study of arXiv 2506.12639, its three figures, and its claims."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmatorch._core.linalg import power
from dmatorch._core.paths import StrPath, staged
from dmatorch.analysis import Metric, identifiability_for_sizes, nmse
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Method,
    Results,
    Setting,
    Truth,
    add_legend,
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
from dmatorch.workflows._comparisons._comparison import check_destination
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
    overwrite: bool,
) -> str | None:
    """Write the figures and tables to `folder`, and return a summary to print.

    Of a job's processes the first does so, and the others return None.
    """
    rank, _ = join_ranks()
    check_destination(folder, _FILES, overwrite=overwrite)
    results = sweep(
        partial(_methods, tolerance=tolerance),
        values=snr_db,
        setting=Setting(snr_convention="received"),
        num_runs=num_runs,
        seed=seed,
        device=device,
        progress=progress and rank == 0,
    )
    if rank > 0:
        return None
    figures = {"nmse": _nmse(results), "ser": _ser(results), "effort": _effort(results)}
    with staged(folder, _FILES) as paths:
        for name, figure in figures.items():
            save_figure(figure, paths[f"{name}.png"])
            save_figure(figure, paths[f"{name}.pdf"])
            kept = (*_IDENTITY, *_COLUMNS[name])
            rows = [{k: v for k, v in row.items() if k.startswith(kept)} for row in results.rows]
            Results(results.over, rows).to_csv(paths[f"{name}.csv"])
    tables = [results.table(methods=_RECEIVERS), results.table("ser"), _claims(results)]
    return "\n\n".join(tables)


def _methods(setting: Setting, tolerance: float) -> list[Method]:
    """The proposed receiver, the two benchmarks run as iterations, and their oracle forms."""
    T = setting.scenario.num_symbols
    dft = designs.truncated_dft(setting.num_states, setting.num_elements)
    ramp = torch.exp(1j * torch.arange(T) / T)
    split = {**_errors("first_row"), **_errors("oracle_scaling")}
    given = _errors("true_factor")
    benchmark = partial(_in_double, semi_unitary_als, tolerance)
    limits = {name: BOUNDS[name] for name in ("cramer_rao_db", "all_pilots_db")}
    proposed = partial(_in_double, als, tolerance)
    return [
        Method(PROPOSED, proposed, training_matrix="random", metrics=split | BOUNDS),
        Method(DATA_AIDED, benchmark, training_matrix=dft, metrics=split | limits),
        Method(DATA_ORACLE, _oracle, training_matrix=dft, metrics=given, oracle=True),
        Method(PILOT_AIDED, benchmark, training_matrix=dft, pilots=ramp, metrics=split),
        Method(PILOT_ORACLE, _oracle, training_matrix=dft, pilots=ramp, metrics=given, oracle=True),
    ]


def _claims(results: Results) -> str:
    """Each claim of the paper with the measurement that bears on it, at each SNR."""
    get = results.column

    def gap(metric: str, first: str, second: str) -> np.ndarray:
        return get(metric, first) - get(metric, second)

    def h_over_m(scaling: str, suffix: str = "") -> np.ndarray:
        h, m = (get(f"nmse_{factor}_{scaling}_db{suffix}", PROPOSED) for factor in "hm")
        return h - m

    lines = {
        "Received SNR (dB)": get("snr_db", PROPOSED),
        "Gap to the DFT in G (dB)": gap("nmse_db", PROPOSED, DATA_AIDED),
        "H minus m, first row known, medians (dB)": h_over_m("first_row", "_median"),
        "H minus m, oracle scaling (dB)": h_over_m("oracle_scaling"),
        "Gain of all pilots in G (dB)": gap("nmse_db", DATA_AIDED, PILOT_AIDED),
        "Iterations, proposed": get("iterations", PROPOSED),
        "Iterations, data-aided": get("iterations", DATA_AIDED),
        "Proposed above its Cramér-Rao bound (dB)": get("nmse_db", PROPOSED)
        - get("cramer_rao_db", PROPOSED),
    }
    width = max(map(len, lines))
    table = [name.ljust(width) + "".join(f"{x:7.1f}" for x in row) for name, row in lines.items()]
    return "\n".join([*table, "", "Uniqueness", str(identifiability_for_sizes())])


def _in_double(
    receiver: Callable[..., Estimate],
    tolerance: float,
    y: torch.Tensor,
    F: torch.Tensor,
    pilots: torch.Tensor,
) -> Estimate:
    """In complex64 the stopping test costs more at high SNR, which would bend the run times."""
    return receiver(y.to(torch.complex128), F, pilots, tolerance=tolerance)


def _oracle(y: torch.Tensor, F: torch.Tensor, pilots: torch.Tensor, *, truth: Truth) -> Estimate:
    H, m, s = truth.frames
    return semi_unitary_oracle(y, F, pilots, H, s.unsqueeze(-1) * m.unsqueeze(1))


def _errors(scaling: str) -> dict[str, Metric]:
    def channel(estimate: Estimate, truth: Truth) -> torch.Tensor:
        return nmse(_separate(estimate, truth, scaling)[0], truth.frames.channel)

    def waveguide(estimate: Estimate, truth: Truth) -> torch.Tensor:
        return nmse(_separate(estimate, truth, scaling)[1], truth.frames.waveguide, num_axes=1)

    return {f"nmse_h_{scaling}_db": channel, f"nmse_m_{scaling}_db": waveguide}


def _separate(estimate: Estimate, truth: Truth, scaling: str) -> tuple[torch.Tensor, torch.Tensor]:
    G, H = estimate.effective_channel, truth.frames.channel
    if isinstance(estimate, SeparatedEstimate):
        return estimate.channel, estimate.waveguide
    if scaling == "first_row":
        return estimate.separate(reference_row=H[:, 0])
    # The m that brings each column of G / m closest to the true one.
    return estimate.separate(waveguide=power(G).sum(1) / (G.conj() * H).sum(1))


def _nmse(results: Results) -> Figure:
    figure, (means, medians, oracle, joint) = new_figure(2, 2)
    _factors(results, means, "first_row_db", _RECEIVERS)
    _factors(results, medians, "first_row_db_median", _RECEIVERS)
    _factors(results, oracle, "oracle_scaling_db", _RECEIVERS)
    _factors(results, oracle, "true_factor_db", (DATA_ORACLE, PILOT_ORACLE))
    plot_sweep(results, ax=joint, methods=_RECEIVERS, legend=False)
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
