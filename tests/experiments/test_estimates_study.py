import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import examples


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_precise_estimates_serve_as_well_as_true_channels(tmp_path, capsys):
    np.save(path := tmp_path / "h.npy", examples().numpy())
    study = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "estimates_study.py"))
    study["main"](f"--channels {path} --frames 20 --snr 80 --steps 1".split())
    lines = capsys.readouterr().out.replace("*", "").splitlines()
    errors = [float(line.split()[-3]) for line in lines if line.startswith("mixture")]
    assert errors == pytest.approx([errors[0]] * 3, abs=0.05)
