"""A dense matrix as CSV or plain text, from a spreadsheet, ``writematrix`` or ``savetxt``.

Such a file does not state where its numbers begin. No cell is guessed or filled in.
"""

import re
from collections.abc import Collection
from itertools import dropwhile
from pathlib import Path

from h2flow._runtime import (
    Array,
    EmptyCell,
    InputError,
    Row,
    has_numbers,
    is_label,
    lines_of,
    no_number,
    numbers,
    rows_of,
    separator_of,
)
from h2flow.io._formats._contents import UNKNOWN, Contents, check_shape

_PAIR = re.compile(r"\(\s*([^\s(),]+)\s*,\s*([^\s(),]+)\s*\)")
#: The sign in a complex number as MATLAB displays it, 1 + 2i.
_LOOSE_SIGN = re.compile(r"(?<=\S) +([+-]) +(?=\S+[ij]\b)")
_COMMA_NUMBER = re.compile(r"([+-]?\d+)(?:,(\d+)(?:[eE][+-]?\d+)?)?")
_TWO_NAMES = re.compile(r'"?[^\W\d]\w*"?,"?[^\W\d]\w*"?')
#: For these keys, so many lines such as 1,5 can only be two columns: one would not fit the system.
_TWO_COLUMNS = {"A": 2, "E": 2, "W": 2, "Q": 2, "C": 1}
_GROWTH = 40  # Each cell becomes a string.


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    lines, _, stated = lines_of(path, _GROWTH)
    lines = {
        n: _LOOSE_SIGN.sub(r"\1", line) if "i" in line or "j" in line else line
        for n, line in lines.items()
    }
    numeric = [line for line in lines.values() if has_numbers(line)]
    if not numeric:
        raise InputError(f"has no numbers, or {UNKNOWN}")
    if all(not _PAIR.sub("", line).strip(" \t,;") for line in numeric):  # As C++ writes them.
        lines = {place: _PAIR.sub(r"\1+\2j", line) for place, line in lines.items()}
        numeric = list(lines.values())
    is_named = any(_TWO_NAMES.fullmatch(line.strip()) for line in lines.values())
    is_column = not (stated or is_named) and _is_column(numeric, wanted)
    separator = stated or ("\t" if is_column else separator_of(numeric[-1]))
    matrix = _matrix(_body(list(rows_of(lines, separator)), separator), separator)
    check_shape(matrix.shape)
    return Contents.single(matrix)


def _is_column(lines: list[str], keys: Collection[str] | None) -> bool:
    """Whether lines such as ``1,5`` are one column, which a spreadsheet saves with no semicolon."""
    lines = list(dropwhile(lambda line: line[0].isalpha(), map(str.strip, lines)))
    found = [match for line in lines if (match := _COMMA_NUMBER.fullmatch(line))]
    fractions = [match[2] for match in found if match[2]]
    if len(found) < len(lines) or not fractions:
        return False
    # As two columns, these would have a short row, or numbers such as 05 or -0.
    if len(fractions) < len(found) or any(re.match(r"0\d", digits) for digits in fractions):
        return True
    if any(match[1] == "-0" and match[2] != "0" for match in found):
        return True
    if any(_TWO_COLUMNS.get(key) == len(lines) for key in keys or ()):
        return False
    raise InputError(
        f"has only lines such as {lines[0][:60]!r}, of two meanings. Put a first line sep=, for "
        "two columns, or sep=; for one with decimal commas."
    )


def _counts(cells: list[str]) -> bool:
    """Whether the cells count from 0 or from 1, as the labels of pandas and R do."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _body(rows: list[Row], separator: str) -> list[Row]:
    """The rows of numbers, without the headings above them and the labels beside them."""
    start = _headings([row.cells for row in rows])
    names, rows = rows[start - 1].cells if start else [], rows[start:]
    if not any(_width(row.cells) for row in rows):
        raise InputError(f"has no row of numbers, or {UNKNOWN}")
    width = max(len(row.cells) for row in rows)
    if len(names) > width and all(names) and separator != " ":
        raise InputError(f"names {len(names)} columns, but has numbers in only {width}.")
    rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    kept = [i for i in range(width) if not all(is_label(row.cells[i]) for row in rows)]
    _check_labels(rows, [*range(kept[0]), *range(kept[-1] + 1, width)])
    if rows[1:] and rows[-1].cells[0].lower() == "total":
        raise InputError(
            f"ends with a row of totals in line {rows[-1].line}. Delete it, or give it another "
            "name if it belongs to the matrix."
        )
    first = kept[0] or _numbers_rows([row.cells[0] for row in rows], names, width)
    return [Row(row.line, row.cells[first : kept[-1] + 1]) for row in rows]


def _width(cells: list[str]) -> int:
    return sum(not is_label(cell) for cell in cells)


def _headings(rows: list[list[str]]) -> int:
    """How many rows stand above the numbers: titles, and the columns' names and units."""
    for i, cells in enumerate(rows):
        last, count = rows[-1], _width(cells)
        has_word = any(map(str.isalpha, "".join(cells)))
        # A title may hold a number, but not enough of them for a row with one bad cell.
        is_title = cells[0] and is_label(cells[0]) and count < _width(last) - 1
        # A first row without a word may be dashes that stand for zeros.
        if (i or has_word) and (not count or is_title):
            continue
        is_pandas = not cells[0] and last[0] and _counts(cells[1:]) and i + 1 < len(rows)
        return i + bool(is_pandas)
    return len(rows)


def _numbers_rows(column: list[str], names: list[str], width: int) -> bool:
    """Whether the first column numbers the rows, as it does where pandas and R give it no name."""
    has_corner = len(names) == width and not names[0] and all(names[1:])
    is_unnamed = 1 < len(names) == width - 1 and _counts(column)
    if (has_corner and _counts(column)) or (is_unnamed and names[0] == "V1"):
        return True
    if has_corner or is_unnamed:
        raise InputError(
            "has no name above its first column, which may be labels or a part of the matrix. "
            "Delete the headings, and the column if it is labels."
        )
    return False


def _check_labels(rows: list[Row], columns: list[int]) -> None:
    """A column that is left out must be of words: a dash may stand for a zero."""
    for row in rows:
        for cell in (row.cells[i] for i in columns):
            if cell and (not any(c.isalpha() for c in cell) or cell in ("i", "j")):
                raise no_number(row, cell)


def _matrix(rows: list[Row], separator: str) -> Array:
    cells = [cell for row in rows for cell in row.cells]
    top = rows[0].cells
    is_count = len(top) > 2 and len(rows) > 1 and top[0] == "0" and _counts(top)
    if is_count and all(re.search("[.,e]", cell) for cell in cells[len(top) :]):
        raise InputError(
            f"has 0, 1, 2... in line {rows[0].line}, as pandas names its columns. Delete that "
            "line, or write 0.0 in it if it is a row of the matrix."
        )
    try:
        return numbers(rows, separator)
    except EmptyCell as error:
        raise InputError(
            f"{error} Write every zero out; a sparse matrix goes in Matrix Market."
        ) from error
