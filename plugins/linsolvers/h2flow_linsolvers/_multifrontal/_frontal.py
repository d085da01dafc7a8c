"""A compiled multifrontal LU, for matrices that need pivoting only within a front.

A front is a dense matrix ``[[F11, F12], [F21, F22]]`` on some unknowns that are eliminated together
and the later ones that they touch. It leaves two dense panels, the tall ``[D; -F21 D]`` and the
wide ``-D F12``, with ``D = F11^-1``. A solve in either direction then takes two matrix products for
each front, and no index is stored per entry. The caller checks the result.
"""

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._compiled import compiled, uncounted
from h2flow_linsolvers._multifrontal._lapack import Lapack, invert, multiply, place
from h2flow_linsolvers._multifrontal._pieces import Pieces
from h2flow_linsolvers._multifrontal._symbolic import Fronts


@compiled
def factorize(
    fronts: Fronts,
    pieces: Pieces,
    chosen: Array,
    values: Array,
    factors: Array,
    held: Array,
    work: Array,
    waiting: Array,
    lapack: Lapack,
    leave_last: bool,
) -> bool:
    """Fill the ``chosen`` pieces' part of ``factors``, and of the roots' updates in ``held``.

    ``work`` has room for a piece's largest front and its pending updates, and ``waiting`` for the
    numbers of all fronts. With ``leave_last``, the tree's last front is only assembled, at the
    start of ``work``. Returns False if a pivot is zero.
    """
    for piece in chosen:
        depth, top = 0, pieces.largest[piece] ** 2
        for member in range(pieces.start[piece], pieces.start[piece + 1]):
            k = pieces.members[member]
            if k >= 0:
                w = fronts.first[k + 1] - fronts.first[k]
                r = fronts.row_start[k + 1] - fronts.row_start[k]
                m = w + r
                for i in range(m * m):
                    work[i] = 0
                for i in range(fronts.entry_start[k], fronts.entry_start[k + 1]):
                    work[fronts.targets[i]] += values[fronts.entries[i]]
                while depth > 0 and fronts.parent[waiting[depth - 1]] == k:
                    depth -= 1
                    child = waiting[depth]
                    places = fronts.places[fronts.row_start[child] : fronts.row_start[child + 1]]
                    at = pieces.held[child]
                    top -= len(places) ** 2 if at < 0 else 0
                    _add(work[top:] if at < 0 else held[at:], places, work, m)
                if leave_last and k == len(fronts.parent) - 1:
                    return True
                tall = factors[fronts.tall_start[k] :]
                _copy(work, m, tall, w)
                if not invert(lapack, w, place(tall, 0)):
                    return False
                if r > 0:
                    at = pieces.held[k]
                    update = work[top:] if at < 0 else held[at:]
                    top += r * r if at < 0 else 0
                    _copy(work[w * m + w :], m, update, r)
                    inverse, upper = (place(tall, 0), w), (place(factors, fronts.wide_start[k]), r)
                    right, below = (place(work, w), m), (place(work, w * m), m)
                    multiply(lapack, (w, r, w), inverse, right, upper, False)
                    multiply(lapack, (r, w, w), below, inverse, (place(tall, w * w), w), False)
                    multiply(lapack, (r, r, w), below, upper, (place(update, 0), r), True)
            waiting[depth] = k if k >= 0 else ~k
            depth += 1
    return True


@compiled
def inverted(lapack: Lapack, size: int, matrix: Array) -> bool:
    """Invert a flat matrix in place, and in its own precision. False if a pivot is zero."""
    return invert(lapack, size, place(matrix, 0))


@compiled
def add_update(update: Array, places: Array, front: Array, stride: int) -> None:
    """Add a child's flat update to these places of a flat front."""
    _add(update, places, front, stride)


@uncounted
def _add(update: Array, places: Array, front: Array, stride: int) -> None:
    n = len(places)
    for i in range(n):
        source, target = update[i * n :], front[places[i] * stride :]
        for j in range(n):
            target[places[j]] += source[j]


@uncounted
def _copy(front: Array, stride: int, target: Array, n: int) -> None:
    """Copy the first n rows and columns."""
    for i in range(n):
        source, row = front[i * stride :], target[i * n :]
        for j in range(n):
            row[j] = source[j]
