"""The mesh of an open flow in a larger domain: the same cells, with layers of new ones outside.

A boundary moves if it only cuts the fluid off. It ends twice as far from the middle of the mesh,
and the boundaries that it meets grow longer. Since no cell of the given mesh changes, a difference
in a result is due to the domain alone.
"""

from collections.abc import Collection, Mapping

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError
from h2flow.mesh._boundaries import Boundary, Condition, assign
from h2flow.mesh._exterior import CORNER, STRAIGHT
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._refinement import named

_GROWTH = 1.2  # Of each layer's thickness over that of the one before.
_FEWEST = 4  # Layers. Otherwise they are so few that they at most double the mesh's points.
_SAMPLED = 100  # The facets of a boundary that are tested for lying on the mesh's convex hull.


def extended(
    mesh: Mesh, conditions: Mapping[str, Condition], kept: Collection[str] = ()
) -> tuple[Mesh, dict[str, Condition], list[str]]:
    """The larger mesh, its conditions, and the names of the boundaries that have moved.

    Those in ``kept`` stay. An ``InputError`` says why a flow has no larger domain.
    """
    mesh, conditions = named(mesh, conditions)
    boundaries, exterior = assign(mesh, conditions), mesh.exterior
    if all(condition.type != "outflow" for condition in conditions.values()):
        raise InputError("The flow has no outflow, so its domain is not cut from a larger one.")
    owners = np.zeros(len(exterior.nodes), dtype=int)
    for number, boundary in enumerate(boundaries):
        owners[boundary.facets] = number
    moving = np.flatnonzero(_is_moving(mesh, boundaries, owners, kept))
    if not moving.size:
        raise InputError("No boundary can move: each is kept, is a wall, or is held by one.")

    pairs, shared, _ = exterior.joints(np.arange(len(owners)))
    is_moving = np.isin(pairs, moving)
    is_rim = is_moving.sum(axis=1) == 1
    sides, ridges = pairs[is_rim][~is_moving[is_rim]], shared[is_rim, : mesh.dimension - 1]
    centre, shifts = np.median(mesh.points, axis=0), np.zeros_like(mesh.points)
    for part in exterior.parts(moving):
        points = np.unique(exterior.nodes[part, : mesh.dimension])
        is_own = np.isin(ridges[:, 0], points)
        shifts[points] = _shifts(mesh, part, centre, sides[is_own], ridges[is_own])[points]
    shifts[mesh.girths[: len(shifts)] == 0, 1] = 0  # Not even rounding may leave an axis.
    corners = exterior.nodes[moving, : mesh.dimension]
    rises = np.einsum("fcd,fd->fc", shifts[corners], exterior.unit_normals[moving]).min(axis=1)
    if rises.min() <= 0:
        name, at = boundaries[owners[moving[rises.argmin()]]].name, corners[rises.argmin(), 0]
        raise InputError(f"The boundary '{name}' cannot move outwards at {place(mesh.points[at])}.")

    heights = mesh.dimension * mesh.volumes[exterior.cells[moving]] / exterior.sizes[moving]
    points = np.unique(corners)
    shares = _layers(np.quantile(heights / rises, 0.25), len(mesh.points) // len(points))
    # Each point's index in each layer. Neighbouring prisms split alike, and so do mirror images.
    index = np.tile(np.arange(len(mesh.points)), (len(shares) + 1, 1))
    index[1:, points] = len(mesh.points) + np.arange(index[1:, points].size).reshape(
        len(shares), -1
    )
    distances = np.linalg.norm(mesh.points - centre, axis=1)
    ranks = np.argsort(np.argsort((distances / distances.max()).round(9), kind="stable"))

    def swept(rows: Array) -> Array:
        rows = np.take_along_axis(rows, ranks[rows].argsort(axis=1), axis=1)
        low, high, width = index[:-1, rows], index[1:, rows], rows.shape[1]
        pieces = [np.concatenate([low[..., : k + 1], high[..., k:]], axis=2) for k in range(width)]
        return np.reshape(pieces, (-1, width + 1))

    facets = exterior.nodes[:, : mesh.dimension].copy()
    facets[moving] = index[-1, corners]
    rows = {
        boundary.name: np.vstack([facets[boundary.facets], swept(ridges[owners[sides] == number])])
        for number, boundary in enumerate(boundaries)
    }
    layers = mesh.points[points] + shares[:, None, None] * shifts[points]
    whole = Mesh.from_cells(
        np.vstack([mesh.points, *layers]), np.vstack([mesh.cells, swept(corners)])
    )
    larger = evolve(mesh, points=whole.points, cells=whole.cells, boundaries=rows)
    return larger, conditions, [boundaries[number].name for number in np.unique(owners[moving])]


def _is_moving(
    mesh: Mesh, boundaries: tuple[Boundary, ...], owners: Array, kept: Collection[str]
) -> Array:
    """Whether each facet only cuts the fluid off, which is judged between a boundary's corners."""
    exterior, is_moving = mesh.exterior, np.zeros(len(owners), dtype=bool)
    pairs, _, is_smooth = exterior.joints(np.arange(len(owners)))
    rim = mesh.points[np.unique(exterior.nodes[:, : mesh.dimension])]
    slack = STRAIGHT * np.ptp(rim, axis=0).max()
    for boundary in boundaries:
        own = boundary.condition
        if own.type not in ("inflow", "outflow", "slip") or boundary.name in kept:
            continue
        for part in exterior.parts(boundary.facets, smooth=True):
            is_own = np.isin(pairs, part)
            meets = is_own.sum(axis=1) == 1
            others = set(zip(owners[pairs[meets][~is_own[meets]]], is_smooth[meets], strict=True))
            some = part[:: 1 + len(part) // _SAMPLED]
            normals = exterior.unit_normals[some]
            beyond = (rim @ normals.T).max(axis=0) - np.sum(exterior.corners[some, 0] * normals, 1)
            is_held = any(
                _holds(boundaries[n].condition, own, smooth, mesh.dimension) for n, smooth in others
            )
            is_moving[part] = beyond.max() < slack and not is_held
    return is_moving


def _holds(other: Condition, own: Condition, is_smooth: bool, dimension: int) -> bool:
    """Whether it would be another flow if a boundary moved away along one that it meets."""
    if other.type == "wall":
        # Only the ends of a duct are free. Other inflows start a boundary layer, and slip beside a
        # wall is a plane of symmetry, or the floor ahead of a plate.
        is_developed = (  # Any swirl or shear but the duct's own would change along it.
            own.profile == "parabolic"
            and own.rotation == other.rotation
            and not any((own.velocity or ())[dimension:] + (other.velocity or ()))
        )
        return is_smooth or not (own.type == "outflow" or is_developed)
    is_sheared = own.type == other.type == "inflow" and own.velocity != other.velocity
    return is_sheared or other.profile == "parabolic" or bool(np.any(other.rotation))


def _shifts(mesh: Mesh, part: Array, centre: Array, sides: Array, ridges: Array) -> Array:
    """How far each point would move with a connected part, which meets ``sides`` at ``ridges``.

    A flat part moves along its normal. Any other is scaled about the centre, but for the affine
    correction that keeps its rim in the planes of the sides.
    """
    exterior, shifts = mesh.exterior, mesh.points - centre
    if exterior.is_flat(part):
        normal = exterior.normals[part].sum(axis=0)
        distance = (exterior.corners[part[0], 0] - centre) @ normal / (normal @ normal)
        return np.broadcast_to(distance * normal, shifts.shape)
    if not sides.size:
        return shifts
    rim, normals = np.unique(ridges), exterior.unit_normals[sides]
    barred = np.zeros((len(shifts), mesh.dimension, mesh.dimension))
    np.add.at(barred, ridges, (normals[:, :, None] * normals[:, None])[:, None])
    across = barred[rim] @ np.linalg.pinv(barred[rim], (1 - np.cos(CORNER)) / 4, hermitian=True)
    # For each side, the correction along its normal is an affine function of the position.
    places = (mesh.points - mesh.points[rim].mean(axis=0)) / np.ptp(mesh.points, axis=0).max()
    places = np.column_stack([np.ones(len(places)), places])
    terms = np.einsum("pij,pk->pijk", across, places[rim]).reshape(rim.size * mesh.dimension, -1)
    fit = np.linalg.lstsq(terms, (across @ shifts[rim, :, None]).ravel(), rcond=STRAIGHT)[0]
    shifts = shifts - places @ fit.reshape(mesh.dimension, -1).T
    shifts[rim] -= (across @ shifts[rim, :, None])[..., 0]
    return shifts


def _layers(first: float, most: int) -> Array:
    """Where each layer ends, as a share of the whole way. The first is about ``first`` thick."""
    count = np.log1p((_GROWTH - 1) / first) / np.log(_GROWTH)
    ends = _GROWTH ** np.linspace(0, count, 1 + max(_FEWEST, min(round(count), most))) - 1
    return np.asarray(ends[1:] / ends[-1])
