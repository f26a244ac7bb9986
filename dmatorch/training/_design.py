"""Choose F for an error that has a formula, by coordinate descent over its entries."""

import math

import torch

from dmatorch._core.checks import check_count
from dmatorch.receivers.priors import MixturePrior
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system import nominal_noise_variance as noise_at
from dmatorch.system.designs import lorentzian

_GRID = 32  # Candidates for a continuous phase; gradient training removes what that costs.
_MAX_SWEEPS = 30
_LEAST_GAIN = 1e-4  # Of the mean log error in a sweep: 0.0004 dB.


@torch.no_grad()
def design_beamformer(
    beamformer: LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer,
    *,
    effective_channels: torch.Tensor | None = None,
    snr_db: tuple[float, float] = (0.0, 30.0),
    num_symbols: int = 10,
    num_restarts: int = 16,
    generator: torch.Generator | None = None,
) -> None:
    """Set the beamformer's weights, in place, to the best that coordinate descent finds.

    By default it minimises tr((FᴴF)⁻¹), the error of every receiver without a prior. Given
    examples `effective_channels (frames, K, N)`, it minimises their LMMSE error, averaged in dB
    over the nominal SNR range `snr_db` for frames of `num_symbols`; then P < N is allowed.

    Gradient steps stall on coarse tables, where this does not, and it gives gradient training
    with a prior a good start.
    """
    table, values = _candidates(beamformer)
    P, N = beamformer.num_states, beamformer.num_elements
    if effective_channels is None:
        if P < N:
            raise ValueError(f"P = {P} < N = {N} needs effective_channels= to design for")
        # A faint prior keeps the rows' removal invertible at P = N, and poor starts too.
        precisions = 1e-6 * table.abs().square().mean() * torch.eye(N).to(table)[None, None]
    else:
        precisions = _prior_precisions(effective_channels, N, snr_db, num_symbols).to(table)
    generator = generator or torch.Generator().manual_seed(0)
    size = (check_count("num_restarts", num_restarts), P, N)
    indices = torch.randint(len(table), size, generator=generator, device=generator.device)
    indices = indices.to(table.device)
    errors = torch.full(size[:1], math.inf, dtype=torch.float64, device=table.device)
    for _ in range(_MAX_SWEEPS):
        before = errors
        for row in range(P):
            indices[:, row], errors = _improve_row(indices, row, table, precisions)
        if (before - errors).max() < _LEAST_GAIN:
            break
    (parameter,) = beamformer.parameters()
    parameter.copy_(values[indices[errors.argmin()]])


def _candidates(beamformer: object) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights that an entry may take, and the parameter's value for each."""
    if isinstance(beamformer, DiscreteBeamformer):
        return beamformer.table.to(torch.complex128), beamformer.table_pairs
    if not isinstance(beamformer, LorentzianBeamformer | ArcBeamformer):
        raise TypeError(
            "design_beamformer takes a LorentzianBeamformer, ArcBeamformer or "
            f"DiscreteBeamformer, got {type(beamformer).__name__}"
        )
    steps = torch.arange(_GRID, dtype=torch.float64, device=beamformer.phases.device)
    if isinstance(beamformer, LorentzianBeamformer):
        return lorentzian(steps * math.tau / _GRID), steps * math.tau / _GRID
    low, high = beamformer.arc
    share = steps / (_GRID - 1)
    # Exactly on an end the sine has no slope, and training could never leave it.
    return lorentzian(low + (high - low) * share), torch.asin(0.9999 * (2 * share - 1))


def _prior_precisions(
    effective_channels: torch.Tensor, N: int, snr_db: tuple[float, float], num_symbols: int
) -> torch.Tensor:
    """σ² C⁻¹ `(SNRs, K, N, N)` for each frequency mode's covariance C, with the symbols known."""
    prior = MixturePrior(effective_channels, num_components=1)
    if prior.num_elements != N:
        raise ValueError(f"effective_channels must have N = {N}, got {prior.num_elements}")
    covariances = torch.view_as_complex(prior.covariance_pairs[0].double())
    levels = torch.linspace(*snr_db, 3, dtype=torch.float64, device=covariances.device)
    noise = noise_at(levels, N) / check_count("num_symbols", num_symbols)
    return noise[:, None, None, None] * torch.linalg.inv(covariances)


def _improve_row(
    indices: torch.Tensor, row: int, table: torch.Tensor, precisions: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each restart's best row by single changes, and its mean log error.

    With A the inverse of precision + FᴴF without this row, and v the row's conjugate, the error
    is tr(A) − vᴴA²v / (1 + vᴴAv). So one inverse serves all the changes to the row.
    """
    F = table[indices]
    F[:, row] = 0
    A = torch.linalg.inv(precisions + (F.mH @ F)[:, None, None])  # (restarts, SNRs, K, N, N)
    forms = torch.stack([A @ A, A])
    diagonals = forms.diagonal(dim1=-2, dim2=-1).real
    choice = indices[:, row].clone()
    v = table[choice].conj()[:, None, None, :]
    products = (forms * v.unsqueeze(-2)).sum(-1)
    values = (v.conj() * products).sum(-1, keepdim=True).real
    trace = diagonals[1].sum(-1, keepdim=True)
    for n in range(F.shape[-1]):
        change = (table - table[choice[:, n], None]).conj()[:, None, None]
        slope, curvature = products[..., n, None], diagonals[..., n, None]
        trial = values + 2 * (change.real * slope.real + change.imag * slope.imag)
        trial += curvature * change.abs().square()
        errors, best = (trace - trial[0] / (1 + trial[1])).sum(2).log().mean(1).min(-1)
        choice[:, n] = best
        best = best[:, None, None, None]
        values = trial.take_along_dim(best[None], -1)
        products += forms[..., n] * change.take_along_dim(best, -1)
    return choice, errors
