"""Joint detection against a literal sum over the hypotheses, and the decoder in the loop."""

import itertools

import pytest
import torch

from dmatorch import (
    PSK,
    QAM,
    LorentzianBeamformer,
    OFDMReceiver,
    ResourceGrid,
    Scenario,
    Sensing,
    nmse_db,
    simulate,
)
from dmatorch.analysis import bit_information
from dmatorch.receivers._ofdm import _detection
from dmatorch.receivers._ofdm._detection import Gaussian, Likelihood, joint_llrs
from dmatorch.system import LDPCCode, designs
from dmatorch.system.channels import ClusteredChannels, import_sionna
from tests.helpers import distance, seeded

CHAINS = Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4)
STANDARD = QAM(16, labels="38.211")


def mimo(constellation, U, count=6):
    """Samples and channels in unit noise, their likelihood, and priors on the bits."""
    H = torch.randn(count, 5, U, dtype=torch.complex128, generator=seeded())
    y = H @ constellation.sample((count, U, 1), generator=seeded(1), dtype=H.dtype)
    y = y + torch.randn(y.shape, dtype=y.dtype, generator=seeded(2))
    prior = torch.randn(count, U, constellation.bits_per_symbol, generator=seeded(3)).double()
    return y, H, Likelihood(H.mH @ H, (H.mH @ y).squeeze(-1)), prior


def literal_llrs(y, H, constellation, prior):
    labels = torch.tensor(list(itertools.product(range(constellation.order), repeat=H.shape[-1])))
    s = constellation.modulate(labels, dtype=H.dtype)
    bits = constellation.bits(s)
    logits = -(y - H @ s.mT).abs().square().sum(1) + (prior[:, None] * bits).sum((2, 3))
    one, zero = ((logits[..., None, None] + (bits == b).log()).logsumexp(1) for b in (1, 0))
    return one - zero


@pytest.mark.parametrize(("constellation", "U"), [(QAM(16), 3), (STANDARD, 2), (PSK(8), 3)])
def test_few_hypotheses_are_weighed_exactly(constellation, U):
    y, H, likelihood, prior = mimo(constellation, U)
    found = joint_llrs(likelihood, None, constellation, prior)
    assert torch.allclose(found, literal_llrs(y, H, constellation, prior), atol=1e-6)


@pytest.mark.parametrize("constellation", [QAM(64), STANDARD, PSK(8)])
def test_one_users_soft_bits_take_a_prior(constellation):
    y, H, (gram, filtered), prior = mimo(constellation, 1)
    found = constellation.llrs(filtered / gram[..., 0], 1 / gram[..., 0].real, prior=prior)
    assert torch.allclose(found, literal_llrs(y, H, constellation, prior))


def test_larger_groups_come_closer_to_exact_detection(monkeypatch):
    y, H, likelihood, prior = mimo(QAM(4), 5, 100)
    unknown = Gaussian(torch.zeros_like(likelihood.filtered), torch.ones(100, 5).double())
    exact, gaps = literal_llrs(y, H, QAM(4), 0 * prior).sigmoid(), []
    for most in (4**2, 4**3, 4**4):
        monkeypatch.setattr(_detection, "_MOST_IN_A_GROUP", most)
        gaps.append((joint_llrs(likelihood, unknown, QAM(4), None).sigmoid() - exact).abs().mean())
    assert 0.1 > gaps[0] > 1.2 * gaps[1] > 1.5 * gaps[2]


def test_training_keeps_no_hypotheses():
    _, _, (gram, filtered), _ = mimo(QAM(16), 3, 500)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.numel()) or x, lambda x: x
    ):
        llrs = joint_llrs(Likelihood(gram, filtered.requires_grad_()), None, QAM(16), None)
    assert llrs.requires_grad
    assert sum(sizes) < 500 * 4096 / 20


def coded_link(U, snr_db, B, constellation=STANDARD):
    pytest.importorskip("sionna")
    grid = ResourceGrid.block(U, 8)
    code = LDPCCode(grid, constellation)
    scenario = Scenario(channels=ClusteredChannels((4, 4)), grid=grid, constellation=constellation)
    frames = scenario.draw(B, generator=seeded())
    frames = frames._replace(symbols=code.fill(frames.symbols))
    receiver = OFDMReceiver(CHAINS, grid, 3, constellation=constellation)
    return receiver, code, frames, simulate(frames, CHAINS, snr_db, generator=seeded(1)).y


@torch.no_grad()
@pytest.mark.parametrize(
    ("U", "snr_db", "constellation"), [(1, -3, QAM(16)), (3, -1, QAM(16)), (5, 1, STANDARD)]
)
def test_decoded_data_improve_channels_and_bits(U, snr_db, constellation):
    receiver, code, frames, y = coded_link(U, snr_db, 24 // U, constellation)
    plain, looped = receiver(y), receiver(y, decoder=code)
    errors = [nmse_db(e.effective_channel, frames.effective_channel) for e in (plain, looped)]
    bits = [
        bit_information(e.llrs, frames.symbols, constellation, code.grid) for e in (plain, looped)
    ]
    assert errors[1] < errors[0] - 0.5
    assert bits[1].mean() > bits[0].mean()


@torch.no_grad()
def test_sionnas_decoder_works_as_it_is_and_frames_stay_independent():
    receiver, code, _, y = coded_link(2, -2, 3)
    ldpc = import_sionna().fec.ldpc
    encoder = ldpc.LDPC5GEncoder(192, 384, num_bits_per_symbol=4)
    decoder = ldpc.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, num_iter=10)
    y[0], y[2] = torch.nan, 1e10 * y[2]
    among = receiver(y.unsqueeze(0), decoder=decoder)
    assert among.valid.tolist() == [[False, True, True]]
    assert distance(among.llrs[0, 1], receiver(y[1], decoder=code).llrs) < 1e-2
    with pytest.raises(ValueError, match="return_infobits=False; got"):
        receiver(y, decoder=ldpc.LDPC5GDecoder(encoder))
    with pytest.raises(ValueError, match="not decided bits"):
        receiver(y, decoder=ldpc.LDPC5GDecoder(encoder, return_infobits=False))


def test_the_loop_trains_end_to_end():
    _, code, frames, _ = coded_link(2, 0, 2)
    beamformer = LorentzianBeamformer(32, 16, generator=seeded())
    receiver = OFDMReceiver(beamformer, code.grid, 2, constellation=STANDARD)
    gradients = []
    for decoder in (code, lambda llrs: code(llrs.detach())):
        y, _ = simulate(frames, receiver.training_matrix, -3, generator=seeded(1))
        loss = -bit_information(
            receiver(y, decoder=decoder).llrs, frames.symbols, STANDARD, code.grid
        )
        gradients.append(torch.autograd.grad(loss.mean(), list(receiver.parameters())))
    for through, around in zip(*gradients, strict=True):
        assert through.isfinite().all()
        assert not torch.equal(through, around)


@torch.no_grad()
def test_a_decoder_sees_the_documented_bits_and_its_faults_are_named():
    grid, seen = ResourceGrid.block(2, 4, 6), []
    frames = Scenario(channels=ClusteredChannels((4, 4), num_subcarriers=4), grid=grid).draw(
        6, generator=seeded()
    )
    y = simulate(frames, CHAINS, 0, generator=seeded(1)).y.unflatten(0, (2, 3))
    receiver = OFDMReceiver(CHAINS, grid, 1)
    receiver(y, decoder=lambda llrs: seen.append(llrs) or llrs)
    first = OFDMReceiver(CHAINS, grid, 0)(y).llrs[..., ~grid.mask, :].flatten(-2)
    assert torch.allclose(seen[0], first.clamp(-15, 15), atol=1e-4)
    assert receiver(y, decoder=lambda llrs: llrs.sign() * torch.inf).llrs.isfinite().all()
    with pytest.raises(ValueError, match=r"shape that it was given, \(2, 3, 2, 64\)"):
        receiver(y, decoder=lambda llrs: llrs[..., ::2])
    with pytest.raises(ValueError, match="decoder returned NaN"):
        receiver(y, decoder=lambda llrs: llrs * torch.nan)
    with pytest.raises(TypeError, match="decoder must return a tensor"):
        receiver(y, decoder=lambda llrs: (llrs, None))
