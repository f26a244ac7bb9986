"""Read element weights, stored as complex numbers or as Lorentzian phases."""

import math
import warnings

import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Names

# The peak |f| of an element's states: a passive element's is at most 1, and a useful one's near it.
_PEAKS = (0.35, 1.1)
_VALUES = ("weights", "phases", "degrees")


def read_weights(
    path: StrPath, variable: Names = None, *, ndim: int, values: str | None = None
) -> torch.Tensor:
    """Read a training matrix F (`ndim=2`) or an element's table of states (`ndim=1`).

    Complex numbers are the weights. For real numbers, `values` must say what they are: "weights",
    or Lorentzian "phases" (radians) or "degrees", for which the weight is (j + exp(jφ)) / 2.
    The result is complex64 if the file holds single precision, and complex128 otherwise.

    A text table of states is read by its header, such as `volts,re,im` or `volts,dB,deg`. There
    is a warning if the states' largest magnitude is far from 1.
    """
    with ArrayFile(path) as file:
        array, values = file._weights(variable, ndim, check_values(values))
    weights = as_weights(array, path, values)
    names = {variable} if isinstance(variable, str) else set(variable or ())
    if ndim == 1 and not names & {"waveguide", "m"}:  # Nothing fixes the scale of m.
        check_element_scale(weights, path)
    return weights


def check_values(values: str | None) -> str | None:
    """What real numbers are said to be, if that is one of the known meanings."""
    if values is not None and values not in _VALUES:
        raise ValueError(f"values must be weights, phases or degrees, got {values!r}")
    return values


def check_element_scale(table: torch.Tensor, origin: StrPath) -> None:
    """Warn if an element's states are not on the scale that the nominal SNR assumes."""
    peak = float(table.abs().max())
    if peak and not _PEAKS[0] <= peak <= _PEAKS[1]:
        level = 20 * math.log10(peak)
        warnings.warn(
            f"{origin}: the largest weight in this element table has magnitude {peak:.3g}, where "
            f"a passive element at resonance has 1, so every nominal SNR is in effect "
            f"{abs(level):.0f} dB {'higher' if level > 0 else 'lower'}; unless that gain is real, "
            f"divide the table by {peak:.3g}",
            stacklevel=3,
        )


def as_weights(array: torch.Tensor, path: StrPath, values: str | None) -> torch.Tensor:
    """The weights that an array of any shape, read from `path`, stands for."""
    check_values(values)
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
    check_angles(array.double(), values, str(path))
    phases = array.double().deg2rad() if values == "degrees" else array.double()
    return ((1j + torch.exp(1j * phases)) / 2).to(dtype)


def check_angles(angles: torch.Tensor, values: str, origin: str) -> None:
    """Refuse "degrees" or "phases" (radians) whose range belongs to another unit."""
    low, high, peak = float(angles.min()), float(angles.max()), float(angles.abs().max())
    unit = "degrees" if values == "degrees" else "radians"
    seen = f"{origin}: the phases were stated to be {unit}, but run from {low:g} to {high:g}"
    if 0 < peak < 16 and low >= 0 and (angles == angles.round()).all():
        raise ValueError(
            f"{seen} in whole numbers; if they number the states, look the weights up first"
        )
    if values == "degrees" and 0 < peak < 6.3:
        raise ValueError(f"{seen}, as radians do; convert them, or give complex weights")
    # Radians that were never wrapped, as in a DFT, are whole fractions of a turn.
    steps = (angles * count / math.tau for count in (64, *angles.shape[-2:]))
    if values == "phases" and peak > 20 and all((x - x.round()).abs().max() > 2e-3 for x in steps):
        raise ValueError(f"{seen}; if they are degrees, state degrees, and if not, wrap them")
