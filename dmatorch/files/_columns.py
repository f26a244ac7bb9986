"""What a table means: numbers in their many spellings, and the weights that its header names."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:{_REAL}\*?)?[ij]"
_NUMBER = re.compile(rf"[+-]?(?:{_REAL}(?:[+-]{_IMAGINARY})?|{_IMAGINARY})", re.ASCII)
_UNIT_FIRST = re.compile(rf"(?<![a-z\d.*])[ij]\*({_REAL})$|(?<![a-z\d.*])j({_REAL})$")
_SPACED = re.compile(r"\s*([+*()-])\s*|(?<=\d)\s+(?=[ij]\)?$)")
_DECIMAL_COMMA = re.compile(r",(?=\d)")
_MISSING = re.compile(r"#?n/?a|null|none|missing|#[a-z/0]+[!?]|#+|[-?]+", re.IGNORECASE)
_NUMERIC_START = re.compile(r"[\s'\"=(\[+-]*[.,]?\d")
_NUMERIC_END = re.compile(r"(?:(?:^|\s)\W?\d*[.,]\d+|\d[ij]\)?|=\s*[+-]?\d+)$")
_NAMED_VALUE = re.compile(r"on|off|[\d\s.*+-]*(?:pi|π)[\d\s.*/]*", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}")

_DEGREES = {"deg", "degs", "degree", "degrees", "°", "º"}
_RADIANS = {"rad", "rads", "radian", "radians"}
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
_QUADRATURE = re.compile(r"([iq])[\s_]*(?:\d*|\(.*\)|\[.*\]|value|data)|\w+[\s_]([iq])", re.I)
_PAIRS = (("real", "imaginary"), ("magnitude", "phase"), ("i", "q"))
_SQUARED = re.compile(r"\^\s*2|\*\*\s*2|²|power|squared", re.I)
_OTHER_UNIT = re.compile(
    r"(?:[/×*(\[_]|\bx|\bof|\bin)\s*2?(?:pi|π)\s*(?:rad\w*)?\s*[)\]]?$|mrad|turns|cycles", re.I
)
_NAMES_A_STATE = {"state", "index", "code", "bits", "level", "no", "resonance", "resonant"}


class Table(NamedTuple):
    """A text table's `numbers` as they stand, and a name for each column or none."""

    numbers: np.ndarray
    header: list[str]


def parse_number(cell: str) -> float | complex | None:
    """The cell's value, complex if it has an imaginary unit, or None if it is not a number.

    >>> [parse_number(cell) for cell in ("1 + 2i", "(1-2j)", "0,5", "-j", "1+j2", "1 2")]
    [(1+2j), (1-2j), 0.5, -1j, (1+2j), None]
    """
    text = cell.lower()
    if not _NUMBER.fullmatch(text):
        text = _SPACED.sub(r"\1", text)
        if text.startswith("(") and text.endswith(")"):
            if not text.endswith(("i)", "j)")):
                return None  # To a spreadsheet (1) may be -1, and to C++ (1,2) is 1+2j.
            text = text[1:-1]
        text = _DECIMAL_COMMA.sub(".", text).replace("+-", "-")
        text = _UNIT_FIRST.sub(r"\1\2j", text)
        if not _NUMBER.fullmatch(text):
            return None
    if text.endswith(("i", "j")):
        return complex(text[:-1].removesuffix("*") + "j")
    return float(text)


def ends_in_value(cell: str, *, whole: bool = False) -> bool:
    """Whether a cell may be a number after a remark: "about 0.5", or among `whole` ones "at 5"."""
    return bool(_NUMERIC_END.search(cell) or (whole and re.search(r"\s[+-]?\d+$", cell)))


def may_be_value(cell: str) -> bool:
    """Whether a label may have been meant as a number, as "0 deg" and "pi/2" may."""
    return bool(_NUMERIC_START.match(cell) or _NAMED_VALUE.fullmatch(cell) or ends_in_value(cell))


def is_label(cell: str) -> bool:
    """Whether a cell is a name or a title, and not a number, a mistyped one or a missing one."""
    if not cell or parse_number(cell) is not None or _MISSING.fullmatch(cell):
        return False
    return not _NUMERIC_START.match(cell) or bool(re.search(r"\s", cell) and _WORD.search(cell))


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
    for parts in _PAIRS:
        first, second = ([i for i, found in enumerate(kinds) if found == part] for part in parts)
        if first and second:
            return first, second
    return [], []


def _angle_unit(name: str) -> str | None:
    """Either "degrees", "phases" for radians, or None if the name does not say."""
    words = _words(name)
    if words & _ASIDE:
        return None
    return "degrees" if words & _DEGREES else "phases" if words & _RADIANS else None


def _words(name: str) -> set[str]:
    """The words in a column's name, in lower case."""
    parted = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", name.replace("dB", " db "))  # "ReS21"
    parted = re.sub(r"\b(mag|gain|phase|angle|ang)(db|deg|rad)\b", r"\1 \2", parted.lower())
    return set(re.findall(r"[°º|]|[^\W\d_]+", parted))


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
            f"of its {len(header)} columns, {len(first)} are headed as "
            f"{kind(header[first[0]])} and {len(second)} as "
            f"{kind(header[second[0]])}; keep only whole pairs"
        )
    return _joined(table, first, second, None)


def as_states(table: Table, values: str | None) -> tuple[np.ndarray, str | None] | None:
    """One entry a row, by the header, and what is left of `values` to apply to them.

    Other columns, such as the bias, are passed over. None if the header does not tell.
    """
    numbers, header = table
    kinds = [kind(name) for name in header]
    first, second = pairs(header)
    with_imaginary = [i for i, column in enumerate(numbers.T) if column.imag.any()]
    if with_imaginary:
        chosen = with_imaginary
    elif first:
        chosen = first if len(first) >= len(second) else second
    else:
        chosen = [i for i, name in enumerate(header) if not _is_setting(name)]
    if not header or not chosen or (len(chosen) > 1 and len(numbers) == 1):
        return None
    if len(chosen) > 1:
        raise ValueError(
            f"the weights could be in {' or '.join(repr(header[i]) for i in chosen[:4])}; "
            "keep one response, in columns headed re and im, or mag and deg, or in one column"
        )
    for i, column in enumerate(numbers.T):
        swept = kinds[i] == "frequency" and not _words(header[i]) & _NAMES_A_STATE
        if swept and i != chosen[0] and len(set(column)) > 1:
            raise ValueError(
                f"its rows are for {len(set(column))} frequencies ({header[i]!r}), and "
                "would be taken for states; keep the carrier's rows, or name the table as the "
                "measured elements in an array's description"
            )
    if first and not with_imaginary:
        return _joined(table, first, second, values)[:, 0], None
    column = numbers[:, chosen[0]]
    if kinds[chosen[0]] == "magnitude" and values == "weights" and not with_imaginary:
        column = _linear(column, header[chosen[0]])
    return column, values


def check_unit(names: list[str], values: str | None) -> None:
    """Refuse `values` that the header contradicts."""
    for name in names:
        _check_angle(name)
    # A title may name an angle, as in "Azimuth 30 deg".
    units = {_angle_unit(name) for name in names if not re.search(r"\s\d", name)} - {None}
    if values is not None and len(units) == 1 and values not in units:
        (unit,) = units
        raise ValueError(
            f"its header gives angles in {'degrees' if unit == 'degrees' else 'radians'}, but "
            f"the values were stated to be {values}; state {unit}"
        )


@np.errstate(all="ignore")  # What is not finite is refused later, by its place.
def _joined(table: Table, first: list[int], second: list[int], values: str | None) -> np.ndarray:
    numbers, header = table
    a, b = numbers[:, first].real.copy(), numbers[:, second].real.copy()
    if kind(header[first[0]]) != "magnitude":
        return np.stack([a, b], axis=-1).view(complex)[..., 0]
    for column, (i, j) in enumerate(zip(first, second, strict=True)):
        _check_angle(header[j])
        if (unit := _angle_unit(header[j]) or values) not in ("degrees", "phases"):
            raise ValueError(
                f"{header[j]!r} has no unit; add deg for degrees or rad for radians to it"
            )
        a[:, column] = _linear(a[:, column], header[i])
        b[:, column] *= math.pi / 180 if unit == "degrees" else 1
    return a * np.exp(1j * b)


def _is_setting(name: str) -> bool:
    return kind(name) in ("setting", "frequency") or (
        kind(name) is None and bool(_words(name) & _NAMES_A_STATE)
    )


def _linear(magnitudes: np.ndarray, name: str) -> np.ndarray:
    if (words := _words(name)) & {"db", "decibel", "decibels", "logmag"} or {
        "log",
        "mag",
    } <= words:
        is_loss = words & {"loss", "attenuation", "il"} and (magnitudes >= 0).all()
        return 10 ** (magnitudes / (-20 if is_loss else 20))
    if (magnitudes < 0).any():
        raise ValueError(
            f"the magnitudes under {name!r} go below 0; if they are decibels, write dB there"
        )
    magnitudes = magnitudes / 100 if "%" in name else magnitudes
    return np.sqrt(magnitudes) if _SQUARED.search(name) else magnitudes


def _check_angle(name: str) -> None:
    if kind(name) == "phase" and _OTHER_UNIT.search(name):
        raise ValueError(f"the angles under {name!r} must be in degrees or radians; convert them")
