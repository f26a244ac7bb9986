import math
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import dmatorch
from dmatorch.cli import main
from dmatorch.files import read_array, read_weights, write_arrays
from dmatorch.receivers.calibration import waveguide_nmse
from dmatorch.system.channels import ClusteredChannels, IIDChannels, steering_vector

SHAPE = (3, 4)
M = dmatorch.waveguide_response(SHAPE)


def estimate(folder, name, H, generator):
    F = dmatorch.LorentzianBeamformer(24, 12, generator=generator)().detach()
    s = dmatorch.Scenario().frames_for(H, generator=generator).symbols
    y = dmatorch.transmit(H, M, s, F, noise_variance=0.02, generator=generator)
    y[0] = 0
    capture = folder / f"capture_{Path(name).stem}.npz"
    write_arrays(capture, {"Y": y, "F": F, "pilots": 1})
    assert main(["estimate", str(capture), "--out", str(folder / name)]) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("results"), torch.Generator().manual_seed(0)
    for name in ("a.mat", "b.npz"):
        estimate(folder, name, ClusteredChannels(SHAPE).sample(200, generator=generator), generator)
    iid = IIDChannels(num_elements=12).sample(200, generator=generator)
    estimate(folder, "iid.npz", iid, generator)
    horn = iid[:20, :, :1] * steering_vector(SHAPE, math.radians(20), math.radians(-10))
    estimate(folder, "horn.npz", horn, generator)
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return run


def error_db(path):
    """Up to one complex scale only, so a wrong ramp counts."""
    m = read_weights(path, ("waveguide", "m"), ndim=1)
    return 10 * math.log10(1 - abs(torch.vdot(m, M)) ** 2 / (m.norm() * M.norm()) ** 2)


def test_several_results_give_m_a_plot_and_an_honest_error(run):
    done = run("calibrate a.mat b.npz --shape 3 4 --quiet")
    m = read_weights("a_waveguide.mat", ("waveguide", "m"), ndim=1)
    true_db = 10 * math.log10(waveguide_nmse(m, M, shape=SHAPE))
    assert true_db < -30
    assert float(re.search(r"NMSE +(\S+)", done.out)[1]) == pytest.approx(true_db, abs=5)
    assert "398 used, 2 skipped" in done.out
    assert done.err == ""
    assert Path("a_waveguide.png").read_bytes().startswith(b"\x89PNG")
    assert error_db("a_waveguide.mat") > -10
    done = run("estimate capture_a.npz --waveguide a_waveguide.mat --out h.npz", status=1)
    assert "unknown phase ramp" in done.err


def test_a_known_direction_measures_the_ramps_and_beta(run):
    out = run("calibrate a.mat --shape 3 4 --pitch .00535 --known-direction horn.npz 20 -10").out
    assert error_db("a_waveguide.mat") < -30
    for name, truth in (("alpha", 6), ("beta", 827)):
        value, error = map(float, re.search(rf"{name} +(\S+).* error ([\d.]+)", out).groups())
        assert abs(value - truth) < 3 * error < 6


def test_the_nominal_model_sets_the_ramps_and_measures_no_beta(run):
    out = run("calibrate a.mat --shape 3 4 --pitch .00535 --nominal 6 827 --out m.npz").out
    assert error_db("m.npz") < -30
    assert re.search(r"beta +unknown", out)
    assert run("estimate capture_a.npz --waveguide m.npz --out h.npz --quiet").err == ""
    G, H = (read_array("h.npz", name) for name in ("effective_channel", "H"))
    assert (H * M - G).norm() < 0.05 * G.norm()


def test_doubts_are_passed_on(run):
    np.savez("doubted.npz", **dict(np.load("b.npz")) | {"warnings": "F is off"})
    done = run("calibrate doubted.npz --shape 3 4 --pitch .00535 --nominal 6 827 --out m.npz")
    assert "F is off" in done.err
    assert "DOUBTFUL" in done.out
    assert "F is off" in run("estimate capture_a.npz --waveguide m.npz --out h.npz").err


def test_a_wrong_shape_is_not_passed_off_as_good(run, capsys):
    status = main(["calibrate", "a.mat", "--shape", "4", "3", "--out", "m.npz"])
    assert status == 1 or "m is rough" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("iid.npz", "do not determine"),
        ("prior.npz", "made with a prior"),
        ("a.mat --known-direction prior.npz 0 0", "made with a prior"),
        ("a.mat --known-direction b.npz 0 0", "one direction"),
        ("a.mat --known-direction horn.npz up 0", "finite number"),
        ("capture_a.npz", "not a result"),
        ("a.mat ./a.mat", "given twice"),
        ("a.mat --shape 4 4", "N = 12"),
        ("a.mat --nominal 6 827", "--pitch"),
        ("a.mat --out a.mat", "overwrite"),
    ],
)
def test_refusals_write_nothing(run, flags, cause):
    np.savez("prior.npz", **dict(np.load("b.npz")) | {"prior": "LearnedPrior"})
    err = run(f"calibrate --quiet --shape 3 4 --out no.npz {flags}", status=1).err
    assert cause in err
    assert err.count("\n") == 1
    assert not list(Path().glob("no.*"))


def test_weak_elements_are_named_and_the_papers_step_is_refused_in_noise(run):
    assert run("estimate capture_b.npz --method als --out als.npz --quiet").err == ""
    assert run("calibrate als.npz --shape 3 4 --out m.npz --quiet").err == ""
    generator = torch.Generator().manual_seed(1)
    H, F = (
        ClusteredChannels(SHAPE).sample(300, generator=generator),
        read_array("capture_b.npz", "F"),
    )
    lossy = dmatorch.waveguide_response(SHAPE, attenuation=143.0)
    y = dmatorch.transmit(H, lossy, H.new_ones(10), F, noise_variance=0.8, generator=generator)
    write_arrays("lossy.npz", {"Y": y, "F": F, "pilots": 1})
    run("estimate lossy.npz --out closed.npz")
    err = run("calibrate closed.npz --shape 3 4 --out m.npz").err
    assert "3, 7, 11 are weaker than their noise" in err
    assert "ALS" not in err
    for method in ("als", "unrolled"):
        np.savez("als.npz", **dict(np.load("closed.npz")) | {"receiver": method})
        assert "ALS" in run("calibrate als.npz --shape 3 4 --out m.npz", status=1).err
