"""The Monte Carlo study of arXiv 2506.12639, and its claims beside what we measure."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from dmatorch._core.linalg import power
from dmatorch.analysis import identifiability_for_sizes, nmse
from dmatorch.evaluation import Method, Metric, Results, Setting, Truth
from dmatorch.receivers import (
    Estimate,
    SeparatedEstimate,
    als,
    semi_unitary_als,
    semi_unitary_oracle,
)
from dmatorch.system import designs
from dmatorch.workflows._comparisons._limits import LIMITS

PROPOSED = "proposed, random Lorentzian F"
DATA_AIDED = "data-aided, DFT"
PILOT_AIDED = "pilot-aided, DFT"
DATA_ORACLE = "data-aided, DFT, oracle: true other factor"
PILOT_ORACLE = "pilot-aided, DFT, oracle: true other factor"


def paper_methods(setting: Setting, tolerance: float) -> list[Method]:
    """The proposed receiver, the two benchmarks run as iterations, and their oracle forms."""
    T = setting.scenario.num_symbols
    dft = designs.truncated_dft(setting.num_states, setting.num_elements)
    ramp = torch.exp(1j * torch.arange(T) / T)
    split = {**_errors("first_row"), **_errors("oracle_scaling")}
    given = _errors("true_factor")
    benchmark = partial(_in_double, semi_unitary_als, tolerance)
    limits = {name: LIMITS[name] for name in ("cramer_rao_db", "all_pilots_db")}
    proposed = partial(_in_double, als, tolerance)
    return [
        Method(PROPOSED, proposed, training_matrix="random", metrics=split | LIMITS),
        Method(DATA_AIDED, benchmark, training_matrix=dft, metrics=split | limits),
        Method(DATA_ORACLE, _oracle, training_matrix=dft, metrics=given, oracle=True),
        Method(PILOT_AIDED, benchmark, training_matrix=dft, pilots=ramp, metrics=split),
        Method(PILOT_ORACLE, _oracle, training_matrix=dft, pilots=ramp, metrics=given, oracle=True),
    ]


def claims(results: Results) -> str:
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
