"""The paper's frame, with one symbol on all subcarriers, so that it is rank one plus noise.

A closed loop sends its frames one by one, and there an operation on a tensor costs more than its
arithmetic. So least squares holds the energies of a frame that is `alone` as floats.
"""

import math
from functools import partial
from typing import Any

import torch

from dmatorch._core.checks import check_complex, is_eager
from dmatorch._core.linalg import at_least, energy, nonzero, norm, power, scaled
from dmatorch.receivers._batching import Problem, receive
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._loop import alternate
from dmatorch.receivers._symbols import (
    ROUNDING,
    Symbols,
    check_constellation,
    fit_symbols,
    noise_freedom,
    remove_symbols,
)
from dmatorch.receivers.priors import Posterior, TrainedFor
from dmatorch.system import Constellation, Sensing


def closed_form(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor,
    *,
    constellation: Constellation | None = None,
) -> Estimate:
    """The maximum-likelihood G and s for unconstrained symbols, with no alternation.

    Projected on an orthonormal basis of F's columns, the T × KN unfolding of a frame is rank one
    plus white noise; its leading pair gives s and G. With a `constellation`, the symbols are
    decided and G is fitted again to the decisions, in frames whose symbols lie on it.

    Args:
        y: frames `(..., K, T, M)`.
        training_matrix: F `(P, N)` or `(..., P, N)`, of full column rank, or a `Sensing`. One
            `Sensing` that serves many calls is factorised only once.
        pilots: the known first symbols `(..., 1 to T)`.
    """
    check_constellation(constellation)
    solver = partial(solve_least_squares, depth=0, constellation=constellation)
    return receive(solver, y, training_matrix, check_complex("pilots", pilots, "T"), "matrix")


def solve_least_squares(
    problem: Problem, depth: int, constellation: Constellation | None
) -> Estimate:
    """The fixed point of least-squares steps, at which they stay for any `depth`."""
    rows = problem.factors.project(problem.y).transpose(1, 2).flatten(2)
    s, found = fit_symbols(rows, problem.pilots)
    return fit_channel(problem, rows, Symbols(problem, rows, s, constellation), found, depth)


def fit_channel(
    problem: Problem, rows: torch.Tensor, symbols: Symbols, found: torch.Tensor, depth: int
) -> Estimate:
    """The least-squares G for projected `rows (B, T, K·N)` that carry these `symbols`."""
    (B, K, T, M), width, factors = problem.y.shape, rows.shape[2], problem.factors
    number: Any = torch.Tensor.item if problem.alone else lambda x: x
    measure: Any = _energy_alone if problem.alone else lambda x: energy(x, x.ndim - 1)
    total, sent, column = number(problem.energy), measure(symbols.used), symbols.used.unsqueeze(2)
    projected = scaled(torch.bmm(column.mH, rows), 1 / sent).view(B, K, width // K)
    G, received = factors.solve(projected), measure(projected)
    residual = relative_residual(problem, G, column, 1 - received * sent / total)

    # Noise fills the samples inside and outside F's span alike. More inside is a second sender,
    # and more outside is an F other than the true one, which has as much of its error inside.
    spanned, limits = measure(rows), torch.finfo(rows.dtype)
    inside, num_inside = spanned - received * sent, (T - 1) * (width - 1)
    outside, num_outside = total - spanned, T * (K * M - width)
    rounding = ROUNDING * limits.eps * total
    if problem.noise_variance is None:
        noise = residual * residual * total / (noise_freedom(problem, width) or math.nan)
        stray = _excess(inside - rounding, num_inside, outside, num_outside)
        misfit = _excess(outside - rounding, num_outside, inside, num_inside)
    else:
        noise = number(problem.noise_variance)
        stray = _excess(inside - rounding, num_inside, noise)
        misfit = _excess(outside - rounding, num_outside, noise)
    error = number(factors.noise_gain) * K / sent * (noise + misfit * T / max(num_outside, 1))
    # Ĝ holds its own error, so ‖G‖² is about ‖Ĝ‖² less that.
    predicted = error / (at_least(measure(G) - error, 0.05 * error) + limits.tiny)
    symbol_noise = noise / (received + limits.tiny)
    inherited = (
        symbol_noise * (1 / measure(problem.pilots) - 1 / sent) * symbols.doubt(symbol_noise)
    )
    predicted = predicted + inherited + stray / (received * sent + limits.tiny)
    return Estimate(
        effective_channel=G,
        symbols=symbols.fitted,
        residual=_each(residual, problem.energy),
        iterations=torch.full_like(found, depth, dtype=torch.int64),
        valid=found,
        predicted_nmse=_each(predicted if problem.alone else predicted.detach(), problem.energy),
    )


def solve_with_prior(
    problem: Problem,
    depth: int,
    constellation: Constellation | None,
    prior: torch.nn.Module,
    trained_for: TrainedFor,
) -> Estimate:
    """The loop on the frames as they were received, which needs no full column rank."""
    frame = RankOneFrame(problem, constellation)
    posterior = alternate(frame, problem, prior, trained_for, depth)
    return Estimate(
        effective_channel=posterior.mean,
        symbols=frame.symbols.fitted,
        residual=relative_residual(problem, posterior.mean, frame.symbols.used.unsqueeze(-1)),
        iterations=torch.full_like(frame.found, depth, dtype=torch.int64),
        valid=frame.found,
        predicted_nmse=frame.predicted_nmse(posterior),
        belief=posterior.belief,
        paths=posterior.paths,
    )


class RankOneFrame:
    """The paper's frames in the loop."""

    def __init__(self, problem: Problem, constellation: Constellation | None) -> None:
        self._problem, self._rows = problem, problem.y.transpose(1, 2).flatten(2)
        s, self.found = fit_symbols(self._rows, problem.pilots)
        given: torch.Tensor | None = problem.noise_variance
        self._stray: torch.Tensor | float
        self._noise, self._stray = self._measure_noise(s) if given is None else (given, 0.0)
        self.symbols = Symbols(problem, self._rows, s, constellation)

    def remove_symbols(self) -> tuple[torch.Tensor, torch.Tensor]:
        used, K = self.symbols.used, self._problem.y.shape[1]
        self._values = remove_symbols(self._rows, used).unflatten(1, (K, -1))
        self._variance = self._noise / power(used).sum(-1)
        return self._values, self._variance

    def symbol_step(self, posterior: Posterior) -> None:
        signal, values = self._problem.sensing.apply(posterior.mean), self._values
        correlation = (self._rows * signal.flatten(1).conj().unsqueeze(1)).sum(-1, keepdim=True)
        s, usable = fit_symbols(correlation, self._problem.pilots)
        # No loss holds a trained prior's earlier answers to the channel, and symbols fitted to a
        # poor one would spoil every later iteration. So they move only if it explains the frame.
        rounding = 16 * torch.finfo(values.dtype).eps * power(values).mean((1, 2))
        explains = power(values - signal).mean((1, 2)) < 2 * self._variance.maximum(rounding)
        self.symbols.update(s.where((usable & explains).unsqueeze(-1), self.symbols.fitted))

    @torch.no_grad()
    def predicted_nmse(self, posterior: Posterior) -> torch.Tensor | None:
        """The prior's own, with what the pilots' noise adds and what the model does not explain."""
        if posterior.variance is None:
            return None
        problem, G, variance = self._problem, posterior.mean, posterior.variance
        (_, K, T, M), N, signal = problem.y.shape, G.shape[-1], problem.sensing.apply(G)
        sent, received = energy(self.symbols.used, 1), nonzero(energy(signal, 2))
        rounding = ROUNDING * torch.finfo(G.dtype).eps * problem.energy
        left = problem.energy - sent * energy(self._values, 2)
        stray = self._stray + _excess(left - rounding, (T - 1) * K * M, self._noise)
        # A wrong F shows only outside its span, in M − N of its error's M dimensions.
        missed = sent * energy(self._values - signal, 2)
        misfit = _excess(missed - rounding, K * M, self._noise) * (M / (M - N) if M > N else 1)
        symbol_noise, inherited = self._noise / received, 1 / energy(problem.pilots, 1) - 1 / sent
        predicted = variance / nonzero(power(G).mean((1, 2)) + variance)
        predicted = predicted + symbol_noise * inherited * self.symbols.doubt(symbol_noise)
        return (predicted + (stray + misfit) / (received * sent)).to(sent)

    def _measure_noise(self, s: torch.Tensor) -> tuple[torch.Tensor, Any]:
        """The variance of what the rank-one fit leaves, and the energy in it that is not white,
        as a second sender's is."""
        _, T, width = self._rows.shape
        if (freedom := noise_freedom(self._problem, width)) < 1:
            raise ValueError(
                f"a prior needs noise_variance= here: frames of T = {T} symbols and K·P = {width} "
                "samples a symbol cannot tell noise from signal"
            )
        error = self._rows - s.unsqueeze(-1) * remove_symbols(self._rows, s).unsqueeze(1)
        left, (few, many) = power(error).sum((1, 2)), sorted((T - 1, width - 1))
        if few < 2:
            return left / freedom, 0.0
        unit = scaled(error.detach(), nonzero(left.detach()).rsqrt())
        spread = energy(unit @ unit.mH if width >= T else unit.mH @ unit, 2)
        # Of white noise, that is 1 / few + 1 / many, with a deviation of 1.4 / (few · many).
        white = 1 / few + (1 + 6 / few) / many
        return left / freedom, left.detach() * (spread - white).clamp_min(0).sqrt()


def relative_residual(problem: Problem, H: torch.Tensor, X: torch.Tensor, share: Any = None) -> Any:
    """‖y − ŷ‖ / ‖y‖ for ŷ[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n]; X may be one column s.

    A least-squares fit can pass the `share` 1 − ‖ŷ‖² / ‖y‖² to save forming ŷ. That difference
    loses its digits when it is small, so those frames are still computed directly.
    """
    limit = 10 * torch.finfo(H.dtype).eps ** 0.5
    if isinstance(share, float):
        return share**0.5 if share >= limit else relative_residual(problem, H, X).item()
    if share is not None and is_eager(share):
        if not (small := share < limit).any():
            return share.sqrt()
        exact = relative_residual(problem.select(small), H[small], X[small])
        return share.clamp_min(limit).sqrt().index_put((small,), exact)
    if X.shape[-1] == 1:
        model = problem.sensing.apply(H).unsqueeze(2) * X.unsqueeze(1)
    else:
        model = (H.unsqueeze(2) * X.unsqueeze(1)).flatten(1, 2) @ problem.sensing.matrix.mT
    return norm(problem.y - model.reshape(problem.y.shape), 3) / problem.energy.sqrt()


def _excess(left: Any, count: int, noise: Any, num_noise: int | None = None) -> Any:
    """How far the energy `left` in `count` samples is above two standard deviations of noise.

    `noise` is its variance, or its energy in `num_noise` other samples.
    """
    if count < 1 or num_noise == 0:
        return 0.0
    spread = math.sqrt(1 / count + (1 / num_noise if num_noise else 0))
    return at_least(left - noise * (count / (num_noise or 1) * math.exp(2 * spread)), 0.0)


def _energy_alone(values: torch.Tensor) -> float:
    if values.numel() == 1:
        return abs(values.item()) ** 2
    flat = values.flatten()
    return torch.vdot(flat, flat).item().real


def _each(values: Any, like: torch.Tensor) -> torch.Tensor:
    """A real value for each frame, also from the float of one that is alone."""
    if isinstance(values, float):
        return torch.full_like(like, min(values, 1e30))
    return values.to(like)
