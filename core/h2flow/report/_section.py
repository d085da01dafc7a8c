"""What a page is made of. All text is plain, and is escaped when the page is written."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from attrs import field, frozen
from matplotlib.figure import Figure

REAL_WITHIN = 1e-9  # An imaginary part below this share of the modulus is rounding error.


def spelt(value: Any, digits: int = 4) -> str:
    """A value as a table or a sentence shows it. Whole digits are kept, up to a million."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        if math.isnan(number):
            return spelt(None)
        text = (
            f"{number:,.0f}" if 10 ** (digits - 1) <= abs(number) < 1e6 else f"{number:.{digits}g}"
        )
        text = text.replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
        return text.replace("-", "\N{MINUS SIGN}")
    if isinstance(value, list | tuple):
        return f"[{', '.join(spelt(item, digits) for item in value)}]"
    return "\N{EN DASH}" if value is None else str(value)


def _rows(rows: Iterable[Sequence[Any]]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(map(spelt, row)) for row in rows)


@frozen
class Table:
    """Cells may be text, numbers, booleans or None. The first column names its row."""

    caption: str
    header: Sequence[str]
    rows: tuple[tuple[str, ...], ...] = field(converter=_rows)


@frozen
class Plot:
    """A figure, saved as ``figures/NAME.png``. ``draw`` is called inside the house style.

    ``depends`` names the folder's results that it shows, as under ``provenance`` in summary.json.
    While those stay the same the saved file is used again. With none, it is always drawn.
    """

    name: str
    caption: str
    draw: Callable[[], Figure]
    depends: tuple[str, ...] = ()


@frozen
class Listing:
    """Text whose lines and spaces are kept, such as a case file."""

    caption: str
    text: str


@frozen
class Verdict:
    """A sentence that stands out."""

    text: str
    tone: Literal["good", "warning", "bad"]


@frozen
class Heading:
    """The title of a part of a section."""

    text: str


@frozen
class Link:
    """A file in the folder of results, by its path from there."""

    text: str
    path: str


#: A string is a paragraph. In page text, ``J_{OE}`` and ``x^{2}`` are lowered and raised.
Block = str | Verdict | Table | Plot | Listing | Heading | Link


def _present(blocks: Iterable[Block | None]) -> tuple[Block, ...]:
    return tuple(block for block in blocks if block)


@frozen
class Section:
    """A heading, and what stands under it in order. Blocks that are None or empty are dropped."""

    title: str
    blocks: tuple[Block, ...] = field(converter=_present)
