"""A field in VTK's unstructured grids."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers._cells import check_cells
from h2flow.mesh._readers._fields._arrays import VALID, Wanted
from h2flow.mesh._readers._fields._piece import Piece
from h2flow.mesh._readers._vtk_arrays import NUMBER_TYPES, VtkFile
from h2flow.mesh._readers._vtu import cell_list, files_of, points_of
from h2flow.mesh._readers._xml import count


def several_times(times: int) -> InputError:
    return InputError(f"the file holds {times} times. Save the one to use, or their mean, alone.")


def vtu_pieces(path: Path, content: bytes, wanted: Wanted) -> list[Piece]:
    pieces = []
    for _, file in files_of(path, content):
        times = {step.get("timestep") for step in file.root.findall("Collection/DataSet")}
        if len(times) > 1:
            raise several_times(len(times))
        parts = file.root.findall("UnstructuredGrid/Piece")
        pieces += [_piece(file, part, wanted) for part in parts if count(part, "NumberOfPoints")]
    return pieces


def _piece(file: VtkFile, piece: Element, wanted: Wanted) -> Piece:
    size, cells = count(piece, "NumberOfPoints"), count(piece, "NumberOfCells")
    check_cells(max(size, cells))
    on_points, on_cells = (_arrays(piece, tag) for tag in ("PointData", "CellData"))
    names = wanted.among({name: _width(array) for name, array in (on_cells | on_points).items()})
    is_on_cells = not on_points.keys() >= set(names)
    arrays, rows = (on_cells, cells) if is_on_cells else (on_points, size)
    if not arrays.keys() >= set(names):
        raise InputError(f"of {', '.join(names)}, some are on the points and some on the cells.")

    def read(name: str) -> Array:
        width = _width(arrays[name])
        return file.values(arrays[name], rows * width).reshape(rows, width)

    values = np.hstack([read(name) for name in names])
    if VALID in arrays:
        values[read(VALID)[:, 0] == 0] = np.nan
    none = np.zeros(0, dtype=int)
    types, ends, nodes = cell_list(file, piece, cells) if cells else (none, none, none)
    sizes = np.diff(ends, prepend=0)
    return Piece(points_of(file, piece, size), types, sizes, nodes, values, is_on_cells)


def _arrays(piece: Element, tag: str) -> dict[str, Element]:
    arrays = piece.findall(f"{tag}/DataArray")
    return {array.get("Name", ""): array for array in arrays if array.get("type") in NUMBER_TYPES}


def _width(array: Element) -> int:
    is_stated = array.get("NumberOfComponents", "").strip()
    return (count(array, "NumberOfComponents") if is_stated else 0) or 1
