"""The matrix pencil ``A - sE``: its pattern, its constraint, and its diagonal scaling.

The scaling makes norms and pivots independent of the units of the unknowns.
"""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from h2flow._runtime import Array, Sparse
from h2flow.linalg._shifted import scalar
from h2flow.system import System, Weight, constraint_masks, held_mask, is_hermitian

UNIT_SPREAD = 1e3  # If balancing asks for units further apart than this, E is a poor inner product.
RUIZ_STEPS = 12  # Each step about halves the logarithm of the imbalance, so this covers any units.
#: All states are rebalanced at once, so each takes this power of its imbalance: 1/2 would balance
#: it alone, but can oscillate. Approximate units suffice, so the steps are limited too.
BALANCE_POWER, BALANCE_STEPS = 0.35, 40
#: A coupling between these multiples of the states' own rates is ordinary. A weaker one is none.
WEAK_COUPLING, STRONG_COUPLING = 1e-3, 10


@frozen(eq=False)
class Pencil:
    """A and E on one sparsity pattern.

    Attributes:
        constraints: Marks the zero rows of E, which are the constraint's equations.
        multipliers: Marks the zero columns of E, which are the pressures.
        held: How many of both belong to unknowns that are held at zero, and constrain no other.
        row_scale: With ``column_scale``, makes ``diag(row_scale) A diag(column_scale)`` balanced,
            so that norms taken through these scales do not depend on the units of the states.
        is_energy: Whether E itself is a good inner product, as a finite-element mass matrix is.
        rate: A typical rate of the system, to give "small" a meaning for eigenvalues and shifts.
    """

    A: Sparse
    E: Sparse
    constraints: Array
    multipliers: Array
    held: int
    row_scale: Array
    column_scale: Array
    is_energy: bool
    rate: float
    _pattern: Sparse
    _A_entries: Array
    _E_entries: Array

    @classmethod
    def of(cls, system: System) -> Pencil:
        A, E = sparse.csr_array(system.A), sparse.csr_array(system.E)
        constraints, multipliers = constraint_masks(E)
        row_scale, column_scale = _unit_diagonal(E)
        is_energy = is_hermitian(E) and bool(np.all(E.diagonal().real[~constraints] > 0))
        dynamic = sparse.diags_array(row_scale * ~constraints) @ abs(A)
        dynamic = sparse.csr_array(dynamic @ sparse.diags_array(column_scale * ~multipliers))
        if np.array_equal(constraints, multipliers):
            inflow = row_scale * _reach(system.W, system.B)
            outflow = column_scale * _reach(system.Q, system.C.T)
            units = _balance(dynamic, inflow, outflow)
            if units[~constraints].max() > UNIT_SPREAD * units[~constraints].min():
                row_scale, column_scale, is_energy = row_scale / units, column_scale * units, False
                dynamic = sparse.diags_array(1 / units) @ dynamic @ sparse.diags_array(units)
        rates = dynamic.sum(axis=1)
        rate = float(np.median(rates[rates > 0])) if rates.any() else 1.0
        pattern = _ones(A) + _ones(E)
        pattern.sort_indices()
        entries = (_entries_on(pattern, A), _entries_on(pattern, E))
        scales = (row_scale, column_scale)
        structure = (constraints, multipliers, int(held_mask(A, E).sum()))
        return cls(A, E, *structure, *scales, is_energy, rate, pattern, *entries)

    @property
    def size(self) -> int:
        return int(self.A.shape[0])

    @property
    def dimension(self) -> int:
        """The number of states left by the constraint, which is that of finite eigenvalues."""
        return self.size - 2 * int(self.constraints.sum()) + self.held

    @property
    def is_real(self) -> bool:
        return bool(self.A.dtype.kind != "c" and self.E.dtype.kind != "c")

    @property
    def is_current(self) -> bool:
        """Whether A and E are as they were. A user may have changed them in place."""
        pairs = (self.A, self._A_entries), (self.E, self._E_entries)
        return all(np.array_equal(_entries_on(self._pattern, now), then) for now, then in pairs)

    def has_pattern_of(self, other: Pencil) -> bool:
        ours, theirs = self._pattern, other._pattern
        is_same = np.array_equal(ours.indptr, theirs.indptr)
        return is_same and np.array_equal(ours.indices, theirs.indices)

    def extended(self, block: Array | float, coupling: Array | Sparse) -> Pencil:
        """With states ``z' = block z`` added, which force the others by ``coupling z``.

        The result serves products and norms. It cannot be factorised. E says nothing of the new
        states' units, so the natural one is that in which each forces at the typical rate.
        A number as the block is a filter's common pole, and then that is the rate.
        """
        count, scale = coupling.shape[1], self.row_scale * ~self.constraints
        if isinstance(block, np.ndarray):
            rate, forces = self.rate, np.linalg.norm(scale[:, None] * coupling, axis=0)
        else:
            rate, forces = abs(block), np.sqrt(scale**2 @ abs(coupling) ** 2)
            block = block * sparse.eye_array(count)
        padding = (0, count)
        units = np.divide(rate, forces, out=np.ones_like(forces), where=forces > 0)
        is_natural = bool(np.all(np.abs(np.log(units)) < np.log(UNIT_SPREAD)))
        units = np.ones_like(units) if is_natural else units
        return evolve(
            self,
            A=sparse.block_array(
                [[self.A, sparse.csr_array(coupling)], [None, sparse.csr_array(block)]],
                format="csr",
            ),
            E=sparse.block_diag([self.E, sparse.eye_array(count)], format="csr"),
            constraints=np.pad(self.constraints, padding),
            multipliers=np.pad(self.multipliers, padding),
            row_scale=np.append(self.row_scale, 1 / units),
            column_scale=np.append(self.column_scale, units),
            is_energy=self.is_energy and is_natural,
        )

    def shifted(self, shift: complex) -> Sparse:
        """``A - shift E``, real if it can be."""
        factor = -scalar(shift)
        dtype = np.result_type(factor, self._A_entries, self._E_entries)
        entries = np.multiply(factor, self._E_entries, dtype=dtype)
        entries += self._A_entries
        return self._filled(entries)

    def constrained_mass(self) -> Sparse:
        """E bordered by the constraint. Solving with it gives a state that meets the constraint."""
        rows = np.repeat(self.constraints, np.diff(self._pattern.indptr))
        border = rows | self.multipliers[self._pattern.indices]
        return self._filled(np.where(border, self._A_entries, self._E_entries))

    def _filled(self, entries: Array) -> Sparse:
        structure = (entries, self._pattern.indices.copy(), self._pattern.indptr.copy())
        return sparse.csr_array(structure, shape=self._pattern.shape)


def _ones(matrix: Sparse) -> Sparse:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _entries_on(pattern: Sparse, matrix: Sparse) -> Array:
    if matrix.dtype.kind == "c":
        return _entries_on(pattern, matrix.real) + 1j * _entries_on(pattern, matrix.imag)
    # A sparse sum drops zero entries. An imaginary one at each place keeps the whole pattern.
    union = 1j * pattern + matrix
    union.sort_indices()
    return np.ascontiguousarray(union.data.real)


def _reach(weight: Weight, terminals: Array) -> Array:
    """How strongly each state is forced or seen: a row for the weight, and one for B or C."""
    return np.array([np.sqrt(weight.diagonal()), np.abs(terminals).max(axis=1, initial=0)])


def _unit_diagonal(E: Sparse) -> tuple[Array, Array]:
    """Scales that bring E's diagonal, or failing that its rows' and columns' maxima, to one."""
    magnitude = abs(E)
    diagonal, largest = magnitude.diagonal(), magnitude.max(axis=1).toarray().ravel()
    if np.array_equal(diagonal > 0, largest > 0) and is_hermitian(E):
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        return scale, scale
    return unit_maxima(E)


def unit_maxima(matrix: Sparse) -> tuple[Array, Array]:
    """Scales that bring the largest entry of every row and column near one (Ruiz's method).

    Args:
        matrix: A square sparse matrix.

    Returns:
        The vectors r and c for which ``diag(r) matrix diag(c)`` is so scaled.
    """
    magnitude = abs(matrix)
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[0])
    for _ in range(RUIZ_STEPS):
        scaled = sparse.diags_array(rows) @ magnitude @ sparse.diags_array(columns)
        for scale, axis in ((rows, 1), (columns, 0)):
            largest = scaled.max(axis=axis).toarray().ravel()
            scale /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns


def _balance(magnitude: Sparse, inflow: Array, outflow: Array) -> Array:
    """Units for the states, in which the couplings among them are of an ordinary size.

    States that ordinary couplings join share a unit, so a mesh keeps its own wherever inputs and
    outputs act on it. ``inflow`` and ``outflow`` have a row for the weight, and one for B or C,
    which stands in where the weight is zero.
    """
    diagonal = magnitude.diagonal()
    coupling = sparse.coo_array(magnitude - sparse.diags_array(diagonal))
    (rows, columns), units = coupling.coords, np.ones(len(diagonal))
    if (
        inflow[0].all() and outflow[0].all()
    ):  # W and Q suggest units, and A says if they are better.
        suggested = np.sqrt(inflow[0]) / np.sqrt(outflow[0])
        if coupling.data @ (suggested[columns] / suggested[rows]) < coupling.sum() / 2:
            units = suggested
    sizes = coupling.data * units[columns] / units[rows]
    mutual = sparse.csr_array(coupling).sqrt()
    own = np.maximum(diagonal, mutual.multiply(mutual.T).max(axis=1).toarray().ravel())
    # Chains of integrators have no rate of their own.
    own = own if own.any() else own + (np.median(sizes) if sizes.size else 1.0)
    rates = np.where(own > 0, own, own.mean())
    scaled = sparse.csr_array((sizes, (rows, columns)), shape=coupling.shape)
    both = sparse.coo_array(scaled.maximum(scaled.T))
    low, high = np.sort([rates[ends] for ends in both.coords], axis=0)
    is_strong = both.data >= STRONG_COUPLING * high
    first, second = (ends[is_strong] for ends in both.coords)
    both.data = ((both.data > WEAK_COUPLING * low) & ~is_strong) * 1.0
    both.eliminate_zeros()
    groups = connected_components(both, directed=False)[1]
    # A group with too strong a coupling inside it has no common unit after all.
    is_mixed = np.isin(groups, groups[first][groups[first] == groups[second]])
    groups[is_mixed] = -1 - np.flatnonzero(is_mixed)
    groups = np.unique(groups, return_inverse=True)[1]
    count = int(groups.max()) + 1
    if count == 1:
        return units

    def largest(values: Array, labels: Array, size: int = count) -> Array:
        np.maximum.at(found := np.zeros(size), labels, values)
        return found

    is_between = groups[rows] != groups[columns]
    keys = groups[rows[is_between]].astype(np.int64) * count + groups[columns[is_between]]
    pairs, labels = np.unique(keys, return_inverse=True)
    entries = largest(sizes[is_between], labels, len(pairs)), np.divmod(pairs, count)
    ends = ([largest(row, groups) for row in flow] for flow in (inflow / units, outflow * units))
    typical = np.bincount(groups, own) / np.bincount(groups)
    between = sparse.csr_array(entries, shape=(count, count))
    return units * _osborne(typical, between, *map(np.array, ends))[groups]


def _osborne(diagonal: Array, coupling: Sparse, inflow: Array, outflow: Array) -> Array:
    """Units in which each state drives as strongly as it is driven (Osborne's method).

    Inputs and outputs count as one more state, which ties the unit of a state that is coupled
    weakly or one way only. They never outweigh a coupling as strong as the state's own rate. Each
    of their rows has a unit of its own, so only its shape counts.
    """
    units = np.ones(len(diagonal))
    is_driven, is_driving = coupling.sum(axis=1) > 0, coupling.sum(axis=0) > 0
    # A state that leads nowhere has nothing to balance an input against, and so for an output.
    leads_on, is_led = is_driving | outflow.any(axis=0), is_driven | inflow.any(axis=0)
    for _ in range(BALANCE_STEPS):
        driven, drives = coupling @ units / units, units * (coupling.T @ (1 / units))
        own = np.maximum(diagonal, np.sqrt(driven * drives))
        own = np.where(is_driven & is_driving, own, np.maximum(own, own.mean()))
        # At either end of a one-way chain, only a coupling beyond that rate is out of balance.
        driven, drives = (
            np.where(is_driven, driven, np.minimum(drives, own)),
            np.where(is_driving, drives, np.minimum(driven, own)),
        )
        if inflow.any() and outflow.any():
            driven = np.maximum(driven, own * _shares(inflow / units, leads_on))
            drives = np.maximum(drives, own * _shares(outflow * units, is_led))
        floor = WEAK_COUPLING * diagonal
        known = (driven + floor > 0) & (drives + floor > 0)
        step = np.divide(driven + floor, drives + floor, out=np.ones_like(units), where=known)
        units *= step**BALANCE_POWER
        if np.abs(np.log(step)).max() < 1:
            break
    return units


def _shares(rows: Array, is_balanced: Array) -> Array:
    weight, terminal = (row / (row.max() or 1) for row in rows * is_balanced)
    return np.where(rows[0] > 0, weight, terminal)
