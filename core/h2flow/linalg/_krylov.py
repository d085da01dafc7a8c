"""A rational Krylov space of a loop, and the loop's projection onto it."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import svdvals

from h2flow._runtime import Array
from h2flow.interfaces import Dynamics
from h2flow.linalg._projection import Projection
from h2flow.linalg._shifts import ShiftPool
from h2flow.system import adjoint, contiguous, inner, multiply, orthonormalize, real_span

BATCH, UNBATCHED = 12, 640  # Steps in a batch; and the unknowns up to which batches save nothing.
STEP_COST = 4  # In solves: a step is also orthogonalised against the basis, and projected on it.
FIRST_CAPACITY = 320  # Columns reserved at first: enough for most bases, since growing copies them.
NEW_SHARE = 1e-11  # A vector with less than this share outside the basis adds only rounding.
#: Enforcing the constraint may move a basis this far before it is orthonormalised again. In the
#: energy product that projection is orthogonal, so only the square of the move matters.
DRIFT, ENERGY_DRIFT = 1e-12, 1e-6
#: The share of any combination of a batch's steps that must be new to the basis. The rounding in
#: the basis grows by its inverse, and can do so again with each batch. At a hundredth, a few
#: batches in a row have left a wake's basis too inexact for a gain.
BATCH_NEW_SHARE = 0.1
NOISE = 1e-6  # The defect has low rank. Directions this much weaker are the solves' error.
PROBES = 3  # Random combinations that measure that error, beyond those that the defect fills.


class RationalKrylov:
    """A growing orthonormal basis of the states that some forces can excite.

    The space is the same for every feedback through those forces, so it is built on the open
    loop, at shifts that the caller chooses for the closed one.

    Args:
        dynamics: The loop.
        forces: The columns that start the space.
        shifts: Shifts that are factorised already, and so are preferred to new ones.

    Attributes:
        rank: The number of vectors in the basis.
        pool: Plans the shifts for ``extend``, and lists those that were used.
    """

    def __init__(self, dynamics: Dynamics, forces: Array, shifts: Iterable[complex] = ()) -> None:
        self._dynamics, self._is_real = dynamics, dynamics.is_real and np.isrealobj(forces)
        self._trial = self._test = np.empty((dynamics.size, 0), float if self._is_real else complex)
        self._matrix, self.rank = np.zeros((0, 0), self._trial.dtype), 0
        probe = np.zeros((dynamics.size, 1))
        self._is_galerkin = dynamics.test_vectors(probe) is probe  # E is the inner product.
        self.pool = ShiftPool(dynamics, shifts, is_real=self._is_real, step_cost=STEP_COST)
        self._batch = self._longest = 1 if dynamics.size <= UNBATCHED else BATCH
        self._front = self._append(dynamics.solve_mass(forces))  # The next step starts from these.
        self._width = self.rank

    @property
    def is_exhausted(self) -> bool:
        """Whether the basis already holds all that the forces can excite."""
        return not self._front.shape[1] or self.rank >= self._dynamics.dimension

    def extend(self, shifts: Sequence[complex]) -> None:
        """Take one step at each shift.

        Orthogonalising against the basis costs several solves, so a batch of steps shares it.

        Args:
            shifts: Some from ``pool.plan``.
        """
        shifts = list(shifts)
        while shifts and not self.is_exhausted:
            size = math.ceil(len(shifts) / math.ceil(len(shifts) / self._batch))
            if not (taken := self._take_batch(shifts[:size]) if size > 1 else 0):
                new = self._append(self._solve(shifts[0], self._front))
                self._front = contiguous(new[:, -self._width :])
            shifts = shifts[max(taken, 1) :]
            wanted = 2 * taken + 1 if size > max(taken, 1) else 2 * self._batch
            self._batch = min(wanted, self._longest)

    def projection(self) -> Projection:
        """The loop on the basis so far. Only the new rows and columns are computed."""
        dynamics, known = self._dynamics, len(self._matrix)
        trial = self._trial[:, : self.rank]
        new = contiguous(trial[:, known:])
        new_test = dynamics.test_vectors(new)
        self._test = trial if self._is_galerkin else np.hstack([self._test, new_test])
        matrix = np.pad(self._matrix, (0, self.rank - known))
        matrix[:, known:] = inner(self._test, dynamics.apply(new))
        matrix[known:, :known] = adjoint(inner(trial[:, :known], dynamics.H.apply(new_test)))
        self._matrix = matrix
        return Projection(trial, self._test, matrix)

    def defect(self, projection: Projection) -> Array:
        """How far the basis V is from invariant: rows g with ``|E^-1 F V y - V F_r y| = |g y|``.

        F_r is the projected matrix. In exact arithmetic g has one row for each force, so a few
        random combinations of the basis find its range.

        Args:
            projection: The latest ``projection()``.
        """
        dynamics, trial = self._dynamics, projection.trial
        mix = np.random.default_rng(0).standard_normal((self.rank, self._width + 1))
        residual = self._residual(projection, mix)
        outside = dynamics.project(orthonormalize(residual, dynamics.metric, drop=NOISE))
        images = dynamics.H.apply(dynamics.test_vectors(outside)), dynamics.metric(outside)
        whole, kept = np.vsplit(adjoint(inner(trial, np.hstack(images))), 2)
        return whole - kept @ projection.matrix

    def rounding(self, projection: Projection, states: Array) -> float:
        """The norm of ``E^-1 F V y - V F_r y`` beyond the rank that it has in exact arithmetic.

        ``defect`` misses that part, and more steps do not shrink it.

        Args:
            projection: The latest ``projection()``.
            states: The columns y, which are measured together as in a Frobenius norm.
        """
        states = real_span(states) if self._is_real else states
        mix = np.random.default_rng(0).standard_normal((states.shape[1], self._width + PROBES))
        residual = self._residual(projection, states @ mix)
        energies = np.linalg.eigvalsh(inner(residual, self._dynamics.metric(residual)))
        return float(np.sqrt(np.abs(energies[:PROBES]).mean()))

    def _residual(self, projection: Projection, small: Array) -> Array:
        both = np.hstack([small, projection.matrix @ small])
        states, inside = np.hsplit(multiply(projection.trial, both), 2)
        return self._dynamics.solve_mass(self._dynamics.apply(states)) - inside

    def _take_batch(self, shifts: list[complex]) -> int:
        """Take steps that are orthogonal only to each other, then add them to the basis together.

        Returns how many were added: those before the first with which too little is new.
        """
        dynamics, front, width = self._dynamics, self._front, self._front.shape[1]
        shape = len(front), width * (1 + 2 * len(shifts))
        steps = np.empty_like(front, self._trial.dtype, "F", shape=shape)
        metric = partial(np.multiply, dynamics.scale**2)  # Cheaper than E, and good enough here.
        origin = orthonormalize(front, metric)
        first = end = origin.shape[1]
        steps[:, :first], ends = origin, []
        for shift in shifts:
            states = self._solve(shift, front)
            new = orthonormalize(states, metric, steps[:, :end], NEW_SHARE, roughly=True)
            if new.shape[1] < states.shape[1]:
                break
            steps[:, end : end + new.shape[1]], end = new, end + new.shape[1]
            front = contiguous(new[:, -width:])
            ends.append(end - first)
        steps = contiguous(steps[:, first:end])
        new = self._orthonormal(steps)
        # Turned so, each step's vectors hold only what it adds to those before.
        turn, parts = np.linalg.qr(inner(new, dynamics.metric(steps)))
        room = min(new.shape[1], dynamics.dimension - self.rank)
        ends = [k for k in ends if k <= room and svdvals(parts[:k, :k])[-1] > BATCH_NEW_SHARE]
        if ends:
            self._front = new @ turn[:, ends[-1] - width : ends[-1]]
            self._store(new if ends[-1] == new.shape[1] else new @ turn[:, : ends[-1]])
        return len(ends)

    def _solve(self, shift: complex, front: Array) -> Array:
        _, states = self.pool.solve(self._dynamics, shift, self._dynamics.mass(front))
        return real_span(states) if self._is_real else states

    def _append(self, states: Array) -> Array:
        self._store(new := self._orthonormal(states)[:, : self._dynamics.dimension - self.rank])
        return new

    def _orthonormal(self, states: Array) -> Array:
        """What the states add to the basis, within the constraint.

        A vector that loses half its length to the constraint was mostly rounding, and is dropped.
        """
        dynamics, known = self._dynamics, self._trial[:, : self.rank]
        new = orthonormalize(states, dynamics.metric, known, NEW_SHARE)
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
            shape = len(new), max(2 * end, FIRST_CAPACITY)
            grown = np.empty_like(new, self._trial.dtype, "F", shape=shape)
            grown[:, : self.rank] = self._trial[:, : self.rank]
            self._trial = grown
        self._trial[:, self.rank : end] = new
        self.rank = end
