from pathlib import Path

import numpy as np
import pytest

from dmatorch.cli import main
from dmatorch.files.hardware import write_dma
from dmatorch.system.hardware import DMA
from dmatorch.workflows.hardware import plot_elements

FIXTURE = str(Path(__file__).parents[1] / "fixtures/array_v1.yaml")


def measured(delay=0.0):
    f, resonances = np.linspace(27e9, 29e9, 41)[:, None], np.array([27.5e9, 28e9, 31e9])
    weights = 0.5e9 * f / (f**2 - resonances**2 - 0.5e9j * f) * np.exp(-2j * np.pi * f * delay)
    return DMA((1, 2), measured=weights, measured_frequencies=f[:, 0], biases=[0, 2.5, 9])


def test_it_prints_each_states_resonance_and_q(tmp_path, capsys):
    write_dma(measured(), tmp_path / "a.yaml")
    assert main(["array", str(tmp_path / "a.yaml"), "--plot", str(tmp_path / "a.png")]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-5:-2]]
    assert [row[2:] for row in rows[:2]] == [["27.500", "55.0"], ["28.000", "56.0"]]
    assert rows[2][2] == "outside"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("delay", [0.0, 0.3e-9])
def test_dots_leave_the_lines_when_the_reference_plane_is_wrong(delay):
    figure = plot_elements(measured(delay))
    dots, line = (curve.get_ydata() for curve in figure.axes[1].lines[2:4])
    assert (abs(dots - line).max() > 30) == ("add 3e-10 s" in figure.get_suptitle()) == bool(delay)


def test_a_model_is_summarised_and_has_no_fit_to_plot(tmp_path, capsys):
    assert main(["array", FIXTURE, "--plot", str(tmp_path / "a.png")]) == 1
    out, err = capsys.readouterr()
    assert "3 subcarriers from 27.72 to 28.28 GHz" in out
    assert "2 states, Q = 50, each with its own response" in out
    assert "no measured elements" in err
