"""The compiled factorisation and solves, as a ``Factorization``."""

from __future__ import annotations

import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2flow.interfaces import Array, Sparse
from h2flow.runtime import on_idle_cores
from h2flow_linsolvers._mirror import ROUNDING, Mirror
from h2flow_linsolvers._multifrontal import _frontal, _substitution
from h2flow_linsolvers._multifrontal._compiled import require_room_to_compile
from h2flow_linsolvers._multifrontal._symbolic import Fronts, Schedule, analyze
from h2flow_linsolvers._multifrontal._vectors import NARROW_ROWS, VECTOR
from h2flow_linsolvers._ordering import adjacency, elimination_order
from h2flow_linsolvers._scaled import ScaledFactors

LINE = 64  # The bytes in a cache line.
MAX_VECTORS = 16  # Wider blocks are solved in parts, so that their rows stay in the cache.
#: Released arrays of each size that await reuse, and the largest. The memory budget omits them.
KEPT, KEPT_BYTES = 2, 250e6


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
        self.schedule = Schedule(fronts)
        self.even = int(np.sum(signs[len(signs) - axis :, -1] > 0))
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

    @property
    def fill(self) -> int:
        """The numbers that ``factorize`` holds on one core: the factors, and its work space."""
        subtrees, on_axis = self.schedule.subtrees, self.even**2 + (self.axis - self.even) ** 2
        work = self.schedule.held + (subtrees.largest**2 + subtrees.stack).max()
        return int(self.fronts.wide_start[-1] + on_axis + work)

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
        """Factors in the precision of ``entries``."""
        fronts, schedule, dtype = self.fronts, self.schedule, entries.dtype
        panels = fronts.wide_start[-1]
        used = panels + self.even**2 + (self.axis - self.even) ** 2
        factors = self._take(used + NARROW_ROWS * fronts.largest, dtype)
        factors[used:] = 0
        subtrees = schedule.subtrees
        needs = subtrees.largest**2 + subtrees.stack
        scratch = self._take(schedule.held + needs.max(), dtype)
        held, work = np.split(scratch, [schedule.held])

        def eliminate(chosen: Array, share: int) -> None:
            room = np.empty(needs[chosen].max(), dtype) if share else work
            arrays = entries, factors, held, room, np.empty_like(fronts.parent)
            lapack = _frontal.lapack_for(dtype, fronts.largest)
            if not _frontal.factorize(fronts, subtrees, chosen, *arrays, lapack, self.axis > 0):
                raise np.linalg.LinAlgError

        require_room_to_compile()
        for level in range(len(schedule.levels)):
            self.in_shares(level, eliminate)
        if self.axis:
            self._invert_axis(work, scaled, factors[panels:used])
        self._release(scratch)
        result = KernelFactors(self, factors, scaled, rows, columns)
        weakref.finalize(result, self._release, factors).atexit = False
        return result

    def in_shares(self, level: int, work: Callable[[Array, int], None]) -> None:
        """``work(subtrees, share)`` for all subtrees of a level, on as many cores as are idle."""
        on_idle_cores(
            lambda share, shares: work(self.schedule.assigned(level, shares)[share], share),
            len(self.schedule.levels[level]),
        )

    def _invert_axis(self, work: Array, scaled: Sparse, out: Array) -> None:
        """Invert the axis's front into ``out``, given with one half eliminated.

        The other half adds as much again between unknowns of one sign, and cancels the rest.
        """
        axis, even = self.sources[-self.axis :, 0], self.even
        front = work[: self.axis**2].reshape(self.axis, -1)
        front *= 2
        own = sparse.coo_array(scaled[axis][:, axis])
        front[own.row, own.col] -= own.data
        groups = front[:even, :even], front[even:, even:]
        for group, inverse in zip(groups, np.split(out, [even**2]), strict=True):
            inverse[:] = group.ravel()
            lapack = _frontal.lapack_for(out.dtype, self.axis)
            if group.size and not _frontal.inverted(lapack, len(group), inverse):
                raise np.linalg.LinAlgError

    def _take(self, size: int, dtype: np.dtype) -> Array:
        try:
            return self._spare[size, dtype.char].pop()
        except IndexError:
            return np.empty(size, dtype)

    def _release(self, array: Array) -> None:
        if array.nbytes <= KEPT_BYTES:
            self._spare[array.size, array.dtype.char].append(array)


class _Scale(NamedTuple):
    """A scale as it is given, and in the solver's order for a block that enters or leaves."""

    given: Array
    entering: Array
    leaving: Array


class KernelFactors(ScaledFactors):
    def __init__(
        self, kernel: Kernel, factors: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> None:
        self._kernel, self._factors = kernel, factors.view(factors.real.dtype)
        super().__init__(scaled, rows, columns)

    def _prepared(self, scale: Array) -> _Scale:
        kernel = self._kernel
        leaving = kernel.signs * scale[kernel.sources]
        entering = leaving.copy()
        entering[len(entering) - kernel.axis :] /= 2  # Both halves bring the axis's rows.
        return _Scale(scale, entering, leaving)

    @property
    def nbytes(self) -> int:
        return int(self._factors.nbytes)

    def _solve(self, block: Array, before: _Scale, after: _Scale, adjoint: bool) -> Array:
        kernel, parts = self._kernel, 2 if self._dtype.kind == "c" else 1
        (rows, copies), kind = kernel.sources.shape, self._factors.dtype
        width, lanes = copies * parts * block.shape[1], VECTOR // kind.itemsize
        if not width:
            return block.copy()
        if width > MAX_VECTORS * lanes:
            step = MAX_VECTORS * lanes // (copies * parts)
            groups = np.hsplit(block, range(step, block.shape[1], step))
            return np.hstack([self._solve(group, before, after, adjoint) for group in groups])
        real = np.require(block, requirements=["C", "W"]).view(np.float64)
        # The adjoint solve is the transposed one, between two conjugations.
        flips = np.resize([1.0, -1.0 if adjoint and parts == 2 else 1.0], real.shape[1])
        sizes = np.ones(len(flips))
        if kind != np.float64:  # Single precision has too narrow a range for a user's units.
            largest = _substitution.column_sizes(real, before.given).reshape(-1, parts).max(axis=1)
            sizes = np.repeat(np.where(largest > 1e-300, largest, 1.0), parts)
        extra = len(kernel.schedule.subtrees.originals)
        x = _aligned(rows + extra, -(-width // lanes) * lanes, kind)
        job = _substitution.Job(
            *(self._factors, parts, bool(adjoint), x, kernel.sources),
            *(real, before.entering, flips / sizes),
            *(np.empty_like(real), after.leaving, flips * sizes),
            *(kernel.even, kernel.axis - kernel.even),
        )
        self._substitute(job)
        return job.solution.view(self._dtype)

    def _substitute(self, job: _substitution.Job) -> None:
        kernel, schedule = self._kernel, self._kernel.schedule
        rooms: dict[int, tuple[Array, Array]] = {}
        levels = range(len(schedule.levels))
        left = [(direction, level) for direction in (1, -1) for level in levels[::direction]]

        def sweep(direction: int, chosen: Array, share: int) -> None:
            if share not in rooms:
                rows = job.parts * kernel.fronts.largest + NARROW_ROWS
                both = _aligned(2 * rows, job.x.shape[1], job.x.dtype)
                both[rows:] = 0
                rooms[share] = both[:rows], both[rows:]
            _substitution.substitute(
                kernel.fronts, schedule.subtrees, chosen, job, *rooms[share], direction
            )

        def begin(share: int, shares: int) -> None:
            """Alone, take all levels at once: each return to Python must wait for the GIL."""
            if shares > 1:
                return sweep(1, schedule.assigned(0, shares)[share], share)
            sweep(1, schedule.upwards, 0)
            sweep(-1, schedule.downwards, 0)
            left.clear()

        on_idle_cores(begin, len(schedule.levels[0]))
        for direction, level in left[1:]:
            kernel.in_shares(level, partial(sweep, direction))


def _aligned(rows: int, columns: int, dtype: np.dtype) -> Array:
    """An empty array that begins on a cache line."""
    raw = np.empty(rows * columns + LINE // dtype.itemsize, dtype)
    start = -raw.__array_interface__["data"][0] % LINE // dtype.itemsize
    return raw[start : start + rows * columns].reshape(rows, columns)
