"""From values on the points or the cells of any plane mesh to a field on triangles."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._field import Field, longest_sides
from h2flow.mesh._mesh import SIDE_ENDS
from h2flow.mesh._readers._cells import damaged
from h2flow.mesh._readers._fields._centres import to_points
from h2flow.mesh._readers._fields._points import field_at, levels_of, linear, not_plane
from h2flow.mesh._readers._vtu import (
    LINES,
    POLYGON,
    POLYLINE,
    QUADRILATERALS,
    SOLIDS,
    TRIANGLES,
    VERTICES,
)
from h2flow.mesh._shapes import QUARTERS

_PIXEL = 8  # A quadrilateral whose corners do not go round it.
_PRISMS = (11, 12, 13, 15, 16, 42)  # The solids that one layer of cells may consist of.
_STRAIGHT = 1e-3  # A side whose middle node is further off, as a share of its length, is curved.


@frozen(eq=False)
class Piece:
    """Cells as VTK lists them, with a row of ``values`` for each point, or else for each cell.

    Attributes:
        types: Each cell's type, by VTK's number.
        sizes: How many nodes each cell has.
        nodes: Those of one cell after another, as indices into ``points``.
    """

    points: Array
    types: Array
    sizes: Array
    nodes: Array
    values: Array
    on_cells: bool = False

    @property
    def owners(self) -> Array:
        """The cell of each of the ``nodes``."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def only(self, cells: Array) -> "Piece":
        """With just the cells of this mask."""
        values = self.values[cells] if self.on_cells else self.values
        nodes = self.nodes[cells[self.owners]]
        return evolve(
            self, types=self.types[cells], sizes=self.sizes[cells], nodes=nodes, values=values
        )

    def with_nodes(self, kept: Array) -> "Piece":
        """With just the ``nodes`` of this mask."""
        sizes = np.bincount(self.owners[kept], minlength=len(self.sizes))
        return evolve(self, sizes=sizes, nodes=self.nodes[kept])


def field_on(pieces: Sequence[Piece]) -> Field:
    piece = _joined(pieces)
    has_extent = ~np.isin(piece.types, (*VERTICES, *LINES, POLYLINE))
    if not (has_extent.any() or piece.on_cells):
        return field_at(piece.points, piece.values)
    piece = _in_plane(piece.only(has_extent))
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
    offsets = piece.points[piece.nodes] - (_averaging(piece) @ piece.points)[piece.owners]
    angles = np.arctan2(offsets[:, 1], offsets[:, 0]) * is_shuffled[piece.owners]
    return evolve(piece, nodes=piece.nodes[np.lexsort((angles, piece.owners))])


def _corners(piece: Piece) -> Array:
    """How many of each cell's nodes are corners. They come first."""
    is_shape = [np.isin(piece.types, TRIANGLES), np.isin(piece.types, QUADRILATERALS)]
    return np.select(is_shape, [3, 4], piece.sizes)


def _averaging(piece: Piece) -> Sparse:
    """From the values at the points to each cell's mean of them."""
    entries = 1 / piece.sizes[piece.owners], (piece.owners, piece.nodes)
    return sparse.csr_array(entries, shape=(len(piece.sizes), len(piece.points)))


def _fans(piece: Piece) -> Array:
    """A triangle from each side of each polygon to its centre. The centres follow the points."""
    following = np.arange(1, len(piece.nodes) + 1)
    following[piece.starts + piece.sizes - 1] = piece.starts
    return np.column_stack([piece.nodes, piece.nodes[following], len(piece.points) + piece.owners])


def _from_points(piece: Piece) -> Field:
    points, sizes, corners = piece.points, piece.sizes, _corners(piece)
    is_plain, is_quadratic = sizes == 3, (corners == 3) & (sizes == 6)
    is_polygon = (sizes == corners) & ~is_plain
    quadratic = piece.only(is_quadratic).nodes.reshape(-1, 6)
    ends = points[quadratic[:, SIDE_ENDS]]
    bulges = np.linalg.norm(points[quadratic[:, 3:]] - ends.mean(axis=2), axis=2)
    is_curved = bulges.max(axis=1) > _STRAIGHT * longest_sides(points[quadratic[:, :3]])
    polygons, others = piece.only(is_polygon), piece.only((sizes > corners) & ~is_quadratic)
    flat = [
        piece.only(is_plain).nodes.reshape(-1, 3),
        quadratic[is_curved][:, QUARTERS].reshape(-1, 3),
        _fans(polygons),
        *(_between(points, nodes) for nodes in np.split(others.nodes, others.starts)[1:]),
    ]
    spread = sparse.vstack([sparse.eye_array(len(points)), _averaging(polygons)], format="csr")
    triangles = np.vstack([linear(np.vstack(flat)), quadratic[~is_curved]])
    return Field(spread @ points, triangles, piece.values, points, spread)


def _between(points: Array, nodes: Array) -> Array:
    """Triangles between all the nodes of one cell of a high order."""
    try:
        return nodes[Delaunay(points[nodes] - points[nodes[0]]).simplices]
    except QhullError:  # The cell has no area.
        return np.zeros((0, 3), dtype=int)


def _from_centres(piece: Piece) -> Field:
    rank = np.arange(len(piece.nodes)) - piece.starts[piece.owners]
    piece = piece.with_nodes(rank < _corners(piece)[piece.owners])
    fans, averaging = _fans(piece), _averaging(piece)
    centres = averaging @ piece.points
    corners = np.vstack([piece.points, centres])[fans]
    areas = np.linalg.det(corners[:, 1:] - corners[:, :1])
    # A cell's value is its mean, which a linear field takes at the centroid.
    summing = sparse.csr_array((areas, (piece.owners, np.arange(len(areas)))))
    totals = summing.sum(axis=1)[:, None]
    np.divide(summing @ corners.mean(axis=1), totals, out=centres, where=totals != 0)
    at_points = to_points(piece.points, centres, averaging)
    spread = sparse.vstack([at_points, sparse.eye_array(len(centres))], format="csr")
    return Field(np.vstack([piece.points, centres]), linear(fans), piece.values, centres, spread)
