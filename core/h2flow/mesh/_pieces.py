"""What the pieces of a boundary share, be they curves or surfaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.linalg import spsolve

from h2flow._runtime import Array
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import shapes

#: The share of their size by which lengths may miss a limit, since users and files round them.
ROUNDING = 0.01


@frozen(eq=False)
class Stretch:
    """A quadrature rule for the mean over a part of a boundary.

    Attributes:
        facets: The facet of the mesh's exterior that each point belongs to.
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
        return self.mesh.exterior.nodes[self.facets]

    @cached_property
    def border(self) -> Array:
        """The nodes of each ridge at which the piece ends."""
        return self.mesh.exterior.border(self.facets)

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
        entries = self.mesh.exterior.sizes[self.facets, None, None] * self.mesh.simplex.facet.mass
        count = self.nodes.shape[1]
        where = np.repeat(self.nodes, count, axis=1).ravel(), np.tile(self.nodes, count).ravel()
        mass = sparse.csr_array((entries.ravel(), where), shape=(len(loads),) * 2)
        free = np.setdiff1d(self.nodes, self.border)
        values = np.zeros_like(loads)
        values[free] = spsolve(sparse.csc_array(mass[free][:, free]), loads[free])
        return values
