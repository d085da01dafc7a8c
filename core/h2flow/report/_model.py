"""The system: its base flow, and its sensors and actuators."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from h2flow._runtime import Array
from h2flow.io import Result
from h2flow.models import (
    FIT_HEADER,
    POOR,
    Ability,
    FlowModel,
    Model,
    Slot,
    Spot,
    can,
    disturbance_statement,
    fit_rows,
    flow_of,
    is_unchecked,
    model_of,
    origin,
    signal_count,
    statement,
)
from h2flow.report._marks import SOLID, Mark, corners, draw_outline, legend_of, marks_of
from h2flow.report._page import LISTED, Block, Plot, Section, Table, Verdict, as_text, spelt
from h2flow.report._raster import Window
from h2flow.report._style import subplots
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System

_SLICES = (
    " Each panel is the slice that its title names, with the devices projected on it. A field that "
    "the usual slice misses is shown on the one through its peak. fields.vtu holds the whole "
    "volume, for ParaView."
)


def subtitle(system: System) -> str:
    matrices = f"{'Real' if system.is_real else 'Complex'} system from matrices"
    what = matrices if system.model is None else model_of(system).description
    counts = {"unknown": system.unknowns, "input": system.B.shape[1], "output": system.C.shape[0]}
    sizes = [f"{count:,} {word}{'s' * (count != 1)}" for word, count in counts.items()]
    return " · ".join([what, *sizes])


def section(result: Result) -> Section:
    system = result.system
    if system.model is None:
        return Section("The matrices", [system.recognised, *_disturbances(result)])
    if not can(system, Ability.BASE_FLOW):
        return Section("Sensors and actuators", [device_table(system), *_disturbances(result)])
    model, facts = flow_of(system), result.summary["base_flow"]
    source = "supplied" if "supplied" in facts else "steady"
    eddy = "; (c) the eddy viscosity, over the molecular one" * ("eddy_viscosity" in facts)
    # Rounding error is set to 0, such as a symmetric body's lift.
    forces = [
        (as_text(name), *np.where(np.abs(force) > 1e-10 * np.abs(force).max(), force, 0))
        for name, force in facts["forces"].items()
    ]
    caption = (
        f"The {source} flow about which the equations are linearised: (a) speed, with a dashed "
        f"line around any reversed flow; (b) vorticity{eddy}. Grey is outside the fluid. An arrow "
        "on a colour bar means that the field goes beyond it in places."
    )
    spans = [
        f"from {axis} = {spelt(low)} to {spelt(high)}"
        for axis, (low, high) in zip("xyz", model.bounds, strict=False)
    ]
    extent = (
        f"The mesh has {len(model.mesh.cells):,} {model.mesh.simplex.plural}, "
        f"{', '.join(spans[:-1])} and {spans[-1]}. Figures show the part where the flow is active."
    )
    plots = [Plot("base-flow", caption, partial(_draw_base_flow, system), ("model",))]
    if model.dimension == 3:
        extent += _SLICES
        draw = partial(_draw_base_flow, system, normal=1)
        plots.append(Plot("base-flow-xz", "The same on a slice across y.", draw, ("model",)))
    header = ["Wall", *(f"f_{{{axis}}}" for axis in "xyz"[: model.dimension])]
    table = Table("Steady force on each wall.", header, forces)
    devices = [close_up(model), device_table(system)]
    remarks = [*_remarks(facts, model.spanwise_wavenumber), *_disturbances(result)]
    return Section("Base flow", [extent, *remarks, *plots, *devices, table if forces else None])


def _disturbances(result: Result) -> Iterator[Block]:
    """What the disturbances are, unless they are white noise."""
    if not (summary := result.summary.get("disturbance")):
        return
    if (facts := summary.get("snapshots")) is None:
        yield disturbance_statement(summary)
        return
    text = disturbance_statement(summary)
    yield Verdict(text, "warning") if facts["forecast_error"] > POOR else text
    caption = "How well the disturbances fit. An error of 1 is that of guessing the mean."
    yield Table(caption, list(FIT_HEADER), fit_rows(facts))


def _remarks(facts: Mapping[str, Any], wavenumber: float) -> Iterator[Block]:
    """What sets the model apart from plane perturbations of a steady, laminar flow."""
    if supplied := facts.get("supplied"):
        yield as_text(statement(supplied))
        if is_unchecked(supplied):
            yield Verdict(
                "An earlier release took this base flow unchecked. It is far from divergence-free, "
                "or from a boundary's condition, or it is not plane. Run the case again to see "
                "whether it can be this case's flow.",
                "warning",
            )
        if rows := [(as_text(name), gap) for name, gap in supplied["boundaries"].items()]:
            caption = (
                "How far the data is from each boundary's condition: the root mean square, over "
                "the top speed. On a wall the condition replaces the data."
            )
            yield Table(caption, ["Boundary", "Departure"], rows)
    if (eddy := facts.get("eddy_viscosity")) is not None:
        filled = f" Gaps at {eddy['filled']:,} nodes were filled in." * bool(eddy["filled"])
        read = as_text(origin(eddy, "eddy viscosity"))
        yield f"{read}The eddy viscosity reaches {spelt(eddy['largest'])}.{filled}"
    if wavenumber:
        yield (
            f"Perturbations are waves along the span, of wavenumber k = {spelt(wavenumber)} and "
            f"length {spelt(2 * np.pi / wavenumber)}: u and v go as cos(kz), and w as sin(kz). "
            "Fields, signals and costs are those of their amplitudes."
        )


def _draw_base_flow(system: System, normal: int = 2) -> Figure:
    model = flow_of(system)
    view = view_of(system) if normal == 2 else FlowView(model, normal=normal)
    assert isinstance(view, FlowView)
    velocity = model.base_velocity
    speed, spin = np.hypot.reduce(velocity, axis=1), view.across(model.vorticity(velocity))
    curl = r"\partial_x V - \partial_y U" if normal == 2 else r"\partial_x W - \partial_z U"
    panels = [
        Panel(r"Speed $|\mathbf{U}|$", speed, signed=False, colours="viridis", seeks=False),
        Panel(f"Vorticity ${curl}$", spin),
    ]
    if (eddy := model.problem.supplied.eddy) is not None:
        ratio = eddy * model.reynolds
        panels.append(Panel(r"Eddy viscosity $\nu_t / \nu$", ratio, signed=False))
    figure = view.figure(panels)
    along = view.raster(velocity[:, 0])
    # Where the flow is all but at rest, the sign is noise.
    level = -1e-3 * np.abs(velocity).max()
    if np.nanmin(along) < level < np.nanmax(along):
        figure.axes[0].contour(
            *view.raster.axes, along, [level], colors="white", linewidths=0.6, linestyles="dashed"
        )
    return figure


# The sensors and actuators: their table, and a close-up of those on walls.

_SIGNS = {1: "+1", -1: "\N{MINUS SIGN}1"}
_CLOSE_UPS = 6  # More panels would not fit a page.
_ASPECT = 1.45  # Of each close-up.
_LEGEND_INCHES = 0.45  # Two rows.
_BODY_MARGIN = 0.3  # Around a body or a whole wall, as a share of its size.
_CELLS_AROUND = 3  # The least margin around a piece of wall, in cells.


def device_table(system: System) -> Table | None:
    model = model_of(system)
    if not (rows := [*_rows(model, "Sensor", "y"), *_rows(model, "Actuator", "q")]):
        return None
    notes = ["Sensors and actuators."]
    if all(device.is_default_kind for device in (*model.sensors, *model.actuators)):
        rows = [row | {"Kind": None} for row in rows]
        notes.append("A width is the sigma of a Gaussian.")
    else:
        extent = "a length along" if model.dimension == 2 else "a diameter on"
        notes.append(f"A width is {extent} the wall, or in the fluid the sigma of a Gaussian.")
    if any(row["Sign"] for row in rows):
        notes.append("A slot of sign +1 blows for a positive input.")
    if any(row["Bandwidth"] is not None for row in rows):
        notes.append("A bandwidth is that of a first-order lag, in radians per unit time.")
    if max(len(model.sensors), len(model.actuators)) > LISTED:
        notes.append(f"Only the first {LISTED} of each are listed.")
    return Table.of(" ".join(notes), rows)


def _rows(model: Model, word: str, letter: str) -> Iterator[dict[str, Any]]:
    """A row for each device, or for each slot of a jet."""
    signals = 0
    for number, device in enumerate(model.devices[f"{word.lower()}s"][:LISTED], 1):
        own = range(signals + 1, signals + 1 + signal_count(device))
        signals += len(own)
        spots, profile = model.spots(device), getattr(device, "profile", None)
        for index, part in enumerate(device.parts, 1):
            yield {
                "Device": f"{word} {number}" + f", slot {index}" * (len(device.parts) > 1),
                "Name": device.name and as_text(device.name),
                "Kind": device.kind.replace("-", " ") + (f", {profile}" if profile else ""),
                "Wall": as_text(spots[0].piece.name) if spots else None,
                **dict(zip("xyz", [*(part.at or ()), None, None, None], strict=False)),
                "Width": part.at and (part.width or "point"),
                "Sign": _SIGNS[part.sign] if isinstance(part, Slot) else None,
                "Components": device.components and ", ".join(device.components),
                "Axis": ", ".join(f"{x:g}" for x in getattr(device, "axis", None) or ()) or None,
                "Bandwidth": getattr(device, "bandwidth", None),
                "Signals": ", ".join(f"{letter}_{{{signal}}}" for signal in own),
            }


def close_up(model: FlowModel) -> Plot | None:
    marks = list(marks_of(model)) if model.dimension == 2 else []  # No one slice holds them all.
    if not (windows := _windows(marks)):
        return None
    caption = "The devices on the walls, with the mesh. S1 is sensor 1, and A1 is actuator 1."
    if any(mark.arrow() is not None for mark in marks):
        caption += " Arrows show the motion for a positive input."
    if len(windows) > _CLOSE_UPS:
        caption += f" These are the first {_CLOSE_UPS} of {len(windows)} places."
    draw = partial(_draw_close_ups, model, marks, windows[:_CLOSE_UPS])
    return Plot("wall-devices", caption, draw, ("model",))


def _windows(marks: Sequence[Mark]) -> list[Window]:
    """One for each group of neighbours, from left to right. A body is shown whole."""
    boxes = list(np.unique([_box(mark, mark.spot) for mark in marks if mark.spot], axis=0))
    while pair := next(_overlapping(boxes), None):
        both = np.vstack([boxes.pop(index) for index in pair[::-1]])
        boxes.append(np.array([both.min(axis=0), both.max(axis=0)]))
    windows = []
    for box in boxes:
        (x, y), (width, height) = box.mean(axis=0), np.ptp(box, axis=0)
        half = max(height, width / _ASPECT) / 2
        windows.append((x - _ASPECT * half, x + _ASPECT * half, y - half, y + half))
    return sorted(windows)


def _box(mark: Mark, spot: Spot) -> Array:
    """The lower left and the upper right corner of what shows a mark in its place."""
    if (contour := spot.contour).is_closed or mark.device.is_whole_wall:
        points = corners(contour)
        margin = _BODY_MARGIN * np.ptp(points, axis=0).max()
    else:
        points = mark.points
        margin = max(spot.width / 2, _CELLS_AROUND * contour.nearest(points.mean(axis=0))[2])
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def _overlapping(boxes: Sequence[Array]) -> Iterator[tuple[int, int]]:
    for (i, first), (j, second) in combinations(enumerate(boxes), 2):
        if np.all(np.maximum(first[0], second[0]) < np.minimum(first[1], second[1])):
            yield i, j


def _draw_close_ups(model: FlowModel, marks: list[Mark], windows: Sequence[Window]) -> Figure:
    cells = model.mesh.points[model.mesh.cells]
    figure, panels = subplots(*[""] * len(windows), height=2.7 if len(windows) > 1 else 3.4)
    # With spare height, the width sets the panels' size. Otherwise their titles can be cut off.
    figure.set_figheight(figure.get_figheight() + _LEGEND_INCHES)
    for axes, window in zip(panels, windows, strict=True):
        low, high = np.reshape(window, (2, 2)).T
        seen = cells[np.all((cells.max(axis=1) > low) & (cells.min(axis=1) < high), axis=1)]
        fluid = PolyCollection(list(seen), facecolors="white", edgecolors="#b4bac2", linewidths=0.3)
        axes.add_collection(fluid, autolim=False)
        draw_outline(axes, model, window, close=True)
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
        elif mark.is_body:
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
