import itertools
import math

import pytest
import torch

from dmatorch import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.analysis import lorentzian_bound, noise_gain
from dmatorch.system.channels import ClusteredChannels, steering_vector
from dmatorch.system.hardware import DMA
from dmatorch.training import _design, design_beamformer
from dmatorch.training._design import DesignError
from tests.helpers import seeded


@pytest.mark.parametrize(
    ("beamformer", "limit_db"),
    [
        (LorentzianBeamformer(32, 16), 0.05),
        (ArcBeamformer(32, 16, arc=(0, math.pi)), 0.3),
        (DiscreteBeamformer.from_bits(32, 16, bits=1), 0.3),
    ],
)
def test_limited_elements_come_close_to_the_lorentzian_bound(beamformer, limit_db, monkeypatch):
    monkeypatch.setattr(_design, "_SWEEPS", 6)
    design_beamformer(beamformer, num_restarts=2)
    assert 0 <= 10 * (noise_gain(beamformer()) / lorentzian_bound(32, 16)).log10() < limit_db


def test_a_tiny_table_design_matches_brute_force():
    table = torch.tensor([0.1 + 0.1j, 0.4 + 0.5j, -0.3 + 0.7j])
    everything = table[torch.tensor(list(itertools.product(range(3), repeat=6)))].reshape(-1, 3, 2)
    beamformer = DiscreteBeamformer(3, 2, table=table)
    design_beamformer(beamformer)
    best = noise_gain(everything).min().item()
    assert noise_gain(beamformer()).item() == pytest.approx(best, rel=1e-4)


def test_one_state_for_one_direction_steers_at_it(generator):
    direction = steering_vector((1, 6), 0.5, 0.0)
    G = torch.randn(400, 2, 1, dtype=torch.complex64, generator=generator) * direction
    beamformer = LorentzianBeamformer(1, 6)
    design_beamformer(beamformer, effective_channels=G)
    best = (direction.sum().abs() + 6) / 2  # Every free half in phase with the constant halves.
    assert (beamformer() @ direction).abs() > 0.95 * best


def test_too_few_states_need_examples():
    with pytest.raises(ValueError, match="needs effective_channels"):
        design_beamformer(LorentzianBeamformer(2, 4))


def least_squares_error_db(sensing):
    gram = sensing.whitened().gram().detach()
    return 10 * torch.linalg.inv(gram).diagonal(dim1=-2, dim2=-1).real.sum(-1).mean().log10()


@pytest.mark.parametrize("limit", [{}, {"arc": (0, 3)}, {"bits": 2}])
def test_a_design_through_the_hardware_beats_one_for_ideal_elements(limit, monkeypatch):
    monkeypatch.setattr(_design, "_STEPS", 60)
    band = 28e9 * torch.linspace(0.98, 1.02, 11)
    physics = {"frequencies": band, "quality_factor": 50, "coupling": (0.3, 0.5)}
    dma = DMA((2, 3), num_chains=2, element_noise=0.2, **physics, **limit)
    ideal, real = (dma.beamformer(4, generator=seeded()) for _ in range(2))
    design_beamformer(ideal, dma=dma.ideal().replace(element_noise=0), num_restarts=2)
    with torch.inference_mode():
        design_beamformer(real, dma=dma, num_restarts=2)
    assert least_squares_error_db(dma(real())) < least_squares_error_db(dma(ideal())) - 0.3


def test_each_chain_is_designed_as_an_array_of_its_own():
    dma, alone = DMA((2, 4), num_chains=2, bits=2), DiscreteBeamformer.from_bits(4, 4, bits=2)
    design_beamformer(both := dma.beamformer(4), dma=dma)
    design_beamformer(alone)
    for half in both().chunk(2, -1):
        assert noise_gain(half).item() == pytest.approx(noise_gain(alone()).item(), rel=0.1)
    with pytest.raises(ValueError, match="P·C = 3·2 < N = 8"):
        design_beamformer(dma.beamformer(3), dma=dma)
    with pytest.raises(ValueError, match="8 elements, and the beamformer 4"):
        design_beamformer(alone, dma=dma)


@pytest.mark.parametrize("P", [2, 6])
@pytest.mark.parametrize(("K", "tolerance"), [(3, 1e-4), (24, 0.02)])
def test_the_error_is_that_of_lmmse_on_each_frequency_mode(P, K, tolerance):
    G = ClusteredChannels((2, 2), num_subcarriers=K).sample(500, generator=seeded())
    G = G.to(torch.complex128) / G.abs().square().mean((1, 2), keepdim=True).sqrt()
    modes = torch.linalg.svd(G.transpose(0, 1).flatten(1), full_matrices=False).U.mH @ G
    C = (torch.einsum("bkn,bkm->knm", modes, modes.conj()) + torch.eye(4)) / 500
    F, noise = torch.randn(P, 4, dtype=G.dtype, generator=seeded()), 2 / 10 / 5
    seen = C @ F.mH @ torch.linalg.solve(F @ C @ F.mH + noise * torch.eye(P), F @ C)
    expected = (C - seen).diagonal(dim1=1, dim2=2).real.sum() / noise
    error = DesignError.of_lmmse(G, (10, 10), 5, 4)(F[None, None]).exp()
    assert error.item() == pytest.approx(expected.item(), rel=tolerance)


def test_a_large_array_takes_gradient_steps_from_its_best_trial_and_shows_them(monkeypatch, capsys):
    monkeypatch.setattr(_design, "_SMALL", 4)
    monkeypatch.setattr(_design, "_AT_ONCE", 1)
    beamformer = LorentzianBeamformer(16, 8)
    design_beamformer(beamformer, num_restarts=3, progress=True)
    assert 10 * (noise_gain(beamformer()) / lorentzian_bound(16, 8)).log10() < 0.05
    assert "Designing F: 100%" in capsys.readouterr().err
    design_beamformer(DiscreteBeamformer.from_bits(4, 2, bits=1))
    assert not capsys.readouterr().err
