"""The domain that a mesh of triangles stands for, and other meshes of it, which Mmg makes.

Each boundary edge of the given mesh is an arc, straight or curved. Other meshes only divide those
arcs. So every corner survives, and each new edge has the names of its arc.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen
from scipy.spatial import KDTree

from h2flow._runtime import Array, ComputationError, InputError, by_one_rank
from h2flow.mesh._boundaries import Condition, assign
from h2flow.mesh._curves import curvatures, on_arcs
from h2flow.mesh._mesh import Mesh, find_facets
from h2flow.mesh._refinement import enclosed, moved, named, toggled
from h2flow.mesh._simplex import TRIANGLE, nearest_places

_MIRRORED = 1e-4  # Mirror images may miss each other by this share of the shortest edge.
_ORDERS = [0, 1, 2, 3, 4, 5], [0, 2, 1, 5, 4, 3]  # Of the nodes of a cell, and of its image.
_GRADATION = 1.7  # The most that the spacing may grow from one cell to the next.


@frozen(eq=False)
class Grid:
    """A mesh of the outline, or of one half if that is symmetric.

    ``arcs`` has, for each row of ``mesh.exterior``, the arc that it lies on.
    """

    mesh: Mesh
    arcs: Array

    @classmethod
    def of(cls, points: Array, cells: Array, edges: Array, arcs: Array) -> Grid:
        """From the boundary's edges and their arcs, in any order."""
        mesh = Mesh(points, cells.astype(np.int64))
        by_node = np.full(len(mesh.nodes), -1)
        by_node[mesh.midpoints(edges.astype(np.int64))] = arcs
        return cls(mesh, by_node[mesh.exterior.nodes[:, -1]])


class Outline:
    """The domain of a mesh with these conditions. ``body`` is as in ``refined``.

    Attributes:
        conditions: The same conditions, for any mesh that ``whole`` gives.
        given: The mesh itself. It is one half, if both it and the conditions are symmetric.
    """

    def __init__(self, mesh: Mesh, conditions: Mapping[str, Condition], body: str | None) -> None:
        mesh, self.conditions = named(mesh, conditions)
        self._numbers = mesh.numbers
        self._names = {name: find_facets(mesh, rows)[0] for name, rows in mesh.boundaries.items()}
        exterior, count = mesh.exterior, len(mesh.points)
        corners = exterior.corners.copy()
        bends = curvatures(mesh, np.arange(len(corners)))[exterior.nodes[:, -1] - count]
        if body is not None:
            own = self._names[body]
            radius = np.sqrt(enclosed(corners[own]) / np.pi)
            corners[own] *= radius / np.linalg.norm(corners[own], axis=2, keepdims=True)
            middles = corners[own].mean(axis=1)
            bends[own] = middles / np.linalg.norm(middles, axis=1, keepdims=True) / radius

        self._centre = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
        self._mirror, images, cells = None, np.arange(count), mesh.cells
        for axis in () if mesh.is_axisymmetric else (1, 0):
            if (found := self._images(mesh, axis)) is not None:
                self._mirror, images = axis, found
                cells = cells[mesh.points[cells, axis].mean(axis=1) > self._centre[axis]]
                break
        used, points = np.unique(cells), mesh.points.copy()
        if self._mirror is not None:
            points[images == np.arange(count), self._mirror] = self._centre[self._mirror]
        half = Mesh(points[used], np.searchsorted(used, cells))
        ends = used[half.exterior.nodes[:, :2]]
        #: Each arc, and its mirror image, as a row of the mesh's exterior. On the axis it is -1.
        self._facets = np.stack([_facets_at(mesh, ends), _facets_at(mesh, images[ends])])
        is_axis = self._facets[0] < 0
        self._ends = np.where(is_axis[:, None, None], points[ends], corners[self._facets[0]])
        self._bends = np.where(is_axis[:, None], 0, bends[self._facets[0]])
        self._is_axis = is_axis
        self.given = self._fitted(Grid(half, np.arange(len(ends))))

    def _images(self, mesh: Mesh, axis: int) -> Array | None:
        """Each point's mirror image, if the problem is symmetric and no cell spans the axis."""
        shortest = np.linalg.norm(np.diff(mesh.points[mesh.edges], axis=1), axis=2).min()
        misses, images = KDTree(mesh.points).query(self._reflected(mesh.points, axis))
        sides = np.sign(mesh.points[:, axis] - mesh.points[images, axis])[mesh.cells]
        if misses.max() > _MIRRORED * shortest or np.ptp(sides, axis=1).max() > 1:
            return None
        partners = _facets_at(mesh, images[mesh.exterior.nodes[:, :2]])
        boundaries = assign(mesh, self.conditions)
        for boundary in boundaries:
            alike = [
                b.facets for b in boundaries if _mirrors(boundary.condition, b.condition, axis)
            ]
            if not (alike and np.isin(partners[boundary.facets], np.concatenate(alike)).all()):
                return None
        return np.asarray(images)

    def _reflected(self, points: Array, axis: int) -> Array:
        return np.where(np.arange(2) == axis, 2 * self._centre - points, points)

    def halves(self, points: Array) -> list[Array]:
        """These points, and their mirror images if the outline is symmetric."""
        return [points] if self._mirror is None else [points, self._reflected(points, self._mirror)]

    def whole(self, grid: Grid) -> Mesh:
        """The mesh of the whole domain, with its named boundaries. It straddles its curves."""
        half, count = grid.mesh, len(grid.mesh.points)
        edges, is_axis = half.exterior.nodes[:, :2], self._is_axis[grid.arcs]
        points, numberings = half.points, [np.arange(count)]
        if self._mirror is not None:
            off_axis = np.setdiff1d(numberings[0], edges[is_axis])
            points = np.vstack([points, self.halves(points[off_axis])[1]])
            numberings.append(np.arange(count))
            numberings[1][off_axis] = count + np.arange(len(off_axis))
        rows = np.vstack([numbers[edges[~is_axis]] for numbers in numberings])
        facets = self._facets[: len(numberings), grid.arcs[~is_axis]].ravel()
        boundaries = {name: rows[has[facets]] for name, has in self._names.items() if has.any()}
        cells = np.vstack([numbers[half.cells] for numbers in numberings])
        return toggled(Mesh.from_cells(points, cells, boundaries, self._numbers))

    @staticmethod
    def sides(grid: Grid, whole: Mesh) -> list[Array]:
        """For each half of the ``whole`` of a grid, the numbers there of the grid's nodes."""
        own, found = grid.mesh.cell_nodes, []
        for order, nodes in zip(_ORDERS, whole.cell_nodes.reshape(-1, *own.shape), strict=False):
            found.append(np.zeros(len(grid.mesh.nodes), dtype=int))
            found[-1][own] = nodes[:, order]
        return found

    def nearest(self, at: Array) -> Array:
        """The point of the domain's boundary that is nearest to this one."""
        found, arcs = [], np.flatnonzero(~self._is_axis)
        for side, point in enumerate(self.halves(at)):
            shares = nearest_places(self._ends[arcs], point[None])[0][0, :, 1]
            found.append(self.halves(on_arcs(self._ends[arcs], self._bends[arcs], shares))[side])
        points = np.vstack(found)
        return points[np.linalg.norm(points - at, axis=1).argmin()]

    def halved(self, grid: Grid) -> Grid:
        """With every edge halved. Its points are the grid's nodes, and each cell gives four."""
        mesh = grid.mesh
        cells = mesh.cell_nodes[:, TRIANGLE.children].reshape(-1, 3)
        edges = mesh.exterior.nodes[:, TRIANGLE.facet.children].reshape(-1, 2)
        return self._fitted(Grid.of(mesh.nodes, cells, edges, np.repeat(grid.arcs, 2)))

    def remeshed(self, grid: Grid, metric: Array) -> Grid:
        """One whose edges have about unit length in a metric: a 2 x 2 matrix at each point."""
        mesh, edges = grid.mesh, grid.mesh.exterior.nodes[:, :2]
        corners = np.flatnonzero(_is_end(grid))
        found = Grid.of(*_mmg(mesh.points, mesh.cells, edges, grid.arcs, corners, metric))
        if not (found.mesh.volumes.min() > 0 and set(found.arcs) == set(grid.arcs)):
            raise ComputationError("Mmg, which adapts the mesh, has spoilt it.")
        return self._fitted(found)

    def _fitted(self, grid: Grid) -> Grid:
        """With the boundary's points on their arcs."""
        mesh, ends = grid.mesh, self._ends[grid.arcs]
        edges, chords = mesh.exterior.nodes[:, :2], ends[:, 1] - ends[:, 0]
        shares = np.einsum("fed,fd->fe", mesh.exterior.corners - ends[:, :1], chords)
        shares = np.clip(shares / np.sum(chords**2, axis=1, keepdims=True), 0, 1)
        shares = np.where(_is_end(grid)[edges], [0, 1], shares)
        wanted = mesh.points.copy()
        for end in (0, 1):
            wanted[edges[:, end]] = on_arcs(ends, self._bends[grid.arcs], shares[:, end])
        if self._mirror is not None:
            wanted[edges[self._is_axis[grid.arcs]], self._mirror] = self._centre[self._mirror]
        return evolve(grid, mesh=Mesh(moved(mesh, wanted - mesh.points), mesh.cells))


def _is_end(grid: Grid) -> Array:
    """Whether each point is one at which two arcs meet."""
    edges, count = grid.mesh.exterior.nodes[:, :2], len(grid.mesh.points)
    least, most = np.full(count, len(grid.arcs)), np.full(count, -1)
    np.minimum.at(least, edges, grid.arcs[:, None])
    np.maximum.at(most, edges, grid.arcs[:, None])
    return least < most


def _facets_at(mesh: Mesh, ends: Array) -> Array:
    """For each pair of points its row of ``mesh.exterior``, or -1."""
    rows = np.full(len(mesh.nodes) + 1, -1)
    rows[mesh.exterior.nodes[:, -1]] = np.arange(len(mesh.exterior.nodes))
    return rows[mesh.midpoints(ends)]


def _mirrors(one: Condition, other: Condition, axis: int) -> bool:
    def motion(condition: Condition) -> Array:
        return np.array([*(condition.velocity or (0, 0))[:2], condition.rotation])

    signs = np.where(np.arange(3) == 1 - axis, 1, -1)
    is_alike = (one.type, one.profile) == (other.type, other.profile)
    return is_alike and np.array_equal(signs * motion(one), motion(other))


@by_one_rank
def _mmg(
    points: Array, cells: Array, edges: Array, arcs: Array, corners: Array, metric: Array
) -> tuple[Array, Array, Array, Array]:
    try:
        from mmgpy import MmgMesh2D
    except ImportError as error:
        statement = f"needs the package mmgpy, which does not load here ({error})."
        raise InputError.about("accuracy", statement) from error

    mesher, sizes = MmgMesh2D(), np.linalg.eigvalsh(metric) ** -0.5
    mesher.set_mesh_size(vertices=len(points), triangles=len(cells), edges=len(edges))
    mesher.set_vertices(np.ascontiguousarray(points))
    mesher.set_triangles(cells.astype(np.int32))
    mesher.set_edges(edges.astype(np.int32), arcs + 1)
    mesher.set_corners(corners.astype(np.int32))
    mesher.set_required_vertices(corners.astype(np.int32))
    mesher.set_field("tensor", np.ascontiguousarray(metric[:, [0, 0, 1], [0, 1, 1]]))
    limits = {"hmin": sizes.min() / 2, "hmax": 2 * sizes.max(), "hausd": np.ptp(points)}
    try:
        mesher.remesh(**limits, hgrad=_GRADATION, hgradreq=-1, nosizreq=1, verbose=-1)
    except RuntimeError as error:
        raise ComputationError(f"Mmg, which adapts the mesh, has failed: {error}") from error
    edges, numbers = mesher.get_edges_with_refs()
    return mesher.get_vertices(), mesher.get_triangles(), edges, numbers - 1
