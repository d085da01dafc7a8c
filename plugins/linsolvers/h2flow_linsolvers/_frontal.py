"""Compiled multifrontal kernels, for matrices that need pivoting only within a front.

SuperLU solves column by column, and its transposed solve is slower still. Here each front
``[[F11, F12], [F21, F22]]`` leaves two dense panels, ``[D; -F21 D]`` and ``-D F12`` with
``D = F11^-1``, so a solve in either direction is two matrix products a front, for all columns at
once, and no index is stored per entry. The caller checks the result.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from h2flow._types import Array
from h2flow_linsolvers._symbolic import Fronts


@njit(cache=True, nogil=True)
def factorize(fronts: Fronts, values: Array, factors: Array, work: Array, stack: Array) -> None:
    """Fill ``factors``. ``work`` holds two of the largest front, ``stack`` the pending updates."""
    count = len(fronts.parent)
    waiting, depth, top = np.full(count, 0), 0, 0
    spare = work[fronts.largest**2 :]
    for k in range(count):
        w = fronts.first[k + 1] - fronts.first[k]
        r = fronts.row_start[k + 1] - fronts.row_start[k]
        m = w + r
        for i in range(m * m):
            work[i] = 0
        for i in range(fronts.entry_start[k], fronts.entry_start[k + 1]):
            work[fronts.targets[i]] += values[fronts.entries[i]]
        front = work[: m * m].reshape(m, m)
        while depth > 0 and fronts.parent[waiting[depth - 1]] == k:
            depth -= 1
            child = waiting[depth]
            places = fronts.places[fronts.row_start[child] : fronts.row_start[child + 1]]
            n = len(places)
            top -= n * n
            for i in range(n):
                source, target = stack[top + i * n : top + i * n + n], front[places[i]]
                for j in range(n):
                    target[places[j]] += source[j]

        start = fronts.offset[k]
        inverse = factors[start : start + w * w].reshape(w, w)
        _copy(np.linalg.inv(front[:w, :w]), 0, 0, inverse, 1.0)
        if r > 0:
            lower = factors[start + w * w : start + m * w].reshape(r, w)
            upper = factors[start + m * w : start + m * w + w * r].reshape(w, r)
            right, below = spare[: w * r].reshape(w, r), spare[w * r : 2 * w * r].reshape(r, w)
            _copy(front, 0, w, right, -1.0)
            np.dot(inverse, right, upper)
            _copy(front, w, 0, below, -1.0)
            np.dot(below, inverse, lower)
            update = stack[top : top + r * r].reshape(r, r)
            np.dot(below, upper, update)
            for i in range(r):
                source, target = front[w + i, w:], update[i]
                for j in range(r):
                    target[j] = source[j] - target[j]
            top += r * r
        waiting[depth] = k
        depth += 1


@njit(cache=True, nogil=True)
def _copy(source: Array, row: int, column: int, target: Array, sign: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = sign * source[row + i, column + j]


@njit(cache=True, nogil=True)
def solve(fronts: Fronts, factors: Array, x: Array, work: Array, transposed: bool) -> None:
    """Solve in place. ``work`` has as many columns as x, and rows for the largest front."""
    count, columns = len(fronts.parent), x.shape[1]
    for k in range(count):
        own = x[fronts.first[k] : fronts.first[k + 1]]
        rows = fronts.rows[fronts.row_start[k] : fronts.row_start[k + 1]]
        w, r, start = len(own), len(rows), fronts.offset[k]
        m = w + r
        if not transposed:
            np.dot(factors[start : start + m * w].reshape(m, w), own, work[:m])
            _copy(work, 0, 0, own, 1.0)
        elif r > 0:
            np.dot(factors[start + m * w : start + (m + r) * w].reshape(w, r).T, own, work[w:m])
        update = work[w:m]
        for i in range(r):
            row = rows[i]
            for j in range(columns):
                x[row, j] += update[i, j]
    for k in range(count - 1, -1, -1):
        own = x[fronts.first[k] : fronts.first[k + 1]]
        rows = fronts.rows[fronts.row_start[k] : fronts.row_start[k + 1]]
        w, r, start = len(own), len(rows), fronts.offset[k]
        m = w + r
        later = work[w:m]
        for i in range(r):
            row = rows[i]
            for j in range(columns):
                later[i, j] = x[row, j]
        if transposed:
            _copy(own, 0, 0, work[:w], 1.0)
            np.dot(factors[start : start + m * w].reshape(m, w).T, work[:m], own)
        elif r > 0:
            np.dot(factors[start + m * w : start + (m + r) * w].reshape(w, r), later, work[:w])
            for i in range(w):
                for j in range(columns):
                    own[i, j] += work[i, j]


@njit(cache=True, nogil=True)
def gather(block: Array, order: Array, scale: Array, out: Array, conjugate: bool) -> None:
    """``out = (scale * block)[order]``, conjugated on request, in one pass."""
    for i in range(len(order)):
        row = order[i]
        for j in range(block.shape[1]):
            value = scale[row] * block[row, j]
            out[i, j] = np.conj(value) if conjugate else value
