"""The symbols of a frame: the rank-one fit that the pilots scale, and decisions on it."""

import cmath
import math

import torch

from dmatorch._core.linalg import leading_eigenpair, nonzero, norm, power, scaled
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


class RankOneFit:
    """The s `(B, T)` that begins with `pilots` and best fits `rows (B, T, M)` ≈ s wᵀ.

    Attributes:
        direction: s `(B, T, 1)` at some scale.
    """

    def __init__(self, rows: torch.Tensor, pilots: torch.Tensor) -> None:
        if (num_pilots := pilots.shape[-1]) > 1:  # Hold the pilots' rows to the pilots' direction.
            unit = scaled(pilots, 1 / norm(pilots, 1)).unsqueeze(-1)
            rows = torch.cat([unit * (unit.mH @ rows[:, :num_pilots]), rows[:, num_pilots:]], 1)
        if rows.shape[1] <= rows.shape[2]:
            gram = torch.bmm(rows, rows.mH)
            self.direction, value = leading_eigenpair(gram)
            self._factors = [gram * value.reciprocal()]
        else:  # A long frame's T × T Gram matrix would be the larger of the two.
            right, value = leading_eigenpair(rows.mH @ rows)
            rows = rows * value.rsqrt()
            self.direction, self._factors = rows @ right, [rows.mH, rows]

    def refit(self, direction: torch.Tensor) -> torch.Tensor:
        """The s that fits the least-squares w of this one, at about the same scale."""
        for factor in self._factors:
            direction = torch.bmm(factor, direction)
        return direction


def fit_symbols(rows: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """`RankOneFit`'s s `(B, T)`, and which frames had any signal in their pilots."""
    return anchor(RankOneFit(rows, pilots).direction.squeeze(-1), pilots)


def anchor(vector: torch.Tensor, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Scale `vector (B, T)` to agree with the pilots, and tell where that was possible."""
    head, data = vector.tensor_split([pilots.shape[-1]], dim=1)
    if pilots.shape[-1] > 1:  # They act as one pilot that has all their energy.
        size = norm(pilots, 1).unsqueeze(-1)
        head, reference = torch.linalg.vecdot(pilots, head).unsqueeze(-1) / size, size
    else:
        reference = pilots
    found = head.abs() > torch.finfo(vector.dtype).eps * vector.abs().amax(1, keepdim=True)
    scale = reference / torch.where(found, head, reference)
    return torch.cat([pilots, data * scale], dim=1), found.squeeze(1)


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


def remove_symbols(rows: torch.Tensor, s: torch.Tensor) -> torch.Tensor:
    """The least-squares w `(B, M)` in `rows (B, T, M)` ≈ s wᵀ."""
    weights = scaled(s.conj(), 1 / power(s).sum(-1))
    return (weights.unsqueeze(-2) @ rows).squeeze(-2)


def _scale(values: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    """The least-squares c in `values` ≈ c · `reference`."""
    return (values * reference.conj()).sum(-1) / nonzero(power(reference).sum(-1))
