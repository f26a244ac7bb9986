"""The symbols of a frame: the rank-one fit that the pilots scale, and decisions on it."""

import cmath
import math

import torch

from dmatorch._core.checks import is_eager, within
from dmatorch._core.linalg import leading_projector, nonzero, norm, power, scaled
from dmatorch.system import Constellation

_DECISION_ROUNDS = 3
# Corrections to the pilots' scale from which decisions start, in units of the error that moves
# a corner point onto a decision boundary.
_STARTS = (0, *(cmath.rect(1, math.tau * i / 6) for i in range(6)))


def check_constellation(constellation: object, *, required: bool = False) -> None:
    """Refuse anything but a constellation, or None unless one is `required`."""
    if not isinstance(constellation, Constellation) and (required or constellation is not None):
        options = "QAM(64) or PSK(8)" if required else "QAM(64), or None"
        raise TypeError(f"constellation must be like {options}, got {constellation!r}")


def fit_symbols(rows: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The s `(B, T)` that begins with `pilots` and best fits `rows (B, T, M)` ≈ s wᵀ, and which
    frames had any signal in their pilots."""
    rows, reference = _as_one_pilot(rows, pilots)
    if rows.shape[1] <= rows.shape[2]:
        root = leading_projector(torch.bmm(rows, rows.mH))
        direction = torch.bmm(root, root[:, :, :1])
    else:  # A long frame's T × T Gram matrix would be the larger of the two.
        rows = scaled(rows, 1 / nonzero(norm(rows.detach(), 2)))
        root = leading_projector(rows.mH @ rows)
        direction = rows @ (root @ (root @ rows[:, :1].mH))
    # The first entry is the square of the pilot's share of a vector whose length is about 1.
    return _scaled_to_pilots(direction, reference, pilots, torch.finfo(rows.dtype).eps ** 2)


def anchor(vector: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Scale `vector (B, T)` to agree with the pilots, and tell where that was possible."""
    column, reference = _as_one_pilot(vector.unsqueeze(2), pilots)
    column = scaled(column, 1 / nonzero(norm(column.detach(), 2)))
    return _scaled_to_pilots(column, reference, pilots, torch.finfo(vector.dtype).eps)


def decide(
    s: torch.Tensor, num_pilots: int, constellation: Constellation
) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols rescaled to fit all their decisions, and those decisions, pilots included.

    A pilot's noise scales and turns every symbol alike, which can lock plain decisions onto a
    wrong grid. So they start from a few scales around the pilots', and the best fit wins.
    """
    pilots, soft = s[:, :num_pilots], s.detach().unsqueeze(1)
    step = constellation.spacing / (2 * constellation.peak)
    scale = s.new_tensor([1 + min(step, 0.2) * start for start in _STARTS])
    known = soft[..., :num_pilots].expand(-1, len(_STARTS), -1)
    for _ in range(_DECISION_ROUNDS):
        data = constellation.nearest(soft[..., num_pilots:] / scale.unsqueeze(-1))
        candidates = torch.cat([known, data], dim=-1)
        scale = _scale(soft, candidates)
    best = norm(soft - scale.unsqueeze(-1) * candidates, 1).argmin(-1)
    data = data.gather(1, best[:, None, None].expand(-1, 1, data.shape[-1])).squeeze(1)
    decisions = torch.cat([pilots, data], dim=1)
    rescaled = s[:, num_pilots:] / _scale(s, decisions).unsqueeze(-1)
    return torch.cat([pilots, rescaled], dim=1), decisions


def distance_to(s: torch.Tensor, decisions: torch.Tensor) -> torch.Tensor:
    """The energy `(B,)` of s that no multiple of its `decisions` explains."""
    return power(s - _scale(s, decisions).unsqueeze(-1) * decisions).sum(-1)


def remove_symbols(rows: torch.Tensor, s: torch.Tensor) -> torch.Tensor:
    """The least-squares w `(B, M)` in `rows (B, T, M)` ≈ s wᵀ."""
    weights = scaled(s.conj(), 1 / power(s).sum(-1))
    return (weights.unsqueeze(-2) @ rows).squeeze(-2)


def _as_one_pilot(rows: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Several pilots act as one `(B, 1)` that has all their energy, with one row for them all."""
    if (count := pilots.shape[-1]) == 1:
        return rows, pilots
    size = norm(pilots, 1)
    first = scaled(pilots, 1 / size).conj().unsqueeze(1) @ rows[:, :count]
    return torch.cat([first, rows[:, count:]], 1), size.unsqueeze(-1)


def _scaled_to_pilots(
    column: torch.Tensor, reference: torch.Tensor, pilots: torch.Tensor, least: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols of a `column` whose head stands for the pilots, if that is above `least`."""
    head, data = column.squeeze(2).split_with_sizes([1, column.shape[1] - 1], 1)
    if is_eager(head) and within(head, least, math.inf):
        found = head.new_ones(head.shape[0], dtype=torch.bool)
    else:
        found = head[:, 0].abs() > least
        head, data = (part.where(found.unsqueeze(1), reference) for part in (head, data))
    return torch.cat([pilots, data * (reference / head)], 1), found


def _scale(values: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    """The least-squares c in `values` ≈ c · `reference`."""
    return (values * reference.conj()).sum(-1) / nonzero(power(reference).sum(-1))
