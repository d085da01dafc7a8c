"""Exact differences and derivatives of the optimal estimator's cost, from a few columns.

With ``F = A - K C``, the error's covariance X and the cost to go P solve

    F X E^H + E X F^H + W + K V K^H = 0,        F^H P E + E^H P F + Q = 0.

Neither is formed. X is applied to a block by two ADI runs, and ``f^H P g`` takes one. Q is an
argument throughout, because feedback puts the other side's ``K V K^H`` in its place.
docs/method/placement.md derives the terms that a cross term and a lag add.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.design import DesignOptions
from h2flow.linalg import (
    AdiRun,
    SparseDynamics,
    Workspace,
    adjoint,
    apply_gramian,
    inner,
    multiply,
    orthonormalize,
)
from h2flow.loops import ClosedLoop, Side
from h2flow.models import Model, assembled, bandwidths_of, model_of, signal_count
from h2flow.placement._layout import SIDE_OF, Handle, Layout
from h2flow.system import Levels, System, Weight

#: The tolerance of the gains and of the ADI runs, and the loosest in a search's steps. A looser run
#: must discount its fast steps, or the brief response of a wall's sensor would hide all the rest.
TOLERANCE, LOOSE = 1e-4, 1e-2
_DEPENDENT = 1e-6  # Nearly dependent directions are dropped there: they would add only rounding.

#: A central difference's step, in cell sizes. Rounding and truncation are then both near 1e-9.
_STEP = 1e-5
_KEPT = 16  # The sides of a few recent layouts, for each of the workers.


@frozen(eq=False)
class Optimum:
    """One side's loop, closed with the optimal gain. A ``tolerance`` is that of the ADI runs."""

    loop: ClosedLoop
    lags: int  # How many of the last states depend on the layout. They are the actuators' lags.

    @property
    def side(self) -> Side:
        return self.loop.side

    @property
    def sensors(self) -> Array:
        """``C^H``, for readings in units of their own error."""
        return adjoint(self.side.noise.whitened(self.side.workspace.system.C))

    @property
    def gain(self) -> Array:
        """K for those readings. Times its adjoint it is ``K V K^H``, or ``Kr^H R Kr``."""
        return self.side.noise.coloured(self.loop.gain)

    def covariance(self, block: Array, tolerance: float) -> tuple[Array, tuple[complex, ...]]:
        """The forces ``E X block``, and the shifts that were used."""
        loop, shifts = self.loop.dynamics, self.loop.shifts
        if not block.any():
            return block, shifts
        block, sizes = _normalized(loop.H, block)
        states, shifts = apply_gramian(
            loop, self._driving, block, tolerance, shifts, discount=tolerance > TOLERANCE
        )
        return loop.mass(states) @ sizes, shifts

    def slopes(
        self, Q: Weight, changes: Sequence[Change], covariance: Array, tolerance: float
    ) -> Array:
        """``dJ = -2 Re tr(dC X E^H P K)``, and its like, for each change.

        ``covariance`` has a column ``E X dC^H`` for each. K is optimal, so its own change does
        not affect J to first order.
        """
        gain, noise, forces = self.loop.gain, self.side.noise, covariance.copy()
        for force, change in zip(forces.T, changes, strict=True):
            if change.direct is not None:
                force += noise.W.root @ change.direct
                force -= 0 if noise.Dd is None else gain @ (noise.Dd @ change.direct)
        used, rows = np.unique(np.array([c.lever for c in changes], int), return_inverse=True)
        levers = np.hstack([-gain, self._lag_states])[:, used]
        products = self._cost_to_go(Q, np.hstack([levers, forces]), tolerance)
        return 2 * products[rows, len(used) + np.arange(len(rows))]

    def couplings_to(self, other: Optimum) -> Array:
        """The columns to which ``excess_of`` needs the other's covariance applied."""
        lags, sensors = self._lag_states, self.sensors
        theirs, ours = (multiply(adjoint(o.side.workspace.system.A), lags) for o in (other, self))
        return np.hstack([sensors - _resized(other.sensors, sensors.shape[1]), theirs - ours])

    def excess_of(self, other: Optimum, Q: Weight, covariance: Array, tolerance: float) -> float:
        """The other layout's J less this one's.

        ``covariance`` is the other's ``E X`` times ``couplings_to(other)``. The two covariances
        differ by the solution of a Lyapunov equation in this loop, whose source has low rank. Each
        of its terms holds a difference of the layouts, so the error shrinks with their distance.
        """
        noises, lags, gain = (self.side.noise, other.side.noise), self._lag_states, self.gain
        ours, theirs = (adjoint(noise.whitened(adjoint(noise.cross))) for noise in noises)
        forcing = noises[1].W.apply(lags) - noises[0].W.apply(lags)
        forcing[len(forcing) - self.lags :] /= 2  # The source holds this term and its adjoint.
        forces = covariance + np.hstack([ours - _resized(theirs, gain.shape[1]), forcing])
        levers = np.hstack([gain, lags]) * forces.any(axis=0)
        count, width = levers.shape[1], max(gain.shape[1], theirs.shape[1])
        change = _resized(other.gain, width) - _resized(gain, width)
        products = self._cost_to_go(Q, np.hstack([levers, forces, change]), tolerance)
        return float(
            2 * products.diagonal(count)[:count].sum() - products.diagonal()[2 * count :].sum()
        )

    def level(self, Q: Weight) -> float:
        """A lower bound on ``tr(Q X)``: its part along the gain, where X is large."""
        loop = self.loop.dynamics
        outputs = Q.apply(orthonormalize(loop.solve_mass(self.gain), Q.apply, drop=_DEPENDENT))
        if not outputs.size:
            return 0.0
        run = AdiRun(loop.H, outputs, LOOSE, self.loop.shifts)
        return float(sum(np.vdot(step.factor, self._driving(step.factor)).real for step in run))

    @property
    def _lag_states(self) -> Array:
        size = self.side.workspace.system.unknowns
        return np.eye(size, self.lags, self.lags - size)

    def _driving(self, block: Array) -> Array:
        """``W + K V K^H``, or its like with a cross term, times a block."""
        side = self.side
        gain = side.noise.coloured(side.beyond_offset(self.loop.gain))
        return side.unmeasured.apply(block) + multiply(gain, inner(gain, block))

    def _cost_to_go(self, Q: Weight, forces: Array, tolerance: float) -> Array:
        """``Re f^H P f``."""
        loop = self.loop.dynamics
        forces, sizes = _normalized(loop, forces)
        products = np.zeros((len(sizes),) * 2)
        if forces.size and (Q.factor is None or Q.factor.shape[1]):
            # The Riccati solver's shifts suit the adjoint loop.
            shifts = [shift.conjugate() for shift in self.loop.shifts]
            for step in AdiRun(loop, forces, tolerance, shifts, discount=tolerance > TOLERANCE):
                for states in np.hsplit(step.factor, 1 + step.is_pair):
                    products += inner(states, Q.apply(states)).real
        return sizes.T @ products @ sizes


def _normalized(loop: SparseDynamics, forces: Array) -> tuple[Array, Array]:
    """The columns that are not zero, each of unit norm; and the matrix that takes them back.

    An ADI run has one tolerance for all its columns, and these differ by many orders of magnitude.
    """
    sizes = np.array([loop.force_norm(column[:, None]) for column in forces.T])
    return forces.compress(sizes > 0, axis=1) / sizes[sizes > 0], np.diag(sizes)[sizes > 0]


def _resized(block: Array, columns: int) -> Array:
    """The first columns, filled up with zeros."""
    return np.pad(block, ((0, 0), (0, columns)))[:, :columns]


@frozen(eq=False)
class Change:
    """The derivative of one signal of a side by one coordinate.

    Attributes:
        entry: Its place in the flat gradient.
        lever: Where the signal acts: a column of the gain or, counting on, a lag's state.
        state: The derivative of the signal's dependence on the state: ``dC^H``, or on the dual dB.
        direct: The same for the disturbances (on the dual, dDz), or None if that is zero.
    """

    entry: int
    lever: int
    state: Array
    direct: Array | None


class Sides:
    """The sides of all layouts of one plant, on the workspace's factorisations.

    All have as many states as the workspace's system, so no layout may have more lags than that.
    One with fewer gets idle states in their place.
    """

    def __init__(self, workspace: Workspace, options: DesignOptions) -> None:
        self._workspace = workspace
        self._own = {
            kind: Side.of(name, workspace, options.levels[name]) for kind, name in SIDE_OF.items()
        }
        self.lags = int(np.count_nonzero(self._model.bandwidths)) if workspace.system.model else 0
        self.of = lru_cache(_KEPT)(self._side)

    @property
    def _model(self) -> Model:
        return model_of(self._workspace.system)

    def _side(self, kind: str, devices: tuple[Any, ...]) -> Side:
        workspace = self._own[kind].workspace
        if self._workspace.system.model is None:
            system = workspace.system.selected(list(devices), slice(None))
        elif kind == "sensors":
            # An estimator knows the actuators' values, so it may ignore what sensors read of them.
            readings = self._model.ports_of(self._checked(devices), ()).readings
            system = evolve(workspace.system, C=np.pad(readings, ((0, 0), (0, self.lags))), D=None)
        else:
            actuated = self._actuated(devices)
            system = actuated.dual()
            if self.lags:
                workspace = self._workspace.with_system(actuated).dual()
        system = system if devices else evolve(system, Dd=None)
        levels = levels_of(self._own[kind].levels, devices)
        return Side(SIDE_OF[kind], evolve(workspace, system=system), levels)

    def _checked(self, devices: Sequence[Any]) -> list[Any]:
        return [self._model.checked("device", d) if d.is_default_kind else d for d in devices]

    def _actuated(self, actuators: Sequence[Any]) -> System:
        ports = self._model.ports_of((), self._checked(actuators))
        bandwidths = bandwidths_of(actuators)
        idle = self.lags - int(np.count_nonzero(bandwidths))
        wider = {
            name: np.pad(block, ((0, 0), (0, idle)))
            for name in ("forces", "on_value", "on_rate", "cost_direct")
            if (block := getattr(ports, name)) is not None
        }
        system = assembled(
            self._model.disturbed, evolve(ports, **wider), np.append(bandwidths, [1] * idle)
        )
        return system.selected(slice(None), slice(len(bandwidths)))

    def changes(self, kind: str, layout: Layout, moving: Sequence[Handle]) -> list[Change]:
        """A change for each signal and coordinate. On a wall, the coordinates run along it."""
        devices, found = layout.of(kind), []
        for place, handle in enumerate(moving):
            if handle.kind != kind:
                continue
            first = sum(map(signal_count, devices[: handle.number]))
            if getattr(layout.device(handle), "bandwidth", None):
                bandwidths = bandwidths_of(devices)
                first = len(bandwidths) + int(np.count_nonzero(bandwidths[:first]))
            for axis, (block, direct) in enumerate(self._derivatives(layout, handle)):
                entry = place * self._model.dimension + axis
                others = self._workspace.system.unknowns - len(block)
                for signal, column in enumerate(np.pad(block, ((0, others), (0, 0))).T):
                    found.append(Change(entry, first + signal, column, direct))
        return found

    def _derivatives(self, layout: Layout, handle: Handle) -> list[tuple[Array, Array | None]]:
        model, device, at = self._model, layout.device(handle), np.array(layout.part(handle).at)
        if device.is_default_kind:
            return [(block, None) for block in model.device_gradients(device)]
        step = _STEP * model.mesh_size(at)
        if spots := model.spots(device):
            spot = spots[handle.slot or 0]
            pairs = list(spot.piece.beside(spot.station, step))
        else:
            pairs = [np.array([at + along, at - along]) for along in step * np.eye(len(at))]
        found: list[tuple[Array, Array | None]] = []
        for pair in pairs:
            moved = [layout.changed(handle, at=end).device(handle) for end in pair]
            if handle.kind == "sensors":
                ahead, behind = (model.ports_of([each], ()) for each in moved)
                found.append(((ahead.readings - behind.readings).T / (2 * step), None))
            else:
                ahead, behind = (model.ports_of((), [each]) for each in moved)
                assert ahead.cost_direct is not None and behind.cost_direct is not None  # A jet.
                direct = (ahead.cost_direct - behind.cost_direct)[:, 0] / (2 * step)
                found.append(((ahead.forces - behind.forces) / (2 * step), direct))
        return found


def with_layout(system: System, layout: Layout) -> System:
    """The same plant with these devices. A kind that takes no part stays as it is."""
    if system.model is not None:
        return system.model.with_devices(layout.sensors, layout.actuators)
    rows, columns = (
        slice(None) if d is None else list(d) for d in (layout.sensors, layout.actuators)
    )
    return system.selected(rows, columns)


def levels_of(levels: Levels, devices: Sequence[Any]) -> Levels:
    """A list's entries for these devices: rows or columns by number, or else the first devices."""
    if not isinstance(levels, Sequence):
        return levels
    if all(isinstance(device, int) for device in devices):
        return tuple(levels[number] for number in devices)
    return tuple(levels[: sum(map(signal_count, devices))])


def options_for(options: DesignOptions, layout: Layout) -> DesignOptions:
    """The options, with the noises and penalties of the layout's own devices."""
    keys = {"sensors": "sensor_noise", "actuators": "control_penalty"}
    chosen: dict[str, Any] = {
        keys[kind]: levels_of(getattr(options, keys[kind]), layout.of(kind))
        for kind in layout.kinds
    }
    return evolve(options, **chosen)
