"""Meshes that are only outlines: their points all lie on the boundary."""

import numpy as np
from matplotlib.path import Path
from scipy.spatial import Delaunay

from h2flow.interfaces import Mesh
from support.flows import INFLOW

STREAM = {"inlet": INFLOW, "sides": "slip", "outlet": "outflow", "body": "wall"}


def circle(edges, radius=0.5):
    return radius * np.exp(2j * np.pi * np.arange(edges) / edges)


def _plane(points):
    return np.column_stack([points.real, points.imag])


def disc(edges=16):
    """The unit disc, as a fan about a point off its centre."""
    rim = np.column_stack([np.arange(edges), np.roll(np.arange(edges), -1)])
    cells = np.column_stack([rim, np.full(edges, edges)])
    return Mesh.from_cells(_plane(np.append(circle(edges, 1), 0.1 + 0.2j)), cells, {"rim": rim})


def in_stream(body, left=-4, right=8, height=4):
    """A convex polygon in a box. The mesh is symmetric if the polygon is."""
    box = np.array([left, right]) + 1j * height * np.array([[-1], [0], [1]])
    points = np.round(np.append(body, box), 12)
    cells = Delaunay(_plane(points)).simplices
    if np.isin(np.round(points.conj(), 9), np.round(points, 9)).all():
        upper = points[points.imag >= 0]
        upper = upper[Delaunay(_plane(upper)).simplices]
        points, cells = np.unique(np.append(upper, upper.conj()) + 0.0, return_inverse=True)
        cells = cells.reshape(-1, 3)
    cells = cells[~Path(_plane(body)).contains_points(_plane(points[cells].mean(axis=1)))]
    mesh = Mesh.from_cells(_plane(points), cells)
    x, y = mesh.exterior.corners.mean(axis=1).T
    parts = {"inlet": x == left, "outlet": x == right, "sides": abs(y) == height}
    parts["body"] = ~np.any(list(parts.values()), axis=0)
    named = {name: mesh.exterior.nodes[rows, :2] for name, rows in parts.items()}
    return Mesh.from_cells(mesh.points, mesh.cells, named)
