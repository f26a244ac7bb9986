import pickle

import numpy as np
import pytest

from dmatorch.files.hardware._touchstone import read_touchstone

HERTZ = np.array([1e9, 2e9, 3e9])
VERSION_2 = "[Version] 2.0\n# GHz {} RI\n[Number of Ports] {}\n[Number of Frequencies] 3\n"
NOISE = "2 0.7 0.6 69 0.38\n3 2.7 0.4 -33 0.4\n"


def network(ports):
    """S at three frequencies, with no symmetry that could hide a wrong order."""
    return 0.2 * np.random.default_rng(0).standard_normal((3, ports, 2 * ports)).view(complex)


def rows(entries, unit=1e9, cell=lambda x: f"{x.real} {x.imag}", per_line=4):
    text = ""
    for hertz, row in zip(HERTZ, np.reshape(entries, (3, -1)), strict=True):
        lines = (" ".join(map(cell, row[i : i + per_line])) for i in range(0, len(row), per_line))
        text += f"{hertz / unit} " + " ! [End] # Hz\n  ".join(lines) + "\n"
    return text


@pytest.fixture
def read(tmp_path):
    def read(text, ports, suffix=None):
        (path := tmp_path / f"x.{suffix or f's{ports}p'}").write_text(text)
        every = [read_touchstone(path, f"S{i + 1},{j + 1}") for i, j in np.ndindex(ports, ports)]
        np.testing.assert_allclose(every[0].hertz, HERTZ)
        return np.array([sweep.values for sweep in every]).T.reshape(3, ports, ports)

    return read


@pytest.mark.parametrize(
    ("head", "unit", "cell"),
    [
        ("#", 1e9, lambda x: f"{abs(x)} {np.angle(x, True)}"),
        ("! Port impedance 7\n#R 50 ri khz", 1e3, lambda x: f"{x.real}\t{x.imag}"),
        ("# DB MHz S\n# Hz RI", 1e6, lambda x: f"{20 * np.log10(abs(x))} {np.angle(x, True)}"),
        ("# Hz RI", 1, lambda x: f"{x.real} {x.imag}".replace(".", ",")),
    ],
)
def test_options_in_any_order_or_left_out(read, head, unit, cell):
    S = network(1)
    np.testing.assert_allclose(read(f"{head}\n{rows(S, unit, cell)}", 1), S)


@pytest.mark.parametrize(("ports", "per_line"), [(2, 4), (2, 2), (3, 3), (5, 4)])
def test_version_1_wraps_its_rows_and_lists_a_two_port_by_columns(read, ports, per_line):
    S = network(ports)
    text = rows(S.swapaxes(1, 2) if ports == 2 else S, per_line=per_line)
    np.testing.assert_allclose(read(f"# RI\n{text}", ports), S)


@pytest.mark.parametrize("noise", [NOISE, NOISE[:18]])
def test_noise_data_is_passed_over(read, noise):
    S = network(2)
    np.testing.assert_allclose(read(f"# RI\n{rows(S.swapaxes(1, 2))}{noise}", 2), S)
    head = VERSION_2.format("S", 2) + "[Two-Port Data Order] 12_21\n"
    head += "[Begin Information]\n[Maker] 3 4\n[End Information]\n[Network Data]\n"
    np.testing.assert_allclose(read(f"{head}{rows(S)}[Noise Data]\n{noise}[End]", 2, "ts"), S)


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize(
    ("layout", "half"), [("Lower", np.tril_indices), ("Upper", np.triu_indices)]
)
def test_triangles(read, ports, layout, half):
    S = network(ports) + network(ports).swapaxes(1, 2)
    head = f"[Two-Port Data Order] 21_12\n[Matrix Format] {layout}\n[Network Data]\n"
    text = VERSION_2.format("S", ports) + head + rows(S[:, *half(ports)]) + "[End]"
    np.testing.assert_allclose(read(text, ports), S)


@pytest.mark.parametrize("kind", "ZYHG")
@pytest.mark.parametrize("version", [1, 2])
def test_other_parameters_become_scattering_ones(read, kind, version):
    """From the voltages and currents when each port in turn gets a unit wave."""
    S, ohms = network(2), np.array([[50.0], [75.0]]) if version == 2 else 1.0
    V, I = (np.eye(2) + S) * np.sqrt(ohms), (np.eye(2) - S) / np.sqrt(ohms)
    VI, IV = (np.stack([a[:, 0], b[:, 1]], axis=1) for a, b in ((V, I), (I, V)))
    response, drive = {"Z": (V, I), "Y": (I, V), "H": (VI, IV), "G": (IV, VI)}[kind]
    data = rows((response @ np.linalg.inv(drive)).swapaxes(1, 2))
    head = VERSION_2.format(kind, 2) + "[Two-Port Data Order] 21_12\n[Reference] 50\n 75\n"
    text = f"{head}[Network Data]\n{data}[End]" if version == 2 else f"# {kind} RI R 75\n{data}"
    np.testing.assert_allclose(read(text, 2), S)


TWO_PORT = VERSION_2.format("S", 2) + "[Two-Port Data Order] 12_21\n[Network Data]\n"
ROW = "1 0 0 0 0 0 0 0 0\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no option line"),
        (pickle.dumps(HERTZ).decode("latin-1"), "no option line"),
        ("# RI\n", "cut short"),
        (f"# RI\n{ROW}2 0 0 0 0", "cut short"),
        (f"# RI\n1 0 0 0 0 0 0\n{ROW}", "line 3 does not end a row"),
        (f"# RI\n{ROW}2 0 0 x 0 0 0 0 0", "line 3 is not a row"),
        (f"# GHz RE\n{ROW}", "unknown word 're'"),
        (f"{TWO_PORT}{ROW}[End]", "1 of its 3 frequencies"),
        (TWO_PORT + 3 * ROW, r"no \[End\]"),
        (f"{VERSION_2.format('S', 2)}[Network Data]\n{3 * ROW}[End]", "Data Order"),
        (f"[Mixed-Mode Order] D2,1 C2,1\n{TWO_PORT}{3 * ROW}[End]", "not supported"),
    ],
)
def test_a_broken_file_is_refused_by_name_and_cause(tmp_path, content, cause):
    (path := tmp_path / "x.s2p").write_text(content, "latin-1")
    with pytest.raises(ValueError, match=rf"x\.s2p.*{cause}"):
        read_touchstone(path, "S11")
