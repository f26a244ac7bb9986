"""The study of large arrays runs at a tiny size, from the preset's receiver."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from dmatorch.cli import main
from dmatorch.evaluation import Results
from dmatorch.system.channels import ClusteredChannels
from tests.helpers import seeded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_study_measures_the_presets_receiver(tmp_path):
    tiny = "--data.shape [2,4] --data.num_subcarriers 4 --model.num_states 2 --trainer.max_epochs 1"
    tiny += " --data.steps_per_epoch 2 --data.batch_size 4 --data.num_validation_frames 4"
    main(f"fit --config large_p16 {tiny} --trainer.default_root_dir {tmp_path}".split())
    source = ClusteredChannels((2, 4), num_subcarriers=4, spacing=(0.5, 0.25))
    for seed, name in enumerate(("test", "validation")):
        np.save(tmp_path / f"{name}.npy", source.sample(6, generator=seeded(seed)).numpy())
    study = runpy.run_path(str(Path(__file__).parents[2] / "experiments/large_array_study.py"))
    flags = f"--receiver {tmp_path}/receiver.pt --channels {tmp_path}/test.npy --out {tmp_path}"
    with pytest.raises(SystemExit):  # Baselines are never tuned on the test frames.
        study["main"](flags.split())
    study["main"](f"{flags} --validation {tmp_path}/validation.npy --frames 4 --steps 1".split())

    results = {part: Results.from_csv(tmp_path / f"{part}.csv") for part in study["PARTS"]}
    assert all(row["states_sent"] == row["num_states"] for row in results["states"].rows)
    for row in results["headline"].rows:
        assert row["method"].endswith(f"P = {row['states_sent']}")
        assert row["runs"] == 6
    errors = results["states"].column("nmse_db", results["states"].methods[0])
    assert errors[-1] < errors[0] - 5
