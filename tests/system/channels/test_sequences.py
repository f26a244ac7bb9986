"""Users who move, and users who are near."""

import functools
import math

import pytest
import torch

from dmatorch import DMA
from dmatorch.system.channels import ClusteredChannels, RecordedChannels, SionnaChannels


def seeded():
    return torch.Generator().manual_seed(0)


def correlation(H, lag):
    return (H[:, lag:] * H[:, :-lag].conj()).mean()


@pytest.mark.parametrize("model", ["clustered", "umi"])
def test_frames_decorrelate_as_clarkes_model_says(model):
    build = functools.partial(ClusteredChannels, blockage_rate=0)
    if model == "umi":
        pytest.importorskip("sionna")
        build = functools.partial(SionnaChannels, "umi")
    source = build((1, 2), num_subcarriers=2, speed=4.0, frame_interval=1e-4)
    H = source.sample_sequences(300, 16, generator=seeded())
    assert H.shape == (300, 16, 2, 2)
    torch.testing.assert_close(H.abs().square().mean((1, 2, 3)), torch.ones(300))
    assert source.max_doppler == pytest.approx(4 * 1e-4 * 28e9 / 299_792_458)
    for lag in (3, 7, 12):
        clarke = torch.special.bessel_j0(torch.tensor(math.tau * source.max_doppler * lag))
        assert abs(correlation(H, lag) - clarke) < 0.12


def test_a_user_at_rest_changes_only_by_blockage():
    still = ClusteredChannels(speed=0, blockage_rate=0).sample_sequences(3, 9, generator=seeded())
    torch.testing.assert_close(still, still[:, :1].expand_as(still))
    source = ClusteredChannels((1, 2), speed=0, blockage_rate=2, frame_interval=1e-3)
    H = source.sample_sequences(100, 40, generator=seeded())
    changed = (H.diff(dim=1).abs().amax((2, 3)) > 0).float().mean()
    # Each of 14 clusters gets blocked and freed 2 · 0.8 times a second.
    assert changed == pytest.approx(14 * 2 * 1.6e-3, rel=0.25)


def test_directions_drift_with_the_distance_travelled():
    options = {"angular_spread": 0, "los_probability": 1, "blockage_rate": 0}
    source = ClusteredChannels((1, 32), speed=10, frame_interval=0.1, **options)
    H = source.sample_sequences(40, 2, generator=seeded())
    sines = (H[..., 1:] * H[..., :-1].conj()).sum((2, 3)).angle() / math.pi
    # A metre, seen from 10 to 105 m.
    assert 0.002 < sines.diff().abs().median() < 0.03


def test_near_waves_curve_by_their_distance():
    dma = DMA((1, 128))
    source = ClusteredChannels(dma, distance=(6, 6), angular_spread=0)
    H = source.sample(20, generator=seeded())[:, 0]
    steps = H[:, 1:] * H[:, :-1].conj()
    sine = steps[:, 63].angle() / math.pi
    bend = (steps[:, 68] * steps[:, 58].conj()).angle() / 10
    # Fresnel: the phase's second difference is −(2π/λ) · (λ/2)² · (1 − sine²) / r.
    distance = -math.pi * dma.wavelength / 2 * (1 - sine**2) / bend
    torch.testing.assert_close(distance, torch.full((20,), 6.0), rtol=0.02, atol=0)


def test_recorded_sequences_stay_whole():
    H = (100 * torch.arange(5)[:, None] + torch.arange(1, 7)).to(torch.complex64)[..., None, None]
    training, test = RecordedChannels(H, normalize=False).split(2)
    drawn = test.sample_sequences(200, 4, generator=seeded()).real.flatten(1)
    assert (drawn.diff() == 1).all()
    assert set(drawn[:, 0].tolist()) == {301, 302, 303, 401, 402, 403}
    assert training.sample(200, generator=seeded()).real.unique().numel() == 18
    scaled = RecordedChannels(H).channels
    torch.testing.assert_close(scaled, H / H.abs().square().mean(1, keepdim=True).sqrt())
    with pytest.raises(ValueError, match="have 6 frames"):
        test.sample_sequences(1, 7)
    with pytest.raises(ValueError, match="independent frames"):
        RecordedChannels(H[0]).sample_sequences(1, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spacing": 0.25}, "spacing"),
        ({"carrier_frequency": 27e9}, "carrier_frequency"),
        ({"num_subcarriers": 3}, "num_subcarriers"),
        ({"subcarrier_spacing": 1e6}, "subcarrier_spacing"),
        ({"frequencies": [28e9, 28.2e9]}, "frequencies"),
        ({"beam_squint": False}, "beam_squint"),
        ({"speed": (3, 1)}, "speed"),
        ({"distance": (0.001, 5)}, "distance"),
        ({"frame_interval": 0}, "frame_interval"),
    ],
)
def test_contradictions_and_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        ClusteredChannels(DMA((2, 4), frequencies=[28e9, 28.1e9]), **options)


def test_a_dma_says_what_the_keywords_say():
    stated = {"spacing": (0.6, 0.3), "carrier_frequency": 10e9, "frequencies": [9e9, 11e9]}
    described = ClusteredChannels(DMA((2, 4), **stated)).sample(3, generator=seeded())
    typed = ClusteredChannels((2, 4), beam_squint=True, **stated).sample(3, generator=seeded())
    assert torch.equal(described, typed)
