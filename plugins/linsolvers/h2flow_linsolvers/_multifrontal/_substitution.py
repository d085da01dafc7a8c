"""Compiled solves with the panels of ``_frontal``, reading the factors once for all columns.

A solve reads every factor once and does little with it, so its speed is that of memory. BLAS
copies each panel before it multiplies, and cannot look ahead to the next; the tiles of
``_vectors`` do neither, and are several times as fast on few columns.

Everything here is real. A complex panel is read as a real one of twice the width, and a complex
column as two. Rows of x are padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._compiled import compiled, uncounted
from h2flow_linsolvers._multifrontal._symbolic import Fronts, Subtrees
from h2flow_linsolvers._multifrontal._vectors import (
    NARROW_ROWS,
    WIDE_ROWS,
    add,
    add_turned,
    copy,
    copy_turned,
    lanes_of,
    narrow_tile,
    wide_tile,
)

AHEAD = 512  # Factors are prefetched this many vectors ahead: in time, yet still cached when used.
CHUNK = 32  # A transposed product takes this many rows at a time, so that it too reads in order.


@uncounted
def _product(
    factors: Array,
    start: int,
    m: int,
    n: int,
    x: Array,
    out: Array,
    transposed: bool,
    direction: int,
) -> None:
    """``out = P x`` or ``P^T x`` for the m x n panel P at ``start``, read upwards or downwards.

    Tiles overrun the panel and ``out`` by less than NARROW_ROWS rows; the callers leave that room.
    """
    width, lanes = x.shape[1], lanes_of(x)
    paired = width - width % (2 * lanes)
    height = CHUNK if transposed else NARROW_ROWS if paired < width else WIDE_ROWS
    strips = (m + height - 1) // height
    ahead = direction * max(AHEAD * lanes, height * n)
    # Memory and arithmetic overlap only if the prefetching is spread evenly over a strip's tiles.
    pace, wide_pace = -(-NARROW_ROWS * lanes // width), -(-WIDE_ROWS * 2 * lanes // width)
    for count in range(strips):
        top = height * (count if direction > 0 else strips - 1 - count)
        at, tall = start + top * n, min(height, m - top)
        early = at + ahead
        if transposed:
            rows, depth, strides, into, source = n, tall, (1, n), 0, top * width
        else:
            rows, depth, strides, into, source = tall, n, (n, 1), top * width, 0
        is_later = transposed and count > 0
        for lane in range(0, paired, 2 * lanes):
            steps = (strides[0], strides[1], width, depth, wide_pace)
            for r in range(0, rows, WIDE_ROWS):
                offsets = (into + r * width + lane, at + r * strides[0], source + lane, early)
                wide_tile(out, factors, x, offsets, steps, is_later)
                early += wide_pace * depth
        if paired < width:
            steps = (strides[0], strides[1], width, depth, pace)
            for r in range(0, rows, NARROW_ROWS):
                offsets = (into + r * width + paired, at + r * strides[0], source + paired, early)
                narrow_tile(out, factors, x, offsets, steps, is_later)
                early += pace * depth


@uncounted
def _load(x: Array, rows: Array, out: Array, at: int, doubled: bool) -> None:
    """Copy rows of x to ``out``, from row ``at``. ``doubled`` follows each with 1j times itself."""
    width, lanes = x.shape[1], lanes_of(x)
    for lane in range(0, width, lanes):
        for i in range(len(rows)):
            to, source = (2 if doubled else 1) * (at + i) * width + lane, rows[i] * width + lane
            copy(out, to, x, source)
            if doubled:
                copy_turned(out, to + width, x, source)


@uncounted
def _store(out: Array, at: int, x: Array, rows: Array, doubled: bool, is_added: bool) -> None:
    """Copy or add rows of ``out`` to x. ``doubled`` takes them in pairs, as ``a + 1j b``."""
    width, lanes = x.shape[1], lanes_of(x)
    for lane in range(0, width, lanes):
        for i in range(len(rows)):
            source, to = (2 if doubled else 1) * (at + i) * width + lane, rows[i] * width + lane
            if is_added:
                add(x, to, out, source)
            else:
                copy(x, to, out, source)
            if doubled:
                add_turned(x, to, out, source + width)


class Job(NamedTuple):
    """One solve.

    Attributes:
        parts: 2 for complex factors, else 1.
        x: The unknowns in the solver's order, then the subtrees' copies. Row i begins as the rows
            ``sources[i]`` of ``block`` side by side, times ``before[i]`` and each column's
            ``inward``. It ends in those rows of ``solution``, times ``after[i]`` and ``outward``.
        even, odd: How many unknowns on a mirror's axis keep their sign, and change it. They are the
            last front. The inverses for these two groups follow all panels.
    """

    factors: Array
    parts: int
    transposed: bool
    x: Array
    sources: Array
    block: Array
    before: Array
    inward: Array
    solution: Array
    after: Array
    outward: Array
    even: int
    odd: int


@compiled
def substitute(
    fronts: Fronts,
    subtrees: Subtrees,
    chosen: Array,
    job: Job,
    given: Array,
    out: Array,
    direction: int,
) -> None:
    """Half of a solve in some independent subtrees: upwards, or with direction = -1 down.

    ``given`` and ``out`` are room for one front's rows.
    """
    factors, x, parts, transposed = job.factors, job.x, job.parts, job.transposed
    before, after = parts == 2 and not transposed, parts == 2 and transposed
    size, axis = len(fronts.unknowns), len(fronts.parent) - 1 if job.even + job.odd else -1
    for subtree in chosen:
        members = subtrees.members[subtrees.start[subtree] : subtrees.start[subtree + 1]]
        if direction > 0:
            root = members[-1]
            copies = subtrees.rows[fronts.row_start[root] : fronts.row_start[root + 1]]
            _gather(
                fronts.first, members, copies, job.block, job.sources, job.before, job.inward, x
            )
        for step in range(len(members)):
            member = members[step if direction > 0 else len(members) - 1 - step]
            k = member if member >= 0 else ~member
            own = fronts.unknowns[fronts.first[k] : fronts.first[k + 1]]
            rows = subtrees.rows[fronts.row_start[k] : fronts.row_start[k + 1]]
            w, r = len(own), len(rows)
            if member < 0:
                originals = subtrees.originals[rows[0] - size : rows[0] - size + r] if r else rows
                _load(x, rows if direction > 0 else originals, given, 0, False)
                _store(given, 0, x, originals if direction > 0 else rows, False, direction > 0)
            elif k == axis:
                if direction > 0:
                    _join(x, own, job.even, len(job.inward))
                    for odd in range(2):
                        group = own[job.even :] if odd else own[: job.even]
                        n, at = len(group), parts * (fronts.wide_start[-1] + odd * job.even**2)
                        _load(x, group, given, 0, before)
                        _product(factors, at, n, parts * n, given, out, transposed, direction)
                        _store(out, 0, x, group, after, False)
            elif (direction > 0) != transposed:
                _load(x, own, given, 0, before)
                if transposed:
                    _load(x, rows, given, w, before)
                at = parts * fronts.tall_start[k]
                _product(factors, at, w + r, parts * w, given, out, transposed, direction)
                _store(out, 0, x, own, after, False)
                if not transposed:
                    _store(out, w, x, rows, after, True)
            elif r > 0:
                _load(x, own if transposed else rows, given, 0, before)
                at = parts * fronts.wide_start[k]
                _product(factors, at, w, parts * r, given, out, transposed, direction)
                _store(out, 0, x, rows if transposed else own, after, True)
        if direction < 0:
            _scatter(fronts.first, members, x, job.sources, job.after, job.outward, job.solution)


@uncounted
def _join(x: Array, axis: Array, even: int, width: int) -> None:
    """Add what the two halves contribute to the axis. Each brought half of its right-hand side."""
    for i in range(len(axis)):
        row, sign = x[axis[i]], 1 if i < even else -1
        for j in range(width):
            row[j] += sign * row[width + j]
            row[width + j] = sign * row[j]


@uncounted
def _gather(
    first: Array,
    members: Array,
    copies: Array,
    block: Array,
    sources: Array,
    scale: Array,
    columns: Array,
    x: Array,
) -> None:
    """Fill a subtree's rows of x from the block, and its copies with zeros."""
    halves, width = sources.shape[1], len(columns)
    for i in copies:
        for j in range(x.shape[1]):
            x[i, j] = 0
    for k in members:
        for i in range(first[k], first[k + 1]) if k >= 0 else range(0):
            for j in range(halves * width, x.shape[1]):
                x[i, j] = 0
            for half in range(halves):
                row, factor = sources[i, half], scale[i, half]
                for j in range(width):
                    x[i, half * width + j] = factor * columns[j] * block[row, j]


@uncounted
def _scatter(
    first: Array,
    members: Array,
    x: Array,
    sources: Array,
    scale: Array,
    columns: Array,
    block: Array,
) -> None:
    halves, width = sources.shape[1], len(columns)
    for k in members:
        for i in range(first[k], first[k + 1]) if k >= 0 else range(0):
            for half in range(halves):
                row, factor = sources[i, half], scale[i, half]
                for j in range(width):
                    block[row, j] = factor * columns[j] * x[i, half * width + j]


@compiled
def column_sizes(block: Array, scale: Array) -> Array:
    """The largest magnitude in each column of the block, with its rows scaled."""
    sizes = np.zeros(block.shape[1])
    for i in range(len(block)):
        for j in range(len(sizes)):
            sizes[j] = max(sizes[j], abs(scale[i] * block[i, j]))
    return sizes
