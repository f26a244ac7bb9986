import numpy as np
import pytest
import torch

from dmatorch import waveguide_response
from dmatorch.system.channels import RecordedChannels, steering_vector
from dmatorch.training import FrameDataModule
from dmatorch.training._augment import AugmentedChannels


def numbered(count):
    """Frames that carry their index in their phase."""
    return torch.exp(1j * torch.arange(count) / count)[:, None, None].expand(-1, 2, 4)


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


def test_the_urban_set_keeps_its_last_two_thousand_frames_for_testing():
    assert len(FrameDataModule(RecordedChannels(numbered(18_000))).test_scenario.channels) == 2000


def test_epochs_differ_and_validation_repeats():
    data = FrameDataModule(batch_size=2, steps_per_epoch=1, num_validation_frames=3)
    loader = data.train_dataloader()
    (first,), (second,) = loader, loader
    assert not torch.equal(first.channel, second.channel)
    (first,), (second,) = data.val_dataloader(), data.val_dataloader()
    assert torch.equal(first.channel, second.channel)
    assert first.symbols[:, 0].tolist() == [1, 1, 1]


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": RecordedChannels(numbered(2))}, "leave none for training"),
        ({"channels": RecordedChannels(numbered(50)), "shape": (2, 3)}, "not 2 x 3"),
        ({"num_pilots": 11}, "num_pilots"),
        ({"waveguide": torch.ones(3) + 0j}, r"shape \(16,\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FrameDataModule(**options)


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


def test_too_few_distinct_channels_to_keep_apart_are_pointed_out():
    with pytest.warns(UserWarning, match="repeated snapshots of 1 distinct"):
        FrameDataModule(RecordedChannels(numbered(100)))
