import pytest
import torch

from dmatorch import DMA, DMAParafacReceiver, LorentzianBeamformer, Scenario, nmse, simulate
from dmatorch.analysis import noise_gain, run_link
from dmatorch.system import designs
from tests.helpers import seeded
from tests.receivers.test_belief import Summing


def test_it_is_the_literal_chain_with_its_gradient():
    receiver = DMAParafacReceiver(LorentzianBeamformer(32, 16, generator=seeded()))
    frames = Scenario().draw(5, generator=seeded())
    y = simulate(frames, receiver.training_matrix, 10, generator=seeded(1)).y
    expected = nmse(receiver(y, frames.symbols[:, :1]).effective_channel, frames.effective_channel)
    found = run_link(receiver, frames, 10, generator=seeded(1)).values["nmse_db"]
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(x.sum(), receiver.parameters()) for x in (found, expected))
    torch.testing.assert_close(*gradients)


def test_a_sequence_hands_its_belief_to_the_schedule_and_its_last_estimate_to_metrics():
    F, asked = designs.dft_phases(32, 16), []

    def schedule(index, belief):
        asked.append((index, belief is None))
        return F

    def remembered(_, truth):
        return truth.previous and truth.previous.belief.total.abs().mean((1, 2))

    frames = Scenario().draw(2, generator=seeded())
    receiver, metrics = DMAParafacReceiver(F, prior=Summing()), {"size": remembered}
    outcome = run_link(receiver, [frames] * 3, 80, metrics=metrics, training_matrix=schedule)
    first, second, third = outcome.values["size"].unbind(1)
    assert asked == [(0, True), (1, False), (2, False)]
    assert first.isnan().all()
    torch.testing.assert_close(third, 2 * second, rtol=1e-3, atol=0)


def test_chosen_states_need_a_belief():
    receiver = DMAParafacReceiver(designs.dft_phases(32, 16), dma=DMA((4, 4)))
    with pytest.raises(ValueError, match="TrackingPrior"):
        run_link(receiver, [Scenario().draw(1)] * 2, 10, training_matrix="chosen")


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_the_noise_gain_of_a_broken_matrix_is_refused(value):
    F = designs.dft_phases(8, 4)
    F[1, 1] = value
    with pytest.raises(ValueError, match="finite"):
        noise_gain(F)
