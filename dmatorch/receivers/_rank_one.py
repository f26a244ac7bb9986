"""The paper's frame in the loop: one symbol on all subcarriers, so that a frame is rank one."""

import math
from typing import NamedTuple

import torch

from dmatorch._core.linalg import nonzero, norm, power
from dmatorch.receivers._channel_steps import least_squares
from dmatorch.receivers._door import Problem
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._loop import ChannelStep, Observation, alternate
from dmatorch.receivers._residual import relative_residual
from dmatorch.receivers._symbols import anchor, decide, fit_symbols, remove_symbols, symbol_gram
from dmatorch.receivers.priors import Posterior
from dmatorch.system import QAM, factorise


class Symbols(NamedTuple):
    """`fitted (B, T)` before any decision, and those `used` to estimate the channel."""

    fitted: torch.Tensor
    used: torch.Tensor


def solve_least_squares(
    problem: Problem, depth: int, constellation: QAM | None, start: torch.Tensor | None = None
) -> Estimate:
    """The loop with least squares, from the maximum-likelihood symbols or from `start`."""
    factors = factorise(problem.sensing)
    rows = factors.project(problem.y).transpose(1, 2).flatten(2)
    frame = ProjectedFrame(problem, constellation, rows, start)
    posterior, symbols = alternate(frame, frame.start, least_squares, max(depth, 1))
    projected = (posterior.mean @ rows).unflatten(-1, (problem.y.shape[1], -1)).squeeze(1)
    G, energy = factors.solve(projected), norm(symbols.used, 1).square()
    received = norm(projected, 2).square()
    residual = relative_residual(problem, G, symbols.used.unsqueeze(-1), received * energy)

    noise = problem.noise_variance
    if noise is None:
        noise = residual.square() * problem.energy / (frame.freedom(G.shape[2]) or math.nan)
    error = noise / energy * (factors.gains.mean((-2, -1)) * G.shape[1] * G.shape[2])
    predicted = error / torch.maximum(norm(G, 2).square() - error, 0.05 * error)
    predicted = predicted + frame.scale_error(noise / received, energy)
    return problem.estimate(G, symbols.fitted, residual, depth, frame.found, predicted)


def solve_with_prior(
    problem: Problem, depth: int, constellation: QAM | None, channel_step: ChannelStep
) -> Estimate:
    """The loop with a prior's `channel_step`."""
    frame = SampledFrame(problem, constellation)
    posterior, symbols = alternate(frame, frame.start, channel_step, depth)
    G, predicted = posterior.mean, None
    residual = relative_residual(problem, G, symbols.used.unsqueeze(-1))
    if posterior.variance is not None:
        energy = power(symbols.used).sum(-1)
        received = nonzero(norm(problem.sensing.apply(G), 2).square())
        predicted = posterior.variance / nonzero(power(G).mean((1, 2)) + posterior.variance)
        predicted = predicted + frame.scale_error(frame.noise / received, energy)
    return problem.estimate(G, symbols.fitted, residual, depth, frame.found, predicted)


class PaperFrame:
    """Frames whose symbols begin with pilots, and may be decided on a constellation."""

    def __init__(self, problem: Problem, constellation: QAM | None) -> None:
        self.problem, self.constellation = problem, constellation
        self.num_pilots = problem.pilots.shape[-1]

    def settle(self, s: torch.Tensor) -> Symbols:
        """`s` with its decisions, if there is a constellation."""
        if self.constellation is None:
            return Symbols(s, s)
        return Symbols(*decide(s, self.num_pilots, self.constellation))

    def freedom(self, unknowns: int) -> int:
        """The samples that are left to noise, with this many `unknowns` on each subcarrier."""
        _, K, T, M = self.problem.y.shape
        return max(K * (T * M - unknowns) - (T - self.num_pilots), 0)

    def scale_error(self, symbol_noise: torch.Tensor, energy: torch.Tensor) -> torch.Tensor:
        """The NMSE that G inherits from the pilots' noise, unless decisions have removed it."""
        error = symbol_noise * (norm(self.problem.pilots, 1).pow(-2) - 1 / energy)
        if self.constellation is None:
            return error
        margin = self.constellation.spacing**2 / (4 * nonzero(symbol_noise))
        return error * (self.problem.y.shape[2] * (-margin).exp()).clamp_max(1)


class ProjectedFrame(PaperFrame):
    """Frames on A's columns, as `rows (B, T, K·N)` = s wᵀ + white noise.

    Without a prior every w is a combination of the rows. So the loop passes the T weights
    `(B, 1, T)` of that combination, and an iteration needs only the rows' T × T Gram matrix.
    """

    def __init__(
        self,
        problem: Problem,
        constellation: QAM | None,
        rows: torch.Tensor,
        start: torch.Tensor | None,
    ) -> None:
        super().__init__(problem, constellation)
        self._gram = symbol_gram(rows)
        if start is None:
            start, self.found = fit_symbols(rows, problem.pilots, self._gram)
        else:
            self.found = torch.ones_like(problem.energy, dtype=torch.bool)
        self.start, self._rows = self.settle(start), rows

    def remove(self, symbols: Symbols) -> Observation:
        s = symbols.used.unsqueeze(1)
        return Observation(s.conj() / (s @ s.mH))

    def symbol_step(self, _: Symbols, __: Observation, posterior: Posterior) -> Symbols:
        weights = posterior.mean
        if self._gram is None:
            correlation = self._rows @ (weights @ self._rows).mH
        else:
            correlation = self._gram @ weights.mH
        return self.settle(anchor(correlation.squeeze(-1), self.problem.pilots, self.found)[0])


class SampledFrame(PaperFrame):
    """Frames as they were received, for a channel step that needs no full column rank."""

    def __init__(self, problem: Problem, constellation: QAM | None) -> None:
        super().__init__(problem, constellation)
        self._rows = problem.y.transpose(1, 2).flatten(2)
        s, self.found = fit_symbols(self._rows, problem.pilots, symbol_gram(self._rows))
        given = problem.noise_variance
        self.noise = self._measure_noise(s) if given is None else given
        self.start = self.settle(s)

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
        return self.settle(torch.where((usable & explains).unsqueeze(-1), s, symbols.fitted))

    def _measure_noise(self, s: torch.Tensor) -> torch.Tensor:
        """The variance of what the rank-one fit leaves, by its degrees of freedom."""
        _, K, T, M = self.problem.y.shape
        if (freedom := self.freedom(M)) < 1:
            raise ValueError(
                f"a prior needs noise_variance= here: frames of T = {T} symbols and K·P = {K * M} "
                "samples a symbol cannot tell noise from signal"
            )
        error = self._rows - s.unsqueeze(-1) * remove_symbols(self._rows, s).unsqueeze(1)
        return power(error).sum((1, 2)) / freedom
