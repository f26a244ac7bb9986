"""Plane waves on a grid of directions, and how an array's states see them.

Any mixture of plane waves on a D × L array has a covariance that is Toeplitz along both axes. It
is therefore exactly a sum, with real weights of either sign, over only (2D − 1)(2L − 1) *nodes*:
the waves of a DFT grid. All work that grows with the number of samples is done on the nodes, and
a separable interpolation takes it to and from the directions, however many those are.
"""

import math
from typing import NamedTuple

import torch

from dmatorch._core.linalg import phase_ramp, power
from dmatorch.system.hardware import DMA

OVERSAMPLING = 4  # Directions in one beamwidth, along each axis.
_MOST_ENTRIES = 2**25  # Of one intermediate result.
_LOADING = 1e-4  # Added to a covariance's diagonal, relative to it, so that complex64 inverts it.


class Inverse(NamedTuple):
    """`matrix (..., M, M)` is the inverse of a covariance C plus `loading (..., 1, 1)` · I."""

    matrix: torch.Tensor
    loading: torch.Tensor

    def apply(self, rows: torch.Tensor) -> torch.Tensor:
        """C⁻¹ on each of `rows (..., J, M)`, with a refinement that undoes most of the loading."""
        return (rows + self.loading * (rows @ self.matrix.mT)) @ self.matrix.mT


class Axis:
    """One axis of an array, with `cells` beamwidths across the directions that it tells apart."""

    def __init__(self, count: int, spacing: float, like: torch.Tensor) -> None:
        span = min(2 * spacing, 1.0)
        self.cells = max(math.ceil(count * span - 1e-9), 1)
        points, nodes = OVERSAMPLING * self.cells, 2 * count - 1
        steps = torch.arange(max(points, nodes), dtype=torch.float64, device="cpu")
        cycles, at_nodes = span * ((steps[:points] + 0.5) / points - 0.5), steps[:nodes] / nodes
        offsets = (cycles.unsqueeze(-1) - at_nodes + 0.5) % 1 - 0.5
        self.interpolation = ((nodes * offsets).sinc() / offsets.sinc()).to(like.real)
        self.nodes = phase_ramp(at_nodes, count).to(like)
        self.waves = phase_ramp(cycles, count).to(like)
        self.cosines = (cycles / spacing * (count > 1)).to(like.real)


class DirectionGrid:
    """The directions `(rows, columns)` of an array, in the dtype and on the device of `like`."""

    def __init__(self, dma: DMA, like: torch.Tensor) -> None:
        self.shape, (between, along) = dma.shape, dma.spacing
        if dma.waveguide is None:  # Its phase slope adds to a wave's, so the sum may be anything.
            along = max(along, 0.5)
        self.rows, self.columns = Axis(dma.shape[0], between, like), Axis(dma.shape[1], along, like)
        self.size = len(self.rows.waves), len(self.columns.waves)
        self._nodes = len(self.rows.nodes), len(self.columns.nodes)

    def to_nodes(self, variances: torch.Tensor) -> torch.Tensor:
        """The nodes' weights `(..., Q)` for the directions' `variances (..., rows, columns)`."""
        return (self.rows.interpolation.mT @ (variances @ self.columns.interpolation)).flatten(-2)

    def from_nodes(self, forms: torch.Tensor) -> torch.Tensor:
        """A quadratic form aᴴXa at each direction, from its values `(..., Q)` at the nodes."""
        forms = forms.unflatten(-1, self._nodes)
        return (self.rows.interpolation @ forms) @ self.columns.interpolation.mT

    def waves(self, indices: torch.Tensor) -> torch.Tensor:
        """The waves `(..., N)` from these directions, counted row by row."""
        rows, columns = indices // self.size[1], indices % self.size[1]
        return (self.rows.waves[rows, :, None] * self.columns.waves[columns, None]).flatten(-2)

    def at_nodes(self, weights: torch.Tensor) -> torch.Tensor:
        """What `weights (..., N)` receive of each node's wave, `(..., Q)`."""
        weights = weights.unflatten(-1, self.shape)
        return (self.rows.nodes @ weights @ self.columns.nodes.mT).flatten(-2)

    def superpose(self, gains: torch.Tensor) -> torch.Tensor:
        """The channel `(..., N)` of the nodes' waves with these `gains (..., Q)`."""
        along = gains.unflatten(-1, self._nodes) @ self.columns.nodes
        return (along.mT @ self.rows.nodes).mT.flatten(-2)


class Dictionary:
    """The nodes' waves as the samples see them through `matrix (M, N)` or `(B, M, N)`.

    If `per_subcarrier`, the matrix has an axis K before M. Weights and forms `(B, 1, Q)` then
    stand for all subcarriers, and matrices `(B, K, M, M)` for each.
    """

    def __init__(
        self, grid: DirectionGrid, matrix: torch.Tensor, per_subcarrier: bool = False
    ) -> None:
        self.grid, self.matrix, self.per_subcarrier = grid, matrix, per_subcarrier
        atoms = grid.at_nodes(matrix if per_subcarrier else matrix.unsqueeze(-3))
        self._atoms, self._energies = atoms, power(atoms).mean(-2)
        K, M, Q = atoms.shape[-3:]
        self._identity = torch.eye(M, dtype=self._energies.dtype, device=atoms.device)
        self._outer = None
        if atoms.ndim == 3 and Q * K * M * M <= _MOST_ENTRIES:
            # A Hermitian matrix is held as its real plus its imaginary part. With the atoms' outer
            # products in that form, all frames share one real matrix product.
            x, y = atoms.real.movedim(-1, 0), atoms.imag.movedim(-1, 0)
            self._outer = (torch.stack([x, y], -1) @ torch.stack([x - y, x + y], -2)).flatten(1)

    def invert(self, weights: torch.Tensor, noise: torch.Tensor) -> Inverse:
        """C⁻¹ for C = Σ weight · a aᴴ + `noise (B,)` · I over the atoms a; `weights (B, R, Q)`."""
        if self._outer is None:
            C = torch.cat([(a * w.unsqueeze(-2)) @ a.mH for a, w in self._parts(weights)])
        else:
            both = (weights / 2 @ self._outer).reshape(len(weights), -1, *self._identity.shape)
            C = torch.complex(both + both.mT, both - both.mT)
        # Weights have either sign, so rounding follows their size and not their sum.
        loading = _LOADING * (weights.abs() * self._energies).sum(-1)[..., None, None]
        diagonal = (noise[:, None, None, None] + loading) * self._identity
        return Inverse(torch.linalg.inv_ex(C + diagonal).inverse, loading)

    def quadratic_forms(self, matrices: torch.Tensor) -> torch.Tensor:
        """aᴴXa `(B, R, Q)` for each atom a and Hermitian X in `matrices (B, R, M, M)`."""
        if self._outer is not None:
            both = matrices.real + matrices.imag
            return both.reshape(len(both), -1, self._outer.shape[1]) @ self._outer.mT
        forms = torch.cat([(a.conj() * (X @ a)).real.sum(-2) for a, X in self._parts(matrices)])
        return forms.sum(1, keepdim=True) if self.per_subcarrier else forms

    def correlate(self, samples: torch.Tensor) -> torch.Tensor:
        """aᴴx `(B, J, Q)` for each atom a and x in `samples (B, J, M)`."""
        if self.per_subcarrier:
            return torch.einsum("...km,...kmq->...kq", samples, self._atoms.conj())
        return samples @ self._atoms.squeeze(-3).conj()

    def lmmse(self, weights: torch.Tensor, inverse: Inverse, y: torch.Tensor) -> torch.Tensor:
        """The mean of H `(B, K, N)` if all subcarriers of `y` have the `weights (B, 1, Q)`."""
        solved = inverse.apply(y.unsqueeze(2 if self.per_subcarrier else 1)).flatten(1, 2)
        return self.grid.superpose(weights * self.correlate(solved))

    def _parts(self, values: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The atoms and `values (B, R, ...)` of a few frames at a time."""
        atoms = self._atoms.expand(len(values), -1, -1, -1)
        entries = max(values.shape[1], atoms.shape[1]) * math.prod(atoms.shape[2:])
        step = max(1, _MOST_ENTRIES // entries)
        return list(zip(atoms.split(step), values.split(step), strict=True))
