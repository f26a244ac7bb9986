"""Files of channels: single frames or sequences, true or estimated."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.checks import check_positive, check_shape
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Frames
from dmatorch.files._stored import stored_kind
from dmatorch.files._writers import write_arrays
from dmatorch.system import Sensing

_NAMES = ("H", "channels", "channel")
_AXES = "channel_axes"  # The variable in which a file states the axes of its H.
_G = "effective_channel"
_CHUNK_VALUES = 2**22

Speed = float | tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class ChannelSet:
    """The channels in a file.

    Attributes:
        channels: complex `(frames, K, N)`, or `(sequences, frames, K, N)` with a time axis.
        skipped: how many all-zero frames, or sequences, were left out.
        speed: the users' speed in m/s, or its range, if a file of sequences says it.
        frame_interval: the seconds between frames, likewise.
    """

    channels: torch.Tensor
    skipped: int
    speed: Speed | None = None
    frame_interval: float | None = None


@dataclass(frozen=True, kw_only=True)
class Examples:
    """Channels `(frames, K, N)`, and what their file says of them.

    Attributes:
        channels: H, or G if `effective`; `(sequences, frames, K, N)` if the file has a time axis.
        effective: whether they hold the waveguide's response already.
        waveguide: the m `(N,)` in them, if the file knows it.
        estimated: whether they are estimates.
        nmse: each frame's predicted error `(frames,)`, if they are least-squares estimates.
        sensing: what they were captured with, if that is the same for all.
    """

    channels: torch.Tensor
    effective: bool = False
    waveguide: torch.Tensor | None = None
    estimated: bool = False
    nmse: torch.Tensor | None = None
    sensing: Sensing | None = None


def read_channels(
    path: StrPath,
    variable: str | None = None,
    *,
    axes: str | None = None,
    column_first: tuple[int, int] | None = None,
    bottom_up: tuple[int, int] | None = None,
) -> ChannelSet:
    """Read channels H, unscaled and in the file's precision, so that any path loss survives.

    `variable` defaults to H, channels, channel or the file's only array. `axes` has a letter for
    each axis in the file: K for subcarriers, N for elements, T for the frames of a sequence, and B
    for every other axis. DeepMIMO's order is "BBNK", and Sionna's "BBBBNBK" for a downlink. The
    default is what `dmatorch channels` noted in the file, or else "BKN".

    Elements count along one waveguide first, n = d·L + l. For a file that counts across the
    waveguides first, n = l·D + d, as Sionna does, give `column_first=(D, L)`. Waveguide 0 is
    the top row; for a file that starts at the bottom, as DeepMIMO does, give `bottom_up=(D, L)`.
    """
    shapes = {check_shape(shape) for shape in (column_first, bottom_up) if shape is not None}
    if len(shapes) > 1:
        raise ValueError(f"column_first {column_first} and bottom_up {bottom_up} must agree")
    with ArrayFile(path) as file:
        if axes is None and file.find(_AXES):
            axes = file.read_text(_AXES)
        frames = _frames(file, path, variable, axes)
        for D, L in shapes:
            if frames.shape[-1] != D * L:
                raise ValueError(f"{path} has {frames.shape[-1]} elements, not {D} x {L}")
        channels = _non_zero(path, frames)
        if channels.ndim == 3:  # After the faults that no order of the axes would mend.
            _check_order(path, frames, axes)
        motion = _motion(file, path) if channels.ndim == 4 else {}
    if column_first is not None:
        channels = channels.unflatten(-1, column_first[::-1]).mT.flatten(-2)
    if bottom_up is not None:
        channels = channels.unflatten(-1, bottom_up).flip(-2).flatten(-2)
    return ChannelSet(channels=channels, skipped=len(frames) - len(channels), **motion)


def write_channels(
    path: StrPath,
    channels: torch.Tensor,
    *,
    speed: Speed | None = None,
    frame_interval: float | None = None,
) -> None:
    """Write H `(frames, K, N)` or `(sequences, frames, K, N)`. A `.npy` file holds only H."""
    notes: dict[str, Any] = {_AXES: "BTKN" if channels.ndim == 4 else "BKN"}
    motion = {"speed": speed, "frame_interval": frame_interval}
    known = notes | {name: value for name, value in motion.items() if value is not None}
    write_arrays(path, {"H": channels} | ({} if Path(path).suffix.lower() == ".npy" else known))


def _frames(file: ArrayFile, path: StrPath, variable: str | None, stated: str | None) -> Frames:
    names, axes = _NAMES if variable is None else variable, (stated or "BKN").upper()
    if stated is None and len(shape := file._select(names)[1].shape) == 4:
        raise ValueError(
            f"{path} has shape {shape}, which does not fit the axes BKN; state its axes: BTKN for "
            "sequences, or BBNK for DeepMIMO's users and their antennas"
        )
    frames = file.frames(names, axes=axes, order="BTKN" if "T" in axes else "BKN")
    *counts, K, N = frames.shape
    check_limit(f"K in {path} under the axes {axes}", K, "subcarriers")
    check_limit(f"N in {path} under the axes {axes}", N, "elements")
    check_limit(f"the count of frames in {path}", math.prod(counts), "frames", minimum=0)
    # Otherwise one K x N frame from MATLAB would pass for K frames of one element.
    if N == 1 and axes.endswith("N"):
        raise ValueError(
            f"{path} has a single element under the axes {axes}; state the axes KN for one "
            "frame, BN for one subcarrier, or leave N out for one element"
        )
    return frames


def _check_order(path: StrPath, frames: Frames, stated: str | None) -> None:
    B, K, N = frames.shape
    read = f"{path} would hold B = {B} frames with K = {K} and N = {N}"
    if "K" in frames._restored:
        raise ValueError(f"{read}, but it has no axis for K; state as many axes as it has")
    if stated is None and B < N and (frames._matlab or B <= 2 or N > 1024):
        raise ValueError(
            f"{read}, and so few frames suggest another order; state the axes: BNK for one "
            "snapshot from QuaDRiGa or one user from DeepMIMO, KNB for frames last, or BKN"
        )


def _motion(file: ArrayFile, path: StrPath) -> dict[str, Any]:
    motion: dict[str, Any] = {}
    if file.find("speed"):  # One speed, a range, or each sequence's own.
        speeds = file.read("speed")
        if (
            speeds.is_complex()
            or not speeds.numel()
            or not (speeds.isfinite() & (speeds >= 0)).all()
        ):
            raise ValueError(f"speed in {path} must be in m/s, finite and at least 0")
        low, high = float(speeds.min()), float(speeds.max())
        motion["speed"] = low if low == high else (low, high)
    if file.find("frame_interval"):
        interval = file.read("frame_interval", ndim=0).item()
        motion["frame_interval"] = check_positive(f"frame_interval in {path}", interval)
    return motion


def _non_zero(path: StrPath, frames: Frames) -> torch.Tensor:
    dtype = frames[:0].dtype
    if not dtype.is_complex:
        raise ValueError(f"{path} holds real numbers; save the channels as real + 1j * imag")
    unit = "frame" if len(frames.shape) == 3 else "sequence"
    channels, count = torch.empty(frames.shape, dtype=dtype), 0
    step = max(_CHUNK_VALUES // math.prod(frames.shape[1:]), 1)
    for start in range(0, len(frames), step):
        chunk = frames[start : start + step]
        bad = ~chunk.isfinite().flatten(1).all(1)
        if bad.any():
            first = start + int(bad.nonzero()[0]) + 1
            raise ValueError(f"{path} holds NaN or infinity in {unit} {first} of {len(frames)}")
        chunk = chunk[(chunk != 0).flatten(1).any(1)]
        channels[count : count + len(chunk)] = chunk
        count += len(chunk)
    if count == 0:
        raise ValueError(f"{path} holds no channels: none of its {len(frames)} {unit}s is non-zero")
    return channels[:count]


def read_examples(
    path: StrPath, variable: str | None, *, axes: str | None, **order: Any
) -> Examples:
    """Like `read_channels`. A result, or a variable named effective_channel, is known as G."""
    with ArrayFile(path) as file:
        if stored_kind(file, path) == "result":
            if axes not in (None, "BKN") or any(order.values()) or variable not in (None, _G, "H"):
                raise ValueError(
                    f"{path} is a result of dmatorch estimate, whose layout is known; leave out "
                    "the variable, the axes and the order of the elements"
                )
            return _estimates(file, path)
        names = [variable.rpartition(".")[2]] if variable else list(file.shapes)
    found = read_channels(path, variable, axes=axes, **order)
    if found.skipped:
        warnings.warn(f"{path}: skipped {found.skipped} all-zero users", stacklevel=2)
    return Examples(channels=found.channels, effective=[n.casefold() for n in names] == [_G])


def _estimates(file: ArrayFile, path: StrPath) -> Examples:
    axes = "BBKN" if file.read_text("receiver") == "ofdm" else "BKN"
    G = file.frames(_G, axes=axes, order="BKN")[:]
    valid = (G != 0).any((1, 2)) & G.isfinite().all((1, 2))
    doubts = file.read_text("warnings").splitlines()
    m = nmse = None
    if file.find("m") and axes == "BKN":
        rows = file.read("m", ndim=2)[valid]
        m = rows[0] if (rows == rows[0]).all() else None
    if (prior := file.read_text("prior")) != "none":
        doubts.append(f"it was made with a prior ({prior}), whose habits a new one will inherit")
    elif file.find("predicted_nmse"):
        nmse = file.read("predicted_nmse").flatten()
        nmse = nmse.repeat_interleave(len(G) // len(nmse))[valid].float()
        nmse = nmse.where(nmse.isfinite(), nmse.nanmedian()) if nmse.isfinite().any() else None
    if nmse is None and prior == "none":
        doubts.append("it holds no predicted error, so its noise will pass for part of the channel")
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=3)
    return Examples(
        channels=G[valid],
        effective=True,
        waveguide=m,
        estimated=True,
        nmse=nmse,
        sensing=_shared_sensing(file),
    )


def _shared_sensing(file: ArrayFile) -> Sensing | None:
    options = {
        name: kind(file.read(name, ndim=0))
        for name, kind in (("per_subcarrier", bool), ("num_chains", int))
        if file.find(name)
    }
    F = file.read("F")
    shared = F.ndim == 2 + options.get("per_subcarrier", False)
    return Sensing(F.to(torch.complex64), **options) if shared else None  # type: ignore[arg-type]
