"""Numba's compiler, with a cache that can save time but never decides whether a run works."""

import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any
from uuid import uuid4

import numba
from numba import config, njit
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import register_jitable

from h2flow_linsolvers._scaled import require_room

COMPILER_BYTES = 50e6  # A kernel's first call may compile it, and LLVM aborts if it gets less.
#: For a function that only compiled code calls, and that allocates nothing. It does not count the
#: references to its arrays. Those counts are atomic, and threads would fight over shared ones.
uncounted: Callable[[Callable[..., Any]], Any] = register_jitable(error_model="numpy", _nrt=False)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and release the GIL.

    Numba caches in ``NUMBA_CACHE_DIR``, beside the source or in the user's home. If it can write
    to none of them, the cache goes to the temporary folder, or else each process compiles anew.
    """
    kernel = njit(function, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    chosen = config.CACHE_DIR
    try:
        kernel._cache = _Cache(function)
    except (OSError, RuntimeError):
        with suppress(OSError, RuntimeError):
            config.CACHE_DIR = str(_private_folder())
            kernel._cache = _Cache(function)
    finally:
        config.CACHE_DIR = chosen
    return kernel


def require_room_to_compile() -> None:
    require_room(COMPILER_BYTES)


class _Cache(FunctionCache):
    """Numba's cache, in files of another kind."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        name = f"{source.stem}.{function.__name__}"
        self._cache_file = _Files(Path(self.cache_path), name, _digest(source.parent))

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # As on a full disk.
            super().save_overload(signature, result)


class _Files:
    """One file for each compiled form of a function, led by a checksum of it and of its sources.

    Numba's own files have no checksum, and look only at the function's own source file. They also
    have an index, which names the wrong code after a failed write or two simultaneous ones.
    """

    def __init__(self, folder: Path, name: str, sources: bytes) -> None:
        self._folder, self._name, self._sources = folder, name, sources

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            checksum, _, code = self._path(key).read_bytes().partition(b"\n")
            if checksum == self._checksum(code):
                return pickle.loads(code)
        return None

    def save(self, key: Any, result: Any) -> None:
        code, draft = dumps(result), self._folder / f"{uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._checksum(code) + b"\n" + code)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        form = signature, processor, numba.__version__, sys.implementation.cache_tag
        return self._folder / f"{self._name}-{sha256(repr(form).encode()).hexdigest()[:24]}.nbc"

    def _checksum(self, code: bytes) -> bytes:
        return sha256(self._sources + code).hexdigest().encode()


@cache
def _digest(package: Path) -> bytes:
    """Of all its sources, since a kernel inlines functions and constants from the others."""
    return sha256(b"\0".join(path.read_bytes() for path in sorted(package.glob("*.py")))).digest()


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
