"""A field among the blocks of a file that is read through VTK."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError
from h2flow.mesh._blocks import GHOSTS, Block, appended, field_on
from h2flow.mesh._field import MISSING, Field
from h2flow.mesh._readers._fields._arrays import Wanted
from h2flow.mesh._readers._fields._columns import name_and_unit
from h2flow.mesh._readers._fields._flags import flags_among, gaps, split_rules
from h2flow.mesh._readers._fields._points import field_at
from h2flow.mesh._readers._grids import series_of


def grid_times(path: Path, wanted: Wanted) -> tuple[float, ...]:
    return tuple(sorted(series_of(path, partial(_chosen, wanted))[0]))


def grid_field(path: Path, wanted: Wanted) -> Field:
    """The weighted sum of the wanted times. The last of them decides which arrays are meant."""
    times, read = series_of(path, partial(_chosen, wanted))
    frames = wanted.frames(times)
    *earlier, last = frames
    block, names, is_on_cells, values = _frame(read(last), wanted)
    values *= frames[last]
    for index in earlier:
        try:
            other, found, _, more = _frame(read(index), wanted)
            if found != names:
                raise InputError(f"it holds no {','.join(names)}.")
            if more.shape != values.shape or not np.array_equal(other.points, block.points):
                raise InputError("the mesh is another. A mean needs one mesh at all its times.")
        except InputError as error:
            raise InputError(f"at the time {times[index]:.9g}, {error}") from error
        values += frames[index] * more
    if block.dimension < 2 and not is_on_cells:
        field = field_at(block.points, values, wanted.dimension)
    elif block.dimension < 2:
        raise InputError("its cells have no area.")
    else:
        field = field_on(block, values, is_on_cells, wanted.dimension)
    lengths = block.units
    units = [name_and_unit(name)[1] for name in names] * (values.shape[1] // len(names))
    order = ["xyz".index(axis) for axis in field.axes]
    return evolve(
        field,
        name=",".join(name_and_unit(name)[0] for name in names),
        times=tuple(times[index] for index in frames if times),
        length_units=tuple(lengths[i] for i in order[: wanted.dimension] if i < len(lengths)),
        value_units=tuple(units[i] for i in (order if len(units) == 3 else range(len(units)))),
    )


def _chosen(wanted: Wanted, widths: Mapping[str, int]) -> tuple[list[str], list[str]]:
    wanted, rules = split_rules(wanted)
    own = {name: name for name in widths if not name.startswith("vtk")}
    # Names lose their units, unless that confuses two, or the user has given a unit too.
    bare = {name_and_unit(name)[0]: name for name in own}
    own = own if len(bare) < len(own) or name_and_unit(wanted.name or "")[1] else bare
    names = [own[name] for name in wanted.among({n: widths[full] for n, full in own.items()})]
    return names, flags_among([n for n in widths if widths[n] == 1 and n not in names], rules)


def _frame(blocks: list[Block], wanted: Wanted) -> tuple[Block, list[str], bool, Array]:
    """The blocks with the field in one, the field's arrays, their place, and their values."""
    if not blocks:
        raise InputError("the file holds no points.")
    widths = {n: a.shape[1] for b in blocks for n, a in (b.on_cells | b.on_points).items()}
    names, flags = _chosen(wanted, widths)
    blocks = [block for block in blocks if (block.on_cells | block.on_points).keys() >= set(names)]
    dimension = max((block.dimension for block in blocks), default=0)
    blocks = [block for block in blocks if block.dimension == dimension]
    is_on_cells = not all(block.on_points.keys() >= set(names) for block in blocks)
    arrays = [block.on_cells if is_on_cells else block.on_points for block in blocks]
    if not arrays or not all(own.keys() >= set(names) for own in arrays):
        raise InputError(f"{', '.join(names)} must all be on the points, or all on the cells.")
    parts = [np.hstack([own[name] for name in names]) for own in arrays]
    for own, values in zip(arrays, parts, strict=True):
        marks = {name: own[name][:, 0] for name in flags if name in own}
        is_gap = gaps(marks, values, split_rules(wanted)[1], list(own))
        is_hidden = (own[GHOSTS][:, 0] % 4 >= 2) & (not is_on_cells)
        values[is_gap | is_hidden | ~(np.abs(values) < MISSING).all(axis=1)] = np.nan
    return appended(blocks), names, is_on_cells, np.vstack(parts)
