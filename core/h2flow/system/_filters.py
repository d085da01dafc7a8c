"""Disturbances with a colour in time: white noise passes a filter, whose states join the plant's.

    E x' = A x + coupling f + ...,    f' = block f + ...,    y = C x + readings f

The plant does not act on the filter, so only the plant is ever factorised. Q ignores the filter.
"""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse, is_number
from h2flow.system._composition import mapped
from h2flow.system._weight import Weight

_RANGE = 1e-20, 1e20  # Beyond it, the filter's own products could overflow.


def check_correlation(name: str, value: Any) -> None:
    """Refuse what cannot be a correlation length or time."""
    if not (is_number(value) and (value == 0 or _RANGE[0] <= value <= _RANGE[1])):
        raise InputError.about(
            name, f"= {value!r} must be 0 for white noise, or a positive number from 1e-20 to 1e20."
        )


@frozen(eq=False)
class Filter:
    """The matrices above. W is the covariance of the white noise that drives x and f together."""

    coupling: Array | Sparse
    block: Array | Sparse
    W: Weight
    readings: Array | None = None


def first_order(E: Sparse, W: Weight, Dd: Array | None, time: float) -> Filter:
    """That of disturbances which obey ``time d' = -d + w``, where w is what d was.

    There is a state for each column of Bd or, without that factor, for each equation that W
    disturbs. Its unit is the plant's: it is the change that the force would make in that time.
    """
    W._require()
    masses = np.sqrt(abs(E).max(axis=1).toarray().ravel())
    size = len(masses)
    per_mass = np.divide(1, masses, out=0 * masses, where=masses > 0)
    if W.factor is None:
        rows = np.flatnonzero(W.diagonal())
        coupling = sparse.diags_array(masses, format="csc")[:, rows]
        to_filter = sparse.diags_array(per_mass, format="csr")[rows]
        W = mapped(W, sparse.vstack([sparse.csr_array((size, size)), to_filter], format="csr"))
        readings = None
    else:
        lengths = np.sqrt(per_mass**2 @ abs(W.factor) ** 2)
        lengths[lengths == 0] = 1
        coupling = sparse.csr_array(W.factor) @ sparse.diags_array(1 / lengths)
        shape = size + len(lengths), len(lengths)
        root = sparse.diags_array(lengths, offsets=-size, shape=shape, format="csr")
        W = Weight(factor=root, name=W.name)
        readings = None if Dd is None else Dd / (lengths * time)
    return Filter(coupling / time, sparse.eye_array(coupling.shape[1]) / -time, W, readings)
