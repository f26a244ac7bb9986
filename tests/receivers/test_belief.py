"""What crosses frames, and priors inside a user's module."""

from typing import NamedTuple

import pytest
import torch

import dmatorch
from dmatorch import DMA, DMAParafacReceiver, OFDMReceiver, ResourceGrid, Scenario
from dmatorch.receivers.priors import GeometricPrior, Posterior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels
from tests.helpers import distance, seeded, simulate


class Memory(NamedTuple):
    total: torch.Tensor
    age: torch.Tensor

    def skipped(self):
        return Memory(self.total, self.age + 1)


class Summing(torch.nn.Module):
    """Least squares, whose belief is the sum of all its estimates."""

    def forward(self, context):
        G = context.observation @ torch.linalg.pinv(context.training_matrix).mT
        total = G * context.scale[:, None, None]
        if context.belief is not None:
            total = total + context.belief.total
        return Posterior(G, belief=Memory(total, torch.zeros(len(G))))


@pytest.mark.parametrize("scale", [1.0, 1e-9])
@pytest.mark.parametrize("batch", [(2, 3), (600,)])
def test_a_belief_counts_each_frame_once_in_the_callers_units(batch, scale):
    x = simulate(B=torch.Size(batch).numel(), K=8, T=10, P=32, noise=0)
    y, G = scale * x.y.unflatten(0, batch), scale * x.G.unflatten(0, batch)
    receiver = DMAParafacReceiver(x.F, 3, prior=Summing())
    belief = receiver(y, x.pilots[0]).belief
    belief = receiver(y, x.pilots[0], belief=belief).belief
    assert distance(belief.total, 2 * G) < 1e-8


def test_a_lost_frame_leaves_the_belief_as_it_was_but_older():
    x = simulate(noise=0)
    receiver, lost = DMAParafacReceiver(x.F, prior=Summing()), x.y.clone()
    lost[0] = torch.nan
    assert not receiver(lost, x.pilots).belief.total[0].any()
    belief = receiver(lost, x.pilots, belief=receiver(x.y, x.pilots).belief).belief
    assert distance(belief.total[0], x.G[0]) < 1e-8
    assert distance(belief.total[1:], 2 * x.G[1:]) < 1e-8
    assert belief.age.tolist() == [1, 0, 0, 0, 0, 0]


def test_a_belief_on_a_grid_has_an_axis_of_users():
    grid, F = ResourceGrid.block(2, 4), designs.dft_phases(32, 16)
    frames = Scenario(channels=ClusteredChannels(num_subcarriers=4), grid=grid).draw(
        3, generator=seeded()
    )
    y = dmatorch.simulate(frames, F, 60, generator=seeded()).y
    receiver = OFDMReceiver(F, grid, 1, prior=Summing())
    belief = receiver(y, belief=receiver(y).belief).belief
    assert distance(belief.total, 2 * frames.effective_channel) < 1e-2


def test_a_belief_that_cannot_be_used_is_refused():
    x = simulate()
    belief = DMAParafacReceiver(x.F, prior=Summing())(x.y, x.pilots).belief
    with pytest.raises(ValueError, match="another batch"):
        DMAParafacReceiver(x.F, prior=Summing())(x.y[:2], x.pilots[:2], belief=belief)
    with pytest.raises(ValueError, match="no prior"):
        DMAParafacReceiver(x.F)(x.y, x.pilots, belief=belief)
    with pytest.raises(ValueError, match="GeometricPrior returned none"):
        DMAParafacReceiver(x.F, prior=GeometricPrior((2, 2)))(x.y, x.pilots, belief=belief)


@pytest.mark.parametrize("band", [None, [27.5e9, 28e9, 28.5e9]])
@pytest.mark.parametrize("snr_db", [10, 70])
def test_wrapping_a_prior_changes_nothing(band, snr_db):
    dma = DMA((2, 4), waveguide=dmatorch.waveguide_response((2, 4)), frequencies=band)
    dma = dma if band is None else dma.replace(quality_factor=20)
    F = designs.random_phases(4, 8, generator=seeded())
    frames = Scenario(channels=ClusteredChannels(dma)).draw(5, generator=seeded())
    y = dmatorch.simulate(frames, dma(F), snr_db, generator=seeded()).y
    bare, wrapped = (
        DMAParafacReceiver(F, 3, prior=prior, dma=dma)(y, frames.symbols[:, :1])
        for prior in (GeometricPrior(dma), torch.nn.Sequential(GeometricPrior((2, 4))))
    )
    assert torch.equal(wrapped.effective_channel, bare.effective_channel)
    assert torch.equal(wrapped.predicted_nmse, bare.predicted_nmse)


def test_a_prior_that_contradicts_the_layers_array_is_refused_by_name():
    F, m = designs.dft_phases(8, 4), dmatorch.waveguide_response((2, 2))
    with pytest.raises(ValueError, match="spacing"):
        DMAParafacReceiver(F, prior=GeometricPrior((2, 2), spacing=0.25), dma=DMA((2, 2)))
    with pytest.raises(ValueError, match="waveguide"):
        DMAParafacReceiver(F, prior=GeometricPrior((2, 2), waveguide=m), waveguide=m.conj())


@pytest.mark.parametrize("wrap", [lambda prior: prior, torch.nn.Sequential])
def test_a_layers_array_does_not_reach_other_layers_through_a_shared_prior(wrap):
    prior, F = GeometricPrior((2, 2)), designs.dft_phases(8, 4)
    wide = DMA((2, 2), frequencies=[27e9, 29e9], waveguide=dmatorch.waveguide_response((2, 2)))
    layer = DMAParafacReceiver(F, prior=wrap(prior), dma=wide)
    assert (prior.dma.frequencies, prior.dma.waveguide) == (None, None)
    assert all(a is b for a, b in zip(layer.parameters(), prior.parameters(), strict=True))
    assert DMAParafacReceiver(F, prior=prior, dma=DMA((2, 2))).prior is prior


def test_a_prior_takes_from_the_layers_array_what_it_was_not_told():
    F, dma = designs.dft_phases(8, 4), DMA((2, 2), spacing=0.3, carrier_frequency=10e9)
    array = DMAParafacReceiver(F, prior=GeometricPrior((2, 2)), dma=dma).prior.dma
    assert (array.spacing, array.carrier_frequency) == ((0.3, 0.3), 10e9)
    with pytest.raises(ValueError, match="carrier_frequency"):
        DMAParafacReceiver(F, prior=GeometricPrior(DMA((2, 2), spacing=0.3)), dma=dma)
