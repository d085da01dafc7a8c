"""The arrays of a MAT, NPZ or HDF5 file as columns, with a row for each point."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from h2flow._runtime import Array, InputError, check_memory, isolated
from h2flow.mesh._readers._fields._columns import Columns, Read, axes_in

SIGNATURE = re.compile(rb"MATLAB \d|PK\x03\x04|\x89HDF")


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
