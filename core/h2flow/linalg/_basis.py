"""A reduced basis that grows, and a loop's projection onto it."""

from functools import cached_property

import numpy as np

from h2flow._runtime import Array
from h2flow.interfaces import Dynamics
from h2flow.linalg._projection import Projection
from h2flow.system import adjoint, inner, orthonormalize, real_span

FIRST_CAPACITY = 320  # Columns reserved at first: enough for most bases, since growing copies them.
NEW_SHARE = 1e-11  # A vector with less than this share outside the basis adds only rounding.
#: Enforcing the constraint may move a basis this far before it is orthonormalised again. In the
#: energy product that projection is orthogonal, so only the square of the move matters.
DRIFT, ENERGY_DRIFT = 1e-12, 1e-6


class ReducedBasis:
    """Orthonormal states that meet the constraint. One thread at a time may add to them.

    Args:
        dynamics: The loop that is projected.
        is_real: False makes the basis complex even for a real loop.

    Attributes:
        rank: The number of vectors in the basis.
    """

    def __init__(self, dynamics: Dynamics, *, is_real: bool = True) -> None:
        self._dynamics, self._is_real = dynamics, is_real and dynamics.is_real
        self._trial = self._test = np.empty((dynamics.size, 0), float if self._is_real else complex)
        self._matrix = np.zeros((0, 0), self._trial.dtype)
        self.rank = 0

    def add(self, states: Array, drop: float = NEW_SHARE) -> Array:
        """Extend the basis, and return its new vectors.

        Args:
            states: Columns. A real basis takes the real and imaginary parts of complex ones.
            drop: A direction with no more than this share outside the basis is left out.
        """
        states = real_span(states) if self._is_real else states
        new = self._orthonormal(states, drop)[:, : self._dynamics.dimension - self.rank]
        self._store(new)
        return new

    def add_adjoint(self, states: Array, drop: float = NEW_SHARE) -> Array:
        """Extend the basis so that its test vectors hold these states of the adjoint loop.

        A transfer function of the projection then errs by the product of two residuals: those of
        its inputs and of its outputs. With a constraint and an E that is no inner product, the
        states are held only roughly.

        Args:
            states: Columns.
            drop: As for ``add``.
        """
        dynamics = self._dynamics
        if not self._is_galerkin:
            squares = np.where(dynamics.scale > 0, dynamics.scale**2, np.inf)
            states = dynamics.project(dynamics.H.mass(states) / squares)
        return self.add(states, drop)

    def projection(self) -> Projection:
        """The loop on the basis so far. Only the new rows and columns are computed."""
        dynamics, known = self._dynamics, len(self._matrix)
        trial = self._trial[:, : self.rank]
        new = np.ascontiguousarray(trial[:, known:])
        new_test = dynamics.test_vectors(new)
        self._test = trial if self._is_galerkin else np.hstack([self._test, new_test])
        matrix = np.pad(self._matrix, (0, self.rank - known))
        matrix[:, known:] = inner(self._test, dynamics.apply(new))
        matrix[known:, :known] = adjoint(inner(trial[:, :known], dynamics.H.apply(new_test)))
        self._matrix = matrix
        return Projection(trial, self._test, matrix)

    @cached_property
    def _is_galerkin(self) -> bool:
        """Whether E is the inner product, so that the basis is its own test vectors."""
        probe = np.zeros((self._dynamics.size, 1))
        return self._dynamics.test_vectors(probe) is probe

    def _orthonormal(self, states: Array, drop: float) -> Array:
        """What the states add to the basis, within the constraint.

        A vector that loses half its length to the constraint was mostly rounding, and is dropped.
        """
        dynamics, known = self._dynamics, self._trial[:, : self.rank]
        new = orthonormalize(states, dynamics.metric, known, drop)
        if dynamics.dimension == dynamics.size or not new.shape[1]:
            return new
        # Orthogonalisation amplifies the rounding that leaves the constraint.
        projected = dynamics.project(new)
        moved = np.linalg.norm(dynamics.scale * (projected - new))
        is_intact = moved < (ENERGY_DRIFT if self._is_galerkin else DRIFT)
        return projected if is_intact else orthonormalize(projected, dynamics.metric, known, 0.5)

    def _store(self, new: Array) -> None:
        end = self.rank + new.shape[1]
        if end > self._trial.shape[1]:
            grown = np.empty((len(new), max(2 * end, FIRST_CAPACITY)), self._trial.dtype, order="F")
            grown[:, : self.rank] = self._trial[:, : self.rank]
            self._trial = grown
        self._trial[:, self.rank : end] = new
        self.rank = end
