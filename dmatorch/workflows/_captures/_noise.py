"""Measures of a capture's noise that need no estimate of the channel.

A frame's T × KM unfolding is s wᵀ plus white noise, whatever F is, so what its leading singular
pair leaves is noise. So is whatever lies outside F's columns. Frames here are whitened.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import fdtri

from dmatorch.system import Sensing, factorise

FALSE_ALARM = 1e-6
_MARGIN = 1.5  # The least excess over the noise that is reported, however many frames show it.
_FLOOR = 1e-6  # A misfit this far below the signal is rounding, as in a table of few digits.
_ROUNDING = 1e-14  # Of single-precision samples, in power.


class Noise(NamedTuple):
    """Each frame's mean energy `(B,)` in `freedom` complex dimensions that should hold noise."""

    variance: torch.Tensor
    freedom: float

    def excess_db(self, other: "Noise", margin: float = _MARGIN) -> float:
        """How far this lies above `other` over all frames; 0 if chance or the margin allow it."""
        if min(self.freedom, other.freedom) <= 0:
            return 0.0
        ratio = float(self.variance.mean() / other.variance.mean())
        # Frames of unequal noise count as fewer.
        frames = float(other.variance.sum().square() / other.variance.square().sum())
        chance = fdtri(2 * frames * self.freedom, 2 * frames * other.freedom, 1 - FALSE_ALARM)
        return 10 * math.log10(ratio) if ratio > max(margin, 1.1 * chance) else 0.0

    def floored(self, y: torch.Tensor) -> "Noise":
        """No lower than what rounding does to the frames `y`."""
        return Noise(self.variance.maximum(_FLOOR * energy(y) / y[0].numel()), self.freedom)


class RankOne(NamedTuple):
    """The fit of each frame by one vector along an axis, times the same across all others."""

    vector: torch.Tensor  # (B, length), of unit norm
    left: Noise
    second: torch.Tensor  # (B,): the next squared singular value, over the most that noise gives

    @classmethod
    def of(cls, y: torch.Tensor, axis: int = 2) -> "RankOne":
        """For frames `y (B, ...)`; by default along the symbols of `(B, K, T, M)`."""
        rows = y.movedim(axis, 1).flatten(2)
        height, width = rows.shape[1] - 1, rows.shape[2] - 1
        if height <= width:
            values, vectors = torch.linalg.eigh(rows @ rows.mH)
        else:
            vectors, values, _ = torch.linalg.svd(rows, full_matrices=False)
            values, vectors = values.flip(-1).square(), vectors.flip(-1)
        rest = values[:, :-1].sum(1).clamp_min(0)
        left = Noise(rest / max(height * width, 1), height * width)
        if not left.freedom or not len(y):
            return cls(vectors[..., -1], left, rest)
        edge = (math.sqrt(height) + math.sqrt(width) + 3) ** 2
        second = values[:, -2] / (edge * left.floored(y).variance)
        return cls(vectors[..., -1], left, second.nan_to_num())

    @property
    def white(self) -> bool:
        """Whether what is left has no large singular value, as white noise has none."""
        return bool(self.second.median() <= 1)


def outside(x: torch.Tensor, sensing: Sensing, share: float = 1) -> Noise:
    """What F's columns leave of `x (B, K, T, M)`, a `share` of whose rows are independent."""
    spare = max(sensing.num_samples - sensing.num_elements, 0)
    freedom = share * x.shape[1] * x.shape[2] * spare
    if not freedom:
        return Noise(x.real.new_zeros(len(x)), 0)
    rest = energy(x) - energy(factorise(sensing).project(x))
    return Noise(rest.clamp_min(0) / freedom, freedom)


def stated(y: torch.Tensor, variance: float) -> Noise:
    """A variance that the user vouches for."""
    return Noise(y.real.new_full((len(y),), variance), freedom=1e9)


def best_noise(y: torch.Tensor, sensing: Sensing, left: Noise, variance: float | None) -> Noise:
    """What rank one has `left`; failing that, what F leaves, or the stated `variance`."""
    if left.freedom:
        return left
    if sensing.num_samples > sensing.num_elements:
        return outside(y, sensing)
    return Noise(left.variance * math.nan, 0) if variance is None else stated(y, variance)


def received_snr_db(y: torch.Tensor, variance: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Each frame's SNR per sample, and its noise `variance`, which is no lower than rounding."""
    power = energy(y) / math.prod(y.shape[1:])
    variance = variance.maximum(_ROUNDING * power)
    return 10 * (power / variance - 1).clamp_min(_ROUNDING).log10(), variance


def whitened(y: torch.Tensor, sensing: Sensing) -> tuple[torch.Tensor, Sensing, torch.Tensor]:
    """Frames and weights in white noise and double precision, and the subcarriers `(K,)` kept.

    A subcarrier that was set to zero holds no noise, and would make the others' look too strong.
    """
    y, sensing = y.detach().to("cpu", torch.complex128), sensing.to("cpu", torch.complex128)
    y, sensing = sensing.whiten(y), sensing.whitened()
    live = (y != 0).any((0, 2, 3)) | (len(y) == 0)
    return (y, sensing, live) if live.all() else (y[:, live], of_subcarriers(sensing, live), live)


def of_subcarriers(sensing: Sensing, band: slice | torch.Tensor) -> Sensing:
    """The weights on some subcarriers."""
    F = sensing.weights
    return sensing.with_weights(F[..., band, :, :]) if sensing.per_subcarrier else sensing


def of_frames(sensing: Sensing, frames: slice | torch.Tensor) -> Sensing:
    """The weights of some frames; shared ones are every frame's."""
    return sensing.with_weights(sensing.weights[frames]) if sensing.batch_shape else sensing


def spread(total: int, most: int) -> slice:
    """At most `most` of `total` items, evenly spaced."""
    return slice(None, None, -(-total // max(most, 1)))


def energy(x: torch.Tensor) -> torch.Tensor:
    """‖x‖² of each frame."""
    return torch.view_as_real(x.resolve_conj()).square().flatten(1).sum(1)
