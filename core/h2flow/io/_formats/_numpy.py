"""NumPy's .npy and .npz, and the .npz of ``scipy.sparse.save_npz``. Nothing is unpickled."""

import math
import warnings
import zipfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from h2flow._runtime import MAX_FILE_BYTES, Array, InputError, Sparse, check_memory
from h2flow.io._formats._contents import (
    Contents,
    check_shape,
    checked,
    from_compressed,
    from_triplets,
)

_SPARSE_KEYS = {"format", "shape", "data"}


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    # NumPy warns of the headers that its old versions wrote.
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        is_archive = stream.read(2) == b"PK"
        stream.seek(0)
        if is_archive:
            return _archive(zipfile.ZipFile(stream), wanted)
        return Contents.single(checked(_array(stream, path.stat().st_size)))


def _archive(archive: zipfile.ZipFile, wanted: Collection[str] | None) -> Contents:
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        raise InputError("is a spreadsheet's workbook. Save the sheet as CSV.")
    if not members:
        raise InputError("is a zip archive without NumPy arrays. Unpack it first.")
    is_sparse = members.keys() >= _SPARSE_KEYS
    arrays, shapes = {}, {}
    for name, member in members.items():
        if is_sparse or wanted is None or name in wanted or len(members) == 1:
            with archive.open(member) as stream:
                arrays[name] = _array(stream, member.file_size)
        with archive.open(member) as stream, suppress(ValueError):
            shape, dtype = _header(stream)
            if dtype.kind in "biufc":
                shapes[name] = shape
    if is_sparse:
        return Contents.single(_sparse(arrays))
    return Contents(list(members), {name: checked(array) for name, array in arrays.items()}, shapes)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _array(stream: IO[bytes], size: int) -> Array:
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise InputError(
            "holds pickled Python objects, which h2flow never loads. Save a sparse matrix with "
            "scipy.sparse.save_npz, in a file of its own."
        )
    needed = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or not dtype.itemsize or needed > min(size, MAX_FILE_BYTES):
        raise InputError(f"is cut short, or wrongly claims an array of shape {shape}.")
    check_memory("is so large that reading it", 2 * needed)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _sparse(arrays: Mapping[str, Array]) -> Sparse:
    layout, data = arrays["format"].astype(str).item(), arrays["data"]
    check_shape(shape := [int(size) for size in arrays["shape"]])
    if layout == "csr":
        return from_compressed(data, arrays["indices"], arrays["indptr"], shape)
    if layout == "csc":
        return from_compressed(data, arrays["indices"], arrays["indptr"], shape[::-1]).T
    if layout == "coo":
        rows, columns = arrays.get("coords", (arrays.get("row"), arrays.get("col")))
        return from_triplets(data, np.asarray(rows), np.asarray(columns), shape)
    if layout == "dia":
        return _diagonals(data, arrays["offsets"], shape)
    if layout == "bsr":
        matrix = sparse.bsr_array((data, arrays["indices"], arrays["indptr"]), tuple(shape))
        matrix.check_format(full_check=True)
        return matrix.tocoo()
    raise InputError(f"holds a sparse matrix in the unknown format {layout!r}.")


def _diagonals(data: Array, offsets: Array, shape: list[int]) -> Sparse:
    diagonal, columns = np.nonzero(data)
    rows = columns - offsets.reshape(len(data))[diagonal]
    inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
    return from_triplets(data[diagonal, columns][inside], rows[inside], columns[inside], shape)
