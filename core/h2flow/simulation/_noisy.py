"""Linear loops under white noise: their steps, and how long they take to settle.

For ``E x' = F x + noise``, a trapezoidal step of any length maps the stationary distribution onto
itself: the scheme's discrete Lyapunov equation is the continuous one. So the states at the ends
of the steps have the exact mean cost, however stiff F is. A scheme that damps stiff modes, such
as backward Euler, loses their variance instead.

A run starts from rest. After n steps its mean cost lacks exactly what an impulse of the noise's
covariance has yet to yield after the same steps. That shortfall never grows, and is the only bias.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError
from h2flow.linalg import AdiRun, Cascade, Loop, SparseDynamics, Workspace, adjoint, multiply
from h2flow.loops import Controller, Gains, check_fit, controlled
from h2flow.system import Noise, System

SETTLED = 1e-3  # The share of the cost that may be lacking when averaging begins.
TOTAL_SAFETY = 5  # The impulses' total is computed to 1 / TOTAL_SAFETY^2 of that share.
IMPULSES = 8  # Random impulses followed. Only a share of their total is needed, so few suffice.
RUNG, REPEATS = 8.0, 3  # The short first steps: the ratio between lengths, and how many of each.
POWER_STEPS = 8  # Power iterations for the fastest pole, which is needed only to within a RUNG.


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
        is_likeness: Whether it stands in for a sampled loop. Its effort may then be far too large,
            from poles beyond Nyquist's frequency, and must not outweigh the energy.
    """

    loop: Loop
    noise: Callable[[np.random.Generator, int], Array]
    cost: Noise
    actuation: Array
    sensing: Array
    feedthrough: Array | None = None
    shifts: tuple[complex, ...] = ()
    is_likeness: bool = False

    def costs(self, states: Array, q: Array | None = None) -> Array:
        """Two rows: the energy and the effort of each column, under the loop's q or another."""
        q = multiply(self.actuation, states) if q is None else q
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


def open_loop(gains: Gains, plant: SparseDynamics) -> NoisyLoop:
    """It draws the sensors' noise too, so that a seed gives it the disturbances of any loop."""
    system, sensed = gains.system, gains.noise("oe")
    return NoisyLoop(
        loop=plant,
        noise=lambda rng, columns: sensed.draw(rng, columns, real=system.is_real)[0],
        cost=gains.noise("fic"),
        actuation=np.zeros((system.B.shape[1], system.unknowns)),
        sensing=system.C,
    )


def check_noisy(system: System, controller: Controller) -> None:
    """Refuse a controller that has no J on this plant."""
    check_fit(system, controller)
    if system.is_real and not controller.is_real:
        raise InputError("The controller is complex, but the system is real.")
    if controller.sample_time is None and controller.D.any():
        raise InputError(
            "The controller's D is not zero, so it passes the sensors' white noise straight to the "
            "actuators, and J is infinite. Give it a filter, or a sample time."
        )


def closed_loop(workspace: Workspace, gains: Gains, controller: Controller) -> NoisyLoop:
    """Under a continuous controller with no delay. ``gains`` gives the noise and the cost."""
    system, sensed, actuators = gains.system, gains.noise("oe"), gains.system.B.shape[1]
    loop, padding = controlled(workspace, controller), ((0, controller.order), (0, 0))

    def noise(rng: np.random.Generator, columns: int) -> Array:
        forces, errors = sensed.draw(rng, columns, real=system.is_real)
        return np.pad(forces, padding) + multiply(loop.B[:, actuators:], errors)

    return NoisyLoop(
        loop=loop.dynamics,
        noise=noise,
        cost=gains.noise("fic"),
        actuation=loop.C[:actuators],
        sensing=system.C,
        feedthrough=system.D,
        shifts=gains.shifts,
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


@frozen
class Settling:
    """After ``short`` steps and then ``steps`` whole ones, the cost lacks the share ``lack``."""

    short: tuple[float, ...]
    steps: int
    lack: float

    def retimed(self, step: float, other: float) -> "Settling":
        """The same for another step than the one that it was found with."""
        short = tuple(length for length in self.short if length < other)
        return Settling(short, math.floor(self.steps * step / other), self.lack)


def settle(noisy: NoisyLoop, time_step: float, limit: int, rng: np.random.Generator) -> Settling:
    """Follow random impulses until they have yielded nearly all, or for ``limit`` steps."""
    loop = noisy.loop
    impulses = noisy.noise(rng, IMPULSES)

    def yields(states: Array) -> Array:
        return noisy.costs(states).sum(axis=1 if noisy.is_likeness else None)

    run = AdiRun(loop, impulses, SETTLED**0.5 / TOTAL_SAFETY, noisy.shifts)
    total = np.atleast_1d(sum(yields(step.factor) for step in run))
    states = loop.solve_mass(impulses)
    short = _short_steps(loop, states, time_step)
    left, taken = total, 0
    whole = repeat(Trapezoid(loop, time_step))
    for step in chain(short_steps(loop, short), islice(whole, limit)):
        if np.all(left <= SETTLED * total) and taken >= REPEATS * len(short):
            break
        middle = step.midpoint(states)
        states = 2 * middle - states
        left = left - step.length * yields(middle)
        taken += 1
    # The ADI run's total is itself short by up to the square of its tolerance.
    shares = np.maximum(left / np.where(total > 0, total, np.inf), 0)
    lack = float(shares.max()) + SETTLED / TOTAL_SAFETY**2 * bool(total.any())
    return Settling(short, taken - REPEATS * len(short), lack)


def short_steps(loop: Loop, lengths: tuple[float, ...]) -> Iterator[Trapezoid]:
    for length in lengths:
        yield from repeat(Trapezoid(loop, length), REPEATS)


def _short_steps(loop: Loop, states: Array, time_step: float) -> tuple[float, ...]:
    """The lengths of the first steps, from the fastest pole's time scale up to ``time_step``.

    Long trapezoidal steps alone would take very long to bring fast modes to their variance.
    """
    probe, rate = states[:, :1], 0.0
    for _ in range(POWER_STEPS):
        size = np.linalg.norm(loop.scale * probe)
        if not size:
            break
        probe = loop.solve_mass(loop.apply(probe / size))
        rate = float(np.linalg.norm(loop.scale * probe))
    rungs = round(np.log(max(rate * time_step / 2, 1)) / np.log(RUNG))
    return tuple(time_step / RUNG**rung for rung in range(rungs, 0, -1))
