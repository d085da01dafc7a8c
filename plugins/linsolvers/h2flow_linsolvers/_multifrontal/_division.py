"""Divides the tree of fronts among MPI ranks: whole subtrees below, and slices of fronts above."""

import numpy as np

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._pieces import described
from h2flow_linsolvers._multifrontal._symbolic import Fronts

#: An upper front costs this many times its share of the work, since the ranks must wait and add up.
UPPER_COST = 1.3
CUTS_PER_RANK = 12  # So many upper fronts are tried. Well before that, the loads are even.


class Division:
    """One rank's part of the tree. All ranks compute the same cut.

    Attributes:
        upper: The fronts of which every rank holds a slice, children first.
        roots: The roots of all ranks' subtrees, each of which is one of ``pieces``.
        chosen: Which of the pieces are this rank's.
        fronts: The tree, with room for the panels of those pieces alone.
    """

    def __init__(self, fronts: Fronts, rank: int, ranks: int) -> None:
        self.upper, self.roots, holders = _cut(fronts, ranks)
        count = len(fronts.parent)
        numbers = dict.fromkeys(self.upper.tolist(), len(self.roots))
        numbers |= {root: piece for piece, root in enumerate(self.roots.tolist())}
        piece_of = [0] * count
        for front, above in reversed(list(enumerate(fronts.parent.tolist()))):
            piece_of[front] = numbers.get(front, piece_of[above])
        owner = np.array(piece_of)
        self.pieces = described(fronts, np.append(self.roots, count - 1), owner)
        self.chosen = np.flatnonzero(holders == rank)

        is_own = np.append(holders, -1)[owner] == rank
        talls, wides = (np.diff(start) * is_own for start in (fronts.tall_start, fronts.wide_start))
        self.fronts = fronts._replace(
            tall_start=np.cumsum(np.append(0, talls)),
            wide_start=np.cumsum(np.append(talls.sum(), wides)),
        )


def _cut(fronts: Fronts, ranks: int) -> tuple[Array, Array, Array]:
    """The upper fronts, the subtrees' roots and the rank of each, for the shortest time.

    The largest subtree is split again and again. A solve's time goes with the entries, and a
    factorisation's with the operations, so both are balanced.
    """
    w, r = np.diff(fronts.first).astype(float), np.diff(fronts.row_start)
    own = np.column_stack([w * (w + 2 * r), w * (w + r) ** 2])
    own /= own.sum(axis=0)
    below, parent, last = own.copy(), fronts.parent, len(own) - 1
    for front in np.flatnonzero(parent >= 0):
        below[parent[front]] += below[front]
    upper, roots = [last], np.flatnonzero((parent == last) | (parent < 0))[:-1]
    best = np.inf, np.array(upper), roots, 0 * roots
    for _ in range(CUTS_PER_RANK * ranks):
        roots = roots[np.argsort(-below[roots].sum(axis=1), kind="stable")]
        loads, holders = np.zeros((ranks, 2)), np.zeros_like(roots)
        for index, root in enumerate(roots):
            holders[index] = np.argmin(loads.sum(axis=1))
            loads[holders[index]] += below[root]
        time = loads.max(axis=0).sum() + UPPER_COST * own[upper].sum() / ranks
        if time < best[0]:
            order = np.argsort(roots)
            best = time, np.sort(upper), roots[order], holders[order]
        if not roots.size:
            break
        upper.append(int(roots[0]))
        roots = np.append(roots[1:], np.flatnonzero(parent == roots[0]))
    return best[1:]
