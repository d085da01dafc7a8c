"""The solid cells of a field's file, as tetrahedra."""

import numpy as np

from h2flow._runtime import Array
from h2flow.mesh._readers._cells import damaged
from h2flow.mesh._readers._fields._piece import Piece
from h2flow.mesh._readers._fields._points import levels_of, not_solid
from h2flow.mesh._readers._vtu import SOLIDS, TETRAHEDRA
from h2flow.mesh._simplex import TETRAHEDRON

#: By VTK's type: how a tetrahedron, a voxel, a hexahedron, a wedge and a pyramid are cut up.
_CUTS = {
    10: [[0, 1, 2, 3]],
    11: [[0, 1, 3, 7], [0, 3, 2, 7], [0, 2, 6, 7], [0, 6, 4, 7], [0, 4, 5, 7], [0, 5, 1, 7]],
    12: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
    13: [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]],
    14: [[0, 1, 2, 4], [0, 2, 3, 4]],
}
#: The corners of a cell of these types. Those of any other solid are all its nodes.
SOLID_CORNERS = dict.fromkeys(TETRAHEDRA, 4) | {11: 8, 12: 8, 13: 6, 14: 5}


def in_space(piece: Piece) -> Piece:
    """The solid cells alone."""
    is_solid = np.isin(piece.types, SOLIDS)
    if not (levels_of(piece.points).any() and is_solid.any()):
        raise not_solid()
    piece = piece.only(is_solid)
    if any((piece.sizes[piece.types == k] < SOLID_CORNERS.get(k, 4)).any() for k in SOLIDS):
        raise damaged("a cell has too few nodes")
    return piece


def tetrahedra(piece: Piece) -> tuple[Array, Array]:
    """Tetrahedra that fill the cells, and the cell of each."""
    parts, is_left = [], np.ones(len(piece.sizes), dtype=bool)
    kinds = np.where(piece.sizes == 4, TETRAHEDRA[0], piece.types)
    for kind, cut in _CUTS.items():
        cells = np.flatnonzero((kinds == kind) & (piece.sizes == SOLID_CORNERS[kind]))
        nodes = piece.nodes[np.add.outer(piece.starts[cells], cut)]
        parts.append((nodes.reshape(-1, 4), np.repeat(cells, len(cut))))
        is_left[cells] = False
    others, owners = piece.only(is_left).between()
    parts.append((others, np.flatnonzero(is_left)[owners]))
    return np.vstack([nodes for nodes, _ in parts]), np.concatenate([cells for _, cells in parts])


def cones(piece: Piece) -> Array:
    """A tetrahedron from each outer triangle of a cell to its centre. Centres follow the points."""
    cells, owners = tetrahedra(piece)
    faces = np.sort(cells[:, TETRAHEDRON.facets].reshape(-1, 3), axis=1)
    rows = np.column_stack([faces, len(piece.points) + np.repeat(owners, 4)])
    rows = rows[np.lexsort(rows.T)]
    is_repeat = (rows[1:] == rows[:-1]).all(axis=1)
    return rows[~(np.append(is_repeat, False) | np.append(False, is_repeat))]
