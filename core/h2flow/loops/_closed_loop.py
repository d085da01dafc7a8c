"""Gains of any origin, and the loops that they close."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array
from h2flow.analysis import FrequencyResponse, Spectrum, rightmost
from h2flow.linalg import SparseDynamics, Workspace, adjoint, squared_norm
from h2flow.loops._side import Side
from h2flow.system import Levels, Noise, System, Weight

COST_TOLERANCE = 1e-5  # The relative H2 norm that an ADI run may omit. A cost errs by its square.


@frozen(eq=False)
class ClosedLoop:
    """``E e' = (A - K C) e``: the estimator's error, or on the dual system the controller's loop.

    It refers to factorisations, so a task that may run on another rank must not return one.

    Attributes:
        side: The problem in which it is closed.
        gain: K, which is Kf for the estimator and Kr^H for the controller.
        shifts: Shifts that suit ADI runs on this loop.
        eigenvalues: Its rightmost eigenvalues, as the plant has them, if they have been found.
    """

    side: Side
    gain: Array
    shifts: tuple[complex, ...] = ()
    eigenvalues: Array = field(factory=lambda: np.zeros(0, complex))

    @property
    def dynamics(self) -> SparseDynamics:
        """Without a sensor, these are the open loop's."""
        workspace = self.side.workspace
        if not self.gain.size:
            return workspace.dynamics
        return workspace.dynamics.closed(self.gain, workspace.system.C)

    def on_plant(self, values: Array) -> Array:
        """This loop's eigenvalues as the plant has them, or the reverse. A dual's are conjugate."""
        dynamics = self.dynamics
        return values.conj() if dynamics.is_dual and not dynamics.is_real else values

    def spectrum(self, count: int = 1) -> Spectrum:
        """A search for the rightmost eigenvalues of ``dynamics``, which finds all unstable ones."""
        return rightmost(self.dynamics, self.side.workspace.eigen, count, self.shifts)

    def stable_spectrum(self, count: int = 1) -> Spectrum:
        """The same, or an error if the loop is not stable."""
        self.side.require_stable(spectrum := self.spectrum(count))
        return spectrum

    def with_spectrum(self, spectrum: Spectrum) -> ClosedLoop:
        """The loop with those eigenvalues, and with shifts that wait for its slowest modes."""
        return evolve(self, shifts=spectrum.shifts, eigenvalues=self.on_plant(spectrum.values))

    def response(self, W: Weight | None = None) -> FrequencyResponse:
        """Z1, from the disturbances to the weighted error; or from forces of covariance W."""
        workspace = self.side.workspace
        W = self.side.noise.disturbance(self.gain) if W is None else W
        return FrequencyResponse(workspace.svd, self.dynamics, W, workspace.system.Q)

    def squared_norm(self, columns: Array, tolerance: float = COST_TOLERANCE) -> float:
        """The squared H2 norm of ``Q^(1/2) (sE - A + KC)^-1 columns V^(1/2)``.

        With K as the columns this is the noise's share of the cost; with ``K - K*``, the exact
        distance from the optimum.
        """
        forces, Q = self.side.noise.coloured(columns), self.side.workspace.system.Q
        return squared_norm(self.dynamics, forces, Q.energy, tolerance, self.shifts)


@frozen(eq=False)
class Gains:
    """An estimator's gain, a controller's, or both. Each mapping is by side: "oe" and "fic".

    Unlike a ``ClosedLoop`` it is plain data, which any workspace of the plant can close.

    Attributes:
        system: The plant.
        levels: The sensor noise alpha, and the control penalty beta.
        matrices: Kf, and Kr^H, which is the estimator's gain of the dual system.
        own_shifts: Shifts that suit ADI runs on each closed loop, where they are known.
        leading: Each closed loop's rightmost eigenvalue, where it is known.
    """

    system: System
    levels: Mapping[str, Levels]
    matrices: Mapping[str, Array]
    own_shifts: Mapping[str, tuple[complex, ...]] = field(factory=dict)
    leading: Mapping[str, complex] = field(factory=dict)

    @classmethod
    def of(cls, system: System, loops: Iterable[ClosedLoop]) -> Gains:
        named = [(loop.side.name, loop) for loop in loops]
        return cls(
            system,
            {name: loop.side.levels for name, loop in named},
            {name: loop.gain for name, loop in named},
            {name: loop.shifts for name, loop in named},
            {name: loop.eigenvalues[0] for name, loop in named if loop.eigenvalues.size},
        )

    @property
    def problem(self) -> str:
        return "ioc" if len(self.matrices) == 2 else next(iter(self.matrices))

    @property
    def Kf(self) -> Array:
        return self.matrices["oe"]

    @property
    def Kr(self) -> Array:
        return adjoint(self.matrices["fic"])

    @property
    def shifts(self) -> tuple[complex, ...]:
        return sum(self.own_shifts.values(), ())

    def noise(self, name: str) -> Noise:
        """The sensors' noise for "oe". For "fic" it is the dual's, whose covariance is R."""
        return Noise.of(self.system if name == "oe" else self.system.dual(), self.levels[name])

    def loop(self, name: str, workspace: Workspace) -> ClosedLoop:
        side = Side.of(name, workspace, self.levels[name])
        return ClosedLoop(side, self.matrices[name], self.own_shifts.get(name, ()))
