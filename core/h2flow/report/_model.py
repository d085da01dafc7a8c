"""The system: its base flow, and its sensors and actuators."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from h2flow._runtime import Array, InputError, check_word
from h2flow.io import Result
from h2flow.mesh import Mesh
from h2flow.models import (
    COMPONENTS,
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
from h2flow.report._marks import (
    Mark,
    corners,
    directions,
    draw_cells,
    draw_facets,
    draw_outline,
    legend_of,
    marks_of,
)
from h2flow.report._page import LISTED, Block, Plot, Section, Table, Verdict, as_text, spelt
from h2flow.report._raster import Slice, Window
from h2flow.report._style import PALETTE, axes_for, literal, subplots
from h2flow.report._view import FlowView, Panel, checked_frame, chosen_view, view_of, window_around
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
    names = directions(model.mesh)[: model.dimension]
    others = [f"the {_third(model)}"] * _has_third(model)
    others += ["the eddy viscosity, over the molecular one"] * ("eddy_viscosity" in facts)
    further = "".join(f"; ({letter}) {text}" for letter, text in zip("cd", others, strict=False))
    along = names[:1] if model.mesh.is_axisymmetric else names  # A ring has no net radial force.
    # Rounding error is set to 0, such as a symmetric body's lift.
    forces = [
        (
            as_text(name),
            *np.where(np.abs(force) > 1e-10 * np.abs(force).max(), force, 0)[: len(along)],
        )
        for name, force in facts["forces"].items()
    ]
    caption = (
        f"The {source} flow about which the equations are linearised: (a) speed, with a dashed "
        f"line around any reversed flow; (b) vorticity{further}. Grey is outside the fluid. An "
        "arrow on a colour bar means that the field goes beyond it in places."
    )
    spans = [
        f"from {axis} = {spelt(low)} to {spelt(high)}"
        for axis, (low, high) in zip(names, model.bounds, strict=True)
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
    header = ["Wall", *(f"f_{{{axis}}}" for axis in along)]
    table = Table("Steady force on each wall.", header, forces)
    devices = [close_up(model), device_table(system)]
    remarks = [*_remarks(facts, model), *_disturbances(result)]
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


def _remarks(facts: Mapping[str, Any], model: FlowModel) -> Iterator[Block]:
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
    if len(periods := model.problem.periods):
        shifts = " and by ".join(spelt(period.round(12).tolist()) for period in periods)
        yield f"The flow repeats after a shift by {shifts}. Periodic sides are dashed."
    if any(force := model.problem.body_force or ()):
        yield f"A uniform body force of {spelt(list(force))} drives it."
    if model.mesh.is_axisymmetric:
        yield (
            "The flow is axisymmetric. Figures show one half-plane, with the radius r upwards and "
            "the axis dash-dotted; u, v and w are along x, r and the angle θ. Forces and energies "
            "are those of whole rings. h2flow integrates these equations itself, whichever "
            "discretizer is chosen."
        )
    if wavenumber := model.wavenumber:
        kind, phase = f"round the axis, with m = {wavenumber:g}", "mθ"
        if not model.mesh.is_axisymmetric:
            length, phase = spelt(2 * np.pi / abs(wavenumber)), "kz"
            kind = f"along the span, of wavenumber k = {spelt(wavenumber)} and length {length}"
        form = f"u and v go as cos({phase}), and w as sin({phase})"
        if not model.plant.is_real:
            form = f"u and v go as the real part of exp(j{phase}) times their amplitudes, and w as "
            form += "the imaginary part"
        yield (
            f"Perturbations are waves {kind}: {form}. Fields, signals and costs are those of their "
            "amplitudes."
        )


def _has_third(model: FlowModel) -> bool:
    """Whether a flow on triangles moves across their plane."""
    return bool(model.base_velocity[:, model.dimension :].any())


def _third(model: FlowModel) -> str:
    return "swirl" if model.mesh.is_axisymmetric else "velocity along the span"


def _base_panels(view: FlowView) -> dict[str, Panel]:
    model, (x, y) = view.model, view.coordinates
    velocity, of = model.base_velocity, dict(zip(directions(model.mesh), "UVW", strict=True))
    speed, spin = np.hypot.reduce(velocity, axis=1), view.base_vorticity
    panels = {
        "speed": Panel(r"Speed $|\mathbf{U}|$", speed, False, colours="viridis", seeks=False),
        "vorticity": Panel(rf"Vorticity $\partial_{x} {of[y]} - \partial_{y} {of[x]}$", spin),
    }
    if _has_third(model):
        panels["w"] = Panel(f"{_third(model).capitalize()} $W$", velocity[:, 2])
    if (eddy := model.problem.supplied.eddy) is not None:
        title = r"Eddy viscosity $\nu_t / \nu$"
        panels["eddy_viscosity"] = Panel(title, eddy * model.reynolds, signed=False)
    return panels


def _paint_reversal(axes: Axes, view: FlowView) -> None:
    """A dashed line around the reversed flow."""
    velocity = view.model.base_velocity
    along = view.raster(velocity[:, 0])
    # Where the flow is all but at rest, the sign is noise.
    level = -1e-3 * np.abs(velocity).max()
    if np.any(along < level) and np.any(along > level):
        axes.contour(
            *view.raster.axes, along, [level], colors="white", linewidths=0.6, linestyles="dashed"
        )


def _draw_base_flow(system: System, normal: int = 2) -> Figure:
    view = view_of(system) if normal == 2 else FlowView(flow_of(system), normal=normal)
    assert isinstance(view, FlowView)
    figure = view.figure(list(_base_panels(view).values()))
    _paint_reversal(figure.axes[0], view)
    return figure


def plot_system(system: System, ax: Axes | None, kind: str | None, window: Any, plane: Any) -> Axes:
    if system.model is None:
        raise InputError(
            "System.plot draws a model's base flow and devices, but this is a system of matrices. "
            "Its eigenvalues, modes and gains have plots."
        )
    if not isinstance(view := chosen_view(system, window, plane), FlowView):
        check_word("kind", "growth" if kind is None else kind, ["growth"])
        rate = model_of(system).base_fields()["growth"]
        return view.plot(ax, Panel("Local growth rate", rate), r"$\mu$")
    panels, kind = _base_panels(view), "speed" if kind is None else kind
    for name, values in zip(COMPONENTS, view.model.base_velocity.T, strict=False):
        panels.setdefault(name, Panel(f"${name.upper()}$", values))
    check_word("kind", kind, [*panels, "mesh"])
    if kind == "mesh":
        axes = axes_for(ax, view.raster.aspect)
        _paint_close_up(axes, view.model, view.raster.window, view.plane)
        return axes
    axes = view.plot(ax, panels[kind])
    if kind == "speed":
        _paint_reversal(axes, view)
    return axes


def plot_mesh(mesh: Mesh, ax: Axes | None, window: Any, plane: Any) -> Axes:
    box, normal, level = checked_frame(mesh, window, plane)
    cut = None
    if mesh.dimension == 3:
        middle = (mesh.points[:, normal].min() + mesh.points[:, normal].max()) / 2
        cut = Slice(mesh, normal, middle if level is None else level)
    left, right, bottom, top = shown = box or window_around(mesh, [], cut)
    draw_cells(axes := axes_for(ax, (right - left) / (top - bottom)), mesh, shown, cut)
    draw_facets(axes, mesh.exterior.corners, cut, colors="black", linewidths=0.8)
    handles, names = [], []
    for (name, facets), colour in zip(mesh.boundaries.items(), cycle(PALETTE)):
        edges = mesh.points[facets] if cut is None else cut.through(mesh.points[facets])
        is_seen = (edges.max(axis=1) >= shown[::2]) & (edges.min(axis=1) <= shown[1::2])
        if is_seen.all(axis=1).any():
            # The window's own edge would hide half of a boundary there.
            style = {"colors": colour, "linewidths": 2, "clip_on": box is not None, "zorder": 3}
            draw_facets(axes, edges, None, **style)
            handles.append(axes.collections[-1])
            names.append(literal(name).lstrip("_"))
    if handles:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        axes.legend(handles[:LISTED], names[:LISTED], fontsize="small", **beside)
    _frame(axes, mesh, cut)
    axes.set(xlim=shown[:2], ylim=shown[2:], aspect="equal")
    axes.grid(False)
    return axes


def _frame(axes: Axes, mesh: Mesh, plane: Slice | None) -> None:
    """The names of the axes, and of any slice."""
    x, y = np.delete(directions(mesh), plane.normal if plane else 2)
    axes.set(xlabel=f"${x}$", ylabel=f"${y}$")
    if plane is not None:
        axes.set_title(str(plane))


# The sensors and actuators: their table, and a close-up of those on walls.

_SIGNS = {1: "+1", -1: "\N{MINUS SIGN}1"}
_CLOSE_UPS = 6  # More panels would not fit a page.
_ASPECT = 1.45  # Of each close-up.
_LEGEND_INCHES = 0.45  # Two rows.
_BODY_MARGIN = 0.3  # Around a body or a whole wall, as a share of its size.
_CELLS_AROUND = 3  # The least margin around a piece of wall, in cells.


def device_table(system: System) -> Table | None:
    model = model_of(system)
    names = directions(flow_of(system).mesh) if can(system, Ability.BASE_FLOW) else "x"
    if not (rows := [*_rows(model, names, "Sensor", "y"), *_rows(model, names, "Actuator", "q")]):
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


def _rows(model: Model, names: Sequence[str], word: str, letter: str) -> Iterator[dict[str, Any]]:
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
                **dict(zip(names, [*(part.at or ()), None, None, None], strict=False)),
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
    figure, panels = subplots(*[""] * len(windows), height=2.7 if len(windows) > 1 else 3.4)
    # With spare height, the width sets the panels' size. Otherwise their titles can be cut off.
    figure.set_figheight(figure.get_figheight() + _LEGEND_INCHES)
    for axes, window in zip(panels, windows, strict=True):
        _paint_close_up(axes, model, window)
    shown = [mark for mark in marks if any(map(mark.is_in, windows))]
    figure.legend(handles=legend_of(shown), loc="outside lower center", ncols=4)
    return figure


def _paint_close_up(
    axes: Axes, model: FlowModel, window: Window, plane: Slice | None = None
) -> None:
    draw_cells(axes, model.mesh, window, plane)
    draw_outline(axes, model, window, plane, close=True)
    _label(axes, [mark for mark in marks_of(model, plane) if mark.is_in(window)])
    _frame(axes, model.mesh, plane)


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
