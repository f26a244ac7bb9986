"""The base of the priors that know the array's geometry, and need no examples."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch

from dmatorch._core.checks import check_shape, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers.priors._context import Posterior, PriorContext
from dmatorch.receivers.priors._prior import Prior
from dmatorch.receivers.priors._reduction import reduced
from dmatorch.receivers.priors._trained_for import TrainedFor, checked_waveguide
from dmatorch.system import Sensing

_LEAST_SPACING = 0.02
_MOST_WEIGHTS = 2**24  # In a frame's matrices. Several times as many numbers are held for each.


class View(NamedTuple):
    """A context's problem in H, with at most N samples, and with y and the weights of order 1."""

    sensing: Sensing
    y: torch.Tensor
    noise: torch.Tensor
    factor: torch.Tensor  # (B, 1, N): G over H

    def posterior(self, H: torch.Tensor, variance: torch.Tensor, state: Any = None) -> Posterior:
        """That of G, from the mean of H and the `variance (B,)` of its error."""
        return Posterior(H * self.factor, variance * power(self.factor).mean((1, 2)), state)


class ArrayPrior(Prior):
    """A prior on H = G / m as a sum of plane waves. Its m is that of `trained_for`."""

    # Covariances are loaded where they are inverted, so almost any noise will do.
    _least_noise = 1e-3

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
        if min(self.spacing) < _LEAST_SPACING:
            raise ValueError(
                f"spacing is in wavelengths, not metres, and at least {_LEAST_SPACING}, "
                f"got {spacing!r}"
            )
        self.num_elements = check_limit("the array", math.prod(self.shape), "elements")
        m = None if waveguide is None else checked_waveguide(waveguide, self.num_elements)
        self.trained_for = TrainedFor.fresh(self, shape=self.shape, waveguide=m)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "spacing": list(self.spacing)}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _view(self, context: PriorContext) -> View:
        A, N = context.training_matrix, self.num_elements
        if A.shape[-1] != N:
            raise ValueError(
                f"this prior is for an array of shape {self.shape}, with N = {N} elements, got a "
                f"training matrix of shape {tuple(A.shape)}"
            )
        count = (A.shape[-3] if context.per_subcarrier else 1) * min(A.shape[-2], N) * N
        if count > _MOST_WEIGHTS:
            raise ValueError(
                f"a training matrix of shape {tuple(A.shape)} is too large for "
                f"{type(self).__name__}: the limit is {_MOST_WEIGHTS:,} weights a frame, "
                f"got {count:,}"
            )
        m = self.trained_for.waveguide
        m = A.new_ones(N) if m is None else (m / m.abs().max()).to(A)
        axes = (-3, -2, -1) if context.per_subcarrier else (-2, -1)
        peak = A.detach().abs().amax(axes, keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        matrix = A / peak * m
        size = nonzero(N * power(matrix).mean(axes, keepdim=True)).sqrt()
        small = reduced(replace(context, training_matrix=matrix / size))
        y = small.observation
        level = nonzero(norm(y, 2)) / math.sqrt(y.shape[1] * y.shape[2])
        return View(
            Sensing(small.training_matrix, per_subcarrier=context.per_subcarrier),
            scaled(y, 1 / level),
            (context.noise_variance / level.square()).clamp(1e-12, 1e6),
            level[:, None, None] / (size * peak).reshape(-1, 1, 1) * m,
        )
