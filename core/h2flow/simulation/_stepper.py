"""The Navier-Stokes equations with a controller: ``E x' = A x + nonlinear(x) + B q``.

The scheme is BDF2. The linearised flow and the controller are implicit together, on one real
factorisation, so poles far faster than the step are damped. Only the perturbation's convection
of itself is extrapolated, and only its velocity limits the step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from attrs import evolve, field, frozen
from scipy.linalg.blas import daxpy

from h2flow._runtime import Array, ComputationError
from h2flow.linalg import SparseDynamics
from h2flow.loops import Controller, Gains
from h2flow.models import FlowModel, flow_of
from h2flow.simulation._patch import Correction, Patch
from h2flow.system import System

PIVOTS_PER_INPUT, LIMIT_SLACK = 20, 1e-9  # Both stop ``limited`` from cycling for ever.


@frozen(eq=False)
class DelayLine:
    """The readings that are still on their way, linear between their times and zero before.

    It never changes, so a step that is taken back leaves nothing behind.
    """

    delay: float
    times: Array
    readings: Array

    def ahead(self, time: float) -> tuple[float, Array]:
        """What arrives at ``time`` is ``share y + known``, where y is what is read at that time."""
        sent, last = time - self.delay, self.times[-1]
        if sent > last:
            share = (sent - last) / (time - last)
            return share, (1 - share) * self.readings[-1]
        return 0.0, np.array([np.interp(sent, self.times, y, left=0) for y in self.readings.T])

    def weights(self, time: float) -> dict[float, float]:
        """The weight of each reading in what is known of that arrival, by the reading's time."""
        weights = evolve(self, readings=np.eye(len(self.times))).ahead(time)[1]
        return {self.times[index]: weights[index] for index in np.flatnonzero(weights)}

    def after(self, time: float, reading: Array) -> DelayLine:
        first = max(int(np.searchsorted(self.times, time - self.delay)) - 1, 0)
        times, readings = self.times[first:], self.readings[first:]
        return evolve(self, times=np.append(times, time), readings=np.vstack([readings, reading]))


@frozen(eq=False, slots=False)
class Instant:
    """The perturbation with its pressure, the controller's state z, the input q, and two rates."""

    model: FlowModel = field(repr=False)
    time: float
    x: Array
    acceleration: Array
    z: Array
    q: Array
    q_rate: Array
    line: DelayLine | None = None

    @cached_property
    def values(self) -> Array:
        """The perturbation as ``[u, v, p]`` at all nodes."""
        return self.model.whole(self.x, self.q)

    @cached_property
    def convection(self) -> Array:
        """Minus its convection of itself, at all nodes."""
        return self.model.self_convection(self.values)

    @cached_property
    def momentum(self) -> Array:
        """``E x``, which serves the energy and the next two steps."""
        size = self.model.plant.unknowns
        return np.append(self.model.plant.E @ self.x[:size], self.x[size:])


@frozen(eq=False)
class Law:
    """A controller over one implicit step, in which z' is replaced by ``shift (z - past)``.

    Its new state is ``z = free(past) + from_y y + from_q q``, and it asks for the input
    ``C z + D y``. One that ``is_observer`` is told all of q, and any other only its own part.
    """

    free: Callable[[Array], Array]
    from_y: Array
    from_q: Array
    C: Array
    D: Array
    is_observer: bool = False


def full_law(gains: Gains, plant: SparseDynamics, shift: float) -> Law:
    """The full estimator is told the input that was applied, so limits do not wind it up."""
    B, C = gains.system.B, gains.system.C
    solve = plant.closed(gains.Kf, C).at(shift)

    def free(past: Array) -> Array:
        return solve(-shift * plant.mass(past[:, None]))[:, 0]

    known = B if gains.system.D is None else B - gains.Kf @ gains.system.D
    none = np.zeros((B.shape[1], len(C)))
    return Law(free, solve(-gains.Kf), solve(-known), -gains.Kr, none, is_observer=True)


def reduced_law(controller: Controller, shift: float) -> Law:
    Baw = np.zeros_like(controller.C.T) if controller.Baw is None else controller.Baw
    A, B = controller.A - Baw @ controller.C, controller.B - Baw @ controller.D
    try:
        inverse = np.linalg.inv(shift * np.eye(controller.order) - A)
    except np.linalg.LinAlgError:
        raise ComputationError(
            f"The controller has a pole at {shift:g}, which this time step cannot follow. "
            "Use a shorter one."
        ) from None
    return Law((shift * inverse).dot, inverse @ B, inverse @ Baw, controller.C, controller.D)


def limited(wish: Array, coupling: Array, limit: Array | float) -> Array:
    """The input q that equals ``wish + coupling q``, clipped to ``+-limit``.

    Clipping the free solution would be wrong: a channel at its limit changes what the others
    should do. Each try frees or clips one channel, the first that is wrong (Murty's rule).
    """
    size = len(wish)
    if not np.any(limit):
        return np.zeros(size)
    signs = np.zeros(size)
    for _ in range(PIVOTS_PER_INPUT * (size + 1)):
        free = signs == 0
        held = np.where(free, 0, np.copysign(limit, signs))
        q = np.linalg.solve(np.eye(size) - free[:, None] * coupling, np.where(free, wish, held))
        asked = wish + coupling @ q
        wrong = np.where(free, np.abs(q) > limit * (1 + LIMIT_SLACK), signs * asked < limit)
        if not wrong.any():
            return np.where(free, np.clip(q, -limit, limit), held)
        first = wrong.argmax()
        signs[first] = np.sign(q[first]) if free[first] else 0
    raise ComputationError(
        "no input within the limits agrees with the controller over one step. Use a shorter step."
    )


@frozen(eq=False, kw_only=True)
class Step:
    """What the adjoint needs to know of a step with a continuous controller.

    Attributes:
        start: The time at which it began. ``end`` is that of its result.
        is_first: Whether it had no earlier step to reach back to.
        share: The share of this step's own reading in y.
        earlier: The weight in y of each earlier reading, by its time.
        y: What the controller was given. ``z`` and ``q`` solve the step's implicit equations.
        velocity: The result at all nodes, in single precision.
        correction: What a patch did, if there was one.
    """

    start: float
    end: float
    length: float
    is_first: bool
    share: float
    earlier: dict[float, float]
    y: Array
    z: Array
    q: Array
    velocity: Array
    correction: Correction | None


class Stepper:
    """Steps of one length from ``now``. ``make_law(shift)`` gives a continuous controller.

    ``forcing(time)`` is a known body force, as a vector of the weak form. ``inputs(time)`` is added
    to what the law asks for.

    Attributes:
        patch: The cells in which convection is implicit too, if there are any.
        response: From the input to the state, within one step. ``sensed`` is to the readings.
        record: If set, it is told of each step.
    """

    def __init__(
        self,
        system: System,
        plant: SparseDynamics,
        length: float,
        now: Instant,
        make_law: Callable[[float], Law] | None = None,
        forcing: Callable[[float], Array] | None = None,
        inputs: Callable[[float], Array] | None = None,
    ) -> None:
        self.length, self.now = length, now
        self._system, self._plant, self._forcing, self._inputs = system, plant, forcing, inputs
        self.shift = 1.5 / length
        self.patch: Patch | None = None
        self.record: Callable[[Step], None] | None = None
        self._before: Instant | None = None
        self._convection: tuple[Array, Array] | None = None
        self.law = law = make_law(self.shift) if make_law else None
        self._solve = partial(plant.solve_open, complex(self.shift))
        self.response = self._solve(-system.B) if system.B.size else system.B
        self.sensed = system.C @ self.response + (0 if system.D is None else system.D)
        if law is not None:
            self._through = law.C @ law.from_y + law.D

    def coupling(self, share: float) -> Array:
        """From the input to what the law asks for, if y holds this share of the step's reading."""
        assert self.law is not None
        return share * self._through @ self.sensed + self.law.C @ self.law.from_q

    def advance(
        self,
        limit: Array | float = np.inf,
        noise: Array | float = 0.0,
        held: Array | None = None,
        disturbance: Array | None = None,
    ) -> None:
        """One step. Without a law, ``held`` is the input over it.

        ``noise`` adds to y, and ``disturbance`` to the forces.
        """
        now, before, system, shift = self.now, self._before, self._system, self.shift
        # The first step is backward Euler over two thirds of the length, which has the same
        # matrix, and is extrapolated to the full length. Its local error is of second order.
        reach, back = (1.0, before) if before else (2 / 3, now)
        past_z, past_q = (4 * now.z - back.z) / 3, (4 * now.q - back.q) / 3
        latest = flow_of(system).nonlinear_terms(now.convection)
        earlier, self._convection = self._convection or latest, latest
        forces, reading = (2 * new - old for new, old in zip(latest, earlier, strict=True))
        forces = daxpy(back.momentum, daxpy(now.momentum, forces, a=4 * shift / 3), a=-shift / 3)
        if self._forcing is not None:
            forces += self._forcing(now.time + reach * self.length)
        if disturbance is not None:
            forces += disturbance
        x = self._solve(-forces[:, None])[:, 0]

        z, law, line, time = now.z, self.law, now.line, now.time + self.length
        if law is None:
            q = now.q if held is None else held
            # BDF2 applied to the input's integral. A jump would otherwise act half a step late.
            x += self.response @ (1.5 * q - 0.5 * now.q if before else q)
        else:
            share, known = line.ahead(now.time + reach * self.length) if line else (1.0, 0.0)
            z, unforced = law.free(past_z), share * (system.C @ x + reading) + known + noise
            added = np.zeros_like(now.q)
            if self._inputs is not None:
                added = self._inputs(now.time + reach * self.length)
                z = z if law.is_observer else z - law.from_q @ added
            q = limited(law.C @ z + self._through @ unforced + added, self.coupling(share), limit)
            x += self.response.dot(q)
            y = unforced + share * self.sensed @ q
            z = solved = z + law.from_y @ y + law.from_q @ q
        correction = self.patch.correct(x, now.x, back.x) if self.patch else None

        acceleration = daxpy(back.x, daxpy(now.x, shift * x, a=-4 * shift / 3), a=shift / 3)
        q_rate = shift * (q - past_q)
        if flow_of(system).actuation.moves_walls:
            x += flow_of(system).added_pressure(acceleration, q_rate)
        if before is None:
            moving = self._plant.scale[:, 0] > 0
            x[moving] = (now.x + self.length * acceleration)[moving]
            z = now.z + (z - now.z) / reach
        if line is not None:
            direct = 0 if system.D is None else system.D @ q
            line = line.after(time, system.C @ x + direct + reading)
        self._before, self.now = now, Instant(now.model, time, x, acceleration, z, q, q_rate, line)
        if self.record is not None:
            step = Step(
                start=now.time,
                end=time,
                length=self.length,
                is_first=before is None,
                share=share,
                earlier=now.line.weights(now.time + reach * self.length) if now.line else {},
                y=y,
                z=solved,
                q=q,
                velocity=self.now.values[: now.model.plane.split].astype(np.float32),
                correction=correction,
            )
            self.record(step)
