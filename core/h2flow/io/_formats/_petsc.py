"""PETSc's binary Mat and Vec. The sizes of its indices and scalars follow from the content."""

from collections.abc import Collection
from pathlib import Path
from typing import IO

import numpy as np

from h2flow._runtime import Array, InputError, check_memory
from h2flow.io._formats._contents import Contents, check_shape, from_compressed

_MAT, _VEC = 1211216, 1211214
_DENSE = -1
#: By their size. Single-precision complex numbers cannot be told from doubles.
_SCALARS = {4: ">f4", 8: ">f8", 16: ">c16"}


def index_type(start: bytes) -> str | None:
    for size in (4, 8):
        if int.from_bytes(start[:size]) in (_MAT, _VEC):
            return f">i{size}"
    return None


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    size = path.stat().st_size
    check_memory("is so large that reading it", 4 * size)
    with path.open("rb") as stream:
        index = np.dtype(index_type(stream.read(8)))
        stream.seek(0)

        def integers(count: int) -> Array:
            if not 0 <= count * index.itemsize <= size - stream.tell():
                raise InputError("is cut short, or its header is damaged.")
            return np.fromfile(stream, index, count).astype(np.int64)

        kind, rows = integers(2).tolist()
        columns, entries = (1, _DENSE) if kind == _VEC else integers(2).tolist()
        check_shape((rows, columns))
        if entries == _DENSE:
            return Contents.single(_scalars(stream, size, rows * columns).reshape(rows, columns))
        starts, where = np.r_[0, np.cumsum(integers(rows))], integers(entries)
        if starts[-1] != entries:
            raise InputError("is damaged: its rows do not add up to its entries.")
        values = _scalars(stream, size, entries)
    matrix = from_compressed(values, where, starts, (rows, columns))
    return Contents([""], {"": matrix}, hides_symmetry=True)


def _scalars(stream: IO[bytes], size: int, count: int) -> Array:
    left = size - stream.tell()
    kind = next((kind for width, kind in _SCALARS.items() if width * count == left), None)
    data = stream.read()
    # A second object of a fitting length would pass for the imaginary parts of the first.
    if kind is None or (kind == ">c16" and index_type(data[8 * count : 8 * count + 8])):
        raise InputError(
            f"has {left:,} bytes for {count:,} entries: it is cut short, or holds more than one "
            "PETSc object."
        )
    return np.frombuffer(data, kind)
