"""LU through PETSc, by default with MUMPS. Under MPI, PETSc also multiplies by sparse matrices."""

import atexit
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen, validators
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from h2flow import ComputationError, ConvergenceError, InputError, SingularError
from h2flow.interfaces import Array, Factorization, Factorizer, LinearSolver, Sparse
from h2flow.linalg import Divided, Division, by_parts
from h2flow.runtime import (
    boolean,
    count,
    petsc_message,
    rank_group,
    using_petsc_options,
    valid_petsc_options,
)
from h2flow_linsolvers._external import (
    CRAMPED,
    DISK_FAULT,
    MUMPS_THRESHOLD,
    NO_MEMORY,
    RELAXATIONS,
    SINGULAR,
    STRICT_THRESHOLD,
    Storage,
    checked,
    disk_error,
    triples,
    valid_compression,
    writing_factors,
)
from h2flow_linsolvers._ordering import adjacency
from h2flow_linsolvers._scaled import SINGULAR_MESSAGE

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
#: Orderings: approximate minimum fill, and from this many unknowns PORD's nested dissection, which
#: halves the work in 3D. Scotch, MUMPS's own choice, gives another order on every run.
AMF, PORD, DISSECTED = 2, 4, 10_000
OUT_OF_MEMORY = 55  # PETSC_ERR_MEM.
TRIAL_ROWS = 50  # For each rank, in the matrix on which options are tried: few, to be quick.
ITERATIVE_TOLERANCE = 1e-13  # An iterative KSP must be accurate enough to pass the test solve.
#: MUMPS's switches that need more than setting: refined solves, or a folder that is cleared.
OWN_OPTIONS = {"mat_mumps_icntl_35": "compression", "mat_mumps_icntl_22": "out_of_core"}


@frozen(kw_only=True)
class Petsc(LinearSolver):
    """A PETSc linear solver (KSP), by default MUMPS's LU.

    Attributes:
        ranks: How many MPI ranks share each factorisation and the rows of blocks. None is all.
        petsc_options: Options of the KSP, under PETSc's own names.
        compression: The accuracy of MUMPS's block low-rank factors, or 0 for exact ones. Every
            solve is then refined until its residual is as small as with exact factors.
        out_of_core: Whether MUMPS keeps the factors on disk, in ``MUMPS_OOC_TMPDIR`` or else in the
            temporary folder.
    """

    thread_safe: ClassVar[bool] = False

    ranks: int | None = field(default=None, validator=validators.optional(count(1)))
    petsc_options: Mapping[str, Any] = field(factory=dict, validator=valid_petsc_options)
    compression: float = field(default=0.0, validator=valid_compression)
    out_of_core: bool = field(default=False, validator=boolean)

    def __attrs_post_init__(self) -> None:
        size = TRIAL_ROWS * self.sharing_ranks  # Also refuses ``ranks`` that do not fit the job.
        if np.finfo(PETSc.ScalarType).eps != np.finfo(float).eps:
            raise InputError("h2flow needs a PETSc that was built for double precision.")
        for key in self.petsc_options:
            if own := OWN_OPTIONS.get(key.lstrip("-").lower()):
                raise InputError(f"petsc_options.{key} is not safe by itself. Set {own} instead.")
        Storage(self.compression, self.out_of_core).prepare()
        if self.out_of_core:  # The last to be registered runs first, before the folder is removed.
            atexit.unregister(_abandon_files)
            atexit.register(_abandon_files)
        # PETSc reads options only as it needs them, so a small solve is the way to check them.
        if self.petsc_options or not PETSc.Sys.hasExternalPackage("mumps"):
            trial = sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(size, size))
            try:
                self.factorize(trial)
            except ComputationError as error:
                raise InputError(f"petsc_options do not give a working solver: {error}") from error

    @property
    def sharing_ranks(self) -> int:
        group = rank_group(self.ranks)
        return group.size if group else 1

    def factorize(self, matrix: Sparse) -> Factorization:
        return self.analyze(matrix)(matrix)

    def analyze(self, pattern: Sparse) -> Factorizer:
        group = rank_group(self.ranks)
        if group is None:
            return _Analysis(self, None)
        return _Analysis(self, Division(group, _owners(pattern, group.size), _Product))

    def division(self, analysis: Factorizer) -> Division | None:
        """One rank may work alone with what its group has analysed."""
        assert isinstance(analysis, _Analysis)
        own = analysis.division
        return own if own is not None and own.ranks is rank_group(self.ranks) else None


@frozen(eq=False)
class _Analysis:
    solver: Petsc
    division: Division | None

    def __call__(self, matrix: Sparse) -> Factorization:
        solver = self.solver
        attempt = partial(_LU, solver.division(self), solver.petsc_options)
        attempts = (partial(attempt, value) for value in (MUMPS_THRESHOLD, STRICT_THRESHOLD))
        return checked(matrix, Storage(solver.compression, solver.out_of_core), attempts)


def _owners(pattern: Sparse, ranks: int) -> Array:
    """Equal slabs of the matrix's graph, so that a product needs few rows from other ranks."""
    order = reverse_cuthill_mckee(adjacency(sparse.csr_array(pattern)), symmetric_mode=True)
    return np.argsort(order) * ranks // max(len(order), 1)


def _own_rows(matrix: Sparse, rows: Division, columns: Division) -> Sparse:
    """This rank's rows, with the columns in PETSc's order, where each rank's lie together."""
    own = sparse.csr_array(
        matrix[rows.rows] if matrix.format == "csr" else matrix.tocsc()[rows.rows]
    )
    return sparse.csr_array((own.data, columns.places[own.indices], own.indptr), own.shape)


def _aij(own: Sparse, own_columns: int, comm: Any) -> Any:
    """PETSc's matrix, from each rank's rows."""
    own.sum_duplicates()
    pointers, indices = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
    sizes = (own.shape[0], PETSc.DECIDE), (own_columns, own.shape[1])
    # PETSc puts destruction off, as it is collective. This frees what all have let go.
    PETSc.garbage_cleanup(comm)
    entries = pointers, indices, own.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ(sizes, csr=entries, comm=comm)


class _Product:
    """Multiplies this rank's rows of a block by a matrix that PETSc holds."""

    def __init__(self, matrix: Sparse, rows: Division, columns: Division) -> None:
        own, comm = _own_rows(matrix, rows, columns), PETSc.Comm(rows.ranks.comm)
        self._is_real = matrix.dtype.kind != "c"
        parts = [own] if self._is_real or IS_COMPLEX else [own.real.copy(), own.imag.copy()]
        with _translated():
            self._parts = [_aij(part, len(columns.rows), comm) for part in parts]
            self._given, self._wanted = self._parts[0].createVecs()

    def __call__(self, block: Array) -> Array:
        if IS_COMPLEX:
            image = self._times(self._parts[0], block)
            return image.real.copy() if self._is_real and np.isrealobj(block) else image
        first, *second = (by_parts(partial(self._times, part), block) for part in self._parts)
        return first + 1j * second[0] if second else first

    def _times(self, matrix: Any, block: Array) -> Array:
        image = np.empty((self._wanted.local_size, block.shape[1]), PETSc.ScalarType)
        with _translated():
            for index, column in enumerate(block.T):
                self._given.array_w[:] = column
                matrix.mult(self._given, self._wanted)
                image[:, index] = self._wanted.array_r
        return image


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        kind = MemoryError if error.ierr == OUT_OF_MEMORY else ComputationError
        raise kind(f"PETSc failed: {petsc_message(error)}") from error


class _LU:
    """Every rank of the group holds some rows of the matrix, and solves for those of a block.

    A real PETSc holds a complex matrix in its real form, of twice the size. There the real and
    imaginary parts alternate, and the transpose is the adjoint.
    """

    def __init__(
        self,
        division: Division | None,
        options: Mapping[str, Any],
        threshold: float,
        storage: Storage,
        matrix: Sparse,
    ) -> None:
        self._division, self._storage, self._dtype = division, storage, matrix.dtype
        self._group = group = None if division is None else division.ranks
        self._is_split = matrix.dtype.kind == "c" and not IS_COMPLEX
        self._comm = PETSc.COMM_SELF if group is None else PETSc.Comm(group.comm)
        size, ranks = matrix.shape[0], group.size if group else 1
        self._ordering = AMF if size < DISSECTED else PORD
        self._agree("factorising", size, self._dtype.kind)
        with _translated():
            self._matrix = self._distributed(matrix)
            for relaxation in RELAXATIONS:
                with suppress(_Cramped), writing_factors(to_disk=storage.out_of_core):
                    self._factorize(options, threshold, relaxation)
                    break
            else:
                raise ComputationError("MUMPS needs more room: raise mat_mumps_icntl_14.")
            self.nbytes = self._memory(matrix) // ranks
        if storage.out_of_core:
            _on_disk.add(self)

    def _agree(self, *purpose: object) -> None:
        """Check that all ranks are about to do the same thing, as otherwise they would hang."""
        if self._group is not None:
            self._group.agree(purpose)

    def _distributed(self, matrix: Sparse) -> Any:
        division = self._division
        if division is None:
            rows = triples(matrix).tocsr()
        else:
            first = int(division.places[division.rows[:1]].sum())
            rows = triples(_own_rows(matrix, division, division), first).tocsr()
        if self._is_split:
            a, b = rows.data.real, rows.data.imag
            blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
            shape = 2 * rows.shape[0], 2 * rows.shape[1]
            rows = sparse.bsr_array((blocks, rows.indices, rows.indptr), shape).tocsr()
        return _aij(rows, rows.shape[0], self._comm)

    def _factorize(self, options: Mapping[str, Any], threshold: float, relaxation: int) -> None:
        ksp, storage = PETSc.KSP().create(self._comm), self._storage
        self._ksp, pc = ksp, ksp.getPC()
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        ksp.setTolerances(rtol=ITERATIVE_TOLERANCE, atol=0.0)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        with using_petsc_options(ksp, PETSc.Options(), options):
            self._is_mumps = pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"
            if self._is_mumps:
                pc.setFactorSetUpSolverType()
                factors = pc.getFactorMatrix()
                # The user's options are read after these, and override them.
                factors.setMumpsIcntl(7, self._ordering)
                factors.setMumpsIcntl(14, relaxation)
                factors.setMumpsCntl(1, threshold)
                factors.setMumpsIcntl(22, int(storage.out_of_core))
                factors.setMumpsIcntl(35, storage.low_rank_mode)
                factors.setMumpsCntl(7, storage.compression)
            elif storage.compression or storage.out_of_core:
                raise InputError(
                    f"{'compression' if storage.compression else 'out_of_core'} needs MUMPS's LU, "
                    "but petsc_options choose another solver."
                )
            ksp.setUp()
            status = factors.getMumpsInfog(1) if self._is_mumps else 0
            if status in SINGULAR:
                raise SingularError(SINGULAR_MESSAGE)
            if status in NO_MEMORY:
                raise MemoryError("MUMPS could not allocate its factors.")
            if status in CRAMPED:
                raise _Cramped
            if status == DISK_FAULT:
                raise disk_error()
            if status < 0:
                raise ComputationError(f"MUMPS failed with error {status}.")
            if options:  # Some are read, and viewers run, only during a solve.
                solution, block = self._matrix.createVecs()
                block.set(1.0)
                ksp.solve(block, solution)

    def _memory(self, matrix: Sparse) -> int:
        """The bytes held by all ranks together.

        Each rank must get the same number, so that all drop the same factorisations.
        """
        width = np.dtype(PETSc.ScalarType).itemsize
        # PETSc holds the matrix, and MUMPS a copy.
        copies = 2 * (width + 8) * matrix.nnz * (4 if self._is_split else 1)
        pc = self._ksp.getPC()
        if self._is_mumps:
            return int(copies + self._storage.held_bytes(pc.getFactorMatrix().getMumpsInfog, width))
        # Other packages do not all report their size. Assume the N log N fill of a 2D mesh.
        return int(copies * (1 + np.log2(matrix.shape[0]) / 4))

    def solve(self, block: Array, adjoint: bool) -> Array:
        self._agree("solving", block.shape, adjoint)
        division = self._division
        local = block if division is None else division.part(block)
        local = np.asfortranarray(local.conj() if adjoint and IS_COMPLEX else local)
        # In Fortran order a complex column is its real form already.
        local = local.T.view(np.float64).T if self._is_split else local
        with _translated():
            is_direct = self._is_mumps and self._ksp.getType() == "preonly"
            local = (self._all_columns if is_direct else self._each_column)(local, adjoint)
        if self._is_split:
            local = local.T.view(np.complex128).T
        elif IS_COMPLEX:
            local = local.real if self._dtype.kind != "c" else local.conj() if adjoint else local
        if division is None:
            return local
        solution: Any = Divided(local, division)
        return solution if isinstance(block, Divided) else np.array(solution)

    def _all_columns(self, block: Array, transposed: bool) -> Array:
        sizes = self._matrix.getSizes()[0], (PETSc.DECIDE, block.shape[1])
        given = PETSc.Mat().createDense(sizes, comm=self._comm)
        given.setUp().getDenseArray()[:] = block
        given.assemble()
        wanted = given.duplicate()  # Unlike a new matrix, this needs hardly any messages.
        factors = self._ksp.getPC().getFactorMatrix()
        # Old releases of petsc4py have no other way to a transposed block solve.
        factors.setMumpsIcntl(9, int(not transposed))
        try:
            factors.matSolve(given, wanted)
        except PETSc.Error:
            if factors.getMumpsInfog(1) == DISK_FAULT:
                raise disk_error() from None
            raise
        solution = np.array(wanted.getDenseArray(), order="F")
        given.destroy()
        wanted.destroy()
        return solution

    def _each_column(self, block: Array, transposed: bool) -> Array:
        ksp, solution = self._ksp, np.empty(block.shape, PETSc.ScalarType, order="F")
        wanted, given = self._matrix.createVecs()
        for index, column in enumerate(block.T):
            given.array[:] = column
            (ksp.solveTranspose if transposed else ksp.solve)(given, wanted)
            code = ksp.getConvergedReason()
            reasons = PETSc.KSP.ConvergedReason
            # Behind a complete LU, a Krylov method breaks down only on a singular matrix.
            is_broken = code == reasons.DIVERGED_BREAKDOWN and ksp.getPC().getType() == "lu"
            if is_broken or code == reasons.DIVERGED_PCSETUP_FAILED:
                raise SingularError(SINGULAR_MESSAGE)
            if code < 0:
                raise ConvergenceError(f"PETSc's {ksp.getType()} did not converge (reason {code}).")
            solution[:, index] = wanted.array_r
        given.destroy()
        wanted.destroy()
        return solution


_on_disk: "weakref.WeakSet[_LU]" = weakref.WeakSet()


def _abandon_files() -> None:
    """At exit, keep PETSc from destroying factors later, when MUMPS would miss their files."""
    for factors in _on_disk:
        factors._ksp.incRef()
    PETSc.garbage_cleanup(PETSc.COMM_SELF)


class _Cramped(Exception):
    """MUMPS's pivoting outgrew the room that it had set aside."""
