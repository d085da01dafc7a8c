"""The Riccati equation on what the sensors can see, and a Newton step from there.

Let V span the adjoint states that C^H excites. The loop's behaviour at the sensors depends only on
``V^H K``, so the projected equation gets that part of the optimal gain right, and one Newton step
adds the rest. That step's run of C^H through the adjoint loop lies in V too, so it needs no solves.
"""

import logging
import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Self

import numpy as np
import scipy.linalg
from attrs import define, evolve, field, frozen

from h2flow import StabilityError
from h2flow.interfaces import Array, RiccatiProblem
from h2flow.linalg import (
    Projection,
    RationalKrylov,
    adjoint,
    apply_projected_gramian,
    multiply,
    real_span,
)
from h2flow_riccati._dense import ProjectedEquation, full_gain

logger = logging.getLogger("h2flow")

#: Each projected equation costs several steps, so between two of them the basis grows by a few
#: steps and a fraction of itself: 1/3 while the error is above one, then 1/12 to overshoot less.
BASE_STEPS, FAR_DIVISOR, NEAR_DIVISOR = 3, 3, 12
#: The basis grows no further once its error keeps the first share of itself, and rounding, which no
#: step removes, makes up the second share of it.
STALLED, ROUNDED = 0.5, 0.01
MIN_DAMPING = 1e-8  # A pole on the axis gets this damping ratio, so that it has a decay rate.
OFF_AXIS = 0.1  # Errors are sampled this many decay rates right of the axis, clear of the poles.


@frozen(eq=False)
class ProjectedOptimum:
    """The optimum on the first vectors of the basis, with C divided by the noise.

    Attributes:
        defect: Rows g, for which ``|g y|`` is the norm of the Krylov residual of the state V y.
        gain: The small gain.
        loop: The small matrix of the adjoint closed loop.
        forces: ``C^H`` as forces of that loop.
        poles: Its poles, reflected into the left half plane.
        responses: Its states near each pole, as ``_responses`` gives them.
        errors: The squared residual of the projection in each pole's states.
        is_stable: False if the projected equation has no solution. The gain is then zero.
        is_last: Whether the basis can grow no further.
    """

    defect: Array
    gain: Array
    loop: Array
    forces: Array
    poles: Array
    responses: Array
    errors: Array
    is_stable: bool
    is_last: bool

    @property
    def error(self) -> float:
        return float(np.sqrt(self.errors.sum()))

    def is_within(self, target: float) -> bool:
        return self.is_stable and self.error <= target


@define(eq=False)
class VisibleSpace:
    """The rational Krylov space of ``C^H`` under the adjoint. It does not depend on W.

    Attributes:
        defects: The ``defect`` at both ranks of the last step, where the next equation starts.
    """

    krylov: RationalKrylov
    defects: list[Array] = field(factory=list)

    @classmethod
    def of(
        cls, problem: RiccatiProblem, shifts: Sequence[complex], *, with_unstable_modes: bool
    ) -> Self:
        """The unstable modes cost a search. Without them it may miss one that is barely seen."""
        dynamics, forces = problem.dynamics.H, adjoint(problem.C)
        if with_unstable_modes:
            modes = dynamics.mass(problem.unstable_modes(dynamics))
            forces = np.hstack([forces, real_span(modes) if dynamics.is_real else modes])
        return cls(RationalKrylov(dynamics, forces, shifts))


class ProjectedProblem:
    """One Riccati problem on a space, which it extends as far as it needs or to ``max_rank``."""

    def __init__(self, problem: RiccatiProblem, space: VisibleSpace, max_rank: int) -> None:
        self._problem, self._space, self._max_rank = problem, space, max_rank
        self._krylov, self._equation = space.krylov, ProjectedEquation(problem)
        self._waiting = list(space.defects)
        self._found: list[ProjectedOptimum] = []
        self._pace = 0.0  # By how much each vector lowered the logarithm of the error lately.

    def optimum(self, target: float) -> ProjectedOptimum:
        """The first optimum from here on whose error is within the target, or else the last."""
        krylov, latest = self._krylov, self._found[-1] if self._found else None
        while latest is None or not (latest.is_last or latest.is_within(target)):
            if latest is not None and len(latest.loop) == krylov.rank:
                steps = self._steps(latest.error, target)
                krylov.extend(krylov.pool.plan(latest.poles, latest.errors, steps))
            defect = self._waiting.pop(0) if self._waiting else krylov.defect(krylov.projection())
            before, latest = latest, self._solve(defect)
            is_stalled = before is not None and STALLED * before.error < latest.error < 1
            if is_stalled and latest.is_stable and self.rounding(latest) > ROUNDED * latest.error:
                latest = evolve(latest, is_last=True)
            self._found.append(latest)
            if before is not None and 0 < latest.error < before.error < 1:
                added = max(len(latest.loop) - len(before.loop), 1)
                self._pace = np.log(before.error / latest.error) / added
        return latest

    def pair(self, target: float, ratio: float) -> tuple[ProjectedOptimum, ProjectedOptimum] | None:
        """An optimum, and one within the target whose error is that ratio larger, if there is."""
        while True:
            first = self.optimum(target)
            finer = self.optimum(first.error / ratio)
            # A small basis can seem accurate until it grows, so look no further back than that.
            for coarser in takewhile(lambda each: each.is_within(target), self._found[-2::-1]):
                if finer.is_within(coarser.error / ratio):
                    return finer, coarser
            if finer.is_last or finer is first:
                return None

    def gain(self, optimum: ProjectedOptimum) -> Array:
        """The optimum's gain as one of the full system."""
        return full_gain(self._problem, self._model(len(optimum.loop)), optimum.gain)

    def rounding(self, optimum: ProjectedOptimum) -> float:
        """What the rounding in the basis adds to the optimum's ``error``."""
        return self._krylov.rounding(self._model(len(optimum.loop)), optimum.responses)

    def step(
        self, optima: tuple[ProjectedOptimum, ProjectedOptimum], accuracies: tuple[float, float]
    ) -> tuple[Array, Array, float, tuple[complex, ...]]:
        """A Newton step from a finer optimum, beside one from a coarser.

        The gain in the loop acts only on what the sensors read, and for that each brings its own
        small gain. So one loop serves both, and they share their solves.

        Returns:
            The finer one's gain, its difference from the other's, that difference's relative size,
                and the shifts.
        """
        problem, (finer, coarser) = self._problem, optima
        self._space.defects = [coarser.defect, finer.defect]
        start, basis = self.gain(finer), self._model(len(finer.loop)).trial
        # Both take the projections' stacked states z to a sum over the projections: of z in the
        # finer one's basis, and of V K^H z with each one's own gain.
        embedding = np.hstack([np.eye(len(finer.loop), len(each.loop)) for each in optima])
        feedback = problem.noise * adjoint(np.vstack([each.gain for each in optima]))

        def weight(stacked: Array) -> Array:
            """``(W + K V K^H) basis z``, summed over both projections."""
            forces = self._equation.weighted(basis, embedding @ stacked)
            forces += multiply(start, feedback @ stacked)
            return forces

        loop = problem.dynamics.closed(start, problem.C)
        runs = [(each.loop, each.forces, a) for each, a in zip(optima, accuracies, strict=True)]
        states, shifts = apply_projected_gramian(loop, weight, runs, self._krylov.pool.shifts)
        gain, change = (loop.mass(x) / problem.noise for x in (states[0], np.subtract(*states)))
        return gain, change, loop.force_norm(change) / max(loop.force_norm(gain), 1e-300), shifts

    def _steps(self, error: float, target: float) -> int:
        """How many to take before the next equation: no more than should reach the target."""
        width = len(self._problem.C)
        blocks = self._krylov.rank // width
        steps = 1 + min(blocks, BASE_STEPS) + blocks // (FAR_DIVISOR if error > 1 else NEAR_DIVISOR)
        if not (self._pace and error > target > 0):
            return steps
        return min(steps, max(math.ceil(np.log(error / target) / (self._pace * width)), BASE_STEPS))

    def _solve(self, defect: Array) -> ProjectedOptimum:
        problem, krylov, rank = self._problem, self._krylov, defect.shape[1]
        model = self._model(rank)
        is_last = rank == krylov.rank and (krylov.is_exhausted or rank >= self._max_rank)
        forces = adjoint(multiply(problem.C, model.test)) / problem.noise
        try:
            gain, is_stable = self._equation.solve(model, tolerance=0, max_steps=0).gain, True
        except StabilityError:  # A small projection can have unstable modes of its own.
            if is_last:
                raise
            gain, is_stable = np.zeros_like(forces), False
        loop = model.matrix - forces @ adjoint(gain)
        poles, responses, errors = _responses(loop, forces, defect, problem.dynamics.rate)
        found = ProjectedOptimum(
            defect, gain, loop, forces, poles, responses, errors, is_stable, is_last
        )
        logger.debug("Rank %d: error %.1e, %d shifts", rank, found.error, len(krylov.pool.shifts))
        return found

    def _model(self, rank: int) -> Projection:
        whole = self._krylov.projection()
        return Projection(whole.trial[:, :rank], whole.test[:, :rank], whole.matrix[:rank, :rank])


def _responses(loop: Array, forces: Array, defect: Array, rate: float) -> tuple[Array, ...]:
    """Stable poles to aim at; and at each one's frequency, a response and its squared residual.

    Each response has the norm 1 / decay rate, which makes its residual the relative error that it
    causes in the state. The very fast poles of precise sensors count with the typical ``rate``.
    """
    triangle, vectors = scipy.linalg.schur(loop)
    if np.isrealobj(triangle):
        triangle, vectors = scipy.linalg.rsf2csf(triangle, vectors)
    values = triangle.diagonal()
    decay = np.maximum(np.abs(values.real), MIN_DAMPING * np.abs(values) + 1e-290)
    forces, defect = adjoint(vectors) @ forces, defect @ vectors
    shifted, responses, errors = np.asfortranarray(-triangle), [], []
    for own, frequency in zip(decay, values.imag, strict=True):
        np.fill_diagonal(shifted, complex(OFF_AXIS * own, frequency) - values)
        response = scipy.linalg.solve_triangular(shifted, forces, check_finite=False)
        response /= np.linalg.norm(response) * min(own, rate)
        responses.append(response.sum(axis=1))
        errors.append(np.linalg.norm(defect @ response) ** 2)
    return -decay + 1j * values.imag, vectors @ np.transpose(responses), np.array(errors)
