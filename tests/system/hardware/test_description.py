"""The DMA as the one description of the array: its waves, and what contradicts it."""

import math

import pytest
import torch

from dmatorch.system import DMA, as_dma, waveguide_response

LIGHT = 299_792_458.0
BAND = [27e9, 28e9, 29.5e9]


def test_a_spherical_wave_has_the_phases_of_the_literal_distances():
    dma = DMA((3, 40), spacing=(0.5, 0.25), frequencies=BAND)
    azimuth, elevation, r = 0.6, -0.3, 0.7
    along, across = math.sin(azimuth) * math.cos(elevation), math.sin(elevation)
    source = [r * along, r * across, r * math.cos(azimuth) * math.cos(elevation)]
    wavelength = LIGHT / 28e9
    elements = [
        [(l - 19.5) * 0.25 * wavelength, (1 - d) * 0.5 * wavelength, 0]
        for d in range(3)
        for l in range(40)
    ]
    extra = torch.tensor([math.dist(source, at) - r for at in elements], dtype=torch.float64)
    expected = torch.exp(-2j * math.pi * dma.frequencies[:, None] * extra / LIGHT)
    torch.testing.assert_close(dma.steering(extra.new_tensor(along), across, 1 / r), expected)


def test_a_far_source_gives_the_plane_wave_also_in_single_precision():
    dma, along = DMA((2, 64)), torch.linspace(-0.9, 0.9, 5)
    plane = dma.steering(along, 0.2)
    assert plane.shape == (5, 1, 128)
    torch.testing.assert_close(dma.steering(along, 0.2, 1e-9), plane, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "stated",
    [
        {"spacing": 0.25},
        {"carrier_frequency": 28.5e9},
        {"frequencies": BAND[:2]},
        {"waveguide": waveguide_response((2, 8), wavenumber=800)},
    ],
)
def test_a_contradiction_is_refused_by_name(stated):
    dma = DMA((2, 8), waveguide=waveguide_response((2, 8)), frequencies=BAND)
    with pytest.raises(ValueError, match=f"{next(iter(stated))} contradicts"):
        as_dma(dma, **stated)
    with pytest.raises(ValueError, match=f"{next(iter(stated))} contradicts"):
        dma.joined(as_dma((2, 8), **stated))


def test_a_common_factor_and_rounding_are_no_contradiction():
    m = waveguide_response((2, 8))
    dma = DMA((2, 8), waveguide=m, frequencies=BAND)
    rounded = torch.complex(m.real.round(decimals=3), m.imag.round(decimals=3))
    assert as_dma(dma, waveguide=(2 - 1j) * rounded, frequencies=torch.tensor(BAND)) is dma


def test_what_a_dma_lacks_is_filled_in_and_the_rest_stays():
    m, dma = waveguide_response((2, 8)), DMA((2, 8), bits=2, quality_factor=50)
    filled = dma.joined(DMA((2, 8), waveguide=m, frequencies=BAND))
    assert torch.equal(filled.waveguide, m)
    assert (filled.frequencies.tolist(), filled.bits, filled.quality_factor) == (BAND, 2, 50)
    assert dma.waveguide is None


def test_a_spacing_in_metres_is_refused():
    with pytest.raises(ValueError, match="wavelengths"):
        DMA((2, 8), spacing=0.00535)
