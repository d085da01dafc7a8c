"""A flow on the user's own mesh."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from h2flow._runtime import InputError, Progress
from h2flow.mesh import Mesh, read_mesh, with_markers
from h2flow.models._devices import Actuator, Sensor
from h2flow.models._flow_model import linearize
from h2flow.models._given_field import GivenField
from h2flow.models._problem import FlowProblem, posed
from h2flow.registry import Backends
from h2flow.system import System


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


def flow(
    mesh: str | PathLike[str] | Mesh,
    reynolds: float,
    boundaries: Mapping[Any, Any],
    sensors: Iterable[Sensor] = (),
    actuators: Iterable[Actuator] = (),
    *,
    markers: str | PathLike[str] | None = None,
    disturbance_region: Iterable[float] | None = None,
    cost_region: Iterable[float] | None = None,
    base_flow: GivenField | None = None,
    base_flow_fill: Iterable[float] | None = None,
    eddy_viscosity: GivenField | float | None = None,
    eddy_viscosity_fill: float | None = None,
    data: Mapping[str, Any] | None = None,
    spanwise_wavenumber: float = 0.0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> System:
    """The flow of viscosity ``1 / reynolds`` on a mesh, linearised about its steady state.

    Every boundary edge or face needs a condition, as in a case file:

    ```python
    boundaries = {
        "Inlet": {"type": "inflow", "velocity": [1, 0], "profile": "parabolic"},
        4: {"type": "outflow"},
        "Sides": "slip",
        "body": {"type": "wall", "box": [-0.6, 0.6, -0.6, 0.6]},
    }
    ```

    On tetrahedra, positions and velocities have three numbers, and boxes and regions six.

    Args:
        mesh: The path of a mesh file or of an OpenFOAM case, or an ``h2flow.interfaces.Mesh``.
        reynolds: One over the viscosity, in the mesh's units.
        boundaries: The conditions, by the mesh's names or numbers. Each is a type ("inflow",
            "wall", "slip" or "outflow"), or a dictionary with that ``type`` and any of these keys.
            ``velocity`` is ``[u, v]``, which an inflow needs and which makes a wall move.
            ``profile`` is "uniform", or "parabolic" with that velocity as its peak. ``rotation`` is
            a wall's anticlockwise angular velocity about its centre; on tetrahedra it may be a
            vector. ``box`` is ``[xmin, xmax, ymin, ymax]``, and selects the edges or faces wholly
            inside it, under any name.
        sensors: The sensors, in the order of C's rows.
        actuators: The actuators, in the order of B's columns.
        markers: A second file whose marked facets are the boundaries, in place of the mesh's own,
            such as the facet markers of FEniCS.
        disturbance_region: ``[xmin, xmax, ymin, ymax]``. Disturbances act only in the cells whose
            centres lie in this box. None is the whole domain.
        cost_region: Such a box for the cells whose kinetic energy counts in the cost.
        base_flow: The flow to linearise about, in place of the steady one. It is ``"FILE:ARRAY"``
            for a file of data on any mesh or grid; or a function ``f(x, y)`` that returns
            ``(u, v)``; or an array with a row for each of ``model.nodes``.
        base_flow_fill: ``[u, v]`` for the gaps in that data. With None, a gap is refused.
        eddy_viscosity: A field in one of those forms, or a number. Its stress is
            ``nu_t (grad u + grad u^T)``.
        eddy_viscosity_fill: The value for the gaps in that field.
        data: How those fields are read, as the table ``[model.data]`` of a case file: with any of
            the keys ``time``, ``origin``, ``axes``, ``length_factor``, ``velocity_factor``,
            ``viscosity_factor`` and ``project``. None takes them as they are.
        spanwise_wavenumber: With a value beta above 0, a perturbation's u and v go as cos(beta z),
            and it has a third component w that goes as sin(beta z). It needs triangles.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The real system for perturbations of the base flow. Its ``model`` holds the mesh and that
        flow.

    Raises:
        InputError: If the mesh or a field cannot be read, a field has gaps, the conditions do not
            fit the mesh, a device is not in the fluid, or the system would not fit in memory.
        ConvergenceError: If no steady flow is found.
        ComputationError: If the Stokes problem on this mesh is singular.
    """
    problem = flow_problem(
        mesh,
        reynolds,
        boundaries,
        markers,
        disturbance_region=disturbance_region,
        cost_region=cost_region,
        base_flow=base_flow,
        base_flow_fill=base_flow_fill,
        eddy_viscosity=eddy_viscosity,
        eddy_viscosity_fill=eddy_viscosity_fill,
        data=data,
        spanwise_wavenumber=spanwise_wavenumber,
    )
    return linearize(problem, sensors, actuators, backends=backends, progress=progress)
