"""A field from values at points that come without cells: a grid, or any cloud."""

import math
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from h2flow._runtime import Array, InputError
from h2flow.mesh._field import Field
from h2flow.mesh._mesh import place
from h2flow.mesh._simplex import SIMPLICES, longest_edges

_FULL = 0.5  # Points that fill this share of a grid's places are that grid, with gaps.
_BRIDGE = 6  # A cell this many times as long as the cells at each of its corners spans a hole.
_SAME = 1e-6  # Coordinates, or values, that differ by this share of their range differ by rounding.
_HUGE = 1e100  # Coordinates below this can be multiplied, as areas need, without overflow.


def not_plane() -> InputError:
    return InputError(
        "the data does not lie in a plane z = constant, or in one layer of cells along z. Average "
        "it along the span, or take a slice."
    )


def not_solid() -> InputError:
    return InputError("the data covers no volume, which a mesh of tetrahedra needs.")


def levels_of(points: Array) -> Array:
    """For each point, 0 if it has the lowest z, else 1 if it has the highest, else 2."""
    if not (np.abs(points) < _HUGE).all():
        raise InputError("it has NaN or infinite coordinates.")
    heights, rounding = points[:, 2:].sum(axis=1), _SAME * np.ptp(points, axis=0).max()
    is_on = [np.abs(heights - end) <= rounding for end in (heights.min(), heights.max())]
    return np.select(is_on, [0, 1], 2)


def linear(cells: Array) -> Array:
    """Rows of corners, as those of a ``Field``."""
    middles = len(SIMPLICES[cells.shape[1] - 1].edges)
    return np.pad(cells, ((0, 0), (0, middles)), constant_values=-1)


def field_at(points: Array, values: Array, dimension: int) -> Field:
    if levels_of(points).any() != (dimension == 3):
        raise not_plane() if dimension == 2 else not_solid()
    points, values = _distinct(points[:, :dimension], values)
    # Rounding must not hide a grid, nor may a graded one lose its closest lines.
    rounding = _SAME**2 * np.abs(points).max()
    lines, numbers = zip(*(_lines(along, rounding) for along in points.T), strict=True)
    shape = [len(each) for each in lines]
    if min(shape) > 1 and len(points) >= _FULL * math.prod(shape):
        data = np.full((*shape, values.shape[1]), np.nan)
        data[numbers] = values
        return _on_grid(lines, data)
    try:
        cells = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError as error:
        if dimension == 3:
            raise not_solid() from error
        raise InputError("its points lie on one line, so they cover no area.") from error
    kept = cells[~_bridges(cells, longest_edges(points[cells]))]
    return Field(points, linear(kept), values, points, sparse.eye_array(len(points), format="csr"))


def _lines(coordinates: Array, rounding: float) -> tuple[Array, Array]:
    """The distinct coordinates, and each one's number among them."""
    distinct, numbers = np.unique(coordinates, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > rounding
    return distinct[is_new], (np.cumsum(is_new) - 1)[numbers]


def _distinct(points: Array, values: Array) -> tuple[Array, Array]:
    """Without the points that are repeated. Their values must agree."""
    distinct, first, numbers = np.unique(points, axis=0, return_index=True, return_inverse=True)
    rounding = _SAME * np.median(np.abs(values[np.isfinite(values)].tolist() or [0]))
    agrees = np.isclose(values, values[first][numbers.ravel()], _SAME, rounding, equal_nan=True)
    if not agrees.all():
        raise InputError(
            f"it has different values at one place, {place(points[agrees.all(axis=1).argmin()])}. "
            f"Give one time{' and one plane' * (points.shape[1] == 2)}."
        )
    return distinct, values[first]


def _bridges(cells: Array, lengths: Array) -> Array:
    shortest = np.full(cells.max() + 1, np.inf)
    np.minimum.at(shortest, cells, lengths[:, None])
    return lengths > _BRIDGE * shortest[cells].max(axis=1)


def _on_grid(lines: tuple[Array, ...], data: Array) -> Field:
    """Each rectangle becomes four triangles, which meet at its centre with the mean value.

    Each brick becomes six tetrahedra around a diagonal, since a grid of bricks can be large.
    """
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    values, spread = data.reshape(len(points), -1), sparse.eye_array(len(points), format="csr")
    first = np.arange(len(points)).reshape(data.shape[:-1])[np.ix_(*map(_spans, lines))].ravel()
    strides = [math.prod(data.shape[axis + 1 : -1]) for axis in range(len(lines))]
    if len(lines) == 3:
        paths = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
        return Field(
            points, linear(np.add.outer(first, paths).reshape(-1, 4)), values, points, spread
        )
    corners, cells = np.add.outer(first, [0, strides[0], sum(strides), 1]), np.arange(len(first))
    centres = np.broadcast_to(len(points) + cells[:, None], corners.shape)
    triangles = np.stack([corners, np.roll(corners, 1, axis=1), centres], axis=-1).reshape(-1, 3)
    entries = np.full(corners.size, 1 / 4), (np.repeat(cells, 4), corners.ravel())
    means = sparse.csr_array(entries, shape=(len(cells), len(points)))
    spread = sparse.vstack([spread, means], format="csr")
    return Field(spread @ points, linear(triangles), values, points, spread)


def _spans(lines: Array) -> Array:
    """The lines of a grid from which a cell reaches to the next, with no hole between them."""
    starts = np.arange(len(lines) - 1)
    return starts[~_bridges(np.column_stack([starts, starts + 1]), np.diff(lines))]
