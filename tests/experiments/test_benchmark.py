"""The benchmark runs at tiny sizes, and its contenders do the same job."""

import runpy
from pathlib import Path

import pytest
import torch

from dmatorch import Scenario, simulate
from dmatorch.system import designs
from tests.helpers import distance, seeded


@pytest.fixture(scope="module")
def benchmark():
    return runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "benchmark.py"))


def test_the_contenders_compute_the_same_thing(benchmark):
    F = designs.random_phases(32, 16, generator=seeded())
    y = simulate(Scenario().draw(2, generator=seeded()), F, 10, generator=seeded()).y
    G = {name: run(y) for name, run in benchmark["contenders"](F).items()}
    assert distance(G["bare torch"], G["the default layer"]) < 1e-5
    assert distance(G["TensorLy, tuned"], G["als"]) < 1e-3
    assert distance(G["the paper's step, unrolled"], G["als"]) < 0.1


@torch.no_grad()
def test_the_larger_jobs_estimate_channels(benchmark):
    assert benchmark["uplink_job"](12)().valid.all()
    assert benchmark["sparse_job"]((2, 16), 16, None)() < -10
