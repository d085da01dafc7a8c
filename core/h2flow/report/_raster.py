"""Which part of a flow to show, and its quadratic fields on a grid of pixels there."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import frozen
from matplotlib.tri import Triangulation
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import barycentric, shapes

Window = tuple[float, float, float, float]  # xmin, xmax, ymin, ymax.
TAIL = 0.02  # The share of a density that a window may leave out on each side, before its margin.
MARGIN = 0.1  # Around a window, as a share of its longer side.


def node_areas(mesh: Mesh) -> Array:
    return np.bincount(mesh.cell_nodes.ravel(), np.repeat(mesh._volumes / 6, 6))


def holding(mesh: Mesh, density: Array) -> Array:
    """Two corners of the box that holds most of a density, given at the nodes. Empty if it is 0."""
    mass = node_areas(mesh) * density
    if not mass.sum() > 0:
        return np.zeros((0, 2))
    corners = []
    for along in mesh.nodes.T:
        order = np.argsort(along)
        share = np.cumsum(mass[order]) / mass.sum()
        corners.append(along[order[np.searchsorted(share, [TAIL, 1 - TAIL])]])
    return np.column_stack(corners)


def window_around(mesh: Mesh, groups: Iterable[Array]) -> Window:
    """The box around groups of points, with a margin. It ends at the domain's edge, if near."""
    least, most = mesh.points.min(axis=0), mesh.points.max(axis=0)
    points = np.vstack([np.zeros((0, 2)), *groups])
    low, high = least, most
    if len(points) and (margin := MARGIN * np.ptp(points, axis=0).max()):
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        low = np.where(low < least + margin / 2, least, low)
        high = np.where(high > most - margin / 2, most, high)
    return float(low[0]), float(high[0]), float(low[1]), float(high[1])


@frozen(eq=False, slots=False)
class Raster:
    """About ``count`` square pixels. Finding their cells is the slow part, and is done once."""

    mesh: Mesh
    window: Window
    count: int = 200_000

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
        x, y = (grid.ravel() for grid in np.meshgrid(*self.axes))
        triangles = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells)
        cells = np.asarray(triangles.get_trifinder()(x, y))
        outside = cells < 0
        values = shapes(barycentric(mesh, cells, np.column_stack([x, y])))
        rows = values.ravel(), mesh.cell_nodes[cells].ravel(), 6 * np.arange(x.size + 1)
        return sparse.csr_array(rows, shape=(x.size, len(mesh.nodes))), outside

    def __call__(self, values: Array) -> Array:
        """Real nodal values as rows of pixels, the lowest first. NaN is outside the fluid."""
        weights, outside = self._weights
        return np.where(outside, np.nan, weights @ values).reshape(-1, self.axes[0].size)
