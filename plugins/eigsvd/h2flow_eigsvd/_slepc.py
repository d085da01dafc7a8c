"""SLEPc's Krylov-Schur method for eigenvalues, and its thick-restart Lanczos SVD.

h2flow's operators become PETSc shell matrices. A real build of PETSc holds a complex vector as real
and imaginary parts that alternate. An operator's transpose in that form is its adjoint.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field, frozen
from petsc4py import PETSc
from slepc4py import SLEPc

from h2flow import ComputationError, H2FlowError, InputError
from h2flow.interfaces import (
    Array,
    EigenProblem,
    EigenSolution,
    EigenSolver,
    SVDProblem,
    SVDSolution,
    SVDSolver,
    Weight,
)
from h2flow.linalg import Divided, Division, adjoint, gaussian, inner, multiply, orthonormalize
from h2flow.runtime import count, fraction, petsc_message, using_petsc_options, valid_petsc_options
from h2flow_eigsvd._normal import (
    MARGIN,
    NEGLIGIBLE,
    euclidean_start,
    krylov_width,
    pulled_back,
    verified,
)

#: An easy diagonal operator, on which ``petsc_options`` are tried before any long computation.
_TRIAL = 0.7 ** np.arange(80.0)[:, None]
DEPENDENT = 1e-8  # A direction this weak among unit eigenvectors is only their error.

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"

Operator = Callable[[Array], Array]


def _run(solver: Any, options: Mapping[str, Any]) -> None:
    with using_petsc_options(solver, PETSc.Options(), options):
        solver.solve()


def _try_options(backend: SlepcEigen | SlepcSVD, problem: Any) -> None:
    if backend.petsc_options:
        try:
            backend.solve(problem)
        except ComputationError as error:
            raise InputError(f"petsc_options do not give a working solver: {error}") from error


@frozen(kw_only=True)
class SlepcEigen(EigenSolver):
    """``max_iterations`` counts restarts. ``petsc_options`` are those of an EPS."""

    thread_safe: ClassVar[bool] = False
    takes_divided_blocks: ClassVar[bool] = True

    tolerance: float = field(default=1e-11, validator=fraction)
    max_iterations: int = field(default=30, validator=count(1))
    petsc_options: Mapping[str, Any] = field(factory=dict, validator=valid_petsc_options)

    def __attrs_post_init__(self) -> None:
        _try_options(self, EigenProblem(lambda block: _TRIAL * block, np.ones(len(_TRIAL)), 1))

    def solve(self, problem: EigenProblem) -> EigenSolution:
        size, converged = len(problem.start), True
        if size <= krylov_width(problem.count) + 1:
            values, vectors = np.linalg.eig(problem.apply(np.eye(size, dtype=problem.start.dtype)))
            products = size
        else:
            start: Any = problem.start
            division = start.division if isinstance(start, Divided) else None
            shell = Shell((size, size), np.isrealobj(start), problem.apply, None, division)
            values, vectors, converged = self._krylov_schur(shell, problem)
            products = shell.products
            vectors = shell.block(vectors[0::2] + 1j * vectors[1::2] if shell.is_split else vectors)
            if shell.is_split and values.size:
                values, vectors = _from_real_form(problem, vectors)
                products += len(values)
        order = np.argsort(-np.abs(values), kind="stable")[: problem.count]
        converged = converged and len(order) == min(problem.count, size)
        return EigenSolution(values[order], vectors[:, order], converged, products)

    def _krylov_schur(self, shell: Shell, problem: EigenProblem) -> tuple[Array, Array, bool]:
        # The real form has the conjugate of every eigenvalue too.
        wanted = problem.count * (2 if shell.is_split else 1)
        with shell.solver(SLEPc.EPS) as (eps, matrix):
            real, imaginary = matrix.createVecs()
            shell.write(real, problem.start)
            eps.setOperators(matrix)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(wanted, krylov_width(problem.count) * (2 if shell.is_split else 1))
            eps.setTolerances(self.tolerance, self.max_iterations)
            eps.setInitialSpace([real.copy()])
            _run(eps, self.petsc_options)
            values = np.empty(eps.getConverged(), complex)
            vectors = np.empty((real.local_size, len(values)), complex)
            for index in range(len(values)):
                values[index] = eps.getEigenpair(index, real, imaginary)
                vectors[:, index] = real.array_r + (0 if IS_COMPLEX else 1j * imaginary.array_r)
        return values, vectors, len(values) >= wanted


def _from_real_form(problem: EigenProblem, folded: Array) -> tuple[Array, Array]:
    """Eigenpairs of a complex operator, from the invariant subspace that its real form has given.

    Folding joins alternate rows as real and imaginary parts. Of a conjugate pair's two unit
    vectors, one folds into an eigenvector and the other into nearly zero; a length of one half
    tells them apart.
    """
    folded = folded[:, np.linalg.norm(folded, axis=0) > 0.5]
    # A real eigenvalue comes twice, and its vectors fold into the same direction.
    basis = orthonormalize(folded, lambda block: block, drop=DEPENDENT)
    values, rotation = np.linalg.eig(inner(basis, problem.apply(basis)))
    return values, basis @ rotation


def _without(problem: SVDProblem, forcing: Array, seed: int) -> SVDProblem:
    """The problem of the leading mode that is orthogonal to these forcing modes."""
    forces = problem.W.apply(forcing)

    def forward(block: Array) -> Array:
        return problem.forward(block - multiply(forces, inner(forcing, block)))

    def backward(block: Array) -> Array:
        fields = problem.adjoint(block)
        return fields - multiply(forcing, inner(forces, fields))

    return evolve(problem, forward=forward, adjoint=backward, count=1, start=None, seed=seed)


@frozen(kw_only=True)
class SlepcSVD(SVDSolver):
    """``max_iterations`` counts restarts. ``petsc_options`` are those of an SVD."""

    thread_safe: ClassVar[bool] = False

    tolerance: float = field(default=1e-6, validator=fraction)
    max_iterations: int = field(default=300, validator=count(1))
    petsc_options: Mapping[str, Any] = field(factory=dict, validator=valid_petsc_options)

    def __attrs_post_init__(self) -> None:
        weight = Weight(factor=np.diag(_TRIAL[:, 0]))
        _try_options(self, SVDProblem(np.copy, np.copy, weight, weight, 1))

    def solve(self, problem: SVDProblem) -> SVDSolution:
        inputs, outputs = problem.W.root.shape[1], problem.Q.root.shape[1]
        if min(inputs, outputs) <= krylov_width(2 * problem.count):
            if inputs <= outputs:
                forcing = pulled_back(problem, np.eye(inputs, dtype=complex))
            else:
                forcing = problem.adjoint(multiply(problem.Q.root, np.eye(outputs, dtype=complex)))
            return verified(problem, forcing, self.tolerance, 2 * min(inputs, outputs))
        solution = self._leading(problem, problem.count)
        if not (IS_COMPLEX or (solution.converged and len(solution.values) == problem.count)):
            # The real form has every value twice. Lanczos finds a second copy only by rounding.
            again = self._leading(problem, 2 * problem.count)
            solution = evolve(again, products=solution.products + again.products)
        return self._with_copies(problem, solution)

    def _with_copies(self, problem: SVDProblem, solution: SVDSolution) -> SVDSolution:
        """Add the missing copies of repeated values, by searching orthogonally to those found.

        A Krylov space from one starting vector holds only one copy of each.
        """
        for search in range(1, problem.count):
            if not (solution.converged and solution.values.size):
                break
            more = self._leading(_without(problem, solution.forcing, problem.seed + search), 1)
            products, squares = solution.products + more.products, solution.values**2
            last = squares[-1] * (1 + self.tolerance) if len(squares) == problem.count else 0
            if not np.any(more.values**2 > last + NEGLIGIBLE * squares[0]):
                return evolve(solution, products=products)
            forcing = np.hstack([solution.forcing, more.forcing])
            solution = verified(problem, forcing, self.tolerance, products)
        return solution

    def _leading(self, problem: SVDProblem, wanted: int) -> SVDSolution:
        before, after = problem.W.root, problem.Q.root
        rng = np.random.default_rng(problem.seed)
        start = gaussian(rng, before.shape[1], 1, real=False)
        start /= np.linalg.norm(start)

        def forward(block: Array) -> Array:
            return multiply(adjoint(after), problem.forward(multiply(before, block)))

        def backward(block: Array) -> Array:
            return multiply(adjoint(before), problem.adjoint(multiply(after, block)))

        # Some of SLEPc's tests are absolute, so bring the values near one.
        size = np.linalg.norm(forward(start))
        if not size:
            return verified(problem, np.zeros((problem.W.size, 0)), self.tolerance, 1)
        if (guesses := euclidean_start(problem)) is not None:
            guess = guesses.sum(axis=1, keepdims=True)
            start = start + guess / (np.linalg.norm(guess) or 1)
        shape = after.shape[1], before.shape[1]
        shell = Shell(shape, False, lambda x: forward(x) / size, lambda y: backward(y) / size)
        values, vectors = self._triplets(shell, start[:, 0], wanted)
        vectors = vectors[:, values**2 > NEGLIGIBLE * values.max(initial=0) ** 2]
        if (missing := wanted - vectors.shape[1]) > 0:
            # Fill up at random: harmless if the rank is that low, and otherwise ``verified`` fails.
            vectors = np.hstack([vectors, gaussian(rng, shape[1], missing, real=False)])
        products = 1 + shell.products + 2 * vectors.shape[1]
        return verified(problem, pulled_back(problem, vectors), self.tolerance, products)

    def _triplets(self, shell: Shell, start: Array, wanted: int) -> tuple[Array, Array]:
        with shell.solver(SLEPc.SVD) as (svd, matrix):
            right, left = matrix.createVecs()
            shell.write(right, start)
            svd.setOperators(matrix)
            svd.setType(SLEPc.SVD.Type.TRLANCZOS)
            svd.setImplicitTranspose(True)
            svd.setDimensions(wanted, krylov_width(wanted))
            svd.setTolerances(MARGIN * self.tolerance, self.max_iterations)
            # SLEPc works on the narrower side.
            if shell.shape[0] < shell.shape[1]:
                matrix.mult(right, left)
            # slepc4py has renamed this method.
            begin = getattr(svd, "setInitialSpace", None) or svd.setInitialSpaces
            begin([right.copy()], [left] if left.norm() else [])
            _run(svd, self.petsc_options)
            values = np.empty(min(svd.getConverged(), wanted))
            vectors = np.empty((len(start), len(values)), complex)
            for index in range(len(values)):
                values[index] = svd.getSingularTriplet(index, None, right)
                vectors[:, index] = shell.read(right)
        return values, vectors


class Shell:
    """The context of a shell matrix on this rank alone, or a square one on a ``division``'s ranks.

    ``products`` counts its uses.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        is_real: bool,
        forward: Operator,
        adjoint: Operator | None,
        division: Division | None = None,
    ) -> None:
        self._division = division
        self.is_split = not (is_real or IS_COMPLEX)
        self.shape = (2 * shape[0], 2 * shape[1]) if self.is_split else shape
        self.products = 0
        self._forward, self._adjoint = forward, adjoint
        self._failure: BaseException | None = None

    @contextmanager
    def solver(self, kind: Any) -> Iterator[tuple[Any, Any]]:
        """A SLEPc solver and the matrix. An operator's exception is raised again on leaving."""
        sizes: Any = self.shape
        comm = PETSc.COMM_SELF
        if (division := self._division) is not None:
            sizes = ((len(division.rows) * (1 + self.is_split), self.shape[0]),) * 2
            comm = PETSc.Comm(division.ranks.comm)
        matrix, solver = PETSc.Mat().createPython(sizes, self, comm=comm), kind().create(comm)
        try:
            matrix.setUp()
            yield solver, matrix
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other.
            if self._failure is None:
                said = petsc_message(error.__cause__ or error)
                raise ComputationError(f"SLEPc failed: {said}") from error
        finally:
            solver.destroy()
            matrix.destroy()
        if self._failure is not None:
            raise self._failure

    def block(self, local: Array) -> Any:
        """The array of which these are this rank's rows."""
        return local if self._division is None else Divided(local, self._division)

    def read(self, vector: Any) -> Array:
        values = np.array(vector.array_r)
        return self.block(values.view(np.complex128) if self.is_split else values)

    def write(self, vector: Any, values: Array) -> None:
        values = values if self._division is None else self._division.part(values)
        if self.is_split:
            values = np.ascontiguousarray(values, dtype=np.complex128).view(np.float64)
        vector.array[:] = values if IS_COMPLEX else values.real

    def _apply(self, operator: Operator | None, given: Any, wanted: Any) -> None:
        assert operator is not None
        if self._failure is None:
            try:
                self.products += 1
                self.write(wanted, operator(self.read(given)[:, None])[:, 0])
                return
            except BaseException as error:
                self._failure = error
                if self._division is not None and not isinstance(error, H2FlowError):
                    raise  # The other ranks may not be going on.
        # An exception would have PETSc print its stack. On zeros, SLEPc soon ends by itself.
        wanted.set(0)

    def mult(self, _: Any, given: Any, wanted: Any) -> None:
        self._apply(self._forward, given, wanted)

    def multHermitian(self, _: Any, given: Any, wanted: Any) -> None:
        self._apply(self._adjoint, given, wanted)

    def multTranspose(self, matrix: Any, given: Any, wanted: Any) -> None:
        conjugate = given.copy()
        conjugate.conjugate()
        self.multHermitian(matrix, conjugate, wanted)
        wanted.conjugate()
        conjugate.destroy()
