"""What deciding the symbols gains."""

import torch

from dmatorch import QAM, DMAParafacReceiver, nmse_db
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
