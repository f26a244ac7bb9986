"""What one element does across the band, and which weights it can take."""

import math

import torch

from dmatorch._core.checks import is_eager
from dmatorch.system._beamformers import nearest_states
from dmatorch.system.designs import lorentzian

_TOLERANCE = 0.02  # Of the largest weight: enough for an F that a text file has rounded.


def resonant(f: torch.Tensor, ratios: torch.Tensor, quality_factor: torch.Tensor) -> torch.Tensor:
    """The weights at `ratios` = frequency / carrier of elements whose carrier weights are `f`."""
    # The two small differences are taken in the precision of `ratios`.
    r, detuning, excess = (x.to(f.real) for x in (1 / ratios, ratios - 1 / ratios, 1 / ratios - 1))
    return f / (r + f * (quality_factor.to(f.real) * detuning + 1j * excess))


def interpolated(values: torch.Tensor, known: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """`values (n, S)` at rising frequencies `known`, on the cubic through the 4 nearest."""
    order = min(4, len(known))
    first = (torch.searchsorted(known, wanted) - 2).clamp(0, len(known) - order)
    nodes = first.unsqueeze(-1) + torch.arange(order, device=known.device)
    x, same = known[nodes], torch.eye(order, dtype=torch.bool, device=known.device)
    factors = (wanted[:, None, None] - x.unsqueeze(1)) / (x.unsqueeze(2) - x.unsqueeze(1))
    lagrange = factors.masked_fill(same, 1).prod(-1)
    return (lagrange.to(values).unsqueeze(-1) * values[nodes.to(values.device)]).sum(1)


def states_of(F: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """The place in `table` of each weight of F, all of which must be in it."""
    table = table.detach().to(F)
    states = nearest_states(F.detach(), table)
    _check_reached(F, table[states], table.abs().max(), f"their {len(table)} states")
    return states


def phases_on(F: torch.Tensor, arc: tuple[float, float]) -> torch.Tensor:
    """The Lorentzian phase of each weight of F, all of which must be on `arc`."""
    middle = sum(arc) / 2
    turn = ((2 * F.detach() - 1j).angle() - middle + math.pi).remainder(math.tau) - math.pi
    phases = (middle + turn).clamp(*arc)
    _check_reached(F, lorentzian(phases), 1.0, f"the arc from {arc[0]:.4g} to {arc[1]:.4g} rad")
    return phases


def _check_reached(
    F: torch.Tensor, nearest: torch.Tensor, scale: torch.Tensor | float, limits: str
) -> None:
    if is_eager(F) and (far := (F.detach() - nearest).abs() > _TOLERANCE * scale).any():
        at = tuple(far.nonzero()[0].tolist())
        raise ValueError(
            f"this array's elements are limited to {limits}, and cannot take {int(far.sum())} of "
            f"F's {far.numel()} weights: F{list(at)} is {F[at].item():.3f}, and the nearest is "
            f"{nearest[at].item():.3f}. dma.beamformer(P) gives an F that they can take"
        )
