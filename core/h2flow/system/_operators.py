"""Weights and their roots that are too large to form, and are known by their products."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from h2flow._runtime import Array, Sparse
from h2flow.system._blocks import adjoint, by_parts, dense, inner, multiply
from h2flow.system._divided import Divided, divided, dividing, division_in_use, gathered

#: Up to this many entries, a sparse factor less a matrix of low rank is simply formed.
MAX_FORMED = 2_000_000
#: So many of a divided block are whole at a time, for a solver that needs that.
GATHERED_COLUMNS = 8


class Operator(LinearOperator):
    """It has what h2flow and its backends ask of a weight's root."""

    def columns(self, chosen: slice) -> Array:
        return self._matmat(dense(sparse.eye_array(self.shape[1], format="csc")[:, chosen]))

    def toarray(self) -> Array:
        return self.columns(slice(None))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.toarray(), dtype)


def columns_in(matrix: Array | Sparse | Operator, chosen: slice) -> Array:
    return matrix.columns(chosen) if isinstance(matrix, Operator) else dense(matrix[:, chosen])


def minus_low_rank(base: Array | Sparse, left: Array, right: Array) -> Array | Updated:
    """``base - left right^H``."""
    if sparse.issparse(base) and base.shape[0] * base.shape[1] > MAX_FORMED:
        return Updated(sparse.csc_array(base), gathered(left), gathered(right))
    return dense(base) - left @ adjoint(right)


class Updated(Operator):
    """``base - left right^H``, a wide sparse factor less low rank."""

    def __init__(self, base: Sparse, left: Array, right: Array) -> None:
        super().__init__(np.result_type(base.dtype, left, right), base.shape)
        self.base, self.left, self.right = base, left, right

    def _matmat(self, block: Array) -> Array:
        block = dense(block)
        return multiply(self.base, block) - multiply(self.left, inner(self.right, block))

    def _adjoint(self) -> Updated:
        return Updated(adjoint(self.base), self.right, self.left)

    def _transpose(self) -> Updated:
        return Updated(self.base.T, self.right.conj(), self.left.conj())

    def conj(self) -> Updated:
        return Updated(self.base.conj(), self.left.conj(), self.right.conj())

    def columns(self, chosen: slice) -> Array:
        part = dense(self.base[:, chosen])
        return part - self.left @ adjoint(self.right[chosen])

    def row_squares(self) -> Array:
        """The squared length of each row."""
        own = np.asarray((abs(self.base) ** 2).sum(axis=1)).ravel()
        rest = self.left @ inner(self.right, self.right) - 2 * multiply(self.base, self.right)
        return np.maximum(own + np.sum(rest * self.left.conj(), axis=1).real, 0)


class Product(Operator):
    """A product of real matrices and operators."""

    def __init__(self, *factors: Sparse | Operator) -> None:
        super().__init__(np.dtype(float), (factors[0].shape[0], factors[-1].shape[1]))
        self.factors = factors

    def _matmat(self, block: Array) -> Array:
        block = dense(block)
        for factor in reversed(self.factors):
            block = multiply(factor, block)
        return block

    def _adjoint(self) -> Product:
        return Product(*(factor.T for factor in reversed(self.factors)))

    _transpose = _adjoint

    def conj(self) -> Product:
        return self

    def beside_identity(self, size: int) -> Product:
        """With an identity as a second block on the diagonal."""
        eye = sparse.eye_array(size)
        return Product(
            *(
                Inverse(partial(_on_first_rows, f.solve, f.shape[0]), f.shape[0] + size)
                if isinstance(f, Inverse)
                else sparse.block_diag([f, eye], format="csr")
                for f in self.factors
            )
        )


class Inverse(Operator):
    """The inverse of a real symmetric matrix, with which ``solve`` solves for real blocks."""

    def __init__(self, solve: Callable[[Array], Array], size: int) -> None:
        super().__init__(np.dtype(float), (size, size))
        self.solve = solve

    def _matmat(self, block: Array) -> Array:
        if block.dtype.kind == "c":
            return by_parts(self._matmat, block)
        if not block.size:
            return block
        if division_in_use() is None and not isinstance(block, Divided):
            return self.solve(block)
        solutions = []
        for start in range(0, block.shape[1], GATHERED_COLUMNS):
            with dividing(None):
                whole = self.solve(gathered(block[:, start : start + GATHERED_COLUMNS]))
            solutions.append(divided(whole))
        return np.hstack(solutions)

    def _adjoint(self) -> Inverse:
        return self

    _transpose = _adjoint


def _on_first_rows(solve: Callable[[Array], Array], count: int, block: Array) -> Array:
    return np.vstack([solve(block[:count]), block[count:]])
