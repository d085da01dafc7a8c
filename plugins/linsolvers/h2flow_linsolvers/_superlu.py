"""SciPy's SuperLU."""

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.linalg import splu

from h2flow import SingularError
from h2flow._types import Array, Sparse
from h2flow.interfaces import Factorization, LinearSolver
from h2flow.linalg._blocks import by_parts


class _Factors(Factorization):
    def __init__(self, matrix: Sparse) -> None:
        try:
            self._lu = splu(sparse.csc_array(matrix))
        except RuntimeError as error:
            raise SingularError("The matrix is singular.") from error
        self._real = matrix.dtype.kind != "c"

    @property
    def nbytes(self) -> int:
        return int(self._lu.nnz * (12 if self._real else 20))

    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        if self._real:
            return by_parts(lambda b: self._lu.solve(b, "T" if adjoint else "N"), block)
        return self._lu.solve(block.astype(np.complex128), "H" if adjoint else "N")


@frozen
class SuperLU(LinearSolver):
    def factorize(self, matrix: Sparse) -> Factorization:
        return _Factors(matrix)
