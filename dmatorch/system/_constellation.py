"""Square QAM and PSK with Gray labels: hard decisions, soft decisions and soft bits."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, Literal

import torch

from dmatorch._core.checks import check_complex, check_complex_dtype, is_eager
from dmatorch._core.linalg import power
from dmatorch._core.random import device_of


@dataclass(frozen=True, repr=False)
class Constellation(ABC):
    """`order` equally likely points of unit mean energy, each with a label of bits."""

    _ORDERS: ClassVar[tuple[int, ...]]
    order: int
    _: KW_ONLY
    labels: Literal["gray", "38.211"] = "gray"

    def __post_init__(self) -> None:
        name = type(self).__name__
        if self.order not in self._ORDERS:
            raise ValueError(f"the {name} order must be one of {self._ORDERS}, got {self.order!r}")
        if self.labels not in ("gray", "38.211"):
            raise ValueError(f"labels must be 'gray' or '38.211', got {self.labels!r}")
        object.__setattr__(self, "order", int(self.order))

    def __repr__(self) -> str:
        labels = "" if self.labels == "gray" else f", labels={self.labels!r}"
        return f"{type(self).__name__}(order={self.order}{labels})"

    @property
    @abstractmethod
    def _axes(self) -> list[list[complex]]:
        """A point is the sum of one value from each axis, which has them in their labels' order.

        QAM has two axes at right angles, so each is weighed alone. PSK has one, the circle.
        """

    @property
    def bits_per_symbol(self) -> int:
        """log2 of the order."""
        return self.order.bit_length() - 1

    @property
    def spacing(self) -> float:
        """The distance between nearest neighbours."""
        return abs(self._axes[0][1] - self._axes[0][0])

    @property
    def peak(self) -> float:
        """The largest magnitude of a point."""
        return math.hypot(*(max(map(abs, axis)) for axis in self._axes))

    @property
    def points(self) -> torch.Tensor:
        """All points as complex64, indexed by label."""
        return self.modulate(torch.arange(self.order))

    def modulate(
        self, labels: torch.Tensor, *, dtype: torch.dtype = torch.complex64
    ) -> torch.Tensor:
        """The points that carry the integer `labels`."""
        if labels.is_floating_point() or labels.is_complex():
            raise TypeError(f"labels must be integers, got {labels.dtype}")
        labels = labels.long()
        if is_eager(labels) and ((labels < 0) | (labels >= self.order)).any():
            raise ValueError(
                f"labels must lie in 0..{self.order - 1}, got {labels.min()}..{labels.max()}"
            )
        axes = torch.tensor(self._axes, dtype=check_complex_dtype(dtype), device=labels.device)
        bits = _bits(torch.arange(self.order, device=labels.device), self.bits_per_symbol)
        per_axis = self._split(bits)
        weights = 1 << torch.arange(per_axis.shape[-1], device=labels.device).flip(0)
        points = axes.gather(1, (per_axis * weights).sum(-1).mT).sum(0)
        return self.nearest(points)[labels]  # So that decisions equal the points to the last bit.

    def demodulate(self, symbols: torch.Tensor) -> torch.Tensor:
        """The labels of the points nearest to `symbols`; −1 for one that is not finite."""
        decided = self.nearest(symbols)
        points = self.modulate(torch.arange(self.order, device=decided.device), dtype=decided.dtype)
        # No two points fall on one place of a slightly tilted line, so a sorted search finds them.
        places, labels = (points.real + 0.01 * points.imag).sort()
        found = torch.bucketize(decided.real + 0.01 * decided.imag, (places[1:] + places[:-1]) / 2)
        return labels[found].where(symbols.isfinite(), -1)

    @abstractmethod
    def nearest(self, symbols: torch.Tensor) -> torch.Tensor:
        """Hard decisions: the points nearest to `symbols`. No gradient passes."""

    def bits(self, symbols: torch.Tensor) -> torch.Tensor:
        """The bits `(..., bits_per_symbol)` of the nearest points' labels, highest first."""
        return _bits(self.demodulate(symbols), self.bits_per_symbol)

    def llrs(
        self,
        symbols: torch.Tensor,
        noise_variance: float | torch.Tensor,
        *,
        prior: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """Exact log P(1)/P(0) `(..., bits_per_symbol)` of points seen in Gaussian noise.

        `prior` holds such LLRs from elsewhere, as from a decoder. The result includes them.

        >>> QAM(4).llrs(torch.tensor(0.5 - 1j), 2**0.5).round()
        tensor([ 1., -2.])
        """
        logits = self._logits(symbols, noise_variance, prior)
        # For each bit, the labels in which it is 0 and then those in which it is 1.
        order = _axis_bits(logits).mT.argsort(stable=True)
        halves = logits[..., order].unflatten(-1, (2, -1)).logsumexp(-1)
        return self._join(halves[..., 1] - halves[..., 0])

    def soft(
        self,
        symbols: torch.Tensor,
        noise_variance: float | torch.Tensor,
        *,
        prior: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Soft decisions: the mean and the variance of the point behind each noisy symbol.

        `prior` is as in `llrs`. In infinite noise it alone counts.
        """
        # Over a short last axis, softmax takes six times as long as over the first.
        logits = self._logits(symbols, noise_variance, prior).movedim(-1, 0)
        chances = logits.softmax(0).movedim(0, -1).contiguous()
        axes = symbols.new_tensor(self._axes)
        mean = torch.view_as_complex(chances.flatten(-2) @ torch.view_as_real(axes.flatten()))
        # Half the mean square distance of two draws: nothing cancels when one point is certain.
        distances = power(axes[0, :, None] - axes[0]).to(chances)
        return mean, (chances @ distances * chances).sum((-2, -1)) / 2

    def log_likelihood(
        self, symbols: torch.Tensor, noise_variance: float | torch.Tensor
    ) -> torch.Tensor:
        """The log density of noisy `symbols`, but for its term −log(order · π · variance)."""
        per_axis = self._logits(symbols, noise_variance).movedim(-1, 0).contiguous().logsumexp(0)
        return per_axis.sum(-1) - power(symbols) / noise_variance

    def sample(
        self,
        shape: Sequence[int],
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> torch.Tensor:
        """Independent, equally likely points."""
        labels = torch.randint(
            self.order, tuple(shape), generator=generator, device=device_of(generator)
        )
        return self.modulate(labels, dtype=dtype)

    def standard_labels(self) -> tuple["Constellation", torch.Tensor]:
        """The same points with the labels of TS 38.211, if it has any for them, and the matrix
        `(bits, bits)` on the CPU that turns rows of our LLRs into LLRs of those labels' bits."""
        standard = QAM(self.order, labels="38.211") if isinstance(self, QAM) else self
        with torch.device("cpu"):
            own, other = (2.0 * one.bits(standard.points) - 1 for one in (self, standard))
        return standard, own.mT @ other / self.order

    def _logits(
        self,
        symbols: torch.Tensor,
        noise_variance: float | torch.Tensor,
        prior: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """The log posterior `(..., axes, labels)`: (|symbol|² − |symbol − value|²) / variance."""
        z = check_complex("symbols", symbols, "")[..., None, None]
        variance = torch.as_tensor(noise_variance, dtype=z.dtype.to_real(), device=z.device)
        if is_eager(variance) and (variance <= 0).any():
            raise ValueError(f"noise_variance must be above 0, got {variance.min().item()}")
        axes = z.new_tensor(self._axes)
        along_real = torch.addcmul(-power(axes), z.real, 2 * axes.real)
        logits = torch.addcmul(along_real, z.imag, 2 * axes.imag) / variance[..., None, None]
        if prior is None:
            return logits
        return logits + self._split(prior) @ _axis_bits(logits).mT.to(prior)

    def _split(self, bits: torch.Tensor) -> torch.Tensor:
        """`(..., bits)` as `(..., axes, bits of an axis)`. TS 38.211 takes the axes in turn."""
        if self.labels == "gray":
            return bits.unflatten(-1, (len(self._axes), -1))
        return bits.unflatten(-1, (-1, len(self._axes))).mT

    def _join(self, per_axis: torch.Tensor) -> torch.Tensor:
        """The inverse of `_split`."""
        return (per_axis if self.labels == "gray" else per_axis.mT).flatten(-2)


@dataclass(frozen=True, repr=False)
class QAM(Constellation):
    """Square QAM of unit mean energy with `order` points: 4, 16, 64, 256 or 1024.

    A label's upper half of bits Gray-codes the real part and its lower half the imaginary part,
    so the labels of nearest neighbours differ in one bit. `labels="38.211"` gives the same points
    the labels of 3GPP TS 38.211, which Sionna uses too.

    >>> qam = QAM(16)
    >>> qam.demodulate(qam.modulate(torch.tensor([0, 7, 13])) + 0.1)
    tensor([ 0,  7, 13])
    """

    _ORDERS = (4, 16, 64, 256, 1024)
    order: int = 64

    def nearest(self, symbols: torch.Tensor) -> torch.Tensor:
        step, middle = self.spacing, (math.isqrt(self.order) - 1) / 2
        places = (torch.view_as_real(_values(symbols)) / step + middle).round().clamp(0, 2 * middle)
        return torch.view_as_complex(((places - middle) * step).contiguous())

    @cached_property
    def _axes(self) -> list[list[complex]]:
        side, step = math.isqrt(self.order), math.sqrt(6 / (self.order - 1))
        levels = [complex(step * (place - (side - 1) / 2)) for place in _gray_places(side)]
        if self.labels == "38.211":  # Every bit is inverted.
            levels.reverse()
        return [levels, [1j * level for level in levels]]


@dataclass(frozen=True, repr=False)
class PSK(Constellation):
    """`order` points on the unit circle, 2 to 32, Gray-labelled anticlockwise from the point 1.

    `labels="38.211"` gives the BPSK of 3GPP TS 38.211, which starts at 45°. Its QPSK is `QAM(4)`.
    """

    _ORDERS = (2, 4, 8, 16, 32)
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.labels != "gray" and self.order != 2:
            raise ValueError(
                f"TS 38.211 has no PSK({self.order}); its QPSK is QAM(4, labels='38.211')"
            )

    def nearest(self, symbols: torch.Tensor) -> torch.Tensor:
        first, step = cmath.phase(self._axes[0][0]), math.tau / self.order
        places = ((_values(symbols).angle() - first) / step).round().remainder(self.order)
        angle = first + places * step
        return torch.complex(angle.cos(), angle.sin())

    @cached_property
    def _axes(self) -> list[list[complex]]:
        first, step = 0 if self.labels == "gray" else math.pi / 4, math.tau / self.order
        return [[cmath.rect(1, first + place * step) for place in _gray_places(self.order)]]


def _values(symbols: torch.Tensor) -> torch.Tensor:
    return check_complex("symbols", symbols, "").detach().resolve_conj()


def _gray_places(count: int) -> list[int]:
    """Where each label stands in the Gray code."""
    return sorted(range(count), key=lambda place: place ^ (place >> 1))


def _axis_bits(logits: torch.Tensor) -> torch.Tensor:
    """The bits `(labels, bits of an axis)` of each label on an axis."""
    labels = torch.arange(logits.shape[-1], device=logits.device)
    return _bits(labels, len(labels).bit_length() - 1)


def _bits(labels: torch.Tensor, count: int) -> torch.Tensor:
    return (labels.unsqueeze(-1) >> torch.arange(count - 1, -1, -1, device=labels.device)) & 1
