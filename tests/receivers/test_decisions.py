"""What deciding the symbols gains."""

import pytest
import torch

from dmatorch import PSK, QAM, DMAParafacReceiver, nmse_db
from dmatorch.receivers._symbols import decide
from dmatorch.receivers.priors import GaussianPrior
from tests.helpers import seeded, simulate


def test_decisions_bring_a_receiver_with_a_prior_to_the_error_of_known_symbols():
    # With few samples a symbol, the one pilot's noise is a large part of the error.
    x = simulate(B=400, K=1, T=20, P=4, N=2, noise=0.002, order=4)
    prior = GaussianPrior(simulate(B=500, K=1, N=2, seed=1).G)

    def error(pilots, constellation=None):
        receiver = DMAParafacReceiver(x.F, prior=prior, constellation=constellation)
        return nmse_db(receiver(x.y, pilots, noise_variance=x.noise).effective_channel, x.G)

    assert error(x.pilots, QAM(4)) < error(x.s) + 0.3 < error(x.pilots) - 1


def test_decisions_find_the_grid_when_the_pilot_has_turned_and_scaled_every_symbol():
    grid, generator = QAM(64), seeded()
    sent = grid.nearest(1.5 * torch.randn(300, 10, dtype=torch.complex64, generator=generator))
    error = torch.polar(torch.tensor(0.13), torch.linspace(0, 6.28, 300))
    s = torch.cat([sent[:, :1], sent[:, 1:] * (1 + error[:, None])], 1)
    assert (grid.nearest(s) == sent).all(1).float().mean() < 0.5
    assert (decide(s, 1, grid)[1] == sent).all(1).float().mean() > 0.98


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize(("sent", "assumed"), [(64, QAM(16)), (4, QAM(64)), (16, PSK(8))])
def test_a_wrong_constellation_does_not_spoil_the_channel(sent, assumed, with_prior):
    x = simulate(B=200, K=4, T=10, P=16, N=4, noise=0.002, order=sent)
    prior = GaussianPrior(simulate(B=500, K=4, seed=1).G) if with_prior else None
    told, free = (
        DMAParafacReceiver(x.F, prior=prior, constellation=grid)(x.y, x.pilots)
        for grid in (assumed, None)
    )
    error = nmse_db(told.effective_channel, x.G)
    assert error < nmse_db(free.effective_channel, x.G) + 1
    assert abs(error - 10 * told.predicted_nmse.mean().log10()) < 3
