"""The wake of a sphere, and its mesh of tetrahedra.

The surface of a cube is laid on the sphere. A *core* of prisms runs from its back face to the
outlet, and layers of prisms wrap the sphere and the core out to the box. Each prism is three
tetrahedra. A cross-section has few points, which keeps the factorisations small. The mesh is its
own mirror image in y, so the steady flow bears no lift, even where it is unstable.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from h2flow._runtime import Array, InputError, Progress, check_fill, is_number
from h2flow.mesh import Mesh, signed_volumes
from h2flow.models._devices import Actuator, Sensor
from h2flow.models._flow import linearize
from h2flow.models._given_field import GivenField
from h2flow.models._problem import FlowProblem, check_reynolds, flow_keys, posed
from h2flow.registry import Backends
from h2flow.system import System

SPHERE_REYNOLDS, SPHERE_RESOLUTION = 250.0, 25_000
FEWEST, MOST = 1500, 20_000_000
_COARSENING = 4  # Newton starts from the flow on a mesh with this many times fewer unknowns,
_FEWEST_FOR_A_GUESS = 15_000  # or with this many, since a coarser mesh has the wrong wake.
_LEAST_FILL = 25  # Times N^(4/3), a bound on the factors' entries. This mesh has shown 46 to 66.
SPHERE_SENSORS = (Sensor((2.0, 0.0, 0.2), ("v",), 0.2),)
SPHERE_ACTUATORS = (Actuator((1.0, 0.0, 0.2), ("v",), 0.2),)
CONDITIONS = {
    "inlet": {"type": "inflow", "velocity": (1, 0, 0)},
    "sides": {"type": "slip"},
    "outlet": {"type": "outflow"},
    "sphere": {"type": "wall"},
}

UPSTREAM, DOWNSTREAM, SIDE = 5.0, 15.0, 4.0  # From the sphere's centre to the box's faces.
_PER_POINT = 23  # Unknowns: a pressure, and three velocities there and on nearly seven edges.
#: Layers and steps along the core, for each cell along an edge of the cube.
_LAYERS, _STEPS = 1.3, 3.5
#: Up to about these distances from the sphere, layers and steps are even. Beyond, they grow.
_NEAR_WALL, _NEAR_WAKE = 0.07, 0.5
_CORE = 0.4  # The radius to which the core widens.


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
    fewer = max(resolution / _COARSENING, _FEWEST_FOR_A_GUESS)
    coarser = sphere_problem(reynolds, fewer, half) if 2 * fewer <= resolution else None
    conditions = CONDITIONS | ({"symmetry": {"type": "slip"}} if half else {})
    mesh = sphere_mesh(resolution, half)
    return posed(mesh, reynolds, conditions, body="sphere", coarser=coarser, **keys)


def sphere(
    reynolds: float = SPHERE_REYNOLDS,
    resolution: float = SPHERE_RESOLUTION,
    sensors: Iterable[Sensor] = SPHERE_SENSORS,
    actuators: Iterable[Actuator] = SPHERE_ACTUATORS,
    *,
    half: bool = True,
    refine: int = 0,
    disturbance_region: Iterable[float] | None = None,
    cost_region: Iterable[float] | None = None,
    base_flow: GivenField | None = None,
    base_flow_fill: Iterable[float] | None = None,
    eddy_viscosity: GivenField | float | None = None,
    eddy_viscosity_fill: float | None = None,
    data: Mapping[str, Any] | None = None,
    disturbance: Mapping[str, Any] | None = None,
    Bd: Any = None,
    W: Any = None,
    Cz: Any = None,
    Q: Any = None,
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
        refine: How often to halve every edge of that mesh.
        disturbance_region: The box in which disturbances act. This key and the following ones, up
            to ``backends``, are as in ``flow``.
        cost_region: The box whose kinetic energy counts in the cost.
        base_flow: The flow to linearise about, in place of the steady one.
        base_flow_fill: The velocity for the gaps in that data.
        eddy_viscosity: A field, or a number.
        eddy_viscosity_fill: The value for the gaps in that field.
        data: How those fields are read.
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
        ConvergenceError: If no steady flow is found.
    """
    problem = sphere_problem(reynolds, resolution, half, **flow_keys(locals()))
    return linearize(problem, sensors, actuators, backends=backends, progress=progress)


def sphere_mesh(unknowns: float, half: bool) -> Mesh:
    """A mesh with about that many. With ``half``, it ends at the plane z = 0."""
    reach, layers, steps = _counts(unknowns * (1 + half) / _PER_POINT)
    lattice, faces = _cube(reach)
    sphere = _on_sphere(lattice / reach, faces)
    is_back = (lattice[faces, 0] == reach).all(axis=1)

    # Every point has a label: its place on the lattice, its step along the core, and its layer.
    def labels(corners: Array, step: Array | int, layer: Array | int) -> Array:
        return np.stack(np.broadcast_arrays(corners, step, layer), axis=-1)

    along = np.arange(steps)[:, None, None]
    core = _tetrahedra(labels(faces[is_back], along, 0), labels(faces[is_back], along + 1, 0))
    sides = core[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    across = lattice[sides[..., 0], 1:]
    tube = sides[(np.abs(across.sum(axis=1)) == 3 * reach).any(axis=1)]
    skin = np.vstack([labels(faces[~is_back], 0, 0), tube])
    outwards = np.arange(layers)[:, None, None, None] * [0, 0, 1]
    cells = np.vstack([core, _tetrahedra(skin + outwards, skin + outwards + [0, 0, 1])])
    if half:
        cells = cells[lattice[cells[..., 0], 2].min(axis=1) >= 0]
    known, numbers = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
    corner, step, layer = known.T
    points = _placed(lattice[corner] / reach, sphere[corner], step / steps, layer / layers)
    mesh = Mesh.from_cells(points, numbers.reshape(-1, 4))

    facet_nodes = mesh.exterior.nodes[:, :3]
    is_on = {
        "sphere": (step == 0) & (layer == 0),
        "inlet": (layer == layers) & (lattice[corner, 0] == -reach),
        "outlet": step == steps,
        "symmetry": (lattice[corner, 2] == 0) & half,
    }
    masks = {name: mask[facet_nodes].all(axis=1) for name, mask in is_on.items() if mask.any()}
    masks["sides"] = ~np.any([*masks.values()], axis=0)
    return Mesh(mesh.points, mesh.cells, {name: facet_nodes[mask] for name, mask in masks.items()})


def _counts(points: float) -> tuple[int, int, int]:
    """Cells along half an edge of the cube, layers, and steps, for a whole mesh of those points."""
    in_cells = _STEPS + _LAYERS * (5 + 4 * _STEPS)
    edge = max(1.5, (points / in_cells) ** (1 / 3) - 0.5)
    reach, layers = round(edge / 2), max(2, round(_LAYERS * edge))
    around = (20 * reach**2 + 4 * reach + 1) * (layers + 1)
    section = (2 * reach + 1) ** 2 + 8 * reach * layers
    return reach, layers, max(2, round((points - around) / section))


def _tetrahedra(bottoms: Array, tops: Array) -> Array:
    """Of prisms. Two cut their common side alike if both list its corners in the same order."""
    prisms = np.concatenate([bottoms, tops], axis=-2)
    return prisms[..., [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]], :].reshape(-1, 4, 3)


def _cube(reach: int) -> tuple[Array, Array]:
    """The whole-numbered points on a cube of that half width, and triangles between them.

    A triangle's corners are in an order that mirroring in y or z does not change.
    """
    steps = np.arange(reach)
    corners = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]])
    quarter = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 1, 1, 2) + corners
    quarter = np.insert(quarter.reshape(-1, 3, 2), 0, reach, axis=2)
    octant = np.vstack([np.roll(quarter, turn, axis=2) for turn in range(3)])
    signs = 1 - 2 * np.indices((2, 2, 2)).reshape(3, -1).T
    lattice, numbers = np.unique(
        (signs[:, None, None] * octant).reshape(-1, 3), axis=0, return_inverse=True
    )
    triangles = numbers.reshape(-1, 3)
    x, y, z = np.moveaxis(lattice[triangles], -1, 0)
    return lattice, np.take_along_axis(triangles, np.lexsort((abs(z), abs(y), x)), axis=1)


def _on_sphere(cube: Array, triangles: Array) -> Array:
    """At even angles. The polyhedron has the sphere's volume, which removes most of its error."""
    points = np.tan(np.pi / 4 * cube)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cones = np.pad(points[triangles], ((0, 0), (1, 0), (0, 0)))
    return points * (np.pi / 6 / np.abs(signed_volumes(cones)).sum()) ** (1 / 3)


def _placed(cube: Array, sphere: Array, step: Array, layer: Array) -> Array:
    """The points of these places on the cube and the sphere. Steps and layers run from 0 to 1."""
    x = cube[:, 0]
    behind = _graded(step, DOWNSTREAM, _NEAR_WAKE)
    widening = 1 + (_CORE * 2 * np.sqrt(2) - 1) * np.tanh(2 * DOWNSTREAM * behind)
    inner = np.column_stack([sphere[:, 0], sphere[:, 1:] * widening[:, None]])
    outer = np.column_stack([np.where(x < 0, UPSTREAM * x, x), SIDE * cube[:, 1:]])
    for points in (inner, outer):
        points[:, 0] += behind * (DOWNSTREAM - points[:, 0])
    # In the wake the shear layer is thicker than on the wall.
    near = _NEAR_WALL * (1 + np.tanh(DOWNSTREAM * behind))
    shares = _graded(layer, np.linalg.norm(outer - inner, axis=1).clip(near), near)
    return inner + shares[:, None] * (outer - inner)


def _graded(even: Array, length: Array | float, near: Array | float) -> Array:
    """Shares of a length, whose spacing grows in proportion to the distance plus ``near``."""
    return np.expm1(even * np.log1p(length / near)) * near / length
