"""Taylor-Hood elements through scikit-fem."""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations
from typing import ClassVar

import numpy as np
import skfem
from attrs import frozen
from scipy import sparse
from skfem.models.poisson import laplace, mass

from h2flow.interfaces import Array, Discretization, Discretizer, Mesh, Sparse

DEGREE = 5  # Quadrature of this degree is exact for the convection term.
#: By dimension: the mesh, the velocity's element and the pressure's.
_KINDS = {
    2: (skfem.MeshTri, skfem.ElementTriP2, skfem.ElementTriP1),
    3: (skfem.MeshTet, skfem.ElementTetP2, skfem.ElementTetP1),
}
#: scikit-fem's rule of that order on tetrahedra has only degree four, so this is the 14-point rule:
#: barycentric coordinates, to be taken in every order, and their weight.
_CORNER, _FACE, _EDGE = 0.092735250310891226, 0.310885919263300610, 0.045503704125649649
_ORBITS = {
    (_CORNER, _CORNER, _CORNER, 1 - 3 * _CORNER): 0.012248840519393658,
    (_FACE, _FACE, _FACE, 1 - 3 * _FACE): 0.018781320953002642,
    (_EDGE, _EDGE, 0.5 - _EDGE, 0.5 - _EDGE): 0.007091003462846911,
}


def _tetrahedron_rule() -> tuple[Array, Array]:
    rule = {at[1:]: weight for orbit, weight in _ORBITS.items() for at in permutations(orbit)}
    return np.array([*rule]).T, np.array([*rule.values()])


class _TaylorHood(Discretization):
    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        points, cells = (np.ascontiguousarray(a.T) for a in (mesh.points, mesh.cells))
        kind, quadratic, self._linear = _KINDS[mesh.dimension]
        grid = kind(points, cells, sort_t=False, validate=False)
        rule = _tetrahedron_rule() if mesh.dimension == 3 else None
        basis = self._basis = skfem.Basis(grid, quadratic(), intorder=DEGREE, quadrature=rule)
        self._axes = range(mesh.dimension)
        # Both number a cell's nodes alike, which gives scikit-fem's number for each node.
        self._cells = np.ascontiguousarray(mesh.cell_nodes.T)
        self._order = np.empty(len(mesh.nodes), dtype=int)
        self._order[self._cells] = basis.element_dofs
        # The cells are affine images of one simplex, so the convection term needs only that
        # simplex's tables. It is a few matrix products, far quicker than assembling a form.
        tables = (basis.elem.lbasis(basis.X, i) for i in range(len(self._cells)))
        values, slopes = zip(*tables, strict=True)
        self._values = np.array(values).T
        self._slopes = np.array(slopes).transpose(1, 2, 0)
        self._tests = np.array(values) * basis.W
        inverse = basis.mapping.invDF(basis.X[:, :1])[..., 0]
        self._cofactors = inverse * np.abs(basis.mapping.detDF(basis.X[:, :1])[:, 0])

    def _reordered(self, matrix: Sparse) -> Sparse:
        return sparse.csr_array(matrix)[self._order][:, self._order]

    def mass(self, cells: Array | None = None) -> Sparse:
        basis = self._basis if cells is None else self._basis.with_elements(cells)
        return self._reordered(mass.assemble(basis))

    def stiffness(self) -> Sparse:
        return self._reordered(laplace.assemble(self._basis))

    def divergence(self) -> Sparse:
        pressure = self._basis.with_element(self._linear())
        form = skfem.BilinearForm(lambda u, q, w: u.grad[w.axis] * q)
        parts = [sparse.csr_array(form.assemble(self._basis, pressure, axis=i)) for i in self._axes]
        return sparse.hstack([part[:, self._order] for part in parts], format="csr")

    def load(self, function: Callable[..., Array]) -> Array:
        form = skfem.LinearForm(lambda v, w: function(*w.x) * v)
        return form.assemble(self._basis)[self._order]

    def _sampled(self, velocity: Array) -> tuple[Array, Array]:
        """At each quadrature point of each cell: the flux along the reference axes, and the
        slopes of each component along them."""
        local = velocity.reshape(len(self._axes), -1).take(self._cells, axis=1)
        flux = np.einsum("kdc,dqc->kqc", self._cofactors, self._values @ local)
        return flux, self._slopes @ local[:, None]

    def convection(self, velocity: Array) -> Array:
        flux, slopes = self._sampled(velocity)
        local = (self._tests @ np.einsum("kqc,kqc->qc", flux, gradient) for gradient in slopes)
        return np.concatenate([np.bincount(self._cells.ravel(), part.ravel()) for part in local])

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """Where each entry of each cell's matrix goes, then CSR indices and pointers."""
        n = self._order.size
        keys, slots = np.unique(self._cells[:, None] * n + self._cells, return_inverse=True)
        return slots.ravel(), keys % n, np.searchsorted(keys, n * np.arange(n + 1))

    def convection_jacobian(self, velocity: Array) -> Sparse:
        flux, slopes = self._sampled(velocity)
        slots, indices, pointers = self._pattern

        def paired(trials: Array) -> Array:
            return np.einsum("iq,qj->ijq", self._tests, trials).reshape(len(self._cells) ** 2, -1)

        def block(row: int, column: int) -> Sparse:
            gradient = sum(slopes[row, k] * self._cofactors[k, column] for k in self._axes)
            local = paired(self._values) @ gradient
            if row == column:
                local += transport
            return sparse.csr_array((np.bincount(slots, local.ravel()), indices, pointers))

        transport = sum(paired(self._slopes[k]) @ flux[k] for k in self._axes)
        return sparse.block_array(
            [[block(i, j) for j in self._axes] for i in self._axes], format="csr"
        )


@frozen
class ScikitFem(Discretizer):
    """The default discretizer. It has no options."""

    dimensions: ClassVar[tuple[int, ...]] = tuple(_KINDS)

    def discretize(self, mesh: Mesh) -> Discretization:
        return _TaylorHood(mesh)
