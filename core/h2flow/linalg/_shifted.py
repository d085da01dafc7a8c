"""Solves with ``F - sE``: one interface, and wrappers of one job each.

``Store`` caches the plant's factors. ``AppendedStates`` adds states behind the plant's.
A loop's ``Shifted`` adds its feedback at one shift, as an update of low rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, SingularError, Sparse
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


@frozen(eq=False, slots=False)
class AppendedStates:
    """The ``ShiftedSolver`` of a plant that is forced by ``coupling z``, with ``z' = block z``.

    The matrix is block triangular, so the plant's factors serve as they are. A number as the block
    stands for that multiple of the identity, and there may then be as many states as the plant has.
    """

    plant: ShiftedSolver
    coupling: Array | Sparse
    block: Array | float

    def solve(self, shift: complex, rhs: Array, *, adjoint: bool = False, rtol: float = 0) -> Array:
        solve = partial(self.plant.solve, shift, adjoint=adjoint, rtol=rtol)
        coupling = self.coupling
        forces, own = np.vsplit(rhs, [coupling.shape[0]])
        if not adjoint:
            z = self._own(shift, own, adjoint)
            return np.vstack([solve(forces - multiply(coupling, z) if z.any() else forces), z])
        states = solve(forces)
        is_dense = isinstance(coupling, np.ndarray)
        seen = inner(coupling, states) if is_dense else multiply(self._seeing, states)
        return np.vstack([states, self._own(shift, own - seen, adjoint)])

    @cached_property
    def _seeing(self) -> Sparse:
        return sparse.csr_array(conjugate_transpose(self.coupling))

    def _own(self, shift: complex, rhs: Array, adjoint: bool) -> Array:
        """The solve with the appended block alone."""
        if not isinstance(self.block, np.ndarray):
            if not (pivot := self.block - scalar(shift)):
                raise singular(shift)
            return rhs * (1 / (pivot.conjugate() if adjoint else pivot))
        small = self.block - scalar(shift) * np.eye(len(self.block))
        try:
            return np.linalg.solve(conjugate_transpose(small) if adjoint else small, rhs)
        except np.linalg.LinAlgError:
            raise singular(shift) from None

    def solve_mass(self, rhs: Array, *, adjoint: bool = False) -> Array:
        forces, own = np.vsplit(rhs, [self.coupling.shape[0]])
        return np.vstack([self.plant.solve_mass(forces, adjoint=adjoint), own])


def scalar(shift: complex) -> complex | float:
    """A real shift as a real number, so that it leaves real arrays real."""
    return shift if shift.imag else shift.real
