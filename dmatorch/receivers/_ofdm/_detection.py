"""Tell the users apart on each resource element: by expectation propagation (EP), and exactly
where that is affordable. Symbols are `(B, K, T, U)`, and their LLRs `(B, K, T, U, bits)`."""

from functools import partial
from typing import NamedTuple

import torch
from torch.utils.checkpoint import checkpoint

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import nonzero
from dmatorch.system import Constellation

# A soft decision that keeps more of its input's variance than this has no Gaussian equivalent.
_MOST_KEPT = 0.9
# Gaussians that became certain would hide the errors that two users make together.
_LEAST_VARIANCE = 0.03
# The share of their variance with which soft decisions give way to the samples.
_MEAN_MOVES = 0.1
# The hypotheses that are weighed for one group of users, and for one resource element.
_MOST_IN_A_GROUP, _MOST_IN_ALL = 2**12, 2**14
_HYPOTHESES_AT_ONCE = 2**18
# Less likely hypotheses are raised to this, which keeps subnormal numbers out of the sums.
_LEAST_LOG_CHANCE = -60.0


class Likelihood(NamedTuple):
    """The matched filter's output: `filtered (..., U)` = `gram (..., U, U)` · s + noise of
    covariance `gram`. So log p(y | s) = 2 Re(sᴴ filtered) − sᴴ gram s, up to a constant."""

    gram: torch.Tensor
    filtered: torch.Tensor


class Gaussian(NamedTuple):
    """A mean and a variance for each symbol. In EP they stand in for its constellation."""

    mean: torch.Tensor
    variance: torch.Tensor


class Equalised(NamedTuple):
    """Each of the `symbols` as if sent alone in Gaussian `noise` of this variance."""

    symbols: torch.Tensor
    noise: torch.Tensor


def equalise(likelihood: Likelihood, stand_ins: Gaussian) -> Equalised:
    """Cancel the other users by their means, and suppress what that leaves by LMMSE."""
    gram, (mean, variance) = likelihood.gram, stand_ins
    inverse = _inverse_system(gram, variance)
    gain = (inverse * gram.mT).sum(-1).real.clamp_min(1e-6)
    symbols = mean + _times(inverse, likelihood.filtered - _times(gram, mean)) / gain
    # The noise is also 1 / gain − variance, which would lose its digits at high SNR.
    kept = diagonal(inverse).clamp_min(torch.finfo(gain.dtype).eps ** 2)
    return Equalised(symbols, kept / gain)


def propagate(
    old: Gaussian, equalised: Equalised, soft: Gaussian, damping: torch.Tensor
) -> Gaussian:
    """EP's update: what the `soft` decisions know beyond their input, mixed with the `old`."""
    kept = soft.variance / nonzero(equalised.noise)
    usable = kept < _MOST_KEPT
    kept = torch.where(usable, kept, 0)
    variance = (soft.variance / (1 - kept)).clamp_min(_LEAST_VARIANCE)
    new = Gaussian((soft.mean - kept * equalised.symbols) / (1 - kept), variance)
    step = usable * (1 - damping)
    return Gaussian(*(a + step * (b - a) for a, b in zip(old, new, strict=True)))


def joint_moments(
    likelihood: Likelihood, equalised: Equalised, soft: Gaussian
) -> tuple[torch.Tensor, torch.Tensor]:
    """A mean and a covariance `(..., U, U)` for all users, from their own `soft` decisions.

    Users with like channels err together, so that their sum still matches the samples. Separate
    decisions do not, and channels that were fitted to them would be worse than the pilots' own.
    Conditioning on the samples mends that; the mean needs only a little of it.
    """
    variance = soft.variance / (1 - (soft.variance / equalised.noise).clamp_max(_MOST_KEPT))
    residual = likelihood.filtered - _times(likelihood.gram, soft.mean)
    move = _times(_covariance(likelihood.gram, _MEAN_MOVES * variance), residual)
    return soft.mean + move, _covariance(likelihood.gram, variance)


def blurred(likelihood: Likelihood, variance: torch.Tensor) -> Likelihood:
    """The likelihood if Gaussian errors of this `variance` are added to the symbols."""
    inverse = _inverse_system(likelihood.gram, variance)
    return Likelihood(inverse @ likelihood.gram, _times(inverse, likelihood.filtered))


def group_size(constellation: Constellation, num_users: int) -> int:
    """How many users are detected together. With all of them, detection is exact."""
    order = constellation.order
    if order**num_users <= _MOST_IN_A_GROUP:
        return num_users
    most = min(_MOST_IN_A_GROUP, _MOST_IN_ALL // num_users)
    return max(size for size in range(1, num_users) if size == 1 or order**size <= most)


def joint_llrs(
    likelihood: Likelihood,
    stand_ins: Gaussian,
    constellation: Constellation,
    prior: torch.Tensor | None,
) -> torch.Tensor:
    """Posterior LLRs from all combinations of the users' symbols, under the bits' `prior`.

    If those are too many, each user is detected together with the few whose errors are most
    closely tied to its own, and the rest count as their Gaussian `stand_ins`.
    """
    U = likelihood.filtered.shape[-1]
    if (size := group_size(constellation, U)) == U:
        return _enumerated(likelihood, constellation, prior, U)
    ties = _covariance(likelihood.gram, stand_ins.variance).detach().abs()
    ties = ties / nonzero(diagonal(ties)).sqrt().unsqueeze(-2)
    llrs = []
    for user in range(U):
        is_user = torch.arange(U, device=ties.device) == user
        group = ties[..., user, :].masked_fill(is_user, torch.inf).topk(size).indices
        mean, variance = (part.scatter(-1, group, 0) for part in stand_ins)
        cancelled = likelihood.filtered - _times(likelihood.gram, mean)
        gram, filtered = blurred(Likelihood(likelihood.gram, cancelled), variance)
        gram = gram.take_along_dim(group[..., None], -2).take_along_dim(group[..., None, :], -1)
        alone = Likelihood(gram, filtered.gather(-1, group))
        own = None if prior is None else prior.take_along_dim(group[..., None], -2)
        llrs.append(_enumerated(alone, constellation, own, 1))
    return torch.cat(llrs, -2)


def diagonal(matrices: torch.Tensor) -> torch.Tensor:
    """The real part of theirs."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


def ridged_inverse(gram: torch.Tensor, ridge: float) -> torch.Tensor:
    """With each diagonal entry raised by this share."""
    return torch.linalg.inv_ex(gram + torch.diag_embed(ridge * nonzero(diagonal(gram)))).inverse


def _enumerated(
    likelihood: Likelihood, constellation: Constellation, prior: torch.Tensor | None, count: int
) -> torch.Tensor:
    """The exact LLRs of the first `count` users. A hypothesis's log-likelihood is linear in s, in
    s sᴴ and in its bits, so all of them come from one matrix product."""
    gram, filtered = likelihood
    U, labels = filtered.shape[-1], torch.arange(constellation.order, device=filtered.device)
    points = constellation.modulate(labels, dtype=filtered.dtype)
    s = points[torch.cartesian_prod(*[labels] * U)]
    bits = constellation.bits(s).flatten(1).to(s.real)
    # For Hermitian matrices, the sum of the real and the imaginary part keeps inner products.
    outer = s.unsqueeze(-1) * s.conj().unsqueeze(-2)
    features = [s.real, s.imag, (outer.real + outer.imag).flatten(-2)]
    weights = [2 * filtered.real, 2 * filtered.imag, -(gram.real + gram.imag).flatten(-2)]
    if prior is not None:
        features.append(bits)
        weights.append(prior.flatten(-2))
    rows = torch.cat(weights, -1).flatten(0, -2)
    weigh = partial(
        _weighed, torch.cat(features, -1).mT, constellation.bits(points).to(rows), count
    )
    if rows.requires_grad and is_eager(rows):  # Weighing again costs less than keeping it all.
        weigh = partial(checkpoint, weigh, use_reentrant=False, preserve_rng_state=False)
    llrs = torch.cat([weigh(piece) for piece in rows.split(_HYPOTHESES_AT_ONCE // len(s))])
    return llrs.reshape(*filtered.shape[:-1], count, constellation.bits_per_symbol)


def _weighed(
    features: torch.Tensor, bits: torch.Tensor, count: int, weights: torch.Tensor
) -> torch.Tensor:
    logits = weights @ features
    chances = (logits - logits.amax(1, keepdim=True)).clamp_min_(_LEAST_LOG_CHANCE).exp_()
    marginals = []
    for _ in range(count):
        chances = chances.unflatten(1, (len(bits), -1))
        marginals.append(chances.sum(2))
        chances = chances.sum(1)
    marginal = torch.stack(marginals, 1)
    return (marginal @ bits).log() - (marginal @ (1 - bits)).log()


def _covariance(gram: torch.Tensor, variance: torch.Tensor) -> torch.Tensor:
    """The posterior covariance of symbols that are Gaussian with this `variance`."""
    return variance.unsqueeze(-1) * _inverse_system(gram, variance)


def _inverse_system(gram: torch.Tensor, variance: torch.Tensor) -> torch.Tensor:
    """(I + gram · diag(variance))⁻¹."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    system = gram * variance.unsqueeze(-2)
    # Without noise, users with one and the same channel would leave the identity lost in rounding.
    level = diagonal(system).abs().sum(-1)[..., None, None].detach()
    system = system + identity * (1 + 16 * torch.finfo(gram.dtype).eps * level)
    return system.reciprocal() if len(identity) == 1 else torch.linalg.inv_ex(system).inverse


def _times(matrix: torch.Tensor, vector: torch.Tensor) -> torch.Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)
