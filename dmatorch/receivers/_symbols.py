"""The symbols of a frame: the rank-one fit that the pilots scale, and decisions on it."""

import cmath
import math

import torch

from dmatorch._core.linalg import leading_eigenvector, nonzero, norm, power, scaled
from dmatorch.system import QAM

_DECISION_ROUNDS = 3
# Corrections to the pilots' scale from which decisions start, in units of the error that moves
# a corner point onto a decision boundary.
_STARTS = (0, *(cmath.rect(1, math.tau * i / 6) for i in range(6)))


def check_constellation(constellation: object) -> None:
    """Refuse anything but a `QAM` or None."""
    if constellation is not None and not isinstance(constellation, QAM):
        raise TypeError(f"constellation must be like QAM(64), or None, got {constellation!r}")


def symbol_gram(rows: torch.Tensor) -> torch.Tensor | None:
    """The Gram matrix `(B, T, T)` of `rows (B, T, M)`, unless it would be the larger of the two."""
    return rows @ rows.mH if rows.shape[1] <= rows.shape[2] else None


def fit_symbols(
    rows: torch.Tensor, pilots: torch.Tensor, gram: torch.Tensor | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The s `(B, T)` that begins with `pilots` and best fits `rows (B, T, M)` ≈ s wᵀ.

    Also returns which frames had any signal in their pilots. `gram` is `symbol_gram(rows)`.
    """
    num_pilots = pilots.shape[-1]

    def held(values: torch.Tensor) -> torch.Tensor:
        """With the pilots' rows held to the pilots' direction."""
        if num_pilots == 1:
            return values
        along = pilots.conj().unsqueeze(1) @ values[:, :num_pilots]
        direction = scaled(pilots, norm(pilots, 1).pow(-2)).unsqueeze(-1)
        return torch.cat([direction * along, values[:, num_pilots:]], dim=1)

    if gram is not None:
        return anchor(leading_eigenvector(held(held(gram).mH).mH), pilots)
    rows = held(rows)
    return anchor((rows * leading_eigenvector(rows.mH @ rows).unsqueeze(1)).sum(-1), pilots)


def anchor(
    vector: torch.Tensor, pilots: torch.Tensor, found: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Scale `vector (B, T)` to agree with the pilots, and tell where that was possible.

    Pass `found` if that is known already.
    """
    head, data = vector.tensor_split([pilots.shape[-1]], dim=1)
    overlap, energy = torch.linalg.vecdot(pilots, head), torch.linalg.vecdot(pilots, pilots)
    if found is None:
        floor = torch.finfo(vector.dtype).eps * norm(vector.detach(), 1)
        found = overlap.detach().abs() > floor * energy.detach().real.sqrt()
    scale = energy / torch.where(found, overlap, energy)
    return torch.cat([pilots, data * scale.unsqueeze(-1)], dim=1), found


def decide(
    s: torch.Tensor, num_pilots: int, constellation: QAM
) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols rescaled to fit all their decisions, and those decisions, pilots included.

    A pilot's noise scales and turns every symbol alike, which can lock plain decisions onto a
    wrong grid. So they start from a few scales around the pilots', and the best fit wins.
    """
    pilots, soft = s[:, :num_pilots], s.detach().unsqueeze(1)
    step = 1 / (math.sqrt(2) * (math.sqrt(constellation.order) - 1))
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
