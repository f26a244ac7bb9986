"""The polar dictionary: spherical waves that squint, on a grid of directions and distances.

A wave's curvature is nearly a chirp across the array. So one chirp for each *ring* of distances,
and an FFT, correlate a channel with all directions, and no wave is ever stored. A subcarrier reads
the FFT at the bin to which its frequency moves each direction.
"""

import math

import torch

from dmatorch._core.limits import check_size
from dmatorch.receivers.priors._view import PIECE
from dmatorch.system import PathModel

_WIDEST = 128  # Wavelengths. On more, the wave of a near source is no longer a chirp.
_RING_PHASE = 8.0  # Radians at the array's edge between neighbouring rings, without oversampling.
_SHORTLIST = 256  # Cells whose delays are searched.
_DELAYS = 4  # In each resolvable delay.
_NORM_SUBCARRIERS = 32


class PolarGrid:
    """Cells for sources from infinity to two apertures away, seen through `matrices`.

    `matrices` is `(B or 1, K or 1, M, N)`. Of an array that is wider than 128 wavelengths, only
    the central `window` of that width is searched, unless `whole`.

    Attributes:
        places: `(cells, 3)`, each cell's `along`, `across` and `inverse_distance`.
        energies: `(B or 1, cells)`, the energy of a cell's samples, averaged over subcarriers.
    """

    def __init__(
        self, model: PathModel, matrices: torch.Tensor, oversampling: int = 2, whole: bool = False
    ) -> None:
        self.model, dma = model, model.dma
        self.window = math.inf if whole else _WIDEST * dma.wavelength
        inside = (2 * dma.positions.abs() < self.window).unflatten(0, dma.shape)
        self._inside = inside.all(-1).flatten().nonzero().flatten().to(matrices.device)
        self._shape = D, L = int(inside[:, 0, 1].sum()), int(inside[0, :, 0].sum())
        self._bins = [count * oversampling if count > 1 else 1 for count in (D, L)]
        x, y = dma.positions[self._inside.cpu()].unbind(-1)

        squares, curvatures = x.square() + y.square(), x.new_zeros(1)
        if 2 in model.free:
            aperture = 2 * squares.max().sqrt().item()
            edge = math.tau / dma.wavelength * aperture / 16  # Its phase, two apertures away.
            rings = math.ceil(edge * oversampling / _RING_PHASE + 0.5)
            curvatures = (
                torch.arange(rings).to(x) * _RING_PHASE / (oversampling * edge * 2 * aperture)
            )
        across, along = self._directions()
        check_size(
            "the search for paths",
            subcarriers=len(model.steps),
            directions=max(len(along), math.prod(self._bins)),
            rings=len(curvatures),
        )
        phases = dma.wavenumbers[:, None] * squares * curvatures[:, None, None] / 2
        self._chirps = torch.complex(phases.cos(), phases.sin()).to(matrices)

        ratios = dma.wavenumbers[:, None] * dma.wavelength / math.tau
        rows = (-across * ratios * dma.spacing[0] * self._bins[0]).round()
        columns = (along * ratios * dma.spacing[1] * self._bins[1]).round()
        index = (rows % self._bins[0] * self._bins[1] + columns % self._bins[1]).long()
        self._index = index.to(matrices.device)
        # The FFT's phase is 0 at the first element, and a wave's at the centre.
        turns = (rows * (D - 1) / self._bins[0] + columns * (L - 1) / self._bins[1]) / 2
        self._centring = torch.exp(1j * math.tau * turns).to(matrices)

        # From the side, the array looks smaller, and the same chirp means a nearer source.
        spread = torch.stack([x.square(), y.square()]).var(1, correction=0) + 1e-30
        seen = 1 - (spread[0] * along.square() + spread[1] * across.square()) / spread.sum()
        nearness = (curvatures[:, None] / seen.clamp_min(0.05)).clamp_max(2 * curvatures[-1])
        places = torch.stack(torch.broadcast_tensors(along, across, nearness), dim=-1)
        self.places = places.flatten(0, 1).to(matrices.real)
        self.energies = torch.stack([self._energies(A) for A in matrices])

    def powers(self, z: torch.Tensor) -> torch.Tensor:
        """Σ_k |a[k]ᴴ z[k]|² `(B, cells)` for each cell's wave a and `z (B, K, N)`."""
        pieces = z.split(self._frames_at_once(z))
        return torch.cat([self._powers(self._spectra(piece)) for piece in pieces])

    def strongest(
        self, z: torch.Tensor, energies: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The θ `(B, 4)` of the one path that explains most of some samples, and how much.

        `z (B, K, N)` is the samples' matched filter, and `energies` are those of their frames.
        """
        step = self._frames_at_once(z)
        pieces = zip(z.split(step), energies.expand(len(z), -1).split(step), strict=True)
        theta, explained = zip(*(self._strongest(*piece) for piece in pieces), strict=True)
        return torch.cat(theta), torch.cat(explained)

    def _strongest(
        self, z: torch.Tensor, energies: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        (B, K, _), Q = z.shape, self._index.shape[1]
        spectra = self._spectra(z)
        # A path that stands out at its own delay is also among the strongest without any delay.
        cells = (self._powers(spectra) / energies).topk(min(_SHORTLIST, len(self.places))).indices
        frames, subcarriers = torch.arange(B, device=z.device), torch.arange(K, device=z.device)
        rings, directions = (cells // Q).unsqueeze(-1), cells % Q
        bins = self._index.mT[directions]
        tones = spectra[frames[:, None, None], rings, subcarriers, bins]
        taps, delays = self._taps(tones * self._centring.mT[directions])
        explained = _power(taps) / (K * energies.gather(1, cells).unsqueeze(-1))
        explained, best = explained.flatten(1).max(-1)
        place = self.places[cells[frames, best // len(delays)]]
        return torch.cat([place, delays[best % len(delays), None]], dim=-1), explained

    def _taps(self, tones: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The correlations `(..., J)` of `tones (..., K)` with J delays, and those delays."""
        steps = self.model.steps - self.model.steps.min()
        # Unevenly spaced subcarriers are rounded to a finer grid.
        fine = 1 if (steps - steps.round()).abs().max() < 0.05 else 8
        count = _DELAYS * (round(steps.max().item()) + 1) if 3 in self.model.free else 1
        check_size("the search for delays", cells=tones.shape[:-1].numel(), delays=fine * count)
        spread = tones.new_zeros(*tones.shape[:-1], fine * count)
        spread.index_add_(-1, (fine * steps).round().long().to(tones.device), tones)
        # Starting a little before 0 keeps a delay near 0 from being reported a whole turn late.
        bins = torch.arange(count, device=tones.device) - min(_DELAYS // 2, count - 1)
        return torch.fft.ifft(spread, norm="forward")[..., bins], bins.to(tones.real) / count

    def _directions(self) -> tuple[torch.Tensor, torch.Tensor]:
        """`across` and `along` `(Q,)` of the directions in front of the array, a bin apart."""
        axes = []
        for bins, spacing in zip(self._bins, self.model.dma.spacing, strict=True):
            last = min(math.floor(bins * spacing), 2 * bins) if bins > 1 else 0
            axes.append(torch.arange(-last, last + 1, device="cpu").double() / (bins * spacing))
        across, along = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
        visible = across.square() + along.square() <= 1 + 1e-9
        return across[visible], along[visible]

    def _spectra(self, z: torch.Tensor, subcarriers: slice = slice(None)) -> torch.Tensor:
        """`(B, rings, K, bins)` for `z (B, K, N)`."""
        flat = z[..., self._inside].unsqueeze(1) * self._chirps[:, subcarriers]
        if 1 in self._shape:
            return torch.fft.fft(flat, max(self._bins))
        return torch.fft.fft2(flat.unflatten(-1, self._shape), self._bins).flatten(-2)

    def _powers(self, spectra: torch.Tensor, subcarriers: slice = slice(None)) -> torch.Tensor:
        index = self._index[subcarriers].expand(*spectra.shape[:-1], -1)
        return _power(spectra).gather(-1, index).sum(2).flatten(1)

    def _energies(self, matrices: torch.Tensor) -> torch.Tensor:
        """Those of one frame's `matrices (K or 1, M, N)`, from a few subcarriers."""
        some = slice(
            None, None, math.ceil(max(len(matrices), len(self._index)) / _NORM_SUBCARRIERS)
        )
        rows = matrices[some].conj().transpose(0, 1)
        pieces = rows.split(self._frames_at_once(rows))
        total = sum(self._powers(self._spectra(piece, some), some).sum(0) for piece in pieces)
        energies = total / max(rows.shape[1], len(self._index[some]))
        # A direction that the states all but null would otherwise win on rounding.
        return energies + 1e-4 * energies.mean() + 1e-30

    def _frames_at_once(self, z: torch.Tensor) -> int:
        K = max(z.shape[1], len(self._index))
        return max(1, PIECE // 4 // (len(self._chirps) * K * math.prod(self._bins)))


def _power(values: torch.Tensor) -> torch.Tensor:
    return values.real.square().addcmul_(values.imag, values.imag)
