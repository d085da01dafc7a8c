"""How much memory this process may use, and how it stops in good order when that runs out."""

import ctypes
import errno
import gc
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import psutil

from h2flow._runtime._cgroups import memory_limits
from h2flow._runtime._errors import InputError
from h2flow._ulimit import limits, spare_address_space

#: Kept free under ulimit, for the small allocations whose failure compiled libraries do not check.
MARGIN = 32e6
LEFT_FREE = 0.2  # Of the machine's memory: what a process leaves, if it has the choice.
_BLAS_BUFFERS = 70e6  # One for NumPy's OpenBLAS, and one for SciPy's.
#: M_TRIM_THRESHOLD, M_TOP_PAD (a whole heap of one thread) and M_MMAP_THRESHOLD (its maximum).
_MALLOC_OPTIONS = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}
#: How the loader, threads, C++ and SuperLU say that they got no memory.
_SYMPTOMS = re.compile(
    r"failed to map|cannot (map|allocate)|start new thread|bad_alloc|malloc", re.I
)


def machine_memory() -> int:
    """The bytes that this process may hold: the least of the machine's, its groups' and its own."""
    known = [psutil.virtual_memory().total, *memory_limits(), *limits().values()]
    return int(min(limit for limit in known if limit > 0))


def headroom(ceiling: float) -> float:
    """The bytes that this process can add and stay below ``ceiling``, and leave others some room.

    It is negative if the process should give some back.
    """
    machine = psutil.virtual_memory()
    own = ceiling - psutil.Process().memory_info().rss
    return float(min(own, machine.available - LEFT_FREE * machine.total))


def check_memory(what: str, needed: float) -> None:
    total, spare = machine_memory(), max(spare_address_space(), 0)
    if needed > min(total, spare):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but only "
            f"{min(total, spare) / 1e9:.3g} GB are available{' under ulimit' * (spare < total)}."
        )


def require_room(needed: float = 0) -> None:
    """Raise ``MemoryError`` unless ulimit leaves that many bytes, and the margin."""
    if spare_address_space() < needed + MARGIN:
        raise MemoryError("The limit that ulimit sets on this process's memory is reached.")


@contextmanager
def collecting_by_hand() -> Iterator[None]:
    """Pause the garbage collector. The block calls ``gc.collect(0)`` when it has dropped much."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def keep_freed_memory() -> None:
    """Have glibc keep some freed memory for the next arrays, for the rest of the process.

    By default it returns that at once, and each step of an iteration then pays to touch fresh
    pages. Only the command calls this: a program that imports h2flow keeps its own settings.
    """
    if limits() or platform.libc_ver()[0] != "glibc":
        return
    for option, size in _MALLOC_OPTIONS.items():
        ctypes.CDLL(None).mallopt(option, size)


def reserve_blas_buffers() -> None:
    """Under ulimit, have OpenBLAS take its buffers now: it can hang if it finds no room later."""
    if limits():
        _use_each_blas()


@cache
def _use_each_blas() -> None:
    import numpy as np
    from scipy.linalg import lu_factor

    require_room(_BLAS_BUFFERS)
    np.linalg.inv(np.eye(2))
    lu_factor(np.eye(2))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a lack of memory caused the error. Under ulimit it takes many forms."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    if limits() and (_SYMPTOMS.search(str(error)) or spare_address_space() < MARGIN):
        return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)
