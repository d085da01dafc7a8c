"""Cuts the tree of fronts into pieces that several cores can work on at once.

The cut depends on the pattern alone, and one core works through the same pieces. So results do not
depend on how many cores were idle, not even in their rounding.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._symbolic import Fronts

#: Each wave takes what is left of the subtrees that hold at most this share of the factors.
SHARES = (0.13, 0.55)
#: A piece has at least this share of the factors' entries, and this many. Less is not worth a core.
LEAST_SHARE, LEAST_ENTRIES = 0.01, 100_000


class Pieces(NamedTuple):
    """Connected parts of the tree, each of which touches the parts above it only by its root.

    Piece p is the fronts ``members[start[p]:start[p + 1]]``, children first and the root last. The
    root k of a piece just below it stands among them as ``~k``.

    In a solve, a piece has copies of the rows that its root updates, after all true rows.

    Attributes:
        rows: ``Fronts.rows``, with each piece's copies in place of the rows outside it.
        originals: The row, in the numbering of the piece above, that each copy stands for.
        held: Where each root's update waits for the piece above, in a factorisation; else -1.
        largest: The number of rows of each piece's largest front.
        stack: The most numbers that each piece's own pending updates hold at one time.
    """

    members: Array
    start: Array
    rows: Array
    originals: Array
    held: Array
    largest: Array
    stack: Array


class Plan:
    """The pieces, in waves. Those of one wave are independent, and need only earlier waves.

    Attributes:
        upwards: All pieces, wave after wave. ``downwards`` is the reverse.
        held: How many numbers the roots' updates hold together.
        entries: How many of the factors' entries each piece holds.
    """

    def __init__(self, fronts: Fronts) -> None:
        widths, sizes = np.diff(fronts.first), np.diff(fronts.row_start)
        entries = widths * (widths + 2 * sizes)
        roots, owner = _cut(fronts.parent, entries)
        listed = np.concatenate([*roots, [len(owner) - 1]]).astype(int)
        ends = np.cumsum([0, *map(len, roots), 1])
        self.waves = [np.arange(a, b) for a, b in pairwise(ends) if b > a]
        self.upwards = np.arange(ends[-1])
        self.downwards = self.upwards[::-1].copy()
        self.held = int(np.sum(sizes[listed] ** 2))
        self.pieces = described(fronts, listed, owner)
        self.entries = np.bincount(owner, entries)
        self._dealt: dict[tuple[int, int], list[Array]] = {}

    def dealt(self, wave: int, shares: int) -> list[Array]:
        """A wave's pieces in shares of about equal size."""
        if (wave, shares) not in self._dealt:
            hands: list[list[int]] = [[] for _ in range(shares)]
            for piece in sorted(self.waves[wave], key=lambda piece: -self.entries[piece]):
                min(hands, key=lambda hand: self.entries[hand].sum()).append(piece)
            self._dealt[wave, shares] = [np.array(sorted(hand), int) for hand in hands]
        return self._dealt[wave, shares]


def _cut(parent: Array, entries: Array) -> tuple[list[list[int]], Array]:
    """The roots of each wave but the last, and each front's piece."""
    above, total, count = parent.tolist(), int(entries.sum()), len(parent)
    below = [*entries.tolist(), 0]
    for front in range(count):
        below[above[front]] += below[front]
    below[-1] = total  # What lies above the tree's roots.
    least = max(LEAST_SHARE * total, LEAST_ENTRIES)
    waves: list[list[int]] = [[] for _ in SHARES]
    left = [*entries.tolist(), 0]
    for front in range(count - 1):
        fits = (below[front] <= share * total < below[above[front]] for share in SHARES)
        wave = next((wave for wave, is_root in zip(waves, fits, strict=True) if is_root), None)
        if wave is not None and left[front] >= least:
            wave.append(front)
        else:
            left[above[front]] += left[front]
    numbers = {root: piece for piece, root in enumerate(root for wave in waves for root in wave)}
    owner = [len(numbers)] * (count + 1)
    for front in reversed(range(count)):
        owner[front] = numbers.get(front, owner[above[front]])
    return waves, np.array(owner[:-1])


def described(fronts: Fronts, roots: Array, owner: Array) -> Pieces:
    widths, sizes, parent = np.diff(fronts.first), np.diff(fronts.row_start), fronts.parent
    size, count = fronts.first[-1], len(roots)
    outer = [fronts.rows[fronts.row_start[root] : fronts.row_start[root + 1]] for root in roots]
    pieces = np.repeat(np.arange(count), sizes[roots])
    copies = pieces * size + np.concatenate(outer)

    def renumbered(rows: Array, piece: Array) -> Array:
        is_outside = rows >= fronts.first[roots + 1][piece]
        copy = size + np.searchsorted(copies, piece * size + rows)
        return np.where(is_outside, copy, rows).astype(np.uint32)

    joined = roots[parent[roots] >= 0]
    listed = np.concatenate([np.arange(len(owner)), joined])
    lists = np.concatenate([owner, owner[parent[joined]]])
    members = np.concatenate([np.arange(len(owner)), ~joined])[np.lexsort((listed, lists))]
    held = np.full(len(owner), -1)
    held[roots] = np.cumsum(sizes[roots] ** 2) - sizes[roots] ** 2
    pushed = np.where(held < 0, sizes**2, 0)
    change = pushed - np.bincount(parent[parent >= 0], pushed[parent >= 0], len(owner))
    return Pieces(
        members,
        np.concatenate([[0], np.cumsum(np.bincount(lists))]),
        renumbered(fronts.rows, np.repeat(owner, sizes)),
        renumbered(np.concatenate(outer), owner[parent[roots]][pieces]),
        held,
        np.array([(widths + sizes)[owner == piece].max() for piece in range(count)]),
        np.array([np.cumsum(change[owner == piece]).max() for piece in range(count)], int),
    )
