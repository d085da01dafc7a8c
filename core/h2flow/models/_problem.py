"""A flow as the user states it, checked, before anything is computed."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import (
    Array,
    InputError,
    as_box,
    as_numbers,
    box_form,
    check_count,
    check_job,
    check_positive,
    in_box,
    is_number,
    point_form,
    restating,
    to_table,
    under_key,
)
from h2flow.mesh import (
    MOST_HALVINGS,
    Boundary,
    Condition,
    Mesh,
    Quadrature,
    as_conditions,
    assign,
    check_inflows,
    check_length,
    locate,
    mesh_from_arrays,
    mesh_to_arrays,
    periodicity,
    point_weights,
    read_mesh,
    refined,
    revolved,
    with_markers,
)
from h2flow.models._adaptive import Adaptive
from h2flow.models._devices import COMPONENTS, NARROWEST, Actuator, D, Sensor
from h2flow.models._disturbance import FACTORS, OWN_KEYS, Disturbance, Weighting, own_weights
from h2flow.models._given_field import Data, Quantity
from h2flow.models._prescribed import prescribed_velocity, widened
from h2flow.models._snapshots import read_snapshots
from h2flow.models._space import Space, free_space
from h2flow.models._supplied import KEYS, Supplied, supply
from h2flow.models._walls import Walls

REGIONS = ("disturbance_region", "cost_region")
#: The least wavenumber, times the mesh's extent, in a domain with no outflow. The pressure's mean
#: is fixed by its square, which must stand out from rounding.
LONGEST_WAVE = 1e-3
MOST_WAVES = 1_000_000  # Round an axis.
_NO_WEIGHT = 1e-9  # A point device with less weight on free nodes than this has only rounding.
_COMPLEX = "is complex, but a flow is real. Give the real and imaginary parts of a factor apart."


def check_reynolds(value: Any) -> None:
    check_positive("reynolds", value)
    if not 1e-20 <= value <= 1e20:  # It is one over the viscosity, in whichever units.
        raise InputError.about("reynolds", f"= {value!r} must lie between 1e-20 and 1e20.")


def check_wavenumber(value: Any) -> None:
    if not (is_number(value) and 0 <= value <= 1e12):
        raise InputError.about(
            "spanwise_wavenumber",
            f"= {value!r} must be 0 (a plane flow), or a positive number up to 1e12.",
        )


def check_azimuthal(value: Any, spanwise: float) -> None:
    if value is not None:
        check_count("azimuthal_wavenumber", value, -MOST_WAVES, MOST_WAVES)
        if spanwise:
            raise InputError.about(
                "azimuthal_wavenumber", "and spanwise_wavenumber exclude each other."
            )


def as_force(value: Any) -> tuple[float, ...] | None:
    return None if value is None else as_numbers("body_force", value, (2, 3), "[x, y] or [x, y, z]")


def _section(mesh: Mesh, spanwise: Any, azimuthal: Any) -> Mesh:
    """The mesh for these wavenumbers, if they are valid."""
    check_wavenumber(spanwise)
    check_azimuthal(azimuthal, spanwise)
    if mesh.dimension == 3 and (spanwise or azimuthal is not None):
        raise InputError.about(
            "spanwise_wavenumber" if spanwise else "azimuthal_wavenumber",
            f"= {spanwise or azimuthal:g} needs a mesh of triangles. "
            "Tetrahedra resolve the span themselves, so leave it out.",
        )
    return revolved(mesh, azimuthal is not None)


@frozen(eq=False)
class FlowProblem:
    """A mesh with its boundary conditions, Reynolds number and regions, all checked.

    Attributes:
        coarser: The same flow on a coarser mesh, whose base flow is a good first guess.
        supplied: The fields that the user gave.
        weighting: The disturbances' colour, and any weights of the user's own.
        adaptive: How the mesh is yet to be adapted, if it is.
        adaptation: How it was adapted, as in summary.json.
        is_tight: Whether no wall lets fluid through. It is false only for a flow that release 0.1
            or 0.2 stored, whose walls each turn about their centroid, whatever their shape.
        boundaries: The facets that each of the ``conditions`` applies to.
        space: The unknowns of a perturbation, which those conditions leave free.
        plane_space: Those of the base flow. They are the same without a wavenumber.
        twins: For each node, the first that periodic boundaries make it one with.
        periods: A row for each translation that joins two such boundaries.
    """

    mesh: Mesh
    reynolds: float
    conditions: Mapping[str, Condition] = field(converter=as_conditions)
    disturbance_region: Any = None
    cost_region: Any = None
    spanwise_wavenumber: float = field(default=0.0, kw_only=True)
    azimuthal_wavenumber: int | None = field(default=None, kw_only=True)
    body_force: tuple[float, ...] | None = field(default=None, kw_only=True, converter=as_force)
    supplied: Supplied = field(factory=Supplied, kw_only=True, repr=False)
    weighting: Weighting = field(factory=Weighting, kw_only=True, repr=False)
    coarser: FlowProblem | None = field(default=None, kw_only=True, repr=False)
    adaptive: Adaptive | None = field(default=None, kw_only=True, repr=False)
    adaptation: Mapping[str, Any] | None = field(default=None, kw_only=True, repr=False)
    is_tight: bool = field(default=True, kw_only=True, repr=False)
    boundaries: tuple[Boundary, ...] = field(init=False, repr=False)
    space: Space = field(init=False, repr=False)
    plane_space: Space = field(init=False, repr=False)
    twins: Array = field(init=False, repr=False)
    periods: Array = field(init=False, repr=False)
    walls: Walls = field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        check_reynolds(self.reynolds)
        mesh = _section(self.mesh, self.spanwise_wavenumber, self.azimuthal_wavenumber)
        if (flow := self.supplied.velocity) is None:
            check_inflows(self.conditions)
        boundaries, force = assign(mesh, self.conditions), self.body_force or ()
        twins, periods = periodicity(mesh, boundaries)
        held = [b for b in boundaries if b.condition.type in ("inflow", "wall")]
        if mesh.dimension == 3:
            check_length(mesh, "body_force", self.body_force, point_form(3))
        if any(force) and flow is None and not held:
            raise InputError.about(
                "body_force", "needs a wall, or the flow would speed up for ever."
            )
        given = prescribed_velocity(mesh, held, boundaries, is_tight=self.is_tight)
        if any(force[2:]) or (flow is not None and flow.shape[1] == 3):
            given = widened(given, 3)
        space_of = partial(free_space, mesh, boundaries, twins, is_tight=self.is_tight)
        space = plane = space_of(given, flow=flow)
        is_closed = all(boundary.condition.type != "outflow" for boundary in boundaries)
        least = LONGEST_WAVE / np.ptp(mesh.points, axis=0).max()
        if is_closed and 0 < self.spanwise_wavenumber < least:
            raise InputError.about(
                "spanwise_wavenumber",
                f"= {self.spanwise_wavenumber:g} is too small for a domain "
                f"with no outflow. Give at least {least:.2g}, or 0 for a plane flow.",
            )
        if self.wavenumber:
            space = space_of(np.zeros((len(given), 3)), wavenumber=self.wavenumber)
        found = {"mesh": mesh, "boundaries": boundaries, "twins": twins, "periods": periods}
        for name, value in (found | {"space": space, "plane_space": plane}).items():
            object.__setattr__(self, name, value)
        walls = Walls(mesh, boundaries, self.components, self.wavenumber, is_tight=self.is_tight)
        object.__setattr__(self, "walls", walls)
        for name in REGIONS:
            box = as_box(name, getattr(self, name))
            check_length(mesh, name, box, box_form(mesh.dimension))
            object.__setattr__(self, name, box)
            if box is not None and not self.cells_of(name).size:
                raise InputError.about(name, f"= {list(box)} holds the centre of no cell.")

    @property
    def unknowns(self) -> int:
        return self.space.size

    @property
    def components(self) -> tuple[str, ...]:
        """The names of a perturbation's components of velocity."""
        return COMPONENTS[: self.space.lift.size // len(self.mesh.nodes)]

    @property
    def wavenumber(self) -> float:
        """The perturbations', along the span or round the axis. With 0 they are no wave."""
        return float(self.spanwise_wavenumber or self.azimuthal_wavenumber or 0)

    def cells_of(self, region: str | None) -> Array:
        """The cells of the cost's or the disturbances' region, by its key. None gives them all."""
        if region is None or (box := getattr(self, region)) is None:
            return np.arange(len(self.mesh.cells))
        return np.flatnonzero(in_box(self.mesh.points[self.mesh.cells].mean(axis=1), box))

    def weak_form(self, key: str, function: Callable[..., Any]) -> Array:
        """The force of a velocity field on each equation, or the row that weighs a state by it."""
        rule, count = Quadrature(self.mesh), len(self.components)
        points, nowhere = rule.values @ self.mesh.nodes, np.zeros(len(rule.weights), dtype=bool)
        values = Quantity(key, (count,), ()).at(points, function, Data(), None, nowhere)[0].values
        at_nodes = rule.load(values)
        return self.space.basis[: len(at_nodes)].T @ at_nodes

    def nearest(self, at: Array, *, walls_only: bool = False) -> tuple[str, float]:
        """The nearest boundary's name and distance."""
        chosen = [b for b in self.boundaries if b.condition.type == "wall" or not walls_only]
        found = [(self.mesh.exterior.distance(at, b.facets), b.name) for b in chosen]
        return min(found, default=(np.inf, ""))[::-1]

    def checked(self, name: str, device: D) -> D:
        """The device with a flow's defaults filled in, if it lies in the fluid."""
        check_length(self.mesh, f"{name}.at", device.at, point_form(self.mesh.dimension))
        if not device.is_default_kind:
            return self.walls.checked(name, device)
        at, label = np.array(device.at), f"{name}.at = {list(device.at or ())}"
        if (cell := locate(self.mesh, at)) is None:
            raise InputError(
                f"{label} is not in the fluid (nearest boundary: {self.nearest(at)[0]})."
            )
        components, width = device.components or COMPONENTS[: at.size], device.width or 0.0
        if absent := [c for c in components if c not in self.components]:
            raise InputError(
                f'{name}.components has "{absent[0]}", which a plane flow lacks: it needs a '
                "spanwise_wavenumber above 0."
            )
        if width > (period := np.linalg.norm(self.periods, axis=1).min(initial=np.inf)):
            raise InputError(f"{name}.width = {width} is more than the period, {period:.6g}.")
        if 0 < width < NARROWEST * self.mesh.volumes[cell] ** (1 / at.size):
            raise InputError(f"{name}.width = {width} is too narrow to integrate: 0 is a point.")
        if not width:
            n = len(self.mesh.nodes)
            is_free = abs(self.space.basis).sum(axis=1)[: len(self.components) * n].reshape(-1, n)
            reach = is_free @ np.abs(point_weights(self.mesh, at)[0])
            if all(reach[COMPONENTS.index(c)] < _NO_WEIGHT for c in components):
                raise InputError(
                    f"{label} lies on the boundary {self.nearest(at)[0]}, where the velocity is "
                    "prescribed. Move it into the fluid, or give it a width."
                )
        return evolve(device, components=components, width=width)

    def check_together(self, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> None:
        self.walls.check_together(sensors, actuators, float(np.abs(self.plane_space.lift).max()))

    def to_arrays(self) -> dict[str, Array]:
        settings = {name: getattr(self, name) for name in REGIONS}
        settings |= {"reynolds": float(self.reynolds), "is_tight": self.is_tight}
        settings["conditions"] = {name: to_table(c) for name, c in self.conditions.items()}
        if self.spanwise_wavenumber:
            settings["spanwise_wavenumber"] = float(self.spanwise_wavenumber)
        if self.azimuthal_wavenumber is not None:
            settings["azimuthal_wavenumber"] = int(self.azimuthal_wavenumber)
        if self.body_force is not None:
            settings["body_force"] = self.body_force
        if self.adaptation:
            settings["adaptation"] = self.adaptation
        arrays = mesh_to_arrays(self.mesh) | self.supplied.to_arrays()
        return arrays | {"settings": np.array(json.dumps(settings))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> FlowProblem:
        settings = {"is_tight": False} | json.loads(str(arrays["settings"]))
        supplied, weighting = Supplied.from_arrays(arrays), Weighting.from_arrays(arrays)
        return cls(mesh_from_arrays(arrays), supplied=supplied, weighting=weighting, **settings)


def flow_keys(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a public function's ``locals()`` that are keys of every flow."""
    shared = (*REGIONS, *KEYS, *OWN_KEYS, "disturbance", "spanwise_wavenumber", "refine")
    shared += ("azimuthal_wavenumber", "body_force", "accuracy")
    return {key: value for key, value in arguments.items() if key in shared}


def posed(
    mesh: Mesh,
    reynolds: float,
    conditions: Any,
    *,
    refine: int = 0,
    accuracy: float | None = None,
    body: str | None = None,
    **keys: Any,
) -> FlowProblem:
    """The problem of the keys that all flows have, with the fields that they name read in.

    ``body`` is as in ``refined``.
    """
    check_count("refine", refine, 0, MOST_HALVINGS)
    wavenumbers = keys.get("spanwise_wavenumber", 0.0), keys.get("azimuthal_wavenumber")
    mesh = _section(mesh, *wavenumbers)
    if accuracy is not None:
        keys |= {"reynolds": reynolds, "refine": refine, "body": body, "coarser": None}
        adaptive = Adaptive.of(accuracy, mesh, as_conditions(conditions), keys, posed)
        return evolve(adaptive.pose(adaptive.outline.whole(adaptive.start)), adaptive=adaptive)
    given, own = ({key: keys.pop(key, None) for key in each} for each in (KEYS, OWN_KEYS))
    disturbance = Disturbance.of(keys.pop("disturbance", None))
    if refine:
        with restating(under_key, "refine"):
            check_job(mesh.nodes.size * 2 ** (mesh.dimension * refine), components=mesh.dimension)
    for _ in range(refine):
        with suppress(InputError):  # It is only a first guess, and may be too coarse for one.
            keys["coarser"] = FlowProblem(mesh, reynolds, conditions, **keys)
        mesh, conditions = refined(mesh, as_conditions(conditions), body)
    if any(value is not None for value in given.values()):
        supplied = supply(mesh, assign(mesh, as_conditions(conditions)), given, wavenumbers[0])
        keys |= {"supplied": supplied, "coarser": None}
    problem = FlowProblem(mesh, reynolds, conditions, **keys)
    check_job(problem.unknowns, components=len(problem.components))
    return _weighted(problem, disturbance, own)


def _weighted(problem: FlowProblem, keys: Disturbance, given: Mapping[str, Any]) -> FlowProblem:
    """With its disturbances and its cost. Snapshots are read, but not yet fitted."""
    space, mesh, snapshots = problem.space, problem.mesh, None
    own = own_weights(given, space.size, space.velocities, problem.weak_form)
    for name, region in zip(FACTORS, REGIONS, strict=True):
        if name in own and not own[name].is_real:
            raise InputError.about(name if given[name] is not None else FACTORS[name], _COMPLEX)
        if getattr(problem, region) and (
            name in own or (name == "W" and keys.snapshots is not None)
        ):
            rival = (
                f"your own {name} or {FACTORS[name]}" if name in own else "disturbance.snapshots"
            )
            raise InputError.about(region, f"and {rival} both choose a region: keep one.")
    if keys.snapshots is not None:
        if problem.wavenumber:
            where = "round its axis" if mesh.is_axisymmetric else "along its span"
            keys.refuse_snapshots(f"one wave {where}")
        gives_mean = keys.mean and problem.supplied.velocity is None
        snapshots = read_snapshots(
            mesh, problem.boundaries, keys.snapshots, keys.data, gives_mean, len(problem.components)
        )
    if not (own or keys.length or keys.time or snapshots):
        return problem
    weighting = Weighting(length=keys.length, time=keys.time, own=own, snapshots=snapshots)
    return evolve(problem, weighting=weighting)


def flow_problem(
    mesh: Any, reynolds: float, boundaries: Any, markers: Any = None, **keys: Any
) -> FlowProblem:
    if not isinstance(markers, str | PathLike | None):
        raise InputError(f"markers must be a file's path, not {type(markers).__name__}.")
    if isinstance(mesh, str | PathLike):
        mesh = read_mesh(mesh, markers)
    elif not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a file's path or a Mesh, not {type(mesh).__name__}.")
    elif markers is not None:
        mesh = with_markers(mesh, markers)
    return posed(mesh, reynolds, boundaries, **keys)
