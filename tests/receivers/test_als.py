import numpy as np
import pytest
import torch

from dmatorch import DMAParafacReceiver, als, closed_form
from dmatorch.receivers._als import semi_unitary_als, semi_unitary_oracle
from dmatorch.system import designs, transmit
from tests import reference
from tests.helpers import distance, seeded, simulate


def start(x, seed=1):
    size = (len(x.y), x.s.shape[1], x.F.shape[1])
    return torch.randn(size, dtype=torch.complex128, generator=seeded(seed))


@pytest.mark.parametrize("stage_one", [reference.pinv_als, reference.tensorly_als])
@pytest.mark.parametrize("iterations", [1, 7])
def test_it_matches_independent_versions_from_the_same_start(stage_one, iterations):
    x = simulate(B=3, K=8, T=10, P=32, N=16, noise=2.0)
    init = start(x)
    estimate = als(x.y, x.F, x.pilots, init=init, max_iterations=iterations, tolerance=0)
    for i, y in enumerate(x.y.numpy()):
        H, X = stage_one(y, x.F.numpy(), init[i].numpy(), iterations)
        G, s = reference.rank_one_stage(H, X, 1)
        residual = np.linalg.norm(y - np.einsum("kn,tn,pn->ktp", H, X, x.F.numpy()))
        np.testing.assert_allclose(estimate.effective_channel[i].numpy(), G, atol=1e-8, rtol=0)
        np.testing.assert_allclose(estimate.symbols[i].numpy(), s, atol=1e-8, rtol=0)
        assert estimate.residual[i] == pytest.approx(residual / np.linalg.norm(y), abs=1e-10)
    assert estimate.iterations.tolist() == [iterations] * 3


def test_the_residual_never_rises():
    x = simulate(B=20, noise=2.0)
    runs = [als(x.y, x.F, x.pilots, max_iterations=n, tolerance=0) for n in range(1, 25)]
    steps = torch.stack([run.residual for run in runs]).diff(dim=0)
    assert steps.max() < 1e-12
    assert steps[0].max() < -1e-4


def test_each_frame_stops_on_its_own():
    x = simulate(B=12, noise=torch.logspace(-4, 0.5, 12))
    together = als(x.y, x.F, x.pilots)
    assert together.iterations.unique().numel() > 3
    for i, count in enumerate(together.iterations.tolist()):
        alone = als(x.y[i], x.F, x.pilots[i], max_iterations=count, tolerance=0)
        assert distance(together.effective_channel[i], alone.effective_channel) < 1e-10


def test_the_result_is_free_of_the_starts_column_scales():
    x = simulate(noise=0.5)
    init, scales = start(x), torch.tensor([1e-6, 3j, -2e5, 1])
    first, second = (
        als(x.y, x.F, x.pilots, init=X, max_iterations=3) for X in (init, init * scales)
    )
    assert distance(first.effective_channel, second.effective_channel) < 1e-10


def test_the_default_start_repeats_and_a_generator_changes_it():
    x, state = simulate(noise=0.5), torch.get_rng_state()

    def run(**options):
        return als(x.y, x.F, x.pilots, max_iterations=1, **options).effective_channel

    assert torch.equal(run(), run())
    assert not torch.allclose(run(), run(generator=seeded(5)))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("depth", [1, 4])
def test_the_layer_is_als_from_the_closed_forms_symbols(depth):
    x = simulate(noise=0.5)
    init = closed_form(x.y, x.F, x.pilots).symbols[..., None].expand(-1, -1, 4)
    classical = als(x.y, x.F, x.pilots, init=init, max_iterations=depth, tolerance=0)
    unrolled = DMAParafacReceiver(x.F, depth, rank_one=False)(x.y, x.pilots)
    assert distance(unrolled.effective_channel, classical.effective_channel) < 1e-10
    assert distance(unrolled.residual, classical.residual) < 1e-10


class TestBenchmarks:
    @pytest.fixture
    def x(self):
        x = simulate()
        x.F = designs.truncated_dft(8, 4, dtype=torch.complex128)
        x.y = transmit(x.H, x.m, x.s, x.F, noise_variance=0.5, generator=seeded())
        return x

    def test_data_aided_equals_the_general_updates(self, x):
        fast, general = semi_unitary_als(x.y, x.F, x.pilots), als(x.y, x.F, x.pilots)
        assert distance(fast.effective_channel, general.effective_channel) < 1e-10
        assert torch.equal(fast.iterations, general.iterations)

    def test_pilot_aided_equals_least_squares(self, x):
        fast, general = semi_unitary_als(x.y, x.F, x.s), closed_form(x.y, x.F, x.s)
        assert distance(fast.effective_channel, general.effective_channel) < 1e-10
        assert distance(fast.residual, general.residual) < 1e-10

    def test_the_oracle_equals_a_pseudo_inverse_given_the_true_factor(self, x):
        X = x.s[..., None] * x.m[:, None]
        oracle = semi_unitary_oracle(x.y, x.F, x.s, x.H, X)
        H, _ = reference.pinv_als(x.y[0].numpy(), x.F.numpy(), X[0].numpy(), 1)
        np.testing.assert_allclose(oracle.channel[0].numpy(), H, atol=1e-10)
        regressors = torch.einsum("kn,t,pn->ktpn", x.H[0], x.s[0], x.F).flatten(0, 2)
        m = torch.linalg.pinv(regressors) @ x.y[0].flatten()
        assert distance(oracle.waveguide[0], m) < 1e-10

    def test_a_lorentzian_matrix_is_refused(self, x):
        with pytest.raises(ValueError, match="orthogonal columns"):
            semi_unitary_als(x.y, simulate().F, x.pilots)
