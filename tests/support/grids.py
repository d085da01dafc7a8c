"""Sparse matrices that are large enough for the multifrontal kernel."""

import numpy as np
from scipy import sparse


def symmetric_grid(seed, height=61, dtype=float, signed=True):
    """Random couplings on a grid, mirrored in its middle row, then shuffled. Also the images."""
    rng, width = np.random.default_rng(seed), 100
    lines = [
        sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)) for n in (height, width)
    ]
    matrix = sparse.kron(*lines, format="csr").astype(dtype)
    matrix.data = rng.standard_normal(2 * matrix.nnz).view(dtype)[: matrix.nnz]
    size = height * width
    image = np.arange(size).reshape(height, width)[::-1].ravel()
    signs = rng.choice([-1.0, 1.0] if signed else [1.0], size)[np.minimum(image, np.arange(size))]
    flip = sparse.csr_array((signs, (np.arange(size), image)))
    matrix = sparse.csr_array(matrix + flip @ matrix @ flip + 12 * sparse.eye_array(size))
    order = rng.permutation(size)
    return matrix[order][:, order].sorted_indices(), np.argsort(order)[image[order]]
