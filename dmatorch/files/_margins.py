"""The edges of a table that hold no data: names, notes, numbering, and totals."""

import re
from typing import NamedTuple

import numpy as np

from dmatorch.files._cells import is_label, may_be_value, parse_number
from dmatorch.files._columns import kind

COUNTER_NAME = re.compile(r"|unnamed: 0|#|id|idx|index|row|no\.?|[npl]|state|element", re.I)
_SUMMARY = re.compile(
    r"(?:grand |sub-?|all |column |row )?(?:totals?|sum|mean|average|avg|median|count|"
    r"std\.? ?(?:dev\.?)?|stdev|standard deviation|summe|gesamt|mittelwert|somme|moyenne|suma|Σ)"
    r"(?: \(?(?:of )?[a-z ]+\)?)?[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(?:min|max)(?:imum)?[.:]?", re.IGNORECASE)


class Row(NamedTuple):
    """One line of a table."""

    line: int
    cells: list[str]  # Without the empty ones at the end.
    width: int  # With them.


def without_summaries(rows: list[Row]) -> list[Row]:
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


def without_notes(rows: list[Row]) -> list[Row]:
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


def data_columns(header: list[str], rows: list[Row]) -> slice:
    """The columns after any empty ones and the rows' names or numbers, and before any totals."""
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if any(len(row.cells) < start + 2 for row in rows):
        return slice(start, None)
    column, names = [row.cells[start] for row in rows], header[start:]
    numbers_rows = names and (
        COUNTER_NAME.fullmatch(names[0]) or (not kind(names[0]) and all(map(kind, names[1:])))
    )
    start += bool((numbers_rows and counts(column)) or all(map(is_label, column)))
    summed = len(header) > start + 2 and _SUMMARY.fullmatch(header[-1]) and not kind(header[-1])
    return slice(start, -1 if summed else None)


def counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def check_counters(cells: list[list[str]], table: np.ndarray, header: list[str]) -> None:
    """Refuse 0, 1, 2, … at the edge of a table: it may number rows or columns."""
    column = [row[0] for row in cells]
    if len(column) > 2 and len(cells[0]) == 1 and column[0] == "0" and not header:
        spelt_otherwise = column[1] in ("0.0", "0j") or all(c[0] == "(" for c in column[1:])
        if spelt_otherwise or (column[1] == "0" and len(set(column)) == len(column) - 1 > 2):
            raise ValueError(
                "the first row is a bare 0, as in the header that pandas writes; delete it, or "
                "write 0.0 if it is data"
            )
    if min(table.shape) == 1 or (header and kind(header[0])):
        return
    whole = all(re.fullmatch(r"[+-]?\d+", cell) for row in cells for cell in row)
    edges = ((cells[0], table[1:], "row", "columns"), (column, table[:, 1:], "column", "rows"))
    for edge, rest, line, numbered in edges:
        # Among small whole numbers, such as the indices of states, a short count is likely data.
        least = 4 if whole and not header and abs(rest).max() < 16 else 2 + (line == "column")
        if len(edge) >= least and counts(edge) and not (header and line == "row"):
            raise ValueError(
                f"the first {line} counts {', '.join(edge[:3])}; delete it if it numbers "
                f"the {numbered}, or write {edge[0]}.0 if it is data"
            )


def doubt_totals(table: np.ndarray, last_line: int) -> list[str]:
    """A last row or column that no name marks, but that is the sum or the mean of the others."""
    doubts = []
    for edge, numbers in ((f"row, line {last_line},", table), ("column", table.T)):
        if len(numbers) < 4 or not (abs(numbers) < 1e150).all():
            continue
        # Even steps, such as 0, 90, 180, 270, add up by chance.
        steps = np.diff(np.sort(numbers, axis=0), n=2, axis=0)
        size = abs(numbers[:-1]).sum(0)
        telling = abs(steps).max(0) > 1e-3 * size
        for name, count in (("sum", 1), ("mean", len(numbers) - 1)):
            equal = abs(numbers[:-1].sum(0) - count * numbers[-1]) <= 2e-4 * size
            if telling.any() and equal[telling].all():
                doubts.append(
                    f"the last {edge} is the {name} of the others, and was read as data; delete "
                    "it if it is a total"
                )
    return doubts
