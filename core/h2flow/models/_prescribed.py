"""The velocities that inflows and moving walls prescribe. No fluid crosses a wall.

The mesh stays where it is. So a wall can only slide along itself, as a belt does, or turn about an
axis of its own, as a circle does. ``facets`` are rows of ``mesh.exterior``, and a velocity has a
row for each node of the mesh.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError
from h2flow.mesh import CORNER, ROUNDING, STRAIGHT, Boundary, Mesh, place, span

ALIGNED = 1e-12  # A tangent's component below this is rounding: the wall lies along an axis.
_FULL_DISC = 0.89  # The least share of its circle that a mesh of a disc fills: an octagon's.

#: By dimension, how far a facet of a curved wall may tilt from it, as a share of the largest angle
#: between two facets. Those of a surface tilt at random, so they average out around a point.
_TILT = {2: 0.5, 3: 0.25}
_ACROSS = 0.7  # A velocity with this share along a facet's normal points through it, on any mesh.
_LOPSIDED = 0.03  # A plane wall whose centroid is this share of its width off its middle.


def prescribed_velocity(
    mesh: Mesh, given: Sequence[Boundary], boundaries: Sequence[Boundary], *, is_tight: bool = True
) -> Array:
    """The velocity that some of the ``boundaries`` give each node. See ``FlowProblem.is_tight``.

    On triangles it has a w if the flow is axisymmetric, or if any of the boundaries has one.
    """
    has_w = mesh.is_axisymmetric or any(any((b.condition.velocity or ())[2:]) for b in boundaries)
    whole = np.zeros((len(mesh.nodes), 3 if has_w else mesh.dimension))
    velocity, planar = whole[:, : mesh.dimension], {b: _in_plane(mesh, b) for b in boundaries}
    on_slip = is_on(mesh, boundaries, "slip")
    # At a shared node the last one wins. Walls at rest come last, so nothing leaks through them.
    for boundary in sorted(
        given, key=lambda b: (b.condition.type == "wall", not b.condition.moves)
    ):
        condition, facets = boundary.condition, boundary.facets
        nodes = mesh.exterior.nodes[facets]
        shape = np.ones(len(mesh.nodes))
        if condition.profile == "parabolic":
            for part in mesh.exterior.parts(facets, smooth=True):
                shape[mesh.exterior.nodes[part]] = _parabolic(mesh, boundary.name, part, on_slip)
        whole[nodes] = shape[nodes, None] * widened(condition.velocity or (), whole.shape[1])
        if mesh.is_axisymmetric:
            whole[nodes, 2] += condition.rotation * mesh.nodes[nodes, 1]
        if not is_tight:
            velocity[nodes] += spin(mesh, facets, condition.rotation, centroid(mesh, facets))
        elif condition.type == "wall" and planar[boundary].condition.moves:
            velocity[nodes] += _turning(mesh, planar[boundary], [*planar.values()])[nodes]
    if not is_tight:
        return whole
    whole[mesh.girths == 0, 1:] = 0
    on_wall = is_on(mesh, given, "wall")
    velocity[on_wall] = stopped_at_corners(mesh, boundaries, velocity)[on_wall]
    velocity[:] = sealed(mesh, facets_of([b for b in given if b.condition.moves], "wall"), velocity)
    return whole


def widened(values: Any, count: int, fill: float = 0.0) -> Array:
    """Vectors along the last axis, cut or filled up to this many components."""
    values = np.asarray(values)[..., :count]
    missing = np.full((*values.shape[:-1], count - values.shape[-1]), fill)
    return np.concatenate([values, missing], axis=-1)


def fluxes(mesh: Mesh, velocity: Array) -> Array:
    """Nodal values whose flux through the facets is the volume that this velocity carries."""
    return velocity[:, : mesh.dimension] * mesh.girths[:, None]


def _in_plane(mesh: Mesh, boundary: Boundary) -> Boundary:
    """Without its motion along the span or round the axis, which carries no fluid through it."""
    given = boundary.condition
    velocity = given.velocity and given.velocity[: mesh.dimension]
    rotation = 0 if mesh.is_axisymmetric else given.rotation
    return evolve(boundary, condition=evolve(given, velocity=velocity, rotation=rotation))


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
    key = f"boundaries.{wall.name}.{'velocity' if any(condition.velocity or ()) else 'rotation'}"
    error = partial(InputError.about, key)
    return sliding(mesh, error, np.concatenate(bodies), condition.rotation, condition.velocity)


def _parabolic(mesh: Mesh, name: str, facets: Array, on_slip: Array) -> Array:
    """The profile of peak 1 at the nodes of a straight line, a rectangle or a disc."""
    if not mesh.exterior.is_flat(facets):
        flat = "straight" if mesh.dimension == 2 else "plane"
        raise InputError.about(
            f"boundaries.{name}", f"is curved, but a parabolic profile needs a {flat} boundary."
        )
    at = mesh.nodes[mesh.exterior.nodes[facets]]
    if not mesh.girths[mesh.exterior.nodes[facets]].all():  # A disc, with its peak on the axis.
        return 1 - (at[..., 1] / at[..., 1].max()) ** 2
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
        raise InputError.about(
            f"boundaries.{name}",
            "is neither a rectangle nor a disc, which a parabolic profile needs "
            "on tetrahedra. Give a uniform inflow further upstream, or supply the base flow.",
        )
    return 1 - np.sum((at - middle - fit[0][:2]) ** 2, axis=2) / radii.max() ** 2


def _parabola(along: Array) -> Array:
    along = (along - along.min()) / np.ptp(along)
    return 4 * along * (1 - along)


def spin(mesh: Mesh, facets: Array, rate: float | Sequence[float], centre: Array) -> Array:
    """The velocity at each facet's nodes, for an angular velocity: a vector, or one about z."""
    return _turned(rate, mesh.nodes[mesh.exterior.nodes[facets]] - centre)


def centroid(mesh: Mesh, facets: Array) -> Array:
    centres = mesh.exterior.corners[facets].mean(axis=1)
    return np.asarray(np.average(centres, 0, mesh.exterior.sizes[facets]))


def sliding(
    mesh: Mesh,
    error: Callable[[str], InputError],
    facets: Array,
    rate: float | Sequence[float],
    shift: Sequence[float] | None = None,
) -> Array:
    """The velocity of walls that turn, each connected one about its own centre.

    It is refused, as ``error(statement)``, if with ``shift`` it carries fluid through them.
    """
    turning, may_curve = np.zeros_like(mesh.nodes), mesh.dimension == 3 or bool(np.any(rate))
    for part in mesh.exterior.parts(facets):
        nodes = mesh.exterior.nodes[part]
        if np.any(rate):
            turning[nodes] = spin(mesh, part, rate, _centre(mesh, error, part, rate))
        motion = turning[nodes] + (shift or 0.0)
        share, at = _crossing(mesh, part, motion, may_curve=may_curve)
        if not share:
            continue
        remedy = 'Give a velocity along the wall, or make it a boundary of type "inflow".'
        if not any(shift or ()):
            shape = "an arc of a circle" if mesh.dimension == 2 else "round about that axis"
            remedy = f"The mesh stays in place, so each connected part must be {shape}."
        raise error(
            f"would carry fluid through the wall: at {place(at)}, {share:.0%} of its top "
            f"speed is along the normal. {remedy}"
        )
    return turning


def stopped_at_corners(mesh: Mesh, boundaries: Sequence[Boundary], velocity: Array) -> Array:
    """With the fluid at rest where one wall's velocity points through another, or a slip wall."""
    facets = facets_of(boundaries, "wall", "slip")
    nodes = mesh.exterior.nodes[facets]
    across = np.einsum("fnd,fd->fn", velocity[nodes], mesh.exterior.unit_normals[facets])
    is_through = np.abs(across) > _ACROSS * np.linalg.norm(velocity[nodes], axis=2)
    seams = np.vstack([mesh.exterior.border(boundary.facets) for boundary in boundaries])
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
    if not (leaks := exterior.outflows(fluxes(mesh, velocity), facets)).any():
        return velocity
    if mesh.dimension == 2:
        speeds = leaks / exterior.sizes[facets] / mesh.simplex.facet.means[-1]
        speeds /= mesh.girths[exterior.nodes[facets, -1]]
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


def _centre(
    mesh: Mesh, error: Callable[[str], InputError], facets: Array, rate: float | Sequence[float]
) -> Array:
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
        raise error(
            f"turns a plane wall with no evident centre, in the box {span(arms + start)}. "
            "Turn the whole disc, or the disc together with the round wall that it joins."
        )
    return start


def _crossing(mesh: Mesh, facets: Array, motion: Array, *, may_curve: bool) -> tuple[float, Array]:
    """The share of the top speed that crosses a wall, and where. It is 0 if the mesh explains it.

    ``motion`` is the velocity at each facet's nodes.
    """
    corners = mesh.exterior.nodes[facets, : mesh.dimension]
    normals = mesh.exterior.unit_normals[facets]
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


def tangent_of(mesh: Mesh, edges: Array) -> Array:
    """The unit tangent of edges in one line, with its larger component positive."""
    total = (mesh.exterior.normals[edges] @ [1, 1j]).sum()
    total = total / abs(total)
    tangent = np.array([-total.imag, total.real])
    tangent[np.abs(tangent) < ALIGNED] = 0
    return tangent * np.sign(tangent[np.abs(tangent).argmax()])
