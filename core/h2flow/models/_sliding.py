"""Walls that move within themselves, so that no fluid crosses them.

The mesh stays where it is. So a wall can only slide along itself, as a belt does, or turn about an
axis of its own, as a circle does. ``facets`` are rows of ``mesh.exterior``, and a velocity has a
row for each node of the mesh.
"""

from collections.abc import Sequence

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh import CORNER, ROUNDING, Boundary, Mesh, place, span

#: By dimension, how far a facet of a curved wall may tilt from it, as a share of the largest angle
#: between two facets. Those of a surface tilt at random, so they average out around a point.
_TILT = {2: 0.5, 3: 0.25}
_ACROSS = 0.7  # A velocity with this share along a facet's normal points through it, on any mesh.
_LOPSIDED = 0.03  # A plane wall whose centroid is this share of its width off its middle.


def spin(mesh: Mesh, facets: Array, rate: float | Sequence[float], centre: Array) -> Array:
    """The velocity at each facet's nodes, for an angular velocity: a vector, or one about z."""
    return _turned(rate, mesh.nodes[mesh.exterior.nodes[facets]] - centre)


def centroid(mesh: Mesh, facets: Array) -> Array:
    return np.asarray(
        np.average(mesh.exterior.corners[facets].mean(axis=1), 0, mesh.exterior.sizes[facets])
    )


def sliding(
    mesh: Mesh,
    name: str,
    facets: Array,
    rate: float | Sequence[float],
    shift: Sequence[float] | None = None,
) -> Array:
    """The velocity of walls that turn, each connected one about its own centre.

    It is refused under this ``name`` if, added to ``shift``, it carries fluid through them.
    """
    turning, may_curve = np.zeros_like(mesh.nodes), mesh.dimension == 3 or bool(np.any(rate))
    for part in mesh.exterior.parts(facets):
        if np.any(rate):
            turning[mesh.exterior.nodes[part]] = spin(
                mesh, part, rate, _centre(mesh, name, part, rate)
            )
        motion = turning[mesh.exterior.nodes[part]] + (shift or 0.0)
        share, at = _crossing(mesh, part, motion, may_curve=may_curve)
        if not share:
            continue
        remedy = 'Give a velocity along the wall, or make it a boundary of type "inflow".'
        if not any(shift or ()):
            shape = "an arc of a circle" if mesh.dimension == 2 else "round about that axis"
            remedy = f"The mesh stays in place, so each connected part must be {shape}."
        raise InputError(
            f"{name} would carry fluid through the wall: at {place(at)}, {share:.0%} of its top "
            f"speed is along the normal. {remedy}"
        )
    return turning


def stopped_at_corners(mesh: Mesh, boundaries: Sequence[Boundary], velocity: Array) -> Array:
    """With the fluid at rest where one wall's velocity points through another, or a slip wall."""
    facets = facets_of(boundaries, "wall", "slip")
    nodes = mesh.exterior.nodes[facets]
    across = np.einsum("fnd,fd->fn", velocity[nodes], mesh.exterior.unit_normals[facets])
    is_through = np.abs(across) > _ACROSS * np.linalg.norm(velocity[nodes], axis=2)
    seams = np.concatenate(
        [mesh.exterior.border(boundary.facets).ravel() for boundary in boundaries]
    )
    stopped = velocity.copy()
    stopped[np.intersect1d(nodes[is_through], seams)] = 0
    return stopped


def facets_of(boundaries: Sequence[Boundary], *types: str) -> Array:
    """The facets of the boundaries of these types."""
    chosen = (boundary.facets for boundary in boundaries if boundary.condition.type in types)
    return np.concatenate([np.zeros(0, dtype=int), *chosen])


def sealed(mesh: Mesh, facets: Array, velocity: Array) -> Array:
    """With the normal velocities, at the middles of edges, that cancel the flux through facets.

    In a plane each edge is then tight. Faces share their middle nodes, so on tetrahedra each
    connected part is tight as a whole, and the faces that leak the most are changed the most.
    """
    exterior, velocity = mesh.exterior, velocity.copy()
    if not (leaks := exterior.outflows(velocity, facets)).any():
        return velocity
    if mesh.dimension == 2:
        speeds = leaks / exterior.sizes[facets] / mesh.simplex.facet.means[-1]
        velocity[exterior.nodes[facets, -1]] -= speeds[:, None] * exterior.unit_normals[facets]
        return velocity
    for part in exterior.parts(facets):
        leaks, change = exterior.outflows(velocity, part), np.zeros_like(velocity)
        outward = np.abs(leaks / exterior.sizes[part])[:, None] * exterior.unit_normals[part]
        np.add.at(change, exterior.nodes[part, 3:], outward[:, None])
        change[exterior.border(part)] = 0
        if (effect := exterior.outflows(change, part).sum()) > 0:
            velocity -= change * (leaks.sum() / effect)
    return velocity


def _turned(rate: float | Sequence[float], arms: Array) -> Array:
    dimension = arms.shape[-1]
    arms = np.concatenate([arms, np.zeros((*arms.shape[:-1], 3 - dimension))], axis=-1)
    return np.cross(np.multiply(rate, 1 if np.ndim(rate) else [0, 0, 1]), arms)[..., :dimension]


def _centre(mesh: Mesh, name: str, facets: Array, rate: float | Sequence[float]) -> Array:
    """The point about which a rotation carries the least fluid through one connected wall.

    That is the centre of any polygon whose corners lie on a circle. A plane wall that turns within
    its plane is tight about every point, and takes its centroid.
    """
    start, roots = centroid(mesh, facets), np.sqrt(mesh.exterior.sizes[facets])[:, None]
    levers = roots * _turned(rate, mesh.exterior.unit_normals[facets])
    if np.linalg.norm(levers) > ROUNDING * np.linalg.norm(rate) * np.linalg.norm(roots):
        arms = mesh.exterior.corners[facets].mean(axis=1) - start
        return start + np.linalg.lstsq(levers, np.sum(levers * arms, axis=1), rcond=ROUNDING)[0]
    arms = mesh.points[mesh.exterior.border(facets)[:, 0]] - start
    reaches = arms @ arms[:: 1 + len(arms) // 100].T
    if (np.abs(reaches.max(0) + reaches.min(0)) > 2 * _LOPSIDED * np.ptp(reaches, axis=0)).any():
        raise InputError(
            f"{name} turns a plane wall with no evident centre, in the box {span(arms + start)}. "
            "Turn the whole disc, or the disc together with the round wall that it joins."
        )
    return start


def _crossing(mesh: Mesh, facets: Array, motion: Array, *, may_curve: bool) -> tuple[float, Array]:
    """The share of the top speed that crosses a wall, and where. It is 0 if the mesh explains it.

    ``motion`` is the velocity at each facet's nodes.
    """
    corners, normals = (
        mesh.exterior.nodes[facets, : mesh.dimension],
        mesh.exterior.unit_normals[facets],
    )
    speed = np.linalg.norm(motion, axis=2).max()
    shares = np.einsum("fnd,fd->fn", motion[:, : mesh.dimension], normals) / speed
    if np.abs(shares).max() > _ACROSS:
        return float(np.abs(shares).max()), mesh.points[corners.flat[np.abs(shares).argmax()]]
    points, owners = np.unique(corners.ravel(), return_inverse=True)
    sizes = np.repeat(mesh.exterior.sizes[facets], mesh.dimension)
    means = np.repeat(shares.mean(axis=1), mesh.dimension)
    around = np.abs(np.bincount(owners, sizes * means) / np.bincount(owners, sizes))
    bends = np.arccos(normals[mesh.exterior.joints(facets)[0]].prod(axis=1).sum(axis=1).clip(-1, 1))
    tilt = _TILT[mesh.dimension] * bends[bends < 2 * CORNER].max(initial=0)
    is_explained = around.max() <= ROUNDING + tilt * may_curve
    return 0.0 if is_explained else float(around.max()), mesh.points[points[around.argmax()]]
