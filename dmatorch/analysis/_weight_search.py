"""The search for the elements' weights in the data phase, for one user or several.

It works on channels G `(B, U, K, N)` with a peak of 1, and on h `(B, K, U, C)`: what each user
hears of each chain. An objective scores h, and the search climbs it through the array.
"""

import math
from collections.abc import Callable

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.system import Elements, Sensing

# From weights f `(B, 1, N)`, one state a frame, to what the array applies.
Array = Callable[[torch.Tensor], Sensing]
# From h to each frame's value `(B,)`, and its gradient in h up to a positive factor.
Objective = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]

_MAX_STARTS = 8
_FIRST_STEP, _LAST_STEP, _MOMENTUM = 0.5, 0.05, 0.9
_TRACED_STEPS = 4
_LEAST_PULL = 1e-3  # Of the mean power; it bounds the gradient of an element that nothing pulls.
_LEAST_SHARE = 1e-12  # Of the power. A user who was switched off can come back from it.
_WORKSPACE = 2**21  # Complex numbers in the largest temporary.


def heard(G: torch.Tensor, sensing: Sensing) -> torch.Tensor:
    """h `(..., K, U, C)` for G `(..., U, K, N)` and one state."""
    for_all_users = sensing.with_weights(sensing.weights.unsqueeze(len(sensing.batch_shape)))
    return for_all_users.apply(G).transpose(-3, -2)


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


def frames_at_once(G: torch.Tensor, elements: Elements, *, coupled: bool) -> int:
    """How many frames of G to search together."""
    U, K, N = G.shape[1:]
    size = max((_MAX_STARTS + 1) * N * max(K, elements.workspace(N)), U * K * N)
    return max(1, _WORKSPACE // max(size, K * N * N if coupled else 0))


def matched_beams(G: torch.Tensor, elements: Elements, C: int, num_steps: int) -> torch.Tensor:
    """Weights `(B, N)` that give the chains to the users in turn, each with its greatest gain."""
    chains = torch.arange(C, device=G.device)
    own = G.unflatten(-1, (C, -1)).transpose(2, 3)[:, chains % G.shape[1], chains]
    return _greatest_gain(own.flatten(0, 1), elements, num_steps).view(len(G), -1)


def ascend(
    G: torch.Tensor,
    f: torch.Tensor,
    array: Array,
    objective: Objective,
    elements: Elements,
    num_steps: int,
) -> torch.Tensor:
    """The best weights `(B, N)` that a climb from f meets, which is never worse than f.

    Each element takes the weight that lies farthest along a running mean of its gradient. That
    needs no step size, and lets the few states of a table change once the evidence adds up.
    """
    if num_steps == 0:
        return f
    best, pull = _pull(G, f, array, objective)
    mean = ahead = pull
    for i in range(num_steps):
        trial = elements.best(ahead.conj_physical())
        value, pull = _pull(G, trial, array, objective)
        f, best = torch.where((value > best)[:, None], trial, f), torch.fmax(value, best)
        step = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (i / num_steps)
        previous, mean = mean, ahead + step * (pull - ahead)
        ahead = mean + _MOMENTUM * (mean - previous)
    return f


def with_gradient(
    G: torch.Tensor, f: torch.Tensor, array: Array, objective: Objective
) -> torch.Tensor:
    """The optimum f, with the gradient of a few more steps along the Lorentzian circle."""
    found = f
    for _ in range(_TRACED_STEPS):
        f = f if f.requires_grad else f.clone().requires_grad_()
        h = heard(G, array(f.unsqueeze(1)))
        (pull,) = torch.autograd.grad(h, f, objective(h)[1], create_graph=True)
        pull = pull / nonzero(pull.detach().abs().mean(-1, keepdim=True))
        moved = torch.lerp(f, pull / (2 * (power(pull) + _LEAST_PULL).sqrt()), _FIRST_STEP)
        f = found + (moved - moved.detach())
    return f


def _pull(
    G: torch.Tensor, f: torch.Tensor, array: Array, objective: Objective
) -> tuple[torch.Tensor, torch.Tensor]:
    """The objective's value `(B,)`, and its gradient in f."""
    with torch.enable_grad():
        f = f.clone().requires_grad_()
        h = heard(G, array(f.unsqueeze(1)))
    value, slope = objective(h.detach())
    return value, torch.autograd.grad(h, f, slope)[0]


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
