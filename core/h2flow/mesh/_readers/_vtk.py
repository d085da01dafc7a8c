"""Runs VTK's readers, makes up for what they miss, and gives their grids as NumPy's arrays.

Only an isolated process imports this.
"""

import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from attrs import evolve
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from h2flow._runtime import Array, InputError, decoded
from h2flow.mesh._readers import _files
from h2flow.mesh._readers._blocks import GHOSTS, IDENTITIES, WEIGHTS, Block, Group, Series
from h2flow.mesh._readers._cells import (
    HEAD,
    check_cells,
    check_indices,
    content_of,
    damaged,
    in_space,
    whole,
)
from h2flow.mesh._readers._names import axes_in, name_and_unit
from h2flow.mesh._readers._plain import fluent_faces
from h2flow.mesh._readers._polytopes import FACES, Polytopes
from h2flow.mesh._simplex import SIMPLICES

_ALL = [f"SetReadAll{kind}" for kind in ("Scalars", "Vectors", "Normals", "Fields")]
#: For each format the module, the reader, and what to turn on before it looks into the file.
_READERS = {
    "VTK": ("XML", "XMLGenericDataObject"),
    "legacy VTK": ("Legacy", "GenericDataObject", *_ALL),
    "VTKHDF": ("HDF", "HDF"),
    "CGNS": ("CGNSReader", "CGNS", "SetLoadBndPatch"),
    "Exodus": ("IOSS", "IOSS"),
    "Fluent": ("Geometry", "FLUENT"),
    "Fluent CFF": ("FLUENTCFF", "FLUENTCFF"),
    "EnSight": ("EnSight", "GenericEnSight"),
    "Nek5000": ("Parallel", "Nek5000"),
    "Tecplot": ("Geometry", "Tecplot"),
    "OpenFOAM": ("Parallel", "POpenFOAM"),
}

_NO_DATA = 1 | 8 | 32  # The marks of a cell that another piece owns, or that is refined or hidden.
_MANY_NODES = 36  # A cell with more has enough of them to be linear in between.


def series(path: Path, is_field: bool) -> Series:
    """The times of a list, or else those that its files hold themselves."""
    steps = _files.listing(path)
    always = steps.pop(None, []) if len(steps) > 1 else []

    def parts(step: float | None) -> list[tuple[str, Series]]:
        listed = [(name, at, _files.format_of(at)) for name, at in [*always, *steps[step]]]
        return [(name, _open(at, form, is_field)) for name, at, form in listed if form != "list"]

    def read(opened: list[tuple[str, Series]], index: int) -> list[Block]:
        return [evolve(b, name=b.name or name) for name, (_, at) in opened for b in at(index)]

    if None not in steps:
        return [t for t in steps if t is not None], lambda i: read(parts(list(steps)[i]), 0)
    opened = parts(None)
    return opened[0][1][0] if opened else [], lambda index: read(opened, index)


def _open(path: Path, form: str | None, is_field: bool) -> Series:
    if form is None or form not in _READERS:
        raise InputError(f"it lists {path.name}, which is in none of VTK's formats.")
    module, name, *options = _READERS[form]
    reader = getattr(import_module(f"vtkmodules.vtkIO{module}"), f"vtk{name}Reader")()
    core.vtkSMPTools.Initialize(1)  # Each thread would reserve memory.
    for option in options:
        getattr(reader, option)(True)
    if form == "Tecplot":
        return _tecplot(reader, path)
    if form == "VTK" and re.search(rb"\sTimeValues=", content_of(path, HEAD)):
        return _steps(reader, path)
    file = _prepared(reader, path, form, is_field)
    (reader.SetCaseFileName if form == "EnSight" else reader.SetFileName)(str(file))
    _checked(reader.UpdateInformation, path)
    if form == "OpenFOAM" and not is_field:
        reader.DisableAllCellArrays()
        reader.EnableAllPatchArrays()
    if form in ("CGNS", "Nek5000"):
        reader.EnableAllPointArrays()
    if form == "CGNS":
        reader.EnableAllCellArrays()
    if form == "Exodus":
        reader.SetApplyDisplacements(False)
        reader.GetSideSetSelection().EnableAllArrays()
    times = list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())
    times = [] if times == [0] else times  # Several readers say that of a file with no time.

    def read(index: int) -> list[Block]:
        # Tools such as snappyHexMesh leave the finished mesh in the last time.
        index = -1 if form == "OpenFOAM" and not is_field else index
        _checked(lambda: reader.UpdateTimeStep(times[index]) if times else reader.Update(), path)
        blocks = [block_of(grid, name) for name, grid in _leaves(reader.GetOutputDataObject(0))]
        return _fluent_zones(file, blocks) if form == "Fluent" and blocks else blocks

    return times, read


def _prepared(reader: Any, path: Path, form: str, is_field: bool) -> Path:
    """The file to give to the reader. What that would misread in silence is refused."""
    match form:
        case "OpenFOAM":
            case, times = _files.foam_case(path)
            reader.SetCaseType(int(times[max(times)][0].parent == case))
            reader.SetSkipZeroTime(max(times) > 0)  # That is the solver's input, and no result.
            reader.SetCreateCellToPoint(False)
            if hasattr(reader, "SetSequentialProcessing"):  # Since VTK 9.5.
                reader.SetSequentialProcessing(True)
            return case / "case.foam"  # It need not exist.
        case "Fluent" | "Fluent CFF":
            for file in _files.files_of(path, is_field) if form == "Fluent" else ():
                if not content_of(file).rstrip().endswith(b")"):
                    raise damaged(f"{file.name} ends inside a section")
            return path.with_name(re.sub(r"dat(?=(\.h5)?$)", "cas", path.name))
        case "Nek5000":
            for file in _files.files_of(path, is_field)[1:]:
                _check_nek(file)
        case "Exodus" if is_field and b"by meshio" in content_of(path, 16 * HEAD):
            raise InputError("meshio wrote it, and VTK would read zeros. Save it as .vtu.")
        case "VTK" | "legacy VTK":
            head = content_of(path, HEAD)
            for count in re.findall(rb"NumberOf(?:Points|Cells)=.(\d{1,30})", head):
                check_cells(int(count))
            with path.open("rb") as stream:
                if stream.read(2) != head[:2]:  # VTK takes no byte-order mark.
                    return _copy(reader, path, content_of(path))
    return path


def _copy(reader: Any, path: Path, content: bytes) -> Path:
    """A file that lasts as long as the reader."""
    reader.scratch = TemporaryDirectory()
    (file := Path(reader.scratch.name, path.name)).write_bytes(content)
    return file


def _steps(reader: Any, path: Path) -> Series:
    """The times inside one XML file. VTK mixes up their arrays, so it gets one time's alone."""
    xml, mark, appended = content_of(path).partition(b"<AppendedData")
    before, stated, after = re.split(rb"""\sTimeValues=["']([^"']*).""", xml, maxsplit=1)

    def read(index: int) -> list[Block]:
        def kept(array: re.Match[bytes]) -> bytes:
            return array[1] + array[3] if b"%d" % index in array[2].split() else b""

        form = rb"""(?s)(<DataArray[^>]*)\sTimeStep=["']([^"']*).([^>]*/>|.*?</DataArray>)"""
        content = before + re.sub(form, kept, after) + mark + appended
        return _open(_copy(reader, path, content), "VTK", True)[1](0)

    return [float(time) for time in stated.split()], read


def _check_nek(file: Path) -> None:
    _, width, *shape, count, total, _, _, _, _, held = content_of(file, 132).split()[:12]
    if count != total:
        raise InputError("each time is in several files. Have Nek5000 write one.")
    nx, ny, nz = map(int, shape)
    arrays = sum(held.count(mark) * (3 - (nz == 1) if mark in b"XU" else 1) for mark in b"XUPT")
    if file.stat().st_size < 136 + int(count) * (4 + arrays * nx * ny * nz * int(width)):
        raise damaged(f"{file.name} ends early")


def _tecplot(reader: Any, path: Path) -> Series:
    """VTK gets plain names, since it takes a variable I for x, and misses x [mm]."""
    text, name = decoded(content_of(path)), r'"[^"]*"|(?!ZONE\b|\w*AUXDATA)[^\s,"=]++(?!\s*=)'
    found = re.search(rf"(?i)VARIABLES\s*=((?:[\s,]*(?:{name}))+)", text)
    names = [each.strip('"') for each in re.findall(name, found[1])] if found else []
    axes = axes_in([re.sub(r"(?i)^([xyz])/\w+$", r"\1", each) for each in names])
    if not (found and axes):
        raise InputError("its VARIABLES do not name x and y.")
    plain = ["xyz"[axes.index(i)] if i in axes else f"Q{i}" for i in range(len(names))]
    zones = re.split(r"(?im)^\s*ZONE\b", text)[1:]
    if re.search(r"(?i)VARSHARELIST|SHAREZONE|PASSIVEVAR|FEPOLY", text):
        raise InputError("its zones share data or have polygons, which VTK does not read.")
    # It also stumbles over quoted text that is not ASCII.
    text = "\nZONE".join([f"VARIABLES = {', '.join(plain)}", *zones])
    text = re.sub(r'"[^"]*"', lambda quoted: re.sub(r"[^ -~]", "_", quoted[0]), text)
    reader.SetFileName(str(_copy(reader, path, text.encode())))
    _checked(reader.Update, path)
    grids, steps = list(_leaves(reader.GetOutputDataObject(0))), dict[float, list[Block]]()
    if len(grids) != len(zones):
        raise damaged("VTK cannot read all its zones")
    for zone, (_, grid) in zip(zones, grids, strict=True):
        on_cells = grid.GetCellData().GetNumberOfArrays()
        stated = re.search(r"(?i)\b(?:E|ELEMENTS)\s*=\s*(\d+)", zone)
        cells, corners = (int(stated[1]), grid.GetMaxCellSize()) if stated else (0, 0)
        needed = (len(names) - on_cells) * grid.GetNumberOfPoints() + corners * cells
        needed += on_cells * grid.GetNumberOfCells()
        numbers = re.split(r"(?m)^(?=\s*[-+.\d])", zone, maxsplit=1)[-1].replace(",", " ").split()
        if len(numbers) < needed or grid.GetNumberOfCells() < cells:
            raise damaged("a zone ends early")
        for data in (grid.GetPointData(), grid.GetCellData()):
            for array in map(data.GetArray, range(data.GetNumberOfArrays())):
                array.SetName(names[plain.index(array.GetName())])
        time = re.search(r"(?i)SOLUTIONTIME\s*=\s*([-+.\de]+)", zone)
        units = tuple(name_and_unit(names[axis])[1] for axis in axes)
        title = re.search(r'(?i)\bT\s*=\s*"([^"]*)"', zone)
        block = evolve(block_of(grid, title[1].strip() if title else ""), units=units)
        steps.setdefault(float(time[1]) if time else 0.0, []).append(block)
    return list(steps) if any(steps) else [], lambda index: list(steps.values())[index]


def _checked(action: Callable[[], object], path: Path) -> None:
    """VTK's readers do not raise: they report a fault, and go on with what they have."""
    core.vtkOutputWindow.SetInstance(window := core.vtkStringOutputWindow())
    action()
    said = decoded(text if isinstance(text := window.GetOutput(), bytes) else text.encode())
    for report in re.split(r"(?m)^(?=ERROR|(?:Generic )?Warning)", said):
        if re.search("(?i)error|could not|unable|mismatch|unexpected", report):
            cause = re.sub(r"\w+ \(0x\w+\): ", "", report.partition("\n")[2]).strip()
            raise damaged(f"VTK cannot read {path.name} ({' '.join(cause.split())[:200]})")


def _leaves(data: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(data, model.vtkDataSet):
        yield from [(name, data)] if data.GetNumberOfPoints() else []
    elif isinstance(data, model.vtkDataObjectTree):
        walk = data.NewTreeIterator()
        walk.VisitOnlyLeavesOff()
        walk.TraverseSubTreeOff()
        walk.InitTraversal()
        while not walk.IsDoneWithTraversal():
            own = walk.GetCurrentMetaData().Get(model.vtkCompositeDataSet.NAME())
            yield from _leaves(walk.GetCurrentDataObject(), (own or name).strip())
            walk.GoToNextItem()
    elif data is not None:
        raise InputError(f"it holds a {data.GetClassName()}. Save it as .vtu in ParaView.")


def _fluent_zones(path: Path, blocks: list[Block]) -> list[Block]:
    """The fluid's blocks, which hold all the points, and one for each boundary."""
    content = path.read_bytes()
    zones = re.findall(r"\((?:39|45)\s*\((\d+)\s+(\S+)\s+([^\s()]+)", decoded(content))
    others = {":".join(pair) for _, k, n in zones if k != "fluid" for pair in ((k, n), (n, k))}
    blocks = [block for block in blocks if block.name not in others]
    names, first = {int(number): name for number, _, name in zones}, blocks[0]
    for zone, rows in fluent_faces(content):
        faces = Polytopes.of(first.dimension - 1, check_indices(rows, len(first.points)))
        blocks.append(
            Block(first.points, len(rows), [Group(faces)], {}, {}, names.get(zone, str(zone)))
        )
    return blocks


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
    return check_indices(starts, len(entries) + 1), entries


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
    check_cells(max(grid.GetNumberOfPoints(), size := grid.GetNumberOfCells()))
    is_structured = not isinstance(grid, model.vtkUnstructuredGrid | model.vtkPolyData)
    on_points = _arrays(grid.GetPointData(), grid.GetNumberOfPoints())
    on_cells = _arrays(grid.GetCellData(), size)
    if not isinstance(grid, model.vtkUnstructuredGrid):
        append = vtkAppendFilter()
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.AddInputData(grid)
        append.Update()
        grid = append.GetOutput()
    points, groups = in_space(vtk_to_numpy(grid.GetPoints().GetData())), []
    if size:
        starts, nodes = _lists(grid.GetCells())
        check_indices(nodes, len(points))
        keys = np.fromiter(map(grid.GetCellType, range(size)), int, size)
        keys += 2**8 * np.where(keys == model.VTK_POLYHEDRON, 0, np.diff(starts))
        keys += 2**40 * whole(on_cells.get("vtkDegrees", np.zeros((1, 3))) @ [1, 64, 4096])
        keys[whole(on_cells[GHOSTS][:, 0]) & _NO_DATA != 0] = 0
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
        check_indices(rows, grid.GetNumberOfPoints())
        return Group(Polytopes(3, rows, cells[np.nonzero(is_new)[0]]))
    cell = grid.GetCell(cells[0])
    dimension, edges = cell.GetCellDimension(), cell.GetNumberOfEdges()
    if kind in (model.VTK_POLY_LINE, model.VTK_TRIANGLE_STRIP):
        rows = np.lib.stride_tricks.sliding_window_view(nodes, dimension + 1, axis=1)
        owners = np.repeat(cells, rows.shape[1])
        return Group(Polytopes(dimension, rows.reshape(-1, dimension + 1), owners))
    corners = [0, 2, edges, edges - cell.GetNumberOfFaces() + 2][dimension]  # By Euler's formula.
    if not dimension < corners <= nodes.shape[1] or (dimension == 3 and corners not in FACES):
        raise damaged(f"a cell of VTK's type {kind} has {nodes.shape[1]} nodes")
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
    own = np.reshape(cell.GetParametricCoords(), (-1, 3))
    places = own[parts.reshape(-1, simplex.dimension + 1)]
    places = places if size > _MANY_NODES else simplex.nodes @ places
    rounded = places.reshape(-1, 3).round(9)
    _, first, simplices = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    weights = np.zeros((len(first), size))
    for place, row in zip(places.reshape(-1, 3)[first], weights, strict=True):
        cell.InterpolateFunctions(place, row)
    return weights * (np.abs(weights) > 1e-14), simplices.reshape(len(places), -1)
