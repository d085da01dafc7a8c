"""A part of a file of grids, as VTK has read it, and the field that its arrays stand for."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from attrs import Factory, evolve, frozen
from scipy import sparse
from scipy.spatial import KDTree

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._field import Field, linear
from h2flow.mesh._readers._polytopes import (
    Plane,
    Polytopes,
    corner_counts,
    plane_of,
    rounding_of,
    welded,
)
from h2flow.mesh._simplex import SIMPLICES, longest_edges, signed_volumes

#: VTK's marks of ghosts, and the names under which we keep its global numbers and rational weights.
GHOSTS, IDENTITIES, WEIGHTS = "vtkGhostType", "vtkGlobalIds", "vtkRationalWeights"
_STRAIGHT = 1e-3  # A side whose middle node is further off, as a share of its length, is curved.

_UNSEEN = 1e-8  # Neighbours that spread less than this in a direction give no slope along it.


@frozen(eq=False)
class Group:
    """Cells of one type. Those of a high order are also given as smaller simplices.

    Attributes:
        nodes: A row for each such cell.
        weights: The matrix from the values at its nodes to those at some places in it.
        simplices: The corners among those places, and the middle nodes if they are quadratic.
    """

    outline: Polytopes
    nodes: Array | None = None
    weights: Array = Factory(lambda: np.zeros((0, 0)))
    simplices: Array = Factory(lambda: np.zeros((0, 0), dtype=int))


@frozen(eq=False)
class Block:
    """Cells on their own points, or without points if their indices are those of another file.

    Attributes:
        size: The number of cells, with the ghosts, which are in no group.
        on_points: Arrays with a row for each point. ``on_cells`` has those of the cells.
        family: The same for blocks that are the pieces of one grid.
        is_structured: If so, it can close a ring of cells only by repeating points.
        units: Those of x, y and z, if the file states them.
    """

    points: Array
    size: int
    groups: list[Group]
    on_points: dict[str, Array]
    on_cells: dict[str, Array]
    name: str = ""
    family: int = 0
    is_structured: bool = False
    units: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return max((group.outline.dimension for group in self.groups), default=0)

    def cells(self, dimension: int) -> Polytopes:
        return Polytopes.among(dimension, (group.outline for group in self.groups))

    def seams(self, cells: Polytopes) -> tuple[Array, bool]:
        """What ``welded`` gives for these of its cells."""
        identities = self.on_points[IDENTITIES][:, 0] if IDENTITIES in self.on_points else None
        return welded(self.points, cells.rows, identities, self.is_structured)


#: A file's times, if it has any, and a function from the index of one to its blocks.
Series: TypeAlias = tuple[list[float], Callable[[int], list[Block]]]
#: From the width of each array to those that make a field, and those that may mark its gaps.
Choice: TypeAlias = Callable[[Mapping[str, int]], tuple[list[str], list[str]]]


def appended(blocks: Sequence[Block]) -> Block:
    """All in one, with only VTK's own arrays on the points."""
    groups, points, cells = [], 0, 0
    for block in blocks:
        for group in block.groups:
            old, nodes = group.outline, None if group.nodes is None else group.nodes + points
            outline = Polytopes(old.dimension, old.rows + points, old.cells + cells)
            groups.append(evolve(group, outline=outline, nodes=nodes))
        points, cells = points + len(block.points), cells + block.size
    on_points = {
        name: np.vstack([block.on_points[name] for block in blocks])
        for name in (GHOSTS, IDENTITIES, WEIGHTS)
        if all(name in block.on_points for block in blocks)
    }
    is_structured = all(block.is_structured for block in blocks)
    everywhere = np.vstack([block.points for block in blocks])
    return Block(everywhere, cells, groups, on_points, {}, "", 0, is_structured, blocks[0].units)


def field_on(block: Block, values: Array, is_on_cells: bool, dimension: int) -> Field:
    """The field in this dimension, from a row of values for each point or for each cell.

    The values may have an axis of times, between those of the rows and of the components.
    """
    cells, plane, points = block.cells(block.dimension), None, block.points
    if dimension == 2:
        if (plane := plane_of(points, cells)) is None:
            raise InputError(
                "the data does not lie in a plane, or in one layer of cells. Average it along the "
                "span, or take a slice."
            )
        values = values @ plane.frame.T if values.shape[-1] == 3 else values
    elif block.dimension < 3:
        raise InputError("the data covers no volume, which a mesh of tetrahedra needs.")
    places = points if plane is None else points @ plane.frame[:2].T
    if is_on_cells:
        cells = evolve(cells, rows=block.seams(cells)[0][cells.rows])
        field = _from_centres(places, plane.section(points, cells) if plane else cells, values)
    else:
        field = _from_points(block, places, plane, _of_owners(block, cells, values))
    return evolve(field, axes=plane.axes if plane else "xyz")


def _of_owners(block: Block, cells: Polytopes, values: Array) -> Array:
    """The values, with each ghost point's taken from the piece that owns the point."""
    is_ghost = block.on_points[GHOSTS][:, 0] % 2 == 1
    if is_ghost.any() and not is_ghost.all():
        ghosts, owners = np.flatnonzero(is_ghost), np.flatnonzero(~is_ghost)
        owners = owners[KDTree(block.points[owners]).query(block.points[ghosts])[1]]
        apart = np.linalg.norm(block.points[ghosts] - block.points[owners], axis=1)
        is_owned = apart <= rounding_of(block.points, cells.rows)
        values[ghosts[is_owned]] = values[owners[is_owned]]
    return values


def _from_points(block: Block, places: Array, plane: Plane | None, values: Array) -> Field:
    groups = [group for group in block.groups if group.outline.dimension == block.dimension]
    cells = Polytopes.among(block.dimension, (g.outline for g in groups if g.nodes is None))
    cells = plane.section(block.points, cells) if plane else cells
    is_centred = corner_counts(cells.rows) > 3 if plane else cells.is_irregular
    simplices, _, averaging = cells.simplices(places, is_centred)
    parts, spreads = [linear(simplices)], [sparse.eye_array(len(places)), averaging]
    for group in groups:
        if group.nodes is not None:
            start = sum(spread.shape[0] for spread in spreads)
            spread, simplices = _evaluated(block, group, plane)
            parts.append(np.where(simplices < 0, -1, simplices + start))
            spreads.append(spread)
    spread = sparse.csr_array(sparse.vstack(spreads))
    return Field(spread @ places, np.vstack(parts), values, places, spread)


def _evaluated(block: Block, group: Group, plane: Plane | None) -> tuple[Sparse, Array]:
    """The matrix to the values inside cells of a high order, and the simplices between those."""
    assert group.nodes is not None
    count, nodes = len(group.nodes), group.nodes.ravel()
    gather = sparse.eye_array(len(block.points), format="csr")[nodes]
    spread = sparse.kron(sparse.eye_array(count), sparse.csr_array(group.weights), "csr") @ gather
    if WEIGHTS in block.on_points:
        spread = spread @ sparse.diags_array(block.on_points[WEIGHTS][:, 0])
        spread = sparse.diags_array(1 / spread.sum(axis=1)) @ spread
    points, simplex = spread @ block.points, SIMPLICES[block.dimension]
    width = group.simplices.shape[1]
    cells = np.add.outer(len(group.weights) * np.arange(count), group.simplices).reshape(-1, width)
    is_linear = width == simplex.dimension + 1
    if plane and simplex.dimension == 3:
        sides, simplex = simplex.facets if is_linear else simplex.facet_nodes, simplex.facet
        cells = cells[:, sides].reshape(-1, sides.shape[1])
        cells = cells[plane.holds(points)[cells].all(axis=1)]
    if is_linear:
        return spread, linear(cells)
    corners = simplex.dimension + 1
    middles = points[cells[:, simplex.edges]].mean(axis=2)
    bulges = np.linalg.norm(points[cells[:, corners:]] - middles, axis=2).max(axis=1)
    is_curved = bulges > _STRAIGHT * longest_edges(points[cells[:, :corners]])
    children = cells[is_curved][:, simplex.children].reshape(-1, corners)
    return spread, np.vstack([linear(children), cells[~is_curved]])


def _from_centres(points: Array, cells: Polytopes, values: Array) -> Field:
    values = values[cells.cells[cells.first_rows]]
    fans, owners, averaging = cells.simplices(points, np.ones(len(values), dtype=bool))
    centres = averaging @ points
    corners = np.vstack([points, centres])[fans]
    volumes = signed_volumes(corners)
    volumes = volumes if cells.dimension == 2 else np.abs(volumes)  # Faces come in any order.
    # A cell's value is its mean, which a linear field takes at the centroid.
    summing = sparse.csr_array((volumes, (owners, np.arange(len(fans)))), (len(values), len(fans)))
    totals = summing.sum(axis=1)[:, None]
    np.divide(summing @ corners.mean(axis=1), totals, out=centres, where=totals != 0)
    at_points = _to_points(points, centres, averaging)
    spread = sparse.vstack([at_points, sparse.eye_array(len(centres))], format="csr")
    return Field(np.vstack([points, centres]), linear(fans), values, centres, spread)


def _to_points(points: Array, centres: Array, members: Sparse) -> Sparse:
    """The matrix that does so, exactly for a linear field, also on a boundary.

    ``members`` has a row for each cell, which is not zero at its corners. Each cell carries its
    value to its corners along its own slope, and a corner takes the mean of what arrives there.
    """
    members = sparse.csr_array(members != 0, dtype=float)
    shares = sparse.coo_array(members.T / np.maximum(members.sum(axis=0), 1)[:, None])
    offsets = points[shares.row] - centres[shares.col]
    matrix = sparse.csr_array(shares)
    for along, slope in zip(offsets.T, _slopes(centres, members), strict=True):
        matrix += sparse.csr_array((shares.data * along, shares.coords), shape=shares.shape) @ slope
    return matrix


def _slopes(centres: Array, members: Sparse) -> list[Sparse]:
    """For each direction, the slopes by least squares among the cells that share a corner."""
    cells, others = sparse.coo_array(members @ members.T).coords
    offsets = centres[others] - centres[cells]
    squares = np.sum(offsets**2, axis=1, keepdims=True)
    # With these weights each neighbour counts alike, however thin the cells are.
    weighted = np.divide(offsets, squares, out=np.zeros_like(offsets), where=squares > 0)
    count, dimension = centres.shape
    moments = np.zeros((count, dimension, dimension))
    np.add.at(moments, cells, weighted[:, :, None] * offsets[:, None])
    inverses = np.linalg.pinv(moments, _UNSEEN, hermitian=True)
    entries = np.einsum("nde,ne->dn", inverses[cells], weighted)
    matrices = (sparse.csr_array((each, (cells, others)), shape=(count, count)) for each in entries)
    return [matrix - sparse.diags_array(matrix.sum(axis=1)) for matrix in matrices]
