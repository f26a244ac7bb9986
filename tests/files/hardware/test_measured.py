import re
from pathlib import Path

import numpy as np
import pytest
import torch

from dmatorch.files.hardware import read_dma
from dmatorch.system.hardware import fit_resonances

HERTZ = np.linspace(26.5e9, 29.5e9, 61)
RESONANCES = {0: 27.3e9, 1.5: 27.9e9, 3: 28.4e9, 12: 30.5e9}
LINEWIDTH, KAPPA = 0.56e9, 0.3


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def weight(hertz, resonance, loss=1.0):
    """From the admittance of a series RLC circuit, which is 1 / loss at its resonance."""
    inductance = 1 / (2 * np.pi * LINEWIDTH)
    capacitance = 1 / (inductance * (2 * np.pi * resonance) ** 2)
    s = 2j * np.pi * hertz
    return 1j / (loss + s * inductance + 1 / (s * capacitance))


WEIGHTS = weight(HERTZ[:, None], np.array(list(RESONANCES.values())))


def touchstone(name, hertz, reflected, delay=0.0, encoding="utf-8"):
    """A shunt element between two lines, as magnitudes and degrees."""
    S11, S21 = np.array([reflected, 1 + reflected]) * np.exp(-2j * np.pi * hertz * delay)
    parts = [part for S in (S11, S21, 0 * S21, S11) for part in (abs(S), np.angle(S, deg=True))]
    rows = (" ".join(f"{x:.12g}" for x in row) for row in zip(hertz / 1e9, *parts, strict=True))
    Path(name).write_bytes("\r\n".join(["! 23 °C", "# GHz S MA R 50", *rows]).encode(encoding))


def described(options, **measurement):
    source = ""
    if measurement:
        for bias, resonance in RESONANCES.items():
            hertz = np.linspace(26e9, 30e9, 150) if bias else HERTZ
            touchstone(f"{bias}V.S2P", hertz, 1j * KAPPA * weight(hertz, resonance), **measurement)
        touchstone("through.s2p", HERTZ, 0 * HERTZ, **measurement)
        source = f"touchstone: {{{', '.join(f'{bias}: {bias}V.S2P' for bias in RESONANCES)}}}, "
    head = "shape: [1, 2]\ncarrier_frequency: 28e9\n"
    Path("a.yaml").write_text(f"{head}elements: {{measured: {{{source}{options}}}}}")
    return read_dma("a.yaml")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("options", "encoding"),
    [
        ("parameter: S11, delay: 0.4e-9", "cp1252"),
        ("parameter: S11, delay: 0.4e-9, gain: 0.3j", "utf-16"),
        ("parameter: S21, reference: through.s2p, background: 1", "utf-8-sig"),
        ("parameter: s21, delay: 0.4e-9, background: through.s2p", "utf-8"),
    ],
)
def test_touchstone_files_give_the_weights_behind_them(options, encoding):
    dma = described(options, delay=0.4e-9, encoding=encoding)
    np.testing.assert_allclose(dma.measured, WEIGHTS, atol=1e-3)
    assert dma.biases.tolist() == list(RESONANCES)


@pytest.mark.parametrize("delay", [-0.05e-9, 0.4e-9, 5e-9])
def test_a_wrong_reference_plane_is_found(delay):
    with pytest.raises(ValueError, match="reference plane") as caught:
        described("parameter: S11", delay=delay)
    found = re.search(r"add (\S+) s", str(caught.value))[1]
    assert float(found) == pytest.approx(delay, rel=0.01)


def test_another_fault_is_not_blamed_on_the_reference_plane():
    with pytest.raises(ValueError, match="no delay explains"):
        described("parameter: S21, background: 0.8+0.1j", delay=0.0)


def test_resonance_and_q_are_fitted_through_noise():
    resonances, losses = np.array(list(RESONANCES.values())), np.array([1.6, 1.3, 1.0, 1.0])
    noise = 0.01 * np.random.default_rng(0).standard_normal((61, 8)).view(complex)
    fit = fit_resonances(HERTZ, 0.02j * (weight(HERTZ[:, None], resonances, losses) + noise))
    assert fit.within_sweep.tolist() == [True, True, True, False]
    np.testing.assert_allclose(fit.resonances, resonances, rtol=2e-3)
    Q = resonances / LINEWIDTH / losses
    np.testing.assert_allclose(fit.quality_factors[:3], Q[:3], rtol=0.03)
    assert fit.gain == pytest.approx(0.02j, rel=0.02)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("bias,frequency,re,im", lambda v, f, w: f"{v},{f},{w.real},{w.imag}"),
        ("Freq [GHz]\tV\tresponse", lambda v, f, w: f"{f / 1e9}\t{v}\t{w.real}{w.imag:+}i"),
        (
            "Vbias [V];f (MHz);dB(S11);Phase (°)",
            lambda v, f, w: f"{v};{f / 1e6};{20 * np.log10(abs(w))};{np.angle(w, True)}".replace(
                ".", ","
            ),
        ),
    ],
)
def test_a_table_gives_the_same_weights(headings, cells):
    rows = [cells(v, f, 0.1 * weight(f, f0)) for f in HERTZ[::-1] for v, f0 in RESONANCES.items()]
    Path("t.csv").write_text("\n".join([headings, *rows]), encoding="cp1252")
    assert torch.allclose(described("file: t.csv").measured, torch.tensor(WEIGHTS), atol=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("frequency,re,im\n1,2,3", "headed bias"),
        ("bias,frequency,mag\n1,2,3\n5,2,3", "a complex response"),
        ("bias,frequency,re,im\n1,2,3,4\n1,2,3,", "line 3"),
        ("bias,frequency,re,im\n0,2,3,4\n1,2,3,4\n1,2,5,1", "twice"),
    ],
)
def test_an_unclear_table_is_refused(table, message):
    Path("t.csv").write_text(table)
    with pytest.raises(ValueError, match=message):
        described("file: t.csv")


def one_ports(hertz, **responses):
    for name, S in responses.items():
        rows = (f"{f:.0f} {x.real:.12g} {x.imag:.12g}" for f, x in zip(hertz, S, strict=True))
        Path(f"{name}.s1p").write_text("\n".join(["# Hz RI", *rows]))


def states(hertz, measure=lambda w: w):
    one_ports(hertz, **{str(v): measure(weight(hertz, f0)) for v, f0 in RESONANCES.items()})
    return f"parameter: S11, touchstone: {{{', '.join(f'{v}: {v}.s1p' for v in RESONANCES)}}}"


AT_CARRIER = weight(28e9, np.array(list(RESONANCES.values())))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_segments_may_start_at_zero_overlap_and_come_in_any_order():
    hertz = np.r_[np.linspace(0, 40e9, 11), HERTZ[30:], HERTZ[:31]]
    hertz[0] = 1e-3  # Written as 0.
    np.testing.assert_allclose(described(states(hertz)).table, AT_CARRIER, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*the largest weight")
def test_a_gate_and_an_empty_room_leave_the_element():
    hertz = np.linspace(24e9, 32e9, 401)
    path = 0.1 * (hertz / 28e9) * np.exp(-2j * np.pi * hertz * 8e-9)
    horn, bounce = 0.3 * np.exp(-2j * np.pi * hertz * 7e-9), np.exp(-2j * np.pi * hertz * 11e-9)
    one_ports(hertz, room=horn, plate=horn - path * (1 + 0.5 * bounce))
    source = states(hertz, lambda w: horn + path * (0.7j * w + 0.3 * bounce))
    options = f"{source}, empty: room.s1p, reference: plate.s1p, gain: -0.7j"
    assert abs(described(options).table.numpy() - AT_CARRIER).max() > 0.2
    gated = described(f"{options}, gate: [6e-9, 14e-9]")
    np.testing.assert_allclose(gated.table, AT_CARRIER, atol=2e-3)
    for gate, cause in (
        ("[6, 14]", "in seconds"),
        ("[0, 1e-10]", "allows"),
        ("[0, 1e-7]", "allows"),
    ):
        with pytest.raises(ValueError, match=cause):
            described(f"{options}, gate: {gate}")


@pytest.mark.parametrize("far", [22e9, 31e9])
def test_another_mode_away_from_the_band_leaves_the_gain_alone(far):
    hertz = np.linspace(20e9, 36e9, 321)
    other = 30 / (1 + ((hertz - far) / 0.1e9) ** 2) ** 2
    table = described(states(hertz, lambda w: 0.2 * (w + other))).table
    np.testing.assert_allclose(table, AT_CARRIER, atol=0.01)


def test_states_at_different_reference_resistances_are_refused():
    source = states(HERTZ)
    Path("3.s1p").write_text(Path("3.s1p").read_text().replace("RI", "RI R 75"))
    with pytest.raises(ValueError, match="50 and 75 ohms"):
        described(source)


def test_version_two_opens_whole():
    dma = read_dma(Path(__file__).parents[2] / "fixtures/array_v2/array.yaml")
    assert dma.biases.tolist() == [0, 3]
    np.testing.assert_allclose(dma.table, AT_CARRIER[[0, 2]], atol=0.01)
