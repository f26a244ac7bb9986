"""Files of channels: single frames or sequences, true or estimated."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.checks import check_non_negative, check_positive, check_shape
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Names
from dmatorch.files._stored import stored_kind
from dmatorch.files._writers import write_arrays
from dmatorch.system import Sensing

_NAMES = ("H", "channels", "channel")
_AXES = "channel_axes"  # The variable in which a file states the axes of its H.
_G = "effective_channel"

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


@dataclass(frozen=True)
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
        channels, skipped = _non_zero(file, path, variable or _NAMES, axes)
        speed, interval = _motion(file, path) if channels.ndim == 4 else (None, None)
    for D, L in shapes:
        if channels.shape[-1] != D * L:
            raise ValueError(f"{path} has {channels.shape[-1]} elements, not {D} x {L}")
    if column_first is not None:
        channels = channels.unflatten(-1, column_first[::-1]).mT.flatten(-2)
    if bottom_up is not None:
        channels = channels.unflatten(-1, bottom_up).flip(-2).flatten(-2)
    return ChannelSet(channels=channels, skipped=skipped, speed=speed, frame_interval=interval)


def write_channels(path: StrPath, channels: torch.Tensor, **motion: Speed | None) -> None:
    """Write H, with the `speed` and `frame_interval` of sequences. A `.npy` file holds only H."""
    notes = {_AXES: "BTKN" if channels.ndim == 4 else "BKN", **motion}
    known = {name: value for name, value in notes.items() if value is not None}
    write_arrays(path, {"H": channels} | ({} if Path(path).suffix.lower() == ".npy" else known))


def _non_zero(
    file: ArrayFile, path: StrPath, names: Names, stated: str | None
) -> tuple[torch.Tensor, int]:
    """The frames or sequences that are not all zero, and how many were."""
    stored, axes = file._select(names), (stated or "BKN").upper()
    if stated is None and len(stored.shape) == 4:
        raise ValueError(
            f"{path} has shape {stored.shape}, which does not fit the axes BKN; state its axes: "
            "BTKN for sequences, or BBNK for DeepMIMO's users and their antennas"
        )
    frames = file.frames(names, axes=axes, order="BTKN" if "T" in axes else "BKN")
    (B, *_, K, N), unit = frames.shape, "sequence" if "T" in axes else "frame"
    check_limit(f"K in {path} under the axes {axes}", K, "subcarriers")
    check_limit(f"N in {path} under the axes {axes}", N, "elements")
    check_limit(f"the count of frames in {path}", math.prod(frames.shape[:-2]), "frames", minimum=0)
    if stored.dtype.kind != "c":
        raise ValueError(f"{path} holds real numbers; save the channels as real + 1j * imag")
    channels = frames[:]
    peaks = torch.linalg.vector_norm(torch.view_as_real(channels).flatten(1), math.inf, dim=1)
    if len(bad := (~peaks.isfinite()).nonzero()):
        raise ValueError(f"{path} holds NaN or infinity in {unit} {int(bad[0]) + 1} of {B}")
    if (skipped := int((peaks == 0).sum())) == B:
        raise ValueError(f"{path} holds no channels: none of its {B} {unit}s is non-zero")

    # MATLAB drops trailing axes of length 1, so wrong axes may fit its arrays.
    read = f"under the axes {axes}, {path} would hold {B} {unit}s with K = {K} and N = {N}"
    if N == 1 and axes.endswith("N"):
        raise ValueError(
            f"{read}, a single element; state the axes KN for one frame, BN for one subcarrier, "
            "or leave N out for one element"
        )
    if "T" not in axes and "K" in axes[len(stored.shape) :]:
        raise ValueError(f"{read}, but it has no axis for K; state as many axes as it has")
    if stated is None and B < N and (stored.matlab or B <= 2 or N > 1024):
        raise ValueError(
            f"{read}, and so few frames suggest another order; state the axes: BNK for one "
            "snapshot from QuaDRiGa or one user from DeepMIMO, KNB for frames last, or BKN"
        )
    return channels[peaks > 0] if skipped else channels, skipped


def _motion(file: ArrayFile, path: StrPath) -> tuple[Speed | None, float | None]:
    speed: Speed | None = None
    if file.find("speed"):  # One speed, a range, or each sequence's own.
        given = file.read("speed").flatten().tolist() or [None]
        speeds = {check_non_negative(f"speed in {path}", value) for value in given}
        speed = min(speeds) if len(speeds) == 1 else (min(speeds), max(speeds))
    if not file.find("frame_interval"):
        return speed, None
    interval = file.read("frame_interval", ndim=0).item()
    return speed, check_positive(f"frame_interval in {path}", interval)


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
    return Examples(found.channels, effective=[n.casefold() for n in names] == [_G])


def _estimates(file: ArrayFile, path: StrPath) -> Examples:
    """The valid frames of a result of `dmatorch estimate`."""
    axes = "BBKN" if file.read_text("receiver") == "ofdm" else "BKN"
    G = file.frames(_G, axes=axes, order="BKN")[:]
    valid = (G != 0).any((1, 2)) & G.isfinite().all((1, 2))
    doubts = file.read_text("warnings").splitlines()
    m = nmse = sensing = None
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
    options = {
        name: kind(file.read(name, ndim=0))
        for name, kind in (("per_subcarrier", bool), ("num_chains", int))
        if file.find(name)
    }
    if (F := file.read("F")).ndim == 2 + options.get("per_subcarrier", False):
        sensing = Sensing(F.to(torch.complex64), **options)  # type: ignore[arg-type]
    return Examples(
        G[valid], effective=True, waveguide=m, estimated=True, nmse=nmse, sensing=sensing
    )
