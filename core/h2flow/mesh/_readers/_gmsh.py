"""gmsh's formats 2.2 and 4.1, text and binary.

VTK has no reader. meshio fails on files saved with ``Mesh.SaveAll`` or with parametric nodes.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np

from h2flow._runtime import Array, InputError, decoded
from h2flow.mesh._readers._cells import Cells, Stream, check_cells, damaged, whole
from h2flow.mesh._readers._polytopes import stacked

#: By element type: its dimension, its corners, which come first, and its nodes.
_TYPES = {
    kind: (dimension, corners, nodes)
    for dimension, corners, orders in [
        (0, 1, {15: 1}),
        (1, 2, {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}),
        (2, 3, {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}),
        (2, 4, {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36}),
        (3, 4, {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}),
        (3, 5, {7: 5, 19: 13, 14: 14, 118: 30}),
        (3, 6, {6: 6, 18: 15, 13: 18, 90: 40}),
        (3, 8, {5: 8, 17: 20, 12: 27, 92: 64, 93: 125}),
    ]
    for kind, nodes in orders.items()
}
#: Elements of one type: that type, and rows of a physical group (or 0), an entity and the nodes.
Elements = Iterator[tuple[int, Array]]


def read_gmsh(content: bytes, least: int) -> Cells:
    sections = _sections(content)
    form = rb"(?s)\s*(\d)(?:\.(\d))?\s+([01])\s+([48])[ \t]*\r?\n?(.{4})?"
    if (header := re.match(form, sections.get("MeshFormat", b""))) is None:
        raise damaged("$MeshFormat cannot be read")
    version = int(header[1]), int(header[2] or 0)
    if version[0] != 2 and version != (4, 1):
        raise InputError("gmsh format {}.{} is not read. Save it in format 4.1.".format(*version))
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned. Save it from gmsh in one piece.")
    order = ">" if header[5] == b"\0\0\0\1" else "<"
    types = {"i": f"{order}i4", "z": f"{order}i{int(header[4])}", "d": f"{order}f8"}

    def stream(name: str) -> tuple[Stream, int]:
        """A section's numbers. In format 2 they follow a count, which is always text."""
        if name not in sections:
            raise damaged(f"there is no ${name} section")
        body, count = sections[name], 0
        if version[0] == 2:
            line, body = [*re.split(rb"\r\n?|\n", body, maxsplit=1), b""][:2]
            check_cells(count := Stream(line, f"${name}").take("i")[0])
        return Stream(body, f"${name}", types if header[3] == b"1" else None), count

    if version[0] == 2:
        nodes = _nodes_2(stream, "Nodes" not in sections and "ParametricNodes" in sections)
        elements = _elements_2(*stream("Elements"))
    else:
        groups = _groups_4(stream("Entities")[0]) if "Entities" in sections else {}
        nodes, elements = _nodes_4(stream("Nodes")[0]), _elements_4(stream("Elements")[0], groups)
    return _cells(nodes, elements, decoded(sections.get("PhysicalNames", b"")), least)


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


def _type(kind: int) -> tuple[int, int, int]:
    if kind not in _TYPES:
        raise InputError(f"elements of gmsh's type {kind} are not read. Save it at first order.")
    return _TYPES[kind]


def _nodes_2(section: Callable[[str], tuple[Stream, int]], is_parametric: bool) -> Array:
    """Each node's number and place. A parametric one also has an entity, and a place on that."""
    stream, count = section("ParametricNodes" if is_parametric else "Nodes")
    rows = [stream.rows("iddd", count * (not is_parametric))]
    for _ in range(count * is_parametric):
        rows.append(stream.rows("iddd", 1))
        stream.rows("d", stream.take("ii")[0] % 3)
    stream.finish()
    return np.vstack(rows)


def _elements_2(stream: Stream, count: int) -> Elements:
    numbers = stream.rows("i", len(stream.rest) // (4 if stream.types else 1)).ravel().tolist()
    rows: dict[int, list[list[int]]] = {}
    at = run = kind = tags = 0
    for _ in range(count):
        if at + 3 > len(numbers):
            raise damaged("$Elements ends early")
        if not stream.types:
            (kind, tags), at = numbers[at + 1 : at + 3], at + 2
        elif run == 0:
            (kind, run, tags), at = numbers[at : at + 3], at + 3
        nodes, run = at + 1 + tags, run - 1
        if tags < 0 or (end := nodes + _type(kind)[2]) > len(numbers):
            raise damaged("$Elements ends early")
        rows.setdefault(kind, []).append([*numbers[at + 1 : nodes], 0, 0][:2] + numbers[nodes:end])
        at = end
    if at != len(numbers):
        raise damaged("$Elements holds more than it announces")
    return ((kind, np.array(table)) for kind, table in rows.items())


def _nodes_4(stream: Stream) -> Array:
    (blocks, total, _, _), rows = stream.take("zzzz"), [np.zeros((0, 4))]
    check_cells(total)
    for _ in range(blocks):
        dimension, _, parametric, count = stream.take("iiiz")
        tags, kinds = stream.rows("z", count), "ddd" + "d" * (dimension % 4) * bool(parametric)
        rows.append(np.hstack([tags, stream.rows(kinds, count)[:, :3]]))
    stream.finish()
    return np.vstack(rows)


def _groups_4(stream: Stream) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each point, curve and surface, by its dimension and its number."""
    groups = {}
    for dimension, count in enumerate(stream.take("zzzz")[:3]):
        for _ in range(count):
            entity = dimension, stream.take("i")[0]
            stream.rows("d", 6 if dimension else 3)
            groups[entity] = np.unique(np.abs(stream.rows("i", *stream.take("z")))).tolist()
            stream.rows("i", stream.take("z")[0] if dimension else 0)
    return groups


def _elements_4(stream: Stream, groups: dict[tuple[int, int], list[int]]) -> Elements:
    (blocks, total, _, _), copies = stream.take("zzzz"), 0
    check_cells(total)
    for _ in range(blocks):
        dimension, entity, kind, count = stream.take("iiiz")
        nodes = stream.rows("z" * (1 + _type(kind)[2]), count)[:, 1:]
        for group in groups.get((dimension, entity)) or [0]:
            check_cells(copies := copies + max(count, 1))
            yield kind, np.hstack([np.tile([group, entity], (count, 1)), nodes])
    stream.finish()


def _cells(nodes: Array, elements: Elements, names: str, least: int) -> Cells:
    nodes = nodes[np.argsort(nodes[:, 0])]
    if not np.diff(known := whole(nodes[:, 0])).all():
        raise damaged("two nodes have the same number")
    found: list[list[Array]] = [[], [], [], []]
    for kind, rows in elements:
        rows = rows[:, : 2 + _TYPES[kind][1]]
        if not np.isin(rows[:, 2:], known).all():
            raise damaged("an element refers to a node that is missing")
        found[_TYPES[kind][0]].append(np.hstack([rows[:, :2], known.searchsorted(rows[:, 2:])]))
    if not (found[2] or found[3]):
        raise InputError(
            "the mesh has no surface or volume elements. Mesh it in 2D or 3D, and put the fluid in "
            "a Physical Surface or Volume: once there are physical groups, gmsh saves nothing else."
        )
    dimension = 3 if found[3] else least
    cells = Cells.of(nodes[:, 1:], dimension, [rows[:, 2:] for rows in found[dimension]])
    rows = stacked(found[dimension - 1], 4)
    form = rf'(?m)^\s*{dimension - 1}\s+(\d{{1,10}})\s+"(.*)"'
    named = {int(number): name.strip() for number, name in re.findall(form, names)}
    if (is_grouped := rows[:, 0] != 0).any():
        cells.label(rows[is_grouped, 2:], rows[is_grouped, 0], named)
    else:
        # Format 2 with Mesh.SaveAll keeps the groups' names and loses their members. An entity's
        # number must not then pass for a group's.
        prefix = "curve " if dimension == 2 else "surface "
        cells.label(rows[:, 2:], rows[:, 1], prefix=prefix if named else "")
    return cells
