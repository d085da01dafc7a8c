"""From values on the points or the cells of any mesh to a field on simplices."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import sparse

from h2flow._runtime import Array, InputError
from h2flow.mesh._field import Field
from h2flow.mesh._readers._cells import damaged
from h2flow.mesh._readers._fields._centres import to_points
from h2flow.mesh._readers._fields._piece import Piece
from h2flow.mesh._readers._fields._points import field_at, levels_of, linear, not_plane
from h2flow.mesh._readers._fields._solids import SOLID_CORNERS, cones, in_space, tetrahedra
from h2flow.mesh._readers._vtu import (
    LINES,
    POLYGON,
    POLYLINE,
    QUADRILATERALS,
    SOLIDS,
    TRIANGLES,
    VERTICES,
)
from h2flow.mesh._simplex import SIMPLICES, longest_edges, signed_volumes

_PIXEL = 8  # A quadrilateral whose corners do not go round it.
_PRISMS = (11, 12, 13, 15, 16, 42)  # The solids that one layer of cells may consist of.
_STRAIGHT = 1e-3  # A side whose middle node is further off, as a share of its length, is curved.


def field_on(pieces: Sequence[Piece], dimension: int) -> Field:
    piece = _joined(pieces)
    has_extent = ~np.isin(piece.types, (*VERTICES, *LINES, POLYLINE))
    if not (has_extent.any() or piece.on_cells):
        return field_at(piece.points, piece.values, dimension)
    piece = _in_plane(piece.only(has_extent)) if dimension == 2 else in_space(piece)
    return _from_centres(piece) if piece.on_cells else _from_points(piece)


def _joined(pieces: Sequence[Piece]) -> Piece:
    for piece in pieces:
        is_listed = (piece.sizes >= 0).all() and piece.sizes.sum() == len(piece.nodes)
        if not (is_listed and ((piece.nodes >= 0) & (piece.nodes < len(piece.points))).all()):
            raise damaged("a cell refers to a point that is missing")
    if len({(piece.on_cells, piece.values.shape[1]) for piece in pieces}) != 1:
        raise damaged("the pieces hold the field in different ways, or have no points")
    points = np.vstack([np.pad(p.points, ((0, 0), (0, 3 - p.points.shape[1]))) for p in pieces])
    offsets = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    nodes = np.concatenate([p.nodes + offset for p, offset in zip(pieces, offsets, strict=False)])
    if pieces[0].on_cells and len(pieces) > 1:  # A cell has neighbours in the next piece.
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        nodes = numbers.ravel()[nodes]
    types, sizes, values = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("types", "sizes", "values")
    )
    return Piece(points, types, sizes, nodes, values, pieces[0].on_cells)


def _in_plane(piece: Piece) -> Piece:
    """The cells in x and y. Of one layer of solids, as 2D finite volumes have, the lower faces."""
    levels, is_solid = levels_of(piece.points), np.isin(piece.types, SOLIDS)
    if is_solid.any():
        piece = piece.only(is_solid)
        if levels.max() != 1 or not np.isin(piece.types, _PRISMS).all():
            raise not_plane()
        piece = piece.with_nodes(levels[piece.nodes] == 0)
    elif levels.any():
        raise not_plane()
    is_shuffled = np.isin(piece.types, (_PIXEL, *_PRISMS))
    piece = evolve(piece, types=np.where(is_shuffled, POLYGON, piece.types))
    if (others := np.setdiff1d(piece.types, (*TRIANGLES, *QUADRILATERALS, POLYGON))).size:
        raise InputError(f"it has cells of VTK's type {others[0]}. Triangulate it in ParaView.")
    if not len(piece.sizes) or (piece.sizes < np.maximum(_corners(piece), 3)).any():
        raise damaged("a cell has too few nodes, or there is none")
    piece = evolve(piece, points=piece.points[:, :2])
    offsets = piece.points[piece.nodes] - (piece.averaging @ piece.points)[piece.owners]
    angles = np.arctan2(offsets[:, 1], offsets[:, 0]) * is_shuffled[piece.owners]
    return evolve(piece, nodes=piece.nodes[np.lexsort((angles, piece.owners))])


def _corners(piece: Piece) -> Array:
    """How many of each cell's nodes are corners. They come first."""
    is_shape = [np.isin(piece.types, TRIANGLES), np.isin(piece.types, QUADRILATERALS)]
    is_shape += [piece.types == kind for kind in SOLID_CORNERS]
    return np.select(is_shape, [3, 4, *SOLID_CORNERS.values()], piece.sizes)


def _fans(piece: Piece) -> Array:
    """A simplex from each side of each cell to its centre. The centres follow the points."""
    if piece.points.shape[1] == 3:
        return cones(piece)
    following = np.arange(1, len(piece.nodes) + 1)
    following[piece.starts + piece.sizes - 1] = piece.starts
    return np.column_stack([piece.nodes, piece.nodes[following], len(piece.points) + piece.owners])


def _from_points(piece: Piece) -> Field:
    points, sizes, corners = piece.points, piece.sizes, _corners(piece)
    simplex, least = SIMPLICES[points.shape[1]], points.shape[1] + 1
    is_plain, is_quadratic = sizes == least, (corners == least) & (sizes == len(simplex.nodes))
    quadratic = piece.only(is_quadratic).nodes.reshape(-1, len(simplex.nodes))
    ends = points[quadratic[:, simplex.edges]]
    bulges = np.linalg.norm(points[quadratic[:, least:]] - ends.mean(axis=2), axis=2)
    is_curved = bulges.max(axis=1) > _STRAIGHT * longest_edges(points[quadratic[:, :least]])
    flat = [
        piece.only(is_plain).nodes.reshape(-1, least),
        quadratic[is_curved][:, simplex.children].reshape(-1, least),
    ]
    spread, others = sparse.eye_array(len(points), format="csr"), ~is_plain & ~is_quadratic
    if simplex.dimension == 3:
        flat.append(tetrahedra(piece.only(others))[0])
    else:
        polygons = piece.only(others & (sizes == corners))
        flat += [_fans(polygons), piece.only(others & (sizes > corners)).between()[0]]
        spread = sparse.vstack([spread, polygons.averaging], format="csr")
    cells = np.vstack([linear(np.vstack(flat)), quadratic[~is_curved]])
    return Field(spread @ points, cells, piece.values, points, spread)


def _from_centres(piece: Piece) -> Field:
    rank = np.arange(len(piece.nodes)) - piece.starts[piece.owners]
    piece = piece.with_nodes(rank < _corners(piece)[piece.owners])
    fans, averaging = _fans(piece), piece.averaging
    centres = averaging @ piece.points
    corners = np.vstack([piece.points, centres])[fans]
    volumes = signed_volumes(corners)
    volumes = volumes if corners.shape[2] == 2 else np.abs(volumes)  # Faces come in any order.
    # A cell's value is its mean, which a linear field takes at the centroid.
    where = fans[:, -1] - len(piece.points), np.arange(len(fans))
    summing = sparse.csr_array((volumes, where), shape=(len(centres), len(fans)))
    totals = summing.sum(axis=1)[:, None]
    np.divide(summing @ corners.mean(axis=1), totals, out=centres, where=totals != 0)
    at_points = to_points(piece.points, centres, averaging)
    spread = sparse.vstack([at_points, sparse.eye_array(len(centres))], format="csr")
    return Field(np.vstack([piece.points, centres]), linear(fans), piece.values, centres, spread)
