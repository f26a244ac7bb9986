"""`GeometricPrior` across a band, where the weights or the waves differ by subcarrier.

Sparse Bayesian learning finds each direction's variance from all subcarriers. Each direction's
variance is then shared out over delays, which ties the subcarriers together, and conjugate
gradients give the LMMSE estimate of the whole band. That estimate also turns the samples into
those of one common matrix and of waves that do not squint, which is what the network takes.
"""

import math
from typing import NamedTuple

import torch
from torch.fft import fft, ifft

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers.priors._directions import BandGrid, Inverse, at_carrier, dictionary_for
from dmatorch.receivers.priors._sparse import learned_variances, refined_variances
from dmatorch.receivers.priors._view import View, in_pieces, probes
from dmatorch.system import Sensing
from dmatorch.system.hardware import DMA

_SEARCH_STEPS, _LATER_STEPS, _SOLVER_STEPS = 10, 3, 8
_NEGLIGIBLE = 0.03  # Of the noise: a variation below this is left in the samples.
_MOST_VARIATION = 0.6  # Beyond this, the network's estimate did not help.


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

    def common(
        self, view: View, last: BandEstimate | None, changed: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, BandEstimate | None]:
        """The reference's samples and their noise, and the band's estimate if any frame needs it.

        Frames that have not `changed` keep the `last` estimate.
        """
        needed, turned = self._needed(view), view.y * self.turns
        if is_eager(needed) and not needed.any():
            return turned, view.noise, None
        wide = self._estimate(view, last)
        if last is not None:
            wide = BandEstimate(*(_where(changed, *pair) for pair in zip(wide, last, strict=True)))
        return _where(needed, wide.common, turned), view.noise + needed * wide.crosstalk / 2, wide

    def blended(
        self, view: View, H: torch.Tensor, error: torch.Tensor, wide: BandEstimate
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The reference's estimate `H` and the band's, weighted by how good they expect to be.

        The more the weights vary, the more the reference's samples only echo the band's estimate,
        and the less its predicted `error` means.
        """
        trust = (1 - self.variation / _MOST_VARIATION).clamp_min(0)
        share = (trust / (1 + (error / nonzero(wide.error)).square())).detach()
        both = wide.H + share[:, None, None] * (H - wide.unsquinted)
        needed = self._needed(view)
        return _where(needed, both, H), torch.where(needed, wide.error.lerp(error, share), error)

    def _needed(self, view: View) -> torch.Tensor:
        return self.variation > _NEGLIGIBLE * view.noise

    def _estimate(self, view: View, last: BandEstimate | None) -> BandEstimate:
        """That of the view's frames. The search goes on from the `last` one."""
        A, dma = view.sensing.weights, self._dma
        shared = (
            dictionary_for(dma, Sensing(A.detach(), per_subcarrier=True)) if A.ndim == 3 else None
        )
        grid = BandGrid(dma, A, curved=True) if shared is None else shared.grid
        assert isinstance(grid, BandGrid)
        still = BandGrid(at_carrier(dma), A, curved=True)

        def piece(frames: torch.Tensor) -> BandEstimate:
            own, turns, reference = A, self.turns, self.reference
            if shared is None:
                own, turns, reference = A[frames], turns[frames], reference[frames]
            y, noise, sensing = (
                view.y[frames],
                view.noise[frames],
                Sensing(own, per_subcarrier=True),
            )
            with torch.no_grad():
                dictionary = shared or dictionary_for(dma, sensing)
                if last is None:
                    variances = learned_variances(dictionary, y, noise, _SEARCH_STEPS)
                else:
                    start = last.variances[frames]
                    variances = refined_variances(dictionary, y, noise, _LATER_STEPS, start)
                inverse = dictionary.invert(grid.to_nodes(variances), noise)
            paths = _Paths(grid, sensing, inverse, variances, noise)
            with torch.no_grad():
                paths.find_delays(y, dictionary.by_direction(inverse.matrix))
                missed = paths.typical_error()
                wrong = grid.channel(missed)
                leaked = sensing.apply(wrong) * turns - still.channel(missed) @ reference.mT
            gains = paths.gains(y)
            H, unsquinted = grid.channel(gains), still.channel(gains)
            common = (y - sensing.apply(H)) * turns + unsquinted @ reference.mT
            error, crosstalk = (power(part).mean((1, 2)) for part in (wrong, leaked))
            return BandEstimate(variances, H, unsquinted, error, common, crosstalk)

        size = 2 * view.y.shape[1] * math.prod(grid.size)
        return in_pieces(piece, size, torch.arange(len(view.y), device=A.device))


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

    def find_delays(self, y: torch.Tensor, s: torch.Tensor) -> None:
        """Share each direction's variance out by the power that `y` shows at each delay."""
        scores = power(self._by_delays(self._correlated(self._whitened(y))))
        scores = scores / nonzero(scores.mean(1, keepdim=True))
        shares = self._variances * s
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
        found, residual, direction = 0, y, torch.zeros_like(y)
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
