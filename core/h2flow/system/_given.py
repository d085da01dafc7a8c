"""A user's matrices, brought to one size and checked for their types, shapes and structure.

The numerics can solve two singular structures of E: constraints, and held unknowns. A held unknown
has a zero row and column in E, and nothing but a diagonal entry in A. It is zero at all times and
adds no eigenvalue, so it keeps a place in the ordering at no cost to the results.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from h2flow._runtime import MAX_SIGNALS, Array, InputError, Sparse, check_memory, machine_memory
from h2flow.system._blocks import adjoint, dense
from h2flow.system._weight import Weight

#: Bytes for each entry of a dense B or C: its own, and those of gains and iterates of its shape.
_SIGNAL_BYTES = 48


@frozen(eq=False)
class Given:
    """The matrices as they came, with the constraint G taken into A. Each has a row an unknown.

    Attributes:
        C: The transpose of the user's.
        Cz: The conjugate transpose of the user's.
        states: How many unknowns there were before the multipliers of G were added.
    """

    A: Sparse
    E: Sparse
    B: Array
    C: Array
    W: Sparse | None
    Q: Sparse | None
    Bd: Array | Sparse | None
    Cz: Array | Sparse | None
    states: int

    @classmethod
    def of(cls, A: Any, E: Any, B: Any, C: Any, G: Any, W: Any, Q: Any, Bd: Any, Cz: Any) -> Given:
        for name, matrix, factor_name, factor in (("W", W, "Bd", Bd), ("Q", Q, "Cz", Cz)):
            if matrix is not None and factor is not None:
                raise InputError.about(
                    name, f"and its factor {factor_name} are both given: keep one."
                )
        A = _square("A", A, None)
        n = size = A.shape[0]
        E = sparse.eye_array(n, format="csr") if E is None else _square("E", E, n)
        if G is not None:
            G = as_matrix("G", G)
            is_divergence = 1 < G.shape[0] < G.shape[1] == n
            G = sparse.csr_array(_tall("G", adjoint(G) if is_divergence else G, n))
            A = sparse.block_array([[A, G], [adjoint(G), None]], format="csr")
            size = A.shape[0]
        return cls(
            A,
            _padded(E, size, size),
            _padded(_signals("B", B, n), size),
            _padded(_signals("C", C, n), size),
            None if W is None else _padded(_square("W", W, n), size, size),
            None if Q is None else _padded(_square("Q", Q, n), size, size),
            None if Bd is None else _padded(_tall("Bd", Bd, n), size),
            None if Cz is None else _padded(_tall("Cz", Cz, n).conj(), size),
            n,
        )

    def without(self, unknowns: Array) -> Given:
        """With the rows and columns of the marked unknowns zero in every matrix."""
        square = {name: getattr(self, name) for name in ("A", "E", "W", "Q")}
        tall = {name: getattr(self, name) for name in ("B", "C", "Bd", "Cz")}
        changes = {name: cleared(m, unknowns, unknowns) for name, m in square.items()}
        return evolve(self, **changes, **{name: cleared(m, unknowns) for name, m in tall.items()})


def cleared(matrix: Any, rows: Array, columns: Array | None = None) -> Any:
    """A copy that is zero in the marked rows and, if it is sparse, in the marked columns."""
    if not sparse.issparse(matrix):
        return None if matrix is None else np.where(rows[:, None], 0, matrix)
    matrix = sparse.csr_array(matrix)
    gone = rows[row_indices(matrix)]
    return without_entries(matrix, gone if columns is None else gone | columns[matrix.indices])


def row_indices(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def without_entries(matrix: Sparse, gone: Array) -> Sparse:
    """A copy of a CSR matrix without the marked ones among its stored entries."""
    matrix = matrix.copy()
    matrix.data[gone] = 0
    matrix.eliminate_zeros()
    return matrix


def as_matrix(name: str, value: Any) -> Array | Sparse:
    """A double-precision copy, real unless it has an imaginary part."""
    try:
        matrix = sparse.csr_array(value) if sparse.issparse(value) else np.atleast_2d(value)
    except (TypeError, ValueError) as error:
        raise InputError.about(name, "is not a matrix of numbers.") from error
    if matrix.dtype.kind not in "biufc" or matrix.ndim != 2:
        raise InputError.about(name, "is not a matrix of numbers.")
    entries: Any = matrix.data if sparse.issparse(matrix) else matrix
    if not np.isfinite(entries).all():
        raise InputError.about(name, "holds NaN or infinite entries.")
    if entries.dtype.kind == "c" and entries.imag.any():
        return matrix.astype(np.complex128)
    return matrix.real.astype(np.float64)


def direct_term(
    name: str, value: Any, rows: tuple[int, str] | None, columns: tuple[int, str] | None
) -> Array | None:
    """D, Dz or Dd, or None if it is zero. Each size comes with what it counts, if that exists."""
    if value is None or not abs(matrix := as_matrix(name, value)).sum():
        return None
    if rows is None or columns is None:
        factor, weight = ("Cz", "Q") if rows is None else ("Bd", "W")
        raise InputError.about(
            name, f"needs {factor}: a square weight {weight} does not say what {name} adds to."
        )
    shape = rows[0], columns[0]
    if 1 in shape and matrix.shape == shape[::-1]:
        matrix = matrix.T
    if matrix.shape != shape:
        raise InputError.about(
            name,
            f"is {matrix.shape[0]} x {matrix.shape[1]}, but must be {shape[0]} x "
            f"{shape[1]} ({rows[1]} x {columns[1]}).",
        )
    return np.ascontiguousarray(dense(matrix))


def too_many_signals(name: str, count: int) -> str:
    """The rest of a sentence that begins with B or C."""
    what, whole = ("actuators", "Bd or W") if name == "B" else ("sensors", "Cz or Q")
    return (
        f"has {count:,} {what}; the limit is {MAX_SIGNALS}. "
        f"A matrix over the whole state belongs in {whole}, which stay sparse."
    )


def _signals(name: str, value: Any, n: int) -> Array:
    """B, or the transpose of C, made dense only if that fits in the memory."""
    if value is None:
        return np.zeros((n, 0))
    matrix = _tall(name, value, n)
    count = matrix.shape[1]
    if count > MAX_SIGNALS and _SIGNAL_BYTES * n * count > machine_memory():
        raise InputError.about(name, too_many_signals(name, count))
    check_memory(name, _SIGNAL_BYTES * n * count)
    return dense(matrix)


def _square(name: str, value: Any, n: int | None) -> Sparse:
    matrix = as_matrix(name, value)
    rows, columns = matrix.shape
    if rows != columns or rows == 0:
        raise InputError.about(name, f"is {rows} x {columns}, but must be square and not empty.")
    if n is not None and rows != n:
        raise InputError.about(name, f"is {rows} x {columns}, but A is {n} x {n}.")
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def _tall(name: str, value: Any, n: int) -> Array | Sparse:
    """The matrix with n rows, so C and Cz transposed. A single vector may be a row or a column."""
    given, is_output = as_matrix(name, value), name in ("C", "Cz")
    matrix = given.T if is_output else given
    if matrix.shape == (1, n):
        matrix = matrix.T
    if matrix.shape[0] != n:
        side = "columns" if is_output else "rows"
        shape = " x ".join(map(str, given.shape))
        hint = ' If it is stored the other way round, transpose it: "FILE:transposed".'
        raise InputError.about(
            name, f"is {shape}, but needs {n} {side} to match A.{hint * (n in given.shape)}"
        )
    return matrix


def _padded(matrix: Array | Sparse, rows: int, columns: int | None = None) -> Array | Sparse:
    columns = matrix.shape[1] if columns is None else columns
    if not sparse.issparse(matrix):
        return np.pad(matrix, ((0, rows - matrix.shape[0]), (0, columns - matrix.shape[1])))
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.resize((rows, columns))
    return matrix


def constraint_masks(E: Sparse) -> tuple[Array, Array]:
    """Which equations have no mass, and which unknowns: constraints and their multipliers.

    Both masks include the held unknowns.
    """
    magnitude = abs(E)
    return magnitude.sum(axis=1) == 0, magnitude.sum(axis=0) == 0


def held_mask(A: Sparse, E: Sparse) -> Array:
    """Which unknowns are held at zero."""
    massless = np.logical_and(*constraint_masks(E))
    if not massless.any():
        return massless
    present = A != 0
    is_alone = (present.sum(axis=0) == 1) & (present.sum(axis=1) == 1) & present.diagonal()
    return massless & is_alone


def check_structure(A: Sparse, E: Sparse, B: Array, C: Array, W: Weight, Q: Weight) -> None:
    """Refuse a singular E, unless its zero block is that of ``G^H x = 0`` and of held unknowns.

    Only the positions of zeros are examined, so a singular E without zero rows is not caught here.
    """
    constraints, multipliers = constraint_masks(E)
    count = int(constraints.sum())
    if count != multipliers.sum():
        hint = (
            "A pressure stabilisation such as PSPG does this. Export a stable pair of elements."
            if count < multipliers.sum()
            else "Only the zero block of a constraint, and Dirichlet rows, are supported."
        )
        raise InputError.about(
            "E", f"is singular with {count} zero rows but {multipliers.sum()} zero columns. {hint}"
        )
    if not count:
        return
    held = held_mask(A, E)
    if 2 * count - held.sum() >= len(held):
        raise InputError.about(
            "E", f"has {count} zero rows among {len(held)}: the constraints leave no dynamics."
        )
    if A[np.flatnonzero(constraints & ~held)][:, np.flatnonzero(multipliers)].count_nonzero():
        raise InputError.about(
            "A",
            "is not zero where the zero rows and columns of E meet. Such algebraic equations "
            "(index 1, as from a pressure stabilisation or a large penalty) are not supported: "
            "eliminate them first.",
        )
    magnitude = abs(A)
    if not (magnitude.sum(axis=1)[constraints].all() and magnitude.sum(axis=0)[multipliers].all()):
        raise InputError.about(
            "A", "and E share a zero row or column, so the pencil A - sE is singular."
        )
    for name, touched, what in (
        ("B", B[constraints], "forces a constraint equation"),
        ("C", C[:, multipliers], "reads a constraint's multiplier (the pressure)"),
        ("W", W.diagonal()[constraints], "disturbs a constraint equation"),
        ("Q", Q.diagonal()[multipliers], "weighs a constraint's multiplier (the pressure)"),
    ):
        if touched.any():
            raise InputError.about(
                name, f"{what}, which is not supported: make those entries zero."
            )
