"""Modules that give the training matrix F, and only ever with weights the elements can take."""

import math
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.module import RealStateModule, as_pairs, from_pairs
from dmatorch._core.random import device_of
from dmatorch.system._elements import Arc, Elements, Table, check_table, table_of_bits
from dmatorch.system._sensing import Sensing, as_sensing
from dmatorch.system._waveguide import uniform_phases


class Beamformer(RealStateModule):
    """The base of the beamformers: call one for `F (num_states, num_elements)`."""

    def __init__(self, num_states: int, num_elements: int) -> None:
        super().__init__()
        self.num_states = check_limit("num_states", num_states, "states")
        self.num_elements = check_limit("num_elements", num_elements, "elements")
        check_size("the training matrix", states=self.num_states, elements=self.num_elements)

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
        self.elements = Elements()
        self.phases = nn.Parameter(uniform_phases((self.num_states, self.num_elements), generator))

    def forward(self) -> torch.Tensor:
        return self.elements.weights(self.phases)


class ArcBeamformer(Beamformer):
    """Lorentzian weights whose `phases` stay on `arc` = (lowest, highest), in radians.

    The parameter `angles` is unbounded, with φ = middle + half-width · sin(angles).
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
        self.elements = Arc(arc)
        self.arc = self.elements.arc
        turn = uniform_phases((self.num_states, self.num_elements), generator)
        self.angles = nn.Parameter(torch.asin((turn / math.pi - 1).clamp(-1, 1)))

    @property
    def phases(self) -> torch.Tensor:
        """φ `(P, N)`."""
        return self.elements.phases_of(self.angles)

    def forward(self) -> torch.Tensor:
        return self.elements.weights(self.angles)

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
        F = self.elements.random((self.num_states, self.num_elements), generator, table.dtype)
        self.points = nn.Parameter(as_pairs(F).to(table.device))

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
    def elements(self) -> Table:
        """What an element can take."""
        return Table(self.table)

    @property
    def indices(self) -> torch.Tensor:
        """Each entry's place `(P, N)` in `table`, counted from 0."""
        return self.elements.states(from_pairs(self.points))

    def forward(self) -> torch.Tensor:
        return self.elements.weights(self.points)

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
