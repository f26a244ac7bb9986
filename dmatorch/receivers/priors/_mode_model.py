"""The Gaussian model under `GeometricPrior`: a frame's modes, each with variances by direction."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch

from dmatorch._core.linalg import power
from dmatorch.receivers.priors._atoms import Dictionary
from dmatorch.receivers.priors._modes import frequency_modes
from dmatorch.receivers.priors._variance_network import Belief

# Modes from one of these ranks up to the next share a map of variances.
_GROUPS = (0, 1, 2, 3, 5, 8, 24)
# Added to a covariance's diagonal, relative to it, so that complex64 can invert it.
_LOADING = 1e-4


class Fit(NamedTuple):
    """The model under one belief; C is a group's covariance in the samples, with the noise."""

    variances: torch.Tensor  # (B, R, rows, columns)
    weights: torch.Tensor  # (B, R, Q): the same on the nodes, with the diffuse part
    inverse: torch.Tensor  # (B, R, M, M): C⁻¹
    loading: torch.Tensor  # (B, R)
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
        members = (self.groups == torch.arange(len(self.sizes), device=noise.device)[:, None]).to(
            noise
        )
        self.counts = members.sum(1)
        self._average = members / self.counts.unsqueeze(-1)
        self._received = power(self.samples).mean(-1) @ self._average.mT
        self.levels = smooth @ self._average.mT + 0.02 * noise.unsqueeze(-1)

        # What is known without any geometry: the LMMSE estimate of independent elements.
        A = dictionary.matrix
        M, N = A.shape[-2:]
        self._identity = torch.eye(M, dtype=noise.dtype, device=noise.device)
        ridge = noise + _LOADING / 100
        self._plain = torch.linalg.inv_ex(A @ A.mH + ridge[:, None, None] * self._identity).inverse
        self._plain_gain = self._plain.diagonal(0, 1, 2).real.sum(-1).abs() / N
        self._plain_error = (N - M) / N + noise * self._plain_gain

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
        # The nodes' weights have either sign, so rounding follows their size and not their sum.
        loading = _LOADING * (weights.abs() * dictionary.energies.unsqueeze(-2)).sum(-1)
        diagonal = (self.noise.unsqueeze(-1) + loading)[..., None, None] * self._identity
        inverse = torch.linalg.inv_ex(dictionary.covariance(weights) + diagonal).inverse
        solved = self.solve(inverse, loading, self.samples)
        return Fit(variances, weights, inverse, loading, dictionary.correlate(solved))

    def solve(
        self, inverse: torch.Tensor, loading: torch.Tensor, samples: torch.Tensor
    ) -> torch.Tensor:
        """C⁻¹ · `samples (B, J, M)`, with one refinement that undoes most of the loading."""
        parts = []
        for y, X, added in zip(
            samples.split(self.sizes, 1), inverse.mT.unbind(1), loading.unbind(1), strict=True
        ):
            parts.append((y + added[:, None, None] * (y @ X)) @ X)
        return torch.cat(parts, 1)

    def evidence(self, fit: Fit) -> tuple[torch.Tensor, torch.Tensor]:
        """q/s and v·s for each direction a, with q = |aᴴC⁻¹y|² and s = aᴴC⁻¹a."""
        grid = self.dictionary.grid
        s = self.dictionary.quadratic_forms(fit.inverse)
        # A direction that the states do not see has q = s = 0, up to rounding.
        s = grid.from_nodes(s).abs() + 1e-6 * s.abs().mean(-1)[..., None, None] + 1e-20
        pairs = torch.view_as_real(fit.correlations).square()
        q = grid.from_nodes(self._average @ (pairs[..., 0] + pairs[..., 1])).abs()
        return q / s, fit.variances * s

    def facts(self, belief: Belief, iteration: int) -> torch.Tensor:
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
            (self._plain_error.unsqueeze(-1) + 1e-6).log() / 4,
            self.counts.log(),
            belief.diffuse / 4 + 1,
        ]
        each = torch.stack(torch.broadcast_tensors(*varying), -1)
        return torch.cat([each, each.new_tensor(fixed).expand(B, len(self.sizes), -1)], -1)

    def channel(self, fit: Fit, correlations: torch.Tensor) -> torch.Tensor:
        """The mean of H `(B, K, N)`, from the modes' `correlations`."""
        gains = torch.view_as_real(correlations) * fit.weights[:, self.groups].unsqueeze(-1)
        return self.modes @ self.dictionary.grid.superpose(torch.view_as_complex(gains))

    def estimate(self, fit: Fit, belief: Belief) -> tuple[torch.Tensor, torch.Tensor]:
        """H, and the variance `(B,)` of its error.

        What the model leaves unexplained beyond the noise is added back without any geometry. So
        a channel that is no sum of plane waves is estimated as if there were no prior.
        """
        assert belief.errors is not None
        A, H = self.dictionary.matrix, self.channel(fit, fit.correlations)
        residual = self.observation - H @ A.mT
        excess = 1 - self.noise / torch.maximum(power(residual).mean((1, 2)), self.noise)
        H = H + excess[:, None, None] * (residual @ self._plain.mT @ A.conj())
        noise = self.noise.unsqueeze(-1)
        noisy = self.levels * noise / (self.levels + noise)
        unseen = self.levels * self._plain_error.unsqueeze(-1) / 20
        errors = (belief.errors.exp() * torch.stack([noisy / 3, unseen], -1)).sum(-1)
        added = excess * self.noise * self._plain_gain
        return H, errors @ self.counts / H.shape[1] + added
