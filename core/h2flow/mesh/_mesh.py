"""A mesh of triangles or tetrahedra, and the order of its nodes that every discretizer follows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, InputError, short_repr
from h2flow.mesh._exterior import BoundaryFacets, component_labels
from h2flow.mesh._simplex import SIMPLICES, Simplex, normals, signed_volumes

HUGE = 1e100  # Coordinates below this can be multiplied, as volumes need, without overflow.
_PLANAR = 1e-9  # A spread in z up to this share of the mesh's extent is a file's rounding.
FLAT = 1e-12  # A volume up to this share of that of a cube around the cell is rounding.


@frozen(eq=False, slots=False)
class Mesh:
    """A mesh of straight-sided triangles or tetrahedra. Build one with ``from_cells``.

    The velocity's *nodes* are the ``points``, then the midpoints of the ``edges``. The pressure's
    nodes are the ``points``. A *cell* is an anticlockwise triangle or a right-handed tetrahedron,
    and its *facets* are its edges or its faces. All indices start at 0.

    Attributes:
        points: The cells' corners: a row ``[x, y]`` or ``[x, y, z]`` for each.
        cells: A row of three or four indices into ``points`` for each cell.
        boundaries: The facets of each named boundary: a row of two or three indices into ``points``
            for each.
        numbers: The name of each boundary that the mesh's file also numbered, by that number as
            text.
        is_axisymmetric: Whether it is the section of a body of revolution about x. A flow sets
            this, and then asks no discretizer.
        straddles: Whether its edges along curves cross them, so as to keep the fluid's area, as an
            adapted mesh's do. Otherwise its points lie on them.
    """

    points: Array = field(repr=False)
    cells: Array = field(repr=False)
    boundaries: Mapping[str, Array] = field(factory=dict, repr=False)
    numbers: Mapping[str, str] = field(factory=dict, repr=False)
    is_axisymmetric: bool = field(default=False, kw_only=True, repr=False)
    straddles: bool = field(default=False, kw_only=True, repr=False)

    __repr__ = short_repr("points", "cells", boundaries=lambda self: list(self.boundaries))

    @classmethod
    def from_cells(
        cls,
        points: Any,
        cells: Any,
        boundaries: Mapping[str, Any] | None = None,
        numbers: Mapping[str, str] | None = None,
    ) -> Mesh:
        """Check a mesh whose indices start at 0, and make a tidy copy of it.

        Unused points, repeated cells and the constant z of triangles are dropped, and cells of the
        wrong orientation are reversed.

        Args:
            points: A row ``[x, y]`` or ``[x, y, z]`` for each point.
            cells: A row of three indices into ``points`` for each triangle, or of four for each
                tetrahedron.
            boundaries: By name, a row of two indices into ``points`` for each edge of that
                boundary, or of three for each face.
            numbers: The boundaries' names by their numbers (as text), so that a boundary condition
                can use either.

        Returns:
            The mesh. Its points are renumbered if any were unused.

        Raises:
            InputError: If an array is malformed, or the mesh is empty, tangled, in separate
                pieces, has a flat cell, or has triangles that do not lie in one plane.
        """
        points = _coordinates(points)
        cells = _indices("cells", cells, (3, 4), len(points))
        if not len(cells):
            raise InputError("the mesh has no triangles or tetrahedra.")
        simplex = SIMPLICES[dimension := cells.shape[1] - 1]
        _, first = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
        cells = cells[np.sort(first)]
        used = np.unique(cells)
        renumber = np.full(len(points), -1)
        renumber[used] = np.arange(used.size)
        named = {}
        for name, given in (boundaries or {}).items():
            what = f"{simplex.facet_name}s of '{name}'"
            rows = renumber[_indices(what, given, (dimension,), len(points))]
            named[str(name)] = rows[(rows >= 0).all(axis=1)]
        points = _in_space(points[used], dimension)
        mesh = cls(points, _oriented(points, renumber[cells]), named, dict(numbers or {}))
        _check_connections(mesh)
        return mesh

    def plot(
        self,
        ax: Axes | None = None,
        *,
        window: Sequence[float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Axes:
        """Draw the cells and the named boundaries, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            window: ``[xmin, xmax, ymin, ymax]``, in the axes of the picture. None is all of it.
            plane: The slice through tetrahedra: the axis across it, as in "y", or that axis and
                its value, as in ``("z", 0.5)``. None is across z, through the middle.
        """
        return report.plot_mesh(self, ax, window, plane)

    @property
    def dimension(self) -> int:
        """2 for triangles, and 3 for tetrahedra."""
        return int(self.points.shape[1])

    @property
    def simplex(self) -> Simplex:
        return SIMPLICES[self.dimension]

    def _keys(self, pairs: Array) -> Array:
        """One integer for each pair of points, whichever of the two comes first."""
        return pairs.min(axis=-1) * len(self.points) + pairs.max(axis=-1)

    def _facet_keys(self, facets: Array) -> Array:
        """One integer for each facet, in any order of its points."""
        if self.dimension == 2:
            return self._keys(facets)
        ordered = np.sort(facets, axis=-1)
        return self.midpoints(ordered[..., :2]) * len(self.points) + ordered[..., -1]

    @cached_property
    def edges(self) -> Array:
        """Every edge as a row of two point indices, the lower first, in lexicographic order."""
        keys = np.unique(self._keys(self.cells[:, self.simplex.edges]))
        return np.column_stack(np.divmod(keys, len(self.points)))

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of each of the velocity's nodes: the points, then the midpoints."""
        return np.vstack([self.points, self.points[self.edges].mean(axis=1)])

    @cached_property
    def cell_nodes(self) -> Array:
        """Six node indices for each triangle: its corners, then the midpoints of 01, 12, 20.

        A tetrahedron has ten: its corners, then the midpoints of 01, 12, 20, 03, 13, 23.
        """
        return np.hstack([self.cells, self.midpoints(self.cells[:, self.simplex.edges])])

    def midpoints(self, pairs: Array) -> Array:
        """Find the node in the middle of each of some edges.

        Args:
            pairs: Indices into ``points``, with the two ends of an edge along the last axis, in
                either order.

        Returns:
            For each pair an index into ``nodes``, or -1 where no edge joins the two points.
        """
        known, keys = self._keys(self.edges), self._keys(pairs)
        found = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[found] == keys, len(self.points) + found, -1)

    @cached_property
    def _side_keys(self) -> Array:
        """The key of each facet of each cell."""
        return self._facet_keys(self.cells[:, self.simplex.facets])

    @cached_property
    def exterior(self) -> BoundaryFacets:
        """The facets on the boundary."""
        _, which, counts = np.unique(self._side_keys, return_inverse=True, return_counts=True)
        cells, sides = np.nonzero(counts[which].reshape(self.cells.shape) == 1)
        return BoundaryFacets(self.points, self.cell_nodes, cells, sides)

    @cached_property
    def volumes(self) -> Array:
        """The area or the volume of each cell."""
        return signed_volumes(self.points[self.cells])

    @cached_property
    def girths(self) -> Array:
        """The weight of integrals at each node: ``2 pi y`` if it is axisymmetric, or else 1."""
        return 2 * np.pi * self.nodes[:, 1] if self.is_axisymmetric else np.ones(len(self.nodes))

    @cached_property
    def barycentric_gradients(self) -> Array:
        """The gradients of the barycentric coordinates, indexed by cell, corner and direction."""
        opposite = self.cells[:, self.simplex.facets[self.simplex.opposite]]
        return normals(self.points[opposite]) / (-self.dimension * self.volumes[:, None, None])


def find_facets(mesh: Mesh, rows: Array) -> tuple[Array, bool]:
    """A mask of the boundary facets among these rows of corners, and whether all are such."""
    keys = mesh._facet_keys(rows)
    is_among = np.isin(mesh._side_keys[mesh.exterior.cells, mesh.exterior.sides], keys)
    return is_among, is_among.sum() == np.unique(keys).size


def mesh_to_arrays(mesh: Mesh) -> dict[str, Array]:
    arrays = {
        "points": mesh.points,
        mesh.simplex.plural: mesh.cells,
        "boundary_names": np.array(list(mesh.boundaries), dtype=str),
        "boundary_numbers": np.array(list(mesh.numbers.items()), dtype=str).reshape(-1, 2),
    }
    arrays |= {"straddles": np.array(True)} if mesh.straddles else {}
    return arrays | {f"boundary_{i}": e for i, e in enumerate(mesh.boundaries.values())}


def mesh_from_arrays(arrays: Mapping[str, Array]) -> Mesh:
    names = arrays["boundary_names"].tolist()
    boundaries = {name: arrays[f"boundary_{i}"] for i, name in enumerate(names)}
    numbers = dict(arrays["boundary_numbers"].tolist())
    cells = arrays["tetrahedra" if "tetrahedra" in arrays else "triangles"]
    mesh = Mesh.from_cells(arrays["points"], cells, boundaries, numbers)
    return evolve(mesh, straddles="straddles" in arrays)


def place(point: Array) -> str:
    """A position, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def _coordinates(points: Any) -> Array:
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError("the mesh's points must be rows of two or three numbers.")
    return array


def _indices(name: str, value: Any, widths: tuple[int, ...], count: int) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.zeros(1)
    if not array.size:
        return np.zeros((0, widths[0]), dtype=np.int64)
    if array.ndim != 2 or array.shape[1] not in widths or array.dtype.kind not in "iu":
        width = " or ".join(map(str, widths))
        raise InputError(f"the mesh's {name} must be rows of {width} whole numbers.")
    if array.min() < 0 or array.max() >= count:
        raise InputError(f"the mesh's {name} refer to points that it does not have.")
    return array.astype(np.int64)


def _in_space(points: Array, dimension: int) -> Array:
    """The points with as many coordinates as the cells have dimensions."""
    if not (np.abs(points) < HUGE).all():
        raise InputError("the mesh has NaN or infinite coordinates.")
    if points.shape[1] < dimension:
        raise InputError(
            "the mesh's cells must be rows of 3 for points in a plane: tetrahedra need z, and "
            "quadrilaterals are not supported."
        )
    extent = np.ptp(points, axis=0)
    if extent[dimension:].sum() > _PLANAR * extent.max():
        raise InputError(
            "the mesh does not lie in a plane z = constant, but has only triangles. A 3D flow "
            "needs tetrahedra: in gmsh, mesh with -3 and put the fluid in a Physical Volume."
        )
    return np.ascontiguousarray(points[:, :dimension])


def _oriented(points: Array, cells: Array) -> Array:
    dimension, volumes = points.shape[1], signed_volumes(points[cells])
    flat = np.abs(volumes) <= FLAT * np.ptp(points[cells], axis=1).max(axis=1) ** dimension
    if flat.any():
        where = place(points[cells[flat.argmax()]].mean(axis=0))
        size = "area" if dimension == 2 else "volume"
        raise InputError(f"the mesh has a {SIMPLICES[dimension].name} of no {size} at {where}.")
    return np.where(volumes[:, None] > 0, cells, cells[:, [0, 2, 1, 3][: dimension + 1]])


def _check_connections(mesh: Mesh) -> None:
    """Refuse a mesh whose cells overlap, or that falls into separate pieces."""
    # Neighbours list the corners of their common facet in orders of opposite parity.
    facets = mesh.cells[:, mesh.simplex.facets].reshape(-1, mesh.dimension)
    earlier, later = np.triu_indices(mesh.dimension, 1)
    parities = np.sum(facets[:, earlier] > facets[:, later], axis=1) % 2
    _, first, counts = np.unique(
        2 * mesh._side_keys.ravel() + parities, return_index=True, return_counts=True
    )
    if counts.max() > 1:
        where = place(mesh.points[facets[first[counts.argmax()], 0]])
        raise InputError(f"the mesh is tangled: its {mesh.simplex.plural} overlap near {where}.")
    pieces = component_labels(len(mesh.points), mesh.edges).max() + 1
    if pieces > 1:
        raise InputError(
            f"the mesh falls into {pieces} separate pieces. Merge its coincident points, "
            "or keep only the fluid."
        )
