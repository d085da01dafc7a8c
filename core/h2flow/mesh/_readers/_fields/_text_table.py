"""The columns of a table in text: CSV, a program's own export, or Tecplot's point format."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from h2flow._runtime import (
    InputError,
    Row,
    has_numbers,
    is_label,
    lines_of,
    number,
    numbers,
    rows_of,
    separator_of,
)
from h2flow.mesh._readers._fields._columns import Columns, Read, axes_in, name_and_unit

_GROWTH = 15  # Bytes of memory for each of the file's.
_HEAD = 1000  # Lines among which the names are looked for.
_NO_VALUE = frozenset(("", "na", "n/a", "#n/a", "null", "none"))
#: Where names may end if they have spaces in them: not before a unit, after one, or at a wide gap.
_BREAKS = (r"(?<![@\s,])\s+(?![\[(@\s])", r"(?<=\])\s+", r"\s\s+|\t", r"\s*[,;]\s*")
_VARIABLES = re.compile(r'(?:^|"\s|",)\s*variables\s*=', re.IGNORECASE | re.MULTILINE)
#: A line of a Tecplot file that holds no numbers.
_RECORD = re.compile(r'\s*(zone|\w*auxdata|text\b|"|,?\s*\w+\s*=)', re.IGNORECASE)
#: The first line of DaVis's own text files, which has units but no names.
_DAVIS = re.compile(r'#DaVis .* ([23])[DC][- ]vector[^"]*"[^"]*" "([^"]*)".*"([^"]*)"')
_DAVIS_NAMES = {("2", 4): "xyuv", ("3", 5): "xyuvw", ("3", 6): "xyzuvw"}
#: DaVis writes zero where it has no vector. These show that a file comes from it.
_FROM_DAVIS = re.compile(r'#DaVis|ZONE T="Frame \d|[Vv]elocity u \[')
_TOTAL = re.compile(r"\b(total|sum|average)\b", re.IGNORECASE)
_LENGTH_UNIT = re.compile(r"% Length unit[:,;]\s*(\S+)")  # COMSOL's


@contextmanager
def _about_the_file() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the file {error}") from error


@_about_the_file()
def text_columns(path: Path) -> Columns:
    lines, remarks, stated = lines_of(path, _GROWTH)
    head = "\n".join(islice(lines.values(), _HEAD))
    above = "\n".join(islice(remarks.values(), _HEAD))
    if re.search("[\x01-\x08]", head):
        raise InputError("is binary, in no format that h2flow reads.")
    records = {}
    declared = "\n".join(filter(_RECORD.match, head.split("\n")))
    if _VARIABLES.search(declared) and axes_in(_variables(declared)):
        records = {place: lines.pop(place) for place in list(lines) if _RECORD.match(lines[place])}
    last = next((n for n in reversed(lines) if has_numbers(lines[n])), None)
    if last is None:
        raise InputError("has no numbers.")
    if (total := _TOTAL.search(lines[last])) and not _TOTAL.search(lines.get(last - 1, "")):
        raise InputError(f"ends with a row {total[1]!r}, in line {last}. Delete it.")
    separator = stated or separator_of(lines[last])
    width = len(next(rows_of({last: lines[last]}, separator), Row(last, [])).cells)
    header = _header(lines, remarks, separator, width)
    units = [name_and_unit(name)[1] for name in header.cells] if header else []
    if records:
        header = Row(0, _variables("\n".join(records.values())))
        lines = _zones(lines, "\n".join(records.values()), separator, len(header.cells))
    elif (davis := _DAVIS.search(above)) and (davis[1], width) in _DAVIS_NAMES:
        header = Row(0, list(_DAVIS_NAMES[davis[1], width]))
        units = [davis[2] if name in "xyz" else davis[3] for name in header.cells]
    if header is None or not axes_in(header.cells):
        raise InputError(
            "does not name its columns x and y. Put a line such as x,y,u,v above the numbers."
        )
    lines = {place: line for place, line in lines.items() if place > header.line}
    labels = takewhile(lambda row: all(map(is_label, row.cells)), rows_of(lines, separator))
    for row in list(labels):
        units = units if any(units) else [cell.strip("[]()") for cell in row.cells]
        del lines[row.line]
    if (top := next(_whole_rows(lines, separator, header), None)) is None:
        raise InputError("has no numbers below the names of its columns.")
    units = [name_and_unit(n)[1] or "".join(units[i : i + 1]) for i, n in enumerate(header.cells)]
    for axis in axes_in(header.cells):
        units[axis] = units[axis] or "".join(_LENGTH_UNIT.findall(above)[:1])

    @_about_the_file()
    def read(axes: list[int], values: list[int], flags: list[int]) -> Read:
        marks: list[list[str]] = [[] for _ in flags]
        places: list[int] = []
        count = len(axes_in(header.cells))  # A time that follows them may be text, and is left out.
        axes = axes[:count] + [i for i in axes[count:] if number(top.cells[i]) is not None]

        def picked() -> Iterator[Row]:
            for line, cells in _whole_rows(lines, separator, header):
                places.append(line)
                for column, found in zip(flags, marks, strict=True):
                    found.append(cells[column][:30])
                chosen = (cells[column] for column in axes + values)
                yield Row(line, ["nan" if cell.lower() in _NO_VALUE else cell for cell in chosen])

        table = numbers(picked(), separator)
        if np.iscomplexobj(table):
            raise InputError(f"has a complex number in line {places[table.imag.any(1).argmax()]}.")
        if (is_lost := ~np.isfinite(table[:, :count]).all(axis=1)).any():
            raise InputError(f"is incomplete: line {places[is_lost.argmax()]} lacks a coordinate.")
        return table[:, : len(axes)], table[:, len(axes) :], [np.array(each) for each in marks]

    # The micro sign of a Windows code page is no UTF-8.
    units = [re.sub("^\ufffd(?=m)", "\N{MICRO SIGN}", unit.strip()) for unit in units]
    return Columns(header.cells, units, read, bool(_FROM_DAVIS.search(above + head)))


def _header(
    lines: Mapping[int, str], remarks: Mapping[int, str], separator: str, width: int
) -> Row | None:
    """The line that names x and y. NumPy and COMSOL write it as the last remark above the rows."""
    start = next(place for place, line in lines.items() if has_numbers(line))
    places = sorted(islice(remarks, _HEAD), key=lambda place: (place > start, abs(start - place)))
    others = ((place, remarks[place].lstrip("#% \t")) for place in places)
    first = None
    for place, line in (*islice(lines.items(), _HEAD), *others):
        if re.search("[xX]|[:_]0", line):
            splits = [row.cells for row in rows_of({place: line}, separator)]
            spaced = [re.split(where, line[: 10**4].strip()) for where in _BREAKS]
            splits = spaced[:1] + splits if separator == " " and '"' not in line else splits
            named = [Row(place, cells) for cells in splits + spaced if axes_in(cells)]
            if fitting := next((row for row in named if len(row.cells) == width), None):
                return fitting
            first = first or next(iter(named), None)
    return first


def _whole_rows(lines: Mapping[int, str], separator: str, header: Row) -> Iterator[Row]:
    width = len(header.cells)
    for row in rows_of(lines, separator):
        if (count := len(row.cells)) != width:
            # Empty cells at a row's end are gaps, if their separators show that they are there.
            if count > width or separator == " " or lines[row.line].count(separator) + 1 < width:
                where = f" in line {header.line}" * bool(header.line)
                raise InputError(
                    f"has {count} cells in line {row.line}, but names {width} columns{where}."
                )
            row.cells.extend([""] * (width - count))
        yield row


def _variables(records: str) -> list[str]:
    """The names in Tecplot's VARIABLES record, which ends at the next keyword."""
    words = re.findall(r'"[^"]*"|[^\s,"]+', _VARIABLES.split(records)[-1])
    ends = re.compile(r'zone$|\w*auxdata$|title|filetype|[^"]*=', re.IGNORECASE)
    return [word.strip("\"' ") for word in takewhile(lambda word: not ends.match(word), words)]


def _zones(lines: Mapping[int, str], records: str, separator: str, width: int) -> dict[int, str]:
    """A line for each point of a Tecplot file, where a point may take several."""
    zones = re.split(r"\bZONE\b", re.sub(r'"[^"]*"', "", records.upper()))[1:]
    sizes = [re.findall(r"\b[IJK]\s*=\s*(\d{1,18})", zone) for zone in zones]
    if any("POINT" in zone for zone in zones):
        lines, rows, cells = {}, rows_of(lines, separator), []
        for row in rows:
            cells += row.cells
            if len(cells) >= width:
                lines[row.line], cells = separator.join(cells), []
    count = sum(math.prod(map(int, size)) for size in sizes)
    if sizes and all(sizes) and count != len(lines):
        raise InputError(f"has {len(lines):,} points, but its zones announce {count:,}.")
    return dict(lines)
