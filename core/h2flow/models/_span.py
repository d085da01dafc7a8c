"""The direction that triangles do not resolve: along the span z, or round the axis.

With a wavenumber k, u, v and p go as ``Re(. exp(ikz))``, and w as ``Re(-i . exp(ikz))``. For real
amplitudes those are cos(kz) and sin(kz). With k = 0 nothing varies, and w is itself. Round an axis
the angle takes the place of z. Vectors hold ``[u, v, w]`` at all nodes.
"""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import Mesh, Quadrature, linear_to_quadratic

_NO_SWIRL = 1e-10  # A w below this share of the flow's speed is rounding.
#: How the directions of v and w turn round an axis.
_TURN = np.array([[0, 0, 0], [0, 0, -1], [0, 1, 0]])
#: The centrifugal and Coriolis terms, times the girth, have the derivative ``TURNING @ U`` by U.
TURNING = 2 * np.pi * (_TURN[:, :, None] * np.eye(3)[2] + _TURN[:, None] * np.eye(3)[2, :, None])


def slope_along(mesh: Mesh, wavenumber: float) -> Array:
    """The matrix from a velocity to its derivative by z. Round an axis, v and w also turn."""
    return mesh.is_axisymmetric * _TURN + wavenumber * np.diag([-1, -1, 1])


def per_length(mesh: Mesh, points: Array) -> Array:
    """What makes that a derivative by a length: 1, or one over the radius. It is 0 on the axis."""
    radii = points[..., 1] if mesh.is_axisymmetric else np.ones(points.shape[:-1])
    return np.divide(1, radii, np.zeros_like(radii), where=radii > 0)


def force_directions(mesh: Mesh, wavenumber: float) -> Array:
    """For each axis of the mesh, the amplitudes by which a stress gives the whole force along it.

    On a body of revolution only m = 0 has a drag, and only m = 1 or -1 a lift.
    """
    if not mesh.is_axisymmetric:
        return np.eye(mesh.dimension, 3)
    lift = (abs(wavenumber) == 1) / 2
    return np.array([[not wavenumber, 0, 0], [0, lift, -wavenumber * lift]])


class Span:
    """What that direction adds to the terms of the plane."""

    def __init__(self, mesh: Mesh, wavenumber: float) -> None:
        self._mesh, self._wavenumber, self._rule = mesh, wavenumber, Quadrature(mesh)
        self._slope, self._turn = slope_along(mesh, wavenumber), slope_along(mesh, 0)
        self._scale = per_length(mesh, self._rule.values @ mesh.nodes)

    def slopes(self) -> list[Sparse]:
        """For each component, the matrix that gives its derivative at the Gauss points."""
        values = sparse.diags_array(self._scale) @ self._rule.values
        return [sparse.kron(row[None], values, "csr") for row in self._slope]

    def stiffness(self) -> Sparse:
        return sparse.kron(self._slope.T @ self._slope, self._rule.form(self._scale**2), "csr")

    def divergence(self) -> Sparse:
        tested = linear_to_quadratic(self._mesh).T @ self._rule.form(self._scale)
        return sparse.kron(self._slope[2:], tested, "csr")

    def convection(self, velocity: Array) -> Array:
        """The transport of w, and the centrifugal and Coriolis forces."""
        rule, nodal = self._rule, velocity.reshape(3, -1).T
        flow = rule.values @ nodal
        term = (self._scale * flow[:, 2])[:, None] * (flow @ self._turn.T)
        term[:, 2:] += rule.carried(flow, nodal[:, 2:])
        return rule.load(term)

    def convection_jacobian(self, velocity: Array) -> Sparse:
        """About a flow that may lack w. It is complex if a w carries a wave along."""
        rule, count = self._rule, len(self._mesh.nodes)
        nodal = np.pad(velocity, (0, 3 * count - len(velocity))).reshape(3, -1).T
        flow = rule.values @ nodal
        local = (self._scale * flow[:, 2]) * (self._turn + 1j * self._wavenumber * np.eye(3))[
            ..., None
        ]
        local[:, 2] += self._scale * (self._turn @ flow.T)
        local[2, :2] += [slope @ nodal[:, 2] for slope in rule.slopes]
        phases = np.array([1, 1, -1j if self._wavenumber else 1])
        local *= np.outer(phases.conj(), phases)[..., None]
        if not (self._wavenumber and np.abs(nodal[:, 2]).max() > _NO_SWIRL * np.abs(nodal).max()):
            local = local.real
        none = sparse.csr_array((count, count))
        blocks = [[rule.form(each) if each.any() else none for each in row] for row in local]
        blocks[2][2] = blocks[2][2] + rule.transport(flow)
        return sparse.block_array(blocks, format="csr")

    def convection_gradient(self, left: Array, right: Array) -> Array:
        """That of ``left^T convection_jacobian(U) right``, by all three components of U."""
        rule, phases = self._rule, np.array([1, 1, -1j if self._wavenumber else 1])
        nodal = right.reshape(3, -1).T * phases
        test, trial = rule.values @ (left.reshape(3, -1).T * phases.conj()), rule.values @ nodal
        turned = test @ self._turn
        local = turned * trial[:, 2:]
        local[:, 2] += np.sum((turned + 1j * self._wavenumber * test) * trial, axis=1)
        local *= self._scale[:, None]
        local[:, :2] += test[:, 2:] * np.column_stack([s @ nodal[:, 2] for s in rule.slopes])
        gradient, weighed = rule.load(local), rule.weights * test[:, 2] * trial.T
        gradient[-len(nodal) :] += sum(s.T @ weighed[i] for i, s in enumerate(rule.slopes))
        return gradient
