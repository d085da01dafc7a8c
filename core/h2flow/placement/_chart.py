"""The part of a wall of tetrahedra over which a slot or a sensor may move."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.mesh import Piece, groups, joints, nearest_places, unit_normals

_STEEPEST = np.radians(60)  # A wall that has turned further is too steep to be seen from above.
_FINEST = 1 / 256  # The sides of the box are found to this share of a step.
_SEEN = 1e-9  # A point this share of the wall's extent from a face's outline is on that face.


@frozen(eq=False, slots=False)
class Chart:
    """The wall as seen along its normal at the ``origin``. Coordinates lie in the tangent plane.

    Attributes:
        axes: That plane's two directions.
        box: The least and the greatest of each coordinate.
    """

    piece: Piece
    origin: Array
    axes: Array
    box: Array

    @cached_property
    def _faces(self) -> Array:
        """The corners of the faces around the origin that are not too steep."""
        mesh, facets = self.piece.mesh, self.piece.facets
        is_level = unit_normals(mesh, facets) @ np.cross(*self.axes) > np.cos(_STEEPEST)
        pairs, corners = joints(mesh, facets)[0], mesh._rim_corners[facets]
        labels = groups(len(facets), pairs[is_level[pairs].all(axis=1)])
        distances = nearest_places(corners, self.origin[None])[1][0]
        return corners[labels == labels[np.where(is_level, distances, np.inf).argmin()]]

    def _above(self, at: Array) -> tuple[Array, bool]:
        """The wall's position that is nearest to these coordinates, and whether it has them."""
        flat = np.pad((self._faces - self.origin) @ self.axes.T, ((0, 0), (0, 0), (0, 1)))
        (places,), (distances,) = nearest_places(flat, np.append(at[:2], 0)[None])
        face = distances.argmin()
        return places[face] @ self._faces[face], distances[face] <= _SEEN * np.ptp(flat)

    def position(self, at: Array) -> Array:
        return self._above(at)[0]

    def coordinates(self, position: Array) -> Array:
        return self.axes @ (self.piece.nearest(position)[0] - self.origin)

    def slopes(self, position: Array, along: Array) -> Array:
        """Derivatives by the coordinates, from those along the wall's tangents at a position."""
        tangents = self.piece.tangents(self.piece.nearest(position)[0])
        return np.linalg.solve(tangents @ self.axes.T, along)

    def grid(self, counts: list[int]) -> tuple[Array, ...]:
        sides = zip(self.box, counts, strict=False)
        return tuple(np.unique(np.linspace(low, high, n)) for (low, high), n in sides)


def chart_around(
    piece: Piece, origin: Array, step: float, allows: Callable[[Array], bool]
) -> Chart | None:
    """The chart with a box of allowed positions that has grown from the origin, if that is one.

    Its sides advance in turn, and are tested at points that are at most a ``step`` apart.
    """
    if not allows(origin):
        return None
    axes = piece.tangents(origin)
    chart, box = Chart(piece, origin, axes, np.zeros((2, 2))), np.zeros((2, 2))
    strides = np.full((2, 2), step)
    while (strides >= _FINEST * step).any():
        for axis, side in np.argwhere(strides >= _FINEST * step):
            level = box[axis, side] + (2 * side - 1) * strides[axis, side]
            low, high = box[1 - axis]
            across = np.linspace(low, high, 2 + int((high - low) / step))
            found = (chart._above(np.roll([level, other], axis)) for other in across)
            if all(is_on and allows(position) for position, is_on in found):
                box[axis, side] = level
            else:
                strides[axis, side] /= 2
    return evolve(chart, box=box)
