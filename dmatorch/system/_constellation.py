"""Square QAM and PSK with Gray labels: hard decisions, soft decisions and soft bits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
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
    def bits_per_symbol(self) -> int:
        """log2 of the order."""
        return self.order.bit_length() - 1

    @property
    @abstractmethod
    def spacing(self) -> float:
        """The distance between nearest neighbours."""

    @property
    @abstractmethod
    def peak(self) -> float:
        """The largest magnitude of a point."""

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
        places = self._all_places(labels.device)
        by_label = places[self._label(places).argsort()]
        return self._at(by_label.to(check_complex_dtype(dtype).to_real()))[labels]

    def demodulate(self, symbols: torch.Tensor) -> torch.Tensor:
        """The labels of the points nearest to `symbols`; −1 for one that is not finite."""
        places = self._nearest_place(_values(symbols)).nan_to_num().long()
        return torch.where(symbols.isfinite(), self._label(places), -1)

    def nearest(self, symbols: torch.Tensor) -> torch.Tensor:
        """Hard decisions: the points nearest to `symbols`. No gradient passes."""
        return self._at(self._nearest_place(_values(symbols)))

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
        logits = self._log_posterior(check_complex("symbols", symbols, ""), noise_variance, prior)
        # For each bit, the places at which it is 0 and then those at which it is 1.
        places = self._axis_bits(logits).mT.argsort(stable=True)
        halves = logits[..., places].unflatten(-1, (2, -1)).logsumexp(-1)
        return self._in_label_order(halves[..., 1] - halves[..., 0])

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
        logits = self._log_posterior(symbols, noise_variance, prior)
        # Over a short last axis, softmax takes six times as long as over the first.
        return self._moments(logits.movedim(-1, 0).softmax(0).movedim(0, -1))

    def log_likelihood(
        self, symbols: torch.Tensor, noise_variance: float | torch.Tensor
    ) -> torch.Tensor:
        """The log density of noisy `symbols`, up to a constant that depends on the variance."""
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

    # A point's place `(..., axes)` counts along each axis: two for QAM, and the circle for PSK.

    @abstractmethod
    def _all_places(self, device: torch.device) -> torch.Tensor: ...

    @abstractmethod
    def _at(self, places: torch.Tensor) -> torch.Tensor: ...

    @abstractmethod
    def _nearest_place(self, symbols: torch.Tensor) -> torch.Tensor: ...

    @abstractmethod
    def _logits(self, symbols: torch.Tensor, variance: float | torch.Tensor) -> torch.Tensor:
        """The log-likelihood `(..., axes, places)`, up to a constant."""

    @abstractmethod
    def _moments(self, chances: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The mean and the variance of a point with these `chances (..., axes, places)`."""

    def _log_posterior(
        self, symbols: torch.Tensor, variance: float | torch.Tensor, prior: torch.Tensor | None
    ) -> torch.Tensor:
        logits = self._logits(symbols, variance)
        if prior is None:
            return logits
        axes = logits.shape[-2]
        if self.labels == "gray":
            per_axis = prior.unflatten(-1, (axes, -1))
        else:
            per_axis = prior.unflatten(-1, (-1, axes)).mT
        return logits + per_axis @ self._axis_bits(logits).mT.to(prior)

    def _axis_labels(self, places: torch.Tensor) -> torch.Tensor:
        return places ^ (places >> 1)

    def _axis_bits(self, logits: torch.Tensor) -> torch.Tensor:
        """The bits `(places, bits of an axis)` of each place."""
        places = torch.arange(logits.shape[-1], device=logits.device)
        return _bits(self._axis_labels(places), len(places).bit_length() - 1)

    def _in_label_order(self, per_axis: torch.Tensor) -> torch.Tensor:
        """`(..., axes, bits of an axis)` as `(..., bits)`. TS 38.211 takes the axes in turn."""
        return (per_axis if self.labels == "gray" else per_axis.mT).flatten(-2)

    def _label(self, places: torch.Tensor) -> torch.Tensor:
        count = self.bits_per_symbol
        bits = self._in_label_order(_bits(self._axis_labels(places), count // places.shape[-1]))
        return (bits << torch.arange(count - 1, -1, -1, device=places.device)).sum(-1)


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

    @property
    def spacing(self) -> float:
        return math.sqrt(6 / (self.order - 1))

    @property
    def peak(self) -> float:
        return (self._side - 1) * self.spacing / math.sqrt(2)

    def _moments(self, chances: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        levels = self._levels(chances)
        mean = chances @ levels
        variance = (chances * (levels - mean.unsqueeze(-1)).square()).sum((-2, -1))
        return torch.view_as_complex(mean.contiguous()), variance

    @property
    def _side(self) -> int:
        return math.isqrt(self.order)

    def _levels(self, like: torch.Tensor) -> torch.Tensor:
        places = torch.arange(self._side, dtype=like.dtype.to_real(), device=like.device)
        return (places - (self._side - 1) / 2) * self.spacing

    def _all_places(self, device: torch.device) -> torch.Tensor:
        return torch.cartesian_prod(*[torch.arange(self._side, device=device)] * 2)

    def _at(self, places: torch.Tensor) -> torch.Tensor:
        return torch.view_as_complex(((places - (self._side - 1) / 2) * self.spacing).contiguous())

    def _nearest_place(self, symbols: torch.Tensor) -> torch.Tensor:
        places = torch.view_as_real(symbols) / self.spacing + (self._side - 1) / 2
        return places.round().clamp(0, self._side - 1)

    def _logits(self, symbols: torch.Tensor, variance: float | torch.Tensor) -> torch.Tensor:
        levels, pairs = self._levels(symbols), torch.view_as_real(symbols.resolve_conj())
        return (2 * pairs.unsqueeze(-1) - levels) * levels / _per_place(variance, levels)

    def _axis_labels(self, places: torch.Tensor) -> torch.Tensor:
        return super()._axis_labels(places) ^ (0 if self.labels == "gray" else self._side - 1)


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

    @property
    def spacing(self) -> float:
        return 2 * math.sin(math.pi / self.order)

    @property
    def peak(self) -> float:
        return 1.0

    def _moments(self, chances: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        points = self._circle(chances)
        mean = (chances * points).sum((-2, -1))
        return mean, (chances * power(points - mean[..., None, None])).sum((-2, -1))

    @property
    def _first_angle(self) -> float:
        return 0 if self.labels == "gray" else math.pi / 4

    def _circle(self, like: torch.Tensor) -> torch.Tensor:
        return self._at(self._all_places(like.device).to(like.dtype.to_real()))

    def _all_places(self, device: torch.device) -> torch.Tensor:
        return torch.arange(self.order, device=device).unsqueeze(-1)

    def _at(self, places: torch.Tensor) -> torch.Tensor:
        angle = places.squeeze(-1) * (math.tau / self.order) + self._first_angle
        return torch.complex(angle.cos(), angle.sin())

    def _nearest_place(self, symbols: torch.Tensor) -> torch.Tensor:
        turns = (symbols.angle() - self._first_angle) / math.tau
        return (turns * self.order).round().remainder(self.order).unsqueeze(-1)

    def _logits(self, symbols: torch.Tensor, variance: float | torch.Tensor) -> torch.Tensor:
        overlap = (symbols[..., None, None] * self._circle(symbols).conj()).real
        return 2 * overlap / _per_place(variance, overlap)


def _values(symbols: torch.Tensor) -> torch.Tensor:
    return check_complex("symbols", symbols, "").detach().resolve_conj()


def _per_place(variance: float | torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    variance = torch.as_tensor(variance, dtype=like.dtype, device=like.device)
    if is_eager(variance) and (variance <= 0).any():
        raise ValueError(f"noise_variance must be above 0, got {variance.min().item()}")
    return variance[..., None, None]


def _bits(labels: torch.Tensor, count: int) -> torch.Tensor:
    return (labels.unsqueeze(-1) >> torch.arange(count - 1, -1, -1, device=labels.device)) & 1
