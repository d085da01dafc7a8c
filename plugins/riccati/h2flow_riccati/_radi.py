"""RADI, the low-rank ADI iteration for Riccati equations (Benner, Bujanovic, Kuerschner, Saak)."""

from contextlib import suppress
from typing import ClassVar

import numpy as np
import scipy.linalg
from attrs import field, frozen

from h2flow import InputError, StabilityError
from h2flow.interfaces import Array, Dynamics, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import (
    Projection,
    ShiftPool,
    adjoint,
    dense,
    inner,
    multiply,
    orthonormalize,
    real_span,
    solve_care,
)
from h2flow.runtime import count, fraction

MAX_COLUMNS = 5000  # Every step solves for all columns of the weight's factor, so cap them.
SETTLING = 8  # The gain has settled once this many steps together change it by under the tolerance.
DIVERGED, VANISHED = 1e30, 1e-15  # Relative residuals at which more steps cannot help.
REPROJECT = 1e-6  # Rounding outside the constraint never decays: remove it after each such fall.
WINDOW = 24  # Shifts come from a model on this many recent iterates. More cost more to project.
PLAN_STEPS = 4  # Plans grow by a shift every so many steps, to as many: early models are poor.
DEPENDENT = 1e-6  # A vector that adds less than this share to a basis adds only its own error.
MODE_RCOND = 1e-10  # Ignores nearly parallel eigenvectors, whose shares would be huge and cancel.
#: A real part is rounding below these shares of the model's largest entry and of the plant's rate.
ON_AXIS, ON_AXIS_RATE = 1e-9, 1e-12
START_TOLERANCE, START_STEPS = 1e-12, 3  # No later step corrects the start, so refine it fully.


@frozen(kw_only=True)
class RADI(RiccatiSolver):
    """Adds to X in blocks, keeping the equation's residual in the form ``R R^H``.

    A small residual is not enough: with precise sensors the gain needs far more digits of X than
    the residual suggests. So the gain must also have stopped changing.

    Attributes:
        tolerance: Bounds both the size of R relative to W's factor, and the gain's relative
            change over the last few steps.
        max_iterations: The most ADI steps to take.
    """

    full_rank: ClassVar[bool] = False
    takes_divided_blocks: ClassVar[bool] = True

    tolerance: float = field(default=1e-7, validator=fraction)
    max_iterations: int = field(default=2000, validator=count(1))

    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        dynamics, C = problem.dynamics, problem.C / problem.noise
        if problem.W.root.shape[1] > MAX_COLUMNS:
            raise InputError(
                f"riccati = 'adi' needs a weight of rank at most {MAX_COLUMNS}. Choose 'kleinman'."
            )
        gain = _mirror_unstable(problem, C)
        residual = dynamics.solve_mass(dense(problem.W.root))
        pool = ShiftPool(dynamics, start.shifts if start else ())
        sensed = dynamics.solve_mass(dynamics.metric(dynamics.H.solve_mass(adjoint(C))))
        initial = size = np.linalg.norm(dynamics.scale * residual)
        clean, gains = initial, [gain]
        recent: list[Array] = []
        plan: list[complex] = []
        error, steps = 0.0 if not initial else np.inf, 0
        rng = np.random.default_rng(0)
        while error > self.tolerance and steps < self.max_iterations and size < DIVERGED * initial:
            mix = rng.standard_normal((residual.shape[1], 1))
            loop = dynamics.closed(gain, C)
            plan = plan or _plan(loop, C, residual, [sensed, residual @ mix, *recent], pool, steps)
            shift, z = pool.solve(loop, plan.pop(0), dynamics.mass(residual))
            residual, change = _update(dynamics, C, residual, shift, z)
            gain, steps = gain + change, steps + 1
            size = np.linalg.norm(dynamics.scale * residual)
            if size < REPROJECT * clean:
                residual, clean = dynamics.project(residual), size
            sample = multiply(z, mix)
            recent = [*recent[1 - WINDOW :], real_span(sample) if dynamics.is_real else sample]
            gains = [*gains[-SETTLING:], gain]
            settling = dynamics.force_norm(gain - gains[0]) / (dynamics.force_norm(gain) or 1)
            error = float(max(size / initial, settling if size > VANISHED * initial else 0))
        K, correction = gain / problem.noise, (gain - gains[0]) / problem.noise
        return RiccatiSolution(K, error <= self.tolerance, error, steps, correction, pool.shifts)


def _mirror_unstable(problem: RiccatiProblem, C: Array) -> Array:
    """The gain of least effort, which solves the equation with W = 0 on the unstable modes.

    From there the iteration can only reach the stabilising solution, even if W misses one of them.
    """
    dynamics = problem.dynamics
    modes = problem.unstable_modes(dynamics)
    if modes.shape[1]:
        modes = real_span(modes) if dynamics.is_real else modes
        model = Projection.onto(dynamics, orthonormalize(modes, dynamics.metric, drop=DEPENDENT))
        # Modes on the axis need no start: the iteration moves them if W reaches them at all.
        edge = ON_AXIS * np.abs(model.matrix).max() + ON_AXIS_RATE * dynamics.rate
        triangle, turn, growing = scipy.linalg.schur(model.matrix, sort=lambda z: z.real > edge)
        if growing:
            states, A = model.trial @ turn[:, :growing], triangle[:growing, :growing]
            small = solve_care(
                A, multiply(C, states), np.zeros_like(A), START_TOLERANCE, START_STEPS
            )
            return dynamics.mass(states @ small.gain)
    return np.zeros_like(adjoint(C))


def _update(
    dynamics: Dynamics, C: Array, residual: Array, shift: complex, z: Array
) -> tuple[Array, Array]:
    """The new residual and the gain's change, given ``(F - shift E) z = E residual``.

    With ``F Z = E Z S + E residual H``, X gains ``Z Y^-1 Z^H``, where
    ``S^H Y + Y S = H^H H + (C Z)^H C Z``. S and H are small matrices times an identity.
    """
    width = z.shape[1]
    if not (dynamics.is_real and shift.imag):
        readings = multiply(C, z)
        Y = (np.eye(width) + inner(readings, readings)) / (2 * shift.real)
        H = np.eye(width)
    else:  # The conjugate shift comes with it, so that all stays real.
        z = real_span(z)
        readings = C @ z
        S = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
        lyapunov = np.kron(S.T, np.eye(2)) + np.kron(np.eye(2), S.T)
        H = np.eye(width, 2 * width)
        blocks = (H.T @ H + readings.T @ readings).reshape(2, width, 2, width).transpose(0, 2, 1, 3)
        blocks = np.linalg.solve(lyapunov, blocks.reshape(4, -1)).reshape(2, 2, width, width)
        Y = blocks.transpose(0, 2, 1, 3).reshape(2 * width, 2 * width)
    try:
        added = z @ np.linalg.solve(Y, adjoint(np.vstack([H, readings])))
    except np.linalg.LinAlgError:
        raise StabilityError("The RADI iteration broke down.") from None
    return residual + added[:, :width], dynamics.mass(added[:, width:])


def _plan(
    loop: Dynamics, C: Array, residual: Array, samples: list[Array], pool: ShiftPool, steps: int
) -> list[complex]:
    """Shifts for the poles that the loop will have once the rest of the equation is solved.

    The poles are estimated on the span of ``samples``. ``doubts`` are their residuals.
    """
    model = Projection.onto(loop, orthonormalize(np.hstack(samples), loop.metric, drop=DEPENDENT))
    root, readings = inner(model.test, loop.mass(residual)), multiply(C, model.trial)
    matrix = model.matrix
    with suppress(StabilityError):
        matrix = matrix - solve_care(matrix, readings, root @ adjoint(root), 0, 0).gain @ readings
    values, modes = np.linalg.eig(matrix)
    outside = loop.solve_mass(loop.apply(model.trial)) - model.trial @ model.matrix
    doubts = np.sqrt(
        np.abs(np.sum(modes.conj() * (inner(outside, loop.metric(outside)) @ modes), axis=0))
    )
    shares = np.linalg.norm(np.linalg.lstsq(modes, root, rcond=MODE_RCOND)[0], axis=1)
    # A fast pole holds little of the residual but dominates what the sensors see, so count both.
    visible = shares * np.linalg.norm(readings @ modes, axis=0)
    energies = sum((part / (part.max() or 1)) ** 2 for part in (shares, visible))
    values = -np.abs(values.real) + 1j * values.imag
    length = min(1 + steps // PLAN_STEPS, PLAN_STEPS)
    return pool.plan(values - ON_AXIS_RATE * loop.rate, np.asarray(energies), length, doubts)
