"""VTK's unstructured grids: a .vtu, the pieces of a .pvtu, or the first time of a .pvd.

meshio mixes up appended arrays, and refuses LZ4, arrays of text and the files of dolfinx. VTK's own
reader is some 500 MB to install.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers._cells import (
    OTHER_SOLIDS,
    Cells,
    check_cells,
    content_of,
    damaged,
    unsupported,
    whole,
)
from h2flow.mesh._readers._grids import Grid, joined, markers_among
from h2flow.mesh._readers._vtk_arrays import NUMBER_TYPES, VtkFile
from h2flow.mesh._readers._xml import companion, count

#: VTK's cell types, of every order. The corners always come first.
VERTICES = (0, 1, 2)
LINES = (3, 21, 35, 68, 75)
TRIANGLES = (5, 22, 34, 69, 76)
TETRAHEDRA = (10, 24, 71, 78)
POLYLINE, POLYGON = 4, 7
QUADRILATERALS = (8, 9, 23, 28, 30, 70, 77)
SOLIDS = (*range(10, 17), *range(24, 28), 29, 31, 32, 33, 37, 41, 42, *range(71, 75), 78, 79, 80)
#: The kinds of file that name others, each with those that it may name.
_NAMED = {
    "Collection": ("PUnstructuredGrid", "UnstructuredGrid"),
    "PUnstructuredGrid": ("UnstructuredGrid",),
}


def read_vtu(path: Path, content: bytes, least: int) -> Cells:
    files = (file for _, file in files_of(path, content))
    pieces = [(f, piece) for f in files for piece in f.root.findall("UnstructuredGrid/Piece")]
    if not pieces:
        raise damaged("the file has no Piece")
    lists = [_cells_of(*piece) for piece in pieces]
    dimension = 3 if any(np.isin(types, TETRAHEDRA).any() for types, *_ in lists) else least
    grids = [_piece(*piece, listed, dimension) for piece, listed in zip(pieces, lists, strict=True)]
    return joined(grids).cells()


def vtu_companions(path: Path, content: bytes) -> list[Path]:
    return [name for name, _ in files_of(path, content)][1:]


def files_of(
    path: Path, content: bytes, kinds: tuple[str, ...] = (*_NAMED, "UnstructuredGrid")
) -> Iterator[tuple[Path, VtkFile]]:
    """This file, and then those that it names."""
    file = VtkFile(content)
    kind = file.root.get("type", "")
    if kind not in kinds:
        raise InputError(
            f"{path.name} holds VTK's {kind[:60]!r}, not an unstructured grid. Save it as .vtu: "
            "in ParaView, after the filter Append Datasets."
        )
    yield path, file
    steps = file.root.findall("Collection/DataSet")
    names = [s.get("file", "") for s in steps if s.get("timestep") == steps[0].get("timestep")]
    names += [piece.get("Source", "") for piece in file.root.findall("PUnstructuredGrid/Piece")]
    for name in dict.fromkeys(names) if kind in _NAMED else ():
        other = companion(path, name)
        yield from files_of(other, content_of(other), _NAMED[kind])


def _array(piece: Element, place: str) -> Element:
    array = piece.find(place)
    if array is None:
        raise damaged(f"a Piece lacks {place}")
    return array


def cell_list(file: VtkFile, piece: Element, cells: int) -> tuple[Array, Array, Array]:
    """Each cell's type, where its nodes end, and the nodes of all."""

    def integers(name: str, length: int) -> Array:
        return whole(file.values(_array(piece, f"Cells/DataArray[@Name='{name}']"), length))

    types, ends = integers("types", cells), integers("offsets", cells)
    if ends[-1] < 0:
        raise damaged("a cell has too few nodes")
    return types, ends, integers("connectivity", int(ends[-1]))


def points_of(file: VtkFile, piece: Element, size: int) -> Array:
    coordinates = _array(piece, "Points/DataArray")
    width = 2 if coordinates.get("NumberOfComponents") == "2" else 3
    return file.values(coordinates, width * size).reshape(size, width)


def _cells_of(file: VtkFile, piece: Element) -> tuple[Array, Array, Array]:
    size, cells = count(piece, "NumberOfPoints"), count(piece, "NumberOfCells")
    check_cells(max(size, cells))
    none = np.zeros(0, dtype=int)
    return cell_list(file, piece, cells) if cells else (none, none, none)


def _piece(file: VtkFile, piece: Element, listed: tuple[Array, ...], dimension: int) -> Grid:
    types, ends, nodes = listed
    size, cells = count(piece, "NumberOfPoints"), len(types)
    if not cells:
        none = np.zeros((0, dimension + 1), dtype=int)
        return Grid(np.zeros((0, 3)), none, identities=np.zeros(0))
    starts = np.r_[0, ends[:-1]]
    dimensions = _dimensions(types, ends - starts)
    points = points_of(file, piece, size)
    grid = Grid(points, nodes[starts[dimensions == dimension, None] + np.arange(dimension + 1)])
    if (is_facet := dimensions == dimension - 1).any():
        # A polyline has an edge from each of its points to the next.
        facets = is_facet * np.where(types == POLYLINE, ends - starts - 1, 1)
        owners = np.repeat(np.arange(cells), facets)
        first = starts[owners] + np.arange(owners.size) - (np.cumsum(facets) - facets)[owners]
        arrays = {
            array.get("Name", ""): file.values(array, cells)[owners]
            for array in piece.findall("CellData/DataArray")
            if _is_own_scalar(array)
        }
        grid.markers = markers_among(nodes[first[:, None] + np.arange(dimension)], arrays)
    grid.identities = _identities(file, piece, size)
    grid.check()
    return grid


def _dimensions(types: Array, sizes: Array) -> Array:
    """Each cell's dimension: 0 for vertices, and 1 to 3 for lines, triangles and tetrahedra."""
    is_triangle = np.isin(types, TRIANGLES) | ((types == POLYGON) & (sizes == 3))
    is_line = np.isin(types, (*LINES, POLYLINE))
    dimensions = is_line + 2 * is_triangle + 3 * np.isin(types, TETRAHEDRA)
    others = types[(dimensions == 0) & ~np.isin(types, VERTICES)]
    if np.isin(others, SOLIDS).any():
        raise unsupported(OTHER_SOLIDS)
    if others.size:
        names = dict.fromkeys(QUADRILATERALS, "quadrilaterals") | {POLYGON: "polygons"}
        raise unsupported(names.get(int(others[0]), f"cells of VTK's type {others[0]}"))
    if (sizes < dimensions + (dimensions > 0)).any():
        raise damaged("a cell has too few nodes")
    return dimensions


def _is_own_scalar(array: Element) -> bool:
    """Whether it has one number for each cell, and is not VTK's record of ghosts or origins."""
    is_scalar = array.get("NumberOfComponents", "1").strip() in ("", "0", "1")
    is_own = not array.get("Name", "").startswith("vtk")
    return is_scalar and is_own and array.get("type") in NUMBER_TYPES


def _identities(file: VtkFile, piece: Element, size: int) -> Array | None:
    """The points' global numbers, if the piece has an array of VTK's type for them."""
    for data in piece.findall("PointData"):
        for array in data.findall("DataArray"):
            if array.get("IdType") == "1" or array.get("Name", "") == data.get("GlobalIds"):
                return file.values(array, size)
    return None
