"""The sensors and actuators: their table, and a close-up of those on walls."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from h2flow._runtime import Array
from h2flow.models import Actuator, FlowModel, Sensor, signal_count
from h2flow.report._marks import SOLID, Mark, corners, draw_outline, legend_of, marks_of
from h2flow.report._raster import Window
from h2flow.report._section import Plot, Table
from h2flow.report._style import subplots
from h2flow.system import System

LISTED = 20  # Rows of a table of devices. The case at the end of the page has all.
_SIGNS = {1: "+1", -1: "\N{MINUS SIGN}1"}
_CLOSE_UPS = 6  # More panels would not fit a page.
_ASPECT = 1.45  # Of each close-up.
_LEGEND_INCHES = 0.45  # Two rows.
_BODY_MARGIN = 0.3  # Around a body or a whole wall, as a share of its size.
_CELLS_AROUND = 3  # The least margin around a piece of wall, in cells.


def as_text(name: str) -> str:
    """A user's name for the page, which would otherwise lower ``_{...}`` and raise ``^{...}``."""
    return re.sub(r"(?<=[_^])(?=\{)", "\N{WORD JOINER}", name)


def table(system: System) -> Table | None:
    model = system.model
    rows = [*_rows(model, "Sensor", "y", model.sensors)]
    rows += _rows(model, "Actuator", "q", model.actuators)
    if not rows:
        return None
    devices = [*model.sensors, *model.actuators]
    header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    notes = ["Sensors and actuators."]
    if all(device.is_in_field for device in devices):
        header.remove("Kind")
        notes.append("A width is the sigma of a Gaussian.")
    else:
        extent = "a length along" if model.dimension == 2 else "a diameter on"
        notes.append(f"A width is {extent} the wall, or in the fluid the sigma of a Gaussian.")
    if "Sign" in header:
        notes.append("A slot of sign +1 blows for a positive input.")
    if "Bandwidth" in header:
        notes.append("A bandwidth is that of a first-order lag, in radians per unit time.")
    if max(len(model.sensors), len(model.actuators)) > LISTED:
        notes.append(f"Only the first {LISTED} of each are listed.")
    return Table(" ".join(notes), header, ([row[key] for key in header] for row in rows))


def _rows(
    model: Any, word: str, letter: str, devices: Sequence[Sensor | Actuator]
) -> Iterator[dict[str, Any]]:
    """A row for each device, or for each slot of a jet."""
    signals = 0
    for number, device in enumerate(devices[:LISTED], 1):
        own = range(signals + 1, signals + 1 + signal_count(device))
        signals += len(own)
        spots = [] if device.is_in_field else model.problem.walls.spots(device)
        profile, slots = getattr(device, "profile", None), getattr(device, "slots", None)
        for index, part in enumerate(slots or [device], 1):
            several = slots and len(slots) > 1
            yield {
                "Device": f"{word} {number}" + (f", slot {index}" if several else ""),
                "Kind": device.kind.replace("-", " ") + (f", {profile}" if profile else ""),
                "Wall": as_text(spots[0].piece.name) if spots else None,
                **dict(zip("xyz", [*(part.at or ()), None, None, None], strict=False)),
                "Width": part.at and (part.width or "point"),
                "Sign": _SIGNS[part.sign] if slots else None,
                "Components": device.components and ", ".join(device.components),
                "Axis": ", ".join(f"{x:g}" for x in getattr(device, "axis", None) or ()) or None,
                "Bandwidth": getattr(device, "bandwidth", None),
                "Signals": ", ".join(f"{letter}_{{{signal}}}" for signal in own),
            }


def close_up(model: FlowModel) -> Plot | None:
    if model.dimension == 3:  # No one slice holds the devices.
        return None
    marks = marks_of(model)
    windows = _windows(model, marks)
    if not windows:
        return None
    caption = "The devices on the walls, with the mesh. S1 is sensor 1, and A1 is actuator 1."
    if any(mark.arrow() is not None for mark in marks):
        caption += " Arrows show the motion for a positive input."
    if len(windows) > _CLOSE_UPS:
        caption += f" These are the first {_CLOSE_UPS} of {len(windows)} places."
    return Plot("wall-devices", caption, partial(_draw, model, windows[:_CLOSE_UPS]), ("model",))


def _windows(model: FlowModel, marks: Sequence[Mark]) -> list[Window]:
    """One for each group of neighbours, from left to right. A body is shown whole."""
    boxes = [_box(model, mark) for mark in marks if mark.spot is not None]
    boxes = list(np.unique(boxes, axis=0))
    while pair := next(_overlapping(boxes), None):
        both = np.vstack([boxes.pop(index) for index in pair[::-1]])
        boxes.append(np.array([both.min(axis=0), both.max(axis=0)]))
    windows = []
    for box in boxes:
        (x, y), (width, height) = box.mean(axis=0), np.ptp(box, axis=0)
        half = max(height, width / _ASPECT) / 2
        windows.append((x - _ASPECT * half, x + _ASPECT * half, y - half, y + half))
    return sorted(windows)


def _box(model: FlowModel, mark: Mark) -> Array:
    """The lower left and the upper right corner of what shows a mark in its place."""
    assert mark.spot is not None
    contour = mark.spot.contour
    if contour.is_closed or mark.is_whole_wall:
        points = corners(contour)
        margin = _BODY_MARGIN * np.ptp(points, axis=0).max()
    else:
        points = mark.points
        margin = max(mark.spot.width / 2, _CELLS_AROUND * contour.nearest(points.mean(axis=0))[2])
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def _overlapping(boxes: Sequence[Array]) -> Iterator[tuple[int, int]]:
    for (i, first), (j, second) in combinations(enumerate(boxes), 2):
        if np.all(np.maximum(first[0], second[0]) < np.minimum(first[1], second[1])):
            yield i, j


def _draw(model: FlowModel, windows: Sequence[Window]) -> Figure:
    marks, cells = marks_of(model), model.mesh.points[model.mesh.cells]
    figure, panels = subplots(*[""] * len(windows), height=2.7 if len(windows) > 1 else 3.4)
    # With spare height, the width sets the panels' size. Otherwise their titles can be cut off.
    figure.set_figheight(figure.get_figheight() + _LEGEND_INCHES)
    for axes, window in zip(panels, windows, strict=True):
        low, high = np.reshape(window, (2, 2)).T
        seen = cells[np.all((cells.max(axis=1) > low) & (cells.min(axis=1) < high), axis=1)]
        fluid = PolyCollection(list(seen), facecolors="white", edgecolors="#b4bac2", linewidths=0.3)
        axes.add_collection(fluid, autolim=False)
        draw_outline(axes, model, window, marks, close=True)
        _label(axes, [mark for mark in marks if mark.is_in(window)])
        axes.set(facecolor=SOLID, xlabel="$x$", ylabel="$y$")
    shown = [mark for mark in marks if any(map(mark.is_in, windows))]
    figure.legend(handles=legend_of(shown), loc="outside lower center", ncols=4)
    return figure


def _label(axes: Axes, marks: Sequence[Mark]) -> None:
    """Devices at one place share a label. A jet's is beyond its arrow, and others' in the solid."""
    tags = defaultdict(list)
    for mark in marks:
        at, points = mark.at, (-11 if mark.spot is not None else 10) * mark.inward
        if mark.device.kind == "jet":
            points = 21 * mark.inward
        elif mark.spot is not None and mark.is_whole_wall and mark.spot.contour.is_closed:
            at, points = complex(*mark.points[1:].mean(axis=0)), 0j
        tags[at, points].append(mark.tag)
    for (at, points), names in tags.items():
        axes.annotate(
            ", ".join(names),
            (at.real, at.imag),
            (points.real, points.imag),
            textcoords="offset points",
            ha="center",
            va="center",
            zorder=6,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
