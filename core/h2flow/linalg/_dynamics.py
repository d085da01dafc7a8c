"""Open and closed loops ``E x' = F x``, where F is A or its adjoint, less a low-rank feedback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, SingularError, Sparse
from h2flow.interfaces import Dynamics
from h2flow.linalg._pencil import Pencil
from h2flow.linalg._shifted import AppendedStates, Shifted, ShiftedSolver
from h2flow.linalg._store import Store
from h2flow.system import adjoint, inner, multiply, scaled_norm

#: Takes forces f to the states ``(F - sE)^-1 f``, at one shift s.
Solve: TypeAlias = Callable[[Array], Array]

NEGLIGIBLE = 10  # An error this many times below a tolerance does not count against it.


@frozen(eq=False, slots=False)
class SparseDynamics:
    """The ``Dynamics`` with ``F = A - left right^H``, or with ``A^H`` and ``E^H`` if ``is_dual``.

    Every loop around one plant, primal or dual, uses the factorisations in one store. ``pencil``
    and ``solver`` are the store's own, unless ``with_states`` has appended states to the plant's.
    ``rtol`` is the relative error that a solve at a shift may have.
    """

    store: Store
    pencil: Pencil
    solver: ShiftedSolver
    is_real: bool
    is_dual: bool = False
    left: Array | None = None
    right: Array | None = None
    rtol: float = 0

    @property
    def is_inexact(self) -> bool:
        """Whether the factors may be less accurate than working precision."""
        return self.store.is_inexact(self.rtol)

    @property
    def rate(self) -> float:
        return self.pencil.rate

    @property
    def size(self) -> int:
        return self.pencil.size

    @property
    def dimension(self) -> int:
        return self.pencil.dimension

    @cached_property
    def A(self) -> Sparse:
        return adjoint(self.pencil.A) if self.is_dual else self.pencil.A

    @cached_property
    def E(self) -> Sparse:
        pencil = self.pencil
        return adjoint(pencil.E) if self.is_dual and not pencil.is_energy else pencil.E

    @cached_property
    def pressure(self) -> Array:
        """The indices of the constraint's multipliers."""
        pencil = self.pencil
        return np.flatnonzero(pencil.constraints if self.is_dual else pencil.multipliers)

    @cached_property
    def pressure_rows(self) -> Array | slice:
        """The same as a slice, if they lie together. That is much faster to assign to."""
        rows = self.pressure
        is_run = rows.size and rows[-1] - rows[0] < rows.size
        return slice(rows[0], rows[-1] + 1) if is_run else rows

    @cached_property
    def scale(self) -> Array:
        pencil = self.pencil
        scale = 1 / (pencil.row_scale if self.is_dual else pencil.column_scale)
        scale[self.pressure] = 0
        return scale[:, None]

    @property
    def H(self) -> SparseDynamics:
        return evolve(self, is_dual=not self.is_dual, left=self.right, right=self.left)

    def closed(self, K: Array, C: Array) -> SparseDynamics:
        left, right = K, adjoint(C)
        if self.left is not None and self.right is not None:
            left, right = np.hstack([self.left, left]), np.hstack([self.right, right])
        is_real = self.is_real and np.isrealobj(K) and np.isrealobj(C)
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return evolve(self, is_real=is_real, left=left, right=right)

    def allowing(self, error: float) -> SparseDynamics:
        """The loop for a result whose responses' energies may have this relative error."""
        return evolve(self, rtol=error / 2)  # An energy is a square.

    def with_states(self, block: Array, coupling: Array | None = None) -> SparseDynamics:
        """The open loop, forced by ``coupling z``, with the states ``z' = block z`` last."""
        coupling = np.zeros((self.size, len(block))) if coupling is None else coupling
        pencil, size = self.pencil.extended(block, coupling), self.store.pencil.size
        is_real = self.is_real and np.isrealobj(block) and np.isrealobj(coupling)
        solver = AppendedStates(self.store, *np.vsplit(pencil.A[:, size:].toarray(), [size]))
        return SparseDynamics(self.store, pencil, solver, is_real)

    def apply(self, states: Array) -> Array:
        forces = multiply(self.A, states)
        if self.left is None or self.right is None:
            return forces
        return forces - multiply(self.left, inner(self.right, states))

    def mass(self, states: Array) -> Array:
        return multiply(self.E, states)

    def solve_mass(self, forces: Array) -> Array:
        states = self.solve_mass_with_pressure(forces)
        states[self.pressure_rows] = 0
        return states

    def solve_mass_with_pressure(self, forces: Array) -> Array:
        return self.solver.solve_mass(forces, adjoint=self.is_dual)

    def solve_open(self, shift: complex, forces: Array) -> Array:
        """Solve with the open loop at a shift. Unlike ``at``, this keeps the pressure."""
        return self.solver.solve(self._primal(shift), forces, adjoint=self.is_dual, rtol=self.rtol)

    def project(self, states: Array) -> Array:
        return self.solve_mass(self.mass(states)) if self.pressure.size else states

    def metric(self, states: Array) -> Array:
        return self.mass(states) if self.pencil.is_energy else self.scale**2 * states

    def test_vectors(self, states: Array) -> Array:
        return states if self.pencil.is_energy else self.H.solve_mass(self.metric(states))

    def force_norm(self, forces: Array) -> float:
        pencil = self.pencil
        scale = pencil.column_scale if self.is_dual else pencil.row_scale
        return scaled_norm(scale[:, None], forces)

    def at(self, shift: complex) -> Shifted:
        return Shifted(self, complex(shift))

    @contextmanager
    def holding(self, shift: complex, *, keep: bool = False) -> Iterator[None]:
        """Pin the open loop's factors for ``at(shift)`` meanwhile. With ``keep`` they may stay."""
        with ExitStack() as stack:
            try:
                held = self.store.holding(self._primal(shift), keep=keep, rtol=self.rtol)
                stack.enter_context(held)
            except SingularError:
                if self.left is None:  # A closed loop can do without them.
                    raise
            yield

    def _primal(self, shift: complex) -> complex:
        """The shift of ``A - sE`` whose factors serve this loop at its own."""
        return shift.conjugate() if self.is_dual else shift


@frozen(eq=False)
class Cascade:
    """Two loops in series, as where an estimator feeds a controller.

    They are ``E x' = F_driven x + left right^H e`` and ``E e' = F_driving e``.
    Vectors are stacked as ``[x, e]``; in the adjoint the first half drives the second.
    """

    driven: SparseDynamics
    driving: SparseDynamics
    left: Array
    right: Array
    driven_first: bool = True

    @classmethod
    def feedback(cls, plant: SparseDynamics, B: Array, C: Array, Kf: Array, Kr: Array) -> Cascade:
        """The loop ``q = -Kr x_e``, in the state x and the estimation error ``e = x - x_e``."""
        return cls(plant.closed(B, Kr), plant.closed(Kf, C), B, adjoint(Kr))

    @property
    def is_real(self) -> bool:
        coupling = np.isrealobj(self.left) and np.isrealobj(self.right)
        return self.driven.is_real and self.driving.is_real and coupling

    @property
    def size(self) -> int:
        """The size of one loop, which is what gets factorised. So too for ``dimension``."""
        return self.driven.size

    @property
    def dimension(self) -> int:
        return self.driven.dimension

    @property
    def rate(self) -> float:
        return self.driven.rate

    @property
    def scale(self) -> Array:
        return self._stack(self.driven.scale, self.driving.scale)

    @property
    def H(self) -> Cascade:
        return Cascade(self.driving.H, self.driven.H, self.right, self.left, not self.driven_first)

    def apply(self, states: Array) -> Array:
        x, e = self._split(states)
        return self._stack(self.driven.apply(x) + self._coupling(e), self.driving.apply(e))

    def mass(self, states: Array) -> Array:
        x, e = self._split(states)
        return self._stack(self.driven.mass(x), self.driving.mass(e))

    def solve_mass(self, forces: Array) -> Array:
        f, g = self._split(forces)
        return self._stack(self.driven.solve_mass(f), self.driving.solve_mass(g))

    def at(self, shift: complex) -> Solve:
        driven, driving = self.driven.at(shift), self.driving.at(shift)

        def solve(forces: Array) -> Array:
            f, g = self._split(forces)
            e = driving(g)
            return self._stack(driven(f - self._coupling(e)), e)

        return solve

    def _coupling(self, e: Array) -> Array:
        return multiply(self.left, inner(self.right, e))

    def _split(self, block: Array) -> tuple[Array, Array]:
        top, bottom = block[: self.driven.size], block[self.driven.size :]
        return (top, bottom) if self.driven_first else (bottom, top)

    def _stack(self, driven: Array, driving: Array) -> Array:
        return np.vstack([driven, driving] if self.driven_first else [driving, driven])


#: What an ADI run can work on.
Loop: TypeAlias = Dynamics | Cascade
