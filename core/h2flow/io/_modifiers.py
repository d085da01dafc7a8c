"""Words after a matrix's name that say how to take it, as in ``"system.mat:K:negated"``."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse, suggestion
from h2flow.linalg import adjoint

Matrix: TypeAlias = Array | Sparse

_MAX_BLOCK = 16  # The most unknowns at a node. PETSc writes the blocks on the diagonal whole.


def _mirrored(matrix: Matrix, mirror: Callable[[Matrix], Matrix]) -> Matrix:
    """The whole of a matrix of which one triangle is stored."""
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
        matrix = sparse.coo_array(matrix)
        for half in (matrix, sparse.coo_array(mirror(matrix))):
            if (upper := _beyond_blocks(half)) is not None:
                return (half + mirror(upper)).tocoo()
        if not (matrix != mirror(matrix)).nnz:
            return matrix
    raise InputError("is no triangle of a square matrix, so it cannot be mirrored.")


#: These say what a stored triangle stands for.
_READINGS: dict[str, Callable[[Matrix], Matrix]] = {
    "symmetric": lambda matrix: _mirrored(matrix, lambda part: part.T),
    "hermitian": lambda matrix: _mirrored(matrix, adjoint),
    "triangular": lambda matrix: matrix,
}
MODIFIERS = _READINGS | {
    "negated": lambda matrix: -1.0 * matrix,
    "transposed": lambda matrix: matrix.T,
    "adjoint": adjoint,
}


def modified(matrix: Matrix, words: Sequence[str]) -> Matrix:
    """The matrix after each word in turn. Messages continue a sentence that names it."""
    for word in words:
        if word.lower() not in MODIFIERS:
            raise InputError(f"ends in the unknown word '{word}'. {suggestion(word, MODIFIERS)}")
        matrix = MODIFIERS[word.lower()](matrix)
    return matrix


def is_unexplained_triangle(matrix: Sparse, words: Sequence[str]) -> bool:
    """Whether this may be what PETSc writes of a symmetric (SBAIJ) matrix, and no word says."""
    is_said = any(word.lower() in _READINGS for word in words)
    return not is_said and _beyond_blocks(matrix) is not None


def _beyond_blocks(matrix: Sparse) -> Sparse | None:
    """The entries above the diagonal blocks, or None unless only those lack mirror images."""
    size, rows, columns = matrix.shape[0], matrix.row, matrix.col
    if size != matrix.shape[1]:
        return None
    least = 1 + int((rows - columns).max(initial=0))
    for block in range(least, _MAX_BLOCK + 1):
        above = columns // block - rows // block
        if size % block or (above < 0).any():
            continue
        upper, inside = (
            sparse.csr_array((matrix.data[part], (rows[part], columns[part])), shape=matrix.shape)
            for part in (above > 0, above == 0)
        )
        # PETSc stores every entry of a block, also its zeros.
        is_whole = block == 1 or upper.nnz == upper.tobsr((block, block)).nnz
        if upper.count_nonzero() and is_whole and not (abs(inside) != abs(inside.T)).nnz:
            return upper
    return None
