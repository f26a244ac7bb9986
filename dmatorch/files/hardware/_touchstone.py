"""Read one scattering parameter from a Touchstone file of version 1 or 2."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dmatorch._core.recipes import decode_text
from dmatorch.files._array_file import reading

HERTZ = {"khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12, "hz": 1.0}
_MOST_BYTES = 2**26
# For each port in turn: 1 if the matrix takes its current, and -1 if it takes its voltage.
_DRIVEN = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}
_KEYWORDS = (
    *("version", "number of ports", "two-port data order", "number of frequencies", "reference"),
    *("number of noise frequencies", "matrix format", "network data", "noise data", "end"),
    *("begin information", "end information"),
)

Rows = list[tuple[int, list[str]]]  # Each line's number and words.


class Sweep(NamedTuple):
    """Complex `values (n,)` at `hertz (n,)`, for ports with these reference `ohms`."""

    hertz: np.ndarray
    values: np.ndarray
    ohms: tuple[float, ...] = ()


def read_touchstone(path: Path, parameter: object) -> Sweep:
    """One parameter, such as "S21" or "S10,2", in the order of the file's rows."""
    ports = re.fullmatch(r"[Ss](?:([1-9])([1-9])|([1-9]\d*),([1-9]\d*))", str(parameter))
    if ports is None:
        raise ValueError(f"parameter must be like S11 or S21, got {parameter!r:.40}")
    row, column = (int(port) - 1 for port in ports.groups() if port)
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"it is too large: the limit is {_MOST_BYTES:,} bytes")
        hertz, S, ohms = _network(_sections(decode_text(path.read_bytes())), path.suffix)
    if max(row, column) >= len(ohms):
        raise ValueError(f"{path} has no {parameter}: its ports end at {len(ohms)}")
    return Sweep(hertz, S[:, row, column], tuple(ohms.tolist()))


def _network(sections: dict[str, Rows], suffix: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies `(n,)`, S `(n, ports, ports)` and each port's reference resistance."""

    def under(keyword: str) -> str:
        return " ".join(word for _, words in sections.get(keyword, ()) for word in words)

    if "#" not in sections:
        raise ValueError("it has no option line, such as '# GHz S MA R 50'")
    unit, kind, form, ohms = _options(sections["#"][0][1])  # Only the first counts.
    version_2, order = "version" in sections, under("two-port data order")
    ports = under("number of ports") or suffix.lower()[2:].removesuffix("p")
    if not re.fullmatch(r"[1-9]\d{0,2}", ports):
        raise ValueError("neither its name (.s1p, .s2p, ...) nor [Number of Ports] gives its ports")
    n, ohms = int(ports), [float(word) for word in under("reference").split()] or ohms
    if len(ohms) not in (1, n) or not all(0 < R < np.inf for R in ohms):
        raise ValueError(f"it needs one positive reference resistance, or {n}, got {ohms}")
    full = np.ones((n, n), bool)
    layouts = {"": full, "full": full, "lower": np.tril(full), "upper": np.triu(full)}
    if (shown := layouts.get(under("matrix format"))) is None:
        raise ValueError("[Matrix Format] must be Full, Lower or Upper")
    rows, columns = shown.nonzero()
    if n == 2 and shown is full and order != "12_21":
        if version_2 and order != "21_12":
            raise ValueError("it needs a [Two-Port Data Order] of 12_21 or 21_12")
        rows, columns = columns, rows

    lines = sections.get("network data", [])
    numbers = _records(lines if version_2 or n != 2 else _without_noise(lines), 1 + 2 * len(rows))
    if (count := under("number of frequencies")) and float(count) != len(numbers):
        raise ValueError(f"it holds {len(numbers)} of its {count} frequencies: is it cut short?")
    if version_2 and "end" not in sections:
        raise ValueError("it has no [End]: is it cut short?")
    a, b = numbers[:, 1::2], numbers[:, 2::2]
    with np.errstate(all="ignore"):  # What is not finite is refused if it is used.
        magnitude = 10 ** (a / 20) if form == "db" else a
        entries = a + 1j * b if form == "ri" else magnitude * np.exp(1j * np.deg2rad(b))
    matrices = np.empty((len(numbers), n, n), complex)
    matrices[:, columns, rows] = entries  # The half that a triangle leaves out.
    matrices[:, rows, columns] = entries
    R = np.resize(ohms, n)
    # Version 1 stores impedances and admittances over their reference already.
    S = matrices if kind == "s" else _scattering(matrices, kind, R if version_2 else np.ones(n))
    return numbers[:, 0] * unit, S, R


def _sections(text: str) -> dict[str, Rows]:
    """The lines under each keyword, and under "#" the option lines, without comments."""
    sections: dict[str, Rows] = {}
    keyword = "network data"
    for number, whole in enumerate(text.lower().splitlines(), start=1):
        line = whole.partition("!")[0].strip(" \t\x1a")
        if keyword == "begin information" and not re.match(r"\[\s*end.information", line):
            continue
        if found := re.match(r"\[(.*?)\]", line):
            keyword, line = " ".join(found[1].replace("_", " ").split()), line[found.end() :]
            if keyword not in _KEYWORDS or keyword in sections:
                raise ValueError(f"line {number}: [{keyword:.40}] is repeated or not supported")
            sections[keyword] = []
        if line.strip():
            owner = "#" if line.startswith("#") else keyword
            sections.setdefault(owner, []).append((number, line.removeprefix("#").split()))
    return sections


def _options(words: list[str]) -> tuple[float, str, str, list[float]]:
    """The unit in hertz, the kind of parameter, the form of the numbers and the resistances."""
    unit, kind, form, ohms = 1e9, "s", "ma", []
    for word in words:
        if word in HERTZ:
            unit = HERTZ[word]
        elif word in ("s", *_DRIVEN):
            kind = word
        elif word in ("ma", "db", "ri"):
            form = word
        elif re.fullmatch(r"r?\+?[\d.,]+(e[+-]?\d+)?", word):
            ohms.append(float(word.removeprefix("r").replace(",", ".")))
        elif word not in ("r", "ohm", "ohms"):
            raise ValueError(f"its option line holds the unknown word {word!r:.40}")
    return unit, kind, form, ohms or [50.0]


def _without_noise(lines: Rows) -> Rows:
    """A two-port's lines less its noise data: five numbers each, from a frequency passed before."""
    end = len(lines)
    while end and len(lines[end - 1][1]) == 5:
        end -= 1
    if end == len(lines) - 1 and end and float(lines[end][1][0]) > float(lines[end - 1][1][0]):
        return lines  # One such line at a new frequency is a row that was cut short.
    return lines[:end]


def _records(lines: Rows, width: int) -> np.ndarray:
    """A row for each frequency. It begins on a new line, and may go on over several."""
    numbers: list[float] = []
    for number, words in lines:
        if len(numbers) % width + len(words) > width:
            raise ValueError(f"line {number} does not end a row of {width} numbers")
        try:
            numbers += [float(word.replace(",", ".")) for word in words]
        except ValueError as error:
            raise ValueError(f"line {number} is not a row of numbers") from error
    if not numbers or len(numbers) % width:
        raise ValueError(f"it does not end with a whole row of {width} numbers: is it cut short?")
    return np.reshape(numbers, (-1, width))


def _scattering(matrices: np.ndarray, kind: str, ohms: np.ndarray) -> np.ndarray:
    """S from Z, Y, H or G, with the waves (v ± i) / 2 for v = V / √R and i = I · √R."""
    if kind in "hg" and len(ohms) != 2:
        raise ValueError(f"{kind.upper()} parameters are for two ports")
    sign, unit = np.resize(_DRIVEN[kind], len(ohms)), np.eye(len(ohms))
    scale = ohms ** (-sign / 2)
    M = matrices * scale * scale[:, None]
    return sign[:, None] * np.linalg.solve(M + unit, M - unit)
