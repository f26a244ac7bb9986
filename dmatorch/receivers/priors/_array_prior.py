"""The base of the priors that know the array's geometry, and need no examples."""

from typing import Any, Self

import torch

from dmatorch.receivers.priors._prior import Prior, PriorContext
from dmatorch.receivers.priors._trained_for import TrainedFor
from dmatorch.receivers.priors._view import View
from dmatorch.system import as_dma
from dmatorch.system.hardware import DMA


class ArrayPrior(Prior):
    """A prior on H = G / m as a sum of waves. `dma` is all that it knows of the array."""

    # Covariances are loaded where they are inverted, so almost any noise will do.
    _least_noise = 1e-3
    dma: DMA

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__()
        self.dma = as_dma(shape, spacing=spacing, waveguide=waveguide)
        defaults = {"carrier_frequency": None, "spacing": spacing}
        unstated = [name for name, value in defaults.items() if value is None]
        self._unstated = [] if isinstance(shape, DMA) else unstated
        self.trained_for = TrainedFor(
            shape=self.dma.shape, frames=torch.zeros(0, dtype=torch.int64, device="cpu")
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dma":  # As a submodule it would be in a receiver's state twice.
            self.__dict__[name] = as_dma(value)
        else:
            super().__setattr__(name, value)

    @property
    def num_subcarriers(self) -> int | None:
        """The K that it is tied to, if the DMA has a band."""
        return None if self.dma.frequencies is None else len(self.dma.frequencies)

    def array_beside(self, dma: object, waveguide: torch.Tensor | None) -> DMA:
        """Its array in a layer with this `dma` and `waveguide`, which state what it did not."""
        array = as_dma(self.dma, waveguide=waveguide)
        if not isinstance(dma, DMA):
            return array
        taken = {n: getattr(dma, n) for n in self._unstated if getattr(dma, n) != getattr(array, n)}
        return (array.replace(**taken) if taken else array).joined(dma)

    def extra_repr(self) -> str:
        shown = {"shape": self.dma.shape, "spacing": self.dma.spacing} | self._arguments()
        return ", ".join(f"{name}={value}" for name, value in shown.items())

    def _arguments(self) -> dict[str, Any]:
        """The options beside the array."""
        return {}

    @classmethod
    def _blank(cls, array: DMA, **arguments: Any) -> Self:
        return cls(array, **arguments)

    def _view(self, context: PriorContext) -> View:
        """The context's model in H, if it is one of this array."""
        dma, A, K = self.dma, context.training_matrix, context.observation.shape[1]
        if A.shape[-1] != dma.num_elements:
            raise ValueError(
                f"this prior is for an array of shape {dma.shape}, with N = {dma.num_elements} "
                f"elements, got a training matrix of shape {tuple(A.shape)}"
            )
        if self.num_subcarriers not in (None, K):
            raise ValueError(
                f"this prior's DMA has {self.num_subcarriers} frequencies, got frames of K = {K} "
                "subcarriers"
            )
        return View.of(context, None if dma.waveguide is None else dma.waveguide.detach())
