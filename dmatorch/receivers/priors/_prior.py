"""The priors' protocol: what a prior is told, what it answers, and how a receiver asks it."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from dmatorch._core.module import RealStateModule
from dmatorch.system import Sensing


@dataclass(frozen=True, eq=False)
class Posterior:
    """What a channel step knows of G. A prior may return one in place of a bare G.

    `belief` and `paths` are tensors, or pytrees of them, with B first and in the caller's units.
    Those of the last iteration become the estimate's.

    Attributes:
        mean: G `(B, K, N)`.
        variance: `(B,)`, the expected |error|² of an entry of `mean`, averaged over the frame.
        state: anything; it comes back as `PriorContext.state` in this frame's next iteration.
        belief: what is expected of the next frame. All zeros must mean that nothing is known. If
            it has a method `skipped()`, that gives the belief after a frame that was lost.
        paths: the propagation paths behind `mean`.
    """

    mean: torch.Tensor
    variance: torch.Tensor | None = None
    state: Any = None
    belief: Any = None
    paths: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class PriorContext:
    """The one argument of a prior, which returns a `Posterior` or its estimate of G `(B, K, N)`.

    The receiver has removed the symbols, so what is left is the linear model

        observation = sensing.apply(G) + white noise of variance `noise_variance`

    Batch axes are flattened into B, bad frames are replaced, and each frame is scaled so that its
    first observation has unit mean power; the receiver undoes all three. A prior must treat each
    frame on its own. Later versions may add attributes.

    Weights that differ by subcarrier reach a prior whole if its attribute `per_subcarrier` is
    true, or if it holds a built-in prior. Any other gets each subcarrier as a frame, with K = 1.

    Attributes:
        observation: `(B, K, M)`, complex.
        training_matrix: `(M, N)` or `(B, M, N)`, complex, with chains spelt out as rows and the
            noise whitened. If `per_subcarrier`, it is `(K, M, N)` or `(B, K, M, N)`.
        noise_variance: `(B,)`, real and above 0.
        previous: the prior's answer `(B, K, N)` in the last iteration; None in the first.
        iteration: counted from 0.
        per_subcarrier: whether `training_matrix` has an axis of subcarriers.
        state: that of the prior's last `Posterior`; None in the first iteration.
        belief: the one that the caller handed on from the last frame, or None. It is the same in
            every iteration: building on an earlier iteration's would count this frame twice.
        scale: `(B,)`, or a number. G in the caller's units is the prior's G times this.
        is_last: whether this is the frame's last iteration.
        num_users: on a grid, U: the B rows are each frame's users in turn. Otherwise None.
        active: `(K,)`, which subcarriers were observed, or None if all were. Each of the others
            holds a copy of the nearest.
    """

    observation: torch.Tensor
    training_matrix: torch.Tensor
    noise_variance: torch.Tensor
    previous: torch.Tensor | None
    iteration: int
    per_subcarrier: bool = False
    state: Any = None
    belief: Any = None
    scale: Any = 1.0
    is_last: bool = True
    num_users: int | None = None
    active: torch.Tensor | None = None

    @property
    def sensing(self) -> Sensing:
        """`training_matrix` with its `apply`, `adjoint` and `gram`."""
        return Sensing(self.training_matrix, per_subcarrier=self.per_subcarrier)


class Prior(RealStateModule):
    """The base of the built-in priors, which take weights that differ by subcarrier."""

    per_subcarrier = True

    def posterior(self, context: PriorContext) -> Posterior:
        """The answer for at least one frame."""
        raise NotImplementedError

    def forward(self, context: PriorContext) -> Posterior:
        """G `(B, K, N)` with its error variance, and what the prior carries on."""
        if (y := context.observation).shape[0] == 0:  # FFTs and reshapes refuse an empty batch.
            empty = y.new_zeros(0, y.shape[1], context.training_matrix.shape[-1])
            return Posterior(empty, context.noise_variance)
        return self.posterior(context)


def built_in_parts(prior: torch.nn.Module | None) -> list[Prior]:
    """The built-in priors in `prior`, which may be one or wrap some."""
    return [] if prior is None else [part for part in prior.modules() if isinstance(part, Prior)]


def ask(prior: torch.nn.Module, context: PriorContext) -> Posterior:
    """The checked answer of any prior, whether it gives a bare G or a `Posterior`."""
    if context.per_subcarrier and not getattr(prior, "per_subcarrier", built_in_parts(prior)):
        return _by_subcarrier(prior, context)
    answer = prior(context)
    if not isinstance(answer, Posterior):
        answer = Posterior(answer)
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
        scale=context.scale.repeat_interleave(K),
        active=None,
    )
    try:
        answer = ask(prior, apart)
        if answer.belief is not None or answer.paths is not None:
            raise ValueError("a belief or paths are of a whole frame")
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"these weights differ by subcarrier, so {type(prior).__name__} got each subcarrier as "
            f"a frame of its own, and failed: {error}. To get whole frames, give the prior the "
            "attribute per_subcarrier = True and use context.sensing"
        ) from error
    variance = None if answer.variance is None else answer.variance.reshape(B, K).mean(1)
    return Posterior(answer.mean.reshape(B, K, A.shape[-1]), variance, answer.state)
