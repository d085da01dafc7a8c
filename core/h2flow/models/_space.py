"""The unknowns that the boundary conditions leave free."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh import Boundary, Mesh, place
from h2flow.models._curved_slip import shear_term, without_leaks
from h2flow.models._prescribed import is_on, prescribed_velocity
from h2flow.models._sliding import facets_of, sealed
from h2flow.models._slip import slip_of


@frozen(eq=False)
class Space:
    """``[u, v, p]`` at all nodes is ``lift + basis @ state``.

    A state holds the free u, then the free v, then p, each in the mesh's order. On a slip wall
    the tangential velocity takes the place of its larger component. With no outflow, the pressure
    at the first point is 0 and is left out. ``velocities`` counts the u and v. A spanwise wave or a
    flow on tetrahedra has w after v, at the nodes and in a state.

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
    mesh: Mesh, boundaries: Sequence[Boundary], flow: Array | None, *, is_tight: bool
) -> Space:
    """The free unknowns and the prescribed velocities that these boundary conditions give.

    Those velocities are the ones of ``flow`` instead, if it is given, with a row for each node.
    """
    n, split = len(mesh.nodes), mesh.nodes.size
    given = [b for b in boundaries if b.condition.type in ("inflow", "wall")]
    velocity = prescribed_velocity(mesh, given, boundaries, is_tight=is_tight)
    frames, on_slip, curved = slip_of(mesh, boundaries)
    frames[is_on(mesh, boundaries, "inflow", "wall")] = 0
    moves = np.asarray(frames.any(axis=(1, 2)))
    seal = without_leaks(mesh, curved) if curved.size and mesh.dimension == 2 else None
    lift = np.concatenate([*velocity.T, np.zeros(len(mesh.points))])
    lift = lift if seal is None else seal @ lift
    if is_tight:  # Where a slip wall ends, its nodes may have a velocity that is not along it.
        ends = lift[:split].reshape(-1, n).T
        ends[:] = sealed(mesh, facets_of(boundaries, "slip"), ends)
    closed = all(b.condition.type != "outflow" for b in boundaries)
    if closed and flow is None:
        _check_balance(mesh, lift[:split].reshape(-1, n).T)
    elif flow is None and not given and moves.all():
        raise InputError("boundaries has no inflow and no wall, so nothing determines the flow.")

    nodes, places, components = np.nonzero(frames)
    pressures = split + np.arange(int(closed), len(mesh.points))
    rows, slots = (np.append(nodes + n * index, pressures) for index in (components, places))
    values = np.append(frames[nodes, places, components], np.ones(pressures.size))
    kept, columns = np.unique(slots, return_inverse=True)
    basis = sparse.csr_array((values, (rows, columns)), shape=(len(lift), kept.size))
    basis = basis if seal is None else sparse.csr_array(seal @ basis)
    basis.eliminate_zeros()
    if (velocities := kept.size - pressures.size) <= pressures.size:
        raise InputError("the mesh is too coarse: its boundary conditions leave no free flow.")
    _check_pressures(mesh, moves)
    if flow is not None:
        lift[: flow.size] = flow.T.ravel()
        lift -= basis @ (basis.T @ lift)
    return Space(basis, lift, velocities, shear_term(mesh, curved, on_slip & moves))


def with_span(mesh: Mesh, boundaries: Sequence[Boundary], plane: Space) -> Space:
    """The unknowns of a spanwise wave: those of the ``plane``, the free w, and every pressure.

    w slides along a slip wall, also at its corners. The pressure has no free constant, since its
    variation along the span is a force.
    """
    n, split = len(mesh.nodes), mesh.nodes.size
    free = np.flatnonzero(~is_on(mesh, boundaries, "inflow", "wall"))
    spanwise = sparse.eye_array(n, format="csc")[:, free]
    blocks = plane.basis[:split, : plane.velocities], spanwise, sparse.eye_array(len(mesh.points))
    basis, shear = sparse.block_diag(blocks, format="csr"), plane.shear.copy()
    shear.resize((basis.shape[0],) * 2)
    return Space(basis, np.zeros(basis.shape[0]), plane.velocities + free.size, shear)


def _check_pressures(mesh: Mesh, moves: Array) -> None:
    """Refuse a point whose pressure acts on nothing, as in a corner that one tetrahedron fills."""
    acts = np.zeros(len(mesh.points), dtype=bool)
    acts[mesh.cells[moves[mesh.cell_nodes].any(axis=1)]] = True
    if not acts.all():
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
        raise InputError(
            f"boundaries has no outflow, but its velocities bring a net flux of {net:.3g} into "
            "the domain. Make one boundary an outflow."
        )
