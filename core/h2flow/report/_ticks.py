"""Plain numbers on the axes, set as text: parsing each as mathematics is slow."""

import re
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, ScalarFormatter

_NUMBER = re.compile(r"\$\\mathdefault\{([\N{MINUS SIGN}\d.]+)\}\$")


class _AsText(Formatter):
    """Another formatter's labels. Its common factor, a power of ten, stays mathematics."""

    def __init__(self, inner: ScalarFormatter) -> None:
        self._inner = inner

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _NUMBER.sub(r"\1", self._inner(x, pos))

    def set_locs(self, locs: Sequence[float]) -> None:
        self._inner.set_locs(list(locs))

    def get_offset(self) -> str:
        return self._inner.get_offset()


def set_numbers_as_text(figure: Figure) -> None:
    """Call this last: ``ticklabel_format`` no longer works afterwards."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                axis.set_major_formatter(_AsText(formatter))
