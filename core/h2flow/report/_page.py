"""What a page is made of, and how it becomes one HTML file that needs no other, and runs no script.

All text is plain, and is escaped when the page is written.
"""

import base64
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from attrs import field, frozen
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure
from PIL import Image

from h2flow.io import Result
from h2flow.report._style import DPI, WIDTH

LISTED = 20  # The most devices that a table or a sentence lists. The page's last section has all.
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


def as_text(name: str) -> str:
    """A user's name for the page, which would otherwise lower ``_{...}`` and raise ``^{...}``."""
    return re.sub(r"(?<=[_^])(?=\{)", "\N{WORD JOINER}", name)


def _rows(rows: Iterable[Sequence[Any]]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(map(spelt, row)) for row in rows)


@frozen
class Table:
    """Cells may be text, numbers, booleans or None. The first column names its row."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]] = field(converter=_rows)

    @classmethod
    def of(cls, caption: str, rows: Sequence[Mapping[str, Any]]) -> "Table":
        """From rows of cells by their headings. A column that is all None is left out."""
        header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        return cls(caption, header, ([row[key] for key in header] for row in rows))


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
Blocks = Iterator[Block | None]


def _present(blocks: Iterable[Block | None]) -> tuple[Block, ...]:
    return tuple(filter(None, blocks))


@frozen
class Section:
    """A heading, and what stands under it in order. Blocks that are None or empty are dropped."""

    title: str
    blocks: tuple[Block, ...] = field(converter=_present)


def titled(title: str) -> Callable[[Callable[[Result], Blocks]], Callable[[Result], Section]]:
    """Makes a section of the blocks that a function yields."""
    return lambda blocks: lambda result: Section(title, blocks(result))


_SCRIPT = re.compile(r"([_^])\{([\w ,.*+-]{1,12})\}")


def _typeset(text: str) -> Markup:
    """Escape the text, then lower each ``_{...}`` and raise each ``^{...}``."""
    forms = {"_": r"<sub>\2</sub>", "^": r"<sup>\2</sup>"}
    return Markup(_SCRIPT.sub(lambda match: match.expand(forms[match[1]]), str(escape(text))))


def _image(png: bytes) -> dict[str, object]:
    with Image.open(io.BytesIO(png)) as image:
        width, height = image.size
    share = min(100, round(100 * width / (WIDTH * DPI)))
    data = base64.b64encode(png).decode()
    return {"data": data, "width": width, "height": height, "share": share}


def page(title: str, subtitle: str, sections: Sequence[Section], pngs: Mapping[str, bytes]) -> str:
    """``pngs`` holds each plot's picture by its name."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "typeset": _typeset,
        "untagged": lambda text: _SCRIPT.sub(r"\2", text),
        "unbroken": lambda text: re.sub(" (?=[=±] )|(?<= [=±]) ", "\N{NO-BREAK SPACE}", text),
        "kind": lambda block: type(block).__name__,
    }
    template = files("h2flow.report").joinpath("page.html.jinja").read_text("utf-8")
    images = {name: _image(png) for name, png in pngs.items()}
    return environment.from_string(template).render(
        title=title, subtitle=subtitle, sections=sections, images=images
    )
