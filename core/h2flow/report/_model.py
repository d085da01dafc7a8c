"""The system: its base flow, and its sensors and actuators."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2flow.io import Result
from h2flow.models import DIVERGENT, MISMATCHED, SWEPT, Ability, can, origin, statement
from h2flow.report import _devices
from h2flow.report._section import Block, Plot, Section, Table, Verdict, spelt
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System

_SLICES = (
    " Each panel is the slice that its title names, with the devices projected on it. A field that "
    "the usual slice misses is shown on the one through its peak. fields.vtu holds the whole "
    "volume, for ParaView."
)


def subtitle(system: System) -> str:
    model = system.model
    matrices = f"{'Real' if system.is_real else 'Complex'} system from matrices"
    what = matrices if model is None else model.description
    counts = {"unknown": system.unknowns, "input": system.B.shape[1], "output": system.C.shape[0]}
    sizes = [f"{count:,} {word}{'s' * (count != 1)}" for word, count in counts.items()]
    return " · ".join([what, *sizes])


def section(result: Result) -> Section | None:
    system, model = result.system, result.system.model
    if model is None:
        return Section("The matrices", [system.recognised])
    if not can(system, Ability.BASE_FLOW):
        return Section("Sensors and actuators", [_devices.table(system)])
    facts = result.summary["base_flow"]
    steady, source = facts["forces"], "supplied" if "supplied" in facts else "steady"
    eddy = "; (c) the eddy viscosity, over the molecular one" * ("eddy_viscosity" in facts)
    forces = [(_devices.as_text(name), *_rounded(force)) for name, force in steady.items()]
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
    plots = [Plot("base-flow", caption, partial(_draw, system), ("model",))]
    if model.dimension == 3:
        extent += _SLICES
        draw = partial(_draw, system, normal=1)
        plots.append(Plot("base-flow-xz", "The same on a slice across y.", draw, ("model",)))
    header = ["Wall", *(f"f_{{{axis}}}" for axis in "xyz"[: model.dimension])]
    table = Table("Steady force on each wall.", header, forces)
    devices = [_devices.close_up(model), _devices.table(system)]
    remarks = _remarks(facts, model.spanwise_wavenumber)
    return Section("Base flow", [extent, *remarks, *plots, *devices, table if forces else None])


def _remarks(facts: Mapping[str, Any], wavenumber: float) -> Iterator[Block]:
    """What sets the model apart from plane perturbations of a steady, laminar flow."""
    if supplied := facts.get("supplied"):
        yield _devices.as_text(statement(supplied))
        if _is_unchecked(supplied):
            yield Verdict(
                "An earlier release took this base flow unchecked. It is far from divergence-free, "
                "or from a boundary's condition, or it is not plane. Run the case again to see "
                "whether it can be this case's flow.",
                "warning",
            )
        if rows := [(_devices.as_text(name), gap) for name, gap in supplied["boundaries"].items()]:
            caption = (
                "How far the data is from each boundary's condition: the root mean square, over "
                "the top speed. On a wall the condition replaces the data."
            )
            yield Table(caption, ["Boundary", "Departure"], rows)
    if (eddy := facts.get("eddy_viscosity")) is not None:
        filled = f" Gaps at {eddy['filled']:,} nodes were filled in." * bool(eddy["filled"])
        read = _devices.as_text(origin(eddy, "eddy viscosity"))
        yield f"{read}The eddy viscosity reaches {spelt(eddy['largest'])}.{filled}"
    if wavenumber:
        yield (
            f"Perturbations are waves along the span, of wavenumber k = {spelt(wavenumber)} and "
            f"length {spelt(2 * np.pi / wavenumber)}: u and v go as cos(kz), and w as sin(kz). "
            "Fields, signals and costs are those of their amplitudes."
        )


def _is_unchecked(facts: Mapping[str, Any]) -> bool:
    """Whether these are the facts of a stored flow that may be refused today."""
    departure = max(facts["boundaries"].values(), default=0)
    is_beyond = facts["divergence"] > DIVERGENT or facts["spanwise"] > SWEPT
    return "array" not in facts and (is_beyond or departure > MISMATCHED)


def _rounded(force: list[float]) -> list[float]:
    """The force with rounding error set to 0, such as a symmetric body's lift."""
    return [part if abs(part) > 1e-10 * max(map(abs, force)) else 0.0 for part in force]


def _draw(system: System, normal: int = 2) -> Figure:
    view = view_of(system) if normal == 2 else FlowView(system.model, normal=normal)
    assert isinstance(view, FlowView)
    velocity = system.model.base_velocity
    speed, spin = np.hypot.reduce(velocity, axis=1), view.across(system.model.vorticity(velocity))
    curl = r"\partial_x V - \partial_y U" if normal == 2 else r"\partial_x W - \partial_z U"
    panels = [
        Panel(r"Speed $|\mathbf{U}|$", speed, signed=False, colours="viridis", seeks=False),
        Panel(f"Vorticity ${curl}$", spin),
    ]
    if (eddy := system.model.problem.supplied.eddy) is not None:
        ratio = eddy * system.model.reynolds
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
