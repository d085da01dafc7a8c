"""What may move, where to, and how long to search."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import field, fields, frozen

from h2flow._runtime import InputError, as_numbers, auto_or, check_count, count, fraction, is_number
from h2flow.placement._layout import SIDE_OF, Handle, Layout
from h2flow.synthesis import ExportOptions

#: The design's options that the optimal J depends on.
DESIGN_KEYS = ("problem", "sensor_noise", "control_penalty")
MAX_STARTS, MAX_MAP_POINTS = 1000, 100_000  # Far above any real need: they catch typing errors.
_LINE_MAP = 41  # The default points of a map on a line, where designs are cheap: a smooth curve.

_BOX = "[xmin, xmax, ymin, ymax], with zmin, zmax on tetrahedra, or [xmin, xmax] on a line"
_FOR_MATRICES = ("choose_sensors", "choose_actuators")
_FOR_ALL = ("fixed_sensors", "fixed_actuators", "max_sensitivity")


def _listed(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(_listed, value)) if isinstance(value, list | tuple | range) else value


def _several(value: Any) -> Any:
    value = _listed(value)
    return value if isinstance(value, tuple | str) else (value,)


def _boxes(value: Any) -> tuple[Any, ...]:
    is_nested = isinstance(value, tuple) and value and all(isinstance(v, tuple) for v in value)
    return () if value is None else value if is_nested else (value,)


def _region(_: Any, attribute: Any, value: Any) -> None:
    for given in _boxes(value):
        shown = list(given) if isinstance(given, tuple) else given
        box = as_numbers(attribute.name, shown, (2, 4, 6), _BOX)
        if any(low > high for low, high in zip(box[::2], box[1::2], strict=True)):
            raise InputError.about(attribute.name, f"= {list(box)} is empty: the order is {_BOX}.")


def _numbers(_: Any, attribute: Any, value: Any) -> None:
    for place, number in enumerate(value if isinstance(value, tuple) else [value]):
        check_count(f"{attribute.name}[{place}]", number, 0)
    if len(set(value)) < len(value):
        raise InputError.about(attribute.name, f"= {list(value)} names one device twice.")


def _length(_: Any, attribute: Any, value: Any) -> None:
    if not (is_number(value) and value >= 0):
        raise InputError.about(
            attribute.name, f"= {value!r} must be 'auto', or a length of 0 or more."
        )


def _grid(_: Any, attribute: Any, value: Any) -> None:
    if value in ((), (0,)):
        return
    if isinstance(value, str) or len(value) > 3:
        raise InputError.about(
            "map",
            f"= {value!r} must be 'auto', 0, or numbers of points: n, [nx, ny] or [nx, ny, nz].",
        )
    for points in value:
        check_count(attribute.name, points, 2, MAX_MAP_POINTS)


@frozen(kw_only=True)
class PlacementOptions:
    """The ``[placement]`` table of a case file; ``h2flow.place`` describes each key."""

    sensor_region: tuple[float, ...] | tuple[tuple[float, ...], ...] | None = field(
        default=None, converter=_listed, validator=_region
    )
    actuator_region: tuple[float, ...] | tuple[tuple[float, ...], ...] | None = field(
        default=None, converter=_listed, validator=_region
    )
    fixed_sensors: tuple[int, ...] = field(default=(), converter=_several, validator=_numbers)
    fixed_actuators: tuple[int, ...] = field(default=(), converter=_several, validator=_numbers)
    clearance: float | Literal["auto"] = field(default="auto", validator=auto_or(_length))
    width: float | Literal["auto"] = field(default="auto", validator=auto_or(_length))
    starts: int = field(default=1, validator=count(1, MAX_STARTS))
    tolerance: float = field(default=1e-5, validator=fraction)
    max_evaluations: int = field(default=100, validator=count(1, 100_000))
    map: tuple[int, ...] | Literal["auto"] = field(
        default="auto", converter=_several, validator=auto_or(_grid)
    )
    choose_sensors: int | Literal["auto"] = field(default="auto", validator=auto_or(count(1)))
    choose_actuators: int | Literal["auto"] = field(default="auto", validator=auto_or(count(1)))
    max_sensitivity: float | None = field(
        default=None, validator=fields(ExportOptions).max_sensitivity.validator
    )

    def fixed(self, kind: str) -> tuple[int, ...]:
        return self.fixed_sensors if kind == "sensors" else self.fixed_actuators

    def wanted(self, kind: str) -> int | None:
        number = self.choose_sensors if kind == "sensors" else self.choose_actuators
        return None if isinstance(number, str) else number

    def region(self, handle: Handle) -> tuple[float, ...] | None:
        boxes = self._regions(handle.kind)
        return boxes[handle.number if len(boxes) > 1 else 0] if boxes else None

    def moving(self, layout: Layout) -> tuple[Handle, ...]:
        return tuple(
            handle for handle in layout.handles if handle.number not in self.fixed(handle.kind)
        )

    def map_points(self, dimension: int) -> Sequence[int]:
        """The number of the map's points along each axis, or nothing for no map.

        Every point costs a design, so a flow gets no map by default. In space, two numbers ask
        for the plane of x and y through the device.
        """
        if isinstance(self.map, str):
            return (_LINE_MAP,) if dimension == 1 else ()
        if self.map in ((), (0,)):
            return ()
        return self.map * dimension if len(self.map) == 1 else self.map

    def check_problem(self, problem: str) -> None:
        if self.max_sensitivity is not None and problem != "ioc":
            raise InputError.about(
                "max_sensitivity",
                f"needs the problem 'ioc', not '{problem}': only there does a loop "
                "lead from the sensors to the actuators.",
            )

    def check(self, layout: Layout, dimension: int | None) -> None:
        """Refuse what does not fit these devices. Matrices have no ``dimension``."""
        for option in fields(PlacementOptions):
            applies = option.name in _FOR_ALL or (option.name in _FOR_MATRICES) == (not dimension)
            if not applies and getattr(self, option.name) != option.default:
                raise InputError.about(
                    option.name,
                    "applies to matrices only. Here, list as many devices as there "
                    "should be, and they will be moved."
                    if dimension
                    else f"{option.name} does not apply to matrices, which have no geometry. "
                    "Use choose_sensors and choose_actuators.",
                )
        for kind in layout.kinds:
            self._check_numbers(kind, len(layout.of(kind)))
        if dimension:
            self._check_geometry(layout, dimension)

    def _check_numbers(self, kind: str, total: int) -> None:
        fixed, wanted = self.fixed(kind), self.wanted(kind)
        if fixed and max(fixed) >= total:
            raise InputError.about(
                f"fixed_{kind}",
                f"= {list(fixed)} is out of range: the {kind} are numbered from 0 to {total - 1}.",
            )
        if wanted is not None and not len(fixed) <= wanted <= total:
            raise InputError.about(
                f"choose_{kind}",
                f"= {wanted} must be from {max(len(fixed), 1)} to {total}: there are "
                f"{total} candidates, and it counts the {len(fixed)} that are fixed.",
            )

    def _check_geometry(self, layout: Layout, dimension: int) -> None:
        for kind in layout.kinds:
            key, boxes, total = f"{kind[:-1]}_region", self._regions(kind), len(layout.of(kind))
            if len(boxes) not in (0, 1, total):
                raise InputError.about(
                    key, f"has {len(boxes)} boxes for {total} {kind}: give one, or one for each."
                )
            for box in boxes:
                if len(box) != 2 * dimension:
                    raise InputError.about(key, f"= {list(box)} must be {_BOX}.")
        if not self.moving(layout):
            if not layout.handles:
                raise InputError(
                    "Nothing can move: a force sensor and a rotation belong to a whole wall."
                )
            key, *other = (f"fixed_{kind}" for kind in SIDE_OF if kind in layout.kinds)
            both = f"and {other[0]} " if other else ""
            raise InputError.about(key, f"{both}leave nothing to move.")
        if len(self.map) > dimension and not isinstance(self.map, str):
            form = "one number on a line" if dimension == 1 else "n or [nx, ny] in a plane"
            raise InputError.about("map", f"= {list(self.map)} must be {form}.")
        if math.prod(self.map_points(dimension)) > MAX_MAP_POINTS:
            raise InputError.about(
                "map", f"= {list(self.map)} has more than {MAX_MAP_POINTS:,} points."
            )

    def _regions(self, kind: str) -> tuple[Any, ...]:
        return _boxes(self.sensor_region if kind == "sensors" else self.actuator_region)
