"""A loop without the filter states that its feedback does not reach.

Under ``disturbance.time`` every disturbed equation has a filter state, and all share one pole. A
gain with p columns moves at most p copies of it. The others are no modes of the plant, and would
crowd a search for eigenvalues.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.linalg._dynamics import SparseDynamics
from h2flow.linalg._shifted import AppendedStates
from h2flow.system import adjoint, contiguous, dense, gathered, multiply, orthonormalize


@frozen(eq=False)
class Reached:
    """The loop ``part``, which has every eigenvalue of ``whole`` but the idle copies of ``pole``.

    Attributes:
        embedding: Takes its states to those of the whole. Its columns are orthonormal.
        rows: The filter's states, among those of the whole.
    """

    whole: SparseDynamics
    part: SparseDynamics
    embedding: Sparse
    rows: slice
    pole: float

    @classmethod
    def of(cls, whole: SparseDynamics) -> Reached | None:
        """None if the loop has no such filter."""
        solver = whole.solver
        while isinstance(solver, AppendedStates) and isinstance(solver.block, np.ndarray):
            solver = solver.plant
        if not isinstance(solver, AppendedStates):
            return None
        loop, (size, count) = whole.H if whole.is_dual else whole, solver.coupling.shape
        rows, last = slice(size, size + count), loop.size - size - count
        kept = np.zeros((count, 0))
        if loop.left is not None:
            kept = gathered(orthonormalize(contiguous(loop.left[rows]), lambda x: x))
        blocks = [sparse.eye_array(size), sparse.coo_array(kept), sparse.eye_array(last)]
        embedding = sparse.block_diag(blocks, format="csr")
        part = SparseDynamics(loop.store, loop.store.pencil, loop.store, loop.is_real)
        if embedding.shape[1] > size:
            columns = adjoint(embedding) @ (loop.A @ embedding[:, size:])
            coupling, block = np.vsplit(dense(columns), [size])
            part = part.with_states(block, coupling)
        if loop.left is not None and loop.right is not None:
            left, right = (multiply(adjoint(embedding), m) for m in (loop.left, loop.right))
            part = part.closed(left, adjoint(right))
        part = part.H if whole.is_dual else part
        return cls(whole, part, embedding, rows, float(solver.block))

    def modes(self, values: Array, vectors: Array) -> Array:
        """The whole loop's modes, from those of the part."""
        modes = multiply(self.embedding, vectors)
        if self.whole.is_dual:  # There the plant drives the idle states too.
            lacking = self.whole.apply(modes)[self.rows] - values * modes[self.rows]
            gaps = values - self.pole
            modes[self.rows] += lacking / np.where(gaps == 0, np.inf, gaps)
        return modes
