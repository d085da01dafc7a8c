"""The compiled factorisation and solves, as a ``Factorization``."""

from __future__ import annotations

import weakref
from collections import defaultdict, deque

import numpy as np
from scipy import sparse

from h2flow.interfaces import Array, Sparse
from h2flow_linsolvers._multifrontal import _frontal, _substitution
from h2flow_linsolvers._multifrontal._mirror import ROUNDING, Mirror
from h2flow_linsolvers._multifrontal._symbolic import COMPILER_BYTES, Fronts, analyze
from h2flow_linsolvers._multifrontal._vectors import LANES, NARROW_ROWS
from h2flow_linsolvers._ordering import adjacency, elimination_order
from h2flow_linsolvers._room import require_room
from h2flow_linsolvers._scaled import ScaledFactors

LINE = 8  # The doubles in a cache line.
MAX_WIDTH = 64  # Wider blocks are solved in parts, so that their rows stay in the cache.
KEPT = 2  # Released arrays of each size that await reuse. Few, as the memory budget omits them.


class Kernel:
    """Factorises matrices of one sparsity pattern, whole or by one of two mirrored halves.

    Row i of a solve holds the unknowns ``sources[i]`` side by side, times ``signs[i]``. That is
    one unknown, or with a mirror symmetry an unknown and its image. The last ``axis`` rows are
    then the unknowns on the axis, which both halves share.

    Touching fresh memory can take a third of a factorisation's time, so the last few arrays to
    be released wait here for the next one.
    """

    def __init__(self, fronts: Fronts, sources: Array, signs: Array, axis: int = 0) -> None:
        self.fronts, self.sources, self.signs, self.axis = fronts, sources, signs, axis
        self._spare: dict[tuple[int, str], deque[Array]] = defaultdict(lambda: deque(maxlen=KEPT))

    @classmethod
    def whole(cls, pattern: Sparse, order: Array) -> Kernel:
        order, fronts = analyze(pattern, adjacency(pattern), order, 0)
        return cls(fronts, order[:, None], np.ones((len(order), 1)))

    @classmethod
    def halved(cls, pattern: Sparse, mirror: Mirror) -> Kernel:
        kept, size = mirror.kept, len(mirror.kept) - mirror.axis
        numbers = np.arange(1, pattern.nnz + 1)
        half = sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)
        half = half[kept][:, kept]
        graph = adjacency(half)
        order = elimination_order(pattern[kept[:size]][:, kept[:size]], graph[:size, :size])
        order, fronts = analyze(half, graph, np.append(order, range(size, len(kept))), mirror.axis)
        sources = np.column_stack([kept, mirror.images])[order]
        signs = np.column_stack([np.ones(len(kept)), mirror.signs])[order]
        fronts = fronts._replace(entries=half.data[fronts.entries] - 1)
        return cls(fronts, sources, signs, mirror.axis)

    def suits(self, scaled: Sparse) -> bool:
        """Whether the half that is never read mirrors the other. A test solve could miss that."""
        if not self.axis:
            return True

        def mirrored(vector: Array) -> Array:
            image = np.empty_like(vector)
            image[self.sources] = self.signs[:, 1:] * vector[self.sources[:, ::-1]]
            return image

        probe = np.random.default_rng(0).uniform(-1, 1, scaled.shape[0])
        return bool(np.abs(scaled @ mirrored(probe) - mirrored(scaled @ probe)).max() <= ROUNDING)

    def factorize(
        self, entries: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> ScaledFactors:
        fronts = self.fronts
        used = fronts.wide_start[-1]
        factors = self._take(used + NARROW_ROWS * fronts.largest, entries.dtype)
        factors[used:] = 0
        scratch = self._take(2 * fronts.largest**2 + fronts.stack, entries.dtype)
        work, stack = np.split(scratch, [2 * fronts.largest**2])
        require_room(COMPILER_BYTES)
        _frontal.factorize(fronts, entries, factors, work, stack, self.axis > 0)
        on_axis = self._invert_axis(work, scaled) if self.axis else []
        self._release(scratch)
        result = _KernelFactors(self, factors, on_axis, scaled, rows, columns)
        weakref.finalize(result, self._release, factors).atexit = False
        return result

    def _invert_axis(self, work: Array, scaled: Sparse) -> list[Array]:
        """Invert the axis's front, given with one half eliminated.

        The other half adds as much again between unknowns of one sign, and cancels the rest.
        """
        axis = self.sources[-self.axis :, 0]
        front = 2 * work[: self.axis**2].reshape(self.axis, -1) - scaled[axis][:, axis].toarray()
        even = int(np.sum(self.signs[-self.axis :, 1] > 0))
        return [np.linalg.inv(front[:even, :even]), np.linalg.inv(front[even:, even:])]

    def _take(self, size: int, dtype: np.dtype) -> Array:
        try:
            return self._spare[size, dtype.kind].pop()
        except IndexError:
            return np.empty(size, dtype)

    def _release(self, array: Array) -> None:
        self._spare[array.size, array.dtype.kind].append(array)


class _KernelFactors(ScaledFactors):
    def __init__(
        self,
        kernel: Kernel,
        factors: Array,
        on_axis: list[Array],
        scaled: Sparse,
        rows: Array,
        columns: Array,
    ) -> None:
        self._kernel, self._factors, self._on_axis = kernel, factors.view(np.float64), on_axis
        super().__init__(scaled, rows, columns)

    def _prepared(self, scale: Array) -> Array:
        return self._kernel.signs * scale[self._kernel.sources]

    @property
    def nbytes(self) -> int:
        return int(sum(array.nbytes for array in (self._factors, *self._on_axis)))

    def _solve(self, block: Array, before: Array, after: Array, adjoint: bool) -> Array:
        kernel, parts = self._kernel, 2 if self._dtype.kind == "c" else 1
        real = np.require(block, requirements=["C", "W"]).view(np.float64)
        rows, copies = kernel.sources.shape
        width = copies * real.shape[1]
        if not width:
            return block.copy()
        if width > MAX_WIDTH:
            step = MAX_WIDTH // (copies * parts)
            pieces = np.hsplit(block, range(step, block.shape[1], step))
            return np.hstack([self._solve(piece, before, after, adjoint) for piece in pieces])
        solution, padded = np.empty_like(real), -(-width // LANES) * LANES
        # The adjoint solve is the transposed one, between two conjugations.
        flips = np.resize([1.0, -1.0 if adjoint and parts == 2 else 1.0], real.shape[1])
        x = _aligned(rows, padded)
        given, out = (
            _aligned(parts * kernel.fronts.largest + NARROW_ROWS, padded) for _ in range(2)
        )
        out[:] = 0
        count = len(kernel.fronts.parent) - bool(kernel.axis)
        arguments = kernel.fronts, self._factors, x, given, out, parts, adjoint, count
        _substitution.gather(real, kernel.sources, before, flips, x)
        shared = x[rows - kernel.axis :, :width]
        loaded = shared[:, : len(flips)].copy()
        _substitution.substitute(*arguments, 1)
        if kernel.axis:
            self._solve_axis(shared, loaded, adjoint)
        _substitution.substitute(*arguments, -1)
        _substitution.scatter(x, kernel.sources, after, flips, solution)
        return solution.view(self._dtype)

    def _solve_axis(self, x: Array, loaded: Array, transposed: bool) -> None:
        """Solve for the unknowns on the axis, in place, from both halves' contributions.

        Each half's columns include the axis's own right-hand side, ``loaded``, so subtract one.
        """
        near, far = np.hsplit(x, 2)
        signs = self._kernel.signs[-len(x) :, 1:]
        joined = (near + signs * far - loaded).view(self._dtype)
        for inverse, part in zip(
            self._on_axis, np.split(joined, [len(self._on_axis[0])]), strict=True
        ):
            part[:] = (inverse.T if transposed else inverse) @ part
        near[:] = joined.view(np.float64)
        far[:] = signs * near


def _aligned(rows: int, columns: int) -> Array:
    """An empty array whose rows begin on cache lines."""
    raw = np.empty(rows * columns + LINE)
    start = -raw.ctypes.data % (8 * LINE) // 8
    return raw[start : start + rows * columns].reshape(rows, columns)
