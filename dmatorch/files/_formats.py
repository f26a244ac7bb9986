"""Tell a file's format from its first bytes, and list its variables with that format's library."""

import functools
import re
import tempfile
import tokenize
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dmatorch.files._columns import Table
from dmatorch.files._tables import parse_table

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array in a file; `load` fetches the part that an index selects."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], np.ndarray]
    matlab: bool = False  # MATLAB drops trailing axes of length 1.


# In place of a variable that holds no plain array stands the reason, which follows its name.
Variables = dict[str, Variable | str]

_CELL = "is a cell array; join its cells into one array with cat or cell2mat"
_SPARSE = "is sparse; save full() of it"
_STRUCTS = "is an array of structs; join the field into one array with cat"
_OBJECT = "is a MATLAB object; save a numeric array, or 'text' in single quotes"
_SPREADSHEET = "it is a spreadsheet; save the sheet as CSV"
_MOST_TABLE_BYTES = 32 * 2**20
_REFUSED_STARTS = {
    rb"\Z": "it is empty",
    rb"\x89HDF": "it is plain HDF5, whose axis order is unknown; use save -v7 or numpy.savez",
    rb"Octave-1-": "it is in Octave's binary format; save it with -v7",
    rb"# Created by Octave|# name: .*\s+# type:": "it is in Octave's text format; save it with -v7",
    rb"MATLAB 5.0 MAT-file": "its MATLAB header is truncated or corrupt",
    rb"\x1f\x8b": "it is compressed with gzip; unpack it, or in Octave save it with -v7",
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the data with git lfs pull",
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded; use numpy.savez",
}
_REFUSED_SUFFIXES = {
    r"\.sigmf.*": "it is part of a SigMF recording, which does not say where frames, symbols and "
    "states begin; demodulate the samples, reshape them to Y (frames, subcarriers, symbols, "
    "states), and save Y, F and the pilots with numpy.savez",
    r"\.s\d+p|\.ts": "it is a Touchstone file, one state over frequency; list a file for each "
    "state as the measured elements in an array's description, and give that with --array",
    r"\.np[yz]": "it does not begin as a NumPy file does: it is corrupt or misnamed",
}


def list_variables(path: Path, stack: ExitStack) -> tuple[Variables | Table, bool]:
    """The variables or the table in `path`, and whether they have names. `stack` closes it."""
    with path.open("rb") as stream:
        head = stream.read(128)
        if head.startswith(b"\x93NUMPY"):
            stream.seek(0)
            return {"array": _npy(stream, lambda: path)}, False
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _npz(path, stack), True
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return _mat(path, "utf-16-le" if head.endswith(b"IM") else "utf-16-be"), True
    if head.startswith(b"MATLAB 7.3") or head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        import h5py

        # Locking fails on some network drives, and a reader has no use for it.
        file = stack.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=2**26))
        return dict(_hdf5_group(file, "")), True

    for start, reason in _REFUSED_STARTS.items():
        if re.match(start, head):
            raise ValueError(reason)
    for suffix, reason in _REFUSED_SUFFIXES.items():
        if re.fullmatch(suffix, path.suffix.lower()):
            raise ValueError(reason)
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:
        raise ValueError("it is a v4 .mat file, or corrupt; save it with -v7")
    return read_table(path), False


def read_table(path: Path) -> Table:
    """The text table in `path`. Errors leave out its name."""
    if path.stat().st_size > _MOST_TABLE_BYTES:
        raise ValueError(
            f"it is no .npy, .npz or .mat file, and is over the {_MOST_TABLE_BYTES >> 20} MiB "
            "limit for text tables; raw I/Q samples must be cut into frames and saved as .npz"
        )
    return parse_table(path.read_bytes())


def held(array: np.ndarray, *, matlab: bool = False) -> Variable:
    """A variable that is in memory already."""
    return Variable(array.shape, array.dtype, array.__getitem__, matlab)


def _npy(header: IO[bytes], file: Callable[[], Any]) -> Variable | str:
    """The array that begins with `header`. It is mapped from `file()` once it is wanted."""
    npy = np.lib.format
    try:
        old = npy.read_magic(header) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(header)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError("its NumPy header is truncated or corrupt") from error
    if dtype.hasobject:
        return "holds Python objects, which are never unpickled; save plain arrays"
    if dtype.kind not in "biufcUS":
        return f"has dtype {dtype}; save a plain real or complex array"

    def load(index: Index) -> np.ndarray:
        try:
            return np.load(file(), mmap_mode="r")[index]
        except ValueError as error:
            raise ValueError(f"it is truncated or corrupt ({error})") from error

    return Variable(shape, dtype, load)


def _npz(path: Path, stack: ExitStack) -> Variables:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError(_SPREADSHEET)
    if any(name.endswith("data.pkl") for name in names):
        raise ValueError("it is a torch.save pickle, which is never loaded; use numpy.savez")

    @functools.cache
    def unpacked(name: str) -> str:  # NumPy maps no array within an archive.
        return archive.extract(name, stack.enter_context(tempfile.TemporaryDirectory()))

    variables: Variables = {}
    for name in names:
        if name.endswith(".npy") and not name.startswith("__MACOSX/"):
            with archive.open(name) as header:
                variables[name[:-4]] = _npy(header, functools.partial(unpacked, name))
    return variables


def _mat(path: Path, codec: str) -> Variables:
    """A file from v5 to v7, loaded whole, with struct fields under dotted names."""
    from scipy.io import loadmat

    def load(**options: Any) -> Variables:
        try:
            with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
                found = loadmat(stream, uint16_codec=codec, **options)
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as almost any type of exception.
            raise ValueError(f"it is truncated or corrupt ({error})") from error
        names = (name for name in found if not name.startswith("__"))
        return dict(pair for name in names for pair in _mat_value(name, found[name]))

    # MATLAB stores whole doubles as integers. `mat_dtype` undoes that, but drops imaginary parts.
    variables = load()
    whole = [n for n, x in variables.items() if isinstance(x, Variable) and x.dtype.kind in "iu"]
    if whole:
        typed = load(mat_dtype=True, variable_names={name.partition(".")[0] for name in whole})
        variables |= {name: typed[name] for name in whole}
    return variables


def _mat_value(name: str, value: Any) -> Iterator[tuple[str, Variable | str]]:
    if isinstance(value, str):  # SciPy's account of a variable that it could not read.
        yield name, f"is corrupt ({value})"
    elif type(value) is not np.ndarray:
        yield name, _OBJECT if isinstance(value, np.ndarray) else _SPARSE
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _mat_value(f"{name}.{field}", value[field].flat[0])
    elif value.dtype.hasobject:
        yield name, _STRUCTS if value.dtype.names else _CELL
    else:
        yield name, held(value, matlab=True)


def _hdf5_group(group: Any, prefix: str) -> Iterator[tuple[str, Variable | str]]:
    """The variables of a v7.3 file, which is HDF5 with all axes reversed."""
    import h5py

    for key in group:
        if key.startswith("#"):  # The contents of cells and objects.
            continue
        linked = not isinstance(group.get(key, getlink=True), h5py.HardLink)
        node = None if linked else group[key]
        if node is None or getattr(node, "external", None) or getattr(node, "is_virtual", False):
            yield prefix + key, "is a link to data elsewhere, which is not followed"
        elif "MATLAB_sparse" in node.attrs:
            yield prefix + key, _SPARSE
        elif "MATLAB_object_decode" in node.attrs:
            yield prefix + key, _OBJECT
        elif isinstance(node, h5py.Group):
            yield from _hdf5_group(node, f"{prefix}{key}.")
        else:
            yield prefix + key, _hdf5_dataset(node)


def _hdf5_dataset(dataset: Any) -> Variable | str:
    category, shape = np.bytes_(dataset.attrs.get("MATLAB_class", "")), dataset.shape[::-1]
    if dataset.dtype.hasobject:
        return _CELL if category == b"cell" else _STRUCTS
    if dataset.attrs.get("MATLAB_empty", 0):  # Such a dataset holds the shape, not the values.
        return held(np.array([""])) if category == b"char" else "is empty"
    if category == b"char" and len(shape) == 2:

        def text(_: Index) -> np.ndarray:
            rows = dataset[()].T.astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])

        return Variable(shape[:1], np.dtype("U1"), text)
    if dataset.dtype.names == ("real", "imag"):
        dtype = np.result_type(dataset.dtype["real"], np.complex64)
        pairs = dataset.astype([(part, np.finfo(dtype).dtype) for part in dataset.dtype.names])
        return Variable(shape, dtype, lambda index: pairs[index[::-1]].view(dtype).T, matlab=True)
    if dataset.dtype.kind not in "biufc":
        return _OBJECT
    dtype = np.dtype(bool) if category == b"logical" else dataset.dtype
    return Variable(shape, dtype, lambda index: np.asarray(dataset[index[::-1]]).T, matlab=True)
