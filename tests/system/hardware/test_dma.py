import copy
import io
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

from dmatorch import DMAParafacReceiver, Scenario, transmit, waveguide_response
from dmatorch.system.designs import random_phases
from dmatorch.system.hardware import DMA

SHAPE, N, CARRIER = (2, 3), 6, 28e9
BAND = CARRIER * torch.linspace(0.98, 1.02, 5, dtype=torch.float64)
M = waveguide_response(SHAPE, dtype=torch.complex128)
REAL = {"waveguide": M, "frequencies": BAND, "quality_factor": 50, "group_index": 2.5}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def draw(*size, seed=1):
    return torch.randn(size, dtype=torch.complex128, generator=seeded(seed))


def phases(P=4, **options):
    return random_phases(P, N, generator=seeded(), dtype=torch.complex128, **options)


def oscillator(hertz, resonance, Q=50):
    """A driven, damped oscillator whose damping is carrier / Q."""
    damping = CARRIER / Q
    return hertz * damping / (hertz**2 - resonance**2 - 1j * hertz * damping)


def test_without_physics_it_applies_f():
    F = phases()
    sensing = DMA(SHAPE, **REAL, coupling=(0.3, 0.5), num_chains=2).ideal()(F)
    assert torch.equal(sensing.weights, F)
    assert (sensing.per_subcarrier, sensing.num_chains) == (False, 2)


def test_resonance_is_a_damped_oscillator():
    resonances = CARRIER * (1 + 0.02 * draw(4, N).real)
    F = oscillator(CARRIER, resonances)
    assert torch.allclose((F - 0.5j).abs(), torch.tensor(0.5).double())
    weights = DMA(SHAPE, frequencies=BAND, quality_factor=50)(F).weights
    assert torch.allclose(weights, oscillator(BAND[:, None, None], resonances))


def test_dispersion_is_a_delay_along_each_waveguide():
    F, c = phases(), 3e8
    dma = DMA(SHAPE, spacing=(0.5, 0.2), waveguide=M, frequencies=BAND, group_index=2.5)
    delays = torch.tensor([0, 1, 2, 0, 1, 2]).double() * 0.2 * (c / CARRIER) / (c / 2.5)
    turn = torch.exp(-2j * math.pi * (BAND - CARRIER)[:, None, None] * delays)
    assert torch.allclose(dma(F).weights, F * turn)


@pytest.mark.parametrize("size", [(N, N), (5, N, N)])
def test_strong_coupling_solves_the_network_for_a_batch(size, monkeypatch):
    monkeypatch.setattr("dmatorch.system.hardware._physics._CHUNK", 7 * N * N)
    F, W = phases(batch_shape=(2, 3)), 2 * draw(*size)
    alone = DMA(SHAPE, **REAL | {"group_index": None})(F).weights
    feed = DMA(SHAPE, **REAL)(F).weights / alone * M
    impedance = torch.diag_embed(1 / alone) - W.unsqueeze(-3)
    currents = np.linalg.solve(impedance.numpy(), feed.numpy()[..., None])[..., 0]
    dma = DMA(SHAPE, **REAL, coupling=W)
    assert np.allclose(dma(F).weights * M.expand(1, N), currents)
    assert np.allclose(dma(F[1, 2]).weights * M, currents[1, 2])


def test_an_admittance_model_converts_as_the_manual_says():
    Y, b = draw(N, N) + torch.diag(4 + draw(N, seed=2)), draw(N, seed=3)
    g = Y.diagonal().real
    f, W, m = 1j * g / Y.diagonal(), (1j * Y / g[:, None]).fill_diagonal_(0), b / g
    amplitudes = DMA(SHAPE, waveguide=m, coupling=W)(f[None]).weights * m
    assert torch.allclose((f - 0.5j).abs(), torch.tensor(0.5).double())
    assert torch.allclose(Y @ amplitudes[0], 1j * b)


def test_the_passive_model_conserves_energy():
    """What the feed loses leaves through both ends of the guide, or is radiated, or is heat."""
    kappa, eta, spacing = 0.3, 0.5, (0.4, 0.25)
    m = waveguide_response(SHAPE, attenuation=0, dtype=torch.complex128)
    dma = DMA(SHAPE, spacing=spacing, waveguide=m, coupling=(kappa, eta))
    x = (dma(phases()).weights * m).numpy()
    guides, wave = x.reshape(-1, *SHAPE), m.numpy().reshape(SHAPE)
    forward = 1 + 1j * kappa * (guides * wave.conj()).sum(-1)
    backward = 1j * kappa * (guides * wave).sum(-1)
    # The far field, summed over a sphere whose pole is the dipoles' axis.
    u, du = np.polynomial.legendre.leggauss(40)
    v = np.sqrt(1 - u**2)[:, None] * np.cos(np.arange(80) * math.tau / 80)
    d, l = np.divmod(np.arange(N), SHAPE[1])
    paths = spacing[1] * l * u[:, None, None] + spacing[0] * d * v[..., None]
    pattern = np.abs(np.exp(1j * math.tau * paths) @ x.T) ** 2
    radiated = 0.75 * (du * (1 - u**2)) @ pattern.mean(1)
    heat = (1 - kappa - eta) * (np.abs(x) ** 2).sum(-1)
    left = (np.abs(forward) ** 2 + np.abs(backward) ** 2).sum(-1)
    assert np.allclose(left + 2 * kappa * (eta * radiated + heat), SHAPE[0])


def test_a_lossy_guide_couples_as_it_decays():
    W = DMA(SHAPE, waveguide=3j * M, coupling=(0.4, 0)).coupling_matrix
    assert W[2, 0].item() == pytest.approx(0.4j * np.exp(-(6 + 827j) * 2 * 0.00535))
    assert torch.equal(W, W.T)
    assert not W.diagonal().any()
    assert not W[:3, 3:].any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_off_elements_and_nulls_stay_finite(dtype):
    F, m = phases().to(dtype), M.clone()
    F[0], F[:, 1], m[2], m[4] = 0, 0, 0, 1e-30
    shares, Q = torch.tensor([0.3, 0.5]), torch.tensor(50.0)
    inputs = [value.requires_grad_() for value in (F, m, shares, Q)]
    dma = DMA(SHAPE, **REAL | {"waveguide": m, "quality_factor": Q}, coupling=shares)
    weights = dma(F).weights
    assert weights.dtype == dtype
    assert weights.abs().max() < 10
    assert not weights[:, 0].any()
    assert all(g.isfinite().all() for g in torch.autograd.grad(weights.abs().sum(), inputs))


def test_first_and_second_derivatives_are_exact():
    def coupled(F, coupling, Q):
        options = REAL | {"frequencies": BAND[:2], "quality_factor": Q}
        return DMA(SHAPE, **options, coupling=coupling)(F).weights

    for coupling in (draw(N, N), torch.tensor([0.3, 0.5]).double()):
        inputs = [x.requires_grad_() for x in (phases(2), coupling, torch.tensor(30.0).double())]
        assert torch.autograd.gradcheck(coupled, inputs, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(coupled, inputs, fast_mode=True)


def test_a_constant_f_is_solved_once_and_every_change_is_noticed(monkeypatch):
    calls, factorise = [], torch.linalg.lu_factor_ex
    monkeypatch.setattr(torch.linalg, "lu_factor_ex", lambda A: calls.append(1) or factorise(A))
    F, dma = phases(), DMA(SHAPE, **REAL, coupling=draw(N, N))
    first = dma(F).weights.clone()
    dma(F).weights.zero_()
    assert torch.equal(dma(F.clone()).weights, first)
    assert len(calls) == 1
    dma.coupling.zero_()
    assert torch.allclose(dma(F).weights, DMA(SHAPE, **REAL)(F).weights)


def test_a_measured_table_acts_as_the_resonance_that_it_sampled():
    hertz = CARRIER * torch.linspace(0.95, 1.05, 100, dtype=torch.float64)
    resonances = CARRIER * torch.tensor([0.97, 0.99, 1.0, 1.02]).double()
    options = REAL | {"coupling": (0.3, 0.5)}
    table = {"measured": oscillator(hertz[:, None], resonances), "measured_frequencies": hertz}
    dma = DMA(SHAPE, **options | {"quality_factor": None}, **table)
    F = dma.beamformer(4, generator=seeded())().detach()
    assert torch.allclose(dma(F).weights, DMA(SHAPE, **options)(F).weights, atol=2e-4)
    assert torch.allclose(dma.ideal().table, oscillator(CARRIER, resonances), atol=1e-4)


def test_each_element_takes_its_own_response_and_gradients_pass():
    responses = nn.Parameter(draw(4, N))
    dma = DMA(SHAPE, bits=2).replace(responses=responses)
    beamformer = dma.beamformer(8, generator=seeded())
    weights, states = dma(beamformer()).weights, beamformer.indices
    assert torch.equal(dma.states(beamformer()), states)
    assert torch.allclose(weights, responses.gather(0, states).to(weights), atol=1e-6)
    weights.real.sum().backward()
    assert torch.equal(responses.grad.real, nn.functional.one_hot(states, 4).sum(0).T.double())
    assert (beamformer.points.grad[..., 0] == 1).all()


@pytest.mark.parametrize("limit", [{"bits": 2}, {"arc": (-1, 1)}, {"table": [0, 0.5j]}])
def test_weights_beyond_the_elements_limits_are_refused(limit):
    dma = DMA(SHAPE, **limit)
    F = dma.beamformer(8, generator=seeded())()
    assert torch.equal(dma(F).weights, F)
    with pytest.raises(ValueError, match="cannot take"):
        dma(phases())


def test_a_receiver_recovers_the_channel_through_it():
    dma = DMA((4, 4), frequencies=BAND[:1].repeat(8) + 1e8 * torch.arange(8), quality_factor=50)
    dma = dma.replace(coupling=(0.3, 0.5), num_chains=2, element_noise=0.5)
    receiver = DMAParafacReceiver(dma.beamformer(16, generator=seeded()), rank_one=True, dma=dma)
    frames = Scenario().draw(3, generator=seeded())
    estimate = receiver(transmit(*frames, receiver.sensing), frames.symbols[:, :1])
    assert torch.allclose(estimate.effective_channel, frames.effective_channel, atol=1e-3)


def test_its_record_and_its_copies_are_the_same_array():
    dma = DMA(SHAPE, **REAL, coupling=nn.Parameter(draw(N, N)), bits=1, responses=draw(2, N))
    torch.save(dma._arguments(), file := io.BytesIO())
    rebuilt = DMA._blank(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    rebuilt.load_state_dict(dma.state_dict())
    F = dma.beamformer(3, generator=seeded())()
    for other in (rebuilt, copy.deepcopy(dma), dma.replace(table=dma.table)):
        assert torch.equal(other(F).weights, dma(F).weights)


def test_the_result_follows_f_and_not_the_default_device():
    options = REAL | {"coupling": (0.3, 0.5), "bits": 2, "element_noise": 1.0}
    F = DMA(SHAPE, **options).beamformer(3, generator=seeded())()
    expected = DMA(SHAPE, **options)(F).weights
    with torch.device("meta"):
        dma = DMA(SHAPE, **options)
        assert torch.equal(dma(F).weights, expected)
        assert dma(dma.beamformer(3)()).weights.is_meta
        assert not dma.beamformer(3, generator=seeded())().is_meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": [-1e6, 1e6]}, "not offsets"),
        ({"frequencies": [27.9, 28.1]}, "in hertz"),
        ({"frequencies": [15e9]}, "carrier_frequency = 2.8e"),
        ({"coupling": (0.6, 0.5)}, "sum to at most 1"),
        ({"coupling": torch.eye(5)}, r"\(6, 6\)"),
        ({"quality_factor": [1e300] * 6}, "too large"),
        ({"quality_factor": 0}, "above 0"),
        ({"waveguide": [0] * 6}, "all zero"),
        ({"waveguide": [math.nan] * 6}, "finite"),
        ({"bits": 2, "arc": (0, 1)}, "one kind of limit"),
        ({"responses": draw(2, N)}, "give bits"),
        ({"num_chains": 4}, "divide"),
        ({"measured": draw(2, 2), "measured_frequencies": [28.1e9, 29e9]}, "does not cover"),
        ({"shape": (1000, 1000)}, "too large"),
        ({"shape": (100, 100), "coupling": (0.1, 0.1)}, "too large"),
    ],
)
def test_a_wrong_description_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        DMA(**{"shape": SHAPE} | options)


def test_checking_q_takes_no_derivative_that_old_versions_of_torch_lack(monkeypatch):
    def aminmax(tensor):
        assert forward_ad.unpack_dual(tensor).tangent is None
        return tensor.min(), tensor.max()

    def weights(Q):
        return DMA(SHAPE, frequencies=BAND, quality_factor=Q)(phases()).weights

    monkeypatch.setattr(torch.Tensor, "aminmax", aminmax)
    Q = torch.tensor(30.0, dtype=torch.float64)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(weights(forward_ad.make_dual(Q, Q / Q))).tangent
    assert torch.allclose(slope, (weights(Q + 1e-4) - weights(Q - 1e-4)) / 2e-4)
