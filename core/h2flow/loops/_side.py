"""One estimation problem: the estimator's, or the controller's on the dual system."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, ComputationError, ConvergenceError, StabilityError
from h2flow.analysis import Spectrum, rightmost
from h2flow.interfaces import Dynamics, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import (
    SparseDynamics,
    Workspace,
    adjoint,
    axis_margin,
    call_backend,
    dense,
    inner,
    multiply,
    orthonormalize,
    real_span,
)
from h2flow.system import Filtered, Levels, Noise, Weight

ATTEMPTS = 5  # Riccati solves for a gain: the first, one for a missed unstable mode, three if slow.
EIGEN_ERROR, EIGEN_ZERO = 1e-7, 1e-9  # Relative: eigenvalues this close are equal; parts, zero.
PARALLEL_MODES = 1e-6  # Modes of one eigenvalue that are this nearly dependent count as one.
UNOBSERVED_RELATIVE, UNOBSERVED_ABSOLUTE = 1e-15, 1e-20  # Smaller squared readings are rounding.
PURE_GRADIENT = 1e-9  # What a projection leaves of a force that is all gradient, by rounding.
_WORDS = {
    "oe": ("estimator", "out of the sensors' sight", "sensor", "no disturbance (W) excites it"),
    "fic": ("controller", "out of the actuators' reach", "actuator", "the cost (Q) ignores it"),
}


@frozen(eq=False, slots=False)
class Side:
    """The estimator's problem, or the controller's posed as estimation on the dual system.

    Attributes:
        name: "oe" or "fic".
        workspace: That of the system for "oe", and of its dual for "fic".
        levels: The sensor noise alpha for "oe", and the control penalty beta for "fic".
        notes: The ``notes`` that all its Riccati problems share, if any.
    """

    name: str
    workspace: Workspace
    levels: Levels
    notes: dict[str, Any] | None = None

    @classmethod
    def of(cls, name: str, workspace: Workspace, levels: Levels) -> Side:
        return cls(name, workspace if name == "oe" else workspace.dual(), levels)

    @cached_property
    def noise(self) -> Noise:
        return Noise.of(self.workspace.system, self.levels)

    @cached_property
    def offset(self) -> Array | None:
        """The part ``cross V1^-1`` of the optimal gain that a cross term gives, or None if none."""
        dynamics, noise = self.workspace.dynamics, self.noise
        if noise.Dd is None:
            return None
        # A wall's cross term is a pure pressure gradient, unless the cost has a region.
        cross = dynamics.mass(dynamics.solve_mass(noise.cross))
        if dynamics.force_norm(cross) <= PURE_GRADIENT * dynamics.force_norm(noise.cross):
            return None
        return noise.uncoloured(adjoint(noise.whitened(adjoint(cross))))

    @property
    def unmeasured(self) -> Weight:
        """The disturbances' covariance, less what the sensors' direct term reveals of them."""
        return self.workspace.system.W if self.offset is None else self.noise.unmeasured

    def beyond_offset(self, gain: Array) -> Array:
        """The gain through which, beside ``unmeasured``, the readings' error drives the loop."""
        return gain if self.offset is None else gain - self.offset

    @property
    def label(self) -> str:
        return self.name.upper()

    @property
    def problem(self) -> RiccatiProblem:
        """The standard problem that backends get: no cross term, and the same noise in each sensor.

        The sensors are whitened, and the loop is closed with ``offset``. ``solve`` undoes both.
        """
        workspace, system = self.workspace, self.workspace.system

        def unstable_modes(dynamics: Dynamics) -> Array:
            assert isinstance(dynamics, SparseDynamics)
            return rightmost(dynamics, workspace.eigen, 0).vectors

        posed = partial(RiccatiProblem, notes=self.notes)
        if (alpha := self.noise.uniform) is not None:
            return posed(workspace.dynamics, system.C, system.W, alpha, unstable_modes)
        dynamics = workspace.dynamics
        dynamics = dynamics if self.offset is None else dynamics.closed(self.offset, system.C)
        C = self.noise.whitened(system.C)
        return posed(dynamics, C, self.unmeasured, 1.0, unstable_modes)

    def solve(
        self,
        solver: RiccatiSolver,
        problem: RiccatiProblem,
        start: RiccatiSolution | None,
        review: Callable[[RiccatiSolution], RiccatiSolution | None] = lambda _: None,
    ) -> RiccatiSolution:
        """A converged solution. This is the one place where a Riccati solve is repeated.

        Disturbances that are restricted to a basis can miss an undamped mode, such as the weaker of
        two integrators. That equation has no stabilising solution, so such modes join the basis.
        """
        try:
            return self._attempted(solver, problem, start, review)
        except ComputationError:
            if problem.is_final or not self._undamped_forces.size:
                raise
        assert problem.W.factor is not None
        W = Weight(factor=np.hstack([dense(problem.W.factor), self._undamped_forces]))
        return self._attempted(solver, evolve(problem, W=W), start, review)

    @cached_property
    def _undamped_forces(self) -> Array:
        """The part of the disturbances that excites the modes on the axis, as a factor."""
        dynamics, W = self.problem.dynamics.H, self.unmeasured
        assert isinstance(dynamics, SparseDynamics)
        spectrum = rightmost(dynamics, self.workspace.eigen, 0)
        modes: Array = spectrum.vectors[:, np.flatnonzero(_on_axis(dynamics, spectrum.values))]
        if not modes.size:
            return modes
        modes = real_span(modes) if dynamics.is_real else modes
        return W.apply(orthonormalize(modes, W.apply, drop=PARALLEL_MODES))

    def _attempted(
        self,
        solver: RiccatiSolver,
        problem: RiccatiProblem,
        start: RiccatiSolution | None,
        review: Callable[[RiccatiSolution], RiccatiSolution | None],
    ) -> RiccatiSolution:
        """Solve until the solution is accepted.

        A solver can overlook a mode that the sensors barely see. It may notice that itself, and
        raise ``StabilityError``. Or ``review`` notices, and returns the start for another attempt.
        A start that has not converged tells the solver to look harder, which it is told only once.
        """
        for _ in range(ATTEMPTS):
            try:
                found = call_backend(solver, solver.solve, problem, self._standard(start))
                solution = self._restored(self._converged(found))
            except StabilityError:
                if start is not None and not start.converged:
                    raise
                none = np.zeros_like(adjoint(problem.C))
                start = RiccatiSolution(none, False, np.inf, 0, none, start.shifts if start else ())
                continue
            if (start := review(solution)) is None:
                return solution
        raise ConvergenceError(
            f"{self.label}: the loop is too near the edge of stability to be solved."
        )

    def _standard(self, start: RiccatiSolution | None) -> RiccatiSolution | None:
        if start is None or self.noise.uniform is not None:
            return start
        gain, correction = map(
            self.noise.coloured, (self.beyond_offset(start.gain), start.correction)
        )
        return evolve(start, gain=gain, correction=correction)

    def _restored(self, solution: RiccatiSolution) -> RiccatiSolution:
        if self.noise.uniform is not None:
            return solution
        gain, correction = map(self.noise.uncoloured, (solution.gain, solution.correction))
        return evolve(
            solution,
            gain=gain if self.offset is None else gain + self.offset,
            correction=correction,
        )

    def _converged(self, solution: RiccatiSolution) -> RiccatiSolution:
        if not (solution.converged and np.isfinite(solution.gain).all()):
            raise ConvergenceError(
                f"The {_WORDS[self.name][0]}'s Riccati equation did not converge: the gain's "
                f"relative error is {solution.error:.1e} after {solution.iterations} steps. Raise "
                "backends.options.riccati.max_iterations; if the error has stalled, the problem is "
                "too ill-conditioned, and a larger noise or penalty helps."
            )
        return solution

    def require_stable(self, spectrum: Spectrum) -> None:
        if not spectrum.unstable:
            return
        what, value = _WORDS[self.name][0], spectrum.values[0]
        doubt = " to working precision" if self._remark(value) else ""
        raise StabilityError(
            f"The {what}'s gain does not stabilise the system{doubt}: the closed loop keeps the "
            f"eigenvalue {self._spelt(value)}.{self._remark(value)}"
        )

    def _remark(self, value: complex) -> str:
        """What to add about a mode that counts as not decaying, if rounding leaves that open."""
        if value.real > axis_margin(value, self.workspace.dynamics.rate):
            return ""
        return " That mode is undamped, or decays too slowly to tell from rounding."

    def check_solvable(self) -> None:
        """Raise if no stabilising optimum exists, naming the mode that is to blame."""
        dynamics, system = self.workspace.dynamics, self.workspace.system
        what, hidden, device, unweighted = _WORDS[self.name]
        spectrum = rightmost(dynamics, self.workspace.eigen, 0)
        for value in _unobservable(dynamics, spectrum, system.C):
            raise StabilityError(
                f"No {what} can stabilise this system: the eigenvalue {self._spelt(value)} is "
                f"{hidden}.{self._remark(value)} Move the {device}s, or add one."
            )
        if not _on_axis(dynamics, spectrum.values).any():
            return
        spectrum = rightmost(dynamics.H, self.workspace.eigen, 0)
        W = system.W  # Smoothing loses no shape, so only what follows it can miss a mode.
        shapes = W.matrix.filter.factors[0] if isinstance(W.matrix, Filtered) else W.root
        for value in _unobservable(dynamics.H, spectrum, adjoint(shapes)):
            if _on_axis(dynamics, value):
                raise StabilityError(
                    f"No stabilising solution exists for the {what}: the eigenvalue "
                    f"{self._spelt(value.conjugate())} is on the imaginary axis, and {unweighted}."
                )

    def _spelt(self, value: complex) -> str:
        """An eigenvalue as the user's system has it, not the dual."""
        value = value.conjugate() if self.workspace.dynamics.is_dual else value
        real = value.real if abs(value.real) > EIGEN_ZERO * abs(value) else 0.0
        if abs(value.imag) <= EIGEN_ZERO * abs(value):
            return f"{real:.6g}"
        sign = "+-" if self.workspace.system.is_real else "+-"[int(value.imag < 0)]
        return f"{real:.6g} {sign} {abs(value.imag):.6g}j"


def _on_axis(dynamics: SparseDynamics, values: Array | complex) -> Array:
    return np.abs(values.real) <= EIGEN_ERROR * np.abs(values) + EIGEN_ZERO * dynamics.rate


def _unobservable(dynamics: SparseDynamics, spectrum: Spectrum, outputs: Array) -> list[complex]:
    """The eigenvalues with a mode that leaves every output zero (the Hautus test)."""
    scale = dynamics.scale[:, 0]
    sizes = np.sqrt(abs(outputs) ** 2 @ np.divide(1, scale**2, where=scale > 0, out=0 * scale))
    unobservable = []
    for value in spectrum.values:
        error = EIGEN_ERROR * abs(value) + axis_margin(0, dynamics.rate)
        same = np.abs(spectrum.values - value) <= error
        modes = orthonormalize(
            spectrum.vectors[:, same], lambda x: dynamics.scale**2 * x, drop=PARALLEL_MODES
        )
        readings = multiply(outputs, modes) / np.where(sizes > 0, sizes, 1)[:, None]
        rounding = UNOBSERVED_RELATIVE * np.sum(abs(readings) ** 2) + UNOBSERVED_ABSOLUTE
        if np.linalg.eigvalsh(inner(readings, readings))[0] < rounding:
            unobservable.append(complex(value))
    return unobservable
