"""A sweep's rows as a CSV file, which may come back from any spreadsheet."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from dmatorch._core.paths import StrPath
from dmatorch._core.recipes import decode_text
from dmatorch.files import write_csv

_VERSION = 1
_TEXT_COLUMNS = ("method", "swept", "snr_convention")
_NEEDED = (*_TEXT_COLUMNS, "format_version")
_COUNT = re.compile(r"runs|invalid|states_sent|distinct_channels|num_\w+|\w+_undefined")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,'’\s]\d{3})+")
_HEADER = re.compile(r'^.*?(?:([,;\t|])[ "]*format_version|format_version"?([,;\t|]))', re.M)


def write_rows(path: StrPath, over: str, columns: list[str], rows: list[dict[str, Any]]) -> None:
    """Write the rows atomically, with the swept quantity and the format's version in each."""
    cells = ([*map(row.get, columns), over, _VERSION] for row in rows)
    write_csv(path, [*columns, "swept", "format_version"], cells)


def read_rows(path: StrPath) -> tuple[str, list[dict[str, Any]]]:
    """The swept quantity and the rows, in any encoding, separator and decimal mark."""
    records = _records(path)
    for line, record in records.items():
        if missing := [name for name in _NEEDED if name not in record]:
            raise ValueError(f"{path}, line {line}, is not a sweep's row: it has no {missing[0]}")
        if _number(version := record["format_version"]) != _VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {_VERSION}; "
                "upgrade dmatorch"
            )
    over, *others = sorted({record["swept"] for record in records.values()})
    if others:
        raise ValueError(f"{path} holds sweeps over both {over} and {others[0]}; keep them apart")
    rows = []
    for line, record in records.items():
        names, row = list(record), dict[str, Any]()
        for name, cell in record.items():
            if name in _TEXT_COLUMNS:
                row[name] = _text(cell)
            elif _COUNT.fullmatch(name) and _THOUSANDS.fullmatch(cell) and _is_plain(record):
                row[name] = int(re.sub(r"\D", "", cell))
            elif (value := _number(cell)) is not None:
                row[name] = value
            elif not names.index("method") < names.index(name) < names.index("format_version"):
                row[name] = cell  # A column of the user's own, beside ours.
            else:
                raise ValueError(f"{path}, line {line}: {name} is {cell!r}, which is not a number")
        if over not in row:
            raise ValueError(f"{path}, line {line}, has no value of {over}, which was swept")
        rows.append({name: row[name] for name in row if name not in ("swept", "format_version")})
    return over, rows


def _records(path: StrPath) -> dict[int, dict[str, str]]:
    """The filled cells of each filled row, by line. Lines above the header are skipped."""
    text = re.sub(r"\r\n?", "\n", decode_text(Path(path).expanduser().read_bytes()))
    records = {}
    if header := _HEADER.search(text):
        reader = csv.reader(io.StringIO(text[header.start() :]), delimiter=header[1] or header[2])
        above = text.count("\n", 0, header.start())
        try:
            names = [name.strip() for name in next(reader)]
            for cells in reader:
                pairs = zip(names, cells, strict=False)
                record = {name: cell for name, cell in pairs if name and cell.strip()}
                if record and record.get("swept") != "swept":  # Joined files repeat the header.
                    records[above + reader.line_num] = record
        except csv.Error as error:
            raise ValueError(f"{path} does not hold the results of a sweep: {error}") from error
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise ValueError(f"{path} has two columns called {repeated[0]}")
    if not records:
        raise ValueError(f"{path} does not hold the results of a sweep")
    return records


def _is_plain(record: dict[str, str]) -> bool:
    """Whether whole numbers were saved without decimals, so that 2.000 is two thousand."""
    return not record["format_version"].strip().endswith("000")


def _text(cell: str) -> str:
    # The writer puts an apostrophe before text that a spreadsheet would run as a formula.
    guarded = cell.startswith("'") and cell[1:].lstrip().startswith(tuple("=+-@"))
    return cell[1:] if guarded else cell


def _number(cell: str) -> float | None:
    text = cell.strip().replace(",", ".").replace("−", "-")
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return None
