"""The Gaussian model under `GeometricPrior`: a frame's modes, each with variances by direction."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import nn

from dmatorch._core.linalg import norm, power
from dmatorch.receivers.priors._atoms import Dictionary, Inverse
from dmatorch.receivers.priors._modes import frequency_modes
from dmatorch.receivers.priors._variance_network import Belief

# Modes from one of these ranks up to the next share a map of variances.
_GROUPS = (0, 1, 2, 3, 5, 8, 24)


class Fit(NamedTuple):
    """The model under one belief; C is a group's covariance in the samples, with the noise."""

    variances: torch.Tensor  # (B, R, rows, columns)
    weights: torch.Tensor  # (B, R, Q): the same on the nodes, with the diffuse part
    inverse: Inverse  # (B, R, M, M)
    correlations: torch.Tensor  # (B, J, Q): aᴴC⁻¹y for each mode's samples y


class ModeModel:
    """`observation (B, K, M)` = H · `dictionary.matrix`ᵀ + white `noise (B,)`, at unit power."""

    def __init__(
        self, dictionary: Dictionary, observation: torch.Tensor, noise: torch.Tensor
    ) -> None:
        self.dictionary, self.observation, self.noise = dictionary, observation, noise
        self.modes, smooth = frequency_modes(observation, noise, _GROUPS[-1])
        self.samples = self.modes.mH @ observation
        J = self.samples.shape[1]
        self.sizes = [min(end, J) - start for start, end in pairwise(_GROUPS) if start < J]
        groups = [group for group, size in enumerate(self.sizes) for _ in range(size)]
        self.groups = torch.tensor(groups, device=noise.device)
        members = nn.functional.one_hot(self.groups, len(self.sizes)).mT.to(noise)
        self.counts = members.sum(1)
        self._average = members / self.counts.unsqueeze(-1)
        self._received = power(self.samples).mean(-1) @ self._average.mT
        self.levels = smooth @ self._average.mT + 0.02 * noise.unsqueeze(-1)

    def start(self) -> Belief:
        """Every direction alike."""
        directions = self.levels.new_zeros(*self.levels.shape, *self.dictionary.grid.size)
        return Belief(directions, torch.full_like(self.levels, -3.0))

    def fit(self, belief: Belief) -> Fit:
        """Invert each group's covariance."""
        dictionary, grid = self.dictionary, self.dictionary.grid
        variances = belief.directions.exp() * (self.levels / math.prod(grid.size))[..., None, None]
        weights = grid.to_nodes(variances)
        weights = weights + (self.levels * belief.diffuse.exp() / weights.shape[-1]).unsqueeze(-1)
        inverse = dictionary.invert(weights, self.noise)
        each = map(Inverse, inverse.matrix.unbind(1), inverse.loading.unbind(1))
        solved = [C.apply(y) for C, y in zip(each, self.samples.split(self.sizes, 1), strict=True)]
        return Fit(variances, weights, inverse, dictionary.correlate(torch.cat(solved, 1)))

    def evidence(self, fit: Fit) -> tuple[torch.Tensor, torch.Tensor]:
        """q/s and v·s for each direction a, with q = |aᴴC⁻¹y|² and s = aᴴC⁻¹a."""
        grid = self.dictionary.grid
        s = self.dictionary.quadratic_forms(fit.inverse.matrix)
        # A direction that the states do not see has q = s = 0, up to rounding.
        s = grid.from_nodes(s).abs() + 1e-6 * s.abs().mean(-1)[..., None, None] + 1e-20
        pairs = torch.view_as_real(fit.correlations).square()
        q = grid.from_nodes(self._average @ (pairs[..., 0] + pairs[..., 1])).abs()
        return q / s, fit.variances * s

    def facts(self, belief: Belief, plain_error: torch.Tensor, iteration: int) -> torch.Tensor:
        """What the network is told of each group and of the link, all of order 1."""
        (B, K, M), grid = self.observation.shape, self.dictionary.grid
        noise, received = self.noise.unsqueeze(-1), self._received + 1e-3 * self.noise[:, None]
        sizes = [
            K / 8,
            M / 16,
            M / math.prod(grid.shape),
            grid.rows.cells / 4,
            grid.columns.cells / 4,
        ]
        fixed = [*(math.log(min(size, 32)) / 2 for size in sizes), 2 / (1 + min(iteration, 5))]
        varying = [
            (self.levels / noise).log().clamp_max(18) / 4 - 1,
            (received / noise).log().clamp_max(4) / 2,
            (self.levels / K + 1e-6).log() / 4 + 1,
            (plain_error.unsqueeze(-1) + 1e-6).log() / 4,
            self.counts.log(),
            belief.diffuse / 4 + 1,
        ]
        each = torch.stack(torch.broadcast_tensors(*varying), -1)
        return torch.cat([each, each.new_tensor(fixed).expand(B, len(self.sizes), -1)], -1)

    def channel(self, fit: Fit) -> torch.Tensor:
        """The mean of H `(B, K, N)`."""
        gains = torch.view_as_real(fit.correlations) * fit.weights[:, self.groups].unsqueeze(-1)
        return self.modes @ self.dictionary.grid.superpose(torch.view_as_complex(gains))

    def unfitted(self, fit: Fit) -> torch.Tensor:
        """The share `(B,)` of the samples' degrees of freedom that `channel` leaves unused."""
        (_, K, M), (X, loading) = self.observation.shape, fit.inverse
        left = self.noise.unsqueeze(-1) * X.diagonal(0, -2, -1).real.sum(-1)
        left = left + norm(loading * X, 2).square()
        return (1 - (M - left) @ self.counts / (K * M)).clamp(1e-6, 1)

    def error(self, belief: Belief, plain_error: torch.Tensor) -> torch.Tensor:
        """The predicted variance `(B,)` of the error: noise let in, and paths not seen."""
        assert belief.errors is not None
        noise = self.noise.unsqueeze(-1)
        noisy = self.levels * noise / (self.levels + noise)
        unseen = self.levels * plain_error.unsqueeze(-1) / 20
        errors = (belief.errors.exp() * torch.stack([noisy / 3, unseen], -1)).sum(-1)
        return errors @ self.counts / self.observation.shape[1]
