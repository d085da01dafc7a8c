"""Cells of any shape: the plane that they lie in, their division into simplices, and their seams.

A polygon is a row of its corners in turn. Rows of fewer corners are filled up by repeating the last
one, so a cell that a file has collapsed by repeating a corner needs no care.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import sparse
from scipy.spatial import KDTree

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._exterior import component_labels
from h2flow.mesh._mesh import HUGE

_SAME_LEVEL = 1e-6  # Single precision, as a share of the largest coordinate.
_SAME_POINT = 0.01  # Points within this share of the shortest side differ by rounding.
_SAME_ANGLE = 1e-3


def stacked(parts: Iterable[Array], width: int = 2) -> Array:
    """The rows of all the parts, filled up to one width."""
    parts = [np.zeros((0, width), dtype=int), *parts]
    width = max(part.shape[1] for part in parts)
    return np.vstack([part[:, np.arange(width).clip(max=part.shape[1] - 1)] for part in parts])


def _prism(count: int) -> list[list[int]]:
    ends = [list(range(start, start + count)) for start in (0, count)]
    return ends + [[i, j, j + count, i + count] for i, j in enumerate([*ends[0][1:], 0])]


#: The faces of a solid by its number of corners, which VTK, gmsh, SU2 and Medit order alike.
FACES = {
    corners: stacked(np.array([face]) for face in faces)
    for corners, faces in {
        4: [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]],
        5: [[0, 3, 2, 1], [0, 1, 4], [0, 4, 3], [1, 2, 4], [2, 3, 4]],
        6: [[0, 2, 1], [0, 1, 4, 3], [0, 3, 5, 2], [5, 3, 4], [5, 4, 1, 2]],
        8: [[0, 3, 2, 1], [0, 1, 5, 4], [0, 4, 7, 3], [6, 7, 4, 5], [6, 5, 1, 2], [6, 2, 3, 7]],
        10: _prism(5),
        12: _prism(6),
    }.items()
}


@frozen(eq=False)
class Polytopes:
    """Segments, polygons or solids.

    Attributes:
        rows: The corners of each segment or polygon, or of each face of each solid.
        cells: For each row, the number of its cell in the file.
    """

    dimension: int
    rows: Array
    cells: Array

    @classmethod
    def of(cls, dimension: int, corners: Array, cells: Array | None = None) -> "Polytopes":
        """Cells of one shape, from a row of corners for each."""
        cells = np.arange(len(corners)) if cells is None else cells
        if dimension < 3:
            return cls(dimension, corners, cells)
        faces = FACES[corners.shape[1]]
        return cls(3, corners[:, faces].reshape(-1, faces.shape[1]), np.repeat(cells, len(faces)))

    @classmethod
    def among(cls, dimension: int, parts: Iterable["Polytopes"]) -> "Polytopes":
        """Those of this dimension together. The parts must number their cells apart."""
        parts = [part for part in parts if part.dimension == dimension]
        cells = np.concatenate([np.zeros(0, dtype=int), *(part.cells for part in parts)])
        return cls(dimension, stacked((part.rows for part in parts), max(dimension, 2)), cells)

    def only(self, rows: Array) -> "Polytopes":
        return evolve(self, rows=self.rows[rows], cells=self.cells[rows])

    @property
    def owners(self) -> Array:
        """For each row, the number of its cell among these."""
        if self.dimension < 3:
            return np.arange(len(self.rows))
        return np.cumsum(np.diff(self.cells, prepend=-1) != 0) - 1

    @property
    def first_rows(self) -> Array:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @property
    def is_irregular(self) -> Array:
        """For each cell, whether it has more sides or corners than a square or a cube."""
        has_many = np.bincount(self.owners, corner_counts(self.rows) > 4) > 0
        return np.asarray(has_many | (np.bincount(self.owners) > 6))

    def simplices(
        self, points: Array, is_centred: Array, hubs: Array | None = None
    ) -> tuple[Array, Array, Sparse]:
        """Simplices that fill the cells, the cell of each, and the matrix that gives the centres.

        A polygon is a fan around its corner in ``hubs``, by default the first. A solid is the cone
        from the least hub of its quadrilaterals, or else from its first corner. A cell that
        ``is_centred`` is divided around the mean of its corners, numbered after the points.
        """
        owners, centres = self.owners, len(points) + np.cumsum(is_centred) - 1
        averaging = _means(self.only(is_centred[owners]), len(points))
        apexes = self.rows[self.first_rows, 0]
        if hubs is None:
            hubs = self.rows[:, 0]
        elif self.dimension == 3:
            ranks = np.where(corner_counts(self.rows) == 4, hubs, len(points))
            least = np.minimum.reduceat(ranks, self.first_rows)
            apexes = np.where(least < len(points), least, apexes)
        if self.dimension == 2:
            return *_fans(self.rows, np.where(is_centred, centres, hubs)), averaging
        triangles, faces = _fans(self.rows, hubs)
        tips = np.where(is_centred, centres, apexes)[owners[faces], None]
        is_kept = (triangles != tips).all(axis=1)
        return np.hstack([tips, triangles])[is_kept], owners[faces][is_kept], averaging


def _following(rows: Array) -> Array:
    return np.roll(rows, -1, axis=1)


def corner_counts(rows: Array) -> Array:
    return np.asarray((rows != _following(rows)).sum(axis=1))


def _sides(rows: Array) -> Array:
    pairs = np.stack([rows, _following(rows)], axis=-1).reshape(-1, 2)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _fans(rows: Array, hubs: Array) -> tuple[Array, Array]:
    """A triangle from each polygon's hub to each side that lacks it, and the polygon of each."""
    following = _following(rows)
    which, side = np.nonzero((rows != following) & (rows != hubs[:, None]))
    triangles = np.column_stack([hubs[which], rows[which, side], following[which, side]])
    is_kept = triangles[:, 0] != triangles[:, 2]
    return triangles[is_kept], which[is_kept]


def _means(cells: Polytopes, size: int) -> Sparse:
    """From the values at the points to each cell's mean of those at its corners."""
    where = np.repeat(cells.owners, cells.rows.shape[1]), cells.rows.ravel()
    matrix = sparse.csr_array((np.ones(cells.rows.size), where), (len(cells.first_rows), size))
    counts = np.diff(matrix.indptr)
    matrix.data = np.repeat(1 / counts, counts)
    return matrix


def conforming(
    points: Array, cells: Polytopes, boundaries: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """The points, the simplices and the boundaries' facets of a mesh in which neighbours fit.

    A plane quadrilateral is cut through its larger pair of angles. A rectangle is cut away from the
    mesh's middle, which keeps a symmetric mesh symmetric. A face is cut through its corner of least
    number, on which the cells at both its sides agree.
    """
    if cells.dimension == 2:
        hubs, is_quad = cells.rows[:, 0].copy(), corner_counts(cells.rows) == 4
        quads = _sides(cells.rows[is_quad])[:, 0].reshape(-1, 4)
        sides = (points[_following(quads), :2] - points[quads, :2]) @ [1, 1j]
        turns = np.angle(_following(sides) * sides.conj())  # At the corners 1, 2, 3 and 0.
        excess = turns @ [-1, 1, -1, 1] * np.sign(turns.sum(axis=1))
        used = points[np.unique(cells.rows)]
        middle = (used.min(axis=0) + used.max(axis=0)) / 2
        farthest = np.linalg.norm(points[quads] - middle, axis=2).argmax(axis=1)
        corners = np.where(np.abs(excess) > _SAME_ANGLE, excess > 0, farthest)
        hubs[is_quad] = quads[np.arange(len(quads)), corners]
        simplices, _, averaging = cells.simplices(points, cells.is_irregular, hubs)
        return np.vstack([points, averaging @ points]), simplices, list(boundaries)
    rows = stacked([cells.rows, *boundaries])
    counts = corner_counts(rows)
    hubs, large = np.where(counts == 4, rows.min(axis=1), rows[:, 0]), rows[counts > 4]
    # Corners of a larger face may lie in a line, so it gets a centre.
    keys = np.sort(np.where(large != _following(large), large, -1), axis=1)
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    hubs[counts > 4] = len(points) + which.ravel()
    points = np.vstack([points, _means(Polytopes.of(2, large[first]), len(points)) @ points])
    ends = np.cumsum([len(cells.rows), *map(len, boundaries)])[:-1]
    simplices, _, averaging = cells.simplices(points, cells.is_irregular, hubs[: len(cells.rows)])
    facets = list(map(_fans, np.split(rows, ends)[1:], np.split(hubs, ends)[1:]))
    return np.vstack([points, averaging @ points]), simplices, [faces for faces, _ in facets]


@frozen(eq=False)
class Plane:
    """Where polygons lie, or one end of each solid of a single layer.

    Attributes:
        frame: Unit vectors as rows: two in the plane, and its normal. Each is near one of ``axes``.
        height: Its coordinate along the normal, which is known to within ``rounding``.
    """

    frame: Array
    axes: str
    height: float
    rounding: float

    def holds(self, points: Array) -> Array:
        return np.asarray(np.abs(points @ self.frame[2] - self.height) <= self.rounding)

    def section(self, points: Array, cells: Polytopes) -> Polytopes:
        """The polygons, or the faces of the solids, that lie in it."""
        is_held = np.asarray(self.holds(points)[cells.rows].all(axis=1))
        return evolve(cells.only(is_held), dimension=2)

    def edges(self, points: Array, faces: Array) -> Array:
        """Where these faces of the solids stand on it."""
        is_held = self.holds(points)
        sides = _sides(faces[~is_held[faces].all(axis=1)])
        return sides[is_held[sides].all(axis=1)]


def check_finite(points: Array) -> None:
    if not (np.abs(points) < HUGE).all():
        raise InputError("it has NaN or infinite coordinates.")


def plane_of(points: Array, cells: Polytopes) -> Plane | None:
    """The plane of the cells, if they have one. A single row of bricks prefers that of x and y."""
    used = points[np.unique(cells.rows)]
    rounding, count = _SAME_LEVEL * np.abs(used).max(), len(cells.first_rows)
    # Up to 2,000 faces, with all those of the first cell, are enough to tell a tilted plane.
    corners = points[np.vstack([cells.rows[:30], cells.rows[:: 1 + len(cells.rows) // 2000]])]
    corners = (corners - corners[:, :1]) / max(np.abs(used).max(), 1 / HUGE)
    areas = np.cross(corners, _following(corners)).sum(axis=1)
    areas = areas[(sizes := np.linalg.norm(areas, axis=1)) > 0]
    cosines = areas[:30] @ areas.T / np.outer(sizes[sizes > 0][:30], sizes[sizes > 0])
    for normal in [*np.eye(3)[::-1], *(np.sign(cosines) * (abs(cosines) > 1 - 1e-6)) @ areas]:
        axis = int(np.abs(normal).argmax())
        order = [*np.delete(np.arange(3), axis), axis]
        basis, scales = np.linalg.qr(np.column_stack([normal, np.eye(3)[:, order[:2]]]))
        frame = (basis * np.sign(np.diag(scales) * [normal[axis], 1, 1])).T[[1, 2, 0]]
        heights, axes = used @ frame[2], "".join("xyz"[i] for i in order)
        low, high = (Plane(frame, axes, end, rounding) for end in (heights.min(), heights.max()))
        if cells.dimension == 2 and low.holds(used).all():
            return low
        if cells.dimension == 3 and (low.holds(used) ^ high.holds(used)).all():
            ends = [end.section(points, cells).cells for end in (low, high)]
            if all(len(each) == len(np.unique(each)) == count for each in ends):
                return low
    return None


def rounding_of(points: Array, rows: Array) -> float:
    """The distance within which two points of these cells are the same."""
    lengths = np.linalg.norm(np.diff(points[_sides(rows)], axis=1), axis=2)
    return float(_SAME_POINT * lengths[lengths > 0].min(initial=HUGE))


def welded(
    points: Array, rows: Array, identities: Array | None, always: bool = False
) -> tuple[Array, bool]:
    """For each point, the first that lies in its place and has its identity.

    A connected mesh is left as it is unless ``always``, since its repeated points are the two
    sides of a plate. The flag tells whether such sides were joined among pieces.
    """
    used, pieces = np.unique(rows), component_labels(len(points), _sides(rows))
    if not always and np.ptp(pieces[used]) == 0:
        return np.arange(len(points)), False
    pairs = used[KDTree(points[used]).query_pairs(rounding_of(points, rows), output_type="ndarray")]
    if identities is not None:
        pairs = pairs[identities[pairs[:, 0]] == identities[pairs[:, 1]]]
    places = component_labels(len(points), pairs)
    is_closed = identities is None and not always and (np.diff(pieces[pairs]) == 0).any()
    return np.unique(places, return_index=True)[1][places], bool(is_closed)


def matching(points: Array, rows: Array, others: Array) -> Array:
    """For each other point, the corner of these rows in its place: -1 unless there is just one."""
    reach, used = rounding_of(points, rows), np.unique(rows)
    # A constant coordinate, such as the z of a plane mesh, need not agree.
    points, others = (each * (np.ptp(points[used], axis=0) > reach) for each in (points, others))
    # The same list of points also tells the two sides of a thin plate apart.
    if points.shape == others.shape and (np.abs(points - others) <= reach).all():
        return np.arange(len(points))
    distances, nearest = KDTree(points[used]).query(others, k=2)
    is_clear = (distances[:, 0] <= reach) & (distances[:, 1] > reach)
    return np.where(is_clear, used[nearest[:, 0]], -1)


def coincident(points: Array, cells: Polytopes, others: Array, facets: Array) -> Array:
    """The cells' facets, on both sides of a plate, that lie where facets of other points do.

    There are none if any of those lies elsewhere.
    """
    own = cells.rows if cells.dimension == 3 else _sides(cells.rows)
    centres = [_means(Polytopes.of(2, r), len(p)) @ p for p, r in ((points, own), (others, facets))]
    found = KDTree(centres[0]).query_ball_point(centres[1], rounding_of(points, cells.rows))
    return own[np.concatenate(found)] if all(map(len, found)) else own[:0]


def are_sides(facets: Array, rows: Array) -> bool:
    """Whether every edge of these facets is one of the cells'."""
    near = _sides(rows[np.isin(rows, facets).any(axis=1)])
    wanted, known = (np.sort(pairs, axis=1) @ [1, 1j] for pairs in (_sides(facets), near))
    return bool((facets >= 0).all() and np.isin(wanted, known).all())
