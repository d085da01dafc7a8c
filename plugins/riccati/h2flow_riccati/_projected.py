"""The Riccati equation on what the sensors can see, and a Newton step from there.

Let V span the adjoint states that C^H excites. The loop's behaviour at the sensors depends only on
``V^H K``, so the projected equation gets that part of the optimal gain right, and one Newton step
adds the rest. That step's run of C^H through the adjoint loop lies in V too, so it needs no solves.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from attrs import define, field, frozen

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
from h2flow_riccati._dense import ProjectedEquation, lift

logger = logging.getLogger("h2flow")

#: Each projected equation costs several steps, so between two of them the basis grows by a few
#: steps and a fraction of itself: 1/3 while the error is above one, then 1/12 to overshoot less.
BASE_STEPS, FAR_DIVISOR, NEAR_DIVISOR = 3, 3, 12
MIN_DAMPING = 1e-8  # A pole on the axis gets this damping ratio, so that it has a decay rate.
OFF_AXIS = 0.1  # Errors are sampled this many decay rates right of the axis, clear of the poles.


@frozen(eq=False)
class ProjectedOptimum:
    """The optimum on the first vectors of the basis, with C divided by the noise.

    Attributes:
        defect: That of those vectors, as ``RationalKrylov.defect`` gives it.
        gain: The small gain.
        loop: The small matrix of the adjoint closed loop.
        forces: ``C^H`` as forces of that loop.
        decay: The slowest rate of decay in that loop.
        responses: Its states near each pole, as ``_responses`` gives them.
        error: The norm of the projection's residual in those states.
        is_last: Whether the basis can grow no further.
    """

    defect: Array
    gain: Array
    loop: Array
    forces: Array
    decay: float
    responses: Array
    error: float
    is_last: bool


@define(eq=False)
class VisibleSpace:
    """The rational Krylov space of ``C^H`` under the adjoint. It does not depend on W.

    Attributes:
        defects: Those at the ranks from which the next equation starts, smallest first.
    """

    krylov: RationalKrylov
    defects: list[Array] = field(factory=list)

    @classmethod
    def of(
        cls, problem: RiccatiProblem, shifts: Sequence[complex], *, is_seeded: bool
    ) -> "VisibleSpace":
        """With ``is_seeded`` it includes the unstable modes, which cost an eigenvalue search.

        Without, it may miss one that the sensors barely see.
        """
        dynamics, forces = problem.dynamics.H, adjoint(problem.C)
        if is_seeded:
            modes = dynamics.mass(problem.unstable_modes(dynamics))
            forces = np.hstack([forces, real_span(modes) if dynamics.is_real else modes])
        return cls(RationalKrylov(dynamics, forces, shifts))

    def optima(self, problem: RiccatiProblem, max_rank: int) -> Iterator[ProjectedOptimum]:
        """The optimum at ever higher ranks, until the space ends or reaches ``max_rank``."""
        krylov, equation, waiting = self.krylov, ProjectedEquation(problem), list(self.defects)
        while True:
            defect = waiting.pop(0) if waiting else krylov.defect(krylov.projection())
            model = self._model(rank := defect.shape[1])
            is_last = rank == krylov.rank and (krylov.is_exhausted or rank >= max_rank)
            forces = adjoint(multiply(problem.C, model.test)) / problem.noise
            try:
                gain = equation.solve(model, 0, 0).gain
            except StabilityError:  # A small projection can have unstable modes of its own.
                if is_last:
                    raise
                gain = None
            loop = model.matrix if gain is None else model.matrix - forces @ adjoint(gain)
            poles, responses = _responses(loop, forces, problem.dynamics.rate)
            errors = np.sum(np.abs(defect @ responses).T.reshape(len(poles), -1) ** 2, axis=1)
            error, decay = float(np.sqrt(errors.sum())), -poles.real.max()
            logger.debug("Rank %d: error %.1e, %d shifts", rank, error, len(krylov.pool.shifts))
            if gain is not None:
                yield ProjectedOptimum(defect, gain, loop, forces, decay, responses, error, is_last)
            if is_last:
                return
            if rank == krylov.rank:
                blocks, divisor = rank // len(problem.C), FAR_DIVISOR if error > 1 else NEAR_DIVISOR
                steps = 1 + min(blocks, BASE_STEPS) + blocks // divisor
                krylov.extend(krylov.pool.plan(poles, errors, steps))

    def gain(self, problem: RiccatiProblem, optimum: ProjectedOptimum) -> Array:
        """The optimum's gain as one of the full system."""
        return lift(problem, self._model(len(optimum.gain)), optimum.gain)

    def rounding(self, optimum: ProjectedOptimum) -> float:
        """What the rounding in the basis adds to the optimum's ``error``."""
        return self.krylov.rounding(self._model(len(optimum.gain)), optimum.responses)

    def step(
        self,
        problem: RiccatiProblem,
        optima: tuple[ProjectedOptimum, ProjectedOptimum],
        accuracies: tuple[float, float],
    ) -> tuple[Array, Array, tuple[complex, ...]]:
        """The gains after a Newton step from a finer optimum and a coarser, and the shifts.

        The gain in the loop acts only on what the sensors read, and for that each brings its own
        small gain. So one loop serves both, and they share their solves.
        """
        finer, coarser = optima
        self.defects = [coarser.defect, finer.defect]
        start, V = self.gain(problem, finer), self._model(len(finer.gain)).trial
        merge = np.hstack([np.eye(len(each.gain), len(finer.gain)).T for each in optima])
        readings = problem.noise * adjoint(np.vstack([each.gain for each in optima]))

        def weight(small: Array) -> Array:
            forces = problem.W.apply(multiply(V, merge @ small))
            return forces + multiply(start, readings @ small)

        loop = problem.dynamics.closed(start, problem.C)
        runs = [(each.loop, each.forces, a) for each, a in zip(optima, accuracies, strict=True)]
        states, shifts = apply_projected_gramian(loop, weight, runs, self.krylov.pool.shifts)
        better, worse = (loop.mass(np.ascontiguousarray(x)) / problem.noise for x in states)
        return better, worse, shifts

    def _model(self, rank: int) -> Projection:
        whole = self.krylov.projection()
        return Projection(whole.trial[:, :rank], whole.test[:, :rank], whole.matrix[:rank, :rank])


def _responses(loop: Array, forces: Array, rate: float) -> tuple[Array, Array]:
    """Stable poles to aim at, and the responses at their frequencies, side by side.

    Each is as long as its pole lasts, so that its residual is a relative error of the state. The
    very fast poles that precise sensors bring count as if they had the plant's typical ``rate``.
    """
    triangle, vectors = scipy.linalg.schur(loop)
    if np.isrealobj(triangle):
        triangle, vectors = scipy.linalg.rsf2csf(triangle, vectors)
    values = triangle.diagonal()
    decay = np.maximum(np.abs(values.real), MIN_DAMPING * np.abs(values) + 1e-290)
    forces, shifted, responses = adjoint(vectors) @ forces, np.asfortranarray(-triangle), []
    for own, frequency in zip(decay, values.imag, strict=True):
        np.fill_diagonal(shifted, complex(OFF_AXIS * own, frequency) - values)
        response = scipy.linalg.solve_triangular(shifted, forces, check_finite=False)
        responses.append(response / np.linalg.norm(response) / min(own, rate))
    return -decay + 1j * values.imag, vectors @ np.hstack(responses)
