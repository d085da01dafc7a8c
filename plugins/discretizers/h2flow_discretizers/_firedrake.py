"""Taylor-Hood elements through Firedrake's forms. Each MPI rank assembles the whole mesh."""

import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from attrs import frozen
from petsc4py import PETSc  # Before Firedrake, which would hand h2flow's command line to PETSc.
from scipy import sparse

from h2flow import ComputationError, InputError
from h2flow.interfaces import Array, Discretization, Discretizer, Mesh, Sparse

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Otherwise Firedrake warns on every import.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Calling petsctools.init")
    import firedrake as fd
    from firedrake.mesh import plex_from_cell_list

DEGREE = 5  # Quadrature of this degree is exact for the convection term.
SAME_PLACE = 1e-12  # Two nodes this close, relative to the mesh's size, differ only by rounding.

#: Time steppers may call from several threads, and Firedrake's caches and PETSc allow only one.
_one_at_a_time = threading.Lock()


class _TaylorHood(Discretization):
    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        plex = plex_from_cell_list(mesh.dimension, mesh.cells, mesh.points, fd.COMM_SELF)
        grid = self._grid = fd.Mesh(plex, comm=fd.COMM_SELF)
        self._scalar, self._linear = (fd.FunctionSpace(grid, "CG", degree) for degree in (2, 1))
        self._constant = fd.FunctionSpace(grid, "DG", 0)
        self._dx = fd.dx(domain=grid, degree=DEGREE)
        # Firedrake's number for each of the mesh's cells, points and nodes.
        self._cells = _numbers(self._constant, plex.getHeightStratum(0))
        self._points = _numbers(self._linear, plex.getDepthStratum(0))
        self._nodes = self._node_numbers()

        vector = fd.VectorFunctionSpace(grid, "CG", 2)
        self._components = np.add.outer(range(mesh.dimension), mesh.dimension * self._nodes).ravel()
        places = fd.Function(vector).interpolate(fd.SpatialCoordinate(grid)).dat.data_ro
        if np.abs(places[self._nodes] - mesh.nodes).max() > SAME_PLACE * np.abs(mesh.nodes).max():
            raise ComputationError("This release of Firedrake numbers its nodes in an unknown way.")
        U = self._velocity = fd.Function(vector)
        self._convection = fd.inner(fd.dot(fd.grad(U), U), fd.TestFunction(vector)) * self._dx
        self._jacobian = fd.derivative(self._convection, U)
        self._divergence = fd.div(fd.TrialFunction(vector)) * fd.TestFunction(self._linear)
        self._force = fd.Cofunction(vector.dual())

    def _node_numbers(self) -> Array:
        """Firedrake's number for each of the mesh's nodes.

        They are matched by topology, since the two faces of a thin plate share their coordinates.
        """
        corners = np.argsort(self._points)[self._linear.cell_node_map().values]
        local = self._scalar.cell_node_map().values
        element = self._scalar.finat_element
        numbers = np.empty(len(self.mesh.nodes), dtype=int)
        for corner, (node,) in element.entity_dofs()[0].items():
            numbers[corners[:, corner]] = local[:, node]
        for edge, (node,) in element.entity_dofs()[1].items():
            ends = corners[:, element.cell.get_topology()[1][edge]]
            numbers[self.mesh.midpoints(ends)] = local[:, node]
        return numbers

    def _matrix(self, form: Any, rows: Array, columns: Array) -> Sparse:
        matrix = fd.assemble(form, mat_type="aij").petscmat
        pointers, indices, values = matrix.getValuesCSR()
        return sparse.csr_array((values, indices, pointers), matrix.getSize())[rows][:, columns]

    def mass(self, cells: Array | None = None) -> Sparse:
        with _one_at_a_time:
            inside = fd.Function(self._constant)
            inside.dat.data[self._cells if cells is None else self._cells[cells]] = 1
            u, v = fd.TrialFunction(self._scalar), fd.TestFunction(self._scalar)
            matrix = self._matrix(inside * u * v * self._dx, self._nodes, self._nodes)
        matrix.eliminate_zeros()
        return matrix

    def stiffness(self) -> Sparse:
        with _one_at_a_time:
            u, v = fd.TrialFunction(self._scalar), fd.TestFunction(self._scalar)
            form = fd.inner(fd.grad(u), fd.grad(v)) * self._dx
            return self._matrix(form, self._nodes, self._nodes)

    def divergence(self) -> Sparse:
        with _one_at_a_time:
            return self._matrix(self._divergence * self._dx, self._points, self._components)

    def convection(self, velocity: Array) -> Array:
        with _one_at_a_time:
            self._velocity.dat.data.reshape(-1)[self._components] = velocity
            fd.assemble(self._convection, tensor=self._force)
            return self._force.dat.data_ro.reshape(-1)[self._components]

    def convection_jacobian(self, velocity: Array) -> Sparse:
        with _one_at_a_time:
            self._velocity.dat.data.reshape(-1)[self._components] = velocity
            return self._matrix(self._jacobian, self._components, self._components)

    def load(self, function: Callable[..., Array]) -> Array:
        with _one_at_a_time:
            cell = self._grid.ufl_cell()
            element = fd.FiniteElement("Quadrature", cell, DEGREE, quad_scheme="default")
            places = fd.Function(fd.VectorFunctionSpace(self._grid, element))
            places.interpolate(fd.SpatialCoordinate(self._grid))
            samples = fd.Function(fd.FunctionSpace(self._grid, element))
            samples.dat.data[:] = function(*places.dat.data_ro.T)
            form = samples * fd.TestFunction(self._scalar) * self._dx
            return fd.assemble(form).dat.data_ro[self._nodes]


def _numbers(space: Any, stratum: tuple[int, int]) -> Array:
    """The unknown on each of a range of DMPlex points, which keep the order they were given in."""
    section = space.dm.getLocalSection()
    return np.array([section.getOffset(point) for point in range(*stratum)])


@frozen
class Firedrake(Discretizer):
    """The same matrices as ``scikit-fem``, assembled by Firedrake. It has no options."""

    thread_safe: ClassVar[bool] = False
    dimensions: ClassVar[tuple[int, ...]] = (2, 3)

    def discretize(self, mesh: Mesh) -> Discretization:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError("discretizer = 'firedrake' needs a real, double-precision Firedrake.")
        with _one_at_a_time:
            return _TaylorHood(mesh)
