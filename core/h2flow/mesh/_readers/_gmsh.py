"""gmsh's formats 2.2 and 4.1, text and binary.

meshio fails on files saved with ``Mesh.SaveAll``, and trusts the counts that a file announces.
"""

import re
from collections.abc import Iterator

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers._cells import (
    OTHER_SOLIDS,
    Binary,
    Cells,
    Stream,
    Text,
    check_cells,
    damaged,
    unsupported,
    whole,
)

#: The number of nodes by element type. The corners always come first.
LINES = {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}
TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
TETRAHEDRA = {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}
NODES = {15: 1} | LINES | TRIANGLES | TETRAHEDRA
SIMPLICES = {1: LINES, 2: TRIANGLES, 3: TETRAHEDRA}  # By dimension.
QUADRILATERALS = {3, 10, 16, 36, 37, 38}
SOLIDS = {5, 6, 7, 12, 13, 14, 17, 18, 19, 92, 93}

#: Elements of one type: that type, their nodes, and each one's physical group (or 0) and entity.
Block = tuple[int, Array, Array, Array]


@frozen
class _File:
    sections: dict[str, bytes]
    #: The byte order, or nothing for text.
    order: str
    size: int

    def stream(self, name: str, *, counted: bool = False) -> tuple[Stream, int]:
        """A section's numbers. In format 2 they follow a count, which is always text."""
        if name not in self.sections:
            raise damaged(f"there is no ${name} section")
        content, count = self.sections[name], 0
        if counted:
            line, content = [*re.split(rb"\r\n?|\n", content, maxsplit=1), b""][:2]
            count = Text(line, f"${name}").one("i")
            check_cells(count)
        if self.order:
            return Binary(content, f"${name}", self.order, self.size), count
        return Text(content, f"${name}"), count


def read_gmsh(content: bytes, least: int) -> Cells:
    sections = _sections(content)
    header = re.match(
        rb"\s*(\d)(?:\.(\d))?\s+([01])\s+([48])[ \t]*\r?\n?(.{4})?",
        sections.get("MeshFormat", b""),
        re.S,
    )
    if header is None:
        raise damaged("$MeshFormat cannot be read")
    version = int(header[1]), int(header[2] or 0)
    if version[0] != 2 and version != (4, 1):
        raise InputError("gmsh format {}.{} is not read. Save it in format 4.1.".format(*version))
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned. Save it from gmsh in one piece.")
    order = "" if header[3] == b"0" else ">" if header[5] == b"\0\0\0\1" else "<"
    file = _File(sections, order, int(header[4]))
    tags, points = _nodes_2(file) if version[0] == 2 else _nodes_4(file)
    blocks = list(_elements_2(file) if version[0] == 2 else _elements_4(file))
    dimension = 3 if any(kind in TETRAHEDRA for kind, *_ in blocks) else least
    names = _names(sections.get("PhysicalNames", b""), dimension - 1)
    return _cells(tags, points, blocks, names, dimension)


def _sections(content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"\$(\w{1,64})[ \t]*(?:\r\n?|\n)"), 0
    while found := opening.search(content, position):
        name, end = found[1].decode(), content.find(b"$End" + found[1], found.end())
        if end < 0:
            raise damaged(f"${name} has no end")
        if name in sections and name in ("Nodes", "ParametricNodes", "Elements"):
            raise InputError(f"the file has more than one ${name} section. Save one mesh in it.")
        sections[name], position = content[found.end() : end], end + 4
    return sections


def _names(section: bytes, dimension: int) -> dict[int, str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("latin-1")
    row_form = str(dimension) + r'\s+(\d{1,10})\s+"(.*)"'
    rows = (re.fullmatch(row_form, line.strip()) for line in text.splitlines())
    return {int(row[1]): row[2].strip() for row in rows if row}


def _width(kind: int) -> int:
    if kind in NODES:
        return NODES[kind]
    if kind in QUADRILATERALS:
        raise unsupported("quadrilaterals")
    raise unsupported(OTHER_SOLIDS if kind in SOLIDS else f"elements of gmsh's type {kind}")


def _finish(stream: Stream) -> None:
    if isinstance(stream, Text) and stream.left:
        raise damaged(f"{stream.name} holds more than it announces")


def _nodes_2(file: _File) -> tuple[Array, Array]:
    if "Nodes" not in file.sections and "ParametricNodes" in file.sections:
        return _parametric_nodes_2(file)
    stream, count = file.stream("Nodes", counted=True)
    if isinstance(stream, Binary):
        record = np.dtype([("tag", stream.types["i"]), ("at", stream.types["d"], 3)])
        rows = stream.records(record, count)
        return rows["tag"].astype(np.int64), rows["at"]
    rows = stream.take("d", 4 * count).reshape(-1, 4)
    _finish(stream)
    return whole(rows[:, 0]), rows[:, 1:]


def _parametric_nodes_2(file: _File) -> tuple[Array, Array]:
    """Each node is followed by its entity, and by its place on that if it is a curve or surface."""
    stream, count = file.stream("ParametricNodes", counted=True)
    tags, points = [], []
    for _ in range(count):
        tags.append(stream.one("i"))
        points.append(stream.take("d", 3))
        dimension, _ = stream.take("i", 2).tolist()
        if not 0 <= dimension <= 3:
            raise damaged(f"$ParametricNodes has an entity of dimension {dimension}")
        stream.take("d", dimension % 3)
    _finish(stream)
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _elements_2(file: _File) -> Iterator[Block]:
    stream, count = file.stream("Elements", counted=True)
    numbers = stream.rest().tolist()
    rows: dict[int, list[list[int]]] = {}
    at = run = kind = tags = 0
    for _ in range(count):
        if at + 3 > len(numbers):
            raise damaged("$Elements ends early")
        if not file.order:
            kind, tags = numbers[at + 1 : at + 3]
            at += 2
        elif run == 0:
            kind, run, tags = numbers[at : at + 3]
            at += 3
        nodes, run = at + 1 + tags, run - 1
        end = nodes + _width(kind)
        if tags < 0 or end > len(numbers):
            raise damaged("$Elements ends early")
        rows.setdefault(kind, []).append([*numbers[at + 1 : nodes], 0, 0][:2] + numbers[nodes:end])
        at = end
    if at != len(numbers):
        raise damaged("$Elements holds more than it announces")
    for kind, table in rows.items():
        array = np.array(table)
        yield kind, array[:, 2:], array[:, 0], array[:, 1]


def _nodes_4(file: _File) -> tuple[Array, Array]:
    stream, _ = file.stream("Nodes")
    blocks, total, _, _ = stream.take("z", 4).tolist()
    check_cells(total)
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = stream.take("i", 3).tolist()
        count = stream.one("z")
        if not 0 <= dimension <= 3:
            raise damaged(f"$Nodes has an entity of dimension {dimension}")
        width = 3 + dimension * bool(parametric)
        tags.append(stream.take("z", count))
        points.append(stream.take("d", width * count).reshape(-1, width)[:, :3])
    _finish(stream)
    return np.concatenate(tags), np.vstack(points)


def _groups_4(file: _File) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each curve and surface, by its dimension and its number."""
    if "Entities" not in file.sections:
        return {}
    stream, _ = file.stream("Entities")
    points, curves, surfaces, _ = stream.take("z", 4).tolist()
    for _ in range(points):
        stream.one("i")
        stream.take("d", 3)
        stream.take("i", stream.one("z"))
    groups = {}
    for index in range(curves + surfaces):
        entity = 1 + (index >= curves), stream.one("i")
        stream.take("d", 6)
        groups[entity] = sorted(set(np.abs(stream.take("i", stream.one("z"))).tolist()))
        stream.take("i", stream.one("z"))
    return groups


def _elements_4(file: _File) -> Iterator[Block]:
    groups = _groups_4(file)
    stream, _ = file.stream("Elements")
    blocks, total, _, _ = stream.take("z", 4).tolist()
    check_cells(total)
    copies = 0
    for _ in range(blocks):
        dimension, entity, kind = stream.take("i", 3).tolist()
        count, width = stream.one("z"), 1 + _width(kind)
        nodes = stream.take("z", width * count).reshape(-1, width)[:, 1:]
        for group in groups.get((dimension, entity)) or [0]:
            copies += max(count, 1)
            check_cells(copies)
            yield kind, nodes, np.full(count, group), np.full(count, entity)
    _finish(stream)


def _cells(
    tags: Array, points: Array, blocks: list[Block], names: dict[int, str], dimension: int
) -> Cells:
    own, facets = (
        [(nodes[:, : d + 1], *rest) for kind, nodes, *rest in blocks if kind in SIMPLICES[d]]
        for d in (dimension, dimension - 1)
    )
    if not (own or (facets and dimension == 3)) or not tags.size:
        raise InputError(
            "the mesh has no triangles or tetrahedra. Mesh it in 2D or 3D, and put the fluid in a "
            "Physical Surface or Volume: once there are physical groups, gmsh saves nothing else."
        )
    order = np.argsort(tags)
    known = tags[order]
    if (known[1:] == known[:-1]).any():
        raise damaged("two nodes have the same number")

    def indices(nodes: Array) -> Array:
        found = np.minimum(np.searchsorted(known, nodes), known.size - 1)
        if (known[found] != nodes).any():
            raise damaged("an element refers to a node that is missing")
        return found

    none = np.zeros((0, dimension + 1), dtype=int)
    cells = Cells(points[order], indices(np.vstack([none, *(nodes for nodes, *_ in own)])))
    if facets:
        nodes, groups, entities = (np.concatenate(part) for part in zip(*facets, strict=True))
        if groups.any():
            cells.label(indices(nodes[groups != 0]), groups[groups != 0], names)
        else:
            # Format 2 with Mesh.SaveAll keeps the groups' names and loses their members. An
            # entity's number must not then pass for a group's.
            prefix = "curve " if dimension == 2 else "surface "
            cells.label(indices(nodes), entities, prefix=prefix if names else "")
    return cells
