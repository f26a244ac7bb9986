"""The LMMSE channel estimate."""

import torch

from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._base import FittedPrior
from dmatorch.receivers.priors._conditioning import Fit, Model, Moments, mixture_fit
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._examples import checked_examples, without_errors
from dmatorch.system import Sensing


class GaussianPrior(FittedPrior):
    """LMMSE with the full KN × KN sample covariance of `effective_channels (frames, K, N)`.

    The mean is taken as zero, since a channel's common phase is arbitrary, and each frame's path
    loss is estimated from its own power.

    Args:
        effective_channels: examples of G = H diag(m), at any scale.
        example_nmse: if the examples are least-squares estimates, their `predicted_nmse`: a
            ratio, one for all or `(frames,)`. The prior then allows for their errors.
        example_sensing: the F or `Sensing` that they were captured with, which colours the errors.
    """

    covariance_pairs: torch.Tensor

    def __init__(
        self,
        effective_channels: torch.Tensor,
        *,
        example_nmse: float | torch.Tensor | None = None,
        example_sensing: torch.Tensor | Sensing | None = None,
    ) -> None:
        super().__init__()
        G, nmse, weights, colour = checked_examples(
            effective_channels, example_nmse, example_sensing
        )
        with G.device:
            self._allocate(num_subcarriers=G.shape[1], num_elements=G.shape[2])
        vectors = G.flatten(1)
        covariance = (vectors.mT * (weights / len(G))) @ vectors.conj()
        if colour is not None:
            level = (weights * nmse).mean()
            covariance = without_errors(covariance, torch.block_diag(*colour), level, len(G))
        # With few examples the sample covariance would rule out directions that it never saw.
        covariance.diagonal().add_(1 / len(G))
        self.covariance_pairs = as_pairs((covariance + covariance.mH) / 2)

    def _num_stored(self) -> int:
        return (self.num_subcarriers * self.num_elements) ** 2

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        size = self.num_subcarriers * self.num_elements
        self.register_buffer("covariance_pairs", torch.empty(size, size, 2))

    def _fit(self, model: Model, context: PriorContext) -> Fit:
        (_, K, M), N = model.b.shape, self.num_elements
        size = self._check_system(K * N * K * M, model)
        C = from_pairs(self.covariance_pairs).to(model.b.device, torch.complex128)
        powers = C.diagonal().real.reshape(1, K, N).mean(-1)

        def moments(A: torch.Tensor, _: torch.Tensor) -> Moments:
            cross = torch.einsum("knlx,...lmx->...knlm", C.reshape(K, N, K, N), A.conj()).flatten(
                -2
            )
            blocks = (part.flatten(-3, -2)[..., None, None, :, :] for part in (cross, A @ cross))
            return Moments(next(blocks), next(blocks), powers)

        one = model.noise.new_ones(1)
        return mixture_fit(model, moments, one, one, size)
