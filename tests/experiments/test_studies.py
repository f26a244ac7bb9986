"""The benchmark and the studies run at tiny sizes, and measure what they say they do."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from dmatorch import save_receiver, waveguide_response
from dmatorch.evaluation import Results
from dmatorch.system.channels import ClusteredChannels
from tests.helpers import distance, examples, make_layer, seeded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "experiments" / f"{name}.py"))


def test_the_benchmarks_contenders_compute_the_same_thing(capsys):
    benchmark = script("benchmark")
    bench = benchmark["Bench"](2)
    results = {name: run(bench.y) for name, run in bench.contenders(5).items()}
    for name, G in results.items():
        from_data = "layer" in name or name == "closed form"  # Another start, or no iteration.
        assert distance(G, results["als"]) < (0.1 if from_data else 1e-3), name
    benchmark["throughput"](bench, 1)
    assert "Forward and backward over forward alone" in capsys.readouterr().out


def test_the_short_training_study_compares_each_size_and_ablation(tmp_path):
    np.save(path := tmp_path / "h.npy", examples()[:100].numpy())
    flags = f"--channels {path} --out {tmp_path} --states 1 3 --ablation-states 3 --steps 2"
    script("short_training_study")["main"](flags.split())
    states, ablation = (Results.from_csv(tmp_path / f"{x}.csv") for x in ("states", "ablation"))
    assert all(row["states_sent"] == row["num_states"] for row in states.rows)
    neither, designed = (ablation.column("nmse_db", name) for name in ablation.methods[:2])
    assert designed.mean() < neither.mean()


def test_the_robustness_study_shows_the_cost_of_phase_errors(tmp_path):
    np.save(path := tmp_path / "h.npy", examples()[:100].numpy())
    receiver = make_layer("learned", P=3)
    receiver.waveguide = waveguide_response((2, 2))
    save_receiver(receiver, tmp_path / "r.pt")
    flags = f"{tmp_path}/r.pt --channels {path} --other {path} --out {tmp_path} --units 1 --steps 2"
    script("robustness_study")["main"](flags.split())
    results = Results.from_csv(tmp_path / "phase_errors_30db.csv")
    assert (np.diff(results.column("nmse_db", results.methods[-1])) > 0).all()
    assert Results.from_csv(tmp_path / "channels_h.csv").rows[0]["runs"] == 100
    assert len(Results.from_csv(tmp_path / "unit_unrelated_0.csv").methods) == 3


def test_the_uplink_study_sets_data_aided_estimates_beside_the_limit(tmp_path, capsys):
    source = ClusteredChannels((4, 4))
    np.save(path := tmp_path / "h.npy", source.sample(30, generator=seeded()).numpy())
    script("uplink_study")["main"](["--channels", str(path)])
    pilots, _, ours, known = map(float, re.findall(r"[a-z] +(-\d+\.\d+)", capsys.readouterr().out))
    assert known <= ours < pilots - 3


def test_the_benchmarks_scaling_jobs_run():
    scaling = script("benchmark_scaling")
    assert scaling["_uplink"](12)().valid.all()
    assert scaling["_sparse"]((4, 16), 4, None)() < -10
