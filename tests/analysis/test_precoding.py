"""Precoding for several users, against literal sums, water-filling and other optimisers."""

import math
from dataclasses import replace

import pytest
import torch

from dmatorch import (
    DMA,
    OFDMReceiver,
    ResourceGrid,
    Scenario,
    nominal_noise_variance,
    waveguide_response,
)
from dmatorch.analysis import run_link
from dmatorch.analysis.beamforming import achievable_rate, data_weights, precode, rate_metrics
from dmatorch.system.channels import IIDChannels
from dmatorch.system.designs import lorentzian

IDEAL = DMA((4, 4), num_chains=4)
BAND = 28e9 * torch.linspace(0.98, 1.02, 3, dtype=torch.float64)


def normal(*size, seed=0, dtype=torch.complex128):
    return torch.randn(size, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def real_array(shape=(2, 3), **options):
    physics = {"frequencies": BAND, "quality_factor": 50, "coupling": (0.3, 0.5)}
    return DMA(
        shape, waveguide=waveguide_response(shape), num_chains=shape[0], **physics, **options
    )


def sum_rate(G, dma, noise=1.0, **options):
    return precode(G, dma, noise_variance=noise, **options).rates(G, noise_variance=noise).sum(-1)


def test_rates_and_power_follow_the_literal_sums():
    dma, G = real_array(element_noise=0.5), normal(2, 3, 6)
    precoder = precode(G + 0.3 * normal(2, 3, 6, seed=1), dma, noise_variance=0.1)
    applied, rates, radiated = dma(precoder.weights[None]).weights[:, 0], [0, 0], 0
    for k in range(3):
        sent = applied[k, :, None] * precoder.digital[k].repeat_interleave(3, 0)
        radiated += (sent * dma.waveguide[:, None]).abs().square().sum().item() / 3
        for u in range(2):
            own, other = ((G[u, k] @ sent[:, v]).abs().square().item() for v in (u, 1 - u))
            rates[u] += math.log2(1 + own / (other + 0.1)) / 3
    assert precoder.digital.abs().square().sum((1, 2)).tolist() == pytest.approx([1, 1, 1])
    assert precoder.rates(G, noise_variance=0.1).tolist() == pytest.approx(rates)
    assert precoder.radiated_power.item() == pytest.approx(radiated)
    for training, share in ((50, 0.75), (300, 0)):
        net = precoder.net_rate(G, noise_variance=0.1, training=training, coherence=200)
        assert net.item() == pytest.approx(share * sum(rates))


def test_users_who_do_not_interfere_get_water_filling():
    G = torch.diag(torch.tensor([4, 1, 0.1], dtype=torch.complex128).sqrt())[:, None]
    precoder = precode(G, DMA((3, 1), num_chains=3), noise_variance=1.0)
    shares = precoder.digital.abs().square().sum(-2)[0]
    assert shares.tolist() == pytest.approx([7 / 8, 1 / 8, 0], abs=2e-3)


@pytest.mark.parametrize("noise", [10.0, 0.1])
def test_no_joint_gradient_ascent_improves_on_it(noise):
    G = normal(12, 3, 2, 16)
    found = precode(G, IDEAL, noise_variance=noise)
    phases = IDEAL.elements.phases(found.weights).requires_grad_()
    digital = found.digital.clone().requires_grad_()
    optimizer, rates = torch.optim.Adam([phases, digital], 0.01, maximize=True), []
    for _ in range(60):
        unit = digital / digital.norm(dim=(-2, -1), keepdim=True)
        trial = replace(found, weights=lorentzian(phases), digital=unit)
        rates.append(trial.rates(G, noise_variance=noise).sum())
        optimizer.zero_grad()
        rates[-1].backward()
        optimizer.step()
    assert max(rates) < 1.01 * rates[0]
    assert rates[0] > 1.05 * sum_rate(G, IDEAL, noise, num_iterations=0).sum()


@pytest.mark.parametrize("limits", [{}, {"arc": (0.0, math.pi)}, {"bits": 1}])
def test_a_real_array_comes_near_exhaustive_search(limits):
    dma, G = real_array((2, 2), **limits), normal(6, 2, 1, 4) + 0.2 * normal(6, 2, 3, 4, seed=1)
    values = dma.table if "bits" in limits else dma.elements.candidates()[::8]
    every = values[torch.cartesian_prod(*[torch.arange(len(values))] * 4)]
    best = sum_rate(G, dma, 0.1, weights=every[:, None], num_iterations=10).amax(0)
    precoder = precode(G, dma, noise_variance=0.1)
    torch.testing.assert_close(dma.elements.nearest(precoder.weights), precoder.weights)
    assert precoder.rates(G, noise_variance=0.1).sum() > 0.93 * best.sum()


def test_one_user_is_the_case_of_the_single_user_functions():
    G = normal(10, 3, 16)
    precoder = precode(G[:, None], IDEAL, noise_variance=0.5)
    rate = precoder.rates(G[:, None], noise_variance=0.5)[:, 0]
    torch.testing.assert_close(
        rate, achievable_rate(G, precoder.weights, noise_variance=0.5, dma=IDEAL)
    )
    assert (
        rate >= achievable_rate(G, data_weights(G, dma=IDEAL), noise_variance=0.5, dma=IDEAL) - 1e-4
    ).all()
    one = G[:, :1]
    torch.testing.assert_close(
        precode(one[:, None], (4, 4), noise_variance=0.5).weights, data_weights(one)
    )


@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_one_chain_serves_the_best_user_of_each_subcarrier(noise):
    G = normal(10, 4, 5, 6, dtype=torch.complex64)
    precoder = precode(G, (2, 3), noise_variance=noise)
    strongest = (G * precoder.weights[:, None, None]).sum(-1).abs().square().amax(1)
    bound = (1 + strongest / noise).log2().mean()
    assert 0.97 * bound < precoder.rates(G, noise_variance=noise).sum(-1).mean() < bound + 1e-4


def test_users_with_one_channel_are_not_served_at_once():
    G = normal(5, 1, 2, 16)
    torch.testing.assert_close(
        sum_rate(G.expand(5, 2, 2, 16), IDEAL), sum_rate(G, IDEAL), rtol=1e-2, atol=0
    )


def test_users_and_subcarriers_without_a_channel_get_nothing():
    G = normal(4, 4, 3, 16)
    G[:, 1], G[:, 2, 0, 0], G[:, :, 2], G[3] = 0, math.nan, 0, 0
    precoder = precode(G.requires_grad_(), IDEAL, noise_variance=1.0)
    assert not precoder.digital[..., 1:3].any()
    assert not precoder.digital[:, 2].any()
    rates = precoder.rates(G.detach().nan_to_num(), noise_variance=1.0)
    assert not rates[:, 1:3].any()
    assert not rates[3].any()
    assert rates.sum() > 0.98 * sum_rate(G.detach()[:, ::3], IDEAL).sum()
    assert torch.autograd.grad(rates.sum(), G)[0].isfinite().all()


def test_without_noise_it_forces_zeros():
    G = normal(3, 2, 2, 16, dtype=torch.complex64)
    assert precode(G, IDEAL, noise_variance=0.0).rates(G, noise_variance=0.0).min() > 30


@pytest.mark.parametrize("dma", [IDEAL, IDEAL.replace(bits=2), real_array((4, 4))])
def test_frames_ignore_their_scale_and_their_batch_mates(dma):
    G, scales = normal(2, 3, 3, 3, 16, dtype=torch.complex64), torch.tensor([1e-12, 1, 1e12])
    mixed = G * scales.view(3, 1, 1, 1)
    mixed[0, 0] = math.nan
    precoder = precode(mixed, dma, noise_variance=scales.square())
    assert precoder.weights.dtype == precoder.digital.dtype == G.dtype
    for i, frame in enumerate(G[1]):
        alone = precode(frame, dma, noise_variance=1.0)
        torch.testing.assert_close(precoder.weights[1, i], alone.weights, rtol=0, atol=1e-3)
        torch.testing.assert_close(precoder.digital[1, i], alone.digital, rtol=0, atol=1e-3)
    assert precode(G[:0], dma, noise_variance=1.0).digital.shape == (0, 3, 3, 4, 3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_gradients_are_off(mode):
    expected = sum_rate(normal(2, 2, 3, 6), real_array(), num_iterations=5)
    with mode():
        G = normal(2, 2, 3, 6).requires_grad_()
        found = sum_rate(G, real_array(), num_iterations=5)
    assert torch.equal(found, expected)
    assert not found.requires_grad


def test_the_digital_precoder_has_an_exact_gradient():
    f, noise = lorentzian(normal(4).real), torch.tensor(0.3, dtype=torch.float64)
    dma = DMA((2, 2), num_chains=2)
    assert torch.autograd.gradcheck(
        lambda G, f, v: precode(G, dma, noise_variance=v, weights=f, num_iterations=3).digital,
        [x.requires_grad_() for x in (normal(2, 1, 4), f, noise)],
        fast_mode=True,
    )


@pytest.mark.parametrize("dma", [DMA((2, 3), num_chains=2), real_array()])
def test_the_gradient_predicts_what_a_better_estimate_gains(dma):
    G = normal(20, 2, 1, 6).expand(20, 2, 3, 6)
    estimate = (G + 0.4 * normal(20, 2, 3, 6, seed=1)).requires_grad_()

    def rate(estimate):
        return precode(estimate, dma, noise_variance=0.2).rates(G, noise_variance=0.2).sum(-1)

    before = rate(estimate)
    assert torch.equal(before, rate(estimate.detach()))
    (slope,) = torch.autograd.grad(before.sum(), estimate)
    size = slope.flatten(1).norm(dim=1)
    after = rate(estimate.detach() + 0.02 * slope / size.view(-1, 1, 1, 1))
    assert 0.8 < ((after - before) / (0.02 * size)).median() < 1.25


def test_the_links_metrics_charge_its_training_and_reach_its_states():
    grid, generator = ResourceGrid.block(2, 2, 2), torch.Generator().manual_seed(0)
    frames = Scenario(channels=IIDChannels(2, 16), grid=grid).draw(4, generator=generator)
    receiver = OFDMReceiver(IDEAL.beamformer(5, generator=generator), grid, 0, dma=IDEAL)
    values = run_link(receiver, frames, 20.0, metrics=rate_metrics(IDEAL, 40), generator=generator)[
        0
    ]
    known = sum_rate(frames.effective_channel, IDEAL, nominal_noise_variance(20, 4))
    assert 0.5 < values["sum_rate"].sum() / known.sum() < 1
    torch.testing.assert_close(values["net_rate"], values["sum_rate"] * (1 - 5 * 2 / 40))
    assert (2 * values["least_rate"] <= values["sum_rate"]).all()
    (slope,) = torch.autograd.grad(values["net_rate"].sum(), receiver.beamformer.parameters())
    assert slope.isfinite().all()
    assert slope.abs().min() > 0


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., U, K, N\)"):
        precode(normal(3, 16), IDEAL, noise_variance=1.0)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., U, 3, 6\) for this array"):
        precode(normal(2, 4, 6), real_array(), noise_variance=1.0)
    with pytest.raises(ValueError, match="number of users, on axis -3"):
        precode(normal(100, 1, 16), IDEAL, noise_variance=1.0)
    G = normal(5, 2, 1, 16)
    precoder = precode(G, IDEAL, noise_variance=1.0, num_iterations=0)
    with pytest.raises(ValueError, match="of 2 users on 1 subcarriers"):
        precoder.rates(G[:, :1], noise_variance=1.0)
    with pytest.raises(ValueError, match="If one axis counts users, use precode"):
        achievable_rate(G, precoder.weights, noise_variance=1.0)
    with pytest.raises(ValueError, match="coherence must be"):
        precoder.net_rate(G, noise_variance=1.0, training=1, coherence=0)
