"""A field that the user gives as a file, a function or numbers, at the nodes of a mesh.

The table ``data`` says how its axes and units relate to those of the case.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import (
    Array,
    InputError,
    as_numbers,
    boolean,
    check_positive,
    in_file,
    is_number,
    point_form,
    restating,
    under_key,
)
from h2flow.mesh import Field, Samples, Wanted, place, read_field, read_frames, span, split_name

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

#: ``"FILE:ARRAY"``, a function of the coordinates, or the values at the nodes.
GivenField: TypeAlias = str | PathLike[str] | Callable[..., Any] | Array

#: A mesh that is this many times smaller than the data must hold some of the data's points. The
#: second ratio is one that only other units explain, whichever of the two is the larger.
_SMALLER, _OTHER_UNITS = 3, 100
_PLACING = "data.length_factor, data.origin and data.axes"
_INTERVAL = "Set data.interval to the time between two frames, in the case's units"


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


def _factor(_: Any, attribute: Any, value: Any) -> None:
    if value is not None:
        check_positive(attribute.name, value)
        if not 1e-20 <= value <= 1e20:
            raise InputError(f"{attribute.name} = {value!r} must lie between 1e-20 and 1e20.")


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
    length_factor: float | None = field(default=None, validator=_factor)
    velocity_factor: tuple[float, ...] | None = field(default=None, converter=_velocity_factor)
    viscosity_factor: float | None = field(default=None, validator=_factor)
    project: bool = field(default=False, validator=boolean)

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


@frozen(kw_only=True)
class SeriesData(Data):
    """How a time series of velocities is read. ``time`` narrows it, in the data's own times.

    Attributes:
        time_factor: Takes the data's times to the case's.
        interval: The time from each frame to the next, in the case's units. It replaces any times
            that the files state.
    """

    time_factor: float | None = field(default=None, validator=_factor)
    interval: float | None = field(default=None, validator=_factor)

    def __attrs_post_init__(self) -> None:
        for key in ("project", "viscosity_factor"):
            if getattr(self, key):
                raise InputError(f"{key} applies to a base flow, not to frames.")
        if self.time_factor and self.interval:
            raise InputError("interval replaces the data's times, so drop it or time_factor.")


def _lengths_in(units: Iterable[str]) -> list[str]:
    """The different units of length with which these units begin, such as mm for "mm/s"."""
    words = [re.match(r"\W*([^\W\d_²]*)", unit.lower()) for unit in units]
    found = [
        next((name for name, others in _SPELLINGS.items() if re.fullmatch(others, word)), word)
        for word in (match[1] for match in words if match)
    ]
    return [name for name in dict.fromkeys(found) if name in (*_METRES, "px")]


@frozen
class Quantity:
    """A field that a flow can be given: a velocity, or a viscosity, which may not be negative.

    Attributes:
        key: Its key in a case file. The value for its gaps has this key with ``_fill``.
        widths: The numbers of components that it may have. Messages name the first.
        usual: Its names in a file, where the user gives none.
    """

    key: str
    widths: tuple[int, ...]
    usual: tuple[str, ...]

    def at(
        self, nodes: Array, given: Any, keys: Data, fill: Array | None, needed: Array
    ) -> tuple[Samples, dict[str, Any]]:
        """Its values at the nodes, and what summary.json says of their source.

        Both ``fill`` and the values are in the case's units and axes. Without ``fill``, a gap at a
        ``needed`` node is refused.
        """
        with restating(under_key, self.key):
            if isinstance(given, str | PathLike):
                return self._from_file(nodes, given, keys, fill, needed)
            values = self._from_numbers(keys.places(nodes, "xyz"), given)
            self._check_sign(values, nodes)
            is_missing = ~np.asarray(np.isfinite(values).all(axis=1))
            values[is_missing] = 0
            values = values @ keys.conversion(values.shape[1], nodes.shape[1], "xyz").T
            values[is_missing] = np.nan if fill is None else np.append(fill, 0)[: values.shape[1]]
            samples = Samples(values, np.zeros_like(is_missing), is_missing)
            if fill is None:
                self._check_gaps(samples, nodes, needed, "")
        return samples, {"array": None}

    def frames(self, nodes: Array, given: Any, keys: SeriesData) -> Iterator[tuple[float, Array]]:
        """Each time of a file that ``keys`` selects, or every one, and the values at the nodes."""
        if not isinstance(given, str | PathLike):
            raise InputError.about(self.key, f'must be "FILE:ARRAY", not {type(given).__name__}.')
        every = evolve(keys, time="mean" if keys.time is None else keys.time)
        path, wanted = self._wanted(given, every, dimension := nodes.shape[1])
        last: Field | None = None
        with restating(under_key, self.key):
            for number, frame in enumerate(read_frames(path, wanted)):
                with restating(in_file, path):
                    if not frame.times and (keys.time is not None or not keys.interval):
                        remedy = "Drop data.time" if keys.interval else _INTERVAL
                        raise InputError(f"the file states no times. {remedy}.")
                    keys.check_units(frame)
                    places = keys.places(nodes, frame.axes)
                    if is_new := last is None or not frame.is_on_cells_of(last):
                        last, weights = frame, frame.weights(places)
                    samples = frame.at(places, None, weights)
                    if is_new:
                        _check_sizes(frame, places, samples)
                    conversion = keys.conversion(frame.data.shape[1], dimension, frame.axes)
                time = number * keys.interval if keys.interval else frame.times[0]
                yield time * (keys.time_factor or 1), samples.values @ conversion.T

    def _wanted(self, given: Any, keys: Data, dimension: int) -> tuple[Path, Wanted]:
        name, array = split_name(given)
        is_scaled = bool(keys.velocity_factor if self.widths[0] > 1 else keys.viscosity_factor)
        wanted = Wanted(array, self.widths, self.usual, dimension, keys.time, is_scaled)
        return Path(name).expanduser(), wanted

    def _from_file(
        self, nodes: Array, given: Any, keys: Data, fill: Array | None, needed: Array
    ) -> tuple[Samples, dict[str, Any]]:
        path, wanted = self._wanted(given, keys, dimension := nodes.shape[1])
        field: Field = read_field(path, wanted)
        with restating(in_file, path):
            keys.check_units(field)
            self._check_sign(field.data[field.is_valid], field.places[field.is_valid])
            places = keys.places(nodes, field.axes)
            conversion = keys.conversion(field.data.shape[1], dimension, field.axes)
            own = None if fill is None else np.linalg.pinv(conversion)[:, : len(fill)] @ fill
            samples = field.at(places, own)
            _check_sizes(field, places, samples)
            if fill is None:
                self._check_gaps(samples, nodes, needed, _extents(field, places, nodes))
        source = {"array": field.name} | ({"times": list(field.times)} if field.times else {})
        return evolve(samples, values=samples.values @ conversion.T), source

    def _from_numbers(self, nodes: Array, given: Any) -> Array:
        count, width = len(nodes), self.widths[0]
        found = given(*nodes.T) if callable(given) else given
        try:
            if callable(given) and width > 1:
                found = np.column_stack([np.broadcast_to(part, count) for part in found])
            values = np.asarray(found).astype(float, casting="same_kind")
            values = np.broadcast_to(values, count).copy() if values.ndim == 0 else values
            values = values[:, None] if values.ndim == 1 else values
        except (TypeError, ValueError):
            values = np.zeros((0, 0))
        if values.shape not in [(count, each) for each in self.widths]:
            what = f"{width} real numbers" if width > 1 else "a real number"
            raise InputError(
                f"it must be a file's path, or give {what} at each of the mesh's {count:,} nodes: "
                f"as a function of {'x and y' if nodes.shape[1] == 2 else 'x, y and z'}, or as an "
                "array with a row for each."
            )
        return values

    def _check_sign(self, values: Array, places: Array) -> None:
        rounding = np.finfo(np.float32).eps * np.abs(values[np.isfinite(values)]).max(initial=0)
        is_negative = (values < -rounding).any(axis=1)
        if self.widths == (1,) and is_negative.any():
            lowest = np.nanargmin(values)
            raise InputError(
                f"{is_negative.sum():,} of its values are negative, down to "
                f"{values.flat[lowest]:.3g} at {place(places[lowest])}. Set them to zero."
            )

    def _check_gaps(self, samples: Samples, nodes: Array, needed: Array, extents: str) -> None:
        causes = {
            "lie at NaN or missing values": samples.is_missing & needed,
            f"lie outside the data's cells ({extents})": samples.is_outside & needed,
        }
        gaps = [
            f"{gap.sum():,} {cause}, such as {place(nodes[gap.argmax()])}, all in the box "
            f"{span(nodes[gap])}"
            for cause, gap in causes.items()
            if gap.any()
        ]
        if gaps:
            example = [0] * self.widths[0] if self.widths[0] > 1 else 0
            raise InputError(
                f"the data has gaps. Of the mesh's {len(nodes):,} nodes, {'; and '.join(gaps)}. "
                f"Mesh only what the data covers, or give a value for the gaps, as in "
                f"{self.key}_fill = {example}."
                + f" If the data lies elsewhere, set {_PLACING}."
                * bool(samples.is_outside.any())
            )


def _extents(field: Field, places: Array, nodes: Array) -> str:
    moved = f", and the mesh {span(places)} in their coordinates"
    return f"which span {span(field.points)}" + moved * (not np.array_equal(places, nodes))


def _check_sizes(field: Field, places: Array, samples: Samples) -> None:
    """Refuse data that lies beside the mesh, or is of quite another size."""
    ratio = np.ptp(field.points, axis=0).max() / np.ptp(places, axis=0).max()
    is_within = (field.places >= places.min(axis=0)) & (field.places <= places.max(axis=0))
    dimension = places.shape[1]
    # A few points around the mesh are a fair way to give a linear flow, but not many far beyond it.
    is_few = is_within.all(axis=1).sum() < 2**dimension * max(1, ratio / _OTHER_UNITS)
    if (samples.is_outside | samples.is_missing).all():
        cause = "it has no value anywhere on the mesh"
    elif ratio < 1 / _OTHER_UNITS:
        cause = f"the mesh is {1 / ratio:,.0f} times as large, so the two are in other units"
    elif ratio > _SMALLER and is_few and len(field.places) > 3**dimension:
        cause = f"it is {ratio:,.0f} times as large as the mesh, which lies in about one cell of it"
    else:
        return
    raise InputError(
        f"{cause}. Its data lies in the box {span(field.places)}, and the mesh in {span(places)} "
        f"of those coordinates. If its units or axes are not the mesh's, set {_PLACING}."
    )
