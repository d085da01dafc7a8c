"""A field from values at points that come without cells: a grid, or any cloud."""

import math
from itertools import permutations, product

import numpy as np
from attrs import field, frozen
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._field import Field, linear
from h2flow.mesh._mesh import place
from h2flow.mesh._readers._polytopes import Polytopes, check_finite
from h2flow.mesh._shapes import by_rows, scatter
from h2flow.mesh._simplex import longest_edges

_FULL = 0.2  # Points that fill less of a grid's places are no grid.
_HOLE = 3  # A cell this many times as long as any around its corners spans a hole.
_SAME = 1e-6  # Coordinates that differ by this share of their range differ by rounding.
_AGREE = 1e-3  # Values at one place may differ by this share of the field's size.
#: A value is extrapolated where that amplifies noise by less: beyond centres, and within the hull.
_LEVERAGE, _HULL_LEVERAGE = 2, 4
_NOT_SOLID = "the data covers no volume, which a mesh of tetrahedra needs."


def field_at(points: Array, values: Array, dimension: int, at_centres: bool = False) -> Field:
    """The field. If the points are ``at_centres`` of cells, it reaches to those cells' sides."""
    check_finite(points)
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    order = _axes(points, dimension, values.shape[1])
    values = values[:, order] if values.shape[1] == 3 else values
    points, values = _distinct(points[:, order[:dimension]], values)
    # Rounding must not hide a grid, nor may a graded one lose its closest lines.
    rounding = _SAME**2 * np.abs(points).max()
    lines, numbers = zip(*(_lines(along, rounding) for along in points.T), strict=True)
    shape, axes = [len(each) for each in lines], "".join("xyz"[axis] for axis in order)
    if _is_grid(shape, numbers):
        data = np.full((*shape, values.shape[1]), np.nan)
        data[numbers] = values
        values, (points, cells, spread) = data.reshape(-1, values.shape[1]), _on_grid(lines)
    else:
        cells, spread = _triangulated(points), sparse.eye_array(len(points), format="csr")
    return _Points(
        spread @ points, linear(cells), values, points, spread, axes=axes, at_centres=at_centres
    )


def _axes(points: Array, dimension: int, width: int) -> list[int]:
    """The axes, with that normal to a plane or to one layer of cells last."""
    rounding = _SAME * np.ptp(points, axis=0).max()
    low, high = points - points.min(axis=0) <= rounding, points.max(axis=0) - points <= rounding
    is_plane = low.all(axis=0)
    is_layer = (low | high).all(axis=0) & (low.sum(axis=0) == high.sum(axis=0))
    if dimension == 3:
        if is_plane.any():
            raise InputError(_NOT_SOLID)
        return [0, 1, 2]
    normals = np.flatnonzero(is_plane if is_plane.any() else is_layer)
    if not normals.size:
        raise InputError(
            "the data does not lie in a plane across x, y or z, or in one layer of cells. Average "
            "it along the span, or take a slice."
        )
    if normals[-1] != 2 and width == 2:
        raise InputError("its plane is not that of x and y, so give all three components.")
    return [*(axis for axis in range(3) if axis != normals[-1]), int(normals[-1])]


def _distinct(points: Array, values: Array) -> tuple[Array, Array]:
    """Without the points that are repeated. Their values must agree."""
    order = np.lexsort(points.T[::-1])
    points, values = points[order], values[order]
    is_first = np.append(True, np.diff(points, axis=0).any(axis=1))
    known = np.abs(values[np.isfinite(values)])
    slack = _AGREE * np.median(known[known > 0]) if known.any() else 0
    first = values[is_first][np.cumsum(is_first) - 1]
    if not (agrees := np.isclose(values, first, _AGREE, slack, equal_nan=True).all(axis=1)).all():
        raise InputError(
            f"it has different values at one place, {place(points[agrees.argmin()])}. "
            f"Give one time{' and one plane' * (points.shape[1] == 2)}, with enough digits."
        )
    return points[is_first], values[is_first]


def _lines(coordinates: Array, rounding: float) -> tuple[Array, Array]:
    """The distinct coordinates, and each one's number among them."""
    distinct, numbers = np.unique(coordinates, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > rounding
    return distinct[is_new], (np.cumsum(is_new) - 1)[numbers]


def _is_grid(shape: list[int], numbers: tuple[Array, ...]) -> bool:
    """Whether the points are one grid, so that those which it lacks are gaps.

    The coarse part of a refined grid shows as runs of points that belong to no whole cell.
    """
    if min(shape) < 2 or len(numbers[0]) < _FULL * math.prod(shape):
        return False
    present, is_used = np.zeros(shape, bool), np.zeros(shape, bool)
    present[numbers] = True
    corners = list(product([slice(-1), slice(1, None)], repeat=len(shape)))
    is_whole = np.all([present[corner] for corner in corners], axis=0)
    for corner in corners:
        is_used[corner] |= is_whole
    along = (~is_used.swapaxes(0, a).T[present.swapaxes(0, a).T] for a in range(len(shape)))
    return all(2 * np.sum(alone[1:] & alone[:-1]) <= alone.sum() for alone in along)


def _on_grid(lines: tuple[Array, ...]) -> tuple[Array, Array, Sparse]:
    """Each rectangle becomes four triangles, which meet at its centre with the mean value.

    Each brick becomes six tetrahedra around a diagonal, since a grid of bricks can be large.
    """
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    shape, spread = [len(each) for each in lines], sparse.eye_array(len(points), format="csr")
    first = np.arange(len(points)).reshape(shape)[np.ix_(*map(_spans, lines))].ravel()
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(lines))]
    if len(lines) == 3:
        paths = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
        return points, np.add.outer(first, paths).reshape(-1, 4), spread
    rectangles = Polytopes.of(2, np.add.outer(first, [0, strides[0], sum(strides), 1]))
    triangles, _, means = rectangles.simplices(points, np.ones(len(first), dtype=bool))
    return points, triangles, sparse.vstack([spread, means], format="csr")


def _spans(lines: Array) -> Array:
    """The lines of a grid from which a cell reaches to the next, with no hole between them."""
    steps = np.diff(lines)
    padded = np.pad(steps, 3, constant_values=np.nan)
    near = np.delete(np.lib.stride_tricks.sliding_window_view(padded, 7), 3, axis=1)
    # Where the spacing is even, absent lines show sooner.
    even, most = np.fmax.reduce(near[:, 1:5], axis=1), np.fmax.reduce(near, axis=1)
    is_even = even < 1.2 * np.fmin.reduce(near[:, 1:5], axis=1)
    is_hole = steps > np.where(is_even, (_HOLE - 0.5) * even, 2 * _HOLE * most)
    is_hole[[0, -1]] = False  # A coarse cell at the end is the far field.
    return np.flatnonzero(~is_hole)


def _triangulated(points: Array) -> Array:
    """Delaunay's cells, but for those that span a hole."""
    try:
        cells = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError as error:
        flat = "its points lie on one line, so they cover no area."
        raise InputError(_NOT_SOLID if points.shape[1] == 3 else flat) from error
    lengths, spacing = longest_edges(points[cells]), np.full(len(points), np.inf)
    np.minimum.at(spacing, cells, lengths[:, None])
    for _ in range(2):  # Among scattered points, the nearest say little about the spacing.
        np.maximum.at(spacing, cells, spacing[cells].max(axis=1, keepdims=True))
    return cells[lengths <= _HOLE * spacing[cells].max(axis=1)]


@frozen(eq=False)
class _Points(Field):
    """A field that goes on linearly over a margin that its cells miss.

    That lies around cells' centres, or inside the hull of scattered points, where only slivers fit.
    """

    at_centres: bool = field(kw_only=True)

    def weights(self, points: Array) -> tuple[Sparse, Array]:
        weights, is_outside = super().weights(points)
        # Just outside its cells, a field takes the value at the nearest place within them.
        is_moved = np.abs(weights @ self.places - points) > _SAME**1.5 * np.abs(points).max()
        if not (rows := np.flatnonzero(is_outside | is_moved.any(axis=1))).size:
            return weights, is_outside
        holds = by_rows(self.cells[:, : points.shape[1] + 1], len(self.points))
        used = np.flatnonzero(holds.sum(axis=0))
        nearest = used[KDTree(self.points[used]).query(points[rows])[1]]
        # The slope at the nearest node is a least-squares fit to its neighbours.
        owners, neighbours = (holds[:, nearest].T @ holds).nonzero()
        offsets = self.points[neighbours] - self.points[nearest[owners]]
        moments = np.zeros((len(rows), *offsets.shape[1:] * 2))
        np.add.at(moments, owners, offsets[:, :, None] * offsets[:, None])
        steps, sizes = points[rows] - self.points[nearest], np.trace(moments, axis1=1, axis2=2)
        moments += 1e-14 * sizes[:, None, None] * np.eye(steps.shape[1])
        duals = np.linalg.solve(moments, steps[:, :, None])[:, :, 0]
        leverage = _LEVERAGE if self.at_centres else _HULL_LEVERAGE
        is_near = (duals * steps).sum(axis=1) < leverage**2
        if not self.at_centres:
            sides = ConvexHull(self.points[used]).equations
            depths = np.array([-(sides @ [*point, 1]).max() for point in points[rows[is_near]]])
            spacing = np.sqrt(sizes / np.bincount(owners))[is_near]
            is_near[is_near] = (depths > -_SAME * spacing) & (depths < spacing)
        shares = (offsets * duals[owners]).sum(axis=1) * is_near[owners]
        own = is_near - np.bincount(owners, shares)
        where = np.append(rows[owners], rows), np.append(neighbours, nearest)
        margin = scatter(np.append(shares, own), *where, (len(points), len(self.points)))
        is_kept = ~np.isin(np.arange(len(points)), rows[is_near])
        weights = weights.multiply(is_kept[:, None]) + margin @ self.spread
        return sparse.csr_array(weights), is_outside & is_kept
