"""The kernel's factors, divided among a group of MPI ranks.

Each rank eliminates its own subtrees. Of each front above them it holds the part of both panels
that belongs to a slice of the front's unknowns. What a rank adds to the fronts further up stays
with it as a partial sum. The ranks add those up only for the unknowns that are eliminated next.
"""

from __future__ import annotations

import weakref
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2flow.interfaces import Array, Sparse
from h2flow.runtime import Ranks
from h2flow_linsolvers._multifrontal import _frontal, _substitution
from h2flow_linsolvers._multifrontal._division import Division
from h2flow_linsolvers._multifrontal._inversion import ends_of_slices, invert_columns
from h2flow_linsolvers._multifrontal._kernel import Kernel, KernelFactors, aligned
from h2flow_linsolvers._multifrontal._lapack import lapack_for
from h2flow_linsolvers._multifrontal._symbolic import COMPILER_BYTES
from h2flow_linsolvers._multifrontal._vectors import NARROW_ROWS
from h2flow_linsolvers._room import require_room
from h2flow_linsolvers._scaled import ScaledFactors

MESSAGE = 1 << 22  # Numbers are added up in messages of this many, so MPI's buffers stay small.


class _Slice(NamedTuple):
    """This rank's part of an upper front, or of the even or the odd unknowns on a mirror's axis.

    Attributes:
        span: The unknowns that are eliminated together.
        part: This rank's slice of them, counted from their first.
        rows: The later unknowns that they update.
        tall, wide: Where that slice's columns of the tall panel, and its rows of the wide, begin.
    """

    span: slice
    part: slice
    rows: Array
    tall: int
    wide: int


class SharedKernel(Kernel):
    """Every call is collective: all ranks of the group make it, with the same arguments."""

    def __init__(self, whole: Kernel, group: Ranks) -> None:
        super().__init__(whole.fronts, whole.sources, whole.signs, whole.axis)
        self.group = group
        self.division = Division(whole.fronts, group.rank, group.size)
        self.pieces, self.fronts = self.division.pieces, self.division.fronts
        self.slices: dict[int, list[_Slice]] = {}
        self._used = int(self.fronts.wide_start[-1])
        for front in self.division.upper.tolist():
            first, end = self.fronts.first[front : front + 2]
            ends = [first, first + self.even, end] if self.is_axis(front) else [first, end]
            spans = (slice(a, b) for a, b in pairwise(ends) if b > a)
            self.slices[front] = [self._reserve(span, self.rows_of(front)) for span in spans]

    def is_axis(self, front: int) -> bool:
        return bool(self.axis) and front == len(self.fronts.parent) - 1

    def rows_of(self, front: int, rows: Array | None = None) -> Array:
        """The front's part of ``Fronts.rows``, or of another array with an entry for each."""
        start, end = self.fronts.row_start[front : front + 2]
        return (self.fronts.rows if rows is None else rows)[start:end]

    def add_up(self, array: Array) -> None:
        """Replace a contiguous array by the sum of all ranks' own."""
        from mpi4py import MPI

        flat = array.reshape(-1)
        for start in range(0, len(flat), MESSAGE):
            self.group.comm.Allreduce(MPI.IN_PLACE, flat[start : start + MESSAGE])

    def factorize(
        self, entries: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> ScaledFactors:
        self.group.agree(("factorising", scaled.shape, entries.dtype.char))
        factors = self._take(self._used + NARROW_ROWS * self.fronts.largest, entries.dtype)
        factors[self._used :] = 0
        require_room(COMPILER_BYTES)
        updates = self._eliminate_subtrees(entries, factors)
        for front, slices in self.slices.items():
            matrix = self._assembled(front, entries, updates)
            if self.is_axis(front):
                self._eliminate_axis(matrix, slices, scaled, factors)
            else:
                updates[front] = self._eliminate(matrix, slices[0], factors)
            del matrix
        result = _SharedFactors(self, factors, scaled, rows, columns)
        weakref.finalize(result, self._release, factors).atexit = False
        return result

    def _reserve(self, span: slice, rows: Array) -> _Slice:
        width, group = span.stop - span.start, self.group
        part = slice(*ends_of_slices(width, group)[group.rank : group.rank + 2])
        tall, count = self._used, part.stop - part.start
        wide = tall + (width + len(rows)) * count
        self._used = wide + count * len(rows)
        return _Slice(span, part, rows, tall, wide)

    def _eliminate_subtrees(self, entries: Array, factors: Array) -> dict[int, Array]:
        """The updates of this rank's roots. If any rank meets a zero pivot, all raise."""
        pieces, dtype, chosen = self.pieces, entries.dtype, self.division.chosen
        work = np.empty((pieces.largest**2 + pieces.stack)[chosen].max(initial=0), dtype)
        pieces = pieces._replace(held=np.minimum(pieces.held, 0))  # Each has an array of its own.
        lapack, waiting = lapack_for(dtype, self.fronts.largest), np.empty_like(self.fronts.parent)
        updates, is_regular = {}, True
        for index, root in enumerate(self.division.roots[chosen].tolist()):
            updates[root] = np.empty(len(self.rows_of(root)) ** 2, dtype)
            arrays = chosen[index : index + 1], entries, factors, updates[root], work, waiting
            is_regular &= _frontal.factorize(self.fronts, pieces, *arrays, lapack, False)
        self.group.agree("the end of their subtrees")
        if not all(self.group.comm.allgather(is_regular)):
            raise np.linalg.LinAlgError
        return updates

    def _assembled(self, front: int, entries: Array, updates: dict[int, Array]) -> Array:
        """This rank's partial sum of a front. The updates that enter it are dropped."""
        fronts = self.fronts
        size = fronts.first[front + 1] - fronts.first[front] + len(self.rows_of(front))
        matrix = np.zeros(size * size, entries.dtype)
        if not self.group.rank:
            taken = slice(*fronts.entry_start[front : front + 2])
            matrix[fronts.targets[taken]] = entries[fronts.entries[taken]]
        for child in [child for child in updates if fronts.parent[child] == front]:
            _frontal.add_update(
                updates.pop(child), self.rows_of(child, fronts.places), matrix, size
            )
        return matrix.reshape(size, size)

    def _eliminate(self, matrix: Array, own: _Slice, factors: Array) -> Array:
        """Write the slice's panels, and return this rank's partial sum of the front's update."""
        width = len(matrix) - len(own.rows)
        below = np.ascontiguousarray(matrix[width:, :width])
        self.group.agree("adding up a front")
        self.add_up(matrix[:width])
        self.add_up(below)
        inverse = matrix[:width, :width]
        columns = self._invert(inverse, own, factors)
        count, rest = columns.shape[1], len(own.rows)
        lower = factors[own.tall + columns.size : own.wide].reshape(rest, count)
        upper = factors[own.wide : own.wide + lower.size].reshape(count, rest)
        np.matmul(below, -columns, out=lower)
        np.matmul(-inverse[own.part], matrix[:width, width:], out=upper)
        update = lower @ matrix[own.part, width:]
        update += matrix[width:, width:]
        return update.reshape(-1)

    def _eliminate_axis(
        self, matrix: Array, slices: list[_Slice], scaled: Sparse, factors: Array
    ) -> None:
        """As ``Kernel._invert_axis``."""
        first = len(self.sources) - self.axis
        for own in slices:
            inside = slice(own.span.start - first, own.span.stop - first)
            block, unknowns = 2 * matrix[inside, inside], self.sources[own.span, 0]
            self.group.agree("adding up the axis")
            self.add_up(block)
            given = sparse.coo_array(scaled[unknowns][:, unknowns])
            block[given.row, given.col] -= given.data
            self._invert(block, own, factors)

    def _invert(self, pivots: Array, own: _Slice, factors: Array) -> Array:
        """Invert in place. Return the slice's columns, which begin its tall panel."""
        width, count = len(pivots), own.part.stop - own.part.start
        columns = factors[own.tall : own.tall + width * count].reshape(width, count)
        columns[:] = pivots[:, own.part]
        places = invert_columns(columns, self.group)
        for rows in np.array_split(np.arange(width), -(-(width**2) // MESSAGE)):
            band = np.zeros((len(rows), width), pivots.dtype)
            band[:, places] = columns[rows]
            self.add_up(band)
            pivots[rows] = band
        columns[:] = pivots[:, own.part]
        return columns


class _SharedFactors(KernelFactors):
    _kernel: SharedKernel

    def __init__(
        self, kernel: SharedKernel, factors: Array, scaled: Sparse, rows: Array, columns: Array
    ) -> None:
        super().__init__(kernel, factors, scaled, rows, columns)
        kernel.group.agree("the end of a factorisation")
        self._nbytes = max(kernel.group.comm.allgather(factors.nbytes))

    @property
    def nbytes(self) -> int:
        """The most that any rank holds, so that all drop the same factorisations."""
        return int(self._nbytes)

    def _substitute(self, job: _substitution.Job) -> None:
        kernel, x, width = self._kernel, job.x, len(job.inward)
        fronts, pieces, division = kernel.fronts, kernel.pieces, kernel.division
        kernel.group.agree(("solving", job.block.shape, job.transposed))
        room = job.parts * fronts.largest + NARROW_ROWS
        given, out = (aligned(room, x.shape[1], x.dtype) for _ in range(2))
        out[:], job.solution[:] = 0, 0
        slices = [own for front in kernel.slices.values() for own in front]
        top = np.concatenate([fronts.unknowns[own.span] for own in slices])
        links = [
            (kernel.rows_of(root), kernel.rows_of(root, pieces.rows))
            for root in division.roots[division.chosen]
            if fronts.parent[root] >= 0
        ]
        x[top] = 0
        if not kernel.group.rank:
            block = job.block[job.sources[top]] * job.before[top, :, None] * job.inward
            x[top, : block[0].size] = block.reshape(len(top), -1)

        _substitution.substitute(fronts, pieces, division.chosen, job, given, out, 1)
        for rows, copies in links:
            x[rows] += x[copies]
        for front, own_slices in kernel.slices.items():
            kernel.add_up(x[fronts.first[front] : fronts.first[front + 1]])
            if kernel.is_axis(front):
                _substitution.join(x, fronts.unknowns[-kernel.axis :], job.even, width)
            for own in own_slices:
                self._step(job, own, given, out, 1)
        for own in reversed(slices):
            self._step(job, own, given, out, -1)
            kernel.add_up(x[own.span])
        for rows, copies in links:
            x[copies] = x[rows]
        _substitution.substitute(fronts, pieces, division.chosen, job, given, out, -1)

        if not kernel.group.rank:
            halves = x[top, : job.sources.shape[1] * width].reshape(len(top), -1, width)
            job.solution[job.sources[top]] = halves * job.after[top, :, None] * job.outward
        kernel.add_up(job.solution)

    def _step(
        self, job: _substitution.Job, own: _Slice, given: Array, out: Array, way: int
    ) -> None:
        """Half of a solve in one slice. On the way down, it leaves a partial sum of the span."""
        x, span = job.x, self._kernel.fronts.unknowns[own.span]
        part = span[own.part]
        if (way > 0) != job.transposed:
            rows = np.concatenate([span, own.rows])
            _substitution.through_panel(job, own.tall, rows, part, len(span), given, out)
        elif own.rows.size and part.size:
            _substitution.through_panel(job, own.wide, part, own.rows, 0, given, out)
        if way < 0 and job.transposed:
            x[span[: own.part.start]] = x[span[own.part.stop :]] = 0
