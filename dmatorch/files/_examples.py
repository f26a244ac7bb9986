"""Example channels to train on: a file of true ones, or a result of `dmatorch estimate`."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._channels import read_channels
from dmatorch.files._stored import stored_kind
from dmatorch.system import Sensing

_G = "effective_channel"


@dataclass(frozen=True, kw_only=True)
class Examples:
    """Channels `(frames, K, N)`, and what their file says of them.

    Attributes:
        channels: H, or G if `effective`.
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
    options: dict[str, Any] = order | ({} if axes is None else {"axes": axes})
    found = read_channels(path, variable, **options)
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
