"""A field that the user gives as a file, a function or numbers, at the nodes of a mesh."""

from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError, under_key
from h2flow.mesh import Field, Samples, Wanted, place, read_field, span, split_name, times_of
from h2flow.models._data import Data

#: ``"FILE:ARRAY"``, a function of the coordinates, or the values at the nodes.
GivenField: TypeAlias = str | PathLike[str] | Callable[..., Any] | Array

#: A mesh that is this many times smaller than the data must hold some of the data's points. The
#: second ratio is one that only other units explain, whichever of the two is the larger.
_SMALLER, _OTHER_UNITS = 3, 100
_PLACING = "data.length_factor, data.origin and data.axes"


@frozen
class Quantity:
    """A field that a flow can be given.

    Attributes:
        key: Its key in a case file. The value for its gaps has this key with ``_fill``.
        widths: The numbers of components that it may have. Messages name the first.
        usual: Its names in a file, where the user gives none.
        is_signed: Whether it may be negative.
    """

    key: str
    widths: tuple[int, ...]
    usual: tuple[str, ...]
    is_signed: bool = True

    def at(
        self, nodes: Array, given: Any, keys: Data, fill: Array | None, needed: Array
    ) -> tuple[Samples, dict[str, Any]]:
        """Its values at the nodes, and what summary.json says of their source.

        Both ``fill`` and the values are in the case's units and axes. Without ``fill``, a gap at a
        ``needed`` node is refused.
        """
        try:
            if isinstance(given, str | PathLike):
                return self._from_file(nodes, given, keys, fill, needed)
            values = self._from_numbers(keys.places(nodes, "xyz"), given)
            self._check_sign(values, nodes)
            is_missing = ~np.asarray(np.isfinite(values).all(axis=1))
            values[is_missing] = 0
            values = values @ keys.conversion(values.shape[1], nodes.shape[1], "xyz").T
            values[is_missing] = np.nan if fill is None else _widened(fill, values)
            samples = Samples(values, np.zeros_like(is_missing), is_missing)
            if fill is None:
                self._check_gaps(samples, nodes, needed, "")
        except InputError as error:
            raise under_key(error, self.key) from error
        return samples, {"array": None}

    def frames(self, nodes: Array, given: Any, keys: Data) -> Iterator[tuple[float, Array]]:
        """Each time of a file that ``keys`` selects, or every one, and the values at the nodes."""
        if not isinstance(given, str | PathLike):
            raise InputError.about(self.key, f'must be "FILE:ARRAY", not {type(given).__name__}.')
        every = evolve(keys, time="mean" if keys.time is None else keys.time)
        path, wanted = self._wanted(given, every, nodes.shape[1])
        # A file of grids lists its times. A table must be read for them.
        if not (times := times_of(path, wanted) or read_field(path, wanted).times):
            raise InputError.about(self.key, f": {path}: the file states no times.")
        nowhere = np.zeros(len(nodes), dtype=bool)
        for time in sorted(times[index] for index in wanted.frames(times)):
            yield time, self.at(nodes, given, evolve(keys, time=time), None, nowhere)[0].values

    def _wanted(self, given: Any, keys: Data, dimension: int) -> tuple[Path, Wanted]:
        name, array = split_name(given)
        is_scaled = bool(keys.velocity_factor if self.is_signed else keys.viscosity_factor)
        wanted = Wanted(
            array, self.widths, self.usual, dimension, time=keys.time, is_scaled=is_scaled
        )
        return Path(name).expanduser(), wanted

    def _from_file(
        self, nodes: Array, given: Any, keys: Data, fill: Array | None, needed: Array
    ) -> tuple[Samples, dict[str, Any]]:
        path, wanted = self._wanted(given, keys, dimension := nodes.shape[1])
        field: Field = read_field(path, wanted)
        try:
            keys.check_units(field)
            self._check_sign(field.data[field.is_valid], field.places[field.is_valid])
            places = keys.places(nodes, field.axes)
            conversion = keys.conversion(field.data.shape[1], dimension, field.axes)
            own_fill = (
                None if fill is None else np.linalg.pinv(conversion) @ _widened(fill, field.data)
            )
            samples = field.at(places, own_fill)
            _check_sizes(field, places, samples)
            if fill is None:
                self._check_gaps(samples, nodes, needed, _extents(field, places, nodes))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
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
        if not self.is_signed and is_negative.any():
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


def _widened(fill: Array, values: Array) -> Array:
    return np.pad(fill, (0, values.shape[1] - len(fill)))
