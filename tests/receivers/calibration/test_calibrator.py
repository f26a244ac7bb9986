"""Calibration recovers a planted waveguide, knows its error, and refuses when it cannot."""

import math
import pickle

import pytest
import torch

from dmatorch.receivers.calibration import (
    WaveguideCalibrator,
    _waveguide,
    calibrate_waveguide,
    waveguide_nmse,
)
from dmatorch.system import random_waveguide, waveguide_response
from dmatorch.system.channels import steering_vector


def calibrate(unit, G):
    return WaveguideCalibrator(unit.shape).update(G).result()


def error_db(unit, m):
    return 10 * math.log10(waveguide_nmse(m, unit.m, shape=unit.shape) + 1e-30)


def test_error_from_500_noisy_frames_is_small_and_predicted(make_unit):
    measured = predicted = 0
    for seed in range(4):
        unit = make_unit(seed=seed)
        calibration = calibrate(unit, unit.estimates(unit.channels(500)))
        measured += waveguide_nmse(calibration.waveguide, unit.m, shape=unit.shape) / 4
        predicted += calibration.expected_nmse / 4
    assert 10 * math.log10(measured) < -41
    assert 0.5 < predicted / measured < 2


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 9), (7, 1), (2, 2), (3, 5), (6, 3)])
def test_plane_waves_give_any_waveguide_exactly(make_unit, shape):
    unit = make_unit(shape)
    unit.m = unit.m.cdouble() * random_waveguide(unit.N, generator=unit.generator)
    azimuth, elevation = unit.normal(2, 100, 1, dtype=torch.float64)
    H = steering_vector(shape, azimuth, elevation) * unit.normal(100, 3, 1)
    m = calibrate_waveguide(H * unit.m, shape=shape)
    assert m.dtype == torch.complex128
    assert error_db(unit, m) < -100


def test_the_convention_removes_exactly_the_scale_and_the_ramps(make_unit):
    unit = make_unit((3, 5), dead=[0])
    G = unit.channels(200) * unit.m
    m = calibrate_waveguide(G, shape=unit.shape)
    turned = calibrate_waveguide(7j * G * steering_vector(unit.shape, 0.9, -0.4), shape=unit.shape)
    torch.testing.assert_close(turned, m, atol=1e-4, rtol=0)
    grid = m.view(unit.shape)
    sums = (grid[1:] * grid[:-1].conj()).sum(), (grid[:, 1:] * grid[:, :-1].conj()).sum()
    assert torch.stack([*sums, m[1]]).angle().abs().max() < 1e-5
    assert m[1:].abs().square().mean().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("shape", "dead", "K"),
    [
        ((4, 4), (0, 5, 6), 8),
        ((1, 12), (5,), 8),
        ((1, 12), (5, 6), 8),
        ((3, 4), (4, 5, 6, 7), 8),
        ((4, 4), (9,), 1),
    ],
)
def test_dead_elements_are_named_and_bridged(make_unit, shape, dead, K):
    unit = make_unit(shape, dead=dead)
    unit.m *= random_waveguide(unit.N, generator=unit.generator)
    calibration = calibrate(unit, unit.estimates(unit.channels(500, num_subcarriers=K)))
    assert calibration.dead == dead
    assert (calibration.waveguide[list(dead)] == 0).all()
    assert error_db(unit, calibration.waveguide) < -33


def test_noise_does_not_lift_a_weak_element(make_unit):
    unit = make_unit(spread=0)
    unit.m[6] *= 0.2
    ratio = calibrate(unit, unit.estimates(unit.channels(1000), snr_db=5)).magnitude / unit.m.abs()
    # Its noise is stronger than its signal, so mean power would give over 1.4.
    assert (ratio[6] / ratio.median()).item() == pytest.approx(1, abs=0.08)


def test_power_and_invalid_frames_change_nothing(make_unit):
    unit = make_unit()
    G = unit.estimates(unit.channels(200))
    bad = G[:3].clone()
    bad[0], bad[1, 2, 3], bad[2, 0, 0] = 0, math.nan, math.inf
    calibration = calibrate(unit, torch.cat([bad, G * torch.logspace(-30, 30, 200)[:, None, None]]))
    assert (calibration.num_frames, calibration.num_skipped) == (200, 3)
    torch.testing.assert_close(calibration.waveguide, calibrate_waveguide(G, shape=unit.shape))


def test_pieces_give_the_same_result_in_bounded_memory(make_unit, monkeypatch):
    monkeypatch.setattr(_waveguide, "_MOST_FRAMES", 2000)
    unit = make_unit((2, 3), dead=[4])
    G = unit.estimates(unit.channels(6000, num_subcarriers=4))
    calibrator = WaveguideCalibrator(unit.shape)
    early = calibrator.update(G[:300]).result()
    for piece in G[300:].split(700):
        assert len(pickle.dumps(calibrator.update(piece))) < 2100 * 4 * 6 * 16
    late = calibrator.result()
    torch.testing.assert_close(late.waveguide, calibrate_waveguide(G, shape=unit.shape))
    assert (late.num_frames, late.num_skipped, late.dead) == (2000, 4000, (4,))
    assert late.expected_nmse < early.expected_nmse / 3
    assert error_db(unit, late.waveguide) < -44


@pytest.mark.parametrize(("shape", "num_frames"), [((2, 3), 1024), ((4, 4), 300)])
def test_a_waveguide_that_changes_is_noticed(make_unit, shape, num_frames):
    first, second = make_unit(shape), make_unit(shape, seed=1)
    G = torch.cat([unit.channels(num_frames) * unit.m for unit in (first, second)])
    assert "had changed" in calibrate(first, G).problem


@pytest.mark.parametrize(("true", "given"), [((4, 4), (8, 2)), ((8, 2), (1, 16)), ((8, 2), (2, 8))])
def test_a_wrong_shape_that_nearly_fits_is_refused(make_unit, true, given):
    unit = make_unit(true)
    with pytest.raises(ValueError, match=r"is the shape \("):
        calibrate_waveguide(unit.estimates(unit.channels(300)), shape=given)


@pytest.mark.parametrize("snr_db", [0, 10])
def test_timing_offsets_cost_nothing_and_make_no_new_channels(make_unit, snr_db):
    unit = make_unit()
    H, cycles = unit.channels(500), torch.rand(500, 1, 1, generator=unit.generator)
    offsets = torch.exp(2j * math.pi * cycles * torch.arange(8)[:, None])
    moving = calibrate(unit, unit.estimates(H * offsets, snr_db))
    assert error_db(unit, moving.waveguide) < {0: -35, 10: -41}[snr_db]
    for count in (1, 4):
        still = H[:count].repeat(500 // count, 1, 1)
        assert "repeat about" in calibrate(unit, unit.estimates(still * offsets, snr_db)).problem


@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (4, 4)])
@pytest.mark.parametrize("snr_db", [-10, 0, 30])
def test_iid_channels_give_no_phases_even_in_coloured_noise(make_unit, shape, snr_db):
    unit = make_unit(shape)
    H = unit.normal(500, 8, unit.N) * (2 * unit.normal(500, 1, 1, dtype=torch.float32)).exp()
    G = unit.estimates(H, snr_db)
    calibration = calibrate(unit, G)
    assert calibration.waveguide.isnan().all()
    assert calibration.expected_nmse == math.inf
    with pytest.raises(ValueError, match="no correlation between elements"):
        calibrate_waveguide(G, shape=shape)


def test_iid_channels_still_give_the_magnitudes(make_unit):
    unit = make_unit()
    ratio = calibrate(unit, unit.normal(500, 8, 16) * unit.m).magnitude / unit.m.abs()
    assert ratio.std() < 0.02 * ratio.mean()


def test_frames_that_cannot_give_the_waveguide_are_refused(make_unit):
    unit = make_unit()
    H = unit.channels(400)
    independent_rows = torch.cat([H.roll(d, 0)[..., :4] for d in range(4)], -1)
    for G, shape, message in [
        (H[:29], (4, 4), "29 valid frames are too few"),
        (H[:0], (4, 4), "none of the 0 frames"),
        (0 * H, (4, 4), "none of the 400 frames"),
        (unit.estimates(H[:1].repeat(400, 1, 1)), (4, 4), "repeat about 1 different"),
        (unit.estimates(H[:4].repeat(100, 1, 1)), (4, 4), "repeat about 4 different"),
        (independent_rows, (4, 4), "not tied to each other"),
        (H, (1, 16), r"is the shape \(1, 16\)"),
        (H, (4, 5), r"shape \(frames, K, 20\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibrate_waveguide(G, shape=shape)


def test_repeated_channels_do_not_shrink_the_expected_error(make_unit):
    unit = make_unit()
    G = unit.channels(60) * unit.m
    once, often = calibrate(unit, G), calibrate(unit, G.repeat(10, 1, 1))
    assert often.expected_nmse > 0.7 * once.expected_nmse


def test_pieces_must_agree_on_the_subcarriers(make_unit):
    G = make_unit().normal(5, 8, 16)
    with pytest.raises(ValueError, match="K = 8 subcarriers"):
        WaveguideCalibrator((4, 4)).update(G).update(G[:, :4])


def test_repeats_count_once_in_a_long_recording(make_unit):
    unit = make_unit((2, 4))
    H = unit.channels(200, num_subcarriers=4)
    once = calibrate(unit, H * unit.m)
    laps = calibrate(unit, H.repeat(16, 1, 1) * unit.m)
    assert laps.expected_nmse > 0.7 * once.expected_nmse
    stops = calibrate(unit, unit.estimates(H[:18].repeat_interleave(180, 0), snr_db=15))
    brief = calibrate(unit, H[:18].repeat(2, 1, 1) * unit.m)
    assert error_db(unit, stops.waveguide) < error_db(unit, brief.waveguide) + 2
    parked = calibrate(unit, torch.cat([H, H[:1].expand(800, -1, -1)]) * unit.m)
    torch.testing.assert_close(parked.waveguide, once.waveguide)


@pytest.mark.parametrize(("snr_db", "limit"), [(20, -35), (-3, -15)])
def test_a_waveguide_that_loses_20_db_is_not_taken_for_repeats_or_a_wrong_shape(
    make_unit, snr_db, limit
):
    unit = make_unit(seed=1)
    unit.m = waveguide_response(unit.shape, attenuation=143.0)
    calibration = calibrate(unit, unit.estimates(unit.channels(500), snr_db + 6))
    assert error_db(unit, calibration.waveguide) < limit
    assert (calibration.element_snr.min() < 1) == (snr_db < 0)


def test_the_default_device_and_many_subcarriers_change_nothing(make_unit):
    unit = make_unit((2, 3))
    G = unit.channels(60) * unit.m
    expected = calibrate_waveguide(G, shape=unit.shape)
    with torch.device("meta"):
        found = calibrate_waveguide(G, shape=unit.shape)
        assert waveguide_nmse(found, expected, shape=unit.shape) < 1e-12
    assert error_db(unit, calibrate_waveguide(G.repeat_interleave(512, 1), shape=unit.shape)) < -30
    with pytest.raises(ValueError, match="the limit"):
        WaveguideCalibrator((128, 128))
