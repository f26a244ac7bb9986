"""From the data module's plain arguments to an array, its waveguide and a channel source."""

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import torch

from dmatorch._core.checks import check_positive, check_shape, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch.files import Examples, check_waveguide_file, read_examples, read_weights
from dmatorch.system import Scenario, nominal_waveguide, waveguide_response
from dmatorch.system.channels import ChannelSource, ClusteredChannels, IIDChannels, RecordedChannels
from dmatorch.system.hardware import DMA

Waveguide = str | os.PathLike | torch.Tensor | None


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """The array that the channels are for. `assumed` is true if nobody stated its shape."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    carrier_frequency: float
    assumed: bool


def default_shape(num_elements: int) -> tuple[int, int]:
    """A square array if the number allows it, and otherwise one waveguide."""
    side = math.isqrt(num_elements)
    return (side, side) if side * side == num_elements else (1, num_elements)


def resolve_geometry(channels: object, dma: DMA | None, **stated: Any) -> Geometry:
    """From the `stated` shape, spacing and carrier, the array's file, the channels, or defaults."""
    if not isinstance(channels, ChannelSource) and channels not in ("iid", "clustered"):
        raise TypeError(
            "channels must be 'iid', 'clustered', a file or a ChannelSource, got "
            f"{type(channels).__name__}; RecordedChannels makes a source from an array"
        )
    N, found = getattr(channels, "num_elements", None), dict[str, Any]()
    for name, check, default in (
        ("shape", check_shape, default_shape(N or 16)),
        ("spacing", check_spacing, 0.5),
        ("carrier_frequency", lambda value: check_positive("carrier_frequency", value), 28e9),
    ):
        own = getattr(dma or channels, name, default)
        found[name] = check(own if stated[name] is None else stated[name])
        if dma is not None and found[name] != own:
            raise ValueError(f"the array has {name} {own}, not {stated[name]}; leave out {name}")
    D, L = found["shape"]
    if check_limit("the array's D x L", D * L, "elements") != (N or D * L):
        raise ValueError(f"the channels have N = {N} elements, which is not {D} x {L}")
    known = stated["shape"] is not None or hasattr(dma or channels, "shape")
    return Geometry(**found, assumed=not known)


def resolve_source(
    channels: str | ChannelSource, geometry: Geometry, K: int | None, dma: DMA | None
) -> ChannelSource:
    """The channels on `K` subcarriers, or on those of the array."""
    band = None if dma is None else dma.frequencies
    if band is not None:
        if (other := getattr(channels, "num_subcarriers", K)) not in (None, len(band)):
            raise ValueError(f"the array has {len(band)} subcarriers, and the channels {other}")
        K = K or len(band)
    if not isinstance(channels, str):
        if K not in (None, own := channels.num_subcarriers):
            raise ValueError(f"the channels have K = {own} subcarriers, not {K}")
        return channels
    K = check_limit("num_subcarriers", 8 if K is None else K, "subcarriers")
    if channels == "iid":
        return IIDChannels(K, math.prod(geometry.shape))
    return ClusteredChannels(
        geometry.shape,
        num_subcarriers=K,
        spacing=geometry.spacing,
        carrier_frequency=geometry.carrier_frequency,
        frequencies=band,
        beam_squint=band is not None,
    )


def resolve_waveguide(
    waveguide: Waveguide, pitch: float | None, geometry: Geometry, dma: DMA | None, *, iid: bool
) -> tuple[torch.Tensor | None, str]:
    """The response m, or None for a random one in each frame, and its origin in words."""
    nominal = waveguide is None or (isinstance(waveguide, str) and waveguide == "nominal")
    if pitch is not None and not nominal:
        raise ValueError("pitch describes the nominal waveguide, so it cannot go with another")
    stated = waveguide is not None or pitch is not None
    m: torch.Tensor | None
    if dma is not None and not stated:
        m = torch.ones(dma.num_elements) if dma.waveguide is None else dma.waveguide.detach()
        return m.to("cpu", torch.complex64), "the array's"
    if isinstance(waveguide, torch.Tensor):
        m, origin = waveguide, "a given"
    elif waveguide == "random" or (iid and not stated):
        m, origin = None, "random"
    elif nominal:
        along, carrier = geometry.spacing[1], geometry.carrier_frequency
        m, origin = nominal_waveguide(geometry.shape, along, carrier, pitch), "the nominal"
    else:
        assert waveguide is not None
        check_waveguide_file(waveguide)
        m, origin = read_weights(waveguide, ("waveguide", "m"), ndim=1), "a given"
        m = m.to(torch.complex64)
    own = None if dma is None else dma.waveguide
    if dma is not None and (m is None or not (own is None or _same(m, own))):
        raise ValueError("the array has a waveguide of its own; leave out waveguide and pitch")
    return m, origin


def completed(
    dma: DMA | None, geometry: Geometry, m: torch.Tensor | None, num_chains: int | None
) -> DMA | None:
    """The array with its waveguide. Several chains alone make an ideal one."""
    if dma is None:
        if num_chains in (None, 1):
            return None
        carrier = geometry.carrier_frequency
        dma = DMA(geometry.shape, spacing=geometry.spacing, carrier_frequency=carrier)
        dma = dma.replace(num_chains=num_chains)
    if num_chains not in (None, dma.num_chains):
        raise ValueError(f"the array has {dma.num_chains} chain(s), not {num_chains}")
    return dma.replace(waveguide=m) if dma.waveguide is None else dma


def warn_of_gain(m: torch.Tensor | None, geometry: Geometry) -> None:
    """Nominal SNR fixes the noise, so a given m's gain shifts every result."""
    if m is not None and not _gain_db(waveguide_response(geometry.shape)) - 3 < _gain_db(m) < 3:
        warnings.warn(
            f"the waveguide response has a mean power of {_gain_db(m):+.1f} dB, which adds to "
            "every nominal SNR; scale it to about 0 dB unless that gain is real",
            stacklevel=3,
        )


def read_file(
    path: str | os.PathLike,
    variable: str | None,
    axes: str | None,
    shape: tuple[int, int] | None,
    order: dict[str, bool],
) -> Examples:
    """The channels in a file, whose elements come in the stated `order`."""
    stated = [name for name, value in order.items() if value]
    if stated and shape is None:
        raise ValueError(f"{stated[0]} needs the array's shape")
    return read_examples(path, variable, axes=axes, **dict.fromkeys(stated, shape))


def describe(scenario: Scenario, geometry: Geometry, origin: str, dma: DMA | None) -> str:
    """The setting in words, so that no default is applied in silence."""
    source, (D, L), m = scenario.channels, geometry.shape, scenario.waveguide
    if origin == "a given" and m is not None and torch.equal(m, waveguide_response((D, L)).to(m)):
        origin = "the nominal"
    gain = "" if m is None else f" of mean power {_gain_db(m):+.1f} dB"
    model = "" if isinstance(source, RecordedChannels) else f"{type(source).__name__}: "
    frame = f"T = {scenario.num_symbols} of which {scenario.num_pilots} pilot"
    text = (
        f"{model}K = {source.num_subcarriers}, N = {D} x {L}, {scenario.grid or frame}, "
        f"{scenario.constellation.order}-QAM, {origin} waveguide response{gain}"
    )
    if scenario.grid is not None:
        text += (
            f"\nUsers within {scenario.power_spread_db:g} dB, with frequency offsets up to "
            f"{scenario.max_frequency_offset:g} turn a symbol"
        )
    if dma is not None:
        return f"{text}\nThrough {dma}"
    across, along = geometry.spacing
    carrier = geometry.carrier_frequency / 1e9
    return f"{text}\nElements {across:g} and {along:g} wavelengths apart, at {carrier:g} GHz"


def _gain_db(m: torch.Tensor) -> float:
    return float(10 * m.abs().square().mean().log10())


def _same(m: torch.Tensor, other: torch.Tensor) -> bool:
    return m.shape == other.shape and torch.allclose(m, other.to(m), atol=1e-6)
