"""`GeometricPrior` across a band, where the weights or the waves differ by subcarrier.

Sparse Bayesian learning finds each direction's variance from all subcarriers. Each direction's
variance is then shared out over delays, which ties the subcarriers together, and conjugate
gradients give the LMMSE estimate of the whole band. That estimate also turns the samples into
those of one common matrix and of waves that do not squint, which is what the network takes.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch.fft import fft, ifft

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers.priors._directions import (
    OVERSAMPLING,
    BandGrid,
    Dictionary,
    Inverse,
    dictionary_for,
    on_band,
)
from dmatorch.receivers.priors._sparse import learned_variances, refined_variances, steps_for
from dmatorch.receivers.priors._view import View, in_pieces, probes
from dmatorch.system import Sensing
from dmatorch.system.hardware import DMA

_SEARCH_STEPS, _LATER_STEPS, _SOLVER_STEPS = 10, 3, 8
# Beyond this many weights, the search skips subcarriers, and keeps at least this many.
_MOST_SEARCHED, _FEWEST_SEARCHED = 2**19, 16
_NEGLIGIBLE = 0.02  # Of the noise: a variation below this is left in the samples.
_MOST_VARIATION = 0.6  # Beyond this, the network's estimate did not help.
_NETWORK_SAY = 0.7  # In the predicted error; fitted on random links from −5 to 40 dB.


class BandEstimate(NamedTuple):
    """A frame's estimate over delays and directions."""

    variances: torch.Tensor  # (B, 1, rows, columns)
    H: torch.Tensor  # (B, K, N)
    unsquinted: torch.Tensor  # (B, K, N): the same paths, if all subcarriers were at the carrier
    error: torch.Tensor  # (B,): the variance of H's error
    common: torch.Tensor  # (B, K, M): the samples, had the reference matrix seen `unsquinted`
    crosstalk: torch.Tensor  # (B,): the variance that H's error adds to those


class Band:
    """A view's weights `(..., K, M, N)`, and the one `reference` matrix that is most like them."""

    def __init__(self, dma: DMA, view: View) -> None:
        self._dma, A = dma, view.sensing.weights
        # A sample's phase is free, so each is first turned toward the middle subcarrier's.
        overlap = torch.einsum("...kmn,...mn->...km", A, A[..., A.shape[-3] // 2, :, :].conj())
        self.turns = (-1j * overlap.detach().angle()).exp()
        self.reference = torch.einsum("...km,...kmn->...mn", self.turns, A) / A.shape[-3]
        offsets = dma.wavenumbers - math.tau / dma.wavelength
        squint = float(offsets.square().mean() * dma.positions.square().sum(-1).mean())
        # What the reference misses, as a share of the samples' power.
        kept = energy(self.reference.detach(), 2) * A.shape[-3] / nonzero(energy(A.detach(), 3))
        self.variation = (1 - kept).clamp_min(0) + squint
        self.matters = self.variation > _NEGLIGIBLE * view.noise

    def common(
        self, view: View, last: BandEstimate | None, changed: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, BandEstimate | None]:
        """The reference's samples and their noise, and the band's estimate if any frame needs it.

        Frames that have not `changed` keep the `last` estimate.
        """
        turned = view.y * self.turns
        if is_eager(self.matters) and not self.matters.any():
            return turned, view.noise, None
        size = 2 * view.y.shape[1] * OVERSAMPLING**2 * self._dma.num_elements
        frames = torch.arange(len(turned), device=turned.device)
        wide = in_pieces(partial(self._estimate, view, last), size, frames)
        if last is not None:
            wide = BandEstimate(*map(partial(_where, changed), wide, last))
        noise = view.noise + self.matters * wide.crosstalk / 2
        return _where(self.matters, wide.common, turned), noise, wide

    def blended(
        self, H: torch.Tensor, error: torch.Tensor, wide: BandEstimate
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The reference's estimate `H` and the band's, weighted by how good they expect to be.

        The more the weights vary, the more the reference's samples only echo the band's estimate,
        and the less its predicted `error` means.
        """
        trust = (1 - self.variation / _MOST_VARIATION).clamp_min(0)
        share = (trust / (1 + (error / nonzero(wide.error)).square())).detach()
        H = _where(self.matters, wide.H + share[:, None, None] * (H - wide.unsquinted), H)
        # The band's error is too hopeful where paths outnumber the samples, which the network
        # knows. Weighting by `share` would believe the more hopeful of the two.
        weight = _NETWORK_SAY * trust.detach()
        return H, _where(self.matters, wide.error ** (1 - weight) * error**weight, error)

    def _estimate(
        self, view: View, last: BandEstimate | None, frames: torch.Tensor
    ) -> BandEstimate:
        """That of these `frames`. The search goes on from the `last` one."""
        A, turns, reference = view.sensing.weights, self.turns, self.reference
        if A.ndim == 4:
            A, turns, reference = A[frames], turns[frames], reference[frames]
        y, noise, sensing = view.y[frames], view.noise[frames], Sensing(A, per_subcarrier=True)
        grid, still = (BandGrid(dma, A, curved=True) for dma in (self._dma, on_band(self._dma)))
        with torch.no_grad():
            variances, shares = _search(self._dma, A, y, noise, last and last.variances[frames])
            inverse = Dictionary(grid, A, True).invert(grid.to_nodes(variances), noise)
            paths = _Paths(grid, sensing, inverse, variances, noise)
            paths.find_delays(y, shares)
            missed = paths.typical_error()
            wrong = grid.channel(missed)
            leaked = sensing.apply(wrong) * turns - still.channel(missed) @ reference.mT
        gains = paths.gains(y)
        H, unsquinted = grid.channel(gains), still.channel(gains)
        common = (y - sensing.apply(H)) * turns + unsquinted @ reference.mT
        error, crosstalk = (power(part).mean((1, 2)) for part in (wrong, leaked))
        return BandEstimate(variances, H, unsquinted, error, common, crosstalk)


def _search(
    dma: DMA, A: torch.Tensor, y: torch.Tensor, noise: torch.Tensor, start: torch.Tensor | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The directions' variances, and their shares of the fit, from enough of the subcarriers."""
    K, M, N = A.shape[-3:]
    some = slice(None, None, max(min(K // _FEWEST_SEARCHED, K * M * N // _MOST_SEARCHED), 1))
    sensing = Sensing(A[..., some, :, :], per_subcarrier=True)
    dictionary = dictionary_for(on_band(dma, some), sensing)
    if start is None:
        steps = steps_for(noise)
        variances = learned_variances(dictionary, y[:, some], noise, steps.clamp_max(_SEARCH_STEPS))
        if max(dma.spacing) > 0.5:
            # Squint tells a grating lobe from its wave only in many steps. Some of the earlier
            # variances stay, because those steps also narrow the waves too far.
            late = refined_variances(
                dictionary, y[:, some], noise, steps - _SEARCH_STEPS, variances
            )
            variances = late.lerp(variances, 0.1)
    else:
        variances = refined_variances(dictionary, y[:, some], noise, _LATER_STEPS, start)
    inverse = dictionary.invert(dictionary.grid.to_nodes(variances), noise)
    return variances, variances * dictionary.by_direction(inverse.matrix)


class _Paths:
    """Independent paths from each direction at 2K delays, seen through `sensing`.

    `inverse` is that of each subcarrier's own covariance under the directions' `variances`.
    """

    def __init__(
        self,
        grid: BandGrid,
        sensing: Sensing,
        inverse: Inverse,
        variances: torch.Tensor,
        noise: torch.Tensor,
    ) -> None:
        self._sensing, self._grid, self._inverse = sensing, grid, inverse
        self._K, self._noise = inverse.matrix.shape[1], noise[:, None, None]
        self._variances, self._by_delay = variances, variances / (2 * self._K)

    def find_delays(self, y: torch.Tensor, shares: torch.Tensor) -> None:
        """Share each direction's variance out by the power that `y` shows at each delay."""
        scores = power(self._by_delays(self._correlated(self._whitened(y))))
        scores = scores / nonzero(scores.mean(1, keepdim=True))
        shares = shares / nonzero(shares.sum((2, 3), keepdim=True))
        pooled = (scores * shares).sum((2, 3), keepdim=True)
        # Gains that are independent across the band give scores of variance (K − 1) / (K + 1).
        # Only what is beyond that speaks of delays, and without it this stays plain SBL.
        spread = ((scores - 1).square() * shares).sum((1, 2, 3), keepdim=True) / (2 * self._K)
        trust = (1 - (self._K - 1) / (self._K + 1) / nonzero(spread)).clamp_min(0)
        profile = ((scores + 0.05).square() * (pooled + 1e-3)).pow(trust)
        profile = profile + 0.02 * profile.mean(1, keepdim=True)
        self._by_delay = self._variances * profile / profile.sum(1, keepdim=True)

    def gains(self, y: torch.Tensor) -> torch.Tensor:
        """The LMMSE gains `(B, K, rows, columns)`, with `inverse` as the preconditioner."""
        found, residual, direction = y.new_zeros(()), y, torch.zeros_like(y)
        before = torch.ones_like(self._noise)
        for _ in range(_SOLVER_STEPS):
            solved = self._whitened(residual)
            size = _inner(residual, solved)
            direction, before = solved + size / before * direction, nonzero(size)
            gains = self._by_subcarriers(
                self._by_delay * self._by_delays(self._correlated(direction))
            )
            seen = self._sensing.apply(self._grid.channel(gains)) + self._noise * direction
            step = size / nonzero(_inner(direction, seen))
            found, residual = found + step.unsqueeze(-1) * gains, residual - step * seen
        # What the solver has not reached is estimated on each subcarrier alone.
        return found + self._variances * self._correlated(self._whitened(residual))

    def typical_error(self) -> torch.Tensor:
        """What `gains` misses of one fixed channel and noise that have the model's covariance."""
        like, shape = self._inverse.matrix, self._by_delay.shape[1:]
        gains = self._by_subcarriers(self._by_delay.sqrt() * probes(like, *shape))
        noise = self._noise.sqrt() * probes(like, *like.shape[1:3])
        return gains - self.gains(self._sensing.apply(self._grid.channel(gains)) + noise)

    def _whitened(self, samples: torch.Tensor) -> torch.Tensor:
        return self._inverse.apply(samples.unsqueeze(2)).squeeze(2)

    def _correlated(self, samples: torch.Tensor) -> torch.Tensor:
        return self._grid.correlate(self._sensing.adjoint(samples))

    def _by_delays(self, gains: torch.Tensor) -> torch.Tensor:
        return fft(gains, 2 * self._K, 1)

    def _by_subcarriers(self, gains: torch.Tensor) -> torch.Tensor:
        return ifft(gains, dim=1, norm="forward")[:, : self._K]


def _where(frames: torch.Tensor, chosen: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
    return torch.where(frames.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def _inner(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    return (first.conj() * second).real.sum((1, 2), keepdim=True)
