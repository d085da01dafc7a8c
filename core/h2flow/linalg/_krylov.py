"""A rational Krylov space of a loop, and the loop's projection onto it."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from h2flow._runtime import Array
from h2flow.interfaces import Dynamics
from h2flow.linalg._projection import Projection
from h2flow.linalg._shifts import ShiftPool
from h2flow.system import adjoint, inner, multiply, orthonormalize, real_span

BATCH, UNBATCHED = 12, 640  # Steps in a batch; and the unknowns up to which batches save nothing.
STEP_COST = 4  # In solves: a step is also orthogonalised against the basis, and projected on it.
FIRST_CAPACITY = 320  # Columns reserved at first: enough for most bases, since growing copies them.
#: The share of a vector that must be new to the basis: above rounding for a single step, and more
#: for a batch, whose steps build on one another before they are orthogonalised against the basis.
NEW_SHARE, BATCH_NEW_SHARE = 1e-11, 1e-7
NOISE = 1e-6  # The defect has low rank. Directions this much weaker are the solves' error.
#: Enforcing the constraint may move a basis this far before it is orthonormalised again. In the
#: energy product that projection is orthogonal, so only the square of the move matters.
DRIFT, ENERGY_DRIFT = 1e-12, 1e-6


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
        self._dynamics = dynamics
        self._is_real = dynamics.is_real and np.isrealobj(forces)
        self.prefer(shifts)
        dtype = float if self._is_real else complex
        self._trial = np.empty((dynamics.size, FIRST_CAPACITY), dtype=dtype, order="F")
        self._test = self._trial[:, :0]
        probe = np.zeros((dynamics.size, 1))
        self._is_galerkin = dynamics.test_vectors(probe) is probe
        self._matrix = np.zeros((0, 0), dtype=dtype)
        self.rank, self._batch = 0, 1 if dynamics.size <= UNBATCHED else BATCH
        self._front = self._append(dynamics.solve_mass(forces))  # The next step starts from these.
        self._width = self.rank

    def prefer(self, shifts: Iterable[complex]) -> None:
        """Plan further steps anew.

        Args:
            shifts: Shifts that are factorised already, and so are preferred to new ones.
        """
        self.pool = ShiftPool(self._dynamics, shifts, is_real=self._is_real, step_cost=STEP_COST)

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
            batch, shifts = shifts[:size], shifts[size:]
            if size == 1:
                self._extend_singly(batch)
            elif not self._try_batch(batch):
                self._batch = size // 2
                self._extend_singly(batch)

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

    def defect(self, projection: Projection) -> Array:
        """How far the basis V is from invariant: rows g with ``|E^-1 F V y - V F_r y| = |g y|``.

        F_r is the projected matrix. In exact arithmetic g has one row for each force, so a few
        random combinations of the basis find its range.

        Args:
            projection: The latest ``projection()``.
        """
        dynamics, trial = self._dynamics, projection.trial
        mix = np.random.default_rng(0).standard_normal((self.rank, self._width + 1))
        states, inside = np.hsplit(multiply(trial, np.hstack([mix, projection.matrix @ mix])), 2)
        rates = dynamics.solve_mass(dynamics.apply(states))
        outside = dynamics.project(orthonormalize(rates - inside, dynamics.metric, drop=NOISE))
        images = dynamics.H.apply(dynamics.test_vectors(outside)), dynamics.metric(outside)
        whole, kept = np.vsplit(adjoint(inner(trial, np.hstack(images))), 2)
        return whole - kept @ projection.matrix

    def _extend_singly(self, shifts: Iterable[complex]) -> None:
        for shift in shifts:
            if self.is_exhausted:
                return
            new = self._append(self._solve(shift, self._front))
            self._front = np.ascontiguousarray(new[:, -self._width :])

    def _try_batch(self, shifts: list[complex]) -> bool:
        """Take steps that are orthogonal only to each other, then add them to the basis together.

        Returns False, and adds nothing, if too little of some step is new.
        """
        dynamics, front, width = self._dynamics, self._front, self._front.shape[1]
        steps = np.empty((len(front), width * (1 + 2 * len(shifts))), self._trial.dtype, order="F")
        metric = partial(np.multiply, dynamics.scale**2)  # Cheaper than E, and good enough here.
        origin = orthonormalize(front, metric)
        first = end = origin.shape[1]
        steps[:, :first] = origin
        for shift in shifts:
            states = self._solve(shift, front)
            new = orthonormalize(states, metric, steps[:, :end], BATCH_NEW_SHARE, roughly=True)
            if new.shape[1] < states.shape[1]:
                return False
            steps[:, end : end + new.shape[1]], end = new, end + new.shape[1]
            front = np.ascontiguousarray(new[:, -width:])
        steps = np.ascontiguousarray(steps[:, first:end])
        new = self._orthonormal(steps, drop=BATCH_NEW_SHARE)
        if new.shape[1] < steps.shape[1] or self.rank + new.shape[1] > dynamics.dimension:
            return False
        # The next step must start from what only the last one has added.
        turn = np.linalg.qr(inner(new, dynamics.metric(steps)))[0]
        self._front = new @ turn[:, -width:]
        self._store(new)
        return True

    def _solve(self, shift: complex, front: Array) -> Array:
        _, states = self.pool.solve(self._dynamics, shift, self._dynamics.mass(front))
        return real_span(states) if self._is_real else states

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

    def _append(self, states: Array) -> Array:
        new = self._orthonormal(states, drop=NEW_SHARE)[:, : self._dynamics.dimension - self.rank]
        self._store(new)
        return new

    def _store(self, new: Array) -> None:
        end = self.rank + new.shape[1]
        if end > self._trial.shape[1]:
            grown = np.empty((len(new), 2 * end), dtype=self._trial.dtype, order="F")
            grown[:, : self.rank] = self._trial[:, : self.rank]
            self._trial = grown
        self._trial[:, self.rank : end] = new
        self.rank = end
