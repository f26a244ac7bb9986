import pytest
import torch
from torch import nn

from dmatorch import DMAParafacReceiver, Scenario, closed_form, nmse_db, transmit
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior, PriorContext
from dmatorch.system import designs, random_waveguide
from dmatorch.system.channels import ClusteredChannels, steering_vector
from tests.helpers import PRIORS, distance, examples, make_layer, make_prior, seeded, simulate


class LeastSquares(nn.Module):
    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, context):
        self.seen.append(context)
        return context.observation @ torch.linalg.pinv(context.training_matrix).mT


def test_the_gaussian_prior_is_the_textbook_lmmse():
    G, x = examples().to(torch.complex128), simulate(P=2)
    observation, noise = x.y[:, :, 0], torch.full((6,), 0.1, dtype=torch.float64)
    vectors = G.flatten(1)
    C = (vectors.mT @ vectors.conj() + torch.eye(12)) / len(G)
    A = torch.kron(torch.eye(3), x.F)
    context = PriorContext(
        observation=observation,
        training_matrix=x.F,
        noise_variance=noise,
        previous=None,
        iteration=0,
    )
    for b, answer in zip(observation.flatten(1), GaussianPrior(G)(context).mean, strict=True):
        scaled = C * (b.abs().square().mean() - 0.1) / (A @ C @ A.mH).diagonal().real.mean()
        expected = scaled @ A.mH @ torch.linalg.solve(A @ scaled @ A.mH + 0.1 * torch.eye(6), b)
        assert distance(answer.flatten(), expected) < 1e-6


def test_a_mixture_finds_the_one_direction_that_a_gaussian_must_average_over(generator):
    directions = steering_vector((1, 8), torch.linspace(-1, 1, 8), 0.0)
    gains = torch.randn(1200, 4, 1, dtype=torch.complex64, generator=generator)
    G = gains * directions[torch.arange(1200) % 8, None]
    F, s = designs.random_phases(3, 8, generator=generator), torch.ones(2) + 0j
    y = transmit(G[1000:], torch.ones(8) + 0j, s, F, noise_variance=1e-3, generator=generator)
    gaussian, mixture = (
        nmse_db(DMAParafacReceiver(F, prior=prior)(y, s).effective_channel, G[1000:])
        for prior in (GaussianPrior(G[:1000]), MixturePrior(G[:1000], num_components=48))
    )
    assert mixture < -20 < -5 < gaussian


def test_a_users_prior_gets_the_documented_context():
    x, prior = simulate(B=200, noise=0.02), LeastSquares()
    y = 1e-7 * x.y.unflatten(0, (2, 100))
    estimate = DMAParafacReceiver(x.F, 3, prior=prior)(y, x.s.unflatten(0, (2, 100)))
    expected = closed_form(x.y, x.F, x.s).effective_channel
    assert distance(1e7 * estimate.effective_channel.flatten(0, 1), expected) < 1e-10
    first, second, _ = prior.seen
    assert [context.iteration for context in prior.seen] == [0, 1, 2]
    assert first.previous is None
    assert second.previous.shape == (200, 3, 4)
    assert first.observation.abs().square().mean((1, 2)).tolist() == pytest.approx([1] * 200)
    outside = first.observation - second.previous @ x.F.mT  # Noise alone, in half the dimensions.
    ratio = 2 * outside.abs().square().mean((1, 2)) / first.noise_variance
    assert ratio.mean() == pytest.approx(1, rel=0.1)


def test_a_poor_first_answer_does_not_spoil_the_symbols():
    class SlowStarter(LeastSquares):
        def forward(self, context):
            G = super().forward(context)
            return G if context.iteration else G.flip(-1)

    x = simulate(B=100, noise=0.1)
    once = DMAParafacReceiver(x.F, 1, prior=LeastSquares())(x.y, x.pilots)
    twice = DMAParafacReceiver(x.F, 2, prior=SlowStarter())(x.y, x.pilots)
    assert distance(twice.symbols, once.symbols) < 1e-12
    refined = DMAParafacReceiver(x.F, 2, prior=LeastSquares())(x.y, x.pilots)
    assert distance(refined.symbols, once.symbols) > 1e-6


def test_the_estimated_noise_matches_the_given_one():
    x, prior = simulate(B=250, noise=0.05), LeastSquares()
    receiver = DMAParafacReceiver(x.F, 1, prior=prior)
    receiver(x.y, x.pilots)
    receiver(x.y, x.pilots, noise_variance=0.05)
    estimated, given = (context.noise_variance for context in prior.seen)
    assert (estimated / given).mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("kind", PRIORS)
def test_a_single_symbol_asks_for_the_noise_variance(kind):
    x = simulate(T=1)
    with pytest.raises(ValueError, match="needs noise_variance"):
        make_layer(kind)(x.y, x.pilots)


@pytest.mark.parametrize("kind", PRIORS)
def test_other_sizes_than_the_priors_are_refused(kind):
    x = simulate(K=2)
    with pytest.raises(ValueError, match=r"for K = 3 .* got K = 2"):
        make_layer(kind)(x.y, x.pilots)


def test_a_prior_that_breaks_the_contract_is_named():
    class Wrong(nn.Module):
        def forward(self, context):
            return context.observation

    x = simulate()
    with pytest.raises(ValueError, match=r"shape \(6, 3, 4\), got \(6, 3, 8\)"):
        DMAParafacReceiver(x.F, prior=Wrong())(x.y, x.pilots)


@pytest.mark.parametrize("prior", [GaussianPrior, MixturePrior, LearnedPrior])
def test_fitting_checks_its_examples_and_draws_nothing_globally(prior):
    G, state = examples().clone(), torch.get_rng_state()
    prior(G)
    assert torch.equal(torch.get_rng_state(), state)
    G[7] = 0
    with pytest.raises(ValueError, match=r"1 of 300 frames.*index 7"):
        prior(G)


def test_a_timing_offset_passes_through_the_learned_prior():
    layer, x = make_layer("learned", P=3), simulate(P=3)
    ramp = torch.exp(2.1j * torch.arange(3, dtype=torch.float64))[:, None]
    G, shifted = (layer(y, x.pilots).effective_channel for y in (x.y, x.y * ramp[..., None]))
    assert distance(shifted, G * ramp) < 1e-8


def test_more_subcarriers_than_delays_are_estimated_within_the_delays_span():
    source = ClusteredChannels((1, 4), num_subcarriers=40, subcarrier_spacing=1e5)
    prior = LearnedPrior(source.sample(300, generator=seeded()), num_delays=5, width=8)
    H, x = source.sample(6, generator=seeded(1)), simulate()
    y = transmit(H, torch.ones(4) + 0j, x.s, x.F, noise_variance=1.0, generator=seeded())
    smoothed = nmse_db(DMAParafacReceiver(x.F, prior=prior)(y, x.pilots).effective_channel, H)
    assert smoothed < nmse_db(closed_form(y, x.F, x.pilots).effective_channel, H) - 5


class TestAnotherWaveguide:
    def test_a_moved_prior_equals_one_fitted_to_the_new_unit(self, generator):
        source = ClusteredChannels((2, 4), num_subcarriers=3)
        H = source.sample(2000, generator=generator)
        old, new = random_waveguide(8, batch_shape=(2,), generator=generator)
        F = designs.random_phases(5, 8, generator=generator)
        frames = Scenario(channels=source, waveguide=new).draw(100, generator=generator)
        y = transmit(*frames, F, noise_variance=0.1, generator=generator)
        stale = DMAParafacReceiver(F, prior=GaussianPrior(H * old), waveguide=old)
        refitted = DMAParafacReceiver(F, prior=GaussianPrior(H * new))
        # By way of a third unit, and with the arbitrary scale that a calibration leaves.
        moved = stale.for_waveguide(old.flip(0)).for_waveguide(3j * new)
        G, expected, wrong = (
            receiver(y, frames.symbols[:, :1]).effective_channel
            for receiver in (moved, refitted, stale)
        )
        assert distance(G, expected) < 1e-3 < 0.1 < distance(wrong, expected)
        assert torch.equal(moved.training_matrix, F)
        assert torch.equal(stale.waveguide, old)

    def test_the_old_waveguide_must_be_known(self):
        with pytest.raises(ValueError, match="does not know the waveguide"):
            make_layer("gaussian").for_waveguide(torch.ones(4) + 0j)

    def test_an_element_may_die_but_not_come_back(self):
        x, whole = simulate(), random_waveguide(4, generator=seeded())
        broken = whole * torch.tensor([1, 0, 1, 1])
        receiver = DMAParafacReceiver(x.F, prior=make_prior("learned"), waveguide=whole)
        estimate = receiver.for_waveguide(broken)(x.y, x.pilots)
        assert estimate.valid.all()
        assert not estimate.effective_channel[..., 1].any()
        receiver.waveguide = broken
        with pytest.raises(ValueError, match=r"elements \[1\]"):
            receiver.for_waveguide(whole)
