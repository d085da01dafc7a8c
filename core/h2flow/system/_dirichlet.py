"""The rows by which a finite-element code says that an unknown is zero.

| Kind     | The row of A           | The row of E | Meanings                              |
|----------|------------------------|--------------|---------------------------------------|
| massless | a diagonal entry alone | zero         | one                                   |
| penalty  | a huge diagonal entry  | anything     | one, if the row is part of a mesh     |
| identity | a diagonal entry alone | not zero     | two: a filter or a lag looks the same |

Their columns may be cleared or not. What has two meanings is found only to ask the user, whose
answer is ``dirichlet``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.system._blocks import dense
from h2flow.system._given import Given, row_indices, without_entries

#: How many times larger than all ordinary entries a penalty is. The first holds on a mesh, for a
#: row that would add a false growing or slow mode. The second holds on a mesh for a fast decaying
#: one, whose removal changes the results by less than keeping it would cost in rounding. Elsewhere
#: it may be a stiff state, and the third asks that double precision can hardly resolve the rest.
HARMFUL_GAP, MESH_GAP, CERTAIN_GAP = 1e6, 1e8, 1e13
SAME = 1e-5  # Entries that differ by less than this share were equal before a file rounded them.
TAIL = 1e-8  # Below this share of its peak, a signal's shape (a Gaussian, say) has ended.
PRESSURE_DIAGONAL = 1e-3  # A massless row is a constraint if its diagonal is below this share.
#: With fewer coupled states, E is a textbook's and not a mesh's: if it couples them, and if not.
MIN_CONSISTENT, MIN_LUMPED = 3, 5
COMMON = 0.25  # A kind of row that makes up this share of a system is nothing exceptional in it.
MAX_SHAPES = 100  # A sparse Bd or Cz with more signals describes a field, and is not made dense.
SHOWN = 3  # A message lists this many kinds of row, and this many rows of each.


@frozen(eq=False)
class Boundary:
    """Masks of the unknowns, of which no two overlap.

    Attributes:
        kinds: The Dirichlet rows, by the word for their kind.
        doubtful: Rows that may be Dirichlet rows or states, if the user has not said which.
    """

    kinds: dict[str, Array]
    doubtful: Array

    @property
    def rows(self) -> Array:
        return np.asarray(np.logical_or.reduce(list(self.kinds.values())))


@frozen(eq=False)
class _Rows:
    """A matrix by its diagonal, and by the magnitudes of its other entries."""

    diagonal: Array
    others: Sparse

    @classmethod
    def of(cls, matrix: Sparse) -> _Rows:
        is_diagonal = row_indices(matrix) == matrix.indices
        return cls(matrix.diagonal(), without_entries(abs(matrix), is_diagonal))

    def across(self, among: Array | None = None) -> Array:
        """Each row's sum without the diagonal, over all columns or the marked ones."""
        return self.others.sum(axis=1) if among is None else self.others @ among.astype(float)

    def down(self, among: Array | None = None) -> Array:
        """The same for each column."""
        return self.others.sum(axis=0) if among is None else among.astype(float) @ self.others


def as_statement(dirichlet: Any, given: Given) -> Array | bool | None:
    """The key ``dirichlet``, checked, with any list of rows as a mask of all unknowns."""
    if dirichlet is None or isinstance(dirichlet, bool | np.bool_):
        return None if dirichlet is None else bool(dirichlet)
    n, rows = given.states, np.ravel(dense(dirichlet))
    mask = np.zeros(given.A.shape[0], bool)
    is_mask = rows.dtype.kind in "biuf" and len(rows) == n and np.isin(rows, (0, 1)).all()
    is_list = rows.dtype.kind in "iu" and np.ndim(dirichlet) > 0  # A lone 0 may mean false.
    if is_mask and (n > 2 or rows.dtype.kind == "b"):
        mask[:n] = rows
    elif not rows.size or (is_list and rows.min() >= 0 and rows.max() < n):
        mask[rows.astype(int)] = True
    else:
        raise InputError.about(
            "dirichlet",
            f"must be true, false, a list of rows from 0 to {n - 1}, or a mask with "
            f"{n} entries of 0 or 1.",
        )
    return mask


@np.errstate(over="ignore")  # The ratios are only compared, so an infinite one will do.
def boundary_of(given: Given, stated: Array | bool | None) -> Boundary:
    """The Dirichlet rows. ``stated`` is what the user says of those that have two meanings."""
    A, E = _Rows.of(given.A), _Rows.of(given.E)
    is_massless = (E.diagonal == 0) & (E.across() == 0)
    is_unweighed = (E.diagonal == 0) & (E.down() == 0)
    is_weak = abs(A.diagonal) <= PRESSURE_DIAGONAL * A.across()
    field = ~(is_massless & is_unweighed & is_weak)
    # Codes that assemble by blocks leave the pressure's gradient in a Dirichlet row.
    is_lone = field & (A.diagonal != 0) & (A.across(field) == 0)
    is_bare = A.across(np.arange(len(field)) < given.states) == 0

    massless = is_lone & is_massless & (is_bare | ~is_unweighed)
    interior = field & ~is_lone & ~is_massless
    is_identity = (E.diagonal[: given.states] == 1).all() and not E.others.nnz
    is_mesh = not is_identity and _is_mesh(E, interior, is_lone)
    huge, penalty = _penalty_rows(given, A, E, field & ~massless, is_massless | is_mesh)
    if is_identity:
        # There is no boundary. But a state that decays at once is zero under either reading.
        penalty &= ~_grows(A, E) & ~_is_amplified(given, huge)
    lone = is_lone & ~is_massless & ~penalty
    unexplained = lone & ~_is_lag_or_filter(given, A, E, lone)
    doubtful = huge & ~penalty & (_grows(A, E) | (not is_identity))
    if is_mesh:
        doubtful |= unexplained & ~_is_like_the_rest(A, E, lone, interior)

    named = np.zeros_like(lone)
    if stated is True:
        named = doubtful if doubtful.any() else unexplained | huge
        _check_alike(A, E, named & ~huge)
        named = named | massless
    elif isinstance(stated, np.ndarray):
        named = stated
        if (strange := named & ~(is_lone | huge)).any():
            raise InputError.about(
                "dirichlet",
                f"names rows of A that are no Dirichlet rows ({_where(strange)}): they "
                "hold neither a diagonal entry alone nor a penalty.",
            )
    _check_at_rest(given, massless & ~named, named & ~penalty)
    kinds = {
        "penalty": penalty | (named & huge),
        "identity": named & ~huge & ~massless,
        "massless": massless,
    }
    return Boundary(kinds, doubtful & (stated is None))


def doubt_of(given: Given, rows: Array) -> InputError:
    """The refusal of rows with two meanings. It groups them by entry, so that a mix shows."""
    groups: dict[str, list[int]] = {}
    where = np.flatnonzero(rows)
    for row, a, e in zip(where, given.A.diagonal()[rows], given.E.diagonal()[rows], strict=True):
        groups.setdefault(f"{a:.3g} in A and {e:.3g} in E", []).append(int(row))
    by_size = sorted(groups.items(), key=lambda group: len(group[1]))
    shown = by_size if len(groups) <= SHOWN else [*by_size[: SHOWN - 1], by_size[-1]]
    listed = "; ".join(f"{entries} at {_listed(members)}" for entries, members in shown)
    others = f"; and {len(groups) - SHOWN:,} other kinds" * (len(groups) > SHOWN)
    return InputError.about(
        "A",
        f"has rows that may be Dirichlet boundary rows, or states such as filters and lags: "
        f"{listed}{others} (counting from 0). If all are boundary conditions, set "
        "dirichlet = true. If all are states, set dirichlet = false. If only some are boundary "
        f'conditions, list those, as in dirichlet = [{where[0]}], or give a mask, "FILE:NAME".',
    )


def _is_mesh(E: _Rows, interior: Array, is_lone: Array) -> bool:
    """Whether E may be a mass matrix, consistent or lumped."""
    count = interior.sum()
    is_consistent = (E.across(interior)[interior] > 0).sum() >= max(MIN_CONSISTENT, count / 2)
    return bool(is_consistent or count >= max(MIN_LUMPED, COMMON * (count + is_lone.sum())))


def _penalty_rows(
    given: Given, A: _Rows, E: _Rows, field: Array, in_mesh: Array
) -> tuple[Array, Array]:
    """The rows that may hold a penalty, and those among them that can be nothing else."""
    size, coupling = abs(A.diagonal), np.maximum(A.across(field), A.down(field))
    dominant = field & (size > HARMFUL_GAP * coupling)
    ordinary = field & ~dominant
    level = (size + A.across(ordinary))[ordinary].max(initial=0)
    if not (level and dominant.any()):
        return np.zeros_like(field), np.zeros_like(field)
    is_coupled = A.across(field) > 0
    base = np.full_like(size, _below_gap(size[dominant], level))
    base[is_coupled] = _below_gap(size[dominant & is_coupled], level)
    is_meshed = in_mesh & (is_coupled | (E.across() > 0))
    is_heavy = abs(E.diagonal) > HARMFUL_GAP * abs(E.diagonal[ordinary]).max()
    is_harmful = is_heavy | _grows(A, E)
    needed = np.where(is_meshed, np.where(is_harmful, HARMFUL_GAP, MESH_GAP), CERTAIN_GAP)
    # A state in other units has a huge diagonal too. But its other entries, in A and in the
    # signals, have then grown by the root of that factor, while a penalty leaves them as they were.
    room = np.sqrt(size / base / needed)
    echo = _echo(A, field, level)
    huge = dominant & (room >= 1) & (coupling <= room * base) & (echo * HARMFUL_GAP <= 10)

    # A node acts on its neighbours and they on it. A filter or a lag is coupled one way only.
    is_node = (is_coupled | (E.across() > 0)) & ((A.down(field) > 0) | (E.down() > 0))
    masses = abs(E.diagonal[ordinary])
    rate = np.median(size[ordinary][masses > 0] / masses[masses > 0]) if masses.any() else 0
    is_instant = (size >= HARMFUL_GAP * rate * abs(E.diagonal)) & ~_grows(A, E)
    certain = is_node & ((E.across() > 0) | is_instant | (echo * CERTAIN_GAP <= 10))

    candidates = huge.copy()
    for name, shapes in _signals(given) if huge.any() else ():
        usual = abs(shapes[~candidates]).max(axis=0)
        usual[usual == 0] = level if name in ("B", "Bd") else 1
        touched = candidates & (abs(shapes) > room[:, None] * usual).any(axis=1)
        if (hopeless := touched & certain & is_meshed & (size >= CERTAIN_GAP * base)).any():
            raise _driven(name, hopeless)
        huge &= ~touched
    return huge, huge & certain


def _echo(A: _Rows, field: Array, level: float) -> Array:
    """The sum of ``|A_ij A_ji / (A_ii A_jj)|`` over j: a coupling that is free of units."""
    size = np.where(A.diagonal == 0, level, abs(A.diagonal))
    shares = sparse.diags_array(field / size) @ A.others
    return np.asarray(shares.multiply(shares.T).sum(axis=1))


def _below_gap(sizes: Array, level: float) -> float:
    """The largest size that can be reached from ``level`` without a leap to a penalty."""
    ladder = np.append(level, np.sort(sizes[sizes > level]))
    leaps = np.flatnonzero(ladder[1:] >= HARMFUL_GAP * ladder[:-1])
    return float(ladder[leaps[0] if leaps.size else -1])


def _grows(A: _Rows, E: _Rows) -> Array:
    return np.asarray((np.sign(A.diagonal) * np.sign(E.diagonal).conj()).real > 0)


def _is_amplified(given: Given, rows: Array) -> Array:
    """Which of the marked rows have far more disturbance, or far more weight, than all others."""
    found = np.zeros_like(rows)
    for weight in (abs(m.diagonal()) for m in (given.W, given.Q) if m is not None):
        found |= weight > HARMFUL_GAP * weight[~rows].max(initial=0)
    return found & rows


def _is_lag_or_filter(given: Given, A: _Rows, E: _Rows, lone: Array) -> Array:
    """The lone rows that decay, and have an input or a disturbance to themselves."""
    has_input = _has_own(given.B, lone) | _equal(abs(given.B), abs(A.diagonal)[:, None]).any(axis=1)
    # A moving boundary's rows, if only they were overwritten, are a lag with a rate of 1.
    is_overwritten = _equal(-A.diagonal, E.diagonal) & ((E.down() > 0) | (not E.others.nnz))
    is_lag = has_input & (A.down() > 0) & ~is_overwritten
    is_filter = _has_own(dict(_signals(given)).get("Bd", given.B[:, :0]), lone)
    return (is_lag | is_filter) & ~_grows(A, E) & (E.across() == 0)


def _is_like_the_rest(A: _Rows, E: _Rows, lone: Array, interior: Array) -> Array:
    """The lone rows that have the mass of a uniform grid's cells, and a rate of their own."""
    masses = np.where(E.across() == 0, abs(E.diagonal), 0)
    usual = np.median(masses[interior])
    is_uniform = usual > 0 and _equal(masses[interior], usual).all()
    is_written = _equal(abs(A.diagonal), 1) | _repeated(A.diagonal, lone)
    return _equal(masses, usual) & ~is_written & is_uniform


def _check_alike(A: _Rows, E: _Rows, rows: Array) -> None:
    """Refuse to take a filter for a wall, if it was appended to a case that says "all are"."""
    if not rows.any():
        return
    a, e = (np.sort(m.diagonal[rows])[rows.sum() // 2] for m in (A, E))
    is_usual = rows & _equal(A.diagonal, a) & _equal(E.diagonal, e)
    only_drives = (A.down() > 0) & (E.down() == 0) & (E.across() == 0) & ~_grows(A, E)
    if 2 * is_usual.sum() > rows.sum() and (odd := rows & ~is_usual & only_drives).any():
        raise InputError.about(
            "dirichlet",
            f"= true would also take out rows that differ from the others, and drive the "
            f"rest as filters do ({_where(odd)}). List the boundary rows instead, as in "
            f'dirichlet = [{is_usual.argmax()}], or give a mask, "FILE:NAME".',
        )


def _check_at_rest(given: Given, massless: Array, named: Array) -> None:
    """Refuse boundary control. The tail of a force is dropped only where the user names a wall."""
    if (driven := massless & _touched(given.B)).any():
        raise _driven("B", driven, " or set dirichlet = true")
    sizes = abs(given.B)
    if (driven := named & ((sizes == sizes.max(axis=0)) & (sizes > 0)).any(axis=1)).any():
        raise _driven("B", driven)
    if (driven := _has_own(dict(_signals(given)).get("Bd", given.B[:, :0]), massless)).any():
        raise _driven("Bd", driven, " or set dirichlet = true")


def _signals(given: Given) -> Iterator[tuple[str, Array]]:
    """B and C, and Bd and Cz if they hold a few shapes rather than the root of a field's weight."""
    yield from (("B", given.B), ("C", given.C))
    for name, factor in (("Bd", given.Bd), ("Cz", given.Cz)):
        if factor is not None and _is_narrow(factor):
            yield name, dense(factor)


def _is_narrow(factor: Array | Sparse) -> bool:
    rows, columns = factor.shape
    return bool(columns < COMMON * rows and (columns <= MAX_SHAPES or not sparse.issparse(factor)))


def _has_own(shapes: Array, rows: Array) -> Array:
    """Which of the marked rows have a signal that acts on no others."""
    return _touched(shapes[:, ~shapes[~rows].any(axis=0)])


def _touched(shapes: Array) -> Array:
    return np.any(abs(shapes) > TAIL * abs(shapes).max(axis=0), axis=1)


def _equal(values: Array, reference: Array | float) -> Array:
    return np.asarray(abs(values - reference) <= SAME * np.abs(reference))


def _repeated(values: Array, among: Array) -> Array:
    """Which of the marked values occur more than once among them."""
    order = np.flatnonzero(among)[np.argsort(values[among])]
    same = _equal(values[order[1:]], values[order[:-1]])
    repeated = np.zeros_like(among)
    repeated[order[1:][same]] = repeated[order[:-1][same]] = True
    return repeated


def _where(rows: Array) -> str:
    count = int(rows.sum())
    more = f" and {count - 1:,} more" * (count > 1)
    return f"row {rows.argmax()}{more}, counting from 0"


def _listed(rows: list[int]) -> str:
    more = f" and {len(rows) - SHOWN:,} more" * (len(rows) > SHOWN)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:SHOWN]))}{more}"


def _driven(name: str, rows: Array, otherwise: str = "") -> InputError:
    if name in ("C", "Cz"):
        return InputError.about(
            name,
            f"carries the penalty of Dirichlet rows ({_where(rows)}). Assemble it without "
            "the boundary condition.",
        )
    return InputError.about(
        name,
        f"drives Dirichlet rows ({_where(rows)}). If the boundary is at rest, make {name} "
        f"zero there{otherwise}. To move it, give each such row a lag: 1 alone in E, -b alone in "
        f"A, and b times the boundary's value in {name}, for a bandwidth b.",
    )
