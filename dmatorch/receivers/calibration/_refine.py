"""Robust estimates of |m| and of its phases, each with its covariance.

Both weigh a frame by 1 / (floor + its own misfit to the far-field model). Paths that beat against
each other cause that misfit, so a frame with one dominant path counts for a great many others.
The covariances are the sandwich estimates of these M-estimators, in which the frames of one of
the `groups` count as one observation.
"""

from typing import NamedTuple

import torch

from dmatorch.receivers.calibration._lags import Lag

_FLOOR = 0.01
# The weights bias |m| a little. On 10,000 and more urban frames the squared bias stayed near this
# share of the weighted variance of the elements' powers.
_BIAS = 1e-4
_MAX_STEPS = 50
_TOLERANCE = 1e-6


def element_weights(power: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """Weights that sum to 1, and keep an element near its noise from spoiling every frame."""
    share = _FLOOR + noise / power
    weights = (2 * share.median() / share).clamp_max(1)
    return weights / weights.sum()


def fit_magnitudes(
    powers: torch.Tensor, gain: torch.Tensor, weights: torch.Tensor, groups: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, float]:
    """|m|, the covariance of log |m| and its squared bias, from live elements' `powers (F, N)`.

    `gain` is |m|² to start from.
    """
    N = powers.shape[1]
    # Few elements can agree by chance, so they earn a frame less weight.
    floor = _FLOOR * max(0.2, 3 / N)
    for _ in range(_MAX_STEPS):
        level = (powers / gain) @ weights
        error = powers / gain - level[:, None]
        trust = 1 / (floor * level.square() + error.square() @ weights).clamp_min(1e-300)
        scores = (trust * level)[:, None] * error
        information = (trust * level.square()).sum()
        change = scores.sum(0) / information
        gain = gain * (1 + change).clamp_min(0.5)
        if change.abs().max() < _TOLERANCE:
            break
    # The second term is how the frames' weights move with the estimate.
    jacobian = information * torch.eye(N) - 2 * scores.mT @ (scores * weights)
    influence = scores @ torch.linalg.pinv(jacobian).mT / 2
    influence = influence - influence.mean(1, keepdim=True)
    variance = trust @ (error.square() @ weights) / information
    return gain.sqrt(), _sandwich(influence, groups), _BIAS * float(variance)


class Phases(NamedTuple):
    """Unit `phasors (N,)`, their phases' covariance, and the number of phases determined.

    `misfit` is the squared relative departure from the model that persists over frames, and
    `strays` the pairs of elements that plainly do not belong to their lag.
    """

    phasors: torch.Tensor
    covariance: torch.Tensor
    rank: int
    misfit: float
    strays: list[tuple[int, int]]


def fit_phases(
    lags: list[Lag], start: torch.Tensor, weights: torch.Tensor, groups: torch.Tensor
) -> Phases:
    """Turn the phases of `start (N,)` until the pairs of each lag agree within every frame."""
    N = len(start)
    first, second = torch.cat([lag.first for lag in lags]), torch.cat([lag.second for lag in lags])
    which = torch.cat([torch.full_like(lag.first, place) for place, lag in enumerate(lags)])
    products = torch.cat([lag.products for lag in lags], 1) / (start[first] * start[second]).abs()
    q = weights[first] * weights[second]
    q = q / q.sum()
    members = torch.nn.functional.one_hot(which) * q[:, None]
    averaging = (members / members.sum(0)).to(products.dtype)
    incidence = (torch.eye(N)[first] - torch.eye(N)[second]).double()
    # Each lag's common value is free in each frame, so only differences from its mean count.
    design = incidence - (averaging.real.mT @ incidence)[which]
    rank = int(torch.linalg.matrix_rank(design.mT @ design, atol=1e-9, hermitian=True))
    energy = products.abs().square() @ q
    phase = start.angle()
    for _ in range(_MAX_STEPS):
        turned = products * torch.exp(-1j * (incidence @ phase))
        common = turned @ averaging
        strength = common.abs().square()
        residual = energy - strength @ members.sum(0)
        trust = 1 / (_FLOOR * energy + residual).clamp_min(1e-300)
        agreement = turned * common.conj()[:, which] * trust[:, None]
        hessian = design.mT @ (design * (q * (trust @ strength)[which])[:, None])
        change = _inverse(hessian, rank) @ ((agreement.imag.sum(0) * q) @ incidence)
        phase = phase + change
        if change.abs().max() < _TOLERANCE:
            break
    scores = (agreement.imag * q) @ incidence
    # Unlike the step's Hessian, the true one leaves out what a pair shares with itself.
    own = (trust @ products.abs().square()) * averaging.real.sum(1)
    shared = (agreement.real.sum(0) - own) / (1 - averaging.real.sum(1))
    jacobian = design.mT @ (design * (q * shared)[:, None]) - 2 * scores.mT @ scores
    influence = scores @ _inverse(jacobian, rank)
    departures = agreement - (trust[:, None] * strength)[:, which]
    chance = departures.abs().square().sum(0)
    persistent = departures.sum(0).abs().square() - chance
    typical = (shared @ averaging.real)[which]
    stray = (shared < 0.85 * typical) & (persistent > 25 * chance)
    strays = list(zip(second[stray].tolist(), first[stray].tolist(), strict=True))
    misfit = (q @ persistent) / (q @ shared.square()).clamp_min(1e-300)
    return Phases(
        torch.exp(1j * phase), _sandwich(influence, groups), rank, max(float(misfit), 0.0), strays
    )


def _sandwich(influence: torch.Tensor, groups: torch.Tensor) -> torch.Tensor:
    count = int(groups.max()) + 1
    sums = influence.new_zeros(count, influence.shape[1]).index_add_(0, groups, influence)
    # Where few groups hold the frames, their sums are pulled to zero by the fit itself.
    largest = sums.mT @ sums * count / max(count - 1, 1), influence.mT @ influence
    return max(largest, key=lambda covariance: float(covariance.trace()))


def _inverse(matrix: torch.Tensor, rank: int) -> torch.Tensor:
    """The inverse on the `rank` eigenvectors of largest magnitude; the others are the ramps."""
    values, vectors = torch.linalg.eigh(matrix)
    kept = values.abs().argsort(descending=True)[:rank]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].mT
