"""What the priors learn from their examples, clean or noisy."""

import pytest
import torch

from dmatorch import Sensing
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior
from tests.helpers import examples, seeded


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=seeded(seed))


def test_expectation_maximisation_finds_subspaces_that_single_directions_do_not_tell_apart():
    """Each frame lies in one of two random 3-dimensional subspaces of 4 dimensions."""
    bases = torch.linalg.qr(gaussian(2, 4, 3)).Q
    G = (bases[torch.arange(2000) % 2, None] @ gaussian(2000, 2, 3, 1, seed=1)).squeeze(-1)
    prior = MixturePrior(G, num_components=2)
    spatial = torch.view_as_complex(prior.covariance_pairs).mean(1)
    assert torch.linalg.eigvalsh(spatial)[:, 0].max() < 0.02
    assert prior.log_weights.exp().tolist() == pytest.approx([0.5, 0.5], abs=0.03)


def spatial_covariance(prior):
    prior = getattr(prior, "start", prior)
    C = torch.view_as_complex(prior.covariance_pairs)
    if isinstance(prior, GaussianPrior):
        return torch.einsum("knkm->nm", C.reshape(8, 4, 8, 4)) / 8
    return torch.einsum("c,cknm->nm", prior.log_weights.exp() + 0j, C) / 8


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize(
    ("build", "options"),
    [(GaussianPrior, {}), (MixturePrior, {"num_components": 2}), (LearnedPrior, {"width": 2})],
)
def test_coloured_errors_that_differ_by_frame_are_taken_out(build, options, wideband):
    G = gaussian(1500, 8, 2) @ gaussian(2, 4, seed=1)
    G = G / G.abs().square().mean((1, 2), keepdim=True).sqrt()
    F = gaussian(8 if wideband else 1, 6, 4, seed=2) * torch.tensor([1, 1, 1, 0.3])
    inverse, nmse = torch.linalg.pinv(F), torch.linspace(0.1, 0.4, 1500)
    errors = (inverse @ gaussian(1500, 8, 6, 1, seed=3)).squeeze(-1)
    noisy = G + errors * (nmse[:, None, None] / errors.abs().square().mean()).sqrt()
    sensing = Sensing(F, per_subcarrier=True) if wideband else F[0]
    truth = torch.einsum("bkn,bkm->nm", G, G.conj()) / (1500 * 8)
    ignored, as_white, allowed = (
        (spatial_covariance(build(noisy, **options, **told)) - truth).norm() / truth.norm()
        for told in ({}, {"example_nmse": nmse}, {"example_nmse": nmse, "example_sensing": sensing})
    )
    assert allowed < 0.04 < 0.1 < min(ignored, as_white)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"example_nmse": -20.0}, ValueError, "not in dB, got -20"),
        ({"example_nmse": torch.full((300,), torch.nan)}, ValueError, "finite"),
        ({"example_nmse": torch.ones(7)}, ValueError, r"300 frames, got shape \(7,\)"),
        ({"example_nmse": "0.1"}, TypeError, "got str"),
        ({"example_sensing": gaussian(8, 4)}, ValueError, "give example_nmse too"),
        ({"example_nmse": 0.1, "example_sensing": gaussian(8, 5)}, ValueError, "N = 4"),
        ({"example_nmse": 0.1, "example_sensing": gaussian(3, 4)}, ValueError, "least-squares"),
    ],
)
def test_a_wrong_account_of_the_errors_is_named(options, error, message):
    with pytest.raises(error, match=message):
        GaussianPrior(examples(), **options)
