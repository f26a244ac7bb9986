"""The OFDM receiver against least squares with everything known, and its own promises."""

from functools import cache

import pytest
import torch

from dmatorch import (
    PSK,
    QAM,
    LorentzianBeamformer,
    OFDMReceiver,
    ResourceGrid,
    Scenario,
    Sensing,
    nmse,
    nmse_db,
    ser,
    simulate,
)
from dmatorch.analysis import ber, bit_information
from dmatorch.receivers._ofdm._estimation import leave_one_out
from dmatorch.receivers.priors import GaussianPrior, GeometricPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, IIDChannels
from tests.helpers import distance, seeded

CHAINS = Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4)


def smooth(K):
    return ClusteredChannels((4, 4), num_subcarriers=K, subcarrier_spacing=15e3)


def link(grid, snr_db, B=30, sensing=CHAINS, channels=None, constellation=None, **options):
    channels = channels or IIDChannels(grid.num_subcarriers, sensing.num_elements)
    scenario = Scenario(
        channels=channels, grid=grid, constellation=constellation or QAM(16), **options
    )
    frames = scenario.draw(B, generator=seeded())
    return frames, *simulate(frames, sensing, snr_db, generator=seeded(1))


def least_squares(y, sent, sensing=CHAINS):
    """G from the symbols `sent (B, U, K, T)`, by pseudo-inverses."""
    samples = torch.linalg.pinv(sent.permute(0, 2, 3, 1)) @ sensing.whiten(y)
    return (samples @ torch.linalg.pinv(sensing.whitened().matrix).mT).transpose(1, 2)


def loss_to_knowing_all(estimate, frames, y, sensing=CHAINS):
    """In dB, for the user who loses most."""
    turn = frames.frequency_offset[..., None, None] * torch.arange(y.shape[2])
    known = least_squares(y, frames.symbols * torch.exp(2j * torch.pi * turn), sensing)
    ours, best = (nmse(G, frames.effective_channel) for G in (estimate.effective_channel, known))
    return float(10 * (ours.mean(0) / best.mean(0)).log10().max())


@cache
def small():
    grid = ResourceGrid.comb(2, 5, 6, pilot_symbols=(1, 4), guard=(1, 0))
    F = designs.random_phases(4, 4, generator=seeded(), dtype=torch.complex128)
    source = ClusteredChannels((2, 2), num_subcarriers=5, subcarrier_spacing=15e3)
    sensing = Sensing(F, num_chains=2)
    _, y, noise = link(grid, 12, 3, sensing, source, QAM(4), max_frequency_offset=0.02)
    layer = OFDMReceiver(sensing, grid, 2, constellation=QAM(4), frequency_offset=True)
    return layer, y, noise


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("in_turn", [False, True])
def test_no_iterations_is_least_squares_on_the_pilots(in_turn):
    grid = ResourceGrid.block(3, 4, pilot_symbols=(0, 1, 2, 9), in_turn=in_turn)
    _, y, noise = link(grid, 5)
    estimate = OFDMReceiver(CHAINS, grid, 0)(y, noise_variance=noise)
    assert distance(estimate.effective_channel, least_squares(y, grid.pilots[None])) < 1e-4
    assert torch.equal(estimate.symbols[0][:, grid.mask], grid.pilots[:, grid.mask])
    assert not estimate.llrs[:, :, grid.mask].any()


@pytest.mark.parametrize(
    ("U", "constellation", "snr_db", "spread"),
    [(1, QAM(64), 10, 0), (3, QAM(16), 10, 0), (8, PSK(8), 12, 0), (3, PSK(2), 20, 20)],
)
def test_data_serve_as_pilots(U, constellation, snr_db, spread):
    grid = ResourceGrid.block(U, 4)
    frames, y, _ = link(grid, snr_db, constellation=constellation, power_spread_db=spread)
    estimate = OFDMReceiver(CHAINS, grid, constellation=constellation)(y)
    assert estimate.llrs.shape == (30, U, 4, 14, constellation.bits_per_symbol)
    assert loss_to_knowing_all(estimate, frames, y) < 0.3
    assert ber(estimate.llrs, frames.symbols, constellation, grid).mean() < 3e-3
    error = nmse(estimate.effective_channel, frames.effective_channel)
    assert torch.allclose(estimate.predicted_nmse.mean(0), error.mean(0), rtol=0.15)


@pytest.mark.parametrize("depth", [0, 4, 12])
@pytest.mark.parametrize("snr_db", [-5, 2])
def test_soft_bits_mean_what_they_say(snr_db, depth):
    grid = ResourceGrid.block(3, 4)
    frames, y, noise = link(grid, snr_db, channels=smooth(4))
    llrs = OFDMReceiver(CHAINS, grid, depth)(y, noise_variance=noise).llrs
    promised = float((-llrs[:, :, ~grid.mask].abs()).sigmoid().mean())
    assert float(ber(llrs, frames.symbols, QAM(16), grid).mean()) == pytest.approx(
        promised, rel=0.3
    )
    as_given, *rescaled = (
        bit_information(factor * llrs, frames.symbols, QAM(16), grid).mean()
        for factor in (1, 0.5, 2)
    )
    assert as_given > max(rescaled)


@pytest.mark.parametrize(
    "grid",
    [
        ResourceGrid.comb(1, 12),
        ResourceGrid.comb(1, 12, pilot_symbols=(3,)),
        ResourceGrid.comb(2, 14, spacing=4, guard=(2, 1), dc=True),
        ResourceGrid.block(2, 12),
    ],
    ids=["comb", "one symbol", "guards", "block"],
)
def test_frequency_offsets_are_found(grid):
    source = smooth(grid.num_subcarriers)
    frames, y, noise = link(grid, 18, 20, channels=source, max_frequency_offset=0.03)
    estimate = OFDMReceiver(CHAINS, grid, frequency_offset=True)(y)
    assert (estimate.frequency_offset - frames.frequency_offset).abs().max() < 1e-3
    assert float(estimate.noise_variance.mean()) == pytest.approx(float(noise[0]), rel=0.03)
    assert loss_to_knowing_all(estimate, frames, y) < 0.4
    assert not estimate.effective_channel[:, :, ~grid.active].any()


def test_users_that_share_pilots_over_frequency_are_told_apart_under_a_timing_offset():
    pilots, mask = torch.ones(2, 16, 14, dtype=torch.complex64), torch.zeros(16, 14, dtype=bool)
    pilots[1, 2::4], mask[::2, 2] = -1, True
    grid = ResourceGrid(pilots, mask)
    frames, y, noise = link(grid, 20, 20, channels=smooth(16))
    ramp = torch.exp(0.25j * torch.arange(16))[:, None]
    frames, y = frames._replace(channel=frames.channel * ramp), y * ramp[..., None]
    assert loss_to_knowing_all(OFDMReceiver(CHAINS, grid)(y, noise_variance=noise), frames, y) < 0.4


def test_an_uplink_with_its_own_weights_on_each_subcarrier():
    F = designs.random_phases(8, 16, batch_shape=(8,), generator=seeded())
    sensing = Sensing(F, per_subcarrier=True, num_chains=4, element_noise=0.5)
    grid = ResourceGrid.comb(2, 8)
    frames, y, _ = link(grid, 20, 20, sensing, smooth(8))
    assert loss_to_knowing_all(OFDMReceiver(sensing, grid)(y), frames, y, sensing) < 0.3


def test_pilots_too_far_apart_for_the_channel_are_refused():
    grid = ResourceGrid.comb(1, 8)
    _, y, noise = link(grid, 10)
    estimate = OFDMReceiver(CHAINS, grid)(y, noise_variance=noise)
    assert not estimate.valid.any()
    assert not estimate.llrs.any()


def test_soft_bits_doubt_a_channel_that_is_hard_to_interpolate():
    grid = ResourceGrid.comb(1, 8)
    frames, y, noise = link(grid, 20, 60, channels=ClusteredChannels((4, 4)))
    estimate = OFDMReceiver(CHAINS, grid)(y, noise_variance=noise)
    valid = estimate.valid
    assert ber(estimate.llrs, frames.symbols, QAM(16), grid)[valid].mean() > 0.005
    assert bit_information(estimate.llrs, frames.symbols, QAM(16), grid)[valid].mean() > 3


def test_echoes_almost_as_long_as_the_pilots_resolve_are_followed(monkeypatch):
    grid, k = ResourceGrid.comb(1, 25), torch.arange(25)[:, None]
    frames, _, _ = link(grid, 20, 10)
    early, middle, late = frames.channel[:, :, :3].unsqueeze(3).unbind(2)
    H = early + 0.7 * middle * torch.exp(-1j * k) + 0.6 * late * torch.exp(-2.3j * k)
    frames = frames._replace(channel=H)
    y, noise = simulate(frames, CHAINS, 15, generator=seeded(1))
    layer = OFDMReceiver(CHAINS, grid)
    assert loss_to_knowing_all(layer(y, noise_variance=noise), frames, y) < 2
    monkeypatch.setattr("dmatorch.receivers._ofdm._estimation._LONG_ECHOES", 2)  # Only a line.
    assert loss_to_knowing_all(layer(y, noise_variance=noise), frames, y) > 4


def test_a_prior_allows_few_states_and_gains_from_the_data():
    sensing = Sensing(designs.random_phases(3, 16, generator=seeded()), num_chains=4)
    grid, source, m = ResourceGrid.block(2, 6), smooth(6), torch.ones(16, dtype=torch.complex64)
    frames, y, noise = link(grid, 5, 30, sensing, source, QAM(4), waveguide=m)
    prior = GaussianPrior(source.sample(1000, generator=seeded(9)))
    layers = (OFDMReceiver(sensing, grid, n, constellation=QAM(4), prior=prior) for n in (0, 3))
    first, last = (layer(y, noise_variance=noise) for layer in layers)
    errors = [nmse_db(e.effective_channel, frames.effective_channel) for e in (first, last)]
    assert errors[1] < errors[0] - 0.5 < -4
    assert bit_information(last.llrs, frames.symbols, QAM(4), grid).mean() > 1.9
    with pytest.raises(ValueError, match="P ≥ N/C"):
        OFDMReceiver(sensing, grid)(y)


def test_leaving_a_sample_out_is_fitting_without_it():
    sent, y = (torch.randn(1, 1, 6, n, dtype=torch.complex128, generator=seeded(n)) for n in (2, 5))
    fitted, gain = torch.linalg.pinv(sent) @ y, torch.linalg.pinv(sent).mT
    residual, share = y - sent @ fitted, torch.ones(1).double()
    (gram, filtered), _ = leave_one_out(fitted, y, sent, residual, gain, share)
    without = torch.linalg.pinv(sent[0, 0, 1:]) @ y[0, 0, 1:]
    assert distance(gram[0, 0, 0], without.conj() @ without.mT) < 1e-10
    assert distance(filtered[0, 0, 0], without.conj() @ y[0, 0, 0]) < 1e-10


@pytest.mark.parametrize("scale", [1e-20, 3j, 1e20])
def test_scale_batch_mates_and_bad_frames_change_nothing(scale):
    layer, y, noise = small()
    alone = layer(y[1], noise_variance=noise[1])
    frames = torch.stack([y[0] * torch.nan, y[1], y[2] * 0]) * scale
    among = layer(frames.unsqueeze(0), noise_variance=noise * abs(scale) ** 2)
    assert among.valid.tolist() == [[False, True, False]]
    assert distance(among.effective_channel[0, 1], scale * alone.effective_channel) < 1e-8
    assert distance(among.llrs[0, 1], alone.llrs) < 1e-8
    assert among.noise_variance[0, 1] == pytest.approx(float(noise[1]) * abs(scale) ** 2)
    assert not among.llrs[0, ::2].any()
    assert among.separate(waveguide=y.new_ones(4))[0].shape == (1, 3, 2, 5, 4)


def test_vmap_one_matrix_a_frame_and_another_default_device():
    layer, y, _ = small()
    expected, sensing = layer(y).llrs, layer.sensing
    assert distance(torch.func.vmap(layer)(y).llrs, expected) < 1e-8
    each = sensing.with_weights(sensing.weights.expand(3, -1, -1))
    assert distance(layer(y, training_matrix=each).llrs, expected) < 1e-8
    with torch.device("meta"):
        assert torch.equal(layer(y).llrs, expected)
    assert layer(y[:0]).llrs.shape == (0, 2, 5, 6, 2)


def test_gradients_are_right_and_reach_every_parameter():
    layer, y, noise = small()
    grid, beamformer = ResourceGrid.block(2, 5, 6), LorentzianBeamformer(8, 4, generator=seeded())
    sound = link(grid, 5, 1, layer.sensing, constellation=QAM(4))[1].to(y)
    steady = OFDMReceiver(layer.sensing, grid, 3, constellation=QAM(4))
    assert steady(sound).valid.all()
    with torch.enable_grad():
        step = 1e-6 * torch.randn(sound.shape, dtype=sound.dtype, generator=seeded(2))
        ahead, behind, here = (
            steady(frame).llrs.square().sum()
            for frame in (sound + step, sound - step, sound.requires_grad_())
        )
        slope = (torch.autograd.grad(here, sound)[0].conj() * step).real.sum()
        assert float(slope) == pytest.approx(float((ahead - behind).detach()) / 2, rel=1e-4)
        trained = OFDMReceiver(beamformer, layer.grid, 2, constellation=QAM(4))
        frames = torch.stack([y[0], y[1] * torch.nan])
        trained(frames, noise_variance=noise[0]).llrs.sigmoid().sum().backward()
    for name, value in trained.named_parameters():
        assert value.grad.isfinite().all(), name
        assert value.grad.any(), name


def test_noiseless_frames_are_exact_with_finite_gradients():
    grid, F = ResourceGrid.block(3, 4), CHAINS.weights.clone().requires_grad_()
    frames, y, _ = link(grid, 200, 3)
    with torch.enable_grad():
        estimate = OFDMReceiver(CHAINS, grid)(y, training_matrix=CHAINS.with_weights(F))
        (estimate.effective_channel.abs().sum() + estimate.llrs.tanh().sum()).backward()
    assert nmse_db(estimate.effective_channel, frames.effective_channel) < -100
    assert ber(estimate.llrs, frames.symbols, QAM(16), grid).max() == 0
    assert F.grad.isfinite().all()


def test_empty_edges_change_nothing_for_the_geometric_prior():
    wide, narrow = ResourceGrid.comb(2, 20, guard=(4, 4)), ResourceGrid.comb(2, 12)
    _, y, _ = link(wide, 10, 2, channels=smooth(20))
    layer, y = OFDMReceiver(CHAINS, wide, 1, prior=GeometricPrior((4, 4))), y.to(torch.complex128)
    cropped = layer(3 * y[:, 4:-4], grid=narrow).effective_channel
    assert distance(3 * layer(y).effective_channel[:, :, 4:-4], cropped) < 1e-6
    assert layer(y[:0]).effective_channel.shape == (0, 2, 20, 16)


def test_an_error_that_the_model_lacks_shows_in_the_prediction():
    grid = ResourceGrid.comb(8, 32)
    source = ClusteredChannels((4, 4), num_subcarriers=32, subcarrier_spacing=120e3)
    frames, y, _ = link(grid, 30, 6, channels=source)
    estimate = OFDMReceiver(CHAINS, grid)(y)
    error = nmse_db(estimate.effective_channel, frames.effective_channel)
    assert -25 < error < 10 * estimate.predicted_nmse.mean().log10() + 3


@pytest.mark.parametrize(
    ("grid", "depth", "offset"),
    [
        (ResourceGrid.block(3, 8), 4, 0.03),
        (ResourceGrid.comb(2, 12), 0, 0.03),
        (ResourceGrid.comb(3, 12), 4, 0),
    ],
)
def test_sound_frames_are_valid_and_as_good_as_predicted(grid, depth, offset):
    layer = OFDMReceiver(CHAINS, grid, depth, frequency_offset=offset > 0)
    for snr_db in (0, 10, 30):
        source = smooth(grid.num_subcarriers)
        frames, y, _ = link(grid, snr_db, 8, channels=source, max_frequency_offset=offset)
        estimate = layer(y)
        error = nmse_db(estimate.effective_channel, frames.effective_channel)
        assert estimate.valid.all()
        assert abs(error - 10 * estimate.predicted_nmse.mean().log10()) < 3
        assert bit_information(estimate.llrs, frames.symbols, QAM(16), grid).mean() > 1


@pytest.mark.parametrize("grid", [ResourceGrid.block(3, 8), ResourceGrid.comb(2, 8)])
@pytest.mark.parametrize("fault", ["beyond the search", "not searched", "64-QAM", "QPSK", "pilots"])
def test_a_frame_that_contradicts_the_receiver_is_not_valid(grid, fault):
    sent = {"64-QAM": QAM(64), "QPSK": QAM(4)}.get(fault)
    frames, _, _ = link(grid, 20, 5, channels=smooth(8), constellation=sent)
    frames.frequency_offset[:, 0] = {"beyond the search": 0.09, "not searched": 0.02}.get(fault, 0)
    y, _ = simulate(frames, CHAINS, 20, generator=seeded(1))
    if fault == "pilots":
        phases = 6 * torch.rand(grid.pilots.shape, generator=seeded())
        grid = ResourceGrid(grid.pilots * torch.exp(1j * phases), grid.mask)
    estimate = OFDMReceiver(CHAINS, grid, frequency_offset=fault == "beyond the search")(y)
    assert not estimate.valid.any()
    assert (estimate.predicted_nmse == 1).all()


def test_imperfect_interpolation_with_the_right_offsets_is_no_contradiction():
    grid = ResourceGrid.comb(3, 24, pilot_symbols=(2, 11))
    source = ClusteredChannels((4, 4), num_subcarriers=24, subcarrier_spacing=240e3)
    frames, y, _ = link(grid, 35, 24, channels=source, max_frequency_offset=0.02)
    estimate = OFDMReceiver(CHAINS, grid, frequency_offset=True)(y)
    error = (estimate.frequency_offset - frames.frequency_offset)[estimate.valid]
    assert estimate.valid.sum() >= 23
    assert error.abs().max() < 0.005


def test_users_who_hide_each_others_interpolation_error_still_reach_the_noise():
    grid = ResourceGrid.comb(3, 24, pilot_symbols=(2, 11))
    source = ClusteredChannels((4, 4), num_subcarriers=24, subcarrier_spacing=240e3)
    frames, y, _ = link(grid, 35, 24, channels=source)
    errors = nmse(OFDMReceiver(CHAINS, grid)(y).effective_channel, frames.effective_channel)
    assert 10 * errors.median().log10() < -42.5


def test_understated_noise_is_no_contradiction():
    grid = ResourceGrid.block(2, 8)
    _, y, noise = link(grid, 0, 5)
    assert OFDMReceiver(CHAINS, grid)(y, noise_variance=noise / 10).valid.all()


@pytest.mark.parametrize("pilot_symbols", [(2, 11), range(2, 140, 14)])
def test_offsets_are_found_in_long_frames(pilot_symbols):
    grid = ResourceGrid.comb(2, 6, 140, pilot_symbols=pilot_symbols)
    frames, y, _ = link(grid, 15, 4, channels=smooth(6), max_frequency_offset=0.03)
    estimate = OFDMReceiver(CHAINS, grid, 2, frequency_offset=True)(y)
    assert (estimate.frequency_offset - frames.frequency_offset).abs().max() < 5e-5


def test_iterations_do_no_harm_where_many_users_are_hard_to_tell_apart():
    grid = ResourceGrid.block(8, 4)
    frames, y, noise = link(grid, 8, 10, channels=smooth(4))
    first, last = (OFDMReceiver(CHAINS, grid, n)(y, noise_variance=noise) for n in (0, 4))
    errors = [nmse_db(e.effective_channel, frames.effective_channel) for e in (first, last)]
    bits = [bit_information(e.llrs, frames.symbols, QAM(16), grid).mean() for e in (first, last)]
    assert errors[1] < errors[0]
    assert bits[1] > bits[0]


def test_offsets_that_the_pilots_cannot_show_are_refused():
    grid = ResourceGrid.block(3, 4)
    assert ResourceGrid.block(3, 4, pilot_symbols=(0, 1, 2, 9)).shows_offsets
    assert not ResourceGrid.comb(2, 4, pilot_symbols=(3,)).shows_offsets
    with pytest.raises(ValueError, match="cannot show a frequency offset"):
        OFDMReceiver(CHAINS, grid, 0, frequency_offset=True)(link(grid, 10, 1)[1])


def test_each_frames_waveguide_serves_all_its_users_and_ser_skips_the_pilots():
    grid = ResourceGrid.comb(2, 4, guard=(0, 1))
    frames, y, _ = link(grid, 50, 2, channels=smooth(4))
    estimate = OFDMReceiver(CHAINS, grid)(y)
    assert nmse_db(estimate.separate(waveguide=frames.waveguide)[0], frames.channel) < -40
    assert ser(estimate.symbols, frames.symbols, QAM(16), grid=grid).tolist() == [[0, 0]] * 2
    assert ser(-estimate.symbols, frames.symbols, QAM(16), grid=grid).tolist() == [[1, 1]] * 2


def test_the_layer_can_be_exported():
    grid = ResourceGrid.block(2, 3, 6)
    _, y, _ = link(grid, 0, 2, constellation=QAM(4))
    layer = OFDMReceiver(CHAINS, grid, 1, constellation=QAM(4))
    assert distance(torch.export.export(layer, (y,)).module()(y).llrs, layer(y).llrs) < 1e-4


def test_bad_input_is_named():
    grid = ResourceGrid.block(3, 4, 3)
    _, y, _ = link(grid, 10, 1)
    with pytest.raises(ValueError, match=r"grid's \(K, T\) = \(4, 3\)"):
        OFDMReceiver(CHAINS, grid)(y.transpose(1, 2))
    with pytest.raises(ValueError, match="give noise_variance"):
        OFDMReceiver(CHAINS, grid)(y)
    with pytest.raises(TypeError, match="ResourceGrid"):
        OFDMReceiver(CHAINS, grid.pilots)
    with pytest.raises(TypeError, match="constellation"):
        OFDMReceiver(CHAINS, grid, constellation=None)
