"""What the pieces of a boundary share, be they curves or surfaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from h2flow._runtime import Array
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import shapes

CORNER = np.radians(25)  # A boundary that turns by more than this has a corner, not a curve.
STRAIGHT = 5e-3  # Radians that a straight boundary may turn, since files round their coordinates.
#: The share of their size by which lengths may miss a limit, since users and files round them.
ROUNDING = 0.01


@frozen(eq=False)
class Stretch:
    """A quadrature rule for the mean over a part of a boundary.

    Attributes:
        facets: The facet of the mesh's rim that each point belongs to.
        coordinates: Each point's barycentric coordinates in that facet.
        weights: They sum to 1.
        offsets: Each point's distance from the part's centre, as a share of its width.
    """

    facets: Array
    coordinates: Array
    weights: Array
    offsets: Array

    @property
    def shapes(self) -> Array:
        """At each point, the quadratic shape functions of its facet."""
        return shapes(self.coordinates)


@frozen(eq=False, slots=False)
class Piece(ABC):
    """One connected piece of the boundary ``name``. A *station* names a place on it."""

    mesh: Mesh
    name: str
    facets: Array

    @cached_property
    def nodes(self) -> Array:
        """The nodes of each facet."""
        return self.mesh._rim[self.facets]

    @cached_property
    def border(self) -> Array:
        """The nodes of each ridge at which the piece ends."""
        return border(self.mesh, self.facets)

    @property
    def is_closed(self) -> bool:
        return not self.border.size

    @abstractmethod
    def nearest(self, at: Array) -> tuple[Any, float, float]:
        """The station nearest to a point, its distance, and the longest edge of that facet."""

    @abstractmethod
    def point(self, stations: Any) -> Array:
        """The coordinates at these stations, with the direction last."""

    @abstractmethod
    def apart(self, first: Any, second: Any) -> float:
        """The distance between two stations, as widths are measured."""

    @abstractmethod
    def holds(self, station: Any, width: float) -> bool:
        """Whether a part of this width, centred there, stays within the piece's ends."""

    @abstractmethod
    def fits(self, station: Any, width: float) -> bool:
        """Whether it holds that part, or would if its facets followed the true, curved wall."""

    @abstractmethod
    def stretch(self, station: Any, width: float) -> Stretch:
        """The part of this width that is centred on the station. A width of 0 is a point."""

    @abstractmethod
    def tangents(self, station: Any) -> Array:
        """Orthonormal rows: the directions along the piece there."""

    @abstractmethod
    def beside(self, station: Any, step: float) -> Array:
        """For each of those directions, the positions a short step ahead and a step back."""

    def fitted(self, loads: Array) -> Array:
        """The nodal values, zero at any ends, with these integrals against the shape functions.

        Both have a row for each node of the mesh. This is the least-squares fit over the piece, so
        it changes smoothly as a profile slides over the facets.
        """
        entries = self.mesh._rim_sizes[self.facets, None, None] * self.mesh._simplex.facet.mass
        count = self.nodes.shape[1]
        where = np.repeat(self.nodes, count, axis=1).ravel(), np.tile(self.nodes, count).ravel()
        mass = sparse.csr_array((entries.ravel(), where), shape=(len(loads),) * 2)
        free = np.setdiff1d(self.nodes, self.border)
        values = np.zeros_like(loads)
        values[free] = spsolve(sparse.csc_array(mass[free][:, free]), loads[free])
        return values


def ridges(mesh: Mesh, facets: Array) -> Array:
    """Where boundary facets meet: the ends of edges, or the edges of faces.

    These are nodes, indexed by facet, ridge and node. The last node tells a ridge from all others.
    """
    facet = mesh._simplex.facet
    return mesh._rim[facets][:, facet.facet_nodes if facet.dimension > 1 else facet.facets]


def border(mesh: Mesh, facets: Array) -> Array:
    """The nodes of each ridge that only one of these facets has."""
    nodes = ridges(mesh, facets)
    return nodes[np.bincount(nodes[..., -1].ravel())[nodes[..., -1]] == 1]


def joints(mesh: Mesh, facets: Array) -> tuple[Array, Array, Array]:
    """The pairs of these facets that meet, by their places in the list.

    Also the nodes that each pair shares, and whether the boundary is smooth there.
    """
    nodes = ridges(mesh, facets)
    count, nodes = nodes.shape[1], nodes.reshape(-1, nodes.shape[2])
    order = np.argsort(nodes[:, -1], kind="stable")
    meeting = np.flatnonzero(np.diff(nodes[order, -1]) == 0)
    pairs = np.column_stack([order[meeting], order[meeting + 1]]) // count
    cosines = unit_normals(mesh, facets[pairs]).prod(axis=1).sum(axis=1)
    return pairs, nodes[order[meeting]], cosines > np.cos(CORNER)


def groups(count: int, pairs: Array) -> Array:
    """A label for each of so many things, which those that the pairs link have in common."""
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return connected_components(links, directed=False)[1]


def connected_parts(mesh: Mesh, facets: Array) -> list[Array]:
    labels = groups(len(facets), joints(mesh, facets)[0])
    return [facets[labels == label] for label in range(labels.max() + 1)]


def smooth_parts(mesh: Mesh, facets: Array) -> list[Array]:
    """Boundary facets, split at the corners into connected parts."""
    pairs, _, is_smooth = joints(mesh, facets)
    labels = groups(len(facets), pairs[is_smooth])
    return [facets[labels == label] for label in range(labels.max() + 1)]


def unit_normals(mesh: Mesh, facets: Array) -> Array:
    """Out of the fluid."""
    return mesh._rim_normals[facets] / mesh._rim_sizes[facets][..., None]


def is_flat(mesh: Mesh, facets: Array) -> bool:
    normals = unit_normals(mesh, facets)
    return bool((normals @ normals[mesh._rim_sizes[facets].argmax()]).min() >= np.cos(STRAIGHT))


def inflow_rate(mesh: Mesh, velocity: Array) -> float:
    """The volume that nodal velocities bring into the fluid through its whole boundary."""
    return -float(np.sum(mesh._simplex.facet.means @ velocity[mesh._rim] * mesh._rim_normals))


def gross_rate(mesh: Mesh, velocity: Array) -> float:
    """The integral of the speed over the boundary, beside which a net flux is large or small."""
    means = mesh._simplex.facet.means @ velocity[mesh._rim]
    return float(np.linalg.norm(means, axis=1) @ mesh._rim_sizes)
