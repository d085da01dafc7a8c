"""Diagonal scalings that make norms and pivots independent of the units of the unknowns."""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.system._weight import is_hermitian

RUIZ_STEPS = 12  # Each step about halves the logarithm of the imbalance, so this covers any units.
#: All states are rebalanced at once, so each takes this power of its imbalance: 1/2 would balance
#: it alone, but can oscillate. Rough units suffice, so the steps are limited too.
BALANCE_POWER, BALANCE_STEPS = 0.35, 40
WEAK_COUPLING = 1e-3  # Couplings below this share of a state's diagonal do not change its unit.


def unit_diagonal(E: Sparse) -> tuple[Array, Array]:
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


def balance(magnitude: Sparse, inflow: Array, outflow: Array) -> Array:
    """Units for the states in which each drives as strongly as it is driven (Osborne's method).

    Inputs and outputs count as one more state, which is all that ties the scale of a state that is
    coupled one way only. ``inflow`` and ``outflow`` have a row for the weight, and one for B or C,
    which stands in where the weight is zero. Each row has a unit of its own, so only its shape
    counts: its largest entry weighs as much as a typical coupling, and a tail as nothing.
    """
    diagonal = magnitude.diagonal()
    coupling = sparse.csr_array(magnitude - sparse.diags_array(diagonal))
    units = np.ones(len(diagonal))
    # A state that leads nowhere has nothing to balance an input against, and so for an output.
    leads_on, is_led = coupling.sum(axis=0) + outflow.sum(axis=0) > 0, coupling.sum(axis=1) > 0
    is_led |= inflow.any(axis=0)
    for _ in range(BALANCE_STEPS):
        driven, drives = coupling @ units / units, units * (coupling.T @ (1 / units))
        typical = float(np.mean(diagonal + np.sqrt(driven * drives))) or 1.0
        if inflow.any() and outflow.any():
            driven = driven + typical * _shares(inflow / units, leads_on)
            drives = drives + typical * _shares(outflow * units, is_led)
        floor = WEAK_COUPLING * diagonal
        known = (driven + floor > 0) & (drives + floor > 0)
        step = np.divide(driven + floor, drives + floor, out=np.ones_like(units), where=known)
        units *= step**BALANCE_POWER
        if np.abs(np.log(step)).max() < 1:
            break
    return units


def _shares(rows: Array, is_balanced: Array) -> Array:
    weight, terminal = (row / (row.max() or 1) for row in rows)
    return np.where(rows[0] > 0, weight, terminal * is_balanced)
