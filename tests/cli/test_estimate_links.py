"""`dmatorch estimate` beyond the paper's link: chains, real elements, short sequences and OFDM."""

from pathlib import Path

import numpy as np
import pytest
import torch

import dmatorch
from dmatorch import QAM, OFDMReceiver, ResourceGrid, Scenario, Sensing, simulate
from dmatorch.files.hardware import write_dma
from dmatorch.system.channels import ClusteredChannels
from dmatorch.system.hardware import DMA

M = dmatorch.waveguide_response((4, 4))
BAND = torch.linspace(27.7e9, 28.3e9, 8, dtype=torch.float64)


def weights(*shape):
    generator = torch.Generator().manual_seed(1)
    return (1j + torch.randn(shape, dtype=torch.complex64, generator=generator).sgn()) / 2


def send(sensing, count=8, snr_db=30, **scenario):
    generator = torch.Generator().manual_seed(0)
    frames = Scenario(**{"waveguide": M} | scenario).draw(count, generator=generator)
    return frames, simulate(frames, sensing, snr_db, generator=generator).y


def nmse_db(done, frames):
    G = frames.effective_channel.numpy()
    return 20 * np.log10(np.linalg.norm(done.result["effective_channel"] - G) / np.linalg.norm(G))


def test_an_axis_of_subcarriers_is_declared_and_never_guessed(run):
    F = weights(8, 32, 16)
    frames, y = send(Sensing(F, per_subcarrier=True))
    assert "one a frame or one a subcarrier" in run(status=1, Y=y, F=F, pilots=1).err
    assert "state its axes" in run(status=1, Y=y[:5], F=F, pilots=1).err
    for done in (
        run("--f-axes NKP --method rank-one", Y=y, F=F.permute(2, 0, 1), pilots=1),
        run(Y=y, F=F, pilots=1, per_subcarrier=1),
        run("--axes KTPB", Y=y.movedim(0, -1), F=F.movedim(0, -1), pilots=1, per_subcarrier=1),
    ):
        assert (done.err, nmse_db(done, frames) < -28) == ("", True)
        assert (done.result["per_subcarrier"], done.result["format_version"]) == (1, 3)
    assert "subcarrier" in run("--axes KTPB --method als", status=1).err


def test_a_reference_for_each_subcarrier_does_not_pass_for_one_a_frame(run):
    F = weights(32, 16)
    frames, y = send(F)
    np.save("row.npy", frames.channel[0])
    assert "as many subcarriers" in run("--reference-row row.npy", status=1, Y=y, F=F, pilots=1).err
    np.save("row.npy", frames.channel[:, :1])
    done = run("--reference-row row.npy")
    assert (done.err, np.median(abs(done.result["m"] - M.numpy())) < 0.05) == ("", True)


def test_pilots_for_each_frame_and_another_mask_make_no_grid(run):
    F = weights(32, 16)
    frames, y = send(F, count=3)
    assert run(Y=y, F=F, pilots=frames.symbols[:, :2], mask=np.ones(16)).err == ""


def test_chains_and_noise_at_the_elements(run):
    F = weights(8, 16) * torch.logspace(-1, 0, 8)[:, None]
    sensing = Sensing(F, num_chains=4, chain_noise=0.01, element_noise=1.0, waveguide=M)
    frames, y = send(sensing)
    np.save("m.npy", M)
    assert "--chains" in run(status=1, Y=y, F=F, pilots=1).err
    plain = run("--chains 4")
    noise = "--chain-noise 0.01 --element-noise 1 --waveguide m.npy"
    for done in (
        run(f"--chains 4 {noise}"),
        run(f"--axes BKTCP {noise}", Y=y.unflatten(-1, (8, 4)).mT, F=F, pilots=1),
        run(
            "--waveguide m.npy", Y=y, F=F, pilots=1, num_chains=4, chain_noise=0.01, element_noise=1
        ),
    ):
        assert (done.err, nmse_db(done, frames) < nmse_db(plain, frames) - 1) == ("", True)
        assert done.result["noise_variance"].mean() == pytest.approx(2e-3, rel=0.05)


def test_the_geometric_prior_needs_no_more_than_the_shape(run):
    F, m = weights(24, 64), dmatorch.waveguide_response((4, 16), pitch=0.002675)
    channels = ClusteredChannels((4, 16), spacing=(0.5, 0.25))
    frames, y = send(F, snr_db=20, channels=channels, waveguide=m)
    assert "--prior geometric --shape D L" in run(status=1, Y=y, F=F, pilots=1).err
    done = run("--prior geometric --shape 4 16 --spacing 0.5,0.25 --qam 64")
    assert (done.err, done.result["prior"]) == ("", "GeometricPrior")
    assert nmse_db(done, frames) < -10  # Least squares leaves 40 of 64 dimensions: -2 dB.
    assert "predicted NMSE" in done.out
    assert "not --shape 4 4" in run("--prior geometric --shape 4 4", status=1).err


def test_a_poor_estimate_is_pointed_out(run):
    F = weights(16, 16)
    frames, y = send(F, snr_db=0)
    done = run(Y=y, F=F, pilots=1)
    assert nmse_db(done, frames) > -6
    assert "the estimate is poor" in done.err
    assert (done.result["warnings"], "poor" in done.result["doubts"].item()) == ("", True)


def test_a_described_array_is_estimated_through(run):
    dma = DMA((4, 4), waveguide=M, frequencies=BAND, quality_factor=50, coupling=(0.3, 0.5), bits=2)
    beamformer = dma.beamformer(32, generator=torch.Generator().manual_seed(0))
    F = beamformer().detach()
    frames, y = send(dma(F), count=6)
    write_dma(dma, "a.yaml")
    dmatorch.save_receiver(dmatorch.DMAParafacReceiver(beamformer, rank_one=True, dma=dma), "rx.pt")
    assert "describe it with --array" in run(status=1, Y=y, F=F, pilots=1).err
    for done in (
        run("--array a.yaml"),
        run("--receiver rx.pt"),
        run("--array a.yaml --values states", Y=y, F=beamformer.indices, pilots=1),
        run("--array a.yaml", Y=y, F=F.expand(6, -1, -1), pilots=1),
    ):
        assert (done.err, nmse_db(done, frames) < -28) == ("", True)
        assert abs(done.result["commanded_F"] - F.numpy()).max() < 1e-6
    assert "(8, 32, 16)" in run("--array a.yaml", status=1, Y=y[:, :4], F=F, pilots=1).err
    flags = "--array a.yaml --values states"
    assert "from 0 to 3" in run(flags, status=1, Y=y, F=beamformer.indices + 1, pilots=1).err


def test_several_users_on_a_grid_with_offsets_and_soft_bits(run):
    grid = ResourceGrid.block(2, 8, pilot_symbols=(0, 1, 7, 8), guard=(1, 0))
    sensing, qam = Sensing(weights(8, 16), num_chains=4), QAM(16, labels="38.211")
    frames, y = send(sensing, snr_db=20, grid=grid, constellation=qam, max_frequency_offset=0.02)
    link = {"F": sensing.weights, "num_chains": 4, "mask": grid.mask}
    assert "--qam" in run(status=1, Y=y, pilots=grid.pilots, **link).err
    assert "add --frequency-offset" in run("--qam 16", status=1).err
    layer = OFDMReceiver(sensing, grid, constellation=qam, frequency_offset=True)
    dmatorch.save_receiver(layer, "rx.pt")
    np.savez("grid.npz", pilots=grid.pilots, mask=grid.mask)
    np.save("m.npy", M)
    flags = "--qam 16 --labels 38.211 --frequency-offset --waveguide m.npy"
    for done in (
        run(flags),
        run(f"{flags} --axes KTPB", Y=y.movedim(0, -1), pilots=grid.pilots.movedim(0, -1), **link),
        run(f"{flags} --grid grid.npz --chains 4", Y=y, F=sensing.weights),
        run("--receiver rx.pt --waveguide m.npy"),
    ):
        r, data = done.result, ~grid.mask.numpy()
        assert (done.err, nmse_db(done, frames) < -22) == ("", True)
        np.testing.assert_allclose(r["frequency_offset"], frames.frequency_offset, atol=1e-3)
        np.testing.assert_allclose(r["decisions"], frames.symbols, atol=1e-6)
        np.testing.assert_allclose(r["H"], frames.channel, atol=0.5)
        assert ((r["llrs"] > 0) == qam.bits(frames.symbols).numpy())[:, :, data].all()
        assert r["noise_variance"].mean() == pytest.approx(0.02, rel=0.05)


def test_the_advice_on_other_data_and_on_an_offset_works(run):
    F = weights(32, 16)
    grid = ResourceGrid.block(1, 8, 10)
    frames, y = send(F, grid=grid, constellation=QAM(16))
    assert "add --ofdm" in run(status=1, Y=y, F=F, pilots=1).err
    assert nmse_db(run("--ofdm --qam 16"), frames) < -28

    frames, y = send(F, constellation=QAM(16))
    y = y * torch.exp(2j * torch.pi * 0.01 * torch.arange(10))[:, None]
    assert "--frequency-offset" in run("--qam 16", status=1, Y=y, F=F, pilots=1).err
    done = run("--frequency-offset --qam 16")
    assert done.err == ""
    np.testing.assert_allclose(done.result["frequency_offset"], 0.01, atol=1e-3)
    np.testing.assert_allclose(done.result["decisions"][:, 0, 3], frames.symbols, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "variables", "cause"),
    [
        ("--shape 4 4", {}, "are for --prior"),
        ("--prior geometric", {}, "needs --shape D L or --array"),
        ("--iterations 3", {}, "--iterations is for"),
        ("--ofdm --qam 4 --method als", {}, "only an OFDMReceiver"),
        ("--f-axes PK", {}, "must have P and N"),
        ("--values states", {"F": np.ones((32, 16))}, "needs the elements' table"),
        ("--axes BKTPC --chains 2", {}, "2 by --chains and 1 by Y's axis C"),
        ("", {"element_noise": -1}, "at least 0"),
        ("", {"pilots": np.ones((8, 10))}, "save the variable mask too"),
        ("--qam 4", {"pilots": np.ones((8, 10)), "mask": np.ones((10, 8))}, "need the axes UKT"),
        ("--qam 4", {"pilots": np.ones((8, 10)), "mask": np.full((8, 10), 2)}, "only 1"),
        ("--qam 4", {"pilots": np.ones((2, 8, 10)), "mask": np.eye(8, 10)}, "tell the 2 users"),
    ],
)
def test_a_mistake_is_named(run, flags, variables, cause):
    F = weights(32, 16)
    done = run(flags, status=1, **{"Y": send(F, count=2)[1], "F": F, "pilots": 1} | variables)
    assert cause in done.err
    assert not Path("r.npz").exists()
