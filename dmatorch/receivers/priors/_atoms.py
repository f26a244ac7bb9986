"""Plane waves on a grid of directions, and how an array's states see them.

Any mixture of plane waves on a D × L array has a covariance that is Toeplitz along both axes. It
is therefore exactly a sum, with real weights of either sign, over only (2D − 1)(2L − 1) *nodes*:
the waves of a DFT grid. All work that grows with the number of samples is done on the nodes, and
a separable interpolation takes it to and from the directions, however many those are.
"""

import math

import torch

from dmatorch._core.linalg import phase_ramp, power

OVERSAMPLING = 4  # Directions in one beamwidth, along each axis.
_MOST_ENTRIES = 2**25  # Of one intermediate result.


class Axis:
    """One axis of an array, with `cells` beamwidths across the directions that it tells apart."""

    def __init__(self, count: int, spacing: float, like: torch.Tensor) -> None:
        real = {"dtype": torch.float64, "device": "cpu"}
        span = min(2 * spacing, 1.0)
        self.cells = math.ceil(count * span - 1e-9)
        points, nodes = OVERSAMPLING * self.cells, 2 * count - 1
        cycles = span * ((torch.arange(points, **real) + 0.5) / points - 0.5)  # type: ignore[call-overload]
        at_nodes = torch.arange(nodes, **real) / nodes  # type: ignore[call-overload]
        offsets = (cycles.unsqueeze(-1) - at_nodes + 0.5) % 1 - 0.5
        self.interpolation = ((nodes * offsets).sinc() / offsets.sinc()).to(like.real)
        self.nodes = phase_ramp(at_nodes, count).to(like)
        self.waves = phase_ramp(cycles, count).to(like)
        self.cosines = (cycles / spacing * (count > 1)).to(like.real)


class Grid:
    """The directions `(rows, columns)` of an array, in the dtype and on the device of `like`."""

    def __init__(
        self, shape: tuple[int, int], spacing: tuple[float, float], like: torch.Tensor
    ) -> None:
        self.shape = shape
        self.rows, self.columns = (Axis(*axis, like) for axis in zip(shape, spacing, strict=True))
        self.size = len(self.rows.waves), len(self.columns.waves)
        self._nodes = len(self.rows.nodes), len(self.columns.nodes)

    def to_nodes(self, variances: torch.Tensor) -> torch.Tensor:
        """The nodes' weights `(..., Q)` for the directions' `variances (..., rows, columns)`."""
        return (self.rows.interpolation.mT @ (variances @ self.columns.interpolation)).flatten(-2)

    def from_nodes(self, forms: torch.Tensor) -> torch.Tensor:
        """A quadratic form aᴴXa at each direction, from its values `(..., Q)` at the nodes."""
        forms = forms.unflatten(-1, self._nodes)
        return (self.rows.interpolation @ forms) @ self.columns.interpolation.mT

    def at_nodes(self, weights: torch.Tensor) -> torch.Tensor:
        """What `weights (..., N)` receive of each node's wave, `(..., Q)`."""
        weights = weights.unflatten(-1, self.shape)
        return (self.rows.nodes @ weights @ self.columns.nodes.mT).flatten(-2)

    def superpose(self, gains: torch.Tensor) -> torch.Tensor:
        """The channel `(..., N)` of the nodes' waves with these `gains (..., Q)`."""
        along = gains.unflatten(-1, self._nodes) @ self.columns.nodes
        return (along.mT @ self.rows.nodes).mT.flatten(-2)


class Dictionary:
    """The nodes' waves as the samples see them through `matrix (M, N)` or `(B, M, N)`."""

    def __init__(self, grid: Grid, matrix: torch.Tensor) -> None:
        self.grid, self.matrix, self.atoms = grid, matrix, grid.at_nodes(matrix)
        self.energies = power(self.atoms).mean(-2)
        self._outer = None
        M, Q = self.atoms.shape[-2:]
        if matrix.ndim == 2 and Q * M * M <= _MOST_ENTRIES:
            # A Hermitian matrix is held as its real plus its imaginary part. With the atoms' outer
            # products in that form, all frames share one real matrix product.
            x, y = self.atoms.real.mT, self.atoms.imag.mT
            self._outer = (torch.stack([x, y], -1) @ torch.stack([x - y, x + y], -2)).flatten(1)

    def covariance(self, weights: torch.Tensor) -> torch.Tensor:
        """Σ weight · a aᴴ `(B, R, M, M)` over the atoms a, for `weights (B, R, Q)`."""
        if self._outer is None:
            return torch.cat([(a * w.unsqueeze(-2)) @ a.mH for a, w in self._parts(weights)])
        both = (weights / 2 @ self._outer).unflatten(-1, (len(self.atoms), -1))
        return torch.complex(both + both.mT, both - both.mT)

    def quadratic_forms(self, matrices: torch.Tensor) -> torch.Tensor:
        """aᴴXa `(B, R, Q)` for each atom a and Hermitian X in `matrices (B, R, M, M)`."""
        if self._outer is None:
            return torch.cat([(a.conj() * (X @ a)).real.sum(-2) for a, X in self._parts(matrices)])
        return (matrices.real + matrices.imag).flatten(-2) @ self._outer.mT

    def correlate(self, samples: torch.Tensor) -> torch.Tensor:
        """aᴴx `(B, J, Q)` for each atom a and x in `samples (B, J, M)`."""
        return samples @ self.atoms.conj()

    def _parts(self, values: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The atoms and `values (B, R, ...)` of a few frames at a time."""
        atoms = self.atoms.expand(len(values), -1, -1).unsqueeze(1)
        step = max(1, _MOST_ENTRIES // (values.shape[1] * math.prod(atoms.shape[2:])))
        return list(zip(atoms.split(step), values.split(step), strict=True))
