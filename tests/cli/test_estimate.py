import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import dmatorch
from dmatorch import QAM, DMAParafacReceiver, Scenario, save_receiver, transmit
from dmatorch.cli import main
from dmatorch.files import read_array
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.workflows._captures import _estimation, _misfits


def simulate(snr_db=30, frames=20, states=32, pilots=1, qam=64, seed=0):
    generator = torch.Generator().manual_seed(seed)
    F = dmatorch.LorentzianBeamformer(states, 16, generator=generator)().detach()
    m = dmatorch.waveguide_response((4, 4))
    scenario = Scenario(waveguide=m, num_pilots=pilots, constellation=QAM(qam))
    H, _, s = scenario.draw(frames, generator=generator)
    variance = dmatorch.nominal_noise_variance(snr_db, 16)
    y = transmit(H, m, s, F, noise_variance=variance, generator=generator)
    return SimpleNamespace(y=y, F=F, H=H, m=m, s=s, G=H * m, variance=variance)


def error(found, truth):
    return np.linalg.norm(found - np.asarray(truth)) / np.linalg.norm(truth)


@pytest.mark.parametrize("method", ["closed-form", "als", "unrolled"])
def test_each_method_recovers_the_truth_in_chunks(run, method, monkeypatch):
    monkeypatch.setattr(_estimation, "_CHUNK_VALUES", 7 * 2560)
    d = simulate(40)
    np.save("m.npy", d.m)
    done = run(f"--method {method} --qam 64 --waveguide m.npy", y=d.y, f=d.F, PILOTS=1)
    r = done.result
    assert done.err == ""
    assert max(error(r["effective_channel"], d.G), error(r["H"], d.H)) < 0.01
    assert 0 < error(r["symbols"], d.s) < 0.01
    np.testing.assert_allclose(r["decisions"], d.s, atol=1e-6)
    np.testing.assert_array_equal(r["F"], d.F)
    made = [r[name].item() for name in ("receiver", "prior", "qam_order", "dmatorch_version")]
    assert made == [method, "none", 64, dmatorch.__version__]


@pytest.mark.parametrize("states", [16, 32])
@pytest.mark.parametrize("snr_db", [0, 10, 40])
def test_good_data_give_the_true_snr_and_no_warning(run, snr_db, states):
    d = simulate(snr_db, frames=41, states=states, pilots=2)
    flags = f"--qam 64 --noise-variance {d.variance * 1e-12}"
    done = run(flags, Y=1e-6 * d.y, F=d.F, pilots=[1, 1])
    power = transmit(d.H, d.m, d.s, d.F).abs().square().mean((1, 2, 3))
    truth = float(10 * (power.median() / d.variance).log10())
    errors = abs(done.result["effective_channel"] / 1e-6 - d.G.numpy()) ** 2
    poor = (errors.sum((1, 2)) > d.G.abs().square().sum((1, 2)).numpy() / 4).mean() > 0.1
    assert [line.split(": ")[2] for line in done.err.splitlines()] == [
        "the estimate is poor"
    ] * int(poor)
    assert float(re.search(r"received SNR +(\S+) dB", done.out)[1]) == pytest.approx(truth, abs=0.3)
    variance = float(re.search(r"noise variance +(\S+)", done.out)[1])
    assert variance / 1e-12 == pytest.approx(d.variance, rel=0.03)
    each = 10 * (power / d.variance).log10()
    np.testing.assert_allclose(done.result["received_snr_db"], each, atol=0.8)
    assert ("any F fits" in done.out) == (states == 16)


@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize(
    ("flags", "change", "cause"),
    [
        ("--axes BTKP", lambda d: {}, "symbols on Y's axis K"),
        ("--axes KBTP", lambda d: {}, "check --axes"),
        ("--axes TKBP", lambda d: {}, "axis B"),
        ("", lambda d: {"Y": d.y.permute(1, 2, 3, 0)}, "axes"),
        ("", lambda d: {"F": d.F.conj().resolve_conj()}, "the conjugate of F fits"),
        ("", lambda d: {"F": d.F.roll(1, 0)}, "order of its rows"),
        ("--pilot-symbols 1,1,1", lambda d: {}, "further from the pilots"),
        ("--qam 16", lambda d: {}, "further from 16-QAM"),
    ],
)
def test_a_capture_that_contradicts_the_model_is_refused(run, flags, change, cause, snr_db):
    d = simulate(snr_db, frames=32, pilots=2)
    done = run(flags, status=1, **{"Y": d.y, "F": d.F, "pilots": [1, 1]} | change(d))
    assert done.err.startswith("dmatorch estimate: error: the data do not fit the model")
    assert (cause in done.err, done.err.count("\n"), Path("r.npz").exists()) == (True, 1, False)


@pytest.mark.parametrize(
    ("flags", "factor", "cause"),
    [("--noise-variance 0.1", 0, "dB from --noise-variance"), ("", 0.03, "dmatorch calibrate")],
)
def test_a_small_misfit_is_recorded_and_no_error_is_predicted(run, flags, factor, cause):
    d = simulate(40)
    done = run(flags, Y=d.y, F=d.F + factor * simulate(seed=1).F, pilots=1)
    assert cause in done.err
    assert cause in done.result["warnings"].item()
    assert np.isnan(done.result["predicted_nmse"]).all()
    assert error(done.result["effective_channel"], d.G) < 0.1


def test_a_finer_grid_is_a_misfit_and_noiseless_data_are_not(run):
    d = simulate(300, qam=16)
    assert run("--qam 16", Y=d.y, F=d.F.numpy().round(4), pilots=1).err == ""
    assert "they fit 16-QAM" in run("--qam 64", status=1).err


@pytest.mark.parametrize("axes", ["BKTP", "KTPB"])
def test_everything_may_change_from_frame_to_frame(run, axes, monkeypatch):
    monkeypatch.setattr(_estimation, "_CHUNK_VALUES", 3 * 2560)
    d = simulate(frames=5)
    F = torch.stack([d.F.roll(shift, 0) for shift in range(5)])
    s = d.s.flip(1)
    stored = {"Y": transmit(d.H, d.m, s, F), "F": F, "pilots": s[:, :2], "row": d.H[:, 0]}
    if axes == "KTPB":
        stored = {name: value.movedim(0, -1) for name, value in stored.items()}
    np.save("row.npy", stored.pop("row"))
    done = run(f"--axes {axes} --reference-row row.npy", **stored)
    assert done.err == ""
    assert max(error(done.result["H"], d.H), error(done.result["m"], d.m.expand(5, -1))) < 1e-3


def test_a_column_of_pilots_is_never_guessed(run):
    d = simulate(frames=3, pilots=3)
    assert "say which" in run(status=1, Y=d.y, F=d.F, pilots=np.ones((3, 1))).err
    assert run("--pilots-axes T").result["pilots"].shape == (1, 3)
    assert run("--pilots-axes B").result["pilots"].shape == (3, 1)


def test_invalid_frames_are_counted(run, monkeypatch):
    monkeypatch.setattr(_estimation, "_CHUNK_VALUES", 2560)
    d, pilots = simulate(), np.ones((20, 1))
    d.y[2, 0, 0, 0], d.y[5], pilots[7] = torch.nan, 0, 0
    done = run("--qam 64", Y=d.y, F=d.F, pilots=pilots)
    assert "3 of 20; the first is frame 3" in done.out
    assert np.flatnonzero(~done.result["valid"]).tolist() == [2, 5, 7]
    assert (done.err, done.result["decisions"][2].any()) == ("", False)
    assert "none of the 20 frames" in run(status=1, Y=0 * d.y, F=d.F, pilots=1).err


def test_a_bad_f_spoils_only_its_own_frame(run):
    d = simulate(frames=3)
    F = d.F.repeat(3, 1, 1)
    F[1, 4, 2] = torch.nan
    done = run(Y=d.y, F=F, pilots=1)
    assert (done.err, done.result["valid"].tolist()) == ("", [True, False, True])
    assert error(done.result["effective_channel"][::2], d.G[::2]) < 0.05


def test_three_axes_are_one_frame_unless_others_are_stated(run):
    d = simulate()
    assert "--axes KTP" in run("--axes BKTP", status=1, Y=d.y[0], F=d.F, pilots=1).err
    for flags in ("", "--axes KTP"):
        assert error(run(flags).result["effective_channel"], d.G[:1]) < 0.05
    assert "if K counts frames" in run(status=1, Y=d.y[:, 0], F=d.F, pilots=1).err


def test_one_symbol_tells_the_noise_only_with_spare_states(run):
    d = simulate(10)
    done = run(Y=d.y[:, :, :1], F=d.F, pilots=1)
    assert done.result["noise_variance"].mean() == pytest.approx(d.variance, rel=0.1)
    assert "unknown" in run(Y=d.y[:, :, :1, :16], F=d.F[:16], pilots=1).out


def test_a_fault_in_some_frames_costs_only_those_even_if_they_are_not_sampled(run, monkeypatch):
    monkeypatch.setattr(_misfits, "_CHECKED_FRAMES", 4)
    d = simulate()
    assert "4 of 20 frames checked" in run(Y=d.y, F=d.F, pilots=1).out
    for frames, said in (([3], ""), ([3, 13, 19], "order of its rows")):
        y = d.y.clone()
        y[frames] = y[frames].roll(1, -1)
        done = run(Y=y, F=d.F, pilots=1)
        assert np.flatnonzero(~done.result["valid"]).tolist() == frames
        assert said in done.err
        assert f"{len(frames)} of 20; the first is frame 4" in done.out


def test_which_f_is_used(run):
    d, other = simulate(), simulate(seed=1).F
    save_receiver(DMAParafacReceiver(d.F, constellation=QAM(64)), "rx.pt")
    assert run("--receiver rx.pt", Y=d.y, F=d.F, pilots=1).err == ""
    assert "--f-variable F" in run("--receiver rx.pt", status=1, Y=d.y, F=other, pilots=1).err
    np.save("f.npy", d.F)
    done = run("--training-matrix f.npy")
    assert "was passed over" in done.err
    assert error(done.result["effective_channel"], d.G) < 0.05
    np.save("f.npy", other[:16])
    square = {"Y": d.y[..., :16], "F": d.F[:16], "pilots": 1}
    assert "differs from the F from f.npy" in run("--training-matrix f.npy", status=1, **square).err
    save_receiver(DMAParafacReceiver(other, constellation=QAM(64)), "rx.pt")
    done = run("--receiver rx.pt --f-variable F", Y=d.y, F=d.F, pilots=1)
    assert error(done.result["decisions"], d.s) < 1e-6

    np.savetxt("f.csv", (2 * d.F - 1j).angle().rad2deg(), delimiter=",")
    assert "real numbers" in run("--training-matrix f.csv", status=1, rx=d.y).err
    done = run("--training-matrix f.csv --values degrees --pilot-symbols 1 --y-variable rx")
    assert error(done.result["effective_channel"], d.G) < 0.05


def test_a_prior_follows_the_waveguide_and_is_recorded(run):
    d = simulate(states=8)
    generator = torch.Generator().manual_seed(0)
    H = torch.randn(200, 8, 1, dtype=torch.complex64, generator=generator).expand(-1, -1, 16)
    receiver = DMAParafacReceiver(d.F, prior=GaussianPrior(H * d.m), waveguide=d.m)
    save_receiver(receiver, "rx.pt")
    m = d.m * torch.exp(1j * torch.randn(16, generator=generator))
    np.save("m.npy", m)
    y = transmit(H[:20], m, d.s, d.F, noise_variance=1e-3, generator=generator)
    assert "with a prior" in run(status=1, Y=y.cdouble(), F=d.F, pilots=1).err
    done = run("--receiver rx.pt --waveguide m.npy --noise-variance 1e-3")
    assert error(done.result["H"], H[:20]) < 0.1
    assert (done.err, done.result["prior"]) == ("", "GaussianPrior")

    receiver.waveguide = None
    save_receiver(receiver, "rx.pt")
    assert "does not know the waveguide" in run("--receiver rx.pt --waveguide m.npy", status=1).err


@pytest.mark.parametrize("variance", [0, 0.1, 3])
def test_a_prior_that_leaves_signal_unexplained_is_a_misfit(run, variance, generator):
    d = simulate()
    H = torch.randn(4000, 8, 1, dtype=torch.complex64, generator=generator).expand(-1, -1, 16)
    prior = GaussianPrior(H * d.m)
    prior.falls_back = False  # Otherwise it gives way to frames that contradict it.
    save_receiver(DMAParafacReceiver(d.F, prior=prior), "rx.pt")
    own, other = (
        transmit(H[:20], m, d.s, d.F, noise_variance=variance, generator=generator)
        for m in (d.m, d.m.flip(0))
    )
    assert run("--receiver rx.pt", Y=own, pilots=1).err == ""
    if variance:  # Without noise, any prior gives way to the data.
        assert "prior does not suit" in run("--receiver rx.pt", status=1, Y=other, pilots=1).err


@pytest.mark.parametrize(
    ("flags", "change", "cause"),
    [
        ("--out c.mat", {}, "overwrite the input"),
        ("--out r.csv", {}, "must end in .npz or .mat"),
        ("--axes KTPB", {}, "check --axes"),
        ("--qam 8", {}, "QAM order"),
        ("--pilot-symbols one", {}, "neither a list"),
        ("", {"F": np.ones((16, 32)) * 1j}, "transpose F"),
        ("", {"F": np.ones((32, 16)) * 1j}, "rank"),
        ("", {"Y": np.ones((2, 8, 10, 32))}, "real numbers"),
        ("", {"pilots": np.ones(11)}, "first 1 to T"),
    ],
)
def test_a_mistake_leaves_an_earlier_result_whole(run, flags, change, cause):
    d = simulate()
    Path("r.npz").write_text("earlier")
    done = run(flags, status=1, **{"Y": d.y, "F": d.F, "pilots": 1} | change)
    assert cause in done.err
    assert done.err.count("\n") == 1
    assert Path("r.npz").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["c.mat", "r.npz"]


def test_a_mat_result_and_a_progress_bar(run, monkeypatch, capsys):
    monkeypatch.setattr(_estimation, "_BAR_DELAY", 0)
    d = simulate()
    expected = run(Y=d.y, F=d.F, pilots=1).result
    assert main(["estimate", "c.mat", "--out", "r.mat"]) == 0
    assert "20/20" in capsys.readouterr().err
    assert set(expected) < set(loadmat("r.mat"))
    np.testing.assert_array_equal(read_array("r.mat", "symbols"), expected["symbols"])


@pytest.mark.parametrize(("order", "axes"), [((0, 2, 1), "KPT"), ((2, 1, 0), "PTK")])
def test_one_frame_in_another_order_needs_its_axes(run, order, axes):
    link = simulate(frames=1)
    assert "check --axes" in run("", 1, Y=link.y[0].permute(order), F=link.F, pilots=1).err
    assert error(run(f"--axes {axes}").result["effective_channel"], link.G) < 0.1
