"""Readers of matrix files. Formats are told apart by content, never by the file's name."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeAlias

from h2flow._runtime import MAX_FILE_BYTES, H2FlowError, InputError, decoded
from h2flow.io._formats import _market, _matlab, _numpy, _octave, _petsc, _table
from h2flow.io._formats._contents import UNKNOWN, Contents, open_unpacked, unpacked

Reader: TypeAlias = Callable[[Path, Collection[str] | None], Contents]

_HEAD = 4096  # The first bytes of a file, which are enough to tell its format.
#: How other files begin, and what to do about them.
_FOREIGN = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with: git lfs pull",
    rb"\x89HDF": "plain HDF5, whose layout is unknown. Save it as a MAT file: save -v7 FILE",
    rb"\xd0\xcf\x11\xe0": "an Office document. Save the sheet as CSV",
    rb"#\s*(Sparse|HashMatrix) Matrix": "in FreeFEM's text format. Write it as Matrix Market",
    rb"(% ?)?Mat Object": "PETSc's text output. Write it with a binary viewer",
}


def check_readable(path: Path) -> None:
    """Refuse what is missing, empty, too large, or no plain file: a pipe might never end."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if size == 0:
        raise InputError(f"{path} is empty.")
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_FILE_BYTES / 2**30:.0f} GiB.")


def read_matrices(path: Path, wanted: Collection[str] | None = None) -> Contents:
    """The file's matrices among ``wanted``, and its only one whatever that is called.

    Of a file without names, ``wanted`` holds the keys that it is read for, such as "E".
    """
    check_readable(path)
    try:
        with open_unpacked(path) as stream:
            reader = _reader(stream.read(_HEAD), path)
        if reader is _market.read:  # It unpacks as it goes, and needs no room for a copy.
            return reader(path, wanted)
        with unpacked(path) as plain:
            return reader(plain, wanted)
    except InputError as error:
        raise InputError(f"{path} {error}") from error
    except (H2FlowError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as any error of the unpackers, NumPy or SciPy.
        raise InputError(f"{path} is damaged or cut short ({error}).") from error


def _reader(start: bytes, path: Path) -> Reader:
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return _numpy.read
    if _petsc.index_type(start) is not None:
        return _petsc.read
    if start.startswith(_octave.BINARY):
        return _octave.read
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, start):
            raise InputError(f"is {what}.")
    text = decoded(start)
    if _market.BANNER.search(text):
        return _market.read
    if _octave.VARIABLE.search(text):
        return _octave.read
    if not re.search(r"[\x00-\x08\x0e-\x19]", text) and not start.startswith(b"MATLAB 5"):
        return _table.read
    is_version_4 = ".mat" in path.name.lower() and 0 in start[:4]  # It has no signature.
    if start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI") or is_version_4:
        return _matlab.read
    raise InputError(UNKNOWN)
