from pathlib import Path

import numpy as np
import pytest
import torch

import dmatorch
from dmatorch.analysis.beamforming import precode
from dmatorch.cli import main
from dmatorch.files import read_array, write_arrays
from dmatorch.files.hardware import read_dma, write_dma
from dmatorch.system.channels import RecordedChannels
from dmatorch.workflows import estimate_capture

BEAMFORMERS = {
    "lorentzian": lambda g: dmatorch.LorentzianBeamformer(6, 3, generator=g),
    "arc": lambda g: dmatorch.ArcBeamformer(6, 3, arc=(-1.0, 1.0), generator=g),
    "bits": lambda g: dmatorch.DiscreteBeamformer.from_bits(6, 3, bits=2, generator=g),
    "measured": lambda g: torch.randn(6, 3, dtype=torch.complex64, generator=g),
}


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(kind, out, *flags):
    receiver = dmatorch.DMAParafacReceiver(BEAMFORMERS[kind](torch.Generator().manual_seed(0)))
    dmatorch.save_receiver(receiver, "rx.pt")
    assert main(["export", "rx.pt", "--out", out, *flags]) == 0
    return receiver.training_matrix.detach()


def read_back(F, flags):
    write_arrays("c.npz", {"Y": F.sum(1).expand(1, 1, 2, -1), "pilots": 1})
    assert main(f"estimate c.npz --out r.npz --training-matrix {flags}".split()) == 0
    return np.load("r.npz")["F"]


@pytest.mark.parametrize("kind", BEAMFORMERS)
@pytest.mark.parametrize("out", ["f.csv", "f.mat", "f.npz"])
def test_training_matrix_reads_it_back(kind, out):
    F = export(kind, out)
    np.testing.assert_array_equal(read_back(F, out), F)
    if kind != "measured":
        phases = "f_phases.csv" if out == "f.csv" else f"{out} --f-variable phases"
        np.testing.assert_allclose(read_back(F, f"{phases} --values phases"), F, atol=1e-6)


def test_state_indices_count_from_zero(capsys):
    F = export("bits", "f.csv")
    assert "counted from 0" in capsys.readouterr().out
    indices = np.loadtxt("f_state_indices.csv", int, delimiter=",")
    np.testing.assert_allclose((1j + 1j * 1j**indices) / 2, F, atol=1e-6)
    np.testing.assert_array_equal(read_array("f_state_table.csv", ndim=1)[indices], F)
    export("measured", "f.csv", "--overwrite")
    assert "No phases" in capsys.readouterr().out
    assert [path.name for path in Path().glob("*.csv")] == ["f.csv"]


@pytest.mark.parametrize(
    ("mine", "out"), [("f_phases.csv", "f.csv"), ("f_biases.csv", "f.csv"), ("f.npz", "f.npz")]
)
def test_a_users_file_is_neither_replaced_nor_deleted(capsys, mine, out):
    export("bits", "other.npz")
    write_arrays(mine, {"x": [0.5, 1.5]})
    assert main(["export", "rx.pt", "--out", out]) == 1
    assert mine in capsys.readouterr().err
    assert read_array(mine, ndim=1).tolist() == [0.5, 1.5]


def test_phases_stay_on_their_arc_and_the_file_has_a_version():
    export("arc", "f.npz")
    stored = np.load("f.npz")
    assert -1 <= stored["phases"].min() < 0 < stored["phases"].max() <= 1
    assert (stored["format"], stored["format_version"]) == ("dmatorch.export", 1)
    assert "state_indices" not in stored


def test_one_blocked_table_leaves_the_others_as_they_were():
    export("bits", "f.npz")
    Path("f.csv").write_text("earlier")
    Path("f_state_indices.csv").mkdir()
    assert main(["export", "rx.pt", "--out", "f.csv", "--overwrite"]) == 1
    assert Path("f.csv").read_text() == "earlier"
    assert not Path("f_phases.csv").exists()


ARRAY = Path(__file__).parents[1] / "fixtures/array_v1.yaml"


def test_a_receivers_own_array_gives_biases_and_the_weights_that_they_produce():
    dma = read_dma(ARRAY)
    beamformer = dma.beamformer(4, generator=torch.Generator().manual_seed(0))
    receiver = dmatorch.DMAParafacReceiver(beamformer, rank_one=True, dma=dma)
    dmatorch.save_receiver(receiver, "rx.pt")
    for out in ("f.npz", "f.csv"):
        assert main(["export", "rx.pt", "--out", out]) == 0
    stored, applied = np.load("f.npz"), receiver.sensing.weights.detach()
    np.testing.assert_array_equal(stored["F"], np.where(stored["biases"] == 3.3, 1j, 0.5 + 0.5j))
    np.testing.assert_allclose(stored["applied_weights"], applied, atol=1e-6)
    np.testing.assert_allclose(
        read_array("f_applied_weights.csv")[2 * 4 + 1], applied[2, 1], atol=1e-6
    )
    assert stored["frequencies"].tolist() == [27.72e9, 28e9, 28.28e9]


def test_a_given_array_numbers_the_states_and_refuses_weights_that_it_lacks(capsys):
    Path("table.csv").write_text("re,im\n0.5,0.5\n0,0\n-0.5,0.5\n0,1\n")
    Path("a.yaml").write_text("shape: [1, 3]\nelements: {table: table.csv}")
    F = export("bits", "f.npz")
    assert main(["export", "rx.pt", "--array", "a.yaml", "--out", "f.npz"]) == 0
    table = np.array([0.5 + 0.5j, 0, -0.5 + 0.5j, 1j])
    np.testing.assert_allclose(table[np.load("f.npz")["state_indices"]], F, atol=1e-6)
    assert main(["export", "rx.pt", "--array", "a.yaml", "--out", "table.csv"]) == 1
    assert "would overwrite the input" in capsys.readouterr().err
    export("lorentzian", "f.npz")
    assert main(["export", "rx.pt", "--array", "a.yaml", "--out", "g.npz"]) == 1
    assert "limited to their 4 states" in capsys.readouterr().err


class OnOrOff(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.levels = torch.nn.Parameter(torch.eye(2, 3) - 0.5)

    def forward(self, context=None):
        return 1j * (self.levels > 0)


def test_a_beamformer_and_a_prior_of_the_users_own_are_no_obstacle():
    dmatorch.save_receiver(dmatorch.DMAParafacReceiver(OnOrOff(), prior=OnOrOff()), "rx.pt")
    assert main(["export", "rx.pt", "--out", "f.npz"]) == 0
    np.testing.assert_array_equal(np.load("f.npz")["F"], 1j * np.eye(2, 3))


def test_weights_for_each_subcarrier_are_not_passed_off_as_f(capsys):
    weights = torch.randn(2, 4, 3, dtype=torch.complex64, generator=torch.Generator())
    sensing = dmatorch.Sensing(weights, per_subcarrier=True)
    dmatorch.save_receiver(dmatorch.DMAParafacReceiver(sensing, rank_one=True), "rx.pt")
    assert main(["export", "rx.pt", "--out", "f.npz"]) == 0
    assert "No F" in capsys.readouterr().out
    np.testing.assert_array_equal(np.load("f.npz")["applied_weights"], weights)


FIXTURES = Path(__file__).parents[1] / "fixtures"
TWO_CHAINS = dmatorch.DMA(
    (2, 4),
    num_chains=2,
    waveguide=dmatorch.waveguide_response((2, 4)),
    bits=2,
    biases=[0.0, 1.0, 2.5, 5.0],
)


@pytest.fixture
def H():
    """Three pairs of users, estimated without noise in r.npz, beside the array a.yaml."""
    write_dma(TWO_CHAINS, "a.yaml")
    H = torch.randn(6, 3, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    F, s = torch.eye(8, dtype=H.dtype), torch.ones(1, dtype=H.dtype)
    estimate_capture(dmatorch.transmit(H, TWO_CHAINS.waveguide, s, F), F, s).save("r.npz")
    return H


def sum_rates(G, biases, digital, noise):
    """From what a controller would load: the biases and the digital precoder."""
    f = TWO_CHAINS.table.numpy()[np.searchsorted(TWO_CHAINS.biases.numpy(), biases)]
    sent = f[:, None, :, None] * digital.repeat(4, axis=2)
    heard = abs(np.einsum("bukn,bknv->bkuv", G.numpy(), sent)) ** 2
    own = np.einsum("bkuu->bku", heard)
    return np.log2(1 + own / (heard.sum(-1) - own + noise)).mean(1).sum(-1)


def best_rates(G, noise):
    return precode(G, TWO_CHAINS, noise_variance=noise).rates(G, noise_variance=noise).sum(-1)


@pytest.mark.parametrize("out", ["d.mat", "d.csv"])
def test_data_states_serve_frames_in_a_row_as_users(H, out):
    assert (
        main(f"export r.npz --array a.yaml --users 2 --noise-variance 0.1 --out {out}".split()) == 0
    )
    biases, digital = (
        read_array(f"d_{name}.csv") if out == "d.csv" else read_array(out, name)
        for name in ("biases", "digital")
    )
    G = (H * TWO_CHAINS.waveguide).view(3, 2, 3, 8)
    found = sum_rates(G, biases.numpy(), digital.reshape(3, 3, 2, 2).numpy(), 0.1)
    np.testing.assert_allclose(found, best_rates(G, 0.1), rtol=1e-3)


def test_data_states_follow_a_results_users_and_noise(H, capsys):
    grid, generator = dmatorch.ResourceGrid.block(2, 3, 8), torch.Generator().manual_seed(0)
    scenario = dmatorch.Scenario(
        channels=RecordedChannels(H), grid=grid, waveguide=TWO_CHAINS.waveguide
    )
    frames = scenario.frames_for(H, generator=generator)
    sensing = TWO_CHAINS(TWO_CHAINS.elements.random((12, 8), generator))
    y, noise = dmatorch.simulate(frames, sensing, 30, generator=generator)
    y[2] = 0
    estimate_capture(y, sensing, grid, constellation=scenario.constellation).save("r.mat")
    assert main(["export", "r.mat", "--array", "a.yaml", "--out", "d.npz"]) == 0
    assert "2 of 6 users get no power" in capsys.readouterr().out
    file, G, noise = np.load("d.npz"), frames.effective_channel, noise[0].item()
    found = sum_rates(G, file["biases"], file["digital"], noise)
    assert (found[:2] > 0.9 * best_rates(G, noise)[:2].numpy()).all()
    assert found[2] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("r.npz --noise-variance 1", "describe it in --array"),
        ("r.npz --array a.yaml", "give --noise-variance"),
        ("r.npz --array a.yaml --noise-variance 1 --users 4", "not groups of 4"),
        ("r.npz --array other.yaml --noise-variance 1", "r.npz does not suit other.yaml"),
        ("h.npy --array a.yaml --noise-variance 1", "nor a result"),
        ("rx.pt --users 2", "need a result"),
    ],
)
def test_data_states_that_cannot_be_made_are_refused(H, capsys, flags, message):
    np.save("h.npy", H)
    Path("other.yaml").write_text("shape: [2, 2]")
    assert main(f"export {flags} --out d.npz".split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("d.npz").exists()


def test_an_earlier_export_of_data_states_opens():
    path = FIXTURES / "export_v1_data.npz"  # Two users, who each hear one of two waveguides.
    assert read_array(path, "state_indices").tolist() == [[0, 0, 0, 0]]
    np.testing.assert_allclose(
        read_array(path, "digital").abs()[0, 0], np.eye(2) / 2**0.5, atol=1e-6
    )
