"""The loop under every receiver but the paper's ALS: a channel step and a symbol step in turn.

The two steps do not know each other. A frame knows its symbols: how to start them, remove them
and fit them to a channel. A channel step knows channels: it is least squares or a prior.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch

from dmatorch.receivers.priors import Posterior

Symbols = TypeVar("Symbols")


class Observation(NamedTuple):
    """Frames without their symbols: `values (B, K, M)` = G Aᵀ + noise of `variance (B,)`."""

    values: torch.Tensor
    variance: torch.Tensor | None = None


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
