"""Implicit convection in the few cells where the flow is too fast for the step, as in a jet.

A step extrapolates the perturbation's convection of itself, N. In a patch of fast cells it is
corrected by ``J (x - extrapolated x)``, where J is the derivative of N at a recent velocity. That
term is of second order for any J, so the scheme keeps its order, and J is renewed only when the
velocity has moved on. The correction is solved for among the divergence-free fields of the patch,
which costs a small factorisation and leaves the large one as it is.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from h2flow._runtime import Array, ComputationError, Sparse
from h2flow.mesh import shape_gradients, shapes
from h2flow.models import FlowModel, flow_of
from h2flow.system import System

COMPRESSIBILITY = 1e-8  # Fixes the patch's free constant of pressure. Its share in the divergence.
RESIDUAL = 1e-6  # A solve that leaves more than this share of its force has failed.


class Patch:
    """The correction in these cells, for a perturbation near ``velocity`` and a step's shift."""

    def __init__(self, system: System, cells: Array, velocity: Array, shift: float) -> None:
        self.cells, self.velocity = cells, velocity
        space = flow_of(system).problem.space
        derivative = space.basis.T @ _derivative(flow_of(system), cells, velocity) @ space.basis
        derivative = sparse.csr_array(derivative)
        self._moving = moving = np.flatnonzero(np.diff(derivative.indptr))
        rows = sparse.csr_array(system.A)[moving]
        pressures = np.unique(rows.indices)
        pressures = pressures[(space.velocities <= pressures) & (pressures < space.size)]
        self._derivative, self._all = derivative[moving][:, moving], np.append(moving, pressures)
        mass = sparse.csr_array(system.E)[moving][:, moving]
        block, gradient = shift * mass - rows[:, moving], rows[:, pressures]
        give = COMPRESSIBILITY * (1 / abs(block.diagonal())) @ gradient.power(2)
        blocks = [[block - self._derivative, -gradient], [-gradient.T, -sparse.diags_array(give)]]
        self._matrix = sparse.block_array(blocks, format="csc")
        try:
            self._factors = splu(self._matrix)
        except RuntimeError:
            raise ComputationError("the step is singular in its fastest cells.") from None

    def correct(self, x: Array, extrapolated: Array) -> None:
        """Change x, the result of the explicit step, in place."""
        force = np.zeros(len(self._all))
        force[: len(self._moving)] = self._derivative @ (x - extrapolated)[self._moving]
        change = self._factors.solve(force)
        if np.linalg.norm(self._matrix @ change - force) > RESIDUAL * np.linalg.norm(force):
            raise ComputationError("the step is nearly singular in its fastest cells.")
        x[self._all] += change


def _derivative(model: FlowModel, cells: Array, velocity: Array) -> Sparse:
    """The derivative of ``-(w . grad) w`` in weak form, over these cells, on ``[u, v, p]``."""
    mesh, (points, weights) = model.mesh, model.mesh.simplex.rule(3)
    axes = np.arange(mesh.dimension)
    where = mesh.cell_nodes[cells, None] + len(mesh.nodes) * axes[:, None]
    values, slopes = shapes(points), shape_gradients(mesh, cells[:, None], points)
    nodal = velocity[where]  # By cell, component and node.
    carried = np.einsum("cdq,cqjd->cqj", nodal @ values.T, slopes)
    strain = np.einsum("cak,cqkb->cabq", nodal, slopes)
    tested = weights[:, None] * values
    local = np.tensordot(strain, tested[:, :, None] * values[:, None], 1)
    local[:, axes, axes] += (tested.T @ carried)[:, None]
    local *= -mesh.volumes[cells].reshape(-1, 1, 1, 1, 1)
    rows, columns = np.broadcast_arrays(where[:, :, None, :, None], where[:, None, :, None, :])
    entries = local.ravel(), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(len(velocity),) * 2)
