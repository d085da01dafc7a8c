"""Implicit convection in the few cells where the flow is too fast for the step, as in a jet.

A step extrapolates the perturbation's convection of itself, N. In a patch of fast cells it is
corrected by ``J (x - extrapolated x)``, where J is the derivative of N at a recent velocity. That
term is of second order for any J, so the scheme keeps its order, and J is renewed only when the
velocity has moved on. The correction is solved for among the divergence-free fields of the patch,
which costs a small factorisation and leaves the large one as it is. Its pattern and its order of
elimination serve for as long as the cells do.
"""

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from h2flow._runtime import Array, ComputationError, Sparse
from h2flow.mesh import scatter, shape_gradients, shapes
from h2flow.models import TURNING, flow_of
from h2flow.simulation._timing import Crossing
from h2flow.system import System

COMPRESSIBILITY = 1e-8  # Fixes the patch's free constant of pressure. Its share in the divergence.
#: A pressure with less than this share of the strongest one's entries in the patch has only their
#: rounding. Its constraint would be arbitrary, and its own value without bound.
ROUNDING = 1e-10
RESIDUAL = 1e-6  # A solve that leaves more than this share of its force has failed.


@frozen(eq=False)
class Correction:
    """One use of a patch, for the adjoint.

    Attributes:
        velocity: That at which J was taken.
        is_fresh: Whether that is the velocity at the start of this step.
        defect: The result less its extrapolation, in the patch's unknowns.
    """

    cells: Array
    velocity: Array
    is_fresh: bool
    defect: Array


class Patch:
    """The correction in these cells, for a perturbation near ``velocity`` and a step's shift."""

    def __init__(self, system: System, cells: Array, velocity: Array, shift: float) -> None:
        model, mesh = flow_of(system), flow_of(system).mesh
        self.cells, self._crossing = cells, Crossing(model, cells)
        points, weights = mesh.simplex.rule(3 + mesh.is_axisymmetric)
        self._shapes, self._tests = shapes(points), weights[:, None] * shapes(points)
        count, nodes = len(model.problem.components), mesh.cell_nodes[cells]
        sizes = -mesh.volumes[cells, None] * (mesh.girths[nodes] @ self._shapes.T)
        slopes = shape_gradients(mesh, cells[:, None], points) * sizes[..., None, None]
        self._slopes = slopes @ np.eye(mesh.dimension, count)
        self._areas = mesh.volumes[cells] if mesh.is_axisymmetric else None
        # By cell, component and node.
        self._places = nodes[:, None] + len(mesh.nodes) * np.arange(count)[:, None]
        basis = model.problem.space.basis[self._places.ravel()]
        self.unknowns, linear = _linear_part(system, np.unique(basis.indices), shift)
        # Each pair of the basis's entries in one cell takes an entry of that cell's matrix into J.
        basis, width = sparse.coo_array(basis[:, self.unknowns]), self._places[0].size
        member = scatter(1.0, np.arange(basis.nnz), basis.row // width, (basis.nnz, len(cells)))
        pairs = np.array((member @ member.T).nonzero())
        at = np.hstack([linear.coords, basis.col[pairs]])  # Zeros keep the places of J's entries.
        self._linear = scatter(np.pad(linear.data, (0, len(pairs.T))), at[0], at[1], linear.shape)
        slots = self._on_pattern(np.arange(self._linear.nnz))[tuple(basis.col[pairs])]
        sources = width * basis.row[pairs[0]] + basis.row[pairs[1]] % width
        shape = self._linear.nnz, width * self._places.size
        self._assembly = scatter(basis.data[pairs].prod(axis=0), slots, sources, shape)
        self.renew(velocity)

    def _on_pattern(self, entries: Array) -> Sparse:
        return sparse.csr_array((entries, self._linear.indices, self._linear.indptr))

    def drift(self, velocity: Array) -> float:
        """The rate at which the change in velocity since J was taken crosses these cells."""
        return self._crossing(velocity - self.velocity)

    def renew(self, velocity: Array) -> None:
        """Take J, the derivative of ``-(w . grad) w``, at this ``[u, v, p]``."""
        self.velocity, nodal = velocity, velocity[self._places]
        carried = (self._slopes @ (self._shapes @ nodal.swapaxes(1, 2))[..., None])[..., 0]
        strain = np.moveaxis(nodal[:, None] @ self._slopes, 1, -1)  # Cell, component, axis, point.
        if self._areas is not None:
            strain -= np.einsum("ijk,ckp,c->cijp", TURNING, nodal @ self._shapes.T, self._areas)
        local = np.tensordot(strain, self._tests[:, :, None] * self._shapes[:, None], 1)
        axes = np.arange(nodal.shape[1])
        local[:, axes, axes] += (self._tests.T @ carried)[:, None]
        self.derivative = self._on_pattern(self._assembly @ local.swapaxes(2, 3).ravel())
        self._matrix = self._on_pattern(self._linear.data - self.derivative.data)
        self._factors, self._is_fresh = _factorized(self._matrix, "NATURAL"), True

    def correct(self, x: Array, now: Array, before: Array) -> Correction:
        """Change x, the result of the explicit step from those two states, in place."""
        own = self.unknowns
        defect = x[own] - 2 * now[own] + before[own]
        change = self.solve(self.derivative @ defect)
        x[own] += change
        is_fresh, self._is_fresh = self._is_fresh, False
        return Correction(self.cells, self.velocity, is_fresh, defect + change)

    def solve(self, force: Array, *, adjoint: bool = False) -> Array:
        """With the step's matrix in these cells, less J."""
        matrix = self._matrix.T if adjoint else self._matrix
        for _ in range(2):  # Pivoting triples the cost, and is seldom needed.
            change = self._factors.solve(force, "N" if adjoint else "T")
            if not np.linalg.norm(matrix @ change - force) > RESIDUAL * np.linalg.norm(force):
                return change
            self._factors = _factorized(self._matrix, "COLAMD", pivoting=1.0)
        raise ComputationError("the step is nearly singular in its fastest cells.")


def _linear_part(system: System, moving: Array, shift: float) -> tuple[Array, sparse.coo_array]:
    """These velocities and their pressures in an order of elimination, and ``shift E - A``."""
    space, rows = flow_of(system).problem.space, sparse.csr_array(system.A)[moving]
    block = shift * sparse.csr_array(system.E)[moving][:, moving] - rows[:, moving]
    reach = np.bincount(rows.indices, np.abs(rows.data), space.size)[space.velocities : space.size]
    pressures = space.velocities + np.flatnonzero(reach > ROUNDING * reach.max())
    gradient = -rows[:, pressures]
    give = COMPRESSIBILITY * (1 / abs(block.diagonal())) @ gradient.power(2)
    below = [sparse.csr_array(gradient.T), sparse.diags_array(-give, format="csr")]
    matrix = sparse.block_array([[block, gradient], below], format="csr")
    rank = _factorized(matrix, "MMD_AT_PLUS_A").perm_c.astype(float)
    # A pressure has next to no pivot until a velocity that it acts on has been eliminated.
    rank[len(moving) :] = np.maximum(rank[len(moving) :], rank[abs(below[0]).argmax(axis=1)] + 0.5)
    order = np.argsort(rank, kind="stable")
    return np.append(moving, pressures)[order], sparse.coo_array(matrix[order][:, order])


def _factorized(matrix: Sparse, order: str, pivoting: float = 0.0) -> SuperLU:
    """The transpose's factors, with which SuperLU solves faster. Wide panels do not pay here."""
    try:
        return splu(matrix.T, order, pivoting, relax=1, panel_size=1)
    except RuntimeError:
        raise ComputationError("the step is singular in its fastest cells.") from None
