"""SciPy's SuperLU, for the matrices that the multifrontal kernel leaves or fails on."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from h2flow.interfaces import Array, Sparse
from h2flow.runtime import spare_address_space
from h2flow_linsolvers._scaled import ScaledFactors, require_room

#: SuperLU reserves room for this many times the matrix's entries, for L and again for U.
FILL_GUESS = 30
WORK_BYTES = 600  # For each unknown, while it factorises.


def checked_reservation(matrix: Sparse, fill: int = FILL_GUESS) -> float:
    """The bytes that SuperLU will take of a limit of ulimit, or 0 if there is none.

    It halves its guess until that fits. If it then finds no room to work or to grow, it prints a
    message and may crash, so this raises ``MemoryError`` instead.
    """
    if (spare := spare_address_space()) == math.inf:
        return 0
    size, each = matrix.shape[0], 2 * (matrix.dtype.itemsize + 4)
    entries = fill * matrix.nnz
    while entries * each > spare and entries // 2 >= size**2 > 0:
        entries //= 2
    require_room(entries * each + WORK_BYTES * size)
    return entries * each


def by_superlu(
    order: Array | None, threshold: float, scaled: Sparse, rows: Array, columns: Array
) -> ScaledFactors | None:
    """The factors, or None at a zero pivot. With no ``order``, SuperLU orders and pivots freely."""
    try:
        return _SuperLUFactors(order, threshold, scaled, rows, columns)
    except RuntimeError as error:  # SciPy raises this for a zero pivot, or a failed allocation.
        if "alloc" in str(error).lower():
            raise MemoryError("SuperLU could not allocate its factors.") from error
        return None


class _SuperLUFactors(ScaledFactors):
    def __init__(
        self, order: Array | None, threshold: float, scaled: Sparse, rows: Array, columns: Array
    ) -> None:
        super().__init__(scaled, rows, columns)
        self._order = np.arange(len(rows)) if order is None else order
        self._position = np.argsort(self._order)
        ordered = sparse.csc_array(scaled if order is None else scaled[order][:, order])
        self._reserved = checked_reservation(ordered)
        if order is None:
            self._lu = splu(ordered)
        else:
            self._lu = splu(
                ordered,
                permc_spec="NATURAL",
                diag_pivot_thresh=threshold,
                options={"SymmetricMode": True, "Equil": False},
            )

    @property
    def nbytes(self) -> int:
        """An estimate: a value and an index for each entry, and the room that SuperLU reserves.

        That room is taken as half as much again, and 100 bytes for each unknown. Under ulimit,
        even room that is never touched counts.
        """
        touched = self._lu.nnz * (self._dtype.itemsize + 4) * 1.5
        return int(max(touched, self._reserved)) + 100 * len(self._order)

    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        if not block.shape[1]:
            return block.copy()
        solution = self._lu.solve((before[:, None] * block)[self._order], "H" if adjoint else "N")
        return np.ascontiguousarray(after[:, None] * solution[self._position])
