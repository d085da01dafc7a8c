"""Quadratic fields at the Gauss points of a mesh, for integrals with a variable coefficient."""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import shape_gradients, shapes

_ORDER = 4  # Points each way. The rule is exact for a product of three quadratics.


class Quadrature:
    """Matrices from values at the nodes to values at the Gauss points of all cells.

    Attributes:
        weights: The Gauss points' weights.
        values: The matrix for the field itself.
        slopes: That for its derivative, for each direction.
    """

    def __init__(self, mesh: Mesh) -> None:
        # Only a spanwise wave has a product of three. Without it, a far smaller rule is exact.
        simplex = mesh.simplex
        points, shares = simplex.rule(_ORDER) if mesh.dimension == 2 else simplex.energy_rule
        nodes = mesh.cell_nodes
        self.weights = np.outer(mesh.volumes, shares).ravel()
        columns = np.repeat(nodes, len(points), axis=0)

        def matrix(local: Array) -> Sparse:
            entries = np.broadcast_to(local, (len(nodes), len(points), nodes.shape[1])).flatten()
            parts = entries, columns.flatten(), np.arange(0, columns.size + 1, nodes.shape[1])
            return sparse.csr_array(parts, shape=(len(columns), len(mesh.nodes)))

        gradients = shape_gradients(mesh, np.arange(len(nodes))[:, None], points)
        self.values = matrix(shapes(points))
        self.slopes = [matrix(local) for local in np.moveaxis(gradients, -1, 0)]


def linear_to_quadratic(mesh: Mesh) -> Sparse:
    """The matrix from a linear field at the mesh's points to its values at all nodes."""
    count, edges = len(mesh.points), mesh.edges
    entries = np.full(edges.size, 0.5), edges.flatten(), np.arange(0, edges.size + 1, 2)
    middles = sparse.csr_array(entries, shape=(len(edges), count))
    return sparse.vstack([sparse.eye_array(count), middles], format="csr")
