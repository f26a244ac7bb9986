"""The paper's Algorithm 1: alternating least squares, then the rank-one split of X.

The model is y[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n] with X = s mᵀ. After one matched filter, each
update is an N × N system, and no Khatri-Rao product is formed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from dmatorch._core.checks import check_complex, check_non_negative, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, power, solve_hermitian
from dmatorch.receivers._batching import Problem, solve_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._rank_one import fit_channel, relative_residual
from dmatorch.receivers._symbols import fit_symbols, remove_symbols
from dmatorch.system import Constellation, Sensing, as_sensing

MAX_ITERATIONS = 100
TOLERANCE = 1e-4


class Filtered(NamedTuple):
    """`Z (B, T, K, N)` = y · conj(F), and `gram` = FᴴF, `(N, N)` or `(B, N, N)`."""

    Z: torch.Tensor
    gram: torch.Tensor


class Factors(NamedTuple):
    """`H (B, K, N)`, `X (B, T, N)`, and the right-hand side `correlation` of X's last update."""

    H: torch.Tensor
    X: torch.Tensor
    correlation: torch.Tensor

    @property
    def explained(self) -> torch.Tensor:
        """The energy `(B,)` of the modelled frame."""
        return (self.X.conj() * self.correlation).real.sum((1, 2))


Step = Callable[[Filtered, torch.Tensor], Factors]


def als(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor,
    *,
    init: torch.Tensor | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    generator: torch.Generator | None = None,
) -> Estimate:
    """The ALS-PARAFAC receiver of arXiv 2506.12639, Algorithm 1.

    Stage one alternates between H and X = s mᵀ with F fixed and X left free. Stage two splits X
    at rank one, and the pilots fix the scale.

    Args:
        y: frames `(..., K, T, P)`.
        training_matrix: F `(P, N)` or `(..., P, N)`, of full column rank; or a `Sensing` whose
            weights are the same on all subcarriers.
        pilots: the known first symbols `(..., 1 to T)`.
        init: the first X `(..., T, N)`. By default one random draw serves all frames.
        max_iterations: the most iterations that a frame gets.
        tolerance: a frame stops when an iteration lowers its `residual` by less than this share
            of it. 0 runs every iteration.
        generator: draws the start; a fixed seed by default, so that calls repeat.
    """
    solver = partial(
        _solve,
        max_iterations=check_limit("max_iterations", max_iterations, "iterations"),
        tolerance=check_non_negative("tolerance", tolerance),
    )
    if init is None:
        init = random_start(y, training_matrix, generator)
    return solve_frames(solver, y, training_matrix, check_complex("pilots", pilots, "T"), init=init)


def solve_unrolled(problem: Problem, depth: int, constellation: Constellation | None) -> Estimate:
    """`depth` of the paper's steps, from an X whose every column is the closed form's symbols."""
    filtered, rows = _matched_filter(problem)
    s, started = fit_symbols(rows, problem.pilots)
    X = (s / s.detach().abs().amax(1, keepdim=True)).unsqueeze(-1)
    for _ in range(depth):
        H, X, _ = factors = als_step(filtered, X)
    G, s, found = split_rank_one(H, X, problem.pilots)
    found = started & found
    if constellation is not None:
        return fit_channel(problem, rows, s, found, depth, constellation)
    residual = relative_residual(problem, H, X, factors.explained)
    return problem.estimate(G, s, residual, depth, found)


def correlate(Z: torch.Tensor, factor: torch.Tensor, axis: int) -> torch.Tensor:
    """Σ Z · conj(`factor`) over `axis` 1 or 2 of `Z (B, T, K, N)`, element by element."""
    return (Z * factor.contiguous().conj().resolve_conj().unsqueeze(3 - axis)).sum(axis)


def als_step(filtered: Filtered, X: torch.Tensor) -> Factors:
    """Fit H to X, then X to that H. An X of one column stands for N equal ones."""
    H, _ = _update(filtered, X, axis=1)
    return Factors(H, *_update(filtered, H, axis=2))


def split_rank_one(
    H: torch.Tensor, X: torch.Tensor, pilots: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """G, s and which frames gave them, from X ≈ s mᵀ.

    H's columns go to unit norm first, so the result does not depend on how the start happened
    to share each column's scale between H and X.
    """
    energy = power(H).sum(1, keepdim=True)
    s, found = fit_symbols(X * nonzero(energy).sqrt() * (energy > 0), pilots)
    return H * remove_symbols(X, s).unsqueeze(1), s, found


def _update(
    filtered: Filtered, other: torch.Tensor, axis: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """One factor's least-squares value given the `other`, whose rows run along `axis` of Z."""
    Z, gram = filtered
    correlation = correlate(Z, other, axis)
    if other.shape[-1] == 1:  # Then all frames share one matrix, up to scale.
        energy = other.mH @ other
        return correlation @ torch.linalg.inv_ex(gram).inverse.mT / energy, correlation
    return solve_hermitian((other.mH @ other) * gram, correlation), correlation


def random_start(
    y: torch.Tensor, F: torch.Tensor | Sensing, generator: torch.Generator | None
) -> torch.Tensor:
    """One Gaussian X `(T, N)` for all frames, the same in either precision."""
    T = check_complex("y", y, "KTP").shape[-2]
    N = as_sensing(F).num_elements
    if generator is None:  # NumPy's draw is a constant to `vmap`, which refuses PyTorch's.
        return torch.view_as_complex(
            torch.from_numpy(np.random.default_rng(0).normal(size=(T, N, 2)))
        )
    return torch.randn(T, N, dtype=torch.complex64, generator=generator, device=generator.device)


def iterate(
    problem: Problem, step: Step, X: torch.Tensor, max_iterations: int, tolerance: float
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """Repeat `step` from X, and return each frame's H, X, residual and count of iterations."""
    filtered = _matched_filter(problem)[0]
    new = step(filtered, X)
    iterations = torch.ones_like(problem.energy, dtype=torch.int64)
    if tolerance == 0:
        for _ in range(max_iterations - 1):
            new = step(filtered, new.X)
    H, X = new.H, new.X
    residual = relative_residual(problem, H, X, new.explained)
    if tolerance == 0:
        return H, X, residual, max_iterations * iterations

    running = torch.ones_like(iterations, dtype=torch.bool)
    place = torch.arange(X.shape[0], device=X.device)
    finished = []
    for _ in range(max_iterations - 1):
        new = step(filtered, X)
        new_residual = relative_residual(problem, new.H, new.X, new.explained)
        improved = residual - new_residual > tolerance * residual
        H = torch.where(running[:, None, None], new.H, H)
        X = torch.where(running[:, None, None], new.X, X)
        residual = torch.where(running, new_residual, residual)
        iterations = iterations + running
        running = running & improved
        if is_eager(running) and running.sum() <= 0.75 * len(running):  # Set finished frames aside.
            state = (place, H, X, residual, iterations)
            finished.append([value[~running] for value in state])
            place, H, X, residual, iterations = (value[running] for value in state)
            problem = problem.select(running)
            gram = filtered.gram if filtered.gram.ndim == 2 else filtered.gram[running]
            filtered, running = Filtered(filtered.Z[running], gram), running[running]
            if len(running) == 0:
                break
    finished.append([place, H, X, residual, iterations])
    place, H, X, residual, iterations = (torch.cat(parts) for parts in zip(*finished, strict=True))
    order = place.argsort()
    return H[order], X[order], residual[order], iterations[order]


def _solve(problem: Problem, max_iterations: int, tolerance: float) -> Estimate:
    X = problem.init
    assert X is not None
    peak = X.detach().abs().amax(1, keepdim=True)
    usable = peak.isfinite() & (peak > 0)
    started = usable.flatten(1).all(1)
    X = torch.where(usable, X, 1) / torch.where(usable, peak, 1)
    H, X, residual, iterations = iterate(problem, als_step, X, max_iterations, tolerance)
    G, s, found = split_rank_one(H, X, problem.pilots)
    return problem.estimate(G, s, residual, iterations, found & started)


def _matched_filter(problem: Problem) -> tuple[Filtered, torch.Tensor]:
    """Also the frames `(B, T, K·N)` on an orthonormal basis of F's columns."""
    rows = problem.factors.project(problem.y).transpose(1, 2).contiguous()
    return Filtered(problem.factors.matched_filter(rows), problem.sensing.gram()), rows.flatten(2)
