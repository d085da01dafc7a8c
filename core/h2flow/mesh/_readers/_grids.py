"""Meshes that come in parts: pieces to join, and markers with points of their own."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from attrs import Factory, define, evolve, frozen

from h2flow._runtime import Array, InputError
from h2flow.mesh._readers._cells import EXACT, Cells, check_cells, damaged
from h2flow.mesh._simplex import SIMPLICES

#: What converters call the array of boundary numbers, the likeliest first.
TAG_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read")
#: Two files' points are the same within this share of the shortest side: rounding, but no more.
_SAME_POINT = 0.01
_FAR = 1e100  # Distances up to this can be squared.


@frozen
class Markers:
    """One array of boundary numbers: a tag for each facet."""

    name: str
    facets: Array
    tags: Array


@define
class Grid:
    """Cells and marked facets. Without ``points``, the indices are those of another file.

    ``identities`` are the points' numbers in a whole mesh that this is a piece of.
    """

    points: Array | None
    simplices: Array
    markers: list[Markers] = Factory(list)
    identities: Array | None = None

    def check(self) -> None:
        if self.points is None:
            return
        for indices in (self.simplices, *(markers.facets for markers in self.markers)):
            if indices.size and not 0 <= indices.min() <= indices.max() < len(self.points):
                raise damaged("a cell refers to a point that is missing")

    def cells(self) -> Cells:
        """With several arrays, a boundary is ``array:number``, or a number that only one uses."""
        cells = Cells(np.zeros((0, 2)) if self.points is None else self.points, self.simplices)
        is_alone = len({markers.name for markers in self.markers}) == 1
        for markers in self.markers:
            cells.label(markers.facets, markers.tags, prefix="" if is_alone else f"{markers.name}:")
        users: dict[str, list[str]] = {}
        for name in cells.boundaries:
            users.setdefault(name.rpartition(":")[2], []).append(name)
        cells.numbers = {number: names[0] for number, names in users.items() if len(names) == 1}
        return cells


def markers_among(facets: Array, arrays: Mapping[str, Array]) -> list[Markers]:
    """Those of the arrays, with a value for each facet, that can be boundary numbers."""
    found = {}
    for name, values in arrays.items():
        # dolfin gives 2^64 - 1 to a facet without a marker, and VTK gives it NaN.
        is_set = np.abs(values) < EXACT
        if is_set.any() and (values[is_set] == np.floor(values[is_set])).all():
            found[name] = Markers(name, facets[is_set], values[is_set].astype(np.int64))
    return [found[name] for name in TAG_NAMES if name in found][:1] or list(found.values())


def joined(pieces: Sequence[Grid]) -> Grid:
    """One grid from the pieces of a parallel run, which repeat the points that they share."""
    if len(pieces) == 1:
        return pieces[0]
    check_cells(sum(len(piece.simplices) for piece in pieces))
    has_identities = all(piece.identities is not None for piece in pieces)
    keys = []
    for piece in pieces:
        if piece.points is None:
            raise damaged("a piece of the mesh has no points")
        key = np.pad(piece.points, ((0, 0), (0, 4 - piece.points.shape[1])))
        key[:, 3] = piece.identities if has_identities else 0
        if len(np.unique(key, axis=0)) < len(key):
            raise InputError(
                "the mesh comes in pieces, which cannot be joined because it has two points in "
                "one place. Save it in one piece."
            )
        keys.append(key)
    distinct, numbers = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    renumbered = np.split(numbers.ravel(), np.cumsum([len(key) for key in keys])[:-1])
    pairs = list(zip(pieces, renumbered, strict=True))
    return Grid(
        distinct[:, :3],
        np.vstack([new[piece.simplices] for piece, new in pairs]),
        [evolve(m, facets=new[m.facets]) for piece, new in pairs for m in piece.markers],
    )


def located(mesh: Cells, points: Array | None, facets: Iterable[Array]) -> list[Array] | None:
    """Facets between other ``points`` as those of the mesh's cells, or None if some are not."""
    facets, dimension = list(facets), mesh.simplices.shape[1] - 1
    sides = mesh.simplices[:, SIMPLICES[dimension].facets].reshape(-1, dimension)
    size = len(mesh.points if points is None else points)
    fit = (part.shape[1] == dimension and ((part >= 0) & (part < size)).all() for part in facets)
    if not len(sides) or not all(fit):
        return None
    if points is not None:
        if min(points.shape[1], mesh.points.shape[1]) < dimension:
            return None
        numbers = _numbers(mesh.points[:, :dimension], sides, points[:, :dimension])
        facets = [numbers[part] for part in facets]
    wanted = np.sort(np.vstack([sides[:0], *facets]), axis=1)
    near = np.unique(np.sort(sides[np.isin(sides, wanted).all(axis=1)], axis=1), axis=0)
    return facets if len(np.unique(np.vstack([near, wanted]), axis=0)) == len(near) else None


def _numbers(own: Array, sides: Array, others: Array) -> Array:
    """Each other point's index among the own, or -1 unless exactly one lies in its place."""
    from scipy.spatial import KDTree

    own, others = (np.nan_to_num(p, nan=_FAR).clip(-_FAR, _FAR) for p in (own, others))
    reach = _SAME_POINT * np.linalg.norm(own[sides[:, 0]] - own[sides[:, 1]], axis=1).min()
    # The same list of points also tells the two sides of a thin plate apart.
    if own.shape == others.shape and (np.abs(own - others) <= reach).all():
        return np.arange(len(own))
    used = np.unique(sides)
    distances, nearest = KDTree(own[used]).query(others, k=2)
    is_clear = (distances[:, 0] <= reach) & (distances[:, 1] > reach)
    return np.where(is_clear, used[nearest[:, 0]], -1)
