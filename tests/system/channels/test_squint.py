"""Subcarriers that are given in hertz, and steered at their own wavelength."""

import functools

import pytest
import torch

from dmatorch.system import (
    ArcBeamformer,
    DiscreteBeamformer,
    LorentzianBeamformer,
    random_waveguide,
)
from dmatorch.system.channels import (
    ClusteredChannels,
    IIDChannels,
    RecordedChannels,
    SionnaChannels,
    steering_vector,
)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["clustered", "umi"])
def draw(request):
    source = ClusteredChannels
    if request.param == "umi":
        pytest.importorskip("sionna")
        source = functools.partial(SionnaChannels, "umi")
    return lambda **options: source((2, 3), **options).sample(4, generator=seeded())


def unit(rows):
    return rows / rows.norm(dim=-1, keepdim=True)


def test_a_squinted_subcarrier_sees_an_array_that_is_wider_in_wavelengths(draw):
    band = [25.2e9, 28e9, 30.8e9]
    squinted = unit(draw(frequencies=band, beam_squint=True))
    for k, spacing in enumerate([0.45, 0.5, 0.55]):
        plain = unit(draw(frequencies=band, spacing=spacing))
        torch.testing.assert_close(squinted[:, k], plain[:, k], atol=1e-3, rtol=0)
    assert not torch.allclose(squinted[:, 0], plain[:, 0], atol=0.05)


def test_uneven_frequencies_are_rows_of_an_even_grid(draw):
    even = draw(num_subcarriers=5, subcarrier_spacing=2e6)
    picked = draw(frequencies=[28e9 - 4e6, 28e9 - 2e6, 28e9 + 4e6])
    torch.testing.assert_close(unit(picked), unit(even[:, [0, 1, 4]]), atol=1e-4, rtol=0)


def test_a_generator_and_not_the_default_device_places_a_draw(draw):
    recorded = RecordedChannels(torch.ones(3, 2, 4, dtype=torch.complex64))
    makers = [
        lambda: draw(beam_squint=True, num_subcarriers=2),
        lambda: IIDChannels().sample(2, generator=seeded()),
        lambda: recorded.sample(2),
        lambda: random_waveguide(4, generator=seeded()),
        lambda: steering_vector((2, 2), torch.zeros(3, device="cpu"), 0.1),
        lambda: LorentzianBeamformer(2, 4, generator=seeded())(),
        lambda: ArcBeamformer(2, 4, generator=seeded())(),
        lambda: DiscreteBeamformer.from_bits(2, 4, bits=2, generator=seeded())(),
    ]
    with torch.device("meta"):
        found = [make() for make in makers]
        assert DiscreteBeamformer.from_bits(2, 4, bits=2)().is_meta
        assert ClusteredChannels().sample(2).is_meta
    torch.testing.assert_close(found, [make() for make in makers])


@pytest.mark.parametrize(
    "build",
    [
        lambda: ClusteredChannels((1000, 1000)),
        lambda: ClusteredChannels(num_subcarriers=10**9),
        lambda: IIDChannels(8, 10**9),
        lambda: IIDChannels().sample(10**12),
        lambda: LorentzianBeamformer(10**9, 4),
        lambda: random_waveguide(10**12),
        lambda: steering_vector((10**6, 10**6), 0.0, 0.0),
    ],
)
def test_sizes_have_limits(build):
    with pytest.raises(ValueError, match="the limit is"):
        build()
