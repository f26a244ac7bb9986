"""TrackingPrior, its belief and choose_states."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.utils import _pytree as pytree

from dmatorch import (
    DMA,
    QAM,
    DMAParafacReceiver,
    OFDMReceiver,
    ResourceGrid,
    Scenario,
    choose_states,
    load_receiver,
    nmse_db,
    simulate,
    waveguide_response,
)
from dmatorch.analysis import run_link
from dmatorch.receivers.priors import GeometricPrior, TrackingPrior
from dmatorch.receivers.priors._tracking_belief import correlations
from dmatorch.receivers.priors._tracking_window import Window
from dmatorch.system.channels import ClusteredChannels

SHAPE = (2, 12)
ARRAY = DMA(SHAPE, waveguide=waveguide_response(SHAPE))
BAND = [27.6e9, 28e9, 28.4e9]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def sequences(count, length, dma=ARRAY, speed=1.0, **options):
    source = ClusteredChannels(dma, speed=speed, blockage_rate=0)
    return Scenario(channels=source, **options).draw_sequences(count, length, generator=seeded())


def layer(P=4, dma=ARRAY, prior=None, depth=1):
    prior = prior or TrackingPrior(dma, window=32)
    F = dma.beamformer(P, generator=seeded())
    return DMAParafacReceiver(F, depth, prior=prior, dma=dma, constellation=QAM(64))


def errors(receiver, frames, states="chosen", snr_db=15):
    """The NMSE and the predicted one, each `(sequences, frames)`."""
    generator, P = seeded(1), receiver.sensing.num_states
    if states == "random":
        states = lambda *_: choose_states(None, receiver.dma, P, generator=generator)  # noqa: E731
    options = {"training_matrix": states, "metrics": ("nmse_db", "predicted_nmse_db")}
    return list(run_link(receiver, frames, snr_db, generator=seeded(2), **options).values.values())


def db(values):
    return float(10 * values.mean().log10())


def follow(frames, receiver, belief=None, change=lambda index, y: y):
    """The estimates under random states that are the same in every call."""
    found = []
    for index, batch in enumerate(frames):
        F = choose_states(None, ARRAY, 4, generator=seeded(index))
        y = change(index, simulate(batch, F, 20, generator=seeded(index)).y)
        found.append(receiver(y, batch.symbols[:, :1], training_matrix=F, belief=belief))
        belief = found[-1].belief
    return found


@pytest.fixture(scope="module")
@torch.no_grad()
def run():
    frames = sequences(3, 9)
    return frames, follow(frames[:8], layer())


@torch.no_grad()
def test_memory_and_chosen_states_each_pay_and_the_error_is_predicted():
    frames = sequences(6, 16)
    without, _ = errors(layer(prior=GeometricPrior(ARRAY), depth=4), frames[-2:], "random")
    random, chosen = (
        [x[:, 10:] for x in errors(layer(), frames, states)] for states in ("random", "chosen")
    )
    assert db(random[0]) < db(without) - 8
    assert db(chosen[0]) < db(random[0]) - 1.5
    for measured, predicted in (random, chosen):
        assert db(predicted) == pytest.approx(db(measured), abs=3)


@torch.no_grad()
@pytest.mark.parametrize(("speed", "states"), [(33.0, "random"), (33.0, None), (1.0, None)])
def test_memory_that_cannot_help_does_no_harm(speed, states):
    frames = sequences(6, 10, speed=speed)
    without, _ = errors(layer(8, prior=GeometricPrior(ARRAY), depth=4), frames, states)
    found, _ = errors(layer(8), frames, states)
    assert db(found[:, 5:]) < db(without[:, 5:]) + 1


@torch.no_grad()
def test_the_user_is_found_again_when_all_paths_change():
    frames = sequences(5, 20)
    frames[10:] = [batch._replace(channel=batch.channel.roll(1, 0)) for batch in frames[10:]]
    found, _ = errors(layer(), frames)
    assert db(found[:, 10]) > db(found[:, 9]) + 10
    assert db(found[:, 18:]) < db(found[:, 8:10]) + 4


@torch.no_grad()
def test_each_frames_phase_and_the_common_scale_only_turn_and_scale_the_estimates(run):
    frames, expected = run
    factors = 1e-12 * torch.exp(1j * torch.tensor([0.0, 2, 5, 1, 4, 3, 6, 2]))
    found = follow(frames[:8], layer(), change=lambda index, y: y * factors[index])
    assert nmse_db(found[-1].effective_channel / factors[-1], expected[-1].effective_channel) < -40


@torch.no_grad()
def test_the_belief_predicts_the_next_frame_and_its_error():
    frames = sequences(8, 14, speed=2.0)
    belief = follow(frames[:13], receiver := layer(prior=TrackingPrior(ARRAY)))[-1].belief
    held, G = (batch.effective_channel for batch in frames[12:])
    assert nmse_db(belief.mean, G) < nmse_db(held, G) - 2
    rows = receiver.beamformer()
    measured = ((belief.mean - G) @ rows.mT).abs().square().mean((1, 2))
    expected = belief.covariance(rows).diagonal(0, -2, -1).real.mean((1, 2))
    assert float((measured / expected).log10().mean()) == pytest.approx(0, abs=0.4)


def test_the_window_is_the_gaussian_process_written_out(run):
    belief = pytree.tree_map(
        lambda x: x[:1].cdouble() if x.is_complex() else x[:1].double(), run[1][-1].belief
    )
    belief = replace(belief, changes=belief.ages / 7)
    window, grid = Window(belief, 4), belief.grid
    across, along = torch.meshgrid(grid.rows.cosines, grid.columns.cosines, indexing="ij")
    rows, spectrum = belief.rows[0, 0], belief.spectrum[0].flatten(1).cdouble()
    seen = rows @ ARRAY.steering(along, -across).flatten(0, 2).mT
    lags = belief.ages[0] - belief.ages[0, :, None]
    turns = correlations(lags) * (-lags.abs() / 7).exp().unsqueeze(-1)
    C = torch.einsum("iq,jq,ijv,vq->ij", seen, seen.conj(), turns, spectrum)
    C += belief.diffuse * (rows @ rows.mH) * (turns @ spectrum.sum(1))
    p = window._powers(belief.samples)[0, 0].unsqueeze(-1)
    inverses = torch.linalg.inv(p * C + torch.eye(32))
    found = window.conditioned(belief).explained[0, 0]
    torch.testing.assert_close(found, (p.square() * inverses).sum(0) / 8, rtol=1e-5, atol=1e-9)
    expected = (p * inverses).sum(0)
    forms = torch.einsum("iq,ij,jq,ijv->vq", seen.conj(), expected, seen, turns.conj()).real
    found = window.evidence(belief.samples).spectrum[0, 1].flatten(1)
    torch.testing.assert_close(found, forms, rtol=1e-5, atol=1e-6)


@torch.no_grad()
def test_a_lost_frame_costs_only_that_frame_of_that_sequence(run):
    frames, expected = run

    def lose(index, y):
        y[0] *= torch.nan if index in (0, 6) else 1
        return y

    found = follow(frames[:8], layer(), change=lose)
    assert [bool(x.valid[0]) for x in found] == [index not in (0, 6) for index in range(8)]
    assert nmse_db(found[7].effective_channel[1:], expected[7].effective_channel[1:]) < -45
    assert nmse_db(found[6].belief.mean[0], found[5].belief.skipped().mean[0]) < -100
    before, after = (
        nmse_db(found[i].effective_channel[0], frames[i].effective_channel[0]) for i in (5, 7)
    )
    assert after < before + 1
    sizes = [[x.shape for x in pytree.tree_leaves(estimate.belief)] for estimate in found]
    assert sizes[0] == sizes[7]


@torch.no_grad()
def test_frames_may_have_different_numbers_of_states():
    receiver, generator = layer(prior=TrackingPrior(ARRAY)), seeded()
    found, _ = errors(
        receiver,
        sequences(4, 3),
        lambda i, _: choose_states(None, ARRAY, (24, 3, 2)[i], generator=generator),
    )
    assert db(found[:, 2]) < -14


def test_a_belief_of_something_else_is_refused_by_name(run):
    frames, estimates = run
    belief, y, pilots = estimates[-1].belief, torch.ones(3, 8, 10, 4) + 0j, frames[0].symbols[0, :1]
    for receiver, frame, given, cause in [
        (layer(dma=DMA((4, 6))), y, belief, "another array.*shape"),
        (layer(dma=ARRAY.replace(spacing=0.4)), y, belief, "another array.*spacing"),
        (layer(dma=DMA(SHAPE)), y, belief, "another array.*waveguide"),
        (layer(), y[:2], belief, "another batch"),
        (layer(), y[0], belief, "another batch"),
        (layer(), y[:, :5], belief, "8 subcarriers"),
        (layer(), y, belief.mean, "belief must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            receiver(frame, pilots, noise_variance=1.0, belief=given)
    with pytest.raises(ValueError, match="another array"):
        choose_states(belief, DMA((4, 6)), 4)


@pytest.mark.parametrize(
    "hardware",
    [
        {"bits": 2},
        {"arc": (-2.5, 1.0)},
        {"coupling": (0.3, 0.5)},
        {"num_chains": 2, "element_noise": 0.05},
        {"frequencies": BAND, "quality_factor": 30, "group_index": 1.4},
    ],
    ids=lambda hardware: next(iter(hardware)),
)
@torch.inference_mode()
def test_chosen_states_are_allowed_and_beat_random_ones_on_real_hardware(hardware):
    dma = ARRAY.replace(**hardware)
    frames, receiver = sequences(8, 10, dma), layer(4, dma)
    random, chosen = (db(errors(receiver, frames, x)[0][:, 7:]) for x in ("random", "chosen"))
    assert chosen < min(random - 1.5, -14)


@torch.no_grad()
def test_one_f_serves_the_users_of_a_grid():
    dma, grid = ARRAY.replace(num_chains=2), ResourceGrid.block(2, 8)
    F = dma.beamformer(3, generator=seeded())
    receiver = OFDMReceiver(F, grid, 1, prior=TrackingPrior(dma, window=36), dma=dma)
    frames = sequences(4, 8, dma, grid=grid, frame_phase=True)
    random, chosen = (errors(receiver, frames, x)[0] for x in ("random", "chosen"))
    assert db(chosen[:, 6:]) < db(random[:, 6:]) - 2 < db(random[:, 0]) - 8
    belief = receiver(simulate(frames[0], dma(F()), 10).y).belief
    assert belief.mean.shape == (4, 2, 8, 24)
    assert choose_states(belief, dma, 5).shape == (4, 5, 24)


@torch.no_grad()
def test_the_prediction_lines_up_with_a_grid_that_has_empty_edges():
    grid, belief = ResourceGrid.block(1, 8, guard=(2, 1)), None
    receiver = OFDMReceiver(
        ARRAY.beamformer(24, generator=seeded()), grid, 1, prior=TrackingPrior(ARRAY)
    )
    *seen, following = sequences(2, 5, ARRAY, grid=grid)
    for index, frames in enumerate(seen):
        y, noise = simulate(frames, receiver.sensing, 20, generator=seeded(index))
        y[0] *= index != 2  # a lost frame
        belief = receiver(y, noise_variance=noise, belief=belief).belief
    assert nmse_db(belief.mean, following.effective_channel * grid.active[:, None]) < -15
    assert choose_states(belief, ARRAY, 3).shape == (2, 3, 24)


def test_gradients_pass_through_a_sequence_and_its_chosen_states():
    # The frequency modes have no gradient, so only on one subcarrier is it exact.
    scenario = Scenario(channels=ClusteredChannels(ARRAY, num_subcarriers=1))
    receiver, frames = layer(depth=2).double(), scenario.draw_sequences(2, 3, generator=seeded())
    rule = receiver.prior.rule

    def loss():
        return errors(receiver, frames)[0][:, -1].log().mean()

    loss().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in receiver.parameters())
    with torch.no_grad():
        before = loss()
        rule -= 1e-5 * rule.grad / rule.grad.norm()
        assert float(before - loss()) / 1e-5 == pytest.approx(float(rule.grad.norm()), rel=0.05)


@torch.no_grad()
def test_frames_without_noise_and_dead_states_are_sound():
    generator = seeded()

    def states(*_):
        return choose_states(None, ARRAY, 8, generator=generator) * (torch.arange(8) > 0)[:, None]

    found, _ = errors(layer(8), sequences(3, 7, speed=0.0), states, snr_db=200)
    assert db(found[:, -1]) < -25


def test_a_stored_tracker_opens_with_its_options_and_its_tuning():
    prior = load_receiver(Path(__file__).parents[2] / "fixtures/receiver_v3_tracking.pt").prior
    assert (prior.max_doppler, prior.window, prior.dma.shape) == (0.02, 8, (1, 4))
    assert prior.focus.tolist() == [1.0, -1.0]
