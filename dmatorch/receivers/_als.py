"""The paper's Algorithm 1 and its benchmarks: alternating least squares, then a rank-one split.

The model is y[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n] with X = s mᵀ. After one matched filter, each
update is an N × N system, and no Khatri-Rao product is formed.
"""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
import torch

from dmatorch._core.checks import check_complex, check_non_negative, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, norm, power, solve_hermitian
from dmatorch.receivers._batching import Problem, receive, where_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._rank_one import fit_channel, relative_residual
from dmatorch.receivers._symbols import Symbols, fit_symbols, remove_symbols
from dmatorch.system import Constellation, Sensing, as_sensing

MAX_ITERATIONS, TOLERANCE = 100, 1e-4
# The benchmarks have a diagonal FᴴF, and the pilot-aided one knows all symbols.
Benchmark = Literal["data-aided", "pilot-aided"] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class SeparatedEstimate(Estimate):
    """An estimate from an oracle, which gives H and m on their own."""

    channel: torch.Tensor
    waveguide: torch.Tensor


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
    check_limit("max_iterations", max_iterations, "iterations")
    solver = partial(_solve, int(max_iterations), check_non_negative("tolerance", tolerance), None)
    T, N = check_complex("y", y, "KTP").shape[-2], as_sensing(training_matrix).num_elements
    if init is None:
        init = _random_start(T, N, generator)
    elif check_complex("init", init, "TN").shape[-2:] != (T, N):
        raise ValueError(f"init must have shape (..., {T}, {N}), got {tuple(init.shape)}")
    pilots = check_complex("pilots", pilots, "T")
    return receive(solver, y, training_matrix, pilots, "gram", init=init)


def semi_unitary_als(
    y: torch.Tensor, F: torch.Tensor, pilots: torch.Tensor, *, tolerance: float = TOLERANCE
) -> Estimate:
    """`als` without inversions: data-aided, or pilot-aided when every symbol is a pilot.

    The pilot-aided updates never move m from its start, since H takes up any scale at once. All
    that it knows of m comes from removing the ambiguity afterwards.
    """
    X = _random_start(y.shape[-2], len(_diagonal_gram(F).mT), None).to(y)
    benchmark: Benchmark = "data-aided"
    if pilots.shape[-1] == len(X):
        X, benchmark = pilots.unsqueeze(-1) * X[0], "pilot-aided"
    solver = partial(_solve, MAX_ITERATIONS, tolerance, benchmark)
    return receive(solver, y, F, pilots, "gram", init=X)


def semi_unitary_oracle(
    y: torch.Tensor,
    F: torch.Tensor,
    pilots: torch.Tensor,
    true_H: torch.Tensor,
    true_X: torch.Tensor,
) -> SeparatedEstimate:
    """The paper's formulas as printed, for frames `(B, K, T, P)`: H given X, and X given H."""
    updates = Updates((y @ F.conj()).transpose(1, 2), _diagonal_gram(F), "data-aided")
    (H, _), (X, _) = updates.solve(true_X, axis=1), updates.solve(true_H, axis=2)
    _, s, valid = _split(true_H, X, pilots)
    m = remove_symbols(X, s)
    G = H * m.unsqueeze(1)
    return SeparatedEstimate(
        effective_channel=G,
        symbols=s,
        residual=norm(y - (G @ F.mT).unsqueeze(2) * s[:, None, :, None], 3) / norm(y, 3),
        iterations=torch.ones_like(valid, dtype=torch.int64),
        valid=valid,
        channel=H,
        waveguide=m,
    )


def solve_unrolled(problem: Problem, depth: int, constellation: Constellation | None) -> Estimate:
    """`depth` of the paper's steps, from an X whose every column is the closed form's symbols."""
    rows = problem.factors.project(problem.y).transpose(1, 2).contiguous()
    updates = Updates(problem.factors.matched_filter(rows), problem.sensing.gram(), None)
    s, found = fit_symbols(rows := rows.flatten(2), problem.pilots)
    estimate = _iterate(problem, updates, s.unsqueeze(-1), found, depth, 0)
    if constellation is None:
        return estimate
    symbols = Symbols(problem, rows, estimate.symbols, constellation)
    return fit_channel(problem, rows, symbols, estimate.valid, depth)


class Fit(NamedTuple):
    """`H (B, K, N)` and `X (B, T, N)`, with each frame's residual and count of iterations."""

    H: torch.Tensor
    X: torch.Tensor
    residual: torch.Tensor
    iterations: torch.Tensor


class Updates(NamedTuple):
    """Least squares on `Z (B, T, K, N)` = y · conj(F), with `gram` = FᴴF for all frames or each."""

    Z: torch.Tensor
    gram: torch.Tensor
    benchmark: Benchmark

    def solve(self, other: torch.Tensor, axis: int) -> tuple[torch.Tensor, torch.Tensor]:
        """One factor given the `other`, whose rows run along `axis` of Z, and its right-hand side.

        An X of one column stands for N equal ones.
        """
        right = (self.Z * other.contiguous().conj().resolve_conj().unsqueeze(3 - axis)).sum(axis)
        if self.benchmark is not None:
            gains = self.gram.diagonal(dim1=-2, dim2=-1).real * power(other).sum(1)
            return right / nonzero(gains).unsqueeze(1), right
        if other.shape[-1] == 1:  # Then all frames share one matrix, up to scale.
            return right @ torch.linalg.inv_ex(self.gram).inverse.mT / (other.mH @ other), right
        return solve_hermitian((other.mH @ other) * self.gram, right), right

    def run(self, problem: Problem, X: torch.Tensor, count: int) -> Fit:
        """`count` times, fit H to X and then X to that H."""
        for _ in range(count):
            H, _ = self.solve(X, axis=1)
            X, right = self.solve(H, axis=2)
            if self.benchmark == "pilot-aided":
                X = problem.pilots.unsqueeze(-1) * remove_symbols(X, problem.pilots).unsqueeze(1)
        explained = (X.conj() * right).real.sum((1, 2))
        residual = relative_residual(problem, H, X, (problem.energy - explained) / problem.energy)
        return Fit(H, X, residual, torch.full_like(residual, count, dtype=torch.int64))

    def converge(self, problem: Problem, fit: Fit, most: int, tolerance: float) -> Fit:
        """Go on from `fit` for at `most` so many iterations, until each frame stops improving."""
        running = torch.ones_like(fit.residual, dtype=torch.bool)
        for left in reversed(range(most)):
            new = self.run(problem, fit.X, 1)._replace(iterations=fit.iterations + 1)
            improved = fit.residual - new.residual > tolerance * fit.residual
            fit = Fit(*map(partial(where_frames, running), new, fit))
            running = running & improved
            if is_eager(running) and running.sum() <= 0.75 * len(running):
                if not running.any():
                    break
                # The others go on alone, so that finished frames cost nothing.
                gram = self.gram if self.gram.ndim == 2 else self.gram[running]
                rest = self._replace(Z=self.Z[running], gram=gram).converge(
                    problem.select(running), Fit(*map(itemgetter(running), fit)), left, tolerance
                )
                return Fit(*(a.index_put((running,), b) for a, b in zip(fit, rest, strict=True)))
        return fit


def _solve(count: int, tolerance: float, benchmark: Benchmark, problem: Problem) -> Estimate:
    rows = problem.factors.project(problem.y).transpose(1, 2).contiguous()
    updates = Updates(problem.factors.matched_filter(rows), problem.sensing.gram(), benchmark)
    size = problem.init.detach().abs().amax(1, keepdim=True)
    usable = size.isfinite() & (size > 0)
    X = problem.init.where(usable, 1)
    return _iterate(problem, updates, X, usable.flatten(1).all(1), count, tolerance)


def _iterate(
    problem: Problem,
    updates: Updates,
    X: torch.Tensor,
    started: torch.Tensor,
    count: int,
    tolerance: float,
) -> Estimate:
    """Both of the paper's stages from X, for the frames that have `started`."""
    X = X / X.detach().abs().amax(1, keepdim=True)
    if tolerance == 0:
        fit = updates.run(problem, X, count)
    else:
        fit = updates.converge(problem, updates.run(problem, X, 1), count - 1, tolerance)
    G, s, found = _split(fit.H, fit.X, problem.pilots)
    return Estimate(
        effective_channel=G,
        symbols=s,
        residual=fit.residual,
        iterations=fit.iterations,
        valid=started & found,
    )


def _split(H: torch.Tensor, X: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """G, s and which frames gave them, from X ≈ s mᵀ.

    H's columns go to unit norm first, so the result does not depend on how the start happened
    to share each column's scale between H and X.
    """
    energy = power(H).sum(1, keepdim=True)
    s, found = fit_symbols(X * nonzero(energy).sqrt() * (energy > 0), pilots)
    return H * remove_symbols(X, s).unsqueeze(1), s, found


def _random_start(T: int, N: int, generator: torch.Generator | None) -> torch.Tensor:
    """One Gaussian X for all frames, the same in either precision."""
    if generator is None:  # NumPy's draw is a constant to `vmap`, which refuses PyTorch's.
        pairs = np.random.default_rng(0).normal(size=(T, N, 2))
        return torch.view_as_complex(torch.from_numpy(pairs))
    return torch.randn(T, N, dtype=torch.complex64, generator=generator, device=generator.device)


def _diagonal_gram(F: torch.Tensor) -> torch.Tensor:
    gram = F.mH @ F
    if not (leak := gram.triu(1).abs().max() / gram.abs().max()) < 1e-4:
        raise ValueError(f"the benchmarks need orthogonal columns, got an overlap of {leak:.2g}")
    return gram
