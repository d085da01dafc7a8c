"""A field that the user gives as a file, a function or numbers, at the nodes of a mesh."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError
from h2flow.mesh._boundaries import span
from h2flow.mesh._field import Field, Samples
from h2flow.mesh._mesh import place
from h2flow.mesh._readers._fields import read_field, split_name
from h2flow.mesh._readers._fields._arrays import Wanted

#: ``"FILE:ARRAY"``, a function of the coordinates, or the values at the nodes.
GivenField: TypeAlias = str | PathLike[str] | Callable[..., Any] | Array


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

    def at(self, nodes: Array, given: Any, fill: Array | None, needed: Array) -> Samples:
        """Its values at the nodes. Without ``fill``, a gap at a ``needed`` one is refused."""
        try:
            if isinstance(given, str | PathLike):
                return self._from_file(nodes, given, fill, needed)
            values = self._from_numbers(nodes, given)
            self._check_sign(values, nodes)
            is_missing = ~np.asarray(np.isfinite(values).all(axis=1))
            values[is_missing] = np.nan if fill is None else _widened(fill, values)
            samples = Samples(values, np.zeros_like(is_missing), is_missing)
            if fill is None:
                self._check_gaps(samples, nodes, needed, nodes)
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from error
        return samples

    def _from_file(self, nodes: Array, given: Any, fill: Array | None, needed: Array) -> Samples:
        name, array = split_name(given)
        path = Path(name).expanduser()
        field: Field = read_field(path, Wanted(array, self.widths, self.usual, nodes.shape[1]))
        try:
            self._check_sign(field.data[field.is_valid], field.places[field.is_valid])
            samples = field.at(nodes, None if fill is None else _widened(fill, field.data))
            if (samples.is_outside | samples.is_missing).all():
                raise InputError(
                    f"it has no value anywhere on the mesh. Its data lies in the box "
                    f"{span(field.places)}, and the mesh in {span(nodes)}."
                )
            if fill is None:
                self._check_gaps(samples, nodes, needed, field.points)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        return samples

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

    def _check_gaps(self, samples: Samples, nodes: Array, needed: Array, data: Array) -> None:
        causes = {
            "lie at NaN or missing values": samples.is_missing & needed,
            f"lie outside the data's cells (which span {span(data)})": samples.is_outside & needed,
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
            )


def _widened(fill: Array, values: Array) -> Array:
    return np.pad(fill, (0, values.shape[1] - len(fill)))
