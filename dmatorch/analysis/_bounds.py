"""The least errors that any receiver without a prior, or any Lorentzian F, can have."""

import math
from dataclasses import dataclass

import torch

from dmatorch._core.checks import (
    broadcast_batches,
    check_complex,
    check_count,
    check_variance,
    is_eager,
)
from dmatorch._core.linalg import power
from dmatorch.system import Sensing, as_sensing, singular_values
from dmatorch.system.designs import check_size


@dataclass(frozen=True, kw_only=True, eq=False)
class CramerRaoBound:
    """Lower bounds on E‖Ĝ − G‖² `(...)` and on each E|ŝ[t] − s[t]|² `(..., T)`, 0 at pilots."""

    effective_channel: torch.Tensor
    symbols: torch.Tensor


def noise_gain(training_matrix: torch.Tensor | Sensing) -> torch.Tensor:
    """tr((FᴴF)⁻¹) for `F (..., P, N)`: the one number by which F sets the error of G.

    It is infinite where F lacks full column rank. For a `Sensing` it is that of the whitened A,
    averaged over the subcarriers.
    """
    sensing = as_sensing(training_matrix).whitened()
    P, n = sensing.num_states, sensing.num_elements // sensing.num_chains
    if is_eager(sensing.weights) and not sensing.weights.isfinite().all():
        raise ValueError("the training matrix must be finite, and holds NaN or infinity")
    values = singular_values(sensing)
    full = (values[..., -1] > max(P, n) * torch.finfo(values.dtype).eps * values[..., 0]) & (n <= P)
    gains = torch.where(full, torch.where(full[..., None], values, 1).pow(-2).sum(-1), math.inf)
    return gains.sum(-1).mean(-1)


def lorentzian_bound(num_states: int, num_elements: int) -> float:
    """The least `noise_gain` that a Lorentzian F of this size could have.

        min over 0 ≤ a < PN of  4(N−1)² / (PN − a) + 4 / (√(PN) + √a)²

    Half of each weight is the constant j/2, so part of F's energy is tied to the all-ones
    direction; `a` is the share that the phases add to it. Large sizes reach the bound, and
    some tiny ones, such as 3 × 2, do not.

    >>> round(lorentzian_bound(32, 16), 5)
    1.76559
    """
    P, N = check_size(num_states, num_elements)
    if P < N:
        return math.inf
    if N == 1:
        return 1 / P
    # With x² = a / PN the derivative vanishes where (N−1)² x (1 + x) = (1 − x)².
    c = (N - 1) ** 2
    x = 2 / (c + 2 + math.sqrt(c * (c + 8)))
    return 4 / (P * N) * (c / (1 - x * x) + 1 / (1 + x) ** 2)


def all_pilots_error(
    training_matrix: torch.Tensor | Sensing,
    symbols: torch.Tensor,
    *,
    noise_variance: float | torch.Tensor,
    num_subcarriers: int,
) -> torch.Tensor:
    """E‖Ĝ − G‖² = σ² K tr((FᴴF)⁻¹) / ‖s‖² `(...)` of least squares with every symbol known."""
    gain, s = noise_gain(training_matrix), check_complex("symbols", symbols, "T")
    variance = check_variance(noise_variance, s)
    if (K := as_sensing(training_matrix).num_subcarriers) not in (None, num_subcarriers):
        raise ValueError(f"the weights are for K = {K} subcarriers, got K = {num_subcarriers}")
    broadcast_batches(
        training_matrix=gain.shape, symbols=s.shape[:-1], noise_variance=variance.shape
    )
    return variance * check_count("num_subcarriers", num_subcarriers) * gain / power(s).sum(-1)


def cramer_rao_bound(
    effective_channel: torch.Tensor,
    symbols: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    *,
    noise_variance: float | torch.Tensor,
    num_pilots: int = 1,
) -> CramerRaoBound:
    """The bound for unbiased estimates of G and s, when the first `num_pilots` symbols are known.

    With p the pilots and E = ‖G Fᵀ‖²:

        G:     σ² K tr((FᴴF)⁻¹) / ‖s‖²  +  σ² (‖G‖² / E) (1/‖p‖² − 1/‖s‖²)
        s[t]:  σ² (1 + |s[t]|² / ‖p‖²) / E

    The data are taken as unconstrained numbers. A receiver that uses the constellation can go
    below this, down to `all_pilots_error`, and one with a prior below that too.
    """
    G = check_complex("effective_channel", effective_channel, "KN")
    s = check_complex("symbols", symbols, "T")
    F = as_sensing(training_matrix).to(G).whitened()
    if G.shape[-1] != F.num_elements:
        raise ValueError(
            f"G (..., K, N) and F (..., P, N) must agree on N, got {tuple(G.shape)} and "
            f"{tuple(F.weights.shape)}"
        )
    if check_count("num_pilots", num_pilots) > s.shape[-1]:
        raise ValueError(f"num_pilots must be at most T = {s.shape[-1]}, got {num_pilots}")
    variance = check_variance(noise_variance, G)
    known = all_pilots_error(F, s, noise_variance=variance, num_subcarriers=G.shape[-2])
    broadcast_batches(effective_channel=G.shape[:-2], others=known.shape)
    per_energy = variance / power(F.apply(G)).sum((-2, -1))
    energies = power(s)
    pilot_energy = energies[..., :num_pilots].sum(-1)
    scale_error = per_energy * power(G).sum((-2, -1)) * (1 / pilot_energy - 1 / energies.sum(-1))
    is_data = torch.arange(s.shape[-1], device=s.device) >= num_pilots
    return CramerRaoBound(
        effective_channel=known + scale_error,
        symbols=per_energy[..., None] * (1 + energies / pilot_energy[..., None]) * is_data,
    )
