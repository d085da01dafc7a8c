"""Kleinman's Newton iteration on the gain alone, for a weight of any rank.

It starts from a small Riccati equation on what the sensors can see. Let V span the adjoint states
that C^H excites. The loop's behaviour at the sensors depends only on ``V^H K``, so the projected
equation gets that part of the optimal gain right, and one Kleinman step adds the rest.
"""

import logging
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.linalg
from attrs import field, frozen

from h2flow import StabilityError
from h2flow.interfaces import Array, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import (
    RationalKrylov,
    adjoint,
    apply_gramian,
    inner,
    multiply,
    real_span,
    shift_for,
    whole_space,
)
from h2flow.runtime import count, fraction
from h2flow_riccati._dense import ProjectedEquation, lift

logger = logging.getLogger("h2flow")

QUICK = 640  # Up to this many unknowns, a whole Newton step is cheap enough to serve as the check.
#: A step leaves about e^2 / 100 of a start's error e, so e = 7 sqrt(tolerance) leaves half the
#: tolerance. The caps keep e where that rule holds. A pass of Algorithm 1 can risk more.
START_FACTOR, START_CAP, PASS_START_CAP = 7, 1e-2, 0.1
MAX_STARTS = 3  # After a failure, this many ever better starts are tried before giving up.
#: A step's error is a few times the square of its ADI accuracy, which is therefore a fraction of
#: sqrt(tolerance): a smaller one if no second step will follow, and never looser than the cap.
ADI_FACTOR, SINGLE_STEP_ADI_FACTOR, ADI_CAP = 0.2, 0.1, 1e-3
#: The second step is this much more accurate, so that it checks the first. Later the accuracy
#: tightens by the larger factor whenever the change comes within that factor of it.
FIRST_TIGHTENING, TIGHTENING, FINEST_ACCURACY = 4, 100, 1e-15
#: After this many steps, a change above this share of those 3 to 5 steps before has stalled.
PATIENCE, STALLED = 7, 0.9
ESTIMATE_ACCURACY = 0.2  # An estimate of the error needs only a digit or two.
WEIGHT_BATCH = 24  # Columns weighted at once, so that a dense factor of W is read less often.

DENSE = 150  # Up to this many states, a Krylov basis would be no smaller than the whole space.
DENSE_TOLERANCE, DENSE_STEPS = 1e-10, 5  # There Newton steps are cheap, so refine to near rounding.
RETRY_FACTOR = 100  # The start after one that failed must be this much more accurate.
#: Each projected equation costs several steps, so between two of them the basis grows by a few
#: steps and a fraction of itself: 1/3 while the error is above one, then 1/12 to overshoot less.
BASE_STEPS, FAR_DIVISOR, NEAR_DIVISOR = 3, 3, 12
MIN_DAMPING = 1e-8  # A pole on the axis gets this damping ratio, so that it has a decay rate.
OFF_AXIS = 0.1  # Errors are sampled this many decay rates right of the axis, clear of the poles.
BASIS = "kleinman.basis"  # Its key in ``RiccatiProblem.notes``.


@frozen(kw_only=True)
class Kleinman(RiccatiSolver):
    """Each step solves ``F X E^H + E X F^H + W + K V K^H = 0`` for ``X C^H`` only.

    Here ``F = A - K C``. A step takes one ADI run forwards and one backwards. It inherits nothing
    but the gain, so its change measures the error of the step before. In a pass of Algorithm 1, a
    cheaper estimate of that change replaces the last step.

    Attributes:
        tolerance: Stop when a step changes the gain by less than this, relative to its size.
        max_iterations: The most Newton steps to take.
        max_rank: The largest Krylov basis on which to look for the starting gain.
    """

    tolerance: float = field(default=1e-6, validator=fraction)
    max_iterations: int = field(default=50, validator=count(1))
    max_rank: int = field(default=800, validator=count(1))

    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        # Only the shifts are reused: a new start is cheap, and closer than another problem's gain.
        shifts = start.shifts if start else ()
        cap = START_CAP if problem.is_final else PASS_START_CAP
        target = min(START_FACTOR * np.sqrt(self.tolerance), cap)
        # After a failure, compute the unstable modes and add them, as the basis may miss one.
        is_seeded = start is not None and not start.converged
        tries = MAX_STARTS if is_seeded else 1
        gains = islice(starts(problem, shifts, target, self.max_rank, is_seeded=is_seeded), tries)
        failure = StabilityError("No stabilising gain was found to start Newton's method from.")
        # Where only one start is tried, free its basis before the Newton steps need the memory.
        for gain, used in gains if is_seeded else list(gains):
            try:
                return self._newton(problem, gain, used)
            except StabilityError as error:
                failure.__cause__ = error
        raise failure

    def _newton(
        self, problem: RiccatiProblem, gain: Array, shifts: tuple[complex, ...]
    ) -> RiccatiSolution:
        norm = problem.dynamics.force_norm
        may_estimate = not problem.is_final and problem.dynamics.size > QUICK
        factor = SINGLE_STEP_ADI_FACTOR if may_estimate else ADI_FACTOR
        accuracy = min(factor * np.sqrt(self.tolerance), ADI_CAP)
        changes: list[float] = []
        for iteration in range(1, self.max_iterations + 1):
            better, shifts = _step(problem, gain, accuracy, shifts)
            gain, correction = better, better - gain
            error = norm(correction) / max(norm(gain), 1e-300)
            logger.debug("Kleinman step %d: change %.1e, %d shifts", iteration, error, len(shifts))
            changes.append(norm(correction))
            is_stalled = iteration > PATIENCE and changes[-1] > STALLED * max(changes[-6:-3])
            if error <= self.tolerance or is_stalled or not np.isfinite(error):
                break
            if may_estimate:
                rest, shifts = _remaining_error(problem, gain, correction, shifts)
                if (left := norm(rest) / norm(gain)) <= self.tolerance:
                    return RiccatiSolution(gain + rest, True, left, iteration, rest, shifts)
            if iteration == 1 or error < TIGHTENING * accuracy:
                divisor = FIRST_TIGHTENING if iteration == 1 else TIGHTENING
                accuracy = max(accuracy / divisor, FINEST_ACCURACY)
        return RiccatiSolution(gain, error <= self.tolerance, error, iteration, correction, shifts)


def _step(
    problem: RiccatiProblem, gain: Array, accuracy: float, shifts: tuple[complex, ...]
) -> tuple[Array, tuple[complex, ...]]:
    """One Newton step: the next gain, and the shifts used so far."""
    variance = problem.noise**2

    def weight(block: Array) -> Array:
        return problem.W.apply(block) + multiply(gain, variance * inner(gain, block))

    loop = problem.dynamics.closed(gain, problem.C)
    batch = WEIGHT_BATCH if isinstance(problem.W.factor, np.ndarray) else 1
    states, shifts = apply_gramian(
        loop, weight, adjoint(problem.C), accuracy, shifts, discount=True, batch=batch
    )
    return loop.mass(states) / variance, shifts


def _remaining_error(
    problem: RiccatiProblem, gain: Array, correction: Array, shifts: tuple[complex, ...]
) -> tuple[Array, tuple[complex, ...]]:
    """The next step's change, to a digit or two, taking the last step as exact.

    That step left the residual ``-correction V correction^H``.
    """

    def weight(block: Array) -> Array:
        return multiply(correction, inner(correction, block))

    loop, sensors = problem.dynamics.closed(gain, problem.C), adjoint(problem.C)
    states, shifts = apply_gramian(loop, weight, sensors, ESTIMATE_ACCURACY, shifts, discount=True)
    return -loop.mass(states), shifts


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
