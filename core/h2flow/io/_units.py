"""Whether a record is in the model's units or in a rig's. What could be either is refused."""

from collections.abc import Sequence

import numpy as np
from attrs import Factory, field, frozen, validators

from h2flow._runtime import Array, InputError, one_of, tidied
from h2flow.models import Signal
from h2flow.rig import RigOptions
from h2flow.system import System

_NONE = ("", "-", "1")  # What a heading states that has no unit.
#: For each SI unit, its other names and multiples. A key with a capital is read only in that
#: letter case, since MPa is not mPa.
_MULTIPLES: dict[str, dict[str, float]] = {
    "s": {"sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "\u03bcs": 1e-6, "min": 60},
    "m/s": {"m s-1": 1, "m s^-1": 1, "cm/s": 1e-2, "mm/s": 1e-3},
    "rad/s": {"1/s": 1, "rpm": np.pi / 30},
    "Pa": {"n/m^2": 1, "n/m2": 1, "n/m\u00b2": 1, "mPa": 1e-3, "hpa": 100, "kpa": 1e3}
    | {"mbar": 100, "bar": 1e5, "psi": 6894.757293168},
    "N/m": {"mN/m": 1e-3},
    "N": {"mN": 1e-3},
}


@frozen
class Units:
    """``units`` is what the user says of a record's units: "model", "si", or nothing."""

    rig: RigOptions = Factory(RigOptions)
    units: str | None = field(default=None, validator=validators.optional(one_of("model", "si")))

    def is_si(self, stated: Sequence[str] = ()) -> bool:
        """For a record that states these units. Refusals continue a sentence about it."""
        first = next((unit for unit in stated if unit not in _NONE), None)
        if self.units == "model" or not (self.rig.is_si or self.units or first):
            return False
        if not self.rig.is_si:
            raise InputError(
                f"is in {repr(first[:20]) if first else 'SI units'}, but the case does not say "
                "what its own units are. Give a flow's length and speed in [rig]. Or if the record "
                "is in the model's units, say so with --units model."
            )
        if not (self.units or first):
            raise InputError(
                "states no units, and could be in the model's or in those of [rig]. Say which, "
                "with --units model or --units si."
            )
        return True

    def factors(self, system: System, signals: Sequence[Signal], stated: Sequence[str]) -> Array:
        """The model's unit of time and of each signal, in the ``stated`` ones."""
        if not self.is_si(stated):
            return np.ones(len(stated))
        self.rig.check_fit(system, signals)
        names = ["time", *(signal.name for signal in signals)]
        expected = ["s", *(self.rig.unit(system, signal) or "" for signal in signals)]
        sizes = list(map(_size, names, stated, expected))
        return np.append(self.rig.time, self.rig.factors(system, signals)) / sizes

    def steady(self, system: System, readings: Sequence[Signal]) -> Array | None:
        """The rig's own steady readings, in the model's units."""
        if self.rig.steady is None:
            return None
        self.rig.check_fit(system, readings)
        return np.array(self.rig.steady) / self.rig.factors(system, readings)


def _size(name: str, stated: str, expected: str) -> float:
    if stated in ("", expected):
        return 1.0
    sizes = {expected.lower(): 1.0, **_MULTIPLES.get(expected, {})}
    if (size := sizes.get(stated, sizes.get(tidied(stated)))) is None:
        raise InputError(f"has {name} in {stated[:20]!r}. Convert it to {expected}.")
    return size
