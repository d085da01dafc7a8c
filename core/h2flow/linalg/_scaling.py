"""Diagonal scalings that make norms and pivots independent of the units of the unknowns."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from h2flow._runtime import Array, Sparse
from h2flow.system import is_hermitian

RUIZ_STEPS = 12  # Each step about halves the logarithm of the imbalance, so this covers any units.
#: All states are rebalanced at once, so each takes this power of its imbalance: 1/2 would balance
#: it alone, but can oscillate. Rough units suffice, so the steps are limited too.
BALANCE_POWER, BALANCE_STEPS = 0.35, 40
#: A coupling between these multiples of the states' own rates is ordinary. A weaker one is none.
WEAK_COUPLING, STRONG_COUPLING = 1e-3, 10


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
    both.data = ((both.data > WEAK_COUPLING * low) & (both.data < STRONG_COUPLING * high)) * 1.0
    both.eliminate_zeros()
    count, groups = connected_components(both, directed=False)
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
