import importlib.util
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from dmatorch.cli import main
from dmatorch.system.channels import ClusteredChannels, IIDChannels, SionnaChannels

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs Sionna")


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    try:
        return main(["channels", *shlex.split(line)])
    except SystemExit as stop:
        return stop.code


def draw(source, count, seed):
    return source.sample(count, generator=torch.Generator().manual_seed(seed)).numpy()


@pytest.mark.parametrize("model", ["clustered", pytest.param("CDL-C", marks=needs_sionna)])
def test_every_flag_reaches_the_model(model):
    flags = (
        "--frames 3 --seed 7 --shape 2 3 --subcarriers 5 --carrier-frequency 3.5e9 "
        "--subcarrier-spacing 3e5 --spacing 0.6,0.2 --delay-spread 2e-7"
    )
    assert run(f"{model} {flags} --out h.npy") == 0
    options = {
        "num_subcarriers": 5,
        "carrier_frequency": 3.5e9,
        "subcarrier_spacing": 3e5,
        "spacing": (0.6, 0.2),
        "delay_spread": 2e-7,
    }
    if model == "clustered":
        source = ClusteredChannels((2, 3), **options)
    else:
        source = SionnaChannels(model, (2, 3), **options)
    np.testing.assert_array_equal(np.load("h.npy"), draw(source, 3, 7), strict=True)


@pytest.mark.parametrize(("name", "load"), [("h.npz", np.load), ("new/h.mat", loadmat)])
def test_named_formats_call_the_variable_h(name, load):
    assert run(f"iid --frames 4 --out {name}") == 0
    np.testing.assert_array_equal(load(name)["H"], draw(IIDChannels(), 4, 0))


def test_a_long_run_fills_every_frame_and_shows_progress(capsys):
    assert run("clustered --out h.npy") == 0
    channels = np.load("h.npy")
    np.testing.assert_allclose(np.mean(abs(channels) ** 2, axis=(1, 2)), 1, rtol=1e-5)
    assert len(np.unique(channels[:, 0, 0])) == 2000
    out, err = capsys.readouterr()
    assert "(2000, 8, 16)" in out
    assert "/2000" in err


def test_quiet_prints_nothing(capsys):
    assert run("iid --out h.npy --quiet") == 0
    assert capsys.readouterr() == ("", "")


def test_reorders_a_column_first_file():
    np.savez("in.npz", other=np.ones(2), mine=1j * np.array([[[1.0, 4, 2, 5, 3, 6]]]))
    assert run("in.npz --variable mine --axes BKN --column-first 2 3 --out h.npy") == 0
    assert np.load("h.npy").imag.tolist() == [[[1, 2, 3, 4, 5, 6]]]


def test_converts_a_file_and_keeps_its_scale(capsys):
    channels = 1e-6 * draw(IIDChannels(3, 4), 5, 0)
    channels[0] = 0
    np.save("traced.npy", channels.transpose(1, 2, 0))
    assert run("traced.npy --axes KNB --out h.npy") == 0
    np.testing.assert_array_equal(np.load("h.npy"), channels[1:])
    assert "leaving out 1 all-zero" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("urban --out h.npy", "neither a file nor a model"),
        ("clustered --out h.csv", "must end in .npy"),
        ("clustered --out old.npy/h.npy", "not a folder"),
        ("clustered --shape 16 --out h.npy", "expected 2 arguments"),
        ("clustered --spacing 1,2,3 --out h.npy", "BETWEEN,ALONG"),
        ("iid --spacing 0.2 --out h.npy", "--spacing does not apply to iid"),
        ("umi --delay-spread 1e-7 --out h.npy", "--delay-spread does not apply to umi"),
        ("clustered --speed 3 --out h.npy", "give --sequences too"),
        ("old.npy --seed 0 --out h.npy", "--seed does not apply to a file"),
        ("old.npy --out ./old.npy", "overwrite the source"),
        ("umi --out h.npy", "dmatorch[sionna]"),
    ],
)
def test_refuses_in_one_line_before_drawing(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.setattr(ClusteredChannels, "sample", lambda *_, **__: pytest.fail("drew"))
    (tmp_path / "old.npy").write_bytes(b"old")
    assert run(line) in (1, 2)
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["old.npy"]


def test_an_interrupted_run_keeps_the_earlier_file(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(ClusteredChannels, "sample", interrupt)
    (tmp_path / "h.npy").write_bytes(b"old")
    assert run("clustered --out h.npy") == 130
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_description_sets_the_array_and_its_band(tmp_path, capsys):
    array, out = Path(__file__).parents[1] / "fixtures/array_v1.yaml", tmp_path / "h.npy"
    command = ["channels", "clustered", "--array", str(array), "--frames", "3", "--out", str(out)]
    for flags, squint in (([], True), (["--no-beam-squint"], False)):
        assert main(command + flags) == 0
        source = ClusteredChannels(
            (2, 3), spacing=(0.6, 0.5), frequencies=[27.72e9, 28e9, 28.28e9], beam_squint=squint
        )
        expected = source.sample(3, generator=torch.Generator().manual_seed(0))
        np.testing.assert_array_equal(np.load(out), expected)
    assert main([*command, "--subcarriers", "4"]) == 1
    assert "--subcarriers is set by" in capsys.readouterr().err


def test_a_file_too_large_to_read_back_is_refused_at_once(tmp_path, capsys):
    assert main(["channels", "iid", "--frames", "50000000", "--out", str(tmp_path / "h.npy")]) == 1
    assert "the limit is 16 GiB" in capsys.readouterr().err


def test_rows_counted_from_the_bottom_are_turned_over():
    np.save("up.npy", np.tile([1j, 2, 3, 4, 5, 6], (20, 2, 1)))
    assert main(["channels", "up.npy", "--bottom-up", "2", "3", "--out", "h.npy"]) == 0
    assert np.load("h.npy")[0, 0].tolist() == [4, 5, 6, 1j, 2, 3]


@pytest.mark.filterwarnings("always")
def test_effective_channels_are_not_renamed_to_h_in_silence(capsys):
    np.savez("g.npz", effective_channel=draw(IIDChannels(2, 4), 9, 0))
    assert run("g.npz --variable effective_channel --out h.npy") == 0
    assert "would apply a second one" in capsys.readouterr().err


def test_writes_sequences_of_near_users():
    flags = "--sequences 2 --frames 3 --speed 1 9 --frame-interval 1e-3 --blockage-rate 50"
    assert run(f"clustered {flags} --distance 2 4 --out h.npz") == 0
    source = ClusteredChannels(speed=(1, 9), frame_interval=1e-3, blockage_rate=50, distance=(2, 4))
    expected = source.sample_sequences(2, 3, generator=torch.Generator().manual_seed(0))
    np.testing.assert_array_equal(np.load("h.npz")["H"], expected)
