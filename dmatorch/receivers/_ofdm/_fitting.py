"""Least-squares channels `(B, K, U, D)` for the symbols `(B, K, T, U)` that arrived."""

import warnings
from functools import partial
from typing import NamedTuple

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers._ofdm._pilots import delay_turn, interpolate, interpolate_long, missed_share
from dmatorch.system import Factorisation, Neighbours, ResourceGrid, subcarriers_of

# Shares of the signal that interpolated channels miss: the least that is assumed, that which shows
# long delays, that past which data often lock onto a channel that is turned by a symmetry of the
# constellation, and that past which they can do nothing else.
_LEAST_MISSED, _LONG_MISSED, _DOUBTFUL, _MOST_MISSED = 0.003, 0.01, 0.3, 0.75
# On 3GPP urban channels, that befalls about this many times the missed share of the subcarriers.
_SLIPS = 2.5


class Fit(NamedTuple):
    """The `channels`, the `inverse (B, K, U, U)` of their normal equations, and the variance
    `(B, K, U)` of an entry's `error`. Along the users' channels it is `error_along`, which is more:
    there, uncertain symbols cannot be told from a wrong channel."""

    channels: torch.Tensor
    inverse: torch.Tensor
    error: torch.Tensor
    error_along: torch.Tensor


class Uncertainty(NamedTuple):
    """Of soft symbols: their `covariance (B, K, U, U)` summed over time, the share `(B, K, U)` of
    their noise that deciding removed, the `confusion (B, K, U)`, a variance, that wrong
    channels have caused, and what the detector's channels lacked of the last fit."""

    covariance: torch.Tensor
    resolved: torch.Tensor
    confusion: torch.Tensor
    lacked: torch.Tensor


class Layout:
    """A grid's pilots `(K, T, U)`, data `(K, T, 1)` and subcarriers, as tensors like `y`.

    A channel step is `shown` the span of the active subcarriers, or else the whole band, with the
    nearest active one in place of each empty one. `placed` indexes its answer for the whole band.
    """

    def __init__(self, grid: ResourceGrid, y: torch.Tensor, whole_band: bool) -> None:
        found, device, K = subcarriers_of(grid), y.device, grid.num_subcarriers
        self.pilots = grid.pilots.to(y).permute(1, 2, 0)
        self.is_data = ~grid.mask.to(device).unsqueeze(-1)
        self.is_active, self.active = grid.active.to(device), found.active.to(device)
        self.adjacent = found.adjacent.to(device)
        self.neighbours = Neighbours(*(indices.to(device) for indices in found.neighbours))
        self.heard = found.heard if min(len(carriers) for carriers in found.heard) > 2 else None
        self.span, every = slice(0, K) if whole_band else found.span, torch.arange(K, device=device)
        middles = self.active[1:] + self.active[:-1]
        self.shown = self.active[torch.bucketize(2 * every[self.span], middles)]
        self.placed = (every - self.span.start).clamp(0, len(self.shown) - 1)

    def over_data(self, values: torch.Tensor) -> torch.Tensor:
        """The mean `(B, K, 1, U)` of `values (B, K, T, U)` over each subcarrier's data."""
        count = self.is_data.sum(1, keepdim=True).clamp_min(1)
        return (values * self.is_data).sum(2, keepdim=True) / count


class Fitter:
    """Fits channels to `y (B, K, T, D)`. On a subcarrier whose own pilots do not suffice, the
    channels that its neighbours' pilots give count as one more observation.

    `factors` are those that y was projected with, if they differ by subcarrier.
    """

    def __init__(
        self, y: torch.Tensor, noise: torch.Tensor, layout: Layout, factors: Factorisation | None
    ) -> None:
        self._y, self._noise, self._layout, self._factors = y, noise, layout, factors
        self._missed = torch.full_like(noise, _LEAST_MISSED)
        self._long: torch.Tensor | None = None
        self._interpolated: tuple[torch.Tensor, torch.Tensor] | None = None

    def interpolate(self, pilots: torch.Tensor) -> None:
        """Take the channels between pilots from `pilots (B, K, T, U)`, as they arrived."""
        if len(self._layout.neighbours.needy):
            self._interpolated = self._between(pilots, long=False)
        if self._interpolated is not None and self._long is not None:
            (line, gains), long = self._interpolated, self._long[:, None, None]
            filtered, noise = self._between(pilots, long=True)
            self._interpolated = filtered.where(long.unsqueeze(-1), line), noise.where(long, gains)

    def judge_interpolation(self, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Interpolate, and measure on the data how far to trust it. Returns the frames where it
        will do, and the chance `(B, K)` that a subcarrier locks onto a wrong channel even so."""
        layout, doubt = self._layout, self._noise.new_zeros(self._y.shape[:2])
        self.interpolate(pilots)
        if self._interpolated is None or self._y.shape[-1] <= pilots.shape[-1]:
            return torch.ones_like(self._noise, dtype=torch.bool), doubt
        needy = layout.neighbours.needy
        measure = partial(missed_share, self._y[:, needy], layout.is_data[needy, :, 0], self._noise)
        missed = measure(*self._interpolated)
        hard = missed > _LONG_MISSED
        if (not is_eager(hard) or hard.any()) and layout.heard is not None:
            other = measure(*self._between(pilots, long=True))
            self._long = hard & (other < 1.5 * missed)
            missed = other.where(self._long, missed)
            self.interpolate(pilots)
        self._missed = missed.clamp_min(_LEAST_MISSED)
        if is_eager(missed) and (missed > _DOUBTFUL).any():
            warnings.warn(
                "the pilots are too far apart for the channels of some frames: interpolation "
                f"misses over {_DOUBTFUL:.0%} of their signal, and past {_MOST_MISSED:.0%} a frame "
                "is not valid; put pilots on more subcarriers",
                RuntimeWarning,
                stacklevel=2,
            )
        chance = (_SLIPS * missed.detach()).clamp_max(1).unsqueeze(1)
        return missed <= _MOST_MISSED, doubt.index_add(1, needy, chance.expand(-1, len(needy)))

    def interpolations_share(self) -> torch.Tensor:
        """Of what disturbs the data `(B, K, 1)`, the share that interpolation causes, not noise."""
        share = self._noise.new_zeros(*self._y.shape[:2], 1)
        if self._interpolated is None:
            return share
        missed = self._missed[:, None] * power(self._interpolated[0]).mean(-1).sum(-1)
        shares = (missed / (missed + self._noise[:, None])).unsqueeze(-1)
        return share.index_copy(1, self._layout.neighbours.needy, shares)

    def fit(self, sent: torch.Tensor, uncertainty: Uncertainty | None = None) -> Fit:
        """(EᴴE + the covariance)⁻¹ EᴴY, for the pilots alone or with soft symbols E."""
        layout, noise = self._layout, self._noise[:, None, None]
        gram, cross = sent.mH @ sent, sent.mH @ self._y
        weight = (~layout.is_active).to(noise).unsqueeze(-1).expand(cross.shape[:-1])
        if self._interpolated is not None:
            (channels, error), needy = self._interpolated, layout.neighbours.needy
            missed = self._missed[:, None, None] * power(channels).mean((1, 3)).unsqueeze(1)
            blur = noise  # Confused symbols are noise to the fit, and must not outvote the pilots.
            if uncertainty is not None:
                confused = uncertainty.confusion[:, needy] * power(channels).mean(-1)
                blur = noise + confused.sum(-1, keepdim=True)
            trust = blur / (error + missed)
            weight = weight.index_add(1, needy, trust)
            cross = cross.index_add(1, needy, trust.unsqueeze(-1) * channels)
        gram = gram + torch.diag_embed(weight)
        inverse = torch.linalg.inv_ex(gram).inverse
        gains = inverse.diagonal(dim1=-2, dim2=-1).real
        if uncertainty is None:
            self._pilot_gains = gains
            return Fit(inverse @ cross, inverse, noise * gains, noise * gains)
        # The covariance makes up for the noise that soft symbols follow, which they do only as far
        # as the detector's channels reach. Without `lacked`, each iteration would shrink the fit.
        covariance, resolved, _, lacked = uncertainty
        inverse = torch.linalg.inv_ex(gram + covariance).inverse
        along = self._pilot_gains.reciprocal().lerp(gains.reciprocal(), resolved.square())
        return Fit(inverse @ (cross + covariance @ lacked), inverse, noise * gains, noise / along)

    def _between(self, pilots: torch.Tensor, long: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """The channels on the needy subcarriers, and the variance of their noise."""
        layout, factors, needy = self._layout, self._factors, self._layout.neighbours.needy
        gram, cross = pilots.mH @ pilots, pilots.mH @ self._y
        if factors is not None:  # G is smooth over frequency, and A need not be.
            cross = factors.solve(cross.movedim(2, 0)).movedim(0, 2)
        if long and layout.heard is not None:
            channels, gains = interpolate_long(gram, cross, needy, layout.heard)
        else:
            level = nonzero(gram.diagonal(dim1=-2, dim2=-1).real).unsqueeze(-1)
            channels, _ = interpolate(gram, cross, layout.neighbours, 0 * level[:, 0, :, 0])
            turn = delay_turn((cross / level).index_copy(1, needy, channels), layout.adjacent)
            channels, gains = interpolate(gram, cross, layout.neighbours, turn)
        if factors is not None:
            every = cross.index_copy(1, needy, channels)
            channels = factors.expand(every.movedim(2, 0)).movedim(0, 2)[:, needy]
        return channels, self._noise[:, None, None] * gains
