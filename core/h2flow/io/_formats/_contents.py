"""What the readers return, and the checks that they share.

A reader's messages continue a sentence that begins with the file's name.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import field, frozen
from scipy import sparse

from h2flow._runtime import MAX_UNKNOWNS, Array, InputError, Sparse

UNKNOWN = (
    "is in no known format. h2flow reads MAT, Octave, Matrix Market, NumPy (.npy, .npz), PETSc "
    "binary and CSV files."
)


@frozen
class Contents:
    """Every variable's name, and those that were read; None if it is no matrix of numbers.

    A format that has no names holds one variable, ``""``. ``shapes`` lists the variables that may
    be matrices, read or not, with None where only reading tells the shape. ``hides_symmetry`` says
    that the format stores one triangle of a symmetric matrix, without marking it so.
    """

    names: Sequence[str]
    matrices: Mapping[str, Array | Sparse | None]
    shapes: Mapping[str, tuple[int, ...] | None] = field(factory=dict)
    hides_symmetry: bool = False

    @classmethod
    def single(cls, matrix: Array | Sparse | None) -> Contents:
        return cls([""], {"": matrix})


def check_shape(shape: Sequence[int]) -> None:
    if not all(0 <= size <= MAX_UNKNOWNS for size in shape):
        raise InputError(
            f"claims a size of {' x '.join(f'{size:,}' for size in shape)}; "
            f"the limit is {MAX_UNKNOWNS:,} rows or columns."
        )


def _indices(values: Array, count: int, end: int) -> Array:
    if values.dtype.kind not in "iu" or values.shape != (count,):
        raise InputError("is damaged: its indices and its entries do not match.")
    if count and not (values.min() >= 0 and values.max() < end):
        raise InputError("is damaged: an index lies outside the matrix.")
    return values.astype(np.int64)


def from_triplets(values: Array, rows: Array, columns: Array, shape: Sequence[int]) -> Sparse:
    """A checked sparse matrix, in a form whose memory does not grow with its shape."""
    if len(shape) != 2 or values.ndim != 1 or values.dtype.kind not in "biufc":
        raise InputError("is damaged: it holds no sparse matrix of numbers.")
    check_shape(shape)
    where = _indices(rows, values.size, shape[0]), _indices(columns, values.size, shape[1])
    # Repeated entries add up, which small integers could not hold.
    kind = np.complex128 if values.dtype.kind == "c" else np.float64
    with np.errstate(all="ignore"):
        return sparse.coo_array((values.astype(kind), where), shape=tuple(shape))


def from_compressed(values: Array, columns: Array, starts: Array, shape: Sequence[int]) -> Sparse:
    """The same from compressed rows, which SciPy would trust, and crash on."""
    if len(shape) != 2 or values.ndim != 1 or columns.ndim != 1:
        raise InputError("is damaged: it holds no sparse matrix of numbers.")
    check_shape(shape)
    starts = _indices(starts, shape[0] + 1, values.size + 1)
    if starts[0] != 0 or (np.diff(starts) < 0).any():
        raise InputError("is damaged: its indices and its entries do not match.")
    rows = np.repeat(np.arange(shape[0]), np.diff(starts))
    return from_triplets(values[: rows.size], rows, columns[: rows.size], shape)
