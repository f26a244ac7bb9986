"""What a table's header says of its columns, and the complex numbers that pairs of them make."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmatorch.files._variable import join_parts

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
_SQUARED = re.compile(r"\^\s*2|\*\*\s*2|²|power|squared", re.I)
_OTHER_UNIT = re.compile(
    r"(?:[/×*(\[_]|\bx|\bof|\bin)\s*2?(?:pi|π)\s*(?:rad\w*)?\s*[)\]]?$|mrad|turns|cycles", re.I
)
_NAMES_A_STATE = {"state", "index", "code", "bits", "level", "no", "resonance", "resonant"}
_QUADRATURE = re.compile(r"([iq])[\s_]*(?:\d*|\(.*\)|\[.*\]|value|data)|\w+[\s_]([iq])", re.I)
_PAIRS = (("real", "imaginary"), ("magnitude", "phase"), ("i", "q"))


class Table(NamedTuple):
    """A text table's `numbers` as they stand, a name for each column or none, and its doubts."""

    numbers: np.ndarray
    header: list[str]
    doubts: list[str]

    def matrix(self) -> np.ndarray:
        """The numbers, with each pair of columns such as `re` and `im` joined to a complex one."""
        first, second = pairs(self.header)
        if not first or self.numbers.dtype.kind != "f":
            settings = [name for name in self.header if kind(name) in ("setting", "frequency")]
            if len(settings) == 1 < len(self.header):
                raise ValueError(f"its column {settings[0]!r} is no part of a matrix; delete it")
            return self.numbers
        if not len(first) == len(second) == len(self.header) / 2:
            raise ValueError(
                f"of its {len(self.header)} columns, {len(first)} are headed as "
                f"{kind(self.header[first[0]])} and {len(second)} as "
                f"{kind(self.header[second[0]])}; keep only whole pairs"
            )
        return self._joined(first, second, None)

    def states(self, values: str | None) -> tuple[np.ndarray, str | None] | None:
        """One entry a row, by the header, and what is left of `values` to apply to them.

        Other columns, such as the bias, are passed over. None if the header does not tell.
        """
        kinds = [kind(name) for name in self.header]
        first, second = pairs(self.header)
        with_imaginary = [i for i, column in enumerate(self.numbers.T) if column.imag.any()]
        if with_imaginary:
            chosen = with_imaginary
        elif first:
            chosen = first if len(first) >= len(second) else second
        else:
            chosen = [i for i, name in enumerate(self.header) if not _is_setting(name)]
        if not self.header or not chosen or (len(chosen) > 1 and len(self.numbers) == 1):
            return None
        if len(chosen) > 1:
            raise ValueError(
                f"the weights could be in {' or '.join(repr(self.header[i]) for i in chosen[:4])}; "
                "keep one response, in columns headed re and im, or mag and deg, or in one column"
            )
        for i, column in enumerate(self.numbers.T):
            swept = kinds[i] == "frequency" and not _words(self.header[i]) & _NAMES_A_STATE
            if swept and i != chosen[0] and len(set(column)) > 1:
                raise ValueError(
                    f"its rows are for {len(set(column))} frequencies ({self.header[i]!r}), and "
                    "would be taken for states; keep the carrier's rows, or name the table as the "
                    "measured elements in an array's description"
                )
        if first and not with_imaginary:
            return self._joined(first, second, values)[:, 0], None
        column = self.numbers[:, chosen[0]]
        if kinds[chosen[0]] == "magnitude" and values == "weights" and not with_imaginary:
            column = _linear(column, self.header[chosen[0]])
        return column, values

    def check_unit(self, values: str | None) -> None:
        """Refuse `values` that the header contradicts."""
        for name in self.header:
            _check_angle(name)
        # A title may name an angle, as in "Azimuth 30 deg".
        units = {_unit(name) for name in self.header if not re.search(r"\s\d", name)} - {None}
        if values is not None and len(units) == 1 and values not in units:
            (unit,) = units
            raise ValueError(
                f"its header gives angles in {'degrees' if unit == 'degrees' else 'radians'}, but "
                f"the values were stated to be {values}; state {unit}"
            )

    def all_doubts(self, values: str | None) -> list[str]:
        """`doubts`, and a unit that had to be told from the angles' range."""
        _, second = pairs(self.header)
        unnamed = [
            j for j in second if kind(self.header[j]) == "phase" and not _unit(self.header[j])
        ]
        if not unnamed or values in ("degrees", "phases"):
            return self.doubts
        unit = "degrees" if self._likely_unit(second) == "degrees" else "radians"
        return [
            *self.doubts,
            f"{self.header[unnamed[0]]!r} has no unit, so by their range the angles were read as "
            f"{unit}; write deg or rad in that header",
        ]

    def _likely_unit(self, columns: list[int]) -> str:
        return "degrees" if abs(self.numbers[:, columns]).max() > 6.3 else "phases"

    @np.errstate(all="ignore")  # What is not finite is refused later, by its place.
    def _joined(self, first: list[int], second: list[int], values: str | None) -> np.ndarray:
        a, b = self.numbers[:, first].real.copy(), self.numbers[:, second].real.copy()
        if kind(self.header[first[0]]) != "magnitude":
            return join_parts(a, b, np.dtype(np.complex128))
        stated = values if values in ("degrees", "phases") else self._likely_unit(second)
        for column, (i, j) in enumerate(zip(first, second, strict=True)):
            _check_angle(self.header[j])
            a[:, column] = _linear(a[:, column], self.header[i])
            b[:, column] *= math.pi / 180 if (_unit(self.header[j]) or stated) == "degrees" else 1
        return a * np.exp(1j * b)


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


def _is_setting(name: str) -> bool:
    return kind(name) in ("setting", "frequency") or (
        kind(name) is None and bool(_words(name) & _NAMES_A_STATE)
    )


def _linear(magnitudes: np.ndarray, name: str) -> np.ndarray:
    if (words := _words(name)) & {"db", "decibel", "decibels", "logmag"} or {"log", "mag"} <= words:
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


def _unit(name: str) -> str | None:
    words = _words(name)
    if words & _ASIDE:
        return None
    return "degrees" if words & _DEGREES else "phases" if words & _RADIANS else None


def _words(name: str) -> set[str]:
    parted = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", name.replace("dB", " db "))  # "ReS21"
    parted = re.sub(r"\b(mag|gain|phase|angle|ang)(db|deg|rad)\b", r"\1 \2", parted.lower())
    return set(re.findall(r"[°º|]|[^\W\d_]+", parted))
