"""The paper's frame, with one symbol on all subcarriers, so that it is rank one plus noise."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch

from dmatorch._core.checks import check_complex, is_eager
from dmatorch._core.linalg import at_least, energy, nonzero, norm, power, scaled
from dmatorch.receivers._batching import Problem, solve_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._loop import ChannelStep, Observation, alternate
from dmatorch.receivers._screening import beyond_chance
from dmatorch.receivers._symbols import (
    anchor,
    check_constellation,
    decide,
    distance_to,
    fit_symbols,
    remove_symbols,
)
from dmatorch.receivers.priors import Posterior
from dmatorch.system import Constellation, Sensing

_ROUNDING = 100  # What a difference of energies may be off by, in rounding units of their size.


class Symbols(NamedTuple):
    """`fitted (B, T)` before any decision, and those `used` to estimate the channel."""

    fitted: torch.Tensor
    used: torch.Tensor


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
    pilots = check_complex("pilots", pilots, "T")
    return solve_frames(solver, y, training_matrix, pilots, inverts="matrix")


def solve_least_squares(
    problem: Problem, depth: int, constellation: Constellation | None
) -> Estimate:
    """The fixed point of the loop with least squares, at which it stays for any `depth`."""
    rows = problem.factors.project(problem.y).transpose(1, 2).flatten(2)
    s, found = fit_symbols(rows, problem.pilots)
    return fit_channel(problem, rows, s, found, depth, constellation)


def solve_with_prior(
    problem: Problem, depth: int, constellation: Constellation | None, channel_step: ChannelStep
) -> Estimate:
    """The loop with a prior's `channel_step`."""
    frame = RankOneFrame(problem, constellation)
    posterior, symbols = alternate(frame, frame.start, channel_step, depth)
    G, predicted = posterior.mean, None
    residual = relative_residual(problem, G, symbols.used.unsqueeze(-1))
    if posterior.variance is not None:
        predicted = posterior.variance / nonzero(power(G).mean((1, 2)) + posterior.variance)
        predicted = predicted + frame.error_beyond_the_prior(symbols, G, residual)
    carried = {"belief": posterior.belief, "paths": posterior.paths}
    return problem.estimate(G, symbols.fitted, residual, depth, frame.found, predicted, **carried)


def fit_channel(
    problem: Problem,
    rows: torch.Tensor,
    s: torch.Tensor,
    found: torch.Tensor,
    depth: int,
    constellation: Constellation | None,
) -> Estimate:
    """The least-squares G for projected `rows` and the symbols `s`, or their decisions."""
    (B, K, T, M), factors, measure = problem.y.shape, problem.factors, problem.energy_of
    decider = Decider(problem, constellation, rows, s)
    fitted, used = decider.start
    sent, column = measure(used), used.unsqueeze(2)
    projected = torch.bmm(scaled(column, 1 / sent).mH, rows).view(B, K, rows.shape[2] // K)
    G, received = factors.solve(projected), measure(projected)
    residual = relative_residual(problem, G, column, received * sent)

    # Noise fills the samples inside and outside F's span alike. More inside is a second sender,
    # and more outside is an F other than the true one, which has as much of its error inside.
    total, spanned, width = problem.number(problem.energy), measure(rows), rows.shape[2]
    inside, num_inside = spanned - received * sent, (T - 1) * (width - 1)
    outside, num_outside = total - spanned, T * (K * M - width)
    rounding, tiny = _ROUNDING * torch.finfo(s.dtype).eps * total, torch.finfo(s.dtype).tiny
    if problem.noise_variance is None:
        noise = residual * residual * total / (_freedom(problem, width) or math.nan)
        stray = _excess(inside - rounding, num_inside, outside, num_outside)
        misfit = _excess(outside - rounding, num_outside, inside, num_inside)
    else:
        noise = problem.number(problem.noise_variance)
        stray = _excess(inside - rounding, num_inside, noise)
        misfit = _excess(outside - rounding, num_outside, noise)
    gain = problem.number(factors.noise_gain) * K / sent
    error, size = gain * (noise + misfit * T / max(num_outside, 1)), measure(G)
    problem.finite = problem.alone and math.isfinite(size + sent)
    # Ĝ holds its own error, so ‖G‖² is about ‖Ĝ‖² less that.
    predicted = error / (at_least(size - error, 0.05 * error) + tiny)
    inherited = 1 / measure(problem.pilots) - 1 / sent
    predicted = predicted + decider.scale_error(noise / (received + tiny), inherited)
    predicted = predicted + stray / (received * sent + tiny)
    return problem.estimate(G, fitted, residual, depth, found, predicted)


class Decider:
    """Decides symbols, in the frames whose fitted `s` lie on the constellation.

    Where they lie further from it than the noise of `rows (B, T, ·)` explains, the constellation
    is another one, and decisions would spoil G. Those frames keep their symbols as they are.
    """

    def __init__(
        self,
        problem: Problem,
        constellation: Constellation | None,
        rows: torch.Tensor,
        s: torch.Tensor,
    ) -> None:
        self._constellation, self._num_pilots = constellation, problem.pilots.shape[-1]
        self.start = Symbols(s, s)
        if constellation is not None:
            rescaled, decisions = decide(s, self._num_pilots, constellation)
            self._on_grid = _near_enough(problem, rows.detach(), s.detach(), decisions.detach())
            self.start = self._where_on_grid(s, rescaled, decisions)

    def __call__(self, s: torch.Tensor) -> Symbols:
        if self._constellation is None:
            return Symbols(s, s)
        return self._where_on_grid(s, *decide(s, self._num_pilots, self._constellation))

    def scale_error(self, symbol_noise: Any, inherited: Any) -> Any:
        """The NMSE that G has from the pilots' noise, `inherited` times `symbol_noise`. Decisions
        that are likely to be right remove it."""
        error = symbol_noise * inherited
        if self._constellation is None:
            return error
        noise = torch.as_tensor(symbol_noise, device=self._on_grid.device)
        margin = self._constellation.spacing**2 / (4 * nonzero(noise))
        doubt = (self.start.used.shape[1] * (-margin).exp()).clamp_max(1)
        return error * doubt.where(self._on_grid, 1)

    def _where_on_grid(self, s: torch.Tensor, *decided: torch.Tensor) -> Symbols:
        return Symbols(*(values.where(self._on_grid.unsqueeze(-1), s) for values in decided))


class RankOneFrame:
    """Frames as they were received, for a channel step that needs no full column rank."""

    def __init__(self, problem: Problem, constellation: Constellation | None) -> None:
        self.problem = problem
        self._rows = problem.y.transpose(1, 2).flatten(2)
        s, self.found = fit_symbols(self._rows, problem.pilots)
        given = problem.noise_variance
        self._stray: torch.Tensor | float
        self.noise, self._stray = self._measure_noise(s) if given is None else (given, 0.0)
        self.decider = Decider(problem, constellation, self._rows, s)
        self.start = self.decider.start

    def remove(self, symbols: Symbols) -> Observation:
        values = remove_symbols(self._rows, symbols.used)
        variance = self.noise / power(symbols.used).sum(-1)
        return Observation(values.unflatten(1, (self.problem.y.shape[1], -1)), variance)

    def symbol_step(
        self, symbols: Symbols, observation: Observation, posterior: Posterior
    ) -> Symbols:
        signal = self.problem.sensing.apply(posterior.mean)
        correlation = (self._rows * signal.flatten(1).conj().unsqueeze(1)).sum(-1)
        s, usable = anchor(correlation, self.problem.pilots)
        # No loss holds a trained prior's earlier answers to the channel, and symbols fitted to a
        # poor one would spoil every later iteration. So they move only if it explains the frame.
        values, variance = observation
        rounding = 16 * torch.finfo(values.dtype).eps * power(values).mean((1, 2))
        explains = power(values - signal).mean((1, 2)) < 2 * torch.maximum(variance, rounding)
        return self.decider(torch.where((usable & explains).unsqueeze(-1), s, symbols.fitted))

    @torch.no_grad()
    def error_beyond_the_prior(
        self, symbols: Symbols, G: torch.Tensor, residual: torch.Tensor
    ) -> torch.Tensor:
        """The NMSE that G has from the pilots' noise, and from what the model does not explain."""
        problem, (_, K, T, M), N = self.problem, self.problem.y.shape, G.shape[-1]
        sent, signal = energy(symbols.used, 1), problem.sensing.apply(G)
        received = nonzero(energy(signal, 2))
        inherited = 1 / energy(problem.pilots, 1) - 1 / sent
        missed = sent * energy(self.remove(symbols).values - signal, 2)
        rounding = _ROUNDING * torch.finfo(G.dtype).eps * problem.energy
        stray = residual.square() * problem.energy - missed - rounding
        unexplained = self._stray + _excess(stray, (T - 1) * K * M, self.noise)
        # A wrong F shows only outside its span, in M − N of its error's M dimensions.
        misfit = _excess(missed - rounding, K * M, self.noise) * (M / (M - N) if M > N else 1)
        error = self.decider.scale_error(self.noise / received, inherited)
        return error + (unexplained + misfit) / (received * sent)

    def _measure_noise(self, s: torch.Tensor) -> tuple[torch.Tensor, Any]:
        """The variance of what the rank-one fit leaves, and the energy in it that is not white,
        as a second sender's is."""
        _, T, width = self._rows.shape
        if (freedom := _freedom(self.problem, width)) < 1:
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


def relative_residual(
    problem: Problem, H: torch.Tensor, X: torch.Tensor, explained: Any = None
) -> Any:
    """‖y − ŷ‖ / ‖y‖ for ŷ[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n]; X may be one column s.

    A least-squares fit can pass `explained` = ‖ŷ‖² to save forming ŷ. The difference of energies
    loses its digits when it is small, so those frames are still computed directly.
    """
    limit = 10 * torch.finfo(H.dtype).eps ** 0.5
    if isinstance(explained, float):
        share = 1 - explained / problem.energy.item()
        return share**0.5 if share >= limit else relative_residual(problem, H, X).item()
    if explained is None or not is_eager(explained):
        if X.shape[-1] == 1:
            model = problem.sensing.apply(H).unsqueeze(2) * X.unsqueeze(1)
        else:
            model = (H.unsqueeze(2) * X.unsqueeze(1)).flatten(1, 2) @ problem.sensing.matrix.mT
        error = problem.y - model.reshape(problem.y.shape)
        return norm(error, 3) / problem.energy.sqrt()
    shares = (problem.energy - explained) / problem.energy
    if not shares.numel() or shares.min().item() >= limit:
        return shares.sqrt()
    index = (shares < limit).nonzero().squeeze(-1)
    exact = relative_residual(problem.select(index), H[index], X[index])
    return shares.clamp_min(limit).sqrt().index_put((index,), exact)


def _excess(left: Any, count: int, noise: Any, num_noise: int | None = None) -> Any:
    """How far the energy `left` in `count` samples is above two standard deviations of noise.

    `noise` is its variance, or its energy in `num_noise` other samples.
    """
    if count < 1 or num_noise == 0:
        return 0.0
    spread = math.sqrt(1 / count + (1 / num_noise if num_noise else 0))
    return at_least(left - noise * (count / (num_noise or 1) * math.exp(2 * spread)), 0.0)


def _freedom(problem: Problem, width: int) -> int:
    """The samples that are left to noise by a rank-one fit to rows of this `width`."""
    _, K, T, M = problem.y.shape
    return max(K * T * M - width - (T - problem.pilots.shape[-1]), 0)


def _near_enough(
    problem: Problem, rows: torch.Tensor, s: torch.Tensor, decisions: torch.Tensor
) -> torch.Tensor:
    """Whether the frames' own noise explains the distance from s to its `decisions`."""
    (_, T, width), freedom = rows.shape, _freedom(problem, rows.shape[2])
    sent, received = energy(s, 1), energy(remove_symbols(rows, s), 1)
    noise = (problem.energy.detach() - sent * received).clamp_min(0) / max(freedom, 1)
    signal = torch.maximum(received - noise * width / sent, 0.01 * received)
    symbol_noise = noise / nonzero(signal) * received / nonzero(signal)
    rounding = _ROUNDING * torch.finfo(s.dtype).eps
    allowed = beyond_chance(T - problem.pilots.shape[-1], freedom) * (symbol_noise + rounding)
    return distance_to(s, decisions) <= allowed
