"""A boundary as connected curves or surfaces, and the parts of them that devices cover."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.linalg import spsolve

from h2flow._runtime import Array
from h2flow.mesh._exterior import component_labels
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import assemble, shapes
from h2flow.mesh._simplex import gauss_points, longest_edges, nearest_places

#: The share of their size by which lengths may miss a limit, since users and files round them.
ROUNDING = 0.01

_EDGE_POINTS = 6  # Gauss points on each edge. They integrate a half cosine over one to 1e-9.
#: Gauss points each way, from 0 to 1. They integrate a quadratic over half a disc to 1e-9.
_ROOTS, _WEIGHTS = gauss_points(np.array([0, 1]), 8)
_OVERHANG = 1e-9  # The share of its width by which a spot may reach past the surface's border.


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
    def _corners(self) -> Array:
        return self.mesh.exterior.corners[self.facets]

    @cached_property
    def border(self) -> Array:
        """The nodes of each ridge at which the piece ends."""
        return self.mesh.exterior.border(self.facets)

    @property
    def is_closed(self) -> bool:
        return not self.border.size

    def _closest(self, at: Array) -> tuple[int, Array, Array]:
        """The nearest facet, the barycentric coordinates in it, and the distances of all."""
        (coordinates,), (distances,) = nearest_places(self._corners, at[None])
        facet = int(distances.argmin())
        return facet, coordinates[facet], distances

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
        mass = assemble(entries, self.nodes, len(loads))
        free = np.setdiff1d(self.nodes, self.border)
        values = np.zeros_like(loads)
        values[free] = spsolve(sparse.csc_array(mass[free][:, free]), loads[free])
        return values


@frozen(eq=False, slots=False)
class Contour(Piece):
    """A piece of a plane mesh's boundary, its edges in order with the fluid on their left.

    A station is a distance along it from its first point. On a closed contour, stations wrap.
    """

    @cached_property
    def stations(self) -> Array:
        """Of each edge's start, and then of the last one's end."""
        return np.append(0, np.cumsum(self.mesh.exterior.sizes[self.facets]))

    @property
    def length(self) -> float:
        return float(self.stations[-1])

    def nearest(self, at: Array) -> tuple[float, float, float]:
        (edge, coordinates, distances), lengths = self._closest(at), np.diff(self.stations)
        station = self.stations[edge] + coordinates[1] * lengths[edge]
        return float(station), float(distances[edge]), float(lengths[edge])

    def point(self, stations: Array | float) -> Array:
        index, shares = self._locate(np.asarray(stations))
        start, end = (self.mesh.points[self.nodes[index, i]] for i in (0, 1))
        return start + shares[..., None] * (end - start)

    def apart(self, first: float, second: float) -> float:
        distance = abs(first - second)
        return min(distance, self.length - distance) if self.is_closed else distance

    def holds(self, station: float, width: float) -> bool:
        room = self.length / 2 if self.is_closed else min(station, self.length - station)
        return width / 2 <= room + 1e-9 * self.length

    def fits(self, station: float, width: float) -> bool:
        return self.holds(station, (1 - ROUNDING) * width)

    def stretch(self, station: float, width: float) -> Stretch:
        points, weights = np.array([station]), np.ones(1)
        if width:
            low, high = station - width / 2, station + width / 2
            corners = np.add.outer([-self.length, 0, self.length], self.stations).ravel()
            breaks = np.union1d([low, high], corners[(corners > low) & (corners < high)])
            points, lengths = gauss_points(breaks, _EDGE_POINTS)
            weights = lengths / width
        index, shares = self._locate(points)
        coordinates = np.column_stack([1 - shares, shares])
        return Stretch(self.facets[index], coordinates, weights, (points - station) / (width or 1))

    def tangents(self, station: float) -> Array:
        return self.mesh.exterior.unit_normals[self.stretch(station, 0).facets][:, ::-1] * [-1, 1]

    def beside(self, station: float, step: float) -> Array:
        return self.point(station + np.array([[step, -step]]))

    def _locate(self, stations: Array) -> tuple[Array, Array]:
        inside = stations % self.length if self.is_closed else np.clip(stations, 0, self.length)
        index = np.clip(np.searchsorted(self.stations, inside, "right"), 1, len(self.facets)) - 1
        return index, (inside - self.stations[index]) / np.diff(self.stations)[index]


def pieces_of(mesh: Mesh, name: str, facets: Array) -> list[Piece]:
    """The connected pieces of the boundary that has these facets of the mesh's exterior."""
    if mesh.dimension == 3:
        return [Surface(mesh, name, part) for part in mesh.exterior.parts(facets)]
    starts, ends = mesh.exterior.nodes[facets, :2].T.tolist()
    leaving, arrivals = {start: edge for edge, start in enumerate(starts)}, set(ends)
    seen: set[int] = set()
    pieces: list[Piece] = []
    # Open pieces are walked from their first edge. Whatever is left then is closed.
    for first in sorted(range(len(facets)), key=lambda edge: starts[edge] in arrivals):
        walk: list[int] = []
        edge: int | None = first
        while edge is not None and edge not in seen:
            seen.add(edge)
            walk.append(edge)
            edge = leaving.get(ends[edge])
        if walk:
            pieces.append(Contour(mesh, name, facets[walk]))
    return pieces


@frozen(eq=False, slots=False)
class Surface(Piece):
    """A piece of the boundary of a mesh of tetrahedra. A station is a position on it.

    The part of some width around a station is what lies within half that width of it in a straight
    line, and is joined to it there. So it does not include the far side of a thin body.
    """

    @cached_property
    def _joints(self) -> tuple[Array, Array, Array]:
        return self.mesh.exterior.joints(self.facets)

    def nearest(self, at: Array) -> tuple[Array, float, float]:
        face, coordinates, distances = self._closest(at)
        edge = longest_edges(self._corners[[face]])[0]
        return coordinates @ self._corners[face], float(distances[face]), float(edge)

    def point(self, stations: Array) -> Array:
        return stations

    def apart(self, first: Array, second: Array) -> float:
        return float(np.linalg.norm(first - second))

    def holds(self, station: Array, width: float) -> bool:
        if not width:
            return True
        radius = (1 - _OVERHANG) * width / 2
        if self.is_closed:
            return bool(np.linalg.norm(self._corners - station, axis=2).max() > radius)
        return bool((nearest_places(self._ends(station, radius), station[None])[1] >= radius).all())

    def fits(self, station: Array, width: float) -> bool:
        if self.holds(station, (1 - ROUNDING) * width):
            return True
        # The border of a round marker is a polygon, of which only the corners lie on the circle.
        distances = np.linalg.norm(self._ends(station, width / 2) - station, axis=2)
        return distances.size > 0 and np.allclose(distances, width / 2, 2 * ROUNDING, 0)

    def _ends(self, station: Array, radius: float) -> Array:
        """The corners of the border's edges on the faces that the ball reaches."""
        nodes = self.nodes[self._covered(station, radius)]
        return self.mesh.points[self.border[np.isin(self.border[:, -1], nodes), :2]]

    def stretch(self, station: Array, width: float) -> Stretch:
        if not width:
            face, coordinates, _ = self._closest(station)
            return Stretch(self.facets[[face]], coordinates[None], np.ones(1), np.zeros(1))
        faces = self._covered(station, width / 2)
        corners, normals = self._corners[faces], self.mesh.exterior.unit_normals[self.facets[faces]]
        # The ball cuts each face's plane in a disc. Its centre is the origin of that plane here.
        heights = np.sum((corners[:, 0] - station) * normals, axis=1)
        flat = np.einsum("fcd,fad->fca", corners - station, _frames(normals)) @ [1, 1j]
        points, weights = _in_discs(flat, np.sqrt(np.maximum(width**2 / 4 - heights**2, 0)))
        to_corners = flat[:, None] - points[..., None]
        areas = (np.roll(to_corners, -1, axis=2).conj() * np.roll(to_corners, 1, axis=2)).imag
        kept = weights != 0
        return Stretch(
            self.facets[faces][np.nonzero(kept)[0]],
            (areas / areas.sum(axis=2, keepdims=True))[kept],
            weights[kept] / weights.sum(),
            np.hypot(np.abs(points), heights[:, None])[kept] / width,
        )

    def tangents(self, station: Array) -> Array:
        return _frames(self.mesh.exterior.unit_normals[self.facets[[self._closest(station)[0]]]])[0]

    def beside(self, station: Array, step: float) -> Array:
        return station + self.tangents(station)[:, None] * [[step], [-step]]

    def _covered(self, station: Array, radius: float) -> Array:
        """The faces that the ball around a station reaches without leaving the surface."""
        face, _, distances = self._closest(station)
        pairs, nodes, _ = self._joints
        near = np.flatnonzero((distances[pairs] < radius).all(axis=1))
        apart = nearest_places(self.mesh.points[nodes[near, :2]], station[None])[1][0]
        labels = component_labels(len(self.facets), pairs[near[apart < radius]])
        return np.flatnonzero(labels == labels[face])


def _frames(normals: Array) -> Array:
    """For each unit normal, two unit tangents that make a right-handed frame with it."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first)], axis=1)


def _in_discs(corners: Array, radii: Array) -> tuple[Array, Array]:
    """For each triangle, points and weights for its part within a radius of the origin.

    Positions are complex. A triangle is the signed sum of those between the origin and its edges,
    and a circle cuts each of these into a sector, a triangle and a sector. The rule follows the
    circle exactly, so an integral is a smooth function of the disc's position.
    """
    start, end, radii = corners, np.roll(corners, -1, axis=1), radii[:, None]
    along = end - start
    foot = -start / along
    half = np.sqrt(np.maximum((radii / np.abs(along)) ** 2 - foot.imag**2, 0))
    entry, leaving = (start + along * np.clip(foot.real + sign * half, 0, 1) for sign in (-1, 1))
    outlines = [entry[..., None] + (leaving - entry)[..., None] * _ROOTS]
    doubled_areas = [(entry.conj() * leaving).imag]
    for first, last, is_cut in (
        (start, entry, foot.real - half > 0),
        (leaving, end, foot.real + half < 1),
    ):
        angle = np.angle(first.conj() * last) * is_cut
        turns = np.angle(first)[..., None] + angle[..., None] * _ROOTS
        outlines.append(radii[..., None] * np.exp(1j * turns))
        doubled_areas.append(radii**2 * angle)
    points = np.stack(outlines, axis=1)[..., None] * _ROOTS
    weights = np.multiply.outer(
        np.stack(doubled_areas, axis=1), np.outer(_WEIGHTS, _WEIGHTS * _ROOTS)
    )
    return points.reshape(len(corners), -1), weights.reshape(len(corners), -1)
