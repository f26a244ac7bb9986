"""The base of the built-in priors, and how a receiver asks any prior."""

from dataclasses import replace

import torch

from dmatorch._core.module import RealStateModule
from dmatorch.receivers.priors._context import Posterior, PriorContext


class Prior(RealStateModule):
    """A prior that gives a whole `Posterior`, and takes weights that differ by subcarrier."""

    per_subcarrier = True

    def posterior(self, context: PriorContext) -> Posterior:
        """G, its error variance, and the state for the next iteration."""
        raise NotImplementedError

    def forward(self, context: PriorContext) -> torch.Tensor:
        """The posterior's mean G `(B, K, N)`."""
        if (y := context.observation).shape[0] == 0:  # FFTs and reshapes refuse an empty batch.
            empty = y.new_zeros(0, y.shape[1], context.training_matrix.shape[-1])
            context._replies.append(Posterior(empty, context.noise_variance))
            return empty
        context._replies.append(posterior := self.posterior(context))
        return posterior.mean


def ask(prior: torch.nn.Module, context: PriorContext) -> Posterior:
    """The checked answer of any prior, whether it gives a bare G or a `Posterior`."""
    if context.per_subcarrier and not getattr(prior, "per_subcarrier", False):
        return _by_subcarrier(prior, context)
    answer = prior(context)
    if not isinstance(answer, Posterior):
        answer = next((p for p in context._replies if p.mean is answer), Posterior(answer))
    G, (B, K, _) = answer.mean, context.observation.shape
    if not isinstance(G, torch.Tensor) or not G.is_complex():
        kind = G.dtype if isinstance(G, torch.Tensor) else type(G).__name__
        raise TypeError(f"a prior must return a complex tensor, got {kind}")
    if G.shape != (shape := (B, K, context.training_matrix.shape[-1])):
        raise ValueError(f"a prior must return G of shape {shape}, got {tuple(G.shape)}")
    if answer.variance is not None and answer.variance.shape != (B,):
        raise ValueError(
            f"a posterior's variance must have shape ({B},), got {tuple(answer.variance.shape)}"
        )
    return replace(answer, mean=G.to(context.observation.dtype))


def _by_subcarrier(prior: torch.nn.Module, context: PriorContext) -> Posterior:
    (B, K, _), A, previous = context.observation.shape, context.training_matrix, context.previous
    apart = replace(
        context,
        observation=context.observation.flatten(0, 1).unsqueeze(1),
        training_matrix=A.expand(B, *A.shape[-3:]).flatten(0, 1),
        noise_variance=context.noise_variance.repeat_interleave(K),
        previous=None if previous is None else previous.flatten(0, 1).unsqueeze(1),
        per_subcarrier=False,
    )
    try:
        answer = ask(prior, apart)
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"these weights differ by subcarrier, so {type(prior).__name__} got each subcarrier as "
            f"a frame of its own, and failed: {error}. To get whole frames, give the prior the "
            "attribute per_subcarrier = True and use context.sensing"
        ) from error
    variance = None if answer.variance is None else answer.variance.reshape(B, K).mean(1)
    return Posterior(answer.mean.reshape(B, K, A.shape[-1]), variance, answer.state)
