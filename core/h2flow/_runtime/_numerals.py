"""Numbers as programs and spreadsheets spell them, in any country."""

import re
import unicodedata
from collections.abc import Collection, Iterable

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:j|[+-]{_REAL}?j)?|[+-]j", re.ASCII)
#: A number's groups of thousands, and the mark between them.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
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
        if (grouped := _GROUPED.fullmatch(cell)) and not _EITHER.fullmatch(cell):
            cell = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        cell = cell.replace(",", ".")
    return complex(cell) if _NUMBER.fullmatch(cell) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses in a way that cannot be between thousands."""
    found = (re.search(r"([.,])[^.,]*$", cell) for cell in cells if not _EITHER.fullmatch(cell))
    return {mark[1] for mark in found if mark}


def is_ambiguous(cell: str, marks: Collection[str]) -> bool:
    """Whether it is like 1,234, and its mark is not the only one of the decimal ``marks``."""
    either = _EITHER.fullmatch(cell)
    return either is not None and set(marks) != {either[1]}
