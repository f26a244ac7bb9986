"""One response over frequency, from a Touchstone file or from a table with named columns."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.recipes import decode_text
from dmatorch.files._cells import parse_number

_MOST_BYTES = 2**26
_MOST_PORTS = 9
_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
# What a column holds, by the words of its heading. The first that matches counts.
_COLUMNS = {
    "real": "re|real|i",
    "imaginary": "im|imag|imaginary|q",
    "phase": "phase|angle|ang|arg|deg|degrees?|rad|radians?",
    "magnitude": "mag|magnitude|abs|amplitude|db",
    "frequency": "f|freq|frequency|[kmgt]?hz",
    "bias": "bias|v|vbias|volts?|voltage|state|code",
    "response": "response|weight|value|s",
}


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
    text = io.StringIO(_text(path), newline=None)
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
    lines = [(n, line) for n, line in enumerate(_text(path).splitlines(), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not line.startswith(("#", "%", "!", "sep="))]
    if len(lines) < 2:
        raise ValueError(f"{path} needs a row of headings and rows of numbers")
    delimiter = next((mark for mark in ";\t," if mark in lines[-1][1]), " ")
    texts = (line.strip() for _, line in lines)
    try:
        headings, *rows = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}") from error
    kinds = [_kind(heading) for heading in headings]
    found = sorted(filter(None, kinds))
    forms = (["real", "imaginary"], ["magnitude", "phase"], ["response"])
    if not any(found == sorted(["bias", "frequency", *form]) for form in forms):
        raise ValueError(
            f"{path} needs one column each headed bias and frequency, and real and imaginary, "
            f"magnitude and phase, or response; its headings are {', '.join(headings):.200}"
        )

    def column(kind: str) -> tuple[np.ndarray, set[str]]:
        at = kinds.index(kind)
        numbers = [parse_number(row[at].strip()) if at < len(row) else None for row in rows]
        for (line, _), row, number in zip(lines[1:], rows, numbers, strict=True):
            whole = len(row) == len(headings) and number is not None
            if not whole or (kind != "response" and isinstance(number, complex)):
                raise ValueError(
                    f"{path}, line {line} needs {len(headings)} cells, and a number under "
                    f"{headings[at]!r}"
                )
        return np.array(numbers), _words(headings[at])

    if "phase" in kinds:
        (size, size_words), (angle, words) = column("magnitude"), column("phase")
        if len(units := {word[:3] for word in words} & {"deg", "rad"}) != 1:
            raise ValueError(f"{path}: the phase's heading must say deg or rad")
        if "db" not in size_words and (size < 0).any():
            raise ValueError(f"{path} has negative magnitudes; if they are dB, head them so")
        size = 10 ** (size / 20) if "db" in size_words else size
        values = size * np.exp(1j * (np.deg2rad(angle) if "deg" in units else angle))
    elif "real" in kinds:
        values = column("real")[0] + 1j * column("imaginary")[0]
    else:
        values = column("response")[0]
    (hertz, words), biases = column("frequency"), column("bias")[0]
    hertz = hertz * next((size for prefix, size in _UNITS.items() if f"{prefix}hz" in words), 1.0)
    check_limit(f"the number of biases in {path}", len(set(biases)), "states", minimum=2)
    return {
        bias: _sweep(f"{path}, bias {bias:g},", hertz[biases == bias], values[biases == bias])
        for bias in dict.fromkeys(biases.tolist())
    }


def _words(heading: str) -> set[str]:
    return set(re.findall("[a-z]+", heading.lower().replace("°", " deg ")))


def _kind(heading: str) -> str | None:
    words = _words(heading)
    return next(
        (k for k, names in _COLUMNS.items() if any(re.fullmatch(names, w) for w in words)), None
    )


def _text(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large: the limit is {_MOST_BYTES:,} bytes")
    return decode_text(path.read_bytes())


def _sweep(origin: str, hertz: np.ndarray, values: np.ndarray) -> Sweep:
    check_limit(f"the number of frequencies in {origin}", len(hertz), "subcarriers")
    if not (np.isfinite(hertz).all() and np.isfinite(values).all()):
        raise ValueError(f"{origin} holds NaN or infinity")
    if len(np.unique(hertz)) < len(hertz):
        raise ValueError(f"{origin} holds a frequency twice")
    order = np.argsort(hertz)
    return Sweep(torch.from_numpy(hertz[order]), torch.from_numpy(values[order].astype(complex)))
