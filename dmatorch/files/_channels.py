"""Read a set of channels, in the axis and element order that the caller states."""

import math
import warnings
from dataclasses import dataclass

import torch

from dmatorch._core.checks import check_shape
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._frames import Frames

_NAMES = ("H", "channels", "channel")
_CHUNK_VALUES = 2**22


class _Unstated(str):
    """The default axes, which the file's shape may put in doubt."""


_DEFAULT_AXES = _Unstated("BKN")


@dataclass(frozen=True, kw_only=True)
class ChannelSet:
    """`channels` is complex `(frames, K, N)`; `skipped` counts the all-zero frames left out."""

    channels: torch.Tensor
    skipped: int


def read_channels(
    path: StrPath,
    variable: str | None = None,
    *,
    axes: str = _DEFAULT_AXES,
    column_first: tuple[int, int] | None = None,
    bottom_up: tuple[int, int] | None = None,
) -> ChannelSet:
    """Read channels H, unscaled and in the file's precision, so that any path loss survives.

    `variable` defaults to H, channels, channel or the file's only array. `axes` has a letter for
    each axis in the file: K for subcarriers, N for elements, and B for every other axis, all of
    which become frames. DeepMIMO's order is "BBNK", and Sionna's "BBBBNBK" for a downlink.

    Elements count along one waveguide first, n = d·L + l. For a file that counts across the
    waveguides first, n = l·D + d, as Sionna does, give `column_first=(D, L)`. Waveguide 0 is
    the top row; for a file that starts at the bottom, as DeepMIMO does, give `bottom_up=(D, L)`.
    """
    with ArrayFile(path) as file:
        frames = file.frames(_NAMES if variable is None else variable, axes=axes, order="BKN")
        total, subcarriers, elements = frames.shape
        check_limit(f"K in {path} under the axes {axes}", subcarriers, "subcarriers")
        check_limit(f"N in {path} under the axes {axes}", elements, "elements")
        check_limit(f"the count of frames in {path}", total, "frames", minimum=0)
        # Otherwise one K x N frame from MATLAB would pass for K frames of one element.
        if elements == 1 and axes.upper().endswith("N"):
            raise ValueError(
                f"{path} has a single element under the axes {axes}; state the axes KN for one "
                "frame, BN for one subcarrier, or leave N out for one element"
            )
        shapes = {check_shape(shape) for shape in (column_first, bottom_up) if shape is not None}
        if len(shapes) > 1:
            raise ValueError(f"column_first {column_first} and bottom_up {bottom_up} must agree")
        for D, L in shapes:
            if elements != D * L:
                raise ValueError(
                    f"{path} has {elements} elements under the axes {axes}, not {D} x {L}"
                )
        channels = _non_zero_frames(path, frames)
    _question_axes(path, frames, axes)
    if column_first is not None:
        channels = channels.unflatten(-1, column_first[::-1]).mT.flatten(-2)
    if bottom_up is not None:
        channels = channels.unflatten(-1, bottom_up).flip(-2).flatten(-2)
    return ChannelSet(channels=channels, skipped=total - len(channels))


def _question_axes(path: StrPath, frames: Frames, axes: str) -> None:
    B, K, N = frames.shape
    read = f"{path} was read under the axes {axes} as B = {B} frames, K = {K} and N = {N}"
    if "K" in frames._restored:
        doubt = "it has no axis for K, so if MATLAB did not drop that one, state fewer axes"
    elif isinstance(axes, _Unstated) and B < N and (frames._matlab or B < 8 or N > 1024):
        doubt = (
            "so few frames suggest another order; state the axes: BNK for receive antennas x "
            "elements x subcarriers, as one snapshot from QuaDRiGa, KNB for frames last, or BKN"
        )
    else:
        return
    warnings.warn(f"{read}; {doubt}", stacklevel=3)


def _non_zero_frames(path: StrPath, frames: Frames) -> torch.Tensor:
    dtype = frames[:0].dtype
    if not dtype.is_complex:
        raise ValueError(f"{path} holds real numbers; save the channels as real + 1j * imag")
    channels, count = torch.empty(frames.shape, dtype=dtype), 0
    step = max(_CHUNK_VALUES // math.prod(frames.shape[1:]), 1)
    for start in range(0, len(frames), step):
        chunk = frames[start : start + step]
        bad = ~chunk.isfinite().flatten(1).all(1)
        if bad.any():
            first = start + int(bad.nonzero()[0]) + 1
            raise ValueError(f"{path} holds NaN or infinity in frame {first} of {len(frames)}")
        chunk = chunk[(chunk != 0).flatten(1).any(1)]
        channels[count : count + len(chunk)] = chunk
        count += len(chunk)
    if count == 0:
        raise ValueError(f"{path} holds no channels: none of its {len(frames)} frames is non-zero")
    return channels[:count]
