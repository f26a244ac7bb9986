"""The fitted priors' posteriors: exact for any sensing, honest, precise and within memory."""

from functools import cache

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dmatorch import DMAParafacReceiver, Sensing, nmse, nmse_db, transmit
from dmatorch.receivers.priors import (
    GaussianPrior,
    LearnedPrior,
    MixturePrior,
    PriorContext,
    _view,
)
from dmatorch.receivers.priors._conditioning import Model
from dmatorch.receivers.priors._learned import grid_fit
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels
from tests.helpers import PRIORS, distance, examples, make_prior, seeded

every = pytest.mark.parametrize("kind", PRIORS)
K, N = 3, 4


def gaussian(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def context_for(G, A, per_subcarrier=False, noise=0.05):
    clean = Sensing(A, per_subcarrier=per_subcarrier).apply(G.to(A))
    return PriorContext(
        observation=clean + noise**0.5 * gaussian(*clean.shape, seed=7, dtype=A.dtype),
        training_matrix=A,
        noise_variance=A.real.new_full((len(G),), noise),
        previous=None,
        iteration=0,
        per_subcarrier=per_subcarrier,
    )


def dense_frames(context):
    """Each frame's KM × KN matrix, samples and noise."""
    A, (B, K, _) = context.training_matrix, context.observation.shape
    A = (A if context.per_subcarrier else A.unsqueeze(-3)).expand(B, K, -1, -1)
    matrices = [torch.block_diag(*blocks) for blocks in A]
    return zip(matrices, context.observation.flatten(1), context.noise_variance, strict=True)


def literal_mixture(covariances, log_weights, A, b, noise):
    """The mean that minimises the expected ‖error‖² / gain, by the textbook's formulas."""
    means, scores = [], []
    for C, log_weight in zip(covariances, log_weights, strict=True):
        observed = b.abs().square().mean()
        signal = max(observed - noise, 0.05 * observed)
        gain = signal / (A @ C @ A.mH).diagonal().real.mean()
        system = gain * A @ C @ A.mH + noise * torch.eye(len(b))
        x = torch.linalg.solve(system, b)
        log_density = -(b.conj() @ x).real - torch.linalg.det(system).real.log()
        means.append(gain * C @ A.mH @ x)
        scores.append(log_weight + log_density - gain.log())
    return (torch.stack(scores).softmax(0)[:, None] * torch.stack(means)).sum(0)


def dense_covariances(prior):
    C = torch.view_as_complex(prior.covariance_pairs.double())
    if isinstance(prior, GaussianPrior):
        return [C], torch.zeros(1)
    U = torch.kron(torch.view_as_complex(prior.basis_pairs.double()), torch.eye(N))
    return [U @ torch.block_diag(*modes) @ U.mH for modes in C], prior.log_weights


layouts = pytest.mark.parametrize(
    ("axes", "per_subcarrier"), [((), False), ((5,), False), ((K,), True), ((5, K), True)]
)


@layouts
@pytest.mark.parametrize("M", [2, 7])
@pytest.mark.parametrize("kind", ["gaussian", "mixture"])
def test_the_mean_is_the_textbooks_for_any_weights(kind, M, axes, per_subcarrier):
    prior = make_prior(kind)
    prior.falls_back = False
    context = context_for(examples()[:5], gaussian(*axes, M, N) / 2, per_subcarrier, noise=0.3)
    for G, frame in zip(prior(context).mean, dense_frames(context), strict=True):
        assert distance(G.flatten(), literal_mixture(*dense_covariances(prior), *frame)) < 1e-5


@layouts
def test_the_learned_priors_filter_is_the_textbooks_for_any_weights(axes, per_subcarrier):
    delays, directions = gaussian(2, K, seed=1), gaussian(6, N, seed=2)
    variances = gaussian(5, 2, 7, seed=3).abs()
    context = context_for(examples()[:5], gaussian(*axes, 7, N), per_subcarrier)
    view = _view.View.of(context)
    in_view = variances / view.factor.abs().square()
    model = Model(view.y, view.noise, view.noise, view.matrices)
    means = grid_fit(model, delays, directions, in_view).mean * view.factor
    for G, v, (A, b, noise) in zip(means, variances, dense_frames(context), strict=True):
        C = sum(
            torch.kron(
                torch.outer(u, u.conj()),
                (directions.mT * w[:-1]) @ directions.conj() + w[-1] * torch.eye(N),
            )
            for u, w in zip(delays, v, strict=True)
        )
        expected = C @ A.mH @ torch.linalg.solve(A @ C @ A.mH + noise * torch.eye(len(b)), b)
        assert distance(G.flatten(), expected) < 1e-7


@pytest.mark.parametrize("kind", [*PRIORS, "few delays"])
def test_equal_weights_on_every_subcarrier_are_one_training_matrix(kind):
    prior = make_prior(kind) if kind in PRIORS else LearnedPrior(examples(), num_delays=2, width=4)
    G, F = examples()[:5], gaussian(3, N)
    flat = prior(context_for(G, F)).mean
    assert distance(prior(context_for(G, F.expand(K, -1, -1), True)).mean, flat) < 1e-5


@every
@layouts
def test_gradients_in_the_weights_are_exact(kind, axes, per_subcarrier):
    prior, G = make_prior(kind).double(), torch.cat([examples()[:3], gaussian(2, K, N)])

    def run(A):
        return prior(context_for(G, A, per_subcarrier, noise=0.01)).mean

    assert torch.autograd.gradcheck(run, gaussian(*axes, 5, N).requires_grad_(), fast_mode=True)


@every
@layouts
def test_pieces_give_the_same_posterior_and_gradient(kind, axes, per_subcarrier, monkeypatch):
    prior, A = make_prior(kind).double(), gaussian(*axes, 3, N).requires_grad_()

    def run():
        posterior = prior.posterior(context_for(examples()[:5], A, per_subcarrier))
        return posterior.mean, *torch.autograd.grad(posterior.mean.abs().sum(), A)

    whole = run()
    monkeypatch.setattr(_view, "PIECE", 1)
    for actual, expected in zip(run(), whole, strict=True):
        assert distance(actual, expected) < 1e-9


@cache
def urban(kind, frames=2000, num_subcarriers=4):
    """A prior for a 2 × 4 array, and other frames of its source."""
    source = ClusteredChannels((2, 4), num_subcarriers=num_subcarriers)
    G = source.sample(frames, generator=seeded())
    build = {
        "gaussian": lambda: GaussianPrior(G),
        "mixture": lambda: MixturePrior(G, num_components=4),
        "learned": lambda: LearnedPrior(G, num_directions=16, width=4),
    }
    return build[kind](), source.sample(200, generator=seeded(1))


@torch.no_grad()
def estimate(prior, G, sensing, snr_db):
    s, noise = torch.ones(2, dtype=G.dtype), 10 ** (-snr_db / 10)
    y = transmit(G, torch.ones_like(G[0, 0]), s, sensing, noise_variance=noise, generator=seeded(2))
    receiver = DMAParafacReceiver(torch.eye(1) + 0j, 1, rank_one=True, prior=prior)
    return receiver(y, s, noise_variance=noise, training_matrix=sensing)


def phases(*axes):
    return designs.lorentzian(torch.rand(*axes, 8, generator=seeded(3)) * 6.283)


SENSINGS = {
    "short": phases(5),
    "long": phases(16),
    "one a frame": phases(200, 6),
    "wideband": Sensing(phases(4, 6), per_subcarrier=True),
    "uplink": Sensing(phases(4, 3), per_subcarrier=True, num_chains=2, element_noise=0.5),
}


@every
@pytest.mark.parametrize("name", SENSINGS)
def test_the_predicted_error_is_the_measured_one(kind, name):
    prior, G = urban(kind)
    for snr_db in (5, 15):
        result = estimate(prior, G, SENSINGS[name], snr_db)
        if kind == "learned" and name != "long":
            assert result.predicted_nmse is None
            continue
        ratio = result.predicted_nmse.mean() / nmse(result.effective_channel, G).mean()
        # An untrained network's variances are a rough guess.
        assert abs(10 * ratio.log10()) < (3 if kind == "learned" else 2)


@pytest.mark.parametrize("kind", ["gaussian", "mixture"])
def test_the_prediction_tells_good_frames_from_bad_at_one_snr(kind):
    prior, G = urban(kind)
    result = estimate(prior, G, phases(5), 20)
    better, worse = nmse(result.effective_channel, G)[result.predicted_nmse.argsort()].chunk(2)
    assert worse.mean() > 2 * better.mean()


@every
@pytest.mark.parametrize("frames", [12, 2000])
@pytest.mark.parametrize("matrix", ["square", "tall", "ill-conditioned"])
def test_no_prior_falls_behind_none_in_single_precision(kind, frames, matrix):
    prior, alike = urban(kind, frames)
    F = phases(8 if matrix == "square" else 16)
    if matrix == "ill-conditioned":
        U, _, Vh = torch.linalg.svd(F, full_matrices=False)
        F = (U * torch.logspace(0, -3, 8)) @ Vh
    for G in (alike[:60], gaussian(60, 4, 8, dtype=torch.complex64)):
        for snr_db in (20, 40, 60, 80):
            ours, none = (estimate(p, G, F, snr_db).effective_channel for p in (prior, None))
            assert nmse_db(ours, G) < nmse_db(none, G) + 0.5


def test_a_state_from_before_the_fall_back_keeps_its_estimates():
    prior, G = GaussianPrior(examples()[:, :1].expand(-1, K, -1)), gaussian(5, K, N)
    context = context_for(G, gaussian(8, N, seed=1), noise=0.01)
    guarded = prior(context).mean
    prior.falls_back = False
    expected = literal_mixture(*dense_covariances(prior), *next(dense_frames(context)))
    assert distance(prior(context).mean[0].flatten(), expected) < 1e-5
    assert nmse_db(guarded, G) < nmse_db(prior(context).mean, G) - 3


def test_a_learned_prior_keeps_what_lies_outside_its_delays():
    prior, G = urban("learned", 300, 64)
    prior.falls_back = False
    G, F = G[:10], phases(16)
    ours, none = (estimate(p, G, F, 30) for p in (prior, None))
    assert nmse_db(ours.effective_channel, G) < nmse_db(none.effective_channel, G) + 1
    assert 0.7 < ours.predicted_nmse.mean() / nmse(ours.effective_channel, G).mean() < 1.4


class Largest(TorchDispatchMode):
    """The bytes of the largest tensor that any operation creates."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def test_fitting_a_mixture_takes_no_outer_product_of_all_examples():
    G = gaussian(1024, 2, 48, dtype=torch.complex64)
    with Largest() as largest:
        MixturePrior(G, num_components=2)
    assert largest.size < 1024 * 2 * 48 * 48 * 8 / 2


@every
def test_memory_does_not_grow_with_frames_times_their_systems(kind, monkeypatch):
    monkeypatch.setattr(_view, "PIECE", 2**16)
    prior, G = urban(kind)
    context = context_for(G, phases(200, 4, 7).requires_grad_(), True)
    with Largest() as largest:
        prior(context)
    assert largest.size <= 16 * 2**16 < 16 * 200 * 28 * 32


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("gaussian", {"num_subcarriers": 3000}, r"GaussianPrior\(.*too large"),
        ("gaussian", {"num_elements": -1}, "num_elements must be a whole number"),
        ("mixture", {"num_components": 10**9}, "num_components is too large"),
        ("mixture", {"num_elements": 16_000}, "too large.*GiB"),
        ("learned", {"depth": 10**9}, "depth is too large"),
        ("learned", {"depth": 900, "width": 16_000}, "too large.*GiB"),
        ("learned", {"num_delays": 2.5}, "num_delays must be a whole number"),
    ],
)
def test_sizes_that_cannot_fit_are_refused_before_anything_is_allocated(kind, change, message):
    prior = make_prior(kind)
    with pytest.raises(ValueError, match=message):
        type(prior)._blank(**prior._arguments() | change)


def test_a_system_that_cannot_fit_is_refused():
    G = gaussian(4, 600, 16, dtype=torch.complex64)
    context = context_for(G[:1], gaussian(600, 16, 16, dtype=torch.complex64), True)
    with pytest.raises(ValueError, match="K = 600 subcarriers of 16 samples is too large"):
        MixturePrior(G, num_components=1)(context)


@pytest.mark.parametrize("build", [GaussianPrior, MixturePrior, LearnedPrior])
def test_a_prior_follows_its_examples_under_another_default_device(build):
    G, F = examples(), gaussian(6, N)
    contexts = [context_for(gaussian(2, K, N), A) for A in (F, F.expand(2, -1, -1))]
    expected = build(G, example_nmse=0.01, example_sensing=F)
    with torch.device("meta"):
        prior = build(G, example_nmse=0.01, example_sensing=F)
        answers = [prior(context).mean for context in contexts]
    assert all(map(torch.equal, answers, [expected(context).mean for context in contexts]))
