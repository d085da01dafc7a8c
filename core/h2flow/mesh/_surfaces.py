"""A boundary of tetrahedra as surfaces, and the round spots on them that devices cover."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy.special import roots_legendre

from h2flow._runtime import Array
from h2flow.mesh._exterior import component_labels
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._pieces import ROUNDING, Piece, Stretch
from h2flow.mesh._simplex import longest_edges, nearest_places

#: Gauss points each way, from 0 to 1. They integrate a quadratic over half a disc to 1e-9.
_ROOTS, _WEIGHTS = (np.array(roots_legendre(8)) + np.array([[1], [0]])) / 2
_ROUNDING = 1e-9  # The share of its width by which a spot may reach past the surface's border.


@frozen(eq=False, slots=False)
class Surface(Piece):
    """A piece of the boundary of a mesh of tetrahedra. A station is a position on it.

    The part of some width around a station is what lies within half that width of it in a straight
    line, and is joined to it there. So it does not include the far side of a thin body.
    """

    @cached_property
    def _corners(self) -> Array:
        return self.mesh.exterior.corners[self.facets]

    @cached_property
    def _joints(self) -> tuple[Array, Array, Array]:
        return self.mesh.exterior.joints(self.facets)

    def _locate(self, at: Array) -> tuple[int, Array, Array]:
        """The nearest face, the barycentric coordinates in it, and the distance of every face."""
        (coordinates,), (distances,) = nearest_places(self._corners, at[None])
        face = int(distances.argmin())
        return face, coordinates[face], distances

    def nearest(self, at: Array) -> tuple[Array, float, float]:
        face, coordinates, distances = self._locate(at)
        edge = longest_edges(self._corners[[face]])[0]
        return coordinates @ self._corners[face], float(distances[face]), float(edge)

    def point(self, stations: Array) -> Array:
        return stations

    def apart(self, first: Array, second: Array) -> float:
        return float(np.linalg.norm(first - second))

    def holds(self, station: Array, width: float) -> bool:
        if not width:
            return True
        radius = (1 - _ROUNDING) * width / 2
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
            face, coordinates, _ = self._locate(station)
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
        return _frames(self.mesh.exterior.unit_normals[self.facets[[self._locate(station)[0]]]])[0]

    def beside(self, station: Array, step: float) -> Array:
        return station + self.tangents(station)[:, None] * [[step], [-step]]

    def _covered(self, station: Array, radius: float) -> Array:
        """The faces that the ball around a station reaches without leaving the surface."""
        face, _, distances = self._locate(station)
        pairs, nodes, _ = self._joints
        near = np.flatnonzero((distances[pairs] < radius).all(axis=1))
        apart = nearest_places(self.mesh.points[nodes[near, :2]], station[None])[1][0]
        labels = component_labels(len(self.facets), pairs[near[apart < radius]])
        return np.flatnonzero(labels == labels[face])


def surfaces(mesh: Mesh, name: str, faces: Array) -> list[Surface]:
    """The connected pieces of the boundary that has these faces of the mesh's exterior."""
    return [Surface(mesh, name, part) for part in mesh.exterior.parts(faces)]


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
