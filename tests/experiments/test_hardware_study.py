import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from dmatorch.system.channels import ClusteredChannels

STUDY = Path(__file__).parents[2] / "experiments/hardware_study.py"


@pytest.fixture
def rows(tmp_path, capsys):
    """The numbers in each row of a study's table."""

    def run(study, steps, tested, *shape, **options):
        source = ClusteredChannels(*shape, num_subcarriers=2, **options)
        np.save(tmp_path / "h.npy", source.sample(120, generator=torch.Generator().manual_seed(0)))
        flags = f"{study} --channels {tmp_path}/h.npy --steps {steps} --test-frames {tested}"
        runpy.run_path(str(STUDY))["main"](flags.split())
        lines = capsys.readouterr().out.splitlines()
        found = (re.findall(r"-?\d+\.\d+", line) for line in lines)
        return [list(map(float, row)) for row in found if row]

    return run


def test_knowing_the_array_helps_and_learning_through_it_helps_more(rows):
    for ignored, known, _, through, _ in rows("physics", 5, 20)[1:5]:
        assert ignored - 5 > known > through


def test_a_trained_f_gives_a_rate_between_a_random_ones_and_the_truths(rows):
    random, _, trained, _, truth = (row[0] for row in rows("rate", 8, 40))
    assert random < trained < truth


def test_the_large_array_needs_its_physics(rows):
    _, ignored, _, known, _ = (
        row[0] for row in rows("large", 1, 4, (8, 16), spacing=(0.5, 0.25))[:5]
    )
    assert known < ignored
