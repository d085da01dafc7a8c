"""Text files as people save them: their encoding, their numbers, and tables in CSV or plain text.

Numbers are spelt as programs and spreadsheets do, in any country. A table states neither its
separator nor its decimal mark. What has one meaning is read, and the rest is refused. A message
continues a sentence that begins with the file's name.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice

# It goes by the byte-order mark, or by the zero bytes of UTF-16 and UTF-32, and else says UTF-8.
# Libraries that guess a code page take some short texts in UTF-8 for Cyrillic or Chinese.
from json import detect_encoding as encoding_of
from pathlib import Path
from typing import NamedTuple

import numpy as np

from h2flow._runtime._errors import InputError
from h2flow._runtime._machine import check_memory
from h2flow._runtime._types import Array

NO_VALUE = frozenset(("", "na", "n/a", "#n/a", "null", "none"))  # A gap, in lower case.
_BLOCK = 200  # Rows whose cells become numbers at once.
#: A remark or a Markdown code fence, but not a spreadsheet's #DIV/0!.
_REMARK = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A|##))")
_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_NUMBERS = re.compile(r"""(^|[,;\s])["(]*[-+\N{MINUS SIGN}]?[.,]?\d""")
#: A cell that stands where a number should, and so is no label.
_FAILED = re.compile(r"[(\[]?[-+]?[.,]?\d|#[a-z/0]+[!?]|##|#?n/?a$|null$|true$|false$")

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:j|[+-]{_REAL}?j)?|[+-]j", re.ASCII)
#: A number's groups of thousands, and the mark between them.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
#: A line such as 1,234, whose mark may stand before decimals or between thousands.
EITHER = re.compile(r"^[-+\N{MINUS SIGN}]?[1-9]\d{0,2}([.,])\d{3}-?$", re.MULTILINE)
#: From what is written to what Python reads, in this order.
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^\((.*[ij])\)$", r"\1"),  # NumPy's (1+2j)
        (r" *([+-]) *", r"\1"),
        (r"\+-", "-"),
        (r"\*?[ij]$", "j"),
        (r"(?<=[\d.])d(?=[+-]?\d)", "e"),  # Fortran's 1d-3
        (r"^([\d.,]+)-$", r"-\1"),
    )
]


class Row(NamedTuple):
    line: int
    cells: list[str]


class EmptyCell(InputError):
    """A number is missing. The reader knows what to advise."""


def decoded(data: bytes, errors: str = "replace") -> str:
    """The text with Unix line ends, and with a mark in place of what cannot be decoded."""
    return data.decode(encoding_of(data), errors).replace("\r\n", "\n").replace("\r", "\n")


def tidied(cell: str) -> str:
    """The cell in lower case, with ASCII digits and signs. Superscripts stay what they are."""
    if not cell.isascii() and not any(unicodedata.category(c) == "No" for c in cell):
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return cell.lower()


def number(cell: str) -> complex | None:
    """The cell's value, or None. A lone point or comma is the decimal mark."""
    cell = tidied(cell)
    if not _NUMBER.fullmatch(cell):
        for pattern, replacement in _SPELLINGS:
            cell = pattern.sub(replacement, cell)
        if (grouped := _GROUPED.fullmatch(cell)) and not EITHER.fullmatch(cell):
            cell = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        cell = cell.replace(",", ".")
    return complex(cell) if _NUMBER.fullmatch(cell) else None


def decimal_marks(cells: str) -> set[str]:
    """The marks that some cell uses in a way that cannot be between thousands. Each is a line."""
    others = EITHER.sub("", cells)
    return {m for m in ".," if re.search(rf"[{m}][^.,\n]*$", others, re.MULTILINE)}


def numbered_lines(path: Path) -> Generator[tuple[int, str], None, None]:
    """Those that are not blank, as ``decoded`` gives them. The file is read as they are taken."""
    with path.open("rb") as stream:
        encoding = encoding_of(stream.peek(4)[:4])
        with io.TextIOWrapper(stream, encoding, "replace") as text:
            for place, line in enumerate(text, 1):
                if (line := line.rstrip("\x1a\n")).strip():
                    yield place, line


def is_remark(line: str) -> bool:
    return bool(_REMARK.match(line))


def stated_separator(line: str) -> str | None:
    """That of a first line such as ``sep=;``, which spreadsheets obey."""
    return stated[1] if (stated := _SEPARATOR.fullmatch(line)) else None


def lines_of(path: Path, growth: int) -> tuple[dict[int, str], dict[int, str], str | None]:
    """The table's lines and its remarks, by their numbers; and its separator, if it states one.

    The reader will need ``growth`` bytes of memory for each of the file's.
    """
    check_memory("is so large that reading it", growth * path.stat().st_size)
    lines: dict[int, str] = {}
    remarks: dict[int, str] = {}
    for place, line in numbered_lines(path):
        (remarks if is_remark(line) else lines)[place] = line
    if stated := stated_separator(next(iter(lines.values()), "")):
        del lines[next(iter(lines))]
    return lines, remarks, stated


def has_numbers(line: str) -> bool:
    return bool(_NUMBERS.search(line))


def separator_of(line: str) -> str:
    """What stands between the numbers of this line. A space stands for any white space.

    A comma does so only where nothing else does, since it may be the decimal mark. That
    takes knowing what a number is: ``csv.Sniffer`` splits 1,250;2 at its comma.
    """
    line = re.sub(r'"[^"]*"', "0", line).strip(" ")
    if ";" in line:
        return ";"
    if re.search(r",\s|\s,", line.strip()):
        return ","
    if re.search(r"[\d.ij)] +[-+(]?\.?\d", line):
        is_spaced = "," not in line or all(number(word) is not None for word in line.split())
        return " " if is_spaced else ","
    return "\t" if "\t" in line else "," if "," in line else " "


def rows_of(lines: Mapping[int, str], separator: str) -> Iterator[Row]:
    """The rows that have any cell, without the empty cells at their ends."""
    for place, line in lines.items():
        # Each line is split alone, since a stray quote would swallow the next ones.
        text = " ".join(line.split()) if separator == " " else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except (csv.Error, ValueError) as error:
            raise InputError(f"is no table: line {place} cannot be split ({error}).") from error
        cells = list(map(str.strip, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(place, cells)


def whole_rows(lines: Mapping[int, str], separator: str, header: Row) -> Iterator[Row]:
    """The rows, each with a cell for every name of the header."""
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


def is_label(cell: str) -> bool:
    """Whether it is text or empty, and not a number, sound or failed."""
    return not _FAILED.match(tidied(cell)) and number(cell) is None


def no_number(row: Row, cell: str) -> InputError:
    if not cell:
        return EmptyCell(
            f"has an empty cell, or fewer cells than the other rows, in line {row.line}."
        )
    hint = " Write a negative number with a minus sign." if cell.startswith("(") else ""
    return InputError(f"has {cell[:60]!r} in line {row.line}, where a number should stand.{hint}")


def numbers(rows: Iterable[Row], separator: str) -> Array:
    """The values of rows of equal length, of which there is at least one."""
    return np.concatenate([values for _, values in number_blocks(rows, separator)])


def number_blocks(rows: Iterable[Row], separator: str) -> Iterator[tuple[list[int], Array]]:
    """The same for a few rows at a time, with their lines. Only the end confirms their marks."""
    marks: set[str] = set()
    doubts: dict[str, tuple[str, int]] = {}  # For each mark, the first cell such as 1,234.
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK)):
        text = "\n".join(chain.from_iterable(row.cells for row in block))
        yield [row.line for row in block], _values(block, text).reshape(len(block), -1)
        marks |= decimal_marks(text)
        for cell in EITHER.finditer(text):
            if cell[1] not in doubts:
                index = text.count("\n", 0, cell.start()) // len(block[0].cells)
                doubts[cell[1]] = cell[0], block[index].line
    for mark, (shown, line) in doubts.items():
        # With no other sign, the decimal mark is a comma where semicolons separate.
        if (marks or {"," if separator == ";" else "."}) != {mark}:
            raise InputError(
                f"has {shown!r} in line {line}, whose mark may stand before decimals or between "
                "thousands. Save it with decimal points, commas between the cells, and no marks "
                "for thousands."
            )


def _values(rows: Sequence[Row], text: str) -> Array:
    """The cells' values. ``text`` has a line for each cell."""
    if "_" not in text:  # Python would take 1_0 for 10.
        with suppress(ValueError):
            return np.array(text.replace(",", ".").split("\n"), dtype=float)
    values = []
    for row in rows:
        for cell in row.cells:
            values.append(number(cell))
            if values[-1] is None:
                raise no_number(row, cell)
    found = np.array(values, dtype=complex)
    return found if found.imag.any() else found.real
