"""Exact solves from compressed factors, which serve only as a preconditioner."""

import numpy as np

from h2flow import ConvergenceError
from h2flow.interfaces import Array, Sparse
from h2flow.linalg import multiply
from h2flow_linsolvers._scaled import ACCURATE, LU

TARGET = ACCURATE / 100  # The backward error aimed at, which is near that of exact factors.
MAX_STEPS = 25  # Factors that need more cost more time than their memory is worth.


class Refined:
    """Refines every solve until its own residual is at rounding level.

    Each step minimises the residual over all corrections so far (the generalised conjugate residual
    method). Plain refinement would diverge at a shift beside an eigenvalue, where one direction of
    the factors is far off. Here that direction costs one more step.

    Args:
        lu: The compressed factors.
        matrix: What they are the factors of.
        compression: The option's value, for the message.
    """

    def __init__(self, lu: LU, matrix: Sparse, compression: float) -> None:
        self._lu, self._matrix, self._compression = lu, matrix, compression
        self._norm = np.linalg.norm(matrix.data) / np.sqrt(matrix.shape[0])
        self.nbytes = lu.nbytes + matrix.data.nbytes + matrix.indices.nbytes

    def solve(self, block: Array, adjoint: bool) -> Array:
        def image(x: Array) -> Array:
            matrix = self._matrix
            return multiply(matrix.T, x.conj()).conj() if adjoint else multiply(matrix, x)

        solution, residual, error = np.zeros_like(block), block, np.inf
        earlier: list[tuple[Array, Array]] = []
        while error > TARGET and len(earlier) < MAX_STEPS:
            step = np.ascontiguousarray(self._lu.solve(residual, adjoint))
            effect = image(step)
            for old_step, old_effect in earlier:
                overlap = _products(old_effect, effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            lengths = _lengths(effect)
            earlier.append((step / lengths, effect / lengths))
            solution = solution + _products(earlier[-1][1], residual) * earlier[-1][0]
            residual = block - image(solution)
            sizes = self._norm * np.linalg.norm(solution, axis=0) + _lengths(block)
            error = float(np.max(np.linalg.norm(residual, axis=0) / sizes))
        if not error <= ACCURATE:
            raise ConvergenceError(
                f"The linear solver's compression = {self._compression:g} is too coarse for this "
                f"system: after {len(earlier)} steps of refinement, a solve still has a relative "
                f"residual of {error:.0e}. Try {self._compression / 100:g}."
            )
        return solution


def _products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left.conj(), right)


def _lengths(block: Array) -> Array:
    """Those of the columns, but 1 for a column of zeros, so that they can divide."""
    lengths = np.linalg.norm(block, axis=0)
    return np.where(lengths > 0, lengths, 1)
