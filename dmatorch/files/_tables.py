"""Read a text table of real or complex numbers, and refuse one that can be read in two ways."""

import csv
import itertools
import re

import numpy as np

from dmatorch._core.recipes import decode_text
from dmatorch.files._cells import ends_in_value, is_label, may_be_value, parse_number
from dmatorch.files._columns import Table, kind, pairs
from dmatorch.files._margins import (
    COUNTER_NAME,
    Row,
    check_counters,
    counts,
    data_columns,
    doubt_totals,
    without_notes,
    without_summaries,
)

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f", "--  ", "\ufeff\u200b\x1a")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|!|//|#(?!N/A|[A-Z/0]+[!?]|#+\s*($|[,;\t])))")
# Between spaces, a sign with a space on each side joins the two parts of a complex number.
_SPACED_CELL = re.compile(r'"[^"]*"|\([^()]*\)(?!\S)|\S+(?:\s+[+-]\s+\S+)?')
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*")
_UNIT = re.compile(r"[\[(]?(?:m?v|ma|pf|[kmg]?hz|db|deg(?:rees?)?|rad(?:ians?)?|°|lin)[\])]?", re.I)

Lines = list[tuple[int, str]]


def parse_table(data: bytes) -> Table:
    """The table's header, and its numbers: float64, or complex128 if any has an imaginary unit."""
    text = decode_text(data)
    if re.search(r"[\0-\x08]", text):
        raise ValueError(
            "it is not a .npy, .npz or .mat file, nor a text table; if it holds raw I/Q samples, "
            "load them with numpy.fromfile, reshape them into frames and save them with numpy.savez"
        )
    lines, remarks = _lines(text.translate(_TYPOGRAPHY))
    for (number, line), (_, following) in itertools.pairwise(lines):
        # This is how a missing value is written in a single column.
        if line == '""' and parse_number(following.strip('"')) is not None:
            raise ValueError(f"line {number}, column 1 is empty")
    if lines and (declared := _DECLARATION.fullmatch(lines[0][1])):
        return _read(lines[1:], remarks, declared[1])
    sample = [line.strip(" ") for _, line in lines[-21:] if re.search(r"\d", line)]
    if len(sample) > 1 and all(re.fullmatch(r"[+-]?\d+,\d+;", line) for line in sample[:-1]):
        raise ValueError(
            f"{sample[0]!r} can be read as 1 or as 2 numbers; add the first line 'sep=;' if there "
            "is one column, or delete the semicolons and add 'sep=,' if there are two"
        )
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line.strip("\t") for line in sample) > len(sample):
            return _read(lines, remarks, delimiter)

    # A comma may part cells or mark decimals, and a space may part cells or lie within one.
    readings, errors = [], []
    for delimiter in ", ":
        try:
            readings.append(_read(lines, remarks, delimiter))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0 if any("," in line for line in sample[-2:]) else 1]
    (table, header, _), other = readings[0], readings[-1].numbers
    if errors and all(
        re.fullmatch(r"\s*[+-]?\d+,\d+\s*", line) for _, line in lines[-len(table) :]
    ):
        raise errors[0]  # Two columns with a fault, which the other reading took for a title.
    if table.shape != other.shape and len(header) < 2:
        number, line = lines[-1]
        raise ValueError(
            f"line {number}, {line.strip()[:40]!r}, can be read as {table.shape[1]} or as "
            f"{other.shape[1]} numbers; add the first line 'sep=,' if commas part the columns, "
            "'sep=;' if there is one column, or 'sep= ' if spaces part them"
        )
    return readings[0]


def _lines(text: str) -> tuple[Lines, Lines]:
    """The numbered lines that count, and the last comments above the first number."""
    lines: Lines = []
    remarks: Lines = []
    begun = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        if comment := _COMMENT.match(line):
            if not begun:
                remarks = [*remarks[-2:], (number, line[comment.end() :].strip())]
        elif line.strip() and (begun or not (lines and _RULE.fullmatch(line))):
            lines.append((number, line))
            begun = begun or bool(re.match(r"[\s\"(+-]*\.?\d", line))
    return lines, remarks


def _split(lines: Lines, delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        if delimiter == " ":
            cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        else:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise ValueError(f"line {number} is not a row of numbers: {error}") from error
        cells = [cell.strip() for cell in cells]
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, width))
    return rows


def _read(lines: Lines, remarks: Lines, delimiter: str) -> Table:
    rows = without_summaries(_split(lines, delimiter))
    if delimiter != " ":  # Between spaces, the words of a title would pass for names of columns.
        rows = without_notes(rows)
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), None)
    if first is None:
        raise ValueError("it holds no rows of numbers")
    headings, rows = rows[:first], rows[first:]
    header, width = headings[-1].cells if headings else [], len(rows[-1].cells)
    if width < len(header) == rows[-1].width:
        raise ValueError(f"line {rows[-1].line}, column {width + 1} ({header[width]}) is empty")
    if len(header) != width:
        above = [(n, line) for n, line in lines[: first + 99] if n < rows[0].line]
        header = _loose_header(sorted(above + remarks), delimiter, width)
    elif first > 1 and len(headings[-2].cells) == width and _are_units(header):
        header = [f"{name} [{unit}]" for name, unit in zip(headings[-2].cells, header, strict=True)]
    columns = data_columns(header, rows)

    values = [_numbers(row, columns, first=row is rows[0]) for row in rows]
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, "
                f"and line {rows[0].line} has {len(rows[0].cells)}"
            )
    table = np.array(values)
    _check_decimal_marks(rows, columns)
    check_counters([row.cells[columns] for row in rows], table, header[columns])
    return Table(table, header[columns], doubt_totals(table, rows[-1].line))


def _loose_header(above: Lines, delimiter: str, width: int) -> list[str]:
    """A header in a comment, as `savetxt` and CST write it, or with spaces within its names."""
    for number, line in reversed(above):
        splits = [row.cells for mark in delimiter + ",; " for row in _split([(number, line)], mark)]
        splits.append(re.split(r",(?![^()]*\))", line.strip()))  # As in "mag(S(2,1))", unquoted.
        for names in (*splits, re.split(r"\s{2,}|\t", line.strip())):
            if len(names) == width and (pairs(names)[0] or all(map(kind, names))):
                return names
    return []


def _are_units(cells: list[str]) -> bool:
    named = [cell for cell in cells if cell.strip("-[]()")]
    return bool(named) and all(map(_UNIT.fullmatch, named))


def _is_heading(row: Row, last: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    if len(last.cells) == 1 and ends_in_value(" ".join(cells), whole=last.cells[0].isdecimal()):
        return False
    if len(row.cells) > 1 and _are_units(row.cells):
        return True
    if {"i", "q"} <= {cell.lower() for cell in cells}:
        return True  # Elsewhere, I is the imaginary unit.
    if all(map(is_label, cells)):
        return len(cells) != len(last.cells) or not any(map(may_be_value, cells))
    if row is last:
        return False
    corner, *rest = row.cells
    has_index = last.cells[0].isdecimal() or is_label(last.cells[0])
    if rest and has_index and COUNTER_NAME.fullmatch(corner) and counts(rest):
        return True  # Numbered columns, as pandas writes them.
    # A title such as "Run 3, 28 GHz" holds numbers, but starts with a word and is no full row.
    is_labelled_row = len(row.cells) == len(last.cells) or is_label(last.cells[0])
    return is_label(cells[0]) and not is_labelled_row


def _numbers(row: Row, columns: slice, *, first: bool) -> list[float | complex]:
    values = []
    for column, cell in enumerate(row.cells[columns], start=columns.start + 1):
        value = parse_number(cell)
        if value is None:
            problem = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
            hint = "; if the line is a title, start it with #" if first and is_label(cell) else ""
            raise ValueError(f"line {row.line}, column {column} {problem}{hint}")
        values.append(value)
    return values


def _check_decimal_marks(rows: list[Row], columns: slice) -> None:
    comma, point = (
        next(((r.line, cell) for r in rows for cell in r.cells[columns] if mark in cell), None)
        for mark in ",."
    )
    if comma and point:
        raise ValueError(
            f"line {comma[0]} has {comma[1]!r} and line {point[0]} has {point[1]!r}; "
            "use one decimal mark, and no thousands separators"
        )
