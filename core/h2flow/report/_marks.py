"""How a figure shows a flow's walls, and the sensors and actuators on them or in the fluid."""

import math
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from attrs import frozen
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from h2flow._runtime import Array, in_box
from h2flow.mesh import Contour, Mesh
from h2flow.models import Actuator, FlowModel, Sensor, Slot, Spot
from h2flow.report._raster import Slice, Window, in_plane
from h2flow.report._style import ACTUATOR, SENSOR

SOLID, _EDGE = "#c9ccd1", "#b4bac2"
_ENLARGED = 1.6  # The size of marks in a close-up, beside those of other figures.
_EDGE_ON = 0.1  # A unit normal whose projection is shorter points at the viewer, and is drawn up.
#: An arrow from 0 to 1, in the complex plane.
_ARROW = np.array([0.07j, 0.5 + 0.07j, 0.5 + 0.25j, 1, 0.5 - 0.25j, 0.5 - 0.07j, -0.07j, 0.07j])
_DASHES: dict[str, Any] = {"axis": (0, (12, 4, 2, 4)), "periodic": (0, (5, 4))}
_BAND = {"solid_capstyle": "butt", "marker": ""}
_ARROWS = ACTUATOR | {"markeredgewidth": 0.5}


@frozen
class _Look:
    """A kind's name, and keywords of ``plot`` for its symbol and for the wall that it covers."""

    name: str
    symbol: dict[str, Any] | None
    band: dict[str, Any] | None = None


_READ = _BAND | {"color": SENSOR["color"], "linewidth": 0.9, "zorder": 4}
_DRIVEN = _READ | {"color": ACTUATOR["color"], "linewidth": 2.0}  # Wider: a sensor may lie on it.
_DOTTED = _BAND | {"color": "#7b2fbe", "linewidth": 1.5, "linestyle": (0, (1, 1)), "zorder": 3.5}
_LOOKS = {
    "velocity": _Look("velocity sensor", SENSOR),
    "force": _Look("force sensor", None, _DOTTED),
    "pressure": _Look("pressure sensor", SENSOR | {"marker": "D", "markersize": 3.3}, _READ),
    "shear": _Look("shear sensor", SENSOR | {"marker": "s", "markersize": 3.5}, _READ),
    "body-force": _Look("body force", ACTUATOR),
    "jet": _Look("jet", _ARROWS | {"markersize": 16}, _DRIVEN),
    "rotation": _Look("turning wall", _ARROWS | {"markersize": 8}, _DRIVEN | {"zorder": 3}),
}


@frozen(eq=False)
class Mark:
    """A device, or one of its slots or pieces of wall. Positions and directions are complex.

    Attributes:
        tag: S or A, and the device's number from 1.
        at: Where it appears.
        inward: The wall's unit normal there, into the fluid. Up, for a device in the fluid.
        spot: The wall that it covers, or None in the fluid and on a slice.
        sign: That of a slot.
    """

    tag: str
    device: Sensor | Actuator
    at: complex
    inward: complex
    spot: Spot | None
    sign: int

    @property
    def points(self) -> Array:
        """k x 2: the line that it covers, or its one position."""
        if (spot := self.spot) is None:
            return np.array([[self.at.real, self.at.imag]])
        if self.device.is_whole_wall:
            return corners(spot.contour)
        return spot.contour.point(spot.station + spot.width * np.linspace(-0.5, 0.5, 17))

    @property
    def is_body(self) -> bool:
        """Whether it covers the whole of a closed wall."""
        return self.spot is not None and self.device.is_whole_wall and self.spot.piece.is_closed

    def is_in(self, window: Window) -> bool:
        return bool(in_box(self.points, window).all())

    def arrow(self) -> Path | None:
        """How a slot or a turning wall moves the fluid, for a positive input."""
        if self.device.kind == "jet":
            return _path(self.inward * (_ARROW if self.sign > 0 else 1 - _ARROW))
        if self.device.kind != "rotation" or not self.is_body:
            return None
        # The fluid is on the left, so a contour runs clockwise around a body, and anticlockwise
        # around the fluid. The arrow is anticlockwise on both.
        z = self.points @ [1, 1j]
        along = -1j * self.inward * np.sign(np.sum(z[:-1].conj() * z[1:]).imag)
        return _path(along * np.array([1, -0.7 + 0.6j, -0.3, -0.7 - 0.6j, 1]))


def corners(contour: Contour) -> Array:
    return contour.mesh.points[np.append(contour.nodes[:, 0], contour.nodes[-1, 1])]


def _path(outline: Array) -> Path:
    return Path(np.column_stack([outline.real, outline.imag]), closed=True)


def marks_of(model: FlowModel, plane: Slice | None = None) -> Iterator[Mark]:
    """On a slice, a device is a symbol at its projected centre. A whole wall's is left out."""
    for letter, kind in (("A", "actuators"), ("S", "sensors")):
        for number, device in enumerate(model.devices[kind], 1):
            if plane and device.is_whole_wall:
                continue
            tag, spots = f"{letter}{number}", model.spots(device)
            if not spots:
                yield Mark(tag, device, complex(*in_plane(np.array(device.at), plane)), 1j, None, 1)
            for spot, part in zip(spots, cycle(device.parts)):
                at = complex(*in_plane(spot.piece.point(spot.station), plane))
                sign = part.sign if isinstance(part, Slot) else 1
                yield Mark(tag, device, at, _inward(spot, plane), None if plane else spot, sign)


def _inward(spot: Spot, plane: Slice | None) -> complex:
    if plane is None:  # A chord, so that the direction at a vertex is the mean of its two edges'.
        ((ahead, back),) = spot.piece.beside(spot.station, np.diff(spot.contour.stations).min() / 2)
        return 1j * complex(*(ahead - back)) / math.dist(ahead, back)
    normals = spot.piece.mesh.exterior.unit_normals[(rule := spot.stretch).facets]
    inward = complex(*in_plane(-rule.weights @ normals, plane))
    return inward / abs(inward) if abs(inward) > _EDGE_ON else 1j


def directions(mesh: Mesh) -> tuple[str, ...]:
    """The names of the three coordinates, as mathematics."""
    return ("x", "r", r"\theta") if mesh.is_axisymmetric else ("x", "y", "z")


def draw_facets(axes: Axes, facets: Array, plane: Slice | None, **style: Any) -> None:
    """Edges, or the lines in which a slice cuts faces."""
    edges = facets if plane is None else plane.through(facets)
    broken = np.insert(edges, 2, np.nan, axis=1).reshape(-1, 2)  # Far faster than many lines.
    axes.add_collection(LineCollection([broken], capstyle="round", **style), autolim=False)


def draw_cells(axes: Axes, mesh: Mesh, window: Window, plane: Slice | None = None) -> None:
    """The triangles in a window, white on the grey of a solid; or a slice through tetrahedra."""
    cells, low, high = mesh.points[mesh.cells], *np.reshape(window, (2, 2)).T
    flat = in_plane(cells, plane)
    seen = cells[np.all((flat.max(axis=1) > low) & (flat.min(axis=1) < high), axis=1)]
    if plane is not None:
        faces = seen[:, mesh.simplex.facets].reshape(-1, 3, 3)
        draw_facets(axes, faces, plane, colors=_EDGE, linewidths=0.3)
        return
    fluid = PolyCollection(list(seen), facecolors="white", edgecolors=_EDGE, linewidths=0.3)
    axes.add_collection(fluid, autolim=False)
    axes.set_facecolor(SOLID)


def draw_outline(
    axes: Axes, model: FlowModel, window: Window, plane: Slice | None = None, *, close: bool = False
) -> None:
    """Set the window at true aspect, and draw the walls and the marks.

    A ``close`` view has larger marks, and arrows on turning walls, which would hide a small body.
    """
    scale = _ENLARGED if close else 1.0
    for kind, facets in model.outlines.values():
        if kind not in _DASHES or not _dashed(axes, in_plane(facets, plane), window, _DASHES[kind]):
            width = 0.8 if kind == "wall" else 0.3
            draw_facets(axes, facets, plane, colors="black", linewidths=width)
    for mark in marks_of(model, plane):
        look, points, at = _LOOKS[mark.device.kind], mark.points, mark.at
        # A wall is often the window's edge, which would cut its marks in half.
        clip = not mark.is_in(window)
        if look.band is not None and mark.spot is not None and mark.spot.width:
            (band,) = axes.plot(*points.T, clip_on=clip, **_scaled(look.band, scale))
            if not mark.device.is_whole_wall:
                edge = withStroke(linewidth=band.get_linewidth() + 1.2, foreground="black")
                band.set_path_effects([edge])
        arrow = mark.arrow()
        if look.symbol and ((close and arrow is not None) or not mark.device.is_whole_wall):
            style = _scaled(look.symbol, scale)
            style["marker"] = arrow or style["marker"]
            axes.plot(at.real, at.imag, clip_on=clip, **style)
    axes.set(xlim=window[:2], ylim=window[2:], aspect="equal")
    axes.grid(False)


def _dashed(axes: Axes, facets: Array, window: Window, dashes: Any) -> bool:
    """Draw them as one line, or as that side of the frame. False if they are aslant or bent."""
    ends = np.array([facets.min(axis=(0, 1)), facets.max(axis=(0, 1))])
    slack = 1e-6 * np.ptp(ends, axis=0).max()
    if np.ptp(ends, axis=0).min() > slack:
        return False
    for index, side in enumerate(("left", "right", "bottom", "top")):
        if np.all(np.abs(ends[:, index // 2] - window[index]) <= slack):
            axes.spines[side].set_linestyle(dashes)
            return True
    line = LineCollection([ends], colors="black", linewidths=0.6, linestyles=[dashes])
    axes.add_collection(line, autolim=False)
    return True


def _scaled(style: dict[str, Any], scale: float) -> dict[str, Any]:
    return style | {key: scale * style[key] for key in ("linewidth", "markersize") if key in style}


def legend_of(marks: list[Mark]) -> list[Line2D]:
    """An entry for each kind. The default kinds, when alone, are just "sensor" and "actuator"."""
    plain = {"velocity": "sensor", "body-force": "actuator"}
    kinds = {mark.device.kind for mark in marks}
    styles = {kind: look.symbol or look.band for kind, look in _LOOKS.items()}
    styles["rotation"] = _LOOKS["rotation"].band
    styles["jet"] = _ARROWS | {"marker": _path(1j * (_ARROW - 0.5)), "markersize": 8}
    return [
        Line2D([], [], label=plain[kind] if kinds <= plain.keys() else _LOOKS[kind].name, **style)
        for kind, style in styles.items()
        if kind in kinds and style
    ]
