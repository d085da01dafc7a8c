"""The directions in which the fluid may move at the nodes of slip walls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2flow._runtime import Array
from h2flow.mesh import CORNER, Boundary, Mesh, component_labels
from h2flow.models._curved_slip import curve_tangents

_ALIGNED = 1e-12  # A tangent's component below this is rounding: the wall lies along an axis.
#: Two unit normals that meet at a corner span their second direction by at least twice this.
_SPANNED = (1 - np.cos(CORNER)) / 2


class Slip(NamedTuple):
    """What the slip walls allow.

    Attributes:
        frames: For each node, a unit vector or zeros in the place of each component. A node that is
            on no slip wall has the identity, and one at rest in a corner has only zeros.
        is_on: Whether each node is on a slip wall.
        curved: The facets that lie on curved walls.
    """

    frames: Array
    is_on: Array
    curved: Array


def slip_of(mesh: Mesh, boundaries: Sequence[Boundary]) -> Slip:
    none = np.zeros(0, dtype=int)
    facets = np.concatenate([none, *(b.facets for b in boundaries if b.condition.type == "slip")])
    is_on = np.bincount(mesh.exterior.nodes[facets].ravel(), minlength=len(mesh.nodes)) > 0
    frames = np.eye(mesh.dimension) * ~is_on[:, None, None]
    if not facets.size:
        return Slip(frames, is_on, none)
    parts = [
        (part, mesh.exterior.is_flat(part)) for part in mesh.exterior.parts(facets, smooth=True)
    ]
    flat = [part for part, is_plane in parts if is_plane]
    curved = np.concatenate([none, *(part for part, is_plane in parts if not is_plane)])
    along = _along_curves if mesh.dimension == 2 else _along_surfaces
    frames[is_on] = along(mesh, facets, flat, curved, is_on)
    return Slip(frames, is_on, curved)


def tangent_of(mesh: Mesh, edges: Array) -> Array:
    """The unit tangent of edges in one line, with its larger component positive."""
    total = (mesh.exterior.normals[edges] @ [1, 1j]).sum()
    total = total / abs(total)
    tangent = np.array([-total.imag, total.real])
    tangent[np.abs(tangent) < _ALIGNED] = 0
    return tangent * np.sign(tangent[np.abs(tangent).argmax()])


def _along_curves(
    mesh: Mesh, edges: Array, flat: list[Array], curved: Array, is_on: Array
) -> Array:
    """The tangent takes the place of its larger component. At a corner the fluid is at rest."""
    tangents = np.zeros_like(mesh.nodes)
    for part in flat:
        tangents[mesh.exterior.nodes[part]] = tangent_of(mesh, part)
    nodes, along = curve_tangents(mesh, curved)
    tangents[nodes] = along
    _, shared, is_smooth = mesh.exterior.joints(edges)
    tangents[shared[~is_smooth]] = 0
    return np.eye(2)[np.abs(tangents[is_on]).argmax(axis=1), :, None] * tangents[is_on, None]


def _along_surfaces(
    mesh: Mesh, faces: Array, flat: list[Array], curved: Array, is_on: Array
) -> Array:
    """Two directions on a smooth wall, one along a crease, and none where three walls meet.

    The faces around a node fall into *fans*, which creases part, and each fan has one normal. In
    the middle of an edge it is the sum of its faces' normals, so the wall as a whole lets no fluid
    through. At a point it has Max's weights, which are exact on a sphere.
    """
    corners = mesh.exterior.corners
    squares = np.sum((corners - np.roll(corners, 1, axis=1)) ** 2, axis=2)
    weights = np.hstack([1 / (squares * np.roll(squares, -1, axis=1)), np.ones_like(squares)])
    normals = weights[..., None] * mesh.exterior.normals[:, None]
    for part in flat:
        normals[part] = mesh.exterior.normals[part].sum(axis=0)

    facet_nodes, (pairs, shared, is_smooth) = (
        mesh.exterior.nodes[faces],
        mesh.exterior.joints(faces),
    )
    pairs, shared = pairs[is_smooth, None], shared[is_smooth, :, None, None]
    links = facet_nodes.shape[1] * pairs + (facet_nodes[pairs] == shared).argmax(axis=-1)
    fans = component_labels(facet_nodes.size, links.reshape(-1, 2))
    nodes, totals = np.zeros(fans.max() + 1, dtype=int), np.zeros((fans.max() + 1, 3))
    nodes[fans] = facet_nodes.ravel()
    np.add.at(totals, fans, normals[faces].reshape(-1, 3))
    totals /= np.linalg.norm(totals, axis=1, keepdims=True)
    barred = np.zeros((len(mesh.nodes), 3, 3))
    np.add.at(barred, nodes, totals[:, :, None] * totals[:, None])
    sizes, directions = np.linalg.eigh(barred[is_on])
    free = directions * (sizes < _SPANNED)[:, None]
    return _near_axes(free @ free.swapaxes(1, 2))


def _near_axes(projectors: Array) -> Array:
    """An orthonormal basis of each projector's range. A vector takes its nearest axis's place."""
    frames, rows = np.zeros_like(projectors), np.arange(len(projectors))
    for _ in range(projectors.shape[1] - 1):
        diagonals = projectors.diagonal(axis1=1, axis2=2)
        # Axes that are equally near but for rounding are taken in their order, on any machine.
        axes = (diagonals >= 0.99 * diagonals.max(axis=1, keepdims=True)).argmax(axis=1)
        is_left = diagonals.sum(axis=1, keepdims=True) > 0.5
        vectors = is_left * projectors[rows, axes]
        vectors /= np.where(is_left, np.linalg.norm(vectors, axis=1, keepdims=True), 1)
        frames[rows, axes] += np.where(np.abs(vectors) < _ALIGNED, 0, vectors)
        projectors = projectors - vectors[:, :, None] * vectors[:, None]
    return frames
