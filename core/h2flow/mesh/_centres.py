"""From values at the centres of cells to values at their corners."""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse

_UNSEEN = 1e-8  # Neighbours that spread less than this in a direction give no slope along it.


def to_points(points: Array, centres: Array, members: Sparse) -> Sparse:
    """The matrix that does so, exactly for a linear field, also on a boundary.

    ``members`` has a row for each cell, which is not zero at its corners. Each cell carries its
    value to its corners along its own slope, and a corner takes the mean of what arrives there.
    """
    members = sparse.csr_array(members != 0, dtype=float)
    shares = sparse.coo_array(members.T / np.maximum(members.sum(axis=0), 1)[:, None])
    offsets = points[shares.row] - centres[shares.col]
    matrix = sparse.csr_array(shares)
    for along, slope in zip(offsets.T, _slopes(centres, members), strict=True):
        matrix += sparse.csr_array((shares.data * along, shares.coords), shape=shares.shape) @ slope
    return matrix


def _slopes(centres: Array, members: Sparse) -> list[Sparse]:
    """For each direction, the slopes by least squares among the cells that share a corner."""
    cells, others = sparse.coo_array(members @ members.T).coords
    offsets = centres[others] - centres[cells]
    squares = np.sum(offsets**2, axis=1, keepdims=True)
    # With these weights each neighbour counts alike, however thin the cells are.
    weighted = np.divide(offsets, squares, out=np.zeros_like(offsets), where=squares > 0)
    count, dimension = centres.shape
    moments = np.zeros((count, dimension, dimension))
    np.add.at(moments, cells, weighted[:, :, None] * offsets[:, None])
    inverses = np.linalg.pinv(moments, _UNSEEN, hermitian=True)
    entries = np.einsum("nde,ne->dn", inverses[cells], weighted)
    matrices = (sparse.csr_array((each, (cells, others)), shape=(count, count)) for each in entries)
    return [matrix - sparse.diags_array(matrix.sum(axis=1)) for matrix in matrices]
