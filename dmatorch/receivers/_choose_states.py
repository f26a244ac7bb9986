"""The next frame's states, aimed at what a tracker does not know yet."""

import math

import torch

from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.linalg import nonzero, norm
from dmatorch.receivers.priors import Belief
from dmatorch.system import DMA

# Of the mean error, added in all directions, so that the states also find paths that are new.
_EXPLORATION = 0.02
_STEPS, _MOMENTUM, _DITHER = 8, 0.3, 0.4


def choose_states(
    belief: Belief | None, dma: DMA, num_states: int, *, generator: torch.Generator | None = None
) -> torch.Tensor:
    """The F `(..., P, N)` under which the next frame says most of what `belief` leaves open.

    Its weights are ones that the elements of `dma` can take, and it allows for their resonance,
    coupling and chains: send and receive with `dma(F)`. On a grid, one F serves all users. It
    depends on the belief alone and is differentiable in it, unless the elements have a table.

    Args:
        belief: the last `estimate.belief` of a `TrackingPrior`. None gives a random F `(P, N)`.
        dma: the array.
        num_states: P.
        generator: draws the random F.

    >>> choose_states(None, DMA((2, 8), bits=2), 4).shape
    torch.Size([4, 16])
    """
    if not isinstance(dma, DMA):
        raise TypeError(f"dma must be a DMA, got {type(dma).__name__}")
    size = check_limit("num_states", num_states, "states"), dma.num_elements
    check_size("the states", states=size[0], elements=max(size), chains=dma.num_chains**2)
    elements = dma.elements
    if belief is None:
        return elements.random(size, generator)
    if not isinstance(belief, Belief):
        raise TypeError(
            f"belief must be the estimate.belief of a TrackingPrior, got {type(belief).__name__}"
        )
    belief.check_array(dma)
    batch = belief.level.shape[:-1] if belief.per_user else belief.level.shape
    fixed = torch.Generator().manual_seed(0)
    start = elements.random(size, fixed).to(belief.rows)
    # Each weight is the best one for a running sum of the information's gradients.
    F, pull = start.expand(*batch, *size), 1e-3 * (start - start.mean()).conj()
    exploration = _EXPLORATION * belief.mean_error[..., None, None]
    for _ in range(_STEPS):
        gradient = _gradient(belief, dma, F, exploration)
        pull = _MOMENTUM * pull + gradient / nonzero(norm(gradient, 1)).unsqueeze(-1)
        F = elements.best(pull)
    # Under side lobes that never changed, a new path could pass for one that is known.
    count = belief.count[..., 0] if belief.per_user else belief.count
    turns = torch.rand(size, generator=fixed, dtype=torch.float32, device="cpu").to(count)
    dither = torch.exp(2j * math.pi * (turns * count[..., None, None] % 1))
    return elements.best(pull + _DITHER * pull.abs().mean(-1, keepdim=True) * dither)


def _gradient(belief: Belief, dma: DMA, F: torch.Tensor, exploration: torch.Tensor) -> torch.Tensor:
    """g such that a change dF adds Re Σ g·dF to the users' sum of log det(A Σ Aᴴ + noise)."""

    def rows_of(F: torch.Tensor) -> torch.Tensor:
        sensing = dma(F).whitened()
        rows = sensing.matrix if sensing.per_subcarrier else sensing.matrix.unsqueeze(-3)
        return rows.unsqueeze(-4) if belief.per_user else rows

    # The gradient passes through the hardware by autograd, whatever mode the caller is in.
    with torch.inference_mode(False):
        A, to_F, *_ = torch.func.vjp(rows_of, F.clone())
    errors = belief.error_along(A) + exploration * A.conj()
    covariance = errors @ A.mT
    rounding = 1e-5 * covariance.diagonal(0, -2, -1).real.sum(-1)
    noise = nonzero(belief.noise.unsqueeze(-1) + rounding)[..., None, None]
    identity = torch.eye(A.shape[-2], dtype=A.dtype, device=A.device)
    gains = torch.linalg.solve_ex(covariance + noise * identity, errors).result  # Kalman's
    return to_F(gains.sum_to_size(A.shape).conj())[0].conj()
