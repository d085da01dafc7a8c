"""A stabilising gain from a small Riccati equation on what the sensors can see.

Let V span the adjoint states that C^H excites. The loop's behaviour at the sensors depends only
on ``V^H K``, so the projected equation gets that part of the optimal gain right, and one Kleinman
step adds the rest.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from h2flow import StabilityError
from h2flow._types import Array
from h2flow.interfaces import RiccatiProblem
from h2flow.linalg._blocks import adjoint, inner, multiply
from h2flow.linalg._care import SmallSolution, solve_care
from h2flow.linalg._projection import SMALL, Projection, RationalKrylov, whole_space

logger = logging.getLogger("h2flow")


def solve_projected(
    problem: RiccatiProblem, adjoint_model: Projection, tolerance: float, max_steps: int
) -> SmallSolution:
    """The projected equation, given a projection of the adjoint dynamics, with C over the noise."""
    V = adjoint_model.trial
    if problem.W.factor is None:
        W = inner(V, problem.W.apply(V))
    else:
        root = multiply(adjoint(problem.W.factor), V)
        W = inner(root, root)
    C = multiply(problem.C, adjoint_model.test) / problem.noise
    return solve_care(adjoint(adjoint_model.matrix), C, W, tolerance, max_steps)


def lift(problem: RiccatiProblem, adjoint_model: Projection, gain: Array) -> Array:
    """A gain of ``solve_projected``, as one of the full system."""
    return problem.dynamics.mass(multiply(adjoint_model.test, gain)) / problem.noise


def starts(
    problem: RiccatiProblem, shifts: tuple[complex, ...], target: float, max_rank: int
) -> Iterator[tuple[Array, tuple[complex, ...]]]:
    """Ever better starting gains, from an error of ``target`` on, with the shifts used so far."""
    adjoint_dynamics = problem.dynamics.H
    if adjoint_dynamics.dimension <= SMALL:
        model = whole_space(adjoint_dynamics)
        yield lift(problem, model, solve_projected(problem, model, 1e-10, 5).gain), shifts
        return
    krylov = RationalKrylov(adjoint_dynamics, adjoint(problem.C), shifts)
    if not krylov.rank:
        yield np.zeros_like(adjoint(problem.C)), shifts
        return
    rate = adjoint_dynamics.store.pencil.rate
    while True:
        model = krylov.projection()
        is_last = krylov.is_exhausted or krylov.rank >= max_rank
        C = multiply(problem.C, model.test) / problem.noise
        try:
            gain = solve_projected(problem, model, 0, 0).gain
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
            target = error / 100
        steps = 1 + min(krylov.rank // len(C), 3) + krylov.rank // (12 * len(C))
        krylov.extend(krylov.pool.plan(poles, errors, steps))


def _modal_errors(loop: Array, forces: Array, defect: Array, rate: float) -> tuple[Array, Array]:
    """Stable poles to aim at, and the squared error that the projection makes near each.

    The error is the projection's residual at the pole's frequency, against the pole's own decay
    rate, or the plant's typical ``rate`` for the very fast poles that precise sensors bring.
    """
    triangle, vectors = scipy.linalg.schur(loop.astype(complex), output="complex")
    values = triangle.diagonal()
    poles = -np.maximum(np.abs(values.real), 1e-8 * np.abs(values) + 1e-290) + 1j * values.imag
    forces, defect = adjoint(vectors) @ forces, defect @ vectors
    errors = np.empty(len(poles))
    identity = np.eye(len(poles))
    for index, pole in enumerate(poles):
        point = complex(-0.1 * pole.real, pole.imag)
        response = scipy.linalg.solve_triangular(
            point * identity - triangle, forces, check_finite=False
        )
        errors[index] = np.linalg.norm(defect @ response) / np.linalg.norm(response)
    return poles, (errors / np.minimum(-poles.real, rate)) ** 2
