"""The finite-element pieces that a ``Discretizer`` supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from h2flow._runtime import Array, Sparse
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import gaussian_weights, point_weights


class Discretization(ABC):
    """Taylor-Hood matrices and vectors on a whole mesh, with no boundary condition applied.

    Below, phi are the quadratic shape functions, in the order of ``mesh.nodes``, and psi the linear
    ones, in the order of ``mesh.points``. ``(f, g)`` is the integral of ``f g`` over the mesh. A
    *velocity* is one real vector: u at all n nodes, then v, and on tetrahedra then w. Its length is
    dn, where d is ``mesh.dimension``. Matrices are ``scipy.sparse`` arrays, and polynomial
    integrands must be integrated exactly.

    Args:
        mesh: The mesh to assemble on.

    Attributes:
        mesh: That mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @abstractmethod
    def mass(self, cells: Array | None = None) -> Sparse:
        """The mass matrix of one velocity component.

        Args:
            cells: The indices of the cells to integrate over, or None for all.

        Returns:
            ``(phi_i, phi_j)``, n x n.
        """

    @abstractmethod
    def stiffness(self) -> Sparse:
        """The stiffness matrix of one velocity component: ``(grad phi_i, grad phi_j)``, n x n."""

    @abstractmethod
    def divergence(self) -> Sparse:
        """The matrix that takes a velocity U to ``(psi_i, div U)``: a row a point, dn columns."""

    @abstractmethod
    def convection(self, velocity: Array) -> Array:
        """The nonlinear term. A nonlinear simulation calls it at every time step.

        Args:
            velocity: U, of length dn.

        Returns:
            ``(phi_i, U . grad u)``, and so for each other component: a vector of length dn.
        """

    @abstractmethod
    def convection_jacobian(self, velocity: Array) -> Sparse:
        """The derivative of ``convection`` with respect to the velocity.

        Args:
            velocity: The velocity at which to differentiate, of length dn.

        Returns:
            A dn x dn matrix.
        """

    @abstractmethod
    def load(self, function: Callable[..., Array]) -> Array:
        """Integrate a function against each shape function, by a rule of degree 5 or more.

        Args:
            function: ``f(x, y)`` or ``f(x, y, z)``. It takes arrays of coordinates, and returns one
                of their shape.

        Returns:
            ``(phi_i, f)``, of length n.
        """

    def probe(self, at: Array, width: float) -> Array:
        """The nodal weights of a sensor or an actuator, and their derivatives by its position.

        The mesh fixes the shape functions, so a backend need not override this.

        Args:
            at: The position ``[x, y]`` or ``[x, y, z]``.
            width: 0 for a point, or else the sigma of a Gaussian g of unit integral, centred there.

        Returns:
            (1 + d) x n. The first row is ``phi_i(at)`` for a point, and ``(phi_i, g)`` for a
            Gaussian. The others are its derivatives by each coordinate of ``at``.
        """
        return gaussian_weights(self.mesh, at, width) if width else point_weights(self.mesh, at)
