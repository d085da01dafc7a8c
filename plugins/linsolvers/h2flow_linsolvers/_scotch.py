"""Mends a fault that makes the compression of some builds of MUMPS crash or hang at random.

MUMPS 5.5 has Scotch group the unknowns into blocks, in a graph that it never initialises. Scotch 7
reads that graph's flags, which are whatever lay on the stack. Debian 12 ships this pair. No setting
avoids the call, so the library's pointer to it is replaced by one that initialises the graph first.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from h2flow import InputError

BUILD, INITIALISE = "scotchfgraphbuild_", "scotchfgraphinit_"
#: That Fortran routine takes 11 addresses, of which the first is the graph and the last the status.
_Build = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)
_Initialise = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


def mend_loaded_mumps() -> None:
    """Mend each copy of MUMPS in this process that has the fault. Only Linux lists them."""
    for path in {path for path, _, _ in _mappings() if "mumps_common" in Path(path).name}:
        _mended(path)


@cache
def _mended(path: str) -> Any:
    """The replacement, which the cache keeps alive, or None if the library needs none."""
    code = Path(path).read_bytes()
    if BUILD.encode() not in code or INITIALISE.encode() in code:
        return None
    # A library that was loaded earlier takes precedence over MUMPS's own Scotch.
    everywhere = ctypes.CDLL(None)
    scotch = everywhere if hasattr(everywhere, BUILD) else ctypes.CDLL(path)
    build, initialise = _Build((BUILD, scotch)), _Initialise((INITIALISE, scotch))

    def initialise_and_build(*addresses: int) -> None:
        initialise(addresses[0], addresses[-1])
        build(*addresses)

    replacement = _Build(initialise_and_build)
    old, new = (ctypes.cast(each, ctypes.c_void_p).value for each in (build, replacement))
    for name, is_writable, span in _mappings():
        if name == path and is_writable:
            count = len(span) // ctypes.sizeof(ctypes.c_size_t)
            pointers = np.ctypeslib.as_array((ctypes.c_size_t * count).from_address(span.start))
            if np.count_nonzero(pointers == old) == 1:
                pointers[pointers == old] = new
                return replacement
    raise InputError(
        f"compression is not safe with {path}: it gives Scotch a graph that is not initialised, "
        "and can crash. Use a later MUMPS, or one that is built without Scotch."
    )


def _mappings() -> list[tuple[str, bool, range]]:
    """The file behind each part of this process's memory, whether it is writable, and where."""
    try:
        lines = Path("/proc/self/maps").read_text().splitlines()
    except OSError:
        return []
    rows = (line.split(maxsplit=5) for line in lines)
    return [
        (row[5], "w" in row[1], range(*(int(end, 16) for end in row[0].split("-"))))
        for row in rows
        if len(row) == 6
    ]
