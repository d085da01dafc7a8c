"""Runs VTK's readers, and makes up for what they miss. Only an isolated process imports this."""

import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from attrs import evolve
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

from h2flow._runtime import InputError, decoded
from h2flow.mesh._blocks import Block, Group, Series
from h2flow.mesh._polytopes import Polytopes
from h2flow.mesh._readers import _files
from h2flow.mesh._readers._cells import HEAD, check_cells, check_indices, content_of, damaged
from h2flow.mesh._readers._plain import fluent_faces
from h2flow.mesh._readers._vtk_cells import block_of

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
    from h2flow.mesh._readers._fields._columns import axes_in, name_and_unit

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
    for report in re.split(r"(?m)^(?=ERROR|(?:Generic )?Warning)", decoded(_said(window))):
        if re.search("(?i)error|could not|unable|mismatch|unexpected", report):
            cause = re.sub(r"\w+ \(0x\w+\): ", "", report.partition("\n")[2]).strip()
            raise damaged(f"VTK cannot read {path.name} ({' '.join(cause.split())[:200]})")


def _said(window: Any) -> bytes:
    text = window.GetOutput()
    return text if isinstance(text, bytes) else text.encode()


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
