"""A flow and its controller at one time, and what several parts of a step need to know of it."""

from functools import cached_property

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array
from h2flow.models import FlowModel
from h2flow.simulation._delay import DelayLine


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

    @property
    def energy(self) -> float:
        return float(self.values @ self.model.equations.whole_mass(self.values)) / 2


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
        self._on_values, self._on_rates = on_values.T.copy(), equations.whole_mass(tests).T.copy()
        self._nodes = np.flatnonzero(tests.any(axis=1))
        self._on_nodes, self._on_load = tests[self._nodes].T, tests.T @ model.actuation.load

    def __call__(self, now: Instant) -> Array:
        change = (
            self._on_values @ now.values
            + self._on_nodes @ now.convection[self._nodes]
            + self._on_load @ now.model.actual(now.x, now.q)
            - self._on_rates @ now.model.whole(now.acceleration, now.q_rate)
        )
        return self._steady + change.reshape(self._steady.shape)
