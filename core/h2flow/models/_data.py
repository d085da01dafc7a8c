"""The table ``data``: how the axes and units of supplied fields relate to those of the case."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, InputError, as_numbers, check_positive, is_number, point_form
from h2flow.mesh import Field

#: Units of length, in metres. A pixel has no size, but it is not any of the others.
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
_SPELLINGS = {
    "um": "µm|μm|microns?",
    "m": "met(?:er|re)s?",
    "mm": "millimet(?:er|re)s?",
    "in": "inch(?:es)?",
    "px": "pix(?:els?)?",
}
_MASS = re.compile(r"\b(kg|g|[mk]?pas?|n[ *.·]?s|lb[mf]?|slug|cp|poise)\b", re.IGNORECASE)


def _time(value: Any) -> float | str | tuple[float, ...] | None:
    form = 'a time, "last", "mean", or [from, to] for the mean between two times'
    if value is None or is_number(value):
        return None if value is None else float(value)
    if isinstance(value, str) and value.strip().lower() in ("last", "mean"):
        return value.strip().lower()
    ends = as_numbers("time", value, (2,), form)
    if ends[0] > ends[1]:
        raise InputError(f"time = {list(ends)} must have the earlier time first.")
    return ends


def _origin(value: Any) -> tuple[float, ...] | None:
    return None if value is None else as_numbers("origin", value, (2, 3), "[x, y] or [x, y, z]")


def _axes(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    axes = tuple(part.strip().lower().removeprefix("+") for part in text.split(","))
    letters = {axis.removeprefix("-") for axis in axes}
    if not (2 <= len(axes) == len(letters) and letters <= set("xyz")):
        raise InputError(
            f"axes = {list(axes)} must name another axis of the data for each of the mesh's, as in "
            '["x", "-y"].'
        )
    return axes


def _factor(value: Any, key: str) -> float | None:
    if value is None:
        return None
    check_positive(key, value)
    if not 1e-20 <= value <= 1e20:
        raise InputError(f"{key} = {value!r} must lie between 1e-20 and 1e20.")
    return float(value)


def _length_factor(value: Any) -> float | None:
    return _factor(value, "length_factor")


def _viscosity_factor(value: Any) -> float | None:
    return _factor(value, "viscosity_factor")


def _velocity_factor(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    factors = as_numbers("velocity_factor", value, (1, 2, 3), "one number, or one for u, v and w")
    if not all(1e-20 <= abs(f) <= 1e20 or (f, i) == (0, 2) for i, f in enumerate(factors)):
        raise InputError(
            f"velocity_factor = {list(factors)} must have sizes between 1e-20 and 1e20. Only that "
            "of w may be 0."
        )
    return factors


def _project(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"project = {value!r} must be true or false.")
    return bool(value)


@frozen(kw_only=True)
class Data:
    """How the base flow and the eddy viscosity are read. None leaves a key unsaid.

    Attributes:
        time: What to read of a series.
        origin: The mesh's origin, in the data's coordinates.
        axes: For each of the mesh's axes, the data's that lies along it, with its sign.
        length_factor: Takes the data's lengths to the mesh's.
        velocity_factor: Takes its velocities to the case's: one for all, or one along each of the
            mesh's axes.
        viscosity_factor: Takes its eddy viscosity to the case's kinematic one.
        project: Whether to take the divergence-free flow that is nearest to the data.
    """

    time: float | str | tuple[float, ...] | None = field(default=None, converter=_time)
    origin: tuple[float, ...] | None = field(default=None, converter=_origin)
    axes: tuple[str, ...] | None = field(default=None, converter=_axes)
    length_factor: float | None = field(default=None, converter=_length_factor)
    velocity_factor: tuple[float, ...] | None = field(default=None, converter=_velocity_factor)
    viscosity_factor: float | None = field(default=None, converter=_viscosity_factor)
    project: bool = field(default=False, converter=_project)

    @property
    def scales_speeds(self) -> bool:
        return any(abs(factor) not in (0, 1) for factor in self.velocity_factor or ())

    def places(self, points: Array, own_axes: str) -> Array:
        """The data's coordinates of the mesh's points. ``own_axes`` is as ``Field.axes``."""
        dimension = points.shape[1]
        if self.origin is not None and len(self.origin) != dimension:
            form = point_form(dimension, own_axes)
            raise InputError.about(
                "data.origin", f"= {list(self.origin)} must be {form} for this mesh."
            )
        turn = self._turn(dimension, own_axes)
        return np.asarray(points @ turn / (self.length_factor or 1) + (self.origin or 0.0))

    def conversion(self, width: int, dimension: int, own_axes: str) -> Array:
        """The matrix that takes the ``width`` components of a value of the data to the case's."""
        if width == 1:
            return np.array([[self.viscosity_factor or 1.0]])
        factors = self.velocity_factor or (1.0,)
        if dimension == 3 and (len(factors) == 2 or 0 in factors):
            raise InputError.about(
                "data.velocity_factor",
                f"= {list(factors)} must be one number on tetrahedra, or three that are not 0.",
            )
        turn = np.eye(width)
        turn[:dimension, :dimension] = self._turn(dimension, own_axes)
        return np.asarray(np.resize(factors, 3)[:width, None] * turn)

    def _turn(self, dimension: int, own_axes: str) -> Array:
        """A row for each axis of the mesh: its direction in the data's coordinates."""
        own = list(own_axes[:dimension])
        axes = self.axes or own
        if sorted(axis[-1] for axis in axes) != sorted(own):
            raise InputError.about(
                "data.axes",
                f"= {list(axes)} must name each of the axes that the data spans, which "
                f"are {', '.join(own)}.",
            )
        signs = [[-1 if axis[0] == "-" else 1] for axis in axes]
        return np.asarray(np.eye(dimension)[[own.index(axis[-1]) for axis in axes]] * signs)

    def check_units(self, read: Field) -> None:
        """Refuse a field whose stated units disagree, unless a factor settles that."""
        lengths, values = _lengths_in(read.length_units), _lengths_in(read.value_units)
        is_velocity, stated = read.data.shape[1] > 1, " and ".join(dict.fromkeys(read.value_units))
        if len(lengths) > 1:
            raise InputError(f"its coordinates have different units: {' and '.join(lengths)}.")
        if len(values) > 1 and len(set(map(abs, self.velocity_factor or ())) - {0}) < 2:
            raise InputError(
                f"its components have different units: {stated}. Give data.velocity_factor a "
                "number for each."
            )
        is_scaled = self.scales_speeds if is_velocity else self.viscosity_factor is not None
        key = "velocity_factor" if is_velocity else "viscosity_factor"
        if _MASS.search(stated) and not is_scaled:
            raise InputError(
                f"{read.name!r} is in {stated}, so it includes the density, but h2flow's equations "
                f"are kinematic. Set data.{key} to one over the density."
            )
        if not (lengths and values) or lengths == values or is_scaled or self.length_factor:
            return
        length, other = lengths[0], values[0]
        remedy = (
            f"Set data.length_factor, and if need be data.{key}, to convert them to the case's."
        )
        if {length, other} <= _METRES.keys():
            remedy = (
                f"If the mesh is in {other}, set data.length_factor = "
                f"{_METRES[length] / _METRES[other]:g}. If it is in {length}, set data.{key} = "
                f"{(_METRES[other] / _METRES[length]) ** (1 if is_velocity else 2):g}, or "
                "data.length_factor = 1 if reynolds allows for these units."
            )
        raise InputError(
            f"it states units that disagree: lengths in {length}, but {read.name!r} in {stated}. "
            f"{remedy}"
        )


def _lengths_in(units: Iterable[str]) -> list[str]:
    """The different units of length with which these units begin, such as mm for "mm/s"."""
    words = [re.match(r"\W*([^\W\d_²]*)", unit.lower()) for unit in units]
    found = [
        next((name for name, others in _SPELLINGS.items() if re.fullmatch(others, word)), word)
        for word in (match[1] for match in words if match)
    ]
    return [name for name in dict.fromkeys(found) if name in (*_METRES, "px")]
