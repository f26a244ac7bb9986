"""The interface of a channel source, the paper's source, and what the multipath models share."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import torch

from dmatorch._core.checks import check_non_negative, check_positive
from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.random import device_of
from dmatorch.system.hardware._checks import coordinates
from dmatorch.system.hardware._dma import DMA, as_dma

Range = float | tuple[float, float]
Frequencies = torch.Tensor | Sequence[float]

WALKING_SPEED = 3 / 3.6
FRAME_INTERVAL = 0.25e-3


@runtime_checkable
class ChannelSource(Protocol):
    """Anything that draws channels for K subcarriers and N elements.

    Element n = d·L + l is element l of waveguide d. A class needs these three members, not this
    base class. A source of moving users also has `sample_sequences(num_sequences, num_frames, *,
    generator)`, which draws `(num_sequences, num_frames, K, N)`.
    """

    @property
    def num_subcarriers(self) -> int:
        """K."""

    @property
    def num_elements(self) -> int:
        """N."""

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)`.

        Given a `generator`, the result depends on it alone and global random state is untouched.
        """


class Source:
    """The base of the built-in sources.

    Attributes:
        dma: the array, or None if the source knows of none.
        waveguide: the m that a `Scenario` takes: that of the `DMA` which the source was given,
            or ones if that has none. None if it was given no `DMA`.
    """

    def __init__(self, num_subcarriers: int | None, num_elements: int, dma: DMA | None) -> None:
        if dma is not None and not isinstance(dma, DMA):
            raise TypeError(f"dma must be a DMA, got {type(dma).__name__}")
        band = None if dma is None else dma.frequencies
        self.num_subcarriers = _count_subcarriers(num_subcarriers, band)
        self.num_elements = check_limit("num_elements", num_elements, "elements")
        self._check_draw(frames=1)
        self.dma = dma
        self.waveguide: torch.Tensor | None = None
        if dma is None:
            return
        if dma.num_elements != num_elements:
            raise ValueError(
                f"the array has {dma.num_elements} elements, but num_elements is {num_elements}"
            )
        ones = torch.ones(num_elements, dtype=torch.complex64, device="cpu")
        self.waveguide = ones if dma.waveguide is None else dma.waveguide.detach()

    def _check_draw(self, **counts: int) -> None:
        for name, count in counts.items():
            check_limit(f"num_{name}", count, "frames")
        sizes = {"subcarriers": self.num_subcarriers, "elements": self.num_elements}
        check_size("a draw of channels", **counts, **sizes)


class IIDChannels(Source):
    """The paper's channels, whose entries are independent CN(0, 1). Frames are not normalised.

    K is 8 and N is 16 by default, unless a `dma` says otherwise.

    >>> IIDChannels(8, 16).sample(5, generator=torch.Generator().manual_seed(0)).shape
    torch.Size([5, 8, 16])
    """

    def __init__(
        self,
        num_subcarriers: int | None = None,
        num_elements: int | None = None,
        *,
        dma: DMA | None = None,
    ) -> None:
        if num_elements is None:
            num_elements = getattr(dma, "num_elements", 16)
        super().__init__(num_subcarriers, num_elements, dma)

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the generator's device."""
        self._check_draw(frames=num_frames)
        size = (num_frames, self.num_subcarriers, self.num_elements)
        return torch.randn(
            size, dtype=torch.complex64, generator=generator, device=device_of(generator)
        )


class MultipathSource(Source):
    """The base of the models whose paths reach an array from a user who moves.

    `array` is the shape or the DMA as it was given, and `dma` is all that is known of it.
    """

    dma: DMA

    def __init__(
        self,
        array: tuple[int, int] | DMA,
        dma: DMA,
        offsets: torch.Tensor,
        beam_squint: bool | None,
        speed: Range,
        frame_interval: float,
    ) -> None:
        if dma.frequencies is not None and beam_squint is False:
            raise ValueError(
                "the array has frequencies, so its waves squint, but beam_squint is False; "
                "give dma.ideal() and frequencies=dma.frequencies for waves that do not"
            )
        if beam_squint:
            dma = as_dma(dma, frequencies=dma.carrier_frequency + offsets)
        super().__init__(len(offsets), dma.num_elements, dma)
        self._offsets = offsets
        if not isinstance(array, DMA):
            self.waveguide = None
        self.speed = check_range("speed", speed)
        if self.speed[1] > 1e4:
            raise ValueError(f"speed must be in metres a second and at most 1e4, got {speed!r}")
        self.frame_interval = check_positive("frame_interval", frame_interval)

    @property
    def shape(self) -> tuple[int, int]:
        """The array's `(D, L)`."""
        return self.dma.shape

    @property
    def max_doppler(self) -> float:
        """The most turns that a path's phase makes from one frame to the next."""
        return self.speed[1] * self.frame_interval / self.dma.wavelength


def steering_vector(
    shape: tuple[int, int] | DMA,
    azimuth: torch.Tensor | float,
    elevation: torch.Tensor | float,
    *,
    spacing: Range | None = None,
) -> torch.Tensor:
    """Response `(..., N)` at the carrier of D horizontal waveguides of L elements to a plane wave.

        a[d·L + l] = exp(2πj · (l · Δl · sin(azimuth) · cos(elevation) − d · Δd · sin(elevation)))

    Waveguide 0 is at the top. Angles are in radians from broadside and broadcast; azimuth grows
    towards the last element of a waveguide, and elevation upwards. `spacing` is in wavelengths:
    one number, or the pair (Δd between waveguides, Δl along one); 0.5 by default. The result is
    complex128 if an angle is a float64 tensor, and otherwise complex64. `DMA.steering` gives
    spherical waves and beam squint.

    >>> steering_vector((2, 3), torch.pi / 6, 0.0).angle().rad2deg().round().remainder(360)
    tensor([  0.,  90., 180.,   0.,  90., 180.])
    """
    dma = as_dma(shape, spacing=spacing).ideal()
    azimuth, elevation = coordinates(azimuth=azimuth, elevation=elevation)
    response = dma.steering(azimuth.sin() * elevation.cos(), elevation.sin()).squeeze(-2)
    return response * response[..., :1].conj()


def subcarrier_offsets(
    dma: DMA, count: int | None, step: float | None, frequencies: Frequencies | None
) -> torch.Tensor:
    """Each subcarrier's hertz `(K,)` from the carrier. Whatever is stated must agree."""
    band = as_dma(dma, frequencies=frequencies).frequencies
    K = _count_subcarriers(count, band)
    if band is None:
        places = torch.arange(K, dtype=torch.float64, device="cpu") - (K - 1) / 2
        return check_positive("subcarrier_spacing", 1.44e6 if step is None else step) * places
    if step is not None and ((band.diff() - step).abs() > 1).any():
        raise ValueError(f"the frequencies are not subcarrier_spacing = {step:g} apart")
    return band - dma.carrier_frequency


def check_range(name: str, value: Range) -> tuple[float, float]:
    """One number of at least 0, or (lowest, highest), as such a pair."""
    ends = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(ends) != 2 or check_non_negative(name, ends[0]) > check_non_negative(name, ends[1]):
        raise ValueError(f"{name} must be one number or (lowest, highest), got {value!r}")
    return float(ends[0]), float(ends[1])


def check_delay_spread(value: float) -> float:
    """Refuse a spread that can only be nanoseconds or microseconds given as seconds."""
    if check_non_negative("delay_spread", value) > 1e-3:
        raise ValueError(f"delay_spread must be in seconds and at most 1e-3, got {value!r}")
    return float(value)


def _count_subcarriers(count: int | None, band: torch.Tensor | None) -> int:
    if band is None:
        return check_limit("num_subcarriers", 8 if count is None else count, "subcarriers")
    if count not in (None, len(band)):
        raise ValueError(f"the array has {len(band)} frequencies, but num_subcarriers is {count}")
    return len(band)
