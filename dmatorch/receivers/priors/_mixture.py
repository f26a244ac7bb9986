"""The posterior mean under one Gaussian, and under a mixture of them."""

from functools import partial

import torch

from dmatorch._core.linalg import power
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._conditioning import Conditioned, Model, Moments, mixture_fit
from dmatorch.receivers.priors._fitted import (
    Examples,
    FittedPrior,
    checked_examples,
    cluster_directions,
    strongest_directions,
    without_errors,
)
from dmatorch.receivers.priors._prior import PriorContext
from dmatorch.receivers.priors._view import PIECE, View
from dmatorch.system import Sensing

_EM_ROUNDS = 10
# EM sees the examples as if under this much noise, so that it clusters by what can be observed.
_EM_NOISE = 0.01
# Each component starts with this many frames' worth of the overall covariance.
_SHRINKAGE = 0.1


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

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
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


class MixturePrior(FittedPrior):
    """A zero-mean Gaussian mixture, fitted by EM to `effective_channels (frames, K, N)`.

    The subcarriers are first decorrelated in the examples' own eigenbasis. Each component then
    has one N × N covariance for each of those K modes, which needs far fewer examples than a full
    KN × KN covariance does. Each frame's path loss is estimated from its own power. Weights that
    differ by subcarrier tie the modes together, so each component then solves one system of all
    K · min(M, N) samples. `example_nmse` and `example_sensing` are as for `GaussianPrior`.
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
        example_nmse: float | torch.Tensor | None = None,
        example_sensing: torch.Tensor | Sensing | None = None,
    ) -> None:
        super().__init__()
        examples = checked_examples(effective_channels, example_nmse, example_sensing)
        B, K, N = examples.G.shape
        with examples.G.device:
            self._allocate(num_subcarriers=K, num_elements=N, num_components=num_components)
        if num_components > B:
            raise ValueError(f"{num_components} components need as many frames, got {B}")
        self._learn(examples, generator)

    def _learn(self, examples: Examples, generator: torch.Generator | None) -> None:
        G, _, weights, colour = examples
        across = torch.einsum("bkn,bjn->kj", weights[:, None, None] * G, G.conj())
        basis = torch.linalg.eigh(across).eigenvectors.flip(-1)
        if colour is not None:
            colour = torch.einsum("kj,knm->jnm", power(basis).to(colour), colour)
        modes = examples._replace(G=basis.mH @ G, colour=colour)
        shares, covariances = _expectation_maximisation(modes, self.num_components, generator)
        self.basis_pairs, self.covariance_pairs = as_pairs(basis), as_pairs(covariances)
        self.log_weights = shares.log()

    def _num_stored(self) -> int:
        K = self.num_subcarriers
        return K * (K + self.num_components * self.num_elements**2)

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        C, K, N = self.num_components, self.num_subcarriers, self.num_elements
        self.register_buffer("basis_pairs", torch.empty(K, K, 2))
        self.register_buffer("covariance_pairs", torch.empty(C, K, N, N, 2))
        self.register_buffer("log_weights", torch.empty(C))

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        """Its variance is that of each mode, not of each subcarrier."""
        (_, K, M), N = model.b.shape, self.num_elements
        basis, pairs = from_pairs(self.basis_pairs).to(model.b), self.covariance_pairs
        if model.A.shape[-3] == 1:
            model, size = model._replace(b=basis.mH @ model.b), K * N * N
            fit = mixture_fit(model, _each_mode, pairs, self.log_weights, size)
        else:
            size = self._check_system(K * N * K * M, model)
            fit = mixture_fit(model, partial(_all_modes, basis), pairs, self.log_weights, size)
        return fit._replace(mean=basis @ fit.mean)


def _each_mode(A: torch.Tensor, pairs: torch.Tensor) -> Moments:
    """Of each mode and its own samples, for one A on all subcarriers."""
    C, A = from_pairs(pairs).to(A), A.squeeze(-3)
    cross = torch.einsum("cjnx,...mx->...cjnm", C, A.conj())
    return Moments(cross, torch.einsum("...pn,...cjnm->...cjpm", A, cross), _powers(C))


def _all_modes(basis: torch.Tensor, A: torch.Tensor, pairs: torch.Tensor) -> Moments:
    """Of all modes and all subcarriers' samples."""
    C, U = from_pairs(pairs).to(A), basis.to(A)
    cross = torch.einsum("cjnx,...kmx->...cjnkm", C, A.conj()) * U.mH[:, None, :, None]
    cross = cross.flatten(-2)
    gram = A.unsqueeze(-4) @ torch.einsum("kj,...jnm->...knm", U, cross)
    return Moments(
        cross.flatten(-3, -2).unsqueeze(-3), gram.flatten(-3, -2).unsqueeze(-3), _powers(C)
    )


def _powers(covariances: torch.Tensor) -> torch.Tensor:
    return covariances.diagonal(dim1=-2, dim2=-1).real.mean(-1)


def _expectation_maximisation(
    examples: Examples, num_components: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights `(C,)` and covariances `(C, K, N, N)`, for examples that are split into modes.

    It fits the examples as they are, and takes their errors out of each component at the end.
    """
    modes, nmse, weights, colour = examples
    B, K, N = modes.shape
    overall = torch.einsum("bkn,bkm->knm", weights[:, None, None] * modes, modes.conj()) / B
    if colour is not None:
        overall = without_errors(overall, colour, (weights * nmse).mean(), B)
    identity = torch.eye(N, device=modes.device)
    overall = overall + identity / B
    if num_components == 1:
        return weights.new_ones(1), overall.unsqueeze(0)
    labels = cluster_directions(strongest_directions(modes, 1), num_components, generator)[1]
    shares = weights.new_zeros(B, num_components).scatter_(1, labels[:, None], weights[:, None])
    step = max(PIECE // (K * N * N), num_components)
    pieces = list(zip(modes.split(step), shares.split(step), weights.split(step), strict=True))
    precision, offset = None, shares.new_zeros(())
    for _ in range(_EM_ROUNDS):
        scatter = shares.new_zeros(num_components, K * N * N * 2)
        for piece, share, weight in pieces:
            outer = torch.view_as_real(piece.unsqueeze(-1) * piece.conj().unsqueeze(-2)).flatten(1)
            if precision is not None:
                share[:] = (offset - outer @ precision.mT).softmax(-1) * weight[:, None]
                share[share < 1e-6] = 0  # Denormal numbers would slow the product below.
            scatter.addmm_(share.mT, outer)
        counts = shares.sum(0) + _SHRINKAGE
        covariances = torch.view_as_complex(scatter.reshape(-1, K, N, N, 2))
        covariances.add_(overall, alpha=_SHRINKAGE).div_(counts[:, None, None, None])
        factor = torch.linalg.cholesky(covariances + _EM_NOISE * identity)
        offset = counts.log() - power(factor.diagonal(dim1=-2, dim2=-1)).log().sum((1, 2))
        precision = as_pairs(torch.cholesky_inverse(factor)).flatten(1)
    if colour is not None:
        for covariance, level, count in zip(
            covariances, nmse @ shares / counts, counts, strict=True
        ):
            covariance[:] = without_errors(covariance, colour, level, count)
    return counts / counts.sum(), covariances
