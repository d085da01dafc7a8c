"""A mesh with every edge halved, whose new points follow its curved walls."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from h2flow._runtime import Array
from h2flow.mesh._boundaries import Condition, assign
from h2flow.mesh._curves import curvatures, on_arcs
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import assemble
from h2flow.mesh._simplex import signed_volumes

#: The types of boundary that are a body's surface. Elsewhere the fluid is only cut off.
SOLID = ("wall", "slip")
MOST_HALVINGS = 10  # A million triangles for each one.
_GRADINGS = 3  # Each takes about half of what is left of a corner's error.
_STRAINED = 0.25  # If a wall changes a cell's volume by more than this share, its neighbours yield.
_LEAST = 0.2  # The share of its volume that a cell keeps in any case.
#: Three orders of a tetrahedron's corners. Each splits its inside along another diagonal.
_ORDERS = np.array([[0, 1, 2, 3], [1, 2, 0, 3], [2, 0, 1, 3]])
_TIES = np.array([1, 1.001, 1.003])  # Weights that break a tie alike in mirror images.


def named(mesh: Mesh, conditions: Mapping[str, Condition]) -> tuple[Mesh, dict[str, Condition]]:
    """The same problem with each condition's facets under its own name, and with no ``box``.

    On another mesh a box would select other facets.
    """
    found = assign(mesh, conditions)
    rows = {b.name: mesh.exterior.nodes[b.facets, : mesh.dimension] for b in found}
    mesh = evolve(mesh, boundaries={**mesh.boundaries, **rows})
    return mesh, {b.name: evolve(b.condition, box=None) for b in found}


def refined(
    mesh: Mesh, conditions: Mapping[str, Condition], body: str | None = None
) -> tuple[Mesh, dict[str, Condition]]:
    """The mesh whose points are this one's nodes, and the same conditions for it.

    ``body`` names a boundary that stands for the circle or the sphere of its own volume, about the
    origin, and whose points need not lie on that.
    """
    mesh, conditions = named(mesh, conditions)
    solid = [b.facets for b in assign(mesh, conditions) if b.condition.type in SOLID]
    if straddles := mesh.straddles:  # It does so along every curve, the body's too.
        mesh, solid, body = toggled(mesh), [np.arange(len(mesh.exterior.nodes))], None
    bends = curvatures(mesh, np.concatenate([np.zeros(0, dtype=int), *solid]))
    wanted = np.vstack([mesh.points, on_arcs(mesh.points[mesh.edges], bends, 0.5)])
    facets = {name: _split_facets(mesh, rows) for name, rows in mesh.boundaries.items()}
    if body is not None:
        nodes = np.unique(facets[body])
        wanted[nodes] = mesh.nodes[nodes] / np.linalg.norm(mesh.nodes[nodes], axis=1)[:, None]
        ratio = enclosed(mesh.points[mesh.boundaries[body]]) / enclosed(wanted[facets[body]])
        wanted[nodes] *= ratio ** (1 / mesh.dimension)
    straight = Mesh.from_cells(mesh.nodes, _split_cells(mesh))
    points = moved(straight, wanted - mesh.nodes)
    mesh = evolve(mesh, points=points, cells=straight.cells, boundaries=facets)
    return toggled(mesh) if straddles else mesh, conditions


def toggled(mesh: Mesh) -> Mesh:
    """The mesh of triangles that ``straddles`` its curves if this one does not, and the reverse.

    A chord of length h cuts off the area ``curvature h^3 / 12``, an error of second order that
    outweighs the elements' own. The points at its ends make that up, unless they are corners.
    """
    exterior, count = mesh.exterior, len(mesh.points)
    facets = np.arange(len(exterior.nodes))
    bends = curvatures(mesh, facets)[exterior.nodes[:, -1] - count]
    pairs, shared, is_smooth = exterior.joints(facets)
    is_free = is_smooth & bends.any(axis=1)[pairs].all(axis=1)
    pairs, shifts = pairs[is_free], np.zeros_like(mesh.points)
    sizes = exterior.sizes[pairs][..., None]
    shifts[shared[is_free, 0]] = np.sum(bends[pairs] * sizes**3, 1) / (12 * sizes.sum(axis=1))
    points = moved(mesh, -shifts if mesh.straddles else shifts)
    return evolve(mesh, points=points, straddles=not mesh.straddles)


def enclosed(corners: Array) -> float:
    """The volume between some facets and the origin."""
    return float(np.abs(signed_volumes(np.pad(corners, ((0, 0), (1, 0), (0, 0))))).sum())


def _split_cells(mesh: Mesh) -> Array:
    """A tetrahedron is split along its shortest diagonal, which keeps the children in shape."""
    cells, simplex = mesh.cells, mesh.simplex
    if mesh.dimension == 3:
        diagonals = [1, -1, 1, -1] @ mesh.points[cells[:, _ORDERS]]
        cells = np.take_along_axis(cells, _ORDERS[(diagonals**2 @ _TIES).argmin(axis=1)], axis=1)
    nodes = np.hstack([cells, mesh.midpoints(cells[:, simplex.edges])])
    return nodes[:, simplex.children].reshape(-1, cells.shape[1])


def _split_facets(mesh: Mesh, rows: Array) -> Array:
    facet = mesh.simplex.facet
    nodes = np.hstack([rows, mesh.midpoints(rows[:, facet.edges])])
    return nodes[(nodes >= 0).all(axis=1)][:, facet.children].reshape(-1, mesh.dimension)


def moved(mesh: Mesh, shifts: Array) -> Array:
    """The mesh's points after these ``shifts`` of its boundary, with no cell inverted.

    Thin cells along a wall move with it. If even then one would be crushed, its corners stop short.
    """

    def shares() -> Array:
        return signed_volumes((mesh.points + shifts)[mesh.cells]) / mesh.volumes

    shifts = _spread(mesh, shifts) if np.abs(shares() - 1).max() > _STRAINED else shifts.copy()
    while (is_crushed := shares() < _LEAST).any():
        shifts[np.unique(mesh.cells[is_crushed])] /= 2
    return mesh.points + shifts


def _spread(mesh: Mesh, shifts: Array) -> Array:
    """With the harmonic extension of the boundary's shifts, over a few of its edges' lengths."""
    corners = mesh.exterior.nodes[:, : mesh.dimension]
    is_shifted = shifts[corners].any(axis=(1, 2))
    facets = mesh.exterior.corners[is_shifted]
    reach = 2 * np.linalg.norm(np.ptp(facets, axis=1), axis=1)
    near = np.concatenate(KDTree(mesh.points).query_ball_point(facets.mean(axis=1), reach))
    free, slopes = np.setdiff1d(near, corners), mesh.barycentric_gradients
    local = mesh.volumes[:, None, None] * slopes @ slopes.swapaxes(1, 2)
    laplacian, shifts = assemble(local, mesh.cells, len(mesh.points))[free], shifts.copy()
    if free.size:
        shifts[free] = spsolve(sparse.csc_array(laplacian[:, free]), -(laplacian @ shifts))
    return shifts


def graded(mesh: Mesh, conditions: Mapping[str, Condition]) -> Mesh:
    """A mesh of triangles from ``refined``, with the edges at each singular point halved again.

    The flow is singular at a corner that juts into it, and where a straight boundary changes its
    type. That error falls far more slowly than the rest, and the two may have opposite signs.
    """
    if mesh.dimension == 3:
        return mesh
    exterior, types = mesh.exterior, np.empty(len(mesh.exterior.nodes), dtype=object)
    for boundary in assign(mesh, conditions):
        types[boundary.facets] = boundary.condition.type
    pairs, shared, is_smooth = exterior.joints(np.arange(len(types)))
    step = np.diff(exterior.corners[pairs].mean(axis=2), axis=1)[:, 0]
    juts = np.sum(step * exterior.unit_normals[pairs[:, 0]], axis=1) > 0
    is_singular = np.where(is_smooth, types[pairs[:, 0]] != types[pairs[:, 1]], juts)
    singular = shared[is_singular & (types[pairs] != "periodic").all(axis=1), 0]
    for _ in range(_GRADINGS if singular.size else 0):
        mesh = _halved_at(mesh, singular)
    return mesh


def _halved_at(mesh: Mesh, points: Array) -> Mesh:
    """With the edges at these points halved. No triangle may have two of them."""
    is_cut, count = np.isin(mesh.edges, points).any(axis=1), len(mesh.points)
    numbers = np.append(np.arange(count), count - 1 + np.cumsum(is_cut))
    places = np.vstack([mesh.points, mesh.nodes[count:][is_cut]])

    def split(rows: Array) -> tuple[Array, Array, Array]:
        """The rows with no such point, and the others from it on, with their new points."""
        is_at, width = np.isin(rows, points), rows.shape[1]
        kept, turns = ~is_at.any(axis=1), is_at.argmax(axis=1)[:, None] + np.arange(width)
        own = np.take_along_axis(rows, turns % width, axis=1)[~kept]
        ends = np.stack(np.broadcast_arrays(own[:, :1], own[:, 1:]), axis=-1)
        return rows[kept], own, numbers[mesh.midpoints(ends)]

    kept, own, middles = split(mesh.cells)
    quads = np.column_stack([middles[:, 0], own[:, 1:], middles[:, 1]])
    diagonals = (places[quads[:, :2]] - places[quads[:, 2:]]) ** 2 @ _TIES[:2]
    quads = np.where(diagonals[:, :1] > diagonals[:, 1:], np.roll(quads, 1, axis=1), quads)
    cells = [kept, np.column_stack([own[:, 0], middles]), quads[:, :3], quads[:, [0, 2, 3]]]
    facets = {}
    for name, rows in mesh.boundaries.items():
        kept, own, middles = split(rows)
        halves = np.column_stack([own.ravel(), middles.repeat(2)])
        facets[name] = np.vstack([kept, halves])
    return evolve(mesh, points=places, cells=np.vstack(cells), boundaries=facets)
