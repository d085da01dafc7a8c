"""The cache of factorisations of ``A - sE``, and its policy for memory."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import define, field
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from h2flow._runtime import (
    Array,
    InputError,
    SingularError,
    Sparse,
    check_cancelled,
    check_fill,
    headroom,
    is_address_space_limited,
    occupying,
    warn,
)
from h2flow.interfaces import Factorization, Factorizer, InexactFactorizer, LinearSolver
from h2flow.linalg._pencil import Pencil
from h2flow.system import FEW_ROWS, Division, divided, dividing

#: The share of the budget up to which a frequency's factors are kept. Keeping them saves only one
#: factorisation in each pass, so the rest is left for the shifts of ADI runs.
SPARE = 0.8
WARN_EVICTIONS = 10  # A shift that is evicted this often shows that the budget is costing time.
OFF_RATE = 1.07  # Times the typical rate, a shift that misses the eigenvalues of hand-made systems.
#: For each unknown: the matrices with a factorisation in progress, and one gain's iterates.
MATRIX_BYTES, TASK_BYTES = 2500, 5000
SINGULAR_GROWTH = 1e11  # A scaled E whose inverse magnifies more than this counts as singular.


class _Slot(NamedTuple):
    """What names a factorisation: its shift, and what makes it if that is not exact."""

    shift: complex
    inexact: InexactFactorizer | None


@define
class _Entry:
    """The factors at one shift.

    Attributes:
        holders: How many callers are inside ``Store.holding`` for it.
        last_use: The number of the last solve that used it, or 0 if it was only used while held.
    """

    lock: threading.Lock = field(factory=threading.Lock)
    factors: Factorization | None = None
    holders: int = 0
    last_use: int = 0


class Store:
    """The ``ShiftedSolver`` that keeps its factors, for any number of threads.

    ADI runs return to a few shifts again and again, so the least recently used factors are evicted
    first. A loop over frequencies would flush them all under that rule. It therefore holds each
    factorisation while it works there, and the store keeps it afterwards only if there is room to
    spare.

    The linear solver may meet an ``rtol`` with inexact factors. They are kept apart from the exact
    ones, so that a result does not depend on what else the store holds.

    Attributes:
        budget: The bytes that the factors may take.
        ceiling: The shifts of ADI runs may go beyond the budget, while the whole process stays
            below this many bytes and the machine has memory to spare.
        statistics: Counts of "real" and "complex" factorisations, of the "inexact" ones among
            them, of "solves", and of their "columns". Under MPI they are this rank's own.
    """

    def __init__(
        self, pencil: Pencil, solver: LinearSolver, budget: float, ceiling: float = 0
    ) -> None:
        self.pencil = pencil
        self.budget, self.ceiling = budget, ceiling
        self.statistics: Counter[str] = Counter()
        self._solver = solver
        self._largest, self._is_overdrawn = 0, False
        self._factorizer: Factorizer | None = None
        self._mass: Factorization | None = None
        self._entries: dict[_Slot, _Entry] = {}
        self._lock = threading.Lock()
        self._setup = threading.RLock()
        self._evicted: Counter[_Slot] = Counter()
        self._made: set[_Slot] = set()
        diagonal = pencil.E.diagonal()
        is_diagonal = diagonal.all() and pencil.E.count_nonzero() == pencil.size
        self._diagonal_mass = diagonal[:, None] if is_diagonal else None

    @property
    def nbytes(self) -> int:
        held = [self._mass, *(entry.factors for entry in list(self._entries.values()))]
        return sum(factors.nbytes for factors in held if factors is not None)

    @cached_property
    def factor_bytes(self) -> int:
        """The bytes of a real factorisation: that of E, which every run needs, if it has one."""
        if self._diagonal_mass is None:
            return self._mass_factors().nbytes
        try:
            return self._analysis()(
                self.pencil.shifted(complex(OFF_RATE * self.pencil.rate))
            ).nbytes
        except SingularError:  # The run itself will say what is wrong, if anything is.
            return int(self.pencil.A.data.nbytes + self.pencil.E.data.nbytes)

    @property
    def division(self) -> Division | None:
        """How the linear solver divides the rows of blocks among MPI ranks, if it does."""
        is_shared = self.pencil.size > FEW_ROWS and self._solver.sharing_ranks > 1
        return self._solver.division(self._analysis()) if is_shared else None

    def room(self, tasks: int) -> float:
        """How many real factorisations fit beside this many gains' work, however full it is now."""
        others = (MATRIX_BYTES + tasks * TASK_BYTES) * self.pencil.size
        return max(self.budget, self.ceiling - others) / max(self.factor_bytes, 1)

    def solve(self, shift: complex, rhs: Array, *, adjoint: bool = False, rtol: float = 0) -> Array:
        check_cancelled()
        rhs = divided(rhs)
        slot = self._slot(shift, rtol)
        with self._lock:
            entry = self._entries.setdefault(slot, _Entry())
            self.statistics.update(solves=1, columns=rhs.shape[1])
            if entry.last_use or not entry.holders:
                entry.last_use = self.statistics["solves"]
            if self._is_overdrawn:  # The caller's own arrays may have grown.
                self._make_room(entry)
        factors = self._factors(slot, entry)
        if slot.shift == shift:
            return factors.solve(rhs, adjoint=adjoint)
        return factors.solve(rhs.conj(), adjoint=adjoint).conj()

    def solve_mass(self, rhs: Array, *, adjoint: bool = False) -> Array:
        rhs = divided(rhs)
        if self._diagonal_mass is not None:
            return rhs / (self._diagonal_mass.conj() if adjoint else self._diagonal_mass)
        return self._mass_factors().solve(rhs, adjoint=adjoint)

    def is_inexact(self, rtol: float) -> bool:
        """Whether the linear solver makes use of this tolerance."""
        return self._inexact(rtol) is not None

    def factorize(self, matrix: Sparse) -> Factorization:
        """The factors of some other matrix, which the store does not keep."""
        check_cancelled()
        if structural_rank(matrix) < matrix.shape[0]:  # SuperLU misbehaves on such a pattern.
            raise SingularError("The matrix is singular whatever its entries.")
        with dividing(None):
            return self._solver.factorize(matrix)

    @contextmanager
    def holding(self, shift: complex, *, keep: bool = True, rtol: float = 0) -> Iterator[None]:
        """Pin one factorisation. Afterwards it stays only if ``keep``, and if there is room."""
        slot = self._slot(shift, rtol)
        with self._lock:
            entry = self._entries.setdefault(slot, _Entry())
            entry.holders += 1
        try:
            self._factors(slot, entry)
            yield
        finally:
            with self._lock:
                entry.holders -= 1
                is_full = self.nbytes > SPARE * self.budget
                unwanted = not keep or entry.factors is None or is_full
                if unwanted and not entry.holders and not entry.last_use:
                    self._entries.pop(slot, None)

    def has_factorized(self, shift: complex, rtol: float = 0) -> bool:
        """Whether it ever has at this shift, even if those factors are gone."""
        return self._slot(shift, rtol) in self._made

    def clear(self, sparing: Iterable[complex] = ()) -> None:
        """Free every factorisation that is not held or spared. They come back when needed."""
        spared = {self._slot(shift, 0) for shift in sparing}
        with self._lock:
            self._entries = {k: e for k, e in self._entries.items() if e.holders or k in spared}

    def repay(self) -> None:
        """Free what is beyond the budget, since another store may need that memory next."""
        with self._lock:
            self._make_room(None, coming=math.inf)

    def follow(self, other: "Store") -> None:
        """Use the other store's analysis, if its solver and its pattern are the same."""
        if self._solver == other._solver and self.pencil.has_pattern_of(other.pencil):
            self._factorizer = other._analysis()

    def _analysis(self) -> Factorizer:
        with self._setup:
            if self._factorizer is None:
                typical = self.pencil.shifted(complex(self.pencil.rate))
                analysis = self._solver.analyze(typical)
                if (fill := self._solver.predict_fill(analysis)) is not None:
                    check_fill(self.pencil.size, fill)
                self._factorizer = analysis
            return self._factorizer

    def _inexact(self, rtol: float) -> InexactFactorizer | None:
        return self._solver.inexact(self._analysis(), rtol) if rtol else None

    def _slot(self, shift: complex, rtol: float) -> _Slot:
        """Conjugate shifts of a real pencil share their factors.

        Real shifts stay exact: those factors are mostly at hand from the ADI runs.
        """
        shift = complex(shift.real, abs(shift.imag) if self.pencil.is_real else shift.imag)
        return _Slot(shift, self._inexact(rtol) if shift.imag else None)

    def _factors(self, slot: _Slot, entry: _Entry) -> Factorization:
        with _waiting_for(entry.lock), dividing(None):
            if entry.factors is None:
                with self._lock:
                    if self._is_overdrawn:
                        self._make_room(entry, coming=self._largest)
                exact, matrix = self._analysis(), self.pencil.shifted(slot.shift)
                inexact = None if slot.inexact is None else slot.inexact(matrix)
                entry.factors = exact(matrix) if inexact is None else inexact
                with self._lock:
                    self.statistics["complex" if slot.shift.imag else "real"] += 1
                    self._largest = max(self._largest, entry.factors.nbytes)
                    self._made.add(slot)
                    self.statistics["inexact"] += inexact is not None
                    if entry.last_use:
                        self._make_room(entry)
            return entry.factors

    def _make_room(self, newest: _Entry | None, *, coming: float = 0) -> None:
        """Drop factors. An overdraft must leave the process room for ``coming`` more bytes."""
        used, allowed = self.nbytes, self.budget
        if self.ceiling and used > allowed:
            allowed = max(allowed, used + headroom(self.ceiling) - coming)
        for key, entry in sorted(self._entries.items(), key=lambda item: item[1].last_use):
            limit = allowed if entry.last_use else SPARE * self.budget
            if used > limit and entry.factors and entry is not newest and not entry.holders:
                used -= entry.factors.nbytes
                del self._entries[key]
                self._evicted[key] += bool(entry.last_use)
                # With a limited address space, a larger budget is no cure.
                is_news = not (self.statistics["warnings"] or is_address_space_limited())
                if self._evicted[key] == WARN_EVICTIONS and is_news:
                    self.statistics["warnings"] += 1
                    cure = "More memory" if self.ceiling else "A larger backends.memory"
                    warn(
                        "Factorisations are being repeated because they do not fit in "
                        f"{allowed / 1e9:.2g} GB. {cure} would be faster."
                    )
        self._is_overdrawn = allowed > self.budget

    def _mass_factors(self) -> Factorization:
        with self._setup, dividing(None):
            if self._mass is None:
                self._mass = self._factorize_mass()
            return self._mass

    def _factorize_mass(self) -> Factorization:
        pencil = self.pencil
        matrix = pencil.constrained_mass()
        refusal = InputError(
            "E is singular on the states that meet the constraint, or the constraint's columns "
            "are dependent (as when no pressure is fixed in a closed flow). Only a nonsingular E, "
            "or one with an independent constraint, is supported."
            if pencil.constraints.any()
            else "E is singular, but not by zero rows and columns that form a constraint. "
            "No other singular structure is supported."
        )
        try:
            factors = self._analysis()(matrix)
        except SingularError:
            raise refusal from None
        # Rounding can hide a null space from the pivots, but not from a solve's growth.
        rows = _border_scale(pencil.row_scale, abs(matrix), pencil.column_scale, pencil.constraints)
        columns = _border_scale(
            pencil.column_scale, abs(matrix).T, pencil.row_scale, pencil.multipliers
        )
        probe = np.random.default_rng(0).standard_normal((pencil.size, 1))
        growth = np.linalg.norm(factors.solve(probe / rows[:, None]) / columns[:, None])
        if not growth < SINGULAR_GROWTH * np.linalg.norm(probe):
            raise refusal
        return factors


@contextmanager
def _waiting_for(lock: threading.Lock) -> Iterator[None]:
    """Hold the lock. While another thread factorises under it, that thread may use this core."""
    if not lock.acquire(blocking=False):
        with occupying(-1):
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _border_scale(scale: Array, magnitude: sparse.sparray, other: Array, border: Array) -> Array:
    """Extend a scale to the constraint, so that its rows or columns have unit size too."""
    return np.where(border, 1 / np.maximum(magnitude @ other, 1e-300), scale)
