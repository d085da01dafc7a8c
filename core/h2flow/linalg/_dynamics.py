"""Open and closed loops ``E x' = F x``, where F is A or its adjoint, less a low-rank feedback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy.linalg
from attrs import evolve, frozen
from scipy import sparse

from h2flow._runtime import Array, SingularError, Sparse
from h2flow.interfaces import Dynamics, Factorization
from h2flow.linalg._pencil import Pencil
from h2flow.linalg._shifted import AppendedStates, ShiftedSolver, scalar, singular
from h2flow.linalg._store import Store
from h2flow.system import (
    adjoint,
    contiguous,
    divided,
    gathered,
    inner,
    multiply,
    plus_product,
    scaled_norm,
)

#: Takes forces f to the states ``(F - sE)^-1 f``, at one shift s.
Solve: TypeAlias = Callable[[Array], Array]

NEGLIGIBLE = 10  # An error this many times below a tolerance does not count against it.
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
        left, right = contiguous(divided(left)), contiguous(divided(right))
        return evolve(self, is_real=is_real, left=left, right=right)

    def allowing(self, error: float) -> SparseDynamics:
        """The loop for a result whose responses' energies may have this relative error."""
        return evolve(self, rtol=error / 2)  # An energy is a square.

    def with_states(
        self, block: Array | float, coupling: Array | Sparse | None = None
    ) -> SparseDynamics:
        """The open loop, forced by ``coupling z``, with the states ``z' = block z`` last."""
        coupling = np.zeros((self.size, np.shape(block)[0])) if coupling is None else coupling
        is_real = self.is_real and np.isrealobj(block) and np.isrealobj(coupling)
        solver = AppendedStates(self.solver, coupling, block)
        return SparseDynamics(self.store, self.pencil.extended(block, coupling), solver, is_real)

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
        left, right = map(sparse.csr_array, gathered((dynamics.left, adjoint(dynamics.right))))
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


@frozen(eq=False)
class ProjectedLoop:
    """``z' = matrix z``, which stands in for the large loop ``whole`` in an ADI run.

    Its steps will be retraced on that loop, so its shifts are chosen at that loop's prices.
    """

    whole: Dynamics
    matrix: Array

    is_real = property(lambda self: np.isrealobj(self.matrix))
    size = dimension = property(lambda self: self.whole.size)
    rate = property(lambda self: self.whole.rate)
    scale = property(lambda self: np.ones((len(self.matrix), 1)))
    mass = solve_mass = staticmethod(np.asarray)

    def apply(self, states: Array) -> Array:
        return self.matrix @ states

    def at(self, shift: complex) -> Solve:
        shifted = self.matrix - scalar(shift) * np.eye(len(self.matrix))
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(shifted), check_finite=False)


#: What an ADI run can work on.
Loop: TypeAlias = Dynamics | Cascade | ProjectedLoop
