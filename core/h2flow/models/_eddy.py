"""The stress of an eddy viscosity that varies in space: ``nu_t (grad u + grad u^T)``."""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import Mesh, Quadrature


def eddy_matrix(mesh: Mesh, viscosity: Array, wavenumber: float) -> Sparse:
    """``(grad v, nu_t (grad u + grad u^T))``, on each component of the velocity at all nodes.

    ``viscosity`` has a value for each node. With a ``wavenumber`` there is one more component.
    """
    rule = Quadrature(mesh)
    # A quadratic through values that rise steeply from zero dips below it.
    weights = sparse.diags_array(rule.weights * np.maximum(rule.values @ viscosity, 0))
    directions = range(len(rule.slopes) + bool(wavenumber))

    def slope(component: int, direction: int) -> Sparse:
        if direction < len(rule.slopes):
            return rule.slopes[direction]
        # Along the span, w goes as the sine, and the others as the cosine.
        return (wavenumber if component == direction else -wavenumber) * rule.values

    def block(test: int, trial: int) -> Sparse:
        pairs = [(slope(test, trial), slope(trial, test))]
        pairs += [(slope(test, d), slope(test, d)) for d in directions if test == trial]
        return sum(left.T @ (weights @ right) for left, right in pairs)

    return sparse.block_array([[block(i, j) for j in directions] for i in directions], format="csr")
