"""A field on cells of any kind, as a file has it."""

from contextlib import suppress

import numpy as np
from attrs import evolve, frozen
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from h2flow._runtime import Array, Sparse


@frozen(eq=False)
class Piece:
    """Cells as VTK lists them, with a row of ``values`` for each point, or else for each cell.

    Attributes:
        types: Each cell's type, by VTK's number.
        sizes: How many nodes each cell has.
        nodes: Those of one cell after another, as indices into ``points``.
    """

    points: Array
    types: Array
    sizes: Array
    nodes: Array
    values: Array
    on_cells: bool = False

    @property
    def owners(self) -> Array:
        """The cell of each of the ``nodes``."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def only(self, cells: Array) -> "Piece":
        """With just the cells of this mask."""
        values = self.values[cells] if self.on_cells else self.values
        nodes = self.nodes[cells[self.owners]]
        return evolve(
            self, types=self.types[cells], sizes=self.sizes[cells], nodes=nodes, values=values
        )

    def with_nodes(self, kept: Array) -> "Piece":
        """With just the ``nodes`` of this mask."""
        sizes = np.bincount(self.owners[kept], minlength=len(self.sizes))
        return evolve(self, sizes=sizes, nodes=self.nodes[kept])

    @property
    def averaging(self) -> Sparse:
        """From the values at the points to each cell's mean of them."""
        entries = 1 / self.sizes[self.owners], (self.owners, self.nodes)
        return sparse.csr_array(entries, shape=(len(self.sizes), len(self.points)))

    def between(self) -> tuple[Array, Array]:
        """Simplices between all the nodes of each cell, and the cell of each."""
        simplices, owners = [np.zeros((0, self.points.shape[1] + 1), dtype=int)], []
        for cell, nodes in enumerate(np.split(self.nodes, self.starts)[1:]):
            with suppress(QhullError):  # The cell is flat.
                found = Delaunay(self.points[nodes] - self.points[nodes[0]]).simplices
                simplices.append(nodes[found])
                owners += [cell] * len(found)
        return np.vstack(simplices), np.array(owners, dtype=int)
