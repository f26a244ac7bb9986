"""The posterior of G under zero-mean Gaussians, each scaled to the frame's own power.

What depends on the weights alone is worked out in double precision: A C Aᴴ has the square of A's
condition number times that of C, which single precision cannot hold at high SNR.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.priors._prior import PriorContext
from dmatorch.receivers.priors._view import View, in_pieces

_EPS = torch.finfo(torch.float64).eps


class Model(NamedTuple):
    """`b (B, K, M)` = A·G + white noise of variance `noise (B,)`, with M ≤ N."""

    b: torch.Tensor
    noise: torch.Tensor
    energy: torch.Tensor  # (B,): an estimate of ‖A·G‖², since the path loss is unknown
    A: torch.Tensor  # (K or 1, M, N), or (B, K or 1, M, N)

    @classmethod
    def of(cls, view: View, context: PriorContext) -> "Model":
        _, K, M = context.observation.shape
        observed = power(context.observation).mean((1, 2)) / view.level.square()
        energy = K * M * torch.maximum(observed - view.noise, 0.05 * observed)
        return cls(view.y, view.noise, energy, view.matrices)

    def apply(self, G: torch.Tensor) -> torch.Tensor:
        """The noiseless samples `(..., B, K, M)` of `G (..., B, K, N)`."""
        return torch.einsum("...kmn,...kn->...km", self.A, G)

    def in_pieces(
        self, function: Callable[..., "Conditioned"], size: int, *more: torch.Tensor
    ) -> "Conditioned":
        """`function(model, *more)` for a few frames at a time, each of which costs `size`."""
        own = self if self.A.ndim == 4 else self[:3]

        def piece(*tensors: torch.Tensor) -> Conditioned:
            return function(Model(*tensors[: len(own)], *self[len(own) :]), *tensors[len(own) :])

        return in_pieces(piece, size, *own, *more)


class Moments(NamedTuple):
    """C Gaussians, each made of J independent blocks of n entries of G and m samples."""

    cross: torch.Tensor  # (..., C, J, n, m): E[G bᴴ]
    gram: torch.Tensor  # (..., C, J, m, m): E[b bᴴ] without the noise
    powers: torch.Tensor  # (C, K): the mean |entry|² of each row of G


class Conditioned(NamedTuple):
    """A posterior for each frame. Before `_merged`, an axis of components follows that of B."""

    mean: torch.Tensor  # (B, K, N)
    variance: torch.Tensor  # (B, K): of an entry in each row, without gradient
    leftover: torch.Tensor  # (B,): the ‖b − A·mean‖² that it expects, over the noise variance
    log_weight: torch.Tensor  # (B,): against other posteriors of the same frame


def mixture_fit(
    model: Model,
    moments: Callable[[torch.Tensor, torch.Tensor], Moments],
    covariances: torch.Tensor,
    log_weights: torch.Tensor,
    size: int,
) -> Conditioned:
    """The posterior under the Gaussians `moments(A, covariances)`, of `size` numbers each."""
    dtype = model.b.dtype

    def some(model: Model, covariances: torch.Tensor, log_weights: torch.Tensor) -> Conditioned:
        parts = moments(model.A.to(torch.complex128), covariances)
        if model.A.ndim == 4:
            return _merged(_solved(model, parts), log_weights, dtype)
        spectra = _Spectra.of(parts, dtype)
        frame = len(covariances) * model.b.shape[1] * model.A.shape[-1]
        return model.in_pieces(lambda few: _merged(spectra.fit(few), log_weights, dtype), frame)

    def every(model: Model) -> Conditioned:
        def group(*components: torch.Tensor) -> Conditioned:
            return Conditioned(*(value.unsqueeze(0) for value in some(model, *components)))

        groups = in_pieces(group, size, covariances, log_weights.to(model.noise))
        groups = Conditioned(*(value.movedim(0, 1) for value in groups))
        return _merged(groups, 0, dtype)

    return model.in_pieces(every, len(covariances) * size) if model.A.ndim == 4 else every(model)


def white_fit(model: Model) -> Conditioned:
    """The posterior if the entries of G are independent: least squares, with a slight ridge."""
    _, K, M = model.b.shape

    def moments(A: torch.Tensor, one: torch.Tensor) -> Moments:
        A = A.expand(*A.shape[:-3], K, -1, -1).unsqueeze(-4)
        return Moments(A.mH, A @ A.mH, one.expand(1, K))

    one = model.noise.new_ones(1)
    return mixture_fit(model, moments, one, one, K * M * model.A.shape[-1])


def error_variance(
    missed: torch.Tensor, admitted: torch.Tensor, surprise: torch.Tensor
) -> torch.Tensor:
    """The error from the channel that a filter `missed` and from the noise that it `admitted`.

    `surprise` is bᴴΣ⁻¹b per sample, which the prior expects to be 1. A frame that it finds less
    likely has more of its power where the prior looks for little, and more of that is missed.
    """
    return (missed * surprise.unsqueeze(-1) + admitted).detach()


class _Spectra(NamedTuple):
    """`Moments` in the eigenbasis of `gram`, which serves all frames whatever their SNR.

    The basis is kept out of the graph, because its gradient is infinite at repeated eigenvalues.
    A first-order term that is zero in value gives the exact first derivative instead.
    """

    basis: torch.Tensor
    cross: torch.Tensor
    values: torch.Tensor  # (C, J, m)
    tangent: torch.Tensor | None  # zero, with the derivative of `gram` off the diagonal
    seen: torch.Tensor  # (C, J, K / J, m): the part of each row's power that an eigenvector sees
    unseen: torch.Tensor  # (C, K): and the part that none does

    @classmethod
    def of(cls, moments: Moments, dtype: torch.dtype) -> "_Spectra":
        V = torch.linalg.eigh(moments.gram.detach()).eigenvectors
        rotated, cross = V.mH @ moments.gram @ V, moments.cross @ V
        diagonal = rotated.diagonal(dim1=-2, dim2=-1)
        values, tangent = diagonal.real.abs(), None  # Rounding can leave a covariance indefinite.
        if rotated.requires_grad:
            off = rotated - torch.diag_embed(diagonal)
            tangent = (off - off.detach()).to(dtype)
        with torch.no_grad():
            least = 16 * _EPS * nonzero(values.amax(-1, keepdim=True))
            seen = _by_row(power(cross), moments) / (values + least).unsqueeze(-2)
            unseen = (moments.powers - seen.sum(-1).flatten(1)).clamp_min(0)
        values, seen, unseen = (part.to(dtype.to_real()) for part in (values, seen, unseen))
        return cls(V.to(dtype), cross.to(dtype), values, tangent, seen, unseen)

    def fit(self, model: Model) -> Conditioned:
        noise = model.noise[:, None, None, None]
        gain = (model.energy[:, None] / nonzero(self.values.sum((1, 2))))[..., None, None]
        inverse = 1 / (gain * self.values + noise)
        b = torch.einsum("cjmi,bjm->bcji", self.basis.conj(), _blocks(model.b, self.cross))
        x = b * inverse
        if self.tangent is not None:
            x = x - torch.einsum("cjim,bcjm->bcji", self.tangent, x.detach()) * (gain * inverse)
        mean = torch.einsum("cjni,bcji->bcjn", self.cross, gain * x)
        distance, lost = (b.conj() * x).real.sum((2, 3)), noise * inverse
        with torch.no_grad():
            missed, admitted = (
                torch.einsum("cjri,bcji->bcjr", self.seen, share).flatten(2) * gain[..., 0]
                for share in (lost.square(), lost * (1 - lost))
            )
            missed = missed + gain[..., 0] * self.unseen
        log_size = gain[..., 0, 0].log() - inverse.log().sum((2, 3))
        return _fit(model, mean, missed, admitted, lost.sum((2, 3)), distance, log_size)


def _solved(model: Model, moments: Moments) -> Conditioned:
    """Each frame has weights of its own, so an eigenbasis would serve only one."""
    cross, gram, powers = moments
    total = gram.diagonal(dim1=-2, dim2=-1).real.sum((-2, -1))
    gain, noise = model.energy[:, None] / nonzero(total), model.noise.to(total)[:, None]
    identity = torch.eye(gram.shape[-1], device=gram.device)
    system = gram + (noise / gain)[..., None, None, None] * identity
    inverse = torch.linalg.inv_ex(system).inverse
    b = _blocks(model.b, cross).to(gram)[:, None, ..., None]
    x = inverse @ b
    with torch.no_grad():
        weights = cross @ inverse
        seen, passed = (
            _by_row((weights * other.conj()).real, moments).sum(-1).flatten(2)
            for other in (cross, weights)
        )
        admitted = noise[..., None] * passed
        missed = (gain[..., None] * (powers - seen) - admitted).clamp_min(0)
    leftover = inverse.diagonal(dim1=-2, dim2=-1).real.sum((2, 3)) * noise / gain
    distance = (b.conj() * x).real.sum((2, 3, 4)) / gain
    log_size = (1 + math.prod(model.b.shape[1:])) * gain.log()
    log_size = log_size + torch.linalg.slogdet(system).logabsdet.sum(2)
    return _fit(model, (cross @ x).squeeze(-1), missed, admitted, leftover, distance, log_size)


def _fit(
    model: Model,
    mean: torch.Tensor,
    missed: torch.Tensor,
    admitted: torch.Tensor,
    leftover: torch.Tensor,
    distance: torch.Tensor,
    log_size: torch.Tensor,
) -> Conditioned:
    """`log_size` is log det Σ plus the log of the gain.

    NMSE divides by ‖G‖², so a component that implies a stronger channel counts for less.
    """
    _, K, M = model.b.shape
    variance = error_variance(missed, admitted, distance / (K * M))
    mean = mean.reshape(*mean.shape[:2], K, model.A.shape[-1])
    return Conditioned(mean, variance, leftover, -distance - log_size)


def _merged(
    fits: Conditioned, log_weights: torch.Tensor | float, dtype: torch.dtype
) -> Conditioned:
    """One posterior from those of the components, on axis 1."""
    scores = fits.log_weight + log_weights
    if scores.shape[1] == 1:
        merged = Conditioned(
            fits.mean[:, 0], fits.variance[:, 0], fits.leftover[:, 0], scores[:, 0]
        )
    else:
        shares = scores.softmax(1)
        shares = torch.where(shares > 1e-15, shares, 0)  # Denormal numbers are slow.
        mean = (shares[..., None, None] * fits.mean).sum(1)
        with torch.no_grad():
            spread = power(fits.mean - mean.unsqueeze(1)).mean(-1)
            # The scores are surer than real channels allow, and a wrong choice of component is
            # most of the error. So for the variance they get the heavy tails of Student's t.
            doubts = (-3 * ((scores.amax(1, keepdim=True) - scores) / 14).log1p()).softmax(1)
            variance = (doubts.unsqueeze(-1) * (fits.variance + spread)).sum(1)
        merged = Conditioned(mean, variance, (shares * fits.leftover).sum(1), scores.logsumexp(1))
    return Conditioned(merged.mean.to(dtype), *(value.to(dtype.to_real()) for value in merged[1:]))


def _blocks(b: torch.Tensor, cross: torch.Tensor) -> torch.Tensor:
    return b.flatten(1).unflatten(1, (cross.shape[-3], cross.shape[-1]))


def _by_row(values: torch.Tensor, moments: Moments) -> torch.Tensor:
    """The mean `(..., J, K / J, m)` of `values (..., J, n, m)` over each row of G."""
    return values.unflatten(-2, (moments.powers.shape[1] // values.shape[-3], -1)).mean(-2)
