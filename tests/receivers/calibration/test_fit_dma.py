"""A planted fault is found from frames alone, and frames that cannot show it are refused."""

import math

import pytest
import torch

from dmatorch import Scenario, waveguide_response
from dmatorch.receivers.calibration import fit_dma
from dmatorch.system import simulate
from dmatorch.system.channels import ClusteredChannels, IIDChannels
from dmatorch.system.hardware import DMA

SHAPE, N = (2, 3), 6
M = waveguide_response(SHAPE)
NOMINAL = DMA(SHAPE, waveguide=M, bits=2)
BAND = [27.72e9, 27.9e9, 28.1e9, 28.28e9]


def normal(generator, *size):
    return torch.randn(size, dtype=torch.complex128, generator=generator)


def off_table(generator, dma=NOMINAL):
    return dma.replace(responses=dma.table[:, None] + 0.15 * normal(generator, 4, N))


def capture(true, generator, *, P=24, frames=200, snr_db=15, H=None, F=None):
    F = true.beamformer(P, generator=generator)().detach() if F is None else F
    H = IIDChannels(4, N).sample(frames, generator=generator) if H is None else H
    sent = Scenario(waveguide=M, channels=IIDChannels(4, N)).frames_for(H, generator=generator)
    return simulate(sent, true(F), snr_db, generator=generator).y, F


def error_db(model, true):
    """The share of the true weights of new states that no channel through `model` gives."""
    F = true.beamformer(200, generator=torch.Generator().manual_seed(9))().detach().cdouble()
    A, B = true(F).matrix, model(F).matrix
    left = A - B @ torch.linalg.pinv(B) @ A
    return 20 * math.log10(left.norm() / A.norm() + 1e-15)


def test_each_elements_table_is_found_with_no_table_given(generator):
    true, bare = off_table(generator), DMA(SHAPE, waveguide=M)
    H = ClusteredChannels(SHAPE, num_subcarriers=4).sample(200, generator=generator)
    fitted = fit_dma(bare, *capture(true, generator, H=H), learn="elements")
    assert error_db(bare, true) > -20
    assert error_db(fitted, true) < -40
    assert bare.table is None


@pytest.mark.parametrize("waveguide", [M, None])
def test_a_free_coupling_matrix_is_found(generator, waveguide):
    W = 0.1 * normal(generator, N, N).triu(1)
    true = NOMINAL.replace(coupling=W + W.mT)
    fitted = fit_dma(
        NOMINAL.replace(waveguide=waveguide), *capture(true, generator), learn="coupling"
    )
    assert error_db(fitted, true) < -42
    if waveguide is not None:
        torch.testing.assert_close(fitted.coupling, true.coupling, atol=0.01, rtol=0)


def test_q_and_the_built_in_coupling_are_found_together(generator):
    nominal = NOMINAL.replace(frequencies=BAND, quality_factor=40, group_index=1.5)
    true = nominal.replace(quality_factor=70, coupling=(0.3, 0.5))
    fitted = fit_dma(nominal, *capture(true, generator), learn=["quality_factor", "kappa_eta"])
    assert float(fitted.quality_factor) == pytest.approx(70, rel=0.01)
    assert fitted.coupling.tolist() == pytest.approx([0.3, 0.5], abs=0.01)


def test_both_faults_are_found_with_chains_and_noise_at_the_elements(generator):
    nominal = NOMINAL.replace(num_chains=2, element_noise=1.0, chain_noise=0.1)
    true = off_table(generator, nominal).replace(coupling=(0.25, 0.55))
    fitted = fit_dma(nominal, *capture(true, generator), learn=("elements", "coupling"))
    assert error_db(nominal, true) > -15
    assert error_db(fitted, true) < -38


def test_short_captures_with_different_f_add_up_in_any_form(generator):
    true = off_table(generator)
    ys, Fs = zip(*(capture(true, generator, P=10, frames=50) for _ in range(4)), strict=True)
    ys[0][0], ys[1][3, 1, 1] = 0, math.nan
    streamed = fit_dma(NOMINAL, (1e-9j * y for y in ys), iter(Fs))
    assert error_db(streamed, true) < -36
    with torch.device("meta"), torch.inference_mode():
        batched = fit_dma(NOMINAL, torch.stack(ys), torch.stack(Fs)[:, None])
    assert error_db(batched, streamed) < -50


@pytest.mark.parametrize("frames", [20, 200])
def test_a_nominal_model_that_is_right_is_kept(generator, frames):
    fitted = fit_dma(NOMINAL, *capture(NOMINAL, generator, frames=frames), learn="elements")
    assert fitted is not NOMINAL
    assert fitted.responses is None


def test_a_fault_that_is_not_learned_is_reported(generator):
    true = off_table(generator)
    with pytest.warns(UserWarning, match="in more than the kappa_eta"):
        fitted = fit_dma(NOMINAL, *capture(true, generator), learn="kappa_eta")
    assert error_db(fitted, true) <= error_db(NOMINAL, true)


def test_captures_that_cannot_determine_the_model_say_what_to_record(generator):
    true = off_table(generator)
    still = normal(generator, N).cfloat().expand(200, 4, N)
    two_states = NOMINAL.table.cfloat()[torch.randint(2, (24, N), generator=generator)]
    y, F = capture(true, generator)
    for frames, sent, advice in [
        (*capture(true, generator, P=N), "P = 6 different states.*record at least 8"),
        (*capture(true, generator, F=F[:N].repeat(4, 1)), "P = 6 different states"),
        (*capture(true, generator, P=12, H=still), "do not determine.*more places"),
        (*capture(true, generator, F=two_states), "do not determine.*random states"),
        (y[:1].repeat(200, 1, 1, 1), F, "too few different frames"),
        (y, F.flip(0), "F is the one that was sent"),
        (0 * y, F, "none of the 200 frames"),
    ]:
        with pytest.raises(ValueError, match=advice):
            fit_dma(NOMINAL, frames, sent)


def test_bad_arguments_are_refused(generator):
    y, F = capture(NOMINAL, generator, frames=300)
    each = torch.stack([NOMINAL.beamformer(24, generator=generator)() for _ in y])
    for dma, frames, sent, learn, cause in [
        (NOMINAL, y, F, "gain", "learn must be"),
        (NOMINAL, y, F, ["coupling", "kappa_eta"], "not as both"),
        (NOMINAL, y, F, "quality_factor", "frequencies"),
        (DMA(SHAPE), y, F, "kappa_eta", "through the waveguide"),
        (DMA(SHAPE), y, normal(generator, 24, N), "elements", "state by state"),
        (DMA((32, 32)), y, F, "coupling", "the limit is 256"),
        (NOMINAL, y[..., 1:], F, "elements", r"shape \(\.\.\., K, T, 24\)"),
        (NOMINAL, [y, y], [F], "elements", "same number"),
        (NOMINAL, y, 2 * F, "elements", "cannot take"),
        (NOMINAL, y, each, "elements", "too many different F"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit_dma(dma, frames, sent, learn=learn)
