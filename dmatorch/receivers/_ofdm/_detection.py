"""Tell the users apart on each resource element, by expectation propagation."""

from typing import NamedTuple

import torch

from dmatorch._core.linalg import energy, nonzero, power

# A soft decision that keeps more of its input's variance than this has no Gaussian equivalent.
_MOST_KEPT = 0.9
# Beliefs that became certain would hide the errors that two users make together.
_LEAST_VARIANCE = 0.03


class Beliefs(NamedTuple):
    """The Gaussian `(B, K, T, U)` that stands in for each symbol's constellation."""

    mean: torch.Tensor
    variance: torch.Tensor


class Equalised(NamedTuple):
    """Each of the `symbols (B, K, T, U)` as if sent alone in Gaussian `noise` of this variance, and
    the `correlation (B, K, T, U, U)` between the users' errors."""

    symbols: torch.Tensor
    noise: torch.Tensor
    correlation: torch.Tensor


def equalise(gram: torch.Tensor, filtered: torch.Tensor, beliefs: Beliefs) -> Equalised:
    """The users of each resource element, told apart.

    `filtered (B, K, T, U)` = `gram (B, K, T, U, U)` · s + noise of covariance `gram`. The other
    users are cancelled by their `beliefs`, and what that leaves is suppressed by LMMSE.
    """
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    system = gram * beliefs.variance.unsqueeze(-2)
    # Without noise, users with one and the same channel would leave the identity lost in rounding.
    level = system.diagonal(dim1=-2, dim2=-1).real.abs().sum(-1)[..., None, None].detach()
    system = system + identity * (1 + 16 * torch.finfo(gram.dtype).eps * level)
    inverse = system.reciprocal() if len(identity) == 1 else torch.linalg.inv_ex(system).inverse
    gain = (inverse * gram.mT).sum(-1).real.clamp_min(1e-6)
    left = filtered - (gram * beliefs.mean.unsqueeze(-2)).sum(-1)
    equalised = beliefs.mean + (inverse * left.unsqueeze(-2)).sum(-1) / gain
    # The noise is also 1 / gain − variance, which would lose its digits at high SNR.
    kept = inverse.diagonal(dim1=-2, dim2=-1).real.clamp_min(torch.finfo(gain.dtype).eps ** 2)
    root = beliefs.variance.sqrt()
    rows, columns = (root * kept.rsqrt()).unsqueeze(-1), (kept.rsqrt() / root).unsqueeze(-2)
    return Equalised(equalised, kept / gain, rows * inverse * columns)


def propagate(
    old: Beliefs, equalised: torch.Tensor, noise: torch.Tensor, soft: Beliefs, damping: torch.Tensor
) -> Beliefs:
    """What the `soft` decisions know beyond their own input, mixed with the `old` beliefs."""
    kept = soft.variance / nonzero(noise)
    usable = kept < _MOST_KEPT
    kept = torch.where(usable, kept, 0)
    variance = (soft.variance / (1 - kept)).clamp_min(_LEAST_VARIANCE)
    new = Beliefs((soft.mean - kept * equalised) / (1 - kept), variance)
    step = usable * (1 - damping)
    return Beliefs(*(a + step * (b - a) for a, b in zip(old, new, strict=True)))


def leave_out(
    channels: torch.Tensor,
    y: torch.Tensor,
    sent: torch.Tensor,
    left: torch.Tensor,
    pull: torch.Tensor,
    share: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The Gram matrix and the matched filter of each sample's channels without that sample, and
    by how much that raises their error, `(B, K, T, 1)`.

    `channels (B, K, U, D)` that were fitted to a decision would confirm it. Least squares took
    `y (B, K, T, D)` for `sent (B, K, T, U)`, left the residual `left`, and moved by `pull` times
    it. A prior passes all of that along the channels, and `share (B,)` of the rest.
    """
    kept = (1 - (sent * pull).sum(-1, keepdim=True).real).clamp_min(0.05)
    gram, along = channels.conj() @ channels.mT, left @ channels.mH / kept
    levels = nonzero(gram.diagonal(dim1=-2, dim2=-1).real).unsqueeze(2)
    inside = (power(along) / levels).sum(-1, keepdim=True)
    passed = inside.lerp(energy(left, 1).unsqueeze(-1) / kept.square(), share.view(-1, 1, 1, 1))
    own = (sent * along.conj()).sum(-1, keepdim=True) + kept * passed
    change = (along - pull.conj() * (passed / 2)).unsqueeze(-1) * pull.unsqueeze(-2)
    return gram.unsqueeze(2) - change - change.mH, y @ channels.mH - pull.conj() * own, 1 / kept


def shrinkage(channels: torch.Tensor, error: torch.Tensor) -> torch.Tensor:
    """The matrix `(B, K, U, U)` that takes least-squares `channels` to their expected values.

    They hold all their `error (B, K, U)`, which makes them look stronger and further apart than
    they are. This is Efron and Morris's estimator I − X, in a form that stays positive.
    """
    U, D = channels.shape[2:]
    root = error.sqrt().unsqueeze(-1)
    identity = torch.eye(U, dtype=channels.dtype, device=channels.device)
    gram = (channels / root) @ (channels / root).mH
    level = gram.diagonal(dim1=-2, dim2=-1).real
    X = max(D - U, 0.5) * torch.linalg.inv_ex(gram + torch.diag_embed(0.1 + 1e-5 * level)).inverse
    return root * torch.linalg.inv_ex(identity + X + X @ X @ (identity + X)).inverse / root.mT
