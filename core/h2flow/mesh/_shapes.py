"""Quadratic shape functions on a mesh: a field at a point, around one, and at Gauss points."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from h2flow._runtime import Array, Sparse
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._simplex import SIMPLICES, signed_volumes

REACH = 8.5  # The number of sigmas beyond which a Gaussian is below rounding.
#: By dimension: a Gaussian is integrated on pieces of up to these many sigmas, with these many
#: points each way. The sizes are not round, so that rounding never decides a regular split. In
#: space, a finer rule is cheaper than eight smaller pieces.
_PIECES = {2: ([1.2345], [5]), 3: ([1.2345, 2.469], [5, 7])}
_ON_SIDE = 1e-9  # A barycentric coordinate this far below 0 is rounding: the point is on a side.
#: The cells searched for a point to interpolate at: more, if it lies in none of the fewer.
_NEIGHBOURS = 4, 16, 96
_BATCH = 30_000  # Points that are integrated at once, so that they stay in the cache.

_ORDER = 4  # Points each way. The rule is exact for a product of three quadratics.


def by_rows(columns: Array, width: int, entries: Array | float = 1.0) -> Sparse:
    """The matrix whose every row has its ``entries`` in its ``columns``, such as a cell's nodes."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    parts = np.broadcast_to(entries, columns.shape).flatten(), columns.flatten(), starts
    return sparse.csr_array(parts, shape=(len(columns), width))


def scatter(entries: Array | float, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """The matrix that sums the entries at their rows and columns. The three are broadcast."""
    entries, rows, columns = (each.ravel() for each in np.broadcast_arrays(entries, rows, columns))
    return sparse.csr_array((entries, (rows, columns)), shape=shape)


def assemble(local: Array, nodes: Array, size: int) -> Sparse:
    """The sum of the cells' square matrices, given a row of ``nodes`` for each cell."""
    return scatter(local, nodes[:, :, None], nodes[:, None], (size, size))


def barycentric(mesh: Mesh, cells: Array | slice | int, points: Array) -> Array:
    """The barycentric coordinates of each point in its cell; one is negative if outside."""
    offsets = points - mesh.points[mesh.cells[cells, 0]]
    changes = np.einsum("...ij,...j->...i", mesh.barycentric_gradients[cells], offsets)
    return changes + mesh.simplex.nodes[0]


def shapes(coordinates: Array) -> Array:
    """A segment's, a triangle's or a tetrahedron's shape functions at barycentric coordinates."""
    return SIMPLICES[coordinates.shape[-1] - 1].shapes(coordinates)


def shape_gradients(mesh: Mesh, cells: Array | int, coordinates: Array) -> Array:
    """The shape functions' gradients at barycentric coordinates, with the direction last."""
    slopes, at = mesh.barycentric_gradients[cells], coordinates[..., None]
    start, end = mesh.simplex.edges.T
    sides = at[..., start, :] * slopes[..., end, :] + at[..., end, :] * slopes[..., start, :]
    return np.concatenate([(4 * at - 1) * slopes, 4 * sides], axis=-2)


def locate(mesh: Mesh, at: Array) -> int | None:
    """The index of a cell that holds the point, its sides included, or None if there is none."""
    if np.abs(at).max() > 2 * np.abs(mesh.points).max():
        return None
    depth = barycentric(mesh, slice(None), at).min(axis=1)
    return int(depth.argmax()) if depth.max() > -_ON_SIDE else None


def interpolation(mesh: Mesh, points: Array) -> Sparse:
    """The matrix from nodal values to values at many points, good enough for a first guess.

    Only the cells with the nearest centres are searched. A point in none of them takes its value
    from the side of the one that it misses least.
    """
    centres = KDTree(mesh.points[mesh.cells].mean(axis=1))
    cells, inside = np.zeros(len(points), int), np.full((len(points), mesh.dimension + 1), -1.0)
    for count in _NEIGHBOURS:
        lost = np.flatnonzero(inside.min(axis=1) < -_ON_SIDE)
        near = centres.query(points[lost], range(1, min(count, len(mesh.cells)) + 1))[1]
        best = barycentric(mesh, near, points[lost, None]).min(axis=2).argmax(axis=1)
        cells[lost] = near[np.arange(len(lost)), best]
        inside[lost] = barycentric(mesh, cells[lost], points[lost])
    inside = np.maximum(inside, 0)
    values = shapes(inside / inside.sum(axis=1, keepdims=True))
    return by_rows(mesh.cell_nodes[cells], len(mesh.nodes), values)


def point_weights(mesh: Mesh, at: Array) -> Array:
    """Each shape function's value at the point, and then a row for its slope along each axis."""
    weights = np.zeros((1 + mesh.dimension, len(mesh.nodes)))
    if (cell := locate(mesh, at)) is not None:
        coordinates = barycentric(mesh, np.array(cell), at)
        weights[0, mesh.cell_nodes[cell]] = shapes(coordinates)
        weights[1:, mesh.cell_nodes[cell]] = shape_gradients(mesh, cell, coordinates).T
    return weights


def gaussian_weights(mesh: Mesh, at: Array, width: float) -> Array:
    """As ``point_weights``, for a Gaussian of unit integral, even one far narrower than a cell.

    On an axisymmetric mesh it is multiplied by the radius.
    """
    weights = np.zeros((1 + mesh.dimension, len(mesh.nodes)))
    sizes, orders = _PIECES[mesh.dimension]
    simplex, (cells, corners) = mesh.simplex, _pieces(mesh, at, width, sizes[-1])
    kinds = np.digitize(np.ptp(corners, axis=1).max(axis=1), sizes)
    for kind, order in enumerate(orders):
        (rule, shares), chosen = simplex.rule(order), np.flatnonzero(kinds == kind)
        tested = simplex.shapes(rule) * shares[:, None] / (2 * np.pi) ** (mesh.dimension / 2)
        for batch in np.array_split(chosen, 1 + len(chosen) * len(rule) // _BATCH):
            offsets = corners[batch].transpose(2, 0, 1) @ rule.T
            bell = np.exp(np.einsum("dpq,dpq->pq", offsets, offsets) / -2)
            if mesh.is_axisymmetric:
                bell *= at[1] + width * offsets[1]
            # A cell's shape functions are sums of those of its piece, so only these are integrated.
            moments = np.stack([bell @ tested, *(bell * offsets @ tested / width)], axis=1)
            moments *= np.abs(signed_volumes(corners[batch]))[:, None, None]
            own = simplex.nodes @ barycentric(mesh, cells[batch, None], at + width * corners[batch])
            parts = (moments @ simplex.shapes(own)).swapaxes(0, 1)
            for row, part in zip(weights, parts, strict=True):
                np.add.at(row, mesh.cell_nodes[cells[batch]].ravel(), part.ravel())
    return weights


def _pieces(mesh: Mesh, at: Array, width: float, size: float) -> tuple[Array, Array]:
    """Halve the edges of the cells near a Gaussian until each piece is below ``size`` sigmas.

    Returns each piece's cell, and its corners in sigmas from ``at``. How often a cell is split does
    not depend on ``at``, so the integral is a smooth function of the position.
    """
    cells, corners = np.arange(len(mesh.cells)), (mesh.points[mesh.cells] - at) / width
    simplex, done = mesh.simplex, []
    while cells.size:
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = np.linalg.norm(np.clip(0, low, high), axis=1) < REACH
        small = (high - low).max(axis=1) < size
        done.append((cells[near & small], corners[near & small]))
        cells = np.repeat(cells[near & ~small], len(simplex.children))
        nodes = simplex.nodes @ corners[near & ~small]
        corners = nodes[:, simplex.children].reshape(-1, *corners.shape[1:])
    return np.concatenate([c for c, _ in done]), np.concatenate([c for _, c in done])


class Quadrature:
    """Matrices from values at the nodes to values at the Gauss points of all cells.

    Attributes:
        weights: The Gauss points' weights. They include the mesh's ``girths``.
        values: The matrix for the field itself.
        slopes: That for its derivative, for each direction.
    """

    def __init__(self, mesh: Mesh) -> None:
        # Only a spanwise wave has a product of three. Without it, a far smaller rule is exact.
        simplex = mesh.simplex
        points, shares = simplex.rule(_ORDER) if mesh.dimension == 2 else simplex.energy_rule()
        count, columns = len(mesh.nodes), np.repeat(mesh.cell_nodes, len(points), axis=0)
        self.values = by_rows(columns, count, np.tile(shapes(points), (len(mesh.cells), 1)))
        self.weights = np.outer(mesh.volumes, shares).ravel() * (self.values @ mesh.girths)
        gradients = shape_gradients(mesh, np.arange(len(mesh.cells))[:, None], points)
        self.slopes = [
            by_rows(columns, count, g.reshape(columns.shape)) for g in np.moveaxis(gradients, -1, 0)
        ]

    def form(self, factor: Any, trial: Sparse | None = None, test: Sparse | None = None) -> Sparse:
        """The matrix of ``(test, factor trial)``. Each of the two is ``values`` unless given."""
        trial, test = (self.values if each is None else each for each in (trial, test))
        return sparse.csr_array(test.T @ (sparse.diags_array(self.weights * factor) @ trial))

    def load(self, fields: Array) -> Array:
        """The integrals of each column against the shape functions, one column after another."""
        return (self.values.T @ (self.weights[:, None] * fields)).T.ravel()

    def carried(self, flow: Array, nodal: Array) -> Array:
        """``U . grad`` of each column of nodal values. U has a row for each Gauss point."""
        return np.sum([flow[:, [i]] * (slope @ nodal) for i, slope in enumerate(self.slopes)], 0)

    def transport(self, flow: Array) -> Sparse:
        """The matrix of ``(phi_i, U . grad phi_j)``."""
        return sum(self.form(flow[:, i], slope) for i, slope in enumerate(self.slopes))


def linear_to_quadratic(mesh: Mesh) -> Sparse:
    """The matrix from a linear field at the mesh's points to its values at all nodes."""
    count = len(mesh.points)
    return sparse.vstack([sparse.eye_array(count), by_rows(mesh.edges, count, 0.5)], format="csr")
