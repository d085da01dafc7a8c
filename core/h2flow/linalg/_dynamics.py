"""Open and closed loops ``E x' = F x``, where F is A or its adjoint, less a low-rank feedback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Protocol, Self, TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, SingularError, Sparse
from h2flow.linalg._pencil import Pencil
from h2flow.linalg._shifted import Shifted, singular
from h2flow.linalg._store import Store
from h2flow.system import adjoint, inner, multiply

#: Takes forces f to the states ``(F - sE)^-1 f``, at one shift s.
Solve: TypeAlias = Callable[[Array], Array]

ROUGH_ENERGY_ERROR = 1e-4  # Twice the error of a solve that ``LinearSolver.analyze`` calls rough.
NEGLIGIBLE = 10  # An error this many times below a tolerance does not count against it.


class Loop(Protocol):
    """The part of ``Dynamics`` that an ADI run needs. A ``Cascade`` has it too."""

    @property
    def is_real(self) -> bool: ...
    @property
    def size(self) -> int: ...
    @property
    def dimension(self) -> int: ...
    @property
    def rate(self) -> float: ...
    @property
    def scale(self) -> Array: ...
    @property
    def H(self) -> Self: ...
    def apply(self, states: Array) -> Array: ...
    def mass(self, states: Array) -> Array: ...
    def solve_mass(self, forces: Array) -> Array: ...
    def at(self, shift: complex) -> Solve: ...


@frozen(eq=False, slots=False)
class SparseDynamics:
    """The ``Dynamics`` with ``F = A - left right^H``, or with ``A^H`` and ``E^H`` if ``is_dual``.

    Every loop around one plant, primal or dual, uses the factorisations in one store. ``pencil``
    is the store's own, unless ``with_states`` has added states after the plant's. ``added`` is
    then their columns of A. They do not depend on the plant, and their block of E is the identity.

    With ``is_rough`` its solves at shifts may come from the store's rough factors.
    """

    store: Store
    pencil: Pencil
    is_real: bool
    is_dual: bool = False
    left: Array | None = None
    right: Array | None = None
    added: Array | None = None
    is_rough: bool = False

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
        return evolve(self, is_rough=error >= ROUGH_ENERGY_ERROR and self.store.may_be_rough)

    def with_states(self, block: Array, coupling: Array | None = None) -> SparseDynamics:
        """The open loop, forced by ``coupling z``, with the states ``z' = block z`` last."""
        coupling = np.zeros((self.size, len(block))) if coupling is None else coupling
        pencil, size = self.pencil.extended(block, coupling), self.store.pencil.size
        is_real = self.is_real and np.isrealobj(block) and np.isrealobj(coupling)
        return SparseDynamics(self.store, pencil, is_real, added=pencil.A[:, size:].toarray())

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
        size = self.store.pencil.size
        states = self.store.solve_mass(forces[:size], adjoint=self.is_dual)
        return states if self.added is None else np.vstack([states, forces[size:]])

    def solve_open(self, shift: complex, forces: Array) -> Array:
        """Solve with the open loop at a shift. Unlike ``at``, this keeps the pressure."""
        dual, size = self.is_dual, self.store.pencil.size
        solve = partial(
            self.store.solve,
            shift.conjugate() if dual else shift,
            adjoint=dual,
            rough=self.is_rough,
        )
        if self.added is None:
            return solve(forces)
        coupling, block = np.vsplit(self.added, [size])
        block = adjoint(block) if dual else block
        small = block - (shift if shift.imag else shift.real) * np.eye(len(block))
        try:
            if dual:
                states = solve(forces[:size])
                rest = np.linalg.solve(small, forces[size:] - inner(coupling, states))
            else:
                rest = np.linalg.solve(small, forces[size:])
                states = solve(forces[:size] - multiply(coupling, rest))
        except np.linalg.LinAlgError:
            raise singular(shift) from None
        return np.vstack([states, rest])

    def project(self, states: Array) -> Array:
        return self.solve_mass(self.mass(states)) if self.pressure.size else states

    def metric(self, states: Array) -> Array:
        return self.mass(states) if self.pencil.is_energy else self.scale**2 * states

    def test_vectors(self, states: Array) -> Array:
        return states if self.pencil.is_energy else self.H.solve_mass(self.metric(states))

    def force_norm(self, forces: Array) -> float:
        pencil = self.pencil
        scale = pencil.column_scale if self.is_dual else pencil.row_scale
        return float(np.linalg.norm(scale[:, None] * forces))

    def at(self, shift: complex) -> Shifted:
        return Shifted(self, complex(shift))

    @contextmanager
    def holding(self, shift: complex) -> Iterator[None]:
        """Keep the open loop's factors for ``at(shift)`` meanwhile, and no longer."""
        with ExitStack() as stack:
            try:
                primal = shift.conjugate() if self.is_dual else shift
                stack.enter_context(self.store.holding(primal, keep=False, rough=self.is_rough))
            except SingularError:
                if self.left is None:  # A closed loop can do without them.
                    raise
            yield
