"""Tell a file's format from its first bytes, and list its variables with that format's library."""

import functools
import math
import re
import tempfile
import tokenize
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dmatorch.files._columns import Table, as_matrix
from dmatorch.files._tables import read_table

Index = tuple[slice, ...]  # Of the leading axes.


class Variable(NamedTuple):
    """An array in a file; `load` fetches the part that an index selects."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], np.ndarray]
    matlab: bool = False  # MATLAB drops trailing axes of length 1.
    label: str = ""

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "US"

    def shape_with(self, ndim: int) -> tuple[int, ...] | None:
        """Its shape as a number, a vector or an array of more axes, if it can be one."""
        if ndim <= 1 and sum(length != 1 for length in self.shape) <= ndim:
            return (math.prod(self.shape),) * ndim
        if len(self.shape) == ndim or (self.matlab and len(self.shape) < ndim):
            return self.shape + (1,) * (ndim - len(self.shape))
        return None


# In place of a variable that holds no plain array stands the reason.
Variables = dict[str, Variable | str]

_CELL = "it is a cell array or an array of structs; join it into one array with cat or cell2mat"
_SPARSE = "it is sparse; save full() of it"
_OBJECT = "it is a MATLAB object; save a numeric array, or 'text' in single quotes"
_SPREADSHEET = "it is a spreadsheet; save the sheet as CSV"
_PICKLE = "it is a pickle, which is never loaded; use numpy.savez"
_REFUSED_STARTS = {
    rb"\Z": "it is empty",
    rb"\x89HDF": "it is plain HDF5, whose axis order is unknown; use save -v7 or numpy.savez",
    rb"# Created by Octave|# name: .*\s+# type:": "it is in Octave's text format; save it with -v7",
    rb"MATLAB (5.0|7.3) MAT-file": "its MATLAB header is truncated or corrupt",
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the data with git lfs pull",
    rb"\x80[\x02-\x05]": _PICKLE,
}
_REFUSED_SUFFIXES = {
    r"\.sigmf.*": "it is part of a SigMF recording, which does not say where frames begin; save Y "
    "(frames, subcarriers, symbols, states), F and the pilots with numpy.savez",
    r"\.s\d+p|\.ts": "it is a Touchstone file; list one for each state as the measured elements in "
    "an array's description, and give that with --array",
    r"\.np[yz]": "it does not begin as a NumPy file does: it is corrupt or misnamed",
}


@contextmanager
def open_file(path: Path) -> Iterator[Variables | Table]:
    """The variables or the table in `path`. Complaints about the contents leave out its name."""
    if not (path.is_file() or path.is_dir()):
        raise ValueError("it is a device or a pipe; save it to a file")
    with path.open("rb") as stream:
        head = stream.read(128)
        stream.seek(0)
        if head.startswith(b"\x93NUMPY"):
            yield {"array": _npy(stream, lambda: path)}
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(stream) as archive, tempfile.TemporaryDirectory() as folder:
                yield dict(_npz(archive, folder))
        elif head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
            yield _mat(stream, "utf-16-le" if head.endswith(b"IM") else "utf-16-be")
        elif head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            import h5py

            # Locking fails on some network drives, and a reader has no use for it.
            with h5py.File(path, "r", locking=False, rdcc_nbytes=2**26) as file:
                yield dict(_hdf5_group(file, ""))
        else:
            suffix = path.suffix.lower()
            reasons = [why for start, why in _REFUSED_STARTS.items() if re.match(start, head)]
            reasons += [why for end, why in _REFUSED_SUFFIXES.items() if re.fullmatch(end, suffix)]
            if reasons:
                raise ValueError(reasons[0])
            yield read_table(path)


def table_variables(table: Table) -> Variables:
    """The table's matrix. Without one, it may still be an element's table of states."""
    try:
        matrix = as_matrix(table)
    except ValueError as error:
        return {"table": str(error)}
    return {"table": Variable(matrix.shape, matrix.dtype, matrix.__getitem__)}


def _npy(header: IO[bytes], file: Callable[[], Path | str]) -> Variable | str:
    """The array that begins with `header`. It is mapped from `file()` once it is wanted."""
    npy = np.lib.format
    try:
        old = npy.read_magic(header) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(header)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError("its NumPy header is truncated or corrupt") from error
    if dtype.kind not in "biufcUS":
        return f"it has dtype {dtype}; save plain numbers, since objects are never unpickled"

    def load(index: Index) -> np.ndarray:
        try:
            return np.load(file(), mmap_mode="r")[index]
        except ValueError as error:
            raise ValueError(f"it is truncated or corrupt ({error})") from error

    return Variable(shape, dtype, load)


def _npz(archive: zipfile.ZipFile, folder: str) -> Iterator[tuple[str, Variable | str]]:
    """NumPy maps no array within an archive, so one that is wanted is unpacked into `folder`."""
    for name in archive.namelist():
        if name in ("[Content_Types].xml", "content.xml") or name.endswith("data.pkl"):
            raise ValueError(_SPREADSHEET if name.endswith(".xml") else _PICKLE)
        if name.endswith(".npy") and not name.startswith("__MACOSX/"):
            unpacked = functools.cache(functools.partial(archive.extract, name, folder))
            with archive.open(name) as header:
                yield name.removesuffix(".npy"), _npy(header, unpacked)


def _mat(stream: IO[bytes], codec: str) -> Variables:
    """A file from v5 to v7, loaded whole, with struct fields under dotted names."""
    from scipy.io import loadmat

    def load(**options: Any) -> Variables:
        try:
            with warnings.catch_warnings(action="ignore"):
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
        yield name, f"it is corrupt ({value})"
    elif type(value) is not np.ndarray:
        yield name, _OBJECT if isinstance(value, np.ndarray) else _SPARSE
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _mat_value(f"{name}.{field}", value[field].flat[0])
    elif value.dtype.hasobject:
        yield name, _CELL
    else:
        yield name, Variable(value.shape, value.dtype, value.__getitem__, matlab=True)


def _hdf5_group(group: Any, prefix: str) -> Iterator[tuple[str, Variable | str]]:
    """The variables of a v7.3 file, which is HDF5 with all axes reversed."""
    import h5py

    for key in (key for key in group if not key.startswith("#")):  # These hold cells' contents.
        node = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
        if node is None or getattr(node, "external", None) or getattr(node, "is_virtual", False):
            yield prefix + key, "it is a link to data elsewhere, which is not followed"
        elif "MATLAB_sparse" in node.attrs:
            yield prefix + key, _SPARSE
        elif isinstance(node, h5py.Group):
            yield from _hdf5_group(node, f"{prefix}{key}.")
        else:
            yield prefix + key, _hdf5_dataset(node)


def _hdf5_dataset(dataset: Any) -> Variable | str:
    category, shape = np.bytes_(dataset.attrs.get("MATLAB_class", "")), dataset.shape[::-1]
    empty = dataset.attrs.get("MATLAB_empty", 0)  # Then it holds its shape, and no values.
    if category == b"char":
        rows = np.empty((1, 0), "<u2") if empty else dataset[()].T.astype("<u2")
        text = np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return Variable(text.shape, text.dtype, text.__getitem__)
    if empty:
        return "it is empty"
    dtype: Any = np.dtype(bool) if category == b"logical" else dataset.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], np.complex64)
        dataset = dataset.astype([(part, np.finfo(dtype).dtype) for part in ("real", "imag")])
    elif "MATLAB_object_decode" in dataset.attrs or dtype.kind not in "biufc":
        return _CELL if dtype.hasobject else _OBJECT

    def load(index: Index) -> np.ndarray:
        return np.asarray(dataset[..., *index[::-1]]).view(dtype).T

    return Variable(shape, dtype, load, matlab=True)
