"""Solves with ``F - sE``: one interface, and wrappers of one job each.

``Store`` caches the plant's factors. ``AppendedStates`` adds a few states behind the plant's.
A loop's ``Shifted`` adds its feedback at one shift, as an update of low rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, SingularError
from h2flow.system import adjoint as conjugate_transpose
from h2flow.system import inner, multiply

Result = TypeVar("Result")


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


def scalar(shift: complex) -> complex | float:
    """A real shift as a real number, so that it leaves real arrays real."""
    return shift if shift.imag else shift.real
