"""The weights that an element can take: the Lorentzian circle, an arc of it, or a table."""

import cmath
import math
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


class Elements:
    """The weights f = (j + exp(jφ)) / 2 for any φ, which `Arc` and `Table` limit.

    Every method works entry by entry on any shape, and follows its argument's dtype and device.
    To optimise weights by gradient, descend on `parameters(f)` through `weights`.

    Attributes:
        scale: the size of a change in a parameter that matters; it scales a learning rate.
        outline: the weights' convex hull, anticlockwise, as pieces of circles. Each is (the angle
            of the outward normal at which it ends, its centre, its radius); a corner has radius 0.
    """

    scale = 1.0
    outline: Sequence[tuple[float, complex, float]] = ((0.0, 0.5j, 0.5),)

    def __repr__(self) -> str:
        return "the Lorentzian circle"

    def phases(self, f: torch.Tensor) -> torch.Tensor:
        """The φ of the allowed Lorentzian weights nearest to f."""
        return (2 * f - 1j).angle()

    def weights(self, parameters: torch.Tensor) -> torch.Tensor:
        """The allowed weights that any real `parameters` stand for; differentiable."""
        return lorentzian(parameters)

    def parameters(self, f: torch.Tensor) -> torch.Tensor:
        """Free real parameters, without gradient, of the allowed weights nearest to f."""
        return self.phases(f.detach())

    def nearest(self, f: torch.Tensor) -> torch.Tensor:
        """The allowed weights that are nearest to f."""
        return lorentzian(self.phases(f))

    def best(self, g: torch.Tensor) -> torch.Tensor:
        """The allowed weights f that maximise Re(g · f)."""
        return self.nearest(0.5j + g.sgn().conj())

    def candidates(self) -> torch.Tensor:
        """Weights `(S,)` in complex128 for a search to try: the table, or evenly spread ones."""
        return lorentzian(torch.arange(_CANDIDATES, dtype=torch.float64) * math.tau / _CANDIDATES)

    def random(
        self,
        size: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> torch.Tensor:
        """Independent weights, uniform over the phases or the states."""
        phases = uniform_phases(size, generator, check_complex_dtype(dtype).to_real())
        return lorentzian(self._spread(phases))

    def matched(self, g: torch.Tensor) -> torch.Tensor:
        """The allowed weights `(..., N)` that maximise |Σ_n g[n] f[n]| for g `(..., N)`."""
        if len(self.outline) == 1:  # Σ g f = (j Σ g + Σ g exp(jφ)) / 2, and all terms can line up.
            return self.best(g * torch.exp(-1j * (1j * g.sum(-1, keepdim=True)).angle()))
        # |Σ g f| is the largest Re(exp(−jθ) Σ g f) over θ, and given θ the elements decouple.
        # As θ goes round, one element at a time moves on to the outline's next piece.
        normals, centres, radii = g.new_tensor(self.outline).unbind(-1)
        first = (g.angle() + normals[0].real).remainder(math.tau)
        moments = first.unsqueeze(-1) + (normals - normals[0]).real
        starts, order = moments.remainder(math.tau).flatten(-2).sort()

        def sums(factors: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
            moves = factors.unsqueeze(-1) * (values.roll(-1) - values)
            at_zero = values[0] * factors.sum(-1) - (moves * (moments >= math.tau)).sum((-2, -1))
            return at_zero.unsqueeze(-1) + moves.flatten(-2).gather(-1, order).cumsum(-1)

        # Between two moves the radii add a constant, and θ comes as near as it can to the rest.
        fixed, half = sums(g, centres), starts.diff(append=starts[..., :1] + math.tau) / 2
        wanted = _wrapped(fixed.angle() - starts - half)
        taken = wanted.clamp(-half, half)
        values = fixed.abs() * (wanted - taken).cos() + sums(g.abs(), radii.real)
        theta = (starts + half + taken).gather(-1, values.argmax(-1, keepdim=True))
        return self.best(g * torch.exp(-1j * theta))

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

    def _spread(self, phases: torch.Tensor) -> torch.Tensor:
        """Phases from 0 to 2π, mapped evenly onto the allowed ones."""
        return phases


class Arc(Elements):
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
        start, end = ((1j + cmath.exp(1j * phase)) / 2 for phase in self.arc)
        self.outline = (low, start, 0.0), (high, 0.5j, 0.5), (self.middle + math.pi, end, 0.0)

    def __repr__(self) -> str:
        return f"the arc from {self.arc[0]:.4g} to {self.arc[1]:.4g} rad"

    def phases(self, f: torch.Tensor) -> torch.Tensor:
        return (self.middle + _wrapped(super().phases(f) - self.middle)).clamp(*self.arc)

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

    def _spread(self, phases: torch.Tensor) -> torch.Tensor:
        return self.arc[0] + phases * (self.half / math.pi)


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

    @cached_property
    def outline(self) -> list[tuple[float, complex, float]]:  # type: ignore[override]
        corners = _convex_hull(self.table.tolist())
        edges = zip(corners, corners[1:] + corners[:1], strict=True)
        pieces = [(cmath.phase(1j * (a - b)) % math.tau, a, 0.0) for a, b in edges]
        return sorted(pieces, key=lambda piece: piece[0])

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
        normals, corners, _ = g.new_tensor(self.outline).unbind(-1)
        direction = (-g.angle()).remainder(math.tau).contiguous()
        return corners[torch.searchsorted(normals.real.contiguous(), direction) % len(corners)]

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

    def _largest(self) -> float:
        return float(self.table.abs().max())


def as_elements(limits: object) -> Elements:
    """What `limits` names: a DMA's or a beamformer's, an arc, a table, or None for the circle."""
    limits = getattr(limits, "elements", limits)
    if limits is None:
        return Elements()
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


def _wrapped(angle: torch.Tensor) -> torch.Tensor:
    """The same angle in [−π, π)."""
    return (angle + math.pi).remainder(math.tau) - math.pi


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
