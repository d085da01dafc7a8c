"""Open and closed loops ``E x' = F x``, where F is A or its adjoint, less a low-rank feedback.

Two kinds of vector appear. A *state* meets the constraint and has zero pressure. A *force* is a
right-hand side, such as ``E x`` or a gain; a pressure gradient added to it changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Protocol, Self, TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._errors import SingularError
from h2flow._types import Array, Sparse
from h2flow.linalg._blocks import adjoint, inner, multiply, scaled_square
from h2flow.linalg._store import Store

#: Takes forces f to the states ``(F - sE)^-1 f``, at one shift s.
Solve: TypeAlias = Callable[[Array], Array]


class Loop(Protocol):
    """What a sweep needs of a system."""

    @property
    def is_real(self) -> bool: ...
    @property
    def store(self) -> Store: ...
    @property
    def scale(self) -> Array: ...
    @property
    def H(self) -> Self: ...
    def apply(self, states: Array) -> Array: ...
    def mass(self, states: Array) -> Array: ...
    def solve_mass(self, forces: Array) -> Array: ...
    def at(self, shift: complex) -> Solve: ...


@frozen(eq=False, slots=False)
class Dynamics:
    """``F = A - left right^H``, or the same with ``A^H`` and ``E^H`` if ``is_dual``.

    Every loop around one plant, primal or dual, uses the factorisations in one store.
    """

    store: Store
    is_real: bool
    is_dual: bool = False
    left: Array | None = None
    right: Array | None = None

    @property
    def size(self) -> int:
        return self.store.pencil.size

    @property
    def dimension(self) -> int:
        return self.store.pencil.dimension

    @cached_property
    def A(self) -> Sparse:
        return adjoint(self.store.pencil.A) if self.is_dual else self.store.pencil.A

    @cached_property
    def E(self) -> Sparse:
        pencil = self.store.pencil
        return adjoint(pencil.E) if self.is_dual and not pencil.is_energy else pencil.E

    @cached_property
    def pressure(self) -> Array:
        """The indices of the constraint's multipliers."""
        pencil = self.store.pencil
        return np.flatnonzero(pencil.constraints if self.is_dual else pencil.multipliers)

    @cached_property
    def scale(self) -> Array:
        """A column that brings the entries of a state to comparable units."""
        pencil = self.store.pencil
        scale = 1 / (pencil.row_scale if self.is_dual else pencil.column_scale)
        scale[self.pressure] = 0
        return scale[:, None]

    @property
    def H(self) -> Dynamics:
        """The adjoint loop."""
        return evolve(self, is_dual=not self.is_dual, left=self.right, right=self.left)

    def closed(self, K: Array, C: Array) -> Dynamics:
        """The loop ``F - K C``."""
        left, right = K, adjoint(C)
        if self.left is not None and self.right is not None:
            left, right = np.hstack([self.left, left]), np.hstack([self.right, right])
        is_real = self.is_real and np.isrealobj(K) and np.isrealobj(C)
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return evolve(self, is_real=is_real, left=left, right=right)

    def apply(self, states: Array) -> Array:
        """``F x``."""
        forces = multiply(self.A, states)
        if self.left is None or self.right is None:
            return forces
        return forces - multiply(self.left, inner(self.right, states))

    def mass(self, states: Array) -> Array:
        """``E x``."""
        return multiply(self.E, states)

    def solve_mass(self, forces: Array) -> Array:
        """The states x with ``E x = f``, up to a pressure gradient."""
        states = self.store.solve_mass(forces, adjoint=self.is_dual)
        states[self.pressure] = 0
        return states

    def project(self, states: Array) -> Array:
        """Remove what rounding has added outside the constraint."""
        return self.solve_mass(self.mass(states)) if self.pressure.size else states

    def metric(self, states: Array) -> Array:
        """The inner product in which bases are built: the energy, where E is one."""
        return self.mass(states) if self.store.pencil.is_energy else self.scale**2 * states

    def test_vectors(self, states: Array) -> Array:
        """Adjoint states Z with ``Z^H E = (metric x)^H`` on all states, for projections."""
        return states if self.store.pencil.is_energy else self.H.solve_mass(self.metric(states))

    def force_norm(self, forces: Array) -> float:
        """The size of forces, such as a gain, whatever the units of the states."""
        pencil = self.store.pencil
        scale = pencil.column_scale if self.is_dual else pencil.row_scale
        return float(np.linalg.norm(scale[:, None] * forces))

    def at(self, shift: complex) -> Solve:
        """Solves with ``F - shift E``. Keep the result while the shift is in use."""
        return _Shifted(self, complex(shift))


class _Shifted:
    """The open loop's factorisation, and Woodbury's formula for the feedback."""

    #: The loss of digits to cancellation above which a solve is corrected iteratively.
    CANCELLATION = 1e4

    def __init__(self, dynamics: Dynamics, shift: complex) -> None:
        self._dynamics = dynamics
        self._shift = shift
        self._correction: Array | None = None
        self._overlaps = np.zeros((0, 0))

    def __call__(self, forces: Array) -> Array:
        dynamics = self._dynamics
        states, loss = self._solve(forces)
        if loss > self.CANCELLATION:
            states = self._refined(forces, states)
        states[dynamics.pressure] = 0
        return states

    def _open(self, forces: Array) -> Array:
        dual = self._dynamics.is_dual
        shift = self._shift.conjugate() if dual else self._shift
        return self._dynamics.store.solve(shift, forces, adjoint=dual)

    def _solve(self, forces: Array) -> tuple[Array, float]:
        left, right, scale = self._dynamics.left, self._dynamics.right, self._dynamics.scale
        if left is None or right is None:
            return self._open(forces), 1.0
        if self._correction is None:
            # A solve's time is that of reading the factors, so a few more columns are free.
            response, states = np.hsplit(self._open(np.hstack([left, forces])), [left.shape[1]])
            if self._dynamics.is_real and not self._shift.imag:
                response = response.real
            return_difference = np.eye(left.shape[1]) - inner(right, response)
            try:
                correction = response @ np.linalg.inv(return_difference)
            except np.linalg.LinAlgError:
                raise self._singular() from None
            scaled = scale * correction
            self._overlaps, self._correction = inner(scaled, scaled), correction
        else:
            states = self._open(forces)
        signals = inner(right, states)
        states = states + multiply(self._correction, signals)
        added = np.sqrt(abs(np.vdot(signals, self._overlaps @ signals)))
        return states, added / max(_norm(scale, states), 1e-300)

    def _refined(self, forces: Array, states: Array) -> Array:
        """Near an open-loop eigenvalue, two huge terms cancel in Woodbury's formula."""
        dynamics = self._dynamics
        shift = self._shift if self._shift.imag else self._shift.real
        for _ in range(6):
            residual = forces - dynamics.apply(states) + shift * dynamics.mass(states)
            step, _ = self._solve(residual)
            states = states + step
            change = _norm(dynamics.scale, step) / (_norm(dynamics.scale, states) or 1)
            if change <= 1e-9:
                break
        if not change <= 1e-6:  # Between the two lies the residual's own rounding, at a huge gain.
            raise self._singular()
        return states

    def _singular(self) -> SingularError:
        return SingularError(f"The shift {self._shift:.6g} lies on an eigenvalue.")


def _norm(scale: Array, states: Array) -> float:
    return float(np.sqrt(scaled_square(scale, states)))
