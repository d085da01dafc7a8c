"""A field from a table or from arrays: values at points, without cells."""

import re
from pathlib import Path

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError
from h2flow.mesh._field import Field
from h2flow.mesh._readers._fields._array_files import SIGNATURE, array_columns
from h2flow.mesh._readers._fields._arrays import Wanted
from h2flow.mesh._readers._fields._columns import arrays_in, axes_in, name_and_unit
from h2flow.mesh._readers._fields._flags import flags_among, gaps, split_rules
from h2flow.mesh._readers._fields._points import field_at
from h2flow.mesh._readers._fields._text_table import text_columns

#: Names that show the points to be centres of cells: those of Fluent, ParaView and STAR-CCM+.
_CENTRES = re.compile(r"cellnumber|cellcenters.*|centroid.*|.*\[[ijk]\]", re.IGNORECASE)


def table_field(path: Path, wanted: Wanted) -> Field:
    wanted, rules = split_rules(wanted)
    with path.open("rb") as stream:
        is_arrays = SIGNATURE.match(stream.read(8))
    file = array_columns(path, rules.get("order")) if is_arrays else text_columns(path)
    # A name keeps its unit only if that tells it from another.
    bare = [name_and_unit(name)[0] for name in file.names]
    names = [name if bare.count(b) > 1 else b for name, b in zip(file.names, bare, strict=True)]
    axes = axes_in(names)
    arrays = arrays_in(names, axes)
    if wanted.name and wanted.name not in arrays:
        parts = (part.strip() for part in wanted.name.split(","))
        spelt = (
            part if part in arrays else name_and_unit(part)[0].split("/")[-1] for part in parts
        )
        wanted = evolve(wanted, name=",".join(spelt))
    grouped = {names[i] for each in arrays.values() if each[1:] and not wanted.name for i in each}
    chosen = wanted.among({name: len(arrays[name]) for name in arrays if name not in grouped})
    columns = [column for name in chosen for column in arrays[name]]
    # Fluent writes the coordinates twice. Copies are read too, to see that they are equal.
    copies = [(i, n) for n, c in enumerate(axes + columns) for i in _others(c, names, bare, axes)]
    clock = [i for i, name in enumerate(bare) if name.lower() == "time" or name == "t"][:1]
    flags = [name for name in flags_among(names, rules) if name not in chosen]
    places, values, marks = file.read(
        axes + clock, columns + [i for i, _ in copies], [names.index(name) for name in flags]
    )
    points, read = places[:, : len(axes)], np.hstack([places[:, : len(axes)], values])
    for copy, (column, original) in zip(values.T[len(columns) :], copies, strict=True):
        if not np.array_equal(copy, read[:, original], equal_nan=True):
            raise InputError(f"two of its columns are named {bare[column]!r}, and they differ.")
    values = values[:, : len(columns)]
    is_gap = gaps(dict(zip(flags, marks, strict=True)), values, rules, names)
    if file.zero_is_gap and not flags and len(columns) > 1:
        is_gap |= ~values.any(axis=1)
    values[is_gap] = np.nan
    points, values, times = _at_time(points, values, places[:, len(axes) :].ravel(), wanted)
    found = field_at(points, values, wanted.dimension, any(map(_CENTRES.fullmatch, names)))
    order = ["xyz".index(axis) for axis in found.axes]
    return evolve(
        found,
        name=",".join(chosen),
        length_units=tuple(file.units[axes[i]] for i in order[: wanted.dimension]),
        value_units=tuple(file.units[columns[i]] for i in order if i < len(columns)),
        times=times,
    )


def _others(column: int, names: list[str], bare: list[str], axes: list[int]) -> list[int]:
    among = bare if column in axes else names
    return [i for i, name in enumerate(among) if name == among[column] and i != column]


def _at_time(
    points: Array, values: Array, clock: Array, wanted: Wanted
) -> tuple[Array, Array, tuple[float, ...]]:
    """The rows at the wanted time, if the same points are there at each."""
    times = np.unique(clock)
    if not times.size or not np.isfinite(times).all():
        return points, values, ()
    order = np.resize(np.lexsort((*points.T, clock)), (len(times), len(points) // len(times)))
    if order.size < len(points) or (points[order] != points[order[0]]).any():
        if wanted.time is not None:
            raise InputError("its points differ from time to time. Save the one time to read.")
        return points, values, ()
    frames = wanted.frames(times.tolist())
    mean = np.sum([weight * values[order[frame]] for frame, weight in frames.items()], axis=0)
    return points[order[0]], mean, tuple(times[list(frames)].tolist())
