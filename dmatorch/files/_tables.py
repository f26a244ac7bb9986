"""Find the rows and columns of numbers in a text table, and refuse one with two readings."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from dmatorch._core.recipes import decode_text
from dmatorch.files._columns import Table, kind, pairs, parse_number

# As a first line, this says that no row or column numbers or sums up the others.
ALL_DATA = "# all data"

_MOST_BYTES = 32 * 2**20
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f", "--  ", "\ufeff\u200b\x1a")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# An analyser puts BEGIN and END around its rows. A spreadsheet's "#N/A" or "###" is no comment.
_COMMENT = re.compile(
    r"\s*(%|!|//|#(?!N/A|[A-Z/0]+[!?]|#+\s*($|[,;\t]))|(BEGIN(\s+\w+)?|END)[\s,;]*$)"
)
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*")
# Between spaces, a sign with a space on each side joins the two parts of a complex number.
_SPACED_CELL = re.compile(r'"[^"]*"|\([^()]*\)(?!\S)|\S+(?:\s+[+-]\s+\S+)?')
_MISSING = re.compile(r"#?n/?a|null|none|missing|#[a-z/0]+[!?]|#+|[-?]*", re.IGNORECASE)
_NUMERIC_START = re.compile(r"[\s'\"=(\[+-]*[.,]?\d")
# What may have been meant as a number: "about 0.5", "F = 1", "off" or "pi/2".
_VALUE = re.compile(
    r"((^|\s)\W?\d*[.,]\d+|\d[ij]\)?|=\s*[+-]?\d+|^on|^off|^[\d\s.*+-]*(pi|π)[\d\s.*/]*)$", re.I
)
_UNIT = re.compile(r"[\[(]?(m?v|ma|pf|[kmg]?hz|db|deg(rees?)?|rad(ians?)?|°|lin)[\])]?", re.I)
_COUNTER = re.compile(r"|unnamed: 0|#|id|idx|index|row|no\.?|[npl]|state|element", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub-?|all |column |row )?(totals?|sum|mean|average|avg|median|count|"
    r"std\.? ?(dev\.?)?|stdev|standard deviation|summe|gesamt|mittelwert|somme|moyenne|suma|Σ)"
    r"( \(?[a-z ]+\)?)?[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max)(imum)?[.:]?", re.IGNORECASE)

Rows = dict[int, list[str]]  # The cells of lines, by the lines' numbers.


def read_table(path: Path) -> Table:
    """The table in `path`: float64, or complex128 if any cell has an imaginary unit."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    text = decode_text(data).translate(_TYPOGRAPHY)
    if len(data) > _MOST_BYTES or re.search(r"[\0-\x08]", text):
        raise ValueError(
            f"it is not a .npy, .npz or .mat file, nor a text table within the {_MOST_BYTES >> 20} "
            "MiB limit; save it with -v7, or cut raw I/Q samples into frames and use numpy.savez"
        )
    every = text.splitlines()
    lines = {
        n: line for n, line in enumerate(every, 1) if line.strip() and not _COMMENT.match(line)
    }
    top = min(lines, default=0)
    if declared := _DECLARATION.fullmatch(lines.get(top, "")):
        del lines[top]
    delimiter = declared[1] if declared else _delimiter(lines.values())
    rows, header = _rows(every, lines, delimiter)
    columns = _data_columns(header, list(rows.values()))
    numbers = _numbers(rows, columns, header)
    # A comma may part cells or mark decimals, and a space may part cells or lie within one.
    if not declared and len(header) < 2 and (rival := {",": " ", ";": ","}.get(delimiter)):
        _check_other_reading([lines[n].rstrip("; ") for n in rows], rival, len(columns))
    header = [header[i] for i in columns] if header else []
    cells = [[row[i] for i in columns] for row in rows.values()]
    confirmed = re.search(r"^\s*[#%!/]+\s*all data", "\n".join(every[: min(rows)]), re.I | re.M)
    if not confirmed and (doubt := doubtful_margin(cells, numbers, header)):
        raise ValueError(f"{doubt}; delete it, or if it is data add the first line '{ALL_DATA}'")
    return Table(numbers, header)


def _delimiter(lines: Iterable[str]) -> str:
    sample = [line.strip(" ") for line in lines if re.search(r"\d|\b[ij]\b", line)] or [""]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip("\t") for line in sample[-21:]) > len(sample[-21:]):
            return mark

    def like_the_last(mark: str) -> int:
        """How many lines have numbers in the same places as the last one, if that is sound."""
        last = _split(sample[-1], mark)
        if not any(map(_is_number, last)) or not all(
            _is_number(c) or _is_label(c) for c in last if c
        ):
            return 0
        places = [list(map(_is_number, _split(line, mark))) for line in sample[-1000:]]
        return places.count(places[-1])

    by_commas, by_spaces = like_the_last(","), like_the_last(" ")
    return "," if by_commas >= by_spaces and (by_commas or "," in "".join(sample[-2:])) else " "


def _check_other_reading(lines: list[str], delimiter: str, width: int) -> None:
    count = len(_split(lines[-1], delimiter))
    rows = (_split(line, delimiter) for line in lines)
    if count != width and all(len(row) == count and all(map(_is_number, row)) for row in rows):
        raise ValueError(
            f"{lines[-1][:40]!r} can be read as {width} or as {count} numbers; add the first line "
            "'sep=,' if commas part the columns, 'sep= ' if spaces do, or 'sep=;' if there is one"
        )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"').strip() for cell in _SPACED_CELL.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{line[:40]!r} is not a row of numbers: {error}") from error
    return [cell.strip() for cell in cells]


def _rows(every: list[str], lines: dict[int, str], delimiter: str) -> tuple[Rows, list[str]]:
    """The rows of data among `lines`, and a name for each of their columns or none."""
    rows = _without_summaries({n: _split(line, delimiter) for n, line in lines.items()})
    last = rows[max(rows)] if rows else []
    rules = {n for n in rows if _RULE.fullmatch(lines[n])}
    body = (n for n in rows if n not in rules and not _is_heading(rows[n], last))
    if (first := next(body, None)) is None:
        raise ValueError("it holds no rows of numbers")
    headings = [rows[n][: _width(rows[n])] for n in rows if n < first and n not in rules]
    rows = {n: row for n, row in rows.items() if n >= first}
    for n in range(first - 1, max(rows)):
        if lines.get(n) == '""':  # This is how a missing value is written in a single column.
            raise ValueError(f"line {n}, column 1 is empty")
    width = max(map(_width, rows.values()))
    header = headings[-1] if headings else []
    # A longer line is a title, unless the rows' empty cells or its own empty corner say otherwise.
    if len(header) < width or (width < len(header) != len(last) and header[0]):
        return rows, _loose_header(every[: first - 1], delimiter, width)
    if len(headings) > 1 and len(headings[-2]) == len(header) and _are_units(header):
        header = [f"{name} [{unit}]" for name, unit in zip(headings[-2], header, strict=True)]
    return rows, header


def _without_summaries(rows: Rows) -> Rows:
    """`rows` less empty ones and those named like "Total". A state may be named "max"."""
    kept: Rows = {}
    begun = summarised = False
    for number, cells in rows.items():
        name, numeric = next(filter(None, cells), ""), any(map(_NUMERIC_START.match, cells))
        if _SUMMARY.fullmatch(name) and (begun or numeric):
            summarised = begun
        elif _EXTREME.fullmatch(name) and (summarised or _holds_extremes(cells, kept, name)):
            summarised = True
        elif name:
            kept[number] = cells
            begun |= numeric
    return kept


def _holds_extremes(cells: list[str], above: Rows, name: str) -> bool:
    """Whether each number in `cells` is the least, or the greatest, of several above it."""
    extreme, found = min if name.lower().startswith("min") else max, []
    for cell, *column in itertools.zip_longest(cells, *above.values(), fillvalue=""):
        numbers = [number for number in map(parse_number, column) if isinstance(number, float)]
        if _is_number(cell):
            found.append(len(numbers) > 1 and parse_number(cell) == extreme(numbers))
    return bool(found) and all(found)


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """Whether a row is a title or a header, in a table with this `last` row."""
    filled, width = list(filter(None, cells)), _width(last, _is_value)
    if width == 1:  # Among whole numbers, "about 5" may be one too.
        text = " ".join(filled)
        return _is_word(text) and not (last[0].isdecimal() and re.search(r"\s[+-]?\d+$", text))
    if _are_units(cells) or {"i", "q"} <= {cell.lower() for cell in cells}:
        return True  # Elsewhere, I is the imaginary unit.
    if all(map(_is_label, filled)):
        return len(filled) != width or all(map(_is_word, filled))
    named_rows, length = _is_label(last[0]), _width(cells, _is_value)
    if cells is not last and _COUNTER.fullmatch(cells[0]) and _counts(cells[1:length]):
        return named_rows or last[0].isdecimal()  # Numbered columns, as pandas writes them.
    # A title such as "Run 3, 28 GHz" holds numbers, but starts with a word and is no full row.
    is_full = named_rows or (length == width and not _UNIT.fullmatch(filled[-1]))
    return _is_label(filled[0]) and not is_full


def _loose_header(above: list[str], delimiter: str, width: int) -> list[str]:
    """A header in a comment, as `savetxt` and CST write it, or with spaces within its names."""
    for line in reversed([line.strip().lstrip("#%!/").strip() for line in above if line][-5:]):
        splits = [_split(line, mark) for mark in delimiter + ",; "]
        # Commas within "mag(S(2,1))" and single spaces within "Bias / V" part nothing.
        splits += [re.split(pattern, line) for pattern in (r",(?![^()]*\))", r"\s{2,}|\t")]
        for names in splits:
            if _width(names) == width and (pairs(names)[0] or all(map(kind, names[:width]))):
                return names[:width]
    return []


def _data_columns(header: list[str], rows: list[list[str]]) -> list[int]:
    """Those that hold no notes or totals, and neither name nor number the rows."""
    columns = list(itertools.zip_longest(header, *rows, fillvalue=""))
    start = next(i for i, column in enumerate(columns) if any(column[1:]))
    kept = [start]
    for i in range(start + 1, _width(columns, any)):
        name, *cells = columns[i]
        only_words = len(cells) > 1 and any(cells) and not any(map(_is_value, cells))
        if not (only_words and _is_label(name or cells[0]) and not kind(name or cells[0])):
            kept.append(i)
    (name, *cells), names = columns[start], [columns[i][0] for i in kept]
    if len(kept) > 2 and _SUMMARY.fullmatch(names[-1]) and not kind(names[-1]):
        kept.pop()
    counter = header and (
        _COUNTER.fullmatch(name) or (not kind(name) and all(map(kind, names[1:])))
    )
    if len(kept) > 1 and ((counter and _counts(cells)) or all(map(_is_label, cells))):
        kept.pop(0)
    return kept


def _numbers(rows: Rows, columns: list[int], header: list[str]) -> np.ndarray:
    values, marks = [], dict[str, tuple[int, str]]()
    for (line, cells), column in itertools.product(rows.items(), columns):
        if column >= len(cells):
            longest = max(rows, key=lambda n: len(rows[n]))
            raise ValueError(
                f"line {line} has {len(cells)} cells, and line {longest} has {len(rows[longest])}"
            )
        if (value := parse_number(cell := cells[column])) is None:
            name = f" ({header[column]})" if header else ""
            problem = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
            hint = "; if the line is a title, start it with #" if line == min(rows) else ""
            raise ValueError(f"line {line}, column {column + 1}{name} {problem}{hint}")
        values.append(value)
        marks |= {mark: (line, cell) for mark in ",." if mark in cell}
    if len(marks) > 1:
        seen = " and ".join(f"line {line} has {cell!r}" for line, cell in marks.values())
        raise ValueError(f"{seen}; use one decimal mark, and no thousands separators")
    return np.reshape(values, (len(rows), -1))


def _width(cells: Sequence, counts: Callable[..., object] = bool) -> int:
    """The place of the last cell that counts; by default, of the last that is not empty."""
    return next((i for i in range(len(cells), 0, -1) if counts(cells[i - 1])), 0)


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _is_label(cell: str) -> bool:
    """Whether a cell is a name or a title, and not a number, a mistyped one or a missing one."""
    if _is_number(cell) or _MISSING.fullmatch(cell):
        return False
    return not _NUMERIC_START.match(cell) or bool(re.search(r"\s.*[^\W\d_]{2}", cell))


def _is_word(cell: str) -> bool:
    """Whether it is a label that cannot have been meant as a number, as "0 deg" and "off" can."""
    return _is_label(cell) and not _NUMERIC_START.match(cell) and not _VALUE.search(cell)


def _is_value(cell: str) -> bool:
    return bool(cell) and not _is_word(cell)


def _are_units(cells: list[str]) -> bool:
    named = [cell for cell in cells if cell.strip("-[]()")]
    return bool(named) and all(map(_UNIT.fullmatch, named))


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(i + start) for i in range(len(cells) or 1)] for start in (0, 1))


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
    continues = bool(np.allclose(np.diff(values), values[1], rtol=1e-2))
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
