"""The weights that an element can take: the Lorentzian circle, an arc of it, or a table."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch

from dmatorch._core.checks import check_complex, check_complex_dtype, check_count, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch._core.random import device_of
from dmatorch.system._waveguide import uniform_phases
from dmatorch.system.designs import lorentzian

_CANDIDATES = 32  # For a continuous phase.
_MAX_BITS = 12
_CHUNK = 2**22  # Distances to states that are held at once.
_TOLERANCE = 0.02  # Of the largest weight: enough for an F that a text file has rounded.


class Elements(ABC):
    """The weights that an element can take, as `dma.elements` or `beamformer.elements`.

    Every method works entry by entry on any shape, and follows its argument's dtype and device.
    To optimise weights by gradient, descend on `parameters(f)` through `weights`.

    Attributes:
        scale: the size of a change in a parameter that matters; it scales a learning rate.
    """

    scale = 1.0

    @abstractmethod
    def weights(self, parameters: torch.Tensor) -> torch.Tensor:
        """The allowed weights that any real `parameters` stand for; differentiable."""

    @abstractmethod
    def parameters(self, f: torch.Tensor) -> torch.Tensor:
        """Free real parameters, without gradient, of the allowed weights nearest to f."""

    @abstractmethod
    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        """The allowed weights that are nearest to f."""

    @abstractmethod
    def best(self, g: torch.Tensor) -> torch.Tensor:
        """The allowed weights f that maximise Re(g · f)."""

    @abstractmethod
    def candidates(self) -> torch.Tensor:
        """Weights `(S,)` in complex128 for a search to try: the table, or evenly spread ones."""

    @abstractmethod
    def random(
        self,
        size: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> torch.Tensor:
        """Independent weights, uniform over the phases or the states."""

    @abstractmethod
    def _best_angle(self, g: torch.Tensor) -> torch.Tensor:
        """The angle `(..., 1)` of Σ g f where its size is greatest."""

    def matched(self, g: torch.Tensor) -> torch.Tensor:
        """The allowed weights `(..., N)` that maximise |Σ_n g[n] f[n]| for g `(..., N)`."""
        # |Σ g f| is the largest Re(exp(−jθ) Σ g f) over θ, and given θ the elements decouple.
        return self.best(g * torch.exp(-1j * self._best_angle(g)))

    def workspace(self, num_elements: int) -> int:
        """The numbers that `matched` holds at once for each element."""
        return 1

    def check(self, F: torch.Tensor) -> None:
        """Refuse an F with a weight that is not allowed, up to rounding."""
        if not is_eager(F):
            return
        nearest = self.nearest(F.detach())
        far = (F.detach() - nearest).abs() > _TOLERANCE * self._largest()
        if far.any():
            at = tuple(far.nonzero()[0].tolist())
            raise ValueError(
                f"this array's elements are limited to {self}, and cannot take {int(far.sum())} of "
                f"F's {far.numel()} weights: F{list(at)} is {F[at].item():.3f}, and the nearest is "
                f"{nearest[at].item():.3f}. dma.beamformer(P) gives an F that they can take"
            )

    def _largest(self) -> float:
        return 1.0


class Circle(Elements):
    """f = (j + exp(jφ)) / 2 for any φ, which is also the parameter."""

    def __repr__(self) -> str:
        return "the Lorentzian circle"

    def phases(self, f: torch.Tensor) -> torch.Tensor:
        """The φ of the allowed weights nearest to f."""
        return (2 * f - 1j).angle()

    def weights(self, parameters: torch.Tensor) -> torch.Tensor:
        return lorentzian(parameters)

    def parameters(self, f: torch.Tensor) -> torch.Tensor:
        return self.phases(f.detach())

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        return lorentzian(self.phases(f))

    def best(self, g: torch.Tensor) -> torch.Tensor:
        return self.nearest(0.5j + g.sgn().conj())

    def candidates(self) -> torch.Tensor:
        return lorentzian(torch.arange(_CANDIDATES, dtype=torch.float64) * math.tau / _CANDIDATES)

    def random(
        self,
        size: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> torch.Tensor:
        phases = uniform_phases(size, generator, check_complex_dtype(dtype).to_real())
        return lorentzian(self._spread(phases))

    def _spread(self, phases: torch.Tensor) -> torch.Tensor:
        """Phases from 0 to 2π, mapped evenly onto the allowed ones."""
        return phases

    def _best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # Σ g f = (j Σ g + Σ g exp(jφ)) / 2: every free term lines up with the fixed one.
        return (1j * g.sum(-1, keepdim=True)).angle()


class Arc(Circle):
    """Lorentzian weights with φ on `arc` = (lowest, highest), in radians.

    The parameter is an angle θ with φ = middle + half-width · sin θ. Good designs sit on the
    arc's ends, which a sine reaches and a sigmoid does not.
    """

    def __init__(self, arc: Sequence[float]) -> None:
        if len(arc) != 2 or not 0 < arc[1] - arc[0] <= math.tau + 1e-6:
            raise ValueError(
                f"an arc must be (lowest, highest) in radians, at most 2π apart, got {arc!r}"
            )
        low, high = self.arc = float(arc[0]), float(arc[1])
        self.middle, self.half = (low + high) / 2, (high - low) / 2

    def __repr__(self) -> str:
        return f"the arc from {self.arc[0]:.4g} to {self.arc[1]:.4g} rad"

    def phases(self, f: torch.Tensor) -> torch.Tensor:
        return (self.middle + self._wanted(-super().phases(f))).clamp(*self.arc)

    def phases_of(self, parameters: torch.Tensor) -> torch.Tensor:
        """The φ that `parameters` stand for."""
        return self._spread(math.pi * (1 + parameters.sin())).clamp(*self.arc)

    def weights(self, parameters: torch.Tensor) -> torch.Tensor:
        return lorentzian(self.phases_of(parameters))

    def parameters(self, f: torch.Tensor) -> torch.Tensor:
        # Exactly on an end the sine has no slope, and a descent could never leave it.
        return ((self.phases(f.detach()) - self.middle) / self.half).clamp(-0.9999, 0.9999).asin()

    def candidates(self) -> torch.Tensor:
        return lorentzian(torch.linspace(*self.arc, _CANDIDATES, dtype=torch.float64))

    def workspace(self, num_elements: int) -> int:
        return 3 * num_elements

    def _spread(self, phases: torch.Tensor) -> torch.Tensor:
        return self.arc[0] + phases * (self.half / math.pi)

    def _best_angle(self, g: torch.Tensor) -> torch.Tensor:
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

    def _wanted(self, angle: torch.Tensor) -> torch.Tensor:
        """The φ that would cancel `angle`, counted from the arc's middle, in [−π, π)."""
        return (math.pi - angle - self.middle).remainder(2 * math.pi) - math.pi


class Table(Elements):
    """One of the weights in `table (S,)`.

    The parameters `(..., 2)` are points in the complex plane. Each takes the table's nearest
    value, and the gradient passes straight through to the point.
    """

    def __init__(self, table: torch.Tensor) -> None:
        self.table = table.detach()

    def __repr__(self) -> str:
        return f"their {len(self.table)} states"

    @property
    def scale(self) -> float:  # type: ignore[override]
        return float(self.table.std())

    def states(self, f: torch.Tensor) -> torch.Tensor:
        """The place in `table`, counted from 0, of the value nearest to each of f."""
        table = as_pairs(self.table.to(f))
        parts = as_pairs(f).reshape(-1, 1, 2).split(max(1, _CHUNK // len(table)))
        nearest = [(part - table).square().sum(-1).argmin(-1) for part in parts]
        return torch.cat(nearest).reshape(f.shape)

    def weights(self, parameters: torch.Tensor) -> torch.Tensor:
        return self.nearest(from_pairs(parameters)) + from_pairs(parameters - parameters.detach())

    def parameters(self, f: torch.Tensor) -> torch.Tensor:
        return as_pairs(self.nearest(f))

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        return self.table.to(f)[self.states(f)]

    def best(self, g: torch.Tensor) -> torch.Tensor:
        corners, _, normals = self._hull_like(g)
        direction = (-g.angle()).remainder(2 * math.pi).contiguous()
        return corners[torch.searchsorted(normals, direction) % len(corners)]

    def candidates(self) -> torch.Tensor:
        return self.table.to(torch.complex128)

    def random(
        self,
        size: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> torch.Tensor:
        device = device_of(generator) or self.table.device
        states = torch.randint(len(self.table), tuple(size), generator=generator, device=device)
        return self.table.to(device, check_complex_dtype(dtype))[states]

    def workspace(self, num_elements: int) -> int:
        return len(self._corners)

    def _largest(self) -> float:
        return float(self.table.abs().max())

    def _best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # As θ goes round, one element at a time moves along one edge; the optimum is on the way.
        corners, edges, normals = self._hull_like(g)
        moments = g.angle().remainder(2 * math.pi).unsqueeze(-1) + normals
        moves = g.unsqueeze(-1) * edges
        start = corners[0] * g.sum(-1) - (moves * (moments >= 2 * math.pi)).sum((-2, -1))
        order = moments.remainder(2 * math.pi).flatten(-2).argsort(-1)
        sums = start.unsqueeze(-1) + moves.flatten(-2).gather(-1, order).cumsum(-1)
        return sums.gather(-1, sums.abs().argmax(-1, keepdim=True)).angle()

    @cached_property
    def _corners(self) -> list[complex]:
        """Those of the table's convex hull. No other value can be best."""
        return _convex_hull(self.table.tolist())

    def _hull_like(self, g: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The corners, the edges that leave them, and those edges' rising outward normals."""
        corners = g.new_tensor(self._corners)
        edges = corners.roll(-1) - corners
        normals, order = (-1j * edges).angle().remainder(2 * math.pi).sort()
        return corners[order], edges[order], normals


def as_elements(limits: object) -> Elements:
    """What `limits` names: a DMA's or a beamformer's, an arc, a table, or None for the circle."""
    limits = getattr(limits, "elements", limits)
    if limits is None:
        return Circle()
    if isinstance(limits, Elements):
        return limits
    if isinstance(limits, torch.Tensor):
        return Table(check_table(limits))
    if isinstance(limits, tuple | list):
        return Arc(limits)
    raise TypeError(
        "limits must be a DMA, a Lorentzian, arc or discrete beamformer, an arc (lowest, highest) "
        f"or a table of weights, got {type(limits).__name__}"
    )


def check_table(table: torch.Tensor) -> torch.Tensor:
    """The weights `(S,)` of an element's states."""
    check_limit("the table's length", check_complex("table", table, "S").shape[-1], "states")
    if table.ndim != 1 or (
        is_eager(table) and (not table.isfinite().all() or (table == table[0]).all())
    ):
        raise ValueError(
            "table must be a vector of finite weights, at least two of them different, got "
            f"shape {tuple(table.shape)} starting with {table.flatten()[:4].tolist()}"
        )
    return table


def table_of_bits(bits: int) -> torch.Tensor:
    """2^bits evenly spaced Lorentzian weights from j, as complex128 on the CPU."""
    if check_count("bits", bits) > _MAX_BITS:
        raise ValueError(f"bits must be at most {_MAX_BITS}, got {bits}")
    turns = torch.arange(2**bits, dtype=torch.float64, device="cpu") / 2**bits
    pairs = as_pairs(lorentzian(math.pi / 2 + 2 * math.pi * turns))
    return from_pairs(pairs.round(decimals=14) + 0.0)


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
