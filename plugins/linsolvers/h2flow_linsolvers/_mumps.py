"""Sequential MUMPS through python-mumps, with no PETSc."""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen
from mumps import Context, MUMPSError, orderings

from h2flow import ComputationError, SingularError
from h2flow.interfaces import Array, Factorization, LinearSolver, Sparse
from h2flow.runtime import boolean, fraction, one_of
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
    valid_compression,
    writing_factors,
)
from h2flow_linsolvers._scaled import SINGULAR_MESSAGE

#: PORD ends the process on a graph that it cannot split, as a small or a dense one may be.
ORDERINGS = tuple(name for name in orderings if name != "pord")


@frozen(kw_only=True)
class Mumps(LinearSolver):
    """MUMPS's LU. Factors that fail the test solve are made again with stricter pivoting.

    Attributes:
        ordering: How MUMPS orders the unknowns. The default gives the same order on every run.
        pivot_threshold: MUMPS's CNTL(1). Larger is more accurate, but makes more fill.
        compression: The accuracy of MUMPS's block low-rank factors, or 0 for exact ones. Every
            solve is then refined until its residual is as small as with exact factors.
        out_of_core: Whether MUMPS keeps the factors on disk, in ``MUMPS_OOC_TMPDIR`` or else in the
            temporary folder.
    """

    thread_safe: ClassVar[bool] = False

    ordering: str = field(default="amf", validator=one_of(*ORDERINGS))
    pivot_threshold: float = field(default=MUMPS_THRESHOLD, validator=fraction)
    compression: float = field(default=0.0, validator=valid_compression)
    out_of_core: bool = field(default=False, validator=boolean)

    def __attrs_post_init__(self) -> None:
        Storage(self.compression, self.out_of_core).prepare()

    def factorize(self, matrix: Sparse) -> Factorization:
        thresholds = (self.pivot_threshold, STRICT_THRESHOLD)
        attempts = (partial(_LU, self.ordering, value) for value in thresholds)
        return checked(matrix, Storage(self.compression, self.out_of_core), attempts)


def _own_context() -> Any:
    """One for this process alone. Unless told, python-mumps 0.0.6 takes all MPI ranks for one."""
    if "comm" in inspect.signature(Context).parameters:
        with suppress(ImportError):
            from mpi4py import MPI

            return Context(comm=MPI.COMM_SELF)
    return Context()


class _LU:
    def __init__(self, ordering: str, threshold: float, storage: Storage, matrix: Sparse) -> None:
        context = self._context = _own_context()
        context.set_matrix(matrix)
        instance = context.mumps_instance
        instance.icntl[35], instance.cntl[7] = storage.low_rank_mode, storage.compression
        for relaxation in RELAXATIONS:
            instance.icntl[14] = relaxation
            try:
                with writing_factors(to_disk=storage.out_of_core):
                    context.factor(ordering=ordering, ooc=storage.out_of_core, pivot_tol=threshold)
                break
            except MUMPSError as error:
                if error.error not in CRAMPED or relaxation == RELAXATIONS[-1]:
                    raise _explained(error) from error
        copy = context.data.nbytes + context.row.nbytes + context.col.nbytes
        self.nbytes = storage.held_bytes(instance.infog.__getitem__, matrix.dtype.itemsize) + copy

    def solve(self, block: Array, adjoint: bool) -> Array:
        self._context.mumps_instance.icntl[9] = int(not adjoint)  # 0: the transpose.
        given = np.array(block.conj() if adjoint else block, order="F")
        try:
            # python-mumps refuses a 1 x 1 block, but takes it as a vector.
            found = self._context.solve(given[0] if given.size == 1 else given, overwrite_b=True)
        except MUMPSError as error:
            raise _explained(error) from error
        return np.reshape(found.conj() if adjoint else found, block.shape)


def _explained(error: MUMPSError) -> Exception:
    if error.error in SINGULAR:
        return SingularError(SINGULAR_MESSAGE)
    if error.error == DISK_FAULT:
        return disk_error()
    return (MemoryError if error.error in NO_MEMORY else ComputationError)(str(error))
