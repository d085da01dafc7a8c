"""Sensors and actuators."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
from attrs import converters, field, fields, frozen, validators

from h2flow._runtime import (
    MAX_DEVICES,
    Array,
    InputError,
    as_numbers,
    check_positive,
    from_table,
    is_number,
    one_of,
    suggestion,
)

COMPONENTS, FORCES = ("u", "v", "w"), ("drag", "lift", "side")
DEFAULT_KINDS = ("velocity", "body-force")  # Of a sensor, and of an actuator. Every model has them.
NARROWEST = 1e-6  # The least sigma, in cell sizes. Rounding spoils a narrower Gaussian's integral.
LONGEST_NAME = 100


def _position(value: Any) -> tuple[float, ...] | None:
    form = "[x, y], [x, y, z] on tetrahedra, or [x] on a line"
    return None if value is None else as_numbers("at", value, (1, 2, 3), form)


def _axis(value: Any) -> tuple[float, ...] | None:
    axis = None if value is None else as_numbers("axis", value, (3,), "a direction [x, y, z]")
    if axis is not None and not any(axis):
        raise InputError(f"axis = {list(axis)} has no direction.")
    return axis


def as_word(value: Any) -> str:
    return str(value).strip().lower().replace("_", "-").replace(" ", "-")


def _name(value: Any) -> str | None:
    return None if value is None else str(value).strip()


def _own_name(value: Any) -> str | None:
    if value is None:
        return None
    if not (isinstance(value, str) and 0 < len(value.strip()) <= LONGEST_NAME):
        raise InputError(f"name must be a text of 1 to {LONGEST_NAME} characters.")
    # XML cannot hold these, even escaped, and a table's heading cannot span lines.
    if any(
        unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in "\ufffe\uffff" for c in value
    ):
        raise InputError(f"name = {value!r} must be one line, without control characters.")
    return value.strip()


def _components(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    return tuple(map(as_word, value if isinstance(value, list | tuple) else [value]))


def _width(value: Any) -> float | None:
    if value is not None and not (is_number(value) and value >= 0):
        raise InputError(f"width = {value!r} must be 0 (a point) or a positive, finite number.")
    return None if value is None else float(value)


def _bandwidth(value: Any) -> float | None:
    if value is not None:
        check_positive("bandwidth", value)
    return None if value is None else float(value)


def _slot_centre(value: Any) -> tuple[float, ...]:
    return as_numbers("at", value, (2, 3), "[x, y], or [x, y, z] on tetrahedra")


def _slot_width(value: Any) -> float:
    check_positive("width", value)
    return float(value)


def _sign(value: Any) -> int:
    if not (is_number(value) and abs(value) == 1):
        raise InputError(f"sign = {value!r} must be 1 (blowing) or -1 (suction).")
    return int(value)


@frozen
class Slot:
    """An opening in a wall, through which a jet blows or sucks.

    Attributes:
        at: Its centre, ``(x, y)`` or ``(x, y, z)``. A position within half an edge of the wall
            counts as on it.
        width: Its whole length along the wall. On tetrahedra it is round, and this is its diameter.
        sign: 1 if it blows into the fluid for a positive input, and -1 if it then sucks.
    """

    at: tuple[float, ...] = field(converter=_slot_centre)
    width: float = field(converter=_slot_width)
    sign: int = field(default=1, converter=_sign)


def _slots(value: Any) -> tuple[Slot, ...] | None:
    if value is None:
        return None
    given = [value] if isinstance(value, Slot | Mapping) else value
    if not isinstance(given, list | tuple) or not 0 < len(given) <= MAX_DEVICES:
        raise InputError(
            f"slots must list from 1 to {MAX_DEVICES} slots, each with its at and width."
        )
    return tuple(from_table(Slot, f"slots[{i}]", slot) for i, slot in enumerate(given))


@frozen(repr=False)
class Device:
    """What a sensor and an actuator share.

    Attributes:
        _KINDS: For each kind, the keys that it needs and then those that it may have.
    """

    _KINDS: ClassVar[Mapping[str, tuple[str, str]]]

    at: tuple[float, ...] | None = field(default=None, converter=_position)
    components: tuple[str, ...] | None = field(default=None, converter=_components)
    width: float | None = field(default=None, converter=_width)
    kind: str = field(default="", kw_only=True)
    boundary: str | None = field(
        default=None, kw_only=True, converter=_name, metadata={"verbatim": True}
    )
    name: str | None = field(
        default=None, kw_only=True, converter=_own_name, metadata={"verbatim": True}
    )

    def __attrs_post_init__(self) -> None:
        if self.kind not in self._KINDS:
            raise InputError(
                f"kind = {self.kind!r} is not known. {suggestion(self.kind, self._KINDS)}"
            )
        needed, optional = (keys.split() for keys in self._KINDS[self.kind])
        given = [f.name for f in fields(type(self)) if getattr(self, f.name) is not None]
        for key in given:
            if key not in ("kind", "name", *needed, *optional):
                keys = ", ".join(needed + optional)
                raise InputError(
                    f"{key} does not apply to kind = '{self.kind}', whose keys are: {keys}."
                )
        for key in needed:
            if key not in given:
                raise InputError(f"{key} is required for kind = '{self.kind}'.")
        known, chosen = FORCES if self.kind == "force" else COMPONENTS, self.components
        if chosen is not None and not 0 < len(chosen) == len(set(chosen) & set(known)):
            first, second, third = known
            where = "A flow on tetrahedra" + ", an axisymmetric flow or a wave" * (
                known is not FORCES
            )
            raise InputError(
                f'components = {list(chosen)} must be ["{first}"], ["{second}"] or '
                f'["{first}", "{second}"]. {where} also has "{third}".'
            )
        if self.kind == "force" and self.components is None:
            object.__setattr__(self, "components", FORCES[:2])

    def __repr__(self) -> str:
        """Without the keywords that are at their defaults, most of which do not apply."""
        shown = (
            f for f in fields(type(self)) if not f.kw_only or getattr(self, f.name) != f.default
        )
        keys = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"{type(self).__name__}({keys})"

    @property
    def is_default_kind(self) -> bool:
        """Whether it is a velocity sensor or a body force, which every model can have."""
        return self.kind in DEFAULT_KINDS

    @property
    def is_whole_wall(self) -> bool:
        return self.kind in ("force", "rotation")

    @property
    def parts(self) -> Sequence["Slot | Device"]:
        return getattr(self, "slots", None) or [self]


@frozen(repr=False)
class Sensor(Device):
    """A measurement: one row of C for each component, or one in all.

    Every model has the kind "velocity", which reads the field itself. The other kinds need a flow.

    Attributes:
        at: The position: ``(x, y)`` or ``(x, y, z)`` in a flow, and x for Ginzburg-Landau. It is
            stored as a tuple. A shear sensor lies on a wall, and a pressure sensor on a wall or in
            the fluid. A force sensor has no position.
        components: For a velocity, "u", "v" or a list; None is one for each coordinate. "w" needs
            a flow that has one. For a force, "drag" (along x), "lift" (along y) or
            on tetrahedra "side" (along z); None is drag and lift. For a shear in such a flow, those
            of "u", "v" and "w" along which the stress is read; None is "u", or on triangles the
            wall's tangent. Ginzburg-Landau has one
            field, so there it must be None.
        width: For a velocity, 0 for a point or else the sigma of a Gaussian that weights the field.
            The Gaussian has unit integral in a flow, and peak 1 for Ginzburg-Landau. For a pressure
            or a shear, the length of wall, or the diameter of the spot, over which the mean is
            taken. None is a point in a flow, and 0.4 for Ginzburg-Landau.
        kind: "velocity", "force" (of the fluid on a wall), "pressure" or "shear" (the wall shear
            stress).
        boundary: The wall's name. A force needs it; a pressure or a shear takes the nearest wall
            without it.
        name: What records, reports and exports call it. It changes no result.

    Raises:
        InputError: If a value is malformed, or does not apply to the kind. The model checks later
            that the position is in its domain.
    """

    _KINDS: ClassVar = {
        "velocity": ("at", "components width"),
        "force": ("boundary", "components"),
        "pressure": ("at", "width boundary"),
        "shear": ("at", "width boundary components"),
    }

    kind: str = field(default="velocity", kw_only=True, converter=as_word)


@frozen(repr=False)
class Actuator(Device):
    """An input: a body force, with a column of B for each component, or a moving wall, with one.

    Every model has the kind "body-force". The other kinds need a flow.

    Attributes:
        at: A body force's position: ``(x, y)`` or ``(x, y, z)`` in a flow, and x for
            Ginzburg-Landau. It is stored as a tuple.
        components: The directions to force: "u" (along x), "v" (along y) or a list. None is one for
            each coordinate. "w" needs a flow that has one. Ginzburg-Landau has one
            field, so there it must be None.
        width: 0 for a point force, or else the sigma of a Gaussian one. The Gaussian has unit
            integral in a flow, and peak 1 for Ginzburg-Landau. None is a point in a flow, and 0.4
            for Ginzburg-Landau.
        kind: "body-force"; "jet", whose input is the peak speed in its slots, along the wall's
            normal; or "rotation", whose input is the wall's anticlockwise angular velocity.
        boundary: The name of the wall that holds the jet, or that turns.
        slots: A jet's openings, each a ``Slot`` or a dictionary of its keys. They share one input.
        profile: The speed across a slot: "parabolic" (the default), "cosine" or "uniform".
        bandwidth: With it, the actuator's value a lags behind its input q, as
            ``a' = bandwidth (q - a)``. Each such a is one more unknown, after all the others.
        axis: On tetrahedra, the direction ``(x, y, z)`` about which a wall turns. None is z.
        name: What records, reports and exports call it. It changes no result.

    Raises:
        InputError: If a value is malformed, or does not apply to the kind. The model checks later
            that the position is in its domain.
    """

    _KINDS: ClassVar = {
        "body-force": ("at", "components width bandwidth"),
        "jet": ("boundary slots", "profile bandwidth"),
        "rotation": ("boundary", "bandwidth axis"),
    }

    kind: str = field(default="body-force", kw_only=True, converter=as_word)
    slots: tuple[Slot, ...] | None = field(default=None, kw_only=True, converter=_slots)
    profile: str | None = field(
        default=None,
        kw_only=True,
        converter=converters.optional(as_word),
        validator=validators.optional(one_of("parabolic", "cosine", "uniform")),
    )
    bandwidth: float | None = field(default=None, kw_only=True, converter=_bandwidth)
    axis: tuple[float, ...] | None = field(default=None, kw_only=True, converter=_axis)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.kind == "jet" and self.profile is None:
            object.__setattr__(self, "profile", "parabolic")


def signal_count(device: Device) -> int:
    """A checked device's rows of C, or columns of B."""
    return len(device.components or "1")


def signal_names(device: Device) -> list[str | None]:
    """For each of those signals, the device's name, with the component if there are several."""
    if device.name is None or signal_count(device) == 1:
        return [device.name] * signal_count(device)
    return [f"{device.name}_{component}" for component in device.components or ()]


def check_names(sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> None:
    """Refuse a name that could stand for two columns of a record, in any letter case."""
    taken = {"time": "the time"}
    for group, letter, devices in (("sensors", "y", sensors), ("actuators", "q", actuators)):
        names = [(i, name) for i, device in enumerate(devices) for name in signal_names(device)]
        for number, (index, name) in enumerate(names, 1):
            if name is None or (folded := name.casefold()) == f"{letter}{number}":
                continue
            is_label = re.fullmatch(r"[yq][0-9]+", folded)
            if other := "the signal of that number" if is_label else taken.get(folded):
                raise InputError.about(
                    f"{group}[{index}].name",
                    f"gives {letter}{number} the name {name!r}, which stands for {other}. "
                    "Choose another.",
                )
            taken[folded] = f"{group}[{index}]"


def bandwidths_of(actuators: Sequence[Actuator]) -> Array:
    """For each column of B, its actuator's bandwidth, or 0 if that has no lag."""
    counts = [signal_count(actuator) for actuator in actuators]
    return np.repeat([actuator.bandwidth or 0.0 for actuator in actuators], np.array(counts, int))


D = TypeVar("D", bound=Device)


def as_devices(kind: type[D], given: Any) -> tuple[D, ...]:
    """One device or several, each an instance or a table of its keys."""
    name = f"{kind.__name__.lower()}s"
    if isinstance(given, Device | Mapping):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} = {given!r} must be a list of {kind.__name__}.")
    items = list(given)
    if len(items) > MAX_DEVICES:
        raise InputError(f"{name} has {len(items)} entries, and the limit is {MAX_DEVICES}.")
    return tuple(from_table(kind, f"{name}[{i}]", item) for i, item in enumerate(items))
