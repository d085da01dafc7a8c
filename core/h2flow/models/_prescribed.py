"""The velocities that inflows and moving walls prescribe."""

from collections.abc import Sequence

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh import STRAIGHT, Boundary, Mesh
from h2flow.models._sliding import centroid, facets_of, sealed, sliding, spin, stopped_at_corners
from h2flow.models._slip import tangent_of

_FULL_DISC = 0.89  # The least share of its circle that a mesh of a disc fills: an octagon's.


def prescribed_velocity(
    mesh: Mesh, given: Sequence[Boundary], boundaries: Sequence[Boundary], *, is_tight: bool = True
) -> Array:
    """The velocity that some of the ``boundaries`` give each node. See ``FlowProblem.is_tight``."""
    velocity = np.zeros_like(mesh.nodes)
    on_slip = is_on(mesh, boundaries, "slip")
    # At a shared node the last one wins. Walls at rest come last, so nothing leaks through them.
    for boundary in sorted(
        given, key=lambda b: (b.condition.type == "wall", not b.condition.moves)
    ):
        condition, facets, nodes = (
            boundary.condition,
            boundary.facets,
            mesh.exterior.nodes[boundary.facets],
        )
        shape = np.ones(len(mesh.nodes))
        if condition.profile == "parabolic":
            for part in mesh.exterior.parts(facets, smooth=True):
                shape[mesh.exterior.nodes[part]] = _parabolic(mesh, boundary.name, part, on_slip)
        velocity[nodes] = shape[nodes, None] * (condition.velocity or 0.0)
        if not is_tight:
            velocity[nodes] += spin(mesh, facets, condition.rotation, centroid(mesh, facets))
        elif condition.type == "wall" and condition.moves:
            velocity[nodes] += _turning(mesh, boundary, boundaries)[nodes]
    if not is_tight:
        return velocity
    on_wall = is_on(mesh, given, "wall")
    velocity[on_wall] = stopped_at_corners(mesh, boundaries, velocity)[on_wall]
    return sealed(mesh, facets_of([b for b in given if b.condition.moves], "wall"), velocity)


def is_on(mesh: Mesh, boundaries: Sequence[Boundary], *types: str) -> Array:
    """Whether each node lies on a boundary of one of these types."""
    nodes = mesh.exterior.nodes[facets_of(boundaries, *types)]
    return np.bincount(nodes.ravel(), minlength=len(mesh.nodes)) > 0


def _turning(mesh: Mesh, wall: Boundary, boundaries: Sequence[Boundary]) -> Array:
    """The velocity of a wall's rotation. Walls that move alike and touch are one body."""

    def motion(boundary: Boundary) -> tuple[float, ...]:
        rate, shift = boundary.condition.rotation, boundary.condition.velocity
        rates = rate if isinstance(rate, tuple) else (0, 0, rate)
        return *rates, *(shift or (0,) * mesh.dimension)

    alike = facets_of([other for other in boundaries if motion(other) == motion(wall)], "wall")
    bodies = [part for part in mesh.exterior.parts(alike) if np.isin(part, wall.facets).any()]
    condition = wall.condition
    name = f"boundaries.{wall.name}.{'velocity' if any(condition.velocity or ()) else 'rotation'}"
    return sliding(mesh, name, np.concatenate(bodies), condition.rotation, condition.velocity)


def _parabolic(mesh: Mesh, name: str, facets: Array, on_slip: Array) -> Array:
    """The profile of peak 1 at the nodes of a straight line, a rectangle or a disc."""
    if not mesh.exterior.is_flat(facets):
        flat = "straight" if mesh.dimension == 2 else "plane"
        raise InputError(
            f"boundaries.{name} is curved, but a parabolic profile needs a {flat} boundary."
        )
    at = mesh.nodes[mesh.exterior.nodes[facets]]
    if mesh.dimension == 2:
        return _parabola(at @ tangent_of(mesh, facets))
    outline, area = mesh.exterior.border(facets), mesh.exterior.sizes[facets].sum()
    sides = np.diff(mesh.points[outline[:, :2]], axis=1)[:, 0]
    first = sides[np.linalg.norm(sides, axis=1).argmax()]
    axes = np.array([first, np.cross(mesh.exterior.normals[facets].sum(axis=0), first)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    at, sides = at @ axes.T, np.abs(sides @ axes.T)
    is_square = (sides.min(axis=1) <= 2 * STRAIGHT * sides.max(axis=1)).all()
    if is_square and area >= (1 - STRAIGHT) * np.ptp(at, axis=(0, 1)).prod():
        # Between two slip walls the flow is that of a plane channel, the same all the way across.
        slides = [on_slip[outline[sides.argmin(axis=1) == axis, -1]].all() for axis in (0, 1)]
        across = [axis for axis in (0, 1) if all(slides) or not slides[axis]]
        return np.prod([_parabola(at[..., axis]) for axis in across], axis=0)
    middle = at.mean(axis=(0, 1))
    ring = mesh.points[outline[:, 0]] @ axes.T - middle
    fit = np.linalg.lstsq(np.c_[2 * ring, np.ones(len(ring))], np.sum(ring**2, axis=1), rcond=None)
    radii = np.linalg.norm(ring - fit[0][:2], axis=1)
    if np.ptp(radii) > STRAIGHT * radii.max() or area < _FULL_DISC * np.pi * radii.min() ** 2:
        raise InputError(
            f"boundaries.{name} is neither a rectangle nor a disc, which a parabolic profile needs "
            "on tetrahedra. Give a uniform inflow further upstream, or supply the base flow."
        )
    return 1 - np.sum((at - middle - fit[0][:2]) ** 2, axis=2) / radii.max() ** 2


def _parabola(along: Array) -> Array:
    along = (along - along.min()) / np.ptp(along)
    return 4 * along * (1 - along)
