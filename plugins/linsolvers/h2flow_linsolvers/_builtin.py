"""The default linear solver: the multifrontal kernel, with SuperLU behind it.

The kernel keeps its order of elimination fixed, which makes it several times faster than
SuperLU, and it factorises only half of a matrix with a mirror symmetry. Every factorisation must
pass a test solve in both directions. One that fails is made again: whole, and then by SuperLU with
more and more pivoting.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from h2flow import InputError
from h2flow.interfaces import (
    Array,
    Factorization,
    Factorizer,
    InexactFactorizer,
    LinearSolver,
    Sparse,
)
from h2flow.linalg import unit_maxima
from h2flow.runtime import boolean, fraction, serial_blas
from h2flow_linsolvers._mirror import find_mirror
from h2flow_linsolvers._ordering import adjacency, elimination_order, equilibrate
from h2flow_linsolvers._scaled import (
    Attempt,
    ScaledFactors,
    Scales,
    canonical,
    first_accurate,
    require_room,
    rescaled,
)
from h2flow_linsolvers._superlu import by_superlu

if TYPE_CHECKING:
    from h2flow_linsolvers._multifrontal._kernel import Kernel

KERNEL_SIZE = 5000  # Below this many unknowns, loading the kernel takes longer than it saves.
ORDERED_SIZE = 200  # Up to this many unknowns there is too little fill to need reordering.
#: Factors in single precision are tested to this relative error. With fewer unknowns than the
#: second number, they save too little to be worth having.
SINGLE_ERROR, SINGLE_SIZE = 5e-5, 10_000
NUMBA_BYTES = 200e6  # The address space that Numba and LLVM take as they load.


def _kernel_class() -> type[Kernel]:
    """Numba is slow to import, so the kernel is loaded only when it is needed."""
    require_room(0 if "numba" in sys.modules else NUMBA_BYTES)
    from h2flow_linsolvers._multifrontal._kernel import Kernel

    return Kernel


def _product(matrix: Sparse, block: Array) -> Array:
    if max(matrix.shape) < KERNEL_SIZE:
        return matrix @ block
    _kernel_class()  # It checks that Numba has room to load.
    from h2flow_linsolvers._multifrontal._products import product

    return product(matrix, block)


def _one_rank(_: Any, attribute: Any, value: Any) -> None:
    if value != 1:
        raise InputError(
            f"{attribute.name} = {value!r} needs a solver that shares its factors among MPI ranks, "
            'and "multifrontal" does not. Set linear_solver = "petsc".'
        )


@frozen(kw_only=True)
class Multifrontal(LinearSolver):
    """Sparse LU by the compiled kernel, or by SuperLU where that is not worthwhile or fails.

    Attributes:
        kernel: False leaves every matrix to SuperLU.
        pivot_threshold: SuperLU keeps a diagonal pivot that is at least this share of the largest
            entry in its column. Larger is more accurate, but makes more fill.
        ranks: Must be 1, since each MPI rank holds whole factors.
    """

    kernel: bool = field(default=True, validator=boolean)
    pivot_threshold: float = field(default=1e-3, validator=fraction)
    ranks: int = field(default=1, validator=_one_rank)

    @property
    def sparse_product(self) -> Callable[[Sparse, Array], Array] | None:
        return _product if self.kernel else None

    def factorize(self, matrix: Sparse) -> Factorization:
        return self.analyze(matrix)(matrix)

    def analyze(self, pattern: Sparse) -> Factorizer:
        return _Analysis(canonical(pattern), self)

    def inexact(self, analysis: Factorizer, rtol: float) -> InexactFactorizer | None:
        if not (self.kernel and rtol >= SINGLE_ERROR and isinstance(analysis, _Analysis)):
            return None
        return analysis.in_single_precision if analysis.size >= SINGLE_SIZE else None

    def predict_fill(self, analysis: Factorizer) -> int | None:
        return analysis.fill() if isinstance(analysis, _Analysis) else None


class _Analysis:
    """The orders of the unknowns, shared by all matrices of one pattern and found as needed."""

    def __init__(self, pattern: Sparse, options: Multifrontal) -> None:
        self._pattern, self._threshold = pattern, options.pivot_threshold
        self.size = pattern.shape[0]
        self._uses_kernel = options.kernel and self.size >= KERNEL_SIZE
        self._lock = threading.Lock()

    def __call__(self, matrix: Sparse) -> Factorization:
        matrix = canonical(matrix)
        return first_accurate(matrix, self._attempts(matrix))

    def in_single_precision(self, matrix: Sparse) -> Factorization | None:
        """The kernel's factors in single precision, unless their solves err by too much."""
        precision = np.complex64 if matrix.dtype.kind == "c" else np.float32
        matrix = canonical(matrix)
        scales = equilibrate(matrix)
        scaled = rescaled(matrix, *scales)
        with serial_blas(), np.errstate(over="ignore"):
            for kernel in self._kernels():
                factors = self._by_kernel(kernel, scaled, *scales, precision)
                if factors is not None:
                    return factors if factors.forward_error(scaled) <= SINGLE_ERROR else None
        return None

    def fill(self) -> int | None:
        if not self._uses_kernel:
            return None
        with self._lock:
            return (self._halved or self._whole).fill

    @cached_property
    def _order(self) -> Array:
        return elimination_order(self._pattern, adjacency(self._pattern))

    @cached_property
    def _halved(self) -> Kernel | None:
        mirror = find_mirror(self._pattern)
        return None if mirror is None else _kernel_class().halved(self._pattern, mirror)

    @cached_property
    def _whole(self) -> Kernel:
        return _kernel_class().whole(self._pattern, self._order)

    def _kernels(self) -> Iterator[Kernel]:
        for name in ("_halved", "_whole") if self._uses_kernel else ():
            with self._lock:
                kernel = getattr(self, name)
            if kernel is not None:
                yield kernel

    def _attempts(self, matrix: Sparse) -> Iterator[tuple[Attempt, Scales]]:
        """Ways to factorise, each with its row and column scales, the fastest first."""
        scales = equilibrate(matrix)
        for kernel in self._kernels():
            yield partial(self._by_kernel, kernel), scales
        if matrix.shape[0] > ORDERED_SIZE:
            with self._lock:
                order = self._order
            yield partial(by_superlu, order, self._threshold), scales
        yield partial(by_superlu, None, 1.0), scales
        yield partial(by_superlu, None, 1.0), unit_maxima(matrix)

    def _by_kernel(
        self,
        kernel: Kernel,
        scaled: Sparse,
        rows: Array,
        columns: Array,
        precision: type | None = None,
    ) -> ScaledFactors | None:
        entries = self._on_pattern(scaled)
        if entries is None or not kernel.suits(scaled):
            return None
        try:
            return kernel.factorize(np.asarray(entries, precision), scaled, rows, columns)
        except np.linalg.LinAlgError:
            return None

    def _on_pattern(self, matrix: Sparse) -> Array | None:
        """The matrix's values at the pattern's entries, if it has no others."""
        structures = [(each.indptr, each.indices) for each in (self._pattern, matrix)]
        if all(np.array_equal(a, b) for a, b in zip(*structures, strict=True)):
            return matrix.data
        size = matrix.shape[0]
        known, wanted = (np.repeat(np.arange(size) * size, np.diff(p)) + i for p, i in structures)
        places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        if not np.array_equal(known[places], wanted):
            return None
        values = np.zeros(len(known), dtype=matrix.dtype)
        values[places] = matrix.data
        return values
