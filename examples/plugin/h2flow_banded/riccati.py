"""The Newton-Kleinman iteration for a large, sparse Riccati equation, from h2flow's toolkit.

The equation is ``A X E^H + E X A^H - K V K^H + W = 0``, with the gain ``K = E X C^H V^-1``. Given a
stabilising K, a Newton step solves a Lyapunov equation for the closed loop ``F = A - K C``:

    F X E^H + E X F^H + W + K V K^H = 0

The gain of that X stabilises too, and the gains converge to the optimal one. X is dense and N x N,
but the gain needs only ``X C^H``, which ``apply_gramian`` finds by sparse solves.
"""

import numpy as np
from attrs import field, frozen

from h2flow.interfaces import Array, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import (
    Projection,
    adjoint,
    apply_gramian,
    inner,
    orthonormalize,
    real_span,
    solve_care,
)
from h2flow.runtime import count, fraction

#: A direction that adds less than this to the unstable modes is only their error. It arises when
#: a real system's modes come in conjugate pairs, whose real and imaginary parts span one plane.
DEPENDENT = 1e-6


@frozen(kw_only=True)
class Newton(RiccatiSolver):
    """Newton's method from a gain that moves only the unstable eigenvalues.

    Far from the solution a step only about halves the error, so expect ten steps or more.
    The built-in ``kleinman`` works harder on its start, and usually needs two.

    Attributes:
        tolerance: Stop when a step changes the gain by less than this, relative to its size.
        max_iterations: The most Newton steps to take.
    """

    tolerance: float = field(default=1e-7, validator=fraction)
    max_iterations: int = field(default=100, validator=count(1))

    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        # The start's gain may not stabilise this problem, but its shifts are factorised already.
        shifts = start.shifts if start else ()
        gain, norm = stabilising_gain(problem), problem.dynamics.force_norm
        error, steps = np.inf, 0
        while error > self.tolerance and steps < self.max_iterations:
            better, shifts = newton_step(problem, gain, self.tolerance, shifts)
            gain, correction, steps = better, better - gain, steps + 1
            error = norm(correction) / (norm(gain) or 1)
        return RiccatiSolution(
            gain=gain,
            converged=bool(error <= self.tolerance),
            error=error,
            iterations=steps,
            correction=correction,
            shifts=shifts,
        )


def stabilising_gain(problem: RiccatiProblem) -> Array:
    """The optimal gain of the reduced-order model that holds only the unstable modes.

    They span an invariant subspace, so a gain within it leaves every other eigenvalue in place.
    If the sensors cannot see one of them, ``solve_care`` raises ``StabilityError``.
    """
    dynamics = problem.dynamics
    modes = problem.unstable_modes(dynamics)
    if not modes.shape[1]:
        return np.zeros_like(adjoint(problem.C))
    if dynamics.is_real:  # A real basis gives a real gain.
        modes = real_span(modes)
    model = Projection.onto(dynamics, orthonormalize(modes, dynamics.metric, drop=DEPENDENT))
    # solve_care takes V = I, so the noise divides C here and the gain below.
    C = problem.C @ model.trial / problem.noise
    W = inner(model.test, problem.W.apply(model.test))
    small = solve_care(model.matrix, C, W, tolerance=0, max_steps=0)  # A start needs no polish.
    return dynamics.mass(model.trial @ small.gain) / problem.noise


def newton_step(
    problem: RiccatiProblem, gain: Array, tolerance: float, shifts: tuple[complex, ...]
) -> tuple[Array, tuple[complex, ...]]:
    """The next gain, and the shifts used so far, whose factorisations the next step reuses."""
    variance = problem.noise**2

    def weight(block: Array) -> Array:
        """``(W + K V K^H) block``, without forming the matrix."""
        return problem.W.apply(block) + variance * gain @ inner(gain, block)

    loop = problem.dynamics.closed(gain, problem.C)
    # Precise sensors bring very fast poles. With discount, these cannot hide the slow ones.
    states, shifts = apply_gramian(
        loop, weight, adjoint(problem.C), tolerance, shifts, discount=True
    )
    return loop.mass(states) / variance, shifts
