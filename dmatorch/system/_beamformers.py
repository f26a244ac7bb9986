"""Modules that give the training matrix F, and only ever with weights the elements can take."""

import math
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.checks import check_complex, check_count, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.module import RealStateModule, as_pairs, from_pairs
from dmatorch._core.random import device_of
from dmatorch.system._sensing import Sensing, as_sensing
from dmatorch.system._waveguide import uniform_phases
from dmatorch.system.designs import lorentzian

_MAX_BITS = 12
_CHUNK = 2**22  # Distances to states that are held at once.


class Beamformer(RealStateModule):
    """The base of the beamformers: call one for `F (num_states, num_elements)`."""

    def __init__(self, num_states: int, num_elements: int) -> None:
        super().__init__()
        self.num_states = check_limit("num_states", num_states, "states")
        self.num_elements = check_limit("num_elements", num_elements, "elements")

    def _arguments(self) -> dict[str, Any]:
        """Plain values from which `_blank` builds a module that takes this one's state."""
        return {"num_states": self.num_states, "num_elements": self.num_elements}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        return cls(**arguments, generator=torch.Generator())  # type: ignore[call-arg]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())


class LorentzianBeamformer(Beamformer):
    """F = (j + exp(jφ)) / 2, with the real parameter `phases (P, N)` drawn uniformly.

    >>> F = LorentzianBeamformer(num_states=32, num_elements=16)()
    >>> torch.allclose((F - 0.5j).abs(), torch.tensor(0.5))
    True
    """

    def __init__(
        self, num_states: int, num_elements: int, *, generator: torch.Generator | None = None
    ) -> None:
        super().__init__(num_states, num_elements)
        self.phases = nn.Parameter(uniform_phases((self.num_states, self.num_elements), generator))

    def forward(self) -> torch.Tensor:
        return lorentzian(self.phases)


class ArcBeamformer(Beamformer):
    """Lorentzian weights whose `phases` stay on `arc` = (lowest, highest), in radians.

    The parameter is an unbounded angle θ with φ = middle + half-width · sin θ. Good designs sit
    on the arc's ends, which a sine reaches and a sigmoid does not.
    """

    def __init__(
        self,
        num_states: int,
        num_elements: int,
        *,
        arc: tuple[float, float] = (0.0, math.pi),
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_states, num_elements)
        self.arc = check_arc(arc)
        turn = uniform_phases((self.num_states, self.num_elements), generator)
        self.angles = nn.Parameter(torch.asin((turn / math.pi - 1).clamp(-1, 1)))

    @property
    def phases(self) -> torch.Tensor:
        """φ `(P, N)`."""
        low, high = self.arc
        return (low + (high - low) * (1 + self.angles.sin()) / 2).clamp(low, high)

    def forward(self) -> torch.Tensor:
        return lorentzian(self.phases)

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "arc": list(self.arc)}


class DiscreteBeamformer(Beamformer):
    """Weights chosen from a `table (S,)` of complex values, say one per bias voltage.

    Each entry has a free point in the complex plane and takes the table's nearest value; the
    gradient passes straight through to the point. `indices` tells which value each entry took.

    >>> beamformer = DiscreteBeamformer(4, 2, table=torch.tensor([0, 1j]))
    >>> torch.equal(beamformer(), beamformer.table[beamformer.indices])
    True
    """

    table_pairs: torch.Tensor

    def __init__(
        self,
        num_states: int,
        num_elements: int,
        *,
        table: torch.Tensor,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_states, num_elements)
        self.register_buffer("table_pairs", as_pairs(check_table(table)))
        size = (self.num_states, self.num_elements)
        device = device_of(generator) or table.device
        indices = torch.randint(len(table), size, generator=generator, device=device)
        self.points = nn.Parameter(self.table_pairs[indices.to(table.device)])

    @classmethod
    def from_bits(
        cls,
        num_states: int,
        num_elements: int,
        *,
        bits: int,
        generator: torch.Generator | None = None,
    ) -> Self:
        """2^bits Lorentzian states, φ = π/2 + 2π·index / 2^bits. One bit gives {j, 0}."""
        device = device_of(generator) or torch.get_default_device()
        table = table_of_bits(bits).to(device, torch.get_default_dtype().to_complex())
        return cls(num_states, num_elements, table=table, generator=generator)

    @property
    def table(self) -> torch.Tensor:
        """The weights `(S,)` that an element can take."""
        return from_pairs(self.table_pairs)

    @property
    def indices(self) -> torch.Tensor:
        """Each entry's place `(P, N)` in `table`, counted from 0."""
        return nearest_states(from_pairs(self.points.detach()), self.table)

    def forward(self) -> torch.Tensor:
        return from_pairs(self.table_pairs[self.indices] + (self.points - self.points.detach()))

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "table_size": len(self.table_pairs)}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        size = check_limit("table_size", arguments.pop("table_size"), "states")
        table = torch.arange(size, device="cpu").to(torch.complex64)
        return super()._blank(**arguments, table=table)


class FixedBeamformer(Beamformer):
    """A copy of one given F or `Sensing`, with nothing to train."""

    pairs: torch.Tensor
    waveguide_pairs: torch.Tensor | None

    def __init__(self, training_matrix: torch.Tensor | Sensing) -> None:
        sensing = as_sensing(training_matrix)
        F, m = sensing.weights, sensing.waveguide
        if isinstance(F, nn.Parameter):
            raise TypeError(
                "a fixed training matrix is copied and would not train, but got a Parameter; "
                "use a beamformer module, or pass it to each call as training_matrix="
            )
        if sensing.batch_shape:
            raise ValueError(
                f"a fixed training matrix must have shape (P, N), got {tuple(F.shape)}; "
                "pass a batch of them to each call as training_matrix=, and declare an axis of "
                "subcarriers with Sensing(F, per_subcarrier=True)"
            )
        super().__init__(*F.shape[-2:])
        self.register_buffer("pairs", as_pairs(F))
        self.register_buffer("waveguide_pairs", None if m is None else as_pairs(m))
        self._options: dict[str, Any] | None = None
        if isinstance(training_matrix, Sensing):
            self._options = {
                "per_subcarrier": bool(sensing.per_subcarrier),
                "num_chains": int(sensing.num_chains),
                "chain_noise": float(sensing.chain_noise),
                "element_noise": float(sensing.element_noise),
            }

    def forward(self) -> torch.Tensor | Sensing:
        if self._options is None:
            return from_pairs(self.pairs)
        m = None if self.waveguide_pairs is None else from_pairs(self.waveguide_pairs)
        return Sensing(from_pairs(self.pairs), waveguide=m, **self._options)

    def _arguments(self) -> dict[str, Any]:
        if self._options is None:
            return super()._arguments()
        return super()._arguments() | {
            "sensing": self._options,
            "leading_axes": list(self.pairs.shape[:-3]),
            "has_waveguide": self.waveguide_pairs is not None,
        }

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        size = arguments["num_states"], arguments["num_elements"]
        leading = arguments.get("leading_axes", ())
        F = torch.zeros(*leading, *size, dtype=torch.complex64, device="cpu")
        if "sensing" not in arguments:
            return cls(F)
        m = F.new_zeros(size[1]) if arguments["has_waveguide"] else None
        return cls(Sensing(F, waveguide=m, **arguments["sensing"]))


def check_arc(arc: tuple[float, float]) -> tuple[float, float]:
    """The lowest and highest Lorentzian phase."""
    if len(arc) != 2 or not 0 < arc[1] - arc[0] <= 2 * math.pi + 1e-6:
        raise ValueError(f"arc must be (lowest, highest) in radians, at most 2π apart, got {arc!r}")
    return float(arc[0]), float(arc[1])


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


def nearest_states(weights: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """The place in `table (S,)` of the value nearest to each of `weights`."""
    parts = as_pairs(weights).reshape(-1, 1, 2).split(max(1, _CHUNK // len(table)))
    nearest = [(part - as_pairs(table)).square().sum(-1).argmin(-1) for part in parts]
    return torch.cat(nearest).reshape(weights.shape)
