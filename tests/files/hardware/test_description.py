import math
from pathlib import Path

import numpy as np
import pytest
import torch

from dmatorch import waveguide_response
from dmatorch.files.hardware import read_dma, write_dma
from dmatorch.system.hardware import DMA

FIXTURE = Path(__file__).parents[2] / "fixtures/array_v1.yaml"


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draw(*size):
    return torch.randn(size, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


def described(text, encoding="utf-8"):
    Path("a.yaml").write_bytes(text.encode(encoding))
    return read_dma("a.yaml")


def assert_same(first, second, **tolerance):
    torch.testing.assert_close(first._arguments(), second._arguments(), **tolerance)


def test_version_one_opens_whole():
    expected = DMA(
        (2, 3),
        spacing=(0.6, 0.5),
        frequencies=[27.72e9, 28e9, 28.28e9],
        waveguide=waveguide_response((2, 3), dtype=torch.complex128),
        group_index=2.5,
        quality_factor=50,
        table=[0.5 + 0.5j, 1j],
        biases=[0, 3.3],
        responses=[
            [0.5 + 0.5j, 0.4 + 0.5j, 0.5 + 0.4j, 0.5 + 0.5j, 0, 0.5 + 0.6j],
            [1j, 0.9j, 0.1 + 0.9j, 1j, 0, 0.8j],
        ],
        coupling=(0.3, 0.5),
        num_chains=2,
        element_noise=0.25,
    )
    with torch.device("meta"):
        found = read_dma(FIXTURE)
    assert_same(found, expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"arc": (-1.0, 2.0), "quality_factor": draw(36).abs(), "frequencies": [28.1e9]},
        {"bits": 2, "responses": draw(4, 36), "waveguide": draw(36), "coupling": draw(36, 36)},
        {"table": [0, 2], "coupling": (0.25, 1e-7), "num_chains": 6},
        {"measured": draw(3, 2), "measured_frequencies": [27e9, 28e9, 29e9], "biases": [0, 1]},
    ],
)
@pytest.mark.filterwarnings("ignore:.*the largest weight")
def test_what_is_written_reads_back_exactly(options):
    write_dma(dma := DMA((6, 6), **options), "folder/a.yaml")
    assert_same(read_dma("folder/a.yaml"), dma, rtol=0, atol=0)


def test_writing_again_leaves_a_copy_its_numbers():
    write_dma(first := DMA((6, 6), coupling=draw(36, 36)), "a.yaml")
    Path("copy.yaml").write_text(Path("a.yaml").read_text())
    write_dma(first.replace(coupling=2 * first.coupling), "a.yaml")
    assert torch.equal(2 * read_dma("copy.yaml").coupling, read_dma("a.yaml").coupling)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_editors_file_is_read(encoding):
    text = "# ±1 %\r\nshape: [1, 2]\r\ncarrier_frequency: 1E10\r\nelements: {arc_degrees: [0, 90]}"
    dma = described(text, encoding)
    assert (dma.carrier_frequency, dma.arc) == (1e10, (0, math.pi / 2))


def test_arrays_come_from_the_files_that_it_names():
    np.savez("solver.npz", Y=draw(2, 2).numpy(), m=[1, 1j])
    Path("phases.csv").write_text("90\n-90\n")
    dma = described(
        "shape: [1, 2]\ncoupling: {matrix: {file: solver.npz, variable: Y}}\n"
        "waveguide: {response: solver.npz}\nelements: {table: {file: phases.csv, values: degrees}}"
    )
    assert torch.equal(dma.coupling, draw(2, 2))
    assert dma.waveguide.tolist() == [1, 1j]
    assert dma.table.tolist() == pytest.approx([1j, 0])


def test_a_table_on_the_wrong_scale_is_pointed_out():
    with pytest.warns(UserWarning, match="30 dB lower"):
        described("shape: [1, 2]\nelements: {table: [0, 0.0316j]}")


def test_the_pitch_follows_from_the_spacing():
    text = "shape: [1, 2]\nspacing: 0.25\ncarrier_frequency: 299792458\n"
    dma = described(text + "waveguide: {attenuation: 0, wavenumber: 6.283185307}")
    assert dma.waveguide.tolist() == pytest.approx([1, -1j])


def test_a_pitch_confirms_a_spacing_that_looks_like_a_length():
    dma = described("shape: [1, 2]\nspacing: 3\nwaveguide: {pitch: 0.032}")
    write_dma(dma, "b.yaml")
    assert dma.spacing == read_dma("b.yaml").spacing == (3, 3)


CARRIER = "carrier_frequency: 28e9\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version: 3\nlenses: 1", "upgrade dmatorch"),
        ("elements: {quality_facter: 50}", "elements.quality_facter; did you mean quality_factor"),
        ("coupling: {kappa: 0.1}\ncoupling: {eta: 0.1}", "duplicate key"),
        ("coupling: {kappa: 0.1, matrix: [[0]]}", "not both"),
        ("coupling: {matrix: [0.1, 0.2]}", "N rows"),
        ("coupling: {matrix: [[0, 1], [1]]}", "one length"),
        ("coupling: {matrix: [[0, one], [1, 0]]}", "finite numbers"),
        ("coupling: 0.3", "must hold the keys"),
        ("coupling:", "no value"),
        ("carrier_frequency: 28", "in hertz"),
        ("carrier_frequency: 28 GHz", "no unit"),
        ("band: {subcarriers: 8, span: 1e8}", "carrier_frequency is missing"),
        (CARRIER + "band: {subcarriers: 8, span: 0.02}", "in hertz"),
        (CARRIER + "band: {subcarriers: 1000000000, span: 1e8}", "too large"),
        (CARRIER + "waveguide: {attenuation: 6, wavenumber: 827, pitch: 5.35}", "0.005353 m"),
        ("elements: {table: [0, 90, 180]}", "phases_degrees"),
        ("elements: {arc: [0, 180]}", "radians"),
        ("elements: {phases_degrees: [0, 2.09, 4.19]}", "radians"),
        ("elements: {arc_degrees: [0.3, 2.8]}", "radians"),
        ("spacing: 0.005", "wavelengths"),
        ("spacing: 0.043\ncarrier_frequency: 3.5e9", "looks like metres"),
        (CARRIER + "spacing: 5.35", "looks like millimetres"),
        (CARRIER + "waveguide: {attenuation: 6, wavenumber: 1.41}", "rad/m"),
        ("elements: {bits: 2, arc: [0, 1]}", "not both"),
        ("elements: {bits: two}", "whole number"),
        ("chains: {count: 3}", "divide"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=f"a.yaml.*{message}"):
        described(f"shape: [1, 2]\n{text}")
