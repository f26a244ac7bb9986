"""The paper's two benchmarks. With FᴴF = P·I each update is a matched filter and a division."""

from dataclasses import dataclass
from functools import partial

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers._als import (
    MAX_ITERATIONS,
    TOLERANCE,
    Factors,
    Filtered,
    correlate,
    iterate,
    random_start,
    split_rank_one,
)
from dmatorch.receivers._batching import Problem, solve_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._symbols import remove_symbols


@dataclass(frozen=True, kw_only=True, eq=False)
class SeparatedEstimate(Estimate):
    """An estimate from an oracle, which gives H and m on their own."""

    channel: torch.Tensor
    waveguide: torch.Tensor


def semi_unitary_als(
    y: torch.Tensor,
    training_matrix: torch.Tensor,
    pilots: torch.Tensor,
    *,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Estimate:
    """`als` without inversions: data-aided, or pilot-aided when every symbol is a pilot.

    The pilot-aided updates never move m from its start, since H takes up any scale at once. All
    that it knows of m comes from removing the ambiguity afterwards.
    """
    F = _check_orthogonal(training_matrix)
    solver = partial(_solve, max_iterations=max_iterations, tolerance=tolerance)
    return solve_frames(solver, y, F, pilots, init=random_start(y, F, None))


def semi_unitary_oracle(
    y: torch.Tensor,
    training_matrix: torch.Tensor,
    pilots: torch.Tensor,
    true_channel: torch.Tensor,
    true_mixed_symbols: torch.Tensor,
) -> SeparatedEstimate:
    """The paper's formulas as printed, for frames `(B, K, T, P)`: H given X, and X given H."""
    F = _check_orthogonal(training_matrix)
    filtered = Filtered((y @ F.conj()).transpose(1, 2), F.mH @ F)
    H, X = _update(filtered, true_mixed_symbols, axis=1), _update(filtered, true_channel, axis=2)
    _, s, valid = split_rank_one(true_channel, X, pilots)
    m = remove_symbols(X, s)
    G = H * m.unsqueeze(1)
    error = y - (G @ F.mT).unsqueeze(2) * s[:, None, :, None]
    return SeparatedEstimate(
        effective_channel=G,
        symbols=s,
        residual=(power(error).sum((1, 2, 3)) / power(y).sum((1, 2, 3))).sqrt(),
        iterations=torch.ones_like(valid, dtype=torch.int64),
        valid=valid,
        channel=H,
        waveguide=m,
    )


def _solve(problem: Problem, max_iterations: int, tolerance: float) -> Estimate:
    X, step = problem.init, _data_aided_step
    assert X is not None
    if problem.pilots.shape[-1] == X.shape[1]:
        X, step = problem.pilots.unsqueeze(-1) * X[:, :1], _pilot_aided_step
    H, X, residual, iterations = iterate(problem, step, X, max_iterations, tolerance)
    G, s, found = split_rank_one(H, X, problem.pilots)
    return problem.estimate(G, s, residual, iterations, found)


def _data_aided_step(filtered: Filtered, X: torch.Tensor) -> Factors:
    H = _update(filtered, X, axis=1)
    return _factors(filtered, H, _update(filtered, H, axis=2))


def _pilot_aided_step(filtered: Filtered, X: torch.Tensor) -> Factors:
    H, s = _update(filtered, X, axis=1), X[..., 0]  # Every column of X is a multiple of the pilots.
    m = remove_symbols(_update(filtered, H, axis=2), s)
    return _factors(filtered, H, s.unsqueeze(-1) * m.unsqueeze(1))


def _factors(filtered: Filtered, H: torch.Tensor, X: torch.Tensor) -> Factors:
    return Factors(H, X, X * (_gains(filtered) * power(H).sum(1)).unsqueeze(1))


def _update(filtered: Filtered, other: torch.Tensor, axis: int) -> torch.Tensor:
    energy = nonzero(_gains(filtered) * power(other).sum(1))
    return correlate(filtered.Z, other, axis) / energy.unsqueeze(1)


def _gains(filtered: Filtered) -> torch.Tensor:
    return filtered.gram.diagonal(dim1=-2, dim2=-1).real


def _check_orthogonal(F: torch.Tensor) -> torch.Tensor:
    gram = F.mH @ F
    leak = (gram - torch.diag_embed(gram.diagonal(dim1=-2, dim2=-1))).abs().max() / gram.abs().max()
    if not leak < 1e-4:
        raise ValueError(f"the benchmarks need orthogonal columns, got an overlap of {leak:.2g}")
    return F
