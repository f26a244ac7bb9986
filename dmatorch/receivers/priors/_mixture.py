"""The posterior mean under a Gaussian mixture."""

import torch

from dmatorch._core.checks import check_count
from dmatorch._core.linalg import nonzero, power
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._base import FittedPrior, example_frames, signal_power
from dmatorch.receivers.priors._clustering import cluster_directions, strongest_directions
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._shifted import solve_shifted

_EM_ROUNDS = 10
_EM_CHUNK = 4096
# EM sees the examples as if under this much noise, so that it clusters by what can be observed.
_EM_NOISE = 0.01
# Each component starts with this many frames' worth of the overall covariance.
_SHRINKAGE = 0.1


class MixturePrior(FittedPrior):
    """A zero-mean Gaussian mixture, fitted by EM to `effective_channels (frames, K, N)`.

    The subcarriers are first decorrelated in the examples' own eigenbasis. Each component then
    has one N × N covariance for each of those K modes, which needs far fewer examples than a full
    KN × KN covariance does. Each frame's path loss is estimated from its own power.
    """

    _SIZES = ("num_subcarriers", "num_elements", "num_components")
    num_components: int
    basis_pairs: torch.Tensor
    covariance_pairs: torch.Tensor
    log_weights: torch.Tensor

    def __init__(
        self,
        effective_channels: torch.Tensor,
        *,
        num_components: int = 64,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        G = example_frames(effective_channels)
        if check_count("num_components", num_components) > len(G):
            raise ValueError(f"{num_components} components need as many frames, got {len(G)}")
        self._allocate(
            num_subcarriers=G.shape[1], num_elements=G.shape[2], num_components=num_components
        )
        basis = torch.linalg.eigh(torch.einsum("bkn,bjn->kj", G, G.conj())).eigenvectors.flip(-1)
        weights, covariances = _expectation_maximisation(basis.mH @ G, num_components, generator)
        self.basis_pairs, self.covariance_pairs = as_pairs(basis), as_pairs(covariances)
        self.log_weights = weights.log()

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        C, K, N = self.num_components, self.num_subcarriers, self.num_elements
        self.register_buffer("basis_pairs", torch.zeros(K, K, 2))
        self.register_buffer("covariance_pairs", torch.zeros(C, K, N, N, 2))
        self.register_buffer("log_weights", torch.zeros(C))

    def forward(self, context: PriorContext) -> torch.Tensor:
        self._check_sizes(context)
        F = context.training_matrix
        basis = from_pairs(self.basis_pairs).to(F)
        modes = basis.mH @ context.observation
        signal, noise = signal_power(context), context.noise_variance
        if F.ndim == 2:  # Frames are the columns of one set of systems.
            G = self._posterior_mean(F, modes.permute(1, 2, 0), signal, noise).permute(2, 0, 1)
        else:  # Each frame has systems of its own, with one column.
            signal, noise = signal.reshape(-1, 1, 1, 1, 1), noise.reshape(-1, 1, 1, 1, 1)
            G = self._posterior_mean(F[:, None, None], modes[:, None, ..., None], signal, noise)
            G = G.squeeze(-1)
        return basis @ G

    def _posterior_mean(
        self, F: torch.Tensor, b: torch.Tensor, signal: torch.Tensor, noise: torch.Tensor
    ) -> torch.Tensor:
        """`(..., K, N, columns)` from `b (..., K, P, columns)`; components go on axis −4."""
        cross = from_pairs(self.covariance_pairs).to(F) @ F.mH
        S = F @ cross
        mean_power = S.diagonal(dim1=-2, dim2=-1).real.mean((-2, -1))
        gain = signal / nonzero(mean_power)[..., None, None, None]
        x, eigenvalues = solve_shifted(S, b, gain, noise)
        cost = ((b.conj() * x).real + eigenvalues.log()).sum((-3, -2), keepdim=True)
        # NMSE divides by ‖G‖², so a component that implies a stronger channel counts for less.
        cost = cost + gain.log()
        posterior = (self.log_weights.to(cost)[:, None, None, None] - cost).softmax(-4)
        return torch.einsum("...cknp,...ckpb->...knb", cross, posterior * gain * x)


def _expectation_maximisation(
    modes: torch.Tensor, num_components: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights `(C,)` and covariances `(C, K, N, N)` for `modes (frames, K, N)`."""
    B, K, N = modes.shape
    identity = torch.eye(N, device=modes.device)
    overall = torch.einsum("bkn,bkm->knm", modes, modes.conj()) / B + identity / B
    if num_components == 1:
        return torch.ones_like(modes.real[0, 0, :1]), overall.unsqueeze(0)
    labels = cluster_directions(strongest_directions(modes, 1), num_components, generator)[1]
    shares = torch.nn.functional.one_hot(labels, num_components).to(modes.real.dtype)
    precision, offset = None, shares.new_zeros(())
    for _ in range(_EM_ROUNDS):
        scatter = shares.new_zeros(num_components, K * N * N * 2)
        for chunk, share in zip(modes.split(_EM_CHUNK), shares.split(_EM_CHUNK), strict=True):
            outer = torch.view_as_real(chunk.unsqueeze(-1) * chunk.conj().unsqueeze(-2)).flatten(1)
            if precision is not None:
                share[:] = (offset - outer @ precision.mT).softmax(-1)
                share[share < 1e-6] = 0  # Denormal numbers would slow the product below.
            scatter += share.mT @ outer
        counts = shares.sum(0) + _SHRINKAGE
        covariances = from_pairs(scatter.reshape(-1, K, N, N, 2)) + _SHRINKAGE * overall
        covariances = covariances / counts[:, None, None, None]
        factor = torch.linalg.cholesky(covariances + _EM_NOISE * identity)
        precision = as_pairs(torch.cholesky_inverse(factor)).flatten(1)
        offset = counts.log() - power(factor.diagonal(dim1=-2, dim2=-1)).log().sum((1, 2))
    return counts / counts.sum(), covariances
