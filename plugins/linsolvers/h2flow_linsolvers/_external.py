"""What the two backends that call MUMPS share: scaling before it, and a test solve after.

Its factors may be compressed, and then serve only as a preconditioner, or be kept on disk.
"""

import atexit
import os
import platform
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import psutil
from attrs import evolve, frozen
from scipy import sparse

from h2flow import ComputationError, ConvergenceError, InputError
from h2flow.interfaces import Array, Factorization, Sparse
from h2flow.linalg import contiguous
from h2flow.runtime import fraction
from h2flow_linsolvers._ordering import equilibrate
from h2flow_linsolvers._scaled import ACCURATE, ScaledFactors, canonical, first_accurate, image

MUMPS_THRESHOLD, STRICT_THRESHOLD = 0.01, 0.5  # For pivots: MUMPS's own, and after a failed test.
#: MUMPS's codes for a singular matrix, for too small a work array, and for a failed allocation.
SINGULAR, CRAMPED, NO_MEMORY = (-6, -10), (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)
DISK_FAULT = -90  # Its code for any failure of out-of-core storage.
#: The percentages by which MUMPS's work array exceeds its estimate, from one try to the next.
RELAXATIONS = (30, 100, 400, 2000, 10000)
#: The backward error aimed at is that of exact factors, since beside an eigenvalue all its digits
#: count. Below the second value, a step that does not halve it has met the rounding.
TARGET, FLOOR = 4e-16, ACCURATE / 100
MAX_STEPS = 25  # Factors that need more cost more time than their memory is worth.
TMPDIR = "MUMPS_OOC_TMPDIR"  # The one way to name the folder that all wrappers of MUMPS have.
MAX_PATH = 255  # MUMPS cuts a longer name short.


class LU(Protocol):
    """A library's factors. Blocks have the matrix's own type, and at least one column."""

    nbytes: int

    def solve(self, block: Array, adjoint: bool) -> Array: ...


@frozen
class Storage:
    """How MUMPS holds its factors.

    Attributes:
        compression: The accuracy of its block low-rank form, CNTL(7), or 0 for exact factors.
        out_of_core: Whether they are on disk.
    """

    compression: float
    out_of_core: bool

    @property
    def low_rank_mode(self) -> int:
        """ICNTL(35). Compressed factors would not go to disk, so there only their making is."""
        return 0 if not self.compression else 3 if self.out_of_core else 2

    def prepare(self) -> None:
        """Make these ways of storage ready, or refuse them before any work is done."""
        if self.compression:
            _refuse_faulty_compression()
        if self.out_of_core:
            _scratch_folder()

    def held_bytes(self, statistic: Callable[[int], int], width: int) -> int:
        """The memory of a factorisation, from MUMPS's INFOG and the bytes of an entry."""
        entries = 0 if self.out_of_core else statistic(35 if self.compression else 29)
        entries = entries if entries >= 0 else -entries * 10**6
        return int(max(entries * width, statistic(22) * 10**6))


def valid_compression(instance: Any, field: Any, value: Any) -> None:
    if value is True:
        raise InputError(f"{field.name} = true must be an accuracy, such as 1e-8.")
    if value != 0:
        fraction(instance, field, value)


def checked(
    matrix: Sparse, storage: Storage, attempts: Iterable[Callable[[Storage, Sparse], LU]]
) -> Factorization:
    """The first of the attempts whose factors of the scaled matrix solve accurately."""
    matrix, attempts = canonical(matrix), list(attempts)
    scales = equilibrate(matrix)
    try:
        makers = (partial(_Factors, partial(attempt, storage), storage) for attempt in attempts)
        return first_accurate(matrix, ((maker, scales) for maker in makers))
    except ConvergenceError as error:
        if not storage.compression:
            raise
        too_coarse = ConvergenceError(str(error))  # Without the traceback, which holds the factors.
    # Refinement also fails on a singular matrix, which callers mend by moving their shift.
    with suppress(MemoryError):
        checked(matrix, evolve(storage, compression=0.0), attempts)
    raise too_coarse


def triples(matrix: Sparse, first: int = 0) -> Sparse:
    """Rows from ``first`` on, as a ``coo_array`` that stores even a pressure's zero diagonal."""
    entries, diagonal = sparse.coo_array(matrix), np.arange(matrix.shape[0])
    places = np.append(entries.row, diagonal), np.append(entries.col, first + diagonal)
    padded = sparse.coo_array((np.append(entries.data, 0.0 * diagonal), places), matrix.shape)
    return padded.tocsr().tocoo()


class _Factors(ScaledFactors):
    def __init__(
        self,
        factorize: Callable[[Sparse], LU],
        storage: Storage,
        scaled: Sparse,
        rows: Array,
        columns: Array,
    ) -> None:
        super().__init__(scaled, rows, columns)
        lu = factorize(scaled)
        self._lu = _Refined(lu, scaled, storage.compression) if storage.compression else lu

    @property
    def nbytes(self) -> int:
        return self._lu.nbytes

    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        if not block.shape[1]:
            return block.copy()
        solution = self._lu.solve(before[:, None] * block, adjoint)
        return np.multiply(after[:, None], solution, order="C")


class _Refined:
    """Refines every solve until its own residual is at rounding level.

    Each step minimises the residual over all corrections so far (the generalised conjugate residual
    method). Plain refinement would diverge at a shift beside an eigenvalue, where one direction of
    the factors is far off. Here that direction costs one more step.

    Args:
        lu: The compressed factors.
        matrix: What they are the factors of.
        compression: The option's value, for the message.
    """

    def __init__(self, lu: LU, matrix: Sparse, compression: float) -> None:
        self._lu, self._matrix, self._compression = lu, matrix, compression
        self._norm = np.linalg.norm(matrix.data) / np.sqrt(matrix.shape[0])
        self.nbytes = lu.nbytes + matrix.data.nbytes + matrix.indices.nbytes

    def solve(self, block: Array, adjoint: bool) -> Array:
        solution, residual, error = np.zeros_like(block), block, np.inf
        earlier: list[tuple[Array, Array]] = []
        while error > TARGET and len(earlier) < MAX_STEPS:
            step = contiguous(self._lu.solve(residual, adjoint))
            effect = image(self._matrix, step, adjoint)
            for old_step, old_effect in earlier:
                overlap = _products(old_effect, effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            lengths = _lengths(effect)
            earlier.append((step / lengths, effect / lengths))
            solution = solution + _products(earlier[-1][1], residual) * earlier[-1][0]
            residual = block - image(self._matrix, solution, adjoint)
            sizes = self._norm * np.linalg.norm(solution, axis=0) + _lengths(block)
            before, error = error, float(np.max(np.linalg.norm(residual, axis=0) / sizes))
            if before / 2 < error <= FLOOR:
                break
        if not error <= ACCURATE:
            raise ConvergenceError(
                f"The linear solver's compression = {self._compression:g} is too coarse for this "
                f"system: after {len(earlier)} steps of refinement, a solve still has a relative "
                f"residual of {error:.0e}. Try {self._compression / 100:g}."
            )
        return solution


def _products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left.conj(), right)


def _lengths(block: Array) -> Array:
    """Those of the columns, but 1 for a column of zeros, so that they can divide."""
    lengths = np.linalg.norm(block, axis=0)
    return np.where(lengths > 0, lengths, 1)


# The folder for out-of-core factors, which must not outlive the process.


def _scratch_folder() -> Path:
    """This process's own folder, within the one that the user names, or the temporary one."""
    return _own_folder(Path(os.environ.get(TMPDIR) or tempfile.gettempdir()).absolute())


@contextmanager
def writing_factors(*, to_disk: bool) -> Iterator[None]:
    """Send the files of a factorisation in this block to that folder."""
    if not to_disk:
        yield
        return
    given = os.environ.get(TMPDIR)
    os.environ[TMPDIR] = str(_scratch_folder())
    try:
        yield
    finally:
        del os.environ[TMPDIR]
        os.environ.update({} if given is None else {TMPDIR: given})


def disk_error() -> ComputationError:
    return ComputationError(
        "MUMPS could not write or read its out-of-core factors. The disk may be full: set "
        f"{TMPDIR} to a folder with more room."
    )


@cache
def _own_folder(parent: Path) -> Path:
    # A lock may not be seen from other nodes, so each node clears only its own leftovers.
    prefix = f"h2flow-factors-{platform.node()}-"
    try:
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    except OSError as error:
        raise InputError(
            f"out_of_core cannot write to {parent} ({error.strerror}). Set {TMPDIR} to a folder."
        ) from None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(os.fsencode(folder)) > MAX_PATH:
        raise InputError(f"out_of_core needs a folder with a shorter name: set {TMPDIR} to one.")
    if _lock(folder) is not None:  # It stays locked until the process ends, however that happens.
        for other in parent.glob("h2flow-factors-*"):
            if other.name.startswith(prefix):
                _remove_if_abandoned(other)
    return folder


def _remove_if_abandoned(folder: Path) -> None:
    """Clear up after a process that was killed. An empty folder may be about to be locked."""
    with suppress(OSError):
        is_suspect = folder.lstat().st_uid == os.getuid() and any(folder.iterdir())
        if is_suspect and (lock := _lock(folder)) is not None:
            shutil.rmtree(folder, ignore_errors=True)
            os.close(lock)


def _lock(folder: Path) -> int | None:
    """A descriptor that holds the folder's lock, or None if it is taken or there are no locks."""
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise
        return descriptor
    return None


def _refuse_faulty_compression() -> None:
    """MUMPS 5.5 has Scotch group the unknowns into blocks, in a graph that it never initialises.

    Scotch 7 reads that graph's flags, which are whatever lay on the stack, and may crash or hang.
    Debian 12 ships this pair, and no setting avoids the call.
    """
    for library in psutil.Process().memory_maps() if psutil.LINUX else ():
        if "mumps_common" in Path(library.path).name and _lacks_initialisation(library.path):
            raise InputError(
                f"compression is not safe with {library.path}: it gives Scotch a graph that is not "
                "initialised, and can crash. Use a later MUMPS or one without Scotch, or set "
                "out_of_core instead."
            )


@cache
def _lacks_initialisation(path: str) -> bool:
    code = Path(path).read_bytes()
    return b"scotchfgraphbuild_" in code and b"scotchfgraphinit_" not in code
