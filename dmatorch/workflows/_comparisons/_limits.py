"""The bounds as metrics, so that their lines come from the same frames as the curves."""

import torch

from dmatorch._core.linalg import power
from dmatorch.analysis import all_pilots_error, cramer_rao_bound, lorentzian_bound
from dmatorch.evaluation import Metric, Truth
from dmatorch.receivers import Estimate


def _cramer_rao(_: Estimate, truth: Truth) -> torch.Tensor:
    bound = cramer_rao_bound(
        truth.frames.effective_channel,
        truth.frames.symbols,
        truth.training_matrix,
        noise_variance=truth.noise_variance,
        num_pilots=truth.num_pilots,
    )
    return bound.effective_channel / _energy(truth)


def _all_pilots(_: Estimate, truth: Truth) -> torch.Tensor:
    error = all_pilots_error(
        truth.training_matrix,
        truth.frames.symbols,
        noise_variance=truth.noise_variance,
        num_subcarriers=truth.frames.channel.shape[1],
    )
    return error / _energy(truth)


def _lorentzian(_: Estimate, truth: Truth) -> torch.Tensor:
    gain = truth.frames.channel.shape[1] * lorentzian_bound(*truth.training_matrix.shape[-2:])
    return truth.noise_variance * gain / power(truth.frames.symbols).sum(-1) / _energy(truth)


def _energy(truth: Truth) -> torch.Tensor:
    return power(truth.frames.effective_channel).sum((1, 2))


# Each is an NMSE of G without a prior. The last is the all-pilots error of the best Lorentzian F.
LIMITS: dict[str, Metric] = {
    "cramer_rao_db": _cramer_rao,
    "all_pilots_db": _all_pilots,
    "lorentzian_bound_db": _lorentzian,
}


def limits_for(training_matrix: object) -> dict[str, Metric]:
    """The Lorentzian bound is for ideal elements on one chain, so only a bare F gets it."""
    bare = isinstance(training_matrix, torch.Tensor)
    return {name: limit for name, limit in LIMITS.items() if bare or limit is not _lorentzian}
