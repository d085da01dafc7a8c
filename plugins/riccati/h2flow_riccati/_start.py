"""A stabilising gain from a small Riccati equation on what the sensors can see.

Let V span the adjoint states that C^H excites. The loop's behaviour at the sensors depends only
on ``V^H K``, so the projected equation gets that part of the optimal gain right, and one Kleinman
step adds the rest.
"""

import logging
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from h2flow import StabilityError
from h2flow.interfaces import Array, RiccatiProblem
from h2flow.linalg import (
    Projection,
    SmallSolution,
    adjoint,
    inner,
    multiply,
    real_span,
    shift_for,
    solve_care,
    whole_space,
)
from h2flow_riccati._krylov import RationalKrylov

logger = logging.getLogger("h2flow")

DENSE = 150  # Up to this many states, a Krylov basis would be no smaller than the whole space.
DENSE_TOLERANCE, DENSE_STEPS = 1e-10, 5  # There Newton steps are cheap, so refine to near rounding.
RETRY_FACTOR = 100  # The start after one that failed must be this much more accurate.
#: Each projected equation costs several steps, so between two of them the basis grows by a few
#: steps and a fraction of itself: 1/3 while the error is above one, then 1/12 to overshoot less.
BASE_STEPS, FAR_DIVISOR, NEAR_DIVISOR = 3, 3, 12
MIN_DAMPING = 1e-8  # A pole on the axis gets this damping ratio, so that it has a decay rate.
OFF_AXIS = 0.1  # Errors are sampled this many decay rates right of the axis, clear of the poles.
BASIS = "kleinman.basis"  # Its key in ``RiccatiProblem.notes``.


class ProjectedEquation:
    """The equation on a basis of adjoint states that may grow, with C divided by the noise."""

    def __init__(self, problem: RiccatiProblem) -> None:
        self._problem = problem
        self._W = np.zeros((0, 0))
        self._root = np.zeros((0 if problem.W.factor is None else problem.W.factor.shape[1], 0))

    def solve(self, adjoint_model: Projection, tolerance: float, max_steps: int) -> SmallSolution:
        problem, V, known = self._problem, adjoint_model.trial, len(self._W)
        new = np.ascontiguousarray(V[:, known:])
        if problem.W.factor is None:
            added = inner(V, problem.W.apply(new))
            self._W = np.hstack([np.vstack([self._W, adjoint(added[:known])]), added])
        else:
            self._root = np.hstack([self._root, multiply(adjoint(problem.W.factor), new)])
            self._W = inner(self._root, self._root)
        C = multiply(problem.C, adjoint_model.test) / problem.noise
        return solve_care(adjoint(adjoint_model.matrix), C, self._W, tolerance, max_steps)


def lift(problem: RiccatiProblem, adjoint_model: Projection, gain: Array) -> Array:
    """A gain of the projected equation, as one of the full system."""
    return problem.dynamics.mass(multiply(adjoint_model.test, gain)) / problem.noise


def starts(
    problem: RiccatiProblem,
    shifts: tuple[complex, ...],
    target: float,
    max_rank: int,
    *,
    is_seeded: bool,
) -> Iterator[tuple[Array, tuple[complex, ...]]]:
    """Ever better starting gains, each with the shifts used so far.

    The first has an estimated error of at most ``target``. The basis stops growing at ``max_rank``.
    With ``is_seeded`` it includes the unstable modes, which cost an eigenvalue search. Without, it
    may miss one that the sensors barely see.
    """
    adjoint_dynamics, equation = problem.dynamics.H, ProjectedEquation(problem)
    if adjoint_dynamics.dimension <= DENSE:
        model = whole_space(adjoint_dynamics)
        exact = equation.solve(model, DENSE_TOLERANCE, DENSE_STEPS).gain
        loop = adjoint(model.matrix) - exact @ multiply(problem.C, model.test) / problem.noise
        slowest = shift_for(np.abs(np.linalg.eigvals(loop).real).min())
        yield lift(problem, model, exact), (*shifts, slowest)
        return
    krylov = _basis(problem, shifts, is_seeded=is_seeded)
    if not krylov.rank:
        yield np.zeros_like(adjoint(problem.C)), shifts
        return
    rate = adjoint_dynamics.rate
    while True:
        model = krylov.projection()
        is_last = krylov.is_exhausted or krylov.rank >= max_rank
        C = multiply(problem.C, model.test) / problem.noise
        try:
            gain = equation.solve(model, 0, 0).gain
        except StabilityError:  # A small projection can have unstable modes of its own.
            if is_last:
                raise
            gain = None
        loop = model.matrix if gain is None else model.matrix - adjoint(gain @ C)
        poles, errors = _modal_errors(loop, adjoint(C), krylov.defect(model), rate)
        error = np.sqrt(errors.sum())
        logger.debug(
            "Start: rank %d, error %.1e, %d shifts", krylov.rank, error, len(krylov.pool.shifts)
        )
        if gain is not None and (error <= target or is_last):
            yield lift(problem, model, gain), krylov.pool.shifts
            if is_last:
                return
            target = error / RETRY_FACTOR
        blocks = krylov.rank // len(C)
        steps = 1 + min(blocks, BASE_STEPS) + blocks // (FAR_DIVISOR if error > 1 else NEAR_DIVISOR)
        krylov.extend(krylov.pool.plan(poles, errors, steps))


def _basis(
    problem: RiccatiProblem, shifts: tuple[complex, ...], *, is_seeded: bool
) -> RationalKrylov:
    """A new basis, or that of the pass before: what the sensors see does not depend on W."""
    dynamics, forces = problem.dynamics.H, adjoint(problem.C)
    notes = {} if problem.notes is None else problem.notes
    krylov: RationalKrylov | None = notes.pop(BASIS, None)
    if is_seeded:
        modes = dynamics.mass(problem.unstable_modes(dynamics))
        forces = np.hstack([forces, real_span(modes) if dynamics.is_real else modes])
    if is_seeded or krylov is None:
        krylov = RationalKrylov(dynamics, forces, shifts)
    else:
        krylov.prefer(shifts)
    if not problem.is_final:
        notes[BASIS] = krylov
    return krylov


def _modal_errors(loop: Array, forces: Array, defect: Array, rate: float) -> tuple[Array, Array]:
    """Stable poles to aim at, and the squared error that the projection makes near each.

    The error is the projection's residual at the pole's frequency, against the pole's own decay
    rate, or the plant's typical ``rate`` for the very fast poles that precise sensors bring.
    """
    triangle, vectors = scipy.linalg.schur(loop.astype(complex), output="complex")
    values = triangle.diagonal()
    decay = np.maximum(np.abs(values.real), MIN_DAMPING * np.abs(values) + 1e-290)
    poles = -decay + 1j * values.imag
    forces, defect = adjoint(vectors) @ forces, defect @ vectors
    errors = np.empty(len(poles))
    shifted = np.asfortranarray(-triangle)
    for index, pole in enumerate(poles):
        np.fill_diagonal(shifted, complex(-OFF_AXIS * pole.real, pole.imag) - values)
        response = scipy.linalg.solve_triangular(shifted, forces, check_finite=False)
        errors[index] = np.linalg.norm(defect @ response) / np.linalg.norm(response)
    return poles, (errors / np.minimum(-poles.real, rate)) ** 2
