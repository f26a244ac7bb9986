"""Waves on a grid of directions and distances, and how an array's states see them.

Any mixture of plane waves on a D × L array has a covariance that is Toeplitz along both axes. It
is therefore exactly a sum, with real weights of either sign, over only 2D × 2L *nodes*: the waves
of a DFT grid. All work that grows with the number of samples is done on the nodes, and a
separable interpolation takes it to and from the directions, however many those are.

A curved wave is taken as a plane wave times the curvature of a wave from broadside. Waves of one
curvature form a *ring* (arXiv 2108.07581), and each ring has nodes of its own.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch.fft import fft, ifft

from dmatorch._core.linalg import power
from dmatorch.system import Sensing
from dmatorch.system.hardware import DMA

OVERSAMPLING = 4  # Directions in one beamwidth, along each axis.
_NEAREST = 5.0  # Metres: the rings reach in to a source this near, if there are few enough.
_RING_STEP = 2.0  # Radians at the array's corners, from one ring to the next.
_MOST_RINGS, _MOST_RING_ELEMENTS = 16, 4096
_MOST_ENTRIES = 2**24  # Of what a dictionary keeps.
_PART = 2**18  # Entries worked on at a time, so that they stay in the cache.
_LOADING = 1e-4  # Added to a covariance's diagonal, relative to it, so that complex64 inverts it.
_ALL = slice(None)


class Axis:
    """The directions along one axis of an array, as `turns` of phase from element to element.

    They span at most `widest` turns. An axis of one element has one direction, `copies` times.
    """

    def __init__(
        self, count: int, spacing: float, widest: float, copies: int, like: torch.Tensor
    ) -> None:
        span = min(2 * spacing, widest) if count > 1 else 0.0
        points = OVERSAMPLING * math.ceil(count * span - 1e-9) or copies
        self.count, self.nodes, self.step = count, 2 * count if count > 1 else 1, span / points
        self.turns = self.step * _centred(points)
        self.cosines = (self.turns / spacing).to(like.real)

    def interpolation(self, like: torch.Tensor) -> torch.Tensor:
        """Each direction's covariance as weights on the nodes, `(points, nodes)`."""
        lags = torch.arange(self.count, device=like.device)
        waves = _turned(self.turns.to(like.device).unsqueeze(-1) * lags, like)
        return torch.fft.hfft(waves, self.nodes, norm="forward")


class DirectionGrid:
    """The waves `(rows, columns)` of an array at its carrier, in the dtype and device of `like`.

    They are plane, unless `curved` is set and the aperture is large enough for it to matter. The
    rings then follow one another along the rows.
    """

    squints = False
    _WIDEST_SPAN = 1.0  # Waves a whole turn apart are the same.
    _COPIES = OVERSAMPLING  # So that the maps divide into cells of one beamwidth.

    def __init__(self, dma: DMA, like: torch.Tensor, *, curved: bool = False) -> None:
        self.shape, (between, along) = dma.shape, dma.spacing
        if dma.waveguide is None:  # Its phase slope adds to a wave's, so the sum may be anything.
            along = max(along, 0.5)
        self.rings = ring_curvatures(dma)[: None if curved else 1]
        self.rows = Axis(dma.shape[0], between, self._WIDEST_SPAN, self._COPIES, like)
        self.columns = Axis(dma.shape[1], along, self._WIDEST_SPAN, self._COPIES, like)
        self.size = len(self.rings) * len(self.rows.turns), len(self.columns.turns)
        self.num_nodes = len(self.rings) * self.rows.nodes * self.columns.nodes
        self._like = like.new_empty(0)
        self._prepare(dma)

    def to_nodes(self, variances: torch.Tensor) -> torch.Tensor:
        """The nodes' weights `(..., Q)` for the directions' `variances (..., rows, columns)`."""
        return (self._across.mT @ variances @ self._along).flatten(-2)

    def from_nodes(self, forms: torch.Tensor) -> torch.Tensor:
        """A quadratic form aᴴXa at each direction, from its values `(..., Q)` at the nodes."""
        return self._across @ (forms.unflatten(-1, (-1, self.columns.nodes)) @ self._along.mT)

    def waves(self, indices: torch.Tensor) -> torch.Tensor:
        """The waves `(..., N)` from these directions, counted row by row."""
        ring, turns = self._turns(indices)
        return _turned(turns, self._like) * self._fronts[ring]

    def at_nodes(self, weights: torch.Tensor, part: slice = _ALL) -> torch.Tensor:
        """What `weights (..., N)` receive of each node's wave, `(..., Q)`."""
        rings = weights.unsqueeze(-2)
        if len(self.rings) > 1:
            rings = rings * self._fronts_of(part)
        nodes = self.rows.nodes, self.columns.nodes
        return torch.fft.ifft2(rings.unflatten(-1, self.shape), nodes, norm="forward").flatten(-3)

    def superpose(self, gains: torch.Tensor) -> torch.Tensor:
        """The channel `(..., N)` of the nodes' waves with these `gains (..., Q)`."""
        (D, L), nodes = self.shape, (-1, self.rows.nodes, self.columns.nodes)
        rings = torch.fft.ifft2(gains.unflatten(-1, nodes), norm="forward")[..., :D, :L].flatten(-2)
        return (rings * self._fronts_of(_ALL)).sum(-2) if len(self.rings) > 1 else rings[..., 0, :]

    def _prepare(self, dma: DMA) -> None:
        across, self._along = (axis.interpolation(self._like) for axis in (self.rows, self.columns))
        self._across = torch.block_diag(*[across] * len(self.rings))
        self._fronts = on_band(dma).steering(0, 0, self.rings)[:, 0].to(self._like)

    def _fronts_of(self, part: slice) -> torch.Tensor:
        return self._fronts

    def _turns(self, indices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each direction's ring, and its plane wave's phase `(..., N)` in turns."""
        rows, columns = indices // self.size[1], indices % self.size[1]
        across, along = (
            torch.outer(axis.turns, _centred(axis.count)).to(indices.device)
            for axis in (self.rows, self.columns)
        )
        turns = across[rows % len(across), :, None] + along[columns, None]
        return rows // len(across), turns.flatten(-2)


class BandGrid(DirectionGrid):
    """The same waves on each of a DMA's subcarriers, where they squint if it has frequencies.

    Maps and forms have an axis of subcarriers, `(B, K or 1, ...)`, and so have the weights and
    gains of `at_nodes` and `superpose`, as `(..., K or 1, J, ·)`.
    """

    _WIDEST_SPAN = 2.0  # Squint tells a grating lobe from its wave.
    _COPIES = 1

    def to_nodes(self, variances: torch.Tensor) -> torch.Tensor:
        lags = self._zoomed(variances.to(self._like), self._to_lags)
        nodes = self.rows.nodes, self.columns.nodes
        centred = _padded(lags, nodes).roll([1 - count for count in self.shape], (-2, -1))
        return torch.fft.fft2(centred, norm="forward").real.flatten(-3)

    def from_nodes(self, forms: torch.Tensor) -> torch.Tensor:
        (D, L), nodes = self.shape, (-1, self.rows.nodes, self.columns.nodes)
        lags = torch.fft.fft2(forms.unflatten(-1, nodes), norm="forward")
        lags = lags.roll((D - 1, L - 1), (-2, -1))[..., : 2 * D - 1, : 2 * L - 1]
        return self._zoomed(lags.flatten(-3, -2), self._from_lags).real.flatten(-3, -2)

    def waves(self, indices: torch.Tensor) -> torch.Tensor:
        """The waves `(..., K or 1, N)` from these directions."""
        ring, turns = self._turns(indices)
        ratios = self._ratios.to(turns).unsqueeze(-1)
        return _turned(ratios * turns.unsqueeze(-2), self._like) * self._fronts[ring]

    def channel(self, gains: torch.Tensor) -> torch.Tensor:
        """H `(B, K, N)` of the directions' waves with these `gains (B, K, rows, columns)`."""
        rings = self._zoomed(gains, self._to_elements).flatten(-2)
        return (rings * self._fronts.transpose(0, 1)).sum(-2)

    def correlate(self, H: torch.Tensor) -> torch.Tensor:
        """The adjoint of `channel`: aᴴH `(B, K, rows, columns)` for each direction's wave a."""
        rings = H.conj().unsqueeze(-2) * self._fronts.transpose(0, 1)
        rings = rings.unflatten(-1, self.shape).flatten(-3, -2)
        return self._zoomed(rings, self._from_elements).flatten(-3, -2).conj()

    def _prepare(self, dma: DMA) -> None:
        self.squints = dma.frequencies is not None
        self._ratios = dma.wavenumbers * (dma.wavelength / math.tau)
        self._fronts = dma.steering(0, 0, self.rings).to(self._like)
        self._to_lags, self._from_lags, self._to_elements, self._from_elements = [], [], [], []
        for axis in (self.rows, self.columns):
            steps, points, lags = axis.step * self._ratios, len(axis.turns), 2 * axis.count - 1
            self._to_lags.append(_Zoom(steps, points, lags, self._like))
            self._from_lags.append(_Zoom(steps, lags, points, self._like))
            self._to_elements.append(_Zoom(steps, points, axis.count, self._like))
            self._from_elements.append(_Zoom(steps, axis.count, points, self._like))

    def _fronts_of(self, part: slice) -> torch.Tensor:
        return self._fronts.transpose(0, 1)[part if self.squints else _ALL].unsqueeze(1)

    def _zoomed(self, maps: torch.Tensor, zooms: list["_Zoom"]) -> torch.Tensor:
        """Both axes of `maps (B, K or 1, rings · rows, columns)`, as `(B, K, rings, ·, ·)`."""
        along = zooms[1](maps).unflatten(2, (len(self.rings), -1))
        if self.shape[0] == 1:
            return along
        return zooms[0](along.mT.flatten(2, 3)).unflatten(2, (len(self.rings), -1)).mT


class _Zoom:
    """Σ_j x[j] · exp(2πj · step · i · j) over centred indices, with a step for each subcarrier."""

    def __init__(self, steps: torch.Tensor, inputs: int, outputs: int, like: torch.Tensor) -> None:
        steps, j, i = steps[:, None, None], _centred(inputs), _centred(outputs)
        self._matrix, self._kept = None, slice(inputs - 1, inputs - 1 + outputs)
        if inputs * outputs <= 64**2:
            self._matrix = _turned(steps * torch.outer(j, i), like)
            return
        # The chirp z-transform: i·j = (i² + j² − (i − j)²) / 2 makes it a convolution.
        self._before, self._after = (_turned(steps * n.square() / 2, like) for n in (j, i))
        chirp = _turned(-steps * _centred(inputs + outputs - 1).square() / 2, like)
        self._kernel = fft(chirp, 64 * math.ceil(chirp.shape[-1] / 64))

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        """Along the last axis of `x (B, K or 1, ·, inputs)`."""
        if self._matrix is not None:
            return torch.einsum("bkrj,kji->bkri", x, self._matrix)
        spectrum = fft(x * self._before, self._kernel.shape[-1]) * self._kernel
        return ifft(spectrum)[..., self._kept] * self._after


class Inverse(NamedTuple):
    """`matrix (..., M, M)` is the inverse of a covariance C plus `loading (..., 1, 1)` · I."""

    matrix: torch.Tensor
    loading: torch.Tensor

    def apply(self, rows: torch.Tensor) -> torch.Tensor:
        """C⁻¹ on each of `rows (..., J, M)`, with a refinement that undoes most of the loading."""
        return (rows + self.loading * (rows @ self.matrix.mT)) @ self.matrix.mT

    def left_out(self, rows: torch.Tensor) -> torch.Tensor:
        """The mean squared error `(..., J)` with which each entry follows from its row's others."""
        precision = self.matrix.diagonal(0, -2, -1).real.unsqueeze(-2)
        return power(rows @ self.matrix.mT / precision).mean(-1)


class Dictionary:
    """The nodes' waves, or *atoms*, as the samples see them through `matrix (..., M, N)`.

    If `per_subcarrier`, the matrix has an axis K before M, and a matrix `(B, K, M, M)` stands for
    each subcarrier. Weights and forms `(B, 1, Q)` stand for all, unless the grid squints.
    """

    plane: "Dictionary | None" = None  # That of the plane waves alone, if there are others.

    def __init__(
        self, grid: DirectionGrid, matrix: torch.Tensor, per_subcarrier: bool = False
    ) -> None:
        self.grid, self.matrix, self.per_subcarrier = grid, matrix, per_subcarrier
        self._matrices = matrix if per_subcarrier else matrix.unsqueeze(-3)
        (K, M, _), Q = self._matrices.shape[-3:], grid.num_nodes
        self._identity = torch.eye(M, dtype=matrix.dtype.to_real(), device=matrix.device)
        self._atoms = self._outer = None
        if self._matrices[..., 0].numel() * Q <= _MOST_ENTRIES:
            self._atoms = grid.at_nodes(self._matrices)
        self._energies = torch.cat([power(atoms).mean(-2) for _, atoms in self._by_band()], -2)
        if self._atoms is not None and self._atoms.ndim == 3 and Q * K * M * M <= _MOST_ENTRIES:
            # A Hermitian matrix is held as its real plus its imaginary part. With the atoms' outer
            # products in that form, all frames share one real matrix product.
            x, y = self._atoms.real.mT, self._atoms.imag.mT
            outer = torch.stack([x, y], -1) @ torch.stack([x - y, x + y], -2)
            self._outer = outer.flatten(-2).squeeze(0)

    def invert(self, weights: torch.Tensor, noise: torch.Tensor) -> Inverse:
        """C⁻¹ for C = Σ weight · a aᴴ + `noise (B,)` · I over the atoms a; `weights (B, R, Q)`."""
        if self._outer is None:
            C = self._in_parts(lambda a, w: (a * w.unsqueeze(-2)) @ a.mH, weights)
        else:
            both = (weights.transpose(0, 1) / 2 @ self._outer).transpose(0, 1)
            both = both.unflatten(-1, self._identity.shape)
            C = torch.complex(both + both.mT, both - both.mT)
        # Weights have either sign, so rounding follows their size and not their sum.
        loading = _LOADING * (weights.abs() * self._energies).sum(-1)[..., None, None]
        C = C + (noise[:, None, None, None] + loading) * self._identity
        return Inverse(torch.cholesky_inverse(torch.linalg.cholesky_ex(C).L), loading)

    def quadratic_forms(self, matrices: torch.Tensor) -> torch.Tensor:
        """aᴴXa `(B, R, Q)` for each atom a and Hermitian X in `matrices (B, R, M, M)`."""
        if self._outer is None:
            forms = self._in_parts(lambda a, X: (a.conj() * (X @ a)).real.sum(-2), matrices)
        else:
            both = (matrices.real + matrices.imag).flatten(-2)
            forms = (both.transpose(0, 1) @ self._outer.mT).transpose(0, 1)
        summed = self.per_subcarrier and not self.grid.squints
        return forms.sum(1, keepdim=True) if summed else forms

    def by_direction(self, matrices: torch.Tensor) -> torch.Tensor:
        """Those forms for the directions' waves, summed over R: `(B, 1, rows, columns)`."""
        return self.summed(self.quadratic_forms(matrices))

    def summed(self, forms: torch.Tensor) -> torch.Tensor:
        """The sum `(B, 1, rows, columns)` of `forms (B, R, Q)` at each direction."""
        if not self.grid.squints:
            forms = forms.sum(1, keepdim=True)
        return self.grid.from_nodes(forms).sum(1, keepdim=True).abs()

    def correlate(self, samples: torch.Tensor) -> torch.Tensor:
        """aᴴx `(B, J, Q)` for each atom a and x in `samples (B, J, M)`."""
        rows = samples.conj().unsqueeze(2 if self.per_subcarrier else 1)
        matched = torch.einsum("...kjm,...kmn->...kjn", rows, self._matrices)
        return self.grid.at_nodes(matched).flatten(1, 2).conj().resolve_conj()

    def lmmse(self, weights: torch.Tensor, inverse: Inverse, y: torch.Tensor) -> torch.Tensor:
        """The mean of H `(B, K, N)` for the samples `y`, under `weights (B, K or 1, Q)`."""
        solved = inverse.apply(y.unsqueeze(2 if self.per_subcarrier else 1)).flatten(1, 2)
        return self.grid.superpose((weights * self.correlate(solved)).unsqueeze(2)).squeeze(2)

    def _by_band(self) -> Iterator[tuple[slice, torch.Tensor]]:
        """The atoms `(..., k, M, Q)` of a few subcarriers at a time."""
        (K, M, _), frames = self._matrices.shape[-3:], math.prod(self._matrices.shape[:-3])
        step = max(_PART // (frames * M * self.grid.num_nodes), 1)
        for start in range(0, K, step):
            part = slice(start, start + step) if K > 1 else _ALL
            if self._atoms is None:
                yield part, self.grid.at_nodes(self._matrices[..., part, :, :], part)
            else:
                yield part, self._atoms[..., part, :, :]

    def _in_parts(
        self, function: Callable[[torch.Tensor, torch.Tensor], torch.Tensor], values: torch.Tensor
    ) -> torch.Tensor:
        """`function(atoms, values (B, R, ...))`, for a few frames and subcarriers at a time."""
        bands = []
        for part, atoms in self._by_band():
            atoms, own = atoms.expand(len(values), -1, -1, -1), _of(values, part)
            entries = max(own.shape[1], atoms.shape[1]) * math.prod(atoms.shape[2:])
            step = max(_PART // entries, 1)
            bands.append(torch.cat(list(map(function, atoms.split(step), own.split(step)))))
        return torch.cat(bands, 1)


def dictionary_for(dma: DMA, sensing: Sensing) -> Dictionary:
    """That of waves which curve and squint as this array's do."""
    A, per_subcarrier = sensing.weights, sensing.per_subcarrier
    kind = BandGrid if per_subcarrier else DirectionGrid
    dictionary = Dictionary(kind(dma, A, curved=True), A, per_subcarrier)
    if len(dictionary.grid.rings) > 1:
        dictionary.plane = Dictionary(kind(dma, A), A, per_subcarrier)
    return dictionary


def on_band(dma: DMA, subcarriers: slice | None = None) -> DMA:
    """The same geometry on these of its `subcarriers`, or at the carrier alone."""
    geometry = {name: getattr(dma, name) for name in ("spacing", "carrier_frequency", "waveguide")}
    if dma.frequencies is not None and subcarriers is not None:
        geometry["frequencies"] = dma.frequencies[subcarriers]
    return DMA(dma.shape, **geometry)


def ring_curvatures(dma: DMA) -> torch.Tensor:
    """The rings' 1/r in 1/m, from 0 up; only 0 if waves from `_NEAREST` metres look plane."""
    corner = math.pi / dma.wavelength * float(dma.positions[0].square().sum())  # Radians at 1 m.
    most = min(_MOST_RINGS, _MOST_RING_ELEMENTS // dma.num_elements)
    count = max(min(1 + round(corner / _NEAREST / _RING_STEP), most), 1)
    return torch.arange(count, dtype=torch.float64, device="cpu") * _RING_STEP / max(corner, 1)


def _of(values: torch.Tensor, part: slice) -> torch.Tensor:
    return values if values.shape[1] == 1 else values[:, part]


def _padded(values: torch.Tensor, size: tuple[int, int]) -> torch.Tensor:
    rows, columns = values.shape[-2:]
    return torch.nn.functional.pad(values, (0, size[1] - columns, 0, size[0] - rows))


def _centred(count: int) -> torch.Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2


def _turned(turns: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """exp(2πj · turns) like `like`. Whole turns go first, which keeps single precision exact."""
    phases = math.tau * turns.frac().to(like.real)
    return torch.complex(phases.cos(), phases.sin())
