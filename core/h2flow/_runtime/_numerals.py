"""Numbers as programs and spreadsheets spell them, in any country."""

import re
import unicodedata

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
