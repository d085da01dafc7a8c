"""The four linear loops under white noise, and the trapezoidal rule that advances them.

For ``E x' = F x + noise``, a trapezoidal step of any length maps the stationary distribution onto
itself: the scheme's discrete Lyapunov equation is the continuous one. So the states at the ends
of the steps have the exact mean cost, however stiff F is. A scheme that damps stiff modes, such
as backward Euler, loses their variance instead.
"""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.linalg import Cascade, Loop, SparseDynamics, adjoint, multiply
from h2flow.loops import Gains
from h2flow.system import Noise, System


@frozen(eq=False, kw_only=True)
class NoisyLoop:
    """A stable loop under white noise.

    Attributes:
        loop: Its dynamics.
        noise: ``noise(rng, columns)`` draws forces with the noise's intensity as their covariance.
        cost: The cost of the field and of q. The field is the first ``cost.W.size`` entries of the
            state.
        actuation: The matrix that takes the whole state to q.
        sensing: The matrix that takes the field to y.
        feedthrough: The matrix that takes q to y, or None.
        shifts: Shifts that suit an ADI run on this loop.
    """

    loop: Loop
    noise: Callable[[np.random.Generator, int], Array]
    cost: Noise
    actuation: Array
    sensing: Array
    feedthrough: Array | None = None
    shifts: tuple[complex, ...] = ()

    def costs(self, states: Array) -> Array:
        """Two rows: the energy and the effort of each column."""
        q = multiply(self.actuation, states)
        effort = np.sum(np.abs(self.cost.levels[:, None] * q) ** 2, axis=0)
        return np.array([self.cost.energy(states[: self.cost.W.size], q), effort])


def noisy_loop(problem: str, gains: Gains, plant: SparseDynamics) -> NoisyLoop:
    system = gains.system
    side = "oe" if problem == "oe" else "fic"
    shifts = gains.shifts if problem == "ioc" else gains.own_shifts[side]
    if problem == "oe":
        return _estimation(system, plant, gains.Kf, gains.noise("oe"), shifts)
    if problem == "adjoint":
        return _estimation(system.dual(), plant.H, adjoint(gains.Kr), gains.noise("fic"), shifts)

    def disturbance(rng: np.random.Generator, columns: int) -> Array:
        return system.W.sample(rng, columns, real=system.is_real)

    def both(rng: np.random.Generator, columns: int) -> Array:
        forces, errors = sensed.draw(rng, columns, real=system.is_real)
        return np.vstack([forces, forces - multiply(gains.Kf, errors)])

    sensed, Kr = gains.noise("oe"), gains.Kr
    is_full = problem == "fic"
    return NoisyLoop(
        loop=plant.closed(system.B, Kr)
        if is_full
        else Cascade.feedback(plant, system.B, system.C, gains.Kf, Kr),
        noise=disturbance if is_full else both,
        cost=gains.noise("fic"),
        actuation=-Kr if is_full else np.hstack([-Kr, Kr]),
        sensing=system.C,
        feedthrough=system.D,
        shifts=shifts,
    )


def _estimation(
    system: System, plant: SparseDynamics, K: Array, sensed: Noise, shifts: tuple[complex, ...]
) -> NoisyLoop:
    """The loop of the estimation error.

    It is simulated directly, since ``x - x_e`` would lose all digits as an unstable plant grows.
    """

    def noise(rng: np.random.Generator, columns: int) -> Array:
        forces, errors = sensed.draw(rng, columns, real=system.is_real)
        return forces - multiply(K, errors)

    return NoisyLoop(
        loop=plant.closed(K, system.C),
        noise=noise,
        cost=Noise(system.Q, np.zeros(0)),
        actuation=np.zeros((0, system.unknowns)),
        sensing=system.C,
        shifts=shifts,
    )


class Trapezoid:
    """Steps of one length, on one real factorisation."""

    def __init__(self, loop: Loop, length: float) -> None:
        self.length = length
        self._loop, self._solve = loop, loop.at(2 / length)

    def midpoint(self, states: Array, noise: Array | None = None) -> Array:
        """The mean of the step's two ends. The step ends at twice this, less ``states``."""
        forces = self._loop.mass(states)
        forces *= -2 / self.length
        if noise is not None:
            forces = forces - noise / np.sqrt(self.length)
        return self._solve(forces)
