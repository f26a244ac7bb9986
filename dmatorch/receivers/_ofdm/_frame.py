"""The frame of a resource grid in the loop. Symbols are `(B, K, T, U)` here, and channels
`(B, K, U, D)`: on a basis of A's D = N columns, or with a prior as the D = M samples."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch.nn.functional import logsigmoid

from dmatorch._core.linalg import energy, nonzero, phase_ramp, power
from dmatorch.receivers._batching import Problem, map_tensors
from dmatorch.receivers._ofdm._detection import (
    Equalised,
    Gaussian,
    Likelihood,
    blurred,
    diagonal,
    equalise,
    group_size,
    joint_llrs,
    joint_moments,
    propagate,
)
from dmatorch.receivers._ofdm._estimation import (
    ChannelFit,
    james_stein,
    leave_one_out,
    measure_noise,
    misfit,
)
from dmatorch.receivers._ofdm._interpolation import Layout
from dmatorch.receivers._ofdm._offset import FIRST_SYMBOLS, refine_offset, search_offset
from dmatorch.receivers.priors import Posterior

if TYPE_CHECKING:
    from dmatorch.receivers._ofdm._layer import OFDMReceiver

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

Decoder = Callable[[torch.Tensor], torch.Tensor]


class Detection(NamedTuple):
    """What the samples say of the symbols, under one estimate of the channels."""

    likelihood: Likelihood
    channels: torch.Tensor  # as far as the likelihood relies on them
    equalised: Equalised
    soft: Gaussian  # decisions on those linear estimates, with the pilots in place
    excess: torch.Tensor  # (B, K, U), their noise beyond what the model explains


class GridFrame:
    """Frames of several users, with what the `layer`'s iterations have made of them so far.

    A prior sees each user's as a frame of its own, behind `user_sensing`. `decode` maps the data's
    LLRs `(B, U, n)` to their posterior ones.

    Attributes:
        mean: the soft symbols, with the pilots in place.
        offset: `(B, U)`, and the `offset_variance` that the search left.
        fit: the channels that fit those symbols and offsets.
    """

    def __init__(
        self, problem: Problem, layout: Layout, layer: "OFDMReceiver", decode: Decoder | None
    ) -> None:
        y, sensing, factors, U = problem.y, problem.sensing, problem.factors, layout.pilots.shape[2]
        self._layout, self._layer, self._decode, self._factors = layout, layer, decode, factors
        self._points = layer.constellation
        weights = sensing.weights
        weights = weights[..., layout.span, :, :] if sensing.per_subcarrier else weights
        weights = weights.repeat_interleave(U, 0) if sensing.batch_shape else weights
        self.user_sensing = sensing.with_weights(weights)
        noise = problem.noise_variance
        noise = measure_noise(y, layout.active, U) if noise is None else noise
        self.noise = noise.maximum(torch.finfo(y.dtype).eps * problem.energy / y.shape[1:].numel())
        self._has_pilots = energy(y * (layout.pilots != 0).any(-1, keepdim=True), 3) > 0
        self._y = y if factors is None else factors.project(y)
        varying = factors if sensing.per_subcarrier else None
        self.fit = ChannelFit(self._y, self.noise, layout, varying, layer.num_iterations > 0)

        self.mean = layout.pilots.expand(len(y), -1, -1, -1)
        self._iteration = 0
        self._stand_ins = Gaussian(torch.zeros_like(self.mean), torch.ones_like(self.mean.real))
        self._extrinsic: Any = None  # the LLRs that the decoder has added
        self.offset = self.offset_variance = self.noise.new_zeros(len(y), U)
        if layer.frequency_offset:
            self._find_offset()
        self._fit_to_pilots(choose=True)
        missed = self.fit.missed.detach()[:, None, None]
        slips = (_SLIPS * missed * (missed / (missed + _HARMLESS / U**3)) ** 2).clamp_max(1)
        self._slips = slips * y.real.new_zeros(y.shape[1], 1).index_fill(0, layout.interpolated, 1)

    @property
    def turn(self) -> torch.Tensor:
        """The factor `(B, 1, T, U)` that the frequency offsets put on the symbols."""
        return phase_ramp(self.offset, self._y.shape[2]).mT.unsqueeze(1)

    def remove_symbols(self) -> tuple[torch.Tensor, torch.Tensor]:
        values = self.fit.channels[:, self._layout.shown].transpose(1, 2).flatten(0, 1)
        return values, self.fit.error[:, self._layout.active].mean(1).flatten()

    def symbol_step(self, posterior: Posterior | None) -> None:
        """Detect, with a prior's channels if there are any, and fit the channels again."""
        layout, layer, detection = self._layout, self._layer, self.detect(posterior)
        likelihood, channels, equalised, soft, excess = detection
        damping = self._tuning(layer.damping).sigmoid()
        stand_ins = propagate(self._stand_ins, equalised, soft, damping)
        if self._decode is not None:
            self._stand_ins = stand_ins = self._consult(self._decode, detection, stand_ins)
            soft = self._of_bits(self.soft_bits(detection) + self._extrinsic)
        elif self._iteration >= layer.num_iterations - _JOINT_ITERATIONS:
            soft = self._of_bits(self._joint_llrs(detection))
        self.mean, covariance = joint_moments(likelihood, equalised, soft)
        if layer.frequency_offset:
            self.offset = refine_offset(self.offset, likelihood, self.mean)
            self.fit.interpolate(layout.pilots * self.turn)
        turn = self.turn.unsqueeze(-2)
        self.fit.to_soft_symbols(
            self.mean * turn.squeeze(-2),
            covariance=(turn.mH * covariance.conj() * turn).sum(2),
            reliability=(1 - layout.over_data(soft.variance / equalised.noise)).clamp_min(0),
            distortion=self._distortion(excess, soft),
            detected_with=channels,
        )
        self._stand_ins, self._iteration = stand_ins, self._iteration + 1

    def detect(self, posterior: Posterior | None) -> Detection:
        """The symbols' likelihood and their linear estimates."""
        likelihood, channels = self._likelihood(posterior)
        if self._layer.frequency_offset:  # An uncertain offset blurs symbols far from pilots.
            turns = self.offset_variance[:, None, None] * self._layout.lags.square().unsqueeze(-1)
            likelihood = blurred(likelihood, (math.tau**2 * turns).clamp_max(2))
        z, noise = equalise(likelihood, self._stand_ins)
        # Symbols far from every point show an error that the model lacks, as of a channel that
        # drifts or is poorly interpolated. It counts as noise on that subcarrier.
        excess = 2 * self._layout.over_data(power(z - self._points.nearest(z)) - 2 * noise).relu()
        assumed = (noise + excess.unsqueeze(2)) * self._tuning(self._layer.caution).exp()
        trust = (noise / assumed).amin(-1, keepdim=True)
        likelihood = Likelihood(likelihood.gram * trust.unsqueeze(-1), likelihood.filtered * trust)
        soft = self._with_pilots(*self._points.soft(z, assumed, prior=self._extrinsic))
        return Detection(likelihood, channels, Equalised(z, assumed), soft, excess)

    def soft_bits(self, detection: Detection) -> torch.Tensor:
        """The LLRs `(B, K, T, U, bits)` for a decoder, without what it has told the detector.

        Where a subcarrier may have slipped, they are no surer than that allows.
        """
        llrs = self._joint_llrs(detection)
        if self._extrinsic is not None:
            llrs = llrs - self._extrinsic
        if len(self._layout.interpolated):
            floor = (self._slips / 2).log()[..., None, None]
            one, zero = (torch.logaddexp(logsigmoid(sign * llrs), floor) for sign in (1, -1))
            llrs = one - zero
        return llrs * self._layout.is_data.unsqueeze(-1)

    def channels(self, posterior: Posterior | None) -> torch.Tensor:
        """G `(B, U, K, N)`."""
        if posterior is None:
            G = self._factors.solve(self.fit.channels.movedim(2, 0)).transpose(0, 1)
        else:
            G = posterior.mean[:, self._layout.placed].unflatten(0, self.offset.shape)
        return G * self._layout.is_active.unsqueeze(-1)

    @torch.no_grad()
    def assess(
        self, G: torch.Tensor, posterior: Posterior | None, detection: Detection
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Which frames are valid, and the NMSE `(B, U)` that is expected of G."""
        layout, fit, y, noise, U = self._layout, self.fit, self._y, self.noise, G.shape[1]
        if min(y.shape[2:]) > U:  # Noise that was understated is no contradiction.
            noise = torch.maximum(noise, measure_noise(y, layout.active, U))
        strict = self._layer.frequency_offset and self._iteration > 0
        excused = fit.missed.clamp_max(_EXCUSED_WITH_OFFSETS) if strict else fit.missed
        contradicts, shown = misfit(y, fit, self.turn, noise, excused, layout, self._points)
        valid = self._has_pilots & (fit.missed <= _MOST_MISSED) & ~contradicts.any(1)
        level = power(G[:, :, layout.active]).mean((2, 3))
        # Uncertain decisions do not help in the U directions along the channels.
        error, along = (part[:, layout.active].mean(1) for part in (fit.error, fit.error_along))
        variance = error.lerp(along, min(U / y.shape[-1], 1))
        if posterior is None:  # Least squares holds its error, and a posterior mean lacks it.
            variance = variance * self._factors.noise_gain.unsqueeze(-1) / G.shape[-1]
            expected = variance / nonzero(torch.maximum(level - variance, 0.05 * variance))
        elif posterior.variance is None:
            return valid, None
        else:
            variance = posterior.variance.view_as(level) * variance / error
            expected = variance / nonzero(level + variance)
        # Subcarriers that slipped, or whose symbols are distorted, have wrong channels.
        distortion = self._distortion(detection.excess, detection.soft)
        wrong = torch.maximum(self._slips, distortion.clamp_max(0.5) / 2)[:, layout.active].mean(1)
        turned = (math.tau**2 * layout.pilot_moment * self.offset_variance).clamp_max(2)
        return valid, expected + turned + torch.maximum(wrong, shown)

    def _tuning(self, values: torch.Tensor) -> torch.Tensor:
        """This iteration's; the last one, if the layer was made deeper than it was built."""
        return values[min(self._iteration, len(values) - 1)].to(self.noise)

    def _joint_llrs(self, detection: Detection) -> torch.Tensor:
        """The best posterior LLRs that are affordable."""
        z, noise = detection.equalised
        if group_size(self._points, z.shape[-1]) == 1:
            return self._points.llrs(z, noise, prior=self._extrinsic)
        known = (detection.likelihood, self._stand_ins, self._points, self._extrinsic)
        return self._layout.on_grid(joint_llrs(*map_tensors(self._layout.of_data, known)))

    def _consult(self, decode: Decoder, detection: Detection, stand_ins: Gaussian) -> Gaussian:
        """Take what the decoder adds to the bits, and return EP's `stand_ins` after that."""
        layout = self._layout
        llrs = layout.of_data(self.soft_bits(detection)).transpose(1, 2)
        llrs = llrs.clamp(-_LARGEST_TO_DECODE, _LARGEST_TO_DECODE)
        added = _FEEDBACK * (decode(llrs.flatten(2)).reshape(llrs.shape) - llrs).transpose(1, 2)
        self._extrinsic = layout.on_grid(added.clamp(-_LARGEST_FEEDBACK, _LARGEST_FEEDBACK))
        mean, variance = self._of_bits(self._extrinsic)
        self.offset_variance = self.offset_variance * layout.of_data(variance).mean(1).clamp_max(1)
        surer = variance < stand_ins.variance  # A user that is decoded can be cancelled at once.
        variance = variance.clamp_min(1e-6).where(surer, stand_ins.variance)
        return Gaussian(mean.where(surer, stand_ins.mean), variance)

    def _of_bits(self, llrs: torch.Tensor) -> Gaussian:
        unseen = torch.zeros_like(self._layout.pilots)
        return self._with_pilots(*self._points.soft(unseen, math.inf, prior=llrs))

    def _with_pilots(self, mean: torch.Tensor, variance: torch.Tensor) -> Gaussian:
        is_data = self._layout.is_data
        return Gaussian(torch.where(is_data, mean, self._layout.pilots), variance * is_data)

    def _distortion(self, excess: torch.Tensor, soft: Gaussian) -> torch.Tensor:
        """The symbols' variance `(B, K, U)` that wrong channels cause, and not noise."""
        doubt = self._layout.over_data(soft.variance)
        return torch.maximum(doubt * self.fit.interpolations_share(), excess)

    def _fit_to_pilots(self, choose: bool = False) -> None:
        self.fit.interpolate(arriving := self.mean * self.turn, choose=choose)
        self.fit.to_pilots(arriving)

    @torch.no_grad()
    def _find_offset(self) -> None:
        """Search on the pilots and the data; or on the pilots alone, and then refine on them."""
        layout, pilots_only = self._layout, self._layer.num_iterations == 0
        # Strong users hide weak ones, and pilots that span a long time cancel one another, until
        # the offsets are roughly known.
        for _ in range(min(self.offset.shape[1], 3) if layout.pilot_span <= FIRST_SYMBOLS else 3):
            self._fit_to_pilots()
            equalised = equalise(self._likelihood(None)[0], self._stand_ins)
            # A pilot is evidence only as far as its channel was not fitted to it alone.
            sent = layout.pilots * self.turn
            leverage = (sent @ self.fit.inverse * sent.conj()).sum(-1, keepdim=True).real
            evidence = (layout.pilots != 0) * (1 - leverage).clamp_min(0)
            evidence = evidence if pilots_only else evidence + layout.is_data
            found = search_offset(self.offset, equalised, evidence, layout, self._points)
            self.offset, self.offset_variance = found
        if pilots_only:
            self._fit_to_pilots()
            self.offset = refine_offset(self.offset, self._likelihood(None)[0], self.mean)

    def _likelihood(self, posterior: Posterior | None) -> tuple[Likelihood, torch.Tensor]:
        """With the channels' error as more noise; and the channels as far as it relies on them."""
        layout, fit, turn = self._layout, self.fit, self.turn
        channels, error, along = fit.channels, fit.error, fit.error_along
        noise, share = self.noise.view(-1, 1, 1, 1), torch.ones_like(self.noise)
        if posterior is not None:
            seen = self.user_sensing.apply(posterior.mean)[:, layout.placed]
            channels = seen.unflatten(0, self.offset.shape).transpose(1, 2)
            # The share of the fit's noise that the prior passed; below 0, it dropped signal too.
            dropped = power(fit.channels - channels)[:, layout.active].mean((1, 3))
            passed = (1 - dropped / error[:, layout.active].mean(1)).unsqueeze(1)
            share = passed.clamp_min(0).mean((1, 2))
            along = along * passed.abs() * _UNSMOOTHED ** (1 - passed.clamp(0, 1))
            error = error * passed.clamp_min(1e-2).square()
        shrink, sent = james_stein(channels, error), self.mean * turn
        ls_gain = (sent @ fit.inverse).conj() * layout.is_data
        residual = self._y - sent @ fit.channels
        (gram, filtered), growth = leave_one_out(channels, self._y, sent, residual, ls_gain, share)
        gram = torch.einsum("bkua,bktac,bkvc->bktuv", shrink.conj(), gram, shrink)
        precision = 1 / (noise + growth * (along * diagonal(shrink)).sum(-1)[..., None, None])
        weight = turn.conj() * precision
        gram, filtered = weight.unsqueeze(-1) * gram * turn.unsqueeze(-2), filtered @ shrink.mH
        relied_on = shrink @ channels * (precision * noise).mean(2, keepdim=True)
        return Likelihood(gram, weight * filtered), relied_on
