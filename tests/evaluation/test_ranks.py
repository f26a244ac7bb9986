"""Two processes on this machine share a sweep."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from dmatorch import als, closed_form
from dmatorch.evaluation import Method, Results, join_ranks, sweep
from dmatorch.system import designs


def run(receiver=closed_form, F=None):
    F = designs.dft_phases(32, 16) if F is None else F
    methods = [
        Method("a", receiver, training_matrix=F),
        Method("b", als, training_matrix="random"),
    ]
    return sweep(methods, values=[0, 10], num_runs=25, batch_size=10)


def worker(folder):
    """A shared sweep, one that the processes disagree on, and one in which the second dies."""
    rank, calls = join_ranks()[0], []

    def counted(y, F, pilots):
        calls.append(len(y))
        return closed_form(y, F, pilots)

    run(counted).to_csv(folder / f"shared{rank}.csv")
    assert len(calls) == 3  # Of six.
    with pytest.raises(ValueError, match="different sweeps"):
        run(F=designs.dft_phases(32, 16).roll(rank, 0))
    run(lambda *frame: os._exit(9) if rank else closed_form(*frame)).to_csv(folder / "cut.csv")


def test_two_processes_give_the_results_of_one_and_nothing_if_one_dies(tmp_path):
    """As srun starts them; the command's test starts two as torchrun does."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    job = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_JOB_NAME": "job"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.evaluation.test_ranks", tmp_path],
            env=os.environ | address | job | {"SLURM_PROCID": str(rank)},
            cwd=Path(__file__).parents[2],
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    messages = [each.communicate(timeout=200)[1] for each in workers]
    assert "another process of this job has stopped" in messages[0], messages
    assert sorted(path.name for path in tmp_path.iterdir()) == ["shared0.csv", "shared1.csv"]
    alone = run()
    for path in tmp_path.iterdir():
        for row, expected in zip(Results.from_csv(path).rows, alone.rows, strict=True):
            for name in ("nmse_db", "nmse_db_low", "nmse_db_median", "ser", "runs"):
                assert row[name] == pytest.approx(expected[name], rel=1e-6)


def test_a_batch_script_of_a_job_with_several_tasks_runs_alone(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert join_ranks() == (0, 1)


if __name__ == "__main__":
    worker(Path(sys.argv[1]))
