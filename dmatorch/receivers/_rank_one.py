"""The paper's frame in the loop: one symbol on all subcarriers, so that a frame is rank one."""

import math
from typing import NamedTuple

import torch

from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers._batching import Problem
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._loop import ChannelStep, Observation, alternate
from dmatorch.receivers._residual import relative_residual
from dmatorch.receivers._symbols import anchor, decide, fit_symbols, remove_symbols
from dmatorch.receivers.priors import Posterior
from dmatorch.system import Constellation, Factorisation, factorise


class Symbols(NamedTuple):
    """`fitted (B, T)` before any decision, and those `used` to estimate the channel."""

    fitted: torch.Tensor
    used: torch.Tensor


def solve_least_squares(
    problem: Problem, depth: int, constellation: Constellation | None
) -> Estimate:
    """The loop with least squares. Its start is already the maximum-likelihood fit."""
    factors = factorise(problem.sensing)
    rows = factors.project(problem.y).transpose(1, 2).flatten(2)
    s, found = fit_symbols(rows, problem.pilots)
    return fit_channel(problem, factors, rows, s, found, depth, constellation)


def solve_with_prior(
    problem: Problem, depth: int, constellation: Constellation | None, channel_step: ChannelStep
) -> Estimate:
    """The loop with a prior's `channel_step`."""
    frame = SampledFrame(problem, constellation)
    posterior, symbols = alternate(frame, frame.start, channel_step, depth)
    G, predicted = posterior.mean, None
    residual = relative_residual(problem, G, symbols.used.unsqueeze(-1))
    if posterior.variance is not None:
        symbol_noise = frame.noise / nonzero(energy(problem.sensing.apply(G), 2))
        predicted = posterior.variance / nonzero(power(G).mean((1, 2)) + posterior.variance)
        predicted = predicted + symbol_noise * _scale_error(
            problem, constellation, symbol_noise, energy(symbols.used, 1)
        )
    carried = {"belief": posterior.belief, "paths": posterior.paths}
    return problem.estimate(G, symbols.fitted, residual, depth, frame.found, predicted, **carried)


def fit_channel(
    problem: Problem,
    factors: Factorisation,
    rows: torch.Tensor,
    s: torch.Tensor,
    found: torch.Tensor,
    depth: int,
    constellation: Constellation | None,
) -> Estimate:
    """The least-squares G for projected `rows` and the symbols `s`, or their decisions."""
    (B, K, _, _), N = problem.y.shape, problem.sensing.num_elements
    s, used = _settle(s, problem, constellation)
    sent, column = energy(used, 1), used.unsqueeze(-1)
    projected = (torch.bmm(column.mH, rows) / sent.view(B, 1, 1)).view(B, K, N)
    G, received = factors.solve(projected), energy(projected, 2)
    residual = relative_residual(problem, G, column, received * sent)

    noise = problem.noise_variance
    if noise is None:
        noise = residual * residual * problem.energy / (_freedom(problem, N) or math.nan)
    # Ĝ holds its own error, so ‖G‖² is about ‖Ĝ‖² less that.
    ratio = sent * energy(G, 2) / (noise * factors.noise_gain * K)
    symbol_noise = noise / received
    scale_error = _scale_error(problem, constellation, symbol_noise, sent)
    predicted = (ratio - 1).clamp_min(0.05).reciprocal().addcmul(symbol_noise, scale_error)
    return problem.estimate(G, s, residual, depth, found, predicted)


class SampledFrame:
    """Frames as they were received, for a channel step that needs no full column rank."""

    def __init__(self, problem: Problem, constellation: Constellation | None) -> None:
        self.problem, self.constellation = problem, constellation
        self._rows = problem.y.transpose(1, 2).flatten(2)
        s, self.found = fit_symbols(self._rows, problem.pilots)
        given = problem.noise_variance
        self.noise = self._measure_noise(s) if given is None else given
        self.start = _settle(s, problem, constellation)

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
        assert variance is not None
        rounding = 16 * torch.finfo(values.dtype).eps * power(values).mean((1, 2))
        explains = power(values - signal).mean((1, 2)) < 2 * torch.maximum(variance, rounding)
        s = torch.where((usable & explains).unsqueeze(-1), s, symbols.fitted)
        return _settle(s, self.problem, self.constellation)

    def _measure_noise(self, s: torch.Tensor) -> torch.Tensor:
        """The variance of what the rank-one fit leaves, by its degrees of freedom."""
        _, K, T, M = self.problem.y.shape
        if (freedom := _freedom(self.problem, M)) < 1:
            raise ValueError(
                f"a prior needs noise_variance= here: frames of T = {T} symbols and K·P = {K * M} "
                "samples a symbol cannot tell noise from signal"
            )
        error = self._rows - s.unsqueeze(-1) * remove_symbols(self._rows, s).unsqueeze(1)
        return power(error).sum((1, 2)) / freedom


def _settle(s: torch.Tensor, problem: Problem, constellation: Constellation | None) -> Symbols:
    if constellation is None:
        return Symbols(s, s)
    return Symbols(*decide(s, problem.pilots.shape[-1], constellation))


def _freedom(problem: Problem, unknowns: int) -> int:
    """The samples that are left to noise, with this many `unknowns` on each subcarrier."""
    _, K, T, M = problem.y.shape
    return max(K * (T * M - unknowns) - (T - problem.pilots.shape[-1]), 0)


def _scale_error(
    problem: Problem,
    constellation: Constellation | None,
    symbol_noise: torch.Tensor,
    sent: torch.Tensor,
) -> torch.Tensor:
    """The NMSE that G inherits from the pilots' noise, over `symbol_noise`. Decisions that are
    likely to be right remove it."""
    error = energy(problem.pilots, 1).reciprocal() - sent.reciprocal()
    if constellation is None:
        return error
    margin = constellation.spacing**2 / (4 * nonzero(symbol_noise))
    return error * (problem.y.shape[2] * (-margin).exp()).clamp_max(1)
