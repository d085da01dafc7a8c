"""Weights from matrices that a text file or single precision has rounded.

Rounding leaves a weight slightly unsymmetric and, if it is singular, slightly indefinite. It is
replaced by a semidefinite one within that rounding. Anything further off is refused.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.system._blocks import adjoint, dense, hermitian_part
from h2flow.system._weight import Weight, is_hermitian

#: Two roundings of one number to five digits differ by at most the first share. The errors of many
#: entries partly cancel, so that an eigenvalue moves by less than the second share of a row's sum.
ENTRY_ERROR, EIGENVALUE_ERROR = 1e-4, 1e-5
DECIMALS = range(4, 13)  # Of fixed-point formats. With fewer, the entries are likely to be exact.
#: A weight is mended by its eigenvalues up to this many rows, or if this share of it is filled.
DENSE_ROWS, DENSE_FILL = 1000, 0.1
SHIFTS = 5  # A sparse one gets the least of this many shifts, a factor of ten apart, that will do.


def weight_of(name: str, matrix: Sparse) -> Weight:
    """The weight, or an ``InputError`` unless it is Hermitian and semidefinite up to rounding."""
    if not is_hermitian(matrix, ENTRY_ERROR):
        skew = abs(matrix - adjoint(matrix)).max()
        if skew > (1 + ENTRY_ERROR) * _last_place(matrix):
            raise InputError.about(name, "is not symmetric (Hermitian), as a weight must be.")
    even = sparse.csr_array(hermitian_part(matrix))
    try:
        return _factorised(name, even)
    except InputError:
        if (mended := _mended(name, even, _last_place(matrix))) is None:
            raise
        return mended


def energy_of(E: Sparse) -> Weight | None:
    """The default for W and Q: E, or -E if the whole equation was negated. None if neither fits."""
    try:
        return weight_of("E", -E if E.diagonal().real.sum() < 0 else E)
    except InputError:
        return None


def _factorised(name: str, matrix: Sparse) -> Weight:
    weight = Weight(matrix, name=name)
    _ = weight.root  # Factorising raises an InputError if the matrix is indefinite.
    return weight


def _last_place(matrix: Sparse) -> float:
    """The unit of the last decimal, if a format such as ``%.6f`` wrote the entries, or else 0."""
    entries = np.append(matrix.data.real, matrix.data.imag)
    for decimals in range(DECIMALS.stop):
        if np.array_equal(np.round(entries, decimals), entries):
            unit = 10.0**-decimals
            is_fine = decimals in DECIMALS and unit <= ENTRY_ERROR * abs(entries).max()
            return unit if is_fine else 0.0
    return 0.0


def _mended(name: str, matrix: Sparse, last_place: float) -> Weight | None:
    diagonal, support = matrix.diagonal().real, np.flatnonzero(abs(matrix).sum(axis=1))
    if diagonal.min() < 0:
        return None
    block, units = matrix[support][:, support], np.sqrt(diagonal[support])
    is_dense = support.size <= DENSE_ROWS or block.nnz >= DENSE_FILL * support.size**2
    attempts = [(np.ones_like(units), last_place * np.sqrt(support.size))] if last_place else []
    if units.all():
        attempts.insert(0, (units, EIGENVALUE_ERROR * (abs(block) @ (1 / units) / units).max()))
    for scale, allowed in attempts:
        if not is_dense:
            sizes = np.zeros_like(diagonal)
            sizes[support] = allowed * scale**2
            if (shifted := _shifted(name, matrix, sparse.diags_array(sizes))) is not None:
                return shifted
        elif (root := _clipped(dense(block) / np.outer(scale, scale), allowed)) is not None:
            factor = np.zeros((len(diagonal), root.shape[1]), root.dtype)
            factor[support] = scale[:, None] * root
            return Weight(factor=factor, name=name)
    return None


def _clipped(matrix: Array, allowed: float) -> Array | None:
    """A root without the eigenvalues, of either sign, that are no larger than the most negative."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > abs(values[0])
    return None if values[0] < -allowed else vectors[:, kept] * np.sqrt(values[kept])


def _shifted(name: str, matrix: Sparse, allowed: Sparse) -> Weight | None:
    weight = None
    with suppress(InputError):
        for step in range(SHIFTS):
            weight = _factorised(name, sparse.csr_array(matrix + allowed / 10**step))
    return weight
