"""The files that the commands write and later releases must open: named, versioned arrays."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmatorch._core.paths import StrPath, check_output_path
from dmatorch._version import __version__
from dmatorch.files._array_file import ArrayFile, Frames
from dmatorch.files._writers import write_arrays

SUFFIXES = (".npz", ".mat")
# A new variable needs no new version; a changed meaning or shape does.
_VERSIONS = {"result": 3, "calibration": 1, "export": 1}
_OF_CHANNELS = {"H", "channel_axes", "speed", "frame_interval"}


def write_stored(path: StrPath, kind: str, variables: Mapping[str, Any]) -> None:
    """Write the `variables` that are not None, with the format's version and the package's."""
    present = {name: value for name, value in variables.items() if value is not None}
    present |= {"format": f"dmatorch.{kind}", "format_version": _VERSIONS[kind]}
    write_arrays(check_output_path(path, SUFFIXES), present | {"dmatorch_version": __version__})


def stored_kind(file: ArrayFile, path: StrPath) -> str | None:
    """What `write_stored` called this file, or None for a user's own. Refuses a newer version."""
    if "format_version" not in file.shapes or file.find("dmatorch_version") is None:
        return None
    if (kind := file.read_text("format").removeprefix("dmatorch.")) not in _VERSIONS:
        return None
    version = file.read("format_version", ndim=0).item()
    if version not in range(1, _VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has {kind} format version {version}, and this release reads up to "
            f"{_VERSIONS[kind]}; upgrade dmatorch"
        )
    return kind


def kind_at(path: StrPath) -> str | None:
    """A `stored_kind`, "channels" or "other"; None if no arrays can be read there."""
    with suppress(ValueError, OSError), ArrayFile(path) as file:
        return (
            "channels" if set(file.shapes) <= _OF_CHANNELS else stored_kind(file, path) or "other"
        )
    return None


def check_replaceable(path: StrPath, kind: str) -> None:
    """Refuse an output in place of arrays of another kind, such as a capture."""
    # A lone array, as in a .npy file, does not say what it is.
    if Path(path).suffix.lower() in SUFFIXES and kind_at(path) not in (None, kind):
        raise FileExistsError(f"{path} is no {kind} file, and would be lost; give another name")


def prior_free_channels(file: ArrayFile, path: StrPath) -> tuple[Frames, list[str]]:
    """A result's G `(frames, K, N)`, 0 in invalid frames, and the misfits that it records."""
    if stored_kind(file, path) != "result":
        raise ValueError(
            f"{path} is not a result of `dmatorch estimate`; estimate it first, or give --array "
            "FILE to calibrate from captures"
        )
    if (prior := file.read_text("prior")) != "none":
        raise ValueError(
            f"{path} was made with a prior ({prior}), whose estimates give back the waveguide "
            "that it was trained on; estimate again without one, from P ≥ N states"
        )
    if "mask" in file.shapes:
        raise ValueError(
            f"{path} is of OFDM frames, and m is calibrated only from frames with one symbol on "
            "all subcarriers; record some of those"
        )
    frames = file.frames("effective_channel", axes="BKN", order="BKN")
    return frames, file.read_text("warnings").splitlines()


def check_waveguide_file(path: StrPath) -> None:
    """If `path` is a calibration, refuse phase ramps that are left open, and repeat its doubts."""
    with ArrayFile(path) as file:
        if stored_kind(file, path) != "calibration":
            return
        if file.read_text("ramp") == "convention":
            raise ValueError(
                f"{path} was calibrated without --known-direction or --nominal, so its m has an "
                "unknown phase ramp on each array axis; calibrate again with one of them"
            )
        for doubt in file.read_text("warnings").splitlines():
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
