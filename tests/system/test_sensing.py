import copy

import pytest
import torch

from dmatorch import DMA, Scenario, Sensing, nominal_noise_variance, transmit
from dmatorch._core.kept import Kept
from dmatorch.system import add_phase_errors, designs, simulate
from dmatorch.system.channels import IIDChannels
from tests.helpers import distance, seeded

K, P, N = 3, 5, 6


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(seed))


@pytest.mark.parametrize("batch", [(), (K,)])  # A batch as long as K must not be taken for it.
@pytest.mark.parametrize("per_subcarrier", [False, True])
@pytest.mark.parametrize("C", [1, 2, 6])
def test_samples_follow_the_formula(batch, per_subcarrier, C):
    F = gaussian(*batch, *[K] * per_subcarrier, P, N)
    sensing, G = Sensing(F, per_subcarrier=per_subcarrier, num_chains=C), gaussian(K, K, N, seed=1)
    weights = (F if per_subcarrier else F.unsqueeze(-3)).expand(K, K, P, N)
    expected = torch.zeros(K, K, P * C, dtype=F.dtype)
    for p in range(P):
        for n in range(N):
            expected[..., p * C + n // (N // C)] += G[..., n] * weights[..., p, n]
    assert distance(sensing.apply(G), expected) < 1e-12
    A = sensing.matrix if per_subcarrier else sensing.matrix.unsqueeze(-3)
    assert distance((A @ G.unsqueeze(-1)).squeeze(-1), expected) < 1e-12
    gram = sensing.gram() if per_subcarrier else sensing.gram().unsqueeze(-3)
    assert distance(sensing.adjoint(expected), (gram @ G.unsqueeze(-1)).squeeze(-1)) < 1e-12
    b = gaussian(K, K, P * C, seed=2)
    assert distance((expected * b.conj()).sum(), (G * sensing.adjoint(b).conj()).sum()) < 1e-12


@pytest.mark.parametrize("chain_noise", [0.0, 0.5])
def test_noise_from_the_elements_is_that_of_noisy_elements_and_whitens(chain_noise):
    F, m = gaussian(K, P, N), gaussian(N, seed=1)
    options = {"per_subcarrier": True, "num_chains": 2}
    sensing = Sensing(F, **options, chain_noise=chain_noise, element_noise=2.0, waveguide=m)
    silence = torch.zeros(4000, dtype=F.dtype)
    y = transmit(gaussian(K, N), m, silence, sensing, noise_variance=0.3, generator=seeded())
    at_elements = 0.6**0.5 * gaussian(4000, K, N, seed=3)
    expected = Sensing(F, **options).apply(at_elements * m).var(0) + 0.3 * chain_noise
    assert torch.allclose(y.var(1), expected, rtol=0.12)
    assert torch.allclose(sensing.whiten(y).var(1), torch.tensor(0.3).double(), rtol=0.08)
    G = gaussian(K, N, seed=4)
    white = sensing.whiten(sensing.apply(G).unsqueeze(-2)).squeeze(-2)
    assert distance(sensing.whitened().apply(G), white) < 1e-12


def test_a_state_with_every_element_off_gives_no_nan():
    F = gaussian(P, N) * torch.arange(P)[:, None]
    sensing = Sensing(F.requires_grad_(), chain_noise=0, element_noise=1)
    y = transmit(gaussian(K, N), gaussian(N), gaussian(2), sensing, noise_variance=1.0)
    (sensing.whiten(y).abs().square().sum() + sensing.whitened().weights.real.sum()).backward()
    assert F.grad.isfinite().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_chains": 4}, "divide N = 6"),
        ({"num_chains": 0}, "num_chains"),
        ({"per_subcarrier": True}, "K, P, N"),
        ({"chain_noise": 0}, "above 0"),
        ({"element_noise": -1}, "element_noise"),
        ({"waveguide": gaussian(5)}, "waveguide"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        Sensing(gaussian(P, N), **options)


def test_weights_for_other_subcarriers_are_refused():
    with pytest.raises(ValueError, match=r"\(\.\.\., 1, 6\)"):
        Sensing(gaussian(1, P, N), per_subcarrier=True).apply(gaussian(K, N))


def test_a_weight_has_one_phase_error_on_all_subcarriers():
    F = designs.random_phases(P, N, generator=seeded()).expand(2, K, P, N)
    turned = add_phase_errors(Sensing(F, per_subcarrier=True), 0.1, generator=seeded()).weights
    assert torch.equal(turned[:, 0], turned[:, 1])
    assert not torch.equal(turned[0], turned[1])


def test_nominal_snr_counts_the_elements_of_one_chain():
    frames = Scenario(channels=IIDChannels(K, N)).draw(2000, generator=seeded())
    F = designs.random_phases(P, N, batch_shape=(2000,), generator=seeded(1))
    sensing = Sensing(F, num_chains=2)
    y, variance = simulate(frames, sensing, 3.0, generator=seeded(2))
    clean = transmit(*frames, sensing)
    assert variance[0] == pytest.approx(nominal_noise_variance(3.0, 3))
    assert 10 * (clean.var() / (y - clean).var()).log10() == pytest.approx(3, abs=0.2)


def test_a_result_is_kept_only_while_its_tensor_is_constant():
    calls, kept, tensor = [], Kept(), torch.ones(2)

    def double(value):
        calls.append(1)
        return 2 * value

    assert kept(double, tensor) is kept(double, tensor.clone())
    tensor.data[0] = 3
    assert kept(double, tensor).tolist() == [6, 2]
    assert kept(double, tensor.clone().requires_grad_()).requires_grad
    copy.deepcopy(kept)(double, tensor)
    assert len(calls) == 4


def test_a_dma_takes_a_plain_sensing_for_its_weights():
    F, dma = designs.random_phases(P, N, generator=seeded()), DMA((2, 3), coupling=(0.3, 0.5))
    assert torch.equal(dma(Sensing(F)).weights, dma(F).weights)
    with pytest.raises(ValueError, match="makes the Sensing itself"):
        dma(Sensing(F, num_chains=2))
