"""Least-squares channels `(B, K, U, D)` for the symbols `(B, K, T, U)` that arrived, what a
detector may conclude from them, and whether they explain the samples `y (B, K, T, D)`."""

import math
from functools import partial

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers._batching import map_tensors, where_frames
from dmatorch.receivers._ofdm._detection import Likelihood, diagonal, ridged_inverse
from dmatorch.receivers._ofdm._interpolation import Layout, interpolate, missed_share
from dmatorch.system import Constellation, Factorisation

# The noise is measured on at most this many subcarriers, spread over the band.
_NOISE_SUBCARRIERS = 32
# Interpolated channels are taken to miss at least this share of the signal.
_LEAST_MISSED = 0.003
# A line that misses this share of the signal is a sign of long echoes.
_LONG_ECHOES = 0.01
# Symbols contradict the model if they lie this share of the way from where noise would put them to
# where unrelated ones would fall, and by so many standard deviations.
_MOST_MISFIT, _SIGNIFICANT = 0.4, 4.5


class ChannelFit:
    """The channels that fit `y`. On a subcarrier whose own pilots do not suffice, those that its
    neighbours' pilots give count as one more observation.

    `factors` are those that y was projected with, if they differ by subcarrier. `uses_data` says
    whether detected symbols will be fitted too.

    Attributes:
        channels: those of the last fit, with the `inverse (B, K, U, U)` of its normal equations.
        error: `(B, K, U)`, the variance of an entry's error.
        error_along: the same along the users' channels. It is more: there, uncertain symbols
            cannot be told from a wrong channel.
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
        self._y, self._noise, self._layout, self._factors = y, noise[:, None, None], layout, factors
        self.missed = torch.zeros_like(noise)
        self._long_echoes: torch.Tensor | None = None
        # The data show a miss that exceeds the noise. Several users hide part of it in one
        # another's channels, and a detector that overlooks that part does not recover.
        U = layout.pilots.shape[-1]
        self._shows_misses = y.shape[-1] > U and (U == 1 or not uses_data)

    def interpolate(self, pilots: torch.Tensor, *, choose: bool = False) -> None:
        """Take the channels between pilots from `pilots (B, K, T, U)`, as they arrived.

        Each frame's data `choose` once between a line and the Wiener filter.
        """
        y, layout = self._y, self._layout
        if not len(layout.interpolated):
            return
        by = partial(interpolate, y, pilots, layout, self._factors)
        self._between = line = by(wiener=False)
        if choose and y.shape[-1] > pilots.shape[-1]:  # Else any channels explain all the samples.
            missed_by = partial(missed_share, y, self._noise.flatten(), layout)
            self.missed = missed_by(*line)
            hard = self.missed > _LONG_ECHOES
            if min(map(len, layout.resolved)) >= 3 and (not is_eager(hard) or hard.any()):
                other = missed_by(*by(wiener=True))
                self._long_echoes = hard & (other < 1.5 * self.missed)
                self.missed = other.where(self._long_echoes, self.missed)
        if self._long_echoes is not None:
            chosen = partial(where_frames, self._long_echoes)
            self._between = map_tensors(chosen, by(wiener=True), line)

    def interpolations_share(self) -> torch.Tensor:
        """Of what disturbs the data `(B, K, 1)`, the share that interpolation causes, not noise."""
        share = self._noise.new_zeros(*self._y.shape[:2], 1)
        if not len(self._layout.interpolated):
            return share
        signal = power(self._between[0]).mean(-1).sum(-1, keepdim=True)
        missed = self.missed.clamp_min(_LEAST_MISSED)[:, None, None] * signal
        return share.index_copy(1, self._layout.interpolated, missed / (missed + self._noise))

    def to_pilots(self, sent: torch.Tensor) -> None:
        """Fit (SᴴS)⁻¹ SᴴY."""
        gram, cross = self._normal_equations(sent, torch.zeros_like(sent.real[:, :, 0]))
        self.inverse = torch.linalg.inv_ex(gram).inverse
        self.channels = self.inverse @ cross
        self.error = self.error_along = self._pilots_error = self._noise * diagonal(self.inverse)

    def to_soft_symbols(
        self,
        sent: torch.Tensor,
        covariance: torch.Tensor,
        reliability: torch.Tensor,
        distortion: torch.Tensor,
        detected_with: torch.Tensor,
    ) -> None:
        """Fit (SᴴS + `covariance`)⁻¹ SᴴY, with the symbols' covariance summed over time.

        `reliability (B, K, U)` is the share of their noise that deciding removed, and `distortion`
        the variance that wrong channels have caused.
        """
        gram, cross = self._normal_equations(sent, distortion)
        # The covariance makes up for the noise that soft symbols follow, which they do only as far
        # as the detector's channels reach. Without the last term each iteration would shrink them.
        self.inverse = torch.linalg.inv_ex(gram + covariance).inverse
        self.channels = self.inverse @ (cross + covariance @ (self.channels - detected_with))
        self.error = self._noise * diagonal(torch.linalg.inv_ex(gram).inverse)
        self.error_along = 1 / (1 / self._pilots_error).lerp(1 / self.error, reliability.square())

    def _normal_equations(
        self, sent: torch.Tensor, distortion: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        between, cross = self._layout.interpolated, sent.mH @ self._y
        weight = (~self._layout.is_active).to(self._noise).unsqueeze(-1).expand(cross.shape[:-1])
        if len(between):
            channels, error = self._between[0], self._noise * self._between[1]
            level = power(channels).mean((1, 3)).unsqueeze(1)
            unseen = _LEAST_MISSED * level
            if self._shows_misses:
                unseen = torch.minimum(unseen, error / 2)
            missed = torch.maximum(self.missed[:, None, None] * level, unseen)
            # Distorted symbols are noise to the fit, and must not outvote the pilots.
            blur = (distortion[:, between] * power(channels).mean(-1)).sum(-1, keepdim=True)
            trust = (self._noise + blur) / (error + missed)
            weight = weight.index_add(1, between, trust)
            cross = cross.index_add(1, between, trust.unsqueeze(-1) * channels)
        return sent.mH @ sent + torch.diag_embed(weight), cross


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
    levels = nonzero(diagonal(gram)).unsqueeze(2)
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
    X = max(D - U, 0.5) * ridged_inverse(gram + 0.1 * identity, 1e-5)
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
    inverse = ridged_inverse(fit.channels.conj() @ fit.channels.mT, 1e-6)
    z = y @ fit.channels.mH @ inverse.mT * turn.conj()
    distance = power(z - torch.where(layout.is_data, constellation.nearest(z), layout.pilots))
    gain = diagonal(inverse)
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
