"""The force on a wall, as rows that act on the flow at all nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import SEGMENT, TRIANGLE, Boundary, Mesh, shape_gradients, shapes

#: By the mesh's dimension, a rule of degree three on a facet: Simpson's, and its like.
_RULES = {
    2: (SEGMENT.nodes, SEGMENT.means),
    3: (np.vstack([TRIANGLE.nodes, np.full(3, 1 / 3)]), np.repeat([3, 8, 27], [3, 3, 1]) / 60),
}


class ForceRows(NamedTuple):
    """A row for each direction.

    The nodes at a wall's border also bear some of the stress on the adjoining boundaries, which the
    last two take away.

    Attributes:
        on_wall: Sums the residual of the momentum equations over the wall's nodes.
        viscous: The correction that goes with the viscosity.
        others: That of the pressure and the eddy viscosity.
    """

    on_wall: Sparse
    viscous: Sparse
    others: Sparse


def force_rows(
    mesh: Mesh, wall: Boundary, boundaries: Sequence[Boundary], eddy: Array | None, size: int
) -> ForceRows:
    """``size`` counts the values at all nodes. The pressures are the last of them."""
    is_own = np.zeros(len(mesh.nodes), dtype=bool)
    is_own[mesh.exterior.nodes[wall.facets]] = True
    touches = np.asarray(is_own[mesh.exterior.nodes].any(axis=1))
    for boundary in boundaries:
        if boundary is wall or boundary.condition.type == "outflow":  # That bears no stress.
            touches[boundary.facets] = False
    facets, (points, weights) = np.flatnonzero(touches), _RULES[mesh.dimension]
    facet_nodes, normals = mesh.exterior.nodes[facets], mesh.exterior.normals[facets]
    tests = is_own[facet_nodes] @ shapes(points).T * weights
    cells, coordinates = mesh.exterior.in_cells(facets[:, None], points)
    gradients = shape_gradients(mesh, cells, coordinates)
    axes = np.arange(mesh.dimension)
    columns = mesh.cell_nodes[cells[:, 0]] + len(mesh.nodes) * axes[:, None, None]

    def rows(entries: Array | float, places: Array) -> Sparse:
        """From arrays whose first axis is the row."""
        parts = np.broadcast_arrays(entries, axes.reshape(-1, *[1] * (places.ndim - 1)), places)
        data, *where = (part.ravel() for part in parts)
        return sparse.csr_array((data, tuple(where)), shape=(len(axes), size))

    pressures = size - len(mesh.points) + facet_nodes[None, :, : mesh.dimension]
    others = rows(-normals.T[..., None] * (tests @ points), pressures)
    if eddy is not None:
        # By row, column, facet and node: the gradient's transpose, and then the gradient itself.
        weighed = tests * (eddy[facet_nodes] @ shapes(points).T)
        local = np.einsum("fq,fqir,fc->rcfi", weighed, gradients, normals)
        others = others + rows(local, columns[None]) + rows(local.trace(), columns)
    return ForceRows(
        rows(1.0, np.flatnonzero(is_own) + len(mesh.nodes) * axes[:, None]),
        rows(np.einsum("fq,fqid,fd->fi", tests, gradients, normals), columns),
        others,
    )
