"""Periodic boundaries: which nodes are one and the same."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from h2flow._runtime import Array, InputError
from h2flow.mesh._boundaries import Boundary
from h2flow.mesh._exterior import component_labels
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._pieces import ROUNDING


def periodicity(mesh: Mesh, boundaries: Sequence[Boundary]) -> tuple[Array, Array]:
    """For each node, the first of those that it is one with. And a row for each translation."""
    sides = {b.name: b for b in boundaries if b.condition.type == "periodic"}
    links, shifts = [np.zeros((0, 2), int)], [np.zeros((0, mesh.dimension))]
    for name, side in sides.items():
        if name < (other := _partner(side, sides)).name:
            pairs, shift = _matched(mesh, side, other)
            links.append(pairs)
            shifts.append(shift[None])
    labels = component_labels(len(mesh.nodes), np.vstack(links))
    return np.unique(labels, return_index=True)[1][labels], np.vstack(shifts)


def _partner(side: Boundary, sides: dict[str, Boundary]) -> Boundary:
    def of(boundary: Boundary) -> Boundary | None:
        name = boundary.condition.partner or ""
        alike = (b for key, b in sides.items() if key.strip().lower() == name.lower())
        return sides.get(name) or next(alike, None)

    if (other := of(side)) is None or other is side or of(other) is not side:
        raise InputError.about(
            f"boundaries.{side.name}.with",
            f"= '{side.condition.partner}' must name another entry of type 'periodic', which has "
            f"with = '{side.name}'.",
        )
    return other


def _matched(mesh: Mesh, side: Boundary, other: Boundary) -> tuple[Array, Array]:
    """Pairs of nodes, and the translation from the first of each to the second."""
    exterior, key = mesh.exterior, f"boundaries.{side.name}"
    ours, theirs = (exterior.corners[each.facets] for each in (side, other))
    shift = np.mean([end(theirs, (0, 1)) - end(ours, (0, 1)) for end in (np.min, np.max)], axis=0)
    slack = ROUNDING * np.linalg.norm(ours - np.roll(ours, 1, axis=1), axis=2).min()

    def images(start: Array, end: Array, what: str) -> Array:
        for points, among, by in ((end, start, -shift), (start, end, shift)):
            gaps, nearest = KDTree(among).query(points + by)
            if gaps.max() > slack:
                raise InputError.about(
                    key,
                    f"and boundaries.{other.name} do not match: the {what} at "
                    f"{place(points[gaps.argmax()])} has none opposite it, at "
                    f"{place(points[gaps.argmax()] + by)}. Mesh one side as a translated copy of "
                    "the other, as gmsh does with Periodic Curve or Periodic Surface.",
                )
        return np.asarray(nearest)

    images(ours.reshape(-1, len(shift)), theirs.reshape(-1, len(shift)), "point")
    facing = images(ours.mean(axis=1), theirs.mean(axis=1), mesh.simplex.facet_name)
    normals = exterior.unit_normals[side.facets] * exterior.unit_normals[other.facets[facing]]
    if (normals.sum(axis=1) > 0).any():
        raise InputError.about(key, f"and boundaries.{other.name} have the fluid on the same side.")
    if mesh.is_axisymmetric and abs(shift[1]) > slack:
        raise InputError.about(key, "must be periodic along x, the axis: the radius cannot repeat.")
    start, end = (np.unique(exterior.nodes[each.facets]) for each in (side, other))
    return np.column_stack([start, end[images(mesh.nodes[start], mesh.nodes[end], "node")]]), shift
