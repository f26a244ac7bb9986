"""Slices of a stored array along its frame axis, in the axis order that the caller states."""

import math
from collections.abc import Callable

import torch

from dmatorch.files._variable import Index, Variable


class Frames:
    """What `ArrayFile.frames` returns: `frames[start:stop]` reads those frames from the file.

    `shape` is that of all the frames together, and `len` counts them.
    """

    def __init__(
        self,
        label: str,
        variable: Variable,
        axes: str,
        order: str,
        read: Callable[[Index], torch.Tensor],
    ) -> None:
        axes = _check_axes(axes, order)
        self._stored = _fit(label, variable, axes)
        # MATLAB drops trailing axes of length 1; these are their letters.
        self._matlab, self._restored = variable.matlab, axes[len(variable.shape) :]
        self._read, self._ndim = read, len(variable.shape)
        self._permutation = sorted(range(len(axes)), key=lambda axis: order.index(axes[axis]))
        self.shape = tuple(
            math.prod(n for n, name in zip(self._stored, axes, strict=True) if name == letter)
            for letter in order
        )
        if 0 in self.shape[1:]:
            raise ValueError(f"{label} is empty: it has shape {variable.shape}")
        # The file is cut along its outermost frame axis that is longer than 1.
        cuts = (axis for axis, name in enumerate(axes) if name == "B" and self._stored[axis] > 1)
        self._cut = next(cuts, None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> torch.Tensor:
        if not isinstance(frames, slice) or frames.step not in (None, 1):
            raise ValueError(f"frames are read by a slice start:stop, got {frames!r}")
        start, stop, _ = frames.indices(len(self))
        stop = max(start, stop)
        index, stored = [slice(None)] * self._ndim, list(self._stored)
        if self._cut is not None and len(self):
            step = len(self) // stored[self._cut]
            first, last = start // step, -(-stop // step)
            index[self._cut], stored[self._cut] = slice(first, last), last - first
            start, stop = start - first * step, stop - first * step
        block = self._read(tuple(index)).reshape(stored).permute(self._permutation)
        return block.reshape(-1, *self.shape[1:])[start:stop].contiguous()


def _check_axes(axes: str, order: str) -> str:
    if not order.startswith("B") or len(set(order)) < len(order):
        raise ValueError(f"order must be B and then distinct letters, got {order!r}")
    letters = axes.upper()
    if not letters or set(letters) - set(order) or any(letters.count(a) > 1 for a in order[1:]):
        raise ValueError(
            f"the axes must be letters from {order}, of which only B may repeat, got {axes!r}"
        )
    return letters


def _fit(label: str, variable: Variable, axes: str) -> tuple[int, ...]:
    shape = variable.shape
    if len(shape) == len(axes) or (variable.matlab and len(shape) < len(axes)):
        return shape + (1,) * (len(axes) - len(shape))
    if len(axes) == 1 and len(shape) == 2 and shape[1] == 1:
        return shape[:1]
    raise ValueError(
        f"{label} has shape {shape}, which does not fit the axes {axes}; "
        f"state its axes, with one letter for each of the {len(shape)}"
    )
