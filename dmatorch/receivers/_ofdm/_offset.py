"""Each user's frequency offset: a search to find it, and Newton steps to refine it."""

import math

import torch

from dmatorch._core.linalg import nonzero, phase_ramp, power
from dmatorch.receivers._ofdm._detection import Equalised
from dmatorch.receivers._ofdm._fitting import Layout
from dmatorch.system import Constellation

LARGEST_OFFSET = 0.06  # turns a symbol
# The search trusts no symbol more than this: its channels were fitted with the wrong offset.
_LEAST_NOISE = 0.02
_SEARCHED_SUBCARRIERS = 32


def search_offset(
    offset: torch.Tensor,
    equalised: Equalised,
    evidence: torch.Tensor,
    layout: Layout,
    constellation: Constellation,
) -> torch.Tensor:
    """The likeliest offsets `(B, U)`, from symbols that were `equalised` under `offset`.

    A candidate must bring the pilots back to themselves, and data onto the constellation.
    `evidence (B, K, T, U)` weighs each symbol. Each channel has taken up the offset's mean turn
    over the pilots that it came from: its own, or its neighbours'.
    """
    (needy, sources), (K, T, _) = layout.neighbours, layout.pilots.shape
    weights = power(layout.pilots)
    weights = weights.index_copy(0, needy, weights[sources].sum(1))
    # A fixed scatter over the band, since a stride could miss a comb.
    some = (torch.arange(K, device=offset.device) * 0.618 % 1).argsort()[:_SEARCHED_SUBCARRIERS]
    z, pilots = equalised.symbols[:, some], layout.pilots[some]
    trust = (evidence / (equalised.noise + _LEAST_NOISE))[:, some]
    weights = weights[some] / nonzero(weights[some].sum(1, keepdim=True))
    # Neighbouring candidates move the outermost point by at most half the points' spacing.
    half = math.ceil(LARGEST_OFFSET * math.tau * T * 2 * constellation.peak / constellation.spacing)
    candidates = torch.arange(-half, half + 1, device=offset.device).to(offset) * (
        LARGEST_OFFSET / half
    )
    costs = []
    for candidate in candidates:
        turn = phase_ramp(candidate - offset, T).mT.unsqueeze(1)
        tried = z * (turn.conj() * (weights * turn).sum(2, keepdim=True))
        wanted = torch.where(pilots != 0, pilots, constellation.nearest(tried))
        costs.append((trust * power(tried - wanted)).sum((1, 2)))
    # Without evidence, the answer is 0.
    return candidates[(torch.stack(costs, -1) + (candidates / LARGEST_OFFSET) ** 2).argmin(-1)]


def refine_offset(
    offset: torch.Tensor, gram: torch.Tensor, filtered: torch.Tensor, mean: torch.Tensor
) -> torch.Tensor:
    """`offset (B, U)` after a Newton step on the likelihood of the symbols `mean (B, K, T, U)`.

    `gram` and `filtered` are as in `equalise`. Each subcarrier's channel is about to be fitted
    again, so only the turn about its symbols' centre in time counts.
    """
    left = filtered - (gram * mean.unsqueeze(-2)).sum(-1)
    weights = gram.diagonal(dim1=-2, dim2=-1).real * power(mean)
    time = torch.arange(mean.shape[2], device=mean.device).to(weights).unsqueeze(-1)
    time = time - (weights * time).sum(2, keepdim=True) / nonzero(weights.sum(2, keepdim=True))
    slope = (time * (left * mean.conj()).imag).sum((1, 2))
    step = slope / (math.tau * ((weights * time.square()).sum((1, 2)) + 1))
    return (offset + step).clamp(-LARGEST_OFFSET, LARGEST_OFFSET)
