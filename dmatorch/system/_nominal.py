"""The waveguide that the commands assume when they are told of no other."""

import warnings

import torch

from dmatorch._core.checks import check_positive
from dmatorch.system._waveguide import waveguide_response

_LIGHT = 299_792_458.0
_WAVELENGTH = 0.0107  # That at which the nominal waveguide has its α and β.


def nominal_waveguide(
    shape: tuple[int, int], along: float, carrier_frequency: float, pitch: float | None
) -> torch.Tensor:
    """m for elements `along` wavelengths apart. Without a `pitch` it scales with the wavelength."""
    if pitch is None:
        return waveguide_response(shape, pitch=along * _WAVELENGTH)
    implied = check_positive("pitch", pitch) * carrier_frequency / _LIGHT
    if not 0.95 < implied / along < 1.05:
        warnings.warn(
            f"a pitch of {pitch:g} m is {implied:.3g} wavelengths at "
            f"{carrier_frequency / 1e9:g} GHz, but the spacing along a waveguide is "
            f"{along:g}; set spacing and carrier_frequency to match",
            stacklevel=4,
        )
    return waveguide_response(shape, pitch=pitch)
