"""The velocities that inflows and moving walls prescribe."""

from collections.abc import Sequence

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh._boundaries import Boundary
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._pieces import STRAIGHT, border, is_flat, smooth_parts
from h2flow.models._slip import tangent_of

_FULL_DISC = 0.89  # The least share of its circle that a mesh of a disc fills: an octagon's.


def prescribed_velocity(
    mesh: Mesh, given: Sequence[Boundary], boundaries: Sequence[Boundary]
) -> tuple[Array, Array]:
    """The velocity that some of the ``boundaries`` give each node, and which nodes get one."""
    velocity, fixed = np.zeros_like(mesh.nodes), np.zeros(len(mesh.nodes), dtype=bool)
    on_slip = np.zeros_like(fixed)
    for boundary in boundaries:
        on_slip[mesh._rim[boundary.facets]] |= boundary.condition.type == "slip"
    # At a shared node the last one wins. Walls at rest come last, so nothing leaks through them.
    for boundary in sorted(
        given, key=lambda b: (b.condition.type == "wall", not b.condition.moves)
    ):
        condition, nodes = boundary.condition, mesh._rim[boundary.facets]
        shape = np.ones(len(fixed))
        if condition.profile == "parabolic":
            for part in smooth_parts(mesh, boundary.facets):
                shape[mesh._rim[part]] = _parabolic(mesh, boundary.name, part, on_slip)
        spin = rigid_rotation(mesh, boundary.facets, condition.rotation)
        velocity[nodes] = shape[nodes, None] * (condition.velocity or 0.0) + spin
        fixed[nodes] = True
    return velocity, fixed


def rigid_rotation(mesh: Mesh, facets: Array, rate: float | Sequence[float]) -> Array:
    """The velocity at each facet's nodes, as they turn about their centre.

    The angular velocity is a vector, or one number for a rotation about z.
    """
    middles = mesh._rim_corners[facets].mean(axis=1)
    arms = mesh.nodes[mesh._rim[facets]] - np.average(middles, 0, mesh._rim_sizes[facets])
    arms = np.pad(arms, ((0, 0), (0, 0), (0, 3 - mesh.dimension)))
    vector = np.multiply(rate, 1 if np.ndim(rate) else [0, 0, 1])
    return np.cross(vector, arms)[..., : mesh.dimension]


def _parabolic(mesh: Mesh, name: str, facets: Array, on_slip: Array) -> Array:
    """The profile of peak 1 at the nodes of a straight line, a rectangle or a disc."""
    if not is_flat(mesh, facets):
        flat = "straight" if mesh.dimension == 2 else "plane"
        raise InputError(
            f"boundaries.{name} is curved, but a parabolic profile needs a {flat} boundary."
        )
    at = mesh.nodes[mesh._rim[facets]]
    if mesh.dimension == 2:
        return _parabola(at @ tangent_of(mesh, facets))
    outline, area = border(mesh, facets), mesh._rim_sizes[facets].sum()
    sides = np.diff(mesh.points[outline[:, :2]], axis=1)[:, 0]
    first = sides[np.linalg.norm(sides, axis=1).argmax()]
    axes = np.array([first, np.cross(mesh._rim_normals[facets].sum(axis=0), first)])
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
