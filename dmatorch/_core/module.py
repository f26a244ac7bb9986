"""The base of modules that hold complex numbers."""

from collections.abc import Callable
from typing import Self

import torch
from torch import nn


class RealStateModule(nn.Module):
    """A module whose complex state is stored as float32 or float64 (real, imaginary) pairs.

    PyTorch's casts skip complex buffers or drop their imaginary part, and pairs follow them
    properly. Casts to any other dtype are refused before they change anything.
    """

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        dtype = fn(torch.zeros(1, dtype=torch.float32, device="cpu")).dtype
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"{type(self).__name__} cannot be cast to {dtype}, which would corrupt its "
                "complex state; use torch.float32 for complex64 or torch.float64 for complex128"
            )
        for name, value in (*self.named_parameters(), *self.named_buffers()):
            if value.is_complex() and not fn(value.new_zeros(1)).is_complex():
                raise TypeError(
                    f"casting to {dtype} would drop the imaginary part of {name}; "
                    "store it as real pairs, as torch.view_as_real gives"
                )
        return super()._apply(fn, recurse)


def as_pairs(values: torch.Tensor) -> torch.Tensor:
    """A detached real copy `(..., 2)` of complex `values`."""
    return torch.stack([values.real, values.imag], dim=-1).detach()


def from_pairs(pairs: torch.Tensor) -> torch.Tensor:
    """The complex tensor that `pairs (..., 2)` stands for."""
    return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))
