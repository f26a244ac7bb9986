"""Read a text table of real or complex numbers, and refuse one that can be read in two ways."""

import csv
import itertools
import re
from typing import NamedTuple

import numpy as np

from dmatorch._core.recipes import decode_text
from dmatorch.files._columns import (
    Table,
    ends_in_value,
    is_label,
    kind,
    may_be_value,
    pairs,
    parse_number,
)

# As a first line, this says that no row or column numbers or sums up the others.
ALL_DATA = "# all data"

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f", "--  ", "\ufeff\u200b\x1a")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|!|//|#(?!N/A|[A-Z/0]+[!?]|#+\s*($|[,;\t])))")
# Between spaces, a sign with a space on each side joins the two parts of a complex number.
_SPACED_CELL = re.compile(r'"[^"]*"|\([^()]*\)(?!\S)|\S+(?:\s+[+-]\s+\S+)?')
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*")
_UNIT = re.compile(r"[\[(]?(?:m?v|ma|pf|[kmg]?hz|db|deg(?:rees?)?|rad(?:ians?)?|°|lin)[\])]?", re.I)
_COUNTER_NAME = re.compile(r"|unnamed: 0|#|id|idx|index|row|no\.?|[npl]|state|element", re.I)
_SUMMARY = re.compile(
    r"(?:grand |sub-?|all |column |row )?(?:totals?|sum|mean|average|avg|median|count|"
    r"std\.? ?(?:dev\.?)?|stdev|standard deviation|summe|gesamt|mittelwert|somme|moyenne|suma|Σ)"
    r"(?: \(?(?:of )?[a-z ]+\)?)?[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(?:min|max)(?:imum)?[.:]?", re.IGNORECASE)
_BRACKET = re.compile(r"(?:BEGIN(?:\s+\w+)?|END)[\s,;]*")  # Around an analyser's rows.

Lines = list[tuple[int, str]]


class Row(NamedTuple):
    """One line of a table."""

    line: int
    cells: list[str]  # Without the empty ones at the end.
    width: int  # With them.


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
    (table, header), other = readings[0], readings[-1].numbers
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
        elif _BRACKET.fullmatch(line) or (lines and not begun and _RULE.fullmatch(line)):
            continue
        elif line.strip():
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
    rows = _without_summaries(_split(lines, delimiter))
    if delimiter != " ":  # Between spaces, the words of a title would pass for names of columns.
        rows = _without_notes(rows)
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
    columns = _data_columns(header, rows)

    values = [_numbers(row, columns, first=row is rows[0]) for row in rows]
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, "
                f"and line {rows[0].line} has {len(rows[0].cells)}"
            )
    table = np.array(values)
    _check_decimal_marks(rows, columns)
    if not any(remark.lower().startswith(ALL_DATA[2:]) for _, remark in remarks):
        cells = [row.cells[columns] for row in rows]
        if doubt := doubtful_margin(cells, table, header[columns]):
            raise ValueError(
                f"{doubt}; delete it, or if it is data add the first line '{ALL_DATA}'"
            )
    return Table(table, header[columns])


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
    if rest and has_index and _COUNTER_NAME.fullmatch(corner) and _counts(rest):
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


def _without_summaries(rows: list[Row]) -> list[Row]:
    """`rows` less those named like "Total" or "Mean". A state may be named "max", among others."""
    kept: list[Row] = []
    begun = summarised = False
    for row in rows:
        name = next(cell for cell in row.cells if cell)
        numeric = parse_number(row.cells[-1]) is not None
        if _SUMMARY.fullmatch(name) and (begun or numeric):
            summarised = begun
        elif _EXTREME.fullmatch(name) and (summarised or _holds_extremes(row, kept, name)):
            summarised = True
        else:
            kept.append(row)
            begun |= numeric
    return kept


def _holds_extremes(row: Row, above: list[Row], name: str) -> bool:
    """Whether each number in `row` is the least, or the greatest, of several above it."""
    extreme, found = min if name.lower().startswith("min") else max, []
    for column, cell in enumerate(row.cells):
        if isinstance(value := parse_number(cell), float):
            cells = (parse_number(c) for other in above for c in other.cells[column:][:1])
            numbers = [number for number in cells if isinstance(number, float)]
            found.append(len(numbers) > 1 and value == extreme(numbers))
    return bool(found) and all(found)


def _without_notes(rows: list[Row]) -> list[Row]:
    """`rows` less the later columns that have a name above them, and only words below it."""
    top = len(rows) - 1
    while top > 0 and any(
        parse_number(cell) is not None and cell.lower() != "i" for cell in rows[top].cells
    ):
        top -= 1
    notes = set()
    for column, name in enumerate(rows[top].cells if rows else ()):
        if column and is_label(name) and not kind(name):
            cells = [cell for row in rows[top + 1 :] for cell in row.cells[column:][:1] if cell]
            if cells and all(is_label(cell) and not may_be_value(cell) for cell in cells):
                notes.add(column)
    if not notes:
        return rows
    kept = ([c for i, c in enumerate(row.cells) if i not in notes] for row in rows[top:])
    pruned = zip(rows[top:], kept, strict=True)
    return rows[:top] + [Row(row.line, cells, len(cells)) for row, cells in pruned if any(cells)]


def _data_columns(header: list[str], rows: list[Row]) -> slice:
    """The columns after any empty ones and the rows' names or numbers, and before any totals."""
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if any(len(row.cells) < start + 2 for row in rows):
        return slice(start, None)
    column, names = [row.cells[start] for row in rows], header[start:]
    numbers_rows = names and (
        _COUNTER_NAME.fullmatch(names[0]) or (not kind(names[0]) and all(map(kind, names[1:])))
    )
    start += bool((numbers_rows and _counts(column)) or all(map(is_label, column)))
    summed = len(header) > start + 2 and _SUMMARY.fullmatch(header[-1]) and not kind(header[-1])
    return slice(start, -1 if summed else None)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def doubtful_margin(cells: list[list[str]], table: np.ndarray, header: list[str]) -> str | None:
    """The row or column, if any, that has no name but seems to number or to sum up the others."""
    column = [row[0] for row in cells]
    if table.shape[1] == 1 and not header and _is_pandas_header(column, table[:, 0]):
        return "the first row is a bare 0, as in the header that pandas writes"
    if min(table.shape) > 1 and not (header and kind(header[0])):
        # Among small whole numbers, such as the indices of states, a short count is likely data.
        whole = not header and all(re.fullmatch(r"[+-]?\d+", cell) for row in cells for cell in row)
        for line, edge, rest, least in (
            ("row", [] if header else cells[0], table[1:], 2),
            ("column", column, table[:, 1:], 3),
        ):
            if len(edge) >= (4 if whole and abs(rest).max() < 16 else least) and _counts(edge):
                return f"the first {line} counts {', '.join(edge[:3])}, as if it were a numbering"
    for line, numbers in (("row", table), ("column", table.T)):
        for place, part in (("last", numbers), ("second last", numbers[:-1])):
            if (place == "last" or part.shape[1] > 1) and (total := _total_in_last_row(part)):
                return f"the {place} {line} is the {total} of those before it"
    return None


def _is_pandas_header(cells: list[str], values: np.ndarray) -> bool:
    """Whether a leading 0 may head the cells below it, which pandas would spell all alike."""
    first, *rest = cells
    if first != "0" or not rest:
        return False
    if all(cell.startswith("(") or (cell.endswith("j") and "+" not in cell) for cell in rest):
        return True
    steps = np.diff(values)
    continues = bool(np.allclose(steps, steps[0], rtol=1e-2))
    if all(re.fullmatch(r"-?\d+[.,]\d+(e.\d+)?|\de-\d+", cell) for cell in rest):
        return not continues or any(cell.endswith((".0", ",0")) for cell in rest)
    if all(re.fullmatch(r"-?\d+", cell) for cell in rest) and not continues:
        return abs(values).max() >= 16 or (len(set(rest)) == len(rest) > 2 and "0" in rest)
    return False


@np.errstate(all="ignore")
def _total_in_last_row(numbers: np.ndarray) -> str | None:
    wide = numbers.shape[1] > 2  # Then a match is no chance, even of few or rounded numbers.
    if len(numbers) < (3 if wide else 4) or len(np.unique(numbers)) <= 2:
        return None
    # Even steps, such as 0, 90, 180, 270, add up by chance, and so do two numbers among zeros.
    size = abs(numbers[:-1]).sum(0)
    telling = abs(np.diff(np.sort(numbers, axis=0), n=2, axis=0)).max(0) > 1e-3 * size
    telling &= wide | (np.count_nonzero(numbers[:-1], axis=0) > 2)
    tolerance = 2e-3 if telling.sum() > 2 else 2e-4
    telling[0] &= telling.sum() < 3  # The first column may hold a bias, which nobody adds up.
    for name, count in (("sum", 1), ("mean", len(numbers) - 1)):
        equal = abs(numbers[:-1].sum(0) - count * numbers[-1]) < tolerance * size
        if telling.any() and equal[telling].all():
            return name
    return None
