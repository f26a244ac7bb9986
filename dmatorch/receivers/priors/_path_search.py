"""The polar dictionary: spherical waves that squint, on a grid of directions and distances.

A wave's curvature is nearly a chirp across the array. So one chirp for each *ring* of distances,
and an FFT, correlate a channel with all directions, and no wave is ever stored. A subcarrier reads
the FFT at the bin to which its frequency moves each direction.
"""

import math
from collections.abc import Iterator

import torch

from dmatorch._core.limits import check_size
from dmatorch.receivers.priors._view import PIECE
from dmatorch.system import DMA, SPEED_OF_LIGHT, PathModel

_WIDEST = 128  # Wavelengths. On more, the wave of a near source is no longer a chirp.
_WIDENING = 1.6  # From one window to the next.
_RING_PHASE = 8.0  # Radians at the array's edge between neighbouring rings, without oversampling.
_SHORTLIST = 128  # Cells whose delays are searched.
_CANDIDATES = 8  # The strongest cell and its rivals.
_DELAYS = 4  # In each resolvable delay.
_NORM_SUBCARRIERS = 32  # The most on which the cells' energies are computed.


class PolarGrid:
    """Cells for sources from infinity to two apertures away, seen through `matrices`.

    `matrices` is `(B or 1, K or 1, M, N)`. Of an array that is wider than 128 wavelengths, only a
    window of that width is searched, unless `whole`.

    Attributes:
        places: `(cells, 3)`, each cell's `along`, `across` and `inverse_distance`, seen from the
            window's centre.
        windows: masks `(N,)` of ever more elements, from that window to the whole array.
    """

    def __init__(
        self, model: PathModel, matrices: torch.Tensor, oversampling: int = 2, whole: bool = False
    ) -> None:
        self.model, dma = model, model.dma
        self._shape = D, L = [
            count if whole else min(count, math.ceil(_WIDEST / spacing))
            for count, spacing in zip(dma.shape, dma.spacing, strict=True)
        ]
        self.windows = [window.to(matrices.device) for window in _windows(dma, self._shape)]
        self._bins = [count * oversampling if count > 1 else 1 for count in (D, L)]
        positions = dma.positions[self.windows[0].cpu()]
        self._centre = positions.mean(0)
        x, y = (positions - self._centre).unbind(-1)

        squares, curvatures = x.square() + y.square(), x.new_zeros(1)
        if 2 in model.free:
            aperture = 2 * squares.max().sqrt().item()
            edge = math.tau / dma.wavelength * aperture / 16  # Its phase, two apertures away.
            rings = math.ceil(edge * oversampling / _RING_PHASE + 0.5)
            step = _RING_PHASE / (oversampling * edge * 2 * aperture)
            curvatures = step * torch.arange(rings, dtype=x.dtype, device=x.device)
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
        self._steps = model.steps - model.steps.min()
        self._span = round(self._steps.max().item()) + 1
        self._even = bool((self._steps - self._steps.round()).abs().max() < 0.05)
        self._skip = math.ceil(len(model.steps) / _NORM_SUBCARRIERS)
        self._energies = torch.stack([self._seen_energies(A) for A in matrices])

    def explained(self, z: torch.Tensor, frames: torch.Tensor) -> torch.Tensor:
        """What each cell explains `(B, cells)` of some samples, with a gain for each subcarrier.

        `z (B, K, N)` is the samples' matched filter, and `frames (B,)` names their matrices.
        """
        nearest = torch.arange(z.shape[1], device=z.device) // self._skip
        nearest = nearest.clamp_max(self._energies.shape[2] - 1)
        return torch.cat(
            [
                (self._powers(spectra) / energies[:, :, nearest]).sum(2).flatten(1)
                for spectra, energies in self._pieces(z, frames)
            ]
        )

    def strongest(self, z: torch.Tensor, frames: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The θ `(B, C, 4)` of the path that explains most, then of its rivals, and how much each.

        A rival comes from another direction at about the same delay. With few samples on a
        subcarrier, it may be the true path, and only lie further from its cell.
        """
        parts = [self._shortlist(*piece) for piece in self._pieces(z, frames)]
        theta, explained = map(torch.cat, zip(*parts, strict=True))
        widths = theta.new_tensor(self._shape) * theta.new_tensor(self.model.dma.spacing)
        picked, values = [], []
        for _ in range(_CANDIDATES):
            value, best = explained.max(-1)
            picked.append(theta.take_along_dim(best[:, None, None], 1))
            values.append(value)
            beamwidths = ((theta - picked[-1])[..., :2] * widths.flip(0)).abs().amax(-1)
            later = ((theta - picked[0])[..., 3] + 0.5).remainder(1) - 0.5
            explained = explained * ((beamwidths > 1.25) & (later.abs() * self._span < 1.5))
        return self._from_centre(torch.cat(picked, 1)), torch.stack(values, 1)

    def _from_centre(self, theta: torch.Tensor) -> torch.Tensor:
        """The θ of the same sources, seen from the array's centre and not from the window's."""
        direction, curvature, turns = theta.split([2, 1, 1], dim=-1)
        centre = self._centre.to(theta)
        twice = 2 * (direction * centre).sum(-1, keepdim=True) + curvature * centre.square().sum()
        further = (1 + curvature * twice).clamp_min(0.01).sqrt()
        if not math.isnan(self.model.step):
            turns = turns + twice / (1 + further) * (self.model.step / SPEED_OF_LIGHT)
        if self._even:  # Starting a little early keeps a delay near 0 from being a turn late.
            turns = (turns + 0.5 / self._span).remainder(1) - 0.5 / self._span
        direction = (direction + curvature * centre) / further
        return torch.cat([direction, curvature / further, turns], dim=-1)

    def _shortlist(
        self, spectra: torch.Tensor, energies: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The θ of the strongest cells, each at its best delay, and what they explain."""
        (B, _, K, _), Q, device = spectra.shape, self._index.shape[1], spectra.device
        energies = energies.mean(2).flatten(1).expand(B, -1)
        # A path that stands out at its own delay is also among the strongest without any delay.
        powers = self._powers(spectra).sum(2).flatten(1) / energies
        cells = powers.topk(min(_SHORTLIST, len(self.places)), sorted=False).indices
        frames, subcarriers = torch.arange(B, device=device), torch.arange(K, device=device)
        rings, directions = (cells // Q).unsqueeze(-1), cells % Q
        tones = spectra[frames[:, None, None], rings, subcarriers, self._index.mT[directions]]
        taps, delays = self._taps(tones * self._centring.mT[directions])
        peaks, best = _power(taps).max(-1)
        theta = torch.cat([self.places[cells], delays[best].unsqueeze(-1)], dim=-1)
        return theta, peaks / (K * energies.gather(1, cells))

    def _pieces(
        self, z: torch.Tensor, frames: torch.Tensor
    ) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """The spectra of a few frames at a time, and their cells' energies."""
        step, shared = self._frames_at_once(z.shape[1]), len(self._energies) == 1
        for piece, own in zip(z.split(step), frames.split(step), strict=True):
            yield self._spectra(piece), self._energies if shared else self._energies[own]

    def _taps(self, tones: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The correlations `(..., J)` of `tones (..., K)` with J delays, and those delays."""
        fine = 1 if self._even else 8  # Uneven subcarriers are rounded to a finer grid.
        count = _DELAYS * self._span if self._span > 1 else 1
        check_size("the search for delays", cells=tones.shape[:-1].numel(), delays=fine * count)
        spread = tones.new_zeros(*tones.shape[:-1], fine * count)
        spread.index_add_(-1, (fine * self._steps).round().long().to(tones.device), tones)
        delays = torch.arange(count, device=tones.device).to(tones.real) / count
        return torch.fft.ifft(spread, norm="forward")[..., :count], delays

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
        flat = z[..., self.windows[0]].unsqueeze(1) * self._chirps[:, subcarriers]
        if 1 in self._shape:
            return torch.fft.fft(flat, max(self._bins))
        return torch.fft.fft2(flat.unflatten(-1, self._shape), self._bins).flatten(-2)

    def _powers(self, spectra: torch.Tensor, subcarriers: slice = slice(None)) -> torch.Tensor:
        """|aᴴz|² `(B, rings, K, directions)` for each cell's wave a."""
        return _power(spectra).gather(-1, self._index[subcarriers].expand(*spectra.shape[:-1], -1))

    def _seen_energies(self, matrices: torch.Tensor) -> torch.Tensor:
        """‖A a‖² `(rings, ·, directions)` on some subcarriers, for one frame's `matrices`."""
        some = slice(None, None, self._skip)
        rows, energies = matrices[some].conj().transpose(0, 1), matrices.real.new_zeros(())
        for piece in rows.split(self._frames_at_once(_NORM_SUBCARRIERS)):
            energies = energies + self._powers(self._spectra(piece, some), some).sum(0)
        # A direction that the states all but null would otherwise win on rounding.
        return energies + 1e-4 * energies.mean() + 1e-30

    def _frames_at_once(self, num_subcarriers: int) -> int:
        return max(1, PIECE // 8 // (len(self._chirps) * num_subcarriers * math.prod(self._bins)))


def _windows(dma: DMA, size: list[int]) -> list[torch.Tensor]:
    """Masks of ever more elements, from `size` of them where the waveguide is strong, to all."""
    m = torch.ones(dma.num_elements, device="cpu") if dma.waveguide is None else dma.waveguide
    strength = m.detach().abs().cpu().double().view(dma.shape).square()
    windows: list[torch.Tensor] = []
    while not windows or not windows[-1].all():
        inside = []
        for axis, count in enumerate(dma.shape):
            places, weights = torch.arange(count, device="cpu"), strength.sum(1 - axis)
            width = min(count, math.ceil(size[axis] * _WIDENING ** len(windows)))
            middle = (places * weights).sum() / weights.sum()
            first = (middle - (width - 1) / 2).round().clamp(0, count - width)
            inside.append((places >= first) & (places < first + width))
        windows.append((inside[0].unsqueeze(-1) & inside[1]).flatten())
    return windows


def _power(values: torch.Tensor) -> torch.Tensor:
    return values.real.square().addcmul_(values.imag, values.imag)
