"""The frame of a resource grid in the loop. Symbols are `(B, K, T, U)` here, and channels
`(B, K, U, D)`: on a basis of A's D = N columns, or with a prior as the D = M samples."""

import warnings
from typing import NamedTuple

import torch
from torch.nn.functional import logsigmoid

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import energy, nonzero, phase_ramp, power
from dmatorch.receivers._batching import Problem
from dmatorch.receivers._loop import Observation
from dmatorch.receivers._ofdm._detection import Beliefs, equalise, leave_out, propagate, shrinkage
from dmatorch.receivers._ofdm._fitting import Fit, Fitter, Layout, Uncertainty
from dmatorch.receivers._ofdm._offset import refine_offset, search_offset
from dmatorch.receivers._ofdm._pilots import measure_noise
from dmatorch.receivers.priors import Posterior
from dmatorch.system import Constellation, ResourceGrid, factorise

# Strong users hide weak ones until their own offsets are found.
_OFFSET_SEARCHES = 3


class Settings(NamedTuple):
    """The layer's options; `damping` and `caution` have one value for each detection."""

    constellation: Constellation
    has_prior: bool
    whole_band: bool
    frequency_offset: bool
    pilots_only: bool
    damping: torch.Tensor
    caution: torch.Tensor


class Symbols(NamedTuple):
    """Soft symbols with the pilots in place, the offsets, and the channels that fit the two."""

    mean: torch.Tensor
    offset: torch.Tensor
    fit: Fit
    beliefs: Beliefs
    detections: int


class Detection(NamedTuple):
    """`equalised` symbols in `noise`, and their soft decisions with the pilots in place."""

    equalised: torch.Tensor
    noise: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor
    offset: torch.Tensor
    uncertainty: Uncertainty


class GridFrame:
    """Frames of several users. A channel step sees each user's as a frame of its own."""

    def __init__(self, problem: Problem, grid: ResourceGrid, settings: Settings) -> None:
        y, sensing, U = problem.y, problem.sensing, grid.num_users
        self._settings, self.layout = settings, Layout(grid, y, settings.whole_band)
        weights = sensing.weights
        weights = weights[..., self.layout.span, :, :] if sensing.per_subcarrier else weights
        weights = weights.repeat_interleave(U, 0) if sensing.batch_shape else weights
        self.user_sensing = sensing.with_weights(weights)
        noise = problem.noise_variance
        noise = measure_noise(y, self.layout.active, U) if noise is None else noise
        rounding = torch.finfo(y.dtype).eps * problem.energy / y.shape[1:].numel()
        self.noise = torch.maximum(noise, rounding)
        self._factors = None if settings.has_prior else factorise(sensing)
        self._y = y if self._factors is None else self._factors.project(y)
        varying = self._factors if sensing.per_subcarrier else None
        self._fitter = Fitter(self._y, self.noise, self.layout, varying)

        offset = self.noise.new_zeros(len(y), U)
        offset = self._find_offset(offset) if settings.frequency_offset else offset
        heard = energy(y * (self.layout.pilots != 0).any(-1, keepdim=True), 3) > 0
        usable, self._doubt = self._fitter.judge_interpolation(self._arriving_pilots(offset))
        self.found = heard & usable
        self.start = self._from_pilots(offset)

    def remove(self, symbols: Symbols) -> Observation:
        values = symbols.fit.channels[:, self.layout.shown].transpose(1, 2).flatten(0, 1)
        return Observation(values, symbols.fit.error[:, self.layout.active].mean(1).flatten())

    def symbol_step(
        self, symbols: Symbols, observation: Observation, posterior: Posterior
    ) -> Symbols:
        found = self.detect(symbols, observation, posterior)
        soft, damping = Beliefs(found.mean, found.variance), _of(self._settings.damping, symbols)
        beliefs = propagate(symbols.beliefs, found.equalised, found.noise, soft, damping)
        if self._settings.frequency_offset:
            self._fitter.interpolate(self._arriving_pilots(found.offset))
        fit = self._fitter.fit(self.turned(found.mean, found.offset), found.uncertainty)
        return Symbols(found.mean, found.offset, fit, beliefs, symbols.detections + 1)

    def detect(self, symbols: Symbols, observation: Observation, posterior: Posterior) -> Detection:
        """Soft decisions on the data, given the channels of `posterior`."""
        layout, constellation = self.layout, self._settings.constellation
        gram, filtered, assumed = self._matched_filter(symbols, observation, posterior)
        z, noise, correlation = equalise(gram, filtered, symbols.beliefs)
        # Symbols far from every point show an error that the model lacks, as of a channel that
        # drifts or is poorly interpolated. It counts as noise on that subcarrier.
        excess = layout.over_data(power(z - constellation.nearest(z)) - 2 * noise).relu()
        noise = (noise + 2 * excess) * _of(self._settings.caution, symbols)
        mean, variance = constellation.soft(z, noise)
        mean, variance = torch.where(layout.is_data, mean, layout.pilots), variance * layout.is_data

        offset = symbols.offset
        if self._settings.frequency_offset:
            offset = refine_offset(offset, gram, filtered, mean)
        deviation = self.turned((variance + 1e-12).sqrt(), offset)
        covariance = (
            deviation.conj().unsqueeze(-1) * correlation.conj() * deviation.unsqueeze(-2)
        ).sum(2)
        resolved = (1 - layout.over_data(variance / noise)).clamp_min(0).squeeze(2)
        confusion = layout.over_data(variance).squeeze(2) * self._fitter.interpolations_share()
        confusion = torch.maximum(confusion, 2 * excess.squeeze(2))
        uncertainty = Uncertainty(covariance, resolved, confusion, symbols.fit.channels - assumed)
        return Detection(z, noise, mean, variance, offset, uncertainty)

    def soft_bits(self, detection: Detection) -> torch.Tensor:
        """The LLRs `(B, K, T, U, bits)`. Where a subcarrier may have locked onto a wrong channel,
        they are no surer than that allows."""
        llrs = self._settings.constellation.llrs(detection.equalised, detection.noise)
        if len(self.layout.neighbours.needy):
            floor = (self._doubt / 2).log()[..., None, None, None]
            one, zero = (torch.logaddexp(logsigmoid(sign * llrs), floor) for sign in (1, -1))
            llrs = one - zero
        return llrs * self.layout.is_data.unsqueeze(-1)

    def channels(
        self, posterior: Posterior, detection: Detection
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """G `(B, U, K, N)`, and the NMSE `(B, U)` that is expected of it."""
        G = posterior.mean[:, self.layout.placed].unflatten(0, self.start.offset.shape)
        variance = posterior.variance
        if self._factors is not None:
            G = self._factors.solve(G.transpose(0, 1)).transpose(0, 1)
        level = power(G[:, :, self.layout.active]).mean((2, 3)).detach()
        G = G * self.layout.is_active.unsqueeze(-1)
        if variance is None:
            return G, None
        variance = variance.detach().view_as(level)
        # Subcarriers that slipped, or whose symbols are confused, have wrong channels.
        wrong = torch.maximum(
            self._doubt.unsqueeze(-1), detection.uncertainty.confusion.detach() / 2
        )
        slipped = wrong.sum(1) / len(self.layout.active)
        if self._factors is None:  # A posterior mean lacks its error, and least squares holds it.
            return G, variance / nonzero(level + variance) + slipped
        variance = variance * self._factors.noise_gain.detach().unsqueeze(-1) / G.shape[-1]
        return G, variance / nonzero(torch.maximum(level - variance, 0.05 * variance)) + slipped

    def turned(self, symbols: torch.Tensor, offset: torch.Tensor) -> torch.Tensor:
        """`symbols` as they arrive under the frequency offsets `(B, U)`."""
        if not self._settings.frequency_offset:
            return symbols
        return symbols * phase_ramp(offset, self._y.shape[2]).mT.unsqueeze(1)

    def _arriving_pilots(self, offset: torch.Tensor) -> torch.Tensor:
        return self.turned(self.layout.pilots.expand(len(offset), -1, -1, -1), offset)

    def _from_pilots(self, offset: torch.Tensor) -> Symbols:
        mean = self.layout.pilots.expand(len(offset), -1, -1, -1)
        beliefs = Beliefs(torch.zeros_like(mean), torch.ones_like(mean.real))
        return Symbols(mean, offset, self._fitter.fit(self._arriving_pilots(offset)), beliefs, 0)

    def _find_offset(self, offset: torch.Tensor) -> torch.Tensor:
        """Search on the pilots and the data, and refine on the pilots."""
        layout, settings = self.layout, self._settings

        def attempt() -> tuple[Symbols, torch.Tensor, torch.Tensor]:
            self._fitter.interpolate(self._arriving_pilots(offset))
            symbols = self._from_pilots(offset)
            return symbols, *self._matched_filter(symbols, self.remove(symbols), None)[:2]

        for _ in range(min(_OFFSET_SEARCHES, offset.shape[1])):
            with torch.no_grad():
                symbols, gram, filtered = attempt()
                # A pilot is evidence only as far as its channel was not fitted to it alone.
                sent = self._arriving_pilots(offset)
                fitted = (sent @ symbols.fit.inverse * sent.conj()).sum(-1, keepdim=True).real
                evidence = (layout.pilots != 0) * (1 - fitted).clamp_min(0)
                if settings.pilots_only:
                    _check_evidence(evidence)
                evidence = evidence + layout.is_data * (not settings.pilots_only)
                found = equalise(gram, filtered, symbols.beliefs)
                offset = search_offset(offset, found, evidence, layout, settings.constellation)
        symbols, gram, filtered = attempt()
        return refine_offset(offset, gram, filtered, symbols.mean)

    def _matched_filter(
        self, symbols: Symbols, observation: Observation, posterior: Posterior | None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """`equalise`'s Gram matrix and filtered samples, with the channels' error added to the
        noise; and the channels as far as the decisions will rely on them."""
        (fitted, inverse, _, error), (values, variance) = symbols.fit, observation
        assert variance is not None
        users, noise = (len(fitted), 1, fitted.shape[2]), self.noise.view(-1, 1, 1, 1)
        channels, share, shrink = fitted, torch.ones_like(self.noise), None
        if posterior is None or self._factors is not None:
            shrink = shrinkage(fitted, symbols.fit.error)
            error = error * shrink.diagonal(dim1=-2, dim2=-1).real
        else:
            seen = self.user_sensing.apply(posterior.mean)[:, self.layout.placed]
            values = values[:, self.layout.placed]
            dropped = power(values - seen)[:, self.layout.active].mean((1, 2)) / variance
            passed = (1 - dropped).view(users)  # Below 0, the prior has dropped signal too.
            channels = seen.unflatten(0, users[::2]).transpose(1, 2)
            share, error = passed.clamp_min(0).mean((1, 2)), error * passed.abs()
        sent = self.turned(symbols.mean, symbols.offset)
        pull, left = (sent @ inverse).conj() * self.layout.is_data, self._y - sent @ fitted
        gram, filtered, growth = leave_out(channels, self._y, sent, left, pull, share)
        if shrink is not None:
            gram = torch.einsum("bkua,bktac,bkvc->bktuv", shrink.conj(), gram, shrink)
            filtered, channels = filtered @ shrink.mH, shrink @ channels
        precision = 1 / (noise + growth * error.sum(-1)[..., None, None])
        turn = self.turned(precision.new_ones(1, 1, 1, 1), symbols.offset)
        weight = turn.conj() * precision
        gram = weight.unsqueeze(-1) * gram * turn.unsqueeze(-2)
        return gram, weight * filtered, channels * (precision * noise).mean(2, keepdim=True)


def _of(values: torch.Tensor, symbols: Symbols) -> torch.Tensor:
    return values[min(symbols.detections, len(values) - 1)]


def _check_evidence(evidence: torch.Tensor) -> None:
    if is_eager(evidence) and (evidence.amax((1, 2)) < 0.1).any():
        warnings.warn(
            "these pilots alone cannot show a frequency offset, so a receiver with no iterations "
            "removes none; it needs more pilot symbols than there are users",
            RuntimeWarning,
            stacklevel=2,
        )
