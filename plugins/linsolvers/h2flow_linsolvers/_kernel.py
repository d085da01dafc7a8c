"""The compiled factorisation and solves, as a ``Factorization``."""

from __future__ import annotations

import weakref
from collections import defaultdict, deque

import numpy as np

from h2flow._types import Array, Sparse
from h2flow_linsolvers import _frontal, _substitution
from h2flow_linsolvers._scaled import ScaledFactors
from h2flow_linsolvers._substitution import LANES
from h2flow_linsolvers._symbolic import analyze

#: Wider blocks are solved in parts, so that their rows stay in the cache.
MAX_WIDTH = 8 * LANES


class Kernel:
    """The fronts of one pattern, and memory to use again.

    Touching fresh memory can take a third of a factorisation's time, so the last few arrays to
    be released wait here for the next one.
    """

    def __init__(self, pattern: Sparse, graph: Sparse, order: Array) -> None:
        self.order, self.fronts = analyze(pattern, graph, order)
        self.position = np.argsort(self.order)
        self._spare: dict[tuple[int, str], deque[Array]] = defaultdict(lambda: deque(maxlen=2))

    def factorize(
        self, entries: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> ScaledFactors:
        fronts = self.fronts
        used = fronts.wide_start[-1]
        factors = self._take(used + LANES * fronts.largest, entries.dtype)
        factors[used:] = 0
        scratch = self._take(2 * fronts.largest**2 + fronts.stack, entries.dtype)
        work, stack = np.split(scratch, [2 * fronts.largest**2])
        _frontal.factorize(fronts, entries, factors, work, stack)
        self._release(scratch)
        result = _KernelFactors(self, factors, scaled, rows, columns)
        weakref.finalize(result, self._release, factors).atexit = False
        return result

    def _take(self, size: int, dtype: np.dtype) -> Array:
        try:
            return self._spare[size, dtype.kind].pop()
        except IndexError:
            return np.empty(size, dtype)

    def _release(self, array: Array) -> None:
        self._spare[array.size, array.dtype.kind].append(array)


class _KernelFactors(ScaledFactors):
    def __init__(
        self, kernel: Kernel, factors: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> None:
        super().__init__(scaled, rows, columns)
        self._kernel, self._factors = kernel, factors.view(np.float64)

    @property
    def nbytes(self) -> int:
        return int(self._factors.nbytes)

    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        kernel, parts = self._kernel, 2 if self._dtype.kind == "c" else 1
        real = np.require(block, requirements=["C", "W"]).view(np.float64)
        width = real.shape[1]
        if width > MAX_WIDTH:
            halves = np.array_split(block, 2, axis=1)
            return np.hstack([self._solve(half, before, after, adjoint) for half in halves])
        solution, padded = np.empty_like(real), -(-width // LANES) * LANES
        # The adjoint solve is the transposed one, between two conjugations.
        signs = np.resize([1.0, -1.0 if adjoint and parts == 2 else 1.0], width)
        x = _aligned(len(real), padded)
        given, out = (_aligned(parts * kernel.fronts.largest + LANES, padded) for _ in range(2))
        out[:] = 0
        _substitution.gather(real, kernel.order, before, signs, x)
        _substitution.solve(kernel.fronts, self._factors, x, given, out, parts, adjoint)
        _substitution.gather(x, kernel.position, after[kernel.order], signs, solution)
        return solution.view(self._dtype)


def _aligned(rows: int, columns: int) -> Array:
    """An empty array whose rows begin on cache lines."""
    raw = np.empty(rows * columns + LANES)
    start = -raw.ctypes.data % (8 * LANES) // 8
    return raw[start : start + rows * columns].reshape(rows, columns)
