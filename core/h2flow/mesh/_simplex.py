"""A segment, a triangle and a tetrahedron as tables, so that other code takes any dimension."""

from functools import cache, cached_property

import numpy as np
from attrs import field, frozen
from scipy.special import roots_jacobi, roots_legendre

from h2flow._runtime import Array


@frozen(eq=False, slots=False)
class Simplex:
    """A quadratic cell. Its nodes are its corners, then the middles of its edges, as in VTK.

    Attributes:
        name: Its name in a message, and then the ``plural``.
        facet_name: What a piece of a boundary is called, in a mesh of these.
        edges: The corners at the ends of each edge.
        facets: The corners of each facet, in the order that makes ``normals`` point outwards.
        children: The nodes of the smaller cells that halving every edge gives.
    """

    name: str
    plural: str
    facet_name: str
    edges: Array = field(converter=np.array)
    facets: Array = field(converter=np.array)
    children: Array = field(converter=np.array)

    @property
    def dimension(self) -> int:
        return len(self.facets) - 1

    @property
    def facet(self) -> "Simplex":
        return SIMPLICES[self.dimension - 1]

    @cached_property
    def nodes(self) -> Array:
        """The barycentric coordinates of each node."""
        corners = np.eye(self.dimension + 1)
        return np.vstack([corners, corners[self.edges].mean(axis=1)])

    @cached_property
    def facet_nodes(self) -> Array:
        """Each facet's nodes, in the order of a simplex of its own."""
        places = self.facet.nodes @ self.nodes[self.facets]
        return np.abs(places[:, :, None] - self.nodes).sum(axis=-1).argmin(axis=-1)

    @cached_property
    def opposite(self) -> Array:
        """For each corner, the facet that does not have it."""
        return self.nodes[self.facets].sum(axis=1).argmin(axis=0)

    @cached_property
    def means(self) -> Array:
        """The mean of each shape function: on a segment, Simpson's rule."""
        d = self.dimension
        return np.repeat([2 - d, 4], [d + 1, len(self.edges)]) / ((d + 1) * (d + 2))

    @cached_property
    def mass(self) -> Array:
        """The mean of each product of two shape functions."""
        points, weights = self.rule(3)
        return self.shapes(points).T * weights @ self.shapes(points)

    def shapes(self, coordinates: Array) -> Array:
        """The shape functions at barycentric coordinates."""
        start, end = self.edges.T
        middles = 4 * coordinates[..., start] * coordinates[..., end]
        return np.concatenate([coordinates * (2 * coordinates - 1), middles], axis=-1)

    def rule(self, order: int) -> tuple[Array, Array]:
        """The Gauss points of a cube collapsed onto the cell, and weights that sum to 1.

        It has ``order`` points each way, and is exact up to the degree ``2 order - 1``.
        """
        points, weights = np.ones((1, 1)), np.ones(1)
        for power in reversed(range(self.dimension)):
            roots, shares = roots_jacobi(order, power, 0)
            points = np.repeat(points, order, axis=0)
            taken = points[:, 0] * np.resize((1 + roots) / 2, len(points))
            points = np.column_stack([points[:, 0] - taken, points[:, 1:], taken])
            weights = np.outer(weights, shares / shares.sum()).ravel()
        return points, weights

    def energy_rule(self, *, is_weighted: bool = False) -> tuple[Array, Array]:
        """Few points of positive weight that integrate the square of a quadratic exactly.

        The first lie near the nodes, in their order. A tetrahedron has one more near each facet.
        With ``is_weighted`` that square has a linear factor, and a triangle one more at its centre.
        """
        corners, middles = np.split(self.nodes, [self.dimension + 1])
        table = [*_RADON, (1 / 3, 9 / 40)] if is_weighted else _ORBITS[self.dimension]
        orbits = list(
            zip((corners, middles, corners[:1] if is_weighted else corners), table, strict=False)
        )
        points = [away + (1 - len(corners) * away) * nodes for nodes, (away, _) in orbits]
        weights = [np.full(len(nodes), weight) for nodes, (_, weight) in orbits]
        return np.vstack(points), np.concatenate(weights)


#: Of the 6-point and the 14-point rule: a point's coordinate where its node has 0, and its weight.
_ORBITS = {
    2: [(0.091576213509770743, 0.109951743655321868), (0.108103018168070228, 0.223381589678011466)],
    3: [
        (0.092735250310891226, 0.073493043116361950),
        (0.045503704125649649, 0.042546020777081466),
        (0.310885919263300610, 0.112687925718015851),
    ],
}
#: Radon's 7-point rule, of degree five, in the order of ``energy_rule`` and then the centre.
_RADON = [
    ((6 - 15**0.5) / 21, (155 - 15**0.5) / 1200),
    ((9 - 2 * 15**0.5) / 21, (155 + 15**0.5) / 1200),
]
_SIDES = [[0, 1], [1, 2], [2, 0]]
SEGMENT = Simplex("edge", "edges", "point", [[0, 1]], [[0], [1]], [[0, 2], [2, 1]])
TRIANGLE = Simplex(
    "triangle", "triangles", "edge", _SIDES, _SIDES, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
)
TETRAHEDRON = Simplex(
    "tetrahedron",
    "tetrahedra",
    "face",
    [*_SIDES, [0, 3], [1, 3], [2, 3]],
    [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    # In Bey's order of the corners, repeated splitting does not make the children flatter.
    [
        *([0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]),
        *([4, 6, 7, 8], [4, 6, 5, 8], [6, 7, 8, 9], [6, 5, 8, 9]),
    ],
)
SIMPLICES = {1: SEGMENT, 2: TRIANGLE, 3: TETRAHEDRON}
_legendre = cache(roots_legendre)


def normals(corners: Array) -> Array:
    """Of edges in a plane or triangles in space, as long as those are large.

    ``corners`` ends in the axes of corner and direction. An edge's normal points to its right.
    """
    along = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return along[..., ::-1] * [1, -1]
    return np.cross(along, corners[..., 2, :] - corners[..., 0, :]) / 2


def signed_volumes(corners: Array) -> Array:
    """Of triangles in a plane, positive if anticlockwise, or of tetrahedra, if right-handed."""
    dimension = corners.shape[-1]
    height = corners[..., -1, :] - corners[..., 0, :]
    return (-1) ** (dimension + 1) * np.sum(normals(corners) * height, axis=-1) / dimension


def longest_edges(corners: Array) -> Array:
    """Of simplices that are indexed by simplex, corner and direction."""
    start, end = SIMPLICES[corners.shape[1] - 1].edges.T
    return np.linalg.norm(corners[:, end] - corners[:, start], axis=2).max(axis=1)


def nearest_places(corners: Array, points: Array) -> tuple[Array, Array]:
    """In segments or triangles, the barycentric coordinates nearest to points, and the distances.

    ``corners`` is indexed by simplex, corner and direction, and the results by point and simplex.
    """
    offsets, spans = points[:, None] - corners[:, 0], corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        along = spans[:, 0]
        shares = np.clip(np.sum(offsets * along, axis=2) / np.sum(along**2, axis=1), 0, 1)
        apart = np.linalg.norm(offsets - shares[..., None] * along, axis=2)
        return np.stack([1 - shares, shares], axis=-1), apart
    normal = np.cross(spans[:, 0], spans[:, 1])[:, None]
    slopes = np.cross(spans[:, ::-1] * [[1], [-1]], normal) / np.sum(normal**2, axis=2)[..., None]
    shares = np.einsum("psd,sid->psi", offsets, slopes)
    found = np.concatenate([1 - shares.sum(axis=2, keepdims=True), shares], axis=2)
    apart = np.linalg.norm(offsets - np.einsum("psi,sid->psd", shares, spans), axis=2)
    apart[found.min(axis=2) < 0] = np.inf
    for ends in TRIANGLE.edges:
        on_edge, distances = nearest_places(corners[:, ends], points)
        is_nearer = distances < apart
        found[is_nearer], apart = on_edge[is_nearer] @ np.eye(3)[ends], np.minimum(apart, distances)
    return found, apart


def gauss_points(breaks: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights on a line, ``order`` of them between each two ``breaks``."""
    (roots, weights), half = _legendre(order), np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + roots)).ravel(), (half * weights).ravel()
