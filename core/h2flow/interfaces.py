"""What a backend implements, and the values that it receives and returns.

A backend holds only its options. The problem is a frozen value; the answer carries its status.
Blocks of vectors are two-dimensional arrays of columns, and inputs are never changed. Methods
may be called from several threads at once, unless the backend sets ``thread_safe = False``.

``Array`` is a NumPy array and ``Sparse`` a ``scipy.sparse`` array. N is the number of unknowns.
"The core" is h2flow without its backends.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from attrs import evolve, field, fields_dict, frozen, has

from h2flow._runtime import Array, Sparse, positive
from h2flow.mesh import Discretization, Mesh
from h2flow.system import Division, Weight

__all__ = [
    "Array", "Backend", "Basis", "BasisBuilder", "Discretization", "Discretizer", "Dynamics",
    "EigenProblem", "EigenSolution", "EigenSolver", "Factorization", "Factorizer",
    "InexactFactorizer", "LinearSolver", "Mesh", "RiccatiProblem", "RiccatiSolution",
    "RiccatiSolver", "SVDProblem", "SVDSolution", "SVDSolver", "Sparse", "Weight",
]  # fmt: skip


class Backend:
    """What all backends share. The constructor's keywords are the options in a case file.

    Attributes:
        thread_safe: Whether methods may be called from several threads at once. If any chosen
            backend sets it to False, h2flow does all its work in one thread.
        takes_divided_blocks: Whether, under MPI, its blocks may be ``h2flow.linalg.Divided``. If
            not, each is gathered for it, and every rank of a group repeats its arithmetic.
    """

    thread_safe: ClassVar[bool] = True
    takes_divided_blocks: ClassVar[bool] = False


class Discretizer(Backend, ABC):
    """Supplies the finite-element matrices and vectors of the Navier-Stokes equations.

    The elements are Taylor-Hood triangles or tetrahedra: quadratic velocity and linear pressure.

    Attributes:
        dimensions: Those of the meshes that it takes: 2 for triangles, and 3 for tetrahedra. The
            core refuses any other mesh.
    """

    dimensions: ClassVar[tuple[int, ...]] = (2,)

    @abstractmethod
    def discretize(self, mesh: Mesh) -> Discretization:
        """Assemble on the whole mesh. The core applies the boundary conditions afterwards.

        Args:
            mesh: The cells, and the numbering of nodes that the result must follow.
        """


class Factorization(ABC):
    """A factorised square matrix."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the factors hold, in bytes. It counts against ``Backends.memory``."""

    @abstractmethod
    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        """Solve with the matrix or its conjugate transpose, into a new array.

        Args:
            block: The right-hand sides as columns, possibly none. They may be real or complex,
                whichever the matrix is.
            adjoint: Whether to solve with the conjugate transpose.

        Returns:
            The solutions, in the shape of ``block``. They are real if both matrix and block are.
        """


#: A function that factorises one sparse matrix, or raises ``SingularError``.
Factorizer = Callable[[Sparse], Factorization]
#: A function that factorises one sparse matrix within a tolerance, or returns None.
InexactFactorizer = Callable[[Sparse], Factorization | None]


class LinearSolver(Backend, ABC):
    """Factorises sparse matrices, real or complex, saddle points among them."""

    @property
    def sharing_ranks(self) -> int:
        """How many MPI ranks hold each factorisation, and so must take each task together."""
        return 1

    @property
    def sparse_product(self) -> Callable[[Sparse, Array], Array] | None:
        """A faster ``matrix @ block`` than SciPy's, for the work that uses this solver, or None.

        It gets a large CSR matrix and a block, both of real doubles, and returns a new array.
        """
        return None

    @abstractmethod
    def factorize(self, matrix: Sparse) -> Factorization:
        """Factorise one matrix.

        Args:
            matrix: A square sparse matrix. Its diagonal may contain zeros.

        Raises:
            SingularError: If the matrix is singular to working precision.
        """

    def analyze(self, pattern: Sparse) -> Factorizer:
        """Prepare to factorise many matrices of one sparsity pattern.

        Override this to order the unknowns only once. By default it returns ``factorize``.

        Args:
            pattern: A typical one of the matrices. The others have entries only where it stores
                one.

        Returns:
            A function that factorises any of those matrices, as ``factorize`` does.
        """
        return self.factorize

    def inexact(self, analysis: Factorizer, rtol: float) -> InexactFactorizer | None:
        """A cheaper way to factorise for solves that may err, such as single precision.

        Args:
            analysis: What ``analyze`` returned.
            rtol: The relative error that a solve may have.

        Returns:
            None, the default, if nothing cheaper than ``analysis`` meets ``rtol``. Otherwise a
                function of a matrix, which gives factors that it has tested to meet it, or None
                if they fail. Tolerances for which the functions are equal share their factors.
        """
        return None

    def division(self, analysis: Factorizer) -> Division | None:
        """How the ``sharing_ranks`` divide the rows of blocks, or None if each holds them whole.

        With a division, ``Factorization.solve`` must answer a ``Divided`` block with one.

        Args:
            analysis: What ``analyze`` returned.
        """
        return None

    def predict_fill(self, analysis: Factorizer) -> int | None:
        """How many numbers one factorisation holds while it is made: its factors and work space.

        Override this if the symbolic factorisation tells. The core asks before it factorises a
        system, and refuses one that would not fit in memory.

        Args:
            analysis: What ``analyze`` returned.

        Returns:
            That count, over all ranks. With None, the default, the core guesses it from N.
        """
        return None


@frozen(eq=False)
class SVDProblem:
    """The leading singular values of ``Q^(1/2) R W^(1/2)``, for an operator R.

    R is usually the resolvent at one frequency. The squared singular values are the eigenvalues of
    ``R^H Q R W``, which is self-adjoint in the inner product W.

    Attributes:
        forward: Multiplies a block by R.
        adjoint: Multiplies a block by ``R^H``.
        W: The weight on the forcing. It may be singular.
        Q: The weight on the response. It may be singular.
        count: How many singular values are wanted.
        start: Guesses of the forcing modes as columns, or None. They may be poor, or be ignored.
        seed: The seed for any random numbers, so that results can be repeated.
    """

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    W: Weight
    Q: Weight
    count: int
    start: Array | None = None
    seed: int = 0

    def normal(self, forcing: Array) -> Array:
        """``R^H Q R W`` times a block.

        Args:
            forcing: The block, with as many rows as W.
        """
        return self.adjoint(self.Q.apply(self.forward(self.W.apply(forcing))))


@frozen(eq=False)
class SVDSolution:
    """Singular values and modes, with ``R W forcing = response * values``.

    Attributes:
        values: The singular values sigma, largest first. There are fewer than ``count`` only if the
            operator's rank is lower.
        forcing: One forcing mode f for each value, as columns that are orthonormal in W.
        response: One response mode for each value, as columns that are orthonormal in Q.
        converged: Whether the solver met its tolerance. If not, the core raises an error.
        residual: The largest ``|R^H Q R W f - sigma^2 f| / sigma^2`` of any mode.
        products: How many columns were multiplied by R or by its adjoint.
    """

    values: Array
    forcing: Array
    response: Array
    converged: bool
    residual: float
    products: int


class SVDSolver(Backend, ABC):
    """Finds resolvent modes."""

    def residual_tolerance(self) -> float:
        """The residual at which the solver stops. The operator's own error is kept far below it.

        By default it is the option ``tolerance``. Without one it is 0, for working precision.
        """
        return float(getattr(self, "tolerance", 0) or 0)

    @abstractmethod
    def solve(self, problem: SVDProblem) -> SVDSolution:
        """The ``problem.count`` leading singular triplets.

        Args:
            problem: The operator and its weights. An error that the operator raises must reach the
                caller.
        """


@frozen(eq=False)
class EigenProblem:
    """The eigenvalues of largest modulus of an operator, which the core has shifted and inverted.

    Attributes:
        apply: Multiplies a block, real or complex, by the operator.
        start: One vector to start from, as a one-dimensional array. If it is real, so is the
            operator.
        count: How many eigenvalues are wanted.
    """

    apply: Callable[[Array], Array]
    start: Array
    count: int


@frozen(eq=False)
class EigenSolution:
    """The eigenpairs that converged.

    Attributes:
        values: The operator's eigenvalues, largest modulus first.
        vectors: One eigenvector for each value, as columns of any length.
        converged: Whether all ``count`` eigenpairs converged.
        products: How many columns were multiplied by the operator.
    """

    values: Array
    vectors: Array
    converged: bool
    products: int


class EigenSolver(Backend, ABC):
    """Finds eigenvalues near a point. The core decides where to look, and checks residuals."""

    @abstractmethod
    def solve(self, problem: EigenProblem) -> EigenSolution:
        """The ``problem.count`` eigenpairs of largest modulus.

        Args:
            problem: The operator and a start. An error that the operator raises must reach the
                caller.
        """


class Dynamics(Protocol):
    """A linear system ``E x' = F x``, open or closed, with stored factorisations of ``A - sE``.

    Two kinds of block appear, each with ``size`` rows. A *state* meets the constraint and has zero
    pressure. A *force* is a right-hand side, such as ``E x`` or a gain. It is zero in the
    constraint's rows, and adding a pressure gradient to it changes nothing.

    The constraint is incompressibility, or whatever else the zero rows of E impose, and "pressure"
    means its multipliers. A system may have none. Backends receive a ``Dynamics`` from the core,
    and do not implement one.
    """

    @property
    def size(self) -> int:
        """The number of unknowns, N."""

    @property
    def dimension(self) -> int:
        """The number of states that the constraint leaves, and so of finite eigenvalues."""

    @property
    def is_real(self) -> bool:
        """Whether the whole problem is real, so that its gain must be."""

    @property
    def rate(self) -> float:
        """A typical size of the plant's eigenvalues, which gives "slow" and "fast" a meaning."""

    @property
    def scale(self) -> Array:
        """A column that brings the entries of a state to comparable units; 0 for a pressure."""

    @property
    def H(self) -> Self:
        """The adjoint system, with ``F^H`` and ``E^H``, on the same factorisations."""

    def closed(self, K: Array, C: Array) -> Self:
        """The system with ``F - K C`` in place of F, on the same factorisations.

        Args:
            K: The gain: m forces, of shape (N, m).
            C: The outputs that are fed back, of shape (m, N).
        """

    def apply(self, states: Array) -> Array:
        """The forces ``F x``.

        Args:
            states: The states x, as columns.
        """

    def mass(self, states: Array) -> Array:
        """The forces ``E x``.

        Args:
            states: The states x, as columns.
        """

    def solve_mass(self, forces: Array) -> Array:
        """The states x with ``E x = f``, up to a pressure gradient.

        Args:
            forces: The forces f, as columns.
        """

    def at(self, shift: complex) -> Callable[[Array], Array]:
        """A function from forces f to the states ``(F - shift E)^-1 f``.

        A new shift costs a factorisation, so return to the same ones, and keep the function while
        its shift is in use. The function raises ``SingularError`` if the shift lies on an
        eigenvalue.

        Args:
            shift: The point s of the complex plane. ``h2flow.linalg.ShiftPool`` chooses good ones.
        """

    def project(self, states: Array) -> Array:
        """The states without what rounding has added outside the constraint.

        Args:
            states: Columns that nearly meet the constraint.
        """

    def metric(self, states: Array) -> Array:
        """``M x``, where M is the inner product in which to build bases.

        M is E where that measures energy, as a finite-element mass matrix does. Otherwise it is the
        diagonal matrix of ``scale`` squared.

        Args:
            states: The states x, as columns.
        """

    def test_vectors(self, states: Array) -> Array:
        """The adjoint states Z with ``Z^H E = (M x)^H``, which project equations onto a basis.

        M is the inner product of ``metric``. Where it is E, Z is ``states`` itself.

        Args:
            states: The basis x, as columns.
        """

    def force_norm(self, forces: Array) -> float:
        """A norm of forces, such as a gain, that does not depend on the units of the states.

        Args:
            forces: The columns, which are measured together as in a Frobenius norm.
        """


@frozen(eq=False)
class RiccatiProblem:
    """``A X E^H + E X A^H - K V K^H + W = 0`` with ``K = E X C^H V^-1`` and ``V = noise^2 I``.

    The wanted K makes ``A - K C`` stable. This is the estimator's equation. The controller's
    arrives in the same form, for the dual system, so a solver need not tell them apart.

    Attributes:
        dynamics: The open loop: A and E, and their factorisations.
        C: The dense output matrix, of shape (m, N).
        W: The covariance of the disturbances.
        noise: The standard deviation of the sensor noise: alpha, or beta for the controller.
        unstable_modes: A function that takes ``dynamics`` or ``dynamics.H``, and returns as columns
            its eigenvectors that do not decay. Each call is a search for eigenvalues, so is costly.
        is_final: False in a pass of Algorithm 1. That gain will be compared with the optimum
            anyway, so a backend may check it more cheaply.
        notes: Where a backend may leave work that does not depend on W, under a key of its own, for
            the later passes of Algorithm 1 and its final solve. None if nothing is kept.
    """

    dynamics: Dynamics
    C: Array
    W: Weight
    noise: float = field(validator=positive)
    unstable_modes: Callable[[Dynamics], Array]
    is_final: bool = True
    notes: dict[str, Any] | None = field(default=None, kw_only=True, repr=False)

    def restricted_to(self, basis: Basis) -> RiccatiProblem:
        """The same problem with disturbances in the span of the basis only.

        Args:
            basis: The W-orthonormal columns F. The new weight is ``W F F^H W``, held as a factor.
        """
        return evolve(self, W=Weight(factor=self.W.apply(basis.vectors)), is_final=False)


@frozen(eq=False)
class RiccatiSolution:
    """A gain, and how far it can be trusted.

    Attributes:
        gain: K, of shape (N, m). It must be real if ``dynamics.is_real``.
        converged: Whether the solver met its tolerance.
        error: An estimate of the gain's relative error.
        iterations: How many iterations the solver took.
        correction: An estimate of the gain's error, in the gain's shape, such as the last change
            made to it. The core takes it as a bound, and estimates the gap from it.
        shifts: The shifts at which the solver factorised. Later work on this loop prefers them.
    """

    gain: Array
    converged: bool
    error: float
    iterations: int
    correction: Array
    shifts: tuple[complex, ...] = ()


class RiccatiSolver(Backend, ABC):
    """Finds the optimal gain. The core checks that it stabilises.

    Attributes:
        full_rank: Whether the solver takes any W. Set it to False if W must come as a factor of few
            columns, ``W.factor``. Other problems then go to the ``kleinman`` backend.
    """

    full_rank: ClassVar[bool] = True

    def check_size(self, unknowns: int) -> None:
        """Refuse a system that is too large. The core calls this before any long computation.

        Args:
            unknowns: The system's size, N.

        Raises:
            InputError: If the solver cannot take that many. By default it takes any number.
        """

    def with_tolerance(self, rtol: float, *, keep_tighter: bool = False) -> Self:
        """The solver for gains that may have the relative error ``rtol``.

        By default, an attrs class with the option ``tolerance`` is copied with that value. Any
        other solver is returned as it is.

        Args:
            rtol: The tolerance, which may be looser or tighter than the solver's own.
            keep_tighter: Whether the solver's own tolerance stays if it is the tighter one.
        """
        solver: Any = self
        if not (has(type(solver)) and "tolerance" in fields_dict(type(solver))):
            return self
        return evolve(solver, tolerance=min(solver.tolerance, rtol) if keep_tighter else rtol)

    @abstractmethod
    def solve(
        self, problem: RiccatiProblem, start: RiccatiSolution | None = None
    ) -> RiccatiSolution:
        """Find the stabilising gain.

        Args:
            problem: The equation.
            start: A hint, which may be ignored. If it has converged, it solves a nearby problem. If
                not, it is an earlier attempt at this problem that did not stabilise the loop.

        Returns:
            The gain and its status. If there is no stabilising solution, either set ``converged``
                to False or raise a ``ComputationError``.
        """


@frozen(eq=False)
class Basis:
    """An orthonormal basis of snapshots, most energetic direction first.

    Attributes:
        vectors: The basis as columns, orthonormal in the weight. Real if the snapshots are.
        energies: The energy of the snapshots along each vector, descending.
        discarded: The share of the snapshots' energy that lies outside the basis.
    """

    vectors: Array
    energies: Array = field(converter=np.asarray)
    discarded: float

    @property
    def rank(self) -> int:
        """The number of vectors."""
        return int(self.vectors.shape[1])


class BasisBuilder(Backend, ABC):
    """Compresses snapshots into a basis."""

    @abstractmethod
    def build(
        self, snapshots: Iterable[Array], weight: Weight, truncation: float, max_rank: int
    ) -> Basis:
        """The fewest orthonormal vectors that miss at most ``truncation`` of the energy.

        Args:
            snapshots: Blocks of columns. They can be iterated over only once.
            weight: The inner product, which defines both orthonormality and energy.
            truncation: The share of the snapshots' total energy that may be left out.
            max_rank: The most vectors to return, even if more energy is then left out.
        """
