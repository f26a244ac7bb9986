"""Write tables and arrays in formats that spreadsheets, MATLAB and NumPy open."""

import csv
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath, atomic_path, check_output_path
from dmatorch.files._tables import ALL_DATA, doubtful_margin

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_MATLAB_BYTES = 2**31 - 1024  # MATLAB loads no v5 variable of 2 GiB or more, headers included.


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
    if suffix in (".npy", ".csv") and len(arrays) > 1:
        raise ValueError(f"cannot write {path}: a {suffix} file holds one array; use .npz or .mat")
    if suffix == ".csv":
        return _write_table(path, *arrays.values())
    for name, array in arrays.items():
        if suffix == ".mat" and not _MATLAB_NAME.fullmatch(name):
            raise ValueError(f"cannot write {path}: {name!r} is not a MATLAB name, such as y_1")
        check_variable_size(path, name, array.nbytes)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, next(iter(arrays.values())))
        elif suffix == ".mat":
            from scipy.io import savemat  # It is slow to load.

            savemat(file, arrays, oned_as="row")
        else:  # np.savez takes names as keywords, so it cannot store one called "file".
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array)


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


def _cell(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        value = value.item()
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    text = "" if value is None else str(value)
    is_number = isinstance(value, float) or _NEGATIVE_NUMBER.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_number else text


def _as_array(path: StrPath, name: str, value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    with suppress(ValueError):  # As from a ragged list.
        if (array := np.asarray(value)).dtype.kind in "biufcU":
            return array
    raise ValueError(f"cannot write {path}: {name!r} is not an array of numbers, or a string")


def _write_table(path: StrPath, array: np.ndarray) -> None:
    if array.ndim not in (1, 2) or array.dtype.kind == "U" or array.size == 0:
        raise ValueError(f"cannot write {path}: a .csv file holds a vector or a matrix of numbers")
    matrix = array.reshape(len(array), -1)
    matrix = matrix + 0 if matrix.dtype.kind == "b" else matrix
    cells = [[_cell(value) for value in row] for row in matrix]
    doubted = doubtful_margin(cells, matrix.astype(complex), [])
    # A row "1,5" would also read as one number with a decimal comma; "1.0,5.0" does not.
    if matrix.dtype.kind in "iu" and (doubted or matrix.shape[1] == 2):
        return _write_table(path, matrix.astype(float))
    return write_csv(path, [ALL_DATA] if doubted else None, matrix)
