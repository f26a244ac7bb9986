"""Removing the ramps, the metric that ignores them, and the fit of α and β."""

import math
from dataclasses import replace

import pytest
import torch

from dmatorch import waveguide_response
from dmatorch.receivers.calibration import (
    WaveguideCalibrator,
    align_to_direction,
    align_to_model,
    fit_waveguide,
    waveguide_nmse,
)
from dmatorch.system.channels import steering_vector

PITCH = 0.00535
DIRECTION = {"azimuth": 0.4, "elevation": -0.2}


def calibrate(unit, num_frames=300):
    G = unit.estimates(unit.channels(num_frames))
    return WaveguideCalibrator(unit.shape).update(G).result()


def resolve(unit, calibration, num_frames=20):
    H = steering_vector(unit.shape, **DIRECTION) * unit.normal(num_frames, 8, 1).sgn()
    G = unit.estimates(H + 0.3 * unit.channels(num_frames))
    return align_to_direction(calibration, G, **DIRECTION)


def error_up_to_scale(m, truth):
    return 1 - (torch.vdot(m, truth).abs() / m.norm() / truth.norm()).square()


def test_the_metric_is_the_minimum_over_a_grid_of_ramps(make_unit):
    unit = make_unit((2, 3))
    m, truth = unit.normal(2, 6, dtype=torch.complex128)
    steps = torch.linspace(0, 2 * math.pi, 200, dtype=torch.float64)
    d, l = torch.arange(6) // 3, torch.arange(6) % 3
    turned = m * torch.exp(1j * (steps[:, None, None] * d + steps[:, None] * l))
    searched = 1 - ((turned @ truth.conj()).abs().max() / m.norm() / truth.norm()).square()
    assert 0 <= searched - waveguide_nmse(m, truth, shape=(2, 3)) < 1e-3
    assert waveguide_nmse(0 * m, truth, shape=(2, 3)) == 1
    assert waveguide_nmse(math.nan * m, truth, shape=(2, 3)).isnan()


@pytest.mark.parametrize("shape", [(4, 4), (1, 8), (3, 5)])
def test_a_known_direction_leaves_only_the_scale(make_unit, shape):
    unit = make_unit(shape, dead=[2])
    calibration = calibrate(unit)
    assert error_up_to_scale(calibration.waveguide, unit.m) > 0.5
    assert error_up_to_scale(resolve(unit, calibration).waveguide, unit.m) < 1e-3


def test_frames_from_all_directions_are_no_reference(make_unit):
    unit = make_unit()
    with pytest.raises(ValueError, match="must come from one direction"):
        align_to_direction(calibrate(unit), unit.channels(100) * unit.m, **DIRECTION)


def test_the_model_gives_the_scale_and_the_ramps_of_a_unit_that_follows_it(make_unit):
    unit = make_unit(spread=0)
    aligned = align_to_model(calibrate(unit), unit.m)
    assert aligned.ramp == "model"
    assert (aligned.waveguide - unit.m).abs().max() < 0.04


def test_the_standard_errors_match_the_errors(make_unit):
    scores = []
    for seed in range(8):
        unit = make_unit(seed=seed, spread=0)
        fit = fit_waveguide(resolve(unit, calibrate(unit, 150)), pitch=PITCH)
        alpha, beta = fit.attenuation - 6, fit.wavenumber - 827
        scores.append([alpha / fit.attenuation_error, beta / fit.wavenumber_error])
        assert not fit.departing
    rms = torch.tensor(scores).square().mean(0).sqrt()
    assert 0.4 < rms.min() <= rms.max() < 1.6


def test_the_standard_errors_cover_the_scatter_of_real_units(make_unit):
    unit = make_unit(spread=0)
    exact, scores = resolve(unit, calibrate(unit)), []
    for a, b in unit.normal(60, 2, 16, dtype=torch.float32):
        m = unit.m * torch.exp(0.06 * a + 0.2j * b)
        fit = fit_waveguide(replace(exact, waveguide=m), pitch=PITCH)
        alpha, beta = fit.attenuation - 6, fit.wavenumber - 827
        scores.append([alpha / fit.attenuation_error, beta / fit.wavenumber_error])
    assert torch.tensor(scores).square().mean(0).sqrt().tolist() == pytest.approx([1, 1], abs=0.25)


def test_alpha_is_right_where_noise_drowns_the_end_of_the_guides(make_unit):
    unit = make_unit((4, 8))
    unit.m = waveguide_response(unit.shape, attenuation=80.0)
    calibration = calibrate(unit, 400)
    fit = fit_waveguide(calibration, pitch=PITCH)
    assert calibration.element_snr.min() < 0.5
    assert abs(fit.attenuation - 80) < 3 * fit.attenuation_error < 8


@pytest.mark.parametrize("snr_db", [0, 10])
def test_the_error_of_alpha_covers_noise_that_one_subcarrier_cannot_show(make_unit, snr_db):
    unit = make_unit((2, 8))
    unit.m = waveguide_response(unit.shape, attenuation=30.0)
    G = unit.estimates(unit.channels(600, num_subcarriers=1), snr_db + 3)
    fit = fit_waveguide(WaveguideCalibrator(unit.shape).update(G).result(), pitch=PITCH)
    assert abs(fit.attenuation - 30) < 2.5 * fit.attenuation_error < 30


def test_faulty_elements_are_named_and_do_not_move_the_fit(make_unit):
    unit = make_unit(spread=0, dead=[9])
    unit.m[3] *= 0.5
    unit.m[12] *= -1j
    fit = fit_waveguide(resolve(unit, calibrate(unit)), pitch=PITCH)
    assert fit.departing == (3, 9, 12)
    assert fit.attenuation == pytest.approx(6, abs=1.5)
    assert fit.wavenumber == pytest.approx(827, abs=5)


def test_beta_is_withheld_without_a_direction_and_aliased_with_one(make_unit):
    unit = make_unit()
    unit.m = waveguide_response(unit.shape, wavenumber=1500.0)
    calibration = calibrate(unit)
    for unresolved in (calibration, align_to_model(calibration, unit.m)):
        fit = fit_waveguide(unresolved, pitch=PITCH)
        assert math.isnan(fit.wavenumber)
        assert "ramp" in fit.note
    resolved = resolve(unit, calibration)
    fit = fit_waveguide(resolved, pitch=PITCH)
    assert "aliasing" in fit.note
    assert fit.wavenumber == pytest.approx(1500 - 2 * math.pi / PITCH, abs=5)
    near = fit_waveguide(resolved, pitch=PITCH, nominal_wavenumber=1300.0)
    assert near.wavenumber == pytest.approx(1500, abs=5)


def test_what_cannot_be_fitted_is_refused(make_unit):
    unit = make_unit((4, 1))
    with pytest.raises(ValueError, match="two or more places"):
        fit_waveguide(calibrate(unit), pitch=PITCH)
    with pytest.raises(ValueError, match="too few"):
        fit_waveguide(calibrate(unit, 5), pitch=PITCH)
    with pytest.raises(TypeError, match="WaveguideCalibrator"):
        fit_waveguide(unit.m, pitch=PITCH)
