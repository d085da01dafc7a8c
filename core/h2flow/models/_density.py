"""Where in the domain a state's energy lies."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.special import roots_legendre

from h2flow._runtime import Array, Sparse
from h2flow.linalg import multiply
from h2flow.mesh import Mesh, by_rows, shapes
from h2flow.system import Divided, Operator, Weight

STRIP_POINTS = 8000  # Points sampled at once, so that a wide block's values stay in the cache.


@frozen(eq=False, slots=False)
class Density:
    """Splits the energy of a state among the nodes, so that the parts sum to the exact energy.

    Squares of nodal values would not do: white noise has energy at the scale of the cells, so their
    interpolant does not integrate to the cost. Instead the energy is evaluated by an exact
    quadrature rule. Each of its points passes its energy to the nearest nodes, in shares chosen so
    that a field of constant magnitude has a constant density.

    Attributes:
        sampling: Takes a state to its values at the quadrature points, each times the square root
            of the point's weight.
        spreading: Takes the energies at those points to the energies at the nodes.
        areas: The integral of each node's linear hat function.
        source: Takes a state to the field whose energy counts, if that is not the state itself.
    """

    sampling: Sparse
    spreading: Sparse
    areas: Array
    source: Sparse | Operator | None = None

    def is_rule_for(self, weight: Weight) -> bool:
        """Whether this is the energy that ``weight`` measures, tested to rounding on one state."""
        state = np.random.default_rng(0).standard_normal((weight.size, 1))
        return np.allclose(self.energy(state)[0], weight.energy(state), rtol=1e-10, atol=0)

    def energy(self, states: Array) -> tuple[Array, Array]:
        """The total energy of each column, and the energy at each node summed over the columns."""
        states = states if self.source is None else multiply(self.source, states)
        if isinstance(states, Divided):
            squares = np.abs(multiply(self.sampling, states)) ** 2
            nodal = multiply(self.spreading, squares.sum(axis=1, keepdims=True))
            return squares.sum(axis=0), np.array(nodal)[:, 0]
        states = np.ascontiguousarray(states)
        by_column, by_point = np.zeros(states.shape[1]), [np.zeros(0)]
        for strip in self._strips:
            values = np.ascontiguousarray(multiply(strip, states)).view(np.float64)
            np.square(values, out=values)
            by_column += (np.ones(len(values)) @ values).reshape(len(by_column), -1).sum(axis=1)
            by_point.append(values @ np.ones(values.shape[1]))
        return by_column, self.spreading @ np.concatenate(by_point)

    @cached_property
    def _strips(self) -> list[Sparse]:
        starts = range(0, self.sampling.shape[0], STRIP_POINTS)
        return [self.sampling[start : start + STRIP_POINTS] for start in starts]

    def root_mean_square(self, nodal_energy: Array | float) -> Array:
        return np.sqrt(nodal_energy / self.areas)


def on_cells(mesh: Mesh, basis: Sparse, region: Array) -> Density:
    """``basis`` takes a state to ``[u, v, p]`` or ``[u, v, w, p]`` at all nodes.

    ``region`` lists the cells to use.
    """
    simplex, corners = mesh.simplex, mesh.dimension + 1
    points, weights = simplex.energy_rule(is_weighted=mesh.is_axisymmetric)
    # A point near a corner keeps what that corner's hat holds, and passes on the rest.
    kept = 1 / (corners * len(simplex.children)) / weights[0]
    adjacent = 2 * simplex.nodes[corners:].T
    shares = np.eye(len(points), len(simplex.nodes))
    shares[:corners] = np.hstack([kept * np.eye(corners), (1 - kept) / mesh.dimension * adjacent])
    on_facets = shares[len(simplex.nodes) :, corners:]
    on_facets[:] = 1 / 3 if mesh.dimension == 2 else (1 - adjacent) / 3
    count = len(mesh.nodes)
    return _assembled(
        mesh.cell_nodes,
        mesh.volumes[:, None] * weights * (mesh.girths[mesh.cells] @ points.T),
        shapes(points),
        shares,
        [basis[i * count : (i + 1) * count] for i in range(basis.shape[0] // count)],
        region,
    )


def on_line(nodes: Array) -> Density:
    """The density on a line of quadratic elements, for states that are 0 at both ends."""
    roots, weights = roots_legendre(3)
    t, count = (1 + roots) / 2, len(nodes)
    return _assembled(
        np.add.outer(2 * np.arange(count // 2), np.arange(3)),
        np.diff(nodes[::2], axis=0) * weights / 2,
        np.column_stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)]),
        np.array([[0.9, 0.1, 0], [0, 1, 0], [0, 0.1, 0.9]]),
        [sparse.eye_array(count, count - 2, k=-1, format="csr")],
        slice(None),
    )


def _assembled(
    cells: Array,
    weights: Array,
    values: Array,
    shares: Array,
    components: list[Sparse],
    region: Array | slice,
) -> Density:
    """``values`` and ``shares`` have a row for each of a cell's points, a column for each node."""
    count = components[0].shape[0]
    areas = np.bincount(cells.ravel(), (weights @ shares).ravel(), count)
    cells, weights = cells[region], weights[region]
    columns = np.repeat(cells, len(values), axis=0)

    def by_point(local: Array) -> Sparse:
        return by_rows(columns, count, np.tile(local, (len(cells), 1))).sorted_indices()

    at_points = sparse.diags_array(np.sqrt(weights.ravel())) @ by_point(values)
    sampling = sparse.vstack([at_points @ component for component in components], format="csr")
    spreading = sparse.hstack([by_point(shares).T] * len(components), format="csr")
    spreading.eliminate_zeros()
    return Density(sampling, spreading, areas)
