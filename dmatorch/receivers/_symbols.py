"""The symbols of the paper's frame: the rank-one fit that the pilots scale, and decisions on it."""

import cmath
import math
from typing import Any

import torch

from dmatorch._core.checks import is_eager, within
from dmatorch._core.linalg import energy, leading_projector, nonzero, norm, power, scaled
from dmatorch.receivers._batching import Problem
from dmatorch.receivers._screening import beyond_chance
from dmatorch.system import Constellation

ROUNDING = 100  # What a difference of energies may be off by, in rounding units of their size.
_DECISION_ROUNDS = 3
# Corrections to the pilots' scale from which decisions start, in units of the error that moves
# a corner point onto a decision boundary.
_STARTS = (0, *(cmath.rect(1, math.tau * i / 6) for i in range(6)))


class Symbols:
    """The symbols `(B, T)` as `fitted`, and those `used` to estimate the channel.

    Those are the decisions, unless the first `s` lie further from the constellation than the noise
    of `rows (B, T, ·)` explains. It is then another one, and decisions would spoil G.
    """

    def __init__(
        self, problem: Problem, rows: torch.Tensor, s: torch.Tensor, points: Constellation | None
    ) -> None:
        self._points, self._num_pilots = points, problem.pilots.shape[-1]
        self.fitted = self.used = s
        if points is not None:
            rescaled, decisions = decide(s, self._num_pilots, points)
            self._on_grid = _near_enough(problem, rows.detach(), s.detach(), decisions.detach())
            self.fitted, self.used = (x.where(self._on_grid, s) for x in (rescaled, decisions))

    def update(self, s: torch.Tensor) -> None:
        """Take a better fit, and decide it in the same frames as the first."""
        self.fitted = self.used = s
        if self._points is not None:
            decided = decide(s, self._num_pilots, self._points)
            self.fitted, self.used = (x.where(self._on_grid, s) for x in decided)

    def doubt(self, symbol_noise: Any) -> Any:
        """The share of the pilots' noise that stays in G's scale. Right decisions remove it."""
        if self._points is None:
            return 1
        noise = torch.as_tensor(symbol_noise, device=self.used.device)
        margin = self._points.spacing**2 / (4 * nonzero(noise))
        return (self.used.shape[1] * (-margin).exp()).clamp_max(1).where(self._on_grid[:, 0], 1)


def check_constellation(constellation: object, *, required: bool = False) -> None:
    """Refuse anything but a constellation, or None unless one is `required`."""
    if not isinstance(constellation, Constellation) and (required or constellation is not None):
        options = "QAM(64) or PSK(8)" if required else "QAM(64), or None"
        raise TypeError(f"constellation must be like {options}, got {constellation!r}")


def fit_symbols(rows: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The s `(B, T)` that begins with `pilots` and best fits `rows (B, T, M)` ≈ s wᵀ, and which
    frames had any signal in their pilots."""
    reference = pilots
    if (count := pilots.shape[-1]) > 1:  # Several pilots act as one that has all their energy.
        reference = norm(pilots, 1).unsqueeze(1)
        first = (pilots / reference).conj().unsqueeze(1) @ rows[:, :count]
        rows = torch.cat([first, rows[:, count:]], 1)
    B, T, M = rows.shape
    if T <= M:
        root = leading_projector(torch.bmm(rows, rows.mH))
        direction = torch.bmm(root, root.narrow(2, 0, 1))
    else:  # A long frame's T × T Gram matrix would be the larger of the two.
        rows = scaled(rows, 1 / nonzero(norm(rows.detach(), 2)))
        root = leading_projector(rows.mH @ rows)
        direction = rows @ (root @ (root @ rows[:, :1].mH))
    # The head is the square of the pilot's share of a vector whose length is about 1.
    head, data = direction.squeeze(2).split_with_sizes([1, T - 1], 1)
    least = torch.finfo(rows.dtype).eps ** 2
    if is_eager(head) and within(head, least, math.inf):
        found = head.new_ones(B, dtype=torch.bool)
    else:
        found = head[:, 0].abs() > least
        head, data = (part.where(found.unsqueeze(1), reference) for part in (head, data))
    return torch.cat([pilots, data * (reference / head)], 1), found


def remove_symbols(rows: torch.Tensor, s: torch.Tensor) -> torch.Tensor:
    """The least-squares w `(B, M)` in `rows (B, T, M)` ≈ s wᵀ."""
    weights = scaled(s.conj(), 1 / power(s).sum(-1))
    return (weights.unsqueeze(-2) @ rows).squeeze(-2)


def noise_freedom(problem: Problem, width: int) -> int:
    """The samples that are left to noise by a rank-one fit to rows of this `width`."""
    _, K, T, M = problem.y.shape
    return max(K * T * M - width - (T - problem.pilots.shape[-1]), 0)


def decide(
    s: torch.Tensor, num_pilots: int, constellation: Constellation
) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols rescaled to fit all their decisions, and those decisions, pilots included.

    A pilot's noise scales and turns every symbol alike, which can lock plain decisions onto a
    wrong grid. So they start from a few scales around the pilots', and the best fit wins.
    """
    pilots, soft = s[:, :num_pilots], s.detach().unsqueeze(1)
    step = constellation.spacing / (2 * constellation.peak)
    scale = s.new_tensor([[1 + min(step, 0.2) * start] for start in _STARTS])
    known = soft[..., :num_pilots].expand(-1, len(_STARTS), -1)
    for _ in range(_DECISION_ROUNDS):
        data = constellation.nearest(soft[..., num_pilots:] / scale)
        candidates = torch.cat([known, data], dim=-1)
        scale = _scale(soft, candidates)
    best = norm(soft - scale * candidates, 1).argmin(-1)
    data = data.gather(1, best[:, None, None].expand(-1, 1, data.shape[-1])).squeeze(1)
    decisions = torch.cat([pilots, data], dim=1)
    return torch.cat([pilots, s[:, num_pilots:] / _scale(s, decisions)], dim=1), decisions


def _near_enough(
    problem: Problem, rows: torch.Tensor, s: torch.Tensor, decisions: torch.Tensor
) -> torch.Tensor:
    """Whether the frames' own noise explains the distance from s to its `decisions`, `(B, 1)`."""
    (_, T, width), freedom = rows.shape, noise_freedom(problem, rows.shape[2])
    sent, received = energy(s, 1), energy(remove_symbols(rows, s), 1)
    noise = (problem.energy.detach() - sent * received).clamp_min(0) / max(freedom, 1)
    signal = torch.maximum(received - noise * width / sent, 0.01 * received)
    symbol_noise = noise / nonzero(signal) * received / nonzero(signal)
    rounding = ROUNDING * torch.finfo(s.dtype).eps
    allowed = beyond_chance(T - problem.pilots.shape[-1], freedom) * (symbol_noise + rounding)
    return (energy(s - _scale(s, decisions) * decisions, 1) <= allowed).unsqueeze(1)


def _scale(values: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    """The least-squares c `(..., 1)` in `values` ≈ c · `reference`."""
    overlap = (values * reference.conj()).sum(-1, keepdim=True)
    return overlap / nonzero(power(reference).sum(-1, keepdim=True))
