"""The uplink study's crossing, on a receiver whose losses are known."""

import runpy
from pathlib import Path

import torch


def test_the_crossing_is_interpolated_between_the_snrs_that_bracket_it(capsys):
    report = runpy.run_path(str(Path(__file__).parents[2] / "experiments/uplink.py"))["report"]

    def measure(receive, frames, code, snr_db):
        """The share of lost blocks halves with each dB, and is 10% at 2.5 dB."""
        return torch.full((50,), 0.1 * 2 ** (2.5 - snr_db)), -10.0, 1e-3

    report.__globals__["measure"] = measure
    report("halving", None, report.__globals__["GridFrames"](*torch.zeros(4, 1)), None)
    assert "2.50 dB (2.50 to 2.50)" in capsys.readouterr().out
