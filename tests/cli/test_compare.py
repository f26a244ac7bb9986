import os
import socket
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from dmatorch import DMAParafacReceiver, load_receiver, save_receiver, waveguide_response
from dmatorch.analysis import lorentzian_bound, noise_gain
from dmatorch.cli import main
from dmatorch.evaluation import Results
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import design_beamformer
from tests.helpers import examples, make_layer, seeded


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Drawing and designing take longest, and the engine and the designs have their own tests."""
    design = partial(design_beamformer, num_restarts=1)
    monkeypatch.setattr("dmatorch.workflows._comparisons._bench.design_beamformer", design)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.write_bytes(b"drawn"))


def compare(folder, flags):
    return main(["compare", "--quiet", "--out", str(folder), *flags.split()])


def test_the_main_command_answers_in_one_table_and_saves_the_best(tmp_path, capsys):
    assert compare(tmp_path, "--snr 10 --runs 60 --steps 100") == 0
    receiver = load_receiver(tmp_path / "receiver.pt")
    F = receiver.training_matrix
    assert receiver.rank_one
    torch.testing.assert_close((F - 0.5j).abs(), torch.full((32, 16), 0.5))
    assert 10 * (noise_gain(F) / lorentzian_bound(32, 16)).log10() < 0.1
    results = Results.from_csv(tmp_path / "results.csv")
    error = {row["method"]: row["nmse_db"] for row in results.rows}
    assert error["classical ALS, random F"] == pytest.approx(-16.9, abs=0.4)
    assert error["unrolled x2, learned F"] == pytest.approx(-20.1, abs=0.4)
    assert error["rank one x2, learned F"] < min(error.values()) + 0.01
    assert error["rank one x2, learned F"] < error["unrolled x2, learned F"] - 0.03

    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 22
    (ours,) = (line for line in lines if "rank one x2" in line)
    cells = [error[f"rank one x2, {F} F"] for F in ("random", "DFT-phase", "learned")]
    assert [float(cell) for cell in ours.split()[-4:-1]] == pytest.approx(cells, abs=0.006)
    shallow, _, deep = Results.from_csv(tmp_path / "short.csv").column(
        "nmse_db", "our layer, random F"
    )
    assert deep < shallow - 1
    assert "Symbol error rate" in (tmp_path / "summary.txt").read_text("utf-8")
    assert (tmp_path / "nmse.png").exists()


def test_several_depths_give_the_error_against_depth(tmp_path):
    assert compare(tmp_path, "--shape 2 4 --iterations 8 1 --snr 0 --runs 200 --steps 5") == 0
    results = Results.from_csv(tmp_path / "results.csv")
    stopped, paper, ours, converged = (results.column("nmse_db", x) for x in results.methods)
    assert list(results.column("num_iterations", results.methods[0])) == [1, 8]
    assert stopped[0] > stopped[1] == pytest.approx(converged[1], abs=0.2)
    assert ours[1] == pytest.approx(ours[0], abs=0.02)
    assert ours[0] < paper[0] < paper[1]  # The paper's step drifts from its good start.
    assert (tmp_path / "nmse.png").exists()


def test_test_frames_do_not_touch_what_is_learned(tmp_path):
    H = examples()[:100].numpy()
    for name, channels in (("a", H), ("b", np.concatenate([H[:80], examples()[100:120]]))):
        np.save(tmp_path / f"{name}.npy", channels)
        assert compare(tmp_path / name, f"--channels {tmp_path / name}.npy --steps 5 --snr 10") == 0
    first, second = (load_receiver(tmp_path / name / "receiver.pt") for name in "ab")
    assert torch.equal(first.training_matrix, second.training_matrix)
    first, second = (Results.from_csv(tmp_path / name / "results.csv").rows[0] for name in "ab")
    assert first["runs"] == 20
    assert first["nmse_db"] != second["nmse_db"]


def test_a_prior_meets_baselines_that_are_tuned_and_may_beat_it(tmp_path, capsys):
    np.save(tmp_path / "h.npy", examples().numpy())
    m, F = waveguide_response((1, 4)), designs.random_phases(2, 4, generator=seeded())
    receiver = DMAParafacReceiver(F, prior=GaussianPrior(examples() * m), waveguide=m)
    save_receiver(receiver, path := tmp_path / "saved.pt")
    flags = f"--receiver {path} --channels {tmp_path}/h.npy --shape 1 4 --steps 3 --snr 0 30"
    assert compare(tmp_path, flags) == 0
    results = Results.from_csv(tmp_path / "results.csv")
    for kind in ("mixture", "geometric prior", "SBL x", "SOMP x"):
        assert any(name.startswith(kind) for name in results.methods)
    ours, tuned = (
        results.column("nmse_db", x) for x in ("saved receiver, P=2", "LMMSE, tuned F, P=2")
    )
    assert tuned.mean() < ours.mean()
    output = capsys.readouterr().out
    for part in ("classical ALS, random F, P=8: ", "no full record of the frames", "Median NMSE"):
        assert part in output


def test_the_baselines_lose_nothing_to_timing_offsets(tmp_path):
    H, errors = ClusteredChannels((1, 4)).sample(1000, generator=seeded()), []
    offsets = torch.rand(1000, 1, 1, generator=seeded(1)) * torch.arange(8)[:, None]
    save_receiver(make_layer("gaussian", K=8, P=4), path := tmp_path / "saved.pt")
    flags = f"--receiver {path} --channels {tmp_path}/h.npy --shape 1 4 --symbols 1 --steps 1"
    for channels in (H, H * torch.exp(2j * torch.pi * offsets)):
        np.save(tmp_path / "h.npy", channels.numpy())
        assert compare(tmp_path, f"{flags} --snr 5 --baselines gaussian --overwrite") == 0
        errors.append([row["nmse_db"] for row in Results.from_csv(tmp_path / "results.csv").rows])
    assert errors[1][1] == pytest.approx(errors[0][1], abs=0.5)  # Unaligned, LMMSE loses 1.5 dB.


RIDGE = """
import torch

class Ridge(torch.nn.Module):
    def __init__(self, start=0.0):
        super().__init__()
        self.log_weight = torch.nn.Parameter(torch.tensor(float(start)))

    def forward(self, context):
        F = context.training_matrix
        ridge = self.log_weight.exp() * context.noise_variance[:, None, None]
        system = F @ F.mH + ridge * torch.eye(F.shape[-2])
        return (F.mH @ torch.linalg.solve(system, context.observation.mT)).mT

def strong():
    return Ridge(4)
"""


@pytest.mark.parametrize(("prior", "start"), [("my_priors.Ridge", 0), ("my_priors:strong", 4)])
def test_a_prior_of_the_users_own_is_trained_saved_and_loaded(tmp_path, monkeypatch, prior, start):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_priors.py").write_text(RIDGE)
    flags = f"--prior {prior} --steps 3 --runs 20 --snr 10 --baselines als"
    assert compare("new", f"{flags} --shape 1 4 --states 3") == 0
    stored = load_receiver("new/receiver.pt", prior=sys.modules["my_priors"].Ridge())
    assert 0 < abs(stored.prior.log_weight.item() - start) < 0.1
    assert compare("again", f"{flags} --receiver new/receiver.pt") == 0
    new, again = (Results.from_csv(f"{x}/results.csv").rows[0] for x in ("new", "again"))
    assert again["nmse_db"] == pytest.approx(new["nmse_db"], abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--states 8", "needs a prior"),
        ("--qam 32", "QAM order"),
        ("--channels missing.npy", "missing.npy"),
        ("--receiver missing.pt", "missing.pt"),
        ("--phase-error -1", "phase_error"),
        ("--states 60000 --elements 16000 --symbols 60000", "too large"),
        ("--prior nowhere.Ridge", "import path"),
        ("--prior math.pow", "takes no arguments"),
        ("--code-rate 0.5", "for an uplink"),
        ("--speed-kmh 3 --iterations 1 2", "at one depth"),
        ("--prior learned", "dmatorch fit"),
        ("--baselines somp", "with a prior"),
        ("--array missing.yaml", "missing.yaml"),
        ("--users 3 --code-rate 0.99", "code rate"),
        ("--users 3 --pilots 2", "a grid sets the symbols and pilots"),
        ("--channels-axes BNK", "give it with --channels"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_earlier_results(tmp_path, capsys, flags, message):
    (tmp_path / "results.csv").write_text("earlier")
    assert compare(tmp_path, f"{flags} --overwrite") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_failure_while_writing_leaves_every_earlier_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    (tmp_path / "results.csv").write_text("earlier")
    monkeypatch.setattr("dmatorch.workflows._comparisons._comparison.save_receiver", full_disk)
    assert compare(tmp_path, "--elements 2 --steps 1 --runs 5 --snr 10 --overwrite") == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


class TestAfterFit:
    @pytest.fixture
    def fitted(self, tmp_path):
        np.save(path := tmp_path / "h.npy", examples()[:100].numpy())
        flags = (
            f"fit --data.channels {path} --data.shape [1,4] --data.num_test_frames 5 "
            "--model.num_states 6 --data.steps_per_epoch 2 --trainer.max_epochs 1 "
            f"--trainer.default_root_dir {tmp_path} --trainer.log_every_n_steps 1"
        )
        assert main(flags.split()) == 0
        return f"--receiver {tmp_path}/receiver.pt --snr 10"

    def test_the_shape_is_kept_and_frames_seen_in_training_are_left_out(
        self, tmp_path, capsys, fitted
    ):
        trained = (tmp_path / "receiver.pt").stat().st_ino
        assert compare(tmp_path, fitted) == 0
        assert (tmp_path / "receiver.pt").stat().st_ino == trained
        assert Results.from_csv(tmp_path / "results.csv").rows[0]["runs"] == 5
        assert "N = 1 x 4" in capsys.readouterr().out
        np.save(tmp_path / "seen.npy", 1e-5 * examples()[:50].numpy().astype(complex))
        (tmp_path / "h.npy").unlink()
        assert compare(tmp_path, fitted) == 1
        assert "h.npy, which cannot be found" in capsys.readouterr().err
        assert compare(tmp_path, f"{fitted} --channels {tmp_path}/seen.npy") == 1
        assert "trained on all the test frames" in capsys.readouterr().err

    def test_the_trained_receiver_is_not_overwritten(self, tmp_path, capsys, fitted):
        trained = (tmp_path / "receiver.pt").read_bytes()
        assert compare(tmp_path, "--steps 1 --runs 5") == 1
        assert "would be overwritten" in capsys.readouterr().err
        assert (tmp_path / "receiver.pt").read_bytes() == trained


def test_the_baselines_are_tuned_for_the_same_phase_errors(tmp_path, monkeypatch):
    told = []
    monkeypatch.setattr(
        "dmatorch.workflows._comparisons._bench.train",
        lambda module, *_, **__: told.append(module.hparams["phase_error"]),
    )
    np.save(tmp_path / "h.npy", examples()[:100].numpy())
    save_receiver(make_layer("gaussian", P=2), path := tmp_path / "saved.pt")
    flags = f"--receiver {path} --channels {tmp_path}/h.npy --snr 10 --phase-error 0.3"
    assert compare(tmp_path, f"{flags} --baselines gaussian sbl") == 0
    assert told == [0.3] * 2


def test_a_square_random_matrix_gets_medians_and_column_order_sets_the_shape(tmp_path, capsys):
    np.save(tmp_path / "h.npy", examples().numpy())
    flags = f"--channels {tmp_path}/h.npy --channels-column-first 4 1 --states 4 --steps 1 --snr 10"
    assert compare(tmp_path, flags) == 0
    rows = Results.from_csv(tmp_path / "results.csv").rows
    assert all(row["nmse_db_heavy_tailed"] for row in rows if "random" in row["method"])
    output = capsys.readouterr().out
    assert "see the medians" in output
    assert "N = 4 x 1" in output


def test_the_arrays_geometry_reaches_the_frames(tmp_path, capsys):
    flags = "--shape 1 2 --spacing 0.5,0.25 --carrier-frequency 14e9 --pitch 0.00535 --no-rank-one"
    assert compare(tmp_path, f"{flags} --model clustered --steps 1 --runs 5 --snr 10") == 0
    assert "0.5 and 0.25 wavelengths apart, at 14 GHz" in capsys.readouterr().out
    assert not load_receiver(tmp_path / "receiver.pt").rank_one


def test_an_array_file_shows_what_its_physics_cost(tmp_path):
    (path := tmp_path / "array.yaml").write_text(
        "{shape: [2, 2], band: {subcarriers: 3, span: 560e6}, elements: {quality_factor: 50},"
        " carrier_frequency: 28e9, coupling: {kappa: 0.3, eta: 0.5}}"
    )
    assert compare(tmp_path, f"--array {path} --steps 60 --runs 200 --snr 20") == 0
    ignored, random, ideal, through, _ = (
        x["nmse_db"] for x in Results.from_csv(tmp_path / "results.csv").rows
    )
    assert through < ideal < random < ignored - 10
    assert load_receiver(tmp_path / "receiver.pt").sensing.per_subcarrier


def test_two_processes_give_the_results_of_one_and_only_the_first_writes(tmp_path, monkeypatch):
    flags = "--shape 1 2 --steps 3 --runs 300 --snr 10"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "dmatorch", "compare", *flags.split(), "--out"]
    workers = [
        subprocess.Popen(
            [*command, tmp_path / rank],
            env=os.environ | job | {"RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
        )
        for rank in "01"
    ]
    try:
        first, second = (worker.communicate(timeout=300)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert b"NMSE" in first
    assert b"NMSE" not in second
    assert not (tmp_path / "1").exists()

    # A batch script's one process has the job's count of tasks too.
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert compare(tmp_path / "alone", flags) == 0
    shared, alone = (Results.from_csv(tmp_path / x / "results.csv").rows for x in ("0", "alone"))
    for column in ("runs", "nmse_db", "nmse_db_low", "ser"):
        assert [x[column] for x in shared] == pytest.approx([x[column] for x in alone], abs=1e-4)
