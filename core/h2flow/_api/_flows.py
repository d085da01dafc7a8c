"""A flow on the user's own mesh, and the cylinder's wake."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from h2flow._runtime import Progress
from h2flow.adaptation import linearized
from h2flow.mesh import Mesh
from h2flow.models import (
    CYLINDER_ACTUATORS,
    CYLINDER_SENSORS,
    Actuator,
    GivenField,
    Sensor,
    cylinder_problem,
    flow_keys,
    flow_problem,
)
from h2flow.registry import Backends
from h2flow.system import System


def flow(
    mesh: str | PathLike[str] | Mesh,
    reynolds: float,
    boundaries: Mapping[Any, Any],
    sensors: Iterable[Sensor] = (),
    actuators: Iterable[Actuator] = (),
    *,
    markers: str | PathLike[str] | None = None,
    accuracy: float | None = None,
    refine: int = 0,
    disturbance_region: Iterable[float] | None = None,
    cost_region: Iterable[float] | None = None,
    base_flow: GivenField | None = None,
    base_flow_fill: Iterable[float] | None = None,
    eddy_viscosity: GivenField | float | None = None,
    eddy_viscosity_fill: float | None = None,
    data: Mapping[str, Any] | None = None,
    spanwise_wavenumber: float = 0.0,
    azimuthal_wavenumber: int | None = None,
    body_force: Iterable[float] | None = None,
    disturbance: Mapping[str, Any] | None = None,
    Bd: Any = None,
    W: Any = None,
    Cz: Any = None,
    Q: Any = None,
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
            "wall", "slip", "outflow", "periodic" or "axis"), or a dictionary with that ``type`` and
            any of these keys. ``with`` names the side that a periodic one is joined to.
            ``velocity`` is ``[u, v]``, which an inflow needs and which makes a wall move.
            ``profile`` is "uniform", or "parabolic" with that velocity as its peak. ``rotation`` is
            a wall's anticlockwise angular velocity about its centre; on tetrahedra it may be a
            vector. ``box`` is ``[xmin, xmax, ymin, ymax]``, and selects the edges or faces wholly
            inside it, under any name.
        sensors: The sensors, in the order of C's rows.
        actuators: The actuators, in the order of B's columns.
        markers: A second file whose marked facets are the boundaries, in place of the mesh's own,
            such as the facet markers of FEniCS.
        accuracy: A relative error, such as 1e-3. The mesh is then adapted until the estimated
            errors of the rightmost eigenvalues and of the devices' response are within it. That
            needs triangles. None takes the mesh as it is.
        refine: How often to halve every edge of the mesh. New points follow a curved wall.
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
        azimuthal_wavenumber: With a whole number m, the flow is axisymmetric: x is the axis, y the
            radius, and w the swirl. Perturbations have m waves round the axis. It needs triangles.
        body_force: A uniform force on a unit of mass, which drives a periodic flow.
        disturbance: The disturbances' colour, as the table ``[disturbance]`` of a case file: with
            the keys ``length`` and ``time``, or else ``snapshots`` with its ``data`` and ``mean``.
            The snapshots may also be pairs of a time and a velocity, in the forms of ``base_flow``.
            None is noise that is white in space and in time.
        Bd: Your own disturbances, in place of forces everywhere: a matrix with a row for each of
            the flow's unknowns, or a list of force fields ``f(x, y)`` that return ``(u, v)``.
        W: Their covariance ``Bd Bd^H``, in place of Bd.
        Cz: Your own output for the cost, in place of the energy: a matrix with a column for each
            unknown, or a list of such fields, each of which weighs the velocity.
        Q: The weight ``Cz^H Cz`` on the state, in place of Cz.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The system for perturbations of the base flow. Its ``model`` holds the mesh and that flow.
        It is real, unless the perturbations are a wave and the base flow has a w.

    Raises:
        InputError: If the mesh or a field cannot be read, a field has gaps, the conditions do not
            fit the mesh, a device is not in the fluid, or the system would not fit in memory.
        ConvergenceError: If no steady flow is found, or the accuracy cannot be met.
        ComputationError: If the Stokes problem on this mesh is singular.
    """
    problem = flow_problem(mesh, reynolds, boundaries, markers, **flow_keys(locals()))
    return linearized(problem, sensors, actuators, backends, progress)


def cylinder(
    reynolds: float = 90,
    resolution: str | float = "coarse",
    sensors: Iterable[Sensor] = CYLINDER_SENSORS,
    actuators: Iterable[Actuator] = CYLINDER_ACTUATORS,
    *,
    wall_spacing: float | None = None,
    domain: Iterable[float] | None = None,
    accuracy: float | None = None,
    refine: int = 0,
    disturbance_region: Iterable[float] | None = None,
    cost_region: Iterable[float] | None = None,
    base_flow: GivenField | None = None,
    base_flow_fill: Iterable[float] | None = None,
    eddy_viscosity: GivenField | float | None = None,
    eddy_viscosity_fill: float | None = None,
    data: Mapping[str, Any] | None = None,
    spanwise_wavenumber: float = 0.0,
    disturbance: Mapping[str, Any] | None = None,
    Bd: Any = None,
    W: Any = None,
    Cz: Any = None,
    Q: Any = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> System:
    """The wake of a cylinder of diameter 1 at the origin, linearised about its steady flow.

    The free stream has speed 1 along x.

    Args:
        reynolds: The Reynolds number, on the diameter and the free stream.
        resolution: About how many unknowns to use, from 800 to 5e6, or one of "tiny" (2e3),
            "coarse" (2e4), "medium" (6e4), "paper" (1.2e5) and "fine" (2.5e5). Below 5000 the
            domain is smaller than that of Jin, Illingworth and Sandberg.
        sensors: The sensors, in the order of C's rows. The default is that paper's: both velocity
            components at the point (7.70, 0.73).
        actuators: The actuators, in the order of B's columns. The default is that paper's: both
            force components at the point (2.56, 1.18).
        wall_spacing: The longest edge of the mesh along the cylinder, as an arc of the circle. Its
            cells count towards ``resolution``. None leaves the wall to ``resolution`` alone.
        domain: ``[xmin, xmax, ymin, ymax]``, a rectangle that is symmetric about y = 0, with
            uniform inflow, slip sides and an outflow. None is that paper's domain.
        accuracy: The relative error to which that mesh is adapted, as in ``flow``.
        refine: How often to halve every edge of that mesh.
        disturbance_region: The box in which disturbances act. This key and the following ones, up
            to ``backends``, are as in ``flow``.
        cost_region: The box whose kinetic energy counts in the cost.
        base_flow: The flow to linearise about, in place of the steady one.
        base_flow_fill: The velocity for the gaps in that data.
        eddy_viscosity: A field, or a number.
        eddy_viscosity_fill: The value for the gaps in that field.
        data: How those fields are read.
        spanwise_wavenumber: That of perturbations that are waves along the span.
        disturbance: The disturbances' correlation length and time, or snapshots to fit them to.
        Bd: Your own disturbances.
        W: Their covariance, in place of Bd.
        Cz: Your own output for the cost.
        Q: The weight on the state, in place of Cz.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The real system for perturbations of the base flow. Its ``model`` holds the mesh and that
        flow.

    Raises:
        InputError: If an argument is invalid, a device is not in the fluid, or the system would not
            fit in memory.
        ConvergenceError: If no steady flow is found, or the accuracy cannot be met.
    """
    problem = cylinder_problem(reynolds, resolution, wall_spacing, domain, **flow_keys(locals()))
    return linearized(problem, sensors, actuators, backends, progress)
