"""A field that comes on a mesh or a grid of its own, and its values at other points."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, field, frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._mesh import FLAT
from h2flow.mesh._shapes import by_rows, shapes
from h2flow.mesh._simplex import SIMPLICES, longest_edges, nearest_places

#: Two polygons for one curved boundary differ. So a point may lie outside a cell by the lesser of
#: these shares of that cell's longest side, and of the extent of all the points that are asked for.
_CELL_REACH, _EXTENT_REACH = 0.1, 0.01
_NO_WEIGHT = 1e-6  # A missing value of less weight is missed only because coordinates are rounded.
MISSING = 1e30  # Programs write numbers of this size where they have no value.

_PAIRS = 4000  # Groups of points are halved until they form this few pairs with their cells.


def linear(cells: Array) -> Array:
    """Rows of corners, as those of a ``Field``."""
    middles = len(SIMPLICES[cells.shape[1] - 1].edges)
    return np.pad(cells, ((0, 0), (0, middles)), constant_values=-1)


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
    """Values that are linear or quadratic on triangles or tetrahedra, which need not fit together.

    Attributes:
        points: The cells' nodes.
        cells: Indices into ``points`` for each, as ``Mesh.cell_nodes``. Those of the midpoints are
            -1 where the field is linear.
        data: The file's values, with a column for each component.
        places: Where each row of ``data`` lies.
        spread: The matrix that takes ``data`` to the values at ``points``.
        name: The arrays that were read, with commas between them.
        length_units: The unit of each coordinate as the file spells it, if it states any.
        value_units: The same for each component.
        times: The times that were read, if the file states any.
        axes: The file's axes, in the order of the columns of ``points`` and of a vector's ``data``.
            A layer in the plane of x and z has "xzy".
    """

    points: Array
    cells: Array
    data: Array
    places: Array
    spread: Sparse
    name: str = field(default="", kw_only=True)
    length_units: tuple[str, ...] = field(default=(), kw_only=True)
    value_units: tuple[str, ...] = field(default=(), kw_only=True)
    times: tuple[float, ...] = field(default=(), kw_only=True)
    axes: str = field(default="xyz", kw_only=True)

    @property
    def is_valid(self) -> Array:
        """For each row of ``data``, whether it has all its numbers."""
        return np.asarray((np.abs(self.data) < MISSING).all(axis=1))

    def described(
        self, name: str, times: Sequence[float], lengths: Sequence[str], units: Sequence[str]
    ) -> "Field":
        """With what its file says of it. The units are in the order of the file's own axes."""
        order = ["xyz".index(axis) for axis in self.axes]
        lengths = tuple(lengths[i] for i in order[: self.points.shape[1]] if i < len(lengths))
        units = tuple([units[i] for i in order] if len(units) == 3 else units)
        return evolve(self, name=name, times=tuple(times), length_units=lengths, value_units=units)

    def is_on_cells_of(self, other: "Field") -> bool:
        """Whether the two have the same ``weights``."""
        names = ("points", "cells", "places")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def at(
        self, points: Array, fill: Array | None = None, known: tuple[Sparse, Array] | None = None
    ) -> Samples:
        """The values at these points. ``fill`` stands for missing data, and for any beyond it.

        ``known`` is what ``weights`` gives for the points, if that is at hand.
        """
        weights, is_outside = known or self.weights(points)
        is_valid = self.is_valid
        is_missing = abs(weights) @ ~is_valid > _NO_WEIGHT
        values = weights @ np.where(is_valid[:, None], self.data, 0 if fill is None else fill)
        if fill is None:
            values[is_outside | is_missing] = np.nan
        else:
            values[is_outside] = fill
        return Samples(values, is_outside, is_missing)

    def weights(self, points: Array) -> tuple[Sparse, Array]:
        """The matrix from ``data`` to the values at the points, and which of them it misses."""
        dimension = self.points.shape[1]
        corners = self.points[self.cells[:, : dimension + 1]]
        sizes = longest_edges(corners)
        is_solid = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > FLAT * sizes**dimension
        if not is_solid.any():
            size = "area in the plane of x and y" if dimension == 2 else "volume"
            raise InputError(f"its cells have no {size}.")
        reach = np.minimum(_CELL_REACH * sizes, _EXTENT_REACH * np.ptp(points, axis=0).max())
        cells, coordinates = _nearest_cells(corners[is_solid], points, reach[is_solid])
        nodes = self.cells[is_solid][cells]
        linear = np.pad(coordinates, ((0, 0), (0, nodes.shape[1] - dimension - 1)))
        local = np.where(nodes[:, -1:] < 0, linear, shapes(coordinates)) * (cells >= 0)[:, None]
        weights = by_rows(nodes.clip(0), len(self.points), local)
        return sparse.csr_array(weights @ self.spread), cells < 0


def _nearest_cells(corners: Array, points: Array, reach: Array) -> tuple[Array, Array]:
    """Each point's cell, and the barycentric coordinates of its nearest place in there.

    ``corners`` is indexed by cell, corner and direction. A point may lie outside a cell by
    that cell's ``reach``. One that is beyond every reach gets the cell -1.
    """
    low, high = corners.min(axis=1) - reach[:, None], corners.max(axis=1) + reach[:, None]
    cells, coordinates = np.full(len(points), -1), np.zeros((len(points), corners.shape[1]))
    groups = [(np.arange(len(points)), np.arange(len(corners)))]
    while groups:
        group, near = groups.pop()
        at = points[group]
        near = near[((low[near] <= at.max(axis=0)) & (high[near] >= at.min(axis=0))).all(axis=1)]
        if len(group) > 1 and len(group) * len(near) > _PAIRS:
            order = at[:, np.ptp(at, axis=0).argmax()].argsort()
            groups += [(half, near) for half in np.array_split(group[order], 2)]
        elif near.size:
            best, coordinates[group], distances = _nearest(corners[near], at)
            cells[group] = np.where(distances <= reach[near[best]], near[best], -1)
    return cells, coordinates


def _nearest(corners: Array, points: Array) -> tuple[Array, Array, Array]:
    """For each point: the nearest of these cells, the coordinates in it, and the distance."""
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    others = np.einsum("pcd,cdi->pci", points[:, None] - corners[:, 0], slopes)
    coordinates = np.concatenate([1 - others.sum(axis=2, keepdims=True), others], axis=2)
    best = coordinates.min(axis=2).argmax(axis=1)
    found, distances = coordinates[np.arange(len(points)), best], np.zeros(len(points))
    if (outside := np.flatnonzero(found.min(axis=1) < 0)).size:
        sides = SIMPLICES[points.shape[1]].facets
        facets = corners[:, sides].reshape(-1, sides.shape[1], points.shape[1])
        places, apart = nearest_places(facets, points[outside])
        nearest = apart.argmin(axis=1)
        best[outside], distances[outside] = nearest // len(sides), apart.min(axis=1)
        found[outside] = 0
        where = outside[:, None], sides[nearest % len(sides)]
        found[where] = places[np.arange(len(nearest)), nearest]
    return best, found, distances
