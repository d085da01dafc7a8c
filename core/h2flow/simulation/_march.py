"""The flow from one recorded time to the next: sampling, switching on, and dividing the step."""

import math
from collections.abc import Callable
from copy import copy, deepcopy
from functools import lru_cache, partial
from typing import Any

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, ComputationError
from h2flow.linalg import StateSpace, Workspace
from h2flow.loops import Controller, Gains, as_controller
from h2flow.mesh import place
from h2flow.models import flow_of, steady_readings
from h2flow.simulation._inputs import Policy, checked_inputs
from h2flow.simulation._options import (
    ROUNDING,
    Feedback,
    NonlinearOptions,
    delay_of,
    limit_of,
    sample_time_of,
)
from h2flow.simulation._patch import Patch
from h2flow.simulation._stepper import DelayLine, Instant, Law, Step, Stepper, full_law, reduced_law
from h2flow.simulation._timing import Crossing
from h2flow.system import System

#: The perturbation's Courant number up to which a step is taken whole. Developed shedding behind
#: a cylinder is stable at 0.64, and is not at 0.85.
COURANT = 0.6
MERGE_BELOW = COURANT / 3  # Parts are joined again only when twice as long is still safely short.
MAX_PARTS = 32  # Each halving costs a factorisation, and a run that needs more is diverging.
#: While an actuator acts, up to this share of the cells may be implicit, up to this Courant number.
PATCH_SHARE, PATCH_COURANT = 0.05, 6.0
#: Courant numbers: from which a cell may join a new patch, which the cells left out must keep, and
#: at which the patch is renewed. They lie well apart, so that a patch lasts for many steps.
JOINS, LEFT_OUT, RENEWED = 0.2, 0.4, 0.5
RUNAWAY = 10  # A run has diverged at this many times the top speed of its base flow or its start.


class March:
    """Advances a flow with any feedback, or with None.

    An automatic step is divided into 2, 4, 8... parts while its Courant number is too large. The
    few cells in an actuator's jet do not count, since convection is implicit there.
    Failures raise ``ComputationError`` with the reason, worded to follow a colon.

    Attributes:
        parts: Into how many parts a step is divided at present.
        noise: The sensors' noise over the last step.
        courant: The largest Courant number of a step so far.
    """

    def __init__(
        self,
        workspace: Workspace,
        controller: Feedback | None,
        options: NonlinearOptions,
        time_step: float,
        state: Array,
        cause: str | None = None,
    ) -> None:
        """``cause`` is why the run is bound to diverge, if that is known.

        The disturbance must be a number by now. A sensor noise that is still automatic is zero.
        """
        self._system, self._plant = system, plant = workspace.system, workspace.dynamics
        self._options, self._length, self._cause = options, time_step, cause
        self._crossing = Crossing(flow_of(system))
        fastest = np.abs(flow_of(system).base_velocity).max()
        self._fastest = fastest and max(fastest, self._speed(state))
        self._reads_linearly = not flow_of(system).sensing.test.any()
        self._rng = np.random.default_rng(options.seed)
        self._forces = np.random.default_rng([options.seed, 1])  # The same under any controller.
        self._first_on = math.ceil(min(options.switch_on / time_step * (1 - ROUNDING), 1e18))
        limit = limit_of(options.actuator_limit, controller)
        self._limit = np.inf if limit is None else limit
        self._inputs = options.inputs and partial(_prescribed, system, options.inputs)
        self._law: Callable[[float], Law] | None = None
        self._sampled: Controller | None = None
        self._policy = controller if isinstance(controller, Policy) else None
        self._steady = 0 if self._policy is None else steady_readings(system)
        self._observes = isinstance(controller, Gains)
        self._hold, order = round((sample_time_of(controller) or time_step) / time_step), 0
        if isinstance(controller, Gains):
            self._law, order = lru_cache(partial(full_law, controller, plant)), system.unknowns
        elif isinstance(controller, Controller) and controller.sample_time is None:
            self._law, order = partial(reduced_law, controller), controller.order
        elif isinstance(controller, Controller):
            self._sampled = controller
        elif controller is None and options.inputs is not None:
            idle = as_controller(StateSpace.static(np.zeros((system.B.shape[1], len(system.C)))))
            self._law = partial(reduced_law, idle)
        self._memory = np.zeros(self._sampled.order if self._sampled else 0)
        self._held = np.zeros(system.B.shape[1])
        self._record: Callable[[Step], None] | None = None
        self._count, self._drawn = 0, -1  # Of steps; and the step of the last noise.
        self.parts = 1
        self.noise, self.courant = np.zeros(len(system.C)), 0.0
        self._strain = 0.0  # The largest result of ``_take`` so far.
        self._stepper = self._restart(_at_start(workspace, state, np.zeros(order)))
        if delay := delay_of(options.delay, controller):
            line = DelayLine(delay, np.zeros(1), self.reading()[None])
            self._stepper = self._restart(evolve(self.now, line=line))

    @property
    def now(self) -> Instant:
        return self._stepper.now

    def _restart(self, now: Instant) -> Stepper:
        self._peaks: Array | float = 0.0  # The largest Courant number of each cell under a jet.
        # Only the full estimator can be told that the actuators are off, so only it runs early.
        law = self._law if self._observes or self._count >= self._first_on else None
        length = self._length / self.parts
        stepper = Stepper(self._system, self._plant, length, now, law, inputs=self._inputs)
        stepper.record = self._record
        return stepper

    def fork(self, record: Callable[[Step], None] | None = None) -> "March":
        """A copy that goes on by itself. It tells ``record`` of each part of a step it tries."""
        other = copy(self)
        other._rng, other._forces = deepcopy((self._rng, self._forces))
        other._stepper = copy(self._stepper)
        other._stepper.patch = copy(self._stepper.patch)
        other._record = other._stepper.record = record
        return other

    def advance(self, wish: Array | None = None) -> None:
        """One step. ``wish`` is the input of a policy that does not decide by itself."""
        start, since = self.now, self._count - self._first_on
        if since % self._hold == 0:
            self._draw_noise()
            if since >= 0 and (self._sampled or self._policy):
                self._sample(wish)
        if since == 0 and self._law is not None:  # BDF2 must not reach back across the jump.
            self._stepper = self._restart(start)
        is_automatic = self._options.time_step == "auto"
        limit, force = self._limit if since >= 0 else 0.0, self._disturbance()
        while True:
            strain, courant = self._take(limit, force, is_automatic)
            if strain <= COURANT or not is_automatic or self.parts == MAX_PARTS:
                break
            self.parts *= 2
            self._stepper = self._restart(start)
        self._check(strain, is_automatic)
        self._count += 1
        self.courant, self._strain = max(self.courant, courant), max(self._strain, strain)
        if self.parts > 1 and strain < MERGE_BELOW:
            self.parts //= 2
            self._stepper = self._restart(self.now)

    def reading(self) -> Array:
        """What the sensors read now, noise included."""
        system, now = self._system, self.now
        y = system.C @ now.x + self.noise + (0 if system.D is None else system.D @ now.q)
        return y if self._reads_linearly else y + flow_of(system).nonlinear_terms(now.convection)[1]

    def sensed(self) -> Array:
        """What a sampled controller gets now: late, and with the noise of this sample."""
        self._draw_noise()
        line = self.now.line
        y = self.reading() if line is None else line.ahead(self.now.time)[1] + self.noise
        return y + self._steady

    def _draw_noise(self) -> None:
        if self._drawn != self._count and (alpha := self._options.sensor_noise) != "auto":
            level = np.divide(alpha, np.sqrt(self._hold * self._length))
            self.noise = level * self._rng.standard_normal(self.noise.size)
            self._drawn = self._count

    def _disturbance(self) -> Array | None:
        """White noise, as its mean over the coming step."""
        if not (amplitude := float(self._options.disturbance)):
            return None
        return amplitude / math.sqrt(self._length) * self._system.W.sample(self._forces, 1)[:, 0]

    def _sample(self, wish: Array | None) -> None:
        time, K = self._count * self._length, self._sampled
        if K is not None:
            wish = K.C @ self._memory + K.D @ (y := self.sensed())
        elif self._policy is not None and (decide := self._policy.decide) is not None:
            wish = checked_inputs("controller", decide(time, self.sensed()), len(self._held), time)
        assert wish is not None
        wish = wish if self._inputs is None else wish + self._inputs(time)
        self._held = np.clip(wish, -self._limit, self._limit)
        if K is not None:
            self._memory = K.A @ self._memory + K.B @ y
            if K.Baw is not None:
                self._memory += K.Baw @ (self._held - wish)

    def _take(
        self, limit: Array | float, force: Array | None, is_automatic: bool
    ) -> tuple[float, float]:
        """Take the parts of a step, and stop early if it is too long.

        Returns its strain, which must stay within ``COURANT``, and its Courant number. The strain
        is that number too, unless implicit cells can relieve it.
        """
        strain = courant = 0.0
        for _ in range(self.parts):
            self._stepper.advance(limit, self.noise, self._held, force)
            velocity = self.now.values
            cells = self._crossing.by_cell(velocity) * self._stepper.length
            own = float(cells.max()) if np.isfinite(cells.max()) else np.inf
            courant = max(courant, own)
            if self.now.q.any() and JOINS < own < np.inf:
                own = min(own, self._relieve(velocity, cells))
            else:
                self._stepper.patch = None
            strain = max(strain, own)
            if is_automatic and strain > COURANT:
                break
        return strain, courant

    def _relieve(self, velocity: Array, cells: Array) -> float:
        """Keep the fastest cells implicit, given each cell's Courant number. Returns the strain."""
        stepper, patch = self._stepper, self._stepper.patch
        rank = int((1 - PATCH_SHARE) * (len(cells) - 1))
        rest = float(np.partition(cells, rank)[rank])
        self._peaks = np.maximum(self._peaks, cells)
        escapes = np.delete(cells, [] if patch is None else patch.cells).max() > RENEWED
        if escapes or (patch is not None and patch.drift(velocity) * stepper.length > RENEWED):
            if not rest < RENEWED < cells.max():
                stepper.patch = None
            elif escapes or patch is None:
                # A jet that turns round comes back to the same cells, so they keep their places.
                claims = np.where(cells > max(rest, LEFT_OUT), np.inf, self._peaks)
                chosen = claims > max(np.partition(claims, rank)[rank], JOINS)
                stepper.patch = Patch(self._system, np.flatnonzero(chosen), velocity, stepper.shift)
            else:
                patch.renew(velocity)
        return COURANT * max(rest / LEFT_OUT, cells.max() / PATCH_COURANT)

    def _speed(self, state: Array) -> float:
        return float(np.abs(state[: flow_of(self._system).problem.space.velocities]).max())

    def _check(self, strain: float, is_automatic: bool) -> None:
        now = self.now
        if not all(np.abs(z).max(initial=0) < 1e100 for z in (now.z, self._memory)):
            raise ComputationError(
                "the controller's state grew without bound. A controller that is unstable on its "
                "own does that when the loop is lost, as at the actuators' limits."
            )
        speed = self._speed(now.x)
        # A fluid at rest has no speed to compare with, so there the step's strain alone decides.
        is_calm = speed <= RUNAWAY * self._fastest if self._fastest else strain <= COURANT
        if is_calm and (strain <= COURANT or not is_automatic):
            return
        what = f"the perturbation reached a speed of {speed:.3g}"
        what += f" at {place(self._crossing.place(now.values))}"
        if now.q.any():
            what += f", under an input of {np.abs(now.q).max():.3g}"
        if self._cause is not None:
            raise ComputationError(f"{what}. {self._cause}.")
        if not is_automatic and max(self._strain, strain) > COURANT:
            raise ComputationError(
                f"{what}. Its Courant number had passed {COURANT}, so the step may be too long: "
                "shorten it, or leave it automatic."
            )
        cause = "Limit the actuators, or design with a larger control penalty"
        cause = cause if now.q.any() else "The start may be too strong, or the mesh too coarse"
        raise ComputationError(f"{what}, at a step of {self._stepper.length:.3g}. {cause}.")


def _prescribed(system: System, inputs: Callable[[float], Any], time: float) -> Array:
    return checked_inputs("inputs", inputs(time), system.B.shape[1], time)


def _at_start(workspace: Workspace, state: Array, z: Array) -> Instant:
    """The state, made divergence-free, with the pressure and the acceleration that it implies."""
    plant, system = workspace.dynamics, workspace.system
    x = plant.project(state[:, None])[:, 0]
    rest = np.zeros(system.B.shape[1])
    rate = system.A @ x + flow_of(system).nonlinear(x)
    acceleration = plant.solve_mass_with_pressure(rate[:, None])[:, 0]
    x[plant.pressure] = -acceleration[plant.pressure]
    x += flow_of(system).added_pressure(acceleration, rest)
    return Instant(flow_of(system), 0.0, x, acceleration, z, rest, rest)
