"""A system's signals as a rig sees them: their names, and the readings of the steady flow."""

from collections.abc import Sequence

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array
from h2flow.models._devices import Actuator, Sensor, check_names, signal_names
from h2flow.models._kinds import can, flow_of, model_of
from h2flow.models._model import Ability
from h2flow.system import System


@frozen
class Signal:
    """One row of C, one column of B, or one output of an estimator.

    Attributes:
        label: As in history.csv: ``y1``, ``q2``.
        name: Its device's, with the component if that has several. Without one it is the label.
        kind: Its device's. For bare matrices it is "sensor" or "actuator".
        steady: Its value in the flow that the system is linearised about. NaN is not known.
    """

    label: str
    name: str = field()
    kind: str = field(kw_only=True)
    steady: float = field(default=0.0, kw_only=True)
    device: Sensor | Actuator | None = field(default=None, kw_only=True)
    component: str | None = field(default=None, kw_only=True)

    @name.default
    def _unnamed(self) -> str:
        return self.label


def signals_of(system: System) -> tuple[tuple[Signal, ...], tuple[Signal, ...]]:
    """The readings y, and the inputs q."""
    steady, at_rest = steady_readings(system), np.zeros(system.B.shape[1])
    if system.model is None:
        return _bare("y", "sensor", len(steady)), _bare("q", "actuator", len(at_rest))
    model = model_of(system)
    check_names(model.sensors, model.actuators)
    return _signals("y", model.sensors, steady), _signals("q", model.actuators, at_rest)


def _bare(letter: str, kind: str, count: int) -> tuple[Signal, ...]:
    return tuple(Signal(f"{letter}{index + 1}", kind=kind) for index in range(count))


def _signals(
    letter: str, devices: Sequence[Sensor | Actuator], steady: Array
) -> tuple[Signal, ...]:
    found: list[Signal] = []
    for device in devices:
        for component, name in zip(device.components or [None], signal_names(device), strict=True):
            label, value = f"{letter}{len(found) + 1}", float(steady[len(found)])
            own = {"kind": device.kind, "steady": value, "device": device, "component": component}
            found.append(Signal(label, name or label, **own))  # type: ignore[arg-type]
    return tuple(found)


def steady_readings(system: System, *, implied: bool = False) -> Array:
    """What the sensors read in the flow that the system is linearised about. y is counted from it.

    It is zero without such a flow, and for a wave, of which the base flow holds nothing.

    A supplied flow has no pressure, so a force or a pressure is NaN there. With ``implied`` it is
    what a flow would read at an instant at which it had that velocity. For a mean flow that is not
    the mean reading, since it lacks the Reynolds stresses. Snapshots of the whole domain give them.
    """
    if not can(system, Ability.BASE_FLOW) or flow_of(system).wavenumber:
        return np.zeros(len(system.C))
    model = flow_of(system)
    flow, test = model.plane.expand(model.base_flow), model.sensing.test
    readings = flow @ model.sensing.direct
    if not (needs_pressure := test.any(axis=0)).any():
        return readings
    # Convection is quadratic, so it is its own derivative at half the velocity, times the velocity.
    momentum = model.plane.momentum_about(flow[: model.plane.split] / 2, 1 / model.reynolds)
    readings = readings + (momentum @ flow + model.plane.load) @ test
    if (stresses := model.mean_convection) is not None:
        return readings + stresses @ test[: len(stresses)]
    is_known = implied or Ability.STEADY in model.abilities
    return readings if is_known else np.where(needs_pressure, np.nan, readings)
