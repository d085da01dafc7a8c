"""The unknowns that the boundary conditions leave free, and how the fluid moves along slip walls.

The mesh holds a curved slip wall only as a polygon or a polyhedron. The fluid follows the curve's
tangent at a polygon's points, and no fluid crosses any edge. Both hold for the true flow, so the
error is that of the polygon itself: the square of the edges' length. ``edges`` and ``facets`` are
rows of ``mesh.exterior``, and matrices act on the velocity and the pressure at all nodes.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh import (
    CORNER,
    Boundary,
    Mesh,
    assemble,
    component_labels,
    place,
    scatter,
    shape_gradients,
)
from h2flow.models._prescribed import ALIGNED, facets_of, fluxes, is_on, sealed, tangent_of

#: Two unit normals that meet at a corner span their second direction by at least twice this.
_SPANNED = (1 - np.cos(CORNER)) / 2


@frozen(eq=False)
class Space:
    """``[u, v, p]`` at all nodes is ``lift + basis @ state``.

    A state holds the free u, then the free v, then p, each in the mesh's order. On a slip wall
    the tangential velocity takes the place of its larger component. With no outflow, the pressure
    at the first point is 0 and is left out. ``velocities`` counts the u and v. Any w comes after v,
    at the nodes and in a state. Periodic twins share one unknown.

    The basis is orthonormal, except along a slip curve. ``shear`` is what a curved slip wall adds
    to the stiffness matrix on all nodes.
    """

    basis: Sparse
    lift: Array
    velocities: int
    shear: Sparse

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])


def free_space(
    mesh: Mesh,
    boundaries: Sequence[Boundary],
    twins: Array,
    given: Array,
    *,
    flow: Array | None = None,
    wavenumber: float = 0.0,
    is_tight: bool = True,
) -> Space:
    """The free unknowns and the prescribed velocities that these boundary conditions give.

    Those velocities are the ``given`` ones, or else those of a supplied ``flow``. Both have a row
    for each node and a column for each component. ``twins`` is as ``periodicity`` gives it. The
    pressure of a wave has no free constant, since its variation along the span is a force.
    """
    (n, count), split = given.shape, given.size
    slip, on_slip = facets_of(boundaries, "slip"), is_on(mesh, boundaries, "slip")
    frames = np.tile(np.eye(count), (n, 1, 1))  # w slides along a slip wall, also at its corners.
    in_plane = frames[:, : mesh.dimension, : mesh.dimension]
    in_plane[:], curved = _slip_frames(mesh, slip, on_slip)
    frames[is_given := is_on(mesh, boundaries, "inflow", "wall")] = 0
    if (on_axis := mesh.girths == 0).any():
        frames[on_axis] = _axis_frames(frames[on_axis], wavenumber)
    # Of periodic twins, the least free decides for all. Of two walls, the slower does.
    order = np.lexsort((np.abs(given).sum(axis=1), frames.any(axis=2).sum(axis=1), twins))
    deciding = order[np.searchsorted(twins[order], twins)]
    frames[:], given = frames[deciding], given[deciding]
    moves = np.asarray(in_plane.any(axis=(1, 2)))
    lift = np.concatenate([*given.T, np.zeros(len(mesh.points))])
    seal = _without_leaks(mesh, curved, len(lift)) if curved.size and mesh.dimension == 2 else None
    lift = lift if seal is None else seal @ lift
    velocity = lift[: mesh.nodes.size].reshape(-1, n).T
    if is_tight:  # Where a slip wall ends, its nodes may have a velocity that is not along it.
        velocity[:] = sealed(mesh, slip, velocity)
    closed = not (wavenumber or facets_of(boundaries, "outflow").size)
    if closed and flow is None:
        _check_balance(mesh, fluxes(mesh, velocity))
    elif flow is None and not (wavenumber or is_given.any()) and moves.all():
        raise InputError.about(
            "boundaries", "has no inflow and no wall, so nothing determines the flow."
        )

    nodes, places, components = np.nonzero(frames)
    points = np.flatnonzero(twins[: len(mesh.points)] >= closed)
    rows = np.append(nodes + n * components, split + points)
    slots = np.append(twins[nodes] + n * places, split + twins[points])
    values = np.append(frames[nodes, places, components], np.ones(points.size))
    values /= np.sqrt(np.bincount(twins)[twins[np.append(nodes, points)]])
    kept, columns = np.unique(slots, return_inverse=True)
    basis = sparse.csr_array((values, (rows, columns)), shape=(len(lift), kept.size))
    basis = basis if seal is None else sparse.csr_array(seal @ basis)
    basis.eliminate_zeros()
    if not wavenumber:  # Only then must the velocities in the plane meet every pressure.
        if np.sum(kept < mesh.nodes.size) <= np.sum(kept >= split):
            raise InputError("the mesh is too coarse: its boundary conditions leave no free flow.")
        _check_pressures(mesh, moves, twins)
    if flow is not None:
        lift[: flow.size] = flow.T.ravel()
        lift -= basis @ (basis.T @ lift)
    shear = _shear_term(mesh, curved, on_slip & moves, len(lift))
    if mesh.is_axisymmetric:
        shear += _swirl_shear(mesh, slip, ~is_given, len(lift))
    return Space(basis, lift, int(np.sum(kept < split)), shear)


def _axis_frames(frames: Array, wavenumber: float) -> Array:
    """What is left of these frames where the velocity must be the same from every angle.

    That is a flow along the axis for m = 0, one across it for m = 1 or -1, and none for any other.
    """
    left = np.zeros_like(frames)
    if not wavenumber:
        left[frames[:, 0, 0] * frames[:, 1, 1] == 1, 0, 0] = 1
    elif abs(wavenumber) == 1:  # A slip wall allows that if it has no tip there.
        left[np.abs(frames[:, 1, 1]) > np.cos(CORNER / 2), 1] = [
            0,
            0.5**0.5,
            -wavenumber * 0.5**0.5,
        ]
    return left


def _check_pressures(mesh: Mesh, moves: Array, twins: Array) -> None:
    """Refuse a point whose pressure acts on nothing, as in a corner that one tetrahedron fills."""
    acts = np.zeros(len(mesh.points), dtype=bool)
    acts[twins[mesh.cells[moves[mesh.cell_nodes].any(axis=1)]]] = True
    if not (acts := acts[twins[: len(acts)]]).all():
        raise InputError(
            f"the mesh is too coarse at {place(mesh.points[acts.argmin()])}: every node of the "
            "cells there has a prescribed velocity, so nothing determines the pressure. Refine it "
            "there."
        )


def _check_balance(mesh: Mesh, velocity: Array) -> None:
    """Refuse boundary velocities with a net flux, in a domain that has no outflow.

    Fixing the pressure at one point drops that point's continuity equation. A net flux would then
    go unnoticed, as a source or sink there.
    """
    if not mesh.exterior.is_balanced(velocity):
        net = mesh.exterior.inflow_rate(velocity)
        raise InputError.about(
            "boundaries",
            f"has no outflow, but its velocities bring a net flux of {net:.3g} into "
            "the domain. Make one boundary an outflow.",
        )


def _slip_frames(mesh: Mesh, facets: Array, on_slip: Array) -> tuple[Array, Array]:
    """The directions that slip on these facets allows, and those facets that are on curved walls.

    Each node has a unit vector or zeros in the place of each component. A node that is not
    ``on_slip`` has the identity, and one at rest in a corner has only zeros.
    """
    frames = np.eye(mesh.dimension) * ~on_slip[:, None, None]
    if not facets.size:
        return frames, facets
    parts = mesh.exterior.parts(facets, smooth=True)
    flat = [part for part in parts if mesh.exterior.is_flat(part)]
    curved = np.concatenate([facets[:0], *(p for p in parts if not mesh.exterior.is_flat(p))])
    along = _along_curves if mesh.dimension == 2 else _along_surfaces
    frames[on_slip] = along(mesh, facets, flat, curved, on_slip)
    return frames, curved


def _along_curves(
    mesh: Mesh, edges: Array, flat: list[Array], curved: Array, on_slip: Array
) -> Array:
    """The tangent takes the place of its larger component. At a corner the fluid is at rest."""
    tangents = np.zeros_like(mesh.nodes)
    for part in flat:
        tangents[mesh.exterior.nodes[part]] = tangent_of(mesh, part)
    nodes, along = _curve_tangents(mesh, curved)
    tangents[nodes] = along
    _, shared, is_smooth = mesh.exterior.joints(edges)
    tangents[shared[~is_smooth]] = 0
    return np.eye(2)[np.abs(tangents[on_slip]).argmax(axis=1), :, None] * tangents[on_slip, None]


def _along_surfaces(
    mesh: Mesh, faces: Array, flat: list[Array], curved: Array, on_slip: Array
) -> Array:
    """Two directions on a smooth wall, one along a crease, and none where three walls meet.

    The faces around a node fall into *fans*, which creases part, and each fan has one normal. In
    the middle of an edge it is the sum of its faces' normals, so the wall as a whole lets no fluid
    through. At a point it has Max's weights, which are exact on a sphere.
    """
    corners = mesh.exterior.corners
    squares = np.sum((corners - np.roll(corners, 1, axis=1)) ** 2, axis=2)
    weights = np.hstack([1 / (squares * np.roll(squares, -1, axis=1)), np.ones_like(squares)])
    normals = weights[..., None] * mesh.exterior.normals[:, None]
    for part in flat:
        normals[part] = mesh.exterior.normals[part].sum(axis=0)

    facet_nodes, (pairs, shared, is_smooth) = (
        mesh.exterior.nodes[faces],
        mesh.exterior.joints(faces),
    )
    pairs, shared = pairs[is_smooth, None], shared[is_smooth, :, None, None]
    links = facet_nodes.shape[1] * pairs + (facet_nodes[pairs] == shared).argmax(axis=-1)
    fans = component_labels(facet_nodes.size, links.reshape(-1, 2))
    nodes, totals = np.zeros(fans.max() + 1, dtype=int), np.zeros((fans.max() + 1, 3))
    nodes[fans] = facet_nodes.ravel()
    np.add.at(totals, fans, normals[faces].reshape(-1, 3))
    totals /= np.linalg.norm(totals, axis=1, keepdims=True)
    barred = np.zeros((len(mesh.nodes), 3, 3))
    np.add.at(barred, nodes, totals[:, :, None] * totals[:, None])
    sizes, directions = np.linalg.eigh(barred[on_slip])
    free = directions * (sizes < _SPANNED)[:, None]
    return _near_axes(free @ free.swapaxes(1, 2))


def _near_axes(projectors: Array) -> Array:
    """An orthonormal basis of each projector's range. A vector takes its nearest axis's place."""
    frames, rows = np.zeros_like(projectors), np.arange(len(projectors))
    for _ in range(projectors.shape[1] - 1):
        diagonals = projectors.diagonal(axis1=1, axis2=2)
        # Axes that are equally near but for rounding are taken in their order, on any machine.
        axes = (diagonals >= 0.99 * diagonals.max(axis=1, keepdims=True)).argmax(axis=1)
        is_left = diagonals.sum(axis=1, keepdims=True) > 0.5
        vectors = is_left * projectors[rows, axes]
        vectors /= np.where(is_left, np.linalg.norm(vectors, axis=1, keepdims=True), 1)
        frames[rows, axes] += np.where(np.abs(vectors) < ALIGNED, 0, vectors)
        projectors = projectors - vectors[:, :, None] * vectors[:, None]
    return frames


def _curve_tangents(mesh: Mesh, edges: Array) -> tuple[Array, Array]:
    """The edges' nodes, and the unit tangent at each, with its larger component positive.

    Between two edges it is the tangent of the circle through their three points.
    """
    along = mesh.exterior.normals[edges] @ [1j, -1]
    total = np.zeros(len(mesh.nodes), dtype=complex)
    np.add.at(total, mesh.exterior.nodes[edges], (along / np.abs(along) ** 2)[:, None])
    nodes = np.flatnonzero(total)
    unit = total[nodes] / np.abs(total[nodes])
    unit *= np.sign(np.where(abs(unit.real) >= abs(unit.imag), unit.real, unit.imag))
    return nodes, np.column_stack([unit.real, unit.imag])


def _without_leaks(mesh: Mesh, edges: Array, size: int) -> Sparse:
    """Adds, at the middle of each edge, the normal velocity that cancels the flux of its ends.

    By Simpson's rule that is a quarter of theirs.
    """
    facet_nodes, normals = mesh.exterior.nodes[edges], mesh.exterior.unit_normals[edges]
    components = len(mesh.nodes) * np.arange(2)
    rows = facet_nodes[:, 2, None, None, None] + components[:, None]
    columns = facet_nodes[:, :2, None, None] + components
    entries = -normals[:, None, :, None] * normals[:, None, None] / 4
    girths = mesh.girths[facet_nodes]
    entries = entries * (girths[:, :2] / girths[:, 2:])[:, :, None, None]
    return sparse.csr_array(sparse.eye_array(size) + scatter(entries, rows, columns, (size, size)))


def _shear_term(mesh: Mesh, facets: Array, slides: Array, size: int) -> Sparse:
    """What makes the shear stress zero on these facets, when added to ``(grad u, grad v)``.

    That form alone would make the normal derivative zero, which differs by the curvature times the
    speed. The rest of the stress, ``v . (grad u)^T n``, is ``v_i (n_j d_i - n_i d_j) u_j`` if u has
    no divergence. Those derivatives lie along the wall, so no curvature need be estimated. Only the
    nodes marked in ``slides`` get rows, since the others' serve the forces on walls.
    """
    facet_nodes, facet = mesh.exterior.nodes[facets], mesh.simplex.facet
    points, weights = facet.rule(2)
    cells, coordinates = mesh.exterior.in_cells(facets[:, None], points)
    own = mesh.simplex.facet_nodes[mesh.exterior.sides[facets]][:, None, :, None]
    gradients = np.take_along_axis(shape_gradients(mesh, cells, coordinates), own, axis=2)
    tests = slides[facet_nodes][:, None] * weights[:, None] * facet.shapes(points)
    tests *= (mesh.girths[facet_nodes] @ facet.shapes(points).T)[..., None]
    local = np.einsum("fqa,fqbi,fj->fiajb", tests, gradients, mesh.exterior.normals[facets])
    where = facet_nodes[:, None] + len(mesh.nodes) * np.arange(mesh.dimension)[:, None]
    local = local - local.swapaxes(1, 3)
    matrix = scatter(local, where[..., None, None], where[:, None, None], (size, size))
    matrix.eliminate_zeros()
    return matrix


def _swirl_shear(mesh: Mesh, edges: Array, slides: Array, size: int) -> Sparse:
    """That term for w, ``-w n_y / y``, since every wall curves round the axis."""
    nodes, outwards = mesh.exterior.nodes[edges], mesh.exterior.normals[edges, 1, None, None]
    local = -2 * np.pi * outwards * slides[nodes][..., None] * mesh.simplex.facet.mass
    return assemble(local, nodes + mesh.nodes.size, size)
