"""The search for the elements' weights in the data phase, for one user or several.

It works on channels G `(B, U, K, N)` with a peak of 1, and on h `(B, K, U, C)`: what each user
hears of each chain. An objective scores h, and the search climbs it through the array.
"""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.system import DMA, Elements, Sensing

# From weights f `(B, N)` to h.
Link = Callable[[torch.Tensor], torch.Tensor]
# From h to each frame's value `(B,)`, and its gradient in h up to a positive factor.
Objective = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]

_MAX_STARTS = 8
_FIRST_STEP, _LAST_STEP, _MOMENTUM = 0.5, 0.05, 0.9
_TRACED_STEPS = 4
_LEAST_PULL = 1e-3  # Of the mean power; it bounds the gradient of an element that nothing pulls.
_LEAST_SHARE = 1e-12  # Of the power. A user who was switched off can come back from it.
_WORKSPACE = 2**21  # Complex numbers in the largest temporary.


def heard(
    G: torch.Tensor, dma: DMA | None, f: torch.Tensor, whitened: bool = False
) -> torch.Tensor:
    """h `(..., K, U, C)` for G `(..., U, K, N)`; if `whitened`, over each chain's own noise."""
    dtype = torch.promote_types(G.dtype, f.dtype)
    F = f.to(dtype)[..., None, None, :]  # One state, for all users.
    sensing = Sensing(F) if dma is None else dma(F)
    return (sensing.whitened() if whitened else sensing).apply(G.to(dtype)).transpose(-3, -2)


def gain(h: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The received power as an objective: one user's rate at a low SNR."""
    return power(h).sum((1, 2, 3)), h


class SumRate:
    """The sum rate of the best linear precoder as an objective, for a `noise (B,)` variance.

    A downlink reaches the same rates as an uplink of the same total power with MMSE receivers.
    So only the users' `shares` of that power are unknown, and each call improves them once. With
    b = √shares · h over the noise's deviation, and E = (I + b bᴴ)⁻¹, user u's rate is −log E[u,u].
    """

    def __init__(self, noise: torch.Tensor, num_users: int) -> None:
        self.noise = noise[:, None, None]
        # Equal shares would never decide between users with the same channel.
        shares = torch.linspace(1.01, 1, num_users, dtype=noise.dtype, device=noise.device)
        self.shares = shares / shares.sum()

    def __call__(self, h: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        errors, receivers, amplitudes = self._step(h)
        deviations = errors.diagonal(0, -2, -1).real.sqrt()
        slope = (errors / deviations.unsqueeze(-2)) @ receivers * amplitudes
        return -deviations.log().sum((1, 2)), slope.to(h.dtype)

    def digital(self, h: torch.Tensor, num_steps: int) -> torch.Tensor:
        """The precoder `(B, K, C, U)` of unit power, once the shares have taken `num_steps`."""
        for _ in range(num_steps + 1):
            receivers = self._step(h)[1]
        # At the best shares, these weighted receivers are the weighted-MMSE precoder.
        total = nonzero(power(receivers).sum((-2, -1), keepdim=True))
        return (receivers.mH / total.sqrt()).to(h.dtype)

    def _step(self, h: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """E, the MMSE receivers over their errors' deviations, and b over h."""
        U = h.shape[-2]
        amplitudes = (self.shares / self.noise).sqrt().unsqueeze(-1)
        b = h.to(torch.complex128) * amplitudes  # Single precision loses the I at a high SNR.
        identity = torch.eye(U, dtype=b.dtype, device=b.device).expand(*b.shape[:-1], U)
        solved = torch.linalg.solve_ex(identity + b @ b.mH, torch.cat([identity, b], -1)).result
        errors = solved[..., :U]
        own = errors.diagonal(0, -2, -1).real
        receivers = solved[..., U:] / own.sqrt().unsqueeze(-1)

        # At the best shares, what a user gains by more power pays for its price and its harm.
        benefit = (solved[..., U:] * b.conj()).real.sum(-1)
        harm = (power(errors * (1 - identity)) / own.unsqueeze(-2)).sum(-1)
        price = power(receivers).sum((-2, -1)).unsqueeze(-1)
        shares = self.shares * benefit / nonzero(harm + price * self.shares)
        self.shares = (shares / nonzero(shares.sum(-1, keepdim=True))).clamp_min(_LEAST_SHARE)
        return errors, receivers, amplitudes


def pieces(G: torch.Tensor, dma: DMA | None, elements: Elements) -> list[slice]:
    """The frames of G that are searched together; one empty piece if there are none."""
    B, U, K, N = G.shape
    coupled = K * N if dma is not None and dma.coupling is not None else 0
    size = N * max((_MAX_STARTS + 1) * max(K, len(elements.outline)), U * K, coupled)
    step = max(_WORKSPACE // size, 1)
    return [slice(start, start + step) for start in range(0, max(B, 1), step)]


def best_weights(
    G: torch.Tensor,
    dma: DMA | None,
    elements: Elements,
    objective: Objective,
    *,
    start_steps: int,
    num_steps: int,
    whitened: bool = False,
) -> torch.Tensor:
    """Weights `(B, N)` at a local maximum, with an approximate gradient if G requires one.

    The search starts from the chains' greatest gains for the users in turn, on ideal elements.
    """
    C, inferring = 1 if dma is None else dma.num_chains, torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.no_grad():
        # Sharp resonances magnify rounding, so that in single precision a frame's weights would
        # depend on the size of its batch.
        fixed = G.to(torch.complex128, copy=True)
        chains = torch.arange(C, device=G.device)
        own = fixed.unflatten(-1, (C, -1)).transpose(2, 3)[:, chains % G.shape[1], chains]
        f = _greatest_gain(own.flatten(0, 1), elements, start_steps).view(len(G), G.shape[-1])
        if dma is not None and num_steps:
            # Autograd cannot pass through an array that was made in inference mode.
            array = copy.deepcopy(dma) if inferring else dma
            link = partial(heard, fixed, array, whitened=whitened)
            f = _ascend(f, link, objective, elements, num_steps)
    if not G.requires_grad:
        return f.to(G.dtype)
    link = partial(heard, G, dma, whitened=whitened)
    return _with_gradient(f.to(G.dtype), link, copy.copy(objective))


def _ascend(
    f: torch.Tensor, link: Link, objective: Objective, elements: Elements, num_steps: int
) -> torch.Tensor:
    """The best weights that a climb from f meets, which is never worse than f.

    Each element takes the weight that lies farthest along a running mean of its gradient. That
    needs no step size, and lets the few states of a table change once the evidence adds up.
    """
    best, mean = _pull(f, link, objective)
    ahead = mean
    for i in range(num_steps):
        trial = elements.best(ahead.conj_physical())
        value, pull = _pull(trial, link, objective)
        f, best = torch.where((value > best)[:, None], trial, f), torch.fmax(value, best)
        step = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (i / num_steps)
        previous, mean = mean, ahead + step * (pull - ahead)
        ahead = mean + _MOMENTUM * (mean - previous)
    return f


def _with_gradient(found: torch.Tensor, link: Link, objective: Objective) -> torch.Tensor:
    """The optimum, with the gradient of a few more steps along the Lorentzian circle."""
    f = found
    for _ in range(_TRACED_STEPS):
        pull = _pull(f, link, objective)[1]
        pull = pull / nonzero(pull.detach().abs().mean(-1, keepdim=True))
        moved = torch.lerp(f, pull / (2 * (power(pull) + _LEAST_PULL).sqrt()), _FIRST_STEP)
        f = found + (moved - moved.detach())
    return f


def _pull(f: torch.Tensor, link: Link, objective: Objective) -> tuple[torch.Tensor, torch.Tensor]:
    """The objective's value `(B,)`, and its gradient in f."""
    with torch.enable_grad():
        f = f if f.requires_grad else f.clone().requires_grad_()
        h = link(f)
    value, slope = objective(h)
    return value, torch.autograd.grad(h, f, slope, create_graph=torch.is_grad_enabled())[0]


def _greatest_gain(G: torch.Tensor, elements: Elements, num_steps: int) -> torch.Tensor:
    """For G `(B, K, N)` on one chain of ideal elements: exact if K = 1, else the best of starts."""

    def combined(f: torch.Tensor) -> torch.Tensor:
        # The gain is convex in f, so raising its tangent Re(combined · f) raises it too.
        return (f @ G.mT).conj() @ G

    K = G.shape[1]
    if K == 1:
        return elements.matched(G[:, 0])
    leading = torch.linalg.svd(G, full_matrices=False).Vh[:, :1]
    f = elements.matched(torch.cat([leading, G[:, :: math.ceil(K / _MAX_STARTS)]], 1))
    for step in range(1, num_steps + 1):
        # The exact step costs more, but leaves points at which the plain one is stuck.
        f = elements.matched(combined(f)) if step % 10 == 0 else elements.best(combined(f))
    winner = (f @ G.mT).abs().square().sum(-1).argmax(-1)
    return f[torch.arange(len(f), device=f.device), winner]
