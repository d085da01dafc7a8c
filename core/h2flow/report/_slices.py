"""A plane through a mesh of tetrahedra: the cells of its pixels, and its cut through the walls."""

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.mesh import Mesh, barycentric

_INSET = 1e-7  # A plane moves inwards by this share of the mesh, so that it lies on no face.
_ON_SIDE = 1e-9  # A barycentric coordinate this far below 0 is rounding.


@frozen
class Slice:
    """The plane on which the coordinate ``normal`` has this ``level``."""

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
