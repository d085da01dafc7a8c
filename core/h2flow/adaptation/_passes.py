"""``model.accuracy``: finer and finer meshes of an outline, until their estimated errors meet it.

Each *pass* solves the flow on one mesh and on that with every edge halved, estimates the errors,
and makes the next mesh. No mesh depends on the accuracy, which only says where to stop. So saved
passes serve any accuracy.
"""

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import count
from operator import add
from typing import Any

import numpy as np
from attrs import define, evolve

from h2flow._runtime import (
    Array,
    Checkpoint,
    ConvergenceError,
    NoCheckpoint,
    Progress,
    as_on_first_rank,
    check_memory,
    machine_memory,
    restating,
    silent,
    under_key,
)
from h2flow.adaptation._goals import SAFETY, Goal, goals
from h2flow.mesh import (
    Errors,
    Grid,
    Interpolant,
    Mesh,
    Metrics,
    Outline,
    interpolation,
    isotropic,
    linear_to_quadratic,
    locate,
    place,
    spacing,
)
from h2flow.models import (
    COARSEST,
    EDGES_IN_A_SLOT,
    Ability,
    Actuator,
    Adaptive,
    FlowModel,
    FlowProblem,
    Sensor,
    as_devices,
    base_flow_gradient,
    checked_layout,
    flow_of,
    linearize,
    steady_adjoint,
)
from h2flow.registry import Backends
from h2flow.system import System

STAGE = "mesh"
GROWTH = 1.5  # Each mesh has about this many times the cells of the last, and under half its error.
#: While the base flow's own error is above this share of it, up to so many passes adapt the mesh to
#: that alone. Its eigenvalues would only mislead.
ROUGH, _ROUGH_PASSES = 0.1, 4
#: The error should fall as the square of the unknowns. Adaptation has stalled if they grew by the
#: first factor, and it has not even fallen by the second.
STALLED, FALLEN = 6, 4
#: The errors of smooth cells mostly cancel, and those at a corner do not. They count this often.
CORNERS = 30
BYTES_AN_UNKNOWN = 40_000  # Of a pass, whose finer mesh has four times as many.
#: After the first so many errors, their trend may call for the second times the unknowns that fit.
_TREND, _HOPELESS = 4, 10
_SLOWER, _RETREATS = 2, 8  # If no steady flow is found, Re is divided by the first, so often.
_ROUNDS = 12  # Of remeshing towards a narrow slot. Each comes at least twice as near.

Devices = tuple[tuple[Sensor, ...], tuple[Actuator, ...]]
Record = dict[str, Any]


def linearized(
    problem: FlowProblem,
    sensors: Any,
    actuators: Any,
    backends: Backends | None,
    progress: Progress | None,
) -> System:
    """As ``linearize``, on the adapted mesh if the problem has an accuracy. Nothing is saved."""
    how: dict[str, Any] = {"backends": backends or Backends(), "progress": progress or silent}
    if problem.adaptive is not None:
        found = adapted(problem, sensors, actuators, saved=NoCheckpoint(), **how)
        problem, (sensors, actuators), how["start"] = found
    return linearize(problem, sensors, actuators, **how)


def adapted(
    problem: FlowProblem,
    sensors: Any,
    actuators: Any,
    backends: Backends,
    progress: Progress,
    saved: Checkpoint,
) -> tuple[FlowProblem, Devices, FlowModel]:
    """The problem on the first mesh that meets its accuracy, its devices, and its base flow."""
    request = problem.adaptive
    assert request is not None
    devices = as_devices(Sensor, sensors), as_devices(Actuator, actuators)
    passes = _Passes(request, float(problem.reynolds), devices, backends)
    history: list[Record] = []
    grid, last = passes.start(), None
    for number in count(1):
        name = f"pass-{number}"
        if (arrays := saved.load(name)) is None:
            if not history:
                with restating(under_key, "accuracy"):
                    check_memory("Adapting this mesh", problem.unknowns * BYTES_AN_UNKNOWN)
            elif obstacle := _obstacle(request.accuracy, passes.reynolds, history):
                raise _given_up(request.accuracy, obstacle, history)
            before = f", after {_statement(history[-1])}" if history else ""
            progress(STAGE, f"pass {number}{before}")
            start = None if last is None else passes.restored(*last)
            rough = sum(record["reynolds"] == passes.reynolds for record in history) < _ROUGH_PASSES
            arrays = as_on_first_rank(passes.run(grid, start, may_be_rough=rough))
            saved.save(name, arrays)
        history.append(record := json.loads(str(arrays["record"])))
        last = grid, arrays["state"], record["reynolds"]
        if _worst(record) <= request.accuracy:
            break
        grid = Grid(Mesh(arrays["points"], arrays["cells"]), arrays["arcs"])
    progress(STAGE, f"adapted: {_statement(history[-1])}")
    assert last is not None
    found = request.pose(request.outline.whole(grid), is_final=True)
    facts = {"accuracy": request.accuracy, "passes": history}
    return evolve(found, adaptation=facts), passes.devices, passes.restored(*last)


def _worst(record: Record) -> float:
    return max(record["errors"].values(), default=np.inf)


def _statement(record: Record) -> str:
    errors = ", ".join(f"{error:.1e} ({kind})" for kind, error in record["errors"].items())
    rough = f"at Re {record['reynolds']:g}, too few for the base flow"
    found = f"and estimated errors of {errors}" if errors else rough
    return f"{record['unknowns']:,} unknowns, {found}"


def adaptation_statement(facts: Mapping[str, Any]) -> str:
    """What was reached, from ``adaptation`` in summary.json."""
    passes = facts["passes"]
    count = (
        "The first mesh met" if len(passes) == 1 else f"{len(passes)} passes adapted the mesh to"
    )
    return f"{count} accuracy = {facts['accuracy']:g}: it has {_statement(passes[-1])}."


def _obstacle(accuracy: float, reynolds: float, history: Sequence[Record]) -> str | None:
    """Why no further pass is worth making, if none is."""
    last, best = history[-1], min(history, key=_worst)
    earlier = [record for record in history if STALLED * record["unknowns"] <= last["unknowns"]]
    if any(last["reynolds"] <= record["reynolds"] < reynolds for record in earlier):
        return (
            f"No steady flow was found at Re {reynolds:g}, and finer meshes come no nearer than "
            f"Re {last['reynolds']:g}. The steady branch may turn back."
        )
    then = max(map(_worst, earlier[-2:]), default=np.inf)  # One alone may have been lucky.
    if FALLEN * _worst(last) > then:
        return (
            f"The error has stopped falling. It arises most at {place(last['hotspot'])}: a corner "
            "or a point device there may make the answer infinite. Give such a device a width, or "
            "move it."
        )
    room, needed = machine_memory() / BYTES_AN_UNKNOWN, GROWTH * last["unknowns"]
    if sum(bool(record["errors"]) for record in history) >= _TREND:
        needed = max(needed, best["unknowns"] * np.sqrt(_worst(best) / accuracy) / _HOPELESS)
    if needed > room:
        return (
            f"It takes at least {needed:,.0f} unknowns, but {machine_memory() / 1e9:.3g} GB of "
            f"memory can adapt only about {room:,.0f}."
        )
    return None


def _given_up(accuracy: float, obstacle: str, history: Sequence[Record]) -> ConvergenceError:
    best, advice = min(history, key=_worst), ""
    if best["errors"] and (error := _worst(best)) < COARSEST:
        digit = 10 ** np.floor(np.log10(error) - 1)
        advice = f" Set accuracy = {np.ceil(error / digit) * digit:.1e} to go on with it."
    found = f" The best mesh has {_statement(best)}.{advice}" if best["errors"] else ""
    return ConvergenceError(f"accuracy = {accuracy:g} was not met. {obstacle}{found}", history)


@define
class _Passes:
    """What the passes of one flow share."""

    request: Adaptive
    reynolds: float
    devices: Devices
    backends: Backends

    def start(self) -> Grid:
        """The outline's own mesh, made fine enough for the jets' slots."""
        outline, grid = self.request.outline, self.request.start
        for _ in range(_ROUNDS):
            if (spacing(grid.mesh, on_boundary=True) <= 2 * self._for_slots(grid.mesh)).all():
                break
            grid = outline.remeshed(grid, isotropic(self._longest(grid.mesh)))
        problem = self.request.pose(outline.whole(grid))
        sensors, actuators = checked_layout(problem, *self.devices)
        self.devices = (
            tuple(self._on_wall(problem, sensor) for sensor in sensors),
            tuple(self._on_wall(problem, actuator) for actuator in actuators),
        )
        return grid

    def _on_wall(self, problem: FlowProblem, device: Any) -> Any:
        """Within half an edge of a wall counts as on it, which is less on each mesh."""

        def moved(part: Any) -> Any:
            return evolve(part, at=tuple(self.request.outline.nearest(np.array(part.at))))

        if isinstance(device, Actuator) and device.slots:
            return evolve(device, slots=tuple(map(moved, device.slots)))
        if device.is_default_kind or device.is_whole_wall:
            return device
        is_free = device.kind == "pressure" and not device.width and device.boundary is None
        is_in_fluid = is_free and locate(problem.mesh, np.array(device.at)) is not None
        return device if is_in_fluid else moved(device)

    def _for_slots(self, mesh: Mesh) -> Array:
        """The longest edge that the slots allow at each point."""
        sizes = np.full(len(mesh.points), np.inf)
        for slot in (slot for actuator in self.devices[1] for slot in actuator.slots or ()):
            for at in self.request.outline.halves(np.resize(slot.at, 2)):
                beyond = np.linalg.norm(mesh.points - at, axis=1) - slot.width / 2
                sizes = np.minimum(sizes, slot.width / (2 * EDGES_IN_A_SLOT) + beyond.clip(0) / 3)
        return sizes

    def _longest(self, mesh: Mesh) -> Array:
        """No mesh is coarser than the first, anywhere."""
        first = self.request.start.mesh
        sizes = interpolation(first, mesh.points) @ (linear_to_quadratic(first) @ spacing(first))
        return np.minimum(sizes, self._for_slots(mesh))

    def _solved(
        self, grid: Grid, reynolds: float, start: FlowModel | None, state: Array | None = None
    ) -> FlowModel:
        problem = self.request.pose(self.request.outline.whole(grid))
        problem = problem if reynolds == self.reynolds else evolve(problem, reynolds=reynolds)
        known = NoCheckpoint() if state is None else NoCheckpoint(base_flow={"state": state})
        system = linearize(problem, backends=self.backends, checkpoint=known, start=start)
        return flow_of(system)

    def restored(self, grid: Grid, state: Array, reynolds: float) -> FlowModel:
        return self._solved(grid, reynolds, None, state)

    def run(self, grid: Grid, start: FlowModel | None, *, may_be_rough: bool) -> dict[str, Array]:
        """One pass, as its record, its base flow and the next grid."""
        outline = self.request.outline
        halved = outline.halved(grid)
        coarse, fine = self._flows(grid, halved, start)
        record: Record = {"unknowns": coarse.plant.unknowns, "reynolds": coarse.reynolds}
        fields = _Fields(grid, halved, fine)
        record["eigenvalues"], record["errors"] = [], {}
        if coarse.reynolds != self.reynolds or (may_be_rough and _flow_error(coarse, fine) > ROUGH):
            errors = fields.of_base_flow()
        else:
            systems = [model.with_devices(*self.devices) for model in (coarse, fine)]
            values, found = goals(systems[0], systems[1], self.backends)
            errors = fields.of_goals(found)
            record["eigenvalues"] = [[value.real, value.imag] for value in values]
            for goal in found:
                record["errors"][goal.kind] = max(goal.error, record["errors"].get(goal.kind, 0))
        mesh = grid.mesh
        record["hotspot"] = mesh.points[mesh.cells[errors.total.argmax()]].mean(axis=0).tolist()
        following = self._following(grid, errors)
        return {
            "record": np.array(json.dumps(record)),
            "state": coarse.base_flow,
            "points": following.mesh.points,
            "cells": following.mesh.cells,
            "arcs": following.arcs,
        }

    def _flows(
        self, grid: Grid, halved: Grid, start: FlowModel | None
    ) -> tuple[FlowModel, FlowModel]:
        """On both meshes, at the flow's Reynolds number if they hold it, or else a lower one."""
        reached = self.reynolds if start is None else start.reynolds
        reynolds = min(self.reynolds, _SLOWER**2 * reached)
        for _ in range(_RETREATS):
            try:
                coarse = self._solved(grid, reynolds, start)
                return coarse, self._solved(halved, reynolds, coarse)
            except ConvergenceError:
                reynolds /= _SLOWER
        coarse = self._solved(grid, reynolds, start)
        return coarse, self._solved(halved, reynolds, coarse)

    def _following(self, grid: Grid, errors: Errors) -> Grid:
        outline, mesh = self.request.outline, grid.mesh
        metrics = Metrics(mesh, errors, self._longest(mesh))
        wanted = GROWTH * len(mesh.cells)
        # Grading adds cells that the metric does not ask for, so a first try tells how many.
        made = len(outline.remeshed(grid, metrics.with_cells(wanted)).mesh.cells)
        return outline.remeshed(grid, metrics.with_cells(wanted**2 / made))


def _flow_error(coarse: FlowModel, fine: FlowModel) -> float:
    """The base flow's, in the mean square over the nodes, which crowd where the flow varies."""
    if Ability.STEADY not in fine.abilities:
        return 0.0
    theirs = interpolation(fine.mesh, coarse.nodes) @ fine.base_velocity
    change = np.linalg.norm(coarse.base_velocity - theirs)
    return float(SAFETY * change / (np.linalg.norm(theirs) or 1))


def _corners(problem: FlowProblem) -> Array:
    """The points at which the boundary has a corner, or its condition changes."""
    exterior = problem.mesh.exterior
    _, shared, is_smooth = exterior.joints(np.arange(len(exterior.nodes)))
    seams = (exterior.border(boundary.facets) for boundary in problem.boundaries)
    return np.vstack([shared[~is_smooth], *seams]).ravel()


class _Fields:
    """Turns the finer flow's fields into the errors of the grid's cells."""

    def __init__(self, grid: Grid, halved: Grid, model: FlowModel) -> None:
        self._model, self._sides = model, Outline.sides(halved, model.mesh)
        own, eddy = self._sides[0], model.problem.supplied.eddy
        viscosity = 1 / model.reynolds + (0 if eddy is None else eddy[own].clip(0))
        self._interpolant = Interpolant(grid.mesh, halved.mesh, model.base_velocity[own], viscosity)
        corners = own[grid.mesh.cells]
        is_singular = np.isin(corners, _corners(model.problem)).any(axis=1)
        self._weights = model.mesh.girths[corners].mean(axis=1) * np.where(is_singular, CORNERS, 1)
        self._flow = model.plane.expand(model.base_flow)

    def _errors(self, *pair: Array) -> Errors:
        mesh, fields = self._model.mesh, []
        for whole in pair:
            velocity, pressure = np.split(whole, [len(whole) - len(mesh.points)])
            parts = velocity.reshape(-1, len(mesh.nodes)).T, linear_to_quadratic(mesh) @ pressure
            fields.append(np.column_stack(parts))
        each = (self._interpolant.errors(*(f[side] for f in fields)) for side in self._sides)
        return reduce(add, each) * self._weights

    def of_base_flow(self) -> Errors:
        return self._errors(self._flow, self._flow)

    def of_goals(self, found: Sequence[Goal]) -> Errors:
        """A goal errs through its own two fields, and through the base flow."""
        model = self._model
        parts = [self._errors(*goal.fields) for goal in found]
        if Ability.STEADY in model.abilities:
            pairs = ([field[:, None] for field in goal.fields] for goal in found)
            gradients = np.column_stack([base_flow_gradient(model, *pair) for pair in pairs])
            steady = (model.plane.space.basis @ steady_adjoint(model, gradients)).T
            parts = [p + self._errors(self._flow, z) for p, z in zip(parts, steady, strict=True)]
        # Errors of opposite signs cancel, more in one goal than in another and partly by luck.
        weights = (
            np.sqrt(g.error / (p.total.sum() or 1)) for g, p in zip(found, parts, strict=True)
        )
        return reduce(add, (part * weight for part, weight in zip(parts, weights, strict=True)))
