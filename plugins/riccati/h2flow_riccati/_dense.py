"""The Schur method on a projection: for small systems, onto the whole constrained space."""

import numpy as np
from attrs import field, frozen

from h2flow import InputError
from h2flow.interfaces import Array, RiccatiProblem, RiccatiSolution, RiccatiSolver
from h2flow.linalg import (
    Projection,
    SmallSolution,
    adjoint,
    contiguous,
    inner,
    multiply,
    solve_care,
    whole_space,
)
from h2flow.runtime import count, fraction


@frozen(kw_only=True)
class Dense(RiccatiSolver):
    """A dense Schur solution, refined by Newton steps.

    Attributes:
        tolerance: Stop when a step changes the gain by less than this, relative to its size.
        max_iterations: The most Newton steps to take.
        max_unknowns: Larger systems are refused, since the time grows with the cube of the size.
    """

    tolerance: float = field(default=1e-7, validator=fraction)
    max_iterations: int = field(default=10, validator=count(1))
    max_unknowns: int = field(default=4000, validator=count(1))

    def check_size(self, unknowns: int) -> None:
        if unknowns > self.max_unknowns:
            raise InputError(
                f"riccati = 'dense' takes at most {self.max_unknowns} unknowns, but this system "
                f"has {unknowns}. Choose 'kleinman'."
            )

    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        self.check_size(problem.dynamics.size)
        model = whole_space(problem.dynamics.H)
        small = ProjectedEquation(problem).solve(model, self.tolerance, self.max_iterations)
        gain, correction = (full_gain(problem, model, g) for g in (small.gain, small.correction))
        converged = small.error <= self.tolerance
        return RiccatiSolution(gain, converged, small.error, small.steps, correction)


class ProjectedEquation:
    """The equation on a basis of adjoint states that may grow, with C divided by the noise."""

    def __init__(self, problem: RiccatiProblem) -> None:
        self._problem = problem
        self._W = np.zeros((0, 0))
        self._root = np.zeros((0 if problem.W.factor is None else problem.W.factor.shape[1], 0))

    def solve(self, adjoint_model: Projection, tolerance: float, max_steps: int) -> SmallSolution:
        problem, V, known = self._problem, adjoint_model.trial, len(self._W)
        new = contiguous(V[:, known:])
        if problem.W.factor is None:
            added = inner(V, problem.W.apply(new))
            self._W = np.hstack([np.vstack([self._W, adjoint(added[:known])]), added])
        else:
            self._root = np.hstack([self._root, multiply(adjoint(problem.W.factor), new)])
            self._W = inner(self._root, self._root)
        C = multiply(problem.C, adjoint_model.test) / problem.noise
        return solve_care(adjoint(adjoint_model.matrix), C, self._W, tolerance, max_steps)

    def weighted(self, V: Array, small: Array) -> Array:
        """``W V small``, for the basis V of the latest ``solve``."""
        if (W := self._problem.W).factor is None:
            return W.apply(multiply(V, small))
        return multiply(W.factor, self._root @ small)


def full_gain(problem: RiccatiProblem, adjoint_model: Projection, gain: Array) -> Array:
    """A gain of the projected equation, as one of the full system."""
    return problem.dynamics.mass(multiply(adjoint_model.test, gain)) / problem.noise
