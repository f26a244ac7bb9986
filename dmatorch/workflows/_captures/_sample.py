"""What is said of a capture's frames, and measures of their noise that need no estimate.

A frame's T × KM unfolding is s wᵀ plus white noise, whatever F is, so what its leading singular
pair leaves is noise. On a grid the same holds for rank U on each subcarrier. So is whatever lies
outside F's columns.
"""

import math
from typing import NamedTuple, Self

import torch
from scipy.special import fdtri

from dmatorch._core.checks import check_complex, check_positive
from dmatorch._core.linalg import energy
from dmatorch.receivers import Estimate
from dmatorch.system import Constellation, LDPCCode, ResourceGrid, Sensing, factorise

_FALSE_ALARM = 1e-6
_MARGIN = 1.5  # The least excess over the noise that is reported, however many frames show it.
_FLOOR = 1e-6  # A misfit this far below the signal is rounding, as in a table of few digits.
_ROUNDING = 1e-14  # Of single-precision samples, in power.
_EXACT = 1e9  # The degrees of freedom of a variance that is stated.
_MOST_SUBCARRIERS = 256


class Link(NamedTuple):
    """What is said of frames. The weights and the first symbols may be each frame's own."""

    sensing: Sensing
    pilots: torch.Tensor | ResourceGrid
    constellation: Constellation | None
    noise_variance: float | None
    code: LDPCCode | None = None
    commanded: torch.Tensor | None = None  # The F of which an array made the `sensing`.

    @property
    def grid(self) -> ResourceGrid | None:
        """The pilots, if the frames are OFDM ones."""
        return self.pilots if isinstance(self.pilots, ResourceGrid) else None

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse frames of a shape that this is not for."""
        if len(shape) != 4 or not shape[0]:
            raise ValueError(f"y must hold frames (B, K, T, M), got shape {tuple(shape)}")
        (B, K, T, M), sensing, pilots = shape, self.sensing, self.pilots
        agrees = sensing.num_samples == M and sensing.num_subcarriers in (None, K)
        if not agrees or sensing.batch_shape not in ((), (B,)):
            raise ValueError(
                f"F {tuple(sensing.weights.shape)} on {sensing.num_chains} chain(s) is not for y "
                f"{B, K, T, M}; declare an axis of subcarriers, and chains, with a Sensing"
            )
        if self.noise_variance is not None:
            check_positive("noise_variance", self.noise_variance)
        if not isinstance(pilots, ResourceGrid):
            *batch, count = check_complex("pilots", pilots, "T").shape
            if batch not in ([], [B]) or count > T:
                raise ValueError(
                    f"pilots must be the first 1 to T = {T} symbols, of all frames or of each of "
                    f"the {B}, got shape {tuple(pilots.shape)}"
                )
        elif pilots.mask.shape != (K, T):
            raise ValueError(f"the grid has (K, T) = {tuple(pilots.mask.shape)}, and y has {K, T}")
        elif self.constellation is None:
            raise ValueError("frames on a grid need the constellation of their data, as by --qam")

    def of(self, frames: slice | torch.Tensor) -> Self:
        """That of some of the frames."""
        pilots = self.pilots
        if isinstance(pilots, torch.Tensor) and pilots.ndim == 2:
            pilots = pilots[frames]
        return self._replace(sensing=of_frames(self.sensing, frames), pilots=pilots)

    def usable(self, y: torch.Tensor) -> torch.Tensor:
        """`(B,)` on the CPU: false where a frame, its F or its pilots are zero or not finite."""
        usable = (y.isfinite().all((1, 2, 3)) & (y != 0).any((1, 2, 3))).cpu()
        finite = self.sensing.weights.isfinite().flatten(len(self.sensing.batch_shape))
        usable &= finite.all(-1).cpu()
        if isinstance(self.pilots, torch.Tensor):
            usable &= (self.pilots.isfinite() & (self.pilots != 0)).all(-1).cpu()
        return usable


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

    def chance(self, other: "Noise", frames: float = 1) -> float:
        """The largest ratio to `other` that noise alone gives over this many frames."""
        return 1.1 * fdtri(2 * frames * self.freedom, 2 * frames * other.freedom, 1 - _FALSE_ALARM)

    def share(self, other: "Noise", y: torch.Tensor) -> torch.Tensor:
        """What this exceeds `other` by, over the signal's power in each of the frames `y`."""
        signal = (mean_power(y) - other.variance).maximum(other.variance / 10)
        return (self.variance - other.variance) / signal

    def floored(self, y: torch.Tensor, floor: float = _FLOOR) -> "Noise":
        """No lower than what rounding does to the frames `y`."""
        return Noise(self.variance.maximum(floor * mean_power(y)), self.freedom)

    def of(self, frames: int | slice | torch.Tensor) -> "Noise":
        """That of some of the frames."""
        return Noise(self.variance[frames], self.freedom)


class LowRank:
    """The fit of each frame's matrices `(B, count, ·, ·)` at a low rank.

    Attributes:
        vector: each matrix's leading left singular vector.
        left: what the fit leaves.
        strength: each matrix's largest squared singular value, over the most that noise gives.
        white: whether what is left has no singular value above that, as white noise has none.
    """

    def __init__(self, rows: torch.Tensor, rank: int = 1) -> None:
        height, width = (max(length - rank, 0) for length in rows.shape[2:])
        if height <= width:
            values, vectors = (part.flip(-1) for part in torch.linalg.eigh(rows @ rows.mH))
        else:
            vectors, values, _ = torch.linalg.svd(rows, full_matrices=False)
            values = values.square()
        freedom = rows.shape[1] * height * width
        rest = torch.nn.functional.pad(values[..., rank:], (0, 1)).clamp_min(0)
        self.vector, self.left = vectors[..., 0], Noise(rest.sum((1, 2)) / max(freedom, 1), freedom)
        edge = (height**0.5 + width**0.5 + 1.5) ** 2 * self.left.floored(rows).variance[:, None]
        self.strength = values[..., 0] / edge
        self.white = bool((rest[..., 0] / edge).median(0).values.max() <= 1)


class Sample:
    """The usable `frames` at `index` of a link, whitened, in double precision on the CPU.

    Attributes:
        y: those on up to 256 of the subcarriers that are `used`, with their `sensing`.
        fit: that of `y` which leaves only noise, if the model holds.
        slack: how far below the noise the fit may leave it, since users under it take some along.
        variance: what the fit leaves; failing that, what F leaves, or the stated variance, or NaN.
        noise: that variance, with a floor below which no misfit is reported.
    """

    def __init__(self, frames: torch.Tensor, link: Link, index: torch.Tensor) -> None:
        link, grid, (T, M) = link.of(index), link.grid, frames.shape[2:]
        sensing = link.sensing.to("cpu", torch.complex128)
        self.frames = sensing.whiten(frames.detach().to("cpu", torch.complex128))
        self.link, self.index = link._replace(sensing=sensing.whitened()), index
        if grid is None:  # A subcarrier set to zero would make the others' noise look strong.
            self.used, self.rank, self.slack = (self.frames != 0).any((0, 2, 3)), 1, 1.0
        else:
            self.used, self.rank = grid.active, grid.num_users
            self.slack = T * M / max((T - self.rank) * (M - self.rank), 1)
        band = self.used.nonzero().flatten()[spread(int(self.used.sum()), _MOST_SUBCARRIERS)]
        self.y, self.sensing = self.frames[:, band], of_subcarriers(self.link.sensing, band)
        self.fit = self.fitted(self.y)
        noise = self._noise(self.fit.left, link.noise_variance)
        self.variance, self.noise = noise.floored(self.y, _ROUNDING).variance, noise.floored(self.y)

    @property
    def snr_db(self) -> torch.Tensor:
        """Each frame's signal over its noise, per sample."""
        return 10 * (mean_power(self.y) / self.variance - 1).clamp_min(_ROUNDING).log10()

    def fitted(self, y: torch.Tensor, more: int = 0) -> LowRank:
        """The `fit` of other frames like these, or one of `more` rank."""
        return LowRank(unfolded(y) if self.link.grid is None else y, self.rank + more)

    def left_by(self, estimate: Estimate, floor: float = 0) -> Noise:
        """What an estimate of the link's frames leaves of these, beyond a share `floor` of them."""
        share = (estimate.residual.double().square() * estimate.valid).cpu()[self.index] - floor
        # Whatever the empty subcarriers hold is in the residual too, and is no fault of its.
        left = share * energy(self.frames, 3) - energy(self.frames[:, ~self.used], 3)
        return Noise(left.clamp_min(0) / self.frames[0, self.used].numel(), self.y[0].numel())

    def _noise(self, left: Noise, stated: float | None) -> Noise:
        if left.freedom and self.slack == 1:
            return left
        beside = outside(self.y, self.sensing)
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


def of_frames(sensing: Sensing, frames: slice | torch.Tensor) -> Sensing:
    """The weights of some frames; shared ones are every frame's."""
    return sensing.with_weights(sensing.weights[frames]) if sensing.batch_shape else sensing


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
