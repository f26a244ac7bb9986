"""The loop under every receiver but the paper's ALS: a channel step and a symbol step in turn.

The two steps do not know each other. A frame knows its symbols: how to start them, remove them
and fit them to a channel. A channel step knows channels: it is least squares or a prior.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch

from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers._batching import Problem, map_tensors
from dmatorch.receivers.priors._prior import Posterior, PriorContext, ask, built_in_parts
from dmatorch.system import Sensing

# The least noise that a prior is told of, in rounding units of the observation's power, unless it
# names its own `_least_noise`. Below it a plain M × M posterior is singular in working precision.
_LEAST_NOISE = 16

Symbols = TypeVar("Symbols")


class Observation(NamedTuple):
    """Frames without their symbols: `values (B, K, M)` = G Aᵀ + noise of `variance (B,)`."""

    values: torch.Tensor
    variance: torch.Tensor


class Frame(Protocol[Symbols]):
    """Received frames, and what is known of their symbols."""

    def remove(self, symbols: Symbols) -> Observation:
        """What the frames say of the channel, if they carried `symbols`."""

    def symbol_step(
        self, symbols: Symbols, observation: Observation, posterior: Posterior
    ) -> Symbols:
        """Better symbols, given the `posterior` that came from the last ones' `observation`."""


ChannelStep = Callable[[Observation, Posterior | None], Posterior]


def alternate(
    frame: Frame[Symbols], symbols: Symbols, channel_step: ChannelStep, num_channel_steps: int
) -> tuple[Posterior, Symbols]:
    """The last posterior, and the symbols that it was fitted to, from a start at `symbols`."""
    observation = frame.remove(symbols)
    posterior = channel_step(observation, None)
    for _ in range(num_channel_steps - 1):
        symbols = frame.symbol_step(symbols, observation, posterior)
        observation = frame.remove(symbols)
        posterior = channel_step(observation, posterior)
    return posterior, symbols


def least_squares(observation: Observation, _: Posterior | None) -> Posterior:
    """For frames projected on an orthonormal basis of A's columns, where nothing is left to solve.

    The mean is in that basis too; `Factorisation.solve` turns the last one into G.
    """
    return Posterior(*observation)


class PriorStep:
    """A prior as the channel step of one call. It sees frames of unit power, and a dense matrix.

    With `num_users`, an observation's rows are each frame's users in turn, and the belief and the
    paths have an axis of users after B. The prior estimates G / `correction`, a factor `(N,)`.
    """

    def __init__(
        self,
        prior: torch.nn.Module,
        problem: Problem,
        sensing: Sensing,
        correction: torch.Tensor | None,
        num_steps: int,
        num_users: int | None,
        active: torch.Tensor | None,
    ) -> None:
        self._prior, self._correction, self._num_steps = prior, correction, num_steps
        self._matrix = sensing.matrix if correction is None else sensing.matrix * correction
        self._per_subcarrier, self._users = sensing.per_subcarrier, num_users
        self._belief, self._unit, self._active = problem.belief, problem.unit, active
        if num_users is not None:
            self._belief = map_tensors(self._users_as_frames, self._belief)
            self._unit = None if self._unit is None else self._unit.repeat_interleave(num_users)
        parts = [prior, *built_in_parts(prior)]
        self._least_noise = min(getattr(part, "_least_noise", _LEAST_NOISE) for part in parts)
        self._level: torch.Tensor | None = None
        self._iteration = 0

    def __call__(self, observation: Observation, last: Posterior | None) -> Posterior:
        values, variance = observation
        if self._level is None:
            self._level = nonzero(norm(values, 2)) / (values.shape[1] * values.shape[2]) ** 0.5
        level, eps = self._level, torch.finfo(values.dtype).eps
        noise = (variance / level.square()).clamp(self._least_noise * eps, 1 / (_LEAST_NOISE * eps))
        context = PriorContext(
            observation=scaled(values, 1 / level),
            training_matrix=self._matrix,
            noise_variance=noise,
            previous=None if last is None else last.state.mean,
            iteration=self._iteration,
            per_subcarrier=self._per_subcarrier,
            state=None if last is None else last.state.state,
            belief=self._belief,
            scale=level if self._unit is None else level * self._unit,
            is_last=self._iteration + 1 == self._num_steps,
            num_users=self._users,
            active=self._active,
        )
        answer = ask(self._prior, context)
        self._iteration += 1
        G, gain = answer.mean, level.square()
        if self._correction is not None:
            G, gain = G * self._correction, gain * power(self._correction).mean()
        error = None if answer.variance is None else answer.variance * gain
        if not context.is_last:
            return Posterior(scaled(G, level), error, answer)
        belief, paths = answer.belief, answer.paths
        if belief is None and self._belief is not None:
            raise ValueError(
                f"belief= was given, and {type(self._prior).__name__} returned none for the next "
                "frame; use a TrackingPrior, and if you wrap it, pass on its Posterior's belief"
            )
        if (U := self._users) is not None:
            belief, paths = map_tensors(lambda x: x.unflatten(0, (-1, U)), (belief, paths))
        return Posterior(scaled(G, level), error, answer, belief, paths)

    def _users_as_frames(self, value: torch.Tensor) -> torch.Tensor:
        if value.shape[1:2] != (self._users,):
            raise ValueError(
                f"the belief is not of this grid's {self._users} users: it holds a tensor of "
                f"shape {tuple(value.shape[1:])} for each frame"
            )
        return value.flatten(0, 1)
