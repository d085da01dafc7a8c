"""Finds a matrix's mirror symmetry from its entries alone.

A symmetric flow on a symmetric mesh has two equal halves that meet only on the axis. One half's
factors then serve both, in half the time and memory.
"""

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from h2flow.interfaces import Array, Sparse
from h2flow_linsolvers._ordering import equilibrate
from h2flow_linsolvers._scaled import rescaled

ROUNDING = 1e-11  # How far mirrored entries may differ, once the pivots are scaled to near one.
MAX_SWEEPS = 12  # Unknowns that look alike to this many neighbours' distance are not told apart.
SAME_KEY = 1e-9  # Keys this close differ only by rounding, summed over a neighbourhood.
PLANE_ROW = 30  # Entries in a row of a plane flow's matrix.
SIGNIFICANT = 1e-8  # A smaller product of two mirrored entries is too weak to fix a sign.


@frozen(eq=False)
class Mirror:
    """``M[images][:, images] = S M[kept][:, kept] S``, with ``S = diag(signs)``.

    ``kept`` lists one half and then the ``axis`` unknowns that are their own images, those
    that keep their sign first.
    """

    kept: Array
    images: Array
    signs: Array
    axis: int


def find_mirror(matrix: Sparse) -> Mirror | None:
    """The symmetry, if there is one whose axis is short and separates the halves."""
    scaled = rescaled(matrix, *equilibrate(matrix))
    magnitude = abs(scaled)
    magnitude.eliminate_zeros()
    # The axis is a dense block, which must stay small beside the factors. Those are larger where
    # rows are longer than a plane flow's, as on tetrahedra.
    longer = max(1, matrix.nnz / matrix.shape[0] / PLANE_ROW)
    image = _images(magnitude, 2 * matrix.nnz * longer)
    if image is None:
        return None
    is_axis = image == np.arange(len(image))
    others, axis = np.flatnonzero(~is_axis), np.flatnonzero(is_axis)
    part = np.full(len(image), -1)
    part[others] = connected_components(magnitude[others][:, others], directed=False)[1]
    half = np.flatnonzero(part < part[image])
    if not axis.size or 2 * half.size < others.size:
        return None
    kept = np.concatenate([half, axis])
    near, far = (scaled[each][:, each] for each in (kept, image[kept]))
    signs = _signs(near, far)
    flip = sparse.diags_array(signs)
    if not abs(flip @ near @ flip - far).max() <= ROUNDING:
        return None
    listed = np.argsort(is_axis[kept] * (2 - signs), kind="stable")
    return Mirror(kept[listed], image[kept[listed]], signs[listed], axis.size)


def _images(magnitude: Sparse, most: float) -> Array | None:
    """Each unknown's mirror image, or None if the unknowns do not fall into pairs.

    The square of the number that are their own images may be at ``most`` that.

    Each sweep mixes the neighbours' keys into an unknown's own, by an arbitrary smooth hash, and
    splits the groups (``colours``) whose keys then differ. Mirror images never split.
    """
    size = magnitude.shape[0]
    colours, key = np.zeros(size, int), np.zeros(size)
    for _ in range(MAX_SWEEPS):
        key = magnitude @ np.cos(key) / 3 + magnitude.T @ np.sin(key + 1) / 7
        order = np.lexsort((key, colours))
        is_new = (np.diff(colours[order]) > 0) | (np.diff(key[order]) > SAME_KEY)
        colours[order] = np.concatenate([[0], np.cumsum(is_new)])
        counts = np.bincount(colours)
        if np.sum(counts == 1) ** 2 > most:
            return None
        if counts.max() <= 2:
            pairs = order[counts[colours[order]] == 2].reshape(-1, 2)
            image = np.arange(size)
            image[pairs] = pairs[:, ::-1]
            return image
    return None


def _signs(near: Sparse, far: Sparse) -> Array:
    """Signs whose products turn ``near``'s larger entries into ``far``'s, if any do."""
    size = near.shape[0]
    products = sparse.coo_array(near.multiply(far.conj()).real)
    strong = np.abs(products.data) > SIGNIFICANT
    rows, columns = products.row[strong], products.col[strong]
    # Each unknown is two nodes, itself and its negative, and an entry links those that agree.
    columns = columns + size * (products.data[strong] < 0)
    ends = np.append(rows, rows + size), np.append(columns, (columns + size) % (2 * size))
    links = sparse.csr_array((np.ones(2 * len(rows), bool), ends), shape=(2 * size, 2 * size))
    group = connected_components(links, directed=False)[1]
    return np.where(group[:size] <= group[size:], 1.0, -1.0)
