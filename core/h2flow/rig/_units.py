"""The ``[rig]`` table, and from the model's units to the rig's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen, validators

from h2flow._runtime import Array, InputError, is_number, positive
from h2flow.loops import Controller
from h2flow.models import Ability, Signal, can, flow_of, require
from h2flow.system import System

SCALES = ("length", "speed", "density")
#: Far beyond any rig. Within these, no product of the scales leaves double precision.
SMALLEST, LARGEST = 1e-12, 1e12
#: Each unit, as powers of those scales.
POWERS = {
    "1": (0, 0, 0),
    "m/s": (0, 1, 0),
    "rad/s": (-1, 1, 0),
    "Pa": (0, 2, 1),
    "N/m": (1, 2, 1),
    "N": (2, 2, 1),
}
_UNITS = {"velocity": "m/s", "jet": "m/s", "rotation": "rad/s", "pressure": "Pa", "shear": "Pa"}
_FORCES = ("force", "body-force")  # A body force has unit integral, so its input is a force.


def _scale(instance: Any, attribute: Any, value: Any) -> None:
    positive(instance, attribute, value)
    if not SMALLEST <= value <= LARGEST:
        raise InputError.about(attribute.name, f"= {value!r} must lie between 1e-12 and 1e12.")


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _finite(_: Any, attribute: Any, value: Any) -> None:
    if not all(map(is_number, value)):
        raise InputError.about(attribute.name, f"= {list(value)} must be finite numbers.")


@frozen(kw_only=True)
class RigOptions:
    """The ``[rig]`` table of a case file. Nothing that is searched for depends on it.

    Attributes:
        length: The model's unit of length, in m.
        speed: Its unit of speed, in m/s.
        density: The fluid's, in kg/m^3.
        steady: The rig's own steady readings, in its units, in place of the model's.
    """

    length: float | None = field(default=None, validator=validators.optional(_scale))
    speed: float | None = field(default=None, validator=validators.optional(_scale))
    density: float | None = field(default=None, validator=validators.optional(_scale))
    steady: tuple[float, ...] | None = field(
        default=None, converter=_as_tuple, validator=validators.optional(_finite)
    )

    @property
    def is_si(self) -> bool:
        return self.length is not None

    @property
    def time(self) -> float:
        """The model's unit of time, in the rig's."""
        return (self.length or 1.0) / (self.speed or 1.0)

    def check_fit(self, system: System, signals: Sequence[Signal]) -> None:
        """Refuse what does not suit this system. A message starts with the key that it blames."""
        if given := [key for key in SCALES if getattr(self, key) is not None]:
            require(system, Ability.BASE_FLOW, given[0])
            for key in ("length", "speed"):
                if key not in given:
                    raise InputError.about(key, f"is required for SI units, beside the {given[0]}.")
            for signal in signals if self.density is None else ():
                if POWERS[unit := _si_unit(system, signal)][-1]:
                    cause = f"is required for SI units: {signal.label} is in {unit}."
                    raise InputError.about("density", cause)
        if self.steady is None:
            return
        if not system.is_real:
            raise InputError.about("steady", "does not apply to a complex system.")
        if len(self.steady) != len(system.C):
            raise InputError.about(
                "steady",
                f"has {len(self.steady)} numbers, but needs one for each of the "
                f"{len(system.C)} readings.",
            )

    def unit(self, system: System, signal: Signal) -> str | None:
        """None is the model's own."""
        return _si_unit(system, signal) if self.is_si else None

    def factors(self, system: System, signals: Sequence[Signal]) -> Array:
        """What one of the model's units of each signal is in the rig's."""
        scales = np.array([getattr(self, key) or 1.0 for key in SCALES])
        powers = [POWERS[self.unit(system, signal) or "1"] for signal in signals]
        return np.prod(scales ** np.array(powers, float), axis=1)

    def converted(
        self,
        system: System,
        controller: Controller,
        inputs: Sequence[Signal],
        outputs: Sequence[Signal],
    ) -> Controller:
        """Between the rig's signals, and in its time. The states stay the same."""
        y, q = self.factors(system, inputs), self.factors(system, outputs)
        step, Baw, limit = controller.sample_time, controller.Baw, controller.limit
        rate = 1 / self.time if step is None else 1.0
        return evolve(
            controller,
            A=rate * controller.A,
            B=rate * controller.B / y,
            C=q[:, None] * controller.C,
            D=q[:, None] * controller.D / y,
            Baw=None if Baw is None else rate * Baw / q,
            sample_time=step and step * self.time,
            delay=controller.delay * self.time,
            limit=None if limit is None else limit * q,
            steady=None if controller.steady is None else controller.steady * y,
            units="SI" if self.is_si else "model",
        )

    def viscosity(self, system: System) -> float | None:
        """The kinematic viscosity that gives the rig the model's Reynolds number."""
        if not can(system, Ability.BASE_FLOW):
            return None
        return (self.length or 1.0) * (self.speed or 1.0) / flow_of(system).reynolds


def _si_unit(system: System, signal: Signal) -> str:
    if signal.kind in _FORCES:
        mesh = flow_of(system).mesh
        return "N" if mesh.dimension == 3 or mesh.is_axisymmetric else "N/m"
    return _UNITS.get(signal.kind, "1")
