"""MAT files: versions 4 to 7 by SciPy, and 7.3 by mat-io.

Both can crash, loop or exhaust the memory on a damaged file, so they run in a process of their own.
mat73, pymatreader and hdf5storage fail on MATLAB's complex sparse matrices.
"""

import io
import os
import struct
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeAlias

from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse, isolated
from h2flow.io._formats._contents import Contents, checked, from_compressed, from_triplets

#: Each variable's shape and class, and what loads a list of variables.
Variables: TypeAlias = tuple[dict[str, Any], Callable[[list[str]], dict[str, Any]]]

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER = 128  # Bytes before the first variable of a version 5 file.
_COMPRESSED, _SPARSE, _LOGICAL_UINT8 = 15, 5, 0x0209


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    damaged = "is damaged or cut short: it cannot be read as a MAT file"
    return isolated(_read, path, wanted, size=path.stat().st_size, damaged=damaged)


def _read(path: Path, wanted: Collection[str] | None) -> Contents:
    with path.open("rb") as stream:
        is_hdf5 = stream.read(516)[512:] == b"\x89HDF"
    listed, load = (_hdf5 if is_hdf5 else _classic)(path)
    names = [name for name in listed if not name.startswith("__")]
    shapes = {
        name: tuple(listed[name][0])
        for name in names
        if str(listed[name][1]).removeprefix("complex ") in _NUMERIC
    }
    chosen = [name for name in names if wanted is None or name in wanted or len(names) == 1]
    numeric = [name for name in chosen if name in shapes]
    loaded = load(numeric) if numeric else {}
    return Contents(names, {name: _matrix(loaded.get(name)) for name in chosen}, shapes)


def _matrix(value: Any) -> Array | Sparse | None:
    if not sparse.issparse(value):
        return None if value is None else checked(value)
    if value.format == "coo":
        return from_triplets(value.data, value.row, value.col, value.shape)
    return from_compressed(value.data, value.indices, value.indptr, value.shape[::-1]).T


def _hdf5(path: Path) -> Variables:
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"  # The file systems of many clusters have none.
    import h5py
    import matio

    def leads_elsewhere(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name
        node = file[name]
        return (
            name if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual) else None
        )

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(leads_elsewhere):
            raise InputError(f"is no plain MAT file: {name!r} refers to another file.")
    return matio.whosmat(path), lambda names: matio.load_from_mat(
        path, variable_names=list(names), raw_data=True, spmatrix=False
    )


def _classic(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    file = _mended(path)
    try:
        listed = {name: (shape, kind) for name, shape, kind in whosmat(file, appendmat=False)}
    except TypeError:  # It fails on MATLAB's objects, such as strings, which loadmat skips.
        whole = loadmat(file, appendmat=False)
        listed = {k: (getattr(v, "shape", ()), "double") for k, v in whole.items() if k != "None"}
    return listed, lambda names: loadmat(file, appendmat=False, variable_names=names)


def _mended(path: Path) -> Any:
    """The file, or a copy in which Octave's sparse logical matrices have their right class.

    Octave gives them the class of a dense matrix, so that their row indices pass for their values.
    """
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER)[-2:])
        patches = []
        while order and len(tag := stream.read(8)) == 8:
            (kind, size), start = struct.unpack(order + "2I", tag), stream.tell()
            head = stream.read(min(size, 1024))
            head = zlib.decompressobj().decompress(head, 20) if kind == _COMPRESSED else tag + head
            if len(head) >= 20 and struct.unpack_from(order + "I", head, 16)[0] == _LOGICAL_UINT8:
                stream.seek(start)
                body = stream.read(size)
                variable = bytearray(zlib.decompress(body) if kind == _COMPRESSED else tag + body)
                if _parts(variable, order) > 4:  # Dense: flags, shape, name and values.
                    variable[16 if order == "<" else 19] = _SPARSE
                    struct.pack_into(order + "I", variable, 4, len(variable) - 8)
                    patches.append((start - 8, start + size, variable))
            stream.seek(start + size)
        if not patches:
            return str(path)
        stream.seek(0)
        content = bytearray(stream.read())
    for start, end, variable in reversed(patches):
        content[start:end] = variable
    return io.BytesIO(content)


def _parts(variable: bytearray, order: str) -> int:
    count, at = 0, 8
    while at + 8 <= len(variable):
        kind, size = struct.unpack_from(order + "2I", variable, at)
        # Up to four bytes may share the eight of their tag.
        count, at = count + 1, at + 8 + (0 if kind >> 16 else size + -size % 8)
    return count
