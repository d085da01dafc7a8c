"""A field as a table: a row for each point, under a row of the columns' names."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow._runtime._numerals import tidied
from h2flow._runtime._table import (
    Row,
    has_numbers,
    is_label,
    lines_of,
    numbers,
    rows_of,
    separator_of,
)
from h2flow.mesh._field import Field
from h2flow.mesh._readers._fields._arrays import VALID, Wanted
from h2flow.mesh._readers._fields._points import field_at

_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))")
#: The names of the coordinates: plain, and those of Fluent, ParaView and Tecplot.
_AXIS = re.compile(r"(?:coordinate)?([xyz])(?:[-_ ]coordinate)?|points[:_]([012])")
_COMPONENT = re.compile(r"(.+)[:_]([012xyz])", re.IGNORECASE)  # As in U:0, U_1 or U_x.
_NO_VALUE = ("", "na", "n/a", "#n/a", "null", "none")


def csv_field(path: Path, wanted: Wanted) -> Field:
    try:
        names, rows, separator = _table(path)
    except InputError as error:
        raise InputError(f"the file {error}") from error
    axes, arrays = _axes(names), _arrays(names)
    chosen = wanted.among({name: len(columns) for name, columns in arrays.items()})
    columns = [*axes, *(column for name in chosen for column in arrays[name])]
    for column in columns:
        if names.count(names[column]) > 1:
            raise InputError(f"two of its columns are named {names[column]!r}.")
    values = _numbers(rows, columns, separator)
    points, values = values[:, : len(axes)], values[:, len(axes) :]
    if (is_lost := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(f"line {rows[is_lost.argmax()].line} lacks a coordinate.")
    if VALID in arrays:
        values[_numbers(rows, arrays[VALID], separator)[:, 0] == 0] = np.nan
    return field_at(points, values, wanted.dimension)


def _table(path: Path) -> tuple[list[str], list[Row], str]:
    """The columns' names, the rows of numbers below them, and the separator."""
    lines, remarks, stated = lines_of(path)
    numeric = [line for line in lines.values() if has_numbers(line)]
    if not numeric:
        raise InputError("has no numbers.")
    separator = stated or separator_of(numeric, path.name)
    # NumPy writes the names as a remark. A unit may have spaces before it, and in it.
    remarks = {place: line.lstrip("#% \t") for place, line in remarks.items()}
    header = next(_headers(lines, separator), None) or next(_headers(remarks, separator), None)
    if header is None:
        raise InputError(
            "does not name its columns. Put a line such as x,y,u,v above the numbers, with their "
            "separator."
        )
    rows = rows_of({n: line for n, line in lines.items() if n > header.line}, separator)
    while rows and all(map(is_label, rows[0].cells)):  # The units.
        del rows[0]
    if not rows:
        raise InputError("has no numbers below the names of its columns.")
    for row in rows:
        # Empty cells at a row's end are gaps, if their separators show that they are there.
        shown = len(row.cells) if separator == " " else lines[row.line].count(separator) + 1
        if not len(row.cells) <= len(header.cells) <= shown:
            raise InputError(
                f"has {len(row.cells)} cells in line {row.line}, but names {len(header.cells)} "
                f"columns in line {header.line}."
            )
    return header.cells, rows, separator


def _headers(lines: Mapping[int, str], separator: str) -> Iterator[Row]:
    """The lines that name x and y, without any units."""
    for place, line in lines.items():
        if re.search("[xX]|[pP]oints", line):
            for row in rows_of({place: _UNIT.sub("", line)}, separator):
                if _axes(row.cells):
                    yield row


def _axes(names: list[str]) -> list[int]:
    """The columns of x, y and perhaps z, or none."""
    found: dict[int, int] = {}
    for column, name in enumerate(names):
        if match := _AXIS.fullmatch(tidied(name)):
            found.setdefault(_direction(match[1] or match[2]), column)
    return [found[axis] for axis in sorted(found)] if {0, 1} <= found.keys() else []


def _direction(mark: str) -> int:
    return "012xyz".index(mark.lower()) % 3


def _arrays(names: list[str]) -> dict[str, list[int]]:
    """The columns by name: each alone, and those of a vector's components together."""
    axes = _axes(names)
    arrays = {name: [column] for column, name in enumerate(names) if name and column not in axes}
    vectors: dict[str, dict[int, int]] = {}
    for name, (column,) in arrays.items():
        if match := _COMPONENT.fullmatch(name):
            vectors.setdefault(match[1], {})[_direction(match[2])] = column
    whole = {name: parts for name, parts in vectors.items() if {0, 1} <= parts.keys()}
    return {name: [parts[i] for i in sorted(parts)] for name, parts in whole.items()} | arrays


def _numbers(rows: list[Row], columns: list[int], separator: str) -> Array:
    """These columns, with NaN where a cell has no value."""

    def cell(row: Row, column: int) -> str:
        text = row.cells[column] if column < len(row.cells) else ""
        return "nan" if text.lower() in _NO_VALUE else text

    try:
        values = numbers([Row(r.line, [cell(r, c) for c in columns]) for r in rows], separator)
    except InputError as error:
        raise InputError(f"the file {error}") from error
    if np.iscomplexobj(values):
        raise InputError(f"line {rows[values.imag.any(axis=1).argmax()].line} is complex.")
    return values
