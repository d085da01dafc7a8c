"""Kleinman's Newton iteration on the gain alone, for a weight of any rank."""

import logging
import math
from collections.abc import Iterator
from itertools import islice
from typing import ClassVar

import numpy as np
from attrs import field, frozen

from h2flow import StabilityError
from h2flow.interfaces import Array, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import adjoint, apply_gramian, inner, multiply, shift_for, whole_space
from h2flow.runtime import count, fraction
from h2flow_riccati._dense import ProjectedEquation, full_gain
from h2flow_riccati._projected import ProjectedProblem, VisibleSpace

logger = logging.getLogger("h2flow")

QUICK = 640  # Up to this many unknowns, steps on the whole system cost no more than projected ones.
#: From a projection whose error is e, a step leaves about e^2 / 30. An ADI run of accuracy a leaves
#: some tens of a^2. So e and a are these multiples of sqrt(tolerance).
START_FACTOR, ADI_FACTOR = 4, 0.1
#: If noise reaches the sensors only through a filter, W sees little of the run's largest states.
#: The run then leaves an error of about a, which is this multiple of the tolerance.
INDIRECT_FACTOR = 0.1
LOOSEST = 1e-2  # At a looser tolerance, e and a would be too large for those rules to hold.
START_CAP = 1e-2  # Whole steps diverge unless their start stabilises, so it has no larger error.
MAX_STARTS = 3  # After a failure, this many ever better starts are tried before giving up.
#: A step checks another if it is this much more accurate. Later the accuracy tightens by the larger
#: factor whenever the change comes within that factor of it.
FIRST_TIGHTENING, TIGHTENING, FINEST_ACCURACY = 4, 100, 1e-15
#: This many projected steps are tried, each at most so many times more accurate than the last.
PROJECTED_STEPS, MOST_TIGHTENING = 2, 1000
#: After this many steps, a change above this share of those 3 to 5 steps before has stalled.
PATIENCE, STALLED = 7, 0.9
SLOWER = 30  # A shift this many times slower than a projection's poles is for a mode that it lacks.
WEIGHT_BATCH = 24  # Columns weighted at once, so that a dense factor of W is read less often.

DENSE = 150  # Up to this many states, a Krylov basis would be no smaller than the whole space.
DENSE_TOLERANCE, DENSE_STEPS = 1e-10, 5  # There Newton steps are cheap, so refine to near rounding.
RETRY_FACTOR = 100  # The start after one that failed must be this much more accurate.
SPACE = "kleinman.space"  # Its key in ``RiccatiProblem.notes``.

Shifts = tuple[complex, ...]


@frozen(kw_only=True)
class Kleinman(RiccatiSolver):
    """Each step solves ``F X E^H + E X F^H + W + K V K^H = 0`` for ``X C^H`` only.

    Here ``F = A - K C``. A step takes one ADI run forwards and one backwards. The first step takes
    the run forwards on two projections, and their gains differ by the error of the coarser. If that
    is too large, whole steps follow. Those inherit nothing but the gain, so the change in each
    measures the error of the step before.

    Attributes:
        tolerance: The gain is accepted if a less accurate one differs from it by this share.
        max_iterations: The most Newton steps to take on the whole system.
        max_rank: The largest Krylov basis on which to project.
    """

    takes_divided_blocks: ClassVar[bool] = True

    tolerance: float = field(default=1e-6, validator=fraction)
    max_iterations: int = field(default=50, validator=count(1))
    max_rank: int = field(default=800, validator=count(1))

    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        # Only the shifts are reused: a new start is cheap, and closer than another problem's gain.
        shifts = start.shifts if start else ()
        # After a failure, compute the unstable modes and add them, as the basis may miss one.
        with_unstable_modes = start is not None and not start.converged
        tries = MAX_STARTS if with_unstable_modes else 1
        starts = islice(self._starts(problem, shifts, with_unstable_modes), tries)
        failure = StabilityError("No stabilising gain was found to start Newton's method from.")
        # Where only one start is tried, free its basis before the Newton steps need the memory.
        for found in starts if with_unstable_modes else list(starts):
            try:
                return found if found.converged else self._newton(problem, found.gain, found.shifts)
            except StabilityError as error:
                failure.__cause__ = error
        raise failure

    @property
    def _root(self) -> float:
        return math.sqrt(min(self.tolerance, LOOSEST))

    def _starts(
        self, problem: RiccatiProblem, shifts: Shifts, with_unstable_modes: bool
    ) -> Iterator[RiccatiSolution]:
        """Ever better gains to start from. One that has converged needs no further step."""
        if problem.dynamics.dimension <= DENSE:
            yield _dense_start(problem, shifts)
            return
        space = _space(problem, shifts, with_unstable_modes=with_unstable_modes)
        projected = ProjectedProblem(problem, space, self.max_rank)
        if not space.krylov.rank:
            yield _unchecked(np.zeros_like(adjoint(problem.C)), shifts)
            return
        if problem.dynamics.size > QUICK and not with_unstable_modes:
            slowest = min(np.real(space.krylov.pool.shifts), default=np.inf)
            if found := self._projected(problem, projected, slowest):
                yield found
            elif problem.notes is not None:  # The next pass may do better with a new space.
                problem.notes.pop(SPACE, None)
        optimum = projected.optimum(min(START_FACTOR * self._root, START_CAP))
        while True:
            yield _unchecked(projected.gain(optimum), space.krylov.pool.shifts)
            if optimum.is_last or not optimum.error:
                return
            optimum = projected.optimum(optimum.error / RETRY_FACTOR)

    def _projected(
        self, problem: RiccatiProblem, projected: ProjectedProblem, slowest: float
    ) -> RiccatiSolution | None:
        """The projected step, unless the basis cannot check it or lacks the ``slowest`` mode."""
        target, accuracy, found = START_FACTOR * self._root, ADI_FACTOR * self._root, None
        is_final, seen = problem.is_final, problem.dynamics.H.solve_mass(adjoint(problem.C))
        if is_final and not problem.W.energy(seen).any():
            accuracy = INDIRECT_FACTOR * self._root**2
        for _ in range(PROJECTED_STEPS):
            if (optima := projected.pair(target, FIRST_TIGHTENING)) is None:
                break
            finer, coarser = optima
            is_too_fast = is_final and -finer.poles.real.max() > SLOWER * slowest
            if is_too_fast or not projected.rounding(finer) <= self.tolerance:
                break
            accuracies = accuracy / FIRST_TIGHTENING, accuracy
            gain, change, error, shifts = projected.step(optima, accuracies)
            # That is the coarser gain's error. The finer one's is that many times less, or better.
            error /= 1 if is_final else FIRST_TIGHTENING
            logger.debug("Projected step: error %.1e, %d shifts", error, len(shifts))
            found = RiccatiSolution(gain, error <= self.tolerance, error, 1, change, shifts)
            if not error > self.tolerance:
                break
            # Under strong transient growth the error is only proportional to these, not squared.
            tightening = min(FIRST_TIGHTENING * error / self.tolerance, MOST_TIGHTENING)
            target, accuracy = coarser.error / tightening, accuracy / tightening
        return found

    def _newton(self, problem: RiccatiProblem, gain: Array, shifts: Shifts) -> RiccatiSolution:
        norm, accuracy = problem.dynamics.force_norm, ADI_FACTOR * self._root
        changes: list[float] = []
        was_tightened = True  # Two steps of one accuracy can agree by leaving out the same tail.
        for iteration in range(1, self.max_iterations + 1):
            better, shifts = _step(problem, gain, accuracy, shifts)
            gain, correction = better, better - gain
            error = norm(correction) / max(norm(gain), 1e-300)
            logger.debug("Kleinman step %d: change %.1e, %d shifts", iteration, error, len(shifts))
            changes.append(norm(correction))
            is_stalled = iteration > PATIENCE and changes[-1] > STALLED * max(changes[-6:-3])
            if (error <= self.tolerance and was_tightened) or is_stalled or not np.isfinite(error):
                break
            is_near = error < max(TIGHTENING * accuracy, self.tolerance)
            if was_tightened := iteration == 1 or is_near:
                divisor = FIRST_TIGHTENING if iteration == 1 else TIGHTENING
                accuracy = max(accuracy / divisor, FINEST_ACCURACY)
        return RiccatiSolution(gain, error <= self.tolerance, error, iteration, correction, shifts)


def _step(
    problem: RiccatiProblem, gain: Array, accuracy: float, shifts: Shifts
) -> tuple[Array, Shifts]:
    """One Newton step on the whole system: the next gain, and the shifts used so far."""
    variance = problem.noise**2

    def weight(block: Array) -> Array:
        return problem.W.apply(block) + multiply(gain, variance * inner(gain, block))

    loop = problem.dynamics.closed(gain, problem.C)
    batch = WEIGHT_BATCH if isinstance(problem.W.factor, np.ndarray) else 1
    states, shifts = apply_gramian(
        loop, weight, adjoint(problem.C), accuracy, shifts, discount=True, batch=batch
    )
    return loop.mass(states) / variance, shifts


def _unchecked(gain: Array, shifts: Shifts) -> RiccatiSolution:
    return RiccatiSolution(gain, False, np.inf, 0, gain, shifts)


def _dense_start(problem: RiccatiProblem, shifts: Shifts) -> RiccatiSolution:
    model = whole_space(problem.dynamics.H)
    exact = ProjectedEquation(problem).solve(model, DENSE_TOLERANCE, DENSE_STEPS).gain
    loop = adjoint(model.matrix) - exact @ multiply(problem.C, model.test) / problem.noise
    slowest = shift_for(np.abs(np.linalg.eigvals(loop).real).min())
    return _unchecked(full_gain(problem, model, exact), (*shifts, slowest))


def _space(problem: RiccatiProblem, shifts: Shifts, *, with_unstable_modes: bool) -> VisibleSpace:
    """A new space, or that of the pass before with its own shifts."""
    notes = {} if problem.notes is None else problem.notes
    space = notes.pop(SPACE, None)
    if with_unstable_modes or not isinstance(space, VisibleSpace):
        space = VisibleSpace.of(problem, shifts, with_unstable_modes=with_unstable_modes)
    if not problem.is_final:
        notes[SPACE] = space
    return space
