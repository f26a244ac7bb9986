"""`dmatorch estimate` with memory, with paths, and with the decoder in the loop."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import dmatorch
from dmatorch import DMA, QAM, ResourceGrid, Scenario, simulate
from dmatorch.files.hardware import write_dma
from dmatorch.system import LDPCCode, Paths, designs
from dmatorch.system.channels import ClusteredChannels


def nmse_db(result, G, frames=slice(None)):
    found = torch.from_numpy(result["effective_channel"]).to(G.dtype)
    return float(dmatorch.nmse_db(found[frames], G[frames]))


def test_paths_are_written_with_their_errors_and_unknowns_and_drawn(run, generator):
    m = dmatorch.waveguide_response((1, 96), attenuation=0.6)
    dma = DMA((1, 96), waveguide=m, frequencies=28e9 + 6e7 * torch.arange(-4, 4).double())
    truth = Paths(
        azimuth=torch.tensor([0.3, -0.6]) + 0.05 * torch.arange(4)[:, None],
        elevation=torch.zeros(4, 2),
        distance=torch.tensor([4, torch.inf]).expand(4, 2),
        delay=torch.tensor([2e-9, 5e-9]).expand(4, 2),
        gain=torch.tensor([1, 0.5j]).expand(4, 2),
    )
    F = designs.random_phases(24, 96, generator=generator)
    s = torch.ones(4, dtype=F.dtype)
    y = dmatorch.transmit(truth.channel(dma), m, s, F, noise_variance=0.5, generator=generator)
    y[2] = 0
    write_dma(dma, "a.yaml")
    assert "needs m" in run("--prior paths --shape 1 96", status=1, Y=y, F=F, pilots=1).err
    done = run("--prior paths --array a.yaml")
    r, kept = done.result, [0, 1, 3]
    for name, count in (("azimuth", 2), ("delay", 2), ("distance", 1)):
        errors = (r[f"path_{name}"][:, :2] - getattr(truth, name).numpy())[kept, :count]
        assert (abs(errors) < 4 * r[f"path_{name}_error"][kept, :count]).all()
    assert r["path_distance_error"][kept, 0].max() < 0.1
    assert np.isnan(r["path_distance"][:, 1:]).all()
    assert np.isnan(r["path_elevation"]).all()
    assert (r["path_gain"] != 0).sum(1).tolist() == [2, 2, 0, 2]
    assert "6 in all, 3 with a distance" in done.out
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    far = replace(truth, distance=torch.full((4, 2), torch.inf)).channel(dma)
    y = dmatorch.transmit(far[:1], m, s, F, noise_variance=0.5, generator=generator)
    done = run("--prior paths --array a.yaml", Y=y, F=F, pilots=1)
    assert "0 with a distance" in done.out
    assert not done.err


def test_a_user_is_tracked_through_frames_with_their_own_f(run, generator):
    dma = DMA((4, 8), waveguide=dmatorch.waveguide_response((4, 8)))
    scenario = Scenario(channels=ClusteredChannels(dma, speed=0.8), constellation=QAM(16))
    sequence = scenario.draw_sequences(1, 14, generator=generator)
    F = designs.random_phases(14 * 3, 32, generator=generator).reshape(14, 3, 32)
    y = torch.cat(
        [simulate(*sent, 15, generator=generator).y for sent in zip(sequence, F, strict=True)]
    )
    G = torch.cat([frames.effective_channel for frames in sequence])
    y[7] = torch.nan
    write_dma(dma, "a.yaml")
    alone = run("--array a.yaml --prior geometric --qam 16", Y=y, F=F, pilots=1).result
    done = run("--array a.yaml --prior tracking --qam 16")
    assert np.flatnonzero(~done.result["valid"]).tolist() == [7]
    assert "from frame to frame" in done.out
    later = slice(8, None)
    assert nmse_db(done.result, G, later) < min(nmse_db(alone, G, later) - 4, -12)


def test_the_decoder_joins_the_loop_and_its_bits_are_written(run, generator):
    pytest.importorskip("sionna")
    grid, qam = ResourceGrid.block(2, 8), QAM(16)
    code = LDPCCode(grid, qam, 0.5)
    frames = Scenario(grid=grid, constellation=qam).draw(6, generator=generator)
    message = torch.randint(2, (6, 2, code.num_message_bits), generator=generator)
    frames = frames._replace(symbols=code.encode(message))
    F = designs.dft_phases(32, 16)
    y = simulate(frames, F, -3, generator=generator).y
    y[1] = 0
    plain = run("--qam 16", Y=y, F=F, pilots=grid.pilots, mask=grid.mask).result
    r, kept = run("--qam 16 --code-rate 0.5").result, [0, 2, 3, 4, 5]
    assert r["decoded"].all(1).tolist() == r["valid"].tolist() == [b != 1 for b in range(6)]
    np.testing.assert_array_equal(r["bits"][kept], message[kept])
    G = frames.effective_channel
    assert nmse_db(r, G, kept) < nmse_db(plain, G, kept)
    assert "check --code-rate" in run("--qam 16 --code-rate 0.75", status=1).err
