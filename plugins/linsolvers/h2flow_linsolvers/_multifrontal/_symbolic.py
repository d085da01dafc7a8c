"""The structure of the factors, worked out once for all matrices of one pattern.

``analyze`` finds the tree of fronts, and a ``Schedule`` cuts it into subtrees that several cores
can work on at once. The cut depends on the pattern alone, and one core works through the same
subtrees. So results do not depend on how many cores were idle, not even in their rounding.
"""

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2flow.interfaces import Array, Sparse
from h2flow_linsolvers._multifrontal._compiled import compiled, require_room_to_compile

#: Merged fronts may store this many zeros and this share of their entries, for larger products.
FREE_ZEROS, ZERO_SHARE = 100, 0.03
#: Each level takes what is left of the branches that hold at most this share of the factors.
SHARES = (0.13, 0.55)
#: A subtree worth a core has at least this share of the factors' entries, and this many.
LEAST_SHARE, LEAST_ENTRIES = 0.01, 100_000


class Fronts(NamedTuple):
    """Groups of consecutive unknowns that are eliminated together, children before parents.

    Front k eliminates ``first[k]:first[k + 1]`` and updates the later unknowns
    ``rows[row_start[k]:row_start[k + 1]]``, which lie at ``places`` in its parent's front.
    Its two panels begin at ``tall_start[k]`` and ``wide_start[k]`` in one array, where each kind
    lies together because each half of a solve reads only one kind.

    Attributes:
        parent: The front that receives each front's update, or -1.
        unknowns: 0, 1, 2, ..., in the type of ``rows``.
        entry_start: Where each front's part of ``entries`` and ``targets`` begins.
        entries: The stored matrix entries that each front takes in.
        targets: Where in its front each of those entries goes.
        largest: The number of rows of the largest front.
    """

    first: Array
    row_start: Array
    rows: Array
    places: Array
    parent: Array
    tall_start: Array
    wide_start: Array
    unknowns: Array
    entry_start: Array
    entries: Array
    targets: Array
    largest: int


def analyze(pattern: Sparse, graph: Sparse, order: Array, last: int) -> tuple[Array, Fronts]:
    """The order, regrouped without more fill, and the fronts of the matrix in that order.

    The ``last`` unknowns of the order stay as they are, in a front of their own without panels.
    """
    permuted = graph[order][:, order]
    require_room_to_compile()
    parent, counts = _elimination_tree(*_structure(permuted))
    size, border = len(order), len(order) - last
    parent[border:-1], counts[border:] = np.arange(border + 1, size), np.arange(last)[::-1]
    regrouped, first, parent, sizes = _amalgamate(parent, counts, border)
    order = order[regrouped]
    widths = np.diff(first)
    row_start = np.concatenate([[0], np.cumsum(sizes)])
    talls = widths * (widths + sizes) * (first[:-1] < border)
    tall_start = np.concatenate([[0], np.cumsum(talls)])
    wide_start = tall_start[-1] + np.concatenate([[0], np.cumsum(widths * sizes)])
    indptr, indices = _structure(graph[order][:, order])
    rows = _update_rows(indptr, indices, first, parent, row_start)

    numbers = np.arange(len(widths))
    front_of = np.repeat(numbers, widths)
    owner = np.repeat(numbers, sizes)
    rows = np.sort(owner * size + rows) - owner * size
    keys = owner * size + rows

    def place(fronts: Array, unknowns: Array) -> Array:
        local = unknowns - first[fronts]
        later = np.flatnonzero(local >= widths[fronts])
        fronts = fronts[later]
        found = np.searchsorted(keys, fronts * size + unknowns[later])
        local[later] = found - row_start[fronts] + widths[fronts]
        return local

    position = np.argsort(order)
    stored = sparse.coo_array(pattern)
    row, column = position[stored.row], position[stored.col]
    taker = front_of[np.minimum(row, column)]
    entries = np.argsort(taker.astype(np.int32), kind="stable")
    taker, row, column = taker[entries], row[entries], column[entries]
    targets = place(taker, row) * (widths + sizes)[taker] + place(taker, column)
    entry_start = np.concatenate([[0], np.cumsum(np.bincount(taker, minlength=len(widths)))])
    return order, Fronts(
        first,
        row_start,
        rows.astype(np.uint32),
        place(parent[owner], rows).astype(np.uint32),
        parent,
        tall_start,
        wide_start,
        np.arange(size, dtype=np.uint32),
        entry_start,
        entries,
        targets,
        int((widths + sizes).max()),
    )


def _structure(graph: Sparse) -> tuple[Array, Array]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int64)


@compiled
def _elimination_tree(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Each column's parent, and its number of entries below the diagonal of the factor."""
    size = len(indptr) - 1
    parent, counts, visited = np.full(size, -1), np.full(size, 0), np.full(size, -1)
    for row in range(size):
        visited[row] = row
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while column < row and visited[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                counts[column] += 1
                visited[column] = row
                column = parent[column]
    return parent, counts


def _amalgamate(parent: Array, counts: Array, border: int) -> tuple[Array, Array, Array, Array]:
    """Merge columns into fronts, and list the fronts so that every subtree is contiguous."""
    top = _merge(parent, counts, border)
    heads = np.flatnonzero(top == np.arange(len(top)))
    number = np.full(len(top) + 1, -1)
    number[heads] = np.arange(len(heads))
    above = np.where(parent[heads] >= 0, number[top[parent[heads]]], -1)
    rank = _postorder(above)
    front_of = rank[number[top]]
    listed = np.argsort(rank)
    first = np.concatenate([[0], np.cumsum(np.bincount(front_of))])
    front_parent = np.where(above >= 0, rank[above], -1)[listed]
    return np.argsort(front_of, kind="stable"), first, front_parent, counts[heads][listed]


@compiled
def _merge(parent: Array, counts: Array, border: int) -> Array:
    """The last column of each column's front. A column joins its parent if few zeros result."""
    size = len(parent)
    top, width, zeros = np.full(size, 0), np.full(size, 1), np.full(size, 0)
    for column in range(size):
        top[column] = column
        above = parent[column]
        if above < 0 or column < border <= above:
            continue
        added = width[column] * (width[above] + counts[above] - counts[column])
        merged = width[column] + width[above]
        padding = zeros[column] + zeros[above] + added
        stored = merged * (merged + 2 * counts[above]) // 2
        if added == 0 or padding <= FREE_ZEROS + ZERO_SHARE * stored:
            top[column], width[above], zeros[above] = above, merged, padding
    for column in range(size - 1, -1, -1):
        top[column] = top[top[column]]
    return top


@compiled
def _postorder(parent: Array) -> Array:
    """Each node's rank. Parents come after their children in ``parent``."""
    count = len(parent)
    descendants, rank, free = np.full(count, 1), np.full(count, 0), np.full(count + 1, count)
    for node in range(count):
        if parent[node] >= 0:
            descendants[parent[node]] += descendants[node]
    for node in range(count - 1, -1, -1):
        above = parent[node] if parent[node] >= 0 else count
        rank[node] = free[node] = free[above] - 1
        free[above] -= descendants[node]
    return rank


@compiled
def _update_rows(
    indptr: Array, indices: Array, first: Array, parent: Array, row_start: Array
) -> Array:
    """The later unknowns that each front touches, itself or through a child; unsorted."""
    count = len(parent)
    rows, visited = np.full(row_start[-1], 0), np.full(len(indptr) - 1, -1)
    waiting, depth = np.full(count, 0), 0
    for front in range(count):
        end, filled = first[front + 1], row_start[front]
        sources = indices[indptr[first[front]] : indptr[end]]
        while True:
            for row in sources:
                if row >= end and visited[row] != front:
                    visited[row], rows[filled] = front, row
                    filled += 1
            if depth == 0 or parent[waiting[depth - 1]] != front:
                break
            depth -= 1
            sources = rows[row_start[waiting[depth]] : row_start[waiting[depth] + 1]]
        waiting[depth] = front
        depth += 1
    return rows


class Subtrees(NamedTuple):
    """Connected parts of the tree, each of which touches the parts above it only by its root.

    Subtree p is the fronts ``members[start[p]:start[p + 1]]``, children first and the root last.
    The root k of a subtree just below it stands among them as ``~k``.

    In a solve, a subtree has copies of the rows that its root updates, after all true rows.

    Attributes:
        rows: ``Fronts.rows``, with each subtree's copies in place of the rows outside it.
        originals: The row, in the numbering of the subtree above, that each copy stands for.
        held: Where each root's update waits for the subtree above, in a factorisation; else -1.
        largest: The number of rows of each subtree's largest front.
        stack: The most numbers that each subtree's own pending updates hold at one time.
    """

    members: Array
    start: Array
    rows: Array
    originals: Array
    held: Array
    largest: Array
    stack: Array


class Schedule:
    """The subtrees, in levels. Those of one level are independent, and need only earlier levels.

    Attributes:
        upwards: All subtrees, level after level. ``downwards`` is the reverse.
        held: How many numbers the roots' updates hold together.
        entries: How many of the factors' entries each subtree holds.
    """

    def __init__(self, fronts: Fronts) -> None:
        widths, sizes = np.diff(fronts.first), np.diff(fronts.row_start)
        entries = widths * (widths + 2 * sizes)
        roots, owner = _cut(fronts.parent, entries)
        listed = np.concatenate([*roots, [len(owner) - 1]]).astype(int)
        ends = np.cumsum([0, *map(len, roots), 1])
        self.levels = [np.arange(a, b) for a, b in pairwise(ends) if b > a]
        self.upwards = np.arange(ends[-1])
        self.downwards = self.upwards[::-1].copy()
        self.held = int(np.sum(sizes[listed] ** 2))
        self.subtrees = _subtrees(fronts, listed, owner)
        self.entries = np.bincount(owner, entries)
        self._assigned: dict[tuple[int, int], list[Array]] = {}

    def assigned(self, level: int, shares: int) -> list[Array]:
        """A level's subtrees in shares of about equal size."""
        if (level, shares) not in self._assigned:
            loads: list[list[int]] = [[] for _ in range(shares)]
            for subtree in sorted(self.levels[level], key=lambda subtree: -self.entries[subtree]):
                min(loads, key=lambda load: self.entries[load].sum()).append(subtree)
            self._assigned[level, shares] = [np.array(sorted(load), int) for load in loads]
        return self._assigned[level, shares]


def _cut(parent: Array, entries: Array) -> tuple[list[list[int]], Array]:
    """The roots of each level but the last, and each front's subtree."""
    above, total, count = parent.tolist(), int(entries.sum()), len(parent)
    below = [*entries.tolist(), 0]
    for front in range(count):
        below[above[front]] += below[front]
    below[-1] = total  # What lies above the tree's roots.
    least = max(LEAST_SHARE * total, LEAST_ENTRIES)
    levels: list[list[int]] = [[] for _ in SHARES]
    left = [*entries.tolist(), 0]
    for front in range(count - 1):
        fits = (below[front] <= share * total < below[above[front]] for share in SHARES)
        level = next((level for level, is_root in zip(levels, fits, strict=True) if is_root), None)
        if level is not None and left[front] >= least:
            level.append(front)
        else:
            left[above[front]] += left[front]
    numbers = {root: subtree for subtree, root in enumerate(chain(*levels))}
    owner = [len(numbers)] * (count + 1)
    for front in reversed(range(count)):
        owner[front] = numbers.get(front, owner[above[front]])
    return levels, np.array(owner[:-1])


def _subtrees(fronts: Fronts, roots: Array, owner: Array) -> Subtrees:
    """The subtrees with these roots. ``owner`` gives the subtree of each front."""
    widths, sizes, parent = np.diff(fronts.first), np.diff(fronts.row_start), fronts.parent
    size, count = fronts.first[-1], len(roots)
    outer = [fronts.rows[fronts.row_start[root] : fronts.row_start[root + 1]] for root in roots]
    holder = np.repeat(np.arange(count), sizes[roots])
    copies = holder * size + np.concatenate(outer)

    def renumbered(rows: Array, subtree: Array) -> Array:
        is_outside = rows >= fronts.first[roots + 1][subtree]
        copy = size + np.searchsorted(copies, subtree * size + rows)
        return np.where(is_outside, copy, rows).astype(np.uint32)

    joined = roots[parent[roots] >= 0]
    listed = np.concatenate([np.arange(len(owner)), joined])
    lists = np.concatenate([owner, owner[parent[joined]]])
    members = np.concatenate([np.arange(len(owner)), ~joined])[np.lexsort((listed, lists))]
    held = np.full(len(owner), -1)
    held[roots] = np.cumsum(sizes[roots] ** 2) - sizes[roots] ** 2
    pushed = np.where(held < 0, sizes**2, 0)
    change = pushed - np.bincount(parent[parent >= 0], pushed[parent >= 0], len(owner))
    return Subtrees(
        members,
        np.concatenate([[0], np.cumsum(np.bincount(lists))]),
        renumbered(fronts.rows, np.repeat(owner, sizes)),
        renumbered(np.concatenate(outer), owner[parent[roots]][holder]),
        held,
        np.array([(widths + sizes)[owner == subtree].max() for subtree in range(count)]),
        np.array([np.cumsum(change[owner == subtree]).max() for subtree in range(count)], int),
    )
