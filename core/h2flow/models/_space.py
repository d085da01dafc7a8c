"""The unknowns that the boundary conditions leave free."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._boundaries import Boundary
from h2flow.mesh._mesh import Mesh
from h2flow.models._curved_slip import curve_tangents, shear_term, without_leaks

CORNER = np.radians(25)  # A boundary that turns by more than this has a corner, not a curve.
STRAIGHT = 5e-3  # Radians that a straight boundary may turn, since files round their coordinates.
_ALIGNED = 1e-12  # A tangent's component below this is rounding: the wall lies along an axis.
_BALANCED = 1e-6  # A net flux below this share of the boundary's speed times length is rounding.


@frozen(eq=False)
class Space:
    """``[u, v, p]`` at all nodes is ``lift + basis @ state``.

    A state holds the free u, then the free v, then p, each in the mesh's order. On a slip wall
    the tangential velocity takes the place of its larger component. With no outflow, the pressure
    at the first point is 0 and is left out. ``velocities`` counts the u and v. A spanwise wave has
    w after v, at the nodes and in a state.

    The basis is orthonormal, except along a curved slip wall. ``shear`` is what such a wall adds to
    the stiffness matrix on all nodes.
    """

    basis: Sparse
    lift: Array
    velocities: int
    shear: Sparse

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])


def prescribed_velocity(mesh: Mesh, given: Sequence[Boundary]) -> tuple[Array, Array]:
    """The velocity that these walls and inflows give each node, and which nodes get one."""
    velocity, fixed = np.zeros_like(mesh.nodes), np.zeros(len(mesh.nodes), dtype=bool)
    # At a shared node the last one wins. Walls at rest come last, so nothing leaks through them.
    for boundary in sorted(
        given, key=lambda b: (b.condition.type == "wall", not b.condition.moves)
    ):
        nodes = mesh._rim[boundary.edges]
        velocity[nodes], fixed[nodes] = _prescribed(mesh, boundary), True
    return velocity, fixed


def free_space(mesh: Mesh, boundaries: Sequence[Boundary], flow: Array | None = None) -> Space:
    """The free unknowns and the prescribed velocities that these boundary conditions give.

    Those velocities are the ones of ``flow`` instead, if it is given, with a row for each node.
    """
    n = len(mesh.nodes)
    given = [b for b in boundaries if b.condition.type in ("inflow", "wall")]
    velocity, fixed = prescribed_velocity(mesh, given)
    tangents, corners, curved = _slip(mesh, [b for b in boundaries if b.condition.type == "slip"])
    fixed |= corners
    slides = tangents.any(axis=1) & ~fixed
    seal = without_leaks(mesh, curved)
    lift = np.concatenate([*velocity.T, np.zeros(len(mesh.points))])
    lift = seal @ lift if curved.size else lift
    closed = all(b.condition.type != "outflow" for b in boundaries)
    if closed and flow is None:
        _check_balance(mesh, lift[: 2 * n].reshape(2, n).T)
    elif not closed and not given and not corners.any():
        raise InputError("boundaries has no inflow and no wall, so nothing determines the flow.")

    free = np.flatnonzero(np.tile(~fixed & ~slides, 2))
    pressures = 2 * n + np.arange(int(closed), len(mesh.points))
    sliding = np.flatnonzero(slides)
    leading = sliding + n * np.abs(tangents[sliding]).argmax(axis=1)
    rows = np.concatenate([free, pressures, sliding, sliding + n])
    slots = np.concatenate([free, pressures, leading, leading])
    values = np.concatenate([np.ones(free.size + pressures.size), *tangents[sliding].T])
    kept, columns = np.unique(slots, return_inverse=True)
    shape = (2 * n + len(mesh.points), kept.size)
    basis = sparse.csr_array((values, (rows, columns)), shape=shape)
    basis = sparse.csr_array(seal @ basis) if curved.size else basis
    basis.eliminate_zeros()
    if free.size + sliding.size <= pressures.size:
        raise InputError("the mesh is too coarse: its boundary conditions leave no free flow.")
    if flow is not None:
        lift[: flow.size] = flow.T.ravel()
        lift -= basis @ (basis.T @ lift)
    return Space(basis, lift, free.size + sliding.size, shear_term(mesh, curved, slides))


def with_span(mesh: Mesh, boundaries: Sequence[Boundary], plane: Space) -> Space:
    """The unknowns of a spanwise wave: those of the ``plane``, the free w, and every pressure.

    w slides along a slip wall, also at its corners. The pressure has no free constant, since its
    variation along the span is a force.
    """
    n, split = len(mesh.nodes), mesh.nodes.size
    given = [b for b in boundaries if b.condition.type in ("inflow", "wall")]
    free = np.flatnonzero(~prescribed_velocity(mesh, given)[1])
    spanwise = sparse.eye_array(n, format="csc")[:, free]
    blocks = plane.basis[:split, : plane.velocities], spanwise, sparse.eye_array(len(mesh.points))
    basis, shear = sparse.block_diag(blocks, format="csr"), plane.shear.copy()
    shear.resize((basis.shape[0],) * 2)
    return Space(basis, np.zeros(basis.shape[0]), plane.velocities + free.size, shear)


def _stretches(mesh: Mesh, edges: Array) -> tuple[list[Array], Array]:
    """Split boundary edges into smooth, connected stretches. Also return the corner points."""
    start, end, _ = mesh._rim[edges].T
    normals = mesh._rim_normals[edges] @ [1, 1j]
    leaving = np.full(len(mesh.points), -1)
    leaving[start] = np.arange(edges.size)
    before = np.flatnonzero(leaving[end] >= 0)
    after = leaving[end[before]]
    smooth = np.abs(np.angle(normals[after] / normals[before])) < CORNER
    links = np.ones(smooth.sum()), (before[smooth], after[smooth])
    count, labels = connected_components(sparse.coo_array(links, shape=(edges.size,) * 2))
    return [edges[labels == label] for label in range(count)], end[before[~smooth]]


def _direction(mesh: Mesh, stretch: Array) -> Array | None:
    """A stretch's unit tangent, with its larger component positive, or None if it is curved."""
    normals = mesh._rim_normals[stretch] @ [1, 1j]
    if np.abs(np.angle(normals / normals[np.abs(normals).argmax()])).max() > STRAIGHT:
        return None
    total = normals.sum() / abs(normals.sum())
    tangent = np.array([-total.imag, total.real])
    tangent[np.abs(tangent) < _ALIGNED] = 0
    return tangent * np.sign(tangent[np.abs(tangent).argmax()])


def _slip(mesh: Mesh, boundaries: Sequence[Boundary]) -> tuple[Array, Array, Array]:
    """The tangent at each node of a slip wall, its corners, and its edges that lie on a curve.

    At a corner the fluid is at rest.
    """
    tangents, corners = np.zeros_like(mesh.nodes), np.zeros(len(mesh.nodes), dtype=bool)
    curved = np.zeros(0, dtype=int)
    if not boundaries:
        return tangents, corners, curved
    stretches, turns = _stretches(mesh, np.concatenate([b.edges for b in boundaries]))
    corners[turns] = True
    for stretch in stretches:
        if (tangent := _direction(mesh, stretch)) is None:
            curved = np.append(curved, stretch)
        else:
            tangents[mesh._rim[stretch]] = tangent
    nodes, along = curve_tangents(mesh, curved)
    tangents[nodes] = along
    return tangents, corners, curved


def _prescribed(mesh: Mesh, boundary: Boundary) -> Array:
    """The velocity at the three nodes of each edge."""
    condition = boundary.condition
    at = mesh.nodes[mesh._rim[boundary.edges]]
    shape = np.ones(at.shape[:2])
    if condition.profile == "parabolic":
        for stretch in _stretches(mesh, boundary.edges)[0]:
            tangent = _direction(mesh, stretch)
            if tangent is None:
                raise InputError(
                    f"boundaries.{boundary.name} is curved, but a parabolic profile needs a "
                    "straight boundary."
                )
            mine = np.isin(boundary.edges, stretch)
            along = at[mine] @ tangent
            along = (along - along.min()) / np.ptp(along)
            shape[mine] = 4 * along * (1 - along)
    spin = condition.rotation * rigid_rotation(mesh, boundary.edges)
    return shape[..., None] * (condition.velocity or (0, 0)) + spin


def rigid_rotation(mesh: Mesh, edges: Array) -> Array:
    """The velocity at each edge's three nodes, as they turn about their centre at unit rate."""
    at, lengths = mesh.nodes[mesh._rim[edges]], np.hypot(*mesh._rim_normals[edges].T)
    return (at - np.average(at[:, 2], axis=0, weights=lengths))[..., ::-1] * [-1, 1]


def _check_balance(mesh: Mesh, velocity: Array) -> None:
    """Refuse boundary velocities with a net flux, in a domain that has no outflow.

    Fixing the pressure at one point drops that point's continuity equation. A net flux would then
    go unnoticed, as a source or sink there.
    """
    mean = np.array([1, 1, 4]) / 6 @ velocity[mesh._rim]
    net = np.sum(mean * mesh._rim_normals)
    if abs(net) > _BALANCED * np.hypot(*mean.T) @ np.hypot(*mesh._rim_normals.T):
        raise InputError(
            f"boundaries has no outflow, but its velocities bring a net flux of {-net:.3g} into "
            "the domain. Make one boundary an outflow."
        )
