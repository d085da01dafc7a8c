"""The limits that ``ulimit -v`` and ``ulimit -d`` put on this process's address space.

They count memory that is only reserved, and compiled libraries crash or hang when they meet one.
OpenBLAS does so while NumPy is imported, so ``import h2flow`` loads this module first, and it uses
only the standard library until later. All that h2flow does about these limits is here.
"""

import ctypes
import errno
import faulthandler
import math
import os
import signal
import sys
from contextlib import suppress
from functools import cache

#: By the flag of ulimit: what the command needs to load NumPy and SciPy, with their BLAS buffers.
_TO_START = {"-v": 380e6, "-d": 250e6}
#: A thread reserves a heap and a buffer for each BLAS, 0.2 GB in all, and then has a task to do.
_THREAD = 500e6
#: Kept free, for the small allocations whose failure compiled libraries do not check.
_MARGIN = 32e6
_BLAS_BUFFERS = 70e6  # One for NumPy's OpenBLAS, and one for SciPy's.
_FULL = 0.75  # A failure with this share of a limit in use is put down to that limit.
_handlers: list[object] = []  # C holds no reference to a callback, so this keeps it alive.


def limits() -> dict[str, int]:
    """The limits that are set, in bytes, by the flag of ulimit. Only Linux enforces them."""
    if sys.platform != "linux":
        return {}
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    found = {flag: resource.getrlimit(kind)[0] for flag, kind in kinds.items()}
    return {flag: limit for flag, limit in found.items() if limit >= 0}


def spare_address_space() -> float:
    """The bytes that this process may still reserve under ``ulimit -v`` and ``ulimit -d``.

    It is infinite if neither is set. Ask before calling a library that does not survive a failed
    allocation, and raise ``MemoryError`` if there is too little.
    """
    if not (known := limits()):
        return math.inf
    try:
        # Not a buffered file: that would call malloc, which a crash may have left locked.
        statm = os.open("/proc/self/statm", os.O_RDONLY)
        try:
            pages = os.read(statm, 256).split()
        finally:
            os.close(statm)
    except OSError:
        return min(known.values())
    used = {"-v": int(pages[0]), "-d": int(pages[5])}
    return min(limit - used[flag] * os.sysconf("SC_PAGE_SIZE") for flag, limit in known.items())


def is_address_space_limited() -> bool:
    return bool(limits())


def require_room(needed: float = 0) -> None:
    """Raise ``MemoryError`` unless ulimit leaves that many bytes, and the margin."""
    if spare_address_space() < needed + _MARGIN:
        raise MemoryError("The limit that ulimit sets on this process's memory is reached.")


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
    if limits() and spare_address_space() < (1 - _FULL) * min(limits().values()):
        return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)


def affordable_threads(wanted: int, spare: float) -> int:
    """How many of ``wanted`` threads that much ``spare_address_space`` holds; at least one."""
    if spare == math.inf:
        return wanted
    import resource

    stack = max(resource.getrlimit(resource.RLIMIT_STACK)[0], 0)
    return max(min(int(spare / (_THREAD + stack)), wanted), 1)


def _described(flag: str) -> str:
    limit = limits()[flag]
    return f"`ulimit {flag} {limit // 1024}` allows {limit / 1e9:.3g} GB"


def memory_advice() -> str:
    """For a command that ran out of memory."""
    settings = "backends.memory or backends.workers"
    if causes := " and ".join(map(_described, limits())):
        return f"{causes}: raise the limit, or lower {settings}."
    return f"Lower {settings}."


def _is_the_command() -> bool:
    """Whether h2flow is being imported to run ``h2flow`` or ``python -m h2flow``."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.orig_argv) > len(sys.argv):
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return os.path.basename(program) == "h2flow"


def _prepare_the_command() -> None:
    """End with a message if the libraries cannot load, and else keep their reservations small."""
    for flag, limit in limits().items():
        if limit < _TO_START[flag]:
            sys.exit(
                f"h2flow: Too little memory to start: {_described(flag)}, and the libraries alone "
                f"need {_TO_START[flag] / 1e9:.2g} GB. Raise that limit."
            )
    # Each BLAS starts a thread for every core as it loads, and they last as long as the process.
    threads = len(os.sched_getaffinity(0)) + 1
    if affordable_threads(threads, spare_address_space()) < threads:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with suppress(AttributeError, OSError):  # Only glibc reserves a heap for each thread.
            ctypes.CDLL(None).mallopt(-8, 1)  # M_ARENA_MAX
    if not faulthandler.is_enabled():
        _explain_crashes()


def _explain_crashes() -> None:
    """The last resort: even SciPy's slicing of a sparse matrix crashes if it gets no memory.

    Only a failed allocation or a process close to its limit is cause to blame that. Python runs its
    own signal handlers only between bytecodes, which a crash never reaches.
    """
    little = (1 - _FULL) * min(limits().values())
    near = f"h2flow: Out of memory: a compiled library crashed. {memory_advice()}\n".encode()
    far = (
        "h2flow: A compiled library crashed, with memory to spare. That is a fault in it or in "
        f"h2flow, unless it asked for all the rest at once. {memory_advice()}\n"
    ).encode()

    def end(_: int) -> None:
        message = near
        try:
            # This raises if the library left its MemoryError pending, or no memory is left to look.
            if spare_address_space() >= little:
                message = far
        finally:
            try:
                os.write(2, message)
            finally:
                os._exit(1)

    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(end)
    _handlers.append(handler)
    for number in (signal.SIGSEGV, signal.SIGABRT):
        ctypes.CDLL(None).signal(int(number), handler)


IS_THE_COMMAND = _is_the_command()  # Python changes `sys.argv` once it has imported the package.
if limits() and IS_THE_COMMAND:  # A program that imports h2flow keeps its own settings.
    _prepare_the_command()
