import pytest
import torch

from dmatorch import DMA, OFDMReceiver, ResourceGrid, Scenario, waveguide_response
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import FrameDataModule, ReceiverModule, train

M = waveguide_response((2, 3), wavenumber=300)


def test_epochs_differ_and_validation_repeats():
    data = FrameDataModule(batch_size=2, steps_per_epoch=1, num_validation_frames=3)
    loader = data.train_dataloader()
    (first,), (second,) = loader, loader
    assert not torch.equal(first.channel, second.channel)
    (first,), (second,) = data.val_dataloader(), data.val_dataloader()
    assert torch.equal(first.channel, second.channel)
    assert first.symbols[:, 0].tolist() == [1, 1, 1]


@pytest.mark.parametrize("waveguide", [M, None])
def test_a_source_brings_its_array_and_gives_the_frames_of_its_scenario(waveguide):
    dma = DMA((2, 3), spacing=0.3, waveguide=waveguide, frequencies=[27e9, 29e9], quality_factor=9)
    data = FrameDataModule(source := ClusteredChannels(dma))
    assert (data.hardware.shape, data.hardware.spacing) == ((2, 3), (0.3, 0.3))
    assert data.hardware.quality_factor == 9
    assert torch.equal(data.test_scenario.waveguide, Scenario(channels=source).waveguide)


def test_the_data_and_a_receiver_agree_on_the_constellation_of_a_grid():
    grid = ResourceGrid.block(2, 8)
    receiver = OFDMReceiver(torch.eye(16) + 0j, grid)
    assert FrameDataModule(grid=grid).test_scenario.constellation == receiver.constellation


@pytest.mark.parametrize(
    "options",
    [
        {"channels": "iid", "num_pilots": 2, "qam_order": 4},
        {"waveguide": M, "spacing": (0.5, 0.2), "distance": (1, 2), "num_subcarriers": 2},
        {"num_users": 2, "num_chains": 2, "power_spread_db": 9, "max_frequency_offset": 0.01},
        {"grid": "comb", "grid_options": {"pilot_symbols": [1]}, "carrier_frequency": 9e9},
        {"sequence_length": 2, "speed": (1, 9), "frame_interval": 1e-3, "frame_phase": True},
    ],
)
def test_a_trained_receivers_link_makes_the_same_frames_again(options):
    sizes = {"batch_size": 2, "steps_per_epoch": 1}
    data = FrameDataModule(**{"channels": "clustered", "shape": (2, 3)} | options, **sizes)
    train(module := ReceiverModule(num_states=8, num_iterations=1, phase_error=0.1), data, 1, None)
    link = dict(module.receiver.trained_for.link)
    assert link.pop("phase_error") == 0.1
    again = FrameDataModule(**link, **sizes)
    torch.testing.assert_close(*(next(iter(one.train_dataloader())) for one in (data, again)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_pilots": 11}, "num_pilots"),
        ({"waveguide": torch.ones(3) + 0j}, r"shape \(16,\)"),
        ({"waveguide": torch.full((16,), 10 + 0j)}, r"mean power of \+20.0 dB"),
        ({"channels": ClusteredChannels((4, 4)), "spacing": 0.25}, "spacing contradicts"),
        ({"channels": ClusteredChannels((4, 4)), "array": DMA((2, 8))}, "shape contradicts"),
        ({"distance": (5, 30)}, "distance is an option of the channels 'clustered'"),
        ({"channels": "clustered", "speed": 3}, "set sequence_length"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FrameDataModule(**options)


def test_a_link_of_moving_users_is_described_with_units():
    data = FrameDataModule(channels="clustered", sequence_length=4, speed=(0, 25 / 3))
    data.setup("fit")
    assert "Sequences of 4 frames\nUsers move at 0 to 8.333 m/s" in data.description
