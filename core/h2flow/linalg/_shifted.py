"""A loop's solves at one shift, with their checks."""

from __future__ import annotations

from typing import Protocol, Self

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, SingularError, Sparse
from h2flow.interfaces import Factorization
from h2flow.linalg._store import Store
from h2flow.system import adjoint, inner, plus_product, scaled_square

CANCELLATION = 1e4  # A solve that loses more than four digits to cancellation is refined.
#: Refinement aims at the first relative change, and accepts the second, because at a huge gain the
#: residual's own rounding lies between them. If it needs more steps, the shift is singular.
REFINE_TARGET, REFINE_ACCEPT, REFINE_STEPS = 1e-9, 1e-6, 6
#: After this much cancellation, refinement can stand still at a wrong answer. A return difference
#: with a condition number above the second can hide its cancellation, so it is always refined.
HOPELESS, ILL_CONDITIONED = 1e14, 1e10
#: Cancellation magnifies the rounding of rough factors. After the first of these, a solve that
#: gives a result needs a step of refinement. After the second, the loop goes back to exact factors.
SHARPEN_AFTER, ROUGH_CANCELLATION = 10, 200


class _Loop(Protocol):
    """The part of ``SparseDynamics`` that these solves use."""

    @property
    def store(self) -> Store: ...
    @property
    def A(self) -> Sparse: ...
    @property
    def E(self) -> Sparse: ...
    @property
    def left(self) -> Array | None: ...
    @property
    def right(self) -> Array | None: ...
    @property
    def scale(self) -> Array: ...
    @property
    def pressure_rows(self) -> Array | slice: ...
    @property
    def is_real(self) -> bool: ...
    @property
    def is_rough(self) -> bool: ...
    def allowing(self, error: float) -> Self: ...
    def apply(self, states: Array) -> Array: ...
    def mass(self, states: Array) -> Array: ...
    def solve_open(self, shift: complex, forces: Array) -> Array: ...


class Shifted:
    """Solves with ``F - sE``: by the open loop's factors, and Woodbury's formula for feedback.

    The formula fails where the open loop is singular to working precision, though the closed one is
    not. Around a chain of k integrators that is a whole disc, of radius ``eps^(1/k)``. There the
    closed loop gets factors of its own.
    """

    def __init__(self, dynamics: _Loop, shift: complex) -> None:
        self._dynamics = dynamics
        self._shift = shift
        self._correction: Array | None = None
        self._overlaps = np.zeros((0, 0))
        self._condition = self._worst_loss = 0.0
        self._is_sharp = False
        self._is_doubtful = False
        self._bordered: Factorization | None = None

    def __call__(self, forces: Array) -> Array:
        dynamics = self._dynamics
        if dynamics.left is None:
            states = self._open(forces)
        else:
            with np.errstate(over="ignore", invalid="ignore"):  # ``_checked`` notices both.
                states = self._closed(forces)
        states[dynamics.pressure_rows] = 0
        return states

    def sharpen(self) -> bool:
        """From now on, refine rough solves if any has cancelled. Returns whether one has."""
        self._is_sharp = True
        return self._is_blunt

    @property
    def _is_blunt(self) -> bool:
        return self._dynamics.is_rough and self._worst_loss > SHARPEN_AFTER

    def of_feedback(self) -> Array:
        """The solve for the loop's own ``left``, in which a high gain cancels many digits.

        Woodbury's correction is that solve, without the cancellation.
        """
        left = self._dynamics.left
        assert left is not None
        self(left[:, :0])
        limit = ROUGH_CANCELLATION if self._dynamics.is_rough else CANCELLATION
        if self._correction is None or self._is_doubtful or not self._condition < limit:
            return self(left)
        states = self._correction.copy()
        states[self._dynamics.pressure_rows] = 0
        return states

    def _open(self, forces: Array) -> Array:
        return self._dynamics.solve_open(self._shift, forces)

    def _closed(self, forces: Array) -> Array:
        if self._bordered is None:
            try:
                return self._checked(forces)
            except SingularError:
                self._bordered, self._is_doubtful = self._factorize_bordered(), True
        return self._checked(forces)

    def _checked(self, forces: Array) -> Array:
        states, loss = self._solve(forces)
        if self._is_too_rough(loss):
            self._dynamics, self._correction = self._dynamics.allowing(0), None
            states, loss = self._solve(forces)
        self._worst_loss = max(self._worst_loss, loss)
        if self._is_sharp and self._is_blunt:
            return states + self._step(forces, states)
        if not loss < HOPELESS:
            raise singular(self._shift)
        return self._refined(forces, states) if loss > CANCELLATION or self._is_doubtful else states

    def _is_too_rough(self, loss: float) -> bool:
        return self._dynamics.is_rough and (self._is_doubtful or not loss < ROUGH_CANCELLATION)

    def _factorize_bordered(self) -> Factorization:
        """The closed loop stays sparse if the signals that feed back are unknowns too."""
        dynamics, shift = self._dynamics, self._shift if self._shift.imag else self._shift.real
        assert dynamics.left is not None
        assert dynamics.right is not None
        left, right = map(sparse.csr_array, (dynamics.left, adjoint(dynamics.right)))
        blocks = [
            [dynamics.A - shift * dynamics.E, -left],
            [right, -sparse.eye_array(left.shape[1])],
        ]
        return dynamics.store.factorize(sparse.block_array(blocks, format="csr"))

    def _solve(self, forces: Array) -> tuple[Array, float]:
        """The states, and how many times larger than them the feedback's term was."""
        left, right, scale = self._dynamics.left, self._dynamics.right, self._dynamics.scale
        assert left is not None
        assert right is not None
        if self._bordered is not None:
            padded = np.pad(forces, ((0, left.shape[1]), (0, 0)))
            return self._bordered.solve(padded)[: len(forces)], 1.0
        if self._correction is None:
            # Reading the factors dominates a solve's time, so solve for both blocks at once.
            response, states = np.hsplit(self._open(np.hstack([left, forces])), [left.shape[1]])
            if self._dynamics.is_real and not self._shift.imag:
                response = response.real
            return_difference = np.eye(left.shape[1]) - inner(right, response)
            try:
                inverse = np.linalg.inv(return_difference)
            except np.linalg.LinAlgError:
                raise singular(self._shift) from None
            self._condition = float(np.linalg.norm(inverse) * np.linalg.norm(return_difference))
            self._is_doubtful = not self._condition < ILL_CONDITIONED
            correction = response @ inverse
            scaled = scale * correction
            self._overlaps, self._correction = inner(scaled, scaled), correction
        else:
            states = self._open(forces)
        signals = inner(right, states)
        states = plus_product(states, self._correction, signals)
        added = np.sqrt(abs(np.vdot(signals, self._overlaps @ signals)))
        size = _norm(scale, states)
        return states, added / max(size, 1e-300) if size < np.inf else np.inf

    def _step(self, forces: Array, states: Array) -> Array:
        dynamics, shift = self._dynamics, self._shift if self._shift.imag else self._shift.real
        return self._solve(forces - dynamics.apply(states) + shift * dynamics.mass(states))[0]

    def _refined(self, forces: Array, states: Array) -> Array:
        """Refine iteratively: near an open-loop eigenvalue, Woodbury's two terms nearly cancel."""
        dynamics = self._dynamics
        for _ in range(REFINE_STEPS):
            step = self._step(forces, states)
            states = states + step
            change = _norm(dynamics.scale, step) / (_norm(dynamics.scale, states) or 1)
            if change <= REFINE_TARGET:
                break
        if not change <= REFINE_ACCEPT:
            raise singular(self._shift)
        return states


def _norm(scale: Array, states: Array) -> float:
    return float(np.sqrt(scaled_square(scale, states)))


def singular(shift: complex) -> SingularError:
    return SingularError(f"The shift {shift:.6g} lies on an eigenvalue.")
