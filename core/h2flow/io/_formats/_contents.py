"""What the readers share: what they return, their checks, and the unpacking of compressed files.

A reader's messages continue a sentence that begins with the file's name.
"""

from __future__ import annotations

import bz2
import gzip
import lzma
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from attrs import field, frozen
from scipy import sparse

from h2flow._runtime import MAX_FILE_BYTES, MAX_UNKNOWNS, Array, InputError, Sparse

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


def checked(array: Array) -> Array | None:
    """The array, or None if it is no matrix of numbers."""
    if array.dtype.kind not in "biufc" or array.ndim > 2:
        return None
    check_shape(array.shape)
    return array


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
    check_shape(shape)
    starts = _indices(starts, shape[0] + 1, values.size + 1)
    if starts[0] != 0 or (np.diff(starts) < 0).any():
        raise InputError("is damaged: its indices and its entries do not match.")
    rows = np.repeat(np.arange(shape[0]), np.diff(starts))
    return from_triplets(values[: rows.size], rows, columns[: rows.size], shape)


# Files that gzip, bzip2 or xz has compressed, whatever they hold.

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK = 2**22  # Bytes copied at a time.


def _opener(path: Path) -> Callable[..., Any]:
    with path.open("rb") as stream:
        start = stream.read(8)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)


def open_unpacked(path: Path, mode: str = "rb", **options: Any) -> IO[Any]:
    """A stream of the file's content."""
    return _opener(path)(path, mode, **options)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of its content if it is compressed."""
    if _opener(path) is open:
        yield path
        return
    with open_unpacked(path) as stream, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        with copy.open("wb") as target:
            while chunk := stream.read(_CHUNK):
                if target.tell() + len(chunk) > MAX_FILE_BYTES:
                    raise InputError(f"unpacks to over {MAX_FILE_BYTES // 2**30} GiB, the limit.")
                try:
                    target.write(chunk)
                except OSError as error:
                    raise InputError(
                        f"cannot be unpacked in {folder}: {error.strerror}."
                    ) from error
        yield copy
