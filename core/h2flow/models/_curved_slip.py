"""Slip along a curved wall that the mesh holds only as a polygon or a polyhedron.

The fluid follows the curve's tangent at a polygon's points, and no fluid crosses any edge. Both
hold for the true flow, so the error is that of the polygon itself: the square of the edges' length.
``edges`` and ``facets`` are rows of ``mesh.exterior``, and matrices act on the velocity and the
pressure at all nodes.
"""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import Mesh, shape_gradients


def curve_tangents(mesh: Mesh, edges: Array) -> tuple[Array, Array]:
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


def without_leaks(mesh: Mesh, edges: Array) -> Sparse:
    """Adds, at the middle of each edge, the normal velocity that cancels the flux of its ends.

    By Simpson's rule that is a quarter of theirs.
    """
    n, facet_nodes, normals = (
        len(mesh.nodes),
        mesh.exterior.nodes[edges],
        mesh.exterior.normals[edges],
    )
    normals = normals / np.hypot(*normals.T)[:, None]
    components = n * np.arange(2)
    rows = facet_nodes[:, 2, None, None, None] + components[:, None]
    columns = facet_nodes[:, :2, None, None] + components
    entries = -normals[:, None, :, None] * normals[:, None, None] / 4
    added = _assembled(mesh, entries, rows, columns)
    return sparse.csr_array(sparse.eye_array(added.shape[0]) + added)


def shear_term(mesh: Mesh, facets: Array, slides: Array) -> Sparse:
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
    local = np.einsum("fqa,fqbi,fj->fiajb", tests, gradients, mesh.exterior.normals[facets])
    where = facet_nodes[:, None] + len(mesh.nodes) * np.arange(mesh.dimension)[:, None]
    rows, columns = where[..., None, None], where[:, None, None]
    matrix = _assembled(mesh, local - local.swapaxes(1, 3), rows, columns)
    matrix.eliminate_zeros()
    return matrix


def _assembled(mesh: Mesh, *triplets: Array) -> Sparse:
    entries, rows, columns = (each.ravel() for each in np.broadcast_arrays(*triplets))
    size = mesh.nodes.size + len(mesh.points)
    return sparse.csr_array((entries, (rows, columns)), shape=(size, size))
