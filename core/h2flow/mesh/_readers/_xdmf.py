"""XDMF's unstructured grids. Only an isolated process imports this.

VTK's wheels read only XDMF 2. meshio refuses the files of FEniCS, which hold several grids.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from attrs import evolve
from vtkmodules.util.numpy_support import numpy_to_vtk

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers import _cells, _files
from h2flow.mesh._readers._blocks import GHOSTS, Block, Choice, Series
from h2flow.mesh._readers._cells import damaged, whole
from h2flow.mesh._readers._vtk import block_of, grid_of

#: By XDMF's code of a cell: its names, VTK's type, and its nodes, or 0 if the file counts them.
_CELLS = {
    1: ("polyvertex", 2, 0), 2: ("polyline", 4, 0), 3: ("polygon", 7, 0), 4: ("triangle", 5, 3),
    5: ("quadrilateral", 9, 4), 6: ("tetrahedron", 10, 4), 7: ("pyramid", 14, 5),
    8: ("wedge", 13, 6), 9: ("hexahedron", 12, 8), 34: ("edge_3", 21, 3),
    35: ("quadrilateral_9 quad_9", 28, 9), 36: ("triangle_6 tri_6", 22, 6),
    37: ("quadrilateral_8 quad_8", 23, 8), 38: ("tetrahedron_10 tet_10", 24, 10),
    48: ("hexahedron_20 hex_20", 25, 20), 50: ("hexahedron_27 hex_27", 29, 27),
}  # fmt: skip
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
#: When a grid stands: its time, and its place in a series.
Step = tuple[float | None, int]


def series(path: Path, choose: Choice | None) -> Series:
    """The grids that hold the field, or for a mesh those of the first step of each series."""
    file = _File(path)
    tops = file.root.findall("Domain/Grid")
    grids = [(n, *found) for n, top in enumerate(tops) for found in file.grids(top, (None, 0))]
    if choose is None:
        first = [
            (n, grid) for n, grid, step in grids if not step[1] and file.parts(grid, "Topology")
        ]
        return [], lambda _: [file.block(grid, family, None) for family, grid in first]
    arrays = [array for _, grid, _ in grids for array in file.parts(grid, "Attribute")]
    names, flags = choose({array.get("Name", ""): _width(array) for array in arrays})
    steps: dict[Step, list[Element]] = {}
    for _, grid, step in grids:
        if {array.get("Name", "") for array in file.parts(grid, "Attribute")} >= set(names):
            steps.setdefault(step, []).append(grid)
    if not steps:
        raise InputError(f"{', '.join(names)} are on different grids.")
    times = [place if time is None else time for time, place in steps]
    return [] if list(steps) == [(None, 0)] else times, lambda index: [
        file.block(grid, 0, [*names, *flags, GHOSTS]) for grid in list(steps.values())[index]
    ]


def _width(array: Element) -> int:
    shape = [item.get("Dimensions", "").split() for item in array.findall("DataItem")]
    if len(shape) == 1 and len(shape[0]) == 2:
        return int(shape[0][1])
    kind = array.get("AttributeType") or array.get("Type") or "scalar"
    return {"scalar": 1, "vector": 3}.get(kind.lower(), 9)


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.root, self._document = path, _files.tree(path), Element("document")
        self._document.append(self.root)

    def grids(self, grid: Element, step: Step) -> Iterator[tuple[Element, Step]]:
        """The grids in this one that hold no others."""
        for time in grid.findall("Time[@Value]"):
            step = float(time.attrib["Value"]), step[1]
        if grid.find("Grid") is None:
            yield grid, step
        is_series = grid.get("CollectionType", "").lower() == "temporal"
        listed = [
            t for time in grid.findall("Time[@TimeType='List']") for t in self.arrays(time)[0]
        ]
        for place, child in enumerate(grid.findall("Grid")):
            own = float(listed[place]) if listed else None, place
            yield from self.grids(child, own if is_series else step)

    def _select(self, pointer: str) -> list[Element]:
        """The elements at an XPath or an XPointer. ElementTree knows only a part of XPath."""
        if found := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer.strip()):
            elements = [self._document]
            for place in map(int, found[1].split("/")[1:]):
                elements = [child for parent in elements for child in parent[place - 1 : place]]
            return elements
        pointer = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", pointer.strip())
        path, _, either = pointer.partition("[self::")
        elements = self._document.findall("./" + path.removeprefix("/"))
        return [e for e in elements if not either or e.tag in re.findall(r"\w+", either)]

    def parts(self, parent: Element, tag: str) -> list[Element]:
        """The children of this tag, be they written out, included or referred to."""
        parts = []
        for child in parent:
            is_include = child.tag.endswith("/XInclude}include") and not child.get("href")
            for part in self._select(child.get("xpointer", "")) if is_include else [child]:
                parts += self._followed(part) if part.tag == tag else []
        return parts

    def _followed(self, element: Element) -> list[Element]:
        if not (reference := element.get("Reference")):
            return [element]
        targets = self._select((element.text or "") if reference == "XML" else reference)
        return next((self._followed(each) for each in targets if each is not element), [])

    def block(self, grid: Element, family: int, names: list[str] | None) -> Block:
        """With these arrays, or else those on the cells. A missing part is the file's first."""
        topology, geometry = (
            [*self.parts(grid, tag), *self.root.findall(f".//{tag}/*/.."), None][0]
            for tag in ("Topology", "Geometry")
        )
        if topology is None or (names and geometry is None):
            raise damaged("the field's Grid lacks its Topology or its Geometry")
        types, sizes, nodes = self._topology(topology)
        if geometry is None:
            _cells.check_cells(count := nodes.max(initial=0))
            points = np.zeros((count + 1, 3))
        else:
            layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
            if layout not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
                raise InputError("the XDMF Geometry is not of type XY, XYZ, X_Y or X_Y_Z.")
            columns = zip(self.arrays(geometry), layout.split("_"), strict=True)
            points = np.hstack([values.reshape(-1, len(axes)) for values, axes in columns])
        data = grid_of(_cells.in_space(points), types, sizes, nodes)
        places = {
            "node": (data.GetPointData(), len(points)),
            "cell": (data.GetCellData(), len(types)),
        }
        for array in self.parts(grid, "Attribute"):
            name, centre = array.get("Name", ""), array.get("Center", "Node").lower()
            if (centre == "cell") if names is None else (name in names):
                if array.get("ItemType"):
                    raise InputError("the field is a checkpoint of dolfin. Use XDMFFile.write.")
                if centre not in places:
                    raise InputError("the field must lie on the nodes, or else on the cells.")
                (target, count), values = places[centre], self.arrays(array)[0]
                if names and values.size % count:
                    raise damaged(f"{name} does not have a value for each of {count} {centre}s")
                if count and not values.size % count:
                    target.AddArray(column := numpy_to_vtk(values.reshape(count, -1), True))
                    column.SetName(name)
        block = evolve(block_of(data), family=family)
        return evolve(block, points=np.zeros((0, 3))) if geometry is None else block

    def _topology(self, topology: Element) -> tuple[Array, Array, Array]:
        """The cells' types in VTK, their numbers of nodes, and the nodes."""
        name = topology.get("TopologyType") or topology.get("Type") or ""
        known = [cell for cell in _CELLS.values() if name.lower() in cell[0].split()]
        if not known and name.lower() != "mixed":
            raise InputError(f"a Topology of type {name[:60]!r} is not read. Save it as .vtu.")
        numbers, base = whole(self.arrays(topology)[0]), int(topology.get("BaseOffset", "0"))
        if known:
            _, kind, size = known[0]
            size = size or int(topology.get("NodesPerElement", {2: 1, 4: 2, 7: 3}[kind]))
            count = len(numbers.reshape(-1, size))
            return np.full(count, kind), np.full(count, size), numbers - base
        at, flat, cells, is_node = 0, numbers.tolist(), [], np.ones(len(numbers), dtype=bool)
        while at < len(flat):
            if flat[at] not in _CELLS:
                raise InputError(f"cells of XDMF's type {flat[at]} are not read. Save it as .vtu.")
            _, kind, size = _CELLS[flat[at]]
            is_node[at : (start := at + 1 + (not size))] = False
            cells.append((kind, size := size or max(flat[at + 1], 0)))
            at = start + size
        types, sizes = np.array(cells, dtype=int).reshape(-1, 2).T
        return types, sizes, numbers[is_node] - base

    def arrays(self, parent: Element) -> list[Array]:
        if not (items := self.parts(parent, "DataItem")):
            raise damaged(f"a {parent.tag} lacks a DataItem")
        return [self._numbers(item, f"the {parent.tag}") for item in items]

    def _numbers(self, item: Element, name: str) -> Array:
        if len(item) or item.get("Compression", "Raw").lower() != "raw":
            raise InputError(f"{name} is a slab, a function or compressed. Save it as an array.")
        file, dataset = _files.heavy_data(self.path, item)
        if file and dataset:
            import h5py

            try:
                with h5py.File(file, "r", locking=False) as store:
                    return np.asarray(store[dataset], dtype=float).ravel()
            except Exception as error:
                raise damaged(f"'{dataset}' cannot be read from {file.name}") from error
        shape = [int(length) for length in item.get("Dimensions", "").split()]
        if file:
            kind = (item.get("NumberType") or item.get("DataType", "Float")).lower()
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            dtype = order + _KINDS[kind] + ("1" if "char" in kind else item.get("Precision", "4"))
            values = np.fromfile(file, dtype, math.prod(shape), offset=int(item.get("Seek", "0")))
        else:
            values = _cells.Stream((item.text or "").encode(), name).rest
        if shape and math.prod(shape) != values.size:
            raise damaged(f"{name} does not have its stated Dimensions")
        return values.astype(float)
