"""The curved walls that a mesh's straight facets stand for, as an arc of a circle on each edge.

A mesh's points lie on its walls, and nothing else is known of them. So an edge takes its curvature
from the points around it, and never from beyond a *crease*: a turn of more than ``CORNER``, or any
turn beside a part that is flat. A square, a step, a ramp and a coarse polygon so keep their shape.
"""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array
from h2flow.mesh._exterior import CORNER, STRAIGHT, component_labels
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import by_rows

_FEWEST = 3  # Two edges between corners are a kink, since nothing shows that they are a curve.
_RIDGE = 1e-6  # Where the points of a surface leave a curvature open, this makes it zero.


def curvatures(mesh: Mesh, facets: Array) -> Array:
    """For each of ``mesh.edges``, its curvature as a vector towards the side to which it bulges.

    It is zero except on these ``facets``, which are rows of ``mesh.exterior``.
    """
    found, count = np.zeros((len(mesh.edges), mesh.dimension)), len(mesh.points)
    if not facets.size:
        return found
    if mesh.dimension == 2:
        lines = mesh.exterior.nodes[facets, -1] - count
    else:
        pairs, nodes, is_smooth = _joints(mesh, facets)
        lines = np.append(nodes[~is_smooth, -1], mesh.exterior.border(facets)[:, -1]) - count
        found[nodes[is_smooth, -1] - count] = _on_surface(
            mesh, facets, pairs[is_smooth], nodes[is_smooth, :2]
        )
    found[lines] = _on_lines(mesh.points, mesh.edges[lines])
    return found


def on_arcs(ends: Array, curvature: Array, shares: Array | float) -> Array:
    """The points of arcs above these shares of their chords.

    ``ends`` is indexed by arc, end and direction. ``curvature`` has a row for each arc.
    """
    chords, shares = ends[:, 1] - ends[:, 0], np.reshape(shares, (-1, 1))
    half = np.sum(chords**2, axis=1, keepdims=True) / 4
    here, squares = half * (2 * shares - 1) ** 2, np.sum(curvature**2, axis=1, keepdims=True)
    cosines = np.sqrt(1 - squares * here) + np.sqrt(1 - squares * half)
    return (1 - shares) * ends[:, 0] + shares * ends[:, 1] + curvature * (half - here) / cosines


def _unit(vectors: Array) -> Array:
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)


def _on_lines(points: Array, edges: Array) -> Array:
    """The curvatures of edges that form lines. A point at which three or more meet is a corner."""
    chords, ends = points[edges[:, 1]] - points[edges[:, 0]], edges.ravel()
    order = np.argsort(ends, kind="stable")
    joined = order[np.bincount(ends)[ends[order]] == 2].reshape(-1, 2)
    pairs, sides = np.divmod(joined, 2)
    arms = chords[pairs] * (1 - 2 * sides)[..., None]
    cosines = -_unit(arms).prod(axis=1).sum(axis=1)
    is_straight = np.isin(np.arange(len(edges)), pairs[cosines > np.cos(STRAIGHT)])
    is_smooth = (cosines > np.cos(CORNER)) & ~is_straight[pairs].any(axis=1)
    labels = component_labels(len(edges), pairs[is_smooth])
    is_smooth &= np.bincount(labels)[labels[pairs[:, 0]]] >= _FEWEST
    pairs, sides, arms = pairs[is_smooth], sides[is_smooth], arms[is_smooth]

    # That of the circle through an edge and the next, for each end of the edge.
    units, across = _unit(arms), np.linalg.norm(arms[:, 0] - arms[:, 1], axis=1)[:, None, None]
    both = np.zeros((len(edges), 2, points.shape[1]))
    both[pairs, sides] = -2 * (units[:, ::-1] + cosines[is_smooth, None, None] * units) / across
    # The harmonic mean stays below twice the lesser, so a kink in a curve causes no overshoot.
    sizes = np.linalg.norm(both, axis=2, keepdims=True)
    weights = np.where(sizes.all(axis=1, keepdims=True), sizes[:, ::-1], sizes > 0)
    return np.sum(weights * both, axis=1) / weights.sum(axis=1).clip(np.finfo(float).tiny)


def _joints(mesh: Mesh, faces: Array) -> tuple[Array, Array, Array]:
    """As ``BoundaryFacets.joints``, with a crease wherever a plane part ends."""
    pairs, nodes, is_smooth = mesh.exterior.joints(faces)
    is_level = mesh.exterior.unit_normals[faces[pairs]].prod(axis=1).sum(axis=1) > np.cos(STRAIGHT)
    bent = np.append(nodes[~is_level, :2], mesh.exterior.border(faces)[:, :2])
    is_plane = ~np.isin(mesh.exterior.nodes[faces, :3], bent).all(axis=1)
    labels = component_labels(len(faces), pairs[is_level])
    is_plane = np.isin(labels, labels[is_plane])
    return pairs, nodes, is_smooth & (is_level | ~is_plane[pairs].any(axis=1))


def _on_surface(mesh: Mesh, faces: Array, pairs: Array, edges: Array) -> Array:
    """The curvatures of the ``edges`` between ``pairs`` of faces, which are all the smooth joints.

    Each is that of the quadric through its ends that best fits the faces around them.
    """
    corners = mesh.exterior.nodes[faces, :3]
    # The faces around a point fall into fans, which creases part.
    links = 3 * pairs[:, None] + (corners[pairs][:, None] == edges[..., None, None]).argmax(axis=3)
    fans = component_labels(corners.size, links.reshape(-1, 2))
    members = by_rows(fans.reshape(-1, 3), fans.max() + 1).T @ by_rows(corners, len(mesh.points))
    edge, point = sparse.coo_array(by_rows(fans[links[..., 0]], fans.max() + 1) @ members).coords

    ends = mesh.points[edges]
    chords, normals = (
        ends[:, 1] - ends[:, 0],
        _unit(mesh.exterior.unit_normals[faces[pairs]].sum(1)),
    )
    half, along = np.linalg.norm(chords, axis=1) / 2, _unit(chords)
    frames = np.stack([along, np.cross(normals, along), normals], axis=1) / half[:, None, None]
    x, y, z = np.einsum("pij,pj->ip", frames[edge], mesh.points[point] - ends.mean(axis=1)[edge])
    terms = np.column_stack([1 - x**2, -(y**2), np.sqrt(2) * x * y, y, z])
    terms /= np.maximum(x**2 + y**2, 1)[:, None]
    products = np.zeros((len(edges), 5, 5))
    np.add.at(products, edge, terms[:, :, None] * terms[:, None])
    fit = np.linalg.solve(products[:, :4, :4] + _RIDGE * np.eye(4), products[:, :4, 4:])
    rise = fit[:, 0, 0].clip(-np.tan(CORNER / 2), np.tan(CORNER / 2))  # In halves of the chord.
    is_level = np.bincount(edge, np.abs(z) > STRAIGHT / 2 * np.hypot(x, y), len(edges)) == 0
    return normals * np.where(is_level, 0, 2 * rise / (1 + rise**2) / half)[:, None]
