"""The base flow: the steady one, or the divergence-free flow that is nearest to a supplied one.

The steady flow is found by Newton's method, with continuation in the Reynolds number.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from h2flow._runtime import (
    Array,
    Checkpoint,
    ComputationError,
    ConvergenceError,
    InputError,
    Progress,
    SingularError,
    Sparse,
    as_on_first_rank,
    check_fill,
)
from h2flow.interfaces import LinearSolver
from h2flow.mesh import Condition
from h2flow.models._equations import NavierStokes
from h2flow.models._prescribed import prescribed_velocity, widened
from h2flow.models._problem import FlowProblem
from h2flow.models._supplied import Supplied

STAGE = "base flow"
#: Sizes of a correction, over the largest velocity. A waypoint is only the next step's first guess.
GOAL_TOLERANCE, WAYPOINT_TOLERANCE = 1e-11, 1e-2
_DIVERGED = 1e6  # A correction of this size will never come back, so the attempt is given up.
_STALLED = 1e3 * GOAL_TOLERANCE  # Accepted if rounding, on a badly scaled mesh, allows no better.
#: A factorisation is kept while each correction is at most the first share of the one before; or
#: the second, if so many more corrections would reach the tolerance.
CONTRACTION, LAST_CONTRACTION, LAST_STEPS = 0.4, 0.7, 12
MAX_FACTORIZATIONS, MAX_ATTEMPTS = 10, 60  # For one step in Re, and steps in all: only safeguards.
_STRETCH = 1.2  # A step in Re may be this much longer to reach the goal, which saves a tiny one.
_CUT, _FIRST_CUT = 3, 4  # A failed step is divided by this; by more from Stokes flow, a poor guess.
_SHORTEST = 1e-3  # A step below this share of Re suggests a fold, which no step can pass.
_TYPICAL = 1e3  # The Reynolds number, by the domain's size, of the Jacobian that is analysed.

Waypoint = tuple[Array, float]  # A steady state and its Reynolds number.

NOISE = 0.2  # A change above this share of the flow, in the norm of the energy, is not noise.


class Newton:
    """Newton's method for a steady flow. It reuses a Jacobian for as long as that works well."""

    def __init__(self, equations: NavierStokes, solver: LinearSolver, progress: Progress) -> None:
        self._equations, self._solver, self._progress = equations, solver, progress
        self._factorize = equations.analysis if solver == equations.solver else None

    def keep_analysis(self) -> None:
        """Leave it with the equations, for their next Reynolds number."""
        if self._solver == self._equations.solver:
            self._equations.analysis = self._factorize

    def _typical_jacobian(self) -> Sparse:
        """A Jacobian to analyse before any flow is known, with the problem's mirror symmetry.

        In Stokes flow the unknowns of a regular mesh look too alike to be paired as mirror images.
        So this flow has the mean direction of what drives it, and is faster further out.
        """
        equations, nodes = self._equations, self._equations.mesh.nodes
        drive = equations.space.lift if equations.space.lift.any() else equations.load
        mean = drive[: equations.split].reshape(-1, len(nodes)).mean(axis=1)
        squares = np.sum((nodes - nodes.mean(axis=0)) ** 2, axis=1)
        size = np.sqrt(squares.max())
        velocity = np.outer(mean / (np.abs(mean).max() or 1), 1 + squares / size**2)
        return equations.linearised(velocity.ravel(), size / _TYPICAL)

    def check_memory(self) -> None:
        """Refuse a flow on tetrahedra whose factors would not fit. The analysis is kept for use.

        Their size depends too much on the mesh's shape to be known from the number of unknowns.
        """
        if self._equations.mesh.dimension == 3 and self._factorize is None:
            self._factorize = self._solver.analyze(self._typical_jacobian())
            check_fill(self._equations.space.size, self._solver.predict_fill(self._factorize))

    def _solver_at(
        self, state: Array, viscosity: float, inertia: bool = True
    ) -> Callable[[Array], Array]:
        """Factorise the Jacobian here, and return the function from a state to its correction."""
        jacobian = self._equations.jacobian(state, viscosity, inertia=inertia)
        if self._factorize is None:
            self._factorize = self._solver.analyze(
                jacobian if inertia else self._typical_jacobian()
            )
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
                is_near = ratio < LAST_CONTRACTION and size(step) * ratio**LAST_STEPS < tolerance
                if not (ratio < CONTRACTION or is_near):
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
        space, is_forced = self._equations.space, self._equations.load.any()
        if not (space.lift.any() or is_forced):  # At rest. Newton would fail in a slippery disc.
            return np.zeros(space.size)
        state, reached = start or (self.stokes(goal), 0.0)
        stride, retreated = np.inf, False
        saved = checkpoint.load("continuation")
        if saved is not None and saved["state"].shape == state.shape:
            state, reached, stride = saved["state"], *map(float, saved["position"])
        for _ in range(MAX_ATTEMPTS):
            is_last = abs(goal - reached) <= _STRETCH * stride
            trial = goal if is_last else reached + np.copysign(stride, goal - reached)
            if is_forced and not (reached or is_last):  # A force's flow is slower at a lower Re.
                state = self.stokes(trial)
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


def projected(
    problem: FlowProblem, equations: NavierStokes, what: str = "data.project would change base_flow"
) -> FlowProblem:
    """The problem about the flow that differs least in energy from its supplied one.

    That flow solves the mesh's continuity equation, has the walls' velocity, and does not cross
    slip walls. It is free on an inflow, where the data is as noisy as anywhere.
    """
    mesh, supplied = problem.mesh, problem.supplied
    assert supplied.velocity is not None
    conditions = {
        name: Condition("outflow", box=c.box) if c.type == "inflow" else c
        for name, c in problem.conditions.items()
    }
    walls = [boundary for boundary in problem.boundaries if boundary.condition.type == "wall"]
    count = supplied.velocity.shape[1]
    on_walls = Supplied(widened(prescribed_velocity(mesh, walls, problem.boundaries), count))
    freed = evolve(problem, conditions=conditions, supplied=on_walls)
    free = NavierStokes(freed, equations.discretization, equations.solver, 0.0)

    data = np.append(supplied.velocity.T, np.zeros(len(mesh.points)))[:, None]
    # The change takes the data to the boundaries' values, and cancels its divergence.
    to_walls = free.space.lift[:, None] - data
    change = as_on_first_rank(free.least_energy(to_walls, free.divergence(data))[0])
    energies = [(field.T @ free.whole_mass(field)).item() for field in (change, data)]
    share = float(np.sqrt(energies[0] / (energies[1] or 1)))
    check_change(share, what)
    velocity = (data + change)[: free.split].reshape(count, -1).T
    facts = {**supplied.facts, "supplied": supplied.facts["supplied"] | {"projection": share}}
    return evolve(problem, supplied=Supplied(velocity, supplied.eddy, facts))


def check_change(share: float, what: str) -> None:
    """Refuse data that ``what`` changes by this share of it, if that is too much."""
    if share > NOISE:
        raise InputError(
            f"{what} by {share:.0%}, which is more than noise. The data is not this "
            "incompressible flow: check the order of its components, data.origin, data.axes, and "
            "any gaps that were filled in."
        )
