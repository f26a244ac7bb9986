"""The weights that an element can take, and the best of them for one subcarrier."""

import math
from typing import Protocol

import torch

from dmatorch._core.checks import check_complex
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer, Table
from dmatorch.system.designs import lorentzian

Limits = (
    LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer | tuple[float, float] | torch.Tensor
)


class WeightSet(Protocol):
    """|Σ g f| is the largest Re(exp(−jθ) Σ g f) over θ, and given θ the elements decouple."""

    def best(self, g: torch.Tensor) -> torch.Tensor:
        """The weights that maximise Re(g · f), entry by entry."""

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        """The θ `(..., 1)` at the maximum of |Σ g f| for g `(..., N)`."""

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        """The weights that are nearest to f, entry by entry."""

    def width(self, N: int) -> int:
        """The numbers per element that `best_angle` holds at once."""


class _Circle:
    def best(self, g: torch.Tensor) -> torch.Tensor:
        return lorentzian(-g.angle())

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # Σ g f = (j Σ g + Σ g exp(jφ)) / 2: every free term lines up with the fixed one.
        return (1j * g.sum(-1, keepdim=True)).angle()

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        return self.best((f - 0.5j).conj())

    def width(self, N: int) -> int:
        return 1


class _Arc(_Circle):
    def __init__(self, low: float, high: float) -> None:
        self.middle, self.half = (low + high) / 2, (high - low) / 2

    def best(self, g: torch.Tensor) -> torch.Tensor:
        return lorentzian(self.middle + self._wanted(g.angle()).clamp(-self.half, self.half))

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # Between the angles at which an element meets or swaps ends of the arc, the free elements
        # add a constant, so the only candidate is the angle of the other terms' sum.
        g = g.unsqueeze(-2)
        angle = g.angle()
        edges = torch.cat(
            [angle.mT + self.middle + x for x in (-self.half, self.half, math.pi)], -2
        )
        edges = edges.remainder(2 * math.pi).sort(-2).values
        following = torch.cat([edges[..., 1:, :], edges[..., :1, :] + 2 * math.pi], -2)
        wanted = self._wanted(angle - (edges + following) / 2)
        fixed = 1j * g.sum(-1)
        for side in (-1, 1):
            end = self.middle + side * self.half
            at_end = (side * wanted > self.half).to(g.dtype)
            fixed = fixed + complex(math.cos(end), math.sin(end)) * (at_end @ g.mT).squeeze(-1)
        candidates = fixed.angle()
        turned = angle - candidates.unsqueeze(-1)
        shortfall = (self._wanted(turned).abs() - self.half).clamp_min(0)
        values = (g.abs() * (shortfall.cos() - turned.sin())).sum(-1)
        return candidates.gather(-1, values.argmax(-1, keepdim=True))

    def width(self, N: int) -> int:
        return 3 * N

    def _wanted(self, angle: torch.Tensor) -> torch.Tensor:
        """The φ that would cancel `angle`, counted from the arc's middle, in [−π, π)."""
        return (math.pi - angle - self.middle).remainder(2 * math.pi) - math.pi


class _Table:
    def __init__(self, table: torch.Tensor) -> None:
        # Only corners of the convex hull can be best. Corner i is, for the directions up to
        # normals[i], the outward normal of the edge that leaves it.
        corners = table.new_tensor(_convex_hull(table.tolist()))
        edges = corners.roll(-1) - corners
        self.normals, order = (-1j * edges).angle().remainder(2 * math.pi).sort()
        self.table, self.corners, self.edges = table, corners[order], edges[order]

    def best(self, g: torch.Tensor) -> torch.Tensor:
        direction = (-g.angle()).remainder(2 * math.pi).contiguous()
        return self.corners[torch.searchsorted(self.normals, direction) % len(self.corners)]

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # As θ goes round, one element at a time moves along one edge; the optimum is on the way.
        moments = g.angle().remainder(2 * math.pi).unsqueeze(-1) + self.normals
        moves = g.unsqueeze(-1) * self.edges
        start = self.corners[0] * g.sum(-1) - (moves * (moments >= 2 * math.pi)).sum((-2, -1))
        order = moments.remainder(2 * math.pi).flatten(-2).argsort(-1)
        sums = start.unsqueeze(-1) + moves.flatten(-2).gather(-1, order).cumsum(-1)
        return sums.gather(-1, sums.abs().argmax(-1, keepdim=True)).angle()

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        return Table(self.table).nearest(f)

    def width(self, N: int) -> int:
        return len(self.corners)


def _convex_hull(points: list[complex]) -> list[complex]:
    """The corners, anticlockwise, by Andrew's monotone chain."""
    ordered = sorted(set(points), key=lambda point: (point.real, point.imag))
    hull: list[complex] = []
    for sweep in (ordered, ordered[::-1]):
        side: list[complex] = []
        for z in sweep:
            while len(side) > 1 and ((side[-1] - side[-2]).conjugate() * (z - side[-1])).imag <= 0:
                side.pop()
            side.append(z)
        hull += side[:-1]
    return hull


def weight_set(limits: Limits | None, G: torch.Tensor) -> WeightSet:
    """The set that `limits` names, with G's dtype and device."""
    if limits is None or isinstance(limits, LorentzianBeamformer):
        return _Circle()
    if isinstance(limits, ArcBeamformer):
        return _Arc(*limits.arc)
    if isinstance(limits, DiscreteBeamformer | torch.Tensor):
        table = limits if isinstance(limits, torch.Tensor) else limits.table
        table = check_complex("a table given as limits", table, "S").detach().to(G)
        if table.ndim != 1 or not table.isfinite().all() or (table == table[0]).all():
            raise ValueError(
                "a table given as limits must be a vector of finite weights, at least two of them "
                f"different, got shape {tuple(table.shape)}"
            )
        return _Table(table)
    if not isinstance(limits, tuple | list):
        raise TypeError(
            "limits must be a Lorentzian, arc or discrete beamformer, an arc (lowest, highest) "
            f"or a table of weights, got {type(limits).__name__}"
        )
    if len(limits) != 2 or not 0 < limits[1] - limits[0] <= 2 * math.pi + 1e-6:
        raise ValueError(
            f"an arc must be (lowest, highest) in radians, at most 2π apart, got {limits!r}"
        )
    return _Arc(float(limits[0]), float(limits[1]))
