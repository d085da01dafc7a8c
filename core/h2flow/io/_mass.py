"""A mass matrix that lies in a file under another name than E, and would be passed over."""

import re
from typing import Any

import numpy as np
from scipy import sparse

_NAME = re.compile(r"m|mm|mmat|m_?(mat(rix)?|lumped)|.*mass.*|(cell_?)?vol(umes?)?", re.IGNORECASE)


def is_named_as_mass(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def could_fit(name: str, shape: tuple[int, ...] | None, n: int) -> bool:
    """Whether a variable is worth reading, beside an n x n A. A shape of None is not known."""
    if shape is None or shape == (n, n):
        return True
    # Lumped into a vector, or without the rows of the pressure.
    is_part = np.prod(shape) == n or (len(shape) == 2 and 1 < shape[0] == shape[1] < n)
    return is_named_as_mass(name) and bool(is_part)


def may_be_mass(name: str, matrix: Any, n: int) -> bool:
    """Whether it is named as one, or has a symmetric pattern and a definite matrix's diagonal."""
    if matrix is None or not could_fit(name, matrix.shape, n):
        return False
    if matrix.shape != (n, n):
        return True
    entries, diagonal = sparse.coo_array(matrix), matrix.diagonal().real.astype(float)
    is_off = (entries.row != entries.col) & (entries.data != 0)
    if (diagonal == 1).all() and not is_off.any():
        return False
    if is_named_as_mass(name):
        return True
    if 2 * np.count_nonzero(diagonal) < n or diagonal.min() < 0 < diagonal.max():
        return False
    rows, columns = entries.row[is_off].astype(np.int64), entries.col[is_off].astype(np.int64)
    root = np.sqrt(abs(diagonal))
    is_bounded = abs(entries.data[is_off]) < root[rows] * root[columns]
    has_mirror = np.isin(rows * n + columns, columns * n + rows)  # A Cholesky factor's have none.
    # Boundary rows may break the bound, and the symmetry, of some entries.
    return not is_off.any() or bool(np.mean(is_bounded & has_mirror) > 0.5)
