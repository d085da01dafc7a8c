"""The facets on a mesh's boundary: their geometry, and how they are joined."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from h2flow._runtime import Array
from h2flow.mesh._simplex import SIMPLICES, nearest_places, normals

CORNER = np.radians(25)  # A boundary that turns by more than this has a corner, not a curve.
STRAIGHT = 5e-3  # Radians that a straight boundary may turn, since files round their coordinates.
_BALANCED = 1e-6  # A net flux below this share of the boundary's speed times size is rounding.


class BoundaryFacets:
    """The facets that only one cell has. Arrays have a row for each, which ``facets`` index.

    The fluid is on the left of an edge. A face is anticlockwise if seen from outside the fluid.

    Attributes:
        cells: The cell that each belongs to.
        sides: Its number among that cell's facets.
        nodes: Its corners, and then its middle nodes.
        corners: Coordinates, indexed by facet, corner and direction.
        normals: Out of the fluid, and as long as the facet is large. ``unit_normals`` have size 1.
        sizes: Its length or its area.
    """

    def __init__(self, points: Array, cell_nodes: Array, cells: Array, sides: Array) -> None:
        self.cells, self.sides, self._simplex = cells, sides, SIMPLICES[points.shape[1]]
        self.nodes = cell_nodes[cells[:, None], self._simplex.facet_nodes[sides]]
        self.corners = points[self.nodes[:, : points.shape[1]]]
        self.normals = normals(self.corners)
        self.sizes = np.hypot.reduce(self.normals, axis=1)
        self.unit_normals = self.normals / self.sizes[:, None]

    def distance(self, at: Array, facets: Array) -> float:
        """From the point to the nearest of these facets."""
        return float(nearest_places(self.corners[facets], at[None])[1].min())

    def in_cells(self, facets: Array, coordinates: Array) -> tuple[Array, Array]:
        """The facets' cells, and barycentric coordinates in the facets as those in the cells."""
        corners = self._simplex.nodes[self._simplex.facets[self.sides[facets]]]
        return self.cells[facets], np.einsum("...i,...ij->...j", coordinates, corners)

    def _ridges(self, facets: Array) -> Array:
        """Where facets meet: the ends of edges, or the edges of faces.

        These are nodes, by facet, ridge and node. The last node tells a ridge from all others.
        """
        facet = self._simplex.facet
        return self.nodes[facets][:, facet.facet_nodes if facet.dimension > 1 else facet.facets]

    def border(self, facets: Array) -> Array:
        """The nodes of each ridge that only one of these facets has."""
        nodes = self._ridges(facets)
        return nodes[np.bincount(nodes[..., -1].ravel())[nodes[..., -1]] == 1]

    def joints(self, facets: Array) -> tuple[Array, Array, Array]:
        """The pairs of these facets that meet, by their places in the list.

        Also the nodes that each pair shares, and whether the boundary is smooth there.
        """
        nodes = self._ridges(facets)
        count, nodes = nodes.shape[1], nodes.reshape(-1, nodes.shape[2])
        order = np.argsort(nodes[:, -1], kind="stable")
        meeting = np.flatnonzero(np.diff(nodes[order, -1]) == 0)
        pairs = np.column_stack([order[meeting], order[meeting + 1]]) // count
        cosines = self.unit_normals[facets[pairs]].prod(axis=1).sum(axis=1)
        return pairs, nodes[order[meeting]], cosines > np.cos(CORNER)

    def parts(self, facets: Array, *, smooth: bool = False) -> list[Array]:
        """The connected parts of these facets. ``smooth`` ones also end at corners."""
        pairs, _, is_smooth = self.joints(facets)
        labels = component_labels(len(facets), pairs[is_smooth] if smooth else pairs)
        return [facets[labels == label] for label in range(labels.max() + 1)]

    def is_flat(self, facets: Array) -> bool:
        units = self.unit_normals[facets]
        return bool((units @ units[self.sizes[facets].argmax()]).min() >= np.cos(STRAIGHT))

    def outflows(self, velocity: Array, facets: Array) -> Array:
        """The volume that nodal velocities carry out of the fluid through each of these facets."""
        means = self._simplex.facet.means @ velocity[self.nodes[facets]]
        return np.asarray(np.sum(means * self.normals[facets], axis=1))

    def inflow_rate(self, velocity: Array) -> float:
        """The volume that they bring into the fluid through its whole boundary."""
        return -float(np.sum(self._simplex.facet.means @ velocity[self.nodes] * self.normals))

    def is_balanced(self, velocity: Array) -> bool:
        """Whether that is only rounding, beside the integral of the speed over the boundary."""
        speeds = np.linalg.norm(self._simplex.facet.means @ velocity[self.nodes], axis=1)
        return not abs(self.inflow_rate(velocity)) > _BALANCED * (speeds @ self.sizes)


def component_labels(count: int, pairs: Array) -> Array:
    """For each vertex of a graph with these edges, the number of its connected component."""
    links = sparse.coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
