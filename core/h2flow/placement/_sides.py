"""The estimation problem that each layout poses, and its derivatives by the devices' positions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.design import DesignOptions
from h2flow.linalg import Workspace
from h2flow.loops import Side
from h2flow.models import assembled, bandwidths_of, signal_count
from h2flow.placement._layout import SIDE_OF, Handle, Layout
from h2flow.system import Levels, System

#: A central difference's step, in cell sizes. Rounding and truncation are then both near 1e-9.
_STEP = 1e-5
_KEPT = 16  # The sides of a few recent layouts, for each of the workers.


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
        self._workspace, self._model = workspace, workspace.system.model
        self._own = {
            kind: Side.of(name, workspace, options._levels[name]) for kind, name in SIDE_OF.items()
        }
        self.lags = 0 if self._model is None else int(np.count_nonzero(self._model.bandwidths))
        self.of = lru_cache(_KEPT)(self._side)

    def _side(self, kind: str, devices: tuple[Any, ...]) -> Side:
        workspace = self._own[kind].workspace
        if self._model is None:
            system = workspace.system._selected(list(devices), slice(None))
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
        return [self._model.checked("device", d) if d._is_in_field else d for d in devices]

    def _actuated(self, actuators: Sequence[Any]) -> System:
        ports, bandwidths = (
            self._model.ports_of((), self._checked(actuators)),
            bandwidths_of(actuators),
        )
        idle = self.lags - int(np.count_nonzero(bandwidths))
        wider = {
            name: np.pad(block, ((0, 0), (0, idle)))
            for name in ("forces", "on_value", "on_rate", "cost_direct")
            if (block := getattr(ports, name)) is not None
        }
        system = assembled(
            self._model._plant, evolve(ports, **wider), np.append(bandwidths, [1] * idle)
        )
        return system._selected(slice(None), slice(len(bandwidths)))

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
                for signal, column in enumerate(np.pad(block, ((0, self.lags), (0, 0))).T):
                    found.append(Change(entry, first + signal, column, direct))
        return found

    def _derivatives(self, layout: Layout, handle: Handle) -> list[tuple[Array, Array | None]]:
        model, device, at = self._model, layout.device(handle), np.array(layout.part(handle).at)
        if device._is_in_field:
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
                direct = (ahead.cost_direct - behind.cost_direct)[:, 0] / (2 * step)
                found.append(((ahead.forces - behind.forces) / (2 * step), direct))
        return found


def with_layout(system: System, layout: Layout) -> System:
    """The same plant with these devices. A kind that takes no part stays as it is."""
    if system.model is not None:
        placed: System = system.model.with_devices(layout.sensors, layout.actuators)
        return placed
    rows, columns = (
        slice(None) if d is None else list(d) for d in (layout.sensors, layout.actuators)
    )
    return system._selected(rows, columns)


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
