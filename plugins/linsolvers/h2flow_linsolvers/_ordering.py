"""An order of elimination, and scaling, for saddle-point matrices."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import spilu

from h2flow.interfaces import Array, Sparse
from h2flow_linsolvers._scaled import require_room
from h2flow_linsolvers._superlu import checked_reservation

#: A pressure's pivot is zero until some of its velocities are eliminated, so it waits for this
#: share of its coupling to them. Waiting longer gives a safer pivot, but more fill.
PRESSURE_SHARE = 0.3
#: Scaling is repeated until no row or column sums to more than this, or for this many sweeps.
MAX_SUM, MAX_SWEEPS = 1e3, 20
METIS_BYTES = 64  # METIS's work space, for each entry of the graph.
#: Minimum degree takes quadratic time on an unknown that touches most others, such as a mean's
#: multiplier. One with more than this many times sqrt(N) neighbours goes last, as in AMD.
CROWDED = 10


def adjacency(matrix: Sparse) -> Sparse:
    """The graph of the stored entries, made symmetric, without the diagonal."""
    stored = sparse.csr_array(
        (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape
    )
    upper = sparse.triu(stored + stored.T, k=1, format="csr")
    return sparse.csr_array(upper + upper.T)


def nested_dissection(graph: Sparse) -> Array | None:
    """Each unknown's position by METIS, or None if pymetis is not installed."""
    require_room(METIS_BYTES * graph.nnz)
    try:
        from pymetis import CSRAdjacency, nested_dissection
    except ImportError:
        return None
    while True:
        blocked = _blocked_signals()
        try:
            with _sigterm_deferred():
                return np.asarray(nested_dissection(CSRAdjacency(graph.indptr, graph.indices))[1])
        except RuntimeError as error:
            # METIS gives up by jumping out of a signal's handler, which leaves that signal blocked.
            if not (caught := _blocked_signals() - blocked):
                raise
            signal.pthread_sigmask(signal.SIG_UNBLOCK, caught)
            if signal.SIGTERM not in caught:
                raise MemoryError("METIS could not allocate its work space.") from error
        signal.raise_signal(signal.SIGTERM)  # It was meant for the program, which may go on.


@contextmanager
def _sigterm_deferred() -> Iterator[None]:
    """METIS's jump out of its handler can interrupt an allocation, and the process may then hang.

    Only a process with one thread can make the signal wait: another would take it, and crash.
    """
    is_alone = os.name == "posix" and psutil.Process().num_threads() == 1
    if not is_alone or signal.SIGTERM in signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM}):
        yield
        return
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})


def _blocked_signals() -> set[int]:
    return set(signal.pthread_sigmask(signal.SIG_BLOCK, ())) if os.name == "posix" else set()


def minimum_degree(graph: Sparse) -> Array:
    """Each unknown's position by SuperLU's multiple minimum degree.

    SciPy gives that order only with factors, so this asks for incomplete ones that keep nothing.
    """
    size = graph.shape[0]
    kept = np.flatnonzero(np.diff(graph.indptr) <= CROWDED * np.sqrt(size))
    position = size + np.arange(size)
    if kept.size:
        rest = graph[kept][:, kept].astype(float)
        dominant = sparse.csc_array(sparse.diags_array(np.diff(rest.indptr) + 1.0) - rest)
        checked_reservation(dominant, fill=2)  # One for the factors, and one for the ordering.
        position[kept] = spilu(
            dominant,
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).perm_c
    return np.argsort(np.argsort(position))


def elimination_order(matrix: Sparse, graph: Sparse) -> Array:
    """The unknowns in an order of elimination that has little fill and needs no pivoting."""
    size = matrix.shape[0]
    if not graph.nnz:
        return np.arange(size)
    dissected = nested_dissection(graph)
    position = (minimum_degree(graph) if dissected is None else dissected).astype(float)
    pressures = np.flatnonzero(matrix.diagonal() == 0)
    if pressures.size:
        coupling = sparse.coo_array(matrix[pressures])
        weights = np.abs(coupling.data * equilibrate(matrix)[1][coupling.col]) ** 2
        order = np.lexsort((position[coupling.col], coupling.row))
        rows, columns, weights = coupling.row[order], coupling.col[order], weights[order]
        totals = np.bincount(rows, weights, pressures.size)
        shares = weights / np.where(totals > 0, totals, 1)[rows]
        before = np.concatenate([[0], np.cumsum(np.bincount(rows, shares, pressures.size))])
        enough = np.cumsum(shares) - before[rows] >= PRESSURE_SHARE
        ready = np.full(pressures.size, float(size))
        np.minimum.at(ready, rows[enough], position[columns[enough]] + 0.5)
        position[pressures] = np.maximum(position[pressures], ready)
    return np.argsort(position, kind="stable")


def equilibrate(matrix: Sparse) -> tuple[Array, Array]:
    """Row and column scales that bring the pivots near one.

    A velocity is scaled by its diagonal and a pressure by that of the Schur complement.
    Without this, a large shift forces pivots off the diagonal, and several times the fill.
    """
    magnitude = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    diagonal = magnitude.diagonal()
    has_pivot = diagonal > 0
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=has_pivot)
    scales = []
    for oriented in (magnitude, magnitude.T):
        coupling = oriented @ scale
        border = np.divide(1, coupling, out=np.ones_like(coupling), where=coupling > 0)
        scales.append(np.where(has_pivot, scale, border))
    rows, columns = scales
    # A diagonal that is small by accident, or states in wild units, leave some rows far larger.
    for _ in range(MAX_SWEEPS):
        row_sums, column_sums = rows * (magnitude @ columns), columns * (magnitude.T @ rows)
        if max(row_sums.max(), column_sums.max()) < MAX_SUM:
            break
        rows = rows / np.sqrt(np.where(row_sums > 0, row_sums, 1))
        columns = columns / np.sqrt(np.where(column_sums > 0, column_sums, 1))
    return rows, columns
