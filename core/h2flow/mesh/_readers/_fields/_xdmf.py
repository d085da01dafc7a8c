"""A field in XDMF."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers._cells import damaged, whole
from h2flow.mesh._readers._fields._arrays import Wanted
from h2flow.mesh._readers._fields._piece import Piece
from h2flow.mesh._readers._fields._vtu import several_times
from h2flow.mesh._readers._xdmf import XdmfFile
from h2flow.mesh._readers._xml import count

#: By XDMF's code of a cell: its names, VTK's type, and its nodes, or 0 if the file counts them.
_CELLS = {
    1: ("polyvertex", 2, 0),
    2: ("polyline", 4, 0),
    3: ("polygon", 7, 0),
    4: ("triangle", 5, 3),
    5: ("quadrilateral", 9, 4),
    6: ("tetrahedron", 10, 4),
    7: ("pyramid", 14, 5),
    8: ("wedge", 13, 6),
    9: ("hexahedron", 12, 8),
    34: ("edge_3", 21, 3),
    35: ("quadrilateral_9 quad_9", 28, 9),
    36: ("triangle_6 tri_6", 22, 6),
    37: ("quadrilateral_8 quad_8", 23, 8),
    38: ("tetrahedron_10 tet_10", 24, 10),
}
_WIDTHS = {"scalar": 1, "vector": 3}  # For choosing among arrays that do not state their shape.
_OTHER = 9  # A tensor's, or any other width that no field here has.


def xdmf_pieces(path: Path, content: bytes, wanted: Wanted) -> list[Piece]:
    """A piece for each grid that holds the field."""
    file = XdmfFile(path, content)
    grids = {
        grid: {array.get("Name", ""): array for array in file.parts(grid, "Attribute")}
        for grid in file.root.iter("Grid")
    }
    names = wanted.among({n: _width(a) for arrays in grids.values() for n, a in arrays.items()})
    holding = {grid: arrays for grid, arrays in grids.items() if arrays.keys() >= set(names)}
    if not holding:
        raise InputError(f"{', '.join(names)} are on different grids.")
    if (times := max(_times(file.root, set(holding)), default=1)) > 1:
        raise several_times(times)
    pieces = [_piece(file, grid, [arrays[n] for n in names]) for grid, arrays in holding.items()]
    for piece in pieces:
        wanted.check_width(",".join(names), piece.values.shape[1])
    return pieces


def _width(array: Element) -> int:
    item = array.find("DataItem")
    shape = [] if item is None else item.get("Dimensions", "").split()
    if len(shape) == 2 and re.fullmatch("[0-9]{1,9}", shape[1]):
        return int(shape[1])
    kind = array.get("AttributeType") or array.get("Type") or "scalar"
    return _WIDTHS.get(kind.lower(), _OTHER)


def _times(root: Element, holding: set[Element]) -> Iterator[int]:
    """Counts of the times at which these grids stand: by their values, and in each series."""
    yield len({time.get("Value") for grid in holding for time in grid.findall("Time")})
    for series in root.iter("Grid"):
        if series.get("CollectionType", "").lower() == "temporal":
            yield sum(not holding.isdisjoint(step.iter("Grid")) for step in series.findall("Grid"))


def _piece(file: XdmfFile, grid: Element, arrays: list[Element]) -> Piece:
    centres = {array.get("Center", "Node").lower() for array in arrays}
    if any(array.get("ItemType") for array in arrays):
        raise InputError("the field is a checkpoint of dolfin. Write it with XDMFFile.write.")
    if centres not in ({"node"}, {"cell"}):
        raise InputError("the field must lie on the nodes, or else on the cells.")
    topology, geometry = (_part(file, grid, tag) for tag in ("Topology", "Geometry"))
    types, sizes, nodes = _topology(file, topology)
    points = file.geometry(geometry)
    rows = len(types) if centres == {"cell"} else len(points)
    columns = [file.arrays(array, 1)[0] for array in arrays]
    if not rows or any(column.size % rows for column in columns):
        raise damaged(f"the field does not have a value for each of {rows} {centres.pop()}s")
    values = np.hstack([column.reshape(rows, -1) for column in columns])
    return Piece(points, types, sizes, nodes, values, centres == {"cell"})


def _part(file: XdmfFile, grid: Element, tag: str) -> Element:
    """The grid's own part, or else the file's only one."""
    found = file.parts(grid, tag) or file.root.findall(f".//{tag}/DataItem/..")
    if len(found) != 1:
        raise damaged(f"the field's Grid lacks its {tag}")
    return found[0]


def _topology(file: XdmfFile, topology: Element) -> tuple[Array, Array, Array]:
    """The cells' types, sizes and nodes, as a ``Piece`` has them."""
    name = topology.get("TopologyType") or topology.get("Type") or ""
    known = [cell for cell in _CELLS.values() if name.lower() in cell[0].split()]
    if not known and name.lower() != "mixed":
        raise _unknown(repr(name[:60]))
    numbers, base = whole(file.arrays(topology, 1)[0]), count(topology, "BaseOffset", "0")
    if not known:
        types, sizes, nodes = _mixed(numbers.tolist())
        return types, sizes, nodes - base
    _, kind, size = known[0]
    size = size or count(topology, "NodesPerElement", "1") or 1
    cells = numbers.size // size
    return np.full(cells, kind), np.full(cells, size), numbers - base


def _mixed(numbers: list[int]) -> tuple[Array, Array, Array]:
    at, types, sizes, nodes = 0, [], [], []
    while at < len(numbers):
        if numbers[at] not in _CELLS:
            raise _unknown(str(numbers[at]))
        _, kind, size = _CELLS[numbers[at]]
        start = at + 1 + (not size)
        size = size or max([0, *numbers[at + 1 : start]])
        types.append(kind)
        sizes.append(size)
        nodes += numbers[start : start + size]
        at = start + size
    return np.array(types, int), np.array(sizes, int), np.array(nodes, int)


def _unknown(kind: str) -> InputError:
    return InputError(
        f"its Topology of type {kind} is not read. Save it as .vtu, in ParaView after "
        "the filter Append Datasets, or as CSV."
    )
