"""Write tables and arrays in formats that spreadsheets, MATLAB and NumPy open."""

import csv
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath, atomic_path, check_output_path
from dmatorch.files._tables import ALL_DATA, doubtful_margin

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_MATLAB_BYTES = 2**31 - 1024  # MATLAB loads no v5 variable of 2 GiB or more, headers included.


def check_variable_size(path: StrPath, name: str, num_bytes: int) -> None:
    """Refuse a variable that is too large for the format of `path`."""
    if Path(path).suffix.lower() == ".mat" and num_bytes > _MATLAB_BYTES:
        raise ValueError(
            f"cannot write {path}: {name!r} takes {num_bytes / 2**30:.1f} GiB, and a .mat "
            "file holds under 2 GiB a variable; use .npz"
        )


def write_csv(path: StrPath, header: Sequence[str] | None, rows: Iterable[Iterable[Any]]) -> None:
    """Write a UTF-8 CSV file atomically, with `header` as its first row unless that is None.

    Numbers keep full precision, complex ones as `1.0+2.0j`, and None is an empty cell. Text that
    a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        if header is not None:
            writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_arrays(path: StrPath, mapping: Mapping[str, Any]) -> None:
    """Write named arrays, tensors, scalars and strings atomically, in the suffix's format.

    `.npz` and `.mat` (v5; vectors become rows) hold any number of variables. `.npy` and `.csv`
    hold one array and drop its name; a CSV file takes a matrix, or a vector as a column.
    Nothing is pickled.
    """
    suffix = check_output_path(path).suffix.lower()
    arrays = {name: _as_array(path, name, value) for name, value in mapping.items()}
    if not arrays:
        raise ValueError(f"cannot write {path}: there are no variables")
    if suffix == ".npz":
        _write_npz(path, arrays)
    elif suffix == ".mat":
        _write_mat(path, arrays)
    elif len(arrays) > 1:
        raise ValueError(
            f"cannot write {path}: a {suffix} file holds one array, not {', '.join(arrays)}; "
            "use .npz or .mat"
        )
    elif suffix == ".npy":
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.save(file, next(iter(arrays.values())), allow_pickle=False)
    else:
        _write_table(path, *arrays.values())


def _cell(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        value = value.item()
    if value is None:
        return ""
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    if isinstance(value, int | float):
        return str(value)
    text = str(value)
    runs = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if runs and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _as_array(path: StrPath, name: str, value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    problem = f"cannot write {path}: {name!r} is not an array of numbers, a number or a string"
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(problem) from error
    if array.dtype.kind not in "biufcU":
        raise ValueError(problem)
    return array


def _write_npz(path: StrPath, arrays: Mapping[str, np.ndarray]) -> None:
    # np.savez takes names as keywords, so it cannot store one called "file" or "allow_pickle".
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _write_mat(path: StrPath, arrays: Mapping[str, np.ndarray]) -> None:
    from scipy.io import savemat

    for name, array in arrays.items():
        if not _MATLAB_NAME.fullmatch(name):
            raise ValueError(
                f"cannot write {path}: {name!r} is not a MATLAB name "
                "(a letter, then up to 62 letters, digits or underscores)"
            )
        check_variable_size(path, name, array.nbytes)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        savemat(file, dict(arrays), oned_as="row")


def _write_table(path: StrPath, array: np.ndarray) -> None:
    if array.ndim not in (1, 2) or array.dtype.kind == "U" or array.size == 0:
        raise ValueError(
            f"cannot write {path}: a .csv file holds a vector or a matrix of numbers, not "
            f"{array.dtype} of shape {array.shape}; use .npz or .mat"
        )
    matrix = array.reshape(len(array), -1)
    matrix = matrix + 0 if matrix.dtype.kind == "b" else matrix
    cells = [[_cell(value) for value in row] for row in matrix]
    doubted = doubtful_margin(cells, matrix.astype(complex), [])
    # A row "1,5" would also read as one number with a decimal comma; "1.0,5.0" does not.
    if matrix.dtype.kind in "iu" and (doubted or matrix.shape[1] == 2):
        return _write_table(path, matrix.astype(float))
    return write_csv(path, [ALL_DATA] if doubted else None, matrix)
