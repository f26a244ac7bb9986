"""The loop under every receiver with a prior: a channel step and a symbol step in turn.

The two steps do not know each other. A frame knows its symbols: how to remove them, and how to
fit them to a channel. A prior knows channels.
"""

from typing import Protocol

import torch

from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers._batching import Problem
from dmatorch.receivers.priors import TrainedFor
from dmatorch.receivers.priors._prior import Posterior, PriorContext, ask, built_in_parts

# The least noise that a prior is told of, in rounding units of the observation's power, unless it
# names its own `_least_noise`. Below it a plain M × M posterior is singular in working precision.
_LEAST_NOISE = 16


class Frame(Protocol):
    """Received frames, and what is known so far of their symbols."""

    def remove_symbols(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The samples `(B, K, M)` = G Aᵀ + noise, and that noise's variance `(B,)`."""

    def symbol_step(self, posterior: Posterior) -> None:
        """Fit the symbols to the channels of `posterior`."""


def alternate(
    frame: Frame,
    problem: Problem,
    prior: torch.nn.Module,
    trained_for: TrainedFor,
    num_channel_steps: int,
    num_users: int | None = None,
    active: torch.Tensor | None = None,
) -> Posterior:
    """The last posterior. The `frame` is left with the symbols that it was fitted to.

    The prior sees frames of unit power and a dense matrix. If it was moved to another waveguide,
    it estimates G as the old one would give it. The last two arguments are for its context.
    """
    matrix, correction = problem.sensing.matrix, trained_for.correction(problem.sensing.weights)
    matrix = matrix if correction is None else matrix * correction
    values, variance = frame.remove_symbols()
    level = nonzero(norm(values, 2)) / (values.shape[1] * values.shape[2]) ** 0.5
    eps, parts = torch.finfo(values.dtype).eps, [prior, *built_in_parts(prior)]
    least_noise = eps * min(getattr(part, "_least_noise", _LEAST_NOISE) for part in parts)
    answer = None
    for iteration in range(num_channel_steps):
        context = PriorContext(
            observation=scaled(values, 1 / level),
            training_matrix=matrix,
            noise_variance=(variance / level.square()).clamp(least_noise, 1 / (_LEAST_NOISE * eps)),
            previous=None if answer is None else answer.mean,
            iteration=iteration,
            per_subcarrier=problem.sensing.per_subcarrier,
            state=None if answer is None else answer.state,
            belief=problem.belief,
            scale=level if problem.unit is None else level * problem.unit,
            is_last=iteration + 1 == num_channel_steps,
            num_users=num_users,
            active=active,
        )
        answer = ask(prior, context)
        G, gain = answer.mean, level.square()
        if correction is not None:
            G, gain = G * correction, gain * power(correction).mean()
        error = None if answer.variance is None else answer.variance * gain
        posterior = Posterior(scaled(G, level), error, belief=answer.belief, paths=answer.paths)
        if not context.is_last:
            frame.symbol_step(posterior)
            values, variance = frame.remove_symbols()
    if posterior.belief is None and problem.belief is not None:
        raise ValueError(
            f"belief= was given, and {type(prior).__name__} returned none for the next frame; "
            "use a TrackingPrior, and if you wrap it, pass on its Posterior's belief"
        )
    return posterior
