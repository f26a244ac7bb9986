"""Recorded channels: their split, a receiver's record of them, estimates and augmentation."""

import copy

import numpy as np
import pytest
import torch

from dmatorch import (
    Scenario,
    closed_form,
    load_receiver,
    nmse_db,
    save_receiver,
    waveguide_response,
)
from dmatorch.files import write_stored
from dmatorch.system import designs, simulate
from dmatorch.system.channels import ClusteredChannels, RecordedChannels, steering_vector
from dmatorch.training import (
    AugmentedChannels,
    FrameDataModule,
    ReceiverModule,
    _recorded,
    knows_its_frames,
    unseen,
)
from tests.helpers import examples, make_layer, seeded
from tests.training.helpers import small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
M = waveguide_response((1, 4), wavenumber=300)


def numbered(count):
    """Unrelated frames of unit power, whose first entry carries their index in its phase."""
    phases = 6.28 * torch.rand(count, 2, 4, generator=seeded())
    phases[:, 0, 0] = torch.arange(count) / count
    return torch.exp(1j * phases)


def indices(channel, count):
    return set((channel[:, 0, 0].angle() * count).round().long().tolist())


def test_a_files_training_validation_and_test_frames_are_apart(tmp_path):
    np.save(tmp_path / "h.npy", 1e-9 * numbered(100).numpy())
    data = FrameDataModule(tmp_path / "h.npy", steps_per_epoch=20)
    training = torch.cat([batch.channel for batch in data.train_dataloader()])
    (validation,) = data.val_dataloader()
    assert indices(training, 100) == indices(data.example_channels(), 100) == set(range(70))
    assert indices(validation.channel, 100) == set(range(70, 80))
    assert indices(data.test_scenario.channels.channels, 100) == set(range(80, 100))
    assert training.abs().square().mean() == pytest.approx(1)
    assert torch.equal(validation.waveguide[0], waveguide_response((2, 2)))


def test_a_long_recording_keeps_only_so_many_frames_for_testing(monkeypatch):
    monkeypatch.setattr(_recorded, "_HELD_OUT", 20)
    assert len(FrameDataModule(RecordedChannels(numbered(180))).test_scenario.channels) == 20


def test_augmentation_keeps_a_paths_direction_and_delay(generator):
    delay = torch.exp(-0.4j * torch.arange(4))[:, None]
    path = (delay * steering_vector((2, 3), 0.7, -0.3))[None]
    H = AugmentedChannels(RecordedChannels(path), (2, 3), blend=0).sample(200, generator=generator)
    overlap = (H * path.conj()).mean((1, 2))
    assert 0.98 < overlap.abs().min() < overlap.abs().mean() < 0.9999
    assert 0.3 < (overlap.angle().abs() > 0.5).float().mean() < 0.7


def test_blending_adds_a_weak_second_frame_to_some(generator):
    two_users = RecordedChannels(torch.eye(2)[:, None] + 0j)
    H = AugmentedChannels(two_users, (1, 2), blend=0.25).sample(2000, generator=generator)
    weaker = H.abs().square().amin((1, 2))
    assert (weaker > 0).float().mean() == pytest.approx(0.25, abs=0.04)  # Blended, with the other.
    assert weaker[weaker > 0].mean() == pytest.approx(0.11, abs=0.03)
    assert H.abs().square().mean((1, 2)).tolist() == pytest.approx([1] * 2000, rel=1e-5)


@pytest.mark.parametrize("adjacent", [False, True])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_snapshots_of_one_channel_stay_in_one_part(generator, adjacent, noise):
    def gaussian(*size):
        return torch.randn(size, dtype=torch.complex64, generator=generator)

    channels = gaussian(40, 4, 4)
    which = torch.arange(200) // 5 if adjacent else torch.arange(200) % 40
    H = (channels[which] + noise * gaussian(200, 4, 4)) * gaussian(200, 1, 1)
    data = FrameDataModule(RecordedChannels(H), num_validation_frames=18)
    parts = [
        (part.channels.channels.flatten(1) @ channels.flatten(1).mH / channels.norm(dim=(1, 2)))
        .abs()
        .argmax(1)
        .tolist()
        for part in (data.training_scenario, data.validation_scenario, data.test_scenario)
    ]
    assert [sorted(part) for part in parts] == [
        sorted([*span] * 5) for span in (range(28), range(28, 32), range(32, 40))
    ]


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        (numbered(2), {}, "leave none for training"),
        (numbered(50), {"shape": (2, 3)}, "not 2 x 3"),
        (numbered(1) * numbered(100)[:, :1, :1], {}, "snapshots of 1 distinct"),
        (numbered(50), {"sequence_length": 2}, r"have the shape \(50, 2, 4\)"),
    ],
)
def test_a_recording_that_cannot_be_split_is_refused(channels, options, message):
    with pytest.raises(ValueError, match=message):
        FrameDataModule(RecordedChannels(channels), **options)


@pytest.mark.parametrize("length", [None, 3])
def test_recorded_sequences_stay_whole_in_one_part(tmp_path, length):
    np.save(tmp_path / "h.npy", numbered(100).unflatten(0, (20, 5)).numpy())
    axes = "BTKN" if length is None else None
    data = FrameDataModule(tmp_path / "h.npy", axes=axes, sequence_length=length, steps_per_epoch=9)
    found = []
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        batches = [batch.instants if length else [batch] for batch in loader]
        seen = indices(torch.cat([frames.channel for batch in batches for frames in batch]), 100)
        found.append({index // 5 for index in seen})
    assert found == [set(range(14)), {14, 15}, {16, 17, 18, 19}]
    assert len(data.trained_for.frames) == 80


def recorded(channels=None):
    source = RecordedChannels(examples() if channels is None else channels)
    return small_data(source, num_validation_frames=20, steps_per_epoch=2)


@pytest.fixture(scope="module")
def trained():
    module = ReceiverModule(num_states=2, prior="gaussian", design=False)
    trainer().fit(module, recorded())
    return module.receiver


def test_a_saved_receiver_knows_the_frames_that_it_saw_at_any_scale(trained, tmp_path):
    save_receiver(trained.for_waveguide(torch.ones(4) + 0j).double(), tmp_path / "r.pt")
    loaded = load_receiver(tmp_path / "r.pt")
    assert knows_its_frames(loaded)
    assert torch.equal(unseen(loaded, 4 * examples()), 4 * examples()[240:])


def test_a_users_own_prior_or_loader_leaves_the_record_incomplete(trained):
    given, made, run = make_layer("gaussian"), ReceiverModule(copy.deepcopy(trained)), trainer()
    trainer().fit(ReceiverModule(given), recorded())
    run.fit(made, recorded())
    assert (knows_its_frames(made.receiver), knows_its_frames(given)) == (True, False)
    run.fit_loop.max_epochs = 2
    run.fit(made, small_data().train_dataloader())
    assert not knows_its_frames(made.receiver)


def test_training_further_on_the_same_channels_in_another_order_is_refused(trained):
    with pytest.raises(ValueError, match=r"earlier training saw (\d+) of these \1 test frames"):
        trainer().fit(ReceiverModule(copy.deepcopy(trained)), recorded(examples().flip(0)))


def test_the_stored_hashes_never_change():
    H = (torch.arange(80.0) - 1j * torch.arange(80.0).remainder(7)).reshape(1, 5, 16)
    assert _recorded.frame_hashes(H).tolist() == [-5244630740021456252]


def estimates(path, snr_db, **extra):
    scenario = Scenario(channels=ClusteredChannels((1, 4), num_subcarriers=8), waveguide=M)
    frames, F = scenario.draw(600, generator=seeded()), designs.dft_phases(8, 4)
    y = simulate(frames, F, snr_db, generator=seeded(1)).y
    found = closed_form(y, F, frames.symbols)
    G = found.effective_channel.clone()
    G[0] = 0  # An invalid frame.
    texts = {"receiver": "closed-form", "prior": "none", "warnings": ""}
    arrays = {"effective_channel": G, "predicted_nmse": found.predicted_nmse, "F": F}
    write_stored(path, "result", arrays | texts | extra)
    return frames.effective_channel[1:], G[1:]


def error_db(G, truth):
    G, truth = (
        values / values.abs().square().mean((1, 2), keepdim=True).sqrt() for values in (G, truth)
    )
    return float(nmse_db(G, truth[: len(G)]))


@pytest.mark.parametrize("known_from", ["nowhere", "the file", "the option"])
def test_estimates_never_get_the_waveguide_twice(tmp_path, known_from):
    extra = {"m": M.expand(600, -1)} if known_from == "the file" else {}
    G, _ = estimates(path := tmp_path / "result.npz", 100, **extra)
    data = FrameDataModule(path, shape=(1, 4), waveguide=M if known_from == "the option" else None)
    assert error_db(data.example_channels(), G) < -80
    m = data.trained_for.waveguide
    assert m is None if known_from == "nowhere" else torch.equal(m, M)


def test_a_users_own_g_is_not_mirrored(tmp_path):
    np.savez(tmp_path / "g.npz", effective_channel=(G := estimates(tmp_path / "r.npz", 100)[0]))
    data = FrameDataModule(tmp_path / "g.npz", shape=(1, 4), augment=True, batch_size=50)
    drawn = next(iter(data.train_dataloader())).effective_channel.flatten(1)
    overlap = (
        (drawn @ G.flatten(1).mH).abs() / drawn.norm(dim=1)[:, None] / G.flatten(1).norm(dim=1)
    )
    assert overlap.amax(1).min() > 0.98


def test_noisy_estimates_are_denoised_for_training_and_left_as_they_are_for_the_test(tmp_path):
    G, noisy = estimates(path := tmp_path / "result.npz", -5)
    data = FrameDataModule(path, shape=(1, 4))
    assert error_db(data.example_channels(), G) < error_db(noisy, G) - 3
    assert error_db(data.test_scenario.channels.channels, noisy[-119:]) < -80
