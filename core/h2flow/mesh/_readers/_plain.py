"""The meshes of FreeFEM, Medit and SU2, and the boundaries of Fluent's.

VTK has no reader for the first three, and gives a zone of Fluent's faces as the cells beside them.
meshio drops SU2's names of boundaries, and fails on the Medit files that FreeFEM saves.
"""

import re
from collections.abc import Iterator

import numpy as np

from h2flow._runtime import Array, InputError, decoded
from h2flow.mesh._readers._cells import Cells, Stream, check_cells, damaged, whole
from h2flow.mesh._readers._polytopes import stacked

#: The dimension and the corners of a cell: by the start of Medit's keyword, and by SU2's number.
_MEDIT = {b"edges": (1, 2), b"triangles": (2, 3), b"quadrilaterals": (2, 4), b"tetrahedra": (3, 4)}
_MEDIT |= {b"pyramids": (3, 5), b"prisms": (3, 6), b"hexahedra": (3, 8), b"hexaedra": (3, 8)}
_SU2 = {3: 2, 5: 3, 9: 4, 10: 4, 14: 5, 13: 6, 12: 8}


def read_freefem(content: bytes, least: int) -> Cells:
    text = Stream(content, "the FreeFEM mesh")
    points, cells, facets = text.take("iii")
    # A row holds a point's coordinates, a cell's corners or a facet's, and then a label.
    for d in (2, 3):
        if len(text.rest) == (points + facets) * (d + 1) + cells * (d + 2):
            places, corners = text.rows("d" * (d + 1), points), text.rows("i" * (d + 2), cells)
            mesh = Cells.of(places[:, :-1], d, [corners[:, :-1] - 1])
            rows = text.rows("i" * (d + 1), facets)
            mesh.label(rows[:, :-1] - 1, rows[:, -1])
            return mesh
    raise damaged("the FreeFEM mesh does not hold what its first line announces")


def read_medit(content: bytes, least: int) -> Cells:
    words = re.split(rb"(?<!\S)([A-Za-z]\w*)", re.sub(rb'#.*|".*"', b"", content))
    sections = dict(zip(map(bytes.lower, words[1::2]), words[2::2], strict=True))

    def rows(keyword: bytes, kinds: str) -> Array:
        text = Stream(sections.get(keyword, b""), f"the section of {keyword.decode()}")
        table = text.rows(kinds, *text.take("i"))
        text.finish()
        return table

    space = Stream(sections.get(b"dimension", b""), "Dimension").take("i")[0]
    points = rows(b"vertices", "dddd" if space == 3 else "ddd")[:, :-1]
    found = [(d, rows(word, "i" * (n + 1))) for word, (d, n) in _MEDIT.items() if word in sections]
    dimension = max([least, *(d for d, table in found if len(table))])
    cells = Cells.of(points, dimension, [table[:, :-1] - 1 for d, table in found if d == dimension])
    for table in (table for d, table in found if d == dimension - 1):
        cells.label(table[:, :-1] - 1, table[:, -1])
    return cells


def read_su2(content: bytes, least: int) -> Cells:
    parts = re.split(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", re.sub("%.*", "", decoded(content)))
    sections = list(zip(parts[1::3], parts[2::3], parts[3::3], strict=True))
    keys = parts[1::3]
    if keys.count("NDIME") > 1:
        raise InputError("the mesh has several zones. Save the fluid's zone alone.")

    def lines(at: int) -> list[Array]:
        key, stated, body = sections[at]
        check_cells(count := Stream(stated.encode(), key).take("i")[0])
        rows = [Stream(line.encode(), key).rest for line in body.split("\n") if line.strip()]
        if len(rows) != count:
            raise damaged(f"{key} announces {count} lines, and has {len(rows)}")
        return rows

    def elements(at: int) -> list[Array]:
        shapes: dict[int, list[Array]] = {}
        for row in lines(at):
            shapes.setdefault(row[0], []).append(row[1 : 1 + _SU2[row[0]]])
        return [whole(np.reshape(rows, (len(rows), _SU2[kind]))) for kind, rows in shapes.items()]

    try:
        space = {"2": 2, "3": 3}[sections[keys.index("NDIME")][1].strip()]
        points = np.reshape([row[:space] for row in lines(keys.index("NPOIN"))], (-1, space))
        cells = Cells.of(points, space, elements(keys.index("NELEM")))
        markers = [at for at, key in enumerate(keys) if key == "MARKER_TAG"]
        if len(markers) != int(sections[keys.index("NMARK")][1]):
            raise damaged("NMARK announces another number of markers")
        for at in markers:
            cells.add(sections[at][1].strip(), stacked(elements(at + 1)))
    except InputError:
        raise
    except (LookupError, ValueError):
        raise damaged("a section of the SU2 mesh is missing, or a line in it is wrong") from None
    return cells


def fluent_faces(content: bytes) -> Iterator[tuple[int, Array]]:
    """Each zone of faces that is not interior, and the corners of its faces."""
    for found in re.finditer(rb"\(([23]0)?13\s*\(((?:\s*\b[0-9a-fA-F]+\b){5})\s*\)\s*\(", content):
        zone, first, last, condition, shape = (int(word, 16) for word in found[2].split())
        if condition == 2:
            continue
        end = content.index(b"End of Binary" if found[1] else b")", found.end())
        body, rows, at = content[found.end() : end], [], 0
        if found[1]:
            listed = np.frombuffer(body, "<i4", len(body) // 4).tolist()
        else:
            listed = [int(word, 16) for word in body.split()]
        for _ in range(first, last + 1):
            size, at = (shape, at) if shape in (2, 3, 4) else (listed[at], at + 1)
            rows.append(np.array([listed[at : at + size]]) - 1)
            at += size + 2  # The cells at its two sides.
        yield zone, stacked(rows)
