"""One response over frequency, from a Touchstone file or from a table with named columns."""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.recipes import decode_text
from dmatorch.files._columns import Table, kind
from dmatorch.files._tables import parse_table

_MOST_BYTES = 2**26
_MOST_PORTS = 9
_UNITS = {"khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_SHORT_NAMES = {"f": "frequency", "state": "setting", "code": "setting"}


class Sweep(NamedTuple):
    """Complex `values (n,)` at rising frequencies `hertz (n,)`."""

    hertz: torch.Tensor
    values: torch.Tensor


def read_touchstone(path: Path, parameter: object) -> Sweep:
    """One scattering parameter, such as "S21", of a Touchstone file."""
    if (ports := re.fullmatch(r"[Ss]([1-9])([1-9])", str(parameter))) is None:
        raise ValueError(f"parameter must be like S11 or S21, got {parameter!r:.40}")
    try:
        # skrf.Network would first try to unpickle the file.
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise ImportError(
            f"Touchstone files need scikit-rf: pip install 'dmatorch[touchstone]' ({error})"
        ) from error
    text = io.StringIO(decode_text(_bytes(path)), newline=None)
    text.name = path.name.lower()
    stated = re.findall(r"\.[sgyzh](\d+)p$", text.name)
    stated += re.findall(r"^\s*\[number of ports\]\s*(\d+)", text.getvalue(), re.I | re.M)
    if not stated or max(map(int, stated)) > _MOST_PORTS:
        raise ValueError(f"{path} must be a Touchstone file, .s1p to .s{_MOST_PORTS}p")
    try:
        hertz, scattering = Touchstone(text).get_sparameter_arrays()
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a whole Touchstone file ({error})") from error
    row, column = (int(port) for port in ports.groups())
    if len(hertz) and max(row, column) > scattering.shape[1]:
        raise ValueError(f"{path} has no {parameter}: its ports end at {scattering.shape[1]}")
    return _sweep(str(path), hertz, scattering[:, row - 1, column - 1] if len(hertz) else hertz)


def read_sweep_table(path: Path) -> dict[float, Sweep]:
    """Each bias's sweep, from rows of a bias, a frequency and a response, in any order."""
    try:
        biases, hertz, values, doubts = _columns(parse_table(_bytes(path)))
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    check_limit(f"the number of biases in {path}", len(set(biases)), "states", minimum=2)
    return {
        bias: _sweep(f"{path}, bias {bias:g},", hertz[biases == bias], values[biases == bias])
        for bias in dict.fromkeys(biases.tolist())
    }


def _columns(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Each row's bias, frequency in hertz and response, and the doubts about them."""
    names = [name.lower() for name in table.header]
    kinds = [_SHORT_NAMES.get(name) or kind(name) for name in names]
    rest = [i for i, found in enumerate(kinds) if found not in ("setting", "frequency")]
    responses = Table(table.numbers[:, rest], [table.header[i] for i in rest], table.doubts)
    found = responses.states(None) if rest else None
    if (
        (kinds.count("setting"), kinds.count("frequency")) != (1, 1)
        or found is None
        or found[0].dtype.kind != "c"
    ):
        raise ValueError(
            "it needs one column each headed bias and frequency, and a complex response in one "
            f"column, or under re and im, or mag and deg; its headings are {table.header!s:.200}"
        )
    at = kinds.index("frequency")
    unit = next((size for name, size in _UNITS.items() if name in names[at]), 1.0)
    biases, hertz = table.numbers[:, [kinds.index("setting"), at]].real.T
    return biases, hertz * unit, found[0], responses.all_doubts(None)


def _bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large: the limit is {_MOST_BYTES:,} bytes")
    return path.read_bytes()


def _sweep(origin: str, hertz: np.ndarray, values: np.ndarray) -> Sweep:
    check_limit(f"the number of frequencies in {origin}", len(hertz), "subcarriers")
    if not (np.isfinite(hertz).all() and np.isfinite(values).all()):
        raise ValueError(f"{origin} holds NaN or infinity")
    if len(np.unique(hertz)) < len(hertz):
        raise ValueError(f"{origin} holds a frequency twice")
    order = np.argsort(hertz)
    return Sweep(torch.from_numpy(hertz[order]), torch.from_numpy(values[order].astype(complex)))
