"""Solves with ``F - sE``: one interface, and wrappers of one job each.

``Store`` caches the plant's factors. ``AppendedStates`` adds a few states behind the plant's.
``Shifted`` adds a loop's feedback at one shift, as an update of low rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, SingularError
from h2flow.interfaces import Factorization
from h2flow.system import adjoint as conjugate_transpose
from h2flow.system import inner, multiply, plus_product, scaled_norm

if TYPE_CHECKING:
    from h2flow.linalg._dynamics import SparseDynamics

Result = TypeVar("Result")

CANCELLATION = 1e4  # A solve that loses more than four digits to cancellation is refined.
#: Refinement aims at the first relative change, and accepts the second, because at a huge gain the
#: residual's own rounding lies between them. If it needs more steps, the shift is singular.
REFINE_TARGET, REFINE_ACCEPT, REFINE_STEPS = 1e-9, 1e-6, 6
#: After this much cancellation, refinement can stand still at a wrong answer. A return difference
#: with a condition number above the second can hide its cancellation, so it is always refined.
HOPELESS, ILL_CONDITIONED = 1e14, 1e10
#: Cancellation magnifies the error of inexact factors. After the first of these, a solve that gives
#: a result needs a step of refinement. After the second, the loop goes back to exact factors.
REFINE_INEXACT, ABANDON_INEXACT = 10, 200


class ShiftedSolver(Protocol):
    """Solves with an open loop's pencil, or with ``adjoint`` with the conjugate transpose."""

    def solve(self, shift: complex, rhs: Array, *, adjoint: bool = False, rtol: float = 0) -> Array:
        """``(A - shift E)^-1 rhs``, to the relative error ``rtol`` or to working precision."""

    def solve_mass(self, rhs: Array, *, adjoint: bool = False) -> Array:
        """``E^-1 rhs`` under the constraint, which is the limit of large shifts."""


def singular(shift: complex) -> SingularError:
    return SingularError(f"The shift {shift:.6g} lies on an eigenvalue.")


def at_regular_shift(shifts: Iterable[complex], attempt: Callable[[complex], Result]) -> Result:
    """``attempt(shift)`` at the first of the shifts at which it raises no ``SingularError``.

    A shift that lies on an eigenvalue must move. The caller knows how far it can afford to.
    """
    for shift in shifts:
        with suppress(SingularError):
            return attempt(shift)
    raise SingularError("A - sE is singular at every shift that was tried: the pencil is singular.")


@frozen(eq=False)
class AppendedStates:
    """The ``ShiftedSolver`` of a plant that is forced by ``coupling z``, with ``z' = block z``.

    The matrix is block triangular, so the plant's factors serve as they are.
    """

    plant: ShiftedSolver
    coupling: Array
    block: Array

    def solve(self, shift: complex, rhs: Array, *, adjoint: bool = False, rtol: float = 0) -> Array:
        solve = partial(self.plant.solve, shift, adjoint=adjoint, rtol=rtol)
        forces, own = np.vsplit(rhs, [len(self.coupling)])
        small = self.block - scalar(shift) * np.eye(len(self.block))
        try:
            if adjoint:
                states = solve(forces)
                z = np.linalg.solve(conjugate_transpose(small), own - inner(self.coupling, states))
            else:
                z = np.linalg.solve(small, own)
                states = solve(forces - multiply(self.coupling, z))
        except np.linalg.LinAlgError:
            raise singular(shift) from None
        return np.vstack([states, z])

    def solve_mass(self, rhs: Array, *, adjoint: bool = False) -> Array:
        forces, own = np.vsplit(rhs, [len(self.coupling)])
        return np.vstack([self.plant.solve_mass(forces, adjoint=adjoint), own])


class Shifted:
    """Solves with ``F - sE``: by the open loop's factors, and Woodbury's formula for feedback.

    The formula fails where the open loop is singular to working precision, though the closed one is
    not. Around a chain of k integrators that is a whole disc, of radius ``eps^(1/k)``. There the
    closed loop gets factors of its own.
    """

    def __init__(self, dynamics: SparseDynamics, shift: complex) -> None:
        self._dynamics = dynamics
        self._shift = shift
        self._correction: Array | None = None
        self._overlaps = np.zeros((0, 0))
        self._condition = self._worst_loss = 0.0
        self._is_refining = False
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

    def start_refining(self) -> bool:
        """From now on, refine inexact solves if any has cancelled. Returns whether one has."""
        self._is_refining = True
        return self._has_cancelled

    @property
    def _has_cancelled(self) -> bool:
        return self._worst_loss > REFINE_INEXACT and self._dynamics.is_inexact

    def of_feedback(self) -> Array:
        """The solve for the loop's own ``left``, in which a high gain cancels many digits.

        Woodbury's correction is that solve, without the cancellation.
        """
        left = self._dynamics.left
        assert left is not None
        self(left[:, :0])
        limit = ABANDON_INEXACT if self._dynamics.is_inexact else CANCELLATION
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
        if (self._is_doubtful or not loss < ABANDON_INEXACT) and self._dynamics.is_inexact:
            self._dynamics, self._correction = self._dynamics.allowing(0), None
            states, loss = self._solve(forces)
        self._worst_loss = max(self._worst_loss, loss)
        if self._is_refining and self._has_cancelled:
            return states + self._step(forces, states)
        if not loss < HOPELESS:
            raise singular(self._shift)
        return self._refined(forces, states) if loss > CANCELLATION or self._is_doubtful else states

    def _factorize_bordered(self) -> Factorization:
        """The closed loop stays sparse if the signals that feed back are unknowns too."""
        dynamics, shift = self._dynamics, scalar(self._shift)
        assert dynamics.left is not None
        assert dynamics.right is not None
        left, right = map(sparse.csr_array, (dynamics.left, conjugate_transpose(dynamics.right)))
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
        size = scaled_norm(scale, states)
        return states, added / max(size, 1e-300) if size < np.inf else np.inf

    def _step(self, forces: Array, states: Array) -> Array:
        dynamics, shift = self._dynamics, scalar(self._shift)
        return self._solve(forces - dynamics.apply(states) + shift * dynamics.mass(states))[0]

    def _refined(self, forces: Array, states: Array) -> Array:
        """Refine iteratively: near an open-loop eigenvalue, Woodbury's two terms nearly cancel."""
        dynamics = self._dynamics
        for _ in range(REFINE_STEPS):
            step = self._step(forces, states)
            states = states + step
            change = scaled_norm(dynamics.scale, step) / (scaled_norm(dynamics.scale, states) or 1)
            if change <= REFINE_TARGET:
                break
        if not change <= REFINE_ACCEPT:
            raise singular(self._shift)
        return states


def scalar(shift: complex) -> complex | float:
    """A real shift as a real number, so that it leaves real arrays real."""
    return shift if shift.imag else shift.real
