"""The base of the priors that know the array's geometry, and need no examples."""

import math
from typing import Any, Self

import torch

from dmatorch._core.checks import check_shape, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._prior import Prior
from dmatorch.receivers.priors._trained_for import TrainedFor, checked_waveguide


class ArrayPrior(Prior):
    """A prior on H = G / m as a sum of plane waves. Its m is that of `trained_for`."""

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        spacing: float | tuple[float, float] = 0.5,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__()
        self._set_array(shape, spacing, waveguide)

    def _set_array(
        self,
        shape: tuple[int, int],
        spacing: float | tuple[float, float],
        waveguide: torch.Tensor | None,
    ) -> None:
        self.shape, self.spacing = check_shape(shape), check_spacing(spacing)
        self.num_elements = check_limit("the array", math.prod(self.shape), "elements")
        m = None if waveguide is None else checked_waveguide(waveguide, self.num_elements)
        self.trained_for = TrainedFor(shape=self.shape, waveguide=m)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "spacing": list(self.spacing)}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _weights_on_waves(self, context: PriorContext) -> tuple[torch.Tensor, torch.Tensor]:
        """A·diag(m) with rows of unit mean energy, and the factor `(..., 1, N)` back to G."""
        A = context.training_matrix
        if A.shape[-1] != self.num_elements:
            raise ValueError(
                f"this prior is for an array of shape {self.shape}, with N = {self.num_elements} "
                f"elements, got a training matrix of shape {tuple(A.shape)}"
            )
        m = self.trained_for.waveguide
        m = A.new_ones(self.num_elements) if m is None else (m / m.abs().max()).to(A)
        axes = (-3, -2, -1) if context.per_subcarrier else (-2, -1)
        peak = A.detach().abs().amax(axes, keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        weights = A / peak * m
        size = nonzero(power(weights).mean(axes, keepdim=True) * self.num_elements).sqrt()
        factor = m / (size * peak)
        return weights / size, factor.squeeze(-3) if context.per_subcarrier else factor
