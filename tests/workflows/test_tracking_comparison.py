"""The baselines with memory, and the comparison of moving users."""

import pytest
import torch

from dmatorch.receivers.priors import PriorContext
from dmatorch.system.channels import ClusteredChannels
from dmatorch.workflows import compare_receivers
from dmatorch.workflows._comparisons._tracking import _KalmanPrior


def test_the_kalman_filter_of_a_still_channel_is_lmmse_on_all_its_frames():
    generator = torch.Generator().manual_seed(0)
    G = ClusteredChannels((1, 6), num_subcarriers=1).sample(500, generator=generator).cdouble()
    A, y = (torch.randn(4, n, dtype=G.dtype, generator=generator) for n in (6, 1))
    prior, belief, one = _KalmanPrior(G, align=False), None, torch.ones(1, dtype=torch.float64)
    prior.correlation = 1.0
    for rows, samples in zip(A.split(2), y.split(2), strict=True):
        frame = {"observation": samples.mT[None], "training_matrix": rows, "noise_variance": one}
        found = prior(PriorContext(**frame, previous=None, iteration=0, scale=one, belief=belief))
        belief = found.belief
    R = G[:, 0].mT @ G[:, 0].conj() / 500
    expected = R @ A.mH @ torch.linalg.solve(A @ R @ A.mH + torch.eye(4), y)
    torch.testing.assert_close(found.mean[0], expected.mT)


def test_an_old_estimate_serves_a_slow_user_and_not_a_fast_one():
    sizes = {"sequence_length": 4, "num_states": 2, "num_runs": 4, "num_steps": 1}
    found = compare_receivers("clustered", shape=(1, 4), speed_kmh=[0.5, 90], **sizes)
    assert list(found.figures) == ["nmse", "time", "speed"]
    speeds = found.more_results["speed"]
    slow, fast = speeds.column("nmse_db", "an older full estimate")
    assert slow < -12
    assert fast == pytest.approx(0, abs=5)
    assert speeds.column("nmse_db", "tracking, chosen states")[1] < fast - 3
