"""The steady flow, by Newton's method with continuation in the Reynolds number."""

from collections.abc import Callable

import numpy as np

from h2flow._runtime import (
    Array,
    Checkpoint,
    ComputationError,
    ConvergenceError,
    Progress,
    SingularError,
    check_fill,
)
from h2flow.interfaces import Factorizer, LinearSolver
from h2flow.models._equations import NavierStokes

STAGE = "base flow"
#: Sizes of a correction, over the largest velocity. A waypoint is only the next step's first guess.
GOAL_TOLERANCE, WAYPOINT_TOLERANCE = 1e-11, 1e-2
_DIVERGED = 1e6  # A correction of this size will never come back, so the attempt is given up.
_STALLED = 1e3 * GOAL_TOLERANCE  # Accepted if rounding, on a badly scaled mesh, allows no better.
#: A factorisation is kept while each correction is at most this share of the one before.
CONTRACTION = 0.4
MAX_FACTORIZATIONS, MAX_ATTEMPTS = 10, 60  # For one step in Re, and steps in all: only safeguards.
_STRETCH = 1.2  # A step in Re may be this much longer to reach the goal, which saves a tiny one.
_CUT, _FIRST_CUT = 3, 4  # A failed step is divided by this; by more from Stokes flow, a poor guess.
_SHORTEST = 1e-3  # A step below this share of Re suggests a fold, which no step can pass.

Waypoint = tuple[Array, float]  # A steady state and its Reynolds number.


class Newton:
    """Newton's method for a steady flow. It reuses a Jacobian for as long as that works well."""

    def __init__(self, equations: NavierStokes, solver: LinearSolver, progress: Progress) -> None:
        self._equations, self._solver, self._progress = equations, solver, progress
        self._factorize: Factorizer | None = None

    def check_memory(self, reynolds: float) -> None:
        """Refuse a flow on tetrahedra whose factors would not fit. The analysis is kept for use.

        Their size depends too much on the mesh's shape to be known from the number of unknowns.
        """
        if self._equations.mesh.dimension == 3:
            stokes = self._equations.linearised(None, 1 / reynolds)
            self._factorize = self._solver.analyze(stokes)
            check_fill(stokes.shape[0], self._solver.predict_fill(self._factorize))

    def _solver_at(
        self, state: Array, viscosity: float, inertia: bool = True
    ) -> Callable[[Array], Array]:
        """Factorise the Jacobian here, and return the function from a state to its correction."""
        jacobian = self._equations.jacobian(state, viscosity, inertia=inertia)
        if self._factorize is None:
            self._factorize = self._solver.analyze(jacobian)
        factors = self._factorize(jacobian)

        def correction(state: Array) -> Array:
            rate = self._equations.rate(state, viscosity, inertia=inertia)
            return -factors.solve(rate[:, None])[:, 0]

        return correction

    def stokes(self, reynolds: float) -> Array:
        rest = np.zeros(self._equations.space.size)
        try:
            return self._solver_at(rest, 1 / reynolds, inertia=False)(rest)
        except SingularError as error:
            raise ComputationError(
                "The Stokes problem on this mesh is singular. Look for a passage one cell wide, "
                "or a cell that hangs on by one corner."
            ) from error

    def correct(self, state: Array, reynolds: float, tolerance: float) -> Array | None:
        """The steady state near this one, or None as soon as the corrections stop shrinking."""
        space = self._equations.space
        scale = max(np.abs(space.lift).max(), np.abs(state[: space.velocities]).max()) or 1.0

        def size(step: Array) -> float:
            return float(np.abs(step[: space.velocities]).max() / scale)

        def spread(step: Array) -> float:
            return float(np.linalg.norm(step[: space.velocities]))

        for _ in range(MAX_FACTORIZATIONS):
            try:
                correction = self._solver_at(state, 1 / reynolds)
            except SingularError:
                return None
            step, is_fresh = correction(state), True
            self._progress(STAGE, f"Re {reynolds:g}: Newton correction {size(step):.1e}")
            while size(step) < _DIVERGED:
                state = state + step
                if size(step) <= tolerance:
                    return state
                following = correction(state)
                ratio = spread(following) / spread(step)
                if is_fresh and not ratio < 1:
                    return state if size(step) < _STALLED else None
                if not ratio < CONTRACTION:
                    break
                step, is_fresh = following, False
            else:
                return None
            del correction  # Otherwise two factorisations would be held at once.
        return None

    def follow(self, goal: float, start: Waypoint | None, checkpoint: Checkpoint) -> Array:
        """The steady flow at the Reynolds number ``goal``, from ``start`` or from Stokes flow.

        The first attempt goes straight to the goal. The step in Re is cut after a failure and
        doubled after a success, except for the first success after a cut. Each success is saved, so
        that an interrupted run can resume.
        """
        space = self._equations.space
        if not space.lift.any():  # At rest. Newton's method would fail in a disc, free to spin.
            return np.zeros(space.size)
        state, reached = start or (self.stokes(goal), 0.0)
        stride, retreated = np.inf, False
        saved = checkpoint.load("continuation")
        if saved is not None and saved["state"].shape == state.shape:
            state, reached, stride = saved["state"], *map(float, saved["position"])
        for _ in range(MAX_ATTEMPTS):
            is_last = abs(goal - reached) <= _STRETCH * stride
            trial = goal if is_last else reached + np.copysign(stride, goal - reached)
            found = self.correct(state, trial, GOAL_TOLERANCE if is_last else WAYPOINT_TOLERANCE)
            if found is None:
                stride, retreated = abs(trial - reached) / (_CUT if reached else _FIRST_CUT), True
                if stride < _SHORTEST * reached:
                    break
            elif is_last:
                return found
            else:
                stride *= 1 if retreated and reached else 2
                state, reached, retreated = found, trial, False
                position = np.array([reached, stride])
                checkpoint.save("continuation", {"state": state, "position": position})
        raise ConvergenceError(
            f"No steady flow was found at Re {goal:g}: continuation stopped at Re {reached:.4g}. "
            "The mesh may be too coarse for this flow, or the steady branch may turn back there."
        )
