"""A loop's matrix exponential, by steps of Pade's approximation, and the length of those steps."""

from bisect import bisect_right
from functools import partial
from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial

from h2flow._runtime import Array, ConvergenceError
from h2flow.linalg import Cascade, Solve, SparseDynamics, by_parts, random_state, scaled_norm
from h2flow.stability._loops import Loop

DEGREE = 6  # Of the denominator. With one less above it, the order is 11 and stiff modes decay.
RESOLVED = 1e-3  # The share of a random perturbation by which one step may err.
#: Power iterations that find the fastest rate, and the first step's length times that rate.
POWER_STEPS, FIRST_STEP = 8, 4
MAX_STEPS = 20_000
MAX_DECADES = 60  # By which an amplitude may change. Its energy is squared once more.
ROUNDING = 1e-12  # A remainder below this share of the time needs no step.


def _partial_fractions() -> tuple[Array, Array]:
    """The upper poles p and their residues r: ``exp(z)`` is about the sum of ``r / (z - p)``."""
    order = 2 * DEGREE - 1
    top, bottom = (
        Polynomial([sign**k * comb(degree, k) * factorial(order - k) for k in range(degree + 1)])
        for degree, sign in ((DEGREE - 1, 1.0), (DEGREE, -1.0))
    )
    poles = bottom.roots()
    poles = poles[poles.imag > 0]
    return poles, top(poles) / bottom.deriv()(poles)


POLES, RESIDUES = _partial_fractions()


class Exponential:
    """``exp(time E^-1 F) E^-1``, from forces to states, in steps of one length and one shorter.

    Its coefficients are real, so on the adjoint loop it is the exact adjoint.
    """

    def __init__(self, dynamics: SparseDynamics | Cascade, time: float, step: float) -> None:
        self._dynamics = dynamics
        self._steps: list[Solve] = [dynamics.solve_mass]
        if time:
            count, rest = divmod(time, step)
            self._steps = [_Step(dynamics, step)] * int(count)
            self._steps += [_Step(dynamics, rest)] if rest > ROUNDING * time else []

    def __call__(self, forces: Array) -> Array:
        first, *others = self._steps
        states = first(forces)
        for step in others:
            states = step(self._dynamics.mass(states))
        return states


class _Step:
    """In a real loop, the conjugate poles give the conjugate terms."""

    def __init__(self, dynamics: SparseDynamics | Cascade, length: float) -> None:
        self._is_real, terms = dynamics.is_real, np.array([POLES, RESIDUES]) / length
        terms = terms if self._is_real else np.hstack([terms, terms.conj()])
        self._terms = [(dynamics.at(complex(pole)), residue) for pole, residue in terms.T]

    def __call__(self, forces: Array) -> Array:
        if self._is_real:
            return by_parts(lambda block: 2 * self._sum(block).real, forces)
        return self._sum(forces)

    def _sum(self, forces: Array) -> Array:
        return sum(residue * solve(forces) for solve, residue in self._terms)  # type: ignore[return-value]


class StepControl:
    """Finds steps that resolve all that is left, by then, of a random perturbation.

    Too long a step damps a fast oscillation, and so does half that step: comparing the two would
    not show it. So this starts with steps that resolve every mode, and doubles them only as the
    fast ones die out. All are powers of two, so that times share their factorisations.
    """

    def __init__(self, loop: Loop) -> None:
        dynamics, plant = loop.dynamics, loop.workspace.dynamics
        force = plant.mass(random_state(plant, np.random.default_rng(0)))[: loop.W.size]
        self._store = plant.store
        self._dynamics, self._norm = dynamics, partial(scaled_norm, dynamics.scale)
        self._state = state = dynamics.solve_mass(loop.inlet @ force)
        for _ in range(POWER_STEPS):
            state = dynamics.solve_mass(dynamics.apply(state / (self._norm(state) or 1)))
        self.fastest = max(self._norm(state), dynamics.rate)
        self._time, self._decades, self._taken = 0.0, 0.0, 0
        self._since, self._lengths = [0.0], [power_of_two(FIRST_STEP / self.fastest)]

    def step_for(self, time: float) -> float:
        while self._time + 2 * self._lengths[-1] <= time:
            self._advance(time)
        return min(self._lengths[bisect_right(self._since, time) - 1], power_of_two(time))

    def keep_only(self, step: float) -> None:
        """Free all factorisations but those for this step, for half of it and for twice it."""
        poles = np.append(POLES, POLES.conj())
        self._store.clear(sparing=np.concatenate([poles / (step * k) for k in (0.5, 1, 2)]))

    def _advance(self, goal: float) -> None:
        """Take two steps, and double their length if one such step does as well."""
        step, dynamics = self._lengths[-1], self._dynamics
        forces = dynamics.mass(self._state / self._norm(self._state))
        fine, coarse = (Exponential(dynamics, 2 * step, h)(forces) for h in (step, 2 * step))
        self._state, self._time, self._taken = fine, self._time + 2 * step, self._taken + 2
        self._decades += np.log10(self._norm(fine))
        if self._norm(fine - coarse) <= RESOLVED * self._norm(fine):
            self._since.append(self._time)
            self._lengths.append(2 * step)
            self.keep_only(2 * step)
        if not abs(self._decades) < MAX_DECADES:
            way = "grown" if self._decades > 0 else "decayed"
            raise self._refusal(goal, f"perturbations have {way} by 1e{2 * MAX_DECADES} in energy")
        if self._taken > MAX_STEPS:
            raise self._refusal(goal, f"lasting oscillations have taken {MAX_STEPS:,} steps")

    def _refusal(self, goal: float, cause: str) -> ConvergenceError:
        return ConvergenceError(
            f"The growth at t = {goal:g} cannot be found: by t = {self._time:.4g}, {cause}. Ask "
            "for shorter times."
        )


def power_of_two(value: float) -> float:
    """The largest one that is no larger than the value."""
    return float(2 ** np.floor(np.log2(value)))
