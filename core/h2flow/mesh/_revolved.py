"""A mesh of triangles as the section of a body of revolution: x is the axis, and y the radius."""

from collections.abc import Callable

import numpy as np
from attrs import evolve
from scipy import sparse
from scipy.special import ndtr

from h2flow._runtime import Array, InputError, Sparse
from h2flow.mesh._discretization import Discretization
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._shapes import Quadrature, gaussian_weights, linear_to_quadratic, point_weights

_ON_AXIS = 1e-9  # A radius up to this share of the mesh's extent is a file's rounding.


def revolved(mesh: Mesh, is_axisymmetric: bool) -> Mesh:
    """The mesh as such a section, or as one that is none."""
    if mesh.is_axisymmetric == is_axisymmetric:
        return mesh
    points = mesh.points.copy()
    if is_axisymmetric:
        points[np.abs(points[:, 1]) <= _ON_AXIS * np.ptp(points, axis=0).max(), 1] = 0
        if (lowest := points[points[:, 1].argmin()])[1] < 0:
            raise InputError.about(
                "azimuthal_wavenumber",
                f"makes x the axis and y the radius, but the mesh has a point at {place(lowest)}. "
                "Mesh only y >= 0.",
            )
    return evolve(mesh, points=points, is_axisymmetric=is_axisymmetric)


class Revolved(Discretization):
    """A discretizer's forms with the weight ``2 pi y``, which none of them can be made to give."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        self._rule = Quadrature(mesh)

    def mass(self, cells: Array | None = None) -> Sparse:
        every = np.arange(len(self.mesh.cells))
        is_in = np.isin(every, every if cells is None else cells)
        return self._rule.form(np.repeat(is_in, len(self._rule.weights) // len(every)))

    def stiffness(self) -> Sparse:
        return sum(self._rule.form(1.0, slope, slope) for slope in self._rule.slopes)

    def divergence(self) -> Sparse:
        slopes = sparse.hstack(self._rule.slopes, format="csr")
        return linear_to_quadratic(self.mesh).T @ self._rule.form(1.0, slopes)

    def convection(self, velocity: Array) -> Array:
        nodal = velocity.reshape(2, -1).T
        return self._rule.load(self._rule.carried(self._rule.values @ nodal, nodal))

    def convection_jacobian(self, velocity: Array) -> Sparse:
        rule, parts = self._rule, velocity.reshape(2, -1)
        strain = [[rule.form(slope @ part) for slope in rule.slopes] for part in parts]
        transport = rule.transport(rule.values @ parts.T)
        return sparse.block_array(strain, format="csr") + sparse.block_diag([transport] * 2)

    def load(self, function: Callable[..., Array]) -> Array:
        return self._rule.load(function(*(self._rule.values @ self.mesh.nodes).T)[:, None])

    def probe(self, at: Array, width: float) -> Array:
        """A point is a ring. A Gaussian has unit integral over the volume that it sweeps."""
        if not width:
            return point_weights(self.mesh, at)
        slope = ndtr(at[1] / width)  # Of the integral, by the radius.
        integral = at[1] * slope + width * np.exp(-((at[1] / width) ** 2) / 2) / np.sqrt(2 * np.pi)
        weights = gaussian_weights(self.mesh, at, width) / integral
        weights[2] -= weights[0] * slope / integral
        return weights
