"""Batched linear algebra whose gradients stay finite on exactly rank-one or zero input."""

import math

import torch

from dmatorch._core.checks import is_eager

# Each squaring doubles the power, so this many resolve eigenvalues that differ by 0.5%.
_MAX_SQUARINGS = 12


def norm(values: torch.Tensor, num_axes: int) -> torch.Tensor:
    """The Euclidean norm over the last `num_axes` axes; faster than PyTorch's complex one."""
    pairs = torch.view_as_real(values.resolve_conj())
    return torch.linalg.vector_norm(pairs, dim=tuple(range(-num_axes - 1, 0)))


def power(values: torch.Tensor) -> torch.Tensor:
    """|values|², entry by entry."""
    return (values * values.conj()).real


def scaled(values: torch.Tensor, factor: torch.Tensor) -> torch.Tensor:
    """Complex `values (B, ...)` times a real `factor (B,)`."""
    pairs = torch.view_as_real(values.resolve_conj())
    return torch.view_as_complex(pairs * factor.reshape(-1, *[1] * values.ndim))


def nonzero(denominator: torch.Tensor) -> torch.Tensor:
    """A non-negative `denominator`, with 1 wherever dividing by it could overflow."""
    return torch.where(denominator > torch.finfo(denominator.dtype).tiny ** 0.5, denominator, 1)


def leading_eigenvector(gram: torch.Tensor) -> torch.Tensor:
    """The leading eigenvector `(B, n)` of positive semi-definite matrices, at some scale.

    Repeated squaring replaces `eigh`, whose gradient is infinite at repeated eigenvalues such
    as the zeros of a noiseless frame.
    """
    eps = torch.finfo(gram.dtype).eps
    matrix = scaled(gram, 1 / nonzero(_trace(gram)))
    for _ in range(_MAX_SQUARINGS):
        matrix = matrix @ matrix
        purity = _trace(matrix)
        # 1 − purity is twice the other eigenvalues' share before this squaring. The squaring and
        # the product below raise that share to the fourth power.
        if is_eager(purity) and not ((purity < 1 - eps**0.25) & (purity > 0)).any():
            break
        matrix = scaled(matrix, 1 / nonzero(purity))
    strongest = matrix.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    column = matrix.gather(-1, strongest[:, None, None].expand(-1, matrix.shape[-1], 1))
    return (matrix * column.mT).sum(-1)


def solve_hermitian(matrix: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    """Solve `matrix` · x = row for each of `rows (..., r, n)`; the matrices are semi-definite."""
    # Far below rounding for a live element, and enough to solve for a dead one.
    ridge = torch.finfo(matrix.dtype).eps ** 2 * nonzero(_trace(matrix.detach()))
    diagonal = matrix.diagonal(dim1=-2, dim2=-1) + ridge.unsqueeze(-1)
    return torch.linalg.solve_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1), rows.mT).result.mT


def _trace(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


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
