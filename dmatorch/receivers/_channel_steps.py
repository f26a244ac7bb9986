"""The loop's channel steps: least squares, and a prior."""

import torch

from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers._loop import Observation
from dmatorch.receivers.priors import Posterior, PriorContext, ask
from dmatorch.system import Sensing

# The least noise that a prior is told of, in rounding units of the observation's power, unless it
# names its own `_least_noise`. Below it a plain M × M posterior is singular in working precision.
_LEAST_NOISE = 16


def least_squares(observation: Observation, _: Posterior | None) -> Posterior:
    """For frames projected on an orthonormal basis of A's columns, where nothing is left to solve.

    The mean is in that basis too; `Factorisation.solve` turns the last one into G.
    """
    return Posterior(*observation)


class PriorStep:
    """A prior as the channel step of one call. It sees frames of unit power, and a dense matrix.

    The prior estimates G / `correction`, a factor `(N,)` for each element.
    """

    def __init__(
        self, prior: torch.nn.Module, sensing: Sensing, correction: torch.Tensor | None
    ) -> None:
        self._prior, self._correction = prior, correction
        self._matrix = sensing.matrix if correction is None else sensing.matrix * correction
        self._per_subcarrier = sensing.per_subcarrier
        self._level: torch.Tensor | None = None
        self._iteration = 0

    def __call__(self, observation: Observation, last: Posterior | None) -> Posterior:
        values, variance = observation
        assert variance is not None
        if self._level is None:
            self._level = nonzero(norm(values, 2)) / (values.shape[1] * values.shape[2]) ** 0.5
        level = self._level
        floor = getattr(self._prior, "_least_noise", _LEAST_NOISE) * torch.finfo(level.dtype).eps
        ceiling = 1 / (_LEAST_NOISE * torch.finfo(level.dtype).eps)
        answer = ask(
            self._prior,
            PriorContext(
                observation=scaled(values, 1 / level),
                training_matrix=self._matrix,
                noise_variance=(variance / level.square()).clamp(floor, ceiling),
                previous=None if last is None else last.state.mean,
                iteration=self._iteration,
                per_subcarrier=self._per_subcarrier,
                state=None if last is None else last.state.state,
            ),
        )
        self._iteration += 1
        G, gain = answer.mean, level.square()
        if self._correction is not None:
            G, gain = G * self._correction, gain * power(self._correction).mean()
        variance = None if answer.variance is None else answer.variance * gain
        return Posterior(scaled(G, level), variance, answer)
