"""The study of a faulty array at a tiny size."""

import csv
import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "experiments" / "array_study.py"


def test_the_fit_comes_near_the_true_array(tmp_path):
    flags = ["--faults", "kappa_eta", "resonance", "--units", "1", "--frames", "100"]
    runpy.run_path(str(SCRIPT))["main"]([*flags, "--out", str(tmp_path)])
    with (tmp_path / "scores.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2
    for row in rows:
        assert float(row["fitted_db"]) < float(row["true_db"]) + 1 < float(row["nominal_db"]) - 15
