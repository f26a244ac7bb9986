"""Square QAM with Gray mapping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from dmatorch._core.checks import check_complex, check_complex_dtype, is_eager
from dmatorch._core.random import device_of

_ORDERS = (4, 16, 64, 256, 1024)


@dataclass(frozen=True)
class QAM:
    """Square QAM of unit mean energy with `order` points: 4, 16, 64, 256 or 1024.

    A label's upper half of bits Gray-codes the real part and its lower half the imaginary part,
    so the labels of nearest neighbours differ in one bit.

    >>> qam = QAM(16)
    >>> qam.demodulate(qam.modulate(torch.tensor([0, 7, 13])) + 0.1)
    tensor([ 0,  7, 13])
    """

    order: int = 64

    def __post_init__(self) -> None:
        if self.order not in _ORDERS:
            raise ValueError(f"the QAM order must be one of {_ORDERS}, got {self.order!r}")
        object.__setattr__(self, "order", int(self.order))

    @property
    def bits_per_symbol(self) -> int:
        """log2 of the order."""
        return self.order.bit_length() - 1

    @property
    def spacing(self) -> float:
        """The distance between nearest neighbours."""
        return math.sqrt(6 / (self.order - 1))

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
        levels = torch.stack([labels // self._side, labels % self._side], dim=-1)
        for shift in (1, 2, 4):  # A running XOR undoes the Gray code.
            levels = levels ^ (levels >> shift)
        return self._at(levels.to(check_complex_dtype(dtype).to_real()))

    def demodulate(self, symbols: torch.Tensor) -> torch.Tensor:
        """The labels of the points nearest to `symbols`; −1 for one that is not finite."""
        levels = self._levels(symbols).nan_to_num().long()
        gray = levels ^ (levels >> 1)
        return torch.where(symbols.isfinite(), gray[..., 0] * self._side + gray[..., 1], -1)

    def nearest(self, symbols: torch.Tensor) -> torch.Tensor:
        """Hard decisions: the points nearest to `symbols`. No gradient passes."""
        return self._at(self._levels(symbols))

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

    @property
    def _side(self) -> int:
        return math.isqrt(self.order)

    def _levels(self, symbols: torch.Tensor) -> torch.Tensor:
        pairs = torch.view_as_real(check_complex("symbols", symbols, "").detach().resolve_conj())
        return (pairs / self.spacing + (self._side - 1) / 2).round().clamp(0, self._side - 1)

    def _at(self, levels: torch.Tensor) -> torch.Tensor:
        return torch.view_as_complex(((levels - (self._side - 1) / 2) * self.spacing).contiguous())
