import pytest
import torch

from dmatorch import DMA, OFDMReceiver, ResourceGrid, Scenario, simulate, waveguide_response
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, IIDChannels


def seeded():
    return torch.Generator().manual_seed(0)


def test_frames_have_the_waveguide_of_the_sources_dma():
    m = waveguide_response((2, 4))
    described, bare = (ClusteredChannels(DMA((2, 4), waveguide=given)) for given in (m, None))
    torch.testing.assert_close(Scenario(channels=described).draw(2).waveguide, m.expand(2, 8))
    assert (Scenario(channels=bare).draw(2).waveguide == 1).all()
    assert torch.equal(Scenario(channels=bare, waveguide=m).draw(1).waveguide[0], m)
    with pytest.raises(ValueError, match="waveguide"):
        Scenario(channels=described, waveguide=m.conj())
    for random in (
        Scenario(channels=ClusteredChannels((2, 4))),
        Scenario(channels=bare, random_waveguide=True),
    ):
        assert not torch.allclose(*random.draw(2).waveguide)


def test_sender_and_receiver_default_to_one_constellation():
    grid = ResourceGrid.block(1, 8)
    receiver = OFDMReceiver(designs.dft_phases(32, 16), grid, 1)
    assert Scenario(grid=grid).constellation.order == receiver.constellation.order
    assert Scenario().constellation.order == 64


def test_a_sequence_keeps_its_link_and_changes_its_data():
    still = ClusteredChannels((2, 2), speed=0, blockage_rate=0)
    options = {"grid": ResourceGrid.block(2, 8), "max_frequency_offset": 0.01}
    scenario = Scenario(channels=still, frame_phase=True, **options)
    first, *_, last = scenario.draw_sequences(50, 3, generator=seeded())
    assert torch.equal(first.waveguide, last.waveguide)
    assert torch.equal(first.frequency_offset, last.frequency_offset)
    assert not torch.equal(first.symbols, last.symbols)
    turn = last.channel / first.channel
    torch.testing.assert_close(turn, turn[..., :1, :1].sgn().expand_as(turn), atol=1e-3, rtol=0)
    assert turn.mean().abs() < 0.3
    with pytest.raises(TypeError, match="IIDChannels has no sample_sequences"):
        Scenario().draw_sequences(2, 2)


@pytest.mark.parametrize("grid", [None, ResourceGrid.block(2, 8)])
def test_simulate_takes_a_plain_tuple(grid):
    frames, F = Scenario(grid=grid).draw(2), designs.dft_phases(32, 16)
    named, plain = (simulate(given, F, 10, generator=seeded()).y for given in (frames, (*frames,)))
    assert torch.equal(named, plain)
    with pytest.raises(TypeError, match="Frames"):
        simulate([frames] * 3, F, 10)
    with pytest.raises(ValueError, match="snr_db"):
        simulate(frames, F, torch.nan)


@pytest.mark.parametrize(
    "build",
    [
        lambda: IIDChannels(65_536, 16_384),
        lambda: ClusteredChannels((128, 128), num_subcarriers=65_536),
        lambda: ClusteredChannels().sample_sequences(10**5, 10**5),
        lambda: Scenario().draw(10**8),
        lambda: simulate(Scenario(num_symbols=65_536).draw(1), designs.random_phases(9000, 16), 0),
    ],
)
def test_sizes_that_are_absurd_together_are_refused(build):
    with pytest.raises(ValueError, match="too large"):
        build()
