"""What all the linear solvers share: scaling, a test solve, refinement and a check of room."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from h2flow import SingularError
from h2flow.interfaces import Array, Factorization, Sparse
from h2flow.linalg import by_parts, multiply
from h2flow.runtime import serial_blas, spare_address_space

#: Backward errors: one that is accepted, and the largest that a refinement step can mend.
ACCURATE, MENDABLE = 1e-12, 1e-7
MAX_RESIDUAL = 1e-4  # A singular matrix can have a small backward error, but not a small residual.
SINGULAR_MESSAGE = "The matrix is singular to working precision."
MARGIN_BYTES = 32e6  # For a library's own small allocations, and those of other threads.


class ScaledFactors(Factorization):
    """Factors of ``diag(rows) M diag(columns)``. With ``matrix`` set, solves are refined once."""

    def __init__(self, scaled: Sparse, rows: Array, columns: Array) -> None:
        self.matrix: Sparse | None = None
        self._dtype = scaled.dtype
        self._rows, self._columns = self._prepared(rows), self._prepared(columns)

    def _prepared(self, scale: Array) -> Any:
        """A scale in the form that ``_solve`` takes."""
        return scale

    @abstractmethod
    def _solve(self, block: Array, before: Any, after: Any, adjoint: bool) -> Array:
        """Scale the block by ``before``, solve with the scaled matrix, and scale by ``after``."""

    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        if self._dtype.kind != "c" and block.dtype.kind == "c":
            return by_parts(partial(self.solve, adjoint=adjoint), block)
        block = block.astype(self._dtype, copy=False)
        scales = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        solution = self._solve(block, *scales, adjoint)
        if self.matrix is not None:
            residual = block - image(self.matrix, solution, adjoint)
            solution += self._solve(residual, *scales, adjoint)
        return solution

    def backward_error(self, scaled: Sparse) -> float:
        """The test solve: the largest backward error of the matrix and its adjoint, on a probe.

        The probe is one right-hand side, which shows a singular matrix. It is also the solution of
        another: the first solution can be so large that it hides the errors of poor pivots.
        """
        size, size_of = scaled.shape[0], partial(np.linalg.norm, axis=0)
        probe = np.random.default_rng(0).standard_normal((size, 1)).astype(self._dtype)
        ones, errors = self._prepared(np.ones(size)), []
        norm = np.linalg.norm(scaled.data) / np.sqrt(size)
        for adjoint in (False, True):
            block = np.hstack([probe, image(scaled, probe, adjoint)])
            x = self._solve(block, ones, ones, adjoint)
            with np.errstate(all="ignore"):
                residuals = size_of(image(scaled, x, adjoint) - block)
                solved = np.all(residuals < MAX_RESIDUAL * size_of(block))
                error = np.max(residuals / (norm * size_of(x) + size_of(block)))
                errors.append(error if solved else np.inf)
        return float(max(errors))

    def forward_error(self, scaled: Sparse) -> float:
        """The test of single precision: how much refinement changes a solve, either way."""
        size = scaled.shape[0]
        probe = np.random.default_rng(0).standard_normal((size, 1)).astype(self._dtype)
        ones, errors = self._prepared(np.ones(size)), []
        for adjoint in (False, True):
            x = self._solve(probe, ones, ones, adjoint)
            with np.errstate(all="ignore"):
                change = self._solve(probe - image(scaled, x, adjoint), ones, ones, adjoint)
                errors.append(np.linalg.norm(change) / np.linalg.norm(x))
        return float(np.max(errors))


def image(matrix: Sparse, x: Array, adjoint: bool) -> Array:
    """``M x``, or ``M^H x``."""
    return multiply(matrix.T, x.conj()).conj() if adjoint else multiply(matrix, x)


Scales: TypeAlias = tuple[Array, Array]  # For the rows and for the columns.
#: Factorises a scaled matrix, given with its scales, or returns None if it cannot.
Attempt: TypeAlias = Callable[[Sparse, Array, Array], ScaledFactors | None]


def rescaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """``diag(rows) M diag(columns)``, with the same stored entries as the CSR matrix M."""
    values = matrix.data * (np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices])
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def canonical(matrix: Sparse) -> Sparse:
    """The matrix in CSR form, in double precision, with sorted and distinct entries."""
    matrix = sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise SingularError("The matrix holds NaN or infinite entries.")
    return matrix


def first_accurate(matrix: Sparse, attempts: Iterable[tuple[Attempt, Scales]]) -> Factorization:
    """The first factors of a canonical matrix that pass the test solve."""
    for attempt, (rows, columns) in attempts if matrix.data.any() else ():
        scaled = rescaled(matrix, rows, columns)
        with serial_blas():
            factors = attempt(scaled, rows, columns)
            if factors is not None and (error := factors.backward_error(scaled)) <= MENDABLE:
                factors.matrix = matrix if error > ACCURATE else None
                return factors
        del factors
    raise SingularError(SINGULAR_MESSAGE)


def require_room(needed: float) -> None:
    """Call this before a library that crashes or prints when it is refused address space."""
    if spare_address_space() < needed + MARGIN_BYTES:
        raise MemoryError("Too little address space is left for a sparse factorisation.")
