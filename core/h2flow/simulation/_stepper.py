"""The Navier-Stokes equations with a controller: ``E x' = A x + nonlinear(x) + B q``.

The scheme is BDF2. The linearised flow and the controller are implicit together, on one real
factorisation, so poles far faster than the step are damped. Only the perturbation's convection
of itself is extrapolated, and only its velocity limits the step.
"""

from collections.abc import Callable

import numpy as np

from h2flow._runtime import Array
from h2flow.linalg import SparseDynamics
from h2flow.simulation._instant import Instant
from h2flow.simulation._laws import Law, limited
from h2flow.simulation._patch import Patch
from h2flow.system import System


class Stepper:
    """Steps of one length from ``now``. ``make_law(shift)`` gives a continuous controller.

    ``forcing(time)`` is a known body force, as a vector of the weak form.

    Attributes:
        patch: The cells in which convection is implicit too, if there are any.
    """

    def __init__(
        self,
        system: System,
        plant: SparseDynamics,
        length: float,
        now: Instant,
        make_law: Callable[[float], Law] | None = None,
        forcing: Callable[[float], Array] | None = None,
    ) -> None:
        self.length, self.now = length, now
        self._system, self._plant, self._forcing = system, plant, forcing
        self._shift = 1.5 / length
        self.patch: Patch | None = None
        self._before: Instant | None = None
        self._convection: tuple[Array, Array] | None = None
        self._law = law = make_law(self._shift) if make_law else None
        self._response = self._solve(system.B) if system.B.size else system.B
        #: From the input to the readings, within one step.
        self._sensed = system.C @ self._response + (0 if system.D is None else system.D)
        if law is not None:
            self._through = law.C @ law.from_y + law.D

    def make_implicit(self, cells: Array, velocity: Array) -> None:
        """From now on, convection near this velocity is implicit in these cells."""
        self.patch = Patch(self._system, cells, velocity, self._shift) if cells.size else None

    def _solve(self, forces: Array) -> Array:
        return self._plant.solve_open(complex(self._shift), -forces)

    def advance(
        self, limit: float = np.inf, noise: Array | float = 0.0, held: Array | None = None
    ) -> None:
        """One step. ``noise`` adds to y. Without a law, ``held`` is the input over the step."""
        now, before, system, shift = self.now, self._before, self._system, self._shift
        # The first step is backward Euler over two thirds of the length, which has the same
        # matrix, and is extrapolated to the full length. Its local error is of second order.
        reach = 1.0 if before else 2 / 3
        past_x = (4 * now.x - before.x) / 3 if before else now.x
        past_z = (4 * now.z - before.z) / 3 if before else now.z

        past_q = (4 * now.q - before.q) / 3 if before else now.q
        latest = system.model.nonlinear_terms(now.convection)
        earlier, self._convection = self._convection or latest, latest
        convection, reading = (2 * new - old for new, old in zip(latest, earlier, strict=True))
        forces = shift * (system.E @ past_x) + convection
        if self._forcing is not None:
            forces += self._forcing(now.time + reach * self.length)
        x = self._solve(forces[:, None])[:, 0]

        z, law, line, time = now.z, self._law, now.line, now.time + self.length
        if law is None:
            q = now.q if held is None else held
            # BDF2 applied to the input's integral. A jump would otherwise act half a step late.
            x += self._response @ (1.5 * q - 0.5 * now.q if before else q)
        else:
            share, known = line.ahead(now.time + reach * self.length) if line else (1.0, 0.0)
            z, unforced = law.free(past_z), share * (system.C @ x + reading) + known + noise
            sensed = share * self._sensed
            coupling = self._through @ sensed + law.C @ law.from_q
            q = limited(law.C @ z + self._through @ unforced, coupling, limit)
            x += self._response.dot(q)
            z = z + law.from_y @ (unforced + sensed @ q) + law.from_q @ q
        if self.patch is not None:
            self.patch.correct(x, 2 * now.x - before.x if before else now.x)

        acceleration, q_rate = shift * (x - past_x), shift * (q - past_q)
        if system.model.actuation.moves_walls:
            x += system.model.added_pressure(acceleration, q_rate)
        if before is None:
            moving = self._plant.scale[:, 0] > 0
            x[moving] = (now.x + self.length * acceleration)[moving]
            z = now.z + (z - now.z) / reach
        if line is not None:
            direct = 0 if system.D is None else system.D @ q
            line = line.after(time, system.C @ x + direct + reading)
        self._before, self.now = now, Instant(now.model, time, x, acceleration, z, q, q_rate, line)
