"""What the built-in priors share."""

from typing import Any, ClassVar, Self

import torch

from dmatorch._core.checks import check_complex
from dmatorch._core.linalg import unit_power
from dmatorch._core.module import RealStateModule
from dmatorch.receivers.priors._context import PriorContext


class FittedPrior(RealStateModule):
    """A prior that starts from example channels, and that `save_receiver` can store."""

    # The sizes that `_allocate` takes, and keeps as attributes.
    _SIZES: ClassVar[tuple[str, ...]] = ("num_subcarriers", "num_elements")
    num_subcarriers: int
    num_elements: int

    def _allocate(self, **sizes: int) -> None:
        """Create the parameters and buffers. Subclasses extend this."""
        for name in self._SIZES:
            setattr(self, name, sizes[name])

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._SIZES}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        prior = cls.__new__(cls)
        RealStateModule.__init__(prior)
        prior._allocate(**arguments)
        return prior

    def _check_sizes(self, context: PriorContext) -> None:
        K, N = context.observation.shape[-2], context.training_matrix.shape[-1]
        if (self.num_subcarriers, self.num_elements) != (K, N):
            raise ValueError(
                f"this prior is for K = {self.num_subcarriers} subcarriers and "
                f"N = {self.num_elements} elements, got K = {K} and N = {N}"
            )

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())


def example_frames(effective_channels: torch.Tensor) -> torch.Tensor:
    """Checked examples `(frames, K, N)`, each scaled to unit mean power."""
    G = check_complex("effective_channels", effective_channels, "BKN").detach()
    if G.ndim != 3:
        raise ValueError(f"effective_channels must have shape (frames, K, N), got {tuple(G.shape)}")
    bad = ~(G.isfinite().all((1, 2)) & (G != 0).any((1, 2)))
    if bad.any():
        raise ValueError(
            f"{int(bad.sum())} of {len(G)} frames of effective_channels are zero or not finite, "
            f"the first at index {int(bad.nonzero()[0])}"
        )
    return unit_power(G)


def signal_power(context: PriorContext) -> torch.Tensor:
    """Each frame's mean power `(B,)` in its observation without the noise.

    The path loss is unknown, so a prior scales its covariance to this.
    """
    observed = torch.view_as_real(context.observation).square().sum(-1).mean((1, 2))
    return torch.maximum(observed - context.noise_variance, 0.05 * observed)
