"""An OFDM capture's resource grid: the variables `pilots` and `mask`."""

from collections import Counter

import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._capture import Capture
from dmatorch.files._stored import stored_kind
from dmatorch.system import ResourceGrid


def read_grid(capture: Capture, path: StrPath | None, variable: str | None) -> ResourceGrid | None:
    """The grid in the file `path`, or else the capture's own; None if it has none.

    Subcarriers and symbols are in Y's order, and users are first if Y's frames are.
    """
    if path is not None:
        with ArrayFile(path) as file:
            return _read(capture, file, path, variable)
    file, (B, K, T, _) = capture.file, capture.frames.shape
    # A variable called mask may be for something else, so the pilots must span the grid too.
    pilots = file.shapes.get(file.find(variable or "pilots") or "", ())
    spans = len(pilots) > 1 and Counter((K, T)) <= Counter(pilots)
    if spans and file.find("mask"):
        return _read(capture, file, capture.path, variable)
    if spans and min(K, T) > 1 and (len(pilots) > 2 or B not in pilots):
        raise ValueError(
            f"the pilots in {capture.path} have shape {pilots}, as on an OFDM grid; save the "
            f"variable mask too, {K} x {T} and true wherever there are no data"
        )
    return None


def _read(capture: Capture, file: ArrayFile, path: StrPath, variable: str | None) -> ResourceGrid:
    (_, K, T, _), axes = capture.frames.shape, capture.axes
    ours = stored_kind(file, path) is not None
    plane = "TK" if not ours and 0 <= axes.find("T") < axes.find("K") else "KT"
    mask = file.read("mask", ndim=2)
    stored = file.read(variable or "pilots")
    order = f"U{plane}" if ours or capture.frames_first else f"{plane}U"
    pilots = stored.unsqueeze(order.index("U")) if stored.ndim == 2 else stored
    size = (K, T) if plane == "KT" else (T, K)
    if pilots.ndim == 3:
        pilots = pilots.permute([order.index(axis) for axis in "UKT"])
    if mask.shape != size or pilots.shape[1:] != (K, T):
        raise ValueError(
            f"the grid in {path} has pilots {tuple(stored.shape)} and a mask {tuple(mask.shape)}, "
            f"but {capture.layout}; they need the axes {order} ({plane} for one user) and {plane}"
        )
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"the mask in {path} must hold only 1 (no data) and 0 (data)")
    try:
        return ResourceGrid(pilots.to(torch.complex128), (mask if plane == "KT" else mask.mT) == 1)
    except ValueError as error:
        raise ValueError(f"the grid in {path} cannot be used: {error}") from error
