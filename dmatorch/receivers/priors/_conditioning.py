"""The posterior of G under zero-mean Gaussians, each scaled to the frame's own power."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from dmatorch._core.checks import has_derivative, is_eager
from dmatorch._core.linalg import nonzero, power
from dmatorch._core.module import from_pairs
from dmatorch.receivers.priors._view import in_pieces

_MOST_SOLVED = 2**26  # Complex numbers in one linear system.


class Eigenbasis(NamedTuple):
    """Covariances C `(..., m, m)` in their eigenvectors, where gain·C + 1 is solved for any gain.

    The vectors have no gradient, which is infinite at repeated eigenvalues. The `tangent` gives
    exact first derivatives instead: it is zero, with C's derivative off the diagonal.
    """

    vectors: torch.Tensor
    values: torch.Tensor
    tangent: torch.Tensor | None

    @classmethod
    def of(cls, C: torch.Tensor) -> "Eigenbasis":
        values, V = torch.linalg.eigh(C.detach().nan_to_num())
        values = values.abs()  # Rounding can leave a covariance indefinite.
        if is_eager(C) and not has_derivative(C):
            return cls(V, values, None)
        change = V.mH @ (C - C.detach()) @ V
        diagonal = change.diagonal(0, -2, -1).real
        return cls(V, values + diagonal, change - diagonal.diag_embed())

    def to(self, dtype: torch.dtype) -> "Eigenbasis":
        tangent = None if self.tangent is None else self.tangent.to(dtype)
        return Eigenbasis(self.vectors.to(dtype), self.values.to(dtype.to_real()), tangent)

    def solve(self, z: torch.Tensor, gain: torch.Tensor) -> torch.Tensor:
        """(gain·C + 1)⁻¹z, for `z (..., m)` in this basis."""
        inverse = 1 / (gain * self.values + 1)
        if self.tangent is not None:
            z = z - gain * torch.einsum("...ij,...j->...i", self.tangent, z * inverse)
        return z * inverse


class Conditioned(NamedTuple):
    """A posterior for each frame. Before `_merged`, an axis of components follows that of B.

    The variance is the channel that the filter misses plus the noise that it admits. The first
    is multiplied by bᴴΣ⁻¹b per sample, which the prior expects to be 1: a frame that it finds less
    likely has more of its power where the prior looks for little.
    """

    mean: torch.Tensor  # (B, K, N)
    variance: torch.Tensor  # (B, K): of an entry in each row, without gradient
    leftover: torch.Tensor  # (B,): the ‖b − A·mean‖² that it expects, over the noise variance
    log_weight: torch.Tensor  # (B,): against other posteriors of the same frame


class Model(NamedTuple):
    """`b (B, K, M)` = A·G + white noise of variance `noise (B,)`, with M ≤ N."""

    b: torch.Tensor
    noise: torch.Tensor
    energy: torch.Tensor  # (B,): an estimate of ‖A·G‖², since the path loss is unknown
    A: torch.Tensor  # (K or 1, M, N), or (B, K or 1, M, N)

    def apply(self, G: torch.Tensor) -> torch.Tensor:
        """The noiseless samples `(..., B, K, M)` of `G (..., B, K, N)`."""
        return torch.einsum("...kmn,...kn->...km", self.A, G)

    def in_pieces(
        self, function: Callable[..., Conditioned], size: int, *more: torch.Tensor
    ) -> Conditioned:
        """`function(model, *more)` for a few frames at a time, each of which costs `size`."""
        own = self if self.A.ndim == 4 else self[:3]

        def piece(*tensors: torch.Tensor) -> Conditioned:
            return function(Model(*tensors[: len(own)], *self[len(own) :]), *tensors[len(own) :])

        return in_pieces(piece, size, *own, *more)

    def check_system(self, size: int) -> None:
        _, K, M = self.b.shape
        check_fits(f"the prior's system for K = {K} subcarriers of {M} samples", size, _MOST_SOLVED)


def check_fits(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{what} is too large: it needs {size:,} complex numbers ({size / 2**27:,.1f} GiB), "
            f"and the limit is {limit:,}; use fewer subcarriers at a time, or GeometricPrior"
        )


def mixture_fit(
    model: Model, pairs: torch.Tensor, log_weights: torch.Tensor, basis: torch.Tensor | None = None
) -> Conditioned:
    """The posterior under C Gaussians, each of J independent blocks of K / J rows.

    `pairs (C, J, n, n, 2)` are the blocks' covariances. With a `basis (K, K)`, they and the
    posterior are those of the rows of basisᴴ·G.
    """
    (_, K, M), N = model.b.shape, model.A.shape[-1]
    size = K * N * N
    if pairs.shape[1] < K or basis is not None:  # All samples of a frame are then one system.
        model.check_system(size := K * N * K * M)

    def of_frames(model: Model) -> Conditioned:
        def of_components(pairs: torch.Tensor, log_weights: torch.Tensor) -> Conditioned:
            fit = _filter(model, from_pairs(pairs), basis)
            merged = model.in_pieces(lambda few: _merged(fit(few), log_weights), len(pairs) * K * N)
            return Conditioned(*(value.unsqueeze(0) for value in merged))

        groups = in_pieces(of_components, size, pairs, log_weights.to(model.noise))
        return _merged(Conditioned(*(value.movedim(0, 1) for value in groups)), 0)

    return model.in_pieces(of_frames, len(pairs) * size) if model.A.ndim == 4 else of_frames(model)


def _filter(
    model: Model, C: torch.Tensor, basis: torch.Tensor | None
) -> Callable[[Model], Conditioned]:
    """What gives each component's posterior, for any frames behind the weights of `model`.

    It is worked out in double precision: A C Aᴴ has the square of A's condition number times
    that of C, which single precision cannot hold at high SNR.
    """
    (_, K, M), N, dtype = model.b.shape, model.A.shape[-1], model.b.dtype
    A = model.A.to(torch.complex128).expand(*model.A.shape[:-3], K, M, N)
    cross, gram = _moments(A, C := C.to(A), basis)
    eigen = Eigenbasis.of(gram)
    cross, J = cross @ eigen.vectors, gram.shape[-3]
    with torch.no_grad():  # The part of each row's power that an eigenvector sees, or none does.
        least = 16 * torch.finfo(A.dtype).eps * nonzero(eigen.values.amax(-1, keepdim=True))
        seen = power(cross).unflatten(-2, (-1, N)).mean(-2) / (eigen.values + least).unsqueeze(-2)
        powers = C.diagonal(0, -2, -1).real.reshape(-1, K, N).mean(-1)
        unseen = (powers - seen.sum(-1).flatten(-2)).clamp_min(0)
    eigen, cross = eigen.to(dtype), cross.to(dtype)
    seen, unseen = seen.to(model.noise), unseen.to(model.noise)

    def fit(model: Model) -> Conditioned:
        noise = model.noise.unsqueeze(-1)
        gain = nonzero(model.energy).unsqueeze(-1) / nonzero(eigen.values.sum((-2, -1)))
        snr, b = (gain / noise)[..., None, None], model.b.flatten(1).unflatten(1, (J, -1))
        b = torch.einsum("...cjmi,...jm->...cji", eigen.vectors.conj(), b)
        x, lost = eigen.solve(b, snr), 1 / (snr * eigen.values + 1)
        mean = torch.einsum("...ni,...i->...n", cross, snr * x).flatten(2).unflatten(2, (K, N))
        distance = (b.conj() * x).real.sum((2, 3)) / noise
        with torch.no_grad():
            missed, admitted = (
                torch.einsum("...ri,...i->...r", seen, share).flatten(2)
                for share in (lost.square(), lost * (1 - lost))
            )
            variance = (missed + unseen) * distance.unsqueeze(-1) / (K * M) + admitted
            variance = variance * gain.unsqueeze(-1)
        # NMSE divides by ‖G‖², so a component that implies a stronger channel counts for less.
        log_weight = lost.log().sum((2, 3)) - distance - gain.log()
        return Conditioned(mean, variance, lost.sum((2, 3)), log_weight)

    return fit


def _moments(
    A: torch.Tensor, C: torch.Tensor, basis: torch.Tensor | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """E[G bᴴ] `(..., C, J, n, m)` and E[b bᴴ] `(..., C, J, m, m)` for noiseless samples b."""
    N = A.shape[-1]
    if basis is None:
        A = A.unflatten(-3, (C.shape[1], -1))
        cross = torch.einsum("cjnkx,...jkmx->...cjnkm", C.unflatten(-1, (-1, N)), A.conj())
        cross = by_subcarrier = cross.flatten(-2).unflatten(-2, (-1, N))
    else:
        A, U = A.unsqueeze(-4), basis.to(A)
        cross = torch.einsum("cinx,...jkmx->...cjinkm", C, A.conj()) * U.mH[:, None, :, None]
        cross = cross.flatten(-2)
        by_subcarrier = torch.einsum("ki,...inm->...knm", U, cross)
    gram = torch.einsum("...jkpn,...cjknm->...cjkpm", A, by_subcarrier)
    return cross.flatten(-3, -2), gram.flatten(-3, -2)


def _merged(fits: Conditioned, log_weights: torch.Tensor | float) -> Conditioned:
    """One posterior from those of the components, on axis 1."""
    scores = fits.log_weight + log_weights
    shares = scores.softmax(1)
    shares = torch.where(shares > 1e-15, shares, 0)  # Denormal numbers are slow.
    mean = (shares[..., None, None] * fits.mean).sum(1)
    with torch.no_grad():
        spread = power(fits.mean - mean.unsqueeze(1)).mean(-1)
        # The scores are surer than real channels allow, and a wrong choice of component is most
        # of the error. So for the variance they get the heavy tails of Student's t.
        doubts = (-3 * ((scores.amax(1, keepdim=True) - scores) / 14).log1p()).softmax(1)
        variance = (doubts.unsqueeze(-1) * (fits.variance + spread)).sum(1)
    return Conditioned(mean, variance, (shares * fits.leftover).sum(1), scores.logsumexp(1))
