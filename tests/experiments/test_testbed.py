import re
import runpy
from pathlib import Path


def test_the_study_measures_the_waveguide_and_counts_diagnoses(capsys):
    main = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "testbed.py"))["main"]
    main(["--arrays", "0", "--units", "1", "--captures", "1", "--frames", "600"])
    out = capsys.readouterr().out
    errors = [float(cell) for cell in re.findall(r"(-\d+\.\d) \(", out)]
    assert errors[-1] < errors[0] - 10
    assert "| nothing | 0 / 0 / 1 | 0 / 0 / 1 | 0 / 0 / 1 | 0 of 3 |" in out
    assert "| I and Q mirrored | 1 / 0 / 0 | 1 / 0 / 0 | 1 / 0 / 0 | 3 of 3 |" in out
