"""What the two kinds of factors in ``superlu`` share: scaling, a test solve and refinement."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial

import numpy as np

from h2flow._types import Array, Sparse
from h2flow.interfaces import Factorization
from h2flow.linalg._blocks import by_parts, multiply


class ScaledFactors(Factorization):
    """Factors of ``diag(rows) M diag(columns)``. With ``matrix`` set, solves are refined once."""

    def __init__(self, scaled: Sparse, rows: Array, columns: Array) -> None:
        self.matrix: Sparse | None = None
        self._dtype = scaled.dtype
        self._rows, self._columns = rows, columns

    @abstractmethod
    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        """Scale the block by ``before``, solve with the scaled matrix, and scale by ``after``."""

    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        if self._dtype.kind != "c" and block.dtype.kind == "c":
            return by_parts(partial(self.solve, adjoint=adjoint), block)
        block = np.asarray(block, dtype=self._dtype)
        scales = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        solution = self._solve(block, *scales, adjoint)
        if self.matrix is not None:
            image = (self.matrix.T @ solution.conj()).conj() if adjoint else self.matrix @ solution
            solution += self._solve(block - image, *scales, adjoint)
        return solution

    def backward_error(self, scaled: Sparse) -> float:
        size = scaled.shape[0]
        probe = np.random.default_rng(0).standard_normal((size, 1)).astype(self._dtype)
        ones, errors = np.ones(size), []
        norm = np.linalg.norm(scaled.data) / np.sqrt(size)
        for adjoint in (False, True):
            x = self._solve(probe, ones, ones, adjoint)
            image = multiply(scaled.T, x.conj()).conj() if adjoint else multiply(scaled, x)
            size_of = np.linalg.norm
            with np.errstate(all="ignore"):
                residual = size_of(image - probe)
                # A solution so large that it misses the right side: rounding hid a null space.
                solved = residual < 1e-4 * size_of(probe)
                errors.append(residual / (norm * size_of(x) + size_of(probe)) if solved else np.inf)
        return float(max(errors))
