"""The LMMSE channel estimate."""

import torch

from dmatorch._core.linalg import nonzero
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._base import FittedPrior, example_frames, signal_power
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._shifted import solve_shifted


class GaussianPrior(FittedPrior):
    """LMMSE with the full KN × KN sample covariance of `effective_channels (frames, K, N)`.

    The examples are G = H diag(m), at any scale. The mean is taken as zero, since a channel's
    common phase is arbitrary, and each frame's path loss is estimated from its own power.
    """

    covariance_pairs: torch.Tensor

    def __init__(self, effective_channels: torch.Tensor) -> None:
        super().__init__()
        G = example_frames(effective_channels)
        self._allocate(num_subcarriers=G.shape[1], num_elements=G.shape[2])
        vectors = G.flatten(1)
        covariance = vectors.mT @ vectors.conj() / len(G)
        # With few examples the sample covariance would rule out directions that it never saw.
        covariance += torch.eye(len(covariance), device=G.device) / len(G)
        self.covariance_pairs = as_pairs(covariance)

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        size = self.num_subcarriers * self.num_elements
        self.register_buffer("covariance_pairs", torch.zeros(size, size, 2))

    def forward(self, context: PriorContext) -> torch.Tensor:
        self._check_sizes(context)
        F, b = context.training_matrix, context.observation.flatten(1)
        K, N = self.num_subcarriers, self.num_elements
        C = from_pairs(self.covariance_pairs).to(F)
        cross = (C.reshape(-1, N) @ F.mH).unflatten(-2, (K, N, K)).flatten(-2)  # (..., K, N, KP)
        S = (F.unsqueeze(-3) @ cross).flatten(-3, -2)
        gain = signal_power(context) / nonzero(S.diagonal(dim1=-2, dim2=-1).real.mean(-1))
        noise = context.noise_variance
        if F.ndim == 2:
            x = solve_shifted(S, b.mT, gain, noise)[0]
            return (cross.flatten(0, 1) @ (gain * x)).mT.unflatten(1, (K, N))
        identity = torch.eye(S.shape[-1], device=S.device)
        system = gain[:, None, None] * S + noise[:, None, None] * identity
        x = torch.linalg.solve_ex(system, (gain[:, None] * b).unsqueeze(-1)).result
        return (cross.flatten(1, 2) @ x).squeeze(-1).unflatten(1, (K, N))
