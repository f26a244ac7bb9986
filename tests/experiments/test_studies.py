"""The benchmark and the studies run at tiny sizes, and measure what they say they do."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from dmatorch.system.channels import ClusteredChannels
from tests.helpers import distance, seeded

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
