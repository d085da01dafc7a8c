"""The pixels of a window on a mesh, or on a plane through a mesh of tetrahedra."""

from functools import cached_property

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, Sparse
from h2flow.mesh import Mesh, barycentric, by_rows, shapes

_INSET = 1e-7  # A plane moves inwards by this share of the mesh, so that it lies on no face.
_ON_SIDE = 1e-9  # A barycentric coordinate this far below 0 is rounding.


class Slice:
    """The plane through a mesh of tetrahedra where the coordinate ``normal`` has this ``level``.

    The level becomes a round number, within a hundredth of the mesh's extent.
    """

    def __init__(self, mesh: Mesh, normal: int, level: float) -> None:
        low, high = mesh.points[:, normal].min(), mesh.points[:, normal].max()
        level = round(float(level), 2 - int(np.floor(np.log10(high - low))))
        self.normal, self.level = normal, float(np.clip(level, low, high)) + 0.0
        self.inset = self.level + _INSET * (high - low if level <= (low + high) / 2 else low - high)

    def __str__(self) -> str:
        return f"${'xyz'[self.normal]}$ = {self.level:.4g}"

    def through(self, faces: Array) -> Array:
        """The segments in which it cuts triangles, as k x 2 x 2 coordinates in the plane."""
        heights = faces[..., self.normal] - self.inset
        following = np.roll(heights, -1, axis=1)
        is_cut = (heights > 0) != (following > 0)
        shares = (heights[is_cut] / (heights - following)[is_cut])[:, None]
        ends = (1 - shares) * faces[is_cut] + shares * np.roll(faces, -1, axis=1)[is_cut]
        return in_plane(ends, self).reshape(-1, 2, 2)


def in_plane(points: Array, plane: Slice | None) -> Array:
    """Positions as a figure shows them: those in space are projected on the slice."""
    return points if plane is None else np.delete(points, plane.normal, axis=-1)


Window = tuple[float, float, float, float]  # xmin, xmax, ymin, ymax.


@frozen(eq=False, slots=False)
class Raster:
    """About ``count`` square pixels. In a mesh of tetrahedra they lie on a ``plane``."""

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
        """From the nodes to the pixels, and which are outside. Each cell is filled row by row."""
        mesh, plane, (x, y) = self.mesh, self.plane, self.axes
        pixels, corners = np.stack(np.meshgrid(x, y), axis=-1), mesh.points[mesh.cells]
        low, high = corners.min(axis=1), corners.max(axis=1)
        first, last = (np.searchsorted(y, in_plane(ends, plane)[:, 1]) for ends in (low, high))
        if plane is not None:
            pixels = np.insert(pixels, plane.normal, plane.inset, axis=-1)
            last *= (low[:, plane.normal] <= plane.inset) & (plane.inset <= high[:, plane.normal])
        cells, rows = _ranges(first, last)
        # Along a row each barycentric coordinate is linear, and the cell lies between their zeros.
        slopes = in_plane(mesh.barycentric_gradients, plane)[cells, :, 0] + 0.0
        with np.errstate(divide="ignore"):
            zeros = x[0] - (barycentric(mesh, cells, pixels[rows, 0]) + _ON_SIDE) / slopes
        left = np.where(slopes >= 0, zeros, -np.inf).max(axis=1)
        right = np.where(slopes < 0, zeros, np.inf).min(axis=1)
        runs, columns = _ranges(np.searchsorted(x, left), np.searchsorted(x, right))
        owners = np.full(x.size * y.size, -1)
        owners[rows[runs] * x.size + columns] = cells[runs]
        values = shapes(barycentric(mesh, owners, pixels.reshape(-1, mesh.dimension)))
        return by_rows(mesh.cell_nodes[owners], len(mesh.nodes), values), owners < 0

    def __call__(self, values: Array) -> Array:
        """Real nodal values as rows of pixels, the lowest first. NaN is outside the fluid."""
        weights, outside = self._weights
        return np.where(outside, np.nan, weights @ values).reshape(-1, self.axes[0].size)


def _ranges(starts: Array, ends: Array) -> tuple[Array, Array]:
    """For each whole number in each of these ranges: the range's index, and the number."""
    counts = np.maximum(ends - starts, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts + counts - counts.cumsum())[which]
