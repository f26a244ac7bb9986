"""Plain sparse Bayesian learning beside `GeometricPrior`'s network, and which of them to believe.

A few corrected steps beat it on clusters and in noise. On a few sharp paths at a high SNR, only
its many steps converge. No likelihood tells the two cases apart, since SBL overfits it, so a small
trained gate weighs the two estimates in each frame.
"""

import math
from typing import NamedTuple, Self

import torch
from torch.nn.functional import linear, silu

from dmatorch._core.linalg import power
from dmatorch.receivers.priors._directions import Dictionary

# With this many samples and this much noise, four corrected steps trailed on 1 link in 500.
_MANY_SAMPLES, _MUCH_NOISE = 28, 1e-3


class SparseEstimate(NamedTuple):
    """SBL's H `(B, K, N)`, and what its fit says of it, each `(B,)`."""

    H: torch.Tensor
    variance: torch.Tensor  # of H's error, if the directions' variances were right
    unfitted: torch.Tensor  # the share of the samples' degrees of freedom that it leaves unused
    left_out: torch.Tensor  # the error with which each sample follows from the others
    log_volume: torch.Tensor  # log det C, for a sample

    @classmethod
    def of(
        cls, dictionary: Dictionary, variances: torch.Tensor, y: torch.Tensor, noise: torch.Tensor
    ) -> Self:
        """That of samples `y (B, K, M)` under the directions' `variances`."""
        weights, M = dictionary.grid.to_nodes(variances), y.shape[2]
        inverse = dictionary.invert(weights, noise)
        H = dictionary.lmmse(weights, inverse, y)
        with torch.no_grad():
            X = inverse.matrix.squeeze(1)
            waves = dictionary.grid.at_nodes(dictionary.matrix).conj() * weights
            cross = dictionary.grid.superpose(waves)  # Of each sample with H, (B, M, N).
            known = (cross.conj() * (X.mT @ cross)).real.sum(1).mean(1)
            variance = (weights.sum((1, 2)) - known).abs()
            unfitted = (noise + inverse.loading.flatten()) * X.diagonal(0, 1, 2).real.mean(1)
            error = inverse.left_out(y.unsqueeze(1)).mean((1, 2))
            return cls(H, variance, unfitted, error, -torch.linalg.slogdet(X).logabsdet / M)


def is_worth_asking(num_samples: int, noise: torch.Tensor) -> torch.Tensor:
    """The frames `(B,)` in which SBL may beat the network."""
    return (noise < _MUCH_NOISE) | (num_samples < _MANY_SAMPLES)


def gate_facts(
    sparse: SparseEstimate, H: torch.Tensor, *sizes: torch.Tensor | float
) -> torch.Tensor:
    """The logarithms `(B, facts)` of all that the gate is told beside the network's `H`."""
    positive = [sparse.variance, sparse.unfitted, sparse.left_out, power(sparse.H).mean((1, 2))]
    positive += [power(H).mean((1, 2)), power(H - sparse.H).mean((1, 2))]
    positive += [size + torch.zeros_like(sparse.variance) for size in sizes]
    logs = torch.stack(positive, 1).clamp_min(1e-7).log()
    return torch.cat([logs, sparse.log_volume.unsqueeze(1)], 1).detach() / math.log(100)


def gate(
    weights: dict[str, torch.Tensor], facts: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """SBL's share `(B,)` of the estimate, and the factor on the network's predicted error."""
    for layer in ("first", "second", "last"):
        facts = linear(facts, *(weights[f"{layer}.{x}"].to(facts) for x in ("weight", "bias")))
        facts = facts if layer == "last" else silu(facts)
    return facts[:, 0].sigmoid(), facts[:, 1].clamp(-12, 6).exp()
