"""A sweep's rows as a CSV file, which may come back from any spreadsheet."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from dmatorch._core.paths import StrPath
from dmatorch._core.recipes import decode_text

VERSION = 1
_TEXT_COLUMNS = ("method", "swept", "snr_convention")
_COUNT = re.compile(r"runs|invalid|states_sent|distinct_channels|num_\w+|\w+_undefined")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,'’\s]\d{3})+")
_HEADER = re.compile(r'^.*?(?:([,;\t|])[ "]*format_version|format_version"?([,;\t|]))', re.M)


def read_rows(path: StrPath) -> tuple[str, list[dict[str, Any]]]:
    """The swept quantity and the rows, in any encoding, separator and decimal mark."""
    rows = [_row(record, f"{path}, line {line}") for line, record in _records(path).items()]
    over, *others = sorted({row.pop("swept") for row in rows})
    if others:
        raise ValueError(f"{path} holds sweeps over both {over} and {others[0]}; keep them apart")
    return over, rows


def _row(record: dict[str, str], place: str) -> dict[str, Any]:
    for name in (*_TEXT_COLUMNS, "format_version", record.get("swept", "")):
        if name not in record:
            raise ValueError(f"{place}, is not a sweep's row: it has no {name}")
    if _number(version := record["format_version"]) != VERSION:
        raise ValueError(
            f"{place}, has format version {version}, and this release reads up to {VERSION}; "
            "upgrade dmatorch"
        )
    # Unless whole numbers were saved with three decimals, 2.000 runs are two thousand.
    grouped, names, row = not version.strip().endswith("000"), list(record), dict[str, Any]()
    for name, cell in record.items():
        if name in _TEXT_COLUMNS:  # An apostrophe guards what a spreadsheet would run as a formula.
            row[name] = re.sub(r"^'(?=\s*[=+@-])", "", cell)
        elif grouped and _COUNT.fullmatch(name) and _THOUSANDS.fullmatch(cell):
            row[name] = int(re.sub(r"\D", "", cell))
        elif (value := _number(cell)) is not None:
            row[name] = value
        elif names.index("method") < names.index(name) < names.index("format_version"):
            raise ValueError(f"{place}: {name} is {cell!r}, which is not a number")
        else:
            row[name] = cell  # A column of the user's own, beside ours.
    del row["format_version"]
    return row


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


def _number(cell: str) -> float | None:
    text = cell.strip().replace(",", ".").replace("−", "-")
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return None
