import argparse
import io
import shlex
import signal
import subprocess
import sys
import warnings

import pytest
import torch

import dmatorch
from dmatorch import __version__
from dmatorch._core.paths import atomic_path
from dmatorch.cli import _COMMANDS, _build_parser, export, main
from dmatorch.cli._arguments import SHAPE, add_device
from dmatorch.files import write_arrays
from dmatorch.system.channels import ClusteredChannels


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].replace("\\\n", " ").splitlines()
    examples = [shlex.split(line)[1:] for line in examples if line.startswith("  dmatorch ")]
    assert examples
    for example in examples:
        args, extra = _build_parser().parse_known_args(example)
        assert hasattr(args, "forwarded") or not extra


def test_help_and_version_load_nothing_heavy():
    script = """
import contextlib, sys
from dmatorch.cli import _COMMANDS, main
for argv in (["--version"], ["--help"], *([name, "--help"] for name in _COMMANDS)):
    with contextlib.suppress(SystemExit):
        main(argv)
print("loaded:", sorted({"torch", "lightning", "matplotlib", "numpy"} & set(sys.modules)))
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert out.startswith(f"dmatorch {__version__}\n")
    assert out.endswith("loaded: []\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("estimat", "invalid choice"),
        ("estimate y.mat", "--out"),
        ("estimate y.mat --out r.mat --qa 4", "unrecognized"),
        ("estimate y.mat --out r.mat", "no such file"),
        ("calibrate r.mat --shape 4 x", "whole number"),
        ("calibrate . --shape 4 4", "directory"),
        ("export r.pt --out f.csv", "r.pt"),
        ("channels iid --shape 200 200 --out h.npy", "too large"),
    ],
)
def test_a_mistake_gives_one_line(line, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        status = main(line.split())
    except SystemExit as stop:
        status = stop.code
    out, err = capsys.readouterr()
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_clean_line_and_shown_once(monkeypatch, capsys):
    def run(args):
        for _ in range(2):
            warnings.warn("two\n  lines", RuntimeWarning, stacklevel=1)

    monkeypatch.setattr(export, "run", run)
    before = warnings.showwarning
    assert main(["export", "r.pt", "--out", "f.csv"]) == 0
    assert capsys.readouterr().err == "dmatorch export: warning: two lines\n"
    assert warnings.showwarning is before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_fails_the_command_and_leaves_no_temporary(number, monkeypatch, capsys, tmp_path):
    def run(args):
        with atomic_path(tmp_path / "f.csv"):
            signal.raise_signal(number)

    monkeypatch.setattr(export, "run", run)
    before = signal.signal(number, signal.SIG_DFL)
    assert main(["export", "r.pt", "--out", "f.csv"]) == 128 + number
    assert signal.signal(number, before) is signal.SIG_DFL
    assert capsys.readouterr().err == "dmatorch export: terminated\n"
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_is_one_line_and_a_bug_keeps_its_traceback(monkeypatch, capsys):
    monkeypatch.setattr(export, "run", lambda args: torch.empty(2**60, dtype=torch.uint8))
    assert main(["export", "r.pt", "--out", "f.csv"]) == 1
    assert f"error: out of memory (asked for {2**60} bytes)" in capsys.readouterr().err
    monkeypatch.setattr(export, "run", lambda args: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["export", "r.pt", "--out", "f.csv"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--shape 0 4", "at least 1"),
        ("--shape 1 16385", "limit is 16,384"),
        ("--device gpu", "cannot be used"),
        ("--device meta", "cannot be used"),
    ],
)
def test_sizes_and_devices_are_refused_while_parsing(line, cause):
    parser = argparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--shape", **SHAPE)
    add_device(parser)
    assert vars(parser.parse_args(["--shape", "128", "128"])) == {
        "shape": [128, 128],
        "device": "cpu",
    }
    with pytest.raises(argparse.ArgumentError, match=cause):
        parser.parse_args(line.split())


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_symbols_that_a_code_page_lacks_are_spelt_out(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(export, "run", lambda args: print("ν: −3", end=""))
    assert main(["export", "r.pt", "--out", "f.csv"]) == 0
    assert stream.buffer.getvalue() == rb"\N{GREEK SMALL LETTER NU}: \N{MINUS SIGN}3"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "line",
    [
        "estimate capture.npz",
        "channels iid --frames 3",
        "calibrate result.npz --shape 4 4",
    ],
)
def test_an_output_replaces_its_own_kind_and_never_a_capture(
    line, suffix, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    source, F = ClusteredChannels((4, 4)), dmatorch.LorentzianBeamformer(24, 16)().detach()
    frames = dmatorch.Scenario(channels=source, waveguide=dmatorch.waveguide_response((4, 4))).draw(
        300
    )
    capture = {"Y": dmatorch.simulate(frames, F, 30).y, "F": F, "pilots": torch.ones(1)}
    for name in ("capture.npz", f"other{suffix}"):
        write_arrays(name, capture)
    assert main(["estimate", "capture.npz", "--out", "result.npz"]) == 0
    before = (tmp_path / f"other{suffix}").read_bytes()
    assert main([*line.split(), "--out", f"other{suffix}"]) != 0
    assert "would be lost" in capsys.readouterr().err
    assert (tmp_path / f"other{suffix}").read_bytes() == before
    assert [main([*line.split(), "--out", f"own{suffix}"]) for _ in range(2)] == [0, 0]
