"""Batched linear algebra whose gradients stay finite on exactly rank-one or zero input."""

import math
from typing import Any

import torch

from dmatorch._core.checks import is_eager, within

# Each round raises a matrix to the 8th power, so these resolve eigenvalues that differ by 0.5%.
_MAX_ROUNDS = 4


def norm(values: torch.Tensor, num_axes: int) -> torch.Tensor:
    """The Euclidean norm over the last `num_axes` axes; faster than PyTorch's complex one."""
    pairs = torch.view_as_real(values.resolve_conj())
    return torch.linalg.vector_norm(pairs, 2, (-5, -4, -3, -2, -1)[4 - num_axes :])


def energy(values: torch.Tensor, num_axes: int) -> torch.Tensor:
    """Σ |values|² over the last `num_axes` axes."""
    size = norm(values, num_axes)
    return size * size


def power(values: torch.Tensor) -> torch.Tensor:
    """|values|², entry by entry."""
    return (values * values.conj()).real


def scaled(values: torch.Tensor, factor: torch.Tensor | float) -> torch.Tensor:
    """Complex `values (B, ...)` times a real `factor (B,)`, or a number."""
    if isinstance(factor, float):
        return values * factor
    pairs = torch.view_as_real(values.resolve_conj())
    return torch.view_as_complex(pairs * factor.reshape(-1, *[1] * values.ndim))


def at_least(values: Any, floor: Any) -> Any:
    """The larger of the two, for tensors or for numbers."""
    return max(values, floor) if isinstance(values, float) else values.clamp_min(floor)


def nonzero(denominator: torch.Tensor) -> torch.Tensor:
    """A non-negative `denominator`, with 1 wherever dividing by it could overflow."""
    return torch.where(denominator > torch.finfo(denominator.dtype).tiny ** 0.5, denominator, 1)


def leading_projector(gram: torch.Tensor) -> torch.Tensor:
    """For positive semi-definite matrices `(B, n, n)`, one whose square is v vᴴ at a scale from
    0.01 to 1, with v the leading eigenvector.

    Repeated squaring replaces `eigh`, whose gradient is infinite at repeated eigenvalues such
    as the zeros of a noiseless frame.
    """
    number = torch.finfo(gram.dtype)
    # At unit trace, an 8th power whose trace is above this has a second eigenvalue so small that
    # its square leaves only rounding of it.
    converged = (1 + number.eps ** (1 / 16)) ** -7
    eager = is_eager(gram)
    single = eager and gram.shape[0] == 1

    def trace(matrix: torch.Tensor) -> Any:
        total = matrix[0].trace().item() if single else matrix.detach().diagonal(0, 1, 2).sum(1)
        return at_least(total.real, number.tiny**0.5)

    matrix, size = gram, trace(gram)
    for _ in range(_MAX_ROUNDS):
        matrix = torch.linalg.matrix_power(scaled(matrix, 1 / size), 8)
        size = trace(matrix)
        if eager and within(size, converged, math.inf):
            return matrix
    return scaled(matrix, 1 / size)


def solve_hermitian(matrix: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    """Solve `matrix` · x = row for each of `rows (..., r, n)`; the matrices are semi-definite."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    # A ridge far below rounding for a live element, and enough to solve for a dead one.
    trace = nonzero(diagonal.detach().real.sum(-1, keepdim=True))
    diagonal = diagonal + torch.finfo(matrix.dtype).eps ** 2 * trace
    return torch.linalg.solve_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1), rows.mT).result.mT


def unit_power(channels: torch.Tensor) -> torch.Tensor:
    """Scale each frame of `(frames, K, N)`, none of them zero, to unit mean power."""
    # Dividing real pairs by their peak first keeps the squares from overflow and underflow.
    pairs = torch.view_as_real(channels.resolve_conj().contiguous())
    pairs = pairs / pairs.abs().amax(dim=(1, 2, 3), keepdim=True)
    power = 2 * pairs.square().mean(dim=(1, 2, 3), keepdim=True)
    return torch.view_as_complex(pairs / power.sqrt())


def phase_ramp(cycles: torch.Tensor, length: int) -> torch.Tensor:
    """exp(2πj · cycles · i) for i from 0 to `length` − 1, along a new last axis."""
    steps = torch.arange(length, dtype=cycles.dtype, device=cycles.device)
    phase = cycles.unsqueeze(-1) * (2 * math.pi * steps)
    return torch.complex(phase.cos(), phase.sin())
