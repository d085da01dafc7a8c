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
from h2flow.mesh import scatter, shape_gradients, shapes
from h2flow.models import FlowModel, flow_of
from h2flow.system import System

COMPRESSIBILITY = 1e-8  # Fixes the patch's free constant of pressure. Its share in the divergence.
#: A pressure with less than this share of the strongest one's entries in the patch has only their
#: rounding. Its constraint would be arbitrary, and its own value without bound.
ROUNDING = 1e-10
RESIDUAL = 1e-6  # A solve that leaves more than this share of its force has failed.


class Patch:
    """The correction in these cells, for a perturbation near ``velocity`` and a step's shift."""

    def __init__(self, system: System, cells: Array, velocity: Array, shift: float) -> None:
        self.cells, self.velocity = cells, velocity
        space = flow_of(system).problem.space
        places, derivative = _derivative(flow_of(system), cells, velocity)
        basis = space.basis[places]
        self._moving = moving = np.unique(basis.indices)
        basis = basis[:, moving]
        self._derivative = sparse.csr_array(basis.T @ (derivative @ basis))
        rows = sparse.csr_array(system.A)[moving]
        block = shift * sparse.csr_array(system.E)[moving][:, moving] - rows[:, moving]
        reach = np.bincount(rows.indices, np.abs(rows.data), space.size)
        reach = reach[space.velocities : space.size]
        pressures = space.velocities + np.flatnonzero(reach > ROUNDING * reach.max())
        gradient, self._all = -rows[:, pressures], np.append(moving, pressures)
        give = COMPRESSIBILITY * (1 / abs(block.diagonal())) @ gradient.power(2)
        below = [sparse.csr_array(gradient.T), sparse.diags_array(-give, format="csr")]
        self._matrix = sparse.block_array([[block - self._derivative, gradient], below])
        try:
            self._factors = splu(self._matrix.tocsc())
        except RuntimeError:
            raise ComputationError("the step is singular in its fastest cells.") from None

    def correct(self, x: Array, now: Array, before: Array) -> None:
        """Change x, the result of the explicit step from those two states, in place."""
        force = np.zeros(len(self._all))
        moving = self._moving
        force[: len(moving)] = self._derivative @ (x[moving] - 2 * now[moving] + before[moving])
        change = self._factors.solve(force)
        if np.linalg.norm(self._matrix @ change - force) > RESIDUAL * np.linalg.norm(force):
            raise ComputationError("the step is nearly singular in its fastest cells.")
        x[self._all] += change


def _derivative(model: FlowModel, cells: Array, velocity: Array) -> tuple[Array, Sparse]:
    """These cells' places in ``[u, v, p]``, and there the derivative of ``-(w . grad) w``."""
    mesh, (points, weights) = model.mesh, model.mesh.simplex.rule(3)
    axes = np.arange(mesh.dimension)
    where = mesh.cell_nodes[cells, None] + len(mesh.nodes) * axes[:, None]
    values, slopes = shapes(points), shape_gradients(mesh, cells[:, None], points)
    nodal = velocity[where]  # By cell, component and node.
    carried = (slopes @ (values @ nodal.swapaxes(1, 2))[..., None])[..., 0]
    strain = np.moveaxis(nodal[:, None] @ slopes, 1, -1)  # By cell, component, axis and point.
    tested = weights[:, None] * values
    local = np.tensordot(strain, tested[:, :, None] * values[:, None], 1)
    local[:, axes, axes] += (tested.T @ carried)[:, None]
    local *= -mesh.volumes[cells].reshape(-1, 1, 1, 1, 1)
    places, where = np.unique(where, return_inverse=True)
    rows, columns = where[:, :, None, :, None], where[:, None, :, None, :]
    return places, scatter(local, rows, columns, (len(places),) * 2)
