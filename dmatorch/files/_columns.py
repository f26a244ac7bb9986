"""What a table means: numbers in their many spellings, and the weights that its header names."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:{_REAL}\*?)?[ij]"
_NUMBER = re.compile(rf"[+-]?(?:{_REAL}(?:[+-]{_IMAGINARY})?|{_IMAGINARY})", re.ASCII)
_UNIT_FIRST = re.compile(rf"(?<![a-z\d.*])(?:[ij]\*|j)({_REAL})$")
_SPACED = re.compile(r"\s*([+*()-])\s*|(?<=\d)\s+(?=[ij]\)?$)")

_DEGREES = {"deg", "degs", "degree", "degrees", "°", "º"}
_RADIANS = {"rad", "rads", "radian", "radians"}
_DECIBELS = {"db", "decibel", "decibels", "logmag"}
# The first kind that has one of a name's words is its kind, so "Phase of gain" is a phase.
_WORDS = {
    "frequency": {"f", "freq", "frequency", "hz", "khz", "mhz", "ghz", "thz"},
    "real": {"re", "real", "realpart", "inphase"},
    "imaginary": {"im", "imag", "imaginary", "imagpart", "quadrature"},
    "phase": {"phase", "phases", "pha", "ph", "phi", "φ", "ang", "cang", "angle", "arg"},
    "magnitude": {"mag", "magn", "magnitude", "logmag", "linmag", "abs", "modulus", "db", "|"},
    "setting": {"v", "vb", "mv", "ma", "volt", "volts", "voltage", "bias", "vbias", "pf", "dac"},
    "weight": {"weight", "weights", "w", "response"},
}
_WORDS["phase"] |= _DEGREES | _RADIANS
_WORDS["magnitude"] |= {"amp", "ampl", "amplitude", "gain"}
_WORDS["setting"] |= {"time", "timestamp"}
# Whatever else its name says, as "Temperature (deg C)" or "mag_std", such a column is no weight.
_ASIDE = {"temp", "temperature", "std", "stdev", "stddev", "uncertainty"}
_NAMES_A_STATE = {"state", "index", "code", "bits", "level", "no", "resonance", "resonant"}
_QUADRATURE = re.compile(r"([iq])[\s_]*(?:\d*|\(.*\)|\[.*\]|value|data)|\w+[\s_]([iq])", re.I)
_OTHER_UNIT = re.compile(
    r"(?:[/×*(\[_]|\bx|\bof|\bin)\s*2?(?:pi|π)\s*(?:rad\w*)?\s*[)\]]?$|mrad|turns|cycles", re.I
)


class Table(NamedTuple):
    """A text table's `numbers` as they stand, and a name for each column or none."""

    numbers: np.ndarray
    header: list[str]


def parse_number(cell: str) -> float | complex | None:
    """The cell's value, complex if it has an imaginary unit, or None if it is not a number.

    >>> [parse_number(cell) for cell in ("1 + 2i", "(1-2j)", "0,5", "-j", "1+j2", "1 2")]
    [(1+2j), (1-2j), 0.5, -1j, (1+2j), None]
    """
    if not _NUMBER.fullmatch(text := cell.lower()):
        # Only complex numbers lose their brackets: to a spreadsheet (1) is -1, to C++ (1,2) 1+2j.
        text = re.sub(r"^\((.*[ij])\)$", r"\1", _SPACED.sub(r"\1", text))
        text = _UNIT_FIRST.sub(r"\1j", re.sub(r"\b,(?=\d)", ".", text).replace("+-", "-"))
        if not _NUMBER.fullmatch(text):
            return None
    return complex(text[:-1].removesuffix("*") + "j") if text[-1] in "ij" else float(text)


def kind(name: str) -> str | None:
    """What a column of this name holds: a key of `_WORDS`, "i", "q", or None."""
    words = _words(name)
    if words & _ASIDE:
        return "setting"
    if {"in", "phase"} <= words and not words & (_DEGREES | _RADIANS):
        return "real"
    found = [key for key, known in _WORDS.items() if words & known]
    if found[:1] == ["frequency"] and (found[1:] or re.fullmatch(r"[fF][\W_\d]*", name)):
        found = found[1:]  # As in "re(F)", "Phase at 28 GHz" or "F2".
    if found[:1] in ([], ["setting"]) and (part := _QUADRATURE.fullmatch(name)):
        return (part[1] or part[2]).lower()
    return found[0] if found else None


def pairs(header: Sequence[str]) -> tuple[list[int], list[int]]:
    """The columns of the first and of the second parts of complex numbers; empty without both."""
    kinds = [kind(name) for name in header]
    for parts in (("real", "imaginary"), ("magnitude", "phase"), ("i", "q")):
        first, second = ([i for i, found in enumerate(kinds) if found == part] for part in parts)
        if first and second:
            return first, second
    return [], []


def as_matrix(table: Table) -> np.ndarray:
    """The numbers, with each pair of columns such as `re` and `im` joined to a complex one."""
    numbers, header = table
    first, second = pairs(header)
    if not first or numbers.dtype.kind != "f":
        settings = [name for name in header if kind(name) in ("setting", "frequency")]
        if len(settings) == 1 < len(header):
            raise ValueError(f"its column {settings[0]!r} is no part of a matrix; delete it")
        return numbers
    if not len(first) == len(second) == len(header) / 2:
        raise ValueError(
            f"of its {len(header)} columns, {len(first)} are headed as {kind(header[first[0]])} "
            f"and {len(second)} as {kind(header[second[0]])}; keep only whole pairs"
        )
    return np.column_stack(
        [_joined(table, *pair, None) for pair in zip(first, second, strict=True)]
    )


def as_states(table: Table, values: str | None) -> tuple[np.ndarray, str | None] | None:
    """One entry a row, by the header, and what is left of `values` to apply to them.

    Other columns, such as the bias, are passed over. None if the header does not tell.
    """
    numbers, header = table
    complex_columns = np.flatnonzero(numbers.imag.any(0)).tolist()
    first, second = ([], []) if complex_columns else pairs(header)
    others = [i for i, name in enumerate(header) if not _is_setting(name)]
    chosen = complex_columns or max(first, second, key=len) or others
    if not header or not chosen or (len(chosen) > 1 and len(numbers) == 1):
        return None
    if len(chosen) > 1:
        raise ValueError(
            f"the weights could be in {' or '.join(repr(header[i]) for i in chosen[:4])}; "
            "keep one response, in columns headed re and im, or mag and deg, or in one column"
        )
    for i, name in enumerate(header):
        swept = kind(name) == "frequency" and not _words(name) & _NAMES_A_STATE
        if swept and i not in chosen and (count := len(set(numbers[:, i]))) > 1:
            raise ValueError(
                f"its rows are for {count} frequencies ({name!r}), and would be taken for states; "
                "keep the carrier's rows, or name it as the measured elements in a description"
            )
    if first:
        return _joined(table, first[0], second[0], values), None
    column, name = numbers[:, chosen[0]], header[chosen[0]]
    is_magnitude = kind(name) == "magnitude" and values == "weights" and not complex_columns
    return _linear(column, name) if is_magnitude else column, values


def check_unit(table: Table, values: str | None) -> None:
    """Refuse `values` for real numbers whose header contradicts them."""
    if table.numbers.dtype.kind == "f" and not pairs(table.header)[0]:
        # A title may name an angle, as in "Azimuth 30 deg".
        units = {_angle_unit(name) for name in table.header if not re.search(r"\s\d", name)}
        if values is not None and len(units := units - {None}) == 1 and values not in units:
            raise ValueError(
                f"its header gives angles in {'degrees' if 'degrees' in units else 'radians'}, but "
                f"the values were stated to be {values}; state {units.pop()}"
            )


def _words(name: str) -> set[str]:
    """The words in a column's name, in lower case."""
    parted = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", name.replace("dB", " db "))  # "ReS21"
    parted = re.sub(r"\b(mag|gain|phase|angle|ang)(db|deg|rad)\b", r"\1 \2", parted.lower())
    return set(re.findall(r"[°º|]|[^\W\d_]+", parted))


def _is_setting(name: str) -> bool:
    if kind(name) is None:
        return bool(_words(name) & _NAMES_A_STATE)
    return kind(name) in ("setting", "frequency")


@np.errstate(all="ignore")  # What is not finite is refused later, by its place.
def _joined(table: Table, i: int, j: int, values: str | None) -> np.ndarray:
    """The complex numbers whose two parts are in the columns `i` and `j`."""
    parts, header = table.numbers[:, [i, j]].real, table.header
    if kind(header[i]) != "magnitude":
        return np.ascontiguousarray(parts).view(complex)[:, 0]
    if (unit := _angle_unit(header[j]) or values) not in ("degrees", "phases"):
        raise ValueError(f"{header[j]!r} has no unit; add deg for degrees or rad for radians to it")
    radians = parts[:, 1] * (math.pi / 180 if unit == "degrees" else 1)
    return _linear(parts[:, 0], header[i]) * np.exp(1j * radians)


def _angle_unit(name: str) -> str | None:
    """Either "degrees", "phases" for radians, or None if the name does not say."""
    if kind(name) == "phase" and _OTHER_UNIT.search(name):
        raise ValueError(f"the angles under {name!r} must be in degrees or radians; convert them")
    if (words := _words(name)) & _ASIDE:
        return None
    return "degrees" if words & _DEGREES else "phases" if words & _RADIANS else None


def _linear(magnitudes: np.ndarray, name: str) -> np.ndarray:
    if (words := _words(name)) & _DECIBELS or {"log", "mag"} <= words:
        is_loss = words & {"loss", "attenuation", "il"} and (magnitudes >= 0).all()
        return 10 ** (magnitudes / (-20 if is_loss else 20))
    if (magnitudes < 0).any():
        raise ValueError(
            f"the magnitudes under {name!r} go below 0; if they are decibels, write dB"
        )
    magnitudes = magnitudes / 100 if "%" in name else magnitudes
    is_squared = re.search(r"(\^|\*\*)\s*2|²|power|squared", name, re.IGNORECASE)
    return np.sqrt(magnitudes) if is_squared else magnitudes
