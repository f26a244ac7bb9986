"""Sweeps over sequences of a moving user."""

import numpy as np
import pytest
import torch

from dmatorch import DMAParafacReceiver, Scenario
from dmatorch.evaluation import Method, Results, Setting, sweep
from dmatorch.receivers.priors import Posterior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, RecordedChannels
from tests.helpers import seeded
from tests.receivers.test_belief import Memory, Summing


class Averaging(Summing):
    """The mean of all frames so far: for a user who stands still, its error falls as 1/n."""

    def forward(self, context):
        total = super().forward(context).belief.total
        count = 1 + (torch.zeros(len(total)) if context.belief is None else context.belief.age)
        mean = total / (count * context.scale)[:, None, None]
        return Posterior(mean, belief=Memory(total, count))


METHODS = [Method("mean", DMAParafacReceiver(designs.dft_phases(32, 16), 1, prior=Averaging()))]


def standing(count):
    H = ClusteredChannels().sample(count, generator=seeded())[:, None].expand(-1, 8, -1, -1)
    return Setting(scenario=Scenario(channels=RecordedChannels(H)), num_frames=8)


def test_the_error_is_followed_frame_by_frame_and_the_second_half_is_scored(tmp_path):
    setting = standing(100)
    curve = sweep(METHODS, over="frame", values=range(1, 9), setting=setting)
    errors = 10 ** (curve.column("nmse_db", "mean") / 10)
    assert errors * np.arange(1, 9) == pytest.approx(errors[0], rel=0.15)
    steady = sweep(METHODS, values=[10], setting=setting)
    assert steady.rows[0]["nmse_db"] == pytest.approx(10 * np.log10(errors[4:].mean()))
    assert "100 sequences of 8 frames a point, over the last 4" in steady.table()
    steady.to_csv(tmp_path / "r.csv")
    assert Results.from_csv(tmp_path / "r.csv").table() == steady.table()


def test_memory_without_a_model_of_motion_suffers_with_speed():
    def setting(speed):
        channels = ClusteredChannels(speed=speed / 3.6)
        return Setting(scenario=Scenario(channels=channels), num_frames=8)

    results = sweep(METHODS, over="speed_kmh", values=[0.1, 100], setting=setting, num_runs=20)
    slow, fast = results.column("nmse_db", "mean")
    assert slow < fast - 10


def test_recordings_that_are_too_short_are_refused():
    with pytest.raises(ValueError, match="no sequences of 9 frames"):
        sweep(METHODS, setting=Setting(scenario=standing(4).scenario, num_frames=9))
