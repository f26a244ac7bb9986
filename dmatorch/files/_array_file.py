"""One door to every format that the package reads."""

import errno
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._columns import Table, as_matrix, as_states, check_unit
from dmatorch.files._formats import Index, Variable, Variables, held, list_variables

Names = str | Sequence[str] | None

# What zipfile, zlib and h5py raise on damaged data.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, KeyError, OSError)
_MOST_BYTES = 16 * 2**30
_LISTED = 12


class ArrayFile:
    """An open `.npy`, `.npz` or `.mat` file, or text table. Close it, or use it in `with`.

    A `variable` is named in any letter case, and a struct's field as `capture.Y`, or as `Y` if no
    other variable has that name. A tuple gives default names: the first that is present, or else
    the file's only array. None is the only array.

    Tensors keep the file's precision, and integers become int64. Opening loads a table or a
    `.mat` file before v7.3 whole, and only the headers of other formats.
    """

    def __init__(self, path: StrPath) -> None:
        self._path = path
        file = Path(path).expanduser()
        if file.is_dir():
            raise IsADirectoryError(f"cannot read {path}: it is a directory")
        if not file.exists():
            raise FileNotFoundError(f"cannot read {path}: there is no such file")
        if not file.is_file():
            raise ValueError(f"cannot read {path}: it is a device or a pipe; save it to a file")
        with ExitStack() as stack, self._naming_the_file():
            self._stack = stack.enter_context(ExitStack())
            found, self._named = list_variables(file, self._stack)
            self._table = found if isinstance(found, Table) else None
            self._variables = _as_variables(found) if isinstance(found, Table) else found
            stack.pop_all()
        self._closed = False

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
            if isinstance(variable, Variable) and variable.dtype.kind not in "US"
        }

    def find(self, *names: str) -> str | None:
        """The file's own spelling of the first of `names` that it holds, or None."""
        for name in names:
            folded = name.casefold()
            for matches in (
                [key for key in self._variables if key == name],
                [key for key in self._variables if key.casefold() == folded],
                [key for key in self._variables if key.endswith(f".{name}")],
                [key for key in self._variables if key.casefold().endswith(f".{folded}")],
            ):
                if len(matches) > 1:
                    raise ValueError(
                        f"{self._path}: {name!r} could be {' or '.join(matches)}; name one exactly"
                    )
                if matches:
                    return matches[0]
        return None

    def read(self, variable: Names = None, *, ndim: int | None = None) -> torch.Tensor:
        """A whole array, in its stored shape or with `ndim` axes.

        `ndim=0` takes any array of one number, and `ndim=1` a row or a column. Above that, only
        the trailing axes of length 1 that MATLAB drops are restored.
        """
        label, found = self._numbers(variable)
        shape = found.shape if ndim is None else _with_ndim(label, found, ndim)
        return self._tensor(found, (slice(None),) * len(found.shape)).reshape(shape)

    def read_text(self, variable: str) -> str:
        """A string. The rows of a char matrix or an array of strings become lines."""
        label, found = self._select(variable)
        if found.dtype.kind not in "US":
            raise ValueError(f"{label} holds numbers, not text")
        with self._naming_the_file():
            rows = np.ravel(found.load(())).tolist()
        return "\n".join(r.decode(errors="replace") if isinstance(r, bytes) else r for r in rows)

    def frames(self, variable: Names = None, *, axes: str, order: str = "BKTP") -> "Frames":
        """An array to be read a slice of frames at a time; nothing is loaded yet.

        `axes` has a letter for each axis in the file, and `order`, which starts with the frame
        axis B, one for each axis of a slice. A letter that `axes` leaves out has length 1, so
        "KTP" is a single frame. B may repeat: those axes are joined, the last running fastest.
        """
        label, found = self._numbers(variable)
        return Frames(label, found, axes, order, lambda index: self._tensor(found, index))

    def _weights(
        self, variable: Names, ndim: int | None, values: str | None
    ) -> tuple[torch.Tensor, str | None]:
        """`read`, heeding a table's header; and what is left of `values` to apply to the result."""
        if (table := self._table) is None or isinstance(variable, str):
            return self.read(variable, ndim=ndim), values
        with self._naming_the_file():
            states = as_states(table, values) if ndim == 1 else None
        if states is None:
            array = self.read(variable, ndim=ndim)
        else:
            array, values = torch.from_numpy(states[0].copy()), states[1]
        if not array.is_complex():
            with self._naming_the_file():
                check_unit(table.header, values)
        return array, values

    def _numbers(self, variable: Names) -> tuple[str, Variable]:
        label, found = self._select(variable)
        if found.dtype.kind in "US":
            raise ValueError(f"{label} holds text, not numbers")
        return label, found

    def _select(self, variable: Names) -> tuple[str, Variable]:
        names = [variable] if isinstance(variable, str) else list(variable or ())
        name = self.find(*names)
        if name is None and not isinstance(variable, str):
            candidates = self.shapes or self._variables
            name = next(iter(candidates)) if len(candidates) == 1 else None
        if name is None:
            raise ValueError(self._not_found(names))
        label = f"{name!r} in {self._path}" if self._named else str(self._path)
        found = self._variables[name]
        if isinstance(found, str):
            cause = f"cannot read {label}:" if self._table else label
            raise ValueError(f"{cause} {found}")
        size = math.prod(found.shape) * _tensor_dtype(found.dtype).itemsize
        if size > _MOST_BYTES:
            raise ValueError(
                f"{label} has shape {found.shape} and takes {size / 2**30:,.1f} GiB, over the "
                f"limit of {_MOST_BYTES >> 30} GiB an array; split it into several files"
            )
        return label, found

    def _not_found(self, names: Sequence[str]) -> str:
        wanted = " or ".join(map(repr, names))
        if not self._named:
            return f"{self._path} has no variable {wanted}: it holds one array, without a name"
        shapes = self.shapes
        every = [f"{name} {shapes[name]}" if name in shapes else name for name in self._variables]
        listing = ", ".join(every[:_LISTED]) or "nothing"
        if len(every) > _LISTED:
            listing += f" and {len(every) - _LISTED} more"
        if names:
            return f"{self._path} has no variable {wanted}; it holds {listing}"
        return f"{self._path} holds {listing}" + ("; name the variable to read" if every else "")

    def _tensor(self, found: Variable, index: Index) -> torch.Tensor:
        if self._closed:
            raise ValueError(f"cannot read {self._path}: it has been closed")
        with self._naming_the_file():
            # The copy is writable, in native byte order, and independent of the file.
            return torch.from_numpy(
                np.array(found.load(index), _tensor_dtype(found.dtype), order="C")
            )

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"cannot read {self._path}: {error}") from error
        except _DAMAGE as error:
            # A damaged offset makes a seek fail with EINVAL; other numbers are the system's.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            cause = " ".join(str(error).split()) or type(error).__name__
            raise ValueError(
                f"cannot read {self._path}: it is truncated or corrupt ({cause})"
            ) from error


class Frames:
    """What `ArrayFile.frames` returns: `frames[start:stop]` reads those frames from the file.

    `shape` is that of all the frames together, and `len` counts them.
    """

    def __init__(
        self,
        label: str,
        variable: Variable,
        axes: str,
        order: str,
        read: Callable[[Index], torch.Tensor],
    ) -> None:
        axes = _check_axes(axes, order)
        self._stored = _with_axes(label, variable, axes)
        # MATLAB drops trailing axes of length 1; these are their letters.
        self._matlab, self._restored = variable.matlab, axes[len(variable.shape) :]
        self._read, self._ndim = read, len(variable.shape)
        self._permutation = sorted(range(len(axes)), key=lambda axis: order.index(axes[axis]))
        self.shape = tuple(
            math.prod(n for n, name in zip(self._stored, axes, strict=True) if name == letter)
            for letter in order
        )
        if 0 in self.shape[1:]:
            raise ValueError(f"{label} is empty: it has shape {variable.shape}")
        # The file is cut along its outermost frame axis that is longer than 1.
        cuts = (axis for axis, name in enumerate(axes) if name == "B" and self._stored[axis] > 1)
        self._cut = next(cuts, None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> torch.Tensor:
        if not isinstance(frames, slice) or frames.step not in (None, 1):
            raise ValueError(f"frames are read by a slice start:stop, got {frames!r}")
        start, stop, _ = frames.indices(len(self))
        stop = max(start, stop)
        index, stored = [slice(None)] * self._ndim, list(self._stored)
        if self._cut is not None and len(self):
            step = len(self) // stored[self._cut]
            first, last = start // step, -(-stop // step)
            index[self._cut], stored[self._cut] = slice(first, last), last - first
            start, stop = start - first * step, stop - first * step
        block = self._read(tuple(index)).reshape(stored).permute(self._permutation)
        return block.reshape(-1, *self.shape[1:])[start:stop].contiguous()


def read_array(path: StrPath, variable: Names = None, *, ndim: int | None = None) -> torch.Tensor:
    """Read one whole array from any supported file; see `ArrayFile` and its `read`."""
    with ArrayFile(path) as file:
        return file.read(variable, ndim=ndim)


def _as_variables(table: Table) -> Variables:
    try:
        return {"table": held(as_matrix(table))}
    except ValueError as error:  # It may still be an element's table, with a column for the bias.
        return {"table": str(error)}


def _tensor_dtype(dtype: np.dtype) -> np.dtype:
    """The native dtype, among those that torch computes with, that holds `dtype`'s values."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind in "iu":
        return np.dtype(np.float64 if (dtype.kind, dtype.itemsize) == ("u", 8) else np.int64)
    return dtype


def _with_ndim(label: str, found: Variable, ndim: int) -> tuple[int, ...]:
    shape = found.shape
    if ndim in (0, 1) and sum(length != 1 for length in shape) <= ndim:
        return (math.prod(shape),) * ndim
    if len(shape) == ndim or (found.matlab and len(shape) < ndim):
        return shape + (1,) * (ndim - len(shape))
    wanted = {0: "one number", 1: "a row or a column", 2: "a matrix"}.get(ndim, f"{ndim} axes")
    if ndim == 1 and len(shape) == 2 and 2 <= shape[1] <= 3 and found.dtype.kind == "f":
        wanted += ", or a text table with a header such as re,im or volts,mag,deg"
    raise ValueError(f"{label} has shape {shape}; expected {wanted}")


def _check_axes(axes: str, order: str) -> str:
    if not order.startswith("B") or len(set(order)) < len(order):
        raise ValueError(f"order must be B and then distinct letters, got {order!r}")
    letters = axes.upper()
    if not letters or set(letters) - set(order) or any(letters.count(a) > 1 for a in order[1:]):
        raise ValueError(
            f"the axes must be letters from {order}, of which only B may repeat, got {axes!r}"
        )
    return letters


def _with_axes(label: str, variable: Variable, axes: str) -> tuple[int, ...]:
    shape = variable.shape
    if len(shape) == len(axes) or (variable.matlab and len(shape) < len(axes)):
        return shape + (1,) * (len(axes) - len(shape))
    if len(axes) == 1 and len(shape) == 2 and shape[1] == 1:
        return shape[:1]
    raise ValueError(
        f"{label} has shape {shape}, which does not fit the axes {axes}; "
        f"state its axes, with one letter for each of the {len(shape)}"
    )
