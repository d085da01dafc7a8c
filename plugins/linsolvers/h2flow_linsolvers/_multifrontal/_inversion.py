"""Inverts a dense matrix whose columns are divided among MPI ranks.

It is Gauss-Jordan elimination in blocks, with partial pivoting. Unlike LU, each step updates all
columns, so ranks that hold consecutive ones have equal work, and nearly all of it is one product.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from h2flow.interfaces import Array
from h2flow.runtime import Ranks

PANEL = 96  # Columns in a step: enough for a fast product, and few, since one rank prepares them.


def ends_of_slices(width: int, group: Ranks) -> list[int]:
    return [width * rank // group.size for rank in range(group.size + 1)]


def invert_columns(own: Array, group: Ranks) -> Array:
    """Overwrite this rank's columns by as many of the inverse, and return which those are.

    ``own`` must be in C order. If the matrix is singular, all ranks raise ``LinAlgError``.
    """
    width, gemm = len(own), get_blas_funcs("gemm", (own,))
    ends, order = ends_of_slices(width, group), np.arange(width)
    for rank, (first, end) in enumerate(pairwise(ends)):
        for start in range(first, end, PANEL):
            step = slice(start, min(start + PANEL, end))
            local = slice(step.start - first, step.stop - first)
            rows = np.empty(width, np.int64)
            panel = np.empty((width, step.stop - start), own.dtype)
            if rank == group.rank:
                rows[:], panel[:] = _eliminator(own[:, local], step)
            group.comm.Bcast(rows, rank)
            if rows[0] < 0:
                raise np.linalg.LinAlgError
            group.comm.Bcast(panel, rank)
            moved = np.flatnonzero(rows != np.arange(width))
            own[moved], order[moved] = own[rows[moved]], order[rows[moved]]
            pivot_rows = own[step].copy()
            own[step] = 0
            if own.size:
                gemm(1.0, pivot_rows.T, panel.T, 1.0, own.T, overwrite_c=True)
            if rank == group.rank:
                own[:, local] = panel
    return order[ends[group.rank] : ends[group.rank + 1]]


def _eliminator(columns: Array, step: slice) -> tuple[Array, Array]:
    """The rows' new order, or -1 if a pivot is zero, and the matrix that eliminates the columns."""
    getrf, getri = get_lapack_funcs(("getrf", "getri"), (columns,))
    lu, swaps, status = getrf(columns[step.start :])
    rows, count = np.arange(len(columns)), columns.shape[1]
    if status:
        return np.full_like(rows, -1), columns
    for row, other in enumerate((step.start + swaps).tolist(), step.start):
        rows[row], rows[other] = rows[other], rows[row]
    inverse = getri(lu[:count], np.arange(count, dtype=swaps.dtype))[0]
    panel = columns[rows] @ -inverse
    panel[step] = inverse
    return rows, panel
