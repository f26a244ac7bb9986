"""The response m of the waveguides that feed the elements."""

import math
from collections.abc import Sequence

import torch

from dmatorch._core.checks import (
    check_complex_dtype,
    check_non_negative,
    check_positive,
    check_shape,
)
from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.random import device_of

SPEED_OF_LIGHT = 299_792_458.0

_WAVELENGTH = 0.0107  # That at which the default waveguide has its α and β.


def waveguide_response(
    shape: tuple[int, int],
    *,
    attenuation: float = 6.0,
    wavenumber: float = 827.0,
    pitch: float = 0.00535,
    dtype: torch.dtype = torch.complex64,
) -> torch.Tensor:
    """m[d·L + l] = exp(−(α + jβ) · pitch · l) for `shape` = (D waveguides, L elements each).

    α is `attenuation` in Np/m, β is `wavenumber` in rad/m, and `pitch` is the distance between
    elements in metres. The defaults are the urban setting's: half a wavelength at 28 GHz.

    >>> waveguide_response((2, 2)).abs()
    tensor([1.0000, 0.9684, 1.0000, 0.9684])
    """
    num_waveguides, length = check_array(shape)
    if not math.isfinite(wavenumber):
        raise ValueError(f"wavenumber must be finite, got {wavenumber!r}")
    gamma = complex(check_non_negative("attenuation", attenuation), wavenumber)
    positions = check_positive("pitch", pitch) * torch.arange(length, dtype=torch.float64)
    return torch.exp(-gamma * positions).repeat(num_waveguides).to(check_complex_dtype(dtype))


def nominal_waveguide(
    shape: tuple[int, int], along: float, carrier_frequency: float, pitch: float | None
) -> torch.Tensor:
    """m for elements `along` wavelengths apart. Without a `pitch` it scales with the wavelength."""
    if pitch is None:
        return waveguide_response(shape, pitch=along * _WAVELENGTH)
    implied = check_positive("pitch", pitch) * carrier_frequency / SPEED_OF_LIGHT
    if not 0.95 < implied / along < 1.05:
        raise ValueError(
            f"a pitch of {pitch:g} m is {implied:.3g} wavelengths at "
            f"{carrier_frequency / 1e9:g} GHz, but the spacing along a waveguide is "
            f"{along:g}; set spacing and carrier_frequency to match"
        )
    return waveguide_response(shape, pitch=pitch)


def random_waveguide(
    num_elements: int,
    *,
    batch_shape: Sequence[int] = (),
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
) -> torch.Tensor:
    """The paper's m `(*batch_shape, N)`: unit modulus and independent uniform phases."""
    size = (*batch_shape, check_limit("num_elements", num_elements, "elements"))
    check_size("the waveguides", frames=math.prod(batch_shape), elements=size[-1])
    phases = uniform_phases(size, generator, check_complex_dtype(dtype).to_real())
    return torch.complex(phases.cos(), phases.sin())


def check_array(shape: object) -> tuple[int, int]:
    """An array's `(D, L)`, within the limit on elements."""
    checked = check_shape(shape)
    check_limit("the shape's D·L", math.prod(checked), "elements")
    return checked


def uniform_phases(
    size: Sequence[int], generator: torch.Generator | None, dtype: torch.dtype | None = None
) -> torch.Tensor:
    """Independent angles, uniform on [0, 2π)."""
    turns = torch.rand(tuple(size), generator=generator, dtype=dtype, device=device_of(generator))
    return 2 * math.pi * turns
