"""A plane through a mesh of tetrahedra: the cells of its pixels, and its cut through the walls."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import frozen
from matplotlib.tri import Triangulation
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import Mesh, barycentric, shapes

_INSET = 1e-7  # A plane moves inwards by this share of the mesh, so that it lies on no face.
_ON_SIDE = 1e-9  # A barycentric coordinate this far below 0 is rounding.


@frozen
class Slice:
    """The plane through a mesh of tetrahedra where the coordinate ``normal`` has this ``level``."""

    normal: int
    level: float

    @classmethod
    def near(cls, mesh: Mesh, normal: int, level: float) -> "Slice":
        """At a round number, within a hundredth of the mesh's extent."""
        along = mesh.points[:, normal]
        level = round(float(level), 2 - int(np.floor(np.log10(np.ptp(along)))))
        return cls(normal, float(np.clip(level, along.min(), along.max())) + 0.0)

    def __str__(self) -> str:
        return f"${'xyz'[self.normal]}$ = {self.level:.4g}"

    @property
    def shown(self) -> list[int]:
        """The axes that lie in it."""
        return [axis for axis in range(3) if axis != self.normal]

    def pixels(self, mesh: Mesh, x: Array, y: Array) -> tuple[Array, Array]:
        """The positions of a grid's pixels, row by row, and the cell of each, or -1."""
        level, corners = self._within(mesh), mesh.points[mesh.cells]
        points = np.insert(np.stack(np.meshgrid(x, y), axis=-1), self.normal, level, axis=-1)
        low, high = corners.min(axis=1), corners.max(axis=1)
        crossed = np.flatnonzero((low[:, self.normal] <= level) & (level <= high[:, self.normal]))
        columns, rows = (
            np.searchsorted(along, np.column_stack([low[crossed, axis], high[crossed, axis]]))
            for axis, along in zip(self.shown, (x, y), strict=True)
        )
        cells = np.full(points.shape[:2], -1)
        for cell, across, up in zip(crossed.tolist(), columns, rows, strict=True):
            box = slice(*up), slice(*across)
            cells[box][(barycentric(mesh, cell, points[box]) > -_ON_SIDE).all(axis=-1)] = cell
        return points.reshape(-1, 3), cells.ravel()

    def through(self, mesh: Mesh, faces: Array) -> Array:
        """The segments in which it cuts triangles, as k x 2 x 2 coordinates in the plane."""
        heights = faces[..., self.normal] - self._within(mesh)
        following = np.roll(heights, -1, axis=1)
        is_cut = (heights > 0) != (following > 0)
        shares = (heights[is_cut] / (heights - following)[is_cut])[:, None]
        ends = (1 - shares) * faces[is_cut] + shares * np.roll(faces, -1, axis=1)[is_cut]
        return ends[:, self.shown].reshape(-1, 2, 2)

    def _within(self, mesh: Mesh) -> float:
        along = mesh.points[:, self.normal]
        inwards = 1 if self.level <= (along.min() + along.max()) / 2 else -1
        return float(self.level + inwards * _INSET * np.ptp(along))


def in_plane(points: Array, plane: Slice | None) -> Array:
    """Positions as a figure shows them: those in space are projected on the slice."""
    return points if plane is None else points[..., plane.shown]


Window = tuple[float, float, float, float]  # xmin, xmax, ymin, ymax.
TAIL = 0.02  # The share of a density that a window may leave out on each side, before its margin.
MARGIN = 0.1  # Around a window, as a share of its longer side.


def node_areas(mesh: Mesh) -> Array:
    count = mesh.cell_nodes.shape[1]
    return np.bincount(mesh.cell_nodes.ravel(), np.repeat(mesh.volumes / count, count))


def holding(mesh: Mesh, density: Array, tail: float = TAIL) -> Array:
    """Two corners of the box that holds most of a density, given at the nodes. Empty if it is 0."""
    mass = node_areas(mesh) * density
    if not mass.sum() > 0:
        return np.zeros((0, mesh.dimension))
    corners = []
    for along in mesh.nodes.T:
        order = np.argsort(along)
        share = np.cumsum(mass[order]) / mass.sum()
        corners.append(along[order[np.searchsorted(share, [tail, 1 - tail])]])
    return np.column_stack(corners)


def window_around(mesh: Mesh, groups: Iterable[Array], plane: Slice | None = None) -> Window:
    """The box around groups of points, with a margin. It ends at the domain's edge, if near."""
    least, most = in_plane(np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]), plane)
    points = np.vstack([np.zeros((0, 2)), *groups])
    low, high = least, most
    if len(points) and (margin := MARGIN * np.ptp(points, axis=0).max()):
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        low = np.where(low < least + margin / 2, least, low)
        high = np.where(high > most - margin / 2, most, high)
    return float(low[0]), float(high[0]), float(low[1]), float(high[1])


@frozen(eq=False, slots=False)
class Raster:
    """About ``count`` square pixels. Finding their cells is the slow part, and is done once.

    In a mesh of tetrahedra they lie on a ``plane``.
    """

    mesh: Mesh
    window: Window
    count: int = 200_000
    plane: Slice | None = None

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.window
        return (right - left) / (top - bottom)

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The x and the y of the pixels' centres."""
        sizes = np.clip(np.sqrt([self.count * self.aspect, self.count / self.aspect]), 16, 3000)
        x, y = (
            np.linspace(low, high, 2 * int(size) + 1)[1::2]
            for (low, high), size in zip(np.reshape(self.window, (2, 2)), sizes, strict=True)
        )
        return x, y

    @cached_property
    def _weights(self) -> tuple[Sparse, Array]:
        mesh = self.mesh
        if self.plane is None:
            x, y = (grid.ravel() for grid in np.meshgrid(*self.axes))
            triangles = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells)
            points, cells = np.column_stack([x, y]), np.asarray(triangles.get_trifinder()(x, y))
        else:
            points, cells = self.plane.pixels(mesh, *self.axes)
        values = shapes(barycentric(mesh, cells, points))
        starts = np.arange(0, values.size + 1, values.shape[1])
        rows = values.ravel(), mesh.cell_nodes[cells].ravel(), starts
        return sparse.csr_array(rows, shape=(len(points), len(mesh.nodes))), cells < 0

    def __call__(self, values: Array) -> Array:
        """Real nodal values as rows of pixels, the lowest first. NaN is outside the fluid."""
        weights, outside = self._weights
        return np.where(outside, np.nan, weights @ values).reshape(-1, self.axes[0].size)
