"""A field from values at points, without cells.

They come as a table in text (CSV, a program's own export, or Tecplot's point format), or as the
arrays of a MAT, NPZ or HDF5 file.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations, islice, product, takewhile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import (
    NO_VALUE,
    Array,
    InputError,
    Row,
    check_memory,
    has_numbers,
    is_label,
    isolated,
    lines_of,
    number,
    numbers,
    rows_of,
    separator_of,
    whole_rows,
)
from h2flow.mesh._field import Field
from h2flow.mesh._readers._names import (
    Wanted,
    arrays_in,
    axes_in,
    flags_among,
    gaps,
    name_and_unit,
    split_rules,
)
from h2flow.mesh._readers._points import field_at

#: Names that show the points to be centres of cells: those of Fluent, ParaView and STAR-CCM+.
_CENTRES = re.compile(r"cellnumber|cellcenters.*|centroid.*|.*\[[ijk]\]", re.IGNORECASE)


#: A matrix of coordinates, one of values, and a column of numbers or of text for each flag.
Read: TypeAlias = tuple[Array, Array, list[Array]]

_GROWTH = 15  # Bytes of memory for each of the file's.
_HEAD = 1000  # Lines among which the names are looked for.
#: Where names may end if they have spaces in them: not before a unit, after one, or at a wide gap.
_BREAKS = (r"(?<![@\s,])\s+(?![\[(@\s])", r"(?<=\])\s+", r"\s\s+|\t", r"\s*[,;]\s*")
_VARIABLES = re.compile(r'(?:^|"\s|",)\s*variables\s*=', re.IGNORECASE | re.MULTILINE)
#: A line of a Tecplot file that holds no numbers.
_RECORD = re.compile(r'\s*(zone|\w*auxdata|text\b|"|,?\s*\w+\s*=)', re.IGNORECASE)
#: The first line of DaVis's own text files, which has units but no names.
_DAVIS = re.compile(r'#DaVis .* ([23])[DC][- ]vector[^"]*"[^"]*" "([^"]*)".*"([^"]*)"')
_DAVIS_NAMES = {("2", 4): "xyuv", ("3", 5): "xyuvw", ("3", 6): "xyzuvw"}
#: DaVis writes zero where it has no vector. These show that a file comes from it.
_FROM_DAVIS = re.compile(r'#DaVis|ZONE T="Frame \d|[Vv]elocity u \[')
_TOTAL = re.compile(r"\b(total|sum|average)\b", re.IGNORECASE)
_LENGTH_UNIT = re.compile(r"% Length unit[:,;]\s*(\S+)")  # COMSOL's

SIGNATURE = re.compile(rb"MATLAB \d|PK\x03\x04|\x89HDF")


@frozen
class Columns:
    """The columns of a file.

    Attributes:
        names: Their names as the file has them.
        units: The unit of each, or "".
        read: Reads the columns of the coordinates, of the values and of the flags. The time may
            follow the coordinates, and is left out if it is no use.
        zero_is_gap: Whether the file's program writes a zero vector where it has none.
    """

    names: list[str]
    units: list[str]
    read: Callable[[list[int], list[int], list[int]], Read]
    zero_is_gap: bool = False


def table_fields(path: Path, wanted: Wanted, *, apart: bool) -> Iterator[Field]:
    """The mean over the wanted times as one field, or with ``apart`` a field for each of them."""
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
    points, frames = _by_time(points, values, places[:, len(axes) :].ravel(), wanted)
    lengths, units = ([file.units[i] for i in each] for each in (axes, columns))
    fields = [(times, each) for times, _, each in frames]
    if not apart:
        mean = np.sum([weight * each for _, weight, each in frames], axis=0)
        fields = [(sum((times for times, _ in fields), ()), mean)]
    for times, each in fields:
        found = field_at(points, each, wanted.dimension, any(map(_CENTRES.fullmatch, names)))
        yield found.described(",".join(chosen), times, lengths, units)


def _others(column: int, names: list[str], bare: list[str], axes: list[int]) -> list[int]:
    among = bare if column in axes else names
    return [i for i, name in enumerate(among) if name == among[column] and i != column]


def _by_time(
    points: Array, values: Array, clock: Array, wanted: Wanted
) -> tuple[Array, list[tuple[tuple[float, ...], float, Array]]]:
    """The points, if the same are there at each time; and each wanted time, its weight and rows."""
    times = np.unique(clock)
    if not times.size or not np.isfinite(times).all():
        return points, [((), 1.0, values)]
    order = np.resize(np.lexsort((*points.T, clock)), (len(times), len(points) // len(times)))
    if order.size < len(points) or (points[order] != points[order[0]]).any():
        if wanted.time is not None:
            raise InputError("its points differ from time to time. Save the one time to read.")
        return points, [((), 1.0, values)]
    frames = wanted.frames(times.tolist()).items()
    return points[order[0]], [((float(times[i]),), w, values[order[i]]) for i, w in frames]


@contextmanager
def _about_the_file() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the file {error}") from error


@_about_the_file()
def text_columns(path: Path) -> Columns:
    lines, remarks, stated = lines_of(path, _GROWTH)
    head = "\n".join(islice(lines.values(), _HEAD))
    above = "\n".join(islice(remarks.values(), _HEAD))
    if re.search("[\x01-\x08]", head):
        raise InputError("is binary, in no format that h2flow reads.")
    records = {}
    declared = "\n".join(filter(_RECORD.match, head.split("\n")))
    if _VARIABLES.search(declared) and axes_in(_variables(declared)):
        records = {place: lines.pop(place) for place in list(lines) if _RECORD.match(lines[place])}
    last = next((n for n in reversed(lines) if has_numbers(lines[n])), None)
    if last is None:
        raise InputError("has no numbers.")
    if (total := _TOTAL.search(lines[last])) and not _TOTAL.search(lines.get(last - 1, "")):
        raise InputError(f"ends with a row {total[1]!r}, in line {last}. Delete it.")
    separator = stated or separator_of(lines[last])
    width = len(next(rows_of({last: lines[last]}, separator), Row(last, [])).cells)
    header = _header(lines, remarks, separator, width)
    units = [name_and_unit(name)[1] for name in header.cells] if header else []
    if records:
        header = Row(0, _variables("\n".join(records.values())))
        lines = _zones(lines, "\n".join(records.values()), separator, len(header.cells))
    elif (davis := _DAVIS.search(above)) and (davis[1], width) in _DAVIS_NAMES:
        header = Row(0, list(_DAVIS_NAMES[davis[1], width]))
        units = [davis[2] if name in "xyz" else davis[3] for name in header.cells]
    if header is None or not axes_in(header.cells):
        raise InputError(
            "does not name its columns x and y. Put a line such as x,y,u,v above the numbers."
        )
    lines = {place: line for place, line in lines.items() if place > header.line}
    labels = takewhile(lambda row: all(map(is_label, row.cells)), rows_of(lines, separator))
    for row in list(labels):
        units = units if any(units) else [cell.strip("[]()") for cell in row.cells]
        del lines[row.line]
    if (top := next(whole_rows(lines, separator, header), None)) is None:
        raise InputError("has no numbers below the names of its columns.")
    units = [name_and_unit(n)[1] or "".join(units[i : i + 1]) for i, n in enumerate(header.cells)]
    for axis in axes_in(header.cells):
        units[axis] = units[axis] or "".join(_LENGTH_UNIT.findall(above)[:1])

    @_about_the_file()
    def read(axes: list[int], values: list[int], flags: list[int]) -> Read:
        marks: list[list[str]] = [[] for _ in flags]
        places: list[int] = []
        count = len(axes_in(header.cells))  # A time that follows them may be text, and is left out.
        axes = axes[:count] + [i for i in axes[count:] if number(top.cells[i]) is not None]

        def picked() -> Iterator[Row]:
            for line, cells in whole_rows(lines, separator, header):
                places.append(line)
                for column, found in zip(flags, marks, strict=True):
                    found.append(cells[column][:30])
                chosen = (cells[column] for column in axes + values)
                yield Row(line, ["nan" if cell.lower() in NO_VALUE else cell for cell in chosen])

        table = numbers(picked(), separator)
        if np.iscomplexobj(table):
            raise InputError(f"has a complex number in line {places[table.imag.any(1).argmax()]}.")
        if (is_lost := ~np.isfinite(table[:, :count]).all(axis=1)).any():
            raise InputError(f"is incomplete: line {places[is_lost.argmax()]} lacks a coordinate.")
        return table[:, : len(axes)], table[:, len(axes) :], [np.array(each) for each in marks]

    # The micro sign of a Windows code page is no UTF-8.
    units = [re.sub("^\ufffd(?=m)", "\N{MICRO SIGN}", unit.strip()) for unit in units]
    return Columns(header.cells, units, read, bool(_FROM_DAVIS.search(above + head)))


def _header(
    lines: Mapping[int, str], remarks: Mapping[int, str], separator: str, width: int
) -> Row | None:
    """The line that names x and y. NumPy and COMSOL write it as the last remark above the rows."""
    start = next(place for place, line in lines.items() if has_numbers(line))
    places = sorted(islice(remarks, _HEAD), key=lambda place: (place > start, abs(start - place)))
    others = ((place, remarks[place].lstrip("#% \t")) for place in places)
    first = None
    for place, line in (*islice(lines.items(), _HEAD), *others):
        if re.search("[xX]|[:_]0", line):
            splits = [row.cells for row in rows_of({place: line}, separator)]
            spaced = [re.split(where, line[: 10**4].strip()) for where in _BREAKS]
            splits = spaced[:1] + splits if separator == " " and '"' not in line else splits
            named = [Row(place, cells) for cells in splits + spaced if axes_in(cells)]
            if fitting := next((row for row in named if len(row.cells) == width), None):
                return fitting
            first = first or next(iter(named), None)
    return first


def _variables(records: str) -> list[str]:
    """The names in Tecplot's VARIABLES record, which ends at the next keyword."""
    words = re.findall(r'"[^"]*"|[^\s,"]+', _VARIABLES.split(records)[-1])
    ends = re.compile(r'zone$|\w*auxdata$|title|filetype|[^"]*=', re.IGNORECASE)
    return [word.strip("\"' ") for word in takewhile(lambda word: not ends.match(word), words)]


def _zones(lines: Mapping[int, str], records: str, separator: str, width: int) -> dict[int, str]:
    """A line for each point of a Tecplot file, where a point may take several."""
    zones = re.split(r"\bZONE\b", re.sub(r'"[^"]*"', "", records.upper()))[1:]
    sizes = [re.findall(r"\b[IJK]\s*=\s*(\d{1,18})", zone) for zone in zones]
    if any("POINT" in zone for zone in zones):
        lines, rows, cells = {}, rows_of(lines, separator), []
        for row in rows:
            cells += row.cells
            if len(cells) >= width:
                lines[row.line], cells = separator.join(cells), []
    count = sum(math.prod(map(int, size)) for size in sizes)
    if sizes and all(sizes) and count != len(lines):
        raise InputError(f"has {len(lines):,} points, but its zones announce {count:,}.")
    return dict(lines)


def array_columns(path: Path, order: str | None) -> Columns:
    """``order`` names the axes of the values, as in "yx", where their sizes do not tell them."""
    found = isolated(_load, path, size=path.stat().st_size, damaged="it is damaged or cut short")
    # An array is named without its group, unless another of that name differs from it.
    ends = {name: name.rpartition("/")[2] for name in found}
    last = {end: found[name][0] for name, end in ends.items()}
    unlike = {end for n, end in ends.items() if not np.array_equal(found[n][0], last[end], True)}
    found = {name if end in unlike else end: found[name] for name, end in ends.items()}
    lengths = {n for i in axes_in(list(found)) for n in list(found.values())[i][0].shape}
    columns: list[tuple[str, Array, str]] = []
    for name, (array, unit) in found.items():
        # The components of a vector lie along its last axis or its first.
        ways = [a for a in (-1, 0) if array.ndim > 1 and array.shape[a] in {2, 3} - lengths]
        parts = enumerate(np.moveaxis(array, ways[0], 0)) if ways else ()
        columns += [(f"{name}:{i}", part, unit) for i, part in parts] or [(name, array, unit)]
    names = [column[0] for column in columns]
    if not axes_in(names):
        raise InputError(f"it has no arrays named x and y, among: {', '.join(names) or 'none'}.")

    def read(axes: list[int], values: list[int], flags: list[int]) -> Read:
        shape = columns[values[0]][1].shape
        for name, array, _ in (columns[i] for i in values + flags):
            if array.dtype.kind == "c" or array.shape not in (shape, ()):
                cause = "is complex" if array.shape == shape else f"has not the shape {shape}"
                hint = f" If it marks no gaps, give FILE:{name}=any." * (names.index(name) in flags)
                raise InputError(f"its array {name!r} {cause}.{hint}")
        check_memory("Its field", 50 * len(axes + values) * np.prod(shape, dtype=float))
        places = _spread({names[i]: columns[i][1] for i in axes}, shape, order)
        data = [np.broadcast_to(columns[i][1], shape).ravel() for i in values + flags]
        return places, np.column_stack(data[: len(values)]).astype(float), data[len(values) :]

    return Columns(names, [column[2] for column in columns], read)


def _spread(coordinates: Mapping[str, Array], shape: tuple[int, ...], order: str | None) -> Array:
    """A column for each coordinate, which may vary along some of the axes of ``shape`` only."""
    names, arrays, axes = list(coordinates), list(coordinates.values()), list(range(len(shape)))
    if any(array.dtype.kind == "c" for array in arrays):
        raise InputError("its coordinates are complex.")
    space = len(axes_in(names))
    layouts: dict[str, tuple[tuple[int, ...], ...]] = {}
    for count in dict.fromkeys([space, len(names)]):  # The time counts only if it is needed.
        choices = [
            [on for on in combinations(axes, a.ndim) if a.shape == tuple(shape[i] for i in on)]
            for a in arrays[:count]
        ]
        for layout in () if layouts else product(*choices):
            # Coordinates share all their axes or none, and the time has its own.
            if sorted(sum((*set(layout[:space]), *layout[space:]), ())) == axes:
                marks = "xyz"[:space] + "t"
                owners = (next(n for n, on in enumerate(layout) if i in on) for i in axes)
                layouts["".join(marks[n] for n in owners)] = layout
    sizes = ", ".join(f"{name} {array.shape}" for name, array in coordinates.items())
    if not layouts:
        raise InputError(f"its values have the shape {shape}, which does not fit {sizes}.")
    if order not in layouts and (order or len(layouts) > 1):
        raise InputError(
            f"its values have the shape {shape}, and it has {sizes}. Say what each index runs "
            f"along: {' or '.join(f'FILE:order={each}' for each in layouts)}. The grids of "
            "meshgrid have yx, and those of ndgrid xy."
        )
    spread = (
        np.broadcast_to(np.expand_dims(array, [i for i in axes if i not in on]), shape)
        for array, on in zip(arrays, layouts[order or next(iter(layouts))], strict=False)
    )
    return np.column_stack([each.ravel() for each in spread]).astype(float)


def _load(path: Path) -> dict[str, tuple[Array, str]]:
    """Each array of numbers by its path in the file, with its unit."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):  # MAT 7.3 is that too.
        return dict(_numeric(h5py.File(path, "r", locking=False), ""))
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            return dict(_numeric(loadmat(path, appendmat=False, simplify_cells=True), ""))
    archive = np.load(path, allow_pickle=False)
    if not any(name.endswith(".npy") for name in archive.zip.namelist()):
        raise InputError("it is a workbook or an archive. Save the sheet as CSV, or unpack it.")
    return dict(_numeric(archive, ""))


def _numeric(group: Any, path: str) -> Iterator[tuple[str, tuple[Array, str]]]:
    import h5py

    for name in (name for name in group if not name.startswith(("#", "__"))):
        # Links and external storage would read other files than the one that was named.
        is_hdf5 = isinstance(group, h5py.Group)
        if is_hdf5 and not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        try:
            node = group[name]
        except ValueError:  # NumPy's pickled objects, which are never loaded.
            continue
        if isinstance(node, Mapping):
            yield from _numeric(node, f"{path}{name}/")
        elif not isinstance(node, list | h5py.Datatype):
            if is_hdf5 and (node.external or node.is_virtual):
                continue
            array, about = np.asarray(node), node.attrs if is_hdf5 else {}
            if array.dtype.kind in "biufc" and array.size:
                array = array.T if "MATLAB_class" in about else array  # MATLAB stores columns.
                if about.keys() & {"_FillValue", "scale_factor", "add_offset"}:  # As in NetCDF.
                    array = np.where(array == about.get("_FillValue"), np.nan, array)
                    array = array * about.get("scale_factor", 1) + about.get("add_offset", 0)
                unit = np.ravel(about.get("units", about.get("unit", "")))[0]
                unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
                yield path + name, (array.squeeze(), unit)
