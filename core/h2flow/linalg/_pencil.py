"""The matrix pencil ``A - sE``: its pattern, its constraint, and the scaling behind every norm."""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.linalg._scaling import balance, unit_diagonal
from h2flow.system import System, Weight, constraint_masks, held_mask, is_hermitian

UNIT_SPREAD = 1e3  # If balancing asks for units further apart than this, E is a poor inner product.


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
        row_scale, column_scale = unit_diagonal(E)
        is_energy = is_hermitian(E) and bool(np.all(E.diagonal().real[~constraints] > 0))
        dynamic = sparse.diags_array(row_scale * ~constraints) @ abs(A)
        dynamic = sparse.csr_array(dynamic @ sparse.diags_array(column_scale * ~multipliers))
        if np.array_equal(constraints, multipliers):
            inflow = row_scale * _reach(system.W, system.B)
            outflow = column_scale * _reach(system.Q, system.C.T)
            units = balance(dynamic, inflow, outflow)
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

    def extended(self, block: Array, coupling: Array) -> Pencil:
        """With states ``z' = block z`` added, which force the others by ``coupling z``.

        The result serves products and norms. It cannot be factorised. E says nothing of the new
        states' units, so the natural one is that in which each forces at the typical rate.
        """
        padding = (0, len(block))
        forces = np.linalg.norm((self.row_scale * ~self.constraints)[:, None] * coupling, axis=0)
        units = np.divide(self.rate, forces, out=np.ones_like(forces), where=forces > 0)
        is_natural = bool(np.all(np.abs(np.log(units)) < np.log(UNIT_SPREAD)))
        units = np.ones_like(units) if is_natural else units
        return evolve(
            self,
            A=sparse.block_array(
                [[self.A, sparse.csr_array(coupling)], [None, sparse.csr_array(block)]],
                format="csr",
            ),
            E=sparse.block_diag([self.E, sparse.eye_array(len(block))], format="csr"),
            constraints=np.pad(self.constraints, padding),
            multipliers=np.pad(self.multipliers, padding),
            row_scale=np.append(self.row_scale, 1 / units),
            column_scale=np.append(self.column_scale, units),
            is_energy=self.is_energy and is_natural,
        )

    def shifted(self, shift: complex) -> Sparse:
        """``A - shift E``, real if it can be."""
        factor = -shift if shift.imag else -shift.real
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
