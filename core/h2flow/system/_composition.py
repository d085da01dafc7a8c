"""Weights that are made from others: on more unknowns, in other units, or smoothed in space."""

from collections.abc import Callable

import numpy as np
from attrs import evolve
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.system._operators import Inverse, Product
from h2flow.system._weight import Filtered, Weight


def padded(weight: Weight, count: int) -> Weight:
    """With so many more rows and columns, which are zero."""
    if not sparse.issparse(weight.matrix) or weight.exact_root is not None:
        return mapped(weight, sparse.eye_array(weight.size + count, weight.size, format="csr"))
    matrix = sparse.block_diag([weight.matrix, sparse.csr_array((count, count))], format="csr")
    return evolve(weight, matrix=matrix)


def mapped(weight: Weight, by: Sparse) -> Weight:
    """``by W by^T``, for a real matrix with at most one entry in each row."""
    if weight.factor is not None:
        return evolve(weight, factor=by @ weight.factor)
    if isinstance(old := weight.matrix, Filtered):
        first, *others = old.filter.factors
        new = Filtered(Product(by @ first, *others), old.noise, by.power(2) @ old.diagonal())
        return evolve(weight, matrix=new)
    root = None if weight.exact_root is None else by @ weight.exact_root
    return evolve(weight, matrix=sparse.csr_array(by @ weight.matrix @ by.T), exact_root=root)


def beside(weight: Weight, variances: Sparse) -> Weight:
    """A weight that is held as a matrix, with this diagonal one as a second block."""
    if isinstance(old := weight.matrix, Filtered):
        wider = old.filter.beside_identity(variances.shape[0])
        sizes = np.append(old.diagonal(), variances.diagonal())
        return Weight(Filtered(wider, beside(old.noise, variances), sizes))
    return Weight(sparse.block_diag([weight.matrix, variances], format="csr"))


def smoothed(region: Weight, mass: Weight, solve: Callable[[Array], Array], size: int) -> Weight:
    """The covariance of the force of white noise that is smoothed, and then confined to a region.

    That force is ``region H^-1 f``, where f has the covariance ``mass``. Both weights are mass
    matrices, which are zero beyond the first ``size`` unknowns. On those, ``solve`` solves with
    ``H = mass + length^2 stiffness``.
    """
    assert region.matrix is not None
    own = sparse.eye_array(size, region.size, format="csr")
    smoothing = Product(region.matrix[:, :size], Inverse(solve, size), own)
    return Weight(Filtered(smoothing, mass, region.diagonal()), name="W")
