"""How fast a perturbation crosses the mesh, which is what limits the time step."""

import numpy as np

from h2flow._runtime import Array
from h2flow.models import FlowModel


class Crossing:
    """Called with ``[u, v, p]`` at all nodes, it gives the most node spacings crossed in unit time.

    That rate times the time step is the Courant number.
    """

    def __init__(self, model: FlowModel) -> None:
        self._positions, nodes = model.nodes, model.mesh.cell_nodes.T
        # Cells lie along the last axis, where NumPy is quick. The others are component and node.
        components = np.arange(model.dimension)[:, None, None]
        self._places = np.ascontiguousarray(nodes + len(model.nodes) * components)
        # A barycentric coordinate changes by a half from one row of nodes to the next.
        self._slopes = np.ascontiguousarray(2 * model.mesh.barycentric_gradients.transpose(1, 2, 0))

    def __call__(self, values: Array) -> float:
        return float(self.by_cell(values).max())

    def by_cell(self, values: Array, cells: Array | slice = slice(None)) -> Array:
        return self._rates(values, cells).max(axis=(0, 1))

    def place(self, values: Array) -> Array:
        """The position of the node at which that rate is reached."""
        rates = self._rates(values, slice(None)).max(axis=0)
        return self._positions[self._places[0].flat[rates.argmax()]]

    def _rates(self, values: Array, cells: Array | slice) -> Array:
        """By barycentric coordinate, node and cell."""
        nodal = values.take(self._places[..., cells])
        rates = np.einsum("kdc,dnc->knc", self._slopes[..., cells], nodal)
        return np.abs(rates, out=rates)
