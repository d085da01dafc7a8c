"""Finds the cell that holds each of many points, among cells of any size and shape."""

import numpy as np

from h2flow._runtime import Array
from h2flow.mesh._simplex import SIMPLICES, nearest_places

_PAIRS = 4000  # Groups of points are halved until they form this few pairs with their cells.


def nearest_cells(corners: Array, points: Array, reach: Array) -> tuple[Array, Array]:
    """Each point's cell, and the barycentric coordinates of its nearest place in there.

    ``corners`` is indexed by cell, corner and direction. A point may lie outside a cell by
    that cell's ``reach``. One that is beyond every reach gets the cell -1.
    """
    low, high = corners.min(axis=1) - reach[:, None], corners.max(axis=1) + reach[:, None]
    cells, coordinates = np.full(len(points), -1), np.zeros((len(points), corners.shape[1]))
    groups = [(np.arange(len(points)), np.arange(len(corners)))]
    while groups:
        group, near = groups.pop()
        at = points[group]
        near = near[((low[near] <= at.max(axis=0)) & (high[near] >= at.min(axis=0))).all(axis=1)]
        if len(group) > 1 and len(group) * len(near) > _PAIRS:
            order = at[:, np.ptp(at, axis=0).argmax()].argsort()
            groups += [(half, near) for half in np.array_split(group[order], 2)]
        elif near.size:
            best, coordinates[group], distances = _nearest(corners[near], at)
            cells[group] = np.where(distances <= reach[near[best]], near[best], -1)
    return cells, coordinates


def _nearest(corners: Array, points: Array) -> tuple[Array, Array, Array]:
    """For each point: the nearest of these cells, the coordinates in it, and the distance."""
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    others = np.einsum("pcd,cdi->pci", points[:, None] - corners[:, 0], slopes)
    coordinates = np.concatenate([1 - others.sum(axis=2, keepdims=True), others], axis=2)
    best = coordinates.min(axis=2).argmax(axis=1)
    found, distances = coordinates[np.arange(len(points)), best], np.zeros(len(points))
    if (outside := np.flatnonzero(found.min(axis=1) < 0)).size:
        sides = SIMPLICES[points.shape[1]].facets
        facets = corners[:, sides].reshape(-1, sides.shape[1], points.shape[1])
        places, apart = nearest_places(facets, points[outside])
        nearest = apart.argmin(axis=1)
        best[outside], distances[outside] = nearest // len(sides), apart.min(axis=1)
        found[outside] = 0
        where = outside[:, None], sides[nearest % len(sides)]
        found[where] = places[np.arange(len(nearest)), nearest]
    return best, found, distances
