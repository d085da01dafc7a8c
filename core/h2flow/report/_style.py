"""The look of every figure: sized for a journal's page, and free of pyplot's state.

A *painter* draws on one Axes, and serves both a panel of the report and a result's ``plot``. The
report calls it inside ``styled``. A ``plot`` keeps the user's own style, and changes no setting.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from string import ascii_lowercase
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, MaxNLocator, ScalarFormatter
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from h2flow._runtime import Array, InputError

WIDTH = 7.0  # Inches: the text width of a two-column journal.
DPI = 200
_FRAME = 1.1  # Inches around a picture, for its title, its labels and its colour bar.
WIDE_RANGE = 30  # Values that span a larger factor are easier to read on a logarithmic axis.
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
SIGNED, UNSIGNED = "RdBu_r", "magma_r"
#: Keywords of ``plot`` for each loop. They differ in print without colour, too.
LOOPS: dict[str, dict[str, Any]] = {
    "open": {"color": "#222222", "linestyle": "-", "label": "open loop"},
    "oe": {"color": PALETTE[0], "linestyle": "--", "label": "OE"},
    "fic": {"color": PALETTE[1], "linestyle": "-.", "label": "FIC"},
    "ioc": {"color": PALETTE[2], "linestyle": "-", "label": "IOC"},
}
DOT: dict[str, Any] = {"marker": "o", "markersize": 3}
RING: dict[str, Any] = {"linestyle": "", "marker": "o", "markerfacecolor": "none"}
_MARK = {"linestyle": "", "markeredgecolor": "black", "markeredgewidth": 0.7, "zorder": 5}
SENSOR: dict[str, Any] = _MARK | {"marker": "o", "markersize": 4.5, "color": "white"}
ACTUATOR: dict[str, Any] = _MARK | {"marker": "^", "markersize": 5.5, "color": "#3ddc84"}

_SETTINGS = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    # A fixed height spares a measurement of every axis at each draw.
    "axes.titley": 1.0,
    "axes.labelpad": 2.5,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "agg.path.chunksize": 10_000,
    "image.cmap": UNSIGNED,
    "pdf.fonttype": 42,
    "svg.hashsalt": "h2flow",
    **{f"{axis}tick.labelsize": 8.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.major.pad": 2 for axis in "xy"},
    **{f"{axis}tick.minor.size": 1.2 for axis in "xy"},
}


@contextmanager
def styled() -> Iterator[None]:
    """The house style, whatever the user's matplotlibrc says. Draw and save inside it."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def literal(text: object) -> str:
    """A user's text as a label that is never read as mathematics."""
    return " ".join(str(text).split()).replace("$", r"\$")


def lettered(index: int, count: int, title: str) -> str:
    return f"({ascii_lowercase[index % 26]}) {title}".rstrip() if count > 1 else title


class Numbers(ScalarFormatter):
    """Sets ticks as text, since parsing each as mathematics is slow. A power of ten stays that."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return re.sub(r"\$\\mathdefault\{(.*)\}\$", r"\1", super().__call__(x, pos))


def subplots(
    *titles: str, columns: int = 2, height: float = 2.4, x: str = "", y: str = "", **options: Any
) -> tuple[Figure, list[Axes]]:
    """A lettered panel with a light grid for each title, in rows ``height`` inches high.

    ``x`` and ``y`` label the axes of all.
    """
    titles = titles or ("",)
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    width = WIDTH if columns > 1 or rows > 1 else 0.7 * WIDTH
    figure = Figure((width, rows * height), dpi=DPI, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in panels[len(titles) :]:
        spare.remove()
    for index, (axes, title) in enumerate(zip(panels, titles, strict=False)):
        axes.set(title=lettered(index, len(titles), title), xlabel=x, ylabel=y)
        axes.xaxis.set_major_formatter(Numbers())
        axes.yaxis.set_major_formatter(Numbers())
        axes.yaxis.set_offset_position("right")  # The title stands on the left.
        axes.grid(True)
    return figure, panels[: len(titles)]


def axes_for(ax: Axes | None, aspect: float | None = None) -> Axes:
    """The user's axes, or those of a new figure of pyplot's, which suits a picture's ``aspect``."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise InputError.about(
            "ax", f"must be one Matplotlib Axes, not {ax!r:.40}. All other arguments need keywords."
        )
    from matplotlib import pyplot  # It chooses a backend, which only this case needs.

    width, height = matplotlib.rcParams["figure.figsize"]
    if aspect is not None:
        height = min(height, _FRAME + (width - _FRAME) / aspect)
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _entries(panels: Iterable[Axes]) -> dict[str, Any]:
    """The first curve of each label."""
    found: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            found.setdefault(label, handle)
    return found


def legend(figure: Figure, place: str, columns: int = 1, **options: Any) -> None:
    """One legend outside the panels."""
    if found := _entries(figure.axes):
        options |= {"loc": f"outside {place}", "ncols": columns}
        figure.legend(found.values(), found, **options)


def with_legend(axes: Axes) -> Axes:
    """A user's axes, with a legend of all that has been drawn on them."""
    if found := _entries([axes]):
        axes.legend(found.values(), found, fontsize="small", loc="best")
    return axes


def named(*parts: str | None) -> str | None:
    """A curve's label: the user's name for the result, and the curve's own, as far as there are."""
    return ", ".join(filter(None, parts)) or None


def loop_style(name: str, label: str | None, *, alone: bool) -> dict[str, Any]:
    """A loop's keywords of ``plot``. A result that the user names takes the axes' next colours."""
    if label is None:
        return LOOPS[name]
    own = None if alone else LOOPS[name]["label"]
    return {"linestyle": LOOPS[name]["linestyle"], "label": named(label, own)}


def crosses(axes: Axes, x: Array, **style: Any) -> None:
    """Mark, along the top, the places that have no finite value."""
    if x.size:  # An empty line that is not clipped would pull the layout to the figure's corner.
        style = {"linestyle": "", "marker": "x", "color": PALETTE[1]} | style
        axes.plot(x, np.ones(x.size), transform=axes.get_xaxis_transform(), clip_on=False, **style)


def whole_numbers(axes: Axes, most: int = 10) -> None:
    """Put the ticks along x at whole numbers."""
    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def log_scale(axes: Axes, axis: str = "y", *, beyond: float = 0) -> None:
    """Make an axis logarithmic, after plotting, if its values span more than the factor ``beyond``.

    It gets no minor ticks, which are slow.
    """
    low, high = getattr(axes.dataLim, f"minpos{axis}"), getattr(axes.dataLim, f"{axis}1")
    if not 0 < low <= high < np.inf or high <= beyond * getattr(axes.dataLim, f"{axis}0"):
        return
    axes.set(**{f"{axis}scale": "log"})
    line = getattr(axes, f"{axis}axis")
    line.minorticks_off()
    if high < 100 * low:  # Too short for two powers of ten.
        line.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 10 * low else (1, 2, 3, 5, 7)))
        line.set_major_formatter("{x:g}")


def pixels(canvas: FigureCanvasAgg) -> Image.Image:
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def render(
    draw: Callable[[], Figure],
    formats: Iterable[str] = ("png",),
    notes: Mapping[str, str] | None = None,
) -> dict[str, bytes]:
    """The figure's file in each format: png, pdf or svg. ``notes`` go into the PNG's header."""
    files = {}
    with styled():
        figure = draw()
        for suffix in formats:
            stream = io.BytesIO()
            if suffix == "png":  # savefig would draw it twice.
                header = PngInfo()
                for key, text in (notes or {}).items():
                    header.add_text(key, text)
                dpi = (figure.dpi, figure.dpi)
                (canvas := FigureCanvasAgg(figure)).draw()
                pixels(canvas).save(stream, "png", compress_level=3, dpi=dpi, pnginfo=header)
            else:
                undated = {"CreationDate" if suffix == "pdf" else "Date": None}
                figure.savefig(stream, format=suffix, dpi=300, metadata=undated)
            files[suffix] = stream.getvalue()
    return files
