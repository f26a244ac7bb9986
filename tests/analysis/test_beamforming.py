"""The data beamformer against brute force, and the rate against its formula."""

import math

import pytest
import torch

from dmatorch import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer, waveguide_response
from dmatorch.analysis.beamforming import achievable_rate, beamforming_gain, data_weights
from dmatorch.system.designs import lorentzian
from dmatorch.system.hardware import DMA


def normal(*size, seed=0, dtype=torch.complex128):
    return torch.randn(size, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def brute_force(G, values):
    choices = torch.cartesian_prod(*[torch.arange(len(values))] * G.shape[-1])
    return torch.stack([(g @ values[choices].mT).abs().square().mean(0).max() for g in G])


def arc_points(low, high, count):
    return lorentzian(torch.linspace(low, high, count, dtype=torch.float64))


ARCS = [(0.0, math.pi), (-1.0, 0.2), (2.0, 7.5), (0.0, 2 * math.pi)]
TABLES = [
    torch.tensor([0, 1j], dtype=torch.complex128),
    torch.tensor([0, 0.5, 1, 1], dtype=torch.complex128),
    arc_points(0.5 * math.pi, 2 * math.pi, 4),
    normal(7, seed=3),
]


def test_one_subcarrier_reaches_the_triangle_bound():
    G = normal(50, 1, 16)
    f = data_weights(G)
    torch.testing.assert_close((f - 0.5j).abs(), torch.full_like(f.real, 0.5))
    bound = (G.sum(-1).abs() + G.abs().sum(-1))[:, 0].square() / 4
    torch.testing.assert_close(beamforming_gain(G, f), bound)


@pytest.mark.parametrize("arc", [None, *ARCS])
def test_one_subcarrier_beats_a_fine_grid_and_stays_on_the_arc(arc):
    G = normal(40, 1, 3)
    low, high = arc or (0.0, 2 * math.pi)
    f = data_weights(G, limits=arc)
    ratio = beamforming_gain(G, f) / brute_force(G, arc_points(low, high, 36))
    assert 1 - 1e-12 <= ratio.min() <= ratio.max() < 1.01
    assert (((2 * f - 1j).angle() - low + 1e-9).remainder(2 * math.pi) <= high - low + 2e-9).all()


@pytest.mark.parametrize("table", TABLES)
def test_one_subcarrier_equals_exhaustive_search(table):
    G = torch.cat([normal(60, 1, 5), normal(60, 1, 5).real.round() * 1j ** torch.arange(5)])
    f = data_weights(G, limits=table)
    assert (f[..., None] == table).any(-1).all()
    torch.testing.assert_close(beamforming_gain(G, f), brute_force(G, table))


@pytest.mark.parametrize(
    ("limits", "values"),
    [
        (None, arc_points(0, 2 * math.pi, 13)),
        (ARCS[0], arc_points(*ARCS[0], 9)),
        (TABLES[2], TABLES[2]),
    ],
)
def test_refinement_never_loses_and_comes_near_exhaustive_search(limits, values):
    G = normal(40, 6, 4)
    start, gain = (
        beamforming_gain(G, data_weights(G, limits=limits, num_iterations=count))
        for count in (0, 20)
    )
    assert (gain >= start - 1e-12).all()
    assert gain.mean() > 1.001 * start.mean()
    assert (gain / brute_force(G, values)).mean() > 0.995


def test_modules_stand_for_their_limits():
    G = normal(5, 3, 8, dtype=torch.complex64)
    discrete = DiscreteBeamformer.from_bits(2, 8, bits=2)
    for module, limits in [
        (LorentzianBeamformer(2, 8), None),
        (ArcBeamformer(2, 8, arc=(0.5, 2.0)), (0.5, 2.0)),
        (discrete, discrete.table),
    ]:
        f = data_weights(G, limits=module)
        assert f.dtype == G.dtype
        assert torch.equal(f, data_weights(G, limits=limits))


@pytest.mark.parametrize("limits", [None, ARCS[0], TABLES[2]])
def test_frames_ignore_their_scale_and_their_batch_mates(limits):
    G = normal(2, 3, 4, 8, dtype=torch.complex64)
    mixed = G * torch.tensor([1e-25, 1.0, 1e25])[:, None, None]
    mixed[0, 0], mixed[0, 1, 0, 0] = 0, math.nan
    f = data_weights(mixed, limits=limits)
    assert f.isfinite().all()
    alone = torch.stack([data_weights(frame, limits=limits) for frame in G[1]])
    torch.testing.assert_close(beamforming_gain(G[1], f[1]), beamforming_gain(G[1], alone))
    assert data_weights(G[:0], limits=limits).shape == (0, 3, 8)


def test_rate_follows_shannon_and_has_a_gradient():
    G = torch.tensor([[1, 1j], [2, 0]], dtype=torch.complex128)
    f = torch.tensor([1j, 1], dtype=torch.complex128, requires_grad=True)
    rates = achievable_rate(G, f, noise_variance=torch.tensor([4.0, 4 / 7], dtype=torch.float64))
    assert rates.tolist() == pytest.approx([1, 3])
    assert torch.autograd.gradcheck(lambda f: achievable_rate(G, f, noise_variance=0.5), f)


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ((1.0, 0.0), ValueError, "lowest, highest"),
        (torch.tensor([1j, 1j]), ValueError, "two of them different"),
        (torch.tensor([0.0, 1.0]), TypeError, "complex64"),
        ("arc", TypeError, "got str"),
    ],
)
def test_bad_limits_are_named(limits, error, message):
    with pytest.raises(error, match=message):
        data_weights(normal(2, 4), limits=limits)


def test_mismatched_weights_are_named():
    with pytest.raises(ValueError, match=r"weights must have shape \(\.\.\., 4\)"):
        beamforming_gain(normal(2, 4), normal(1))


def real_array(shape, **options):
    band = 28e9 * torch.linspace(0.98, 1.02, 3, dtype=torch.float64)
    physics = {"frequencies": band, "quality_factor": 50, "coupling": (0.3, 0.5)}
    return DMA(shape, waveguide=waveguide_response(shape), **physics, **options)


def test_the_rate_through_an_array_adds_the_snrs_of_its_chains():
    dma = real_array((2, 2), num_chains=2, element_noise=0.5)
    G, f = normal(3, 4), lorentzian(normal(4, seed=1).real).requires_grad_()
    w = dma(f[None]).weights[:, 0]
    signal = (G * w).view(3, 2, 2).sum(-1).abs().square()
    noise = 0.3 * (1 + 0.5 * (w * dma.waveguide).view(3, 2, 2).abs().square().sum(-1))
    rate = achievable_rate(G, f, noise_variance=0.3, dma=dma)
    torch.testing.assert_close(rate, (1 + (signal / noise).sum(-1)).log2().mean())
    torch.testing.assert_close(beamforming_gain(G, f, dma=dma), signal.sum(-1).mean())
    assert torch.autograd.gradcheck(lambda f: achievable_rate(G, f, noise_variance=1, dma=dma), f)


@pytest.mark.parametrize("limits", [{}, {"arc": (0.0, math.pi)}, {"bits": 2}])
def test_weights_chosen_through_an_array_come_near_exhaustive_search(limits):
    dma, G = real_array((1, 3), **limits), normal(30, 1, 3) + 0.2 * normal(30, 3, 3, seed=1)
    values = arc_points(*(dma.arc or (0, 2 * math.pi)), 13) if dma.table is None else dma.table
    every = values[torch.cartesian_prod(*[torch.arange(len(values))] * 3)]
    best = dma(every).apply(G).abs().square().mean(1).amax(-1)
    with torch.inference_mode():
        gain = beamforming_gain(G, data_weights(G, dma=dma), dma=dma)
    ignored = beamforming_gain(G, data_weights(G, limits=dma.arc or dma.table), dma=dma)
    assert (gain >= ignored * (1 - 1e-9)).all()
    assert (1 - gain / best).mean() < 2 / 3 * (1 - ignored / best).mean()
    assert (gain / best).mean() > 0.88


def test_each_chain_is_steered_on_its_own():
    G = normal(5, 1, 6)
    alone = torch.cat([data_weights(half) for half in G.chunk(2, -1)], -1)
    torch.testing.assert_close(data_weights(G, dma=DMA((2, 3), num_chains=2)), alone)


@pytest.mark.parametrize("dma", [None, real_array((2, 3))])
def test_differentiable_weights_lead_an_estimate_to_a_higher_rate(dma):
    G = normal(30, 1, 6).expand(30, 3, 6)
    estimate = (G + 0.7 * normal(30, 3, 6, seed=1)).requires_grad_()
    f = data_weights(estimate, dma=dma, differentiable=True)
    assert torch.equal(f, data_weights(estimate, dma=dma))
    assert not data_weights(estimate, dma=dma).requires_grad
    before = achievable_rate(G, f, noise_variance=1.0, dma=dma)
    (slope,) = torch.autograd.grad(before.sum(), estimate)
    size = slope.norm(dim=(1, 2))
    moved = data_weights(estimate + 0.02 * slope / size[:, None, None], dma=dma)
    gained = achievable_rate(G, moved, noise_variance=1.0, dma=dma) - before
    assert 1 / 2 < (gained / (0.02 * size)).median() < 2  # The slope is approximate.


def test_frames_that_are_zero_or_not_finite_spoil_no_gradient():
    G = normal(3, 3, 6)
    G[0], G[1, 0, 0] = 0, math.nan
    f = data_weights(G.requires_grad_(), dma=real_array((2, 3)), differentiable=True)
    assert f.isfinite().all()
    assert torch.autograd.grad(f.real.sum(), G)[0].isfinite().all()


def test_an_array_must_fit_the_channel():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3, 4\) for this array"):
        data_weights(normal(8, 4), dma=real_array((2, 2)))
    with pytest.raises(ValueError, match="not both"):
        data_weights(normal(3, 4), dma=real_array((2, 2)), limits=(0, 1))
