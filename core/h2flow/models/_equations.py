"""The Navier-Stokes equations on the free unknowns, ``E x' = rate(x)``, and the wall forces."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.interfaces import Factorization, Factorizer, LinearSolver
from h2flow.mesh import (
    SEGMENT,
    TRIANGLE,
    Boundary,
    Discretization,
    Mesh,
    Quadrature,
    by_rows,
    scatter,
    shape_gradients,
    shapes,
)
from h2flow.models._prescribed import facets_of, widened
from h2flow.models._problem import FlowProblem
from h2flow.models._span import Span, force_directions, per_length, slope_along

_ZERO_MASS = 1e-14  # Of the diagonal. A quarter of a cell's entries are 0 but for rounding.
#: SciPy's sums drop zeros. Adding this keeps their places, and is lost in any other entry.
_PLACEHOLDER = 1e-300

#: By the mesh's dimension, a rule of degree three on a facet: Simpson's, and its like.
_RULES = {
    2: (SEGMENT.nodes, SEGMENT.means),
    3: (np.vstack([TRIANGLE.nodes, np.full(3, 1 / 3)]), np.repeat([3, 8, 27], [3, 3, 1]) / 60),
}


class NavierStokes:
    """The discrete equations of one flow problem, with the viscosity left as an argument.

    A state here is the whole flow's free unknowns, not a perturbation. ``inertia=False`` leaves out
    convection, which gives the Stokes equations.

    With a ``wavenumber``, a state is a wave along the span or round the axis, as in ``Span``.
    Convection does not keep that form, so only the linear parts apply: the methods that take no
    ``state``. Vectors have any w after v.

    Attributes:
        split: Where the pressure begins, in a vector of values at all nodes.
        load: The problem's body force in weak form, at all nodes.
        analysis: The solver's analysis of the Jacobian's pattern, if one has been kept.
    """

    def __init__(
        self,
        problem: FlowProblem,
        discretization: Discretization,
        solver: LinearSolver,
        wavenumber: float,
    ) -> None:
        self.solver, self.mesh, self.discretization = solver, problem.mesh, discretization
        self.space = problem.space if wavenumber else problem.plane_space
        self._boundaries, self._twins = problem.boundaries, problem.twins
        self._wavenumber = wavenumber
        self.analysis: Factorizer | None = None
        self._smoother: tuple[float, Factorization] | None = None
        self.split = self.space.lift.size - len(self.mesh.points)
        self._components = self.split // len(self.mesh.nodes)
        self._restriction = sparse.csr_array(self.space.basis.T)
        self.scalar_mass = sparse.csr_array(discretization.mass())
        self._laplacian = self._on_velocity(discretization.stiffness())
        div = sparse.csr_array(discretization.divergence())
        self._span = Span(self.mesh, wavenumber) if self.split > self.mesh.nodes.size else None
        if self._span is not None:
            self._laplacian += self._padded(self._span.stiffness())
            div = div @ sparse.eye_array(div.shape[1], self.split) + self._span.divergence()
        self._stiffness = (
            self._laplacian + self.space.shear if self.space.shear.nnz else self._laplacian
        )
        self._pressure = sparse.block_array([[None, div.T], [div, None]], format="csr")
        self.load = np.zeros(self.space.lift.size)
        force = widened(problem.body_force or (), self._components)
        self.load[: self.split] = np.kron(force, self.scalar_mass.sum(axis=1))
        self._eddy, self._eddy_stress = problem.supplied.eddy, None
        if self._eddy is not None:
            self._eddy_stress = self._padded(_eddy_matrix(self.mesh, self._eddy, self._span))

    def _padded(self, matrix: Sparse) -> Sparse:
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.resize((self.space.lift.size,) * 2)
        return matrix

    def _on_velocity(self, scalar: Sparse) -> Sparse:
        return self._padded(sparse.block_diag([scalar] * self._components, format="csr"))

    def _restricted(self, matrix: Sparse) -> Sparse:
        return _compact(self._restriction @ matrix @ self.space.basis)

    def mass(self, cells: Array | None = None) -> Sparse:
        """The mass matrix on the free unknowns, integrated over these cells or over all."""
        scalar = self.scalar_mass if cells is None else self.discretization.mass(cells)
        scalar = sparse.coo_array((scalar + scalar.T) / 2)
        root = np.sqrt(scalar.diagonal())
        scalar.data[np.abs(scalar.data) < _ZERO_MASS * root[scalar.row] * root[scalar.col]] = 0
        scalar.eliminate_zeros()
        return self._restricted(self._on_velocity(scalar))

    def smoother(self, length: float) -> Factorization:
        """The factors of ``I - length^2 Laplacian`` in weak form, on the free velocities."""
        if self._smoother is None or self._smoother[0] != length:
            whole, free = self._whole_mass + length**2 * self._laplacian, self.space.velocities
            matrix = self._restricted((whole + whole.T) / 2)
            self._smoother = length, self.solver.factorize(_compact(matrix[:free, :free]))
        return self._smoother[1]

    def expand(self, state: Array) -> Array:
        """``[u, v, p]`` at all nodes, boundary values included."""
        return self.space.lift + self.space.basis @ state

    def restrict(self, values: Array) -> Array:
        """The free part of a vector or block whose rows are ``[u, v]`` or ``[u, v, p]``."""
        missing = np.zeros((self.space.lift.size - len(values), *values.shape[1:]))
        return self._restriction @ np.concatenate([values, missing])

    def whole_mass(self, values: Array) -> Array:
        """The mass matrix on all nodes, times a vector or block of ``[u, v, p]``."""
        return self._whole_mass @ values

    @cached_property
    def _whole_mass(self) -> Sparse:
        return self._on_velocity(self.scalar_mass)

    def divergence(self, values: Array) -> Array:
        """The weak divergence of velocities at all nodes, in the rows of the pressure."""
        return self._pressure @ values

    def momentum_about(self, velocity: Array, viscosity: float) -> Sparse:
        """The derivative of viscosity and convection on all nodes, about a flow ``[u, v]``."""
        return -self._viscous(viscosity) - self._convection_jacobian(velocity)

    def _viscous(self, viscosity: float) -> Sparse:
        matrix = viscosity * self._stiffness
        return matrix if self._eddy_stress is None else matrix + self._eddy_stress

    def convection(self, velocity: Array) -> Array:
        """``U . grad U`` in weak form, for all components at all nodes."""
        term = self.discretization.convection(velocity[: self.mesh.nodes.size])
        if len(velocity) == len(term):
            return term
        assert self._span is not None
        return self._span.convection(velocity) + widened(term, len(velocity))

    def _convection_jacobian(self, velocity: Array) -> Sparse:
        matrix = self._padded(
            self.discretization.convection_jacobian(velocity[: self.mesh.nodes.size])
        )
        if self._span is None:
            return matrix
        return matrix + self._padded(self._span.convection_jacobian(velocity))

    def convection_gradient(self, left: Array, right: Array) -> Array:
        """That of ``left^T J(U) right`` by U, where J is the derivative of convection about U.

        Both vectors are at all nodes, and may be complex. In the plane, J(U) right = J(right) U.
        """
        own, jacobian = self.mesh.nodes.size, self.discretization.convection_jacobian
        parts = np.array([right[:own].real, right[:own].imag])
        real, imaginary = (jacobian(part).T @ left[:own] for part in parts)
        gradient = np.pad(real + 1j * imaginary, (0, self.split - own))
        if self._span is None:
            return gradient
        return gradient + self._span.convection_gradient(left[: self.split], right[: self.split])

    def least_energy(self, fixed: Array, sinks: Array) -> tuple[Array, Array]:
        """The velocities v of least energy that equal ``fixed`` where the velocity is prescribed.

        Their divergence is minus the pressure rows of ``sinks``. Also returns the multiplier: the
        pressure p with ``M v + G p = 0`` at the free nodes. All are blocks of ``[u, v, p]``.
        """
        imbalance = self.whole_mass(fixed) + self.divergence(fixed)
        imbalance[self.split :] += sinks[self.split :]
        found = self.space.basis @ self._projector.solve(-self.restrict(imbalance))
        is_velocity = (np.arange(len(found)) < self.split)[:, None]
        return fixed + found * is_velocity, found * ~is_velocity

    @cached_property
    def _projector(self) -> Factorization:
        return self.solver.factorize(self._on_pattern(self._whole_mass + self._pressure))

    def _imbalance(self, values: Array, viscosity: float, inertia: bool = True) -> Array:
        """The right-hand side at all nodes, including those whose velocity is prescribed."""
        total = self.load + self._pressure @ values - viscosity * (self._stiffness @ values)
        if self._eddy_stress is not None:
            total -= self._eddy_stress @ values
        if inertia:
            total[: self.split] -= self.convection(values[: self.split])
        return total

    def rate(self, state: Array, viscosity: float, *, inertia: bool = True) -> Array:
        """``E x'`` in the rows of the velocity, and the divergence in those of the pressure."""
        return self._restriction @ self._imbalance(self.expand(state), viscosity, inertia)

    @cached_property
    def _pattern(self) -> Sparse:
        """Every pair of unknowns that share a cell, but for pairs of pressures."""
        nodes, n = self.mesh.cell_nodes, len(self.mesh.nodes)
        components = np.hstack([nodes + i * n for i in range(self._components)])
        velocity, pressure = (
            by_rows(columns, self.space.lift.size) @ abs(self.space.basis)
            for columns in (components, self.mesh.cells + self.split)
        )
        pattern = _compact(velocity.T @ (velocity + pressure) + pressure.T @ velocity)
        pattern.data[:] = _PLACEHOLDER
        return pattern

    def jacobian(self, state: Array, viscosity: float, *, inertia: bool = True) -> Sparse:
        """The derivative of ``rate``. Its sparsity pattern is fixed, so one analysis serves all."""
        return self.linearised(self.expand(state)[: self.split] if inertia else None, viscosity)

    def linearised(self, velocity: Array | None, viscosity: float) -> Sparse:
        """A, about a flow with this ``[u, v]`` at all nodes. None leaves out convection."""
        matrix = self._pressure - self._viscous(viscosity)
        if velocity is not None:
            matrix = matrix - self._convection_jacobian(velocity)
        return self._on_pattern(matrix)

    def _on_pattern(self, matrix: Sparse) -> Sparse:
        held = self._restricted(matrix) + self._pattern
        held.data[held.data == _PLACEHOLDER] = 0
        return held.copy()  # A sum's arrays have room for the entries of both terms.

    def forces(
        self, values: Array, viscosity: float, extra: Array | float = 0.0
    ) -> dict[str, Array]:
        """The force of the fluid on each wall: the residual of the momentum equations at its nodes.

        That converges at twice the order of an integral of the stress. ``values`` is the whole flow
        at all nodes, and ``extra`` any body force less the mass times the acceleration.
        """
        left = self._imbalance(values, viscosity) + extra
        return {
            name: on_wall @ left + viscosity * (viscous @ values) + others @ values
            for name, (on_wall, viscous, others) in self._force_rows.items()
        }

    def force_weights(self, wall: str, viscosity: float) -> tuple[Array, Array]:
        """A column for each direction: of weights on the residual, and of those on the flow."""
        on_wall, viscous, others = self._force_rows[wall]
        return on_wall.T.toarray(), (viscosity * viscous + others).T.toarray()

    @cached_property
    def _force_rows(self) -> dict[str, tuple[Sparse, ...]]:
        walls = (wall for wall in self._boundaries if wall.condition.type == "wall")
        return {wall.name: self._rows_of(wall) for wall in walls}

    def _rows_of(self, wall: Boundary) -> tuple[Sparse, ...]:
        """Three matrices, with a row for each direction and a column for each value at all nodes.

        The first sums the residual of the momentum equations over the wall's nodes. Those at its
        border also bear some of the stress on the adjoining boundaries, which the other two take
        away: one goes with the viscosity, and one with the pressure and the eddy viscosity.
        """
        mesh, size, count = self.mesh, self.space.lift.size, self._components
        is_own = np.isin(self._twins, self._twins[mesh.exterior.nodes[wall.facets]])
        touches = np.asarray(is_own[mesh.exterior.nodes].any(axis=1))
        touches[wall.facets] = False
        # An outflow bears no stress, and those on two periodic sides cancel.
        touches[facets_of(self._boundaries, "outflow", "periodic")] = False
        facets, (points, weights) = np.flatnonzero(touches), _RULES[mesh.dimension]
        facet_nodes = mesh.exterior.nodes[facets]
        normals = widened(mesh.exterior.normals[facets], count)
        tests = is_own[facet_nodes] @ shapes(points).T * weights
        tests *= mesh.girths[facet_nodes] @ shapes(points).T
        cells, coordinates = mesh.exterior.in_cells(facets[:, None], points)
        gradients = widened(shape_gradients(mesh, cells, coordinates), count)
        axes = np.arange(count)
        columns = mesh.cell_nodes[cells[:, 0]] + len(mesh.nodes) * axes[:, None, None]

        def rows(entries: Array | float, places: Array) -> Sparse:
            """From arrays whose first axis is the row."""
            own = axes.reshape(-1, *[1] * (places.ndim - 1))
            return scatter(entries, own, places, (count, size))

        pressures = self.split + facet_nodes[None, :, : mesh.dimension]
        others = rows(-normals.T[..., None] * (tests @ points), pressures)
        if self._eddy is not None:
            # By row, column, facet and node: the gradient's transpose, then the gradient itself.
            weighed = tests * (self._eddy[facet_nodes] @ shapes(points).T)
            local = np.einsum("fq,fqir,fc->rcfi", weighed, gradients, normals)
            others = others + rows(local.trace(), columns)
            if self._span is not None:
                weighed *= per_length(mesh, points @ mesh.exterior.corners[facets])
                along = normals @ slope_along(mesh, self._wavenumber)
                local[2] = np.einsum("fq,fqi,fc->cfi", weighed, shapes(coordinates), along)
            others = others + rows(local, columns[None])
        on_wall = rows(1.0, np.flatnonzero(is_own) + len(mesh.nodes) * axes[:, None])
        viscous = rows(np.einsum("fq,fqid,fd->fi", tests, gradients, normals), columns)
        directions = sparse.csr_array(force_directions(mesh, self._wavenumber)[:, :count])
        return tuple(directions @ matrix for matrix in (on_wall, viscous, others))


def _compact(matrix: Sparse) -> Sparse:
    """In CSR form, with sorted indices."""
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    if matrix.nnz < 2**31:  # Memory traffic limits products, so 32-bit indices are faster.
        matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix)
    return matrix


def _eddy_matrix(mesh: Mesh, viscosity: Array, span: Span | None) -> Sparse:
    """``(grad v, nu_t (grad u + grad u^T))``, on each component of the velocity at all nodes.

    ``viscosity`` has a value for each node.
    """
    rule, count = Quadrature(mesh), mesh.dimension if span is None else 3
    # A quadratic through values that rise steeply from zero dips below it.
    factor = np.maximum(rule.values @ viscosity, 0)
    # By direction, and then by component.
    gradient = [
        [sparse.kron(e[None], along, "csr") for e in np.eye(count)] for along in rule.slopes
    ]
    gradient += [] if span is None else [span.slopes()]
    pairs = combinations_with_replacement(range(count), 2)
    strains = ((gradient[i][j] + gradient[j][i], 1 + (i == j)) for i, j in pairs)
    return sum(rule.form(factor / twice, strain, strain) for strain, twice in strains)
