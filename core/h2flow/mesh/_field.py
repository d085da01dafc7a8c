"""A field that comes on a mesh or a grid of its own, and its values at other points."""

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._mesh import SIDE_ENDS
from h2flow.mesh._search import nearest_cells
from h2flow.mesh._shapes import shapes

#: Two polygons for one curved boundary differ. So a point may lie outside a cell by the lesser of
#: these shares of that cell's longest side, and of the extent of all the points that are asked for.
_CELL_REACH, _EXTENT_REACH = 0.1, 0.01
_NO_WEIGHT = 1e-6  # A missing value of less weight is missed only because coordinates are rounded.
_FLAT = 1e-12  # An area up to this share of a triangle's squared size is rounding: it has none.
_MISSING = 1e30  # Programs write numbers of this size where they have no value.


@frozen(eq=False)
class Samples:
    """A field at some points, with a row for each.

    Attributes:
        values: The values, or NaN in a gap that was not filled.
        is_outside: Whether the point lies in none of the field's cells.
        is_missing: Whether it lies in a cell whose data has a gap.
    """

    values: Array
    is_outside: Array
    is_missing: Array


@frozen(eq=False)
class Field:
    """Values that are linear or quadratic on each triangle. The triangles need not fit together.

    Attributes:
        points: The triangles' nodes.
        triangles: Six indices into ``points`` for each, as ``Mesh.cell_nodes``. The last three are
            -1 where the field is linear.
        data: The file's values, with a column for each component.
        places: Where each row of ``data`` lies.
        spread: The matrix that takes ``data`` to the values at ``points``.
    """

    points: Array
    triangles: Array
    data: Array
    places: Array
    spread: Sparse

    @property
    def is_valid(self) -> Array:
        """For each row of ``data``, whether it has all its numbers."""
        return np.asarray((np.abs(self.data) < _MISSING).all(axis=1))

    def at(self, points: Array, fill: Array | None = None) -> Samples:
        """The values at these points. ``fill`` stands for missing data, and for any beyond it."""
        weights, is_outside = self._weights(points)
        is_valid = self.is_valid
        is_missing = abs(weights) @ ~is_valid > _NO_WEIGHT
        values = weights @ np.where(is_valid[:, None], self.data, 0 if fill is None else fill)
        if fill is None:
            values[is_outside | is_missing] = np.nan
        else:
            values[is_outside] = fill
        return Samples(values, is_outside, is_missing)

    def _weights(self, points: Array) -> tuple[Sparse, Array]:
        """The matrix from ``data`` to the values at the points, and which of them it misses."""
        corners = self.points[self.triangles[:, :3]]
        sizes = longest_sides(corners)
        has_area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > _FLAT * sizes**2
        if not has_area.any():
            raise InputError("its cells have no area in the plane of x and y.")
        reach = np.minimum(_CELL_REACH * sizes, _EXTENT_REACH * np.ptp(points, axis=0).max())
        cells, coordinates = nearest_cells(corners[has_area], points, reach[has_area])
        nodes, linear = self.triangles[has_area][cells], np.pad(coordinates, ((0, 0), (0, 3)))
        local = np.where(nodes[:, 3:4] < 0, linear, shapes(coordinates)) * (cells >= 0)[:, None]
        where = np.repeat(np.arange(len(points)), nodes.shape[1]), nodes.ravel().clip(0)
        weights = sparse.csr_array((local.ravel(), where), shape=(len(points), len(self.points)))
        return sparse.csr_array(weights @ self.spread), cells < 0


def longest_sides(corners: Array) -> Array:
    """Of triangles that are indexed by triangle, corner and direction."""
    start, end = SIDE_ENDS.T
    return np.linalg.norm(corners[:, end] - corners[:, start], axis=2).max(axis=1)
