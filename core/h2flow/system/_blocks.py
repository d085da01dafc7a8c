"""The algebra on blocks of column vectors: products, inner products, norms and random blocks.

A block has a row for each unknown. Under MPI it may be ``Divided``, and then each function here
works on this rank's rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from h2flow._runtime import Array, Sparse, on_idle_cores, sparse_product
from h2flow.system._divided import (
    FEW_ROWS,
    Divided,
    divided,
    division_in_use,
    matrix_product,
    sparse_times,
)

WIDE = 32  # Above this many columns, BLAS is faster with the matrix as its right operand.
GRAM_RANGE = 1e-12  # Eigenvalues of a Gram matrix below this share of the largest have few digits.
#: Orthogonalise again if a unit vector keeps less energy than this, since cancellation has then
#: cost orthogonality. The second value gives up a few digits to save that work.
REPEAT_BELOW, FAST_REPEAT_BELOW = 0.5, 1e-3
SURVIVING = 1e-4  # A vector that keeps less energy even the second time was only rounding.
LARGE = 20_000  # From this many entries, a sparse matrix is worth an offered product's overhead.
STRIP_BYTES = 2**20  # Work on this much of a tall block at once, so that temporaries stay cached.
BAND_ENTRIES, MOST_BANDS = 2**19, 16  # A product with a smaller band is not worth another core.

Result = TypeVar("Result")


def offer_product(product: Callable[[Sparse, Array], Array]) -> None:
    """Give ``multiply`` a faster way with large sparse matrices, in this thread's later work.

    An offer made during one of h2flow's computations ends with it. Where the linear solver has a
    ``sparse_product``, that comes first.

    Args:
        product: A function like ``LinearSolver.sparse_product``.
    """
    sparse_product.set(product)


def adjoint(matrix: Array | Sparse) -> Array | Sparse:
    """The conjugate transpose; a view if the matrix is real.

    Args:
        matrix: A dense or sparse matrix.
    """
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def by_parts(real_map: Callable[[Array], Array], block: Array) -> Array:
    """Apply a real linear map to a complex block, as a real block of twice the width.

    Args:
        real_map: A linear function from real blocks to real blocks, which treats each column alike.
        block: The columns. Real ones are passed to the map as they are.
    """
    if block.dtype.kind != "c":
        return real_map(block)
    pairs = _viewed(block.astype(np.complex128, copy=False), np.float64)
    return _viewed(real_map(pairs), np.complex128)


def _viewed(block: Any, dtype: Any) -> Any:
    if isinstance(block, Divided) and not block.axis and block.ndim > 1:
        return Divided(_viewed(block.local, dtype), block.division)
    return np.ascontiguousarray(block).view(dtype)


def contiguous(block: Array) -> Array:
    """The block with each row together in memory, like ``np.ascontiguousarray``. It may be divided.

    Args:
        block: The columns.
    """
    return block.astype(block.dtype, order="C", copy=False)


def multiply(matrix: Array | Sparse, block: Array) -> Array:
    """``matrix @ block``, without the complex copy of a real matrix that NumPy and SciPy make.

    Args:
        matrix: A dense or sparse matrix, real or complex.
        block: Dense columns, real or complex.
    """
    if division_in_use() is None and Divided not in (type(matrix), type(block)):
        return _multiply(matrix, block)
    if isinstance(matrix, LinearOperator) and block.ndim == 2:
        return (
            matrix._matmat(block) if matrix.dtype.kind == "c" else by_parts(matrix._matmat, block)
        )
    if sparse.issparse(block) or block.ndim != 2:
        return matrix @ block
    if not sparse.issparse(matrix):
        matrix = divided(matrix)
    elif isinstance(block, Divided) or matrix.shape[0] > FEW_ROWS:
        return sparse_times(matrix, block)
    if Divided in (type(matrix), type(block)):
        return matrix_product(matrix, block, _multiply)
    return _multiply(matrix, block)


def _multiply(matrix: Array | Sparse, block: Array) -> Array:
    if matrix.dtype.kind == "c" or block.ndim == 1:
        return matrix @ block
    if isinstance(matrix, np.ndarray) and matrix.flags.f_contiguous and matrix.shape[1] > WIDE:
        return by_parts(partial(_wide_product, matrix), block)
    return by_parts(partial(_real_product, matrix), block)


def _wide_product(matrix: Array, block: Array) -> Array:
    out = np.empty((len(matrix), block.shape[1]), np.result_type(matrix, block))

    def fill(rows: slice) -> None:
        out[rows] = (block.T @ matrix[rows].T).T

    _by_bands(fill, matrix)
    return out


def _by_bands(work: Callable[[slice], Result], tall: Array) -> list[Result]:
    """``work`` on bands of rows, on any idle cores. The bands follow from the shape alone."""
    count = min(tall.size // BAND_ENTRIES, MOST_BANDS, len(tall))
    if count < 2:
        return [work(slice(None))]
    found: dict[int, Result] = {}

    def take(share: int, shares: int) -> None:
        for band in range(share, count, shares):
            found[band] = work(slice(len(tall) * band // count, len(tall) * (band + 1) // count))

    on_idle_cores(take, count)
    return [found[band] for band in range(count)]


def _real_product(matrix: Array | Sparse, block: Array) -> Array:
    is_large = getattr(matrix, "format", None) == "csr" and getattr(matrix, "nnz", 0) >= LARGE
    is_plain = matrix.dtype == block.dtype == float and isinstance(block, np.ndarray)
    if is_large and is_plain and matrix.shape[1] == len(block) and (own := sparse_product.get()):
        return own(matrix, block)
    return matrix @ block


def inner(left: Array, right: Array) -> Array:
    """``left^H right``, the inner products of two blocks' columns, with as few copies as possible.

    Args:
        left: The block that is conjugated, of shape (N, k).
        right: The other block, of shape (N, m). The result has shape (k, m).
    """
    if Divided in (type(left), type(right)):
        if not isinstance(left, np.ndarray | Divided):
            return multiply(adjoint(left), right)
        return matrix_product(left.T, right, lambda rows, block: inner(rows.T, block))
    if left.dtype.kind != "c":
        return by_parts(partial(_real_inner, left), right)
    if left.flags.c_contiguous and right.flags.c_contiguous and right.dtype == left.dtype:
        parts = left.view(left.real.dtype).T @ right.view(left.real.dtype)
        return parts[::2].view(left.dtype) - 1j * parts[1::2].view(left.dtype)
    if left.shape[1] <= right.shape[1]:
        return left.conj().T @ right
    return (right.conj().T @ left).conj().T


def _real_inner(left: Array, right: Array) -> Array:
    if not isinstance(left, np.ndarray) or left.shape[-1] <= WIDE or len(left) != len(right):
        return (right.T @ left).T

    def share(rows: slice) -> Array:
        """Forces often act on only the plant's states, or on only a filter's."""
        part = right[rows]
        if part[:1].any() or part.any():
            return part.T @ left[rows]
        return np.zeros((right.shape[1], left.shape[1]), np.result_type(left, right))

    first, *others = _by_bands(share, left)
    return sum(others, first).T


def scaled_square(scale: Array, block: Array) -> float:
    """``|scale * block|^2`` for a column ``scale``, without broadcasting, which is slow here."""
    if isinstance(block, Divided):
        division = block.division
        return float(division.ranks.sum(scaled_square(division.part(scale), division.part(block))))
    parts = np.ascontiguousarray(block).view(block.real.dtype)
    weights = np.square(scale[:, 0])
    return float(sum(np.sum(weights[rows] @ np.square(parts[rows])) for rows in _strips(parts)))


def scaled_norm(scale: Array, block: Array) -> float:
    """The Frobenius norm of ``scale * block``, for a column ``scale``."""
    return float(np.sqrt(scaled_square(scale, block)))


def plus_product(block: Array, tall: Array, small: Array) -> Array:
    """``block + tall @ small``, in the block's own memory if it can hold the result."""
    if Divided in (type(block), type(tall), type(small)):
        return block + multiply(tall, small)
    out = np.require(block, np.result_type(block, tall, small), ["C", "W"])
    for rows in _strips(out):
        out[rows] += multiply(tall[rows], small)
    return out


def _strips(block: Array) -> list[slice]:
    step = max(STRIP_BYTES // max(block[:1].nbytes, 1), 1)
    return [slice(start, start + step) for start in range(0, len(block), step)]


def dense(matrix: Sparse) -> Array:
    """The matrix as a NumPy array. One that is dense already is not copied.

    Args:
        matrix: A sparse or dense matrix.
    """
    if isinstance(matrix, Divided):
        return matrix  # type: ignore[return-value]
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def hermitian_part(matrix: Array) -> Array:
    """``(M + M^H) / 2``, which removes the asymmetry that rounding leaves in a Hermitian matrix.

    Args:
        matrix: The square matrix M.
    """
    return (matrix + adjoint(matrix)) / 2


def real_span(block: Array) -> Array:
    """A real block that spans the columns and their conjugates.

    Args:
        block: The columns. Complex ones give their real parts and then their imaginary parts; a
            real block is returned as it is.
    """
    return np.hstack([block.real, block.imag]) if block.dtype.kind == "c" else block


def gaussian(rng: np.random.Generator, rows: int, columns: int, *, real: bool = True) -> Array:
    """A block of independent normal entries, of zero mean and unit variance.

    Args:
        rng: The source of random numbers.
        rows: The number of rows.
        columns: The number of columns.
        real: False gives complex entries, with half the variance in each part.
    """
    if real:
        return _drawn(rng.standard_normal, rows, columns)
    return _viewed(_drawn(rng.standard_normal, rows, 2 * columns), np.complex128) / np.sqrt(2)


def random_signs(rng: np.random.Generator, rows: int, columns: int) -> Array:
    return _drawn(lambda shape: rng.choice([-1.0, 1.0], shape), rows, columns)


def _drawn(draw: Callable[[tuple[int, int]], Array], rows: int, columns: int) -> Array:
    """Every rank draws all rows, strip by strip, so that the block is the same for any division."""
    if not isinstance(block := divided(np.empty((rows, 0))), Divided):
        return draw((rows, columns))
    own, step = block.division.rows, max(STRIP_BYTES // (8 * columns + 1), 1)
    local = np.empty((len(own), columns))
    for start in range(0, rows, step):
        kept = slice(*np.searchsorted(own, [start, start + step]))
        local[kept] = draw((min(step, rows - start), columns))[own[kept] - start]
    return Divided(local, block.division)


def orthonormalize(
    block: Array,
    metric: Callable[[Array], Array],
    against: Array | None = None,
    drop: float = 1e-10,
    *,
    roughly: bool = False,
) -> Array:
    """An orthonormal basis of what ``block`` adds to the span of ``against``.

    It works with Gram matrices, which square the lengths and so lose half the digits. Directions
    weaker than 1e-6 of the strongest are therefore set aside, and treated in a further pass.

    Args:
        block: The columns to orthonormalise. They may be dependent.
        metric: Multiplies a block by the matrix of the inner product, as ``Dynamics.metric`` does.
        against: Orthonormal columns, to which the result will be orthogonal too.
        drop: A direction that shrinks to this share of its column's length is taken for rounding,
            and left out.
        roughly: Whether to give up a few digits of orthogonality for speed.

    Returns:
        The new columns only. There may be fewer than in ``block``, or none.
    """
    weighted = metric(block)
    lengths = np.sqrt(np.abs(np.einsum("ij,ij->j", block.conj(), weighted)))
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    rest, found = block, block[:, :0]

    def remove_known(vectors: Array, image: Array) -> Array:
        for known in (against, found):
            if known is not None and known.shape[1]:
                vectors = vectors - multiply(known, inner(known, image))
        return vectors

    while rest.shape[1]:
        rest = remove_known(rest, weighted)
        weighted = metric(rest)
        gram = hermitian_part(inner(rest, weighted))
        energies, rotation = np.linalg.eigh(scale[:, None] * gram * scale)
        if energies[-1] <= drop**2:
            break
        rotation = scale[:, None] * rotation
        strong = energies > max(GRAM_RANGE * energies[-1], drop**2)
        unit = rotation[:, strong] / np.sqrt(energies[strong])
        new = rest @ unit
        if energies[strong][0] < (FAST_REPEAT_BELOW if roughly else REPEAT_BELOW):
            new = remove_known(new, weighted @ unit)
            kept, turn = np.linalg.eigh(hermitian_part(inner(new, metric(new))))
            new = new @ (turn[:, kept > SURVIVING] / np.sqrt(kept[kept > SURVIVING]))
        found = np.hstack([found, new]) if found.shape[1] else new
        rest, weighted = rest @ rotation[:, ~strong], weighted @ rotation[:, ~strong]
        scale = np.ones(rest.shape[1])
    return found
