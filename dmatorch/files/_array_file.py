"""One door to every format that the package reads."""

import errno
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._columns import Table, as_states, check_unit
from dmatorch.files._formats import Index, Variable, open_file, table_variables

Names = str | Sequence[str] | None

# What zipfile, zlib and h5py raise on damaged data.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, KeyError, OSError)
_MOST_BYTES = 16 * 2**30


class ArrayFile:
    """An open `.npy`, `.npz` or `.mat` file, or text table. Close it, or use it in `with`.

    A `variable` is named in any letter case, and a struct's field as `capture.Y`, or as `Y` if no
    other variable has that name. A tuple gives default names: the first that is present, or else
    the file's only array. None is the only array.

    Tensors keep the file's precision, and integers become int64. Opening loads a table or a
    `.mat` file before v7.3 whole, and only the headers of other formats.
    """

    def __init__(self, path: StrPath) -> None:
        self._path, self._stack, self._closed = path, ExitStack(), False
        if not (file := Path(path).expanduser()).exists():
            raise FileNotFoundError(f"cannot read {path}: there is no such file")
        with reading(path):
            found = self._stack.enter_context(open_file(file))
        self._table = found if isinstance(found, Table) else None
        self._variables = table_variables(found) if isinstance(found, Table) else found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file, and delete what was unpacked from it."""
        self._closed = True
        self._stack.close()

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The stored shape of each array of numbers, by name."""
        return {
            name: variable.shape
            for name, variable in self._variables.items()
            if isinstance(variable, Variable) and not variable.is_text
        }

    def find(self, *names: str) -> str | None:
        """The file's own spelling of the first of `names` that it holds, or None."""
        for name in names:
            folded = name.casefold()
            matches = (
                [key for key in self._variables if key == name]
                or [key for key in self._variables if key.casefold() == folded]
                or [key for key in self._variables if key.endswith(f".{name}")]
                or [key for key in self._variables if key.casefold().endswith(f".{folded}")]
            )
            if len(matches) > 1:
                raise ValueError(
                    f"{self._path}: {name!r} could be {' or '.join(matches)}; say which"
                )
            if matches:
                return matches[0]
        return None

    def read(self, variable: Names = None, *, ndim: int | None = None) -> torch.Tensor:
        """A whole array, in its stored shape or with `ndim` axes.

        `ndim=0` takes any array of one number, and `ndim=1` a row or a column. Above that, only
        the trailing axes of length 1 that MATLAB drops are restored.
        """
        found = self._select(variable)
        if (shape := found.shape if ndim is None else found.shape_with(ndim)) is None:
            wanted = {
                0: "one number",
                1: "a row or a column, or a text table with a header such as re,im or V,mag,deg",
                2: "a matrix",
            }.get(ndim or 0, f"{ndim} axes")
            raise ValueError(f"{found.label} has shape {found.shape}; expected {wanted}")
        return _tensor(found.load(())).reshape(shape)

    def read_text(self, variable: str) -> str:
        """A string. The rows of a char matrix or an array of strings become lines."""
        rows = np.ravel(self._select(variable, text=True).load(())).tolist()
        return "\n".join(r.decode(errors="replace") if isinstance(r, bytes) else r for r in rows)

    def frames(self, variable: Names = None, *, axes: str, order: str = "BKTP") -> "Frames":
        """An array to be read a slice of frames at a time; nothing is loaded yet.

        `axes` has a letter for each axis in the file, and `order`, which starts with the frame
        axis B, one for each axis of a slice. A letter that `axes` leaves out has length 1, so
        "KTP" is a single frame. B may repeat: those axes are joined, the last running fastest.
        """
        return Frames(self._select(variable), axes.upper(), order)

    def _weights(
        self, variable: Names, ndim: int | None, values: str | None
    ) -> tuple[torch.Tensor, str | None]:
        """`read`, heeding a table's header; and what is left of `values` to apply to the result."""
        if self._table is not None and not isinstance(variable, str):
            with reading(self._path):
                check_unit(self._table, values)
                if ndim == 1 and (states := as_states(self._table, values)):
                    return _tensor(states[0]), states[1]
        return self.read(variable, ndim=ndim), values

    def _select(self, variable: Names, *, text: bool = False) -> Variable:
        """The variable, with a label and a `load` whose errors name the file."""
        name = self._name(variable)
        label = f"{name!r} in {self._path}" if len(self._variables) > 1 else str(self._path)
        if isinstance(found := self._variables[name], str):
            raise ValueError(f"cannot read {label}: {found}")
        if found.is_text != text:
            raise ValueError(
                f"{label} holds {'numbers, not text' if text else 'text, not numbers'}"
            )
        if (size := math.prod(found.shape) * _tensor_dtype(found.dtype).itemsize) > _MOST_BYTES:
            raise ValueError(
                f"{label} has shape {found.shape} and takes {size / 2**30:,.1f} GiB, over the "
                f"limit of {_MOST_BYTES >> 30} GiB an array; split it into several files"
            )

        def load(index: Index) -> np.ndarray:
            with reading(self._path):
                if self._closed:
                    raise ValueError("it has been closed")
                return found.load(index)

        return found._replace(load=load, label=label)

    def _name(self, variable: Names) -> str:
        names = [variable] if isinstance(variable, str) else list(variable or ())
        if name := self.find(*names):
            return name
        shapes = self.shapes
        if len(only := shapes or self._variables) == 1 and not isinstance(variable, str):
            return next(iter(only))
        held = ", ".join(f"{name} {shapes.get(name, '')}".strip() for name in self._variables)
        wanted = " or ".join(map(repr, names))
        problem = f"it has no variable {wanted}" if names else "name the variable to read"
        raise ValueError(f"{self._path}: {problem}; it holds {held or 'nothing':.300}")


class Frames:
    """What `ArrayFile.frames` returns: `frames[start:stop]` reads those frames from the file.

    `shape` is that of all the frames together, and `len` counts them.
    """

    def __init__(self, variable: Variable, axes: str, order: str) -> None:
        if not order.startswith("B") or len(set(order)) < len(order):
            raise ValueError(f"order must be B and then distinct letters, got {order!r}")
        if not axes or set(axes) - set(order) or any(axes.count(a) > 1 for a in order[1:]):
            raise ValueError(
                f"the axes must be letters from {order}, of which only B may repeat, got {axes!r}"
            )
        if (stored := variable.shape_with(len(axes))) is None:
            raise ValueError(
                f"{variable.label} has shape {variable.shape}, which does not fit the axes {axes}; "
                f"state its axes, with one letter for each of the {len(variable.shape)}"
            )
        self.shape = tuple(
            math.prod(n for n, name in zip(stored, axes, strict=True) if name == letter)
            for letter in order
        )
        if 0 in self.shape[1:]:
            raise ValueError(f"{variable.label} is empty: it has shape {variable.shape}")
        self._variable, self._stored = variable, stored
        self._permutation = sorted(range(len(axes)), key=lambda axis: order.index(axes[axis]))
        # The file is cut along its outermost frame axis that is longer than 1.
        cuts = (i for i, n in enumerate(variable.shape) if axes[i : i + 1] == "B" and n > 1)
        self._cut = next(cuts, None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> torch.Tensor:
        if not isinstance(frames, slice) or frames.step not in (None, 1):
            raise ValueError(f"frames are read by a slice start:stop, got {frames!r}")
        start, stop, _ = frames.indices(len(self))
        index: Index = ()
        stored, stop = list(self._stored), max(start, stop)
        if self._cut is not None and len(self):
            step = len(self) // stored[self._cut]
            first, last = start // step, math.ceil(stop / step)
            index = (slice(None),) * self._cut + (slice(first, last),)
            stored[self._cut], start, stop = last - first, start - first * step, stop - first * step
        block = self._variable.load(index).reshape(stored).transpose(self._permutation)
        return _tensor(block).reshape(-1, *self.shape[1:])[start:stop]


def read_array(path: StrPath, variable: Names = None, *, ndim: int | None = None) -> torch.Tensor:
    """Read one whole array from any supported file; see `ArrayFile` and its `read`."""
    with ArrayFile(path) as file:
        return file.read(variable, ndim=ndim)


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Name the file in each complaint about its contents."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except _DAMAGE as error:
        # A damaged offset makes a seek fail with EINVAL; other numbers are the system's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"cannot read {path}: it is truncated or corrupt ({error})") from error


def _tensor(array: np.ndarray) -> torch.Tensor:
    """A copy that is writable, in native byte order, and independent of the file."""
    return torch.from_numpy(np.array(array, _tensor_dtype(array.dtype), order="C"))


def _tensor_dtype(dtype: np.dtype) -> np.dtype:
    """The native dtype, among those that torch computes with, that holds `dtype`'s values."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.promote_types(dtype, np.int64) if dtype.kind in "iu" else dtype
