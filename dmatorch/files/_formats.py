"""Tell a file's format from its first bytes, whatever its name, and list its variables."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

from dmatorch.files._columns import Table
from dmatorch.files._mat5 import list_mat5
from dmatorch.files._mat73 import list_mat73
from dmatorch.files._numpy import list_npy, list_npz
from dmatorch.files._tables import parse_table
from dmatorch.files._variable import Variables

_MAX_TABLE_BYTES = 32 * 2**20
_REFUSED = {
    b"\x89HDF": "it is plain HDF5, whose axis order is unknown; use save -v7 or numpy.savez",
    b"Octave-1-": "it is in Octave's binary format; save it with -v7",
    b"\x1f\x8b": "it is compressed with gzip; unpack it, or in Octave save it with -v7",
    b"\xd0\xcf\x11\xe0": "it is a spreadsheet; save the sheet as CSV",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the data with git lfs pull",
} | {
    bytes([0x80, protocol]): "it is a pickle, which is never loaded; use numpy.savez"
    for protocol in range(2, 6)
}
_SIGMF = (
    "it is part of a SigMF recording, which does not say where frames, symbols and states begin; "
    "load the samples with the sigmf package or numpy.fromfile, demodulate and reshape them to Y "
    "(frames, subcarriers, symbols, states), and save Y, F and the pilots with numpy.savez"
)


def list_variables(path: Path, stack: ExitStack) -> tuple[Variables | Table, bool]:
    """The variables or the table in `path`, and whether they have names. `stack` closes it."""
    stream = stack.enter_context(path.open("rb"))
    head = stream.read(128)
    stream.seek(0)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return list_npy(stream, "array"), False
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return list_npz(stream, stack), True
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return list_mat5(stream, "<" if head.endswith(b"IM") else ">", stack), True
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI") or head.startswith(b"MATLAB 7.3 MAT-file"):
        return list_mat73(path, stack), True

    suffix = path.suffix.lower()
    if (".sigmf" in path.name.lower() and suffix not in (".csv", ".txt")) or b'"core:' in head:
        raise ValueError(_SIGMF)
    if re.fullmatch(r"\.s\d+p", suffix):
        raise ValueError(
            "it is a Touchstone file, one state over frequency; list a file for each state as the "
            "measured elements in an array's description, and give that with --array"
        )
    for magic, reason in _REFUSED.items():
        if head.startswith(magic):
            raise ValueError(reason)
    if head.startswith(b"# Created by Octave") or (
        head.startswith(b"# name: ") and b"# type:" in head
    ):
        raise ValueError("it is in Octave's text format; save it with -v7")
    if head.startswith(b"MATLAB 5.0 MAT-file"):
        raise ValueError("its MATLAB header is truncated or corrupt")
    if suffix == ".mat" and b"\0" in head[:4]:
        raise ValueError("it is a v4 .mat file, or corrupt; save it with -v7")
    if suffix in (".npy", ".npz"):
        raise ValueError(f"it does not begin as a {suffix} file does: it is corrupt or misnamed")
    if os.fstat(stream.fileno()).st_size > _MAX_TABLE_BYTES:
        raise ValueError(
            f"it is no .npy, .npz or .mat file, and is over the {_MAX_TABLE_BYTES >> 20} MiB "
            "limit for text tables; raw I/Q samples must be cut into frames and saved as .npz"
        )
    return parse_table(stream.read()), False
