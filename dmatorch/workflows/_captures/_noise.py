"""Measures of a capture's noise that need no estimate of the channel.

A frame's T × KM unfolding is s wᵀ plus white noise, whatever F is, so what its leading singular
pair leaves is noise. On a grid the same holds for rank U on each subcarrier. So is whatever lies
outside F's columns.
"""

import math
from typing import NamedTuple, Self

import torch
from scipy.special import fdtri

from dmatorch._core.linalg import energy
from dmatorch.system import ResourceGrid, Sensing, factorise

Pilots = torch.Tensor | ResourceGrid

_FALSE_ALARM = 1e-6
_MARGIN = 1.5  # The least excess over the noise that is reported, however many frames show it.
_FLOOR = 1e-6  # A misfit this far below the signal is rounding, as in a table of few digits.
_EXACT = 1e9  # The degrees of freedom of a variance that is stated.


class Misfit(NamedTuple):
    """What was seen, and whether it makes nonsense of the estimates."""

    text: str
    fatal: bool


class Noise(NamedTuple):
    """Each frame's mean energy `(B,)` in `freedom` complex dimensions that should hold noise."""

    variance: torch.Tensor
    freedom: float = _EXACT

    def excess_db(self, other: "Noise", margin: float = _MARGIN) -> float:
        """How far this lies above `other` over all frames; 0 if chance or the margin allow it."""
        if min(self.freedom, other.freedom) <= 0:
            return 0.0
        ratio = float(self.variance.mean() / other.variance.mean())
        # Frames of unequal noise count as fewer.
        frames = float(other.variance.sum().square() / other.variance.square().sum())
        return 10 * math.log10(ratio) if ratio > max(margin, self.chance(other, frames)) else 0.0

    def cured_by(self, after: "Noise", noise: "Noise") -> bool:
        """Whether a change that leaves `after` of this leaves only `noise`, or a twentieth."""
        gone = not after.excess_db(noise) or 20 * after.variance.sum() < self.variance.sum()
        return bool(gone and self.excess_db(after))

    def chance(self, other: "Noise", frames: float = 1) -> float:
        """The largest ratio to `other` that noise alone gives over this many frames."""
        return 1.1 * fdtri(2 * frames * self.freedom, 2 * frames * other.freedom, 1 - _FALSE_ALARM)

    def share(self, other: "Noise", y: torch.Tensor) -> torch.Tensor:
        """What this exceeds `other` by, over the signal's power in each of the frames `y`."""
        signal = (mean_power(y) - other.variance).maximum(other.variance / 10)
        return (self.variance - other.variance) / signal

    def floored(self, y: torch.Tensor) -> "Noise":
        """No lower than what rounding does to the frames `y`."""
        return Noise(self.variance.maximum(_FLOOR * mean_power(y)), self.freedom)

    def of(self, frames: slice | torch.Tensor) -> "Noise":
        """That of some frames."""
        return Noise(self.variance[frames], self.freedom)


class LowRank(NamedTuple):
    """The fit of each frame's matrices `(B, count, ·, ·)` at a low rank.

    `vector` is each matrix's leading left singular vector. `first` and `next` are the largest
    squared singular value, and the largest that is `left`, over the most that noise gives.
    """

    vector: torch.Tensor
    left: Noise
    first: torch.Tensor
    next: torch.Tensor

    @classmethod
    def of(cls, rows: torch.Tensor, rank: int = 1) -> Self:
        """Of the matrices in the last two axes."""
        height, width = (max(length - rank, 0) for length in rows.shape[2:])
        if height <= width:
            values, vectors = (part.flip(-1) for part in torch.linalg.eigh(rows @ rows.mH))
        else:
            vectors, values, _ = torch.linalg.svd(rows, full_matrices=False)
            values = values.square()
        freedom = rows.shape[1] * height * width
        rest = torch.nn.functional.pad(values[..., rank:], (0, 1)).clamp_min(0)
        left = Noise(rest.sum((1, 2)) / max(freedom, 1), freedom)
        edge = (height**0.5 + width**0.5 + 1.5) ** 2 * left.floored(rows).variance[:, None]
        return cls(vectors[..., 0], left, values[..., 0] / edge, rest[..., 0] / edge)

    @property
    def white(self) -> bool:
        """Whether what is left has no large singular value, as white noise has none."""
        return bool(self.next.median(0).values.max() <= 1)


class Sample(NamedTuple):
    """Frames `(B, K, T, M)` in white noise, in double precision on the CPU, with their link.

    The paper's pilots are `(B, count)`. `band` lists the subcarriers that are in use.
    """

    frames: torch.Tensor
    sensing: Sensing
    pilots: Pilots
    band: torch.Tensor

    @classmethod
    def of(cls, y: torch.Tensor, sensing: Sensing, pilots: Pilots) -> Self:
        """From frames as they were captured."""
        y, sensing = y.detach().to("cpu", torch.complex128), sensing.to("cpu", torch.complex128)
        if isinstance(pilots, ResourceGrid):
            used = pilots.active
        else:  # A subcarrier set to zero holds no noise, and would make the others' look strong.
            used, pilots = (y != 0).any((0, 2, 3)), pilots.to(y).expand(len(y), -1)
        return cls(sensing.whiten(y), sensing.whitened(), pilots, used.nonzero().flatten())

    def in_use(self, most: int) -> tuple[torch.Tensor, Sensing]:
        """The frames and the weights on at most `most` of the subcarriers in use."""
        band = self.band[spread(len(self.band), most)]
        return self.frames[:, band], of_subcarriers(self.sensing, band)

    @property
    def rank(self) -> int:
        """That of the matrices in `fit`."""
        return self.pilots.num_users if isinstance(self.pilots, ResourceGrid) else 1

    def fit(self, y: torch.Tensor, more: int = 0) -> LowRank:
        """The fit that leaves only noise of frames `y` like these, or one of `more` rank."""
        return LowRank.of(
            y if isinstance(self.pilots, ResourceGrid) else unfolded(y), self.rank + more
        )

    @property
    def slack(self) -> float:
        """How far below the noise `fit` may leave it, since users under it take some along."""
        (T, M), U = self.frames.shape[2:], self.rank
        return T * M / max((T - U) * (M - U), 1) if isinstance(self.pilots, ResourceGrid) else 1

    def noise(self, y: torch.Tensor, sensing: Sensing, left: Noise, stated: float | None) -> Noise:
        """What a fit has `left`; failing that, what F leaves, or the `stated` variance, or NaN."""
        if left.freedom and self.slack == 1:
            return left
        beside = outside(y, sensing)
        if left.freedom:
            variance = beside.variance.clamp(left.variance, self.slack * left.variance)
            return Noise(variance, left.freedom)
        if beside.freedom:
            return beside
        return Noise(torch.full_like(left.variance, stated or math.nan), _EXACT if stated else 0)


def unfolded(y: torch.Tensor) -> torch.Tensor:
    """Frames `(B, K, T, M)` as `(B, 1, T, KM)`."""
    return y.transpose(1, 2).flatten(2).unsqueeze(1)


def outside(x: torch.Tensor, sensing: Sensing) -> Noise:
    """What F's columns leave of `x (B, K, T, M)`."""
    freedom = x.shape[1] * x.shape[2] * max(sensing.num_samples - sensing.num_elements, 0)
    if not freedom:
        return Noise(x.real.new_zeros(len(x)), 0)
    rest = energy(x, 3) - energy(factorise(sensing).project(x), 3)
    return Noise(rest.clamp_min(0) / freedom, freedom)


def usable_frames(y: torch.Tensor, sensing: Sensing, pilots: Pilots) -> torch.Tensor:
    """`(B,)` on the CPU: false where a frame, its F or its pilots are zero or not finite."""
    usable = (y.isfinite().all((1, 2, 3)) & (y != 0).any((1, 2, 3))).cpu()
    usable &= sensing.weights.isfinite().flatten(len(sensing.batch_shape)).all(-1).cpu()
    if isinstance(pilots, torch.Tensor):
        usable &= (pilots.isfinite() & (pilots != 0)).all(-1).cpu()
    return usable


def of_frames(sensing: Sensing, frames: slice | torch.Tensor) -> Sensing:
    """The weights of some frames; shared ones are every frame's."""
    return sensing.with_weights(sensing.weights[frames]) if sensing.batch_shape else sensing


def pilots_of(pilots: Pilots, frames: slice | torch.Tensor) -> Pilots:
    """The pilots of some frames, likewise."""
    return pilots[frames] if isinstance(pilots, torch.Tensor) and pilots.ndim == 2 else pilots


def of_subcarriers(sensing: Sensing, band: slice | torch.Tensor) -> Sensing:
    """The weights on some subcarriers, likewise."""
    F = sensing.weights
    return sensing.with_weights(F[..., band, :, :]) if sensing.per_subcarrier else sensing


def spread(total: int, most: int) -> slice:
    """At most `most` of `total` items, evenly spaced."""
    return slice(None, None, -(-total // max(most, 1)))


def mean_power(x: torch.Tensor) -> torch.Tensor:
    """Each frame's mean |x|²."""
    return energy(x, x.ndim - 1) / x.shape[1:].numel()
