"""The cells and the numbers of a table in CSV or plain text.

Such a file states neither its separator nor its decimal mark. What has one meaning is read, and the
rest is refused. A message continues a sentence that begins with the file's name.
"""

import csv
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from h2flow._runtime._errors import InputError
from h2flow._runtime._memory import check_memory
from h2flow._runtime._numerals import decimal_marks, is_ambiguous, number, tidied
from h2flow._runtime._text import decoded, unwrapped
from h2flow._runtime._types import Array

_BYTES_PER_BYTE = 40  # Of memory, since each cell becomes a string.
_REMARK = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A|##))")  # But not a spreadsheet's #DIV/0!.
_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_NUMBERS = re.compile(r"""(^|[,;\s])["(]*[-+\N{MINUS SIGN}]?[.,]?\d""")
#: A cell that stands where a number should, and so is no label.
_FAILED = re.compile(r"[(\[]?[-+]?[.,]?\d|#[a-z/0]+[!?]|##|#?n/?a$|null$|true$|false$")
_COMMA_NUMBER = re.compile(r"([+-]?\d+)(?:,(\d+)(?:[eE][+-]?\d+)?)?")

_log = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


class EmptyCell(InputError):
    """A number is missing. The reader knows what to advise."""


def lines_of(path: Path) -> tuple[dict[int, str], dict[int, str], str | None]:
    """The table's lines and its remarks, by their numbers; and its separator, if it states one."""
    check_memory("is so large that reading it", _BYTES_PER_BYTE * path.stat().st_size)
    text = unwrapped(decoded(path.read_bytes())).rstrip("\x1a")
    lines: dict[int, str] = {}
    remarks: dict[int, str] = {}
    for place, line in enumerate(text.split("\n"), 1):
        if line.strip():
            (remarks if _REMARK.match(line) else lines)[place] = line
    stated = _SEPARATOR.fullmatch(next(iter(lines.values()), ""))
    if stated:
        del lines[next(iter(lines))]
    return lines, remarks, stated[1] if stated else None


def has_numbers(line: str) -> bool:
    return bool(_NUMBERS.search(line))


def rows_of(lines: Mapping[int, str], separator: str) -> list[Row]:
    """The rows that have any cell."""
    rows = (Row(place, _cells(line, separator)) for place, line in lines.items())
    return [row for row in rows if row.cells]


def separator_of(lines: list[str], file: str) -> str:
    """The separator of the last line, which is no heading. A space stands for any white space."""
    last = re.sub(r'"[^"]*"', "0", lines[-1]).strip(" ")
    if ";" in last:
        return ";"
    if re.search(r",\s|\s,", last.strip()):
        return ","
    is_spaced = re.search(r"[\d.ij)] +[-+(]?\.?\d", last)
    if "\t" in last and not is_spaced:
        return "\t"
    if is_spaced and ("," not in last or all(number(word) is not None for word in last.split())):
        return " "
    if _has_decimal_commas([line.strip() for line in lines], file):
        return ";"
    return "," if "," in last else " "


def _has_decimal_commas(lines: list[str], file: str) -> bool:
    """Whether lines such as ``1,5`` are one column, which a spreadsheet saves with no semicolon."""
    while lines and lines[0][0].isalpha():
        lines = lines[1:]
    found = [match for line in lines if (match := _COMMA_NUMBER.fullmatch(line))]
    fractions = [match[2] for match in found if match[2]]
    if len(found) < len(lines) or not fractions:
        return False
    # As two columns, these would have a short row, or numbers such as 05 or -0.
    if len(fractions) < len(found) or any(re.match(r"0\d", digits) for digits in fractions):
        return True
    if any(match[1] == "-0" and match[2] != "0" for match in found):
        return True
    advice = "Put a first line sep=, for two columns, or sep=; for one with decimal commas."
    if len(lines) > 2 and "0" not in fractions:
        raise InputError(f"has only lines such as {lines[0][:60]!r}, of two meanings. {advice}")
    # A spreadsheet writes a whole number without ",0", and two rows make a square matrix.
    _log.warning("%s is read as two columns of whole numbers. %s", file, advice)
    return False


def _cells(line: str, separator: str) -> list[str]:
    """The line's cells, without the empty ones at its end."""
    if separator == " ":
        # MATLAB displays a complex number as 1 + 2i.
        line = re.sub(r"\s([+-])\s+(?=\S+[ij]\b)", r"\1", " ".join(line.split()))
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error, ValueError):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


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


def numbers(rows: list[Row], separator: str) -> Array:
    """The values of rows of equal length."""
    cells = [cell for row in rows for cell in row.cells]
    # With no other sign, a comma is the decimal mark where semicolons separate.
    text = "\n".join(cells)
    mark = "," if separator == ";" and "," in text else "."
    # The quick way, for real numbers with one mark. Python would take 1_0 for 10.
    if "_" not in text and (mark == "." or "." not in text):
        with suppress(ValueError):
            return np.array(text.replace(mark, ".").split("\n"), dtype=float).reshape(len(rows), -1)
    marks = decimal_marks(cells) or {mark}
    values = []
    for row in rows:
        for cell in row.cells:
            values.append(number(cell))
            if values[-1] is None:
                raise no_number(row, cell)
            if is_ambiguous(cell, marks):
                raise InputError(
                    f"has {cell!r} in line {row.line}, whose mark may stand before decimals or "
                    "between thousands. Use decimal points throughout, and no marks for thousands."
                )
    matrix = np.array(values, dtype=complex).reshape(len(rows), -1)
    return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)
