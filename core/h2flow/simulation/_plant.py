"""The nonlinear flow as a plant that can be stepped, and what can be measured on it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from attrs import evolve
from scipy import sparse

from h2flow._runtime import Array, ComputationError, InputError, serial_blas, short_repr
from h2flow.linalg import Workspace
from h2flow.models import FlowModel, flow_of
from h2flow.simulation._inputs import checked_inputs
from h2flow.simulation._march import March
from h2flow.simulation._options import Feedback, NonlinearOptions, sample_time_of
from h2flow.simulation._stepper import Instant
from h2flow.system import System


class FlowPlant:
    """The Navier-Stokes equations of a flow, to step in a loop of your own.

    ``h2flow.flow_plant`` makes one. It behaves as a rig does: it takes an input, holds it for a
    sample time, and gives the sensors' readings with their steady values.

    Attributes:
        system: The flow, with its sensors and actuators.
        sample_time: How far ``step`` advances the time.
        time_step: The step of the scheme, which divides the sample time.
        energy: The perturbation's kinetic energy.
        forces: For each wall by name, the whole flow's mean force on it over the last ``step``.
    """

    __repr__ = short_repr("time", "sample_time", "energy")

    def __init__(
        self,
        workspace: Workspace,
        feedback: Feedback | None,
        options: NonlinearOptions,
        time_step: float,
        start: Array,
        cause: str | None = None,
    ) -> None:
        """The arguments are those of ``March``. A run's own feedback acts within ``_advance``."""
        self.system, self.time_step = workspace.system, time_step
        self.sample_time = sample_time_of(feedback) or time_step
        self._workspace, self._feedback, self._options = workspace, feedback, options
        self._start, self._cause, model = start, cause, flow_of(self.system)
        self._forces, self._energy = WallForces(model), energy_at(model)
        self.reset()

    def reset(self, start: Array | None = None, *, seed: int | None = None) -> None:
        """Go back to t = 0, with no input. The factorisations are kept.

        Args:
            start: The perturbation to start from, such as an earlier ``state``. None is the one
                that the plant was made with.
            seed: The seed of the noise and the disturbances. None repeats the plant's own.

        Raises:
            InputError: If the start is no state of this flow, or the seed is invalid.
        """
        state = self._start if start is None else checked_start(self.system, start)
        options = self._options if seed is None else evolve(self._options, seed=seed)
        with self._computing():
            self._march = March(
                self._workspace, self._feedback, options, self.time_step, state, self._cause
            )
            self._measure(self._forces(self._march.now))
        self._count, self._failure = 0, ""

    def step(self, q: Any) -> Array:
        """Hold an input for one sample time.

        Args:
            q: A number for each column of B. It is clipped to the plant's ``actuator_limit``.

        Returns:
            The ``readings`` at the end.

        Raises:
            InputError: If q does not fit, or is not finite. The plant then stays as it was.
            ComputationError: If the flow diverges. It must then be ``reset``.
        """
        wish = checked_inputs("q", q, self.system.B.shape[1], self.time)
        self._advance(round(self.sample_time / self.time_step), wish)
        return self.readings

    def _advance(self, steps: int = 1, wish: Array | None = None) -> None:
        if self._failure:
            raise ComputationError(self._failure)
        total: Any = 0
        with self._computing():
            for _ in range(steps):
                self._count += 1
                try:
                    self._march.advance(wish)
                except ComputationError as error:
                    self._failure = f"The run diverged at t = {self.time:.6g}: {error}"
                    raise ComputationError(self._failure) from error
                total = total + self._forces(self._march.now)
            self._measure(total / steps)

    def _measure(self, forces: Array) -> None:
        self.energy = self._energy(self._march.now)
        self.forces = dict(zip(self._forces.names, forces, strict=True))

    @contextmanager
    def _computing(self) -> Iterator[None]:
        """A run that diverges overflows, and says so itself."""
        resources = self._workspace.resources
        with resources.in_use(), serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            yield

    @property
    def time(self) -> float:
        """The time since the last ``reset``."""
        return self._count * self.time_step

    @property
    def readings(self) -> Array:
        """What the sensors give now: with their steady values, their noise and any delay."""
        return self._march.sensed()

    @property
    def q(self) -> Array:
        """The input that was last applied, after the limit."""
        return self._march.now.q.copy()

    @property
    def state(self) -> Array:
        """The perturbation of the steady flow, as ``Trajectory.state``."""
        return self._march.now.x.copy()


def checked_start(system: System, start: Any) -> Array:
    state = np.asarray(start)
    fits = state.shape == (system.unknowns,) and state.dtype.kind in "iuf"
    if not (fits and np.isfinite(state).all()):
        raise InputError.about(
            "start", f"must be a vector of {system.unknowns} real, finite numbers."
        )
    return state.astype(float)


class WallForces:
    """``FlowModel.forces`` at an instant, with a row for each wall, without assembling anything.

    They are linear in the perturbation, but for its convection of itself, which a step has found.
    """

    def __init__(self, model: FlowModel) -> None:
        equations, viscosity, steady = model.equations, 1 / model.reynolds, model.forces()
        self.names = tuple(steady)
        self._steady = np.reshape([*steady.values()], (-1, model.dimension))
        none = np.zeros((model.problem.space.lift.size, 0))
        pairs = [(none, none), *(equations.force_weights(name, viscosity) for name in steady)]
        tests, direct = map(np.hstack, zip(*pairs, strict=True))
        momentum = equations.momentum_about(model.base_velocity.T.ravel(), viscosity)
        on_values = momentum.T @ tests + equations.divergence(tests) + direct
        on_rates = equations.whole_mass(tests)
        self._on_values, self._on_rates, self._on_nodes = (
            sparse.csr_array(weights.T)
            for weights in (on_values, equations.restrict(on_rates), tests[: equations.split])
        )
        self._on_load = tests.T @ model.actuation.load
        self._on_lifting = on_rates.T @ model.actuation.lifting

    def __call__(self, now: Instant) -> Array:
        change = (
            self._on_values @ now.values
            + self._on_nodes @ now.convection
            + self._on_load @ now.model.actual(now.x, now.q)
            - self._on_rates @ now.acceleration[: self._on_rates.shape[1]]
            - self._on_lifting @ now.model.actual(now.acceleration, now.q_rate)
        )
        return self._steady + change.reshape(self._steady.shape)


def energy_at(model: FlowModel) -> Callable[[Instant], float]:
    """``FlowModel.energy`` at an instant. The walls' motion is orthogonal to every state."""
    lifting, size = model.actuation.lifting, model.plant.unknowns
    on_walls = lifting.T @ model.equations.whole_mass(lifting)

    def energy(now: Instant) -> float:
        q = model.actual(now.x, now.q)
        return float(now.x[:size] @ now.momentum[:size] + q @ on_walls @ q) / 2

    return energy
