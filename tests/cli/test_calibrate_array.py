"""`dmatorch calibrate --array`, and the same from Python."""

import math
import re
from pathlib import Path

import pytest
import torch

import dmatorch
from dmatorch.cli import main
from dmatorch.files import read_array, write_arrays
from dmatorch.files.hardware import read_dma, write_dma
from dmatorch.system.channels import ClusteredChannels, IIDChannels, steering_vector
from dmatorch.system.hardware import DMA
from dmatorch.workflows import KnownDirection, calibrate_array

SHAPE, N = (2, 4), 8
NOMINAL = DMA(SHAPE, waveguide=dmatorch.waveguide_response(SHAPE), bits=2)


def faulty(generator, **changes):
    errors = torch.randn(5, N, dtype=torch.complex64, generator=generator)
    responses = NOMINAL.table[:, None] + 0.15 * errors[:4]
    m = NOMINAL.waveguide * (0.3 * errors[4]).exp()
    return NOMINAL.replace(**{"responses": responses, "waveguide": m} | changes)


def receive(true, H, F, generator, noise=0.02):
    s = dmatorch.QAM(4).sample((len(H), 6), generator=generator)
    s[:, 0] = 1
    return dmatorch.transmit(
        H, true.waveguide, s, true(F), noise_variance=noise, generator=generator
    )


def capture(true, generator, noise=0.02):
    H = ClusteredChannels(SHAPE).sample(200, generator=generator)
    F = NOMINAL.beamformer(24, generator=generator)().detach()
    return receive(true, H, F, generator, noise), F, H


def beam_error_db(model, true):
    """How far the model's response to new states is from the truth, up to one complex scale."""
    F = NOMINAL.beamformer(100, generator=torch.Generator().manual_seed(9))().detach().cdouble()
    a, b = ((dma(F).weights * dma.waveguide).flatten() for dma in (model, true))
    return 10 * math.log10(1 - (torch.vdot(a, b).abs() / a.norm() / b.norm()) ** 2)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_dma(NOMINAL, "array.yaml")

    def run(line, status=0):
        found = main(line.split())
        done = capsys.readouterr()
        assert found == status, done.err
        return done

    return run


def test_captures_give_a_description_that_estimate_takes(run, generator):
    true = faulty(generator)
    true.responses[:, 5] = true.responses[1, 5]
    for name in ("a.mat", "b.npz"):
        y, F, H = capture(true, generator)
        write_arrays(name, {"Y": y, "F": F, "pilots": 1})
    assert "calibrate" in run("estimate b.npz --array array.yaml --out r.npz").err

    done = run("calibrate a.mat b.npz --array array.yaml --learn elements waveguide --quiet")
    assert re.search(r"stuck or dead +n = 5,", done.out)
    assert "400 used" in done.out
    assert Path("array_fitted.png").read_bytes().startswith(b"\x89PNG")
    assert run("estimate b.npz --array array_fitted.yaml --out r.npz").err == ""
    new = NOMINAL.beamformer(100, generator=generator)().detach()
    predicted = read_dma("array_fitted.yaml")(new).apply(read_array("r.npz", "effective_channel"))
    truth = true(new).apply(H * true.waveguide)
    assert (predicted - truth).norm() < 0.03 * truth.norm()


def test_with_a_known_direction_the_whole_array_is_found(run, generator):
    true = faulty(generator, coupling=(0.25, 0.55))
    y, F, _ = capture(true, generator, noise=0.2)
    horn = steering_vector(SHAPE, math.radians(20), math.radians(-10)).expand(20, 8, N)
    write_arrays("a.npz", {"Y": y, "F": F})
    write_arrays("horn.npz", {"Y": receive(true, horn, F, generator), "F": F})
    done = run("calibrate a.npz --array array.yaml --known-direction horn.npz 20 -10 --out f.yaml")
    assert "coupling, elements, waveguide" in done.out
    assert beam_error_db(NOMINAL, true) > -10
    assert beam_error_db(read_dma("f.yaml"), true) < -24


def test_frames_with_other_data_on_each_subcarrier_serve_too(generator):
    true = faulty(generator)
    y, F, _ = capture(true, generator)
    y = y * dmatorch.QAM(4).sample((*y.shape[:-1], 1), generator=generator)
    horn = receive(true, steering_vector(SHAPE, 0.3, 0.1).expand(20, 8, N), F, generator)
    direction, learn = KnownDirection(horn, 0.3, 0.1), ["elements", "waveguide"]
    found = calibrate_array(NOMINAL, y, F, learn=learn, known_direction=direction)
    assert beam_error_db(found.dma, true) < -28


def test_an_array_that_is_as_described_stays_so_and_an_open_m_is_reported(generator):
    y, F, _ = capture(NOMINAL, generator)
    found = calibrate_array(NOMINAL, [y], [F], learn=["elements", "waveguide"])
    assert (found.fitted, found.doubts, found.stuck) == ({}, (), ())
    assert found.dma.waveguide.equal(NOMINAL.waveguide)
    y = receive(faulty(generator), IIDChannels(8, N).sample(100, generator=generator), F, generator)
    found = calibrate_array(NOMINAL, y, F, learn=["elements", "waveguide"])
    assert list(found.fitted) == ["responses"]
    assert "m was not calibrated" in found.doubts[0]
    with pytest.raises(TypeError, match="read twice"):
        calibrate_array(NOMINAL, iter([y]), F)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("short.npz --array array.yaml", "record at least 10"),
        ("a.npz ./a.npz --array array.yaml", "given twice"),
        ("a.npz --array array.yaml --out array.yaml", "overwrite"),
        ("a.npz --array array.yaml --out no.npz", ".yaml"),
        ("a.npz --array array.yaml --shape 4 2", "--shape contradicts"),
        ("a.npz --array array.yaml --spacing 0.25", "spacing contradicts"),
        ("a.npz --array array.yaml --learn quality-factor", "frequencies"),
        ("a.npz --array bare.yaml --learn waveguide", "known direction"),
        ("a.npz --shape 2 4", "give --array"),
        ("a.npz --shape 2 4 --learn elements", "need --array"),
        ("a.npz", "--array FILE for captures"),
    ],
)
def test_refusals_write_nothing(run, generator, flags, cause):
    y, F, _ = capture(NOMINAL, generator)
    write_arrays("a.npz", {"Y": y[:20], "F": F})
    write_arrays("short.npz", {"Y": y[:20, ..., :N], "F": F[:N]})
    write_dma(DMA(SHAPE), "bare.yaml")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run(f"calibrate {flags}", status=1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
