"""The Gaussian model under `GeometricPrior`: a frame's modes, each with variances by direction.

The modes are the few frequency responses that all samples of a frame share.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import nn

from dmatorch._core.linalg import norm, power
from dmatorch.receivers.priors._directions import Dictionary, Inverse
from dmatorch.receivers.priors._variance_network import LogVariances

# Modes from one of these ranks up to the next share a map of variances.
_GROUPS = (0, 1, 2, 3, 5, 8, 24)
_LONGEST_BAND = 64  # Subcarriers that are filtered together.
_PROFILE_STEPS = 3


class ModeSolution(NamedTuple):
    """The model under one set of maps; C is a group's covariance in the samples, with the noise."""

    variances: torch.Tensor  # (B, R, rows, columns)
    weights: torch.Tensor  # (B, R, Q): the same on the nodes, with the diffuse part
    inverse: Inverse  # (B, R, M, M)
    correlations: torch.Tensor  # (B, J, Q): aᴴC⁻¹y for each mode's samples y


class ModeModel:
    """`observation (B, K, M)` = H · `dictionary.matrix`ᵀ + white `noise (B,)`, at unit power.

    The maps are over directions alone. If the grid has rings, `distances (B, 1, rings, rows,
    columns)` says what share of a direction's variance lies on each.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        observation: torch.Tensor,
        noise: torch.Tensor,
        distances: torch.Tensor | None,
    ) -> None:
        self._distances, grid = distances, dictionary.grid
        self._size = len(grid.rows.turns), len(grid.columns.turns)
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

    def start(self) -> LogVariances:
        """Every direction alike."""
        directions = self.levels.new_zeros(*self.levels.shape, *self._size)
        return LogVariances(directions, torch.full_like(self.levels, -3.0))

    def fit(self, maps: LogVariances) -> ModeSolution:
        """Invert each group's covariance."""
        dictionary, grid = self.dictionary, self.dictionary.grid
        variances = maps.directions.exp() * (self.levels / math.prod(self._size))[..., None, None]
        if self._distances is None:
            weights = grid.to_nodes(variances)
        else:
            weights = grid.to_nodes((variances.unsqueeze(2) * self._distances).flatten(2, 3))
        weights = weights + (self.levels * maps.diffuse.exp() / weights.shape[-1]).unsqueeze(-1)
        inverse = dictionary.invert(weights, self.noise)
        solved = self._by_group(Inverse.apply, inverse)
        return ModeSolution(variances, weights, inverse, dictionary.correlate(solved))

    def evidence(self, fit: ModeSolution) -> tuple[torch.Tensor, torch.Tensor]:
        """q/s and v·s for each direction a, with q = |aᴴC⁻¹y|² and s = aᴴC⁻¹a."""
        s = self.dictionary.quadratic_forms(fit.inverse.matrix)
        # A direction that the states do not see has q = s = 0, up to rounding.
        s = self._by_direction(s) + 1e-6 * s.abs().mean(-1)[..., None, None] + 1e-20
        pairs = torch.view_as_real(fit.correlations).square()
        q = self._by_direction(self._average @ (pairs[..., 0] + pairs[..., 1]))
        return q / s, fit.variances * s

    def facts(self, maps: LogVariances, plain_error: torch.Tensor, iteration: int) -> torch.Tensor:
        """What the network is told of each group and of the link, all of order 1."""
        (B, K, M), grid = self.observation.shape, self.dictionary.grid
        noise, received = self.noise.unsqueeze(-1), self._received + 1e-3 * self.noise[:, None]
        sizes = [K / 8, M / 16, M / math.prod(grid.shape), *(size / 16 for size in self._size)]
        fixed = [*(math.log(min(size, 32)) / 2 for size in sizes), 2 / (1 + min(iteration, 5))]
        varying = [
            (self.levels / noise).log().clamp_max(18) / 4 - 1,
            (received / noise).log().clamp_max(4) / 2,
            (self.levels / K + 1e-6).log() / 4 + 1,
            (plain_error.unsqueeze(-1) + 1e-6).log() / 4,
            self.counts.log(),
            maps.diffuse / 4 + 1,
        ]
        each = torch.stack(torch.broadcast_tensors(*varying), -1)
        return torch.cat([each, each.new_tensor(fixed).expand(B, len(self.sizes), -1)], -1)

    def channel(self, fit: ModeSolution) -> torch.Tensor:
        """The mean of H `(B, K, N)`."""
        gains = torch.view_as_real(fit.correlations) * fit.weights[:, self.groups].unsqueeze(-1)
        return self.modes @ self.dictionary.grid.superpose(torch.view_as_complex(gains))

    def unfitted(self, fit: ModeSolution) -> torch.Tensor:
        """The share `(B,)` of the samples' degrees of freedom that `channel` leaves unused."""
        (_, K, M), (X, loading) = self.observation.shape, fit.inverse
        left = self.noise.unsqueeze(-1) * X.diagonal(0, -2, -1).real.sum(-1)
        left = left + norm(loading * X, 2).square()
        return (1 - (M - left) @ self.counts / (K * M)).clamp(1e-6, 1)

    def left_out(self, fit: ModeSolution) -> torch.Tensor:
        """The mean squared error `(B,)` with which each sample follows from the others."""
        errors = self._by_group(Inverse.left_out, fit.inverse).sum(1)
        outside = power(self.observation - self.modes @ self.samples).mean((1, 2))
        return errors / self.observation.shape[1] + outside

    def log_volume(self, fit: ModeSolution) -> torch.Tensor:
        """log det C `(B,)` for a sample, with noise alone outside the modes."""
        (_, K, M), least = self.observation.shape, self.noise.log()
        each = -torch.linalg.slogdet(fit.inverse.matrix).logabsdet / M - least.unsqueeze(1)
        return least + each @ self.counts / K

    def error(self, maps: LogVariances, plain_error: torch.Tensor) -> torch.Tensor:
        """The predicted variance `(B,)` of the error: noise let in, and paths not seen."""
        assert maps.errors is not None
        noise = self.noise.unsqueeze(-1)
        noisy = self.levels * noise / (self.levels + noise)
        unseen = self.levels * plain_error.unsqueeze(-1) / 20
        errors = (maps.errors.exp() * torch.stack([noisy / 3, unseen], -1)).sum(-1)
        return errors @ self.counts / self.observation.shape[1]

    def _by_group(
        self, method: Callable[[Inverse, torch.Tensor], torch.Tensor], inverse: Inverse
    ) -> torch.Tensor:
        """A method of each group's inverse, on the samples of that group's modes."""
        each = map(Inverse, inverse.matrix.unbind(1), inverse.loading.unbind(1))
        return torch.cat(list(map(method, each, self.samples.split(self.sizes, 1))), 1)

    def _by_direction(self, forms: torch.Tensor) -> torch.Tensor:
        forms = self.dictionary.grid.from_nodes(forms).abs()
        if self._distances is None:
            return forms
        return (forms.unflatten(2, (-1, self._size[0])) * self._distances).sum(2)


def frequency_modes(
    observation: torch.Tensor, noise: torch.Tensor, most: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """Orthonormal modes `(B, K, J)`, strongest first, and their power a sample `(B, J)`.

    They have no gradient: that of a singular vector is not finite on a frame of low rank.
    """
    smooth = _without_empty_delays(observation.detach(), noise.detach())
    modes, values, _ = torch.linalg.svd(smooth, full_matrices=False)
    # In a frame of low rank, as between interpolated pilots, rounding would choose the rest.
    modes = (
        modes * (values > min(1e3 * torch.finfo(values.dtype).eps, 1e-5) * values[:, :1])[:, None]
    )
    return modes[..., :most], values[..., :most].square() / observation.shape[-1]


def _without_empty_delays(observation: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """The Wiener filter across subcarriers, for the delay profile that is likeliest in a frame."""
    K = observation.shape[1]
    bands = math.ceil(K / _LONGEST_BAND)
    length = math.ceil(K / bands)
    # The last band is moved back to end at the last subcarrier.
    starts = [min(band * length, K - length) for band in range(bands)]
    y = torch.cat([observation[:, start : start + length] for start in starts], -1)
    delays = 2 * length
    sample = y @ y.mH / y.shape[-1]
    index = torch.arange(length, device=y.device)
    lags = (index.unsqueeze(-1) - index) % delays
    noise = noise[:, None] + 1e-4 * sample.diagonal(0, 1, 2).real.mean(1, keepdim=True)

    def spectrum(matrix: torch.Tensor) -> torch.Tensor:
        sums = y.new_zeros(len(y), delays).index_add(1, lags.flatten(), matrix.flatten(1))
        return torch.fft.fft(sums).real.abs() + 1e-20

    def inverse_for(profile: torch.Tensor) -> torch.Tensor:
        correlation = torch.fft.ifft(profile + noise / delays, norm="forward")
        return torch.linalg.inv_ex(correlation[:, lags]).inverse

    profile = spectrum(sample) / (delays * length)
    for _ in range(_PROFILE_STEPS):
        inverse = inverse_for(profile)
        profile = profile * spectrum(inverse @ sample @ inverse) / spectrum(inverse)
    parts = (y - noise.unsqueeze(-1) * inverse_for(profile) @ y).chunk(bands, -1)
    last = parts[-1][:, bands * length - K :]
    return torch.cat([*parts[:-1], last], 1)
