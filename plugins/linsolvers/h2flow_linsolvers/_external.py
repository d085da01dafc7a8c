"""What the solvers of other libraries share: scaling before them, and a test solve after."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from h2flow import ConvergenceError, InputError
from h2flow.interfaces import Array, Factorization, Sparse
from h2flow.runtime import fraction
from h2flow_linsolvers._ordering import equilibrate
from h2flow_linsolvers._refined import Refined
from h2flow_linsolvers._scaled import LU, ScaledFactors, canonical, first_accurate
from h2flow_linsolvers._scotch import mend_loaded_mumps
from h2flow_linsolvers._scratch import scratch_folder

#: MUMPS's codes for a singular matrix, for too small a work array, and for a failed allocation.
SINGULAR, CRAMPED, NO_MEMORY = (-6, -10), (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)
DISK_FAULT = -90  # Its code for any failure of out-of-core storage.
#: The percentages by which MUMPS's work array exceeds its estimate, from one try to the next.
RELAXATIONS = (30, 100, 400, 2000, 10000)


@frozen
class Storage:
    """How MUMPS holds its factors.

    Attributes:
        compression: The accuracy of its block low-rank form, CNTL(7), or 0 for exact factors.
        out_of_core: Whether they are on disk.
    """

    compression: float
    out_of_core: bool

    @property
    def low_rank_mode(self) -> int:
        """ICNTL(35). Compressed factors would not go to disk, so there only their making is."""
        return 0 if not self.compression else 3 if self.out_of_core else 2

    def prepare(self) -> None:
        """Make these ways of storage ready, or refuse them before any work is done."""
        if self.compression:
            mend_loaded_mumps()
        if self.out_of_core:
            scratch_folder()

    def held_bytes(self, statistic: Callable[[int], int], width: int) -> int:
        """The memory of a factorisation, from MUMPS's INFOG and the bytes of an entry."""
        entries = 0 if self.out_of_core else statistic(35 if self.compression else 29)
        entries = entries if entries >= 0 else -entries * 10**6
        return int(max(entries * width, statistic(22) * 10**6))


def valid_compression(instance: Any, field: Any, value: Any) -> None:
    if value is True:
        raise InputError(f"{field.name} = true must be an accuracy, such as 1e-8.")
    if value != 0:
        fraction(instance, field, value)


def checked(
    matrix: Sparse, storage: Storage, attempts: Iterable[Callable[[Storage, Sparse], LU]]
) -> Factorization:
    """The first of the attempts whose factors of the scaled matrix solve accurately."""
    matrix, attempts = canonical(matrix), list(attempts)
    scales = equilibrate(matrix)
    try:
        makers = (partial(_Factors, partial(attempt, storage), storage) for attempt in attempts)
        return first_accurate(matrix, ((maker, scales) for maker in makers))
    except ConvergenceError as error:
        if not storage.compression:
            raise
        too_coarse = ConvergenceError(str(error))  # Without the traceback, which holds the factors.
    # Refinement also fails on a singular matrix, which callers mend by moving their shift.
    with suppress(MemoryError):
        checked(matrix, evolve(storage, compression=0.0), attempts)
    raise too_coarse


def triples(matrix: Sparse) -> Sparse:
    """The matrix as a ``coo_array`` that stores every diagonal entry, even a pressure's zero."""
    entries, diagonal = sparse.coo_array(matrix), np.arange(matrix.shape[0])
    places = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    padded = sparse.coo_array((np.append(entries.data, 0.0 * diagonal), places), matrix.shape)
    return padded.tocsr().tocoo()


class _Factors(ScaledFactors):
    def __init__(
        self,
        factorize: Callable[[Sparse], LU],
        storage: Storage,
        scaled: Sparse,
        rows: Array,
        columns: Array,
    ) -> None:
        super().__init__(scaled, rows, columns)
        lu = factorize(scaled)
        self._lu = Refined(lu, scaled, storage.compression) if storage.compression else lu

    @property
    def nbytes(self) -> int:
        return self._lu.nbytes

    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        if not block.shape[1]:
            return block.copy()
        solution = self._lu.solve(before[:, None] * block, adjoint)
        return np.multiply(after[:, None], solution, order="C")
