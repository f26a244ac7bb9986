"""Least-squares channels `(B, K, U, D)` for the symbols `(B, K, T, U)` that arrived, what a
detector may conclude from them, and whether they explain the samples `y (B, K, T, D)`."""

import math
from typing import NamedTuple

import torch

from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers._ofdm._detection import Likelihood
from dmatorch.receivers._ofdm._interpolation import Interpolator, Layout
from dmatorch.system import Constellation, Factorisation

# The noise is measured on at most this many subcarriers, spread over the band.
_NOISE_SUBCARRIERS = 32
# Interpolated channels are taken to miss at least this share of the signal.
_LEAST_MISSED = 0.003
# Symbols contradict the model if they lie this share of the way from where noise would put them to
# where unrelated ones would fall, and by so many standard deviations.
_MOST_MISFIT, _SIGNIFICANT = 0.4, 4.5


class ChannelFit(NamedTuple):
    """The `channels`, the `inverse (B, K, U, U)` of their normal equations, and the variance
    `(B, K, U)` of an entry's `error`. Along the users' channels it is `error_along`, which is more:
    there, uncertain symbols cannot be told from a wrong channel."""

    channels: torch.Tensor
    inverse: torch.Tensor
    error: torch.Tensor
    error_along: torch.Tensor


class SymbolErrors(NamedTuple):
    """What a channel fit must know of the soft symbols that it takes for pilots."""

    covariance: torch.Tensor  # (B, K, U, U), summed over time
    reliability: torch.Tensor  # (B, K, U), the share of their noise that deciding removed
    distortion: torch.Tensor  # (B, K, U), the variance that wrong channels have caused
    shrinkage: torch.Tensor  # (B, K, U, D), the last fit less the channels that the detector used


class ChannelEstimator:
    """Fits channels to `y`. On a subcarrier whose own pilots do not suffice, the channels that its
    neighbours' pilots give count as one more observation.

    `factors` are those that y was projected with, if they differ by subcarrier. `uses_data` says
    whether detected symbols will be fitted too.

    Attributes:
        missed: `(B,)`, the share of the signal that interpolation misses, once it is measured.
    """

    def __init__(
        self,
        y: torch.Tensor,
        noise: torch.Tensor,
        layout: Layout,
        factors: Factorisation | None,
        uses_data: bool,
    ) -> None:
        self._y, self._noise, self._layout = y, noise, layout
        self._interpolator = Interpolator(y, noise, layout, factors)
        self._interpolated: tuple[torch.Tensor, torch.Tensor] | None = None
        self.missed = torch.zeros_like(noise)
        # The data show a miss that exceeds the noise. Several users hide part of it in one
        # another's channels, and a detector that overlooks that part does not recover.
        U = layout.pilots.shape[-1]
        self._shows_misses = y.shape[-1] > U and (U == 1 or not uses_data)

    def interpolate(self, pilots: torch.Tensor, *, measure: bool = False) -> None:
        """Take the channels between pilots from `pilots (B, K, T, U)`, as they arrived."""
        if len(self._layout.interpolated):
            if measure:
                self.missed = self._interpolator.choose(pilots)
            self._interpolated = self._interpolator(pilots)

    def interpolations_share(self) -> torch.Tensor:
        """Of what disturbs the data `(B, K, 1)`, the share that interpolation causes, not noise."""
        share = self._noise.new_zeros(*self._y.shape[:2], 1)
        if self._interpolated is None:
            return share
        signal = power(self._interpolated[0]).mean(-1).sum(-1)
        missed = self.missed.clamp_min(_LEAST_MISSED)[:, None] * signal
        shares = (missed / (missed + self._noise[:, None])).unsqueeze(-1)
        return share.index_copy(1, self._layout.interpolated, shares)

    def fit(self, sent: torch.Tensor, errors: SymbolErrors | None = None) -> ChannelFit:
        """(SᴴS + the covariance)⁻¹ SᴴY, for the pilots alone or with soft symbols S."""
        layout, noise = self._layout, self._noise[:, None, None]
        gram, cross = sent.mH @ sent, sent.mH @ self._y
        weight = (~layout.is_active).to(noise).unsqueeze(-1).expand(cross.shape[:-1])
        if self._interpolated is not None:
            (channels, error), between = self._interpolated, layout.interpolated
            level = power(channels).mean((1, 3)).unsqueeze(1)
            unseen = _LEAST_MISSED * level
            if self._shows_misses:
                unseen = torch.minimum(unseen, error / 2)
            missed = torch.maximum(self.missed[:, None, None] * level, unseen)
            blur = noise  # Distorted symbols are noise to the fit, and must not outvote the pilots.
            if errors is not None:
                distortion = errors.distortion[:, between] * power(channels).mean(-1)
                blur = noise + distortion.sum(-1, keepdim=True)
            trust = blur / (error + missed)
            weight = weight.index_add(1, between, trust)
            cross = cross.index_add(1, between, trust.unsqueeze(-1) * channels)
        gram = gram + torch.diag_embed(weight)
        inverse = torch.linalg.inv_ex(gram).inverse
        gains = inverse.diagonal(dim1=-2, dim2=-1).real
        if errors is None:
            self._pilot_gains = gains
            return ChannelFit(inverse @ cross, inverse, noise * gains, noise * gains)
        # The covariance makes up for the noise that soft symbols follow, which they do only as far
        # as the detector's channels reach. Without `shrinkage`, each iteration would shrink them.
        inverse = torch.linalg.inv_ex(gram + errors.covariance).inverse
        channels = inverse @ (cross + errors.covariance @ errors.shrinkage)
        along = self._pilot_gains.reciprocal().lerp(gains.reciprocal(), errors.reliability.square())
        return ChannelFit(channels, inverse, noise * gains, noise / along)


def measure_noise(y: torch.Tensor, active: torch.Tensor, num_users: int) -> torch.Tensor:
    """The noise variance `(B,)` of `y`, from its `active` subcarriers.

    Each is of rank U plus noise, whatever the symbols and the frequency offsets are.
    """
    T, M = y.shape[2:]
    if min(T, M) <= num_users:
        raise ValueError(
            f"give noise_variance=: with {num_users} users, T = {T} symbols of M = {M} samples "
            "cannot tell noise from signal"
        )
    chosen = active[:: -(-len(active) // _NOISE_SUBCARRIERS)]
    rest = torch.linalg.svdvals(y[:, chosen])[..., num_users:]
    return rest.square().sum(-1).mean(-1) / ((T - num_users) * (M - num_users))


def leave_one_out(
    channels: torch.Tensor,
    y: torch.Tensor,
    sent: torch.Tensor,
    residual: torch.Tensor,
    ls_gain: torch.Tensor,
    share: torch.Tensor,
) -> tuple[Likelihood, torch.Tensor]:
    """Each sample's likelihood in unit noise, under `channels` as they would be without that
    sample; and the factor `(B, K, T, 1)` by which leaving it out raises their error.

    Channels that were fitted to a decision would confirm it. Least squares took y for `sent`, and
    each sample moved the fit by `ls_gain (B, K, T, U)` times its `residual`. A prior passes all of
    that move along the channels, and `share (B,)` of the rest.
    """
    # A leave-one-out residual is e / (1 − h), with h the sample's leverage.
    leverage = (sent * ls_gain).sum(-1, keepdim=True).real.clamp_max(0.95)
    growth = 1 / (1 - leverage)
    gram, along = channels.conj() @ channels.mT, residual @ channels.mH * growth
    levels = nonzero(gram.diagonal(dim1=-2, dim2=-1).real).unsqueeze(2)
    inside = (power(along) / levels).sum(-1, keepdim=True)
    whole = energy(residual, 1).unsqueeze(-1) * growth.square()
    passed = inside.lerp(whole, share.view(-1, 1, 1, 1))
    own = (sent * along.conj()).sum(-1, keepdim=True) + passed / growth
    change = (along - ls_gain.conj() * (passed / 2)).unsqueeze(-1) * ls_gain.unsqueeze(-2)
    filtered = y @ channels.mH - ls_gain.conj() * own
    return Likelihood(gram.unsqueeze(2) - change - change.mH, filtered), growth


def james_stein(channels: torch.Tensor, error: torch.Tensor) -> torch.Tensor:
    """The matrix `(B, K, U, U)` that shrinks noisy `channels` to their expected values.

    Their noise, of variance `error (B, K, U)`, makes them look stronger and further apart than
    they are. This is Efron and Morris's estimator I − X, in a form that stays positive.
    """
    U, D = channels.shape[2:]
    root = error.sqrt().unsqueeze(-1)
    identity = torch.eye(U, dtype=channels.dtype, device=channels.device)
    gram = (channels / root) @ (channels / root).mH
    level = gram.diagonal(dim1=-2, dim2=-1).real
    X = max(D - U, 0.5) * torch.linalg.inv_ex(gram + torch.diag_embed(0.1 + 1e-5 * level)).inverse
    return root * torch.linalg.inv_ex(identity + X + X @ X @ (identity + X)).inverse / root.mT


def misfit(
    y: torch.Tensor,
    fit: ChannelFit,
    turn: torch.Tensor,
    noise: torch.Tensor,
    missed: torch.Tensor,
    layout: Layout,
    constellation: Constellation,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Which users `(B, U)` contradict the model, and the NMSE that their pilots show beyond it.

    The model has `noise (B,)`, the `turn (B, 1, T, U)` of the frequency offsets, and the share
    `(B,)` that interpolation has `missed`. Zero forcing needs no decisions, and a symbol is never
    further from its nearest point than from the true one. So at any SNR, sound symbols lie no
    further from their places than their noise explains.
    """
    gram = fit.channels.conj() @ fit.channels.mT
    ridge = torch.diag_embed(1e-6 * nonzero(gram.diagonal(dim1=-2, dim2=-1).real))
    inverse = torch.linalg.inv_ex(gram + ridge).inverse
    z = y @ fit.channels.mH @ inverse.mT * turn.conj()
    distance = power(z - torch.where(layout.is_data, constellation.nearest(z), layout.pilots))
    gain = inverse.diagonal(dim1=-2, dim2=-1).real
    own = (noise[:, None] + 3 * missed[:, None] * energy(fit.channels, 2)).unsqueeze(-1) * gain
    # The channels' error is common to a subcarrier's symbols. It scatters them, and shrinks them.
    shrunk = power(inverse * (y.shape[-1] * fit.error.unsqueeze(-2))).sum(-1)
    common = fit.error.sum(-1, keepdim=True) * gain + 2 * shrunk
    unrelated = constellation.spacing**2 / 6  # The distance of symbols that fall anywhere.

    def test(where: torch.Tensor, most: float) -> tuple[torch.Tensor, torch.Tensor]:
        count = where.sum(1)
        mean = ((distance * where).sum(2) / count.clamp_min(1)).clamp_max(most)
        weight = count / (own + common + unrelated / 8).square()
        weight = weight / nonzero(weight.sum(1, keepdim=True))
        explained = (weight * (own + common)).sum(1)
        variance = own * (own + 2 * common) / count.clamp_min(1) + 2 * common.square()
        excess = (weight * mean).sum(1) - explained
        deviation = (weight.square() * variance).sum(1).sqrt()
        gross = excess > _MOST_MISFIT * (unrelated - explained)
        return gross & (excess > _SIGNIFICANT * deviation), (excess - 2 * deviation).relu()

    by_pilots, error = test(layout.pilots != 0, math.inf)
    by_data, _ = test(layout.is_data, unrelated)  # A few lost subcarriers condemn no frame.
    return by_pilots | by_data, error
