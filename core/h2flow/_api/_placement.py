"""Placement as single calls on a system."""

from collections.abc import Sequence

from h2flow._api._arguments import options_of, spell_checked
from h2flow._runtime import Progress
from h2flow.design import DesignOptions
from h2flow.linalg import Workspace
from h2flow.placement import (
    Placement,
    PlacementOptions,
    Sensitivity,
    find_placement,
    find_sensitivity,
)
from h2flow.registry import Backends
from h2flow.system import System


@spell_checked
def place(
    system: System,
    *,
    problem: str = "ioc",
    sensor_noise: float | Sequence[float] = 1e-4,
    control_penalty: float | Sequence[float] = 1e-4,
    sensor_region: Sequence[float] | Sequence[Sequence[float]] | None = None,
    actuator_region: Sequence[float] | Sequence[Sequence[float]] | None = None,
    fixed_sensors: int | Sequence[int] = (),
    fixed_actuators: int | Sequence[int] = (),
    clearance: float | str = "auto",
    width: float | str = "auto",
    starts: int = 1,
    tolerance: float = 1e-5,
    max_evaluations: int = 100,
    map: int | Sequence[int] | str = "auto",
    choose_sensors: int | str = "auto",
    choose_actuators: int | str = "auto",
    max_sensitivity: float | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Placement:
    """Move the system's sensors and actuators to where the optimal cost J is least.

    Each search is local. Slots, and pressure and shear sensors on a wall, move along that wall.

    A system of matrices has no positions, so there the best rows of C and columns of B are chosen,
    one at a time, and the options from ``sensor_region`` to ``map`` do not apply, except for the
    fixed devices. The options from ``sensor_region`` to ``max_sensitivity`` are the keys of a case
    file's ``[placement]`` table.

    Args:
        system: The plant. Its devices are the first start, or for matrices the candidates.
        problem: Whose J to lower. "oe" moves the sensors, "fic" the actuators, and "ioc" both.
        sensor_noise: Alpha. One number, or one for each row of C.
        control_penalty: Beta. One number, or one for each column of B.
        sensor_region: Where sensors may go: ``[xmin, xmax, ymin, ymax]``, with ``zmin, zmax`` on
            tetrahedra, or ``[xmin, xmax]`` on a line. Give one box for all, or a list with one for
            each. Equal ends pin that coordinate. None is the whole domain.
        actuator_region: The same for the actuators.
        fixed_sensors: The sensors that stay, numbered from 0. For matrices, the rows of C that are
            always kept.
        fixed_actuators: The same for the actuators, or the columns of B.
        clearance: The least distance from a wall. "auto" is the device's width in the search.
        width: The sigma of the Gaussians that stand in for the devices during the search, because a
            point's J is rough at the scale of the mesh. A wider device keeps its own. "auto" is
            half the longest side of the device's cell.
        starts: How many searches to make, up to 1000: one from the given layout, and the others
            from layouts drawn with a fixed seed.
        tolerance: A search ends when a step changes J by less than this share of a lower bound on
            J.
        max_evaluations: The most layouts that each search may try.
        map: The points of a map of J around the best layout: n along each axis, ``[nx, ny]``,
            ``[nx, ny, nz]``, or 0 for no map. On tetrahedra, two numbers keep z as it is.
            "auto" is 41 on a line and none in a flow. A point that beats the best
            layout starts another search.
        choose_sensors: For matrices only: how many rows of C to choose, counting the fixed ones.
            "auto" adds one to the fixed ones, or more if stability needs them.
        choose_actuators: The same for the columns of B.
        max_sensitivity: For "ioc" only: the highest peak of S that the loop may have. The layout
            is then the one whose J is least among controllers within that limit, of any order.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The best layout found, its J, and as ``system`` the plant with that layout.

    Raises:
        InputError: If an option is invalid, does not apply to this system, or leaves nothing to
            move or no room to move in.
        StabilityError: If no start can stabilise the system.
        ConvergenceError: At ``max_evaluations``, or if no layout is found that meets
            ``max_sensitivity``. The error's ``result`` is the best layout so far.
    """
    placement = options_of(PlacementOptions, locals())
    design = DesignOptions(
        problem=problem, sensor_noise=sensor_noise, control_penalty=control_penalty
    )
    return find_placement(Workspace.create(system, backends, progress), design, placement)


@spell_checked
def sensitivity(
    system: System,
    reference: System | None = None,
    *,
    problem: str = "ioc",
    sensor_noise: float | Sequence[float] = 1e-4,
    control_penalty: float | Sequence[float] = 1e-4,
    backends: Backends | None = None,
) -> Sensitivity:
    """The exact gradient of the optimal cost J with respect to every device's position.

    Args:
        system: A plant with a mesh, and the devices at which to differentiate.
        reference: The same plant with other devices, to compare J with. Make it with
            ``system.model.with_devices``, or take the ``system`` of a placement.
        problem: Whose J to differentiate: "oe", "fic" or "ioc".
        sensor_noise: Alpha. One number, or one for each row of C.
        control_penalty: Beta. One number, or one for each column of B.
        backends: The backends to compute with, and their options. None takes the defaults.

    Returns:
        The gradients as ``sensors`` and ``actuators``. With a reference, ``difference`` is this
        system's J less the reference's.

    Raises:
        InputError: If an option is invalid, the system is one of matrices, or the reference is
            another plant.
        StabilityError: If either layout cannot stabilise the system.
    """
    design = options_of(DesignOptions, locals())
    return find_sensitivity(Workspace.create(system, backends), design, reference)
