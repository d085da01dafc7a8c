"""Compiled solves with the panels of ``_frontal``, reading the factors once for all columns.

A solve reads every factor once and does little with it, so its speed is that of memory. BLAS
copies each panel before it multiplies, and cannot look ahead to the next; the tiles of
``_vectors`` do neither, and are several times as fast on few columns.

Everything here is real. A complex panel is read as a real one of twice the width, and a complex
column as two. Rows of x are padded to whole vectors of ``LANES`` numbers.
"""

import numpy as np

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._compiled import compiled
from h2flow_linsolvers._multifrontal._symbolic import Fronts
from h2flow_linsolvers._multifrontal._vectors import (
    LANES,
    NARROW_ROWS,
    WIDE_ROWS,
    add,
    add_turned,
    copy,
    copy_turned,
    narrow_tile,
    wide_tile,
)

AHEAD = 2048  # Factors are prefetched this many numbers ahead: in time, yet still cached when used.
CHUNK = 32  # A transposed product takes this many rows at a time, so that it too reads in order.

_ZEROS = np.zeros(LANES)


@compiled
def _product(
    factors: Array, start: int, m: int, n: int, x: Array, out: Array, transposed: bool, way: int
) -> None:
    """``out = P x`` or ``P^T x`` for the m x n panel P at ``start``, read upwards or downwards.

    Tiles overrun the panel and ``out`` by less than NARROW_ROWS rows; the callers leave that room.
    """
    width = x.shape[1]
    paired = width - width % (2 * LANES)
    height = CHUNK if transposed else NARROW_ROWS if paired < width else WIDE_ROWS
    strips = (m + height - 1) // height
    ahead = way * max(AHEAD, height * n)
    # Memory and arithmetic overlap only if the prefetching is spread evenly over a strip's tiles.
    pace, wide_pace = -(-NARROW_ROWS * LANES // width), -(-WIDE_ROWS * 2 * LANES // width)
    for count in range(strips):
        top = height * (count if way > 0 else strips - 1 - count)
        at, tall = start + top * n, min(height, m - top)
        early = at + ahead
        if transposed:
            rows, depth, strides, into, source = n, tall, (1, n), 0, top * width
        else:
            rows, depth, strides, into, source = tall, n, (n, 1), top * width, 0
        is_later = transposed and count > 0
        for lane in range(0, paired, 2 * LANES):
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


@compiled
def _load(x: Array, rows: Array, out: Array, at: int, doubled: bool) -> None:
    """Copy rows of x to ``out``, from row ``at``. ``doubled`` follows each with 1j times itself."""
    width = x.shape[1]
    for lane in range(0, width, LANES):
        for i in range(len(rows)):
            to, source = (2 if doubled else 1) * (at + i) * width + lane, rows[i] * width + lane
            copy(out, to, x, source)
            if doubled:
                copy_turned(out, to + width, x, source)


@compiled
def _store(out: Array, at: int, x: Array, rows: Array, doubled: bool, is_added: bool) -> None:
    """Copy or add rows of ``out`` to x. ``doubled`` takes them in pairs, as ``a + 1j b``."""
    width = x.shape[1]
    for lane in range(0, width, LANES):
        for i in range(len(rows)):
            source, to = (2 if doubled else 1) * (at + i) * width + lane, rows[i] * width + lane
            if is_added:
                add(x, to, out, source)
            else:
                copy(x, to, out, source)
            if doubled:
                add_turned(x, to, out, source + width)


@compiled
def substitute(
    fronts: Fronts,
    factors: Array,
    x: Array,
    given: Array,
    out: Array,
    parts: int,
    transposed: bool,
    count: int,
    way: int,
) -> None:
    """Half of a solve, in place: up through the first ``count`` fronts, or with way = -1 down.

    ``parts`` is 2 for complex factors, else 1. ``given`` and ``out`` are room for one front's rows.
    """
    before, after = parts == 2 and not transposed, parts == 2 and transposed
    # Plain constants would have each callee compiled once more for each of them.
    top, replace, added = np.intp(0), np.bool_(False), np.bool_(True)
    for step in range(count):
        k = step if way > 0 else count - 1 - step
        own = fronts.unknowns[fronts.first[k] : fronts.first[k + 1]]
        rows = fronts.rows[fronts.row_start[k] : fronts.row_start[k + 1]]
        w, r = len(own), len(rows)
        tall, wide = parts * fronts.tall_start[k], parts * fronts.wide_start[k]
        if way > 0 and not transposed:
            _load(x, own, given, top, before)
            _product(factors, tall, w + r, parts * w, given, out, transposed, way)
            _store(out, top, x, own, after, replace)
            _store(out, w, x, rows, after, added)
        elif way < 0 and transposed:
            _load(x, own, given, top, before)
            _load(x, rows, given, w, before)
            _product(factors, tall, w + r, parts * w, given, out, transposed, way)
            _store(out, top, x, own, after, replace)
        elif r > 0:
            _load(x, own if transposed else rows, given, top, before)
            _product(factors, wide, w, parts * r, given, out, transposed, way)
            _store(out, top, x, rows if transposed else own, after, added)


@compiled
def gather(block: Array, sources: Array, scale: Array, flips: Array, x: Array) -> None:
    """Copy the block into the solver's order and scaling.

    Row i of x holds the rows ``sources[i]`` of ``block * flips`` side by side, times ``scale[i]``,
    padded with zeros.
    """
    copies, width = sources.shape[1], len(flips)
    for i in range(len(sources)):
        copy(x, (i + 1) * x.shape[1] - LANES, _ZEROS, 0)
        for half in range(copies):
            row, factor = sources[i, half], scale[i, half]
            for j in range(width):
                x[i, half * width + j] = factor * flips[j] * block[row, j]


@compiled
def scatter(x: Array, sources: Array, scale: Array, flips: Array, block: Array) -> None:
    """Copy the solution back into the block's order, with the arguments of ``gather``."""
    copies, width = sources.shape[1], len(flips)
    for i in range(len(sources)):
        for half in range(copies):
            row, factor = sources[i, half], scale[i, half]
            for j in range(width):
                block[row, j] = factor * flips[j] * x[i, half * width + j]
