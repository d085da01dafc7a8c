"""Numba's compiler, with a cache wherever one can be written."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from numba import config, njit
from numba.extending import register_jitable

#: For a function that only compiled code calls, and that allocates nothing. It does not count the
#: references to its arrays. Those counts are atomic, and threads would fight over shared ones.
uncounted: Callable[[Callable[..., Any]], Any] = register_jitable(error_model="numpy", _nrt=False)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and release the GIL.

    Numba caches in ``NUMBA_CACHE_DIR``, beside the source or in the user's home. If it can write
    to none of them, the cache goes to the temporary folder, or else each process compiles anew.
    """
    jit = partial(njit, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    with suppress(RuntimeError):
        return jit(function, cache=True)
    chosen = config.CACHE_DIR
    try:
        config.CACHE_DIR = str(_private_folder())
        return jit(function, cache=True)
    except (OSError, RuntimeError):
        return jit(function)
    finally:
        config.CACHE_DIR = chosen


def _private_folder() -> Path:
    """A cache holds code that gets run, so nobody else may be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has a folder for each user.
    folder = Path(tempfile.gettempdir(), f"h2flow-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    is_own = user is None or (found.st_uid == user and not found.st_mode & 0o022)
    if not (is_own and stat.S_ISDIR(found.st_mode)):
        raise PermissionError(f"Others can write to {folder}.")
    return folder
