"""A file that is read through VTK, and the mesh or the field among its blocks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError, isolated
from h2flow.mesh._field import MISSING, Field
from h2flow.mesh._readers._blocks import GHOSTS, Block, Choice, Series, appended, field_on
from h2flow.mesh._readers._cells import DAMAGED, EXACT, Cells, check_cells
from h2flow.mesh._readers._files import files_of, format_of
from h2flow.mesh._readers._names import Wanted, flags_among, gaps, name_and_unit, split_rules
from h2flow.mesh._readers._points import field_at
from h2flow.mesh._readers._polytopes import are_sides, coincident, matching, stacked

Result = TypeVar("Result")
#: What converters call the array of boundary numbers, the likeliest first.
_TAG_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read")
_BATCH_BYTES = 2**27  # Of a series, one process reads about this much.


def through_vtk(read: Callable[[Path, Any], Result], path: Path, argument: Any) -> Result:
    """Call a function that uses ``series_of``, in a process of its own."""
    size = sum(file.stat().st_size for file in files_of(path, read is not grid_cells))
    return isolated(read, path, argument, size=size, damaged=DAMAGED)


def series_of(path: Path, choose: Choice | None) -> Series:
    """The file for a field, or without ``choose`` for a mesh."""
    from h2flow.mesh._readers import _vtk, _xdmf

    is_xdmf = format_of(path) == "XDMF"
    return _xdmf.series(path, choose) if is_xdmf else _vtk.series(path, choose is not None)


def grid_cells(path: Path, least: int) -> Cells:
    """The first grid of cells, and the marked facets of every block that lies on it."""
    blocks = [block for block in series_of(path, None)[1](0) if block.groups]
    if not blocks:
        raise InputError("the file holds no cells.")
    dimension = max(least, *(block.dimension for block in blocks))
    pieces = [block for block in blocks if block.dimension == dimension] or blocks
    pieces = [block for block in pieces if block.family == pieces[0].family]
    check_cells((whole := appended(pieces)).size)
    body, numbers, points = whole.cells(dimension), np.arange(len(whole.points)), whole.points
    if len(body.rows) and len(points):
        numbers, is_closed = whole.seams(body)
        if is_closed:
            raise InputError(
                "the mesh comes in pieces, which cannot be joined because it has two points in "
                "one place. Save it in one piece."
            )
        if (numbers != np.arange(len(points))).any():  # In an order that does not tell the pieces.
            order = np.lexsort(points.T[::-1])
            numbers, points = np.argsort(order)[numbers], points[order]
        body = evolve(body, rows=numbers[body.rows])
    cells = Cells(points, body, are_patches=format_of(path) in ("OpenFOAM", "Fluent"))
    starts = dict(zip(pieces, np.cumsum([0, *(len(p.points) for p in pieces)]), strict=False))
    found: dict[tuple[int, str], list[tuple[Array, Array]]] = {}
    for block in blocks:
        if not len(rows := (facets := block.cells(dimension - 1)).rows):
            continue
        is_patch = block.name and block.dimension < dimension
        if len(block.points) and (block in starts or np.array_equal(block.points, whole.points)):
            rows = numbers[rows + starts.get(block, 0)]
        elif len(block.points):
            if not len(body.rows):
                continue
            rows = matching(points, body.rows, block.points)[rows]
            if not are_sides(rows, body.rows):  # It touches a plate, or belongs to another mesh.
                rows = coincident(points, body, block.points, facets.rows)
                if not (len(rows) and is_patch):
                    continue
        if is_patch:
            cells.add(block.name, rows)
            continue
        for name, tags in _markers(block, facets.cells).items():
            # dolfin gives 2^64 - 1 to a facet without a marker, and VTK gives it NaN.
            is_set = np.abs(tags) < EXACT
            found.setdefault((block.family, name), []).append((rows[is_set], tags[is_set]))
    _label(cells, found)
    return cells


def _markers(block: Block, facets: Array) -> dict[str, Array]:
    """Those of the arrays that can be the boundaries' numbers."""
    arrays = {n: a[facets, 0] for n, a in block.on_cells.items() if a.shape[1] == 1}
    found = {
        name: tags
        for name, tags in arrays.items()
        if not name.startswith("vtk") and not (tags[np.abs(tags) < EXACT] % 1).any()
    }
    return next(({name: found[name]} for name in _TAG_NAMES if name in found), found)


def _label(cells: Cells, found: dict[tuple[int, str], list[tuple[Array, Array]]]) -> None:
    """With several arrays, a boundary is ``array:number``, or a number that only one uses."""
    sets: dict[str, tuple[Array, Array]] = {}
    for (_, name), parts in found.items():
        new = stacked(rows for rows, _ in parts), np.concatenate([t for _, t in parts]).astype(int)
        # dolfin calls every array f, so a name that is taken becomes f2, f3...
        for key in (name, *(f"{name}{i + 2}" for i in range(len(sets)))) if len(new[1]) else ():
            if all(map(np.array_equal, sets.setdefault(key, new), new)):
                break
    for name, (rows, tags) in sets.items():
        cells.label(rows, tags, prefix=f"{name}:" if len(sets) > 1 else "")
    for name in cells.boundaries if len(sets) > 1 else ():
        number = name.rpartition(":")[2]
        if sum(other.endswith(f":{number}") for other in cells.boundaries) == 1:
            cells.numbers[number] = name


def grid_field(path: Path, wanted: Wanted) -> Field:
    """The weighted sum of the wanted times. The last of them decides which arrays are meant."""
    times, read = series_of(path, partial(_chosen, wanted))
    frames = wanted.frames(times)
    *earlier, last = frames
    block, names, is_on_cells, values = _frame(read(last), wanted)
    values *= frames[last]
    for index in earlier:
        with _at_time(times[index]):
            other, found, _, more = _frame(read(index), wanted)
            if found != names:
                raise InputError(f"it holds no {','.join(names)}.")
            if more.shape != values.shape or not np.array_equal(other.points, block.points):
                raise InputError("the mesh is another. A mean needs one mesh at all its times.")
        values += frames[index] * more
    field = _field(block, values, is_on_cells, wanted)
    return _described(field, block, names, [times[i] for i in frames if times])


def grid_fields(path: Path, request: tuple[Wanted, int]) -> tuple[list[Field], bool]:
    """The field at each of the wanted times from that number on, and whether any are left.

    It stops where the mesh changes, or where the fields would take much memory. They share their
    cells, which are worked out once.
    """
    wanted, first = request
    times, read = series_of(path, partial(_chosen, wanted))
    indices = list(wanted.frames(times))[first:]
    frames: list[tuple[Block, list[str], bool, Array]] = []
    for index in indices:
        with _at_time(times[index]) if times else nullcontext():
            frame = _frame(read(index), wanted)
        block, names, is_on_cells, values = frames[0] if frames else frame
        is_alike = frame[1:3] == (names, is_on_cells) and frame[3].shape == values.shape
        if not (is_alike and np.array_equal(frame[0].points, block.points)):
            break
        frames.append((block, *frame[1:]))
        if len(frames) * values.nbytes > _BATCH_BYTES:
            break
    if block.dimension < 2:
        fields = [_field(block, each[3], is_on_cells, wanted) for each in frames]
    else:
        stacked = _field(block, np.stack([each[3] for each in frames], 1), is_on_cells, wanted)
        fields = [evolve(stacked, data=stacked.data[:, i]) for i in range(len(frames))]
    stamps = [[times[index]] if times else [] for index in indices]
    fields = [_described(f, block, names, at) for f, at in zip(fields, stamps, strict=False)]
    return fields, len(fields) < len(indices)


@contextmanager
def _at_time(time: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at the time {time:.9g}, {error}") from error


def _field(block: Block, values: Array, is_on_cells: bool, wanted: Wanted) -> Field:
    if block.dimension >= 2:
        return field_on(block, values, is_on_cells, wanted.dimension)
    if is_on_cells:
        raise InputError("its cells have no area.")
    return field_at(block.points, values, wanted.dimension)


def _described(field: Field, block: Block, names: list[str], times: list[float]) -> Field:
    bare, units = zip(*map(name_and_unit, names), strict=True)
    units *= field.data.shape[1] // len(names)
    return field.described(",".join(bare), times, block.units, units)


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
