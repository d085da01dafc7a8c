"""VTK's grids as blocks of NumPy's arrays. Only an isolated process imports this."""

from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from h2flow._runtime import Array
from h2flow.mesh._blocks import GHOSTS, IDENTITIES, WEIGHTS, Block, Group
from h2flow.mesh._polytopes import FACES, Polytopes
from h2flow.mesh._readers import _cells
from h2flow.mesh._simplex import SIMPLICES

_NO_DATA = 1 | 8 | 32  # The marks of a cell that another piece owns, or that is refined or hidden.
_MANY_NODES = 36  # A cell with more has enough of them to be linear in between.


def grid_of(points: Array, types: Array, sizes: Array, nodes: Array) -> Any:
    """VTK's grid of cells with these types and numbers of nodes."""
    grid, cells, places = model.vtkUnstructuredGrid(), model.vtkCellArray(), core.vtkPoints()
    places.SetData(numpy_to_vtk(points, True))
    cells.SetData(
        *(numpy_to_vtk(a, True, core.VTK_ID_TYPE) for a in (np.r_[0, sizes.cumsum()], nodes))
    )
    grid.SetPoints(places)
    grid.SetCells(numpy_to_vtk(types, True, core.VTK_UNSIGNED_CHAR), cells)
    return grid


def _lists(cells: Any) -> tuple[Array, Array]:
    """Where each of the lists in a vtkCellArray starts, and their entries."""
    arrays = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    starts, entries = (np.array(vtk_to_numpy(array), dtype=np.int64) for array in arrays)
    return _cells.check_indices(starts, len(entries) + 1), entries


def _padded(starts: Array, entries: Array, chosen: Array) -> Array:
    first, last = starts[chosen, None], starts[chosen + 1, None] - 1
    return entries[np.minimum(first + np.arange((last - first).max() + 1), last)]


def _arrays(data: Any, count: int) -> dict[str, Array]:
    arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    named = {array.GetName() or "": array for array in arrays if array is not None}
    ids = [array for array in named.values() if array.IsA("vtkIdTypeArray")]
    named |= {IDENTITIES: data.GetGlobalIds() or next(iter(ids), None)}
    named |= {WEIGHTS: data.GetRationalWeights(), "vtkDegrees": data.GetHigherOrderDegrees()}
    return {GHOSTS: np.zeros((count, 1))} | {
        name: np.array(vtk_to_numpy(array), dtype=float).reshape(count, -1)
        for name, array in named.items()
        if array is not None and count and array.GetNumberOfTuples() == count
    }


def block_of(grid: Any, name: str = "") -> Block:
    _cells.check_cells(max(grid.GetNumberOfPoints(), size := grid.GetNumberOfCells()))
    is_structured = not isinstance(grid, model.vtkUnstructuredGrid | model.vtkPolyData)
    on_points = _arrays(grid.GetPointData(), grid.GetNumberOfPoints())
    on_cells = _arrays(grid.GetCellData(), size)
    if not isinstance(grid, model.vtkUnstructuredGrid):
        append = vtkAppendFilter()
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.AddInputData(grid)
        append.Update()
        grid = append.GetOutput()
    points, groups = _cells.in_space(vtk_to_numpy(grid.GetPoints().GetData())), []
    if size:
        starts, nodes = _lists(grid.GetCells())
        _cells.check_indices(nodes, len(points))
        keys = np.fromiter(map(grid.GetCellType, range(size)), int, size)
        keys += 2**8 * np.where(keys == model.VTK_POLYHEDRON, 0, np.diff(starts))
        keys += 2**40 * _cells.whole(on_cells.get("vtkDegrees", np.zeros((1, 3))) @ [1, 64, 4096])
        keys[_cells.whole(on_cells[GHOSTS][:, 0]) & _NO_DATA != 0] = 0
        for key in np.unique(keys[keys % 2**8 > model.VTK_POLY_VERTEX]):
            cells = np.flatnonzero(keys == key)
            groups.append(_group(grid, cells, _padded(starts, nodes, cells)))
    return Block(points, size, groups, on_points, on_cells, name, 0, is_structured)


def _group(grid: Any, cells: Array, nodes: Array) -> Group:
    kind = grid.GetCellType(cells[0])
    if kind == model.VTK_POLYHEDRON:
        faces = _padded(*_lists(grid.GetPolyhedronFaceLocations()), cells)
        is_new = np.diff(faces, prepend=-1) != 0
        rows = _padded(*_lists(grid.GetPolyhedronFaces()), faces[is_new])
        _cells.check_indices(rows, grid.GetNumberOfPoints())
        return Group(Polytopes(3, rows, cells[np.nonzero(is_new)[0]]))
    cell = grid.GetCell(cells[0])
    dimension, edges = cell.GetCellDimension(), cell.GetNumberOfEdges()
    if kind in (model.VTK_POLY_LINE, model.VTK_TRIANGLE_STRIP):
        rows = np.lib.stride_tricks.sliding_window_view(nodes, dimension + 1, axis=1)
        owners = np.repeat(cells, rows.shape[1])
        return Group(Polytopes(dimension, rows.reshape(-1, dimension + 1), owners))
    corners = [0, 2, edges, edges - cell.GetNumberOfFaces() + 2][dimension]  # By Euler's formula.
    if not dimension < corners <= nodes.shape[1] or (dimension == 3 and corners not in FACES):
        raise _cells.damaged(f"a cell of VTK's type {kind} has {nodes.shape[1]} nodes")
    is_zigzag = kind in (model.VTK_PIXEL, model.VTK_VOXEL)
    order = [0, 1, 3, 2, 4, 5, 7, 6][:corners] if is_zigzag else list(range(corners))
    outline = Polytopes.of(dimension, nodes[:, order], cells)
    if corners == nodes.shape[1] or dimension == 1:
        return Group(outline)
    return Group(outline, nodes, *_evaluated(cell, corners))


def _evaluated(cell: Any, corners: int) -> tuple[Array, Array]:
    """The weights and the simplices of a ``Group`` of such cells."""
    simplex, size = SIMPLICES[cell.GetCellDimension()], cell.GetNumberOfPoints()
    parts = np.arange(simplex.dimension + 1)
    if hasattr(cell, "GetRationalWeights"):
        cell.GetRationalWeights().Reset()  # Each cell has its own, which the field applies.
    if corners != len(parts) or size != len(simplex.nodes):
        cell.TriangulateLocalIds(0, ids := core.vtkIdList())
        parts = np.array([ids.GetId(i) for i in range(ids.GetNumberOfIds())])
    places = np.reshape(cell.GetParametricCoords(), (-1, 3))[
        parts.reshape(-1, simplex.dimension + 1)
    ]
    places = places if size > _MANY_NODES else simplex.nodes @ places
    rounded = places.reshape(-1, 3).round(9)
    _, first, simplices = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    weights = np.zeros((len(first), size))
    for place, row in zip(places.reshape(-1, 3)[first], weights, strict=True):
        cell.InterpolateFunctions(place, row)
    return weights * (np.abs(weights) > 1e-14), simplices.reshape(len(places), -1)
