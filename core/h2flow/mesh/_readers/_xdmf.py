"""XDMF, whose files from FEniCS hold more grids than meshio accepts, and refer between them."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError
from h2flow._runtime._limits import MAX_CELLS
from h2flow.mesh._readers._cells import (
    OTHER_SOLIDS,
    Cells,
    Text,
    check_size,
    damaged,
    unsupported,
    whole,
)
from h2flow.mesh._readers._grids import Grid, Markers, joined, located, markers_among
from h2flow.mesh._readers._xml import companion, count, tree

#: XDMF's cells by name, and by their code in a mixed topology: corners, then nodes.
NAMES = {
    "polyvertex": 1,
    "polyline": 2,
    "polygon": 3,
    "triangle": 4,
    "tetrahedron": 6,
    "edge_3": 34,
    "triangle_6": 36,
    "tri_6": 36,
    "tetrahedron_10": 38,
    "tet_10": 38,
}
SHAPES = {
    1: (1, 1),
    2: (2, 2),
    3: (3, 3),
    4: (3, 3),
    6: (4, 4),
    34: (2, 3),
    36: (3, 6),
    38: (4, 10),
}
#: The cells that state their number of nodes, and what they are with another than that above.
_COUNTED = {1: "cells of several vertices", 2: "lines through several points", 3: "polygons"}
#: The layouts of a Geometry: how many arrays it has, and the coordinates in each.
_LAYOUTS = {"XY": (1, 2), "XYZ": (1, 3), "X_Y": (2, 1), "X_Y_Z": (3, 1)}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
_MAX_DEPTH = 20  # Of references and of collections: far more than any writer uses.
_MAX_NUMBERS = 11 * MAX_CELLS  # In one array. A cell of a mixed topology takes up to that many.


def read_xdmf(path: Path, content: bytes, least: int) -> Cells:
    """The first grid of cells, and the marked facets of every grid that lies on it."""
    file = XdmfFile(path, content)
    domains = file.root.findall("Domain")
    dimension = max([least, *(d for domain in domains for d in file.dimensions(domain))])
    grids = [grid for domain in domains for grid in file.grids(domain, dimension)]
    if not grids:
        raise InputError("the XDMF file has no Grid with a Topology.")
    main = next((grid for grid in grids if len(grid.simplices)), grids[0])
    found: list[Markers] = []
    for grid in grids:
        markers = grid.markers
        if markers and grid.points is not None and grid.points is not main.points:
            markers = _moved(grid, main)
        found += _apart(markers, found)
    return evolve(main, markers=found).cells()


def _moved(grid: Grid, main: Grid) -> list[Markers]:
    """The grid's markers on the main grid's points. Those of another mesh are left out."""
    if main.points is None or grid.points is None or np.array_equal(grid.points, main.points):
        return grid.markers
    facets = located(
        Cells(main.points, main.simplices), grid.points, (m.facets for m in grid.markers)
    )
    return [evolve(m, facets=new) for m, new in zip(grid.markers, facets or (), strict=False)]


def _apart(new: list[Markers], earlier: list[Markers]) -> list[Markers]:
    """A grid's markers. dolfin calls every array f, so a name that is taken becomes f2, f3..."""

    def is_repeat(markers: Markers, other: Markers) -> bool:
        pairs = (markers.facets, other.facets), (markers.tags, other.tags)
        return markers.name == other.name and all(np.array_equal(*pair) for pair in pairs)

    taken = {markers.name for markers in earlier}
    kept = []
    for markers in new:
        names = (markers.name, *(f"{markers.name}{i + 2}" for i in range(len(taken))))
        if not any(is_repeat(markers, other) for other in earlier):
            kept.append(evolve(markers, name=next(name for name in names if name not in taken)))
    return kept


def xdmf_companions(path: Path, content: bytes) -> list[Path]:
    items = (item for item in tree(content).iter("DataItem") if not item.get("Reference"))
    files = sorted({_source(path, item)[0] for item in items if _format(item) in ("HDF", "BINARY")})
    for file in files:
        check_size(file)
    return files


def _format(item: Element) -> str:
    return item.get("Format", "XML").upper()


def _source(path: Path, item: Element) -> tuple[Path, str]:
    """The file that holds an item's numbers, and its dataset if that is HDF5."""
    text = (item.text or "").strip()
    name, _, dataset = text.rpartition(":") if _format(item) == "HDF" else (text, "", "")
    return companion(path, name), dataset


class XdmfFile:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.root = path, tree(content)
        self._document = Element("document")
        self._document.append(self.root)
        self._points: dict[Element, Array] = {}
        self._topologies: dict[Element, tuple[Array, Array]] = {}

    def dimensions(self, parent: Element, depth: int = 0) -> Iterator[int]:
        """The highest dimension of the cells of each grid in an element."""
        for child in _children(parent, depth):
            yield from self.dimensions(child, depth + 1)
            for found in self.parts(child, "Topology")[:1] if child.find("Grid") is None else ():
                yield int(self._topology(found)[0].max(initial=1)) - 1

    def grids(self, parent: Element, dimension: int, depth: int = 0) -> Iterator[Grid]:
        """The grids in an element. Pieces are joined."""
        for child in _children(parent, depth):
            if child.find("Grid") is None:
                for found in self.parts(child, "Topology")[:1]:
                    yield self._grid(child, found, dimension)
                continue
            inner = list(self.grids(child, dimension, depth + 1))
            yield from [joined(inner)] if sum(len(g.simplices) > 0 for g in inner) > 1 else inner

    def _grid(self, element: Element, topology: Element, dimension: int) -> Grid:
        corners, nodes = self._topology(topology)
        geometries = self.parts(element, "Geometry") or self.root.findall(".//Geometry/*/..")
        points = self.geometry(geometries[0]) if geometries else None
        grid = Grid(points, nodes[corners == dimension + 1, : dimension + 1])
        if (is_facet := corners == dimension).any():
            on_cells = [a for a in self.parts(element, "Attribute") if a.get("Center") == "Cell"]
            arrays = {a.get("Name", ""): self.arrays(a, 1)[0] for a in on_cells}
            arrays = {k: v[is_facet] for k, v in arrays.items() if v.size == corners.size}
            grid.markers = markers_among(nodes[is_facet, :dimension], arrays)
        grid.check()
        return grid

    def _select(self, pointer: str) -> list[Element]:
        """The elements at an XPath or an XPointer. ElementTree knows only a part of XPath."""
        pointer = pointer.strip()
        if found := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
            elements = [self._document]
            for place in map(int, found[1].split("/")[1:]):
                elements = [child for parent in elements for child in parent[place - 1 : place]]
            return elements
        pointer = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", pointer)
        path, _, either = pointer.partition("[self::")
        try:
            elements = self._document.findall("./" + path.removeprefix("/"))
        except (SyntaxError, KeyError, TypeError) as error:
            raise InputError(f"the XDMF reference {pointer[:100]!r} is not understood.") from error
        return [e for e in elements if not either or e.tag in re.findall(r"\w+", either)]

    def parts(self, parent: Element, tag: str) -> list[Element]:
        """The children of this tag, be they written out, included or referred to."""
        parts = []
        for child in parent:
            is_include = child.tag == _INCLUDE and not child.get("href")
            for part in self._select(child.get("xpointer", "")) if is_include else [child]:
                parts += self._followed(part) if part.tag == tag else []
        return parts

    def _followed(self, element: Element) -> list[Element]:
        for _ in range(_MAX_DEPTH):
            reference = element.get("Reference")
            if not reference:
                return [element]
            targets = self._select((element.text or "") if reference == "XML" else reference)
            targets = [target for target in targets if target is not element]
            if not targets:
                return []
            element = targets[0]
        raise damaged("the references go round in a circle")

    def geometry(self, geometry: Element) -> Array:
        if geometry not in self._points:
            layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
            if layout not in _LAYOUTS:
                raise InputError(f"the XDMF Geometry is not of type {' or '.join(_LAYOUTS)}.")
            arrays, width = _LAYOUTS[layout]
            columns = [_rows(values, width) for values in self.arrays(geometry, arrays)]
            if len({len(column) for column in columns}) > 1:
                raise damaged("the Geometry's coordinates differ in number")
            self._points[geometry] = np.hstack(columns)
        return self._points[geometry]

    def _topology(self, topology: Element) -> tuple[Array, Array]:
        """Each cell's number of corners, and those corners, repeated to make four."""
        if topology not in self._topologies:
            self._topologies[topology] = self._read_topology(topology)
        return self._topologies[topology]

    def _read_topology(self, topology: Element) -> tuple[Array, Array]:
        name = topology.get("TopologyType") or topology.get("Type") or ""
        if name.lower() != "mixed" and name.lower() not in NAMES:
            raise _refusal(name)
        numbers, base = whole(self.arrays(topology, 1)[0]), count(topology, "BaseOffset", "0")
        if name.lower() == "mixed":
            sizes, nodes = _mixed(numbers)
            return sizes, nodes - base
        code = NAMES[name.lower()]
        corners, width = SHAPES[code]
        if code in _COUNTED and count(topology, "NodesPerElement", str(width)) != width:
            raise unsupported(_COUNTED[code])
        nodes = _rows(numbers, width) - base
        return np.full(len(nodes), corners), nodes[:, np.arange(4) % corners]

    def arrays(self, parent: Element, number: int) -> list[Array]:
        items = self.parts(parent, "DataItem")[:number]
        if len(items) < number:
            raise damaged(f"a {parent.tag} lacks a DataItem")
        return [self._numbers(item, f"the {parent.tag}") for item in items]

    def _numbers(self, item: Element, name: str) -> Array:
        if _format(item) not in ("XML", "HDF", "BINARY") or len(item):
            raise InputError(
                f"{name} is not a plain array in HDF5, a binary file or the XML itself. "
                "XDMF's slabs and functions are not read."
            )
        if _format(item) == "HDF":
            return _dataset(*_source(self.path, item))
        shape = Text(item.get("Dimensions", ""), "Dimensions").rest().tolist()
        if _format(item) == "BINARY":
            return _binary(_source(self.path, item)[0], item, math.prod(shape))
        text = Text(item.text or "", name)
        if shape and math.prod(shape) != text.left:
            raise damaged(f"{name} does not have its stated Dimensions")
        return text.take("d", text.left)


def _children(parent: Element, depth: int) -> list[Element]:
    """The grids directly in an element. A series gives its first time."""
    if depth > _MAX_DEPTH:
        raise damaged("the grids are nested too deeply")
    is_series = parent.get("CollectionType", "").lower() == "temporal"
    return parent.findall("Grid")[: 1 if is_series else None]


def _dataset(file: Path, name: str) -> Array:
    import h5py

    check_size(file)
    try:
        with h5py.File(file, "r") as store:
            dataset = store[name]
            fits = dataset.size <= _MAX_NUMBERS and dataset.dtype.kind in "iuf"
            values = np.asarray(dataset, dtype=float).ravel() if fits else None
    except Exception as error:
        raise damaged(f"'{name}' cannot be read from {file.name}") from error
    if values is None:
        raise InputError(f"'{name}' in {file.name} is not numbers for up to {MAX_CELLS} cells.")
    return values


def _binary(file: Path, item: Element, size: int) -> Array:
    check_size(file)
    kind = (item.get("NumberType") or item.get("DataType", "Float")).lower()
    width, skipped = (
        1 if "char" in kind else count(item, "Precision", "4"),
        count(item, "Seek", "0"),
    )
    is_known = kind in _NUMBER_TYPES and width in ((4, 8) if kind == "float" else (1, 2, 4, 8))
    if not is_known or item.get("Compression", "Raw").lower() != "raw":
        raise InputError(f"{file.name} is compressed, or its type of number is unknown.")
    if not 0 <= size <= _MAX_NUMBERS or skipped + size * width > file.stat().st_size:
        raise damaged(f"{file.name} does not have its stated Dimensions")
    order = ">" if item.get("Endian", "").lower() == "big" else "<"
    values = np.fromfile(file, f"{order}{_NUMBER_TYPES[kind]}{width}", size, offset=skipped)
    with np.errstate(invalid="ignore"):
        return values.astype(float)


def _rows(values: Array, width: int) -> Array:
    if values.size % width:
        raise damaged("an array ends in the middle of a row")
    return values.reshape(-1, width)


def _refusal(name: str) -> InputError:
    if re.search("tet|hex|wedge|pyramid|polyhedron", name.lower()):
        return unsupported(OTHER_SOLIDS)
    return unsupported("quadrilaterals" if "quad" in name.lower() else f"cells of type '{name}'")


def _mixed(numbers: Array) -> tuple[Array, Array]:
    flat, at, sizes, starts = numbers.tolist(), 0, [], []
    while at < len(flat):
        code = flat[at]
        if code not in SHAPES:
            raise _refusal("quad" if code in (5, 35, 37) else "hex" if code > 5 else str(code))
        corners, width = SHAPES[code]
        if code in _COUNTED and flat[at + 1 : at + 2] != [width]:
            raise unsupported(_COUNTED[code])
        at += 1 + (code in _COUNTED) + width
        sizes.append(corners)
        starts.append([at - width + i % corners for i in range(4)])
    if at != len(flat):
        raise damaged("the Topology ends in the middle of a cell")
    return np.array(sizes), numbers[np.array(starts, dtype=int).reshape(-1, 4)]
