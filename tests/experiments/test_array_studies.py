"""The studies of a faulty array at tiny sizes."""

import csv
import runpy
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def scores(script, flags, folder):
    runpy.run_path(str(EXPERIMENTS / script))["main"]([*flags.split(), "--out", str(folder)])
    with (folder / "scores.csv").open(newline="") as file:
        return [[float(cell) for cell in row[1:]] for row in list(csv.reader(file))[1:]]


def test_the_fit_comes_near_the_true_array(tmp_path):
    flags = "--faults kappa_eta resonance --units 1 --frames 100"
    for nominal, fitted, true in scores("array_study.py", flags, tmp_path):
        assert nominal > -22
        assert fitted < true + 1


@pytest.mark.filterwarnings("ignore")
def test_the_testbeds_loop_runs_from_the_command_line(tmp_path):
    flags = "--frames 150 --snr 20 --steps 1 --descriptions fitted"
    (long,), (short,), (designed,) = scores("testbed_study.py", flags, tmp_path)
    assert long < -28
    assert long < min(short, designed) <= max(short, designed) < -6
