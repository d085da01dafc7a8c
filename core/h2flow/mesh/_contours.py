"""A boundary as curves, with positions along them: where a slot or a sensor on a wall lies."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy.special import roots_legendre

from h2flow._runtime import Array
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._pieces import ROUNDING, Piece, Stretch

#: Gauss points on each edge. They integrate a half cosine over one edge to 1e-9.
_ROOTS, _WEIGHTS = roots_legendre(6)


@frozen(eq=False, slots=False)
class Contour(Piece):
    """A piece of a plane mesh's boundary, its edges in order with the fluid on their left.

    A station is a distance along it from its first point. On a closed contour, stations wrap.
    """

    @property
    def is_closed(self) -> bool:
        return bool(self.nodes[0, 0] == self.nodes[-1, 1])

    @cached_property
    def stations(self) -> Array:
        """Of each edge's start, and then of the last one's end."""
        return np.append(0, np.cumsum(self.mesh.exterior.sizes[self.facets]))

    @property
    def length(self) -> float:
        return float(self.stations[-1])

    def nearest(self, at: Array) -> tuple[float, float, float]:
        start, end = (self.mesh.points[self.nodes[:, i]] for i in (0, 1))
        lengths = np.diff(self.stations)
        shares = np.clip(np.sum((at - start) * (end - start), axis=1) / lengths**2, 0, 1)
        distances = np.hypot(*(start + shares[:, None] * (end - start) - at).T)
        edge = distances.argmin()
        station = self.stations[edge] + shares[edge] * lengths[edge]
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
            half = np.diff(breaks)[:, None] / 2
            points = (breaks[:-1, None] + half * (1 + _ROOTS)).ravel()
            weights = (half * _WEIGHTS).ravel() / width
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


def contours(mesh: Mesh, name: str, edges: Array) -> list[Contour]:
    """The connected pieces of the boundary that has these edges of the mesh's exterior."""
    starts, ends = mesh.exterior.nodes[edges, 0].tolist(), mesh.exterior.nodes[edges, 1].tolist()
    leaving, arrivals = dict(zip(starts, range(len(edges)), strict=True)), set(ends)
    seen: set[int] = set()
    pieces = []
    # Open pieces are walked from their first edge. Whatever is left then is closed.
    for first in sorted(range(len(edges)), key=lambda edge: starts[edge] in arrivals):
        walk: list[int] = []
        edge: int | None = first
        while edge is not None and edge not in seen:
            seen.add(edge)
            walk.append(edge)
            edge = leaving.get(ends[edge])
        if walk:
            pieces.append(Contour(mesh, name, edges[walk]))
    return pieces
