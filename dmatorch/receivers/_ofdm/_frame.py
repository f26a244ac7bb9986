"""The frame of a resource grid in the loop. Symbols are `(B, K, T, U)` here, and channels
`(B, K, U, D)`: on a basis of A's D = N columns, or with a prior as the D = M samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn.functional import logsigmoid

from dmatorch._core.linalg import energy, nonzero, phase_ramp, power
from dmatorch.receivers._batching import Problem
from dmatorch.receivers._loop import Observation
from dmatorch.receivers._ofdm._detection import (
    Equalised,
    Gaussian,
    Likelihood,
    blurred,
    equalise,
    group_size,
    joint_llrs,
    joint_moments,
    propagate,
)
from dmatorch.receivers._ofdm._estimation import (
    ChannelEstimator,
    ChannelFit,
    SymbolErrors,
    james_stein,
    leave_one_out,
    measure_noise,
    misfit,
)
from dmatorch.receivers._ofdm._interpolation import Layout
from dmatorch.receivers._ofdm._offset import FIRST_SYMBOLS, refine_offset, search_offset
from dmatorch.receivers.priors import Posterior
from dmatorch.system import Constellation, ResourceGrid

# Where interpolation misses a share of the signal, about this many times that share of the
# subcarriers slip: they lock onto a channel that is turned by a symmetry of the constellation.
# On 3GPP urban channels hardly any do below the second share, and all do past the third. Several
# users hide most of a miss in one another's channels, so for them far less is harmless.
_SLIPS, _HARMLESS, _MOST_MISSED = 3.5, 0.08, 0.75
# A wrong frequency offset looks like poor interpolation, so where one was searched for, no more
# than this missed share excuses a misfit. With less, sound frames on a comb are refused.
_EXCUSED_WITH_OFFSETS = 0.002
# Without a decoder, only so many last iterations detect jointly; more gain under 0.05 dB.
_JOINT_ITERATIONS = 2
# A prior removes less of the error along the channels, which harms decisions, than of the rest.
_UNSMOOTHED = 1.8
# Decoders clip what they return, commonly at 20. Their input stays below that, or they would seem
# to contradict it.
_LARGEST_TO_DECODE = 15.0
# A decoder is too sure of a block that it fails on, so the detector gets less than all it says.
_FEEDBACK, _LARGEST_FEEDBACK = 0.6, 10.0


class Settings(NamedTuple):
    """The layer's options; `damping` and `caution` have one value for each detection.

    `decode` maps the data's LLRs `(B, U, n)` to their posterior ones.
    """

    constellation: Constellation
    whole_band: bool
    frequency_offset: bool
    num_iterations: int
    damping: torch.Tensor
    caution: torch.Tensor
    decode: Callable[[torch.Tensor], torch.Tensor] | None


class Symbols(NamedTuple):
    """What one iteration hands to the next."""

    mean: torch.Tensor  # the soft symbols, with the pilots in place
    offset: torch.Tensor  # (B, U)
    offset_variance: torch.Tensor  # what the search left in doubt
    fit: ChannelFit  # the channels that fit those symbols and offsets
    stand_ins: Gaussian  # EP's state
    extrinsic: torch.Tensor | None  # the LLRs that the decoder has added
    iteration: int


class Detection(NamedTuple):
    """What the samples say of the symbols, under one estimate of the channels."""

    likelihood: Likelihood
    channels: torch.Tensor  # as far as the likelihood relies on them
    equalised: Equalised
    excess: torch.Tensor  # (B, K, 1, U), the symbols' noise beyond what the model explains


class GridFrame:
    """Frames of several users. A channel step sees each user's as a frame of its own."""

    def __init__(self, problem: Problem, grid: ResourceGrid, settings: Settings) -> None:
        y, sensing, U = problem.y, problem.sensing, grid.num_users
        self._settings = settings
        self.layout = layout = Layout(grid, y, settings.whole_band)
        weights = sensing.weights
        weights = weights[..., self.layout.span, :, :] if sensing.per_subcarrier else weights
        weights = weights.repeat_interleave(U, 0) if sensing.batch_shape else weights
        self.user_sensing = sensing.with_weights(weights)
        noise = problem.noise_variance
        noise = measure_noise(y, self.layout.active, U) if noise is None else noise
        rounding = torch.finfo(y.dtype).eps * problem.energy / y.shape[1:].numel()
        self.noise = torch.maximum(noise, rounding)
        self._factors = problem.factors
        self._y = y if self._factors is None else self._factors.project(y)
        varying = self._factors if sensing.per_subcarrier else None
        uses_data = settings.num_iterations > 0
        self._estimator = ChannelEstimator(self._y, self.noise, layout, varying, uses_data)

        offset = variance = self.noise.new_zeros(len(y), U)
        if settings.frequency_offset and not settings.num_iterations and not grid.shows_offsets:
            raise ValueError(
                "these pilots alone cannot show a frequency offset; give the receiver iterations, "
                "so that it uses the data, or the grid more pilot symbols than it has users"
            )
        if settings.frequency_offset:
            offset, variance = self._find_offset(offset)
        self.start = self._from_pilots(offset, measure=True)._replace(offset_variance=variance)
        self._has_pilots = energy(y * (self.layout.pilots != 0).any(-1, keepdim=True), 3) > 0
        missed = self._estimator.missed.detach()[:, None, None]
        slips = (_SLIPS * missed * (missed / (missed + _HARMLESS / U**3)) ** 2).clamp_max(1)
        self._slips = slips * y.real.new_zeros(y.shape[1], 1).index_fill(0, layout.interpolated, 1)

    def remove(self, symbols: Symbols) -> Observation:
        values = symbols.fit.channels[:, self.layout.shown].transpose(1, 2).flatten(0, 1)
        return Observation(values, symbols.fit.error[:, self.layout.active].mean(1).flatten())

    def symbol_step(
        self, symbols: Symbols, observation: Observation, posterior: Posterior
    ) -> Symbols:
        layout, settings = self.layout, self._settings
        detection = self.detect(symbols, posterior)
        damping = settings.damping[min(symbols.iteration, len(settings.damping) - 1)]
        soft = self.soft_symbols(symbols, detection)
        stand_ins = propagate(symbols.stand_ins, detection.equalised, soft, damping)
        if settings.decode is not None:
            symbols = self._decoded(symbols, detection, stand_ins)
            assert symbols.extrinsic is not None
            stand_ins = symbols.stand_ins
            soft = self._of_bits(self.soft_bits(symbols, detection) + symbols.extrinsic)
        elif symbols.iteration >= settings.num_iterations - _JOINT_ITERATIONS:
            soft = self._of_bits(self._joint_llrs(symbols, detection))
        mean, covariance = joint_moments(detection.likelihood, detection.equalised, soft)

        offset = symbols.offset
        if settings.frequency_offset:
            offset = refine_offset(offset, detection.likelihood, mean)
            self._estimator.interpolate(layout.pilots * self.turn(offset))
        turn = self.turn(offset).unsqueeze(-2)
        kept = layout.over_data(soft.variance / detection.equalised.noise).squeeze(2)
        errors = SymbolErrors(
            covariance=(turn.mH * covariance.conj() * turn).sum(2),
            reliability=(1 - kept).clamp_min(0),
            distortion=self._distortion(detection, soft),
            shrinkage=symbols.fit.channels - detection.channels,
        )
        fit = self._estimator.fit(mean * self.turn(offset), errors)
        return symbols._replace(
            mean=mean, offset=offset, fit=fit, stand_ins=stand_ins, iteration=symbols.iteration + 1
        )

    def detect(self, symbols: Symbols, posterior: Posterior) -> Detection:
        """The symbols' likelihood and their linear estimates, given the channels of `posterior`."""
        likelihood, channels = self._likelihood(symbols, posterior)
        if self._settings.frequency_offset:  # An uncertain offset blurs symbols far from pilots.
            turns = symbols.offset_variance[:, None, None] * self.layout.lags.square().unsqueeze(-1)
            likelihood = blurred(likelihood, (math.tau**2 * turns).clamp_max(2))
        caution = self._settings.caution[min(symbols.iteration, len(self._settings.caution) - 1)]
        z, noise = equalise(likelihood, symbols.stand_ins)
        # Symbols far from every point show an error that the model lacks, as of a channel that
        # drifts or is poorly interpolated. It counts as noise on that subcarrier.
        distance = power(z - self._settings.constellation.nearest(z))
        excess = 2 * self.layout.over_data(distance - 2 * noise).relu()
        equalised = Equalised(z, (noise + excess) * caution)
        trust = (noise / equalised.noise).amin(-1, keepdim=True)
        likelihood = Likelihood(likelihood.gram * trust.unsqueeze(-1), likelihood.filtered * trust)
        return Detection(likelihood, channels, equalised, excess)

    def soft_symbols(self, symbols: Symbols, detection: Detection) -> Gaussian:
        """Soft decisions on the linear estimates, with the pilots in place."""
        z, noise = detection.equalised
        soft = self._settings.constellation.soft(z, noise, prior=symbols.extrinsic)
        return self._with_pilots(*soft)

    def soft_bits(self, symbols: Symbols, detection: Detection) -> torch.Tensor:
        """The LLRs `(B, K, T, U, bits)` for a decoder, without what it has told the detector.

        Where a subcarrier may have slipped, they are no surer than that allows.
        """
        llrs = self._joint_llrs(symbols, detection)
        if symbols.extrinsic is not None:
            llrs = llrs - symbols.extrinsic
        if len(self.layout.interpolated):
            floor = (self._slips / 2).log()[..., None, None]
            one, zero = (torch.logaddexp(logsigmoid(sign * llrs), floor) for sign in (1, -1))
            llrs = one - zero
        return llrs * self.layout.is_data.unsqueeze(-1)

    def channels(self, posterior: Posterior) -> torch.Tensor:
        """G `(B, U, K, N)`."""
        G = posterior.mean[:, self.layout.placed].unflatten(0, self.start.offset.shape)
        if self._factors is not None:
            G = self._factors.solve(G.transpose(0, 1)).transpose(0, 1)
        return G * self.layout.is_active.unsqueeze(-1)

    @torch.no_grad()
    def assess(
        self, G: torch.Tensor, posterior: Posterior, symbols: Symbols, detection: Detection
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Which frames are valid, and the NMSE `(B, U)` that is expected of G."""
        layout, constellation, y = self.layout, self._settings.constellation, self._y
        noise, missed, U = self.noise, self._estimator.missed, G.shape[1]
        if min(y.shape[2:]) > U:  # Noise that was understated is no contradiction.
            noise = torch.maximum(noise, measure_noise(y, layout.active, U))
        turn = self.turn(symbols.offset)
        strict = self._settings.frequency_offset and symbols.iteration > 0
        excused = missed.clamp_max(_EXCUSED_WITH_OFFSETS) if strict else missed
        contradicts, shown = misfit(y, symbols.fit, turn, noise, excused, layout, constellation)
        valid = self._has_pilots & (missed <= _MOST_MISSED) & ~contradicts.any(1)
        if posterior.variance is None:
            return valid, None
        level = power(G[:, :, layout.active]).mean((2, 3))
        # Uncertain decisions do not help in the U directions along the channels.
        fit = symbols.fit
        error, along = (part[:, layout.active].mean(1) for part in (fit.error, fit.error_along))
        share = min(U / y.shape[-1], 1)
        variance = posterior.variance.view_as(level) * error.lerp(along, share) / error
        if self._factors is None:  # A posterior mean lacks its error, and least squares holds it.
            expected = variance / nonzero(level + variance)
        else:
            variance = variance * self._factors.noise_gain.unsqueeze(-1) / G.shape[-1]
            expected = variance / nonzero(torch.maximum(level - variance, 0.05 * variance))
        # Subcarriers that slipped, or whose symbols are distorted, have wrong channels.
        distortion = self._distortion(detection, self.soft_symbols(symbols, detection))
        wrong = torch.maximum(self._slips, distortion.clamp_max(0.5) / 2)[:, layout.active].mean(1)
        turned = (math.tau**2 * layout.pilot_moment * symbols.offset_variance).clamp_max(2)
        return valid, expected + turned + torch.maximum(wrong, shown)

    def turn(self, offset: torch.Tensor) -> torch.Tensor:
        """The factor `(B, 1, T, U)` that the frequency offsets `(B, U)` put on the symbols."""
        return phase_ramp(offset, self._y.shape[2]).mT.unsqueeze(1)

    def _joint_llrs(self, symbols: Symbols, detection: Detection) -> torch.Tensor:
        """The best posterior LLRs that are affordable."""
        constellation, prior = self._settings.constellation, symbols.extrinsic
        z, noise = detection.equalised
        if group_size(constellation, z.shape[-1]) == 1:
            return constellation.llrs(z, noise, prior=prior)
        likelihood = Likelihood(*map(self._of_data, detection.likelihood))
        stand_ins = Gaussian(*map(self._of_data, symbols.stand_ins))
        prior = None if prior is None else self._of_data(prior)
        return self._on_grid(joint_llrs(likelihood, stand_ins, constellation, prior))

    def _decoded(self, symbols: Symbols, detection: Detection, stand_ins: Gaussian) -> Symbols:
        """`symbols` with what the decoder adds to the bits, and with EP's state after that."""
        assert self._settings.decode is not None
        llrs = self._of_data(self.soft_bits(symbols, detection)).transpose(1, 2)
        llrs = llrs.clamp(-_LARGEST_TO_DECODE, _LARGEST_TO_DECODE)
        added = self._settings.decode(llrs.flatten(2)).reshape(llrs.shape) - llrs
        extrinsic = (_FEEDBACK * added).clamp(-_LARGEST_FEEDBACK, _LARGEST_FEEDBACK)
        extrinsic = self._on_grid(extrinsic.transpose(1, 2))
        # A user that is decoded can be cancelled at once.
        mean, variance = self._of_bits(extrinsic)
        surer = variance < stand_ins.variance
        stand_ins = Gaussian(
            mean.where(surer, stand_ins.mean),
            variance.clamp_min(1e-6).where(surer, stand_ins.variance),
        )
        left = symbols.offset_variance * self._of_data(variance).mean(1).clamp_max(1)
        return symbols._replace(stand_ins=stand_ins, extrinsic=extrinsic, offset_variance=left)

    def _of_bits(self, llrs: torch.Tensor) -> Gaussian:
        unseen = torch.zeros_like(self.layout.pilots)
        return self._with_pilots(*self._settings.constellation.soft(unseen, math.inf, prior=llrs))

    def _with_pilots(self, mean: torch.Tensor, variance: torch.Tensor) -> Gaussian:
        is_data = self.layout.is_data
        return Gaussian(torch.where(is_data, mean, self.layout.pilots), variance * is_data)

    def _of_data(self, values: torch.Tensor) -> torch.Tensor:
        """`(B, K, T, ...)` as `(B, data, ...)`."""
        return values.flatten(1, 2)[:, self.layout.data]

    def _on_grid(self, values: torch.Tensor) -> torch.Tensor:
        """`(B, data, ...)` as `(B, K, T, ...)`, with 0 elsewhere."""
        K, T = self._y.shape[1:3]
        empty = values.new_zeros(len(values), K * T, *values.shape[2:])
        return empty.index_copy(1, self.layout.data, values).unflatten(1, (K, T))

    def _distortion(self, detection: Detection, soft: Gaussian) -> torch.Tensor:
        """The symbols' variance `(B, K, U)` that wrong channels cause, and not noise."""
        doubt = self.layout.over_data(soft.variance).squeeze(2)
        interpolation = doubt * self._estimator.interpolations_share()
        return torch.maximum(interpolation, detection.excess.squeeze(2))

    def _from_pilots(self, offset: torch.Tensor, measure: bool = False) -> Symbols:
        mean = self.layout.pilots.expand(len(offset), -1, -1, -1)
        self._estimator.interpolate(arriving := mean * self.turn(offset), measure=measure)
        unknown = Gaussian(torch.zeros_like(mean), torch.ones_like(mean.real))
        return Symbols(mean, offset, 0 * offset, self._estimator.fit(arriving), unknown, None, 0)

    @torch.no_grad()
    def _find_offset(self, offset: torch.Tensor) -> Gaussian:
        """Search on the pilots and the data; or on the pilots alone, and then refine on them."""
        layout, pilots_only = self.layout, self._settings.num_iterations == 0
        constellation = self._settings.constellation
        # Strong users hide weak ones, and pilots that span a long time cancel one another, until
        # the offsets are roughly known.
        for _ in range(min(offset.shape[1], 3) if layout.pilot_span <= FIRST_SYMBOLS else 3):
            symbols = self._from_pilots(offset)
            likelihood, _ = self._likelihood(symbols, None)
            # A pilot is evidence only as far as its channel was not fitted to it alone.
            sent = layout.pilots * self.turn(offset)
            leverage = (sent @ symbols.fit.inverse * sent.conj()).sum(-1, keepdim=True).real
            evidence = (layout.pilots != 0) * (1 - leverage).clamp_min(0)
            evidence = evidence if pilots_only else evidence + layout.is_data
            equalised = equalise(likelihood, symbols.stand_ins)
            offset, variance = search_offset(offset, equalised, evidence, layout, constellation)
        if pilots_only:
            symbols = self._from_pilots(offset)
            offset = refine_offset(offset, self._likelihood(symbols, None)[0], symbols.mean)
        return Gaussian(offset, variance)

    def _likelihood(
        self, symbols: Symbols, posterior: Posterior | None
    ) -> tuple[Likelihood, torch.Tensor]:
        """With the channels' error as more noise; and the channels as far as it relies on them."""
        fitted, inverse, entry_error, error = symbols.fit
        active, noise = self.layout.active, self.noise.view(-1, 1, 1, 1)
        channels, share = fitted, torch.ones_like(self.noise)
        if posterior is not None and self._factors is None:
            seen = self.user_sensing.apply(posterior.mean)[:, self.layout.placed]
            channels = seen.unflatten(0, symbols.offset.shape).transpose(1, 2)
            # The share of the fit's noise that the prior passed; below 0, it dropped signal too.
            dropped = power(fitted - channels)[:, active].mean((1, 3)) / entry_error[
                :, active
            ].mean(1)
            passed = (1 - dropped).unsqueeze(1)
            share, error = passed.clamp_min(0).mean((1, 2)), error * passed.abs()
            error = error * _UNSMOOTHED ** (1 - passed.clamp(0, 1))
            entry_error = entry_error * passed.clamp_min(1e-2).square()
        shrink = james_stein(channels, entry_error)
        error = error * shrink.diagonal(dim1=-2, dim2=-1).real
        turn = self.turn(symbols.offset)
        sent = symbols.mean * turn
        ls_gain, residual = (sent @ inverse).conj() * self.layout.is_data, self._y - sent @ fitted
        (gram, filtered), growth = leave_one_out(channels, self._y, sent, residual, ls_gain, share)
        gram = torch.einsum("bkua,bktac,bkvc->bktuv", shrink.conj(), gram, shrink)
        filtered, channels = filtered @ shrink.mH, shrink @ channels
        precision = 1 / (noise + growth * error.sum(-1)[..., None, None])
        weight = turn.conj() * precision
        likelihood = Likelihood(weight.unsqueeze(-1) * gram * turn.unsqueeze(-2), weight * filtered)
        return likelihood, channels * (precision * noise).mean(2, keepdim=True)
