"""Read element weights, stored as complex numbers or as Lorentzian phases."""

import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import Names, read_array

_VALUES = ("weights", "phases", "degrees")


def read_weights(
    path: StrPath, variable: Names = None, *, ndim: int, values: str | None = None
) -> torch.Tensor:
    """Read a training matrix F (`ndim=2`) or an element's table of states (`ndim=1`).

    Complex numbers are the weights. For real numbers, `values` must say what they are: "weights",
    or Lorentzian "phases" (radians) or "degrees", for which the weight is (j + exp(jφ)) / 2.
    The result is complex64 if the file holds single precision, and complex128 otherwise.
    """
    return as_weights(read_array(path, variable, ndim=ndim), path, values)


def as_weights(array: torch.Tensor, path: StrPath, values: str | None) -> torch.Tensor:
    """The weights that an array of any shape, read from `path`, stands for."""
    if values is not None and values not in _VALUES:
        raise ValueError(f"values must be weights, phases or degrees, got {values!r}")
    if array.numel() == 0:
        raise ValueError(f"{path} holds no weights: the array has shape {tuple(array.shape)}")
    if not array.isfinite().all():
        first = ", ".join(str(int(i) + 1) for i in (~array.isfinite()).nonzero()[0])
        raise ValueError(f"{path} holds NaN or infinity, first at entry ({first}), counting from 1")

    if array.is_complex():
        if values in (None, "weights"):
            return array
        if array.imag.any():
            raise ValueError(f"{path} holds complex numbers, which are weights and not {values}")
        array = array.real
    if values is None:
        raise ValueError(
            f"{path} holds real numbers, from {float(array.min()):g} to {float(array.max()):g}; "
            "state whether these values are weights, phases (in radians) or degrees"
        )
    dtype = torch.complex64 if array.dtype == torch.float32 else torch.complex128
    if values == "weights":
        return array.to(dtype)
    phases = array.double().deg2rad() if values == "degrees" else array.double()
    return ((1j + torch.exp(1j * phases)) / 2).to(dtype)
