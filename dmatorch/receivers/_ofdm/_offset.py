"""Each user's frequency offset: a search to find it, and Newton steps to refine it."""

import math

import torch

from dmatorch._core.linalg import nonzero, phase_ramp, power
from dmatorch.receivers._ofdm._detection import Equalised, Gaussian, Likelihood, diagonal
from dmatorch.receivers._ofdm._interpolation import Layout
from dmatorch.system import Constellation

_LARGEST_OFFSET = 0.06  # turns a symbol
# The search adds this share of the points' squared spacing to each symbol's noise, since its
# channels were fitted with the wrong offset.
_ADDED_NOISE = 0.05
_SEARCHED_SUBCARRIERS = 32
# The first search takes this many symbols, and each later one so many times more.
FIRST_SYMBOLS, _WIDENING = 14, 4


def search_offset(
    offset: torch.Tensor,
    equalised: Equalised,
    evidence: torch.Tensor,
    layout: Layout,
    constellation: Constellation,
) -> Gaussian:
    """The offsets' mean and variance `(B, U)`, from symbols that were `equalised` under `offset`.

    A candidate must bring the pilots back to themselves, and data onto the constellation.
    `evidence (B, K, T, U)` weighs each symbol. More symbols need finer candidates, so the whole
    range is searched on the few nearest to the pilots, and ever less of it on ever more. That
    keeps the time in proportion to T.
    """
    K, T, _ = layout.pilots.shape
    # Each channel has taken up the offset's mean turn over the pilots that it came from.
    taken = power(layout.pilots)
    taken = taken.index_copy(0, layout.interpolated, taken[layout.neighbours].sum(1))
    nearest = layout.lags.abs().argsort(stable=True)
    # A fixed scatter over the band, since a stride could miss a comb.
    some = (torch.arange(K, device=offset.device) * 0.618 % 1).argsort()[:_SEARCHED_SUBCARRIERS]
    taken = (taken[some] / nonzero(taken[some].sum(1, keepdim=True))).to(layout.pilots)
    added = _ADDED_NOISE * min(constellation.spacing**2, 0.4)

    def log_likelihood(candidate: torch.Tensor, times: torch.Tensor) -> torch.Tensor:
        z, noise, weight, pilots = (
            x[..., some[:, None], times, :] for x in (*equalised, evidence, layout.pilots)
        )
        turn = phase_ramp(candidate - offset, T).mT
        mean_turn = torch.einsum("ktu,btu->bku", taken, turn).unsqueeze(2)
        z, gain = z * turn[:, None, times].conj() * mean_turn, power(mean_turn).clamp_min(1e-6)
        noise = noise * gain + added
        of_data = constellation.log_likelihood(z, noise)
        density = of_data.where(pilots == 0, -power(z - pilots) / noise) + (gain / noise).log()
        return (weight * density).sum((1, 2))

    mean = variance = torch.zeros_like(offset)
    resolution = constellation.spacing / (2 * math.tau * constellation.peak)
    reach, count = _LARGEST_OFFSET, min(FIRST_SYMBOLS, T)
    while True:
        # Neighbouring candidates move the outermost point by at most half the points' spacing.
        half = math.ceil(reach * max(count, layout.pilot_span) / resolution)
        steps = torch.linspace(-reach, reach, 2 * half + 1, device=offset.device).to(offset)
        candidates = mean + steps[:, None, None]
        logits = torch.stack([log_likelihood(one, nearest[:count]) for one in candidates])
        chances = (logits - 2 * (candidates / _LARGEST_OFFSET) ** 2).softmax(0)
        mean = (chances * candidates).sum(0)
        variance = (chances * (candidates - mean) ** 2).sum(0) + (variance - reach**2).relu()
        if count == T:  # Newton steps will remove what the added noise has left of the variance.
            real = (equalised.noise / (equalised.noise + added))[:, layout.active].mean((1, 2))
            return Gaussian(mean, variance * real)
        reach, count = 2 * resolution / count, min(_WIDENING * count, T)


def refine_offset(offset: torch.Tensor, likelihood: Likelihood, mean: torch.Tensor) -> torch.Tensor:
    """`offset (B, U)` after a Newton step on the likelihood of the symbols `mean (B, K, T, U)`.

    Each subcarrier's channel is about to be fitted again, so only the turn about its symbols'
    centre in time counts.
    """
    gram, filtered = likelihood
    residual = filtered - (gram * mean.unsqueeze(-2)).sum(-1)
    weights = diagonal(gram) * power(mean)
    time = torch.arange(mean.shape[2], device=mean.device).to(weights).unsqueeze(-1)
    time = time - (weights * time).sum(2, keepdim=True) / nonzero(weights.sum(2, keepdim=True))
    slope = (time * (residual * mean.conj()).imag).sum((1, 2))
    step = slope / (math.tau * ((weights * time.square()).sum((1, 2)) + 1))
    return (offset + step).clamp(-_LARGEST_OFFSET, _LARGEST_OFFSET)
