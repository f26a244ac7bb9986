"""The description of one array, and the weights that it applies when it is set to F."""

import math
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.checks import check_positive, is_eager
from dmatorch._core.kept import Kept
from dmatorch._core.limits import check_size
from dmatorch._core.linalg import phase_ramp
from dmatorch._core.module import RealStateModule
from dmatorch.system._beamformers import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system._elements import Arc, Elements, Table, check_table, table_of_bits
from dmatorch.system._sensing import Sensing, commanded_weights
from dmatorch.system._waveguide import SPEED_OF_LIGHT, check_array
from dmatorch.system.hardware import _checks as checks
from dmatorch.system.hardware import _physics as physics
from dmatorch.system.hardware._checks import Values, checked

_GEOMETRY = ("shape", "spacing", "carrier_frequency", "waveguide", "frequencies")
_LIMITS = ("arc", "bits", "table", "measured")
_PHYSICS = ("frequencies", "quality_factor", "group_index", "coupling", "responses")
_OTHERS = ("shape", "spacing", "carrier_frequency", "waveguide", "measured_frequencies", "biases")
_CHAINS = ("num_chains", "chain_noise", "element_noise")


class DMA(RealStateModule):
    """An array of resonant, coupled elements: call it with F for the `Sensing` that it applies.

    F `(..., P, N)` holds the nominal weights at the carrier. With r = carrier / frequency,

        f(k) = f / (r + f · (Q·(1/r − r) + j·(r − 1)))
        m(k) = m · exp(−2πj · (1/r − 1) · group_index · Δl · l)
        weights[k] = (I − diag(f(k)) · W)⁻¹ (f(k) ⊙ m(k)) / m

    The result has F's dtype and device. It is differentiable in F, and in any tensor below that
    requires a gradient, but for the frequencies. Each argument is also an attribute.

    Args:
        shape: `(D, L)`, waveguides and elements on each.
        spacing: in wavelengths: one number, or (between waveguides, Δl along a waveguide).
        carrier_frequency: in hertz.
        waveguide: m `(N,)` at the carrier. If it is not given, the formulas take ones.
        frequencies: the subcarriers `(K,)` in hertz. Without them, all are at the carrier.
        quality_factor: the elements' Q, one number or `(N,)`. Without it they do not resonate.
        group_index: c over the waveguide's group velocity. Without it m is the same at every k.
        coupling: W, `(N, N)` or `(K, N, N)`; or `(kappa, eta)` for the built-in passive model,
            in which these shares of an element's loss go into its waveguide and into space.
        num_chains: as in `Sensing`.
        chain_noise: as in `Sensing`.
        element_noise: as in `Sensing`.
        arc: limits the elements to the Lorentzian phases (lowest, highest), in radians.
        bits: limits them to the 2^bits states of `DiscreteBeamformer.from_bits`.
        table: limits them to these weights `(S,)` at the carrier.
        measured: limits them to S states with these weights `(n, S)`, in place of a Q.
        measured_frequencies: the frequencies `(n,)` of `measured`, in hertz.
        responses: `(S, N)`, the weight that each element really takes in each state, at the
            carrier. F still holds the nominal weights, which name the states.
        biases: `(S,)`, what a controller applies for each state, such as a voltage.

    >>> dma = DMA((4, 4), frequencies=[27.9e9, 28.1e9], quality_factor=50, coupling=(0.3, 0.5))
    >>> dma(dma.beamformer(32)()).weights.shape
    torch.Size([2, 32, 16])
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        spacing: float | tuple[float, float] = 0.5,
        carrier_frequency: float = 28e9,
        waveguide: Values | None = None,
        frequencies: Values | None = None,
        quality_factor: float | Values | None = None,
        group_index: float | None = None,
        coupling: Values | None = None,
        num_chains: int = 1,
        chain_noise: float = 1.0,
        element_noise: float = 0.0,
        arc: tuple[float, float] | None = None,
        bits: int | None = None,
        table: Values | None = None,
        measured: Values | None = None,
        measured_frequencies: Values | None = None,
        responses: Values | None = None,
        biases: Values | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.spacing = check_array(shape), checks.spacing(spacing)
        N = self.num_elements = math.prod(self.shape)
        carrier = self.carrier_frequency = check_positive("carrier_frequency", carrier_frequency)
        self.waveguide = None if waveguide is None else checks.waveguide(waveguide, N)
        band = None
        if frequencies is not None:
            band = checks.frequencies("frequencies", frequencies, carrier)
            check_size("one channel", subcarriers=len(band), elements=N)
        self.frequencies = band
        self.quality_factor = None if quality_factor is None else checks.quality(quality_factor, N)
        self.group_index = (
            None if group_index is None else check_positive("group_index", group_index)
        )
        self.coupling = None if coupling is None else checks.coupling(coupling, N, band)
        Sensing(  # It checks these three.
            torch.empty(1, N, dtype=torch.complex64, device="cpu"),
            num_chains=num_chains,
            chain_noise=chain_noise,
            element_noise=element_noise,
        )
        self.num_chains = int(num_chains)
        self.chain_noise, self.element_noise = float(chain_noise), float(element_noise)

        limits = zip(_LIMITS, (arc, bits, table, measured), strict=True)
        if len(given := [name for name, value in limits if value is not None]) > 1:
            raise ValueError(f"the elements take one kind of limit, got {' and '.join(given)}")
        self.arc = None if arc is None else Arc(arc).arc
        self.table = None if table is None else checked("table", table, ("S",))
        self.bits = self.measured = self.measured_frequencies = None
        if bits is not None:
            self.table, self.bits = table_of_bits(bits), int(bits)
        if measured is not None or measured_frequencies is not None:
            if quality_factor is not None:
                raise ValueError("measured weights hold their resonance: leave out quality_factor")
            both = checks.measurement(measured, measured_frequencies, carrier, band)
            self.measured, self.measured_frequencies = both
            self.table = physics.interpolated(*both, both[1].new_tensor([carrier]))[0].detach()
        if self.table is not None:
            S = len(check_table(self.table))
        elif responses is not None or biases is not None:
            raise ValueError("responses and biases are for states: give bits, table or measured")
        self.responses = None if responses is None else checked("responses", responses, (S, N))
        self.biases = None if biases is None else checked("biases", biases, (S,), real=True)
        self._kept = Kept()

    @property
    def elements(self) -> Elements:
        """What an element can take: the Lorentzian circle, the `arc` or the `table`."""
        if self.table is not None:
            return Table(self.table)
        return Elements() if self.arc is None else Arc(self.arc)

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def positions(self) -> torch.Tensor:
        """`(N, 2)` metres from the array's centre: along the waveguides, and upwards.

        They are float64 on the CPU. Waveguide 0 is at the top.
        """
        d, l = (
            torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in self.shape
        )
        up, along = torch.meshgrid(-d * self.spacing[0], l * self.spacing[1], indexing="ij")
        return self.wavelength * torch.stack([along.flatten(), up.flatten()], dim=-1)

    def steering(
        self,
        along: torch.Tensor | float,
        across: torch.Tensor | float,
        inverse_distance: torch.Tensor | float | None = None,
    ) -> torch.Tensor:
        """The response `(..., K or 1, N)` to one wave, with phase 0 at the array's centre.

            a[k, n] = exp(−2πj · frequencies[k] · (|r·u − positions[n]| − r) / c)

        The source lies r metres away in the direction u. The arguments broadcast. The result is
        complex128 if one of them is a float64 tensor, and otherwise complex64. A DMA without
        `frequencies` gives one row, at the carrier.

        Args:
            along: u's part along the waveguides, sin(azimuth) · cos(elevation).
            across: u's part upwards, sin(elevation).
            inverse_distance: 1/r in 1/m. None or 0 gives a plane wave.

        >>> DMA((1, 3)).steering(0.5, 0.0).angle().rad2deg().round()
        tensor([[-90.,   0.,  90.]])
        """
        curvature = 0.0 if inverse_distance is None else inverse_distance
        source = checks.coordinates(along=along, across=across, inverse_distance=curvature)
        along, across, curvature = (part.unsqueeze(-1) for part in source)
        K, N = len(self.wavenumbers), self.num_elements
        check_size("the waves", sources=along.numel(), subcarriers=K, elements=N)
        if inverse_distance is not None:
            return self._waves(self._leads(along, across, curvature))
        # A plane wave is a product of one wave down the waveguides and one along them.
        x, y = self.positions.to(along).unflatten(0, self.shape).unbind(-1)
        rows, columns = self._waves(across * y[:, 0]), self._waves(along * x[0])
        return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2)

    def _leads(
        self, along: torch.Tensor, across: torch.Tensor, curvature: torch.Tensor
    ) -> torch.Tensor:
        """How many metres `(..., N)` each element is nearer to a source than the centre is.

        The arguments are those of `steering`, with the shape `(..., 1)`.
        """
        x, y = self.positions.to(along).unbind(-1)
        # r − |r·u − p|, written so that nothing cancels as r grows.
        twice = 2 * (along * x + across * y) - curvature * (x.square() + y.square())
        return twice / (1 + (1 - curvature * twice).clamp_min(1e-12).sqrt())

    def _waves(self, leads: torch.Tensor) -> torch.Tensor:
        """The phase factors `(..., K or 1, N)` of `leads (..., N)`."""
        phases = self.wavenumbers.to(leads).unsqueeze(-1) * leads.unsqueeze(-2)
        return torch.complex(phases.cos(), phases.sin())

    @property
    def wavenumbers(self) -> torch.Tensor:
        """2π over each subcarrier's wavelength, `(K or 1,)` in rad/m, as float64 on the CPU."""
        if self.frequencies is None:
            return torch.tensor([math.tau / self.wavelength], dtype=torch.float64, device="cpu")
        return self.frequencies * (math.tau / SPEED_OF_LIGHT)

    @property
    def coupling_matrix(self) -> torch.Tensor | None:
        """W, also where `coupling` is (kappa, eta); None if the elements are not coupled."""
        if self.coupling is None or self.coupling.ndim > 1:
            return self.coupling
        m = self._feed(self.coupling.new_empty(0, dtype=self.coupling.dtype.to_complex()))
        return physics.passive_coupling(self.coupling, m, self.shape, self.spacing)

    def forward(self, training_matrix: torch.Tensor | Sensing) -> Sensing:
        """What the array applies for F `(..., P, N)`; per subcarrier if it has `frequencies`."""
        F = self._checked(training_matrix)
        if is_eager(F):  # A traced batch may have no fixed size.
            check_size("the weights", subcarriers=len(self.wavenumbers), weights=F.numel())
        weights, dispersion = self._element_weights(F), self._dispersion(F)
        if (W := self.coupling_matrix) is None:
            weights = weights * dispersion
        else:
            W = W.to(F).reshape(-1, *W.shape[-2:])
            f = weights.expand(*F.shape[:-2], len(dispersion), -1, -1)
            weights = physics.coupled_weights(f, self._feed(F), dispersion, W, self._kept)
        return Sensing(
            weights.squeeze(-3) if self.frequencies is None else weights,
            per_subcarrier=self.frequencies is not None,
            waveguide=self._feed(F) if self.element_noise else None,
            **{name: getattr(self, name) for name in _CHAINS},
        )

    def states(self, training_matrix: torch.Tensor) -> torch.Tensor:
        """The place in `table`, counted from 0, of each weight of F `(..., P, N)`."""
        if self.table is None:
            raise ValueError("this array's elements are continuous, and have no table of states")
        return Table(self.table).states(self._checked(training_matrix))

    def beamformer(
        self, num_states: int, *, generator: torch.Generator | None = None
    ) -> LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer:
        """A trainable F `(num_states, N)`, drawn at random within the elements' limits."""
        size = num_states, self.num_elements
        if self.table is not None:
            device = torch.get_default_device() if generator is None else generator.device
            table = self.table.detach().to(device, torch.get_default_dtype().to_complex())
            return DiscreteBeamformer(*size, table=table, generator=generator)
        if self.arc is not None:
            return ArcBeamformer(*size, arc=self.arc, generator=generator)
        return LorentzianBeamformer(*size, generator=generator)

    def ideal(self) -> Self:
        """The same array, chains and limits, with elements that apply F itself at every k."""
        at_carrier = {} if self.measured is None else {"table": self.table}
        return self.replace(**dict.fromkeys(_PHYSICS), **at_carrier)

    def replace(self, **changes: Any) -> Self:
        """A new DMA with these arguments changed. A new kind of limit ends the old one."""
        arguments = self._given()
        if any(changes.get(name) is not None and arguments[name] is None for name in _LIMITS):
            arguments |= dict.fromkeys((*_LIMITS, "measured_frequencies"))
        return type(self)(**arguments | changes)

    def joined(self, other: "DMA") -> Self:
        """This array, with the waveguide and the frequencies of `other` if it lacks them.

        Raises:
            ValueError: if the two differ in shape, spacing, carrier, waveguide or band.
        """
        missing = {}
        for name in _GEOMETRY:
            own, stated = getattr(self, name), getattr(other, name)
            if own is not None and stated is not None:
                checks.check_same(name, own, stated)
            elif stated is not None:
                missing[name] = stated
        return self.replace(**missing) if missing else self

    def extra_repr(self) -> str:
        def shown(value: Any) -> Any:
            if not isinstance(value, torch.Tensor):
                return value
            few = value.numel() <= 2 and not value.is_complex() and not value.is_meta
            return value.tolist() if few else f"<{' × '.join(map(str, value.shape))}>"

        given = self._given().items()
        return ", ".join(f"{name}={shown(value)}" for name, value in given if value is not None)

    def _given(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in (*_OTHERS, *_PHYSICS, *_LIMITS, *_CHAINS)}
        return given if self.bits is None and self.measured is None else given | {"table": None}

    def _arguments(self) -> dict[str, Any]:
        """Plain values and CPU tensors from which `_blank` builds the same array."""
        arguments = {
            name: value.detach().to("cpu", copy=True) if torch.is_tensor(value) else value
            for name, value in self._given().items()
            if value is not None
        }
        trained = [name for name, _ in self.named_parameters()]
        return arguments | {"trained": trained} if trained else arguments

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        for name in arguments.pop("trained", ()):
            arguments[name] = nn.Parameter(arguments[name])
        return cls(**arguments)

    def _checked(self, training_matrix: torch.Tensor | Sensing) -> torch.Tensor:
        F = commanded_weights(training_matrix, self.num_chains)
        if F.shape[-1] != self.num_elements:
            raise ValueError(
                f"the training matrix must have shape (..., P, {self.num_elements}) for a "
                f"{self.shape[0]} × {self.shape[1]} array, got {tuple(F.shape)}"
            )
        if self.arc is not None or self.table is not None:
            self.elements.check(F)
        return F

    def _feed(self, like: torch.Tensor) -> torch.Tensor:
        m = self.waveguide
        return like.new_ones(self.num_elements) if m is None else m.to(like)

    def _element_weights(self, F: torch.Tensor) -> torch.Tensor:
        """f `(..., K or 1, P, N)`. Tables add to F, so that its gradient passes through them."""
        f, band = F.unsqueeze(-3), self.frequencies
        if self.table is not None:
            states, nominal = Table(self.table).states(F), self.table.detach().to(F)
            own = self.table if self.responses is None else self.responses
            own = own.to(F).reshape(len(nominal), -1).expand(-1, self.num_elements)
            elements = torch.arange(self.num_elements, device=F.device)
            f = f + (own[states, elements] - nominal[states]).unsqueeze(-3)
            if self.measured is not None and self.measured_frequencies is not None:
                known = self.measured_frequencies
                at = known.new_tensor([self.carrier_frequency]) if band is None else band
                change = physics.interpolated(self.measured, known, at).to(F) - nominal
                f = f + change[:, states].movedim(0, -3)
        if band is None or self.quality_factor is None:
            return f
        Q = self.quality_factor
        ratios = (band / self.carrier_frequency)[:, None, None]
        return physics.resonant(f, ratios, Q if isinstance(Q, torch.Tensor) else band.new_tensor(Q))

    def _dispersion(self, like: torch.Tensor) -> torch.Tensor:
        """m(k) / m, `(K or 1, 1, N)`."""
        if self.frequencies is None:
            return like.new_ones(1, 1, self.num_elements)
        offsets = self.frequencies / self.carrier_frequency - 1
        ramps = phase_ramp(-offsets * (self.group_index or 0) * self.spacing[1], self.shape[1])
        return ramps.repeat(1, self.shape[0]).unsqueeze(1).to(like)


def as_dma(
    array: DMA | tuple[int, int],
    *,
    spacing: float | tuple[float, float] | None = None,
    waveguide: Values | None = None,
    carrier_frequency: float | None = None,
    frequencies: Values | None = None,
) -> DMA:
    """The DMA that a shape or a DMA and these keywords describe. None means not stated.

    A DMA is given the waveguide or the frequencies that it lacks. A keyword that contradicts it
    is refused by name.
    """
    stated: dict[str, Any] = {
        "spacing": spacing,
        "carrier_frequency": carrier_frequency,
        "waveguide": waveguide,
        "frequencies": frequencies,
    }
    stated = {name: value for name, value in stated.items() if value is not None}
    if not isinstance(array, DMA):
        return DMA(array, **stated)
    if not stated:
        return array
    stated = {"spacing": array.spacing, "carrier_frequency": array.carrier_frequency, **stated}
    return array.joined(DMA(array.shape, **stated))
