"""The wake of a sphere."""

from collections.abc import Iterable, Mapping
from typing import Any

from h2flow._runtime import InputError, Progress, check_fill, is_number
from h2flow.models._devices import Actuator, Sensor
from h2flow.models._flow_model import linearize
from h2flow.models._given_field import GivenField
from h2flow.models._problem import FlowProblem, check_reynolds, posed
from h2flow.models._sphere_mesh import sphere_mesh
from h2flow.registry import Backends
from h2flow.system import System

SPHERE_REYNOLDS, SPHERE_RESOLUTION = 250.0, 25_000
FEWEST, MOST = 1500, 20_000_000
_COARSENING = 4  # Newton starts from the flow on a mesh with this many times fewer unknowns,
_FEWEST_FOR_A_GUESS = 15_000  # unless that mesh is too coarse to have the right wake.
_LEAST_FILL = 25  # Times N^(4/3), a bound on the factors' entries. This mesh has shown 46 to 66.
SPHERE_SENSORS = (Sensor((2.0, 0.0, 0.2), ("v",), 0.2),)
SPHERE_ACTUATORS = (Actuator((1.0, 0.0, 0.2), ("v",), 0.2),)
CONDITIONS = {
    "inlet": {"type": "inflow", "velocity": (1, 0, 0)},
    "sides": {"type": "slip"},
    "outlet": {"type": "outflow"},
    "sphere": {"type": "wall"},
}


def check_sphere_resolution(value: Any) -> None:
    if not (is_number(value) and FEWEST <= value <= MOST):
        raise InputError(
            f"resolution = {value!r} must be a number of unknowns from {FEWEST} to {MOST}."
        )


def sphere_problem(
    reynolds: float = SPHERE_REYNOLDS,
    resolution: float = SPHERE_RESOLUTION,
    half: bool = True,
    **keys: Any,
) -> FlowProblem:
    """The meshed and checked wake. A fine one carries a coarser one, for a cheap first guess."""
    check_reynolds(reynolds)
    check_sphere_resolution(resolution)
    if not isinstance(half, bool):
        raise InputError(f"half = {half!r} must be true or false.")
    check_fill(round(resolution), _LEAST_FILL * resolution ** (4 / 3), is_least=True)
    fewer = resolution / _COARSENING
    coarser = sphere_problem(reynolds, fewer, half) if fewer >= _FEWEST_FOR_A_GUESS else None
    conditions = CONDITIONS | ({"symmetry": {"type": "slip"}} if half else {})
    return posed(sphere_mesh(resolution, half), reynolds, conditions, coarser=coarser, **keys)


def sphere(
    reynolds: float = SPHERE_REYNOLDS,
    resolution: float = SPHERE_RESOLUTION,
    sensors: Iterable[Sensor] = SPHERE_SENSORS,
    actuators: Iterable[Actuator] = SPHERE_ACTUATORS,
    *,
    half: bool = True,
    disturbance_region: Iterable[float] | None = None,
    cost_region: Iterable[float] | None = None,
    base_flow: GivenField | None = None,
    base_flow_fill: Iterable[float] | None = None,
    eddy_viscosity: GivenField | float | None = None,
    eddy_viscosity_fill: float | None = None,
    data: Mapping[str, Any] | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> System:
    """The wake of a sphere of diameter 1 at the origin, linearised about its steady flow.

    The free stream has speed 1 along x. The domain is ``[-5, 15] x [-4, 4] x [-4, 4]``, with slip
    sides, and the wall is named "sphere".

    Args:
        reynolds: The Reynolds number, on the diameter and the free stream.
        resolution: About how many unknowns to use, from 1500.
        sensors: The sensors, in the order of C's rows. The default reads v around the point
            (2, 0, 0.2).
        actuators: The actuators, in the order of B's columns. The default forces v around the point
            (1, 0, 0.2).
        half: Whether to keep only z >= 0, with slip on the plane z = 0. That holds the
            perturbations that are symmetric about this plane, as the wake's first instabilities
            are. Forces and costs are then those of one half.
        disturbance_region: ``[xmin, xmax, ymin, ymax, zmin, zmax]``. Disturbances act only in the
            cells whose centres lie in this box. None is the whole domain.
        cost_region: Such a box for the cells whose kinetic energy counts in the cost.
        base_flow: The flow to linearise about, in place of the steady one. It is ``"FILE:ARRAY"``
            for a file of data on any mesh or grid; or a function ``f(x, y, z)`` that
            returns ``(u, v, w)``; or an array with a row for each of ``model.nodes``.
        base_flow_fill: ``[u, v, w]`` for the gaps in that data. With None, a gap is refused.
        eddy_viscosity: A field in one of those forms, or a number. Its stress is
            ``nu_t (grad u + grad u^T)``.
        eddy_viscosity_fill: The value for the gaps in that field.
        data: How those fields are read, as the table ``[model.data]`` of a case file: with any of
            the keys ``time``, ``origin``, ``axes``, ``length_factor``, ``velocity_factor``,
            ``viscosity_factor`` and ``project``. None takes them as they are.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The real system for perturbations of the base flow. Its ``model`` holds the mesh and that
        flow.

    Raises:
        InputError: If an argument is invalid, a device is not in the fluid, or the system would not
            fit in memory.
        ConvergenceError: If no steady flow is found.
    """
    problem = sphere_problem(
        reynolds,
        resolution,
        half,
        disturbance_region=disturbance_region,
        cost_region=cost_region,
        base_flow=base_flow,
        base_flow_fill=base_flow_fill,
        eddy_viscosity=eddy_viscosity,
        eddy_viscosity_fill=eddy_viscosity_fill,
        data=data,
    )
    return linearize(problem, sensors, actuators, backends=backends, progress=progress)
